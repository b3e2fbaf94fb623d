"""Find where a list of pixel positions lies on the sky, from the pattern of its stars.

As in astrometry.net (Lang et al. 2010, AJ 139, 1782), four stars give a code that no shift,
rotation or scale changes. Stars and their nearest neighbours give the codes, at several depths of
each list, so one depth of the reference is as dense as the image whatever its scale is. astroalign
and twirl compare only the brightest few of two lists that cover the same sky.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ..support.sky import field_center, separation, to_plane
from .pairing import pair_points
from .registration import SkyMap, Warp, poisson_tail, refine_warp

#: How many of the image's brightest stars make each of its sets of codes.
_IMAGE_DEPTHS = (8, 12, 18, 27, 40, 60, 90)
#: The reference's depths double from the first to the last.
_FIRST_DEPTH = 12
_LAST_DEPTH = 25_000
#: Each star makes codes with every three of this many neighbours, in the image and in the reference.
_IMAGE_NEIGHBOURS = 7
_REFERENCE_NEIGHBOURS = 5
_CODE_TOLERANCE = 0.012
#: A trial is first judged on this many stars, and this many of the best trials are then refined.
_JUDGES = 40
_REFINED = 4
#: Stars agree within this many pixels, or within the next share of the image if that is more.
_TOLERANCE = 2.5
_TOLERANCE_SHARE = 1e-3
#: A solution is accepted if chance gives as many matches this seldom. Some 10⁴ are tried.
_CHANCE = 1e-10
#: No camera has a pixel outside this range, in arcseconds.
_SCALES = (0.01, 400.0)
#: The radii in degrees that are searched about a pointing if the scale is not known.
_RADII = (0.2, 0.6, 2.0)
FEWEST_STARS = 7


class PlateSolution(NamedTuple):
    """A map from pixels to the sky, with how many stars agree with it and how well, in arcseconds."""

    sky_map: SkyMap
    n_stars: int
    scatter: float


def solve_plate(
    points: np.ndarray, reference: np.ndarray, pointings: np.ndarray, scale: float | None
) -> PlateSolution | None:
    """Give the solution, or None if chance could explain the best one.

    Parameters
    ----------
    points, reference : `numpy.ndarray`
        The stars' pixel positions, and the reference's in degrees; both from the brightest.
    pointings : `numpy.ndarray`
        Shape (guesses, 2): where to look first.
    scale : float or None
        A guess of the arcseconds per pixel.
    """
    if min(len(points), len(reference)) < FEWEST_STARS:
        return None
    size = float(np.linalg.norm(np.ptp(points, axis=0)))
    stars = _as_complex(points - (points.min(axis=0) + points.max(axis=0)) / 2)
    every = [_quads(stars[:depth], _IMAGE_NEIGHBOURS) for depth in _IMAGE_DEPTHS]
    quads = np.unique(np.sort(np.vstack(every), axis=1), axis=0)
    # A mirrored image has the codes of its conjugate.
    patterns = [(side, *_codes(side[quads])) for side in (stars, stars.conj())]
    tolerance = max(_TOLERANCE, _TOLERANCE_SHARE * size)
    for rows in _regions(reference, pointings, None if scale is None else scale * size / 3600):
        center = field_center(reference[rows])
        plane, depth = _as_complex(to_plane(reference[rows[:_LAST_DEPTH]], center)), _FIRST_DEPTH
        while depth < 2 * len(plane):
            for mirror, turn, middle in _trials(patterns, plane[:depth], 2 * tolerance):
                matrix = np.array([[turn.real, -turn.imag], [turn.imag, turn.real]]) * [1, mirror]
                shift = [middle.real, middle.imag] - matrix @ (
                    points.min(axis=0) + points.max(axis=0)
                ) / 2
                solution = _confirmed(
                    points, reference, SkyMap(center, Warp(matrix, shift)), tolerance
                )
                if solution is not None:
                    return solution
            depth *= 2
    return None


def _as_complex(points: np.ndarray) -> np.ndarray:
    return points[:, 0] + 1j * points[:, 1]


def _as_points(values: np.ndarray) -> np.ndarray:
    return np.stack([values.real, values.imag], axis=-1)


def _regions(
    reference: np.ndarray, pointings: np.ndarray, width: float | None
) -> Iterator[np.ndarray]:
    """Yield the reference's rows near each pointing, then farther out, and at last all of them."""
    for radius in _RADII if width is None else (0.7 * width, 2 * width):
        for pointing in pointings:
            rows = np.flatnonzero(separation(reference, pointing) < radius)
            if FEWEST_STARS <= len(rows) < 0.6 * len(reference):
                yield rows
    yield np.arange(len(reference))


def _quads(stars: np.ndarray, neighbours: int) -> np.ndarray:
    """List each star with every three of its nearest neighbours, by index."""
    count = min(neighbours + 1, len(stars))
    near = cKDTree(_as_points(stars)).query(_as_points(stars), count)[1]
    return near[:, [(0, *three) for three in combinations(range(1, count), 3)]].reshape(-1, 4)


