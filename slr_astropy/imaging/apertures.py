"""Sums in circular apertures, with their noise."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sep
from scipy.spatial import cKDTree

from ..catalog.values import robust_sigma
from .detection import Sky

_BLANK_APERTURES = 4000


class Sums(NamedTuple):
    """Arrays of shape (sources, radii)."""

    flux: np.ndarray
    #: From the sky alone, as if the pixels were independent.
    variance: np.ndarray
    has_bad_pixels: np.ndarray


def sum_circles(sky: Sky, points: np.ndarray, radii: Sequence[float] | np.ndarray) -> Sums:
    """Sum the flux around each point, to each radius in pixels."""
    x, y = np.ascontiguousarray(points.T)
    flux, error = np.zeros((2, len(x), len(radii)))
    flags = np.zeros(flux.shape, int)
    for index, radius in enumerate(radii if len(x) else ()):
        flux[:, index], error[:, index], flags[:, index] = sep.sum_circle(
            sky.pixels, x, y, radius, var=sky.variance, mask=sky.mask, subpix=0
        )
    return Sums(flux, error**2, flags & sep.APER_HASMASKED != 0)


def blank_sky(sky: Sky, sources: np.ndarray, radius: float) -> tuple[float, float]:
    """Give the mean pixel in blank apertures, and their variance over that of independent pixels.

    sep's sky is a mode, and apertures sum the mean; the difference biases faint sources.
    Resampling and undetected sources both raise the variance.
    """
    height, width = sky.pixels.shape
    points = np.random.default_rng(0).uniform(0.03, 0.97, (_BLANK_APERTURES, 2)) * [width, height]
    points = points[cKDTree(sources).query(points)[0] > 4 * radius]
    sums = sum_circles(sky, points, [radius])
    clean = ~sums.has_bad_pixels & (sums.variance > 0)
    if clean.sum() < 50:
        return 0.0, 1.0
    flux = sums.flux[clean]
    reach = 2 * robust_sigma(flux)
    level = np.mean(np.clip(flux, np.median(flux) - reach, np.median(flux) + reach))
    ratio = robust_sigma(flux / np.sqrt(sums.variance[clean])) ** 2
    return float(level / (np.pi * radius**2)), max(1.0, ratio)


def off_edge(points: np.ndarray, shape: tuple[int, ...], margin: float) -> np.ndarray:
    """Tell which points are nearer than ``margin`` to the image's edge, or beyond it."""
    limits = np.array(shape[::-1]) - 0.5 - margin
    return ~np.all((points >= margin - 0.5) & (points <= limits), axis=1)
