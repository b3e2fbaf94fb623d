"""One model of a chip: every source as a star, on the sky that is left between them.

Each source's light is counted once, here. `scene_fit` fits the model, `deblending` adds the stars that
detection missed, `star_photometry` measures each source without the others, and `hosts` refines a
target on a galaxy.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ..support.neighbours import close_pairs, nearest, strips
from .background import Sky
from .local_sky import map_local_sky
from .psf_template import PSF_ERROR, Template
from .squares import Squares
from .stars import StarModel

#: A star is drawn to the first of these radii, in FWHM, at which it has faded into the sky.
_DRAWN_REACHES = np.array([2.0, 3.0, 6.0])
#: It has faded at this share of a pixel's noise.
_FADED = 0.1
#: A star's light matters to its neighbours within this many FWHM.
_HALO = 6.0
#: With no gain, the weights assume that the sky's noise is this many electrons, as is usual.
_USUAL_NOISE = 20.0


class Cutouts(NamedTuple):
    """The pixels around some sources, in units of the sky's noise; shape (sources, side, side)."""

    #: The image less the model and the local sky; zero where it is not usable.
    residual: np.ndarray
    #: The model of all sources.
    light: np.ndarray
    #: The pixels that are on the chip and not masked, and those of them that are not saturated.
    is_seen: np.ndarray
    usable: np.ndarray
    sky_variance: np.ndarray | float


