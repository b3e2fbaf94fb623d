"""Trailed and defocused stars are known by their outlines, and each is one source."""

import numpy as np
import pytest
import sep
from astropy.io import fits
from drawn_frames import (
    SKY,
    aligned,
    draw,
    exposed,
    gaussian,
    half_light_width,
    heat,
    look_at,
    moffat,
    nearest_sources,
    ring,
    scattered,
    sky_of,
    trail,
)
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from photutils.aperture import CircularAperture

from slr_astropy.errors import TooFewStarsError
from slr_astropy.imaging.detection import detect, trace
from slr_astropy.imaging.first_look import mended_sky
from slr_astropy.imaging.frames import read_frames
from slr_astropy.imaging.options import ImageOptions
from slr_astropy.imaging.outlines import Disc, Trail, find_shape
from slr_astropy.imaging.rejoining import (
    _disc_centres,
    _levelled,
    _sums_in_circles,
    disc_fwhm,
    joined,
    whole_discs,
    whole_trails,
)
from slr_astropy.imaging.skirts import Skirts


def defocused(radius, rng, **shape):
    size = max(200, int(20 * radius))
    places = scattered(9, size, np.random.default_rng(0))
    fluxes = radius**2 * np.geomspace(1e4, 300, 9)
    return exposed(draw(size, places, fluxes, ring(radius, **shape), int(4 * radius)), rng), places


def shape_of(pixels):
    sky = sky_of((pixels - SKY) / np.sqrt(SKY))
    objects = detect(sky, 5, "a frame")
    return find_shape(sky, objects, Skirts.of(sky, objects))


def test_a_contour_holds_its_own_source_alone():
    y, x = np.mgrid[:80, :120]
    sky = sky_of(100 * gaussian(10)(x - 70, y - 40) + 90 * gaussian(6)(x - 45, y - 40))
    objects = np.sort(detect(sky, 5, "a pair"), order="x")
    record, is_inside = trace(sky, objects[1], 45, 30, objects)
    assert list(is_inside) == [False, True]
    assert record[["xmin", "xmax", "ymin", "ymax"]].tolist() == [(65, 75, 35, 45)]


def test_joined_pieces_have_the_moments_of_the_whole():
    y, x = np.mgrid[:80, :80]
    light = 900 * gaussian(5)(x - 30, y - 35) + 500 * gaussian(5)(x - 44, y - 42)
    pieces = detect(sky_of(light), 0.1, "a pair")
    (whole,) = joined(pieces, np.zeros(2, int))
    variances, axes = np.linalg.eigh(np.cov([x.ravel(), y.ravel()], aweights=light.ravel(), ddof=0))
    assert_allclose([whole["x"], whole["y"], whole["flux"]], [35, 37.5, light.sum()], rtol=0.002)
    # sep takes moments after its filter, which has a variance of a half.
    assert_allclose([whole["b"], whole["a"]], np.sqrt(variances + 0.5), rtol=0.01)
    assert_allclose(np.tan(whole["theta"]), axes[1, 1] / axes[0, 1], rtol=0.01)


@given(
    radius=st.floats(5, 25),
    hole=st.sampled_from([0, 0.35, 0.7]),
    blur=st.floats(0.8, 1.6),
    uneven=st.floats(0, 0.5),
)
def test_each_defocused_star_is_one_source(radius, hole, blur, uneven):
    shape = {"hole": hole, "blur": blur, "uneven": uneven}
    pixels, places = defocused(radius, np.random.default_rng(1), **shape)
    look = look_at(pixels)
    assert np.sum(~look.is_spike) == len(places)
    assert nearest_sources(look, places)[0].max() < 1.0
    assert_allclose(look.fwhm, half_light_width(ring(radius, **shape), 2 * radius), rtol=0.04)
    assert not look.is_saturated.any()
    assert np.isinf(look.saturation)


