"""The sky under stars that are as wide as its cells."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from slr_astropy.imaging.background import Sky, settle_sky

SIDE = 600


def oversubtracted():
    """Give a frame's noise, and the frame less a first sky that rose under a wide star."""
    noise = np.random.default_rng(0).normal(size=(SIDE, SIDE)).astype("f4")
    y, x = np.mgrid[: SIDE // 2, : SIDE // 2]
    bump = 3 * np.exp(-((x - 120) ** 2 + (y - 170) ** 2) / (2 * 30**2))
    pixels = noise - np.kron(bump, np.ones((2, 2))).astype("f4")
    return noise, Sky(pixels, None, 1.0, 1.0, 0.0, removed=(50 + bump).astype("f4"))


def test_wide_stars_get_back_what_the_first_sky_took():
    noise, sky = oversubtracted()
    sky.mask = np.zeros((SIDE, SIDE), bool)
    sky.mask[330:350, 230:250] = True
    sky.pixels[sky.mask] = 0
    assert settle_sky(sky, fwhm=30.0)
    assert_allclose(sky.pixels[~sky.mask], noise[~sky.mask], atol=0.05)
    assert not sky.pixels[sky.mask].any()
    # The sky is settled only once.
    assert not settle_sky(sky, fwhm=30.0)


def test_a_wide_star_is_no_part_of_the_new_sky():
    noise, sky = oversubtracted()
    y, x = np.mgrid[:SIDE, :SIDE]
    star = 20 * np.exp(-((x - 240) ** 2 + (y - 340) ** 2) / (2 * (100 / 2.355) ** 2))
    sky.pixels += star
    settle_sky(sky, fwhm=100.0)
    assert_allclose(sky.pixels - noise, star, atol=0.15)


@pytest.mark.parametrize("fwhm", [3.0, 16.0])
def test_the_first_sky_stands_if_its_cells_are_six_stars_wide(fwhm):
    _, sky = oversubtracted()
    before = sky.pixels.copy()
    assert not settle_sky(sky, fwhm)
    assert_array_equal(sky.pixels, before)
    assert sky.removed is None
