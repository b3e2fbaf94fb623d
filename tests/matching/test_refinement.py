import numpy as np
from numpy.testing import assert_allclose

from slr_astropy.matching.refinement import follow_distortion, refine_warp
from slr_astropy.matching.warp import Warp

POINTS = np.random.default_rng(0).uniform(-1000, 1000, (200, 2))
SEEN = np.random.default_rng(1).normal(POINTS, 0.1)


def test_a_slight_turn_is_mended():
    turned = POINTS @ [[1, 0.004], [-0.004, 1]]
    warp = refine_warp(turned, SEEN, Warp(), radius=2, first_reaches=(4, 2))
    assert_allclose(warp(POINTS), turned, atol=0.1)


def test_a_lens_is_followed_from_the_middle_to_the_corners():
    bent = POINTS * (1 - 0.15 * np.sum(POINTS**2, axis=1, keepdims=True) / 2e6)
    warp = follow_distortion(bent, SEEN, Warp(), radius=2)
    assert_allclose(warp(POINTS), bent, atol=0.3)


def test_a_map_that_holds_is_kept_though_half_the_sources_are_false():
    false = np.random.default_rng(2).uniform(-1000, 1000, (40, 2))
    warp = Warp()
    assert follow_distortion(POINTS, np.vstack([SEEN[:40], false]), warp, radius=2) is warp
