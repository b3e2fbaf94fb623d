import dataclasses

import astropy.units as u
import numpy as np
import pytest
from astropy.table import MaskedColumn, Table
from helpers import COLORS, colors, columns, reddening, rms, well_measured
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from slr_astropy import (
    SLRError,
    StellarLocusRegression,
    UnreliableFitWarning,
    calibrate_catalog,
    read_catalog,
)
from slr_astropy.simulate import simulate_catalog

KAPPA = [0.5, -0.2, 0.3]
METHODS = [{}, {"method": "high2009", "locus": "sdss", "n_bootstrap": 0}]


def fit(table, **options):
    return StellarLocusRegression(**options).fit(table)


def labels(table, **options):
    result = StellarLocusRegression(**options).fit_quietly(table)
    assert not result.reliable
    return {problem.split(":")[0] for problem in result.problems}


@pytest.mark.parametrize("options", METHODS)
@given(offsets=st.lists(st.floats(-30, 30), min_size=4, max_size=4), seed=st.integers(0, 99))
def test_offsets_and_row_order_do_not_matter(options, offsets, seed):
    table = simulate_catalog(150)
    moved = table[np.random.default_rng(seed).permutation(len(table))]
    for band, offset in zip("griz", offsets):
        moved[band] += offset * u.mag
    change = fit(moved, **options).kappa - fit(table, **options).kappa
    assert_allclose(change.value, -np.diff(offsets), atol=5e-4)


@pytest.mark.filterwarnings("ignore:uncertain filter system")
@pytest.mark.parametrize("bands", ["gri", "ugriz", "grizJHK", "grz"])
@pytest.mark.parametrize("options", METHODS)
def test_any_bands(bands, options):
    kappa = np.linspace(-1, 2, len(bands) - 1)
    result = fit(simulate_catalog(1500, bands=bands, kappa=kappa), bands=bands, **options)
    # The paper's method does not know that the simulated stars' population varies.
    assert_allclose(result.kappa.value, kappa, atol=0.04 if options else 0.015)


def test_errors_are_honest():
    results = [fit(simulate_catalog(200, seed=seed)) for seed in range(80)]
    pulls = np.array([result.kappa / result.kappa_err for result in results])
    assert_allclose(rms(pulls, axis=0), 1, atol=0.25)


def test_bootstrap_agrees_and_is_seeded(stars):
    first, again, other = (fit(stars, n_bootstrap=300, seed=s).kappa_err for s in (1, 1, 2))
    assert_allclose(first.value, fit(stars).kappa_err.value, rtol=0.25)
    assert np.all(first == again)
    assert np.all(first != other)


@pytest.mark.parametrize("options", METHODS)
def test_fixed_element(stars, options):
    result = fit(stars, fixed={"r-i": -0.2}, **options)
    assert_allclose([result.kappa[1].value, result.kappa_err[1].value], [-0.2, 0], atol=1e-9)
    assert_allclose(result.kappa.value, KAPPA, atol=0.015)


def test_units_masks_and_sentinels_agree(stars):
    expected = stars.copy()
    expected["g"][:30] = np.nan
    other = Table(stars)
    other["g"][:10], other["g"][10:20] = 99, -9999
    other["g"] = MaskedColumn(other["g"], mask=np.isin(range(400), range(20, 30)), unit=u.ABmag)
    other["r"], other["i"].unit = other["r"].to(u.mmag), None
    assert_allclose(fit(other).kappa.value, fit(expected).kappa.value, atol=1e-6)
    calibrated = calibrate_catalog(other)
    assert np.isnan(calibrated["g_r"][:30]).all()
    assert np.isfinite(calibrated["r_i"]).all()
    assert calibrated["slr_used"][:30].sum() > 25


def test_nothing_changes(stars):
    before = stars.copy()
    result = fit(stars)
    calibrated = result.apply(stars)
    calibrated["g"][0], calibrated.meta["slr"]["kappa"][0] = 0 * u.mag, 9
    result.transform.kappa = [0, 0, 0]
    assert np.all(stars == before)
    assert not stars.meta
    assert_allclose(result.transform.kappa.value, result.kappa.value)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.used = None
    with pytest.raises(ValueError, match="read-only"):
        result.kappa[0] = 0 * u.mag


def test_output_errors_include_the_calibration(stars):
    result = fit(stars)
    expected = np.sqrt(stars["g_err"] ** 2 + stars["r_err"] ** 2 + result.kappa_err[0] ** 2)
    calibrated = result.apply(stars)
    assert_allclose(calibrated["g_r_err"], expected)
    assert_allclose(np.mean(columns(calibrated, COLORS) - colors(stars, "true_"), 0), 0, atol=0.012)


