"""Tell two stars from a galaxy, and part them.

Detection gives one source for two stars that are closer than about 1.5 FWHM. Such a blend is wider
than a star along the line that joins them, and exactly as wide as a star across it. Unless the two are
equal it is lopsided as well. A galaxy is wider both ways, and alike at its two ends. Where noise hides
the difference, the field's own density of stars decides.
"""

from typing import NamedTuple

import numpy as np

from ..support.neighbours import strips
from ..support.robust import robust_sigma
from .psf_template import WORST_STAR
from .scene import Scene

#: Shapes are measured in a Gaussian window of this σ, in FWHM, which sees a companion to 1.5 FWHM.
_WINDOW = 0.7
_WINDOW_REACH = 1.7
#: No source, however large, is wider than a star by more than this there: (window's σ / star's σ)².
_WIDEST = (_WINDOW * 2.355) ** 2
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
#: The rms of skew / major, for galaxies and for pairs that differ by up to 2 mag. They are those of
#: the galaxies of twelve real frames, and of the pairs that benchmarks/neighbours.py adds to them.
_GALAXY_SKEW = 0.1
_PAIR_SKEW = 1.5
#: About this share of those galaxies are as lopsided as a pair, since they have a neighbour.
_LOPSIDED_GALAXIES = 0.05
#: About this share of those pairs are as even as a galaxy, since their stars are nearly equal.
_EVEN_PAIRS = 0.1
#: Directions are alike within this angle, which noise leaves in a faint blend's.
_ALIKE = np.radians(15)


class Shapes(NamedTuple):
    """How much wider than a star some sources are, as a share of a star's second moment."""

    #: Along the longest axis, and across it.
    major: np.ndarray
    minor: np.ndarray
    error: np.ndarray
    #: The unit vector along the longest axis, towards the side that has more light far out.
    direction: np.ndarray
    #: The third moment in that direction beyond a star's, in units of a star's σ³, and its error.
    skew: np.ndarray
    skew_error: np.ndarray

    @property
    def is_wide(self) -> np.ndarray:
        """Which sources are plainly not single stars."""
        return self.major > PLAINLY_WIDE * self.error

    def of(self, rows: np.ndarray) -> "Shapes":
        """Give the shapes of some of the sources."""
        return Shapes(*(part[rows] for part in self))

    def with_floor(self, floor: np.ndarray | float) -> "Shapes":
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
    window = np.exp(-0.5 * (x**2 + y**2) / _WINDOW**2).astype("f4")
    powers = (window * np.array([x**0, x, y, x * x, y * y, x * y])).T.astype("f4")

    none = np.zeros(0)
    parts = [Shapes(none, none, none, np.zeros((0, 2)), none, none)]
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

        # The neighbours that were subtracted leave an error, as noise does.
        of_neighbours = cutouts.light - drawn
        weights = scene.weights(cutouts, WORST_STAR * of_neighbours).reshape(seen.shape)
        variance = scene.model.size_correlation * (weights > 0) / (weights + np.float32(1e-30))
        # Each pixel changes a second moment by its weight times (x² - that moment).
        leverage = window * (x**2 - np.nanmedian(size))
        error = np.sqrt(variance @ leverage**2) / np.abs(sums[:, 0] * size)

        angle = np.arctan2(2 * xy, xx - yy) / 2
        axis = np.column_stack([np.cos(angle), np.sin(angle)])
        along = (axis @ [x, y]).astype("f4")
        third, third_error = _third_moment(window * seen, window**2 * variance, along)
        third -= _third_moment(window * stamps, 0.0, along)[0]
        shapes = Shapes(
            major=mean + half_difference,
            minor=mean - half_difference,
            error=error,
            direction=np.where(third[:, None] < 0, -axis, axis),
            skew=np.abs(third) / size**1.5,
            skew_error=third_error / size**1.5,
        )
        parts.append(shapes)
    return Shapes(*map(np.concatenate, zip(*parts)))


