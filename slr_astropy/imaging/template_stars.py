"""Choose the stars that show a chip's template best, and learn it from them."""

from dataclasses import replace

import numpy as np

from ..columns.photometry import SourceFlag
from ..support.neighbours import close_pairs
from .apertures import blank_sky, off_edge
from .background import Sky
from .profiles import in_squares
from .psf_template import Template, gaussian_stamps
from .scene import Scene
from .stars import PointPhotometry, StarModel, aperture_radii, best_available, learn_stars

#: More stars than this hardly improve a template of the second order.
_MOST_STARS = 160
#: At this distance, in FWHM, one star's light hardly reaches another's wide aperture.
_APART = 4.5
#: A fainter star's noise, and the error of its centroid, blur the template.
_LEAST_SNR = 20.0
#: A star's `PointPhotometry.extent` is within this, and usually within a fifth of it.
_WIDEST_STAR = 0.15


def choose_template_stars(
    points: np.ndarray, photometry: PointPhotometry, fwhm: float, shape: tuple[int, ...]
) -> np.ndarray:
    """Give the rows of the brightest clean stars, with no one part of the chip giving them all."""
    snr = np.nan_to_num(photometry.flux / photometry.noise)
    is_damaged = photometry.flags & (SourceFlag.SATURATED | SourceFlag.MISSHAPEN) != 0
    departure = np.abs(photometry.extent)
    rows = best_available(
        snr > 0,
        ~is_damaged,
        departure < _WIDEST_STAR,
        snr > _LEAST_SNR,
        photometry.flags == 0,
        departure < np.maximum(2 * photometry.extent_err, _WIDEST_STAR / 5),
        ~off_edge(points, shape, 3 * fwhm),
        fewest=3,
    )
    rows = rows[np.argsort(-snr[rows], kind="stable")]

    # None of the chip's sixteen parts gives more than twice its share.
    parts = (4 * points[rows] // shape[::-1]) @ [1, 4]
    rank = np.zeros(len(rows), int)
    for part in np.unique(parts):
        rank[parts == part] = np.arange(np.sum(parts == part))
    return rows[rank < _MOST_STARS / 8][:_MOST_STARS]


def learn_template(
    sky: Sky, model: StarModel, points: np.ndarray, photometry: PointPhotometry
) -> Template:
    """Learn the template from the best of a chip's sources, on pixels that hold their neighbours."""
    shape = sky.pixels.shape
    rows = choose_template_stars(points, photometry, model.psf.fwhm, shape)
    template = Template.round(model.psf, shape)
    steps = np.arange(-template.reach, template.reach + 1)
    cutouts = in_squares(sky, points[rows], template.reach)
    # The corners lie beyond the table, and hold only the sky and the round profile's wings.
    radii = np.hypot(steps[:, None], steps)
    is_corner = radii > template.reach
    flux = photometry.flux[rows] / sky.unit
    wings = flux[:, None] * template.profile(radii[is_corner])
    level = np.median(cutouts[:, is_corner] - wings, axis=1)
    cutouts -= level[:, None, None].astype("f4")

    # Where there are few stars, some have neighbours, whose light must not become the template's.
    neighbours = _light_of_neighbours(template, points, photometry.flux / sky.unit, rows)
    return template.learnt_from(cutouts - neighbours, neighbours, points[rows], flux)


def _light_of_neighbours(
    template: Template, points: np.ndarray, flux: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Draw all other sources as round stars, on the stamp of each of some ``rows``."""
    star, other, _ = close_pairs(points, points[rows], 2 * template.reach)
    is_other = other != rows[star]
    star = star[is_other]
    other = other[is_other]
    offsets = points[other] - np.rint(points[rows[star]])
    light = gaussian_stamps(template.sigmas, template.shares, offsets, template.reach)
    light *= np.fmax(flux[other, None, None], 0).astype("f4")
    stamps = np.zeros((len(rows), *template.table.shape[1:]), "f4")
    np.add.at(stamps, star, light)
    return stamps


def _first_of_each_group(points: np.ndarray, reach: float) -> np.ndarray:
    """Tell which points to keep, in order, so that no two are within ``reach`` of each other."""
    earlier, later, _ = close_pairs(points, points, reach)
    is_kept = np.ones(len(points), bool)
    for row in range(len(points)):
        if is_kept[row]:
            is_kept[later[(earlier == row) & (later > row)]] = False
    return is_kept


def learn_again(scene: Scene, rows: np.ndarray, photometry: PointPhotometry, name: str) -> None:
    """Learn a crowd's aperture correction and template without its neighbours, in place.

    Parameters
    ----------
    scene, rows, photometry
        The fitted crowd, the sources that may serve, and their fluxes.
    name : str
        What to call the image in messages.
    """
    shape = scene.light.shape
    rows = rows[choose_template_stars(scene.points[rows], photometry, scene.fwhm, shape)]
    # The chosen stars stay in the image, so of two that are close only the better one can serve.
    is_kept = _first_of_each_group(scene.points[rows], _APART * scene.fwhm)
    rows = rows[best_available(np.ones(len(rows), bool), is_kept, fewest=3)]
    # The local sky has been taken off these pixels, and so their smoothed level is zero.
    level = replace(scene.sky.smoothed, values=np.zeros_like(scene.sky.smoothed.values))
    sparse = replace(scene.sky, pixels=scene.without_others(rows), smoothed=level)
    points = scene.points[rows]
    old = scene.model
    model, _, alone = learn_stars(
        sparse, points, np.ones(len(rows), bool), scene.fwhm, old.gain, name
    )
    # A change of shape moves less light out of the aperture than out of the core, as all sparse
    # frames show. Any more scatter is what the neighbours have left in the wide aperture.
    scatter = min(model.correction.scatter, model.concentration.scatter)
    scene.model = replace(
        model,
        correction=replace(model.correction, scatter=scatter),
        sky_offset=old.sky_offset,
        core_fwhm=old.core_fwhm,
        is_crowded=old.is_crowded,
    )
    scene.template = learn_template(sparse, model, points, alone)
    scene.redraw()


def measure_noise_again(scene: Scene) -> None:
    """Measure a crowd's noise on what its stars leave, once all have been found, in place."""
    blank = replace(scene.sky, pixels=scene.residual(), variance=scene.variance())
    noise = blank_sky(blank, scene.points[:0], aperture_radii(scene.fwhm)[:2])
    scene.model = replace(
        scene.model,
        noise_correlation=noise.correlation,
        size_correlation=noise.size_correlation,
        fit_correlation=noise.fit_correlation,
    )
