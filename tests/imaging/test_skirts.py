"""A star lights the pixels round its core, and a smeared hot pixel does not."""

from dataclasses import replace

import numpy as np
import pytest
from drawn_frames import sky_of
from numpy.testing import assert_allclose

from slr_astropy.imaging.detection import detect
from slr_astropy.imaging.skirts import Skirts


def listed(core, skirt, even_skirt=None, noise=10.0, unevenness=0.0, is_compact=True):
    if even_skirt is None:
        even_skirt = skirt
    return Skirts(*np.broadcast_arrays(core, skirt, even_skirt, noise, 0.0, unevenness, is_compact))


def test_skirts_are_sums_above_the_floor():
    pixels = np.zeros((40, 40))
    pixels[18:23, 18:23] = 10
    pixels[19:22, 19:22] = 100
    pixels[18, 20] += 50
    skirts = Skirts.of(sky_of(pixels + 7), detect(sky_of(pixels), 5, "a square"))
    assert_allclose([skirts.core, skirts.skirt, skirts.even_skirt], [[900], [210], [160]])


@pytest.mark.parametrize(("floor", "is_compact"), [(150, True), (250, False)])
def test_a_compact_core_rises_by_half_of_its_floor(floor, is_compact):
    pixels = np.zeros((40, 40))
    pixels[19:22, 9:12] = 100
    skirts = Skirts.of(sky_of(pixels + floor), detect(sky_of(pixels), 5, "a square"))
    assert (skirts.floor[0], skirts.is_compact[0]) == (floor, is_compact)


def test_the_noise_of_a_skirt_is_its_scatter_on_blank_sky():
    variance = np.ones((400, 800), "f4")
    variance[:, 400:] = 9
    pixels = np.random.default_rng(0).normal(50, np.sqrt(variance))
    y, x = np.mgrid[4:400:8, 4:800:8].reshape(2, -1)
    objects = np.rec.fromarrays([x, y], names="xcpeak,ycpeak")
    skirts = Skirts.of(replace(sky_of(pixels), variance=variance), objects)
    for side in (x < 400, x > 400):
        scatter = skirts.skirt[side].std()
        assert_allclose(skirts.noise[side], scatter, rtol=0.04)
        # The median deviation of only 24 values falls short by about 4%.
        assert_allclose(skirts.unevenness[side].mean(), 0.96 * scatter, rtol=0.04)


def test_a_skirt_must_be_seen_all_round():
    # Here it must exceed 0.005 × 2000 + 2.5 × 10 = 35.
    skirts = listed(2000, [36, 34, 500, 0], [36, 36, 34, 0], is_compact=[True, True, True, False])
    assert skirts.may_be_defects().tolist() == [False, True, True, False]


def test_many_sources_show_a_skirt_that_a_few_do_not():
    # Each is 1σ above the least skirt, and a median of n is good to 1.25σ / √n; 2.5 × 1.25 is √9.8.
    skirts = listed(2000, np.full(10, 20))
    assert skirts.are_bare(np.arange(9))
    assert not skirts.are_bare(np.arange(10))


@pytest.mark.parametrize(
    ("source", "is_too_small"),
    [
        # A ring would have 600 round a core of 900, and a defect has under 0.3 of that.
        ({"core": 900, "skirt": [175]}, True),
        ({"core": 900, "skirt": [185]}, False),
        ({"core": 900, "skirt": [0], "is_compact": False}, False),
        # Round a core of 54 it would have 36 ± 10.9, of which 32.7 must be missing.
        ({"core": 54, "skirt": [3]}, True),
        ({"core": 54, "skirt": [4]}, False),
        ({"core": 54, "skirt": [3], "unevenness": 12}, False),
    ],
)
def test_what_is_too_small_for_a_disc(source, is_too_small):
    assert listed(**source).too_small_for_discs()[0] == is_too_small


@pytest.mark.parametrize(
    ("of_stars", "skirts", "even_skirts", "expected"),
    [
        (500, [0, 0, 140, 160], None, [True, True, True, False]),
        # A track through its skirt does not hide a defect.
        (500, [0, 0, 400, 400], [0, 0, 0, 400], [True, True, True, False]),
        # Sharp stars have too little skirt to tell.
        (90, [0, 0, 0, 0], None, [False] * 4),
        # Where most of the sharp sources have skirts, only the bare ones are defects.
        (500, [0, 100, 100, 100], None, [True, False, False, False]),
    ],
)
def test_what_is_too_small_for_the_stars(of_stars, skirts, even_skirts, expected):
    found = listed(1000, [of_stars, *skirts], [of_stars, *(even_skirts or skirts)])
    assert found.too_small_for(np.array([0])).tolist() == [False, *expected]
