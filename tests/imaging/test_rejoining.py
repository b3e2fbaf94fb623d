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

from slr_astropy.imaging.detection import detect, trace
from slr_astropy.imaging.first_look import mended_sky
from slr_astropy.imaging.frames import read_frames
from slr_astropy.imaging.options import ImageOptions
from slr_astropy.imaging.outlines import find_shape
from slr_astropy.imaging.rejoining import joined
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
