"""Suggest how one list of stars may lie on another, at any turn, scale and mirroring.

As in astrometry.net (Lang et al. 2010, AJ 139, 1782), four stars, a *quad*, give a code that no shift,
turn or scale changes. Stars and their nearest neighbours give the codes, at several depths of each
list, so one depth of the reference is as dense as the image whatever its scale is. Both `registration`
and the plate solver try these suggestions, and judge them for themselves.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from .pairing import pixel_tolerance
from .warp import Warp, as_complex, as_points

QUAD = 4
#: The reference's depths double from the first to the last.
_FIRST_DEPTH = 12
DEEPEST = 25_000
#: How many of the image's brightest stars make each of its sets of codes. Each is half as many again.
_IMAGE_DEPTHS = (8, 12, 18, 27, 40, 60, 100, 170, 300, 600)
#: Each star makes a quad with every three of this many neighbours: 35 in a short list, and 10 in a
#: long one, where stars are plenty.
_MANY_NEIGHBOURS = 7
_FEW_NEIGHBOURS = 5
#: Codes agree within this, which is an error of half a pixel in a quad of 40.
_CODE_TOLERANCE = 0.012
#: A trial is scored on this many stars about its quad, its *judges*. At each depth the next number
#: of trials are suggested.
_JUDGES = 20
_SUGGESTED = 4
#: Two stars beyond the quad must agree, if the image has them.
_FEWEST_AGREEING = 6
#: No camera has a pixel outside this range, in arcseconds.
SCALES = (0.01, 400.0)


class _Quads(NamedTuple):
    """An image's quads, as it is or in a mirror. Positions are complex numbers."""

    codes: cKDTree
    #: Shape (quads, 2): the two stars that lie farthest apart.
    ends: np.ndarray
    #: Shape (quads, judges); NaN where the image has too few stars.
    judges: np.ndarray
    is_mirrored: bool


class StarPatterns:
    """The quads of a list of four or more stars, from the brightest, to look for in other lists."""

    def __init__(self, points: np.ndarray) -> None:
        stars = as_complex(points)
        quads = []
        judges = []
        for depth in sorted({min(depth, len(stars)) for depth in _IMAGE_DEPTHS}):
            members = _quads_of(stars[:depth], is_long=depth >= 150)
            distances, nearby = cKDTree(points[:depth]).query(points[:depth], _JUDGES)
            quads.append(members)
            judges.append(np.where(np.isfinite(distances), nearby, -1)[members[:, 0]])
        _, distinct = np.unique(np.sort(np.vstack(quads), axis=1), axis=0, return_index=True)
        quad_rows = np.vstack(quads)[distinct]
        judge_rows = np.vstack(judges)[distinct]

        self._sides = []
        for is_mirrored, seen in ((False, stars), (True, stars.conj())):
            codes, ends = quad_codes(seen[quad_rows])
            # The row -1 stands for no star.
            placed_judges = np.append(seen, np.nan)[judge_rows]
            self._sides.append(_Quads(cKDTree(codes), ends, placed_judges, is_mirrored))
        # A trial rests on only two stars, so its judges are allowed twice the usual error.
        self._tolerance = 2 * pixel_tolerance(points)
        self._fewest = int(np.clip(len(stars) - 2, QUAD, _FEWEST_AGREEING))

    def trials(self, reference: np.ndarray) -> Iterator[Warp]:
        """Yield the likeliest maps on to a reference's plane, from its brightest stars downward."""
        stars = as_complex(reference[:DEEPEST])
        if len(stars) < QUAD:
            return
        depth = _FIRST_DEPTH
        while True:
            yield from self._trials_on(stars[:depth])
            if depth >= len(stars):
                return
            depth *= 2

    def _trials_on(self, stars: np.ndarray) -> list[Warp]:
        codes, ends = quad_codes(stars[_quads_of(stars, is_long=len(stars) >= 1000)])
        tree = cKDTree(as_points(stars))
        scored = []
        for side in self._sides:
            distances, matched = side.codes.query(codes, distance_upper_bound=_CODE_TOLERANCE)
            is_matched = np.isfinite(distances)
            theirs = ends[is_matched]
            ours = side.ends[matched[is_matched]]
            judges = side.judges[matched[is_matched]]

            # The map a z + b that lays the ends of our quad on those of theirs.
            turn = (theirs[:, 1:] - theirs[:, :1]) / (ours[:, 1:] - ours[:, :1] + 1e-12)
            mapped = theirs[:, :1] + turn * (judges - ours[:, :1])
            apart, partners = tree.query(as_points(np.nan_to_num(mapped, nan=1e9)), 4)
            scale = np.abs(turn)
            reach = self._tolerance * scale
            agrees = (apart[..., 0] < reach) & (scale > SCALES[0]) & (scale < SCALES[1])

            # A match counts by how unlikely it is there: a circle out to the fourth nearest star
            # holds three others.
            rarity = apart[..., 3] ** 2 / (3 * reach**2 + 1e-12)
            scores = np.sum(np.log(rarity + 1e-3) * agrees, axis=1)
            possible = np.flatnonzero(agrees.sum(axis=1) >= min(self._fewest, len(stars)))
            for trial in possible[np.argsort(-scores[possible])][:_SUGGESTED]:
                seen = judges[trial, agrees[trial]]
                if side.is_mirrored:
                    seen = seen.conj()
                known = stars[partners[trial, agrees[trial], 0]]
                warp = Warp.similar(as_points(seen), as_points(known), side.is_mirrored)
                if SCALES[0] < warp.magnification < SCALES[1]:
                    scored.append((scores[trial], warp))
        scored.sort(key=lambda entry: -entry[0])
        return [warp for _, warp in scored[:_SUGGESTED]]


def _quads_of(stars: np.ndarray, is_long: bool) -> np.ndarray:
    """List each star with every three of its nearest neighbours, by index: shape (quads, 4)."""
    neighbours = _FEW_NEIGHBOURS if is_long else _MANY_NEIGHBOURS
    count = min(neighbours + 1, len(stars))
    _, nearby = cKDTree(as_points(stars)).query(as_points(stars), count)
    choices = [(0, *three) for three in combinations(range(1, count), 3)]
    return nearby[:, choices].reshape(-1, QUAD)


def quad_codes(quads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the codes of quads, shape (quads, 4), and the two stars of each that lie farthest apart.

    With those two at 0 and 1 in the complex plane, the code is where the other two lie.
    """
    orders = np.array(
        [(*pair, *sorted({0, 1, 2, 3} - set(pair))) for pair in combinations(range(QUAD), 2)]
    )
    lengths = np.abs(quads[:, orders[:, 0]] - quads[:, orders[:, 1]])
    quads = np.take_along_axis(quads, orders[lengths.argmax(axis=1)], axis=1)
    start = quads[:, :1]
    end = quads[:, 1:2]
    inner = (quads[:, 2:] - start) / (end - start + 1e-12)

    # Either end may be the 0, and the inner stars may come in either order. One choice is kept.
    is_reversed = inner.real.sum(axis=1, keepdims=True) > 1
    inner = np.sort(np.where(is_reversed, 1 - inner, inner), axis=1)
    ends = np.where(is_reversed, quads[:, 1::-1], quads[:, :2])
    return as_points(inner).reshape(-1, 4), ends
