import numpy as np
import pytest
from numpy.testing import assert_allclose

from slr_astropy.matching.registration import register


@pytest.mark.parametrize("shift", [0.4, 30.0])
def test_a_crowd_is_registered_by_its_brighter_stars(shift):
    rng = np.random.default_rng(0)
    crowd = rng.uniform(0, 200, (20_000, 2))
    moved = crowd + shift + rng.normal(0, 0.05, crowd.shape)
    warp = register(crowd, moved, 1.0, aligned=True, may_turn=False)
    assert_allclose(warp(moved), crowd, atol=0.3)


def turned(points, angle):
    cos, sin = np.cos(angle), np.sin(angle)
    return (points - 500) @ [[cos, sin], [-sin, cos]] + 500


@pytest.mark.parametrize("count", [6, 15, 40, 90])
@pytest.mark.parametrize("angle", [np.pi, np.pi + 0.01, 1.0])
def test_a_flipped_or_turned_list_is_placed_rightly(angle, count):
    rng = np.random.default_rng(count)
    for _ in range(12):
        stars = rng.uniform(0, 1000, (count, 2))
        seen = rng.normal(turned(stars, angle) + rng.uniform(-30, 30, 2), 0.2)
        warp = register(stars, seen, 2.5, aligned=True)
        assert_allclose(warp(seen), stars, atol=2.5)


@pytest.mark.parametrize("drift", [0.5, 4.0, 15.0, 80.0])
def test_three_stars_follow_a_drift(drift):
    rng = np.random.default_rng(0)
    stars = rng.uniform(0, 500, (3, 2))
    seen = rng.normal(stars + drift, 0.1)
    assert_allclose(register(stars, seen, 2.5, aligned=True)(seen), stars, atol=0.5)


@pytest.mark.parametrize("count", [3, 8, 40, 200])
def test_unrelated_lists_are_not_placed(count):
    rng = np.random.default_rng(count)
    for _ in range(5):
        first, second = rng.uniform(0, 1000, (2, count, 2))
        assert register(first, second, 2.5, aligned=True) is None
