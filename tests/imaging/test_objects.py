"""Faint galaxies, classes and total magnitudes."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from helpers import paired
from scipy.ndimage import gaussian_filter

from slr_astropy import calibrate_images, extract_sources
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
