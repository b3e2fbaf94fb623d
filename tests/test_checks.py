"""Every problem and caution is raised by a case of its own, and errors have the stated size."""

import pickle
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table, vstack
from helpers import colors, columns, rms
from numpy.testing import assert_allclose

from slr_astropy import (
    Code,
    ColorTerms,
    FitCaution,
    StellarLocusRegression,
    UnreliableFitWarning,
    calibrate_catalog,
    cluster_redshift,
)
from slr_astropy.plotting import plot_calibration
from slr_astropy.simulate import simulate_catalog, simulate_galaxies


def fit(table, **options):
    return StellarLocusRegression(**{"locus": "sdss", **options}).fit_quietly(table)


def labels(table, **options):
    return {problem.split(":")[0] for problem in fit(table, **options).problems}


def scattered(table, bands, sigma, rows=slice(None)):
    rng = np.random.default_rng(0)
    for band in bands:
        table[band][rows] += rng.normal(0, sigma, len(table[rows])) * u.mag
    return table


def test_many_outliers(stars):
    assert "many outliers" in labels(scattered(stars, "griz", 1.0, slice(200)))


def test_large_errors(stars):
    assert "large errors" in labels(stars[colors(stars, "true_")[:, 1] < 0.4][:8])


def test_second_optimum():
    # A short straight stretch fits equally well in many places.
    found = set()
    for seed in range(30):
        stars = simulate_catalog(200, seed=seed, bands="gri")
        found |= labels(stars[stars["true_g"] - stars["true_r"] > 1.3 * u.mag][:8], bands="gri")
    assert "second optimum" in found


def test_poor_band():
    stars = scattered(simulate_catalog(bands="grizJ"), "J", 1.5)
    assert "poor band" in labels(stars, anchor="J")


def test_broad_locus(stars):
    assert "broad locus" in labels(scattered(stars, "griz", 0.08))


def test_wrong_shape():
    stars = simulate_catalog(2000)
    stars["z"] += 0.08 * np.sin(6 * colors(stars, "true_").sum(axis=1)) * u.mag
    assert "wrong shape" in labels(stars)


def test_systematic_error_is_stated(stars):
    assert np.all((fit(stars).kappa_sys > 2 * u.mmag) & (fit(stars).kappa_sys < 40 * u.mmag))


def test_covariance_matches_the_errors(stars):
    result = fit(stars)
    assert_allclose(np.sqrt(np.diag(result.covariance)), result.kappa_err)


def test_errors_of_colour_terms_reach_the_colours(stars):
    exact, doubtful = (
        fit(stars, color_terms=ColorTerms({"g": 0.0}, errors)).apply(stars)
        for errors in ({}, {"g": 0.05})
    )
    added = doubtful["g_r_err"].value ** 2 - exact["g_r_err"].value ** 2
    assert_allclose(np.sqrt(added.mean()), 0.05 * colors(stars, "true_")[:, 0].std(), rtol=0.2)


def test_a_group_that_borrows_is_widened_and_warned_of():
    stars = simulate_catalog(1603)
    stars["part"] = np.arange(1603) // 400
    stars["g"] += np.array([0.03, -0.03, 0.03, -0.03, 0])[stars["part"]] * u.mag
    with pytest.warns(FitCaution, match="borrowed: part 4"):
        record = calibrate_catalog(stars, group_by="part", locus="sdss").meta["slr"]
    assert record["groups"]["4"]["borrowed"]
    assert_allclose(record["groups"]["4"]["kappa_err"][0], 0.03, rtol=0.3)


def test_a_redshift_inherits_an_unreliable_calibration():
    stars, galaxies = simulate_catalog(6), simulate_galaxies(0.2)
    stars["is_star"], galaxies["is_star"] = True, False
    for name in ("g", "r", "i", "z", "ra", "dec"):
        galaxies[name].unit = stars[name].unit
    table = vstack([Table(stars), galaxies])
    with pytest.warns(UnreliableFitWarning, match="calibration: too few stars"):
        found = cluster_redshift(fit(table).apply(table), center=SkyCoord(160, 25, unit="deg"))
    assert not found.reliable


def test_plot_shows_instrumental_colours_above_calibrated_ones(stars):
    calibrated = fit(stars).apply(stars)
    used, axes = calibrated[calibrated["slr_used"]], plot_calibration(calibrated).axes
    before, after = (axes[n].collections[1].get_offsets() for n in (0, 2))
    assert rms(before - colors(used)[:, :2]) < 1e-9
    assert rms(after - columns(used, ["g_r", "r_i"])) < 1e-9


def test_findings_are_strings_with_codes(stars):
    (problem, *_) = pickle.loads(pickle.dumps(fit(stars[:6]).problems))
    assert problem.code is Code.TOO_FEW_STARS
    assert problem.startswith("too few stars: ")


def test_holding_all_of_kappa_is_a_caution(stars):
    (caution,) = fit(stars, fixed={0: 0, 1: 0, 2: 0}).cautions
    assert caution.startswith("nothing fitted")


def test_every_label_is_named_by_a_test_and_by_the_manual():
    root = Path(__file__).parents[1]
    tests = "".join(path.read_text() for path in (root / "tests").glob("test_*.py"))
    manual = (root / "docs" / "trust.rst").read_text()
    labels = [code.value for code in Code if code is not Code.OTHER]
    assert [label for label in labels if label not in tests] == []
    assert [label for label in labels if label not in manual] == []
