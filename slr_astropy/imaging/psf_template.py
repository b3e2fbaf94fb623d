"""The image of a star, as the chip's own bright stars show it.

`psf` gives a round profile, which is enough for apertures. To subtract a star takes its true shape.
As in DAOPHOT (Stetson 1987), that is an analytic profile plus a table of what the profile misses.
The profile is exact between pixels and has no noise, so undersampled stars and faint wings are safe.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ..support.robust import cauchy_weight, polynomial_terms
from .psf import PSF

#: The table reaches this far, in FWHM. Beyond it a star is taken to be round.
_TABLE_REACH = 3.0
#: The stars that each order of variation over the chip needs: about five for each of its terms.
_STARS_FOR_ORDER = (0, 15, 30)
#: A pixel's own variance, in pixels². Apertures add it to a star's width once more than pixels do.
_PIXEL_VARIANCE = 1 / 12
#: Stars differ from each other by about this share of each pixel, however bright they are.
PSF_ERROR = 0.02
#: One star in particular may differ by this many times that share.
WORST_STAR = 3
#: `Template.error` is about this on real frames, and never less than a third of it.
_USUAL_ERROR = 0.015
#: That counts as much as this many stars do.
_PRIOR_STARS = 3
#: A companion stands this many σ high, and has at least this share of its star's light.
_PLAIN_BUMP = 5.0
_FAINTEST_BUMP = 0.005
#: Stars with companions are left out if this many others remain, which are enough for a median.
_FEWEST_SINGLES = 3
#: Stamps are moved by the polynomial through these neighbouring pixels.
_TAPS = np.arange(-3, 4)
#: Multiplied by the powers of a shift, this gives the weight of each.
_LAGRANGE = np.linalg.inv(np.vander(_TAPS, increasing=True))


def shifted(stamps: np.ndarray, shifts: np.ndarray, reach: int) -> np.ndarray:
    """Move square stamps by a fraction of a pixel, by Lagrange's interpolation.

    Parameters
    ----------
    stamps, shifts : `numpy.ndarray`
        Shape (stars, side, side), and each one's step in x and y.
    reach : int
        How many pixels on each side of the middle to give.
    """
    powers = np.vander(shifts.ravel(), len(_TAPS), increasing=True)
    kernel = (powers @ _LAGRANGE).astype("f4").reshape(len(shifts), 2, len(_TAPS))

    # Each axis is moved by a banded matrix, which also crops the stamp.
    side = stamps.shape[-1]
    new_side = 2 * reach + 1
    bands = _bands(side, reach)
    along_x = (kernel[:, 0] @ bands.mT.reshape(len(_TAPS), -1)).reshape(-1, side, new_side)
    along_y = (kernel[:, 1] @ bands.reshape(len(_TAPS), -1)).reshape(-1, new_side, side)
    return along_y @ stamps @ along_x


@lru_cache(maxsize=32)
def _bands(side: int, reach: int) -> np.ndarray:
    """Give, for each tap, the matrix that moves a line by it and crops it to ``reach``."""
    crop = side // 2 - reach
    return np.array([np.eye(2 * reach + 1, side, crop - tap, "f4") for tap in _TAPS.tolist()])


def gaussian_stamps(
    sigmas: np.ndarray, shares: np.ndarray, offsets: np.ndarray, reach: int
) -> np.ndarray:
    """Draw a sum of round Gaussians, each as the product of one along x and one along y.

    Parameters
    ----------
    sigmas, shares : `numpy.ndarray`
        Each Gaussian's σ in pixels, and its flux.
    offsets : `numpy.ndarray`
        Shape (stamps, 2): how far the centre lies from the middle pixel, in x and y.
    reach : int
        How many pixels to draw on each side of the middle.
    """
    # The stamps lie along the last axis at first, which NumPy is quickest to run along.
    steps = np.arange(-reach, reach + 1, dtype="f4")
    squares = (steps[:, None] - offsets.T[:, None].astype("f4")) ** 2
    exponents = squares[:, None] * (-0.5 / sigmas**2).astype("f4")[:, None, None]
    # Numbers too small for single precision are very slow to multiply.
    along_x, along_y = np.exp(np.maximum(exponents, -30, out=exponents), out=exponents)
    along_y *= (shares / (2 * np.pi * sigmas**2)).astype("f4")[:, None, None]
    return along_y.T.copy() @ along_x.transpose(2, 0, 1).copy()


@dataclass(frozen=True)
class Template:
    """A star of about unit flux, anywhere on a chip."""

    #: The chip's rows and columns.
    shape: tuple[int, ...]
    #: The σ in pixels, and the flux, of each Gaussian of the round profile.
    sigmas: np.ndarray
    shares: np.ndarray
    #: The rest, as a polynomial of this order in the star's place; shape (terms, side, side).
    order: int
    table: np.ndarray
    #: The share of a subtracted star's flux that is left in a neighbour 1 FWHM away.
    error: float = _USUAL_ERROR

    @classmethod
    def round(cls, psf: PSF, shape: tuple[int, ...]) -> "Template":
        """Give the round profile alone, with an empty table."""
        sigmas, shares = psf.gaussians()
        # No Gaussian may be narrower than a pixel, or its flux would depend on where it falls.
        variances = np.maximum(sigmas**2 - _PIXEL_VARIANCE, 2 * _PIXEL_VARIANCE)
        side = 2 * int(np.ceil(_TABLE_REACH * psf.fwhm)) + 1
        return cls(shape, np.sqrt(variances), shares, 0, np.zeros((1, side, side), "f4"))

    @property
    def reach(self) -> int:
        """The radius of the table, in pixels."""
        return self.table.shape[-1] // 2

    @property
    def _rough_fwhm(self) -> float:
        """The FWHM in pixels, to the third of a pixel by which `reach` was rounded up."""
        return self.reach / _TABLE_REACH

    @property
    def noise_area(self) -> float:
        """The number of pixels whose noise a fitted star gathers: 1 / Σ template²."""
        # The first term of the table is all that counts at the chip's middle.
        star = self._round_stamps(np.zeros((1, 2)), self.reach)[0] + self.table[0]
        return float(1 / np.sum(star**2))

    def profile(self, radii: np.ndarray) -> np.ndarray:
        """Give the round profile's light per pixel at some radii."""
        variances = self.sigmas**2
        falls = np.exp(-0.5 * radii[..., None] ** 2 / variances)
        return falls @ (self.shares / (2 * np.pi * variances))

    def blurred_profile(self, radii: np.ndarray, blur: float) -> np.ndarray:
        """Give the mean light per pixel at some radii, once smoothed by a Gaussian of σ ``blur``."""
        round_part = replace(self, sigmas=np.hypot(self.sigmas, blur)).profile(radii)
        # The table at the chip's middle is smoothed along x and then along y, in twelve directions.
        angles = (np.arange(12) + 0.25) * np.pi / 6
        places = np.array([np.outer(radii, turn(angles)) for turn in (np.cos, np.sin)])
        squares = (places[..., None] - np.arange(-self.reach, self.reach + 1)) ** 2
        along_x, along_y = np.exp(-0.5 * squares / blur**2) / (np.sqrt(2 * np.pi) * blur)
        return round_part + np.sum((along_y @ self.table[0]) * along_x, axis=2).mean(axis=1)

    def stamps(self, points: np.ndarray, reach: int) -> np.ndarray:
        """Draw a star at each (x, y), on the pixels within ``reach`` of the nearest one."""
        offsets = points - np.rint(points)
        # Only the pixels that the kernel can bring within reach need be moved.
        margin = max(self.reach - reach - _TAPS[-1], 0)
        kept = slice(margin, self.table.shape[-1] - margin)
        table = self.table[:, kept, kept]
        tables = self._terms(points, self.order) @ table.reshape(len(table), -1)
        stamps = shifted(tables.reshape(-1, *table.shape[1:]), offsets, reach)
        stamps += self._round_stamps(offsets, reach)
        return stamps

    def _terms(self, points: np.ndarray, order: int) -> np.ndarray:
        places = np.clip(2 * points / self.shape[::-1] - 1, -1, 1)
        return polynomial_terms(places, order).astype("f4")

    def _round_stamps(self, offsets: np.ndarray, reach: int) -> np.ndarray:
        return gaussian_stamps(self.sigmas, self.shares, offsets, reach)

    def learnt_from(
        self, cutouts: np.ndarray, errors: np.ndarray, points: np.ndarray, flux: np.ndarray
    ) -> "Template":
        """Give the same round profile, with the table that best fits some stars.

        Parameters
        ----------
        cutouts : `numpy.ndarray`
            The stars without their sky, in units of its noise; shape (stars, side, side), as `table`.
        errors : `numpy.ndarray`
            The error that subtracting any neighbours has left in each of those pixels.
        points, flux : `numpy.ndarray`
            Each star's (x, y) and total flux.
        """
        offsets = points - np.rint(points)
        flux = flux[:, None].astype("f4")
        missed = cutouts / flux[..., None] - self._round_stamps(offsets, self.reach)
        missed = shifted(missed, -offsets, self.reach).reshape(len(points), -1)

        # The brightest star may outweigh all the others, and would give each of them its companion.
        is_single = ~self._show_companions(missed, flux[:, 0])
        if is_single.sum() >= _FEWEST_SINGLES:
            missed = missed[is_single]
            errors = errors[is_single]
            points = points[is_single]
            flux = flux[is_single]

        # A neighbour spoils a few pixels of one star. It only adds light, so of two stars the
        # lower is believed.
        typical = np.sort(missed, axis=0)[(len(points) - 1) // 2]
        radii = np.hypot(*np.mgrid[-self.reach : self.reach + 1, -self.reach : self.reach + 1])
        light = np.abs(self.profile(radii).ravel() + typical).astype("f4")
        variance = 1 / flux**2 + (PSF_ERROR * light) ** 2
        # The stars at the chip's corners may differ from the typical one by a fifth.
        allowed = np.sqrt(3**2 * variance + np.median(1 / flux**2) + (0.2 * light) ** 2)
        weight = cauchy_weight((missed - typical) / allowed) ** 2
        weight /= variance + (errors.reshape(missed.shape) / flux) ** 2

        order = int(np.searchsorted(_STARS_FOR_ORDER, len(points), side="right")) - 1
        terms = self._terms(points, order)
        table = _fit_table(terms, missed, weight, radii.ravel())
        error = self._error_from(missed - terms @ table, flux[:, 0], terms.shape[1])
        # The table fades out, so that a bright star leaves no step at its edge.
        taper = np.clip((self.reach + 0.5 - radii) / 2, 0, 1)
        table = table.reshape(-1, *radii.shape) * taper
        # Rounding depends on how an array lies in memory. A copy that is sent to a worker lies row
        # by row, so this one must too, or the results would depend on the number of workers.
        table = np.ascontiguousarray(table, "f4")
        return replace(self, order=order, table=table, error=error)

    def _show_companions(self, missed: np.ndarray, flux: np.ndarray) -> np.ndarray:
        """Tell which stars have a bump on one side that the others lack.

        ``missed`` has the shape (stars, pixels): what the round profile leaves of each centred star,
        in shares of its ``flux``. A change of focus is alike on opposite sides, and so does not count.
        """
        steps = np.arange(-self.reach, self.reach + 1, dtype="f4")
        sigma = self._rough_fwhm / 2.355
        blur = np.exp(-0.5 * ((steps[:, None] - steps) / sigma) ** 2) / (np.sqrt(2 * np.pi) * sigma)
        smoothed = blur @ missed.reshape(-1, *blur.shape) @ blur
        opposite = smoothed[:, ::-1, ::-1]
        bump = smoothed - opposite

        # The two sides each have the noise of 4π σ² pixels' mean.
        noise = np.sqrt(2 / (4 * np.pi * sigma**2)) / flux[:, None, None]
        star = blur @ self._round_stamps(np.zeros((1, 2)), self.reach) @ blur
        # Coma is lopsided too, but does not double the light on one side.
        light_opposite = np.abs(star + opposite)
        least = _PLAIN_BUMP * noise + light_opposite + _FAINTEST_BUMP * star.max()
        # A bump that most stars have, as after a jump of the telescope, belongs in the template.
        is_own = bump > 2 * np.median(bump, axis=0)
        return np.any((bump > least) & is_own, axis=(1, 2))

    def _error_from(self, residuals: np.ndarray, flux: np.ndarray, n_terms: int) -> float:
        """Measure `error`, by fitting a neighbour at four places to what each star has left.

        ``residuals`` has the shape (stars, pixels), and is in shares of each star's ``flux``.
        """
        places = self._rough_fwhm * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
        neighbours = self._round_stamps(places, self.reach).reshape(len(places), -1)
        area = 1 / np.mean(np.sum(neighbours**2, axis=1))
        found = area * residuals @ neighbours.T
        noise = np.sqrt(area) / flux
        # Only a star whose noise is below the error can show it.
        is_precise = noise < _USUAL_ERROR / 2
        excess = np.mean(found[is_precise] ** 2, axis=1) - noise[is_precise] ** 2
        # A star with a hidden companion must not count for more than a few others.
        total = np.sum(np.minimum(excess, (2 * _USUAL_ERROR) ** 2))
        freedom = max(len(excess) - n_terms, 0)
        variance = (max(total, 0) + _PRIOR_STARS * _USUAL_ERROR**2) / (freedom + _PRIOR_STARS)
        return max(float(np.sqrt(variance)), _USUAL_ERROR / 3)


def _fit_table(
    terms: np.ndarray, values: np.ndarray, weight: np.ndarray, radii: np.ndarray
) -> np.ndarray:
    """Fit a polynomial to each pixel of the stars, keeping only what stands above the noise.

    A first fit shows how large each coefficient really is at each radius. That is its prior in the
    second, so that the table holds no noise in the wings, where it would be added to every star.

    Parameters
    ----------
    terms : `numpy.ndarray`
        Shape (stars, terms).
    values, weight : `numpy.ndarray`
        Shape (stars, pixels): what was seen, and its inverse variance.
    radii : `numpy.ndarray`
        Each pixel's distance from the middle.

    Returns
    -------
    `numpy.ndarray`
        Shape (terms, pixels).
    """
    n_terms = terms.shape[1]
    products = (terms[:, :, None] * terms[:, None]).reshape(len(terms), -1).astype(float)
    normal = (weight.T @ products).reshape(-1, n_terms, n_terms)
    pull = ((weight * values).T @ terms.astype(float))[..., None]
    # Stars that lie on one line leave a term free, and no coefficient of a unit flux exceeds one.
    covariance = np.linalg.inv(normal + np.eye(n_terms))
    first = (covariance @ pull)[..., 0]
    noise = np.diagonal(covariance, axis1=1, axis2=2)

    in_ring = np.rint(radii)[:, None] == np.unique(np.rint(radii))
    excess = (first**2 - noise).T @ in_ring / in_ring.sum(axis=0)
    prior_variance = np.maximum(in_ring @ excess.T, 0.01 * noise)
    priors = np.eye(n_terms) / prior_variance[:, None]
    return np.linalg.solve(normal + priors, pull)[..., 0].T
