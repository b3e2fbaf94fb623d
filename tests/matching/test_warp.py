import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from numpy.testing import assert_allclose

from slr_astropy.matching.warp import SkyMap, Warp, count_terms, fit_warp

POINTS = np.random.default_rng(0).uniform(-500, 500, (150, 2))
SQUARED = np.sum(POINTS**2, axis=1, keepdims=True)


def test_a_warp_follows_a_distortion_far_from_the_origin_and_undoes_it():
    points = np.random.default_rng(0).uniform(5000, 6000, (200, 2))
    offsets = points - 5500
    mapped = points @ [[0, 0.5], [-0.5, 0]] + 2e-8 * offsets * np.sum(
        offsets**2, axis=1, keepdims=True
    )
    warp = Warp.fitted(points[:100], mapped[:100], 3)
    assert np.abs(warp(points) - mapped).max() < 1e-3
    assert np.abs(warp.undo(mapped) - points).max() < 1e-2


def test_a_strong_distortion_is_undone():
    mapped = POINTS * (1 - 3e-7 * SQUARED)
    assert_allclose(Warp.fitted(POINTS, mapped, 3).undo(mapped), POINTS, atol=1e-3)


@pytest.mark.parametrize(
    ("matrix", "is_mirrored"), [([[3, -4], [4, 3]], False), ([[3, 4], [4, -3]], True)]
)
def test_two_stars_give_a_turn_a_scale_and_a_shift(matrix, is_mirrored):
    warp = Warp.similar(POINTS[:2], POINTS[:2] @ np.transpose(matrix) + [7, -2], is_mirrored)
    assert_allclose(warp.matrix, matrix)
    assert_allclose(warp.shift, [7, -2])
    assert warp.magnification == pytest.approx(5)


def test_the_number_of_terms():
    assert [count_terms(order) for order in range(4)] == [1, 3, 6, 10]


@pytest.mark.parametrize(
    ("offsets", "order"),
    [(0.4, 0), (0.001 * POINTS[:, ::-1], 1), (2e-8 * POINTS * SQUARED, 3)],
)
def test_the_lowest_order_that_serves_is_taken(offsets, order):
    partners = np.random.default_rng(1).normal(POINTS + offsets, 0.05)
    # Three of the pairs are false.
    partners[:3] += 1.5
    warp = fit_warp(POINTS, partners, Warp(), radius=2.0)
    assert warp.order == order
    assert_allclose(warp(POINTS), POINTS + offsets, atol=0.1)


def test_a_sky_map_agrees_with_astropy():
    sky_map = SkyMap(np.array([359.99, -60.0]), Warp(matrix=2 * np.eye(2)))
    sky = sky_map(np.array([[30.0, 40.0]]))
    east, north = SkyCoord(359.99, -60, unit="deg").spherical_offsets_to(SkyCoord(sky, unit="deg"))
    assert_allclose([east.arcsec[0], north.arcsec[0]], [60, 80], atol=1e-3)
    assert_allclose(sky_map.undo(sky), [[30, 40]])


def test_a_turn_that_a_few_close_stars_show_holds_far_from_them():
    points = np.random.default_rng(0).uniform(-50, 50, (12, 2))
    turn = np.array([[1, 0.02], [-0.02, 1]])
    warp = fit_warp(points, points @ turn, Warp(), radius=3.0)
    far = np.array([[500.0, 400]])
    assert_allclose(warp(far), far @ turn, atol=0.01)
