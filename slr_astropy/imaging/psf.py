"""The point-spread function, from an image's own stellar sequence."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..support.robust import (
    SIGMA_PER_MAD,
    Fit,
    cauchy_weight,
    least_squares,
    median,
    non_negative_least_squares,
    polynomial_terms,
    robust_fit,
)

#: Radii in FWHM: the core that measures size, the stars' aperture, the one that it is tied to,
#: and the whole curve of growth, whose last radius defines total flux.
CORE, APERTURE, WIDE = 0.5, 1.2, 2.2
GROWTH_RADII = np.array([0.3, CORE, 0.7, 0.9, APERTURE, 1.6, WIDE, 3.0, 4.0, 5.0])
_MOST_SURFACE_STARS = 400
_SIGMAS = np.geomspace(0.2, 3.0, 14)
#: The scatter of good stars' flux ratios: the usual, and the least that is believed.
_TYPICAL_SCATTER, _LEAST_SCATTER = 0.01, 0.003
#: A higher order must lower the loss by this factor to be worth its freedom.
_COST_PER_ORDER = 1.03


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
        """Fit robustly, at the order that best predicts each star from the others."""
        best = np.argsort(errors)[:_MOST_SURFACE_STARS]
        points, values, errors = points[best], values[best], errors[best]
        precise = slice((len(values) + 1) // 2)
        noise = np.median(errors[precise])

        def scatter_of(fit: Fit) -> float:
            excess = (SIGMA_PER_MAD * median(np.abs(fit.residuals[precise]))) ** 2 - noise**2
            return float(np.sqrt(max(excess, _LEAST_SCATTER**2)))

        def weights(miss: np.ndarray, scatter: float) -> np.ndarray:
            sigma = np.hypot(errors, scatter)
            return cauchy_weight(miss / (2 * sigma)) / sigma**2

        def weigh(fit: Fit) -> np.ndarray:
            return weights(fit.residuals, scatter_of(fit))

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


@dataclass(frozen=True)
class PSF:
    """A round PSF, as Gaussians that reproduce the stars' curve of growth."""

    #: In pixels; twice the half-light radius of the core.
    fwhm: float
    #: The share of the flux in each Gaussian.
    shares: np.ndarray

    @classmethod
    def from_growth(cls, fwhm: float, growth: np.ndarray) -> "PSF":
        """Fit the share of a star's flux within each of `GROWTH_RADII`."""
        enclosed = 1 - np.exp(-0.5 * (GROWTH_RADII[:, None] / _SIGMAS) ** 2)
        # The outer radii hold more sky noise.
        weight = 1 / np.maximum(GROWTH_RADII, WIDE) ** 2
        return cls(fwhm, non_negative_least_squares(enclosed * weight[:, None], growth * weight))

    def response(self, radii: np.ndarray, distances: np.ndarray) -> np.ndarray:
        """Give the flux that a unit point source puts in apertures; shape (distances, radii)."""
        # Go round the aperture's rim, and add up the flux in the thin triangle between the source
        # and each step. SciPy's chndtr gives the same, but is slow to import.
        sigmas, shares = self.fwhm * _SIGMAS[self.shares > 0], self.shares[self.shares > 0]
        steps = 8 + int(3 * radii.max() / sigmas.min())
        cosine = np.cos(np.pi * (np.arange(steps) + 0.5) / steps)
        radius, distance = radii[:, None], distances[:, None, None]
        twice_area = radius * (radius - distance * cosine)
        squared_to_rim = 2 * twice_area + distance**2 - radius**2
        # The triangle holds the flux within its length, times its share of the full angle.
        enclosed = -np.expm1(-0.5 * squared_to_rim[..., None] / sigmas**2) @ shares
        return np.mean(enclosed * twice_area / squared_to_rim, axis=2)


def find_sequence(
    sizes: np.ndarray, snr: np.ndarray, width: float = 0.04, least_share: float = 0.6
) -> float:
    """Give the size on which bright sources pile up: galaxies spread above it, cosmic rays below.

    Parameters
    ----------
    sizes, snr : `numpy.ndarray`
        Each source's size, and its signal-to-noise ratio.
    width : float, optional
        The spread of a pile, in the logarithm of size.
    least_share : float, optional
        Of the piles that reach this share of the highest, the smallest is the stars.
    """
    logs = np.log(sizes)
    grid = np.arange(logs.min(), logs.max() + 0.01, 0.01)
    near = np.exp(-0.5 * ((grid[:, None] - logs) / width) ** 2)
    density = np.interp(logs, grid, near @ np.minimum(snr, 100) ** 1.5)
    # One odd source is no pile.
    if np.any(has_company := np.interp(logs, grid, near.sum(axis=1)) > 1.5):
        density *= has_company
    start = logs[density >= least_share * density.max()].min()
    return float(
        np.exp(np.median(logs[(logs > start - 1.25 * width) & (logs < start + 3 * width)]))
    )
