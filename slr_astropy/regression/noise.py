"""How noisy the stars really are, whatever their error columns say."""

from itertools import product
from typing import NamedTuple

import numpy as np

from ..support.robust import median
from .mixture import MISSING_VARIANCE, NU, add_noise, invert

#: Each pair of a scale and a floor that is tried.
_TRIALS = np.array(list(product(np.geomspace(1 / 6, 6, 9), np.geomspace(0.003, 0.1, 7))))
#: With no errors given, this is assumed at a band's faint end, before it is rescaled.
_FAINT_ERROR = 0.06
#: A star is too faint for a band in which this error, in mag, is expected.
_LARGEST_EXPECTED_ERROR = 0.1
#: The depth is judged from at least this many faint stars.
_FEWEST_FAINT = 10


class Noise(NamedTuple):
    """Each band's error is taken as ``hypot(scale * stated error, floor)``."""

    scale: float
    floor: float

    def variances(self, errors: np.ndarray) -> np.ndarray:
        """Give the variances of magnitudes; an error of NaN marks a missing band."""
        variances = (self.scale * errors) ** 2 + self.floor**2
        variances[np.isnan(errors)] = MISSING_VARIANCE
        return variances


def fill_unknown_errors(magnitudes: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Stand in for errors that are not given, with ones that grow as sky noise does."""
    unknown = np.isfinite(magnitudes) & np.isnan(errors)
    filled = errors.copy()
    for band in np.flatnonzero(unknown.any(axis=0)):
        values, rows = magnitudes[:, band], unknown[:, band]
        above_faint_end = values[rows] - np.nanpercentile(values, 80)
        filled[rows, band] = _FAINT_ERROR * 10 ** (0.4 * np.minimum(above_faint_end, 5))
    return filled


def estimate_noise(
    residuals: np.ndarray,
    errors: np.ndarray,
    width: np.ndarray,
    tangent: np.ndarray,
    n_fitted: int,
    settled: np.ndarray | None = None,
) -> Noise:
    """Fit the scale and floor of the errors to the stars' offsets from their nearest blobs.

    Parameters
    ----------
    residuals : `numpy.ndarray`
        Each star's colours less those of its nearest blob.
    errors : `numpy.ndarray`
        The stated errors of its magnitudes.
    width, tangent : `numpy.ndarray`
        That blob's covariance, and the locus's direction there.
    n_fitted : int
        How many parameters have been fitted to these stars already.
    settled : `numpy.ndarray`, optional
        Which bands have ``errors`` that are right as they are.
    """
    scale, floor = _TRIALS.T[..., None]
    # Unit variance along the locus leaves only the offsets across it.
    width = width + tangent[:, :, None] * tangent[:, None, :]
    # Copies put the stars next to each other in memory, where the arithmetic is quicker.
    variances = (scale * errors.T[:, None].copy()) ** 2 + floor**2
    if settled is not None:
        variances[settled] = errors.T[settled, None] ** 2
    np.copyto(variances, MISSING_VARIANCE, where=np.isnan(errors.T[:, None]))
    precision, determinant = invert(add_noise(width.transpose(1, 2, 0).copy(), variances))
    across = np.maximum(np.isfinite(errors).sum(axis=1) - 2, 1)
    # The fit has absorbed part of the scatter.
    offsets = residuals.T * np.sqrt(across.sum() / max(across.sum() - n_fitted, 1))
    size = len(offsets)
    distance = sum(
        precision[row][column] * (offsets[row] * offsets[column] * (1 + (row != column)))
        for row in range(size)
        for column in range(row, size)
    )
    log_density = -0.5 * np.log(determinant) - (NU + across) / 2 * np.log1p(distance / NU)
    logs = np.log(_TRIALS)
    # With few stars, stay near the stated errors and a floor of 8 mmag.
    offset = (logs - np.log([0.8, 0.008])) / [0.5, 0.7]
    log_posterior = log_density.sum(axis=1) - 2.5 * np.log1p(offset**2 / 4).sum(axis=1)
    weight = np.exp(log_posterior - log_posterior.max())
    return Noise(*np.exp(weight @ logs / weight.sum()).tolist())


def beyond_depth(
    magnitudes: np.ndarray,
    errors: np.ndarray,
    locus: np.ndarray,
    largest_error: float = _LARGEST_EXPECTED_ERROR,
) -> np.ndarray:
    """Tell which stars should be too faint for the bluest band, to judge by the next two.

    Such a star is measured only if noise makes it brighter, and then with too small an error. A
    cut on its own S/N keeps it, and the faint M dwarfs come out too blue.

    Parameters
    ----------
    magnitudes, errors : `numpy.ndarray`
        Shape (stars, bands), NaN where a band is missing.
    locus : `numpy.ndarray`
        The colours along the locus, placed on these stars.
    largest_error : float, optional
        The expected error, in mag, beyond which a star is too faint.
    """
    seen = np.flatnonzero(errors[:, 0] > 0)
    if len(seen) < 3 * _FEWEST_FAINT:
        return np.zeros(len(errors), bool)
    # Among the faintest stars the error grows with magnitude as sky noise does.
    count = max(_FEWEST_FAINT, len(seen) // 4)
    faint = seen[np.argpartition(-magnitudes[seen, 0], count)[:count]]
    limit = median(magnitudes[faint, 0] + 2.5 * np.log10(largest_error / errors[faint, 0]))
    color = np.interp(
        magnitudes[:, 1] - magnitudes[:, 2], np.maximum.accumulate(locus[:, 1]), locus[:, 0]
    )
    return magnitudes[:, 1] + color > limit
