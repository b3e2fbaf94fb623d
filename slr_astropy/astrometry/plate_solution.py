"""Find where a list of pixel positions lies on the sky, from the pattern of its stars.

`~slr_astropy.matching.patterns` suggests maps in ever wider parts of the reference. Each is refined
on the stars in its footprint, and the first that chance cannot explain is the solution.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..matching.agreement import DEPTH_RATIO, MOST_JUDGED, chance_of_pairs, rivals_of
from ..matching.pairing import pair_points, pixel_tolerance
from ..matching.patterns import DEEPEST, StarPatterns
from ..matching.refinement import follow_distortion, refine_warp
from ..matching.warp import SkyMap, Warp
from ..support.sky import field_center, separation, to_plane
from .position_errors import SolvedStars

#: Four stars agree by their choice, so a fifth is the least that can confirm them.
FEWEST_STARS = 5
#: A solution is judged on each of these numbers of the image's brightest stars, since the fainter
#: ones may be false, or beyond the reference.
_JUDGED_DEPTHS = (10, 30, 100, 300)
#: It is accepted if all possible maps would give so good a one this seldom by chance.
_CHANCE = 1e-6
#: A trial is refined only if chance would give its pairs, beyond its own four, this seldom.
_PROMISING = 1e-3
#: Each of the reference's stars is among the brightest of some footprint with about this many others.
_COMPANIONS = 30
#: The radii in degrees that are searched about a pointing if the scale is not known.
_RADII = (0.2, 0.6, 2.0)


class PlateSolution(NamedTuple):
    """A map from pixels to the sky, and the stars that agree with it."""

    sky_map: SkyMap
    stars: SolvedStars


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
    patterns = StarPatterns(points)
    radii: tuple[float, ...] = _RADII
    if scale is not None:
        diagonal = scale * float(np.linalg.norm(np.ptp(points, axis=0))) / 3600
        radii = (0.7 * diagonal, 2 * diagonal)
    for region in _regions(reference, pointings, radii):
        center = field_center(region)
        for warp in patterns.trials(to_plane(region[:DEEPEST], center)):
            if solution := _confirmed(points, reference, SkyMap(center, warp)):
                return solution
    return None


def _regions(
    reference: np.ndarray, pointings: np.ndarray, radii: tuple[float, ...]
) -> Iterator[np.ndarray]:
    """Yield the reference's stars near each pointing, then farther out, and at last all of them."""
    for radius in radii:
        for pointing in pointings:
            region = reference[separation(reference, pointing) < radius]
            # A region that holds most of the stars would only repeat the search of all.
            if FEWEST_STARS <= len(region) < 0.6 * len(reference):
                yield region
    yield reference


def _confirmed(points: np.ndarray, reference: np.ndarray, trial: SkyMap) -> PlateSolution | None:
    """Refine a trial on the stars in its footprint, if more agree with it than chance allows."""
    radius = pixel_tolerance(points) * trial.scale
    middle = (points.min(axis=0) + points.max(axis=0)) / 2
    center = trial(middle[None])[0]
    diagonal = trial.scale * np.linalg.norm(np.ptp(points, axis=0)) / 3600
    # A cut in declination alone is quick, and leaves few stars to project.
    nearby = to_plane(reference[np.abs(reference[:, 1] - center[1]) < diagonal], center)

    # About the image's own middle, the map is most nearly linear.
    linear = Warp.fitted(points, to_plane(trial(points), center), 1)
    footprint = rivals_of(nearby, linear(points), 5 * radius)
    if len(footprint) < FEWEST_STARS:
        return None
    # The reference may cover only a part of the image, or have only its brightest stars.
    mapped = linear(points)
    is_covered = np.all(
        (mapped > footprint.min(axis=0) - 2 * radius)
        & (mapped < footprint.max(axis=0) + 2 * radius),
        axis=1,
    )
    bright = points[is_covered][: min(_JUDGED_DEPTHS[-1], 2 * len(footprint))]
    rivals = footprint[: DEPTH_RATIO * len(bright)]
    if len(bright) < FEWEST_STARS:
        return None
    if chance_of_pairs(rivals, linear(bright), 2 * radius, n_fitted=4) > _PROMISING:
        return None

    warp = refine_warp(rivals, bright, linear, radius, first_reaches=(2, 2))
    if _chance_of_solution(rivals, bright, warp, radius, len(reference)) > _CHANCE:
        return None

    deep = rivals_of(nearby, warp(points[:MOST_JUDGED]), 5 * radius)
    warp = refine_warp(deep, points, warp, radius, first_reaches=(3, 2))
    warp = follow_distortion(nearby, points, warp, radius)
    mapped = warp(points[:MOST_JUDGED])
    deep = rivals_of(nearby, mapped, radius)
    ours, theirs = pair_points(mapped, deep, radius).unambiguous()
    if len(ours) < FEWEST_STARS:
        return None
    stars = SolvedStars(warp, points[ours], deep[theirs], points)
    return PlateSolution(SkyMap(center, warp), stars)


def _chance_of_solution(
    rivals: np.ndarray, bright: np.ndarray, warp: Warp, radius: float, n_reference: int
) -> float:
    """Give the chance that any map on to an unrelated reference would be as good as this one.

    Parameters
    ----------
    rivals, bright : `numpy.ndarray`
        The reference's stars in the footprint, and the image's in pixels; both from the brightest.
    warp, radius
        The map, and the match radius in arcseconds.
    n_reference : int
        The number of stars in the whole reference.
    """
    # Two stars fix a shift, a turn and a scale, and each term of a polynomial buys one more.
    n_fitted = len(warp.coefficients) + 1
    chances = []
    for depth in sorted({min(depth, len(bright)) for depth in _JUDGED_DEPTHS}):
        # Any two of these stars may be any two companions of the reference, in a mirror or not.
        n_maps = n_reference * _COMPANIONS * depth**2
        for ratio in (1.5, DEPTH_RATIO):
            candidates = rivals[: int(ratio * depth)]
            chances.append(
                n_maps * chance_of_pairs(candidates, warp(bright[:depth]), radius, n_fitted)
            )
    return len(chances) * min(chances)
