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
    sky_of,
)
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from slr_astropy.imaging.detection import detect
from slr_astropy.imaging.saturation import (
    _are_clipped,
    _are_painted,
    _are_plainly_painted,
    _are_ragged,
    _are_stunted,
    _Bright,
    _local_hollowness,
    _pointedness,
    are_bleeding,
    find_saturation,
)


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


def in_a_row(*profiles):
    """Give a chip with no noise that has one source for each profile, and their places and peaks."""
    y, x = np.mgrid[-50:50, -50:50]
    stamps = [profile(x, y) for profile in profiles]
    points = np.array([(50.0 + 100 * index, 50.0) for index in range(len(stamps))])
    return sky_of(np.hstack(stamps)), points, np.max(stamps, axis=(1, 2))


def star(height, fwhm=4.0, beta=3.0, top=np.inf):
    return lambda x, y: np.minimum(height * moffat(fwhm, beta)(x, y), top)


def listed(peaks, cores, wings, tails=0.05, outer=0.0, lopsidedness=1.0):
    """Give sources in a line, with the measurements that are stated."""
    peaks, cores, wings, tails, outer = np.broadcast_arrays(peaks, cores, wings, tails, outer)
    points = np.outer(np.arange(len(peaks)), [100.0, 0])
    levels = np.column_stack([wings + outer, tails * wings + outer, outer])
    return _Bright(points, peaks, cores, wings, lopsidedness * wings, levels)


def test_the_core_wing_and_tail_are_those_of_the_profile():
    sky, points, peaks = in_a_row(star(500, 8), star(15, 8), star(4000, 8))
    bright = _Bright.of(sky_of(sky.pixels + 30), points, peaks, 8.0)
    assert_allclose(bright.points, points[[2, 0]])
    heights = np.array([4000, 500])
    inner, middle, outer = moffat(8)(np.array([12, 24, 36]), 0)
    # Within its half width, a Moffat profile with β = 3 has a mean of (1 - 2^(-2/3)) / 2(2^(1/3) - 1).
    assert_allclose(bright.cores, heights * (0.7118 - middle), rtol=0.01)
    assert_allclose(bright.wings, heights * (inner - middle), rtol=0.02)
    assert_allclose(bright.brighter_wings, heights * (inner - middle), rtol=0.02)
    assert_allclose(bright.tails, (middle - outer) / (inner - outer), rtol=0.02)


def test_a_neighbour_raises_only_the_brighter_side_of_a_wing():
    sky, points, peaks = in_a_row(lambda x, y: star(1000)(x, y) + 200 * (x > 2))
    bright = _Bright.of(sky, points, peaks, 4.0)
    wing = star(1000)(6, 0) - star(1000)(12, 0)
    assert_allclose([bright.wings[0], bright.brighter_wings[0] - 200], wing, rtol=0.1)


def test_sound_stars_set_the_usual_wing():
    # A bad column, a hollow star, and three sound ones.
    bright = listed(
        peaks=[9000, 1400, 1300, 650, 130],
        cores=[2000, 1000, 1000, 500, 100],
        wings=[19, 200, 19, 11, 2],
    )
    assert bright.usual == pytest.approx(0.02)
    assert bright.is_sound.tolist() == [False, False, True, True, True]
    assert (bright.highest_sound, bright.brightest_wing) == (1300, 19)
    assert_allclose(bright.implied_cores, [950, 10_000, 950, 550, 100])
    assert_allclose(bright.hollowness, [0.475, 10, 0.95, 1.1, 1])
    assert listed([1000, 600, 400], [500, 300, 200], [9, 5, 3]).is_high.tolist() == [
        True,
        True,
        False,
    ]


def test_a_stellar_tail_falls_fast_to_dark_sky():
    # A star, a nucleus, a clump in a cluster, and a source whose surroundings rise again.
    bright = listed(1000, 800, 100, tails=[0.1, 0.2, 0.1, -0.05], outer=[5, 5, 30, 5])
    assert bright.has_stellar_tail.tolist() == [True, False, False, False]


