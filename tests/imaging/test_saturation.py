"""Clipped and painted cores are found, and nothing else is called saturated."""

import numpy as np
import pytest
from drawn_frames import (
    draw,
    exposed,
    galaxy,
    gaussian,
    look_at,
    moffat,
    nearest_sources,
    ring,
    scattered,
)
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose


def level_of(look):
    return look.sky.level + look.saturation * look.sky.unit


@given(
    seed=st.integers(0, 10_000),
    fwhm=st.floats(1.8, 7.0),
    beta=st.sampled_from([2.5, 4.0, 20.0]),
    stated=st.sampled_from([None, 1e6]),
)
def test_blends_and_nuclei_are_not_saturated(seed, fwhm, beta, stated):
    rng = np.random.default_rng(seed)
    places = scattered(49, 500, rng)
    fluxes = fwhm**2 * 10 ** rng.uniform(3, 4.8, 40)
    light = draw(500, places[:40], fluxes, moffat(fwhm, beta), 35)
    companions = places[:10] + fwhm * rng.uniform(-2, 2, (10, 2))
    light += draw(500, companions, fluxes[:10] * rng.uniform(0.2, 1, 10), moffat(fwhm, beta), 35)
    for place in places[40:]:
        profile = galaxy(fwhm * rng.uniform(0.4, 2), rng.choice([1, 2]), rng.uniform(0.4, 1))
        light += draw(500, [place], [fwhm**2 * 10 ** rng.uniform(4, 5.3)], profile, 60)
    look = look_at(exposed(light, rng), saturation=stated)
    assert not look.is_saturated.any()
    assert level_of(look) > 0.99e6


def test_a_star_on_the_corner_of_a_pixel_is_not_clipped():
    rng = np.random.default_rng(1)
    places = np.floor(scattered(16, 300, rng)) + 0.5
    light = draw(300, places, np.geomspace(1e6, 2e4, 16), gaussian(3.0))
    assert np.isinf(look_at(exposed(light, rng)).saturation)


@pytest.mark.parametrize("flat_noise", [0, 0.004])
@pytest.mark.parametrize(
    "profile", [moffat(2.5), moffat(6.0), ring(10, hole=0), ring(12, uneven=0.3)]
)
def test_clipped_cores_give_the_level(profile, flat_noise):
    rng = np.random.default_rng(2)
    places = scattered(16, 400, rng)
    light = draw(400, places, np.geomspace(100, 1, 16), profile, 40)
    pixels = exposed(light * 120_000 / light.max(), rng)
    look = look_at(np.minimum(pixels, 40_000) * rng.normal(1, flat_noise, pixels.shape))
    assert_allclose(level_of(look), 40_000, rtol=0.025)
    # Each star is 0.736 of the one before, so the fourth reaches 48,000 and the sixth 26,000.
    is_saturated = look.is_saturated[nearest_sources(look, places)[1]]
    assert is_saturated[:4].all()
    assert not is_saturated[5:].any()


@pytest.mark.parametrize("paint", ["level", "furrows"])
def test_painted_cores_are_found_and_set_no_level(paint):
    rng = np.random.default_rng(3)
    places = scattered(36, 400, rng)
    fluxes = np.r_[1.5e7, 4e6, 2e6, np.geomspace(7e5, 2e4, 33)]
    pixels = exposed(draw(400, places, fluxes, moffat(3.0, 2.5), 30), rng)
    is_over = pixels > 50_000
    pixels[is_over] = 12_000
    if paint == "level":
        for x, y in np.rint(places[:3]).astype(int):
            core = pixels[y - 8 : y + 9, x - 8 : x + 9]
            np.minimum(core, 12_000, out=core)
    else:
        pixels[::2][is_over[::2]] = 35_000
    look = look_at(pixels)
    assert look.is_saturated[nearest_sources(look, places[:3])[1]].all()
    assert not look.is_saturated[nearest_sources(look, places[3:])[1]].any()
    assert np.isinf(look.saturation)


def test_a_masked_core_sets_no_level(data):
    look = look_at(data / "images/ps1_grizy/PS1_i.fits")
    assert np.isinf(look.saturation)
    assert look.is_saturated.sum() <= 2


def test_sdss_frames_have_painted_stars(data):
    look = look_at(data / "images/sdss_8162/frame-i-008162-6-0080.fits.bz2")
    brightest = np.argsort(-look.objects["flux"])[:5]
    assert look.is_saturated[brightest].all()
    assert 15 <= look.is_saturated.sum() <= 25


@pytest.mark.parametrize(
    "name", ["hcg88/reprojected_sdss_i.fits.bz2", "sdss_m2/frame-r-002583-2-0136.fits.bz2"]
)
def test_paint_is_found_in_large_pixels_and_in_a_crowd(data, name):
    assert 10 <= look_at(data / "images" / name).is_saturated.sum() <= 40


@pytest.mark.parametrize("name", ["arcsat_m53", "arcsat_m51"])
def test_a_cluster_and_a_galaxy_are_not_saturated(data, name):
    # No pixel of these frames reaches the camera's limit.
    for path in (data / "images" / name).glob("*_i_*"):
        assert not look_at(path).is_saturated.any()
