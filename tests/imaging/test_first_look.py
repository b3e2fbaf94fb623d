"""The first look mends defects, and takes the level of saturation from the right place."""

import numpy as np
import pytest
from astropy.io import fits
from drawn_frames import draw, exposed, look_at, moffat, nearest_sources, scattered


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