def _third_moment(
    light: np.ndarray, variance: np.ndarray | float, along: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the mean of d³, where d is the light's distance from its centroid, and its error.

    All three have the shape (sources, pixels): each pixel's light, the variance of that, and its
    place on the source's axis.
    """
    total = light.sum(axis=1, keepdims=True)
    total[total <= 0] = np.nan
    offset = along - np.sum(light * along, axis=1, keepdims=True) / total
    square = offset * offset
    second = np.sum(light * square, axis=1, keepdims=True) / total
    third = np.sum(light * square * offset, axis=1, keepdims=True) / total
    # More light in a pixel adds its own d³, but also moves the centroid and raises the total.
    leverage = (offset * (square - 3 * second) - third) / total
    return third[:, 0], np.sqrt(np.sum(variance * leverage**2, axis=1))


def _central_moments(sums: np.ndarray) -> np.ndarray:
    """Turn the sums of 1, x, y, x², y² and xy into the last three's moments about the centroid."""
    total = np.where(sums[:, :1] > 0, sums[:, :1], np.nan)
    x, y, xx, yy, xy = (sums[:, 1:] / total).T
    return np.column_stack([xx - x * x, yy - y * y, xy - x * y])


def share_of_stars(flux: np.ndarray, is_star: np.ndarray, own_flux: np.ndarray) -> np.ndarray:
    """Give, for each of ``own_flux``, the share of stars among the sources at least half as bright.

    Most bright sources are stars, even in a field where most faint ones are galaxies.
    """
    order = np.argsort(-flux)
    n_brighter = np.searchsorted(-flux[order], -own_flux / 2, side="right")
    n_stars = np.append(0, np.cumsum(is_star[order]))[n_brighter]
    # Laplace's rule of succession keeps the few brightest sources from ruling out either kind.
    return (n_stars + 1) / (n_brighter + 2)


def odds_of_stars(shapes: Shapes, star_density: np.ndarray, star_share: np.ndarray) -> np.ndarray:
    """Give the odds that each wide source is a blend of stars, and not a galaxy.

    Parameters
    ----------
    shapes : `Shapes`
        The sources.
    star_density : `numpy.ndarray`
        The stars in a square FWHM around each.
    star_share : `numpy.ndarray`
        The share that single stars have among the chip's sources of each one's brightness.
    """
    has_companion = _BINARY_SHARE - np.expm1(-np.pi * _UNRESOLVED**2 * star_density)
    blend_share = star_share * has_companion
    galaxy_share = np.maximum(1 - star_share - blend_share, _LEAST_GALAXY_SHARE)

    as_pair = _evidence_of_width(shapes) * _evidence_of_skew(shapes)
    # With a third star, a blend is wide both ways like a galaxy.
    evidence = (1 - has_companion) * as_pair + has_companion
    return blend_share / galaxy_share * evidence


def _evidence_of_width(shapes: Shapes) -> np.ndarray:
    """Give how much likelier each source's narrow axis is for a pair than for a galaxy."""
    # A companion seen through the window is not quite a line, and so widens the error.
    error = np.hypot(shapes.error, 0.04 * shapes.major)[:, None]

    def likelihood(minor: np.ndarray) -> np.ndarray:
        pull = (np.maximum(shapes.minor, 0)[:, None] - minor) / error
        return np.mean(np.exp(-0.5 * pull**2), axis=1) + 1e-12

    return likelihood(np.zeros(1)) / likelihood(_galaxy_minor(shapes.major[:, None]))


def _galaxy_minor(major: np.ndarray) -> np.ndarray:
    """Give the `Shapes.minor` that goes with a galaxy's ``major``, for each of the axis ratios q.

    The window trims the long axis most. For Gaussians that leaves

        minor = q² major / (1 - (1 - q²) major / widest)
    """
    # Noise can take a source past the widest.
    trimmed = np.minimum(major / _WIDEST, 0.9)
    return _AXIS_RATIOS_SQUARED * major / (1 - (1 - _AXIS_RATIOS_SQUARED) * trimmed)


def _evidence_of_skew(shapes: Shapes) -> np.ndarray:
    """Give how much likelier each source's skew is for a pair than for a galaxy."""

    def likelihood(usual: float) -> np.ndarray:
        sigma = np.hypot(shapes.skew_error, usual * shapes.major)
        return np.exp(-0.5 * (shapes.skew / sigma) ** 2) / sigma + 1e-12

    even = likelihood(_GALAXY_SKEW)
    lopsided = likelihood(_PAIR_SKEW)
    as_pair = _EVEN_PAIRS * even + (1 - _EVEN_PAIRS) * lopsided
    as_galaxy = (1 - _LOPSIDED_GALAXIES) * even + _LOPSIDED_GALAXIES * lopsided
    return as_pair / as_galaxy


def point_one_way(directions: np.ndarray) -> np.ndarray:
    """Tell which of some blends share their direction with far more of them than chance allows.

    True pairs point every way. A CCD that transfers its charge poorly gives each faint star a tail on
    the same side, which the bright stars of the template do not show.
    """
    n_alike = np.sum(directions @ directions.T > np.cos(_ALIKE), axis=1) - 1
    expected = (len(directions) - 1) * _ALIKE / np.pi
    # Chance takes fewer than one true pair in a thousand past this count.
    return n_alike >= 2 + 3 * expected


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
