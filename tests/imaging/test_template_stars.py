"""The choice of a template's stars, and what is learnt from them."""

from dataclasses import replace

import numpy as np
import pytest
from listed_chips import clean_stars
from numpy.testing import assert_allclose
from scenes import FWHM, exact_scene, gaussians
from scipy.ndimage import gaussian_filter

from slr_astropy import SourceFlag
from slr_astropy.imaging.template_stars import (
    choose_template_stars,
    learn_again,
    learn_template,
    measure_noise_again,
)

SIDE = 240
#: The rows and columns of a chip that is not square, so that x cannot pass for y.
SHAPE = (400, 800)


def star_grid():
    """Give 25 places that are 10 FWHM apart, each elsewhere within its pixel."""
    grid = np.mgrid[40:201:40, 40:201:40].reshape(2, -1).T
    return grid + np.random.default_rng(0).uniform(-0.5, 0.5, grid.shape)


def aperture_loss(sigma):
    """Give the logarithm of a Gaussian's total over what its aperture holds."""
    variance = sigma**2 + 1 / 12
    return -np.log(1 - np.exp(-0.5 * (1.2 * FWHM) ** 2 / variance))


def assert_is_gaussian(template, sigma, share_of_peak):
    expected = gaussians([(10.3, 9.8)], [1], 21, sigma)
    stamp = template.stamps(np.array([[120.3, 119.8]]), 10)[0]
    assert_allclose(stamp, expected, atol=share_of_peak * expected.max())


def test_only_clean_bright_stars_are_chosen_and_the_brightest_first():
    points = np.full((10, 2), 200.0)
    stars = clean_stars([200, 600, 400, 900, 900, 900, 900, 38, np.nan, 900], noise=2.0)
    # This size is off by less than twice its error.
    stars.extent[2] = 0.05
    stars.extent_err[2] = 0.03
    stars.flags[3] = SourceFlag.BLENDED
    stars.extent[4] = -0.04
    # No error excuses a galaxy's size.
    stars.extent[5] = 0.2
    stars.extent_err[5] = 0.2
    points[6] = 200, 390
    points[9] = 780, 200
    assert choose_template_stars(points, stars, FWHM, SHAPE).tolist() == [9, 1, 2, 0]


@pytest.mark.parametrize("damage", [SourceFlag.SATURATED, SourceFlag.MISSHAPEN])
def test_faint_stars_serve_before_damaged_ones(damage):
    stars = clean_stars([900, 800, 700, 10, 12, 11])
    stars.flags[:3] = damage
    rows = choose_template_stars(np.full((6, 2), 200.0), stars, FWHM, SHAPE)
    assert rows.tolist() == [4, 5, 3]


def test_a_cluster_gives_no_more_than_twenty_stars():
    # The parts are 200 pixels wide and 100 high, so the last two stars lie outside the cluster's.
    points = np.array([(50, 50), (150, 50)] * 15 + [(50, 150), (250, 50)], float)
    rows = choose_template_stars(points, clean_stars(900 - np.arange(32)), FWHM, SHAPE)
    assert rows.tolist() == [*range(20), 30, 31]


def test_a_rich_chip_gives_its_160_brightest_stars():
    one_in_each_part = np.mgrid[100:800:200, 50:400:100].reshape(2, -1).T
    points = np.tile(one_in_each_part, (15, 1))
    rows = choose_template_stars(points, clean_stars(900 - np.arange(240)), FWHM, SHAPE)
    assert rows.tolist() == list(range(160))


@pytest.mark.parametrize(("neighbour", "share_of_peak"), [(0, 0.002), (2000, 0.02)])
def test_the_template_is_the_star_without_its_sky_or_its_neighbour(neighbour, share_of_peak):
    # Every star has its neighbour on the same side, so that no clipping can remove it. It is
    # subtracted as the round profile, whose peak is an eighth too low.
    points = np.vstack([star_grid(), star_grid() + np.array([8, 0])])
    flux = np.repeat([20_000, neighbour], 25)
    scene = exact_scene(gaussians(points, flux, SIDE) + 20, points, flux)
    sky = replace(scene.sky, unit=5.0)
    stars = clean_stars(sky.unit * flux)
    stars.flags[25:] = SourceFlag.BLENDED
    assert_is_gaussian(learn_template(sky, scene.model, points, stars), 1.7, share_of_peak)


def learnt_again(light, points, flux):
    """Learn from the first 25 sources of a crowd, which lies on a glow of unresolved stars."""
    pixels = np.random.default_rng(1).normal(light + 30)
    scene = exact_scene(pixels, points, flux, is_crowded=True)
    scene.model = replace(scene.model, sky_offset=0.25, core_fwhm=3.5)
    learn_again(scene, np.arange(25), clean_stars(flux[:25]), "a crowd")
    return scene


