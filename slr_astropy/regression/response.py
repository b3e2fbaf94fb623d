"""Find stars that are too bright for the detector, although no flag says so."""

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
    sigma = np.abs(slope) * np.sqrt(information / max(1, median(residuals.chi2) / 0.7))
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
