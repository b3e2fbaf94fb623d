"""Fit the fluxes and places of a scene's sources, all together.

photutils' own fitter takes each group through astropy's models, which needs minutes for a cluster.
One set of `normal_equations` for the whole chip needs a fraction of a second.
"""

import numpy as np

from ..support.neighbours import close_pairs, nearest, strips
from .normal_equations import NormalEquations
from .scene import Scene

#: Each star is fitted on a square that reaches this far, in FWHM, and holds most of its light.
_FIT_REACH = 0.9
#: No step moves a star farther than this, in FWHM, within which its light changes about linearly.
_LONGEST_STEP = 0.2
#: A source has settled once its step is shorter than this, in FWHM, which costs 0.5% of its flux.
_SETTLED = 0.05
#: So many steps can carry a star a whole FWHM.
_MOST_STEPS = 5
#: A little damping keeps a close pair from trading flux without end.
_DAMPING = 1e-4


def fit_step(
    scene: Scene, rows: np.ndarray, freedom: np.ndarray, anchors: np.ndarray | None = None
) -> np.ndarray:
    """Take one Gauss-Newton step in the fluxes and places of some sources, in place.

    Parameters
    ----------
    scene, rows
        The model, and the sources to fit. The others stay as they are, and so do coreless stars.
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
    is_free = ~scene.is_coreless[rows]
    rows = rows[is_free]
    if not len(rows):
        return confusion
    equations, pull = _equations(scene, rows)

    # A source with no usable pixel keeps its flux.
    equations.own[0, 0] = (1 + _DAMPING) * equations.own[0, 0] + 1e-20
    stiffness = freedom[is_free] ** -2.0
    equations.own[1, 1] += stiffness
    equations.own[2, 2] += stiffness
    if anchors is not None:
        pull[1:] += stiffness * (anchors[is_free] - scene.points[rows]).T

    solution = equations.solve(pull)
    flux, x, y = solution.step
    longest = _LONGEST_STEP * scene.fwhm
    moves = np.clip(np.column_stack([x, y]), -longest, longest)
    scene.change(rows, scene.points[rows] + moves, scene.flux[rows] + flux)
    confusion[is_free] = solution.confusion
    return confusion


def settle(scene: Scene, rows: np.ndarray, freedom: np.ndarray, anchors: np.ndarray) -> np.ndarray:
    """Call `fit_step` until the sources have stopped moving; its arguments and result are the same.

    Parameters
    ----------
    scene, rows, freedom, anchors
        As for `fit_step`.
    """
    # With the wrong fluxes a close pair would move the wrong way, so the first step holds the places.
    fit_step(scene, rows, freedom / 1000)
    if scene.model.is_crowded:
        scene.level()
    before = scene.points[rows]
    confusion = fit_step(scene, rows, freedom, anchors)

    for _ in range(_MOST_STEPS - 2):
        moves = np.linalg.norm(scene.points[rows] - before, axis=1)
        before = scene.points[rows]
        # Only the sources that share pixels with one that is still moving need be fitted again.
        distance, _ = nearest(before[moves > _SETTLED * scene.fwhm], before, 1, 2 * scene.fwhm)
        again = np.isfinite(distance[:, 0])
        if not again.any():
            break
        fit_step(scene, rows[again], freedom[again], anchors[again])
    return confusion


def _equations(scene: Scene, rows: np.ndarray) -> tuple[NormalEquations, np.ndarray]:
    """Give the normal equations for a change in some sources' flux, x and y, and their pull."""
    points = scene.points[rows]
    reach = max(round(_FIT_REACH * scene.fwhm), 2)
    side = 2 * reach + 1
    columns = np.empty((len(rows), 3, side, side), "f4")
    pull = np.empty((3, len(rows)))
    for part in strips((len(rows), side**2)):
        cutouts = scene.cutouts(points[part], reach)
        root = np.sqrt(scene.weights(cutouts, cutouts.light))
        stamps = scene.template.stamps(points[part], reach + 2)
        columns[part] = root[:, None] * changes_of(stamps, scene.flux[rows[part]])
        pull[:, part] = np.einsum("sayx,syx->as", columns[part], root * cutouts.residual)

    centers = np.rint(points).astype(int)
    first, second, _ = close_pairs(centers, centers, np.sqrt(2) * side)
    overlap = np.abs(centers[first] - centers[second]).max(axis=1, initial=0) < side
    once = overlap & (first < second)
    return NormalEquations.of(columns, centers, first[once], second[once]), pull


def changes_of(stamps: np.ndarray, flux: np.ndarray) -> np.ndarray:
    """Give what a unit more flux, x and y would add to some stars' light.

    The stamps lose two pixels all round, and the result has the shape (stars, 3, side, side).
    """
    light = np.maximum(flux, 0).astype("f4")[:, None, None] * stamps
    along_x = _slope(light)
    along_y = _slope(light.mT).mT
    return np.stack([stamps[:, 2:-2, 2:-2], along_x, along_y], axis=1)


def _slope(stamps: np.ndarray) -> np.ndarray:
    """Give the change of some stamps as their stars move one pixel along the last axis.

    The stencil has five points, since three fall a fifth short on a star that is 2.5 pixels wide.
    """
    rows = stamps[:, 2:-2]
    near = rows[:, :, 1:-3] - rows[:, :, 3:-1]
    far = rows[:, :, :-4] - rows[:, :, 4:]
    return (8 * near - far) / 12
