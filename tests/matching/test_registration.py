import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import pdtrc

from slr_astropy.matching.agreement import poisson_tail
from slr_astropy.matching.registration import register
from slr_astropy.matching.warp import Warp


@pytest.mark.parametrize(("count", "mean"), [(1, 0.05), (5, 0.3), (41, 20.0), (600, 290.0)])
def test_poisson_tail(count, mean):
    assert poisson_tail(count, mean) == pytest.approx(pdtrc(count - 1, mean), rel=1e-6, abs=0)


@pytest.mark.parametrize("shift", [0.4, 30.0])
def test_a_crowd_is_registered_by_its_brighter_stars(shift):
    rng = np.random.default_rng(0)
    crowd = rng.uniform(0, 200, (20_000, 2))
    moved = crowd + shift + rng.normal(0, 0.05, crowd.shape)
    warp = register(crowd, moved, 1.0, aligned=True, may_turn=False)
    assert_allclose(warp(moved), crowd, atol=0.3)


def test_a_warp_follows_a_distortion_far_from_the_origin_and_undoes_it():
    points = np.random.default_rng(0).uniform(5000, 6000, (200, 2))
    offsets = points - 5500
    mapped = points @ [[0, 0.5], [-0.5, 0]] + 2e-8 * offsets * np.sum(
        offsets**2, axis=1, keepdims=True
    )
    warp = Warp.fitted(points[:100], mapped[:100], 3)
    assert np.abs(warp(points) - mapped).max() < 1e-3
    assert np.abs(warp.undo(mapped) - points).max() < 1e-2
