"""Read the pixels about each of many sources: on circles, or in a square."""

import numpy as np

from .background import Sky
from .squares import Squares

#: A circle is read in these directions, which are turned so that none follows a row or a column.
_ANGLES = np.linspace(0, 2 * np.pi, 12, endpoint=False) + 0.2


def on_circles(sky: Sky, points: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Interpolate the pixels on circles about some points.

    Parameters
    ----------
    sky, points
        The pixels, and the (x, y) of each centre. Beyond the chip, its edge is read.
    radii
        In pixels.

    Returns
    -------
    numpy.ndarray
        Shape (directions, points, radii).
    """
    height, width = sky.pixels.shape
    x = points[:, :1] + np.outer(np.cos(_ANGLES), radii)[:, None]
    y = points[:, 1:] + np.outer(np.sin(_ANGLES), radii)[:, None]
    x = np.clip(x, 0, width - 1)
    y = np.clip(y, 0, height - 1)
    column = np.minimum(x.astype(int), width - 2)
    row = np.minimum(y.astype(int), height - 2)
    right = (x - column).astype("f4")
    up = (y - row).astype("f4")
    flat = sky.pixels.reshape(-1)
    corner = row * width + column
    lower = flat[corner] * (1 - right) + flat[corner + 1] * right
    upper = flat[corner + width] * (1 - right) + flat[corner + width + 1] * right
    return lower * (1 - up) + upper * up


def in_squares(sky: Sky, points: np.ndarray, reach: int) -> np.ndarray:
    """Cut out the pixels within ``reach`` of the one nearest to each (x, y).

    The shape is (points, rows, columns). Beyond the chip, its edge is repeated.
    """
    return Squares(points, reach, sky.pixels.shape).cut_from(sky.pixels)
