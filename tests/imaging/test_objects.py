"""Faint galaxies, classes and total magnitudes."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from helpers import columns, paired
from scipy.ndimage import convolve1d, gaussian_filter
from scipy.spatial import cKDTree

from slr_astropy import SourceFlag, calibrate_images, extract_sources
from slr_astropy.simulate import simulate_images
from slr_astropy.support.robust import robust_sigma

pytestmark = pytest.mark.filterwarnings("ignore::slr_astropy.SLRWarning")


def count_false(table, truth):
    found, true = (SkyCoord(part["ra"], part["dec"]) for part in (table, truth))
    return np.sum(found.match_to_catalog_sky(true)[1].arcsec > 1.5)


@pytest.fixture(scope="module")
def measured():
    field = simulate_images(size=900, n_stars=150, n_galaxies=150, zeropoint=28.8, seed=4)
    table = calibrate_images(field.images, locus="sdss")
    found, true = paired(table, field.truth, 1.5)
    return field, table, table[found], field.truth[true]


def test_all_bands_together_find_more_than_any_one(measured):
    field, table, _, truth = measured
    galaxies = field.truth[~field.truth["is_star"]]
    alone = max(
        len(paired(extract_sources(image), galaxies, 1.5)[0]) for image in field.images.values()
    )
    assert np.sum(~truth["is_star"]) > 1.1 * alone
    assert count_false(table, field.truth) <= 5


def test_classes_are_probabilities(measured):
    found, truth = measured[2:]
    assert np.all(found["is_star"] == (found["star_probability"] > 0.5))
    assert np.mean(found["is_star"][~truth["is_star"]]) < 0.05
    assert np.mean(found["is_star"][truth["is_star"]]) > 0.9


def test_totals_hold_the_wings_and_have_their_own_error(measured):
    found, truth = measured[2:]
    miss = (found["r"] - truth["r"]).value
    miss -= np.nanmedian(miss[truth["is_star"]])
    bright = ~truth["is_star"] & (found["r_err"].value < 0.1)
    assert abs(np.median(miss[bright])) < 0.06
    assert 0.6 < robust_sigma((miss / found["r_total_err"].value)[bright]) < 1.4


def test_correlated_noise_gives_no_false_sources():
    field = simulate_images(size=600, n_stars=100, n_galaxies=0, seed=1)
    for image in field.images.values():
        image.data = gaussian_filter(image.data, 0.8)
    table = calibrate_images(field.images, locus="sdss")
    assert count_false(table, field.truth) <= 5


def frame_of_stars(fwhm, flux, seed=0, beta=4.0):
    """Draw Moffat stars on a jittered grid of a wide frame; ``fwhm`` is a function of x from 0 to 1."""
    rng, (y, x) = np.random.default_rng(seed), np.mgrid[-24:25, -24:25]
    pixels, places = (
        rng.normal(500, 10, (500, 1000)),
        np.mgrid[40:980:50, 40:480:50].reshape(2, -1).T,
    )
    offsets, fluxes = (
        rng.uniform(-0.5, 0.5, places.shape),
        10 ** rng.uniform(*np.log10(flux), len(places)),
    )
    for (column, row), (dx, dy), total in zip(places, offsets, fluxes):
        star = (
            1
            + ((x - dx) ** 2 + (y - dy) ** 2) * 4 * (2 ** (1 / beta) - 1) / fwhm(column / 1000) ** 2
        ) ** -beta
        pixels[row - 24 : row + 25, column - 24 : column + 25] += rng.poisson(
            total * star / star.sum()
        )
    return pixels, places + offsets, fluxes


def at_places(found, places):
    return found[cKDTree(columns(found, "xy")).query(places)[1]]


def test_seeing_that_changes_along_x_costs_no_flux_and_saturates_nothing():
    pixels, places, fluxes = frame_of_stars(lambda x: 2.8 + 1.2 * x, (2e4, 3e5))
    found = at_places(extract_sources(pixels, gain=1.0), places)
    ratio = found["flux"] / fluxes
    assert not np.any(found["flags"] & SourceFlag.SATURATED)
    assert abs(np.median(ratio[places[:, 0] < 200]) - np.median(ratio[places[:, 0] > 800])) < 0.012


def test_the_psf_measures_undersampled_stars_whole():
    pixels, places, fluxes = frame_of_stars(lambda x: 1.6, (5e3, 2e5))
    found = extract_sources(pixels, gain=1.0, photometry="psf")
    assert len(found) < 1.1 * len(places)
    assert abs(np.median(at_places(found, places)["flux"] / fluxes) - 1) < 0.04


def test_filled_pixels_flag_only_the_stars_that_they_matter_to():
    pixels, places, _ = frame_of_stars(lambda x: 3.0, (2e4, 3e5))
    across, rows = np.rint(places).astype(int).T
    for column, row in zip(across[:10], rows[:10]):
        pixels[row : row + 2, column : column + 2] = np.nan
    pixels[rows[10:20] + 9, across[10:20]] = np.nan
    found = at_places(extract_sources(pixels, gain=1.0), places)
    assert np.flatnonzero(found["flags"] & SourceFlag.BAD_PIXELS).tolist() == list(range(10))


def test_a_trailed_star_is_one_source():
    pixels, places, _ = frame_of_stars(lambda x: 3.0, (1e5, 1e6))
    rng, trail = np.random.default_rng(1), 1 + 0.5 * np.cos(np.arange(19) * 0.9)
    trailed = rng.normal(convolve1d(pixels, trail / trail.sum(), axis=1), 10)
    assert len(extract_sources(trailed)) < 1.1 * len(places)


def test_hot_pixels_do_not_set_the_seeing():
    pixels = frame_of_stars(lambda x: 4.0, (2e3, 2e4))[0]
    clean = extract_sources(pixels).meta["slr_origin"]["inputs"][0]["fwhm_pixels"]
    pixels[15::50, 15::25] += 2e4
    assert (
        abs(extract_sources(pixels).meta["slr_origin"]["inputs"][0]["fwhm_pixels"] / clean - 1)
        < 0.03
    )


def test_the_psf_passes_over_masked_pixels():
    pixels, places, fluxes = frame_of_stars(lambda x: 3.0, (5e3, 2e5))
    pixels[:, :15] = np.nan
    found = at_places(extract_sources(pixels, gain=1.0, photometry="psf"), places)
    assert robust_sigma(np.array(found["flux"] / fluxes)) < 0.015


@pytest.mark.parametrize(("card", "expected"), [(30.0, 30.0), (1.2, 1.2), (0.15, 5.0)])
def test_a_gain_that_the_skys_noise_contradicts_is_not_used(card, expected):
    # A sky of 500 with a noise of 10 means a gain of 5. Resampling lowers the noise, so only a gross misfit counts.
    frame = fits.PrimaryHDU(
        frame_of_stars(lambda x: 3.0, (5e3, 2e5))[0], fits.Header({"GAIN": card})
    )
    assert abs(extract_sources(frame).meta["slr_origin"]["inputs"][0]["gain"] / expected - 1) < 0.1


def test_the_aperture_correction_reaches_into_broad_wings():
    pixels, places, fluxes = frame_of_stars(lambda x: 3.0, (1e5, 1e6), beta=2.2)
    assert (
        abs(np.median(at_places(extract_sources(pixels, gain=1.0), places)["flux"] / fluxes) - 1)
        < 0.012
    )


def test_the_psf_varies_over_the_frame():
    pixels, places, fluxes = frame_of_stars(lambda x: 3.0 + 0.5 * x, (3e4, 3e5))
    ratio = at_places(extract_sources(pixels, gain=1.0, photometry="psf"), places)["flux"] / fluxes
    assert abs(np.median(ratio[places[:, 0] < 200]) - np.median(ratio[places[:, 0] > 800])) < 0.02
