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
from slr_astropy.imaging.seeing import (
    _are_like_stars,
    _are_perched,
    _brightest,
    _Candidates,
    _half_light_radius,
    _stars_among,
    _width_of_stars,
    core_widths,
    find_seeing,
)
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


def candidates(widths, heights=100.0):
    widths, heights = np.broadcast_arrays(np.array(widths, float), heights)
    return _Candidates(np.arange(len(widths)), widths, heights)


def in_a_row(widths, heights):
    """Give a chip of Gaussian stars with no noise, and sep's records of them from left to right."""
    y, x = np.mgrid[-30:30, -30:30]
    stamps = [height * gaussian(width)(x, y) for width, height in np.broadcast(widths, heights)]
    sky = sky_of(np.hstack(stamps))
    return sky, np.sort(detect(sky, 1, "a row"), order="x")


def test_core_widths_are_right_between_the_radii_that_are_sampled():
    widths = np.linspace(5, 9, 9)
    # The radii are 18% apart, so the nearest of them would be up to 9% off.
    assert_allclose(core_widths(*in_a_row(widths, 1000))[0], widths, rtol=0.02)


@pytest.mark.parametrize(("wings", "has_height"), [(0, False), (12, False), (25, True)])
def test_one_bright_pixel_has_a_height_only_if_it_has_wings(wings, has_height):
    y, x = np.mgrid[-30:30, -30:30]
    # The wings must exceed 1.5σ and a hundredth of the height, which is 16.5 in all.
    sky = sky_of(1500 * (np.hypot(x, y) == 0) + wings * (np.hypot(x, y) < 3) + 40)
    objects = np.rec.fromarrays([[30], [30]], names="xcpeak,ycpeak")
    assert (core_widths(sky, objects)[1][0] > 0) == has_height


def test_candidates_near_a_width_and_their_pile():
    found = candidates([3.1, 3.3, 3.98, 4.0, 4.02, 4.0, 4.9, 5.1])
    assert found.near(4.0, 1.25).rows.tolist() == [1, 2, 3, 4, 5, 6]
    assert candidates([2.0, 3.98, 4.0, 4.02, 6.0, 6.0, 6.0, 6.0]).pile() == pytest.approx(4.0)


def test_faint_sources_only_make_up_the_number():
    # An S/N of 20 is a height of 10, and one of 4 a height of 2.
    heights = np.r_[1.5, 3, 8, np.linspace(12, 100, 11)]
    sky, objects = in_a_row(5.0, heights)
    rows = np.arange(len(heights))
    assert _brightest(sky, objects, rows >= 0).rows.tolist() == list(range(13, 2, -1))
    assert _brightest(sky, objects, rows < 5).rows.tolist() == [4, 3, 2, 1]


def test_a_sharp_source_on_more_light_than_its_own_is_perched():
    own = 1000 * moffat(2.0, beta=2)(3.3, 0)
    floors = np.array([own + 0.5, own + 1.5, 900])
    skirts = Skirts(*[floors] * len(Skirts._fields))
    assert _are_perched(candidates([2, 2, 3], 1000), skirts).tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("sharper", "height", "is_doubtful", "expected"),
    [
        ([3, 3, 3], 100, False, 3),
        ([3, 3], 100, False, 6),
        ([3, 3, 3], 100, True, 6),
        ([3, 3, 3], 8, False, 6),
        ([1.7, 1.7, 1.7], 100, False, 6),
        ([2, 3, 4], 100, False, 6),
        # These are the end of a sequence that runs on through the next widths.
        ([3, 3, 3, 3.7, 3.7, 3.7], 100, False, 6),
    ],
)
def test_a_few_sharper_sources_win_if_they_are_sound_and_agree(
    sharper, height, is_doubtful, expected
):
    widths = np.r_[sharper, np.full(40, 6.0)]
    found = candidates(widths, np.where(widths < 6, height, 100))
    assert _width_of_stars(found, (widths < 6) & is_doubtful) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("n_sharp", "n_wide", "seeing", "expected"),
    [(3, 4, None, 3), (3, 4, 7.0, 6), (3, 4, 11.0, 3), (4, 4, 7.0, 3), (5, 9, 7.0, 3)],
)
def test_the_expected_seeing_overrules_only_a_short_sequence(n_sharp, n_wide, seeing, expected):
    found = candidates([3] * n_sharp + [6] * n_wide)
    stars = _stars_among(found, np.zeros(n_sharp + n_wide, bool), seeing)
    assert set(stars.widths) == {expected}


@pytest.mark.parametrize(
    ("n_stars", "others", "fwhm", "expected"),
    [
        (4, [], 5.9, True),
        (4, [], 6.1, False),
        (10, [], 6.1, True),
        (4, [7] * 5, 5, True),
        (4, [7] * 7, 5, False),
        (4, [9] * 7, 5, True),
    ],
)
def test_a_pile_of_stars_has_few_rivals_and_narrow_wings(n_stars, others, fwhm, expected):
    stars = [4] * n_stars
    assert _are_like_stars(candidates(stars), candidates(stars + others), fwhm) == expected


@pytest.mark.parametrize("host", [0, 300])
def test_the_half_light_radius_of_a_gaussian_is_its_half_width(host):
    places = [(30.4, 29.7), (90.0, 60.45), (140.6, 120.2)]
    light = draw(180, places, [4e4] * 3, gaussian(6.0))
    objects = detect(sky_of(light), 5, "three stars")
    radius = _half_light_radius(sky_of(light + host), objects, candidates([6.0] * 3, 1000))
    # A hundredth of the height is left in, in case it is the stars' own wings.
    left_in = min(host, 10.5) / light.max()
    expected = half_light_width(lambda x, y: gaussian(6.0)(x, y) + left_in, 3.5 * radius) / 2
    assert radius == pytest.approx(expected, rel=0.025)


def test_known_defects_and_sources_at_an_edge_do_not_set_the_seeing():
    rng = np.random.default_rng(5)
    light = draw(300, [(x, 60) for x in (50, 150, 250)], [2e4] * 3, gaussian(6.0))
    light += draw(300, [(x, 160) for x in range(40, 280, 40)], [2e4] * 6, gaussian(3.0))
    light += draw(300, [(x, 297) for x in range(40, 280, 40)], [2e4] * 6, gaussian(3.0))
    sky = sky_of(light + rng.normal(size=light.shape))
    objects = detect(sky, 8, "a frame")
    is_spike = np.abs(objects["y"] - 160) < 5
    seeing = find_seeing(sky, objects, Skirts.of(sky, objects), is_spike, "a frame")
    assert_allclose(objects["y"][seeing.stars], [60] * 3, atol=0.1)
    assert seeing.fwhm == pytest.approx(6.0, rel=0.02)
