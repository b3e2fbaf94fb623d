"""Measure a target that lies on a galaxy.

The scene draws every source as a star, which is no model of a galaxy. So around such a target the
host is fitted by `host_model`, and takes its place in the scene while the target is measured.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from ..columns.photometry import SourceFlag
from .host_model import (
    SAME_LIGHT,
    Guess,
    SmoothHost,
    Terms,
    Window,
    best_smooth_host,
    fit_with_structure,
    sharpest_peak,
)
from .psf_template import WORST_STAR
from .scene import Cutouts, Scene
from .scene_fit import changes_of, fit_step
from .star_photometry import NEIGHBOURHOOD, measure_stars
from .stars import PointPhotometry

#: The host is fitted this far around the target, in FWHM, and farther to take in its nucleus.
_REACH = 3.0
#: A nucleus is fitted within this distance. Farther off, its light is smooth enough for blobs.
_FARTHEST_NUCLEUS = 5.5
#: A source is a galaxy if its `PointPhotometry.spread` is above this, and above three errors.
_LEAST_SPREAD = 0.06
#: The surroundings are uneven from this χ² in each of eight cells, which noise gives once in 400.
_UNEVEN = 3.0
#: Light below this share of a target's is not fitted, since that would add more noise than it mends.
_NEGLIGIBLE = 0.005
#: A halo holds this share of its source's light. A bright star's own wanders by 0.4% through a night.
_LEAST_HALO = 0.02
#: A fit finds its own way to a peak within this many FWHM.
_NEAR_PEAK = 0.1
#: The stars and the host's structure are fitted this many times: for flux, for place, and for both.
_ROUNDS = 3
#: A pixel this many σ below the sky is dead. Beside a large galaxy the sky may be a few σ too high.
_DEAD = 10.0
#: Any star may be wider or longer than the template by about this share.
_LEAST_STRETCH = 0.03
#: In a chip's corner it may be so by this many times the scatter of the stars' concentrations.
_STRETCH_PER_SCATTER = 4
#: A host under a target flags it from this share of the target's flux.
_MOST_HOST_LIGHT = 0.05


def is_wide(photometry: PointPhotometry) -> np.ndarray:
    """Tell which sources are plainly wider than a star in one exposure, and not by saturation."""
    is_sound = photometry.flags & SourceFlag.SATURATED == 0
    return is_sound & (photometry.spread > np.maximum(_LEAST_SPREAD, 3 * photometry.spread_err))


def _live_cutouts(scene: Scene, points: np.ndarray, reach: int) -> Cutouts:
    """Give `Scene.cutouts`, with dead pixels left out even if no mask marks them."""
    cutouts = scene.cutouts(points, reach)
    pixels = scene.squares(points, reach).cut_from(scene.sky.pixels)
    is_live = pixels > -_DEAD * np.sqrt(cutouts.sky_variance)
    return cutouts._replace(residual=cutouts.residual * is_live, usable=cutouts.usable & is_live)


class Surroundings(NamedTuple):
    """What the scene leaves around some sources."""

    #: Whether it is more than noise, and whether it is a halo, as a host centred there would leave.
    is_uneven: np.ndarray
    has_halo: np.ndarray


def judge_surroundings(scene: Scene, rows: np.ndarray) -> Surroundings:
    """Look at the eight cells, each two FWHM wide, around each of some sources."""
    side = 2 * round(scene.fwhm) + 1
    cutouts = _live_cutouts(scene, scene.points[rows], 3 * side // 2)
    weights = scene.weights(cutouts, WORST_STAR * cutouts.light)
    pixel_variance = (weights > 0) / (weights + np.float32(1e-30))
    cells = cutouts.residual.reshape(-1, 3, side, 3, side).sum(axis=(2, 4))
    variance = pixel_variance.reshape(-1, 3, side, 3, side).sum(axis=(2, 4))
    variance *= scene.model.noise_correlation
    cells[:, 1, 1] = 0
    # The template's own errors grow with all the light that it has drawn there.
    drawn = np.abs(cutouts.light.sum(axis=(1, 2)))
    negligible = _NEGLIGIBLE * drawn
    squared_pulls = cells**2 / (variance + negligible[:, None, None] ** 2 + 1e-9)
    is_uneven = squared_pulls.sum(axis=(1, 2)) > 8 * _UNEVEN

    # A halo is in the four cells that share a side with the middle one, even in the darkest of them.
    beside = cells[:, [0, 1, 1, 2], [1, 0, 2, 1]]
    noise = np.sqrt(variance[:, [0, 1, 1, 2], [1, 0, 2, 1]].sum(axis=1))
    is_all_round = beside.min(axis=1) > 0.1 * beside.mean(axis=1)
    has_halo = (beside.sum(axis=1) > np.maximum(4 * noise, _LEAST_HALO * drawn)) & is_all_round
    return Surroundings(is_uneven, has_halo)


def find_nuclei(scene: Scene, row: int, is_galaxy: np.ndarray, is_uneven: bool) -> list[int]:
    """List the sources that may be a target's host.

    A wide source at the target's place is either the host's nucleus or only the target on a slope.
    So it is listed, and so is the other galaxy that puts most light there.
    ``is_uneven`` is the target's `Surroundings.is_uneven`.
    """
    distance = np.linalg.norm(scene.points - scene.points[row], axis=1)
    # About this much of a galaxy's light falls on the target, beyond what a star's would.
    light = 0.5 * np.abs(scene.flux) / (1 + (distance / scene.fwhm) ** 2) ** 1.5
    matters = is_galaxy & (distance < _FARTHEST_NUCLEUS * scene.fwhm)
    # Where a host is to be fitted anyway, even a faint nucleus says where its light comes from.
    if not is_uneven:
        matters &= light > _NEGLIGIBLE * scene.flux[row]
    is_same = distance < SAME_LIGHT * scene.fwhm
    groups = (np.flatnonzero(matters & is_same), np.flatnonzero(matters & ~is_same))
    return [int(rows[np.argmax(light[rows])]) for rows in groups if len(rows)]


def measure_on_host(
    scene: Scene,
    row: int,
    *,
    nuclei: list[int],
    is_resolved: bool,
    is_star: np.ndarray,
    anchors: np.ndarray,
    freedom: np.ndarray,
    is_fitted: bool,
) -> PointPhotometry:
    """Fit a target together with its host, and measure it. The scene keeps its new flux.

    Parameters
    ----------
    scene, row
        The fitted model, and the target's row in it.
    nuclei : list of int
        From `find_nuclei`. The one that fits best is the host's.
    is_resolved : bool
        Whether the target itself is measurably wider than a star.
    is_star, anchors, freedom : `numpy.ndarray`
        For each source: whether it is surely a star, where it is expected, and the σ of that.
    is_fitted : bool
        Whether the flux is the template's, and not the aperture's.
    """
    fwhm = scene.fwhm
    target = np.array([row])
    middle = np.rint(anchors[row])
    distance = np.linalg.norm(scene.points - anchors[row], axis=1) / fwhm
    reach = min(_REACH + distance[nuclei].max(initial=0), _FARTHEST_NUCLEUS)
    half_side = int(np.ceil(reach * fwhm))

    is_other = scene.everything != row
    is_host = is_other & ~is_star & (distance < SAME_LIGHT)
    is_host[nuclei] = is_other[nuclei]
    is_near = is_other & ~is_host & ~scene.is_coreless & (distance < NEIGHBOURHOOD)
    stars = np.append(target, np.flatnonzero(is_near))
    hosts = np.flatnonzero(is_host)
    host_flux = scene.flux[hosts]
    scene.change(hosts, scene.points[hosts], np.zeros(len(hosts)))
    # A target and a host at one place have traded light, so the stars' fluxes are fitted afresh.
    fit_step(scene, stars, freedom[stars] / 1000)

    # The target may have drifted towards the light that the scene could not model, so it starts
    # again: from its given place, and from any peak there, as that place may be a pixel or two off.
    anchor = anchors[row] - middle
    window, terms = _window(scene, middle, half_side, stars, freedom[stars])
    # Each star has three terms, of which the first is its image.
    neighbours = terms.images[::3][1:]
    others = np.tensordot(scene.flux[stars[1:]], neighbours, 1)
    peak = sharpest_peak(window._replace(pixels=window.pixels - others), anchor)
    starts = [anchor]
    if peak is not None and np.hypot(*(peak - anchor)) > _NEAR_PEAK * fwhm + 0.5:
        starts.append(peak)
    guesses = [
        Guess(
            nucleus=scene.points[nucleus] - middle,
            target=start,
            anchor=anchor,
            freedom=freedom[row],
            is_resolved=is_resolved or nucleus != row,
        )
        for nucleus, start in product(nuclei, starts)
    ]
    smooth = SmoothHost.none(window, starts[-1])
    if guesses:
        smooth = best_smooth_host(window, neighbours, guesses)
    scene.change(target, middle + smooth.target[None], scene.flux[target])

    # A star's place can be refined only once its flux is about right, which takes the first round.
    misfit = 1.0
    for number in range(_ROUNDS):
        window, terms = _window(scene, middle, half_side, stars, freedom[stars])
        # What no blob can follow, such as a bright column, counts as noise. Otherwise the blobs would
        # grow until they fitted it, and ripple under the target.
        window = window._replace(weight=window.weight / misfit)
        fit = fit_with_structure(window, terms, smooth)
        misfit = max(misfit * fit.misfit, 1)
        flux, x, y = fit.coefficients.reshape(-1, 3).T
        moves = np.clip(np.column_stack([x, y]), -fwhm / 4, fwhm / 4)
        if number == 0:
            moves[:] = 0
        scene.change(stars, scene.points[stars] + moves, flux)

    with scene.holding(fit.host, middle):
        found = measure_stars(scene, target, np.array([is_fitted]), np.ones(1), fit.variance)
    scene.change(hosts, scene.points[hosts], host_flux)
    under = np.sum(fit.host * terms.images[0]) / np.sum(terms.images[0] ** 2)
    if smooth.is_on_target and under > _MOST_HOST_LIGHT * scene.flux[row]:
        found.flags[:] |= SourceFlag.BLENDED
    return found


def _window(
    scene: Scene, middle: np.ndarray, reach: int, stars: np.ndarray, freedom: np.ndarray
) -> tuple[Window, Terms]:
    """Give the pixels around a place with some stars left in, and each one's flux, x and y as terms."""
    cutouts = _live_cutouts(scene, middle[None], reach)
    pixels = cutouts.residual[0].astype(float)
    images = []
    priors = []
    misfits: list[np.ndarray] = []
    for star, sigma in zip(stars, freedom):
        x, y = (np.rint(scene.points[star]) - middle).astype(int)
        margin = max(abs(x), abs(y))
        stamp = scene.template.stamps(scene.points[[star]], reach + margin + 2)
        side = 2 * reach + 5
        stamp = stamp[:, margin - y : margin - y + side, margin - x : margin - x + side]
        pixels += scene.flux[star] * stamp[0, 2:-2, 2:-2]
        changes = changes_of(stamp, scene.flux[[star]])[0].astype(float)
        images.extend(changes)
        misfits.extend(stretches(changes, max(scene.flux[star], 0), scene.points[star] - middle))
        # The flux is left to the data, by a prior as wide as all the light there is.
        priors += [10 * (np.abs(cutouts.residual).sum() + abs(scene.flux[star])), sigma, sigma]

    # The host's own photons are noise too, though the scene has no model of them.
    lit = cutouts._replace(light=cutouts.light + np.maximum(cutouts.residual, 0))
    weight = scene.weights(lit, WORST_STAR * cutouts.light)[0] / scene.model.fit_correlation
    star = scene.template.stamps(middle[None], reach)[0]
    stretch = max(_LEAST_STRETCH, _STRETCH_PER_SCATTER * scene.model.concentration.scatter)
    of_shape = Terms(np.array(misfits), np.full(len(misfits), stretch))
    window = Window(pixels, weight, star, scene.fwhm, of_shape)
    return window, Terms(np.array(images), np.array(priors))


def stretches(changes: np.ndarray, flux: float, place: np.ndarray) -> np.ndarray:
    """Give what a star's light gains as it widens, and as it is drawn out along an axis or a diagonal.

    None changes the flux. Each is for a stretch by a share of one, to first order.

    Parameters
    ----------
    changes : `numpy.ndarray`
        The star's image for a unit flux, and its changes with x and y, as `changes_of` gives them.
    flux, place
        Its flux, and its (x, y) from the middle pixel.
    """
    image, with_x, with_y = changes
    steps = np.arange(len(image)) - len(image) // 2
    x = steps - place[0]
    y = steps[:, None] - place[1]
    # A stretch moves each part of the star in proportion to its distance from the middle.
    along_x = x * with_x - flux * image
    along_y = y * with_y - flux * image
    return np.array([along_x + along_y, along_x - along_y, y * with_x + x * with_y])
