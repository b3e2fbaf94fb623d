"""Judge whether chance could explain the pairs of a map, and whether it holds everywhere.

Every function takes the reference's positions and the other list's *mapped* ones, in one plane and
from the brightest, with the match radius.
"""

import math

import numpy as np

from ..support.neighbours import close_pairs, nearest

#: A map is judged on this many of a list's brightest sources.
MOST_JUDGED = 600
#: The reference may rank the same stars otherwise, so it is taken this many times as deep.
DEPTH_RATIO = 3
#: A copy of the sources that is moved by this many match radii finds partners by chance alone.
DISPLACEMENT = 7
_DIRECTIONS = np.array([(1, 0), (-1, 0), (0, 1), (0, -1)])
#: Pairs are counted within each of these shares of the match radius, since close ones say more.
_RADIUS_SHARES = (1, 1 / 2, 1 / 4, 1 / 8)
#: A source's neighbourhood holds this many of the reference's, so few quadrants are empty by chance.
_NEIGHBOURHOOD = 15
#: The shares of the sources, farthest out in some direction, that are searched for a lack of pairs.
_OUTER_SHARES = (0.85, 0.7, 0.55, 0.4, 0.2, 0.1, 0.05)
#: A part is unplaced if it has under this share of the pairs expected, and chance would give so few
#: more rarely than the next, in each list. Some 50 parts are tried, which overlap.
_FEW_PAIRS = 0.35
_CHANCE_OF_FEW = 1e-3
#: No part is expected to pair more than this share of its sources.
_HIGHEST_RATE = 0.8
#: A distortion may carry a frame's corners this share of its width beyond a linear map's.
MARGIN_SHARE = 0.15


def poisson_tail(count: int, mean: float) -> float:
    """Give the chance of at least ``count`` events, where that is about twice the mean or more."""
    # Each term is under half of the one before.
    return sum(
        math.exp(events * math.log(mean) - mean - math.lgamma(events + 1))
        for events in range(count, count + 40)
    )


def chance_of_pairs(
    reference: np.ndarray, mapped: np.ndarray, radius: float, n_fitted: int
) -> float:
    """Give the chance that one map would pair so many sources so closely, in unrelated lists.

    Parameters
    ----------
    reference, mapped, radius
        As the module says.
    n_fitted : int
        The number of pairs that the map's own freedom provides: one for a shift.
    """
    mapped = mapped[:MOST_JUDGED]
    distances, partners = nearest(reference, mapped, 1, radius)

    # Displaced copies show how often sources pair by chance, however they cluster. In a short list
    # they seldom pair at all, so the rate for evenly spread sources is a floor.
    copies = mapped + DISPLACEMENT * radius * _DIRECTIONS[:, None]
    displaced = np.isfinite(nearest(reference, copies.reshape(-1, 2), 1, radius)[0]).sum()
    density = len(reference) / area_of(reference, radius)
    even = _within(mapped, reference, radius).sum() * density * np.pi * radius**2
    usual = max(displaced / len(_DIRECTIONS), even, 1e-12)

    chance = 1.0
    for share in _RADIUS_SHARES:
        # Sources that crowd on to one partner count once.
        count = len(np.unique(partners[distances < share * radius])) - n_fitted
        expected = usual * share**2
        if count > 1.5 * expected:
            chance = min(chance, len(_RADIUS_SHARES) * poisson_tail(count, expected))
    return chance


def count_pairs(reference: np.ndarray, mapped: np.ndarray, radius: float) -> tuple[int, float]:
    """Count the pairs, and give their share of those that the overlap of the lists could hold."""
    mapped = mapped[:MOST_JUDGED]
    distances, partners = nearest(reference, mapped, 1, radius)
    count = len(np.unique(partners[np.isfinite(distances)]))
    possible = min(
        _within(mapped, reference, radius).sum(), _within(reference, mapped, radius).sum()
    )
    return count, count / max(possible, 1)


def area_of(points: np.ndarray, radius: float) -> float:
    """Estimate the area over which some points were scattered."""
    # n random points span (n - 1) / (n + 1) of their range, on average.
    stretch = (len(points) + 1) / max(len(points) - 1, 1)
    return float(np.prod(stretch * np.ptp(points, axis=0) + 4 * radius))


