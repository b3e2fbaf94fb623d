"""One model of a chip: every source as a star, on the sky that is left between them.

Each source's light is counted once, here. `blends` and `crowds` add the stars that detection missed,
`star_photometry` measures each source without the others, and `hosts` refines a target on a galaxy.
photutils' own fitter takes each group through astropy's models, which needs minutes for a cluster.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ..support.neighbours import close_pairs, nearest, strips
from ..support.robust import median
from .background import Sky
from .local_sky import map_local_sky
from .normal_equations import NormalEquations
from .psf_template import PSF_ERROR, Template
from .stars import StarModel

#: Each star is fitted on a square that reaches this far from its middle, in FWHM.
_FIT_REACH = 0.9
#: A star is drawn to the first of these radii, in FWHM, at which it has faded into the sky.
_DRAWN_REACHES = np.array([2.0, 3.0, 6.0])
#: It has faded at this share of a pixel's noise.
_FADED = 0.1
#: No step moves a star farther than this, in FWHM, within which its light changes about linearly.
_LONGEST_STEP = 0.2
#: A source has settled if its last step was shorter than this, in FWHM. It gets at most so many.
_SETTLED = 0.05
_MOST_STEPS = 5
#: A little damping keeps a close pair from trading flux without end.
_DAMPING = 0.002
#: A saturated star's core is lost within this radius, in FWHM, and its wings lie beyond.
_PAINTED_RADIUS = 1.5
#: A star is fitted if no more than this share of its pixels are saturated.
_MOST_LOST = 0.4
#: A subtracted star leaves this share of its flux in a neighbour 1 FWHM away (benchmarks/neighbours.py).
_HALO_ERROR = 0.015
#: That matters within this many FWHM.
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
    ) -> None:
        self.sky = sky
        self.model = model
        self.template = template
        self.ceiling = ceiling
        #: The FWHM at which the sources were told apart, which a sharper exposure may have lowered.
        self.resolution = self.fwhm
        self.points = points.astype(float)
        self.flux = np.nan_to_num(flux).astype(float)
        self.is_saturated = is_saturated
        #: Those of them that have lost too much to be fitted. Their wings give their flux.
        self.is_coreless = np.zeros(len(points), bool)
        #: The sources that are in `light`. The others touch nothing, and drawing them would only
        #: double the time that a sparse field takes.
        self.is_drawn = is_fitted.copy()
        if not is_fitted.all():
            self.is_drawn |= self._touch_others()
        self.light = np.zeros(sky.pixels.shape, "f4")
        #: The pixels of cores that a pipeline has painted over, which lie below the ceiling.
        self._is_painted: np.ndarray | None = None
        self._draw(self.everything, +1)
        self.level()
        self._fit_wings()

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

    def without_others(self, rows: np.ndarray) -> np.ndarray:
        """Give a copy of the image less the local sky and all but some of the sources."""
        image = self.sky.pixels - self.light
        image -= self.local_sky.on_pixels(image.shape)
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
            variance = variance.take(self._places(self.points, 0)[0].ravel())
        variance = np.broadcast_to(variance, len(self.points))
        return np.sqrt(self.model.fit_correlation * variance * self.template.noise_area)

    def neighbour_error(self, rows: np.ndarray) -> np.ndarray:
        """Give the error that the subtraction of the others leaves in some sources' fitted fluxes.

        No star is quite the template. The difference falls with the cube of the distance, as the
        light that the air and the optics scatter does.
        """
        points = self.points[rows]
        source, other, distance = close_pairs(self.points, points, _HALO * self.fwhm)
        errors = _HALO_ERROR * self.flux[other] / np.maximum(distance / self.fwhm, 0.8) ** 3
        errors[other == rows[source]] = 0
        return np.sqrt(np.bincount(source, errors**2, len(rows)))

    def _fit_wings(self) -> None:
        """Give each saturated star the flux that its wings show, and find any painted core."""
        rows = np.flatnonzero(self.is_saturated & self.is_drawn)
        if not len(rows):
            return
        reach = self.template.reach
        radii = np.hypot(*np.mgrid[-reach : reach + 1, -reach : reach + 1])
        is_core = radii < _PAINTED_RADIUS * self.fwhm
        places, is_seen = self._places(self.points[rows], reach)
        is_clipped = np.any(self.sky.pixels.take(places[:, is_core]) >= self.ceiling, axis=1)
        if not is_clipped.all():
            self._is_painted = np.zeros(self.light.shape, bool)
            self._is_painted.put(places[is_seen & is_core & ~is_clipped[:, None, None]], True)
        # A star that has lost only a few pixels is fitted to the rest, like any other.
        is_lost = self.saturated(places[:, radii < _FIT_REACH * self.fwhm])
        rows = rows[is_lost.mean(axis=1) > _MOST_LOST]
        self.is_coreless[rows] = True

        # Detection may have cut a star into pieces, of which only the brightest gets the wings.
        first, second, _ = close_pairs(self.points[rows], self.points[rows], reach)
        rows = np.delete(rows, first[self.flux[rows[first]] < self.flux[rows[second]]])
        cutouts = self.cutouts(self.points[rows], reach)
        profile = self.template.profile(radii)
        is_wing = cutouts.usable & ~is_core & (profile > 1e-4 * profile.max())
        # The median is not led astray by neighbours, or by the columns that charge bleeds into.
        missed = np.zeros(len(rows))
        for index in np.flatnonzero(is_wing.any(axis=(1, 2))):
            missed[index] = median(
                cutouts.residual[index][is_wing[index]] / profile[is_wing[index]]
            )
        self.change(rows, self.points[rows], self.flux[rows] + np.maximum(missed, 0))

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
                places, is_seen = self._places(points, reach)
                light *= is_seen
                np.add.at(image.reshape(-1), places.ravel(), light.ravel())

    def _places(self, points: np.ndarray, reach: int) -> tuple[np.ndarray, np.ndarray]:
        """Give the flat index of each pixel around some points, and whether it holds any data."""
        height, width = self.light.shape
        along = np.rint(points).astype(int)[..., None] + np.arange(-reach, reach + 1)
        x = np.minimum(np.maximum(along[:, 0], 0), width - 1)
        y = np.minimum(np.maximum(along[:, 1], 0), height - 1)
        places = width * y[:, :, None] + x[:, None]
        is_seen = (y == along[:, 1])[:, :, None] & (x == along[:, 0])[:, None]
        if self.sky.mask is not None:
            is_seen &= ~self.sky.mask.take(places)
        return places, is_seen

    def cutouts(self, points: np.ndarray, reach: int) -> Cutouts:
        """Give the pixels within ``reach`` of the one nearest to each (x, y)."""
        places, is_seen = self._places(points, reach)
        light = self.light.take(places) * is_seen
        residual = self.sky.pixels.take(places) - light
        usable = is_seen & ~self.saturated(places)
        residual -= self.sky_at(points).astype("f4")[:, None, None]
        residual *= usable
        variance = self.sky.variance
        if isinstance(variance, np.ndarray):
            # A map of variances may hold anything where the image is masked.
            variance = np.where(usable, variance.take(places), 1).astype("f4")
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
        if np.isfinite(self.ceiling) or self._is_painted is not None:
            for part in strips((len(points), inside.size)):
                places, is_seen = self._places(points[part], reach)
                found[part] = np.any(self.saturated(places) & is_seen & inside, axis=(1, 2))
        return found

    def saturated(self, places: np.ndarray | slice) -> np.ndarray:
        """Tell which of some pixels, by flat index, are saturated."""
        is_saturated = self.sky.pixels.reshape(-1)[places] >= self.ceiling
        if self._is_painted is not None:
            is_saturated |= self._is_painted.reshape(-1)[places]
        return is_saturated

    def sky_at(self, points: np.ndarray) -> np.ndarray:
        """Give the local sky at each (x, y)."""
        return self.local_sky.nearest_to(points)

    def weights(self, cutouts: Cutouts, uncertain_light: np.ndarray) -> np.ndarray:
        """Give each pixel's inverse variance, where some light is only as good as the template."""
        photons = np.maximum(cutouts.light, 0) / np.float32(self.gain)
        variance = cutouts.sky_variance + photons + (PSF_ERROR * uncertain_light) ** 2
        return cutouts.usable / variance

    def _equations(
        self, rows: np.ndarray, freedom: np.ndarray
    ) -> tuple[NormalEquations, np.ndarray]:
        """Give the normal equations for a change in some sources' flux, x and y, and their pull.

        ``freedom`` is how far each may stray, as a σ in pixels.
        """
        points = self.points[rows]
        reach = max(round(_FIT_REACH * self.fwhm), 2)
        side = 2 * reach + 1
        columns = np.empty((len(rows), 3, side, side), "f4")
        pull = np.empty((3, len(rows)))
        for part in strips((len(rows), side**2)):
            cutouts = self.cutouts(points[part], reach)
            root = np.sqrt(self.weights(cutouts, cutouts.light))
            stamps = self.template.stamps(points[part], reach + 2)
            flux = np.maximum(self.flux[rows[part], None, None], 0).astype("f4")
            columns[part, 0] = root * stamps[:, 2:-2, 2:-2]
            columns[part, 1] = root * flux * slope_along_x(stamps)
            columns[part, 2] = root * flux * slope_along_x(stamps.mT).mT
            pull[:, part] = np.einsum("sayx,syx->as", columns[part], root * cutouts.residual)

        centers = np.rint(points).astype(int)
        first, second, _ = close_pairs(centers, centers, np.sqrt(2) * side)
        overlap = np.abs(centers[first] - centers[second]).max(axis=1, initial=0) < side
        once = overlap & (first < second)
        equations = NormalEquations.of(columns, centers, first[once], second[once])
        # A source with no usable pixel keeps its flux.
        equations.own[0, 0] = (1 + _DAMPING) * equations.own[0, 0] + 1e-20
        equations.own[1, 1] += freedom**-2.0
        equations.own[2, 2] += freedom**-2.0
        return equations, pull

    def fit(
        self, rows: np.ndarray, freedom: np.ndarray, anchors: np.ndarray | None = None
    ) -> np.ndarray:
        """Take one Gauss-Newton step in the fluxes and places of some sources, all together.

        Parameters
        ----------
        rows : `numpy.ndarray`
            The sources. The others stay as they are.
        freedom : `numpy.ndarray`
            How far each may stray from its anchor, as a σ in pixels.
        anchors : `numpy.ndarray`, optional
            Where each is expected; by default where it is now.

        Returns
        -------
        `numpy.ndarray`
            The factor by which each one's neighbours raise the variance of its flux.
        """
        confusion = np.ones(len(rows))
        is_free = ~self.is_coreless[rows]
        rows = rows[is_free]
        freedom = freedom[is_free]
        if not len(rows):
            return confusion
        equations, pull = self._equations(rows, freedom)
        if anchors is not None:
            pull[1:] += (anchors[is_free] - self.points[rows]).T / freedom**2
        step, confusion[is_free] = equations.solve(pull)
        longest = _LONGEST_STEP * self.fwhm
        moves = np.clip(step[1:].T, -longest, longest)
        self.change(rows, self.points[rows] + moves, self.flux[rows] + step[0])
        return confusion

    def settle(
        self, rows: np.ndarray, freedom: np.ndarray, anchors: np.ndarray | None = None
    ) -> np.ndarray:
        """Call `fit` twice, and then again on the groups in which a source is still moving."""
        confusion = np.ones(len(rows))
        active = np.arange(len(rows))
        for step in range(_MOST_STEPS):
            before = self.points[rows[active]]
            expected = None if anchors is None else anchors[active]
            found = self.fit(rows[active], freedom[active], expected)
            if step < 2:
                confusion = found
            if step:
                moves = np.linalg.norm(self.points[rows[active]] - before, axis=1)
                moving = before[moves > _SETTLED * self.fwhm]
                distance, _ = nearest(moving, self.points[rows], 1, 2 * self.fwhm)
                active = np.flatnonzero(np.isfinite(distance[:, 0]))
            elif self.model.is_crowded:
                self.level()
            if not len(active):
                break
        return confusion

    @contextmanager
    def holding(self, light: np.ndarray, middle: np.ndarray) -> Iterator[None]:
        """Add a square of other light to the model for a while, about the pixel at ``middle``."""
        places, is_seen = self._places(middle[None], len(light) // 2)
        places = places[is_seen]
        before = self.light.take(places)
        self.light.put(places, before + light[is_seen[0]])
        try:
            yield
        finally:
            self.light.put(places, before)


def slope_along_x(stamps: np.ndarray) -> np.ndarray:
    """Give the change of some stamps as their stars move one pixel in x, less two pixels all round.

    The stencil has five points, since three fall a fifth short on a star that is 2.5 pixels wide.
    """
    rows = stamps[:, 2:-2]
    near = rows[:, :, 1:-3] - rows[:, :, 3:-1]
    far = rows[:, :, :-4] - rows[:, :, 4:]
    return (8 * near - far) / 12
