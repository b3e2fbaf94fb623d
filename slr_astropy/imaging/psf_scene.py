"""All the stars of a chip fitted together."""

from typing import NamedTuple

import numpy as np
import sep
from scipy import sparse
from scipy.sparse.linalg import cg

from .background import Sky
from .psf_template import Template
from .stars import StarModel

#: Each star is fitted within this radius, in FWHM.
_FIT_RADIUS = 0.9
#: The sky is measured in cells of this side, in FWHM.
_SKY_CELL = 10
#: The PSF is good to this share of each pixel.
_PSF_ERROR = 0.03
_LONGEST_STEP = 0.5
_NOISE_CELL = 32
_BLOCK = 500


class Quality(NamedTuple):
    """How well each star is measured; fluxes are in units of the sky's noise."""

    flux_err: np.ndarray
    #: As for aperture photometry: zero for a star, and above for what is wider.
    extent: np.ndarray
    extent_err: np.ndarray
    #: The correlation of its flux with that of its closest neighbour.
    overlap: np.ndarray
    #: The share of its light that falls on pixels that cannot be used.
    lost: np.ndarray
    #: The light of other stars, resolved or not, on its pixels, over its own.
    confusion: np.ndarray


class Scene:
    """A chip's pixels, and a model of its stars and of the sky between them.

    photutils' own fitter takes each group of neighbours through astropy's models, which needs
    minutes for a cluster. One sparse linear system for the whole chip needs seconds.
    """

    def __init__(
        self,
        sky: Sky,
        model: StarModel,
        template: Template,
        ceiling: float,
        points: np.ndarray,
        flux: np.ndarray,
    ) -> None:
        self.sky = sky
        self.model = model
        self.template = template
        self.points = points
        self.flux = flux
        #: The variance of a star's flux over that which independent pixels would give.
        self.noise_correlation = 1.0
        # A margin lets every stamp lie wholly within the arrays.
        self._margin = template.reach + 2
        self._pixels = np.pad(sky.pixels, self._margin)
        usable = (sky.pixels < ceiling) if sky.mask is None else (sky.pixels < ceiling) & ~sky.mask
        self._usable = np.pad(usable, self._margin)
        self._sky_variance = _pixel_variance(self._pixels, self._usable)
        self._background = np.zeros(self._pixels.shape, "f4")
        self._inside = np.s_[self._margin : -self._margin, self._margin : -self._margin]
        self.draw()

    def _places(self, points: np.ndarray, reach: int) -> np.ndarray:
        """Give the flat indices of the pixels around each point, with shape (stars, side, side)."""
        x, y = (
            np.clip(np.rint(points), -1, self.sky.pixels.shape[::-1]).astype(int).T + self._margin
        )
        steps, width = np.arange(-reach, reach + 1), self._pixels.shape[1]
        return (y * width + x)[:, None, None] + steps[:, None] * width + steps

    def _image_of(self, rows: np.ndarray) -> np.ndarray:
        image = np.zeros(self._pixels.size, "f4")
        for start in range(0, len(rows), _BLOCK):
            block = rows[start : start + _BLOCK]
            light = self.template.stamps(self.points[block]) * self.flux[block, None, None].astype(
                "f4"
            )
            np.add.at(
                image, self._places(self.points[block], self.template.reach).ravel(), light.ravel()
            )
        return image.reshape(self._pixels.shape)

    def draw(self) -> None:
        """Draw the stars, and give each pixel its residual and its weight."""
        light = self._image_of(np.arange(len(self.points)))
        self._residual = (self._pixels - light - self._background) * self._usable
        light = self._light = np.maximum(light, 0)
        photons = light / np.float32(self.model.gain * self.sky.unit) if self.model.gain else 0
        self._weight = self._usable / (self._sky_variance + photons + (_PSF_ERROR * light) ** 2)

    def level(self) -> None:
        """Take what is smooth in the residuals for sky, such as a cluster's unresolved stars."""
        cell = int(_SKY_CELL * self.model.psf.fwhm)
        bright = self._weight * self._sky_variance < 0.3
        smooth = sep.Background(self._residual, mask=bright, bw=cell, bh=cell).back()
        self._background += smooth
        self._residual -= smooth * self._usable

        # The quieter cells show the noise on a star's scale, without the stars that are left.
        side = max(2, round(self.model.psf.fwhm))
        pulls = self.significance()
        height, width = (length // side for length in pulls.shape)
        sums = (
            pulls[: height * side, : width * side]
            .reshape(height, side, width, side)
            .sum(axis=(1, 3))
            / side
        )
        noise = sep.Background(sums, mask=sums == 0, bw=_NOISE_CELL // 2, bh=_NOISE_CELL // 2).rms()
        self.noise_correlation = max(float(np.percentile(noise[::4, ::4], 20)) ** 2, 1.0)

    def significance(self) -> np.ndarray:
        """Give the residuals over their errors."""
        return (self._residual * np.sqrt(self._weight))[self._inside]

    def without(self, rows: np.ndarray) -> np.ndarray:
        """Give the pixels less the sky and some of the stars."""
        return np.ascontiguousarray(
            (self._pixels - self._background - self._image_of(rows))[self._inside]
        )

    def cutouts(self, rows: np.ndarray) -> np.ndarray:
        """Give some stars' stamps with all the other stars subtracted."""
        starlight = self.template.stamps(self.points[rows]) * self.flux[rows, None, None].astype(
            "f4"
        )
        return (
            self._residual.ravel()[self._places(self.points[rows], self.template.reach)] + starlight
        )

    def _cores(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the middle of each star's PSF, one pixel wider than is fitted, and the fitted pixels."""
        reach = min(int(np.ceil(_FIT_RADIUS * self.model.psf.fwhm)), self.template.reach - 1)
        blocks = [
            self.points[start : start + _BLOCK] for start in range(0, len(self.points), _BLOCK)
        ]
        cores = np.vstack([self.template.stamps(block, reach + 1) for block in blocks])
        return cores, self._places(self.points, reach)

    def _normal(
        self, columns: np.ndarray, places: np.ndarray
    ) -> tuple[sparse.csr_array, np.ndarray]:
        """Give the normal equations, for columns of shape (stars, parameters, side, side)."""
        root = np.sqrt(self._weight.ravel()[places])[:, None]
        values, size = columns * root, places[0].size
        pull = np.sum(values * (root * self._residual.ravel()[places][:, None]), axis=(2, 3))
        indices = np.broadcast_to(places[:, None], columns.shape).ravel()
        design = sparse.csr_array(
            (values.ravel().astype(float), indices, np.arange(0, values.size + 1, size)),
            (pull.size, self._pixels.size),
        )
        return design @ design.T, pull.ravel()

    def step(self, may_move: bool) -> None:
        """Take one Gauss-Newton step in every flux, and in every position too if ``may_move``."""
        cores, places = self._cores()
        columns = cores[:, None, 1:-1, 1:-1]
        prior = np.full((len(cores), 1), 1e-12)
        if may_move:
            # Central differences fall short of the true slope by about this factor.
            scale = 0.55 * np.maximum(self.flux, 0)[:, None, None].astype("f4")
            slopes = (
                cores[:, 1:-1, :-2] - cores[:, 1:-1, 2:],
                cores[:, :-2, 1:-1] - cores[:, 2:, 1:-1],
            )
            columns = np.stack([columns[:, 0], *(scale * slope for slope in slopes)], axis=1)
            prior = np.column_stack([prior, np.full((len(cores), 2), _LONGEST_STEP**-2)])
        normal, pull = self._normal(columns, places)
        # A little damping keeps a close pair from trading flux without end.
        diagonal = 1.002 * normal.diagonal() + prior.ravel()
        normal = _with_diagonal(normal, diagonal)
        scaling = sparse.diags_array(diagonal**-0.5)
        change = scaling @ cg(scaling @ normal @ scaling, scaling @ pull, rtol=1e-3, maxiter=100)[0]
        change = change.reshape(len(cores), -1)
        self.flux = self.flux + change[:, 0]
        if may_move:
            self.points = self.points + np.clip(change[:, 1:], -_LONGEST_STEP, _LONGEST_STEP)
        self.draw()

    def quality(self) -> Quality:
        """Measure each star's error, size and crowding."""
        cores, places = self._cores()
        cores = cores[:, 1:-1, 1:-1]
        normal = self._normal(cores[:, None], places)[0]
        information = normal.diagonal() + 1e-12
        normal = _with_diagonal(normal, np.zeros(len(information)))
        scaling = sparse.diags_array(information**-0.5)
        overlap = np.minimum((scaling @ normal @ scaling).max(axis=1).toarray().ravel(), 0.99)

        def total(values: np.ndarray) -> np.ndarray:
            return np.sum(values, axis=(1, 2)) + 1e-12

        weight, residual = self._weight.ravel()[places], self._residual.ravel()[places]
        misfit = np.maximum(
            total(weight * residual**2 * cores) / total(cores), self.noise_correlation
        )
        # What is left outside the core, less what is left in it, as shares of the star's own light.
        is_core = cores > 0.5 * cores.max(axis=(1, 2), keepdims=True)
        contrast = 1 / total(cores)[:, None, None] - is_core / total(cores * is_core)[:, None, None]
        flux = np.maximum(self.flux, 1e-3)
        variance = (
            total(contrast**2 / np.maximum(weight, 1e-12) * (weight > 0)) * self.noise_correlation
        )
        return Quality(
            np.sqrt(misfit / information / (1 - overlap**2)),
            total(contrast * residual) / flux,
            np.sqrt(variance) / flux,
            overlap,
            total(cores * (weight == 0)) / total(cores),
            np.maximum(
                total(self._light.ravel()[places] + np.abs(self._background.ravel()[places]))
                / total(cores)
                / flux
                - 1,
                0,
            ),
        )


def _with_diagonal(matrix: sparse.csr_array, diagonal: np.ndarray) -> sparse.csr_array:
    # In SciPy 1.13, setdiag spoils some of these matrices without a word.
    return matrix + sparse.diags_array(diagonal - matrix.diagonal())


def _pixel_variance(pixels: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """Map the noise by what changes from one pixel to the next, which stars hardly do."""
    rough = pixels
    for axis in (0, 1):
        rough = rough - (np.roll(rough, 1, axis) + np.roll(rough, -1, axis)) / 2
    noise = sep.Background(rough, mask=~usable, bw=_NOISE_CELL, bh=_NOISE_CELL).rms()
    # The two filters raise independent noise by a half.
    return np.maximum(noise / 1.5, 0.02 + 0.5 * np.median(noise[::8, ::8]) / 1.5) ** 2
