"""Tell two stars from a galaxy, and part them.

Detection gives one source for two stars that are closer than about 1.5 FWHM. Such a blend is wider
than a star along the line that joins them, and exactly as wide as a star across it. A galaxy is wider
both ways. Where noise hides the difference, the field's own density of stars decides.
"""

from typing import NamedTuple

import numpy as np

from ..support.neighbours import strips
from ..support.robust import robust_sigma
from .scene import Scene

#: Shapes are measured in a Gaussian window of this σ, in FWHM, which sees a companion to 1.5 FWHM.
_WINDOW = 0.7
_WINDOW_REACH = 1.7
#: The template never gives a star's second moment better than this share.
_LEAST_SHAPE_ERROR = 0.01
#: A source is wider than a star from this many errors.
PLAINLY_WIDE = 4.0
#: The squares of galaxies' axis ratios, from 0.3 to 1, which are about equally common.
_AXIS_RATIOS_SQUARED = np.linspace(0.3, 1, 12) ** 2
#: Stars that are closer than this, in FWHM, are detected as one.
_UNRESOLVED = 1.5
#: Even in an empty field, about this share of the stars are visual binaries.
_BINARY_SHARE = 0.02
#: However rich a field of stars is, this share of its sources may be galaxies.
_LEAST_GALAXY_SHARE = 0.03


class Shapes(NamedTuple):
    """How much wider than a star some sources are, as a share of a star's second moment."""

    #: Along the longest axis, and across it.
    major: np.ndarray
    minor: np.ndarray
    error: np.ndarray
    #: The unit vector along the longest axis, towards the side that has more light far out.
    direction: np.ndarray

    @property
    def is_wide(self) -> np.ndarray:
        """Which sources are plainly not single stars."""
        return self.major > PLAINLY_WIDE * self.error

    def of(self, rows: np.ndarray) -> "Shapes":
        """Give the shapes of some of the sources."""
        return Shapes(*(part[rows] for part in self))

    def with_floor(self, floor: float) -> "Shapes":
        """Add to the errors what single stars scatter by."""
        return self._replace(error=np.hypot(self.error, floor))

    def scatter_of_stars(self) -> float:
        """Estimate how much single stars' shapes scatter beyond their noise."""
        # The narrow axis of a blend is a star's too, so only galaxies need be left out.
        precise = np.argsort(self.error)[:100]
        starlike = precise[np.abs(self.minor[precise]) < 0.2]
        if len(starlike) < 3:
            return 5 * _LEAST_SHAPE_ERROR
        excess = robust_sigma(self.minor[starlike]) ** 2 - np.median(self.error[starlike]) ** 2
        return float(np.sqrt(max(excess, _LEAST_SHAPE_ERROR**2)))


