"""Find and measure the stars of a crowded chip."""

import numpy as np
import sep
from astropy.utils.exceptions import AstropyWarning
from scipy.spatial import cKDTree

from ..columns.photometry import SourceFlag
from ..errors import TooFewStarsError, ignoring
from .apertures import off_edge
from .background import Sky
from .psf import APERTURE
from .psf_scene import Scene
from .psf_template import Template, reach_of
from .stars import PointPhotometry, StarModel, is_point_source

#: How many times stars are added.
_ROUNDS = 3
#: The most stars that the PSF is fitted to.
_MOST_PSF_STARS = 250
#: The most that its first guess is made of.
_MOST_FIRST_STARS = 40
#: Stars closer than this, in FWHM, are one.
_SAME_STAR = 0.5
#: A new star must be farther than this from any other.
_NEW_STAR = 0.8
_LEAST_SNR = 2.5
#: A star's flux cannot be told from a neighbour's beyond this correlation.
_BLENDED = 0.7
#: A source's size counts half where other stars add this share to its light.
_CONFUSED = 0.15
#: The share of a star's light that may fall on bad pixels.
_MOST_LOST = 0.05
#: The relative error that all fitted fluxes have.
_FLUX_ERROR = 0.007
#: A galaxy has this `PointPhotometry.extent`, and this much more of its peak at 1.5 FWHM than a star.
_GALAXY_EXTENT = 0.15
_WIDER = 0.02
#: It has at most this many sources within 6 FWHM, itself included.
_MOST_NEIGHBOURS = 4


def fit_crowd(
    sky: Sky,
    model: StarModel,
    points: np.ndarray,
    first: PointPhotometry,
    ceiling: float,
    threshold: float,
    name: str,
) -> tuple[Template, np.ndarray, PointPhotometry]:
    """Learn the PSF, find the stars that blends hid, and fit all; give the PSF, places and fluxes.

    Parameters
    ----------
    sky, model
        The pixels, and what apertures have learnt of their stars.
    points, first
        The sources that were detected, and their aperture photometry.
    ceiling : float
        The level, in the units of ``sky``, above which a pixel is not linear.
    threshold : float
        The least significance of a new star, in σ.
    name : str
        What to call the image in messages.
    """
    fwhm, shape, reach = model.psf.fwhm, sky.pixels.shape, reach_of(model.psf.fwhm)
    flux = np.nan_to_num(first.flux) / sky.unit
    suitable = (first.flags & ~SourceFlag.BLENDED == 0) & is_point_source(
        first.extent, first.extent_err
    )
    rows = _brightest(
        points,
        flux * np.where(first.flags, 0.1, 1),
        suitable & ~off_edge(points, shape, reach + 2),
        name,
    )[:_MOST_FIRST_STARS]
    x, y = np.rint(points[rows]).astype(int).T
    cutouts = np.array(
        [
            sky.pixels[row - reach : row + reach + 1, column - reach : column + reach + 1]
            for column, row in zip(x, y)
        ]
    )
    scene = Scene(
        sky,
        model,
        Template.first(cutouts, points[rows], shape),
        ceiling,
        points,
        np.maximum(flux, 0),
    )

    saturated = points[first.flags & SourceFlag.SATURATED != 0]
    galaxies = _galaxies(sky, points, first, fwhm)
    for number in range(_ROUNDS + 1):
        scene.step(may_move=False)
        scene.level()
        scene.step(may_move=True)
        scene.level()
        photometry = _prune(scene, saturated)
        suitable = (
            (photometry.flags == 0)
            & is_point_source(photometry.extent, photometry.extent_err)
            & ~off_edge(scene.points, shape, reach + 2)
        )
        rows = _brightest(
            scene.points,
            photometry.flux / photometry.flux_err * photometry.flux**0.25,
            suitable,
            name,
        )
        scene.template = Template.fit(
            scene.cutouts(rows), scene.points[rows], scene.flux[rows], shape
        )
        scene.draw()
        if number < _ROUNDS:
            scene.step(may_move=True)
            _add_stars(scene, threshold * np.sqrt(scene.noise_correlation), galaxies)
    scene.step(may_move=True)
    return scene.template, scene.points, _measured(scene, saturated)