def test_a_source_is_held_against_the_focus_near_it():
    # The wings are three times the usual at one end, where a hollow star lies too.
    wings = np.r_[np.full(15, 199), np.full(15, 600), 8000]
    local = _local_hollowness(listed(13_000, 10_000, wings))
    assert_allclose(local[:10], 1)
    assert_allclose(local[20:], 3)


def test_pointedness_is_a_ratio_of_radii():
    sky, points, _ = in_a_row(
        lambda x, y: 100 * gaussian(10)(x, y) + 40,
        lambda x, y: np.clip(20 - np.hypot(x, y), 0, 8),
    )
    # The cone with its top cut off is at a quarter of its height at 18, and at three quarters at 14.
    expected = [np.sqrt(np.log(4) / np.log(4 / 3)), 18 / 14]
    assert_allclose(_pointedness(sky, points, 6.0), expected, rtol=0.05)


def test_a_furrow_is_narrow_and_deep_and_runs_either_way():
    def furrowed(is_in, level):
        return lambda x, y: np.where(is_in(x, y), level, 1) * star(9000, top=1000)(x, y)

    sky, points, peaks = in_a_row(
        star(1000),
        furrowed(lambda x, y: x == 1, 0.85),
        furrowed(lambda x, y: y == -2, 0.85),
        furrowed(lambda x, y: x == 1, 0.95),
        furrowed(lambda x, y: (x == 0) | (x == 1), 0.85),
    )
    assert _are_ragged(sky, points, peaks, 4.0).tolist() == [False, True, True, False, False]
    assert not _are_ragged(sky, points, peaks, 2.0).any()


def test_a_stunted_disc_is_too_low_for_its_flux():
    def disc(height):
        return lambda x, y: np.minimum(height * ring(8, hole=0)(x, y) / 2, 1000)

    # Clipping takes little flux from the first, whose edge is soft, but half of its height.
    sky, points, peaks = in_a_row(disc(3000), disc(900), disc(500), disc(100))
    bright = _Bright.of(sky, points, peaks, 12.0)
    assert _are_stunted(sky, bright, 12.0).tolist() == [True, False, False, False]
    # With no fainter ones, nothing shows how high a disc should be.
    assert not _are_stunted(sky, _Bright.of(sky, points[:2], peaks[:2], 12.0), 12.0).any()


def with_plateau(n_pixels, height, roughness):
    """Give a wide star whose highest pixels lie within ``roughness`` of a ``height``."""

    def profile(x, y):
        light = moffat(4.6)(x - 0.1, y - 0.2)
        top = np.argsort(-light, axis=None)[:n_pixels]
        light = np.minimum(1.1 * light, 0.9) * height
        light.flat[top] = np.linspace(height, height - roughness, n_pixels)
        return light

    return profile


@pytest.mark.parametrize(
    ("plateaus", "is_clipped"),
    [
        ([(8, 2000, 20)], True),
        # A few pixels must be equal within the noise, or as high as those of another star.
        ([(5, 2000, 20)], False),
        ([(5, 2000, 0.2)], True),
        ([(5, 2000, 20), (5, 1990, 20)], True),
        ([(5, 2000, 20), (5, 1800, 20)], False),
        ([(2, 2000, 0.2)], False),
        # A detector does not clip far below the peak of a sound star.
        ([(8, 600, 5)], False),
    ],
)
def test_which_plateaus_are_clipped(plateaus, is_clipped):
    flat = [with_plateau(*plateau) for plateau in plateaus]
    sky, points, peaks = in_a_row(*flat, star(1000), star(500), star(300), star(200))
    bright = _Bright.of(sky, points, peaks, 4.0)
    found = bright.points[_are_clipped(sky, bright, 4.0, is_focused=True)]
    assert found.tolist() == points[: len(flat) * is_clipped].tolist()