def test_rings_among_smeared_hot_pixels():
    rng = np.random.default_rng(2)
    pixels, places = defocused(14, rng, uneven=0.3)
    heat(pixels, 100, rng)
    look = look_at(aligned(pixels, "bilinear", (0.4, 0.3)))
    distance, rows = nearest_sources(look, np.add(places, [0.3, 0.4]))
    assert distance.max() < 1.0
    assert set(rows) == set(np.flatnonzero(~look.is_spike))


def test_wide_rings_do_not_raise_the_sky_and_are_mended_alike_again():
    pixels, _ = defocused(25, np.random.default_rng(3))
    look = look_at(pixels)
    removed = pixels - look.sky.unit * look.sky.pixels
    removed[tuple(look.sky.filled[:, ::-1].T)] = SKY
    assert np.abs(removed - SKY).max() < 0.2 * np.sqrt(SKY)
    frame = next(read_frames(fits.HDUList([fits.PrimaryHDU(pixels)]), ImageOptions()))
    assert_array_equal(mended_sky(frame, look.core_fwhm).pixels, look.sky.pixels)


def test_apertures_on_defocused_stars_reach_the_photon_noise():
    rng = np.random.default_rng(4)
    fluxes = []
    for _ in range(10):
        pixels, places = defocused(16, rng, blur=rng.uniform(1, 2), uneven=0.3)
        look = look_at(pixels)
        points = look.points[nearest_sources(look, places[:4])[1]]
        fluxes.append(sep.sum_circle(look.sky.pixels, *points.T, look.fwhm)[0])
    relative = np.log(fluxes / np.sum(fluxes, axis=1, keepdims=True))
    # The photons of these stars and of the sky alone leave 0.0005 to 0.0016.
    assert np.std(relative, axis=0, ddof=1).mean() < 0.0013


@pytest.mark.parametrize(("length", "angle"), [(20, 0.0), (30, 1.1), (45, -0.6)])
def test_each_trail_is_one_source(length, angle):
    rng = np.random.default_rng(5)
    places = scattered(16, 400, rng)
    light = draw(400, places, np.geomspace(1e6, 3e4, 16), trail(length, 3.0, angle), 35)
    pixels = exposed(light, rng)
    shape = shape_of(pixels)
    assert_allclose(shape.length, length, rtol=0.15)
    assert_allclose(shape.angle, angle, atol=0.02)
    look = look_at(pixels)
    assert len(look.points) == 16
    assert nearest_sources(look, places)[0].max() < 0.5
    assert not look.is_saturated.any()


def test_bad_columns_are_no_trails():
    rng = np.random.default_rng(6)
    pixels = exposed(draw(300, scattered(8, 300, rng), [4e4] * 8, moffat(4.0)), rng)
    for number, column in enumerate(range(12, 300, 23)):
        pixels[20 : 60 + 18 * number, column : column + 2] += 2000
    assert shape_of(pixels) is None


def test_many_clipped_stars_are_no_discs():
    rng = np.random.default_rng(7)
    light = draw(600, scattered(144, 600, rng), np.geomspace(2e4, 2e7, 144), moffat(4.0))
    assert shape_of(np.minimum(exposed(light, rng), 20_000)) is None


def test_a_cluster_of_slightly_long_stars_is_not_trailed(data):
    (path,) = (data / "images/arcsat_m53").glob("*_z_*")
    look = look_at(path)
    assert look.fwhm < 6
    assert len(look.points) > 600