class Scene:
    """A chip's pixels, and the model that is fitted to them.

    Parameters
    ----------
    sky, model, template
        The pixels, and what their stars look like.
    ceiling : float
        The level, in the units of ``sky``, above which a pixel is not linear.
    points, flux : `numpy.ndarray`
        Each source's (x, y), and a first guess of its flux in the units of ``sky``.
    is_saturated : `numpy.ndarray`
        The stars whose cores are clipped or painted over.
    is_fitted : `numpy.ndarray`
        The sources that will be fitted.
    resolution : float, optional
        The FWHM of a sharper exposure in which the sources were told apart, in this chip's pixels.
    """

    def __init__(
        self,
        sky: Sky,
        model: StarModel,
        template: Template,
        *,
        ceiling: float,
        points: np.ndarray,
        flux: np.ndarray,
        is_saturated: np.ndarray,
        is_fitted: np.ndarray,
        resolution: float = np.inf,
    ) -> None:
        self.sky = sky
        self.model = model
        self.template = template
        self.ceiling = ceiling
        self.resolution = min(resolution, self.fwhm)
        self.points = points.astype(float)
        self.flux = np.nan_to_num(flux).astype(float)
        self.is_saturated = is_saturated
        #: Those of them that have lost too much to be fitted; `saturated_stars` marks them.
        self.is_coreless = np.zeros(len(points), bool)
        #: The sources that are in `light`. The others touch nothing, and drawing them would only
        #: double the time that a sparse field takes.
        self.is_drawn = is_fitted.copy()
        if not is_fitted.all():
            self.is_drawn |= self._touch_others()
        self.light = np.zeros(sky.pixels.shape, "f4")
        #: The pixels of cores that a pipeline has painted over, which lie below the ceiling.
        self.painted: np.ndarray | None = None
        self._draw(self.everything, +1)
        self.level()

    @property
    def fwhm(self) -> float:
        """The seeing, in pixels."""
        return self.model.psf.fwhm

    @property
    def everything(self) -> np.ndarray:
        """The rows of all sources."""
        return np.arange(len(self.points))

    @property
    def gain(self) -> float:
        """The electrons in one unit of the pixels, as far as weights need it."""
        if self.model.gain is None:
            return _USUAL_NOISE
        return self.model.gain * self.sky.unit

    @property
    def drawn_flux(self) -> np.ndarray:
        """What each source has in `light`."""
        return self.flux * self.is_drawn

    def redraw(self) -> None:
        """Draw the sources afresh."""
        self.light[:] = 0
        self._draw(self.everything, +1)

    def level(self) -> None:
        """Map the sky on what the sources leave."""
        self.local_sky = map_local_sky(self.sky.smoothed, self.template, self.points, self.flux)

    def change(self, rows: np.ndarray, points: np.ndarray, flux: np.ndarray) -> None:
        """Give some sources new places and fluxes."""
        are_most = 2 * len(rows) > len(self.points)
        if not are_most:
            self._draw(rows, -1)
        self.points[rows] = points
        self.flux[rows] = flux
        self.is_drawn[rows] = True
        if are_most:
            self.redraw()
        else:
            self._draw(rows, +1)

    def add(self, points: np.ndarray, flux: np.ndarray) -> np.ndarray:
        """Add some sources, and give their rows."""
        rows = len(self.points) + np.arange(len(points))
        self.points = np.vstack([self.points, points])
        self.flux = np.append(self.flux, flux)
        self.is_saturated = np.append(self.is_saturated, np.zeros(len(points), bool))
        self.is_coreless = np.append(self.is_coreless, np.zeros(len(points), bool))
        self.is_drawn = np.append(self.is_drawn, np.ones(len(points), bool))
        self._draw(rows, +1)
        return rows

    def keep(self, kept: np.ndarray) -> None:
        """Leave only the sources for which ``kept`` is true."""
        self._draw(np.flatnonzero(~kept), -1)
        self.points = self.points[kept]
        self.flux = self.flux[kept]
        self.is_saturated = self.is_saturated[kept]
        self.is_coreless = self.is_coreless[kept]
        self.is_drawn = self.is_drawn[kept]

    def residual(self) -> np.ndarray:
        """Give a copy of the image less the model and the local sky."""
        image = self.sky.pixels - self.light
        image -= self.local_sky.on_pixels(image.shape)
        return image

    def variance(self) -> np.ndarray:
        """Give the variance of each pixel of the `residual`."""
        return self._variance(self.sky.variance, self.light, self.light)

    def _variance(
        self, of_sky: np.ndarray | float, light: np.ndarray, uncertain_light: np.ndarray
    ) -> np.ndarray:
        photons = np.maximum(light, 0) / np.float32(self.gain)
        return of_sky + photons + (PSF_ERROR * uncertain_light) ** 2

    def without_others(self, rows: np.ndarray) -> np.ndarray:
        """Give the `residual` with some of the sources put back."""
        image = self.residual()
        self._draw(rows, +1, image)
        return image

    def _touch_others(self) -> np.ndarray:
        """Tell which sources put light that matters on another, or get it from another."""
        first, second, distance = close_pairs(self.points, self.points, _HALO * self.fwhm)
        # The other's aperture reaches about 1.5 FWHM towards this source.
        wing = self.template.profile(np.maximum(distance - 1.5 * self.fwhm, 0))
        matters = self.is_saturated[first] | (self.flux[first] * wing > _FADED)
        matters &= first != second
        return np.isin(self.everything, np.append(first[matters], second[matters]))

    def flux_noise(self) -> np.ndarray:
        """Give the error that the sky's noise alone would cause in each source's fitted flux."""
        variance = self.sky.variance
        if isinstance(variance, np.ndarray):
            variance = self.squares(self.points, 0).cut_from(variance).ravel()
        variance = np.broadcast_to(variance, len(self.points))
        return np.sqrt(self.model.fit_correlation * variance * self.template.noise_area)

    def nearby_flux(self, rows: np.ndarray) -> np.ndarray:
        """Give the flux of a star 1 FWHM away that would spoil each of some sources as its neighbours do.

        No star is quite the template. What is left of it falls with the cube of the distance, as the
        light that the air and the optics scatter does, and adds in quadrature.
        """
        points = self.points[rows]
        source, other, distance = close_pairs(self.points, points, _HALO * self.fwhm)
        shares = self.flux[other] / np.maximum(distance / self.fwhm, 0.8) ** 3
        shares[other == rows[source]] = 0
        return np.sqrt(np.bincount(source, shares**2, len(rows)))

    def _draw(self, rows: np.ndarray, sign: int, image: np.ndarray | None = None) -> None:
        """Add some sources to `light` or another image; a ``sign`` of -1 subtracts them."""
        if image is None:
            image = self.light
        rows = rows[self.is_drawn[rows] & (self.flux[rows] != 0)]
        if not len(rows):
            return
        reaches = np.ceil(_DRAWN_REACHES * self.fwhm).astype(int)
        faintest = _FADED / (self.template.profile(reaches[:-1].astype(float)) + 1e-30)
        sizes = np.searchsorted(faintest, self.flux[rows])
        for size, reach in enumerate(reaches):
            alike = rows[sizes == size]
            for part in strips((len(alike), (2 * reach + 1) ** 2)):
                points = self.points[alike[part]]
                light = self.template.stamps(points, reach)
                light *= (sign * self.flux[alike[part], None, None]).astype("f4")
                squares = self.squares(points, reach)
                if self.sky.mask is not None:
                    light *= self.is_seen(squares)
                squares.add_to(image, light)

    def squares(self, points: np.ndarray, reach: int) -> Squares:
        """Give the squares of this chip's pixels about some points."""
        return Squares(points, reach, self.sky.pixels.shape)

    def is_seen(self, squares: Squares) -> np.ndarray:
        """Tell which of some pixels hold any data."""
        if self.sky.mask is None:
            return squares.on_chip()
        return squares.on_chip() & ~squares.cut_from(self.sky.mask)

    def cutouts(self, points: np.ndarray, reach: int) -> Cutouts:
        """Give the pixels within ``reach`` of the one nearest to each (x, y)."""
        squares = self.squares(points, reach)
        is_seen = self.is_seen(squares)
        light = squares.cut_from(self.light) * is_seen
        residual = squares.cut_from(self.sky.pixels) - light
        usable = is_seen & ~self.saturated(squares)
        residual -= self.sky_at(points).astype("f4")[:, None, None]
        residual *= usable
        variance = self.sky.variance
        if isinstance(variance, np.ndarray):
            # A map of variances may hold anything where the image is masked.
            variance = np.where(usable, squares.cut_from(variance), 1).astype("f4")
        return Cutouts(residual, light, is_seen, usable, variance)

    def reaches(self, points: np.ndarray) -> np.ndarray:
        """Tell which points lie near any source that is drawn."""
        distance, _ = nearest(self.points[self.is_drawn], points, 1, _HALO * self.fwhm)
        return np.isfinite(distance[:, 0])

    def holds_saturation(self, points: np.ndarray, radius: float) -> np.ndarray:
        """Tell which points have a saturated pixel within ``radius`` of the pixel nearest to them."""
        reach = int(radius + 0.5)
        inside = np.hypot(*np.mgrid[-reach : reach + 1, -reach : reach + 1]) <= radius + 0.5
        found = np.zeros(len(points), bool)
        if np.isfinite(self.ceiling) or self.painted is not None:
            for part in strips((len(points), inside.size)):
                squares = self.squares(points[part], reach)
                is_saturated = self.saturated(squares) & self.is_seen(squares)
                found[part] = np.any(is_saturated & inside, axis=(1, 2))
        return found

    def saturated(self, squares: Squares) -> np.ndarray:
        """Tell which of some pixels are saturated."""
        is_saturated = squares.cut_from(self.sky.pixels) >= self.ceiling
        if self.painted is not None:
            is_saturated |= squares.cut_from(self.painted)
        return is_saturated

    def sky_at(self, points: np.ndarray) -> np.ndarray:
        """Give the local sky at each (x, y)."""
        return self.local_sky.nearest_to(points)

    def weights(self, cutouts: Cutouts, uncertain_light: np.ndarray) -> np.ndarray:
        """Give each pixel's inverse variance, where some light is only as good as the template."""
        return cutouts.usable / self._variance(cutouts.sky_variance, cutouts.light, uncertain_light)

    @contextmanager
    def holding(self, light: np.ndarray, middle: np.ndarray) -> Iterator[None]:
        """Add a square of other light to the model for a while, about the pixel at ``middle``."""
        reach = len(light) // 2
        left, bottom = np.maximum(middle.astype(int) - reach, 0)
        covered = self.light[bottom : bottom + len(light), left : left + len(light)]
        before = covered.copy()
        square = self.squares(middle[None], reach)
        square.add_to(self.light, (light * self.is_seen(square)).astype("f4"))
        try:
            yield
        finally:
            covered[:] = before
