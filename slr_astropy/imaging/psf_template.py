"""An empirical PSF that may vary over the frame."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from astropy.utils.exceptions import AstropyWarning

from ..errors import ignoring
from ..support.robust import Fit, cauchy_weight, least_squares, polynomial_terms, robust_fit

#: The PSF is followed to this radius, in FWHM.
_REACH = 3.5
#: It is never followed farther than this, in pixels.
_LONGEST_REACH = 20
#: Each order of variation over the frame needs this many stars.
_STARS_FOR_ORDER = (0, 15, 60)
_TAPS = np.arange(-3, 4)


def reach_of(fwhm: float) -> int:
    """Give the radius of a PSF's stamp, in pixels."""
    return int(min(np.ceil(_REACH * fwhm), _LONGEST_REACH))


def shifted(stamps: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Move each stamp by a fraction of a pixel in x and y, with a Lanczos kernel."""
    side = stamps.shape[-1]
    distance = _TAPS - shifts[..., None]
    kernel = np.sinc(distance) * np.sinc(distance / 3.5)
    kernel /= kernel.sum(axis=-1, keepdims=True)
    bands = np.array([np.eye(side, k=-int(tap), dtype="f4").ravel() for tap in _TAPS])
    along_x, along_y = (
        (kernel[:, axis].astype("f4") @ bands).reshape(-1, side, side) for axis in (0, 1)
    )
    return along_y @ stamps @ along_x.transpose(0, 2, 1)


@dataclass(frozen=True)
class Template:
    """The image of a star of unit flux, as a polynomial in its position on the chip."""

    shape: tuple[int, ...]
    order: int
    #: Shape (terms, side, side).
    images: np.ndarray

    @property
    def reach(self) -> int:
        """The radius of a stamp, in pixels."""
        return self.images.shape[-1] // 2

    def stamps(self, points: np.ndarray, reach: int | None = None) -> np.ndarray:
        """Give the PSF of each star, on the pixels around the nearest one, or within ``reach``."""
        terms = polynomial_terms(
            np.clip(2 * points / self.shape[::-1] - 1, -1, 1), self.order
        ).astype("f4")
        terms /= terms @ self.images.sum(axis=(1, 2))[:, None]
        reach = self.reach if reach is None else reach
        # Only the pixels that the kernel can bring within reach need be moved.
        images = _middle(self.images, min(reach + _TAPS[-1], self.reach))
        return _middle(shifted(np.tensordot(terms, images, 1), points - np.rint(points)), reach)

    @classmethod
    def first(cls, cutouts: np.ndarray, points: np.ndarray, shape: tuple[int, ...]) -> "Template":
        """Build one effective PSF with photutils, from cutouts of fairly isolated stars."""
        from photutils.psf import EPSFBuilder, EPSFStar, EPSFStars

        reach = cutouts.shape[-1] // 2
        centres = reach + points - np.rint(points)
        stars = EPSFStars(
            [
                EPSFStar(cutout.astype(float), cutout_center=centre)
                for cutout, centre in zip(cutouts, centres)
            ]
        )
        with ignoring(AstropyWarning):
            epsf, _ = EPSFBuilder(
                oversampling=1, maxiters=1, smoothing_kernel=None, progress_bar=False
            )(stars)
        y, x = np.mgrid[-reach : reach + 1, -reach : reach + 1]
        return cls(shape, 0, _tapered(epsf.evaluate(x, y, 1, 0, 0)[None]))

    @classmethod
    def fit(
        cls, cutouts: np.ndarray, points: np.ndarray, flux: np.ndarray, shape: tuple[int, ...]
    ) -> "Template":
        """Fit it to cutouts of stars whose neighbours have been subtracted.

        Parameters
        ----------
        cutouts
            Shape (stars, side, side).
        points, flux
            Each star's (x, y) and flux.
        shape
            The chip's rows and columns.
        """
        order = int(np.searchsorted(_STARS_FOR_ORDER, len(points), side="right")) - 1
        terms = polynomial_terms(2 * points / shape[::-1] - 1, order)
        images = shifted(cutouts / flux[:, None, None].astype("f4"), np.rint(points) - points)
        values, typical = images.reshape(len(points), -1), np.median(images, axis=0).ravel()
        # What is left of a neighbour spoils a few pixels of one star.
        noise = np.hypot(1 / flux[:, None], 0.1 * typical + 0.002 * typical.max())
        values = np.clip(values, typical - 3 * noise, typical + 3 * noise)
        base = 1 / (1 / flux**2 + (0.005 * typical.max()) ** 2)

        def weigh(fit: Fit) -> np.ndarray:
            misfit = np.sqrt(np.mean(fit.residuals**2, axis=1) * base)
            return base * cauchy_weight(misfit / (1.5 * np.median(misfit) + 1e-9))

        # The wings are too faint to show their variation, so it is damped where noise would rule.
        fitted = robust_fit(partial(least_squares, terms, values), weigh, base, 3)[0]
        errors = np.sqrt(np.diag(fitted.covariance))[1:, None]
        coefficients = fitted.coefficients.copy()
        coefficients[1:] *= (0.1 * typical) ** 2 / ((0.1 * typical) ** 2 + errors**2)
        coefficients[0] += np.average(terms[:, 1:], 0, base) @ (
            fitted.coefficients[1:] - coefficients[1:]
        )
        return cls(shape, order, _tapered(coefficients.reshape(-1, *images.shape[1:])))


def _tapered(images: np.ndarray) -> np.ndarray:
    """Make stamps round, with no step at their edge."""
    reach = images.shape[-1] // 2
    radius = np.hypot(*np.mgrid[-reach : reach + 1, -reach : reach + 1])
    return (images * np.clip((reach + 0.5 - radius) / 2, 0, 1)).astype("f4")


def _middle(stamps: np.ndarray, reach: int) -> np.ndarray:
    middle = slice(stamps.shape[-1] // 2 - reach, stamps.shape[-1] // 2 + reach + 1)
    return stamps[:, middle, middle]