def _codes(quads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the codes of groups of four, and the two stars of each that lie farthest apart.

    With those two at 0 and 1 in the complex plane, the code is where the other two lie.
    """
    orders = np.array(
        [(*pair, *sorted({0, 1, 2, 3} - set(pair))) for pair in combinations(range(4), 2)]
    )
    longest = np.abs(quads[:, orders[:, 0]] - quads[:, orders[:, 1]]).argmax(axis=1)
    quads = np.take_along_axis(quads, orders[longest], axis=1)
    inner = (quads[:, 2:] - quads[:, :1]) / (quads[:, 1:2] - quads[:, :1] + 1e-12)
    is_reversed = inner.real.sum(axis=1, keepdims=True) > 1
    inner = np.sort(np.where(is_reversed, 1 - inner, inner), axis=1)
    return _as_points(inner).reshape(-1, 4), np.where(is_reversed, quads[:, 1::-1], quads[:, :2])


def _trials(
    patterns: list[tuple[np.ndarray, np.ndarray, np.ndarray]], plane: np.ndarray, tolerance: float
) -> list[tuple[int, complex, complex]]:
    """Give the likeliest maps that equal codes suggest: the parity, then a and b of a z + b."""
    neighbours = _IMAGE_NEIGHBOURS if len(plane) < 1000 else _REFERENCE_NEIGHBOURS
    codes, ends = _codes(plane[_quads(plane, neighbours)])
    tree, trials = cKDTree(_as_points(plane)), []
    for mirror, (stars, own_codes, own_ends) in zip((1, -1), patterns):
        distance, index = cKDTree(own_codes).query(codes, distance_upper_bound=_CODE_TOLERANCE)
        theirs, ours = ends[np.isfinite(distance)], own_ends[index[np.isfinite(distance)]]
        turn = (theirs[:, 1] - theirs[:, 0]) / (ours[:, 1] - ours[:, 0] + 1e-12)
        middle = theirs[:, 0] - turn * ours[:, 0]
        apart = tree.query(_as_points(middle[:, None] + turn[:, None] * stars[:_JUDGES]), 3)[0]
        reach = tolerance * np.abs(turn)[:, None]
        # A match counts by how unlikely it is among the reference's stars there.
        odds = np.log(1 + apart[..., 2] ** 2 / (3 * reach**2 + 1e-12)) * (apart[..., 0] < reach)
        is_possible = (
            (np.abs(turn) > _SCALES[0])
            & (np.abs(turn) < _SCALES[1])
            & (np.count_nonzero(odds, axis=1) > 4)
        )
        scores = np.where(is_possible, odds.sum(axis=1), 0)
        trials += [
            (scores[best], mirror, turn[best], middle[best])
            for best in np.argsort(-scores)[:_REFINED]
            if scores[best]
        ]
    return [trial[1:] for trial in sorted(trials, key=lambda trial: -trial[0])[:_REFINED]]


def _confirmed(
    points: np.ndarray, reference: np.ndarray, trial: SkyMap, tolerance: float
) -> PlateSolution | None:
    """Refine a trial on the stars in its footprint, if more agree with it than chance allows."""
    low, high = points.min(axis=0) - 5 * tolerance, points.max(axis=0) + 5 * tolerance
    center, reach = trial((low + high)[None] / 2)[0], tolerance * trial.scale
    near = reference[
        np.abs(reference[:, 1] - center[1]) < trial.scale * np.linalg.norm(high - low) / 3600
    ]
    pixels = trial.undo(near)
    inside = np.all((pixels > low) & (pixels < high), axis=1)
    near, pixels = near[inside], pixels[inside]
    if len(near) < FEWEST_STARS:
        return None
    bright, rivals = points[: 2 * _JUDGES], pixels[: 3 * min(len(points), 2 * _JUDGES)]
    # Displaced copies show how often stars agree by chance, however they cluster.
    shifts = 6 * tolerance * _as_points(np.exp(2j * np.pi * np.arange(8) / 8))
    displaced = np.mean(
        [len(pair_points(bright + shift, rivals, 2 * tolerance).first) for shift in shifts]
    )
    even = len(bright) * len(rivals) * np.pi * (2 * tolerance) ** 2 / np.prod(high - low)
    chance = float(np.maximum(displaced, even))
    if len(pair_points(bright, rivals, 2 * tolerance).first) - 4 < 2 * chance:
        return None
    plane = to_plane(near, center)
    # About the image's own middle, the map is most nearly linear.
    linear = np.linalg.lstsq(np.column_stack([pixels, np.ones(len(pixels))]), plane, None)[0]
    warp = Warp(linear[:2].T, linear[2])
    deep = plane[: 3 * min(len(points), 600)]
    warp = refine_warp(deep, points, warp, reach, (3, 2))
    matched = len(pair_points(warp(bright), plane[: len(rivals)], reach).first)
    # Four stars agree by construction, and a higher order buys a few more.
    spare = matched - max(4, len(warp.coefficients) + 1)
    if spare < max(chance, 1) or poisson_tail(spare, chance / 4) > _CHANCE:
        return None
    first, second = pair_points(warp(points), deep, reach).unambiguous()
    scatter = np.median(np.linalg.norm(warp(points[first]) - deep[second], axis=1))
    return PlateSolution(SkyMap(center, warp), len(first), float(scatter))
