"""Add a field term, a response and colour terms to a fit to a reference, where its stars call for them."""

from dataclasses import replace

import numpy as np

from ..support.findings import Reason
from ..support.robust import polynomial_terms
from .field_term import fit_surface
from .joint_camera import climbed, misses_of_camera, with_noise
from .joint_model import HELD, JointFit
from .residuals import Residuals
from .response import Bend, fit_bend
from .selection import FEWEST_STARS

#: A colour term is applied unasked if it is this likely, and at least `_LEAST_TERM`.
_LIKELY = 0.8
_LEAST_TERM = 0.03
#: How far a filter's locus may bend with brightness, in mag; and what each unit of E(B-V) adds.
_DRIFT = 0.012
_DRIFT_PER_EBV = 0.15
#: The log odds that the side which is too faint at the bright end is the one that saturates.
_SATURATION_ODDS = 3.0
#: Within these log odds, neither side is believed. Stars are left out if bent by `_NOTABLE_BEND` mag.
_UNDECIDED = 2.0
_NOTABLE_BEND = 0.02
#: The most bent stars are outliers at first, and come back as the bend is taken out in this many looks.
_LOOKS = 5


def _less(fit: JointFit, change: np.ndarray) -> JointFit:
    """Take something from the camera's magnitudes, and fit again."""
    magnitudes = fit.stars.magnitudes.copy()
    magnitudes[:, : fit.size] -= change
    return climbed(
        with_noise(climbed(replace(fit, stars=replace(fit.stars, magnitudes=magnitudes))))
    )


def _residuals(fit: JointFit) -> Residuals:
    assert fit.stage is not None
    return Residuals.of(fit.stage)


def with_field_term(fit: JointFit, points: np.ndarray, order: int | None) -> JointFit:
    """Remove an error across the field, and refine it once, since a first estimate falls short."""
    removed = np.zeros((len(fit.stars.rows), fit.size))
    for _ in range(2):
        places = points[fit.stars.rows]
        surface = fit_surface(
            _residuals(fit).in_bands(slice(fit.size)), places, order, fit.surface, on_reference=True
        )
        if surface is None:
            break
        term = polynomial_terms(places, surface.order) @ surface.coefficients
        fit, removed, order = (
            replace(_less(fit, term - removed), surface=surface),
            term,
            surface.order,
        )
    return fit


def with_response(fit: JointFit) -> JointFit:
    """Correct a camera that is not linear, or leave out the stars at which the reference may not be."""
    residuals, drift = (
        _residuals(fit),
        (_DRIFT + _DRIFT_PER_EBV * fit.ebv) * fit.model.axes.filters(),
    )
    camera = fit_bend(residuals, range(fit.size), drift)
    reference = fit_bend(residuals, range(fit.size, fit.stars.errors.shape[1]), drift)
    bend = max(filter(None, (camera, reference)), key=lambda side: side.log_odds, default=None)
    if bend is None:
        return fit
    knots, errors = bend.curves[band := max(bend.sizes, key=bend.sizes.__getitem__)]
    along = np.interp(residuals.magnitudes[:, band], knots, errors)
    top = _top_of_camera(fit)
    is_camera_faint = top > 0
    lead = (camera.log_odds if camera else 0) - (reference.log_odds if reference else 0)
    # A real field departs a little from its locus, so only a lead in proportion tells.
    lead /= 1 + bend.log_odds / 30
    if camera is not None and len(camera.curves) == fit.size:
        # A bend that all bands share changes no colour, so the locus cannot say whose it is.
        lead = float(np.clip(lead, -_UNDECIDED, _UNDECIDED))
    log_odds = lead + _SATURATION_ODDS * (1 if is_camera_faint else -1)
    # A survey is trusted, unless it would leave the camera too bright at the top, as no detector is.
    if is_camera_faint or abs(top) < _NOTABLE_BEND:
        log_odds += fit.model.linear_reference
    if log_odds > _UNDECIDED:
        return fit if camera is None else _straightened(fit, camera, drift)
    flattest = np.abs(np.diff(errors) / np.diff(knots)).argmin()
    is_bent = np.abs(along - errors[flattest + 1]) > _NOTABLE_BEND
    if not is_bent.any():
        return fit
    if np.isfinite(fit.stars.errors[~is_bent]).sum(axis=0).min() >= FEWEST_STARS:
        fit = replace(
            fit,
            stars=fit.stars.without(is_bent, Reason.BENT_REFERENCE),
            distances=fit.distances.of(~is_bent),
        )
    return replace(_less(fit, np.zeros(1)), bent=bend, is_reference_bent=log_odds < -_UNDECIDED)