def test_pieces_are_joined_along_a_trail_and_not_across_it():
    angle = 0.5
    # A chain of three, a pair of equals beside it, a pair beyond its end, and a speck.
    along = np.array([0, 12, 24, 0, 12, 44, 56, 100])
    across = np.array([0, 0, 0, 6, 6, 0, 0, 0])
    pieces = detect(sky_of(draw(40, [(20, 20)], [1e3], gaussian(3.0))), 5, "a piece").repeat(8)
    pieces["x"] = along * np.cos(angle) - across * np.sin(angle)
    pieces["y"] = along * np.sin(angle) + across * np.cos(angle)
    pieces["flux"] = [1, 2, 4, 8, 8, 32, 64, 128]
    whole = whole_trails(pieces, Trail(length=20, sigma=2, angle=angle))
    assert whole["flux"].tolist() == [7, 16, 96]
    assert_allclose(whole["theta"], angle, atol=1e-3)


def test_each_group_keeps_the_peak_of_its_highest_piece():
    light = draw(100, [(20, 20), (50, 50), (80, 80)], [1e3, 3e3, 2e3], gaussian(3.0))
    pieces = np.sort(detect(sky_of(light), 5, "three stars"), order="x")
    whole = joined(pieces, np.array([7, 2, 7]))
    assert whole["xpeak"].tolist() == [50, 80]
    assert whole["npix"].tolist() == [pieces["npix"][1], pieces["npix"][[0, 2]].sum()]


def test_levelling_fills_five_pixels_square_of_a_copy():
    sky = sky_of(np.zeros((20, 30)))
    defects = np.rec.fromrecords([(20, 8), (1, 0)], names="xcpeak,ycpeak")
    expected = np.zeros((20, 30))
    expected[6:11, 18:23] = 3
    expected[:3, :4] = 5
    assert_array_equal(_levelled(sky, defects, np.array([3, 5])).pixels, expected)
    assert not sky.pixels.any()


def test_sums_in_circles_agree_with_photutils_and_know_their_noise():
    light = draw(120, [(70, 45)], [1e4], gaussian(20), 40)
    places = np.array([(70.0, 46.0), (79.0, 46.0), (70.0, 34.0)])
    expected, _ = CircularAperture(places, 11).do_photometry(light)
    assert_allclose(_sums_in_circles(sky_of(light), 11).at(places), expected, rtol=0.02)
    blank = _sums_in_circles(sky_of(np.random.default_rng(0).normal(size=(900, 900))), 11)
    assert blank.noise == pytest.approx(blank.values[5:-5, 5:-5].std(), rel=0.04)


def test_a_disc_is_centred_on_its_rim_if_it_is_significant_and_lit_all_round():
    # The noise in a circle of radius 10 is about √(100π) = 18, so these are of 28σ and 11σ.
    light = draw(200, [(60.3, 40.8), (140.6, 90.2)], [500, 200], ring(10, blur=0.5))
    light[150, 50] = 5000
    assert_allclose(_disc_centres(sky_of(light), 10, 5), [(60.3, 40.8), (140.6, 90.2)], atol=0.15)
    assert_allclose(_disc_centres(sky_of(light), 10, 15), [(60.3, 40.8)], atol=0.15)


def test_a_defect_is_listed_apart_unless_it_lies_on_a_disc():
    light = draw(200, [(60.3, 40.8)], [2e4], ring(10, uneven=0.4))
    light[[150, 41], [50, 67]] += 5000
    sky = sky_of(light)
    objects, is_defect = whole_discs(sky, detect(sky, 5, "a ring"), Disc(10), 5)
    assert is_defect.tolist() == [False, True]
    assert_allclose(objects[["x", "y"]].tolist(), [(60.3, 40.8), (50, 150)], atol=0.5)


def test_half_of_an_even_discs_light_is_within_its_radius_over_root_two():
    sky = sky_of(draw(120, [(70, 45)], [1e5], lambda x, y: np.hypot(x, y) < 12))
    objects = detect(sky, 5, "a disc")
    assert disc_fwhm(sky, objects, Disc(12), "a disc") == pytest.approx(12 * np.sqrt(2), rel=0.01)
    with pytest.raises(TooFewStarsError, match=r"a disc: .* Lower --threshold"):
        disc_fwhm(sky, objects[:0], Disc(12), "a disc")
