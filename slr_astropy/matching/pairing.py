"""Pair two lists of points, one to one."""

from typing import NamedTuple

import numpy as np

from ..support.neighbours import nearest
from ..support.sky import ARCSEC_PER_RADIAN, unit_vectors


class Pairs(NamedTuple):
    """Indices of paired points, and for each list which points had more than one candidate."""

    first: np.ndarray
    second: np.ndarray
    first_ambiguous: np.ndarray
    second_ambiguous: np.ndarray

    def unambiguous(self) -> tuple[np.ndarray, np.ndarray]:
        """Give only the pairs with no other candidate on either side."""
        clear = ~(self.first_ambiguous[self.first] | self.second_ambiguous[self.second])
        return self.first[clear], self.second[clear]


def pair_points(first: np.ndarray, second: np.ndarray, radius: float) -> Pairs:
    """Pair points that are each other's nearest within a radius; NaN points pair with none."""
    rows = [np.flatnonzero(np.isfinite(points).all(axis=1)) for points in (first, second)]
    ambiguous = [np.zeros(len(points), bool) for points in (first, second)]
    if not (len(rows[0]) and len(rows[1])):
        return Pairs(rows[0][:0], rows[1][:0], *ambiguous)
    own = first[rows[0]], second[rows[1]]
    near = []
    for side in (0, 1):
        distance, index = nearest(own[1 - side], own[side], 2, radius)
        crowded = np.isfinite(distance[:, 1])
        ambiguous[side][rows[side][crowded]] = True
        ambiguous[1 - side][rows[1 - side][index[crowded].ravel()]] = True
        near.append(np.where(np.isfinite(distance[:, 0]), index[:, 0], -1))
    mutual = np.flatnonzero((near[0] >= 0) & (near[1][near[0]] == np.arange(len(near[0]))))
    return Pairs(rows[0][mutual], rows[1][near[0][mutual]], *ambiguous)


def pair_on_sky(first: np.ndarray, second: np.ndarray, radius: float) -> Pairs:
    """Pair positions in degrees, anywhere on the sky, within a radius in arcseconds."""
    return pair_points(unit_vectors(first), unit_vectors(second), radius / ARCSEC_PER_RADIAN)


def spread(values: np.ndarray, rows: np.ndarray, fill: float) -> np.ndarray:
    """Give a list's values for every object, with ``fill`` where its row is -1."""
    return np.append(values, [fill])[rows]
