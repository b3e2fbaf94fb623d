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
_IMAGE_DEPTHS = (8, 12, 18, 27, 40, 60, 100, 170, 300, 600)
#: The reference's depths double from the first to the last.
_FIRST_DEPTH = 12
_LAST_DEPTH = 25_000
#: Each star makes codes with every three of this many neighbours, in the image and in the reference.
_IMAGE_NEIGHBOURS = 7
_REFERENCE_NEIGHBOURS = 5
_CODE_TOLERANCE = 0.012
#: A trial is first judged on this many stars about its four, and this many of the best are refined.
_JUDGES = 20
_REFINED = 4
#: A solution is judged on this many of the image's stars, against three times as many.
_MOST_JUDGES = 300
#: Stars agree within this many pixels, or within the next share of the image if that is more.
_TOLERANCE = 2.5
_TOLERANCE_SHARE = 1e-3
#: A solution is accepted if chance gives as many matches this seldom. Some 10⁴ are tried.
_CHANCE = 1e-10
_PROMISING = 1e-3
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
    size, stars = float(np.linalg.norm(np.ptp(points, axis=0))), _as_complex(points)
    depths = sorted({min(depth, len(stars)) for depth in _IMAGE_DEPTHS})
    quads, judges = (
        np.vstack(part) for part in zip(*(_quads_and_judges(stars[:depth]) for depth in depths))
    )
    first = np.unique(np.sort(quads, axis=1), axis=0, return_index=True)[1]
    # A mirrored image has the codes of its conjugate.
    patterns = [_Pattern.of(side, quads[first], judges[first]) for side in (stars, stars.conj())]
    tolerance = max(_TOLERANCE, _TOLERANCE_SHARE * size)
    for rows in _regions(reference, pointings, None if scale is None else scale * size / 3600):
        center = field_center(reference[rows])
        plane, depth = _as_complex(to_plane(reference[rows[:_LAST_DEPTH]], center)), _FIRST_DEPTH
        while depth < 2 * len(plane):
            for warp in _trials(patterns, plane[:depth], 2 * tolerance):
                if solution := _confirmed(points, reference, SkyMap(center, warp), tolerance):
                    return solution
            depth *= 2
    return None


class _Pattern(NamedTuple):
    """The image's codes, and for each its two farthest stars and those about it; all as complex numbers."""

    codes: cKDTree
    ends: np.ndarray
    judges: np.ndarray

    @classmethod
    def of(cls, stars: np.ndarray, quads: np.ndarray, judges: np.ndarray) -> "_Pattern":
        """Take stars, with the indices of their groups of four and of each group's judges."""
        codes, ends = _codes(stars[quads])
        return cls(cKDTree(codes), ends, np.append(stars, np.nan)[judges])


