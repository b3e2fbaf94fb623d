"""Average repeated measurements of one band."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..support.robust import Fit, cauchy_weight, robust_fit

#: Repeated photometry is never better than this, in mag.
_FLOOR = 0.003
_ASSUMED_ERROR = 0.02
_FALSE_VARIABLES = 1e-4
_LEAST_AMPLITUDE = 0.05
_FEWEST_SHARED = 3


class Average(NamedTuple):
    """One band's photometry, on the zeropoint of its first exposure."""

    magnitudes: np.ndarray
    errors: np.ndarray
    flags: np.ndarray
    variable: np.ndarray
    #: What each exposure's magnitudes exceed the first's by.
    offsets: np.ndarray
    #: Each exposure's typical share of the weight.
    shares: np.ndarray


def average_exposures(
    magnitudes: np.ndarray,
    errors: np.ndarray,
    flags: np.ndarray,
    is_star: np.ndarray,
    names: Sequence[str],
    mild: int = 0,
    is_target: np.ndarray | None = None,
) -> Average:
    """Solve for the offsets between exposures and average them; arrays are (objects, exposures).

    Parameters
    ----------
    magnitudes, errors, flags : `numpy.ndarray`
        Each measurement of each object; NaN where there is none.
    is_star : `numpy.ndarray`
        The objects that may tie the exposures together.
    names : sequence of str
        What to call each exposure in messages.
    mild : int, optional
        The flags that do not keep a star from tying an exposure that has few clean ones.
    is_target : `numpy.ndarray`, optional
        The objects that are expected to vary, and tie exposures only if too few others can.
    """
    if magnitudes.shape[1] == 1:
        steady = np.zeros(len(magnitudes), bool)
        return Average(magnitudes[:, 0], errors[:, 0], flags[:, 0], steady, np.zeros(1), np.ones(1))
    measured = np.isfinite(magnitudes)
    clean = measured & (flags == 0)
    # A flagged measurement counts only where there is no clean one.
    counted = np.where(clean.any(axis=1, keepdims=True), clean, measured)
    sigma = np.nan_to_num(errors, nan=_ASSUMED_ERROR)
    weight = counted / (sigma**2 + _FLOOR**2)
    values = np.where(counted, magnitudes, 0.0)
    is_short = np.sum(clean & is_star[:, None], axis=0) < 2 * _FEWEST_SHARED
    ties = is_star[:, None] & (clean | is_short & measured & (flags & ~mild == 0))
    if is_target is not None:
        n_others = np.sum(ties[~is_target].mean(axis=1) > 0.5)
        if n_others >= min(_FEWEST_SHARED, is_target.sum()):
            ties[is_target] = False
    offsets = _solve_offsets(np.where(ties, magnitudes, 0.0), ties / (sigma**2 + _FLOOR**2), names)

    values = values - offsets
    total = weight.sum(axis=1)
    share = weight / np.where(total > 0, total, np.nan)[:, None]
    mean = np.sum(share * values, axis=1)
    error = np.sqrt(np.sum((share * sigma) ** 2, axis=1))
    error[np.any(counted & np.isnan(errors), axis=1)] = np.nan
    stars = is_star & (total > 0)
    return Average(
        mean,
        error,
        np.bitwise_or.reduce(flags * (counted | ~measured.any(axis=1, keepdims=True)), axis=1),
        _find_variables((values - mean[:, None]) * counted, sigma, counted) & is_star,
        offsets,
        share[stars].mean(axis=0),
    )


def _solve_offsets(values: np.ndarray, weight: np.ndarray, names: Sequence[str]) -> np.ndarray:
    """Chain median differences outward from the first exposure, then refine them all at once.

    The offsets o minimise Σ w (m - o - the object's own mean)², with arrays (objects, exposures).
    """
    size, seen = values.shape[1], weight > 0
    offsets = np.where(np.arange(size) == 0, 0, np.nan)
    in_both = (seen.T.astype("f4") @ seen).astype(int)
    # A field with one or two steady stars must make do with those.
    needed = int(np.clip(np.sum(seen.mean(axis=1) > 0.5), 1, _FEWEST_SHARED))
    while (waiting := np.isnan(offsets)).any():
        shared = in_both[np.ix_(~waiting, waiting)]
        best = np.unravel_index(shared.argmax(), shared.shape)
        known, new = np.flatnonzero(~waiting)[best[0]], np.flatnonzero(waiting)[best[1]]
        if shared.max() < needed:
            raise InputError(
                f"{names[int(new)]} shares {shared.max()} clean stars with the other "
                f"exposures, and it takes {needed} to tie them together. Leave it out."
            )
        both = seen[:, known] & seen[:, new]
        offsets[new] = offsets[known] + np.median(values[both, new] - values[both, known])
    repeated = seen.sum(axis=1) > 1
    values, base = values[repeated], 1 / (1 / np.maximum(weight[repeated], 1e-30) + 0.01**2)

    def solve(weight: np.ndarray) -> Fit:
        share = weight / weight.sum(axis=1, keepdims=True)
        normal = np.diag(weight.sum(axis=0)) - weight.T @ share
        covariance = np.linalg.inv(normal[1:, 1:])
        pull = np.sum(weight * _about_mean(values, share), axis=0)
        fitted = np.append(0, covariance @ pull[1:])
        return Fit(fitted, _about_mean(values - fitted, share), covariance)

    def weigh(fit: Fit) -> np.ndarray:
        # Variables lose their say in every exposure at once.
        chi = np.sqrt(np.sum(base * fit.residuals**2, axis=1, keepdims=True))
        return base * cauchy_weight(chi / 2)

    chained = _about_mean(values - offsets, base / base.sum(axis=1, keepdims=True))
    start = weigh(Fit(offsets, chained, np.zeros(0)))
    return robust_fit(solve, weigh, start, 8)[0].coefficients


def _about_mean(values: np.ndarray, share: np.ndarray) -> np.ndarray:
    return values - np.sum(share * values, axis=1, keepdims=True)


def _find_variables(miss: np.ndarray, sigma: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """Flag scatter far beyond both the errors and that of the other objects."""
    from scipy.special import chdtri

    freedom = np.maximum(counted.sum(axis=1) - 1, 0)
    repeated = freedom > 0
    chi2 = np.sum(miss**2 / (sigma**2 + 0.01**2), axis=1)[repeated]
    inflation = max(1.0, float(np.median(chi2 / chdtri(freedom[repeated], 0.5))))
    variable = np.zeros(len(miss), bool)
    variable[repeated] = chi2 > inflation * chdtri(freedom[repeated], _FALSE_VARIABLES)
    return variable & (np.ptp(miss, axis=1) > _LEAST_AMPLITUDE)