def test_recorded_settings_repeat_the_run(stars):
    record = calibrate_catalog(stars, color_terms={"g": 0.03}, fixed={2: 0.3}).meta["slr"]
    assert fit(stars, **record["settings"]).kappa.value.tolist() == record["kappa"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bands": "gr"}, "three or more"),
        ({"bands": "rgi"}, "blue to red"),
        ({"bands": "ugri"}, "no column for the band u"),
        ({"locus": "nope"}, "no locus"),
        ({"n_bootstrap": -1}, "n_bootstrap"),
        ({"weighted": True}, "high2009"),
        ({"min_snr": 1000}, "Too few stars"),
        ({"colour": 1}, "no option colour"),
    ],
)
def test_bad_options(stars, options, message):
    with pytest.raises(SLRError, match=message):
        calibrate_catalog(stars, **options)


@pytest.mark.parametrize("options", METHODS)
def test_untrustworthy_fields(stars, options):
    true = colors(stars, "true_")
    assert "no kink" in labels(stars[true[:, 1] < 0.35], **options)
    assert "no kink" in labels(stars[true[:, 1] > 0.85], **options)
    assert "too few stars" in labels(stars[:6], **options)
    dusty = stars.copy()
    for band, coefficient in zip("griz", (3.3, 2.3, 1.7, 1.3)):
        dusty[band] += np.linspace(0, 0.9, 400) * coefficient * u.mag
    assert labels(dusty, **options)


@pytest.mark.parametrize("pair", ["gr", "ri", "iz", "gi"])
def test_swapped_bands(stars, pair):
    assert labels(stars, columns={pair[0]: pair[1], pair[1]: pair[0]})


def test_an_unreliable_fit_warns(stars):
    with pytest.warns(UnreliableFitWarning, match="too few stars"):
        fit(stars[:6], locus="sdss")


def test_the_galactic_centre_is_beyond_the_locus_alone(stars):
    stars["ra"], stars["dec"] = np.full(400, 266.4) * u.deg, np.full(400, -28.9) * u.deg
    result = StellarLocusRegression(locus="sdss").fit_quietly(stars)
    assert result.cautions[0].startswith("low Galactic latitude")
    assert result.problems[0].startswith("large errors: the whole error of g-r")


class TestRealStars:
    def test_the_papers_method_matches_its_authors_program(self, real):
        table = real("sdss_low_dust")
        plain = fit(table, method="high2009", locus="covey2007", n_bootstrap=30)
        assert_allclose(plain.kappa.value, [-0.012, -0.0095, 0.0074], atol=0.003)
        assert_allclose(plain.kappa_err.value, [0.005, 0.0025, 0.002], rtol=0.5)
        weighted = fit(table, method="high2009", weighted=True, n_bootstrap=0)
        assert 0.001 < np.abs(weighted.kappa - plain.kappa).max().value < 0.01

    def test_whole_field_outside_the_locus_sample(self, real):
        table = real("sdss_low_dust")
        assert rms(fit(table).kappa.value - reddening(table)) <= 0.009

    @pytest.mark.parametrize("factor", [None, 1 / 3, 3])
    def test_wrong_or_absent_errors(self, real, factor):
        table = real("sdss_low_dust")
        expected = fit(table).kappa.value
        for band in "griz":
            if factor:
                table[f"{band}_err"] *= factor
            else:
                del table[f"{band}_err"]
        assert_allclose(fit(table).kappa.value, expected, atol=0.012)

    def test_small_draws(self, real):
        table, rng = well_measured(real("sdss_stripe82")), np.random.default_rng(0)
        whole, slr = fit(table).kappa, StellarLocusRegression()

        def draws(sizes):
            results = [slr.fit_quietly(table[rng.choice(len(table), n, False)]) for n in sizes]
            miss = np.array([(r.kappa - whole).value for r in results])
            errors = np.array([r.kappa_err.value for r in results])
            return miss, np.abs(miss / errors), np.array([r.reliable for r in results])

        miss, pulls, reliable = draws([30] * 250)
        assert np.all(rms(miss, axis=0) <= [0.018, 0.009, 0.008])
        assert reliable.mean() >= 0.9
        assert 0.6 <= np.mean(pulls < 1) <= 0.76
        _, pulls, reliable = draws([7, 8, 9, 10] * 50)
        assert np.mean(reliable & (pulls.max(axis=1) > 5)) < 0.02

    def test_galaxies_among_the_stars(self, real, data):
        table = well_measured(real("sdss_low_dust"))
        galaxies = read_catalog(data / "clusters" / "field_galaxies.fits")
        expected, count = fit(table).kappa.value, len(table) // 5
        for name in [band + end for band in "griz" for end in ("", "_err")]:
            table[name][:count] = well_measured(galaxies)[name][:count]
        assert_allclose(fit(table, field_term=False).kappa.value, expected, atol=0.01)

    @pytest.mark.parametrize("options", [{}, {"method": "high2009", "n_bootstrap": 0}])
    def test_no_kink(self, real, options):
        assert "no kink" in labels(real("sdss_no_kink"), **options)
