"""One step of a scene's fit, against least squares on the whole image."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scenes import FWHM, SIGMA, exact_scene, gaussians

from slr_astropy.imaging.scene_fit import _slope, fit_step

PAIR = np.array([[60.3, 59.8], [63.1, 61.2]])
#: These stars are so faint that the sky's noise alone weighs their pixels.
FLUX = np.array([90.0, 40.0])
BOTH = np.arange(2)
FIRST = np.array([0])
HELD = 1e-4
FREE = 1e4


def test_the_slope_of_a_quartic_is_exact():
    y, x = np.mgrid[:9, :11].astype(float)
    stamp = x**4 - 3 * x**2 * y + y
    # A star that moves to the right brings each pixel the light from its left.
    expected = -(4 * x**3 - 6 * x * y)
    assert_allclose(_slope(stamp[None])[0], expected[2:-2, 2:-2], atol=1e-9)


def test_one_step_gives_the_fluxes_of_a_held_pair_and_what_their_overlap_costs():
    scene = exact_scene(gaussians(PAIR, FLUX), PAIR, [60, 60])
    confusion = fit_step(scene, BOTH, np.full(2, HELD))
    assert_allclose(scene.flux, FLUX, rtol=0.005)
    assert_allclose(scene.points, PAIR, atol=1e-4)
    # Two Gaussians a distance d apart are correlated by exp(-d² / 4σ²).
    correlation = np.exp(-np.sum((PAIR[0] - PAIR[1]) ** 2) / (4 * SIGMA**2))
    assert_allclose(confusion, 1 / (1 - correlation**2), rtol=0.01)


def test_a_star_goes_to_the_weighted_mean_of_its_light_and_its_anchor():
    start = PAIR[:1]
    seen = start + np.array([0.1, -0.05])
    anchor = start + np.array([-0.2, -0.3])
    scene = exact_scene(gaussians(seen, [50]), start, [50])
    # A Gaussian's place has the error √(8π) σ² / flux, on a sky whose noise is one.
    error = np.sqrt(8 * np.pi) * SIGMA**2 / 50
    fit_step(scene, FIRST, np.array([2 * error]), anchor)
    assert_allclose(scene.points, (4 * seen + anchor) / 5, atol=0.003)


def test_no_step_is_longer_than_a_fifth_of_the_fwhm():
    scene = exact_scene(gaussians([(61.5, 58.5)], [90]), [(60, 60)], [60])
    fit_step(scene, FIRST, np.array([FREE]))
    assert_allclose(scene.points[0], [60 + FWHM / 5, 60 - FWHM / 5])


@pytest.mark.parametrize("is_coreless", [False, True])
def test_a_star_that_is_left_out_or_has_no_core_stays_as_it_is(is_coreless):
    scene = exact_scene(gaussians(PAIR, FLUX), PAIR, [90, 60])
    scene.is_coreless[0] = is_coreless
    rows = BOTH if is_coreless else BOTH[1:]
    confusion = fit_step(scene, rows, np.full(len(rows), HELD))
    assert scene.flux[0] == 90
    assert scene.flux[1] == pytest.approx(40, rel=0.001)
    assert_array_equal(confusion, np.ones(len(rows)))
