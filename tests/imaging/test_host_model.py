"""The linear parts of a host's fit, against plain least squares and simulated galaxies."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scenes import FWHM, galaxy, gaussians, moffat
from scipy.ndimage import gaussian_filter

from slr_astropy.imaging.host_model import (
    Guess,
    SmoothHost,
    Terms,
    Window,
    fit_smooth_host,
    fit_with_structure,
)

SIDE = 31
STAR = gaussians([(15, 15)], [1], SIDE)


def window_of(pixels, weight, star=STAR, fwhm=FWHM):
    """Give a window whose stars are exactly the template."""
    return Window(pixels, weight, star, fwhm, Terms.none(star.shape))


def test_with_no_host_the_fit_is_least_squares_on_a_sloping_sky():
    rng = np.random.default_rng(0)
    y, x = np.mgrid[:SIDE, :SIDE]
    neighbour = gaussians([(18, 16)], [1], SIDE)
    sky = 40 + 0.5 * x - 0.2 * y
    weight = rng.uniform(0.2, 1, (SIDE, SIDE))
    window = window_of(500 * STAR + 900 * neighbour + sky, weight)
    stars = Terms(np.array([STAR, neighbour]), np.array([1e4, 3e4]))
    fit = fit_with_structure(window, stars, SmoothHost.none(window, np.zeros(2)))
    assert_allclose(fit.coefficients, [500, 900], rtol=1e-4)
    assert_allclose(fit.host, sky, atol=0.01)

    design = np.reshape([STAR, neighbour, np.ones(x.shape), x, y], (5, -1))
    covariance = np.linalg.inv((design * weight.ravel()) @ design.T)
    # The target's own fit takes up a share of each other term.
    shares = design[1:] @ STAR.ravel() / np.sum(STAR**2)
    assert fit.variance == pytest.approx(shares @ covariance[1:, 1:] @ shares, rel=1e-3)


@pytest.mark.parametrize("host_flux", [4e3, 4e4])
def test_a_hosts_structure_is_carried_into_the_targets_error(host_flux):
    rng = np.random.default_rng(0)
    light = gaussians([(19, 13)], [host_flux], SIDE, sigma=9.0)
    stars = Terms(STAR[None], np.array([1e5]))
    misses = []
    errors = []
    for _ in range(60):
        # Knots and arms change the galaxy by a fifth. They are not the blobs that will be fitted.
        knots, arms = (gaussian_filter(rng.normal(size=(71, 71)), sigma) for sigma in (1.8, 4.4))
        structure = 0.08 * knots / knots.std() + 0.2 * arms / arms.std()
        host = light * (1 + structure[20:-20, 20:-20])
        window = window_of(rng.normal(host + 1000 * STAR), np.ones(light.shape))
        smooth = SmoothHost.none(window, np.zeros(2))._replace(light=light)
        fit = fit_with_structure(window, stars, smooth)
        misses.append(fit.coefficients[0] - 1000)
        errors.append(np.sqrt(fit.variance + 1 / np.sum(STAR**2)))
        # The host and the target leave only the noise.
        assert np.std(window.pixels - fit.host - fit.coefficients[0] * STAR) < 1.1
    # The noise alone would give an error of 6.
    assert np.std(misses) > 10
    assert np.sqrt(np.mean(np.square(misses) / np.square(errors))) == pytest.approx(1, abs=0.35)


@pytest.mark.parametrize("level", [-30, 30])
def test_a_level_of_either_sign_is_no_part_of_a_smooth_host(level):
    star = moffat(20, 20, side=41)
    host = 20_000 * galaxy(186, 181, scale_length=3.4, axis_ratio=1)[160:201, 160:201]
    weight = np.random.default_rng(0).uniform(0.2, 1, star.shape)
    window = window_of(host + 2000 * star + level, weight, star, 3.4)
    guess = Guess(np.array([6.0, 1.0]), np.zeros(2), np.zeros(2), freedom=0.5)
    found = fit_smooth_host(window, np.zeros((0, 41, 41)), guess)
    assert_allclose(found.light, host, atol=0.005 * host.max())
    assert found.chi_square < 1
