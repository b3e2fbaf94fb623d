"""Notice stars that the locus does not expect: a cluster's members, or stars inside the dust."""

import numpy as np

from ..columns.bands import colors_to_magnitudes
from ..regression.mixture import NODE_SPACING, Nodes
from ..regression.residuals import Residuals
from ..support.robust import median

_FEWEST_STARS = 40
#: The height of a cell in the colour-magnitude diagram, in mag; its width is one blob.
_CELL = 0.6
_DUST_SIGMA = 2.8


def sequence_share(residuals: Residuals, nodes: Nodes, features: np.ndarray | None) -> float:
    """Give the share of stars that crowd into one sequence in colour and magnitude.

    The field's stars fill the diagram smoothly. This counts those beyond what a smooth model,
    with the same distributions of colour and of magnitude, could hold by chance.

    Parameters
    ----------
    residuals, nodes
        The stars, and the blobs along the locus.
    features
        Shape (stars, features): what the population's model knows of each star.
    """
    count = len(residuals.rows)
    if count < _FEWEST_STARS:
        return 0.0
    magnitudes = residuals.magnitudes[:, 1]
    rows = np.clip((magnitudes - median(magnitudes)) // _CELL + 12, 0, 23).astype(int)
    cells = np.bincount(residuals.nearest * 24 + rows, minlength=24 * len(nodes.mean)).reshape(
        -1, 24
    )
    in_row = rows[:, None] == np.arange(24)
    typical = (
        None
        if features is None
        else in_row.T @ features[residuals.rows] / np.maximum(in_row.sum(axis=0), 1)[:, None]
    )
    smooth = np.exp(nodes.log_weights(typical)) * cells.sum(axis=0)
    # A cut in colour is no cluster, so broad stretches of the locus keep their own numbers.
    window = np.exp(-0.5 * (np.subtract.outer(*[np.arange(len(cells))] * 2) / 3) ** 2)
    for _ in range(2):
        smooth *= (window @ cells.sum(axis=1) / (window @ smooth.sum(axis=1)))[:, None]
        smooth *= cells.sum(axis=0) / (smooth.sum(axis=0) + 1e-9)
    crowded = cells > 1.5 * smooth + 2.5 * np.sqrt(smooth) + 1.5
    return float(np.sum((cells - smooth)[crowded]) / count)


def crowd_share(points: np.ndarray) -> float:
    """Give the share of stars that crowd into one part of the field, from positions within ±1."""
    if len(points) < _FEWEST_STARS:
        return 0.0
    side = int(np.clip(np.sqrt(len(points) / 8), 3, 12))
    column, row = np.clip((points.T + 1) / 2 * side, 0, side - 1).astype(int)
    cells = np.bincount(row * side + column)
    if np.count_nonzero(cells) < side**2 / 2.5:
        return 0.0  # Separate patches of sky, whose depths may differ.
    usual = np.percentile(cells[cells > 0], 60)
    return float(np.sum(cells[cells > 2.5 * usual + 3 * np.sqrt(usual)] - usual) / len(points))


def dust_step(residuals: Residuals, reddening: np.ndarray) -> float:
    """Give the E(B-V) by which the farther stars are redder than the nearer, if that is clear.

    Only the M dwarfs can show it: dust moves the blue stars along the locus.
    """
    count = len(residuals.rows)
    if count < _FEWEST_STARS / 2:
        return 0.0
    # A dwarf's absolute magnitude rises by about three for each magnitude along the locus.
    distance = residuals.magnitudes[:, 1] - 3 * NODE_SPACING * residuals.nearest
    edges = np.sort(distance)[(np.array([0.1, 0.2, 0.3, 0.45]) * count).astype(int)]
    behind = residuals.centered((distance[:, None] > edges).astype(float))
    dimming = colors_to_magnitudes(reddening)
    information = (residuals.information @ dimming @ dimming) @ behind**2 + 1e-9
    step = (residuals.score @ dimming) @ behind / information
    best = np.argmax(step * np.sqrt(information))
    return float(step[best]) if step[best] * np.sqrt(information[best]) > _DUST_SIGMA else 0.0
