import numpy as np
import pytest
from scipy.special import pdtrc

from slr_astropy.matching.agreement import (
    area_of,
    chance_of_pairs,
    count_pairs,
    poisson_tail,
    rivals_of,
    unplaced_share,
)

STARS = np.random.default_rng(0).uniform(0, 1000, (300, 2))


@pytest.mark.parametrize(("count", "mean"), [(1, 0.05), (5, 0.3), (41, 20.0), (600, 290.0)])
def test_poisson_tail(count, mean):
    assert poisson_tail(count, mean) == pytest.approx(pdtrc(count - 1, mean), rel=1e-6, abs=0)


def test_the_area_of_few_points_is_not_understated():
    rng = np.random.default_rng(0)
    areas = [area_of(rng.uniform(0, [20, 50], (4, 2)), 0) for _ in range(2000)]
    assert np.mean(areas) == pytest.approx(1000, rel=0.03)


def test_unrelated_lists_reach_a_chance_no_more_often_than_it_says():
    rng = np.random.default_rng(1)
    chances = [chance_of_pairs(STARS, rng.uniform(0, 1000, (60, 2)), 8, 0) for _ in range(400)]
    assert 0 < np.mean(np.array(chances) < 0.2) < 0.2


def test_the_pairs_that_a_fit_buys_prove_nothing():
    mapped = np.vstack([STARS[:4], np.random.default_rng(2).uniform(0, 1000, (6, 2))])
    assert chance_of_pairs(STARS[:30], mapped, 2, n_fitted=1) < 1e-9
    assert chance_of_pairs(STARS[:30], mapped, 2, n_fitted=4) == 1


def test_pairs_are_counted_once_and_shared_among_those_that_overlap():
    reference = np.array([[0, 0], [10, 0], [0, 10], [10, 10], [5, 5.0]])
    # Two sources on one partner, one on another, one with none, and one beyond the reference.
    mapped = np.array([[0, 0], [0.2, 0], [10, 10], [3, 7], [50, 50]])
    assert count_pairs(reference, mapped, 1) == (2, 0.5)


def test_rivals_are_near_and_bright():
    reference = np.array([[9, 9], *[[0.1 * step, 0] for step in range(9)]])
    rivals = rivals_of(reference, np.array([[0, 0], [1, 1.0]]), margin=1)
    assert rivals.tolist() == reference[1:7].tolist()


def test_a_part_with_no_pairs_is_found():
    mapped = STARS + 12 * (STARS[:, :1] > 750)
    assert 0.2 <= unplaced_share(STARS, mapped, 2) <= 0.4


def test_a_reference_that_is_partial_or_shallow_is_no_such_part():
    assert unplaced_share(STARS[STARS[:, 0] < 600], STARS, 2) == 0
    assert unplaced_share(STARS[:60], STARS, 2) == 0