def _top_of_camera(fit: JointFit) -> float:
    """Give how much too faint the camera's worst band is for the brightest stars, against the middling ones.

    A bend's own knots cannot say, since the stars that it moves most have left the fit as outliers.
    """
    misses = np.ma.masked_invalid(misses_of_camera(fit)[0])
    ranked = misses[np.argsort(fit.stars.magnitudes[:, : fit.size].mean(axis=1))]
    count = len(ranked)
    top = np.ma.median(ranked[: max(count // 10, 3)], axis=0) - np.ma.median(
        ranked[count // 3 : -count // 4], axis=0
    )
    return float(max(top.filled(0), key=abs))


def _straightened(fit: JointFit, bend: Bend, drift: np.ndarray) -> JointFit:
    """Take a bend out of the camera's magnitudes, and add what further looks still find."""
    measured, curves = fit.stars.magnitudes[:, : fit.size], {}
    # The knots are on the scale of the stars' expected magnitudes, which lack the bend itself.
    for band, (knots, errors) in bend.curves.items():
        curves[band] = np.maximum.accumulate(knots + errors / 2), errors
    for look in range(_LOOKS):
        change = fit.stars.magnitudes[:, : fit.size] - measured
        for band, (knots, errors) in curves.items():
            change[:, band] += np.interp(measured[:, band], knots, errors)
        fit = _less(fit, change)
        rest = None if look == _LOOKS - 1 else fit_bend(_residuals(fit), list(curves), drift, 0.0)
        if rest is None:
            break
        curves |= {
            band: (curves[band][0], curves[band][1] + errors)
            for band, (_, errors) in rest.curves.items()
        }
    return replace(fit, response=bend._replace(curves=curves))


def with_terms(fit: JointFit) -> JointFit:
    """Keep the colour terms that the stars call for, and hold the others at zero.

    The Bayes factor of a term b ± σ, with a prior of size s, is N(b; 0, σ² + s²) / N(b; 0, σ²).
    """
    assert fit.stage is not None
    places = slice(fit.size, 2 * fit.size)
    terms, variances = (
        fit.solution[places],
        np.diag(fit.stage.covariance + fit.error_of_ties())[places],
    )
    wide = variances + fit.term_sizes**2
    log_factors = np.log(variances / wide) / 2 + terms**2 * (1 / variances - 1 / wide) / 2
    chances = 1 - 1 / (1 + fit.model.term_odds * np.exp(np.minimum(log_factors, 50)))
    is_kept = (chances > _LIKELY) & (np.abs(terms) > _LEAST_TERM) | np.isinf(fit.model.term_odds)
    if is_kept.any():
        # A camera that has one colour term is likely to have others.
        is_kept |= (log_factors > 0) & (np.abs(terms) > _LEAST_TERM)
    axes = fit.model.axes
    if np.isfinite(fit.model.term_odds) and not axes.is_ultraviolet[fit.size :].any():
        # Redder bands cannot tell an ultraviolet term from the stars' metals.
        is_kept &= ~axes.is_ultraviolet[: fit.size]
    missing = np.where(is_kept, 0, np.maximum(chances, 0.3) * (terms**2 + variances))
    solution = fit.solution.copy()
    solution[places] *= is_kept
    fit = replace(
        fit,
        solution=solution,
        term_sizes=np.where(is_kept, fit.term_sizes, HELD),
        fitted_terms=tuple(np.flatnonzero(is_kept).tolist()),
        missing_terms=missing,
    )
    return _with_terms_applied(fit) if is_kept.any() else fit


def _with_terms_applied(fit: JointFit) -> JointFit:
    """Move the fitted terms into the model, where they tilt the blobs and act on each star's dust."""
    model, solution, size = fit.model, fit.solution.copy(), fit.size
    change, typical = solution[size : 2 * size].copy(), fit.levers[1]
    pivots = np.where(model.terms == 0, typical, model.pivots)
    solution[:size] -= change * (typical - pivots)
    solution[size : 2 * size] = 0
    return replace(
        fit, model=replace(model, terms=model.terms + change, pivots=pivots), solution=solution
    )
