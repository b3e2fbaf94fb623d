"""The sky under the stars, mapped on the image less its stars.

`background` takes off a sky that is smooth enough to leave galaxies whole. A star also lies on halos,
on galaxies and on a cluster's unresolved stars, which this finer map follows.
"""

import numpy as np

from .smoothing import Smoothed

#: The side of the smallest cells, in FWHM: about the area on which a star is measured.
_CELL = 1.4


def map_local_sky(residual: np.ndarray, fwhm: float) -> Smoothed:
    """Map the level of an image from which the stars have been subtracted.

    A cell's mean includes the sources that are too faint to detect, as a star's own pixels do.
    Medians over nine by nine cells then ignore those that hold a galaxy or a poorly subtracted star.
    """
    side = max(1, min(round(_CELL * fwhm), min(residual.shape) // 6))
    n_rows, n_columns = (length // (3 * side) * 3 for length in residual.shape)
    whole_cells = residual[: n_rows * side, : n_columns * side]
    strips = whole_cells.reshape(n_rows, side, -1).sum(axis=1)
    means = sum(strips[:, first::side] for first in range(side)) / np.float32(side**2)
    blocks = _median_of_nine(np.asarray(means), stride=3)
    values = _median_of_nine(np.pad(blocks, 1, "reflect"), stride=1)
    return Smoothed(values, 3 * side, noise=0.0)


def _median_of_nine(cells: np.ndarray, stride: int) -> np.ndarray:
    """Give the median of three by three cells, for squares that lie ``stride`` cells apart.

    SciPy's median filter gives the same, but its import would add a tenth to the whole command.
    """
    thirds = [slice(0, -2, stride), slice(1, -1, stride), slice(2, None, stride)]
    # With each column of three in order, the median is the middle one of three candidates.
    low, middle, high = _in_order(*(cells[rows] for rows in thirds))
    highest_low = _in_order(*(low[:, columns] for columns in thirds))[2]
    middle_middle = _in_order(*(middle[:, columns] for columns in thirds))[1]
    lowest_high = _in_order(*(high[:, columns] for columns in thirds))[0]
    return _in_order(highest_low, middle_middle, lowest_high)[1]


def _in_order(
    first: np.ndarray, second: np.ndarray, third: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the lowest, the middle and the highest of three arrays, element by element."""
    lower = np.minimum(first, second)
    higher = np.maximum(first, second)
    middle = np.maximum(lower, np.minimum(higher, third))
    return np.minimum(lower, third), middle, np.maximum(higher, third)
