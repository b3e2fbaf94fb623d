"""Find the points that lie near others.

Importing SciPy's k-d tree takes half as long as measuring a whole field, so short lists are
searched here, and only long or dense ones there.
"""

import numpy as np

#: With more points, or more candidate pairs, SciPy's search repays its import.
_MOST_POINTS, _MOST_PAIRS = 50_000, 500_000
_MOST_COUNTED = 2000


def nearest(
    points: np.ndarray, places: np.ndarray, count: int, within: float
) -> tuple[np.ndarray, np.ndarray]:
    """Give the distances and indices of the points nearest each place, with shape (places, count).

    Where too few are closer than ``within``, the distance is infinite and the index is
    ``len(points)``. All positions must be finite.
    """
    distance = np.full((len(places), count), np.inf)
    index = np.full(distance.shape, len(points))
    if not (len(points) and len(places)):
        return distance, index
    pairs = _candidates(points, places, within)
    if pairs is None:
        from scipy.spatial import cKDTree

        return cKDTree(points).query(places, range(1, count + 1), distance_upper_bound=within)

    place, point = pairs
    apart = np.sqrt(sum((own[point] - other[place]) ** 2 for own, other in zip(points.T, places.T)))
    close = np.flatnonzero(apart < within)
    close = close[np.lexsort((apart[close], place[close]))]
    rank = _ranks(np.bincount(place[close]))
    close, rank = close[rank < count], rank[rank < count]
    distance[place[close], rank], index[place[close], rank] = apart[close], point[close]
    return distance, index


def count_within(points: np.ndarray, radius: float) -> np.ndarray:
    """Count the points within a radius of each point in a plane, itself included."""
    if len(points) > _MOST_COUNTED:
        from scipy.spatial import cKDTree

        return cKDTree(points).query_ball_point(points, radius, return_length=True)
    x, y = points.T
    blocks = (slice(start, start + 32) for start in range(0, len(points), 32))
    squares = ((x[rows, None] - x) ** 2 + (y[rows, None] - y) ** 2 for rows in blocks)
    return np.concatenate([np.count_nonzero(own <= radius**2, axis=1) for own in squares])


def _candidates(
    points: np.ndarray, places: np.ndarray, within: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """List the pairs of a place and a point that may be close, or None if they are too many.

    The plane is cut into strips, which are laid end to end. A place's neighbours then lie in three
    short stretches of one sorted line: in its own strip, and in those on either side.
    """
    if len(points) + len(places) > _MOST_POINTS:
        return None
    # A little slack covers the rounding of positions along the line.
    side = 1.01 * within
    x, y = (np.concatenate([points[:, axis], places[:, axis]]) / side for axis in (0, 1))
    strip = np.ptp(x) + 4
    line = (x - x.min()) + strip * np.floor(y - y.min())
    if not line.max() < 1e13:
        return None
    order = np.argsort(line[: len(points)], kind="stable")
    asked = np.argsort(line[len(points) :])
    middles = (line[len(points) :][asked] + strip * np.array([[-1], [0], [1]])).ravel()
    first, last = np.searchsorted(line[order], [middles - 1, middles + 1])
    sizes = last - first
    if sizes.sum() > _MOST_PAIRS:
        return None
    return np.repeat(np.tile(asked, 3), sizes), order[np.repeat(first, sizes) + _ranks(sizes)]


def _ranks(sizes: np.ndarray) -> np.ndarray:
    """Give each member's place in consecutive groups: sizes (2, 3) give 0, 1, 0, 1, 2."""
    return np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
