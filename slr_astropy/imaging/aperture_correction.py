"""From an aperture's flux to a star's total: the curve of growth, and its change across the chip."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..support.robust import (
    SIGMA_PER_MAD,
    Fit,
    cauchy_weight,
    least_squares,
    median,
    polynomial_terms,
    robust_fit,
    weighted_median,
)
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
_MOST_SURFACE_STARS = 400
#: The usual scatter of good stars' flux ratios.
_TYPICAL_SCATTER = 0.01
#: This many stars give a scatter to about a third.
_FEWEST_PRECISE = 12
#: The least scatter that is believed.
_LEAST_SCATTER = 0.003
#: A higher order must lower the loss by this factor to be worth its freedom.
_COST_PER_ORDER = 1.03


def curve_of_growth(
    sky: Sky, points: np.ndarray, snr: np.ndarray, fwhm: float
) -> tuple[np.ndarray, float]:
    """Give the share of a star's flux within each of `GROWTH_RADII`, and the total's relative error.

    Parameters
    ----------
    sky, points
        The pixels, and the (x, y) of bright, isolated stars.
    snr
        Each star's S/N, which weighs it.
    fwhm
        The seeing, in pixels.
    """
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
        [weighted_median(np.abs(step - middle), weight) for step, middle in zip(steps, medians)]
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


def wing_factor(growth: np.ndarray, aperture: float, wide: float) -> float:
    """Give the change in an aperture's loss, over the part of it that a wider aperture shows.

    Where stars are wider by a small share, an aperture loses that share times the logarithmic slope
    s of the curve of growth. The wide one loses a little too, so the factor is s / (s - s_wide).

    Parameters
    ----------
    growth : `numpy.ndarray`
        From `curve_of_growth`.
    aperture, wide : float
        The two radii, in FWHM.
    """
    logarithms = np.log(np.maximum(growth, 1e-3))
    slopes = np.gradient(logarithms, np.log(GROWTH_RADII))
    inner, outer = np.interp([aperture, wide], GROWTH_RADII, slopes)
    # Even the broadest real wings have a third of the aperture's slope. More is a crowd's light.
    return float(1 / (1 - min(outer / max(inner, 1e-3), 1 / 3)))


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


@dataclass(frozen=True)
class Surface:
    """A smooth function of position on the chip."""

    shape: tuple[int, ...]
    order: int
    coefficients: np.ndarray
    #: The stars' scatter about it, beyond their noise.
    scatter: float
    #: It is not followed outside the range that the stars cover.
    limits: tuple[float, float]

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Give its value at pixel positions."""
        terms = polynomial_terms(2 * points / self.shape[::-1] - 1, self.order)
        return np.clip(terms @ self.coefficients, *self.limits)

    @classmethod
    def fit(
        cls, points: np.ndarray, values: np.ndarray, errors: np.ndarray, shape: tuple[int, ...]
    ) -> "Surface":
        """Fit robustly, at the order that best predicts each star from the others.

        Parameters
        ----------
        points
            Shape (stars, 2): x and y.
        values, errors
            What was measured on each star.
        shape
            The chip's rows and columns.
        """
        best = np.argsort(errors)[:_MOST_SURFACE_STARS]
        points, values, errors = points[best], values[best], errors[best]
        # Only stars whose noise is below the scatter can show it, if there are enough of them.
        n_precise = max(int(np.sum(errors < _TYPICAL_SCATTER)), _FEWEST_PRECISE)
        precise = slice(min(n_precise, (len(values) + 1) // 2))
        noise = np.median(errors[precise])

        def scatter_of(fit: Fit) -> float:
            excess = (SIGMA_PER_MAD * median(np.abs(fit.residuals[precise]))) ** 2 - noise**2
            return float(np.sqrt(max(excess, _LEAST_SCATTER**2)))

        def weights(miss: np.ndarray, scatter: float) -> np.ndarray:
            sigma = np.hypot(errors, scatter)
            return cauchy_weight(miss / (2 * sigma)) / sigma**2

        def weigh(fit: Fit) -> np.ndarray:
            # Among few stars, two outliers could raise the scatter until they were outliers no more.
            return weights(fit.residuals, min(scatter_of(fit), 3 * _TYPICAL_SCATTER))

        losses: list[float] = []
        surfaces = []
        weight = weights(values - np.median(values), _TYPICAL_SCATTER)
        for order in range(5):
            terms = polynomial_terms(2 * points / shape[::-1] - 1, order)
            stalled = order > 2 and losses[-1] > losses[-2] > losses[-3]
            if stalled or (order and len(values) < 3 * terms.shape[1]):
                break
            solve = partial(least_squares, terms, values, prior=1e-6, leave_out=True)
            # Each order starts from the weights of the one before.
            fit, weight = robust_fit(solve, weigh, weight, 2 if order else 3)
            pulls = fit.residuals / np.hypot(errors, _TYPICAL_SCATTER)
            losses.append(np.sum(np.log1p(pulls**2 / 4)) * _COST_PER_ORDER**order)
            fitted = terms @ fit.coefficients
            limits = (fitted.min() - _TYPICAL_SCATTER, fitted.max() + _TYPICAL_SCATTER)
            surfaces.append(cls(shape, order, fit.coefficients, scatter_of(fit), limits))
        return surfaces[int(np.argmin(losses))]

    def raised(self, step: float) -> "Surface":
        """Give the same surface plus a constant."""
        coefficients = np.append(self.coefficients[0] + step, self.coefficients[1:])
        return replace(
            self, coefficients=coefficients, limits=(self.limits[0] + step, self.limits[1] + step)
        )