def fit_at(
    sky: Sky,
    model: StarModel,
    template: Template,
    ceiling: float,
    points: np.ndarray,
    flux: np.ndarray,
) -> tuple[PointPhotometry, Scene]:
    """Fit the fluxes of stars at fixed places, which are the same in every band.

    Parameters
    ----------
    sky, model, template, ceiling
        As for `fit_crowd`, and the PSF that it gave.
    points, flux : `numpy.ndarray`
        The stars, and a first guess of their fluxes in the image's units.
    """
    scene = Scene(sky, model, template, ceiling, points, flux / sky.unit)
    for _ in range(3):
        scene.level()
        scene.step(may_move=False)
    return _measured(scene, np.zeros((0, 2))), scene


def _brightest(
    points: np.ndarray, merit: np.ndarray, suitable: np.ndarray, name: str
) -> np.ndarray:
    """Pick the stars for the PSF, the best first, with no one part of the chip giving them all."""
    rows = np.flatnonzero(suitable & (merit > 0))
    if len(rows) < 3:
        raise TooFewStarsError(
            f"{name}: too few stars ({len(rows)}) are clean enough to "
            "give a PSF. Use aperture photometry."
        )
    rows = rows[np.argsort(-merit[rows])]
    rows = rows[: max(np.sum(merit[rows] > 0.03 * merit[rows[2]]), 10)]
    cells = (4 * (points[rows] - points.min(axis=0)) // (np.ptp(points, axis=0) + 1)) @ [1, 4]
    rank = np.zeros(len(cells), int)
    for cell in np.unique(cells):
        rank[cells == cell] = np.arange(np.sum(cells == cell))
    return rows[rank < _MOST_PSF_STARS / 8][:_MOST_PSF_STARS]


def _measured(scene: Scene, saturated: np.ndarray) -> PointPhotometry:
    quality, fwhm, unit = scene.quality(), scene.model.psf.fwhm, scene.sky.unit
    near = cKDTree(saturated).query(scene.points)[0]
    flags = SourceFlag.SATURATED.value * (near < 2 * fwhm)
    flags |= SourceFlag.BLENDED.value * (quality.overlap > _BLENDED)
    flags |= SourceFlag.EDGE.value * off_edge(scene.points, scene.sky.pixels.shape, fwhm)
    flags |= SourceFlag.BAD_PIXELS.value * (
        (quality.lost > _MOST_LOST) & (flags & SourceFlag.EDGE == 0)
    )
    # Among much other light, a size says more about the neighbours than about the source.
    extent = quality.extent / (1 + (quality.confusion / _CONFUSED) ** 2)
    error = np.hypot(quality.flux_err, _FLUX_ERROR * scene.flux)
    unit *= _to_total(scene)
    return PointPhotometry(
        flux=unit * scene.flux,
        flux_err=unit * error,
        flags=flags,
        extent=extent,
        extent_err=quality.extent_err,
        spread=extent,
        spread_err=quality.extent_err,
        noise=unit * quality.flux_err,
    )


def _prune(scene: Scene, saturated: np.ndarray) -> PointPhotometry:
    """Drop what is not significant, and merge stars that have run together; measure the rest."""
    photometry = _measured(scene, saturated)
    kept = photometry.flux > _LEAST_SNR * photometry.flux_err
    for pair in cKDTree(scene.points).query_pairs(_SAME_STAR * scene.model.psf.fwhm):
        fainter, brighter = sorted(pair, key=scene.flux.__getitem__)
        scene.flux[brighter] += scene.flux[fainter]
        kept[brighter] |= scene.flux[fainter] > 0
        scene.flux[fainter], kept[fainter] = 0, False
    kept &= ~off_edge(scene.points, scene.sky.pixels.shape, -1) & (scene.flux > 0)
    scene.points, scene.flux = scene.points[kept], scene.flux[kept]
    scene.draw()
    return PointPhotometry(*(part[kept] for part in photometry))


def _galaxies(sky: Sky, points: np.ndarray, first: PointPhotometry, fwhm: float) -> np.ndarray:
    """Give the x, y and radius of each source that is wider than a star in every direction.

    A blend of stars is as narrow as one across the line that joins them.
    """
    peak = sky.smoothed.at(points)
    floor = np.median(sky.smoothed.around(points, 4 * fwhm, 16), axis=1)
    height = np.maximum(peak - floor, sky.smoothed.noise)
    share = (sky.smoothed.around(points, 1.5 * fwhm, 12) - floor[:, None]) / height[:, None]
    narrowest, is_bright = np.sort(share, axis=1)[:, 1], height > 12 * sky.smoothed.noise
    stars = is_bright & is_point_source(first.extent, first.extent_err)
    if not stars.any():
        return np.zeros((0, 3))
    is_wide = (
        is_bright
        & (first.extent > _GALAXY_EXTENT)
        & (narrowest > np.median(narrowest[stars]) + _WIDER)
    )
    # In a crowd, several stars make such a source by chance.
    is_wide &= (
        cKDTree(points).query_ball_point(points, 6 * fwhm, return_length=True) <= _MOST_NEIGHBOURS
    )
    radii = np.zeros(len(points))
    for radius in fwhm * np.array([1.0, 1.5, 2, 3, 4, 6, 8]):
        level = np.median(sky.smoothed.around(points, radius, 12), axis=1)
        radii = np.where(level > sky.smoothed.noise, 1.3 * radius, radii)
    # The glow of a cluster's unresolved stars lies all around, where a galaxy's light has ended.
    glow = np.median(sky.smoothed.around(points, 14 * fwhm, 24), axis=1)
    is_wide &= glow < sky.smoothed.noise
    return np.column_stack([points, radii])[is_wide]


def _add_stars(scene: Scene, threshold: float, galaxies: np.ndarray) -> None:
    """Add the stars that photutils finds in what the model leaves, except on the ``galaxies``."""
    from photutils.detection import DAOStarFinder

    fwhm = scene.model.psf.fwhm
    with ignoring(AstropyWarning):
        found = DAOStarFinder(
            threshold,
            fwhm,
            min_separation=0,
            sharpness_range=(0, 1.5),
            roundness_range=(-2, 2),
        )(scene.significance())
    if found is not None:
        points = np.column_stack([found["x_centroid"], found["y_centroid"]])
        points = points[cKDTree(scene.points).query(points)[0] > _NEW_STAR * fwhm]
        covered = cKDTree(points).query_ball_point(galaxies[:, :2], galaxies[:, 2])
        points = np.delete(points, np.array([row for rows in covered for row in rows], int), axis=0)
        flux = np.append(scene.flux, np.zeros(len(points)))
        points = np.vstack([scene.points, points])
        # In order of row, neighbours on the chip are neighbours in memory.
        order = np.argsort(points[:, 1])
        scene.points, scene.flux = points[order], flux[order]


def _to_total(scene: Scene) -> float:
    """Give the factor that puts fitted fluxes on the scale of the apertures' total ones."""
    psf, template = scene.model.psf, scene.template
    radius, middle = APERTURE * psf.fwhm, np.array(template.shape[::-1]) // 2
    stamp = template.stamps(middle[None].astype(float))[0]
    within = sep.sum_circle(stamp, [template.reach], [template.reach], radius, subpix=0)[0][0]
    return float(within / psf.response(np.array([radius]), np.zeros(1))[0, 0])
