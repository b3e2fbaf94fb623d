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
#: The usual light in each ring beyond the aperture, over that within it; its spread is as large.
_USUAL_WINGS = np.array([0.05, 0.03, 0.015, 0.008, 0.004])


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
    steps = np.diff(curves, axis=1, prepend=0).T
    medians = np.array([weighted_median(step, weight) for step in steps])
    spreads = SIGMA_PER_MAD * np.array(
        [weighted_median(np.abs(step - own), weight) for step, own in zip(steps, medians)]
    )
    # A median is a quarter less precise than a mean.
    errors = 1.25 * spreads * np.sqrt(weight @ weight) / weight.sum() + 1e-6

    # Where a crowd drowns the outer rings, they lean on what stars' wings usually hold.
    outer = GROWTH_RADII > APERTURE
    trust = _USUAL_WINGS**2 / (_USUAL_WINGS**2 + errors[outer] ** 2)
    medians[outer] = trust * medians[outer] + (1 - trust) * _USUAL_WINGS
    growth = np.cumsum(np.maximum(medians, 0))
    # The rings share the error of the sky, and so add up in full.
    return growth / growth[-1], float(np.sum(np.sqrt(trust) * errors[outer]) / growth[-1])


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
