"""Fit the main bands, then mend what the residuals show: a bright end, or an uneven field."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ..support.findings import Reason
from ..support.robust import polynomial_terms
from .bright_end import find_bright_limit
from .field_term import SurfaceFit, fit_surface
from .likelihood import Posterior
from .model import Estimator
from .residuals import Residuals
from .selection import FEWEST_STARS, Selection
from .stages import Stage

_MOST_CUTS = 3
#: Removing this share of the stars changes κ too little to fit again for.
_NEGLIGIBLE_SHARE = 0.015
#: A field term larger than this, in mag rms, is refined once, as its first estimate falls short.
_LINEAR_SIZE = 0.015
#: If less than this share of the stars is cut, the fit is refined and not started afresh.
_SMALL_SHARE = 0.1
_Fitter = Callable[[Selection, Posterior | None], Stage]


@dataclass(frozen=True)
class Cleaned:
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


def fit_and_clean(
    stars: Selection,
    fit: _Fitter,
    points: np.ndarray | None,
    estimator: Estimator,
) -> Cleaned:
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
    cleaned = _cut_bright_end(Cleaned(stars, stage, Residuals.of(stage)), fit, estimator)
    if points is None or estimator.field_order == 0:
        return cleaned
    return _level_field(
        cleaned, fit, np.clip(np.nan_to_num(points[cleaned.stars.rows]), -1, 1), estimator
    )


def _cut_bright_end(cleaned: Cleaned, fit: _Fitter, estimator: Estimator) -> Cleaned:
    count = len(cleaned.stars.rows)
    for _ in range(_MOST_CUTS):
        limit, stars = find_bright_limit(cleaned.residuals), cleaned.stars
        if limit is None:
            break
        bright = stars.magnitudes[:, limit.band] < limit.magnitude
        bright[cleaned.residuals.rows] |= (
            cleaned.residuals.magnitudes[:, limit.band] < limit.magnitude
        )
        if (
            np.mean(bright & cleaned.stage.used) < _NEGLIGIBLE_SHARE
            and bright.mean() < 2 * _NEGLIGIBLE_SHARE
        ):
            break  # They are few, or off the locus and so out of the fit already.
        cleaned = replace(
            cleaned,
            bright_limits={**cleaned.bright_limits, limit.band: limit.magnitude},
            bright_share=cleaned.bright_share + bright.sum() / count,
        )
        left = np.isfinite(stars.magnitudes[~bright]).sum(axis=0).min()
        if estimator.is_papers or left < FEWEST_STARS:
            break
        kept = stars.without(bright, Reason.TOO_BRIGHT)
        stage = fit(kept, cleaned.stage.posterior if bright.mean() < _SMALL_SHARE else None)
        cleaned = replace(
            cleaned,
            stars=kept,
            stage=stage,
            residuals=Residuals.of(stage),
            too_bright=(*cleaned.too_bright, *stars.rows[bright]),
        )
    return cleaned


def _level_field(
    cleaned: Cleaned, fit: _Fitter, points: np.ndarray, estimator: Estimator
) -> Cleaned:
    stars, sampled = cleaned.stars, cleaned.residuals.rows
    surface = fit_surface(cleaned.residuals, points[sampled], estimator.field_order)
    if surface is None or estimator.is_papers:
        return replace(cleaned, surface=surface)

    def levelled(by: SurfaceFit) -> Cleaned:
        own = replace(
            stars,
            magnitudes=stars.magnitudes - polynomial_terms(points, by.order) @ by.coefficients,
        )
        stage = fit(own, cleaned.stage.posterior if by.size.max() < _LINEAR_SIZE else None)
        return replace(cleaned, stars=own, stage=stage, residuals=Residuals.of(stage), surface=by)

    once = levelled(surface)
    if surface.size.max() < _LINEAR_SIZE:
        return once
    return levelled(
        fit_surface(once.residuals, points[once.residuals.rows], surface.order, surface) or surface
    )
