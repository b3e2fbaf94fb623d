"""Find a response that is not linear, although no flag says so.

The locus alone can only show where the bright stars go astray. A reference shows by how much.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..support.robust import median
from .residuals import Residuals

#: The shares of the stars, from the brightest, at which a band may turn non-linear.
_SHARES = np.array([0.01, 0.02, 0.04, 0.07, 0.12, 0.2, 0.3, 0.45, 0.6, 0.75])
#: The brightest stars must be off by this much, in mag. Sound fields show up to 0.04, from metals.
_LEAST_DRIFT = 0.06
#: They must also be off by this many errors.
_LEAST_SIGMA = 4.5
#: In mag per mag. A slower drift over many magnitudes is the population's.
_LEAST_SLOPE = 0.035
#: The brightest stars of a sound field lie off the locus by this much in each band, in mag.
_POPULATION_DRIFT = 0.008
#: A star this far from the locus, as χ² per direction, is astray.
_ASTRAY = 9.0
#: The share of saturated stars that are.
_ASTRAY_IF_SATURATED = 0.7
_LEAST_LOG_ODDS = 10.0
_FEWEST_STARS = 25


class BrightLimit(NamedTuple):
    """The instrumental magnitude in one of a stage's bands above which its stars go astray."""

    band: int
    magnitude: float


def find_bright_limit(residuals: Residuals) -> BrightLimit | None:
    """Give the limit, if the brightest stars drift from the locus or leave it altogether."""
    if len(residuals.rows) < _FEWEST_STARS:
        return None
    order = np.argsort(residuals.magnitudes, axis=0)
    return _drifting(residuals, order) or _astray(residuals, order)


def _drifting(residuals: Residuals, order: np.ndarray) -> BrightLimit | None:
    """In each band, try an error that grows linearly from each of several magnitudes."""
    magnitudes, count = residuals.magnitudes, len(order)
    ranked = np.take_along_axis(magnitudes, order, axis=0)
    knees = ranked[np.maximum((_SHARES * count).astype(int), 5)]
    ramps = np.maximum(knees - magnitudes[:, None], 0)
    centered = residuals.centered(ramps.reshape(count, -1)).reshape(ramps.shape)
    information = np.einsum("nkb,nbb->kb", centered**2, residuals.information) + 1e-9
    slope = np.einsum("nkb,nb->kb", centered, residuals.score) / information
    # How far off the typical star of the brightest tenth, or of those beyond the knee, would be.
    typical = ranked[(np.minimum(_SHARES / 2, 0.05) * count).astype(int) + 2]
    # The population changes with magnitude too. A band that runs along the locus magnifies that.
    shared = np.einsum("nkb,nbc->kbc", centered**2, residuals.information) / information[..., None]
    mimicked = (
        np.sum(shared**2, axis=2) * (_POPULATION_DRIFT / np.maximum(knees - typical, 0.3)) ** 2
    )
    sigma = np.abs(slope) / np.sqrt(max(1, median(residuals.chi2) / 0.7) / information + mimicked)
    sigma[np.abs(slope) * (knees - typical) < _LEAST_DRIFT] = 0
    sigma[np.abs(slope) < _LEAST_SLOPE] = 0
    knee, band = np.unravel_index(sigma.argmax(), sigma.shape)
    return BrightLimit(int(band), float(knees[knee, band])) if sigma.max() > _LEAST_SIGMA else None