def _within(points: np.ndarray, others: np.ndarray, margin: float) -> np.ndarray:
    """Tell which points lie in the box that holds some others."""
    low = others.min(axis=0) - margin
    high = others.max(axis=0) + margin
    return np.all((points > low) & (points < high), axis=1)


def rivals_of(reference: np.ndarray, mapped: np.ndarray, margin: float) -> np.ndarray:
    """Give the reference's sources that are near enough and bright enough to be partners."""
    return reference[_within(reference, mapped, margin)][: DEPTH_RATIO * len(mapped)]


def unplaced_share(reference: np.ndarray, mapped: np.ndarray, radius: float) -> float:
    """Give the share of the sources that lie in an outer part where the map plainly fails.

    A map that misses a distortion pairs the sources about one place, and none farther out, though
    both lists have sources there.
    """
    mapped = mapped[:MOST_JUDGED]
    rivals = rivals_of(reference, mapped, MARGIN_SHARE * np.ptp(mapped, axis=0).max())
    if len(rivals) < _NEIGHBOURHOOD:
        return 0.0
    is_paired = np.isfinite(nearest(rivals, mapped, 1, radius)[0][:, 0])
    if not is_paired.any():
        return 1.0
    # The reference may cover only a part of the frame, or be sparse there.
    prospects = _prospects(mapped, rivals, radius)
    # False sources along an edge lack partners too, but leave none of the reference's without one.
    rivals = rivals[_within(rivals, mapped, 0)][: len(mapped)]
    rival_is_paired = np.isfinite(nearest(mapped, rivals, 1, radius)[0][:, 0])

    middle = np.median(mapped[is_paired], axis=0)
    largest = 0.0
    for outward, rival_outward in zip(_outward(mapped - middle), _outward(rivals - middle)):
        borders = np.quantile(outward, 1 - np.array(_OUTER_SHARES))
        for share, border in zip(_OUTER_SHARES, borders):
            if (
                share > largest
                and _lacks_pairs(is_paired, prospects, outward > border)
                and _lacks_pairs(rival_is_paired, np.ones(len(rivals)), rival_outward > border)
            ):
                largest = share
    return largest


def _outward(offsets: np.ndarray) -> list[np.ndarray]:
    """Give how far out each point lies: from the middle, and towards each side and each corner."""
    angles = np.arange(8) * np.pi / 4
    along = offsets @ np.array([np.cos(angles), np.sin(angles)])
    return [np.linalg.norm(offsets, axis=1), *along.T]


def _prospects(points: np.ndarray, others: np.ndarray, radius: float) -> np.ndarray:
    """Give each point's prospect of a partner, from 0 to 1, by how many others lie around it."""
    sparser = min(len(points), len(others))
    reach = np.sqrt(_NEIGHBOURHOOD * area_of(others, radius) / (np.pi * sparser))
    point, other, _ = close_pairs(others, points, reach)
    is_east, is_north = (others[other] > points[point]).T
    in_quadrant = np.zeros((len(points), 4), bool)
    in_quadrant[point, 2 * is_east + is_north] = True
    n_others = np.bincount(point, minlength=len(points))
    n_own = np.bincount(close_pairs(points, points, reach)[0], minlength=len(points))
    return in_quadrant.all(axis=1) * np.minimum(n_others / n_own, 1)


def _lacks_pairs(is_paired: np.ndarray, prospects: np.ndarray, is_outer: np.ndarray) -> bool:
    """Tell whether the outer sources have far fewer pairs than if they paired as the inner ones do."""
    is_inner = ~is_outer & (prospects > 0)
    rate = min(is_paired[is_inner].sum() / max(prospects[is_inner].sum(), 1), _HIGHEST_RATE)
    tries = prospects[is_outer].sum()
    found = is_paired[is_outer & (prospects > 0)].sum()
    if found >= _FEW_PAIRS * rate * tries:
        return False
    # Chernoff's bound on the lower tail of a binomial distribution.
    seen = max(found / tries, 1e-9)
    divergence = seen * math.log(seen / rate) + (1 - seen) * math.log((1 - seen) / (1 - rate))
    return math.exp(-tries * divergence) < _CHANCE_OF_FEW
