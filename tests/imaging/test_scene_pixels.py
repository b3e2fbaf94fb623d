"""What a scene says of its pixels: what is left in them, their noise, and their saturation."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scenes import FWHM, SIGMA, exact_scene, gaussians

from slr_astropy.imaging.psf_template import PSF_ERROR

POINTS = np.array([[60.3, 59.8], [64.5, 62.1], [20.0, 95.4]])
FLUX = np.array([3000.0, 400.0, 900.0])


def test_the_residual_is_the_light_that_neither_the_stars_nor_the_sky_explain():
    missed = gaussians([(90, 30)], [200])
    pixels = gaussians(POINTS, FLUX) + missed + 7
    scene = exact_scene(pixels, POINTS, FLUX)
    assert_allclose(scene.residual(), missed, atol=0.01)
    assert_allclose(scene.sky.pixels, pixels, rtol=1e-6)


def test_a_star_is_shown_as_it_is_without_the_others():
    # The model's flux of the star that is shown is wrong, and that must not matter.
    scene = exact_scene(gaussians(POINTS, FLUX) + 7, POINTS, [3000, 250, 900])
    before = scene.light.copy()
    alone = scene.without_others(np.array([1]))
    assert_allclose(alone, gaussians(POINTS[1:2], [400]), atol=0.01)
    assert_array_equal(scene.light, before)


def test_the_variance_is_that_of_simulated_pixels():
    scene = exact_scene(np.zeros((30, 30)), [(15, 15)], [10_000])
    scene.sky = replace(scene.sky, unit=4.0, variance=np.full((30, 30), 2.25))
    scene.model = replace(scene.model, gain=1.5)
    electrons_per_unit = 6.0

    rng = np.random.default_rng(0)
    light = gaussians([(15, 15)], [10_000], 30)
    stars = light * rng.normal(1, PSF_ERROR, (1000, 30, 30))
    frames = rng.normal(rng.poisson(electrons_per_unit * stars) / electrons_per_unit, 1.5)
    ratio = scene.variance() / frames.var(axis=0)
    # The template's error rules the peak, the photons the flanks, and the sky the rest.
    for pixels in (light > 300, (light > 10) & (light < 100), light < 1):
        assert ratio[pixels].mean() == pytest.approx(1, abs=0.04)


def test_a_star_of_negative_flux_takes_no_photons_away():
    scene = exact_scene(np.zeros((30, 30)), [(15, 15)], [-20])
    scene.model = replace(scene.model, gain=1.0)
    assert_allclose(scene.variance(), 1, atol=0.001)


@pytest.mark.parametrize(("beyond", "touches"), [(-0.1, True), (0.1, False)])
def test_stars_touch_where_one_lights_the_others_aperture(beyond, touches):
    # The bright star falls to a tenth of the noise here, and an aperture reaches 1.5 FWHM.
    peak = 5000 / (2 * np.pi * SIGMA**2)
    faded = SIGMA * np.sqrt(2 * np.log(peak / 0.1))
    points = [(40, 40), (40 + faded + 1.5 * FWHM + beyond, 40), (100, 100)]
    scene = exact_scene(np.zeros((120, 120)), points, [5000, 10, 5000])
    assert scene._touch_others().tolist() == [touches, touches, False]


def test_a_saturated_star_touches_all_within_six_fwhm_whatever_its_flux():
    points = [(60, 60), (83, 60), (35, 60)]
    scene = exact_scene(np.zeros((120, 120)), points, [10, 10, 10], saturated=[0])
    assert scene._touch_others().tolist() == [True, True, False]


@pytest.mark.parametrize("is_painted", [False, True])
def test_saturation_is_found_in_every_circle_that_touches_it(is_painted):
    saturated = np.array([(12, 25), (0, 3)])
    pixels = np.full((40, 40), 49.0)
    pixels[saturated[:, 1], saturated[:, 0]] = 50
    # A masked pixel may hold anything.
    pixels[10, 30] = 99
    scene = exact_scene(pixels, [(20, 20)], [0], ceiling=np.inf if is_painted else 50)
    scene.sky.mask = pixels == 99
    if is_painted:
        scene.painted = pixels >= 50

    points = np.random.default_rng(0).uniform(-0.5, 39.5, (2000, 2))
    distances = np.linalg.norm(np.rint(points)[:, None] - saturated, axis=2)
    # A pixel reaches half a pixel from its middle.
    expected = distances.min(axis=1) - 0.5 <= 4.8
    assert_array_equal(scene.holds_saturation(points, 4.8), expected)
