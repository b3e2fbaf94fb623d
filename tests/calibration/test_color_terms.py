import astropy.units as u
import numpy as np
import pytest
from astropy.table import QTable
from helpers import COLORS, colors, columns, rms, well_measured
from numpy.testing import assert_allclose

from slr_astropy import (
    ColorTerms,
    SLRError,
    StellarLocusRegression,
    calibrate_catalog,
    fit_color_terms,
    read_catalog,
    write_catalog,
)
from slr_astropy.simulate import simulate_catalog

IMACS = np.array([-0.11, -0.01, -0.17, -0.01])


def standards_of(stars):
    table = QTable({"ra": stars["ra"], "dec": stars["dec"]})
    for band in "griz":
        table[band], table[f"{band}_err"] = stars[f"true_{band}"], 0.001
    return table


def test_real_stars_through_the_papers_camera(real):
    standards, rng = well_measured(real("sdss_stripe82"))[::8], np.random.default_rng(0)
    seen = standards.copy()
    for band, term, color in zip("griz", IMACS, colors(standards).T[[0, 1, 2, 2]]):
        outliers = (rng.random(len(seen)) < 0.05) * rng.normal(0.3, 0.3, len(seen))
        seen[band] = standards[band] + term * color + rng.normal(2, 0.01, len(seen)) + outliers
    terms = fit_color_terms(seen, standards)
    assert_allclose([terms[band] for band in "griz"], IMACS, atol=0.01)
    miss = columns(calibrate_catalog(seen, color_terms=terms), COLORS)
    miss -= columns(calibrate_catalog(standards), COLORS)
    assert_allclose(np.median(miss, axis=0), 0, atol=0.005)


def test_noisy_standards_do_not_bias_the_slope():
    stars, rng = simulate_catalog(4000, color_terms=IMACS), np.random.default_rng(1)
    standards = standards_of(stars)
    for band in "griz":
        standards[band] += rng.normal(0, 0.06, 4000) * u.mag
        standards[f"{band}_err"] = 0.06
    assert_allclose(list(fit_color_terms(stars, standards).values()), IMACS, atol=0.012)


def test_airmass_terms():
    camera = {"color_terms": IMACS, "airmass_terms": [-0.03, -0.01, 0.01, 0.02]}
    airmasses = [1.0, 1.7, 2.5]
    fields = [simulate_catalog(2000, airmass=x, kappa=[0.1 * x, 0, 0], **camera) for x in airmasses]
    terms = fit_color_terms(fields, standards_of(fields[0]), airmass=airmasses)
    assert_allclose(list(terms.airmass_terms.values()), camera["airmass_terms"], atol=0.005)
    low, high = (
        columns(calibrate_catalog(fields[n], color_terms=terms, airmass=airmasses[n]), COLORS)
        for n in (0, 2)
    )
    assert np.all(rms(low - high, axis=0) < 0.005)
    with pytest.raises(SLRError, match="airmass"):
        calibrate_catalog(fields[0], color_terms=terms)


def test_terms_per_chip():
    stars = simulate_catalog(1200)
    stars["chip"] = np.arange(1200) % 2
    stars["g"] += stars["chip"] * (0.1 * colors(stars, "true_")[:, 0] + 0.3) * u.mag
    terms = fit_color_terms(stars, standards_of(stars), per_chip=True)
    assert_allclose(
        [terms.chips["0"]["g"], terms["g"], terms.chips["1"]["g"]], [0, 0.05, 0.1], atol=0.012
    )
    calibrated = calibrate_catalog(stars, color_terms=terms, group_by="chip")
    assert rms(calibrated["g_r"].value - colors(stars, "true_")[:, 0]) < 0.04


def test_command_with_chosen_colour_and_pivot(slr, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    camera = {"color_terms": {"r": 0.08}, "term_colors": {"r": "g-i"}, "pivots": {"r": 1.0}}
    stars = simulate_catalog(2000, **camera)
    write_catalog(stars, "seen.fits")
    write_catalog(standards_of(stars), "standards.fits")
    fit = "color-terms seen.fits --standards standards.fits -o t.json --plot t.png"
    assert slr(*fit.split(), "--color", "r=g-i", "--pivot", "r=1")[0] == 0
    assert_allclose(ColorTerms.read("t.json")["r"], 0.08, atol=0.003)
    assert (tmp_path / "t.png").stat().st_size > 10_000
    assert slr("calibrate", "seen.fits", "--color-terms", "t.json", "-o", "out.fits")[0] == 0
    assert_allclose(read_catalog("out.fits").meta["slr"]["kappa"], 0, atol=0.01)


def test_free_terms_carry_their_errors():
    stars = simulate_catalog(3000, color_terms=IMACS)
    free = calibrate_catalog(stars, free_color_terms=True)
    known = calibrate_catalog(stars, color_terms=IMACS)
    miss = columns(free, COLORS) - columns(known, COLORS)
    added = np.sqrt(
        columns(free, [f"{c}_err" for c in COLORS]) ** 2
        - columns(known, [f"{c}_err" for c in COLORS]) ** 2
        + 0j
    )
    assert np.all(rms(miss, axis=0) < 0.025)
    assert np.all(rms(miss, axis=0) < 4 * rms(added.real, axis=0))
    few = StellarLocusRegression(free_color_terms=True).fit_quietly(stars[:15])
    assert any(problem.startswith("unconstrained colour terms") for problem in few.problems)


def test_saturated_standards_do_not_tilt_another_band():
    seen = simulate_catalog(600, color_terms={"r": -0.02})
    standards = standards_of(seen).copy()
    standards["i"][:60] += np.linspace(0.9, 1.3, 60) * standards["i"].unit
    terms = fit_color_terms(seen, standards)
    assert abs(terms["r"] - fit_color_terms(seen[60:], standards)["r"]) < 0.0005
    assert min(terms.meta["fits"]["r"]["bin_colors"]) > 0


def test_a_term_that_is_no_number_is_refused(tmp_path):
    path = tmp_path / "terms.json"
    ColorTerms({"g": -0.125}).write(path)
    path.write_text(path.read_text().replace("-0.125", "NaN"))
    with pytest.raises(SLRError, match=r"terms\.json.*nan for g"):
        ColorTerms.read(path)