def measure_shapes(scene: Scene, rows: np.ndarray) -> Shapes:
    """Compare some sources, less their neighbours, with the template at the same places."""
    reach = int(np.ceil(_WINDOW_REACH * scene.fwhm))
    y, x = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1) / scene.fwhm
    window = np.exp(-0.5 * (x**2 + y**2) / _WINDOW**2)
    powers = (window * np.array([x**0, x, y, x * x, y * y, x * y])).T.astype("f4")
    cubes = (window * np.array([x**3, x * x * y, x * y * y, y**3])).T.astype("f4")

    parts = [Shapes(np.zeros(0), np.zeros(0), np.zeros(0), np.zeros((0, 2)))]
    for part in strips((len(rows), len(x))):
        points = scene.points[rows[part]]
        cutouts = scene.cutouts(points, reach)
        stamps = scene.template.stamps(points, reach)
        drawn = scene.drawn_flux[rows[part], None, None].astype("f4") * stamps
        seen = (drawn + cutouts.residual).reshape(len(points), -1)
        stamps = stamps.reshape(seen.shape)
        sums = seen @ powers

        of_star = _central_moments(stamps @ powers)
        size = (of_star[:, 0] + of_star[:, 1]) / 2
        xx, yy, xy = (_central_moments(sums) - of_star).T / size
        mean = (xx + yy) / 2
        half_difference = np.hypot((xx - yy) / 2, xy)

        angle = np.arctan2(2 * xy, xx - yy) / 2
        cos = np.cos(angle)
        sin = np.sin(angle)
        excess = seen @ cubes - (stamps @ cubes) * sums[:, :1] / (stamps @ powers[:, :1])
        # The third moment along the axis is that of (x cos + y sin)³.
        skew = np.sum(excess.T * [cos**3, 3 * cos**2 * sin, 3 * cos * sin**2, sin**3], axis=0)
        direction = np.column_stack([cos, sin]) * np.where(skew < 0, -1, 1)[:, None]

        # The neighbours that were subtracted leave an error, as noise does.
        weights = scene.weights(cutouts, 3 * (cutouts.light - drawn)).reshape(seen.shape)
        variance = (weights > 0) / (weights + np.float32(1e-30))
        # Each pixel changes a second moment by its weight times (x² - that moment).
        leverage = window * (x**2 - np.nanmedian(size))
        error = np.sqrt(scene.model.size_correlation * variance @ leverage**2)
        error /= np.abs(sums[:, 0] * size)
        parts.append(Shapes(mean + half_difference, mean - half_difference, error, direction))
    return Shapes(*map(np.concatenate, zip(*parts)))


def _central_moments(sums: np.ndarray) -> np.ndarray:
    """Turn the sums of 1, x, y, x², y² and xy into the last three's moments about the centroid."""
    total = np.where(sums[:, :1] > 0, sums[:, :1], np.nan)
    x, y, xx, yy, xy = (sums[:, 1:] / total).T
    return np.column_stack([xx - x * x, yy - y * y, xy - x * y])


def odds_of_stars(shapes: Shapes, star_density: np.ndarray, star_share: float) -> np.ndarray:
    """Give the odds that each wide source is a blend of stars, and not a galaxy.

    Parameters
    ----------
    shapes : `Shapes`
        The sources.
    star_density : `numpy.ndarray`
        The stars in a square FWHM around each.
    star_share : float
        The share of the chip's well-measured sources that look like single stars.
    """
    has_companion = _BINARY_SHARE - np.expm1(-np.pi * _UNRESOLVED**2 * star_density)
    blend_share = star_share * has_companion
    galaxy_share = np.maximum(1 - star_share - blend_share, _LEAST_GALAXY_SHARE)

    def likelihood(minor: np.ndarray) -> np.ndarray:
        # A companion seen through the window is not quite a line, and so widens the error.
        error = np.hypot(shapes.error, 0.04 * shapes.major)[:, None]
        pull = (np.maximum(shapes.minor, 0)[:, None] - minor) / error
        return np.mean(np.exp(-0.5 * pull**2), axis=1) + 1e-12

    as_pair = likelihood(np.zeros(1))
    as_galaxy = likelihood(shapes.major[:, None] * _AXIS_RATIOS_SQUARED)
    # With a third star, a blend is wide both ways like a galaxy.
    evidence = (1 - has_companion) * as_pair / as_galaxy + has_companion
    return blend_share / galaxy_share * evidence


def split(scene: Scene, rows: np.ndarray, shapes: Shapes) -> np.ndarray:
    """Make two stars of each of some sources, about the same centroid; give the new ones' rows."""
    # The fit finds the true pair from a companion with a quarter of the light, 1 FWHM away.
    share = 0.25
    apart = scene.fwhm * shapes.direction
    points = scene.points[rows]
    flux = scene.flux[rows]
    moved = np.minimum(shapes.major, 1)[:, None] * share * apart
    share_of_each = share * np.clip(2 * shapes.major, 0.2, 1)
    scene.change(rows, points - moved, (1 - share_of_each) * flux)
    return scene.add(points - moved + apart, share_of_each * flux)
