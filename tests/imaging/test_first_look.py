"""The first look mends defects, and takes the level of saturation from the right place."""

import numpy as np
import pytest
from astropy.io import fits
from drawn_frames import (
    SKY,
    draw,
    exposed,
    gaussian,
    half_light_width,
    heat,
    look_at,
    moffat,
    nearest_sources,
    scattered,
    sky_of,
    trail,
)

from slr_astropy.imaging.detection import detect
from slr_astropy.imaging.first_look import _are_defects, _first_sky, _mend
from slr_astropy.imaging.frames import read_frames
from slr_astropy.imaging.options import ImageOptions


def camera_frame(card):
    """Give a 16-bit frame whose first star has one pixel at the ceiling, and the stars' places."""
    rng = np.random.default_rng(0)
    places = np.rint(scattered(16, 300, rng))
    light = draw(300, places, np.geomspace(1, 0.02, 16), moffat(3.0))
    pixels = np.minimum(exposed(light * 75_000 / light.max(), rng), 65_535)
    image = fits.PrimaryHDU(pixels.astype("u2"))
    if card is not None:
        image.header["SATURATE"] = card
    return fits.HDUList([image]), places


@pytest.mark.parametrize(
    ("card", "option", "level", "n_saturated"),
    [
        # The stars peak at 75,000, 58,000, 45,000, 35,000 and 27,000, and count from 0.9 of the level.
        (None, None, 65_535, 1),
        (90_000, None, 65_535, 1),
        (48_000, None, 48_000, 3),
        (48_000, 36_000, 36_000, 4),
        (48_000, 90_000, 65_535, 1),
        # These cards are left from a rescaling: below the sky, and only 10σ above it.
        (1, None, 65_535, 1),
        (600, None, 65_535, 1),
    ],
)
def test_the_option_the_card_and_the_type_of_data_set_the_level(card, option, level, n_saturated):
    image, places = camera_frame(card)
    look = look_at(image, saturation=option)
    assert look.sky.level + look.saturation * look.sky.unit == pytest.approx(level)
    is_saturated = look.is_saturated[nearest_sources(look, places)[1]]
    assert np.flatnonzero(is_saturated).tolist() == list(range(n_saturated))


def test_the_first_sky_is_in_units_of_the_noise_and_has_no_hot_pixels():
    rng = np.random.default_rng(1)
    # The noise comes from one block in 16, which on a frame of this size gives it to 0.7%.
    pixels = exposed(np.zeros((800, 800)), rng)
    heat(pixels, 10, rng)
    sky = _first_sky(next(read_frames(fits.HDUList([fits.PrimaryHDU(pixels)]), ImageOptions())))
    assert [sky.level, sky.unit] == pytest.approx([SKY, np.sqrt(SKY)], rel=0.03)
    assert np.abs(sky.pixels).max() < 5


@pytest.mark.parametrize(("fwhm", "n_mended"), [(4.0, 2), (1.8, 0)])
def test_spikes_are_mended_only_where_stars_are_wider(fwhm, n_mended):
    sky = sky_of(np.random.default_rng(2).normal(size=(60, 60)))
    sky.pixels[[20, 40], [30, 15]] = 200
    assert _mend(sky, fwhm) == n_mended
    assert np.sum(sky.pixels > 100) == 2 - n_mended


@pytest.mark.parametrize(("fwhm", "expected"), [(4.0, [1, 3, 4]), (1.8, [1])])
def test_remnants_spikes_and_filled_peaks_are_defects(fwhm, expected):
    places = [(20 + 30 * index, 40) for index in range(6)]
    sky = sky_of(draw(200, places, [1e4] * 6, gaussian(4.0)) + 0.1)
    objects = np.sort(detect(sky, 5, "a row"), order="x")
    # One smeared pixel peaked beside the second source, and one two pixels from the third.
    smeared = objects[[1, 2]]
    smeared["xcpeak"] += [1, 2]
    # The fourth falls to the sky beside its peak, and the last two have lost 80% and 60% of theirs.
    sky.pixels[41, 110] = 0.1
    sky.pixels[40, 140] *= 0.2
    sky.pixels[40, 170] *= 0.4
    assert np.flatnonzero(_are_defects(sky, objects, smeared, fwhm)).tolist() == expected


def test_a_trails_width_holds_half_of_its_light():
    rng = np.random.default_rng(3)
    profile = trail(30, 3.0, 0.7)
    look = look_at(exposed(draw(400, scattered(16, 400, rng), [2e5] * 16, profile, 35), rng))
    assert look.fwhm == pytest.approx(half_light_width(profile, 30), rel=0.15)
    assert look.core_fwhm < look.fwhm / 2


def bled(light, column, full_well):
    """Clip one star, and let its excess charge fill a band of three columns, up and down."""
    clipped = np.minimum(light, full_well)
    half_length = int(np.sum(light - clipped) / full_well / 6)
    middle = len(light) // 2
    clipped[middle - half_length : middle + half_length, column - 1 : column + 2] = full_well
    return clipped


@pytest.mark.parametrize("seed", range(4))
def test_a_star_that_bleeds_is_saturated_and_no_defect(seed):
    rng = np.random.default_rng(seed)
    places = scattered(16, 400, rng)
    light = bled(draw(400, [(200, 200)], [2e7], moffat(4.0), 60), 200, 6e4)
    light += draw(400, places, np.geomspace(2e4, 2e5, 16), moffat(4.0))
    pixels = exposed(light, rng)
    # The highest pixel of a trail is anywhere along it, and here has dark sky beside it.
    pixels[160, 199] = pixels.max() + 1
    look = look_at(pixels)
    row = nearest_sources(look, [200, 200])[1]
    assert look.is_saturated[row]
    assert not look.is_spike[row]


def test_the_brightest_star_of_a_real_frame_is_saturated(data):
    look = look_at(min((data / "images/arcsat_ic4665").glob("*_r_*")))
    assert look.is_saturated[np.argmax(look.objects["flux"])]
