"""What is done here for speed gives what the libraries give."""

import numpy as np
import pytest
import sep
from astropy.io import fits
from astropy.wcs import WCS, DistortionLookupTable
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import cKDTree
from scipy.special import chndtr, pdtrc

from slr_astropy.imaging.apertures import sum_circles, sum_wide_circles
from slr_astropy.imaging.astrometry import Astrometry
from slr_astropy.imaging.background import Sky
from slr_astropy.imaging.psf import PSF
from slr_astropy.imaging.stamps import cut_stamps, windowed_centres
from slr_astropy.matching.registration import poisson_tail, register
from slr_astropy.regression.likelihood import ranked, spread_over
from slr_astropy.support.neighbours import close_pairs, count_within, nearest

TAN = {
    "CTYPE1": "RA---TAN",
    "CTYPE2": "DEC--TAN",
    "CRVAL1": 150.0,
    "CRVAL2": 25.0,
    "CRPIX1": 50.0,
    "CRPIX2": 60.0,
}
CD = TAN | {"CD1_1": -1e-4, "CD1_2": 1e-5, "CD2_1": 1e-5, "CD2_2": 1e-4}
PIXELS = np.array([[3.0, 5.0], [90.0, 20.0], [40.0, 95.0]])


@given(st.integers(0, 400), st.integers(0, 400), st.sampled_from([2, 3]), st.floats(-3, 0.5))
def test_neighbours(n_points, n_places, dimensions, log_reach):
    rng, reach = np.random.default_rng(n_points), 10**log_reach
    points, places = (1e4 + rng.random((size, dimensions)) for size in (n_points, n_places))
    expected = cKDTree(points).query(places, 3, distance_upper_bound=reach)
    distance, index = nearest(points, places, 3, reach)
    assert_allclose(distance, expected[0])
    assert_array_equal(index, expected[1])


@pytest.mark.parametrize("size", [300, 2500])
def test_dense_neighbours(size):
    points, places = np.random.default_rng(0).random((2, size, 2))
    apart = np.linalg.norm(places[:, None] - points, axis=2)
    place, point, distance = close_pairs(points, places, 0.2)
    assert len(distance) == np.sum(apart < 0.2)
    assert_allclose(distance, apart[place, point])
    assert_array_equal(nearest(points, places, 1, 0.2)[1][:, 0], apart.argmin(axis=1))
    among = np.linalg.norm(points[:, None] - points, axis=2)
    assert_array_equal(count_within(points, 0.2), np.sum(among <= 0.2, axis=1))


def test_one_absurd_position_spoils_no_other():
    points = np.random.default_rng(0).random((200, 2))
    places = np.vstack([points + 1e-4, [1e20, -1e20]])
    assert_array_equal(nearest(points, places, 1, 1e-3)[1][:, 0], np.arange(201))


@pytest.mark.parametrize("fwhm", [1.5, 4.0, 12.0])
def test_response_of_an_aperture(fwhm):
    sigmas, shares = fwhm * np.geomspace(0.2, 3.0, 14), np.full(14, 1 / 14)
    radii, distances = np.array([1.0, 5.0, 30.0]), np.array([0, 1, 4.9, 5, 29, 30, 31, 90.0])
    inside = chndtr((radii[:, None] / sigmas) ** 2, 2, (distances[:, None, None] / sigmas) ** 2)
    assert_allclose(PSF(fwhm, shares).response(radii, distances), inside @ shares, atol=1e-6)


@pytest.mark.parametrize(("count", "mean"), [(1, 0.05), (5, 0.3), (41, 20.0), (600, 290.0)])
def test_poisson_tail(count, mean):
    assert poisson_tail(count, mean) == pytest.approx(pdtrc(count - 1, mean), rel=1e-6, abs=0)


def stars_at(points, shape=(120, 150), sigma=1.6):
    y, x = np.indices(shape)
    light = sum(np.exp(-((x - a) ** 2 + (y - b) ** 2) / (2 * sigma**2)) for a, b in points)
    return (1000 * light).astype("f4")


def scattered_points():
    grid = np.mgrid[20:140:25, 20:110:25].reshape(2, -1).T
    return grid + np.random.default_rng(1).uniform(-0.5, 0.5, grid.shape)


