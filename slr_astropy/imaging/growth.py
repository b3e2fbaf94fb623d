"""The stars' curve of growth, measured so that neighbours and an uneven sky do not enter it."""

import numpy as np

from ..support.robust import SIGMA_PER_MAD, weighted_median
from .apertures import sum_circles
from .background import Sky
from .psf import APERTURE, GROWTH_RADII

#: The ring in which a star's own sky is measured ends here, in FWHM.
_SKY_RADIUS = 6.5
#: Beyond this radius, in FWHM, a ring's level is that of its median sector.
_LAST_PLAIN = 1.6
_SECTORS = 12


def curve_of_growth(
    sky: Sky, points: np.ndarray, snr: np.ndarray, fwhm: float
) -> tuple[np.ndarray, float]:
    """Give the share of a star's flux within each of `GROWTH_RADII`, and the total's relative error."""
    inner = GROWTH_RADII[GROWTH_RADII <= _LAST_PLAIN] * fwhm
    edges = np.append(GROWTH_RADII[GROWTH_RADII >= _LAST_PLAIN], _SKY_RADIUS) * fwhm
    levels = _ring_levels(sky, points, edges)
    local = levels[:, -1:]
    plain = sum_circles(sky, points, inner).flux - local * np.pi * inner**2
    rings = (levels[:, :-1] - local) * np.pi * np.diff(edges[:-1] ** 2)
    curves = np.hstack([plain, plain[:, -1:] + np.cumsum(rings, axis=1)])
    curves /= np.maximum(curves[:, GROWTH_RADII == APERTURE], 1e-9)

    weight = np.minimum(snr, 300) ** 2
    steps = np.diff(curves, axis=1, prepend=0)
    growth = np.cumsum([max(weighted_median(step, weight), 0) for step in steps.T])
    spread = SIGMA_PER_MAD * weighted_median(np.abs(curves[:, -1] - growth[-1]), weight)
    # A median is a quarter less precise than a mean.
    return growth / growth[-1], 1.25 * spread / growth[-1] * float(
        np.sqrt(weight @ weight) / weight.sum()
    )


def _ring_levels(sky: Sky, points: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Give the typical pixel in each ring about each star, with shape (stars, rings)."""
    # A wide PSF needs no more samples than a narrow one.
    reach, stride = int(edges[-1]), 1 + int(edges[-1]) // 40
    dy, dx = np.mgrid[-reach : reach + 1 : stride, -reach : reach + 1 : stride].reshape(2, -1)
    ring = np.digitize(np.hypot(dx, dy), edges) - 1
    inside = (ring >= 0) & (ring < len(edges) - 1)
    dx, dy, ring = dx[inside], dy[inside], ring[inside]
    sector = ((np.arctan2(dy, dx) / (2 * np.pi) + 0.01) % 1 * _SECTORS).astype(int)
    cells = (ring * _SECTORS + sector)[:, None] == np.arange((len(edges) - 1) * _SECTORS)

    x, y = np.rint(points).astype(int).T
    height, width = sky.pixels.shape
    values = sky.pixels[
        np.clip(y[:, None] + dy, 0, height - 1), np.clip(x[:, None] + dx, 0, width - 1)
    ]
    means = values @ cells.astype("f4") / np.maximum(cells.sum(axis=0), 1)
    return np.median(means.reshape(len(points), -1, _SECTORS), axis=2)
