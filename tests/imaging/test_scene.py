"""The scene, its fit, and what is measured on it, with a template that is exact."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scenes import FWHM, SIGMA, exact_scene, gaussians

from slr_astropy import SourceFlag
from slr_astropy.imaging.saturated_stars import allow_for_saturation
from slr_astropy.imaging.scene_fit import changes_of, settle
from slr_astropy.imaging.star_photometry import has_neighbour, measure_stars

PAIR = np.array([[60.3, 59.8], [64.5, 62.1]])
FLUX = np.array([3000.0, 400.0])
BOTH = np.arange(2)


def test_the_model_is_the_sum_of_its_stars_after_any_change():
    scene = exact_scene(np.zeros((120, 120)), [(1.2, 118.6), (30, 30), (90, 20)], [500, 70, 80])
    scene.change(np.array([1]), np.array([[33.5, 30]]), np.array([200.0]))
    scene.add(PAIR, FLUX)
    scene.keep(np.array([True, True, False, True, True]))
    expected = gaussians([(1.2, 118.6), (33.5, 30), *PAIR], [500, 200, *FLUX])
    assert_allclose(scene.light, expected, atol=0.01)


def test_other_light_is_held_only_for_a_while():
    scene = exact_scene(np.zeros((120, 120)), PAIR, FLUX)
    before = scene.light.copy()
    with scene.holding(np.ones((5, 5)), np.array([1.0, 60.0])):
        assert_allclose(np.sum(scene.light - before), 4 * 5)
    assert np.array_equal(scene.light, before)


def test_the_changes_of_a_star_are_its_derivatives():
    star = gaussians([(8, 8)], [1], 17)
    y, x = np.mgrid[-6:7, -6:7]
    inner = star[2:-2, 2:-2]
    expected = [inner, 50 * inner * x / SIGMA**2, 50 * inner * y / SIGMA**2]
    assert_allclose(changes_of(star[None], np.array([50.0]))[0], expected, atol=0.03)


def test_a_pair_is_fitted_from_a_poor_start():
    start = PAIR + np.array([[0.8, 0.3], [1.0, -1.0]])
    scene = exact_scene(gaussians(PAIR, FLUX), start, [2000, 1000])
    settle(scene, BOTH, np.full(2, 2.0), start)
    assert_allclose(scene.points, PAIR, atol=0.03)
    assert_allclose(scene.flux, FLUX, rtol=0.01)


@pytest.mark.parametrize("is_fitted", [True, False])
def test_either_way_gives_the_flux_without_the_neighbours(is_fitted):
    # The model's own flux of the fainter star is wrong, and the measurement must not be.
    scene = exact_scene(gaussians(PAIR, FLUX) + 2.0, PAIR, [3000, 300])
    found = measure_stars(scene, np.array([1]), np.array([is_fitted]), np.ones(1))
    assert_allclose(found.flux, 400, rtol=0.01)
    assert abs(found.extent[0]) < 0.02
    assert bool(found.flags[0] & SourceFlag.BLENDED) is not is_fitted


def test_a_faint_stars_fit_has_the_least_noise_and_a_bright_ones_that_of_its_aperture():
    points = [(30, 30), (90, 90)]
    scene = exact_scene(gaussians(points, [20, 1e5]), points, [20, 1e5])
    noise = measure_stars(scene, BOTH, np.ones(2, bool), np.ones(2)).noise
    assert_allclose(noise[0], np.sqrt(4 * np.pi) * SIGMA, rtol=0.02)
    assert_allclose(noise[1], np.sqrt(np.pi) * 1.2 * FWHM, rtol=0.05)
    assert_allclose(scene.flux_noise(), np.sqrt(4 * np.pi) * SIGMA, rtol=1e-3)


def test_a_neighbours_error_falls_with_the_cube_of_its_distance():
    scene = exact_scene(np.zeros((120, 120)), [(60, 60), (68, 60), (60, 72)], [0, 8000, 27000])
    assert_allclose(scene.nearby_flux(np.array([0])), np.hypot(8000 / 2**3, 27000 / 3**3))


def test_neighbours_are_those_whose_apertures_overlap():
    points = np.array([[0, 0], [9.9, 0], [50, 0], [60.1, 0]])
    assert has_neighbour(points, 4.0).tolist() == [True, True, False, False]


@pytest.mark.parametrize("ceiling", [50.0, np.inf], ids=["clipped", "painted"])
def test_a_saturated_stars_wings_give_its_flux_and_its_core_flags_a_neighbour(ceiling):
    points = [(60, 60), (67, 60), (75, 60)]
    pixels = np.minimum(gaussians(points[:1], [1e5]), 50)
    scene = exact_scene(pixels, points, [4000, 0, 0], ceiling, saturated=[0])
    allow_for_saturation(scene)
    assert_allclose(scene.flux[0], 1e5, rtol=0.03)
    found = measure_stars(scene, np.arange(3), np.ones(3, bool), np.ones(3))
    assert (found.flags & SourceFlag.SATURATED).tolist() == [1, 1, 0]


def test_a_star_with_one_saturated_pixel_is_fitted_to_the_rest():
    pixels = gaussians([(60, 60)], [1000])
    pixels[60, 60] = 52
    scene = exact_scene(pixels, [(60, 60)], [900], ceiling=50, saturated=[0])
    allow_for_saturation(scene)
    found = measure_stars(scene, np.array([0]), np.ones(1, bool), np.ones(1))
    assert not scene.is_coreless[0]
    assert_allclose(found.flux, 1000, rtol=0.002)