@pytest.mark.parametrize("with_maps", [False, True])
def test_wide_circles(with_maps):
    points, radii = scattered_points(), np.array([2.0, 3.5, 9.0])
    sky = Sky(stars_at(points) + 5, None, 1.0, 1.0, 0.0)
    if with_maps:
        sky.variance = np.tile(np.linspace(1, 3, 150, dtype="f4"), (120, 1))
        sky.mask = np.tile(np.arange(150) // 4 == 19, (120, 1))
        sky.pixels[sky.mask] = 0
    quick, exact = sum_wide_circles(sky, points, radii), sum_circles(sky, points, radii)
    assert_allclose(quick.flux, exact.flux, rtol=0.01)
    clean = ~exact.has_bad_pixels
    assert_allclose(quick.variance[clean], exact.variance[clean], rtol=0.02)
    # Fewer pixels stand for the whole circle, and so their noise counts for more.
    assert np.all(quick.variance[~clean] > exact.variance[~clean])
    assert_array_equal(quick.has_bad_pixels, exact.has_bad_pixels)
    assert quick.has_bad_pixels.any() == with_maps


def test_a_circle_that_is_all_masked_measures_nothing():
    sky = Sky(np.zeros((40, 40), "f4"), np.ones((40, 40), bool), 1.0, 1.0, 0.0)
    assert np.isnan(
        sum_wide_circles(sky, np.array([[20.2, 19.6]]), np.array([1.5, 6.0])).flux
    ).all()


@pytest.mark.parametrize("reach", [2, 30])
def test_stamps_at_and_beyond_the_edge(reach):
    image = np.random.default_rng(0).random((40, 50))
    x, y = np.array([[25, 0, 49, -1, 51, 25, -70], [20, 0, 39, 20, 41, 90, 20]])
    padded = np.pad(image, 200)
    stamps = np.vstack([own for _, own in cut_stamps(image, x, y, reach)])
    for stamp, left, top in zip(stamps, 200 + x - reach, 200 + y - reach, strict=True):
        assert_array_equal(stamp, padded[top : top + 2 * reach + 1, left : left + 2 * reach + 1])


def test_windowed_centres():
    points = scattered_points()
    image = stars_at(points) + np.random.default_rng(2).normal(0, 10, (120, 150)).astype("f4")
    start = points + np.array([0.7, -0.4])
    found = windowed_centres(image, start, 1.6)
    assert_allclose(found, points, atol=0.04)
    assert_allclose(found.T, sep.winpos(image, *start.T, 1.6, subpix=1)[:2], atol=0.002)


@pytest.mark.parametrize(
    "cards",
    [
        TAN | {"CDELT1": -1e-4, "CDELT2": 1e-4, "CROTA2": 20.0},
        TAN | {"CDELT1": -0.4, "CDELT2": 0.4, "CUNIT1": "arcsec", "CUNIT2": "arcsec", "PC1_2": 0.1},
        CD | {"LONPOLE": 170.0, "RADECSYS": "FK4", "EPOCH": 1950.0},
        CD | {"CTYPE1": "RA---ZPN", "CTYPE2": "DEC--ZPN", "PV2_1": 1.0, "PV2_3": 4e4},
        CD
        | {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP"}
        | {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 1e-3, "B_1_1": 2e-3},
    ],
)
@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
def test_a_wcs_keeps_every_card_that_it_needs(cards):
    header = fits.Header(cards | {"OBJECT": "M67", "GAIN": 2.0})
    own, whole = Astrometry.from_header(header, None), WCS(header)
    assert "GAIN" not in own.cards
    assert_array_equal(own.wcs.all_pix2world(PIXELS, 0), whole.all_pix2world(PIXELS, 0))
    assert own.wcs.wcs.radesys == whole.wcs.radesys


@pytest.mark.parametrize("broken", [{"CTYPE1": None}, {"CTYPE2": 1}, {"CRVAL2": None}])
def test_a_broken_wcs_is_none(broken):
    assert Astrometry.from_header(fits.Header(CD | broken), None).wcs is None


def test_a_wcs_keeps_its_table_of_distortions():
    whole = WCS(fits.Header(CD))
    shifts = np.full((5, 5), 3, "f4")
    whole.cpdis1 = whole.cpdis2 = DistortionLookupTable(shifts, (1, 1), (1, 1), (25, 25))
    hdus = whole.to_fits()
    own = Astrometry.from_header(hdus[0].header, hdus).wcs
    assert_allclose(own.all_pix2world(PIXELS, 0), whole.wcs_pix2world(PIXELS + 3, 0), 0, 1e-9)


def test_a_sample_of_many_stars_is_fair_whatever_their_order():
    keys = np.random.default_rng(0).normal(size=300_000).round(4)
    picks = [own[spread_over(ranked(own), 100)] for own in (keys, np.sort(keys))]
    assert_array_equal(*picks)
    assert_allclose(picks[0], np.quantile(keys, (np.arange(100) + 0.5) / 100), atol=0.05)


@pytest.mark.parametrize("shift", [0.4, 30.0])
def test_a_crowd_is_registered_by_its_brighter_stars(shift):
    rng = np.random.default_rng(0)
    crowd = rng.uniform(0, 200, (20_000, 2))
    moved = crowd + shift + rng.normal(0, 0.05, crowd.shape)
    warp = register(crowd, moved, 1.0, aligned=True, may_turn=False)
    assert_allclose(warp(moved), crowd, atol=0.3)
