"""The outlines of bright sources show trails and discs."""

import numpy as np
import pytest
from drawn_frames import draw, gaussian, moffat, ring, scattered, sky_of
from numpy.testing import assert_allclose

from slr_astropy.imaging.detection import detect
from slr_astropy.imaging.outlines import (
    Disc,
    Trail,
    _brightest_outlines,
    _majority,
    _Outlines,
    _rim,
    find_shape,
)
from slr_astropy.imaging.skirts import Skirts


def listed(major, minor=1.0, angles=0.0):
    major, minor, angles = np.broadcast_arrays(np.array(major, float), minor, angles)
    return _Outlines(np.arange(len(major)), np.zeros((len(major), 2)), major, major, minor, angles)


def chip_of(*profiles):
    """Give a chip with no noise and one source for each profile, and sep's record of them."""
    places = scattered(len(profiles), 400, np.random.default_rng(0))
    sky = sky_of(
        sum(draw(400, [place], [5e4], profile, 40) for place, profile in zip(places, profiles))
    )
    return sky, detect(sky, 5, "a chip")


def traced(sky, objects):
    return _Outlines.of(list(_brightest_outlines(sky, objects, objects["cpeak"])))


def streak(length, angle):
    def profile(x, y):
        along = x * np.cos(angle) + y * np.sin(angle)
        across = y * np.cos(angle) - x * np.sin(angle)
        return gaussian(3.0)(np.maximum(np.abs(along) - length / 2, 0), across)

    return profile


def test_an_outline_is_the_contour_at_a_fifth_of_the_peak():
    # The second is too wide for the first reach, and the third is cut by the chip's edge.
    light = draw(300, [(60, 200)], [1e5], gaussian(10))
    light += draw(300, [(190, 90)], [1e6], lambda x, y: gaussian(20)(x / 2, y), 80)
    light += draw(300, [(298, 250)], [1e5], gaussian(10))
    sky = sky_of(light)
    outlines = traced(sky, detect(sky, 5, "a chip"))
    assert_allclose(outlines.middles, [(190, 90), (60, 200)])
    # A Gaussian falls to a fifth at 0.762 FWHM.
    assert_allclose(outlines.radii, [0.762 * 30, 0.762 * 10], atol=0.5)
    assert_allclose(outlines.major / outlines.minor, [2, 1], rtol=0.02)


def test_a_ring_in_many_pieces_is_traced_once():
    sky, objects = chip_of(ring(20, hole=0.7, uneven=0.6))
    assert len(objects) > 1
    assert len(traced(sky, objects).rows) == 1


def test_the_brightest_are_all_traced_and_the_rest_sampled():
    places = scattered(100, 400, np.random.default_rng(0))
    sky = sky_of(draw(400, places, np.geomspace(1e4, 1e3, 100), gaussian(3.0)))
    objects = detect(sky, 5, "a chip")
    ranks = np.argsort(np.argsort(-objects["flux"]))[traced(sky, objects).rows]
    assert ranks[:13].tolist() == list(range(13))
    assert (len(ranks), ranks[-1]) == (40, 99)


@pytest.mark.parametrize(
    ("profile", "is_long", "is_disc"),
    [
        (gaussian(10), False, False),
        (moffat(10), False, False),
        (ring(10, hole=0), False, True),
        (ring(20, hole=0.85, blur=0.5), False, True),
        (ring(2, hole=0, blur=0.3), False, False),
        (lambda x, y: ring(8, hole=0)(x / 1.8, y), False, False),
        (streak(20, 1.0), True, False),
    ],
)
def test_which_outlines_are_long_and_which_are_discs(profile, is_long, is_disc):
    sky, objects = chip_of(profile)
    outlines = traced(sky, objects)
    assert (outlines.are_long()[0], outlines.are_discs(sky)[0]) == (is_long, is_disc)


def test_a_trail_has_the_length_of_the_line_that_was_blurred():
    rng = np.random.default_rng(0)
    along = rng.uniform(0, 15, 100_000) + rng.normal(0, 3, 100_000)
    # The first two angles differ by 0.1, since a trail has no head or tail.
    outlines = listed([along.std(), along.std(), 99], 3.0, [1.5, 1.6 - np.pi, 0])
    assert_allclose(outlines.trail_of(np.array([True, True, False])), [15, 3, 1.55], rtol=0.01)


@pytest.mark.parametrize(
    ("shaped", "others", "are_sound", "n_members"),
    [
        ([10, 10, 10, 20], [3, 3], True, 3),
        ([10], [], True, 0),
        ([10, 10, 20, 30, 40], [], True, 0),
        # Only sound sources that are plainly smaller count against a group.
        ([10, 10], [3, 3], True, 0),
        ([10, 10], [3, 3], False, 2),
        ([10, 10], [9, 9, 30, 30], True, 2),
    ],
)
def test_a_shape_needs_a_majority(shaped, others, are_sound, n_members):
    sizes = np.array(others + shaped)
    has_shape = np.arange(len(sizes)) >= len(others)
    members = _majority(listed(sizes), has_shape, sizes[:, None] == sizes, has_shape | are_sound)
    assert sizes[members].tolist() == [10] * n_members


def test_the_rim_is_where_the_light_halves():
    middles = np.array([(40.0, 50.0), (110.3, 90.6)])
    light = draw(160, middles, [1e5, 1e3], ring(14), 30)
    assert _rim(sky_of(light), middles, 15.0) == pytest.approx(14, abs=0.2)


@pytest.mark.parametrize(
    ("profiles", "kind"),
    [
        ([streak(25, 0.4)] * 2, Trail),
        ([streak(25, 0.4), streak(25, -0.4)], type(None)),
        ([streak(25, 0.4), streak(50, 0.4)], type(None)),
        ([streak(25, 0.4)] * 2 + [moffat(4.0)] * 3, type(None)),
        ([ring(10)] * 2, Disc),
        ([ring(10), ring(15)], type(None)),
        ([ring(10)], type(None)),
    ],
)
def test_a_shape_is_the_stars_only_if_it_is_shared(profiles, kind):
    sky, objects = chip_of(*profiles)
    assert isinstance(find_shape(sky, objects, Skirts.of(sky, objects)), kind)
