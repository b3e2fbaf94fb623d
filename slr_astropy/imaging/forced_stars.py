"""Measure a field's objects as stars on one chip, at the places that all exposures share."""

from typing import NamedTuple

import numpy as np

from ..columns.photometry import SourceFlag
from ..matching.pairing import spread
from ..support.neighbours import nearest
from .apertures import sum_circles
from .background import Sky
from .exposure import Chip
from .hosts import find_nuclei, has_uneven_surroundings, is_wide, measure_on_host
from .scene import Scene
from .star_photometry import measure_isolated, measure_stars
from .stars import PointPhotometry, aperture_radii

#: An object's common place is good to about this, in FWHM, even where the exposures agree exactly.
_LEAST_PLACE_ERROR = 0.05
#: A target's place as a user gives it, and that of a star in a close pair, are good to about this.
_ROUGH_PLACE_ERROR = 0.12
#: A pair is close within this many FWHM, where it shows only one peak.
_CLOSE_PAIR = 0.8
#: From this S/N a star's own centroid is better than its common place.
_BRIGHT = 30.0


class Placement(NamedTuple):
    """Where the objects fall on one chip."""

    #: The objects on it, their pixel positions, and each one's row in its sources or -1.
    objects: np.ndarray
    points: np.ndarray
    rows: np.ndarray
    #: Pixels per unit of the union's plane.
    scale: float


class Roles(NamedTuple):
    """How each object is measured. It is the same in every exposure, so that no light curve jumps."""

    #: The objects that are surely stars, whose light is subtracted from the galaxies.
    sure: np.ndarray
    #: Those that are fitted together with their neighbours.
    is_fitted: np.ndarray
    is_target: np.ndarray
    #: Those that were plainly wider than a star when they were detected.
    is_wide: np.ndarray

    def of(self, objects: np.ndarray) -> "Roles":
        """Give the roles of some of the objects."""
        return Roles(*(part[objects] for part in self))


def measure_as_stars(
    sky: Sky, chip: Chip, place: Placement, roles: Roles, sharpest: float, in_apertures: bool
) -> tuple[PointPhotometry, Scene]:
    """Fit the scene of the objects on a chip; give their photometry, and the scene.

    Parameters
    ----------
    sky, chip
        The pixels, and what the first pass found on them.
    place, roles
        The objects that lie on the chip.
    sharpest : float
        The seeing of the field's sharper exposures, in the units of its plane.
    in_apertures : bool
        Whether even fitted stars are measured in apertures, with their neighbours subtracted.
    """
    fwhm = chip.model.psf.fwhm
    is_detected = place.rows >= 0
    found = PointPhotometry(*(spread(part, place.rows, 0) for part in chip.photometry))
    centroids = chip.points[place.rows]
    is_saturated = spread(chip.is_saturated, place.rows, False)
    is_bright = (found.flux > _BRIGHT * found.noise) & spread(chip.is_star, place.rows, False)

    # An isolated star keeps its own centroid, and so the measurement that it has already.
    is_done = is_detected & ~roles.is_fitted
    anchors = np.where((is_done | is_saturated)[:, None], centroids, place.points)
    misses = np.linalg.norm(centroids - place.points, axis=1)[is_bright]
    registration_error = np.median(misses) if len(misses) else 0.0
    freedom = np.full(len(anchors), np.hypot(registration_error, _LEAST_PLACE_ERROR * fwhm))
    distance, _ = nearest(anchors, anchors, 2, fwhm)
    is_rough = roles.is_target | (distance[:, 1] < _CLOSE_PAIR * fwhm)
    freedom[is_rough] = np.hypot(registration_error, _ROUGH_PLACE_ERROR * fwhm)

    scene = Scene(
        sky,
        chip.model,
        chip.template,
        ceiling=chip.ceiling(sky),
        points=np.where(is_bright[:, None], centroids, anchors),
        flux=found.flux / sky.unit,
        is_saturated=is_saturated,
        is_fitted=roles.is_fitted,
    )
    scene.resolution = min(sharpest * place.scale, fwhm)
    fitted = np.flatnonzero(roles.is_fitted)
    confusion = np.ones(len(anchors))
    confusion[fitted] = scene.settle(fitted, freedom[fitted], anchors[fitted])

    rows = np.flatnonzero(~is_done & ~scene.is_drawn)
    radii = aperture_radii(fwhm)[:2]
    isolated = measure_isolated(scene, rows, sum_circles(sky, scene.points[rows], radii))
    isolated.flags[scene.holds_saturation(scene.points[rows], radii[1])] |= SourceFlag.SATURATED
    found.enter(rows, isolated)
    rows = np.flatnonzero(scene.is_drawn)
    by_template = roles.is_fitted & (not in_apertures)
    found.enter(rows, measure_stars(scene, rows, by_template[rows], confusion[rows]))

    targets = np.flatnonzero(roles.is_target & ~is_saturated)
    is_galaxy = (roles.is_wide | is_wide(found)) & (~roles.sure | roles.is_target)
    for row, is_uneven in zip(targets, has_uneven_surroundings(scene, targets)):
        nuclei = find_nuclei(scene, row, is_galaxy)
        if nuclei or is_uneven:
            on_host = measure_on_host(
                scene,
                row,
                nuclei=nuclei,
                is_star=roles.sure,
                anchors=anchors,
                freedom=freedom,
                is_fitted=not in_apertures,
            )
            found.enter(np.array([row]), on_host)

    is_defect = spread(chip.photometry.flags, place.rows, 0) & SourceFlag.MISSHAPEN != 0
    found.flags[is_defect] |= SourceFlag.MISSHAPEN
    found.flags[~is_detected] |= SourceFlag.FORCED
    return found, scene