def test_a_crowd_is_learnt_without_its_neighbours():
    points = np.vstack([star_grid(), star_grid() + np.array([8, 0])])
    flux = np.repeat([50_000, 5000], 25)
    # The scene starts with σ = 1.7, which is off by 12% in the peak and 1% in the correction.
    light = gaussians(points, flux, SIDE, sigma=1.8)
    scene = learnt_again(light, points, flux)
    assert_allclose(scene.model.correction(points), aperture_loss(1.8), atol=0.003)
    assert_is_gaussian(scene.template, 1.8, share_of_peak=0.02)
    assert_allclose(scene.light, light, atol=0.02 * light.max())
    # The pixels' own level and defects were settled before.
    assert scene.model.sky_offset == 0.25
    assert scene.model.core_fwhm == 3.5
    assert scene.model.is_crowded


def test_two_close_stars_do_not_both_serve():
    # Each would be in the other's wing, as a ghost of the template.
    firsts = star_grid()[:12]
    points = np.vstack([firsts, firsts + np.array([10, 0]), star_grid()[-1:]])
    flux = np.repeat([50_000, 40_000, 30_000], [12, 12, 1])
    scene = learnt_again(gaussians(points, flux, SIDE), points, flux)
    assert_allclose(scene.model.correction(points), aperture_loss(1.7), atol=0.003)
    assert_is_gaussian(scene.template, 1.7, share_of_peak=0.005)


def test_light_that_is_left_in_the_wide_aperture_is_no_error_of_the_correction():
    points = star_grid()
    flux = np.full(25, 50_000)
    # These scatter the wide aperture by 3%, and the aperture itself by under 0.2%.
    missed = np.random.default_rng(2).uniform(0, 7000, 25)
    light = gaussians(points, flux, SIDE) + gaussians(points + np.array([8, 0]), missed, SIDE)
    # What remains is the core's own scatter, 0.6%, as a star moves within its pixel.
    assert learnt_again(light, points, flux).model.correction.scatter < 0.01


def test_stars_that_differ_in_width_give_the_correction_its_error():
    points = star_grid()
    flux = np.full(25, 50_000)
    sigmas = np.random.default_rng(2).normal(2.1, 0.05, 25)
    light = sum(gaussians([point], [50_000], SIDE, sigma) for point, sigma in zip(points, sigmas))
    scatter = learnt_again(light, points, flux).model.correction.scatter
    # A dozen stars give a scatter to about a third.
    assert scatter == pytest.approx(np.std(aperture_loss(sigmas)), rel=0.35)


def crowd(side):
    points = np.random.default_rng(3).uniform(0, side, (side**2 // 300, 2))
    flux = np.full(len(points), 100.0)
    return exact_scene(np.zeros((side, side)), points, flux)


def test_the_noise_between_a_crowds_stars_is_that_of_its_correlated_pixels():
    scene = crowd(600)
    white = np.random.default_rng(0).normal(size=(600, 600))
    scene.sky.pixels += scene.light + 5 * gaussian_filter(white, 1.5)
    measure_noise_again(scene)

    # A weighted sum of smoothed noise is a sum of white noise with smoothed weights.
    def variance(weights):
        return np.sum((5 * gaussian_filter(weights, 1.5)) ** 2)

    radii = np.hypot(*np.meshgrid(np.arange(-15, 16) - 0.3, np.arange(-15, 16) - 0.1))
    core = (radii < 0.5 * FWHM).astype(float)
    aperture = (radii < 1.2 * FWHM).astype(float)
    of_core = variance(core) / core.sum()
    of_aperture = variance(aperture) / aperture.sum()
    of_size = variance(aperture - 2 * core) / aperture.sum()
    assert scene.model.noise_correlation == pytest.approx(of_aperture, rel=0.15)
    assert scene.model.size_correlation == pytest.approx(of_size, rel=0.15)
    assert scene.model.fit_correlation == pytest.approx(np.sqrt(of_core * of_aperture), rel=0.15)


def test_a_crowds_own_photons_are_not_taken_for_correlated_noise():
    scene = crowd(300)
    scene.model = replace(scene.model, gain=0.1)
    # Every pixel has twice the variance that its sky and its photons explain.
    variance = 2 * (1 + scene.light / 0.1)
    scene.sky.pixels += np.random.default_rng(0).normal(scene.light, np.sqrt(variance))
    measure_noise_again(scene)
    assert scene.model.noise_correlation == pytest.approx(2, rel=0.15)
