"""Dust against distance, and each star's own."""

import numpy as np
import pytest
from astropy.table import Table
from helpers import EXTINCTION, columns, rms
from numpy.testing import assert_allclose

from slr_astropy import calibrate_catalog
from slr_astropy.plotting import plot_diagnostics
from slr_astropy.regression.dust import (
    DISTANCES,
    EBV,
    MODULI,
    Distances,
    fit_curve_of_dust,
    usual_dust,
)
from slr_astropy.simulate import simulate_dusty_field

pytestmark = pytest.mark.filterwarnings("ignore::slr_astropy.SLRWarning")


@pytest.fixture(scope="module")
def dusty():
    stars, gaia = simulate_dusty_field(ebv=0.4, latitude=2)
    stars["is_star"] = np.arange(len(stars)) >= 10
    return stars, gaia, calibrate_catalog(stars, locus="sdss", reference=gaia)


def test_a_precise_parallax_gives_its_distance():
    distances = Distances.from_parallaxes(np.array([10.0, 1.0, np.nan]), np.array([0.02, 0.02, 1]))
    assert_allclose(distances.modulus, [5, 10, np.nan], atol=0.03)
    assert MODULI[distances.shares[:2].argmax(axis=1)].tolist() == [5, 10]
    assert_allclose(distances.shares.sum(axis=1), 1)


def test_the_usual_dust_follows_the_cosecant():
    assert_allclose([usual_dust(90)[-1], usual_dust(-30)[-1]], [0.03, 0.06], rtol=0.01)


def test_a_cloud_is_found_at_its_distance():
    shells = np.repeat(np.arange(2, 18), 10)
    true = np.where(DISTANCES[shells] > 500, 0.5, 0.02)
    likelihoods = np.exp(-(((EBV - true[:, None]) / 0.03) ** 2) / 2) + 1e-12
    curve = fit_curve_of_dust(likelihoods[None], np.ones(1), np.eye(len(MODULI))[shells], 5.0)
    assert_allclose(curve.ebv[shells], true, atol=0.025)
    assert np.all(curve.error[shells] < 0.03)


def test_each_star_gets_its_own_dust(dusty):
    stars, _, table = dusty
    miss, error = (
        (table["ebv_star"] - table["true_ebv"])[10:].value,
        table["ebv_star_err"][10:].value,
    )
    assert rms(miss) < 0.08
    assert 0.5 < np.mean(np.abs(miss) < error) < 0.9
    assert table.meta["slr"]["reliable"]
    assert table.meta["slr"]["n_stars"] > 0.9 * len(stars)
    assert_allclose(
        np.median(columns(table, ["g_obs", "z_obs"]) - columns(stars, "gz"), axis=0), 0, atol=0.035
    )
    removed = columns(table, ["g_obs", "z_obs"]) - columns(table, ["g_cal", "z_cal"])
    assert_allclose(
        removed[10:], np.outer(table["ebv_star"][10:].value, EXTINCTION[[0, 3]]), atol=1e-3
    )
    assert np.all(table["g_cal_err"] >= 0.999 * table["g_obs_err"])


def test_stars_keep_their_own_dust_in_fits_per_chip(dusty):
    stars, gaia, whole = dusty
    stars = stars.copy()
    stars["chip"] = np.where(np.arange(len(stars)) % 2, "A", "B")
    table = calibrate_catalog(stars, locus="sdss", reference=gaia, group_by="chip")
    assert table["ebv_source"].tolist() == whole["ebv_source"].tolist()
    assert rms((table["ebv_removed"] - whole["ebv_removed"]).value) < 0.035


def test_one_given_reddening_leaves_the_stars_differences_in_the_error(dusty):
    table = calibrate_catalog(dusty[0], locus="sdss", reference=dusty[1], ebv=0.3)
    assert 0.6 < rms((table["g_cal"] - table["true_g"]) / table["g_cal_err"]) < 1.4


def test_galaxies_in_the_plane_keep_their_dust(dusty):
    table = dusty[2]
    assert table["ebv_source"].tolist() == ["kept"] * 10 + ["star"] * (len(table) - 10)
    assert_allclose(table["g_cal"][:10].value, table["g_obs"][:10].value)
    assert any("galaxies keep theirs" in caution for caution in table.meta["slr"]["cautions"])


def test_galaxies_far_from_the_plane_get_the_far_end():
    stars, gaia = simulate_dusty_field(ebv=0.1, latitude=50)
    stars["is_star"] = np.arange(len(stars)) >= 10
    table = calibrate_catalog(stars, locus="sdss", reference=gaia)
    assert set(table["ebv_source"][:10]) == {"far"}
    assert_allclose(table["ebv_removed"][:10].value, 0.1, atol=0.04)


def test_the_profile_is_recorded_and_drawn(dusty):
    profile = dusty[2].meta["slr"]["dust_profile"]
    near, far = np.interp([400, 1300], profile["distance"], profile["ebv"])
    assert far - near > 0.15
    assert any("pc" in axes.get_xlabel() for axes in plot_diagnostics(dusty[2]).axes)


def test_observed_magnitudes_need_no_parallaxes(dusty):
    stars, gaia, _ = dusty
    table = calibrate_catalog(stars, locus="sdss", reference=gaia[gaia.colnames[:5]])
    errors = np.array(list(table.meta["slr"]["zeropoint_obs_errors"].values()))
    miss = np.median(
        columns(table, [f"{band}_obs" for band in "griz"]) - columns(stars, "griz"), axis=0
    )
    assert np.all(np.abs(miss) < 2 * errors)


def test_a_real_cluster_in_johnsons_bands(data):
    truth = Table.read(data / "standards" / "johnson_ngc2635.fits", mask_invalid=False)
    gaia = truth[
        ["ra", "dec", *(name for name in truth.colnames if name.startswith(("gaia_", "parallax")))]
    ]
    table = calibrate_catalog(
        truth["ra", "dec", *"BVRI"], reference=gaia, reference_system="gaiadr2"
    )
    profile = table.meta["slr"]["dust_profile"]
    assert (
        rms(
            np.nanmedian(
                columns(table, [f"{band}_obs" for band in "BVRI"]) - columns(truth, "BVRI"), axis=0
            )
        )
        < 0.035
    )
    assert abs(np.interp(4000, profile["distance"], profile["ebv"]) - 0.35) < 0.1
