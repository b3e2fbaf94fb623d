"""Fit the main bands, mend a bright end or an uneven field, and then fit each late band."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ..columns.bands import colors_to_magnitudes, difference_matrix
from ..columns.photometry import Photometry
from ..support.findings import Reason
from ..support.robust import polynomial_terms
from .field_term import SurfaceFit, fit_surface
from .likelihood import Posterior, Problem, solve
from .model import Estimator, Model
from .residuals import Residuals
from .response import find_bright_limit
from .selection import FEWEST_STARS, Selection, places_on_locus, select_stars
from .stage import Stage, fit_stage, response_to_held

#: The S/N cut is lowered by at most this factor.
_MOST_OVERSTATED = 6
#: It is lowered only if the stated errors are too large by this factor.
_LEAST_OVERSTATED = 2
_LOWEST_SNR = 2.0
_MOST_CUTS = 3
#: Removing this share of the stars changes κ too little to fit again for.
_NEGLIGIBLE_SHARE = 0.015
#: A field term larger than this, in mag rms, is refined once, as its first estimate falls short.
_LINEAR_SIZE = 0.015
#: If less than this share of the stars is cut, the fit is refined and not started afresh.
_SMALL_SHARE = 0.1
_Fitter = Callable[[Selection, Posterior | None], Stage]


@dataclass(frozen=True)
class Solution:
    """What the stars say, as arrays over the bands of the `Model`."""

    #: Each band's offset, whose differences are κ, and what the fit adds to its colour term.
    offsets: np.ndarray
    term_changes: np.ndarray
    #: Of the offsets, then of the terms.
    covariance: np.ndarray
    min_snr: float
    #: The stars and the fit of the main bands; None if all of κ was held.
    main: "MainFit | None" = None
    #: The fit of each late band.
    late: Mapping[str, Stage] = field(default_factory=dict)


def solve_field(
    photometry: Photometry,
    excluded: np.ndarray,
    points: np.ndarray | None,
    model: Model,
    estimator: Estimator,
) -> Solution:
    """Put the stars that are not ``excluded`` on the model's locus.

    ``points`` are their positions, scaled to lie within ±1, if a field term may be fitted.

    Parameters
    ----------
    photometry, excluded
        Every row of the field, and those outside the user's limits.
    model, estimator
        What is assumed, and the method.
    """
    solution = _fit_main(photometry, excluded, points, model, estimator)
    model = replace(model, terms=model.terms + solution.term_changes)
    if solution.main is not None and model.late:
        model = replace(model, depth=solution.main.stage.posterior.depth)
        excluded = excluded | np.isin(np.arange(len(excluded)), solution.main.too_bright)
        surface = solution.main.surface
        if surface is not None and points is not None and not estimator.is_papers:
            magnitudes = photometry.magnitudes.copy()
            magnitudes[:, model.main] -= (
                polynomial_terms(np.clip(np.nan_to_num(points), -1, 1), surface.order)
                @ surface.coefficients
            )
            photometry = replace(photometry, magnitudes=magnitudes)
    for index in model.late:
        columns = sorted([*model.main, index])
        stars = select_stars(
            photometry,
            excluded,
            columns,
            solution.min_snr,
            partial(places_on_locus, every_band=estimator.is_papers, needs=columns.index(index)),
        )
        solution = _fit_late(solution, photometry, stars, index, model, estimator)
    return solution


def _main_stars(
    photometry: Photometry, excluded: np.ndarray, model: Model, estimator: Estimator
) -> tuple[Selection, float]:
    """Select stars, lowering a default S/N cut that drops most of them although they are good."""
    select = partial(
        select_stars,
        photometry,
        excluded,
        model.main,
        enough=partial(places_on_locus, every_band=estimator.is_papers),
    )
    usual = estimator.snr_limit
    stars = select(usual)
    is_default = estimator.min_snr is None and not estimator.is_papers
    if not is_default or stars.rejected.get(Reason.LOW_SNR, 0) <= len(stars.rows):
        return stars, usual
    wide = select(usual / _MOST_OVERSTATED)
    scale = solve(
        main_problem(photometry, wide, replace(model, free_terms=()), estimator)
    ).noise.scale
    if scale >= 1 / _LEAST_OVERSTATED:
        return stars, usual
    lowered = max(round(usual * scale, 1), _LOWEST_SNR)
    return select(lowered), lowered


def _fit_main(
    photometry: Photometry,
    excluded: np.ndarray,
    points: np.ndarray | None,
    model: Model,
    estimator: Estimator,
) -> Solution:
    main, size = model.main, len(model.bands)
    base, directions = model.free_directions()
    offsets = np.zeros(size)
    offsets[main] = colors_to_magnitudes(base)
    if not directions.size:
        return Solution(offsets, np.zeros(size), model.held_covariance(), estimator.snr_limit)
    stars, min_snr = _main_stars(photometry, excluded, model, estimator)

    first, curve = main_problem(photometry, stars, model, estimator), model.seen(main)

    def fit(chosen: Selection, earlier: Posterior | None) -> Stage:
        sightline = model.sightline(main, photometry.magnitudes[chosen.rows])
        problem = replace(
            first, magnitudes=chosen.magnitudes, errors=chosen.errors, sightline=sightline
        )
        return fit_stage(estimator, problem, curve, model.main_bands, earlier)

    fitted = fit_and_repair(stars, fit, points, estimator)
    stage = fitted.stage
    # From the stage's own parameters to each band's offset and term.
    n_free = directions.shape[1]
    jacobian = np.zeros((2 * size, len(stage.solution)))
    jacobian[main, :n_free] = colors_to_magnitudes(directions.T).T
    for place, index in enumerate(model.free_terms):
        jacobian[size + index, n_free + place] = 1
    change, covariance = jacobian @ stage.solution, jacobian @ stage.covariance @ jacobian.T
    if not (model.free_terms or model.held):
        covariance += _from_known_terms(model, stage)
    covariance += model.held_covariance()
    return Solution(offsets + change[:size], change[size:], covariance, min_snr, fitted)


def _from_known_terms(model: Model, stage: Stage) -> np.ndarray:
    """Give the covariance that the errors of measured colour terms add."""
    if not model.term_variances.any():
        return np.zeros((2 * len(model.bands),) * 2)
    # The offsets are best known at the stars' mean colour, whatever the terms are.
    lever = np.zeros(len(model.bands))
    lever[model.main] = stage.mean_of(model.levers)[model.main]
    jacobian = np.vstack([-np.diag(lever), np.eye(len(lever))])
    return jacobian @ np.diag(model.term_variances) @ jacobian.T


def _fit_late(
    solution: Solution,
    photometry: Photometry,
    stars: Selection,
    index: int,
    model: Model,
    estimator: Estimator,
) -> Solution:
    """Fit one more band, with the main ones held."""
    columns, size = sorted([*model.main, index]), len(model.bands)
    position, difference = columns.index(index), difference_matrix(len(columns))
    held = difference @ solution.offsets[columns]
    sightline = model.sightline(columns, photometry.magnitudes[stars.rows])
    problem = Problem(
        stars.magnitudes,
        stars.errors,
        model.nodes(columns),
        held,
        difference[:, [position]],
        sightline=sightline,
    )
    stage = fit_stage(
        estimator, problem, model.seen(columns), [model.bands[column] for column in columns]
    )

    offsets, covariance = solution.offsets.copy(), solution.covariance.copy()
    offsets[index] = stage.solution[0]
    response = np.zeros(2 * size)
    unknowns = [*columns, *(size + column for column in columns)]
    response[unknowns] = response_to_held(stage, position, model.levers[:, columns])
    shared = covariance @ response
    covariance[index] = covariance[:, index] = shared
    covariance[index, index] = response @ shared + stage.covariance[0, 0]

    late = {**solution.late, model.bands[index]: stage}
    return replace(solution, offsets=offsets, covariance=covariance, late=late)


def main_problem(
    photometry: Photometry, stars: Selection, model: Model, estimator: Estimator
) -> Problem:
    """Set up the fit of the main bands."""
    main = model.main
    sightline = model.sightline(main, photometry.magnitudes[stars.rows])
    problem = Problem(
        stars.magnitudes,
        stars.errors,
        model.nodes(main),
        *model.free_directions(),
        sightline=sightline,
    )
    if not model.free_terms:
        return problem
    design = difference_matrix(len(main)) * (problem.nodes.kernel @ model.levers[:, main])[:, None]
    places = [main.index(index) for index in model.free_terms]
    sizes = estimator.color_term_prior if model.term_sizes is None else model.term_sizes
    return replace(problem, extra_design=design[..., places], extra_sigma=sizes)


@dataclass(frozen=True)
class MainFit:
    """The fit of the main bands, and what was done to its stars."""

    stars: Selection
    stage: Stage
    residuals: Residuals
    #: By band of the stage, the magnitude above which stars go astray, and the share that do.
    bright_limits: Mapping[int, float] = field(default_factory=dict)
    bright_share: float = 0.0
    #: The rows of the table that were cut for it.
    too_bright: tuple[int, ...] = ()
    surface: SurfaceFit | None = None


def fit_and_repair(
    stars: Selection,
    fit: _Fitter,
    points: np.ndarray | None,
    estimator: Estimator,
) -> MainFit:
    """Fit stars, and unless the method is the paper's, fit again after each repair.

    Parameters
    ----------
    stars : `Selection`
        The stars.
    fit : callable
        Fits any selection of them, from scratch or from an earlier posterior.
    points : `numpy.ndarray` or None
        The position of every row of the table, scaled to lie within ±1, if a field term may be fitted.
    estimator : `Estimator`
        The method.
    """
    stage = fit(stars, None)
    fitted = _cut_bright_end(MainFit(stars, stage, Residuals.of(stage)), fit, estimator)
    if points is None or estimator.field_order == 0:
        return fitted
    return _level_field(
        fitted, fit, np.clip(np.nan_to_num(points[fitted.stars.rows]), -1, 1), estimator
    )


def _cut_bright_end(fitted: MainFit, fit: _Fitter, estimator: Estimator) -> MainFit:
    count = len(fitted.stars.rows)
    for _ in range(_MOST_CUTS):
        limit, stars = find_bright_limit(fitted.residuals), fitted.stars
        if limit is None:
            break
        bright = stars.magnitudes[:, limit.band] < limit.magnitude
        bright[fitted.residuals.rows] |= (
            fitted.residuals.magnitudes[:, limit.band] < limit.magnitude
        )
        if (
            np.mean(bright & fitted.stage.used) < _NEGLIGIBLE_SHARE
            and bright.mean() < 2 * _NEGLIGIBLE_SHARE
        ):
            break  # They are few, or off the locus and so out of the fit already.
        fitted = replace(
            fitted,
            bright_limits={**fitted.bright_limits, limit.band: limit.magnitude},
            bright_share=fitted.bright_share + bright.sum() / count,
        )
        left = np.isfinite(stars.magnitudes[~bright]).sum(axis=0).min()
        if estimator.is_papers or left < FEWEST_STARS:
            break
        kept = stars.without(bright, Reason.TOO_BRIGHT)
        stage = fit(kept, fitted.stage.posterior if bright.mean() < _SMALL_SHARE else None)
        fitted = replace(
            fitted,
            stars=kept,
            stage=stage,
            residuals=Residuals.of(stage),
            too_bright=(*fitted.too_bright, *stars.rows[bright]),
        )
    return fitted


def _level_field(
    fitted: MainFit, fit: _Fitter, points: np.ndarray, estimator: Estimator
) -> MainFit:
    stars, sampled = fitted.stars, fitted.residuals.rows
    surface = fit_surface(fitted.residuals, points[sampled], estimator.field_order)
    if surface is None or estimator.is_papers:
        return replace(fitted, surface=surface)

    def levelled(by: SurfaceFit) -> MainFit:
        corrected = replace(
            stars,
            magnitudes=stars.magnitudes - polynomial_terms(points, by.order) @ by.coefficients,
        )
        stage = fit(corrected, fitted.stage.posterior if by.size.max() < _LINEAR_SIZE else None)
        return replace(
            fitted, stars=corrected, stage=stage, residuals=Residuals.of(stage), surface=by
        )

    once = levelled(surface)
    if surface.size.max() < _LINEAR_SIZE:
        return once
    return levelled(
        fit_surface(once.residuals, points[once.residuals.rows], surface.order, surface) or surface
    )
