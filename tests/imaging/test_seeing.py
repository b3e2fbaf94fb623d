"""The seeing is the stars', whatever else is on the frame."""

import numpy as np
import pytest
from drawn_frames import (
    aligned,
    draw,
    exposed,
    galaxy,
    gaussian,
    half_light_width,
    heat,
    look_at,
    moffat,
    nearest_sources,
    scattered,
    sky_of,
)
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from slr_astropy.errors import TooFewStarsError
from slr_astropy.imaging.detection import detect
from slr_astropy.imaging.seeing import core_widths
from slr_astropy.imaging.skirts import Skirts

METHODS = ["bilinear", "bicubic", "lanczos", "turned", "there and back"]


def stars_and_galaxies(profile, rng):
    places = scattered(36, 300, rng)
    light = draw(300, places[:26], np.geomspace(1e4, 2e5, 26), profile)
    for place, scale in zip(places[26:], np.geomspace(1.5, 4, 10)):
        light += draw(300, [place], [5e4], galaxy(scale))
    return exposed(light, rng), places


def test_a_core_keeps_its_width_on_a_pedestal():
    y, x = np.mgrid[-50:51, -50:51]
    star = 1000 * gaussian(6.0)(x, y)
    objects = detect(sky_of(star), 5, "a star")
    widths, heights = core_widths(sky_of(star + 300), objects)
    assert_allclose([widths[0], heights[0]], [6.0, 1000], rtol=0.02)


def test_skirts_are_sums_above_the_floor():
    pixels = np.zeros((40, 40))
    pixels[18:23, 18:23] = 10
    pixels[19:22, 19:22] = 100
    pixels[18, 20] += 50
    skirts = Skirts.of(sky_of(pixels + 7), detect(sky_of(pixels), 5, "a square"))
    assert_allclose([skirts.core, skirts.skirt, skirts.even_skirt], [[900], [210], [160]])


@given(
    method=st.sampled_from(METHODS),
    by=st.tuples(st.floats(0.1, 0.9), st.floats(0.1, 0.9)),
    count=st.sampled_from([6, 40, 200]),
    fwhm=st.floats(2.2, 5.0),
)
def test_smeared_hot_pixels_are_no_stars(method, by, count, fwhm):
    rng = np.random.default_rng(count)
    pixels, places = stars_and_galaxies(moffat(fwhm), rng)
    clean = look_at(aligned(pixels, method, by))
    heat(pixels, count, rng)
    look = look_at(aligned(pixels, method, by))
    assert_allclose(look.fwhm, clean.fwhm, rtol=0.05)
    is_alone = np.linalg.norm(look.points[:, None] - places, axis=2).min(axis=1) > 12
    is_hot = is_alone & (look.objects["cpeak"] > 5)
    assert np.sum(is_hot & ~look.is_spike) <= 0.02 * count
    # A hot pixel may fall on a star.
    assert look.is_spike[nearest_sources(look, places[:26])[1]].sum() <= 3


@pytest.mark.parametrize("profile", [moffat, gaussian])
@pytest.mark.parametrize("fwhm", [1.3, 1.6, 2.0])
@pytest.mark.parametrize("by", [(0, 0), (0.5, 0.4)])
def test_undersampled_stars_are_stars(profile, fwhm, by):
    pixels, places = stars_and_galaxies(profile(fwhm), np.random.default_rng(1))
    look = look_at(aligned(pixels, "lanczos", by))
    # A pixel widens a star as a Gaussian of FWHM 0.68 would.
    expected = np.hypot(half_light_width(profile(fwhm), 2.5 * fwhm), 0.68)
    assert_allclose(look.fwhm, expected, rtol=0.15)
    assert not look.is_spike[nearest_sources(look, places[:26])[1]].any()


def test_five_stars_on_a_galaxy_of_many_brighter_knots():
    rng = np.random.default_rng(2)
    places = scattered(49, 400, rng)
    light = draw(400, [(200, 200)], [4e6], galaxy(45), 199)
    light += draw(400, places[:5], np.geomspace(2e4, 6e4, 5), moffat(4.0))
    for place in places[5:]:
        light += draw(400, [place], [2e5], moffat(rng.uniform(6, 8)), 30)
    assert_allclose(look_at(exposed(light, rng)).fwhm, half_light_width(moffat(4.0), 9), rtol=0.1)


def test_a_sharp_frame_keeps_its_seeing_among_poor_ones():
    pixels, _ = stars_and_galaxies(moffat(2.5), np.random.default_rng(3))
    assert look_at(pixels, seeing=7.0).fwhm == look_at(pixels).fwhm < 3.5


def test_other_frames_decide_where_a_frame_has_few_stars():
    rng = np.random.default_rng(4)
    places = scattered(7, 300, rng)
    light = draw(300, places[:3], [5e4] * 3, gaussian(2.5))
    light += draw(300, places[3:], [2e5] * 4, gaussian(6.0))
    pixels = exposed(light, rng)
    assert look_at(pixels).fwhm < 3
    assert_allclose(look_at(pixels, seeing=6.5).fwhm, 6.0, rtol=0.05)


def test_blank_sky_has_no_seeing():
    with pytest.raises(TooFewStarsError, match="too few stars"):
        look_at(exposed(np.zeros((200, 200)), np.random.default_rng(0)))


@pytest.mark.parametrize("name", ["series_supernova", "arcsat_m51"])
def test_every_frame_of_m51_has_the_stars_seeing(data, name):
    for path in sorted((data / "images" / name).iterdir()):
        assert 3.0 < look_at(path).fwhm < 6.5


def test_faint_stars_on_a_plate_are_no_defects(data):
    assert look_at(data / "images/dss_m67/M6707HH.fits.gz").is_spike.mean() < 0.02