def _quads_and_judges(stars: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    quads = _quads(stars, _IMAGE_NEIGHBOURS if len(stars) < 150 else _REFERENCE_NEIGHBOURS)
    distance, judges = cKDTree(_as_points(stars)).query(_as_points(stars), _JUDGES)
    return quads, np.where(np.isfinite(distance), judges, -1)[quads[:, 0]]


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


def _trials(patterns: list[_Pattern], plane: np.ndarray, tolerance: float) -> list[Warp]:
    """Give the likeliest of the maps a z + b that equal codes suggest, each fitted to its judges."""
    neighbours = _IMAGE_NEIGHBOURS if len(plane) < 1000 else _REFERENCE_NEIGHBOURS
    codes, ends = _codes(plane[_quads(plane, neighbours)])
    tree, trials = cKDTree(_as_points(plane)), []
    for mirror, pattern in zip((1, -1), patterns):
        distance, index = pattern.codes.query(codes, distance_upper_bound=_CODE_TOLERANCE)
        theirs, index = ends[np.isfinite(distance)], index[np.isfinite(distance)]
        ours, judges = pattern.ends[index], pattern.judges[index]
        turn = (theirs[:, 1:] - theirs[:, :1]) / (ours[:, 1:] - ours[:, :1] + 1e-12)
        apart, partners = tree.query(
            _as_points(np.nan_to_num(theirs[:, :1] + turn * (judges - ours[:, :1]), nan=1e9)), 4
        )
        reach = tolerance * np.abs(turn)
        agrees = (apart[..., 0] < reach) & (np.abs(turn) > _SCALES[0]) & (np.abs(turn) < _SCALES[1])
        # A match counts by how unlikely it is among the reference's stars there.
        scores = np.sum(np.log(apart[..., 3] ** 2 / (3 * reach**2 + 1e-12) + 1e-3) * agrees, axis=1)
        for best in np.argsort(-scores * (agrees.sum(axis=1) > 5))[:_REFINED]:
            if agrees[best].sum() > 5:
                seen, known = judges[best, agrees[best]], plane[partners[best, agrees[best], 0]]
                a = np.vdot(seen - seen.mean(), known) / np.vdot(seen - seen.mean(), seen)
                matrix = np.array([[a.real, -a.imag], [a.imag, a.real]]) * [1, mirror]
                trials.append(
                    (scores[best], Warp(matrix, _as_points(known.mean() - a * seen.mean())))
                )
    return [warp for _, warp in sorted(trials, key=lambda trial: -trial[0])[:_REFINED]]


def _confirmed(
    points: np.ndarray, reference: np.ndarray, trial: SkyMap, tolerance: float
) -> PlateSolution | None:
    """Refine a trial on the stars in its footprint, if more agree with it than chance allows."""
    if not _SCALES[0] < trial.scale < _SCALES[1]:
        return None
    low, high = points.min(axis=0) - 5 * tolerance, points.max(axis=0) + 5 * tolerance
    center, reach = trial((low + high)[None] / 2)[0], tolerance * trial.scale
    near = reference[
        np.abs(reference[:, 1] - center[1]) < trial.scale * np.linalg.norm(high - low) / 3600
    ]
    pixels = trial.undo(near)
    inside = np.all((pixels > low) & (pixels < high), axis=1)
    if inside.sum() < FEWEST_STARS:
        return None
    # The reference may cover only a part of the image.
    pixels, plane = pixels[inside], to_plane(near[inside], center)
    low, high = pixels.min(axis=0) - 2 * tolerance, pixels.max(axis=0) + 2 * tolerance
    bright = points[np.all((points > low) & (points < high), axis=1)][
        : min(_MOST_JUDGES, 2 * len(plane))
    ]
    rivals = plane[: 3 * len(bright)]
    # About the image's own middle, the map is most nearly linear.
    linear = Warp.fitted(pixels, plane, 1)
    if len(bright) < FEWEST_STARS or _chance(linear(bright), rivals, 2 * reach, 4) > _PROMISING:
        return None
    warp = refine_warp(rivals, bright, linear, reach, (2, 2))
    # Four stars agree by construction, and a higher order buys a few more.
    if _chance(warp(bright), rivals, reach, max(4, len(warp.coefficients) + 1)) > _CHANCE:
        return None
    deep = plane[: 3 * min(len(points), 2 * _MOST_JUDGES)]
    warp = refine_warp(deep, points, Warp.fitted(bright, warp(bright), 1), reach, (3, 2))
    first, second = pair_points(warp(points), deep, reach).unambiguous()
    if len(first) < FEWEST_STARS - 1:
        return None
    scatter = np.median(np.linalg.norm(warp(points[first]) - deep[second], axis=1))
    return PlateSolution(SkyMap(center, warp), len(first), float(scatter))


def _chance(mapped: np.ndarray, rivals: np.ndarray, reach: float, fitted: int) -> float:
    """Give the chance of so many matches beyond the ``fitted`` ones, among stars that are unrelated."""
    # Displaced copies show how often stars agree by chance, however they cluster.
    shifts = 4 * reach * _as_points(np.append(0, np.exp(2j * np.pi * np.arange(8) / 8)))
    index = cKDTree(rivals).query(mapped + shifts[:, None], distance_upper_bound=reach)[1]
    found, *displaced = (len(set(partners.tolist()) - {len(rivals)}) for partners in index)
    even = (
        len(mapped) * len(rivals) * np.pi * reach**2 / np.prod(np.ptp(rivals, axis=0) + 4 * reach)
    )
    usual = float(np.maximum(np.mean(displaced), even))
    return poisson_tail(found - fitted, usual) if found - fitted > 1.5 * usual else 1.0