def _astray(residuals: Residuals, order: np.ndarray) -> BrightLimit | None:
    """In each band, find the run of brightest stars that is likeliest to be saturated."""
    astray = residuals.chi2 > _ASTRAY
    usual = np.clip(astray[order[len(order) // 2 :, 0]].mean(), 0.03, 0.5)
    gains = np.log([(1 - _ASTRAY_IF_SATURATED) / (1 - usual), _ASTRAY_IF_SATURATED / usual])
    log_odds = np.cumsum(gains[astray[order].astype(int)], axis=0)
    last, band = np.unravel_index(log_odds.argmax(), log_odds.shape)
    if log_odds.max() < _LEAST_LOG_ODDS:
        return None
    return BrightLimit(int(band), float(residuals.magnitudes[order[last, band], band]) + 0.05)


#: The shares of the stars, from the brightest, at which a response may bend.
_KNOT_SHARES = (0.0, 0.1, 0.3, 0.6, 0.9)
#: The prior size of each knot's departure, in mag.
_KNOT_SIZE = 0.08
#: A band is bent if it has these log odds, and `_LEAST_BEND` mag rms.
_BEND_LOG_ODDS = 4.0
_LEAST_BEND = 0.01
_BY_COLOR = 0.5


class Bend(NamedTuple):
    """How some bands' magnitudes depart from a linear response."""

    log_odds: float
    #: By band: magnitudes at some knots, and how much too faint each is.
    curves: dict[int, tuple[np.ndarray, np.ndarray]]
    #: By band, its rms over the stars.
    sizes: dict[int, float]


def fit_bend(
    residuals: Residuals, bands: Sequence[int], drift: np.ndarray, least: float = _LEAST_BEND
) -> Bend | None:
    """Fit a response that is linear between knots to whichever of some bands call for one.

    With the normal matrix N and the pull b of the knots, and their prior precision Λ, the log
    evidence is b'(N + Λ)⁻¹b / 2 + log(|Λ| / |N + Λ|) / 2.

    Parameters
    ----------
    residuals : `Residuals`
        The stars, in all bands.
    bands : sequence of int
        The bands that may be bent: the camera's, or the reference's.
    drift : `numpy.ndarray`
        Shape (bands, filters): how far the locus itself may bend with brightness in each filter.
    least : float, optional
        The rms, in mag, below which a bend is passed over.
    """
    magnitudes, size = residuals.magnitudes, len(_KNOT_SHARES) - 1
    if len(magnitudes) < _FEWEST_STARS:
        return None
    knots = np.quantile(magnitudes, _KNOT_SHARES, axis=0).T + 1e-6 * np.arange(size + 1)
    ramps = [
        np.column_stack([np.interp(values, places, row) for row in np.eye(size, size + 1)])
        for values, places in zip(magnitudes.T, knots)
    ]
    # The normal equations of every knot of every band, of which each trial takes some.
    every, moved = np.hstack(ramps), np.repeat(range(len(ramps)), size)
    # In a cluster brightness follows colour, so a little of what the locus's shape could explain counts.
    design = (1 - _BY_COLOR) * residuals.centered(every) + _BY_COLOR * (every - every.mean(axis=0))
    every_normal = np.einsum(
        "ni,nj,nij->ij", design, design, residuals.information[:, moved[:, None], moved]
    )
    every_pull = np.sum(design * residuals.score[:, moved], axis=0)

    def fit(chosen: list[int]) -> tuple[float, np.ndarray]:
        """Give the evidence and the knots' values, from coefficients that have unit priors."""
        scaled = np.kron(
            np.hstack([_KNOT_SIZE * np.eye(len(ramps))[:, chosen], drift]), np.eye(size)
        )
        normal, pull = (
            scaled.T @ every_normal @ scaled + np.eye(scaled.shape[1]),
            every_pull @ scaled,
        )
        solution = np.linalg.solve(normal, pull)
        values = _KNOT_SIZE * solution[: len(chosen) * size].reshape(-1, size)
        return float(pull @ solution - np.linalg.slogdet(normal)[1]) / 2, values

    # Start from all bands, since a bend that they share is hard to see in any one.
    chosen = list(bands)
    while len(chosen) > 1:
        fewer = max(
            ([band for band in chosen if band != out] for out in chosen),
            key=lambda rest: fit(rest)[0],
        )
        if fit(fewer)[0] < fit(chosen)[0]:
            break
        chosen = fewer
    evidence, values = fit(chosen)
    log_odds = evidence - fit([])[0]
    sizes = {band: float(np.std(ramps[band] @ row)) for band, row in zip(chosen, values)}
    if log_odds < _BEND_LOG_ODDS or max(sizes.values()) < least:
        return None
    return Bend(
        log_odds,
        {band: (knots[band], np.append(row, 0)) for band, row in zip(chosen, values)},
        sizes,
    )
