"""Whole fields in which stars have neighbours."""

import numpy as np
import pytest
from astropy.table import Table
from helpers import columns, paired
from numpy.testing import assert_allclose
from scenes import SIDE, exposure, field_stars, galaxy, moffat, row_at, targets_at
from star_fields import tangent_wcs

from slr_astropy import calibrate_exposures, calibrate_images, extract_sources, read_catalog
from slr_astropy.imaging.aperture_correction import wing_factor
from slr_astropy.imaging.psf import GROWTH_RADII
from slr_astropy.simulate import simulate_images
from slr_astropy.support.robust import robust_sigma

pytestmark = pytest.mark.filterwarnings("ignore::slr_astropy.SLRWarning")


def test_the_wing_factor_is_that_of_a_widened_moffat():
    def growth(radius, width=1.0):
        return 1 - (1 + (radius / (0.78 * width)) ** 2) ** -2

    lost, lost_by_wide = (np.log(growth(radius) / growth(radius, 1.01)) for radius in (1.2, 2.2))
    expected = lost / (lost - lost_by_wide)
    assert_allclose(wing_factor(growth(GROWTH_RADII), 1.2, 2.2), expected, rtol=0.03)


def test_apertures_and_fits_are_on_one_scale():
    images = simulate_images(size=600, n_stars=120, n_galaxies=0).images
    tables = [calibrate_images(images, locus="sdss", photometry=way) for way in ("auto", "psf")]
    first, second = (table[rows] for table, rows in zip(tables, paired(*tables, 0.2)))
    alone = first["is_star"] & ~first["psf_fitted"] & (first["r_err"].value < 0.03)
    assert alone.sum() > 30
    assert second["psf_fitted"][alone].all()
    assert abs(np.median((first["r"] - second["r"]).value[alone])) < 0.005


@pytest.mark.parametrize(("says_so", "scale_length"), [(True, 0.8), (False, 0.8), (True, 6.0)])
def test_what_the_reference_lists_as_a_star_is_one_unless_it_is_far_too_wide(says_so, scale_length):
    wcs = tangent_wcs(SIDE)
    frame = exposure(1e5 * galaxy(180, 180, scale_length), **wcs.to_header())
    places, flux = field_stars()
    # Further rows, off the frame, make the list too long for a chart's.
    places = np.vstack([places, [180, 180], np.random.default_rng(0).uniform(400, 600, (20, 2))])
    magnitudes = 27 - 2.5 * np.log10(np.append(flux, np.full(21, 1e5)))
    reference = Table([*wcs.pixel_to_world_values(*places.T), magnitudes], names=["ra", "dec", "V"])
    if says_so:
        reference["is_star"] = True
    table = calibrate_images([frame], reference=reference)
    assert row_at(table, 180, 180)["is_star"] == (says_so and scale_length < 1)


def test_the_faint_stars_of_ngc_6791(data):
    folder = data / "images" / "arcsat_ngc6791"
    known = read_catalog(folder / "sdss_stars.fits")
    frames = sorted(folder.glob("*_[gri]_*"))
    table = calibrate_images(frames, reference=known[::2], reference_system="sdss")
    ours, theirs = paired(table, known[1::2])
    truth = columns(known[1::2][theirs], "gri")
    misses = columns(table[ours], ["g_obs", "r_obs", "i_obs"]) - truth
    is_faint = (truth[:, 1] > 17) & (truth[:, 1] < 18.4)
    assert is_faint.sum() > 180
    assert np.mean(table["is_star"][ours]) > 0.97
    assert_allclose(np.nanmedian(misses[is_faint], axis=0), 0, atol=0.04)
    # Apertures of 0.7 FWHM, on the same sky, scatter by this much.
    assert max(map(robust_sigma, misses[is_faint].T)) < 0.157


def test_a_close_pair_lies_where_the_sharp_exposure_sees_it_and_not_the_richer_one():
    faint = np.mgrid[100:261:40, 100:141:40].reshape(2, -1).T

    def light(fwhm, x=180.0):
        return 1e5 * moffat(x, 180, fwhm) + 4e4 * moffat(x + 3, 180, fwhm)

    # The blurred exposure has more stars, and sees the pair half a pixel off.
    others = sum(3e4 * moffat(*place, 6.5) for place in faint)
    blurred = exposure(light(6.5, 180.5) + others, 6.5)
    table = calibrate_images(
        [blurred, exposure(light(2.8), 2.8, seed=1)], targets=targets_at((180, 180))
    )
    near = table[np.hypot(table["x"].value - 180, table["y"].value - 180) < 8]
    assert_allclose(np.sort(near["x"].value), [180, 183], atol=0.1)


def test_an_eclipse_keeps_its_depth_though_nobody_named_the_star():
    flux = np.array([1, 1, 1, 0.1, 1, 1]) * 1e5
    frames = [exposure(own * moffat(180, 180), seed=seed) for seed, own in enumerate(flux)]
    rows = calibrate_exposures(frames, workers=1)
    curve = rows[rows["object"] == row_at(rows, 180, 180)["object"]]
    assert_allclose(curve["mag"].value, -2.5 * np.log10(flux), atol=0.04)


def test_two_odd_stars_do_not_outvote_three_good_ones(data):
    found = extract_sources(data / "images" / "siena_vesta" / "rVestaBband.fits.gz")
    assert np.nanmin(found["mag_err"].value) < 0.05
