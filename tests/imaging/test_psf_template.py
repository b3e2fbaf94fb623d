import numpy as np
import pytest
from numpy.testing import assert_allclose
from scenes import SIGMA, exposure, gaussian_template, gaussians, moffat
from scipy.ndimage import gaussian_filter

from slr_astropy.imaging.exposure import extract_pixels
from slr_astropy.imaging.options import ImageOptions
from slr_astropy.imaging.psf_template import gaussian_stamps, shifted
from slr_astropy.imaging.template_stars import _first_of_each_group, _light_of_neighbours


def test_gaussians_are_drawn_where_they_are():
    stamp = gaussian_stamps(np.array([1.0, 3.0]), np.array([0.7, 0.3]), np.array([[0.3, -0.4]]), 6)
    expected = gaussians([(6.3, 5.6)], [0.7], 13, 1.0) + gaussians([(6.3, 5.6)], [0.3], 13, 3.0)
    assert_allclose(stamp[0], expected, atol=1e-7)


@pytest.mark.parametrize("reach", [5, 10, 14])
def test_a_shifted_stamp_is_the_star_at_its_new_place(reach):
    moved = shifted(gaussians([(10, 10)], [1], 21)[None], np.array([[0.4, -0.2]]), reach)
    expected = gaussians([(reach + 0.4, reach - 0.2)], [1], 2 * reach + 1)
    assert_allclose(moved[0], expected, atol=0.003 * expected.max())


def test_a_gaussian_gathers_the_noise_of_4_pi_sigma_squared_pixels():
    assert_allclose(gaussian_template().noise_area, 4 * np.pi * SIGMA**2, rtol=1e-4)


def test_the_blurred_profile_includes_the_table():
    template = gaussian_template()
    template.table[0] = gaussians([(12, 12)], [0.5], 25, 2.5)
    star = gaussians([(30, 30)], [1], 61) + gaussians([(30, 30)], [0.5], 61, 2.5)
    expected = gaussian_filter(star, 2.0)[30, 30:38]
    assert_allclose(template.blurred_profile(np.arange(8.0), 2.0), expected, rtol=0.005)


def learnt(stretches, rng, companion=0.0):
    """Learn a template from stars of 100,000, whose stretch is a function of x."""
    points = rng.uniform(0, 120, (40, 2))
    offsets = points - np.rint(points)
    cutouts = [
        1e5 * moffat(12 + dx, 12 + dy, 4.0, 25, stretches(x))
        for (dx, dy), x in zip(offsets, points[:, 0])
    ]
    cutouts = rng.normal(cutouts, 1).astype("f4")
    cutouts[0] += companion * moffat(19, 12, 4.0, 25)
    return gaussian_template().learnt_from(cutouts, 0 * cutouts, points, np.full(40, 1e5))


def test_the_template_follows_the_stars_across_the_chip_and_not_a_companion():
    template = learnt(lambda x: 0.9 + x / 600, np.random.default_rng(0), companion=5e4)
    for x in (10, 110):
        expected = moffat(8.25, 8, 4.0, 17, 0.9 + x / 600)
        stamp = template.stamps(np.array([[x + 0.25, 60]]), 8)[0]
        assert_allclose(stamp, expected, atol=0.01 * expected.max())


def test_the_templates_error_grows_with_the_stars_own_differences():
    rng = np.random.default_rng(0)
    alike = learnt(lambda x: 1.0, rng)
    unlike = learnt(lambda x: np.exp(rng.normal(0, 0.15)), rng)
    # The stretch changes the light 1 FWHM away by about 0.11 of itself, as a share of the flux.
    assert alike.error < 0.006
    assert 0.012 < unlike.error < 0.025


def test_a_frames_template_is_its_true_star():
    chip = extract_pixels(exposure(), ImageOptions()).chips[0]
    expected = moffat(10.3, 9.8, side=21)
    stamp = chip.template.stamps(np.array([[180.3, 179.8]]), 10)[0]
    assert_allclose(stamp, expected, atol=0.015 * expected.max())


def test_neighbours_are_drawn_on_a_template_stars_stamp():
    points = np.array([[50.2, 50.0], [57.5, 46.0], [100.0, 100.0]])
    light = _light_of_neighbours(gaussian_template(), points, np.array([9, 5, 7.0]), np.array([0]))
    assert_allclose(light[0], gaussians([(19.5, 8)], [5], 25), atol=1e-6)


def test_a_star_that_is_left_out_excludes_no_other():
    in_a_row = np.array([[0, 0], [3, 0], [6, 0], [20, 0.0]])
    assert _first_of_each_group(in_a_row, 4).tolist() == [True, False, True, True]


def test_only_a_bump_on_one_side_of_one_star_is_a_companion():
    star = gaussians([(12, 12)], [1], 25)
    bump = gaussians([(20, 12)], [0.05], 25)
    wider = gaussians([(12, 12)], [1], 25, 1.3 * SIGMA) - star
    missed = np.array([bump, wider, bump, 0 * star, 0 * star, 0 * star]).reshape(6, -1)
    # The third star's bump is 2σ high.
    flux = np.array([1e5, 1e5, 350, 1e5, 1e5, 1e5])
    template = gaussian_template()
    assert np.flatnonzero(template._show_companions(missed, flux)).tolist() == [0]
    # A jump of the telescope gives every star the same bump.
    assert not template._show_companions(np.tile(bump.ravel(), (6, 1)), flux).any()
