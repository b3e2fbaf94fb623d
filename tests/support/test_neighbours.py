import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import cKDTree

from slr_astropy.support.neighbours import close_pairs, count_within, nearest


@given(st.integers(0, 400), st.integers(0, 400), st.sampled_from([2, 3]), st.floats(-3, 0.5))
def test_neighbours(n_points, n_places, dimensions, log_reach):
    rng, reach = np.random.default_rng(n_points), 10**log_reach
    points, places = (1e4 + rng.random((size, dimensions)) for size in (n_points, n_places))
    expected = cKDTree(points).query(places, 3, distance_upper_bound=reach)
    distance, index = nearest(points, places, 3, reach)
    assert_allclose(distance, expected[0])
    assert_array_equal(index, expected[1])


@pytest.mark.parametrize("size", [300, 2500])
def test_dense_neighbours(size):
    points, places = np.random.default_rng(0).random((2, size, 2))
    apart = np.linalg.norm(places[:, None] - points, axis=2)
    place, point, distance = close_pairs(points, places, 0.2)
    assert len(distance) == np.sum(apart < 0.2)
    assert_allclose(distance, apart[place, point])
    assert_array_equal(nearest(points, places, 1, 0.2)[1][:, 0], apart.argmin(axis=1))
    among = np.linalg.norm(points[:, None] - points, axis=2)
    assert_array_equal(count_within(points, 0.2), np.sum(among <= 0.2, axis=1))


def test_one_absurd_position_spoils_no_other():
    points = np.random.default_rng(0).random((200, 2))
    places = np.vstack([points + 1e-4, [1e20, -1e20]])
    assert_array_equal(nearest(points, places, 1, 1e-3)[1][:, 0], np.arange(201))