@pytest.mark.parametrize(
    ("n_hollow", "changes", "is_plain"),
    [
        (1, {}, False),
        (1, {"is_flat": True}, True),
        (1, {"is_ragged": True}, True),
        # It may be a galaxy, a long blend, or too faint to have saturated.
        (1, {"is_flat": True, "tail": 0.2}, False),
        (1, {"is_flat": True, "lopsidedness": 3.0}, False),
        (1, {"is_flat": True, "wing": 15}, False),
        # A furrow in a core that is only a little weak may be a close pair, unless there are several.
        (2, {"is_ragged": True, "wing": 60}, False),
        (3, {"is_ragged": True, "wing": 60}, True),
        # Near a detector's full well the usual tail is enough, in a high source or in several.
        (1, {"highest": 4000, "peak": 3000}, True),
        (1, {"highest": 4000, "peak": 3000, "tail": 0.1}, False),
        (2, {"highest": 4000}, False),
        (3, {"highest": 4000}, True),
    ],
)
def test_which_hollow_stars_are_plainly_painted(n_hollow, changes, is_plain):
    def judge(
        is_flat=False,
        is_ragged=False,
        tail=0.05,
        lopsidedness=1.0,
        wing=400,
        peak=1300,
        highest=1300,
    ):
        is_hollow = np.arange(8) < n_hollow
        cores = np.where(is_hollow, min(peak / 1.3, 20 * wing), highest / 1.3)
        wings = np.where(is_hollow, wing, 0.02 * cores - 1)
        bright = listed(1.3 * cores, cores, wings, np.where(is_hollow, tail, 0.05), 0, lopsidedness)
        return _are_plainly_painted(bright, is_hollow, is_hollow & is_flat, is_hollow & is_ragged)

    assert np.flatnonzero(judge(**changes)).tolist() == list(range(n_hollow * is_plain))


def test_doubtful_paint_is_believed_only_beside_a_plain_case():
    def painted(*profiles, stated=np.inf):
        sky, points, peaks = in_a_row(*profiles, *map(star, [1000, 800, 600, 400, 200]))
        bright = _Bright.of(sky, points, peaks, 4.0)
        is_painted = _are_painted(sky, bright, 4.0, stated, np.zeros(len(points), bool))
        return sorted(bright.points[is_painted, 0] // 100)

    def nucleus(x, y):
        return 1200 * galaxy(3.0, 2)(x, y)

    plain = star(20_000, top=700)
    doubtful = star(1500, top=450)
    assert painted(doubtful, nucleus) == []
    assert painted(plain, doubtful, nucleus) == [0, 1]
    # A star that falls far short of the stated level was never saturated.
    assert painted(plain, doubtful, stated=10_000) == [0]
    assert painted(plain, doubtful, stated=100_000) == []


def test_the_pieces_of_a_painted_star_have_no_core_either():
    sky, points, peaks = in_a_row(star(20_000, top=500), *map(star, [1000, 800, 600, 400]))
    # 2.5 FWHM are 10 pixels.
    points = np.vstack([points, [(50, 59), (61, 50)]])
    level, is_coreless = find_saturation(sky, points, np.r_[peaks, 5, 5], 4.0, np.inf, True)
    assert np.flatnonzero(is_coreless).tolist() == [0, 5]
    assert np.isinf(level)


def test_only_a_source_with_a_full_core_is_bleeding():
    def column(x, y):
        return 5000.0 * (np.abs(x) <= 1) * (np.abs(y) < 25)

    def bleeding(x, y):
        return np.maximum(np.minimum(star(1e5)(x, y), 5000), column(x, y))

    sky, _, _ = in_a_row(column, bleeding, star(5000))
    objects = np.sort(detect(sky, 100, "a row"), order="x")
    assert are_bleeding(sky, objects, 4.0).tolist() == [False, True, False]
