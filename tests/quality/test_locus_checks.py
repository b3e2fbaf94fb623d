"""Every problem and caution is raised by a case of its own, and errors have the stated size."""

import pickle
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table, vstack
from helpers import EXTINCTION, colors, columns, rms
from numpy.testing import assert_allclose

from slr_astropy import (
    Calibration,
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
    # Blue stars alone fit about as well on the straight stretch beyond the kink, in r, i and z.
    found = set()
    for seed in range(40):
        stars = simulate_catalog(100, seed=seed, bands="riz", error=0.03)
        found |= labels(stars[:8], bands="riz")
        found |= labels(stars[stars["true_r"] - stars["true_i"] > 0.6 * u.mag][:8], bands="riz")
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
    before, after = (
        max((dots.get_offsets() for dots in axes[n].collections), key=len) for n in (0, 2)
    )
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
    root = Path(__file__).parents[2]
    tests = "".join(path.read_text() for path in (root / "tests").rglob("test_*.py"))
    manual = (root / "docs" / "trust.rst").read_text()
    labels = [code.value for code in Code if code is not Code.OTHER]
    assert [label for label in labels if label not in tests] == []
    assert [label for label in labels if label not in manual] == []


def cautions(table, **options):
    return {caution.split(":")[0] for caution in fit(table, **options).cautions}


def is_honest(result, truth):
    return np.all(
        np.abs(result.kappa.value - truth)
        < 3 * np.hypot(result.kappa_err.value, result.kappa_sys.value)
    )


def test_only_red_stars_have_no_kink():
    stars = simulate_catalog(1500)
    assert "no kink" in labels(stars[colors(stars, "true_")[:, 1] > 0.65])


def test_bvr_is_told_to_add_i_and_that_works():
    stars = simulate_catalog(200, bands="BVRI", locus="johnson")
    stars = stars[stars["true_V"] - stars["true_I"] < 2.2 * u.mag]
    assert "add I" in " ".join(fit(stars, bands="BVR", locus="johnson").problems)
    assert fit(stars, bands="BVRI", locus="johnson").reliable


def test_a_non_linear_bright_end_is_cut():
    stars = simulate_catalog(1500)
    stars["r"] += 0.3 * np.maximum(16.2 - stars["r"].value, 0) * u.mag
    result = fit(stars)
    assert cautions(stars) == {"non-linear bright end"}
    assert not result.used[stars["true_r"].value < 15.7].any()
    assert_allclose(result.kappa.value, 0, atol=0.01)


def test_a_bowl_is_reported_removed_and_stored():
    stars = simulate_catalog(3000)
    clean = fit(stars).apply(stars)
    stars["g"] += (
        0.08
        * np.mean(((columns(stars, ["ra", "dec"]) - [160, 25]) / [0.276, 0.25]) ** 2, axis=1)
        * u.mag
    )
    result = fit(stars)
    assert cautions(stars) == {"uneven field"}
    for calibration in (result, Calibration.from_meta(result.to_meta())):
        assert rms((calibration.apply(stars)["g_r"] - clean["g_r"]).value) < 0.012


def test_colour_terms_that_nobody_gave():
    stars = simulate_catalog(1500, color_terms={"g": -0.15})
    truth = [-0.15 * np.median(colors(stars, "true_")[:, 0]), 0, 0]
    assert "fitted colour terms" in cautions(stars)
    assert "possible colour terms" in cautions(stars[:55])
    assert all(is_honest(fit(own), truth) for own in (stars, stars[:55]))


def test_a_tiny_colour_term_does_not_hide_the_wrong_system():
    assert "wrong filter system" in labels(
        simulate_catalog(1500, locus="ps1"), color_terms={"g": 0.001}
    )


def test_few_stars_leave_the_system_in_doubt():
    results = [fit(simulate_catalog(15, locus="ps1", seed=seed), locus=None) for seed in range(12)]
    assert any(
        caution.startswith("uncertain filter system") for own in results for caution in own.cautions
    )
    assert sum(is_honest(own, 0) or not own.reliable for own in results) >= 11


def test_a_star_cluster_widens_the_error(stars):
    crowded = stars.copy()
    for name, center in (("ra", 160), ("dec", 25)):
        crowded[name][:200] = center * u.deg + (stars[name][:200] - center * u.deg) / 10
    assert "star cluster" in cautions(crowded)
    assert fit(crowded).kappa_sys[0] > 2 * fit(stars).kappa_sys[0]


def test_dust_among_the_stars():
    stars = simulate_catalog(1000)
    distance = stars["r"].value - 3 * colors(stars, "true_")[:, :2].sum(axis=1)
    for band, coefficient in zip("griz", EXTINCTION):
        stars[band] += 0.15 * coefficient * (distance > np.quantile(distance, 0.25)) * u.mag
    assert "dust among the stars" in cautions(stars)
    assert is_honest(fit(stars), -0.15 * np.diff(EXTINCTION))


def test_rejections_are_counted_by_the_real_flag(stars):
    stars["extent"], stars["flags"] = 0.0, np.repeat([1, 16, 0], [10, 30, 360])
    assert {"saturated": 10, "not detected in enough bands": 30}.items() <= fit(
        stars
    ).rejected.items()


def test_a_band_far_noisier_than_its_errors_is_said():
    table = simulate_catalog(600)
    assert "broad locus" not in cautions(table, locus="sdss")
    table["r"] += np.random.default_rng(0).normal(0, 0.12, 600) * table["r"].unit
    assert "broad locus" in cautions(table, locus="sdss")


def test_a_failed_fit_does_not_overrule_the_headers():
    table = simulate_catalog(1500, locus="megacam2003")
    table["z"] += np.random.default_rng(0).normal(0, 0.15, 1500) * table["z"].unit
    assert "wrong filter system:" in str(fit(table, locus="sdss").problems)
    table.meta["slr_origin"] = {"system": "sdss"}
    problems = fit(table, locus="sdss").problems
    assert problems
    assert "wrong filter system:" not in str(problems)


def test_dust_widens_the_error_of_the_ultraviolet_too():
    stars = simulate_catalog(bands="ugriz")
    clear = fit(stars, bands="ugriz").kappa_sys[0]
    stars["ra"] += 140 * u.deg  # This is at b = -3 deg.
    assert fit(stars, bands="ugriz").kappa_sys[0] > 3 * clear


@pytest.mark.parametrize("options", [{}, {"method": "high2009", "n_bootstrap": 0}])
@pytest.mark.parametrize("seed", range(4))
def test_patchy_dust_is_never_passed_in_silence(options, seed):
    stars, dust = simulate_catalog(seed=seed), np.random.default_rng(seed).uniform(0, 0.6, 400)
    for band, coefficient in zip("griz", EXTINCTION):
        stars[band] += coefficient * dust * u.mag
    result = fit(stars, **options)
    assert not result.reliable or "broad locus" in " ".join(result.cautions)


def test_a_misfit_widens_the_systematic_error():
    stars = simulate_catalog(3000)
    sound = fit(stars).kappa_sys
    # No colour term can give this wave.
    stars["r"] += 0.04 * np.sin(7 * colors(stars, "true_")[:, :2].sum(axis=1)) * u.mag
    assert fit(stars).kappa_sys[0] > 1.5 * sound[0]


@pytest.mark.parametrize("zeropoint", [0, -25])
def test_a_clusters_sequence_is_seen_on_any_scale(zeropoint):
    stars = simulate_catalog(1500)
    distance = 13.8 + 2 * colors(stars, "true_")[:600, :2].sum(axis=1) - stars["true_r"].value[:600]
    for band in "griz":
        stars[band] += (np.pad(distance, (0, 900)) + zeropoint) * u.mag
    assert "star cluster" in cautions(stars)
