"""Put saturated stars into a scene, so that their wings are not taken for their neighbours' light.

`saturation` finds them. Their own magnitudes stay flagged, whatever is done here.
"""

import numpy as np

from ..support.neighbours import close_pairs
from ..support.robust import median
from .scene import Scene

#: A saturated star's core is lost within this radius, in FWHM, and its wings lie beyond.
_CORE_RADIUS = 1.5
#: A star is fitted like any other if no more than this share of its pixels within 1 FWHM is lost.
_MOST_LOST = 0.35
#: Where the profile is below this share of its peak, a pixel says nothing of the star.
_FAINTEST_WING = 1e-4


def allow_for_saturation(scene: Scene) -> None:
    """Mark the cores that were painted over, and give coreless stars the flux of their wings."""
    rows = np.flatnonzero(scene.is_saturated & scene.is_drawn)
    if not len(rows):
        return
    reach = scene.template.reach
    radii = np.hypot(*np.mgrid[-reach : reach + 1, -reach : reach + 1]) / scene.fwhm
    squares = scene.squares(scene.points[rows], reach)

    # A star that is saturated, with no pixel at the ceiling, has had its core painted over.
    in_core = radii < _CORE_RADIUS
    is_painted = ~np.any(scene.saturated(squares) & in_core, axis=(1, 2))
    if is_painted.any():
        scene.painted = np.zeros(scene.light.shape, bool)
        squares.add_to(scene.painted, scene.is_seen(squares) & in_core & is_painted[:, None, None])

    is_coreless = scene.saturated(squares)[:, radii < 1].mean(axis=1) > _MOST_LOST
    rows = rows[is_coreless]
    scene.is_coreless[rows] = True
    # Detection may have cut a star into pieces, of which only the brightest gets the wings.
    first, second, _ = close_pairs(scene.points[rows], scene.points[rows], reach)
    rows = np.delete(rows, first[scene.flux[rows[first]] < scene.flux[rows[second]]])
    missed = _missed_flux(scene, rows, radii)
    scene.change(rows, scene.points[rows], scene.flux[rows] + np.maximum(missed, 0))


def _missed_flux(scene: Scene, rows: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Give the flux that some stars' wings show beyond the model's; ``radii`` are a stamp's, in FWHM."""
    cutouts = scene.cutouts(scene.points[rows], len(radii) // 2)
    profile = scene.template.profile(radii * scene.fwhm)
    is_wing = (radii >= _CORE_RADIUS) & (profile > _FAINTEST_WING * profile.max())
    missed = np.zeros(len(rows))
    for index, (residual, usable) in enumerate(zip(cutouts.residual, cutouts.usable & is_wing)):
        if usable.any():
            # The median is not led astray by neighbours, or by the columns that charge bleeds into.
            missed[index] = median(residual[usable] / profile[usable])
    return missed
