"""A reference catalogue's bands as further axes of the locus."""

import io

import astropy.units as u
import numpy as np
import pytest
from astropy.io.votable import from_table
from astropy.table import Table
from helpers import COLORS, EXTINCTION, colors, columns, loopback_vizier, rms
from numpy.testing import assert_allclose

from slr_astropy import (
    Calibration,
    ColorTerms,
    SLRError,
    StellarLocus,
    StellarLocusRegression,
    calibrate_batch,
    calibrate_catalog,
    calibrate_images,
    calibrate_survey,
    read_catalog,
    write_catalog,
)
from slr_astropy.plotting import plot_diagnostics
from slr_astropy.reference.stars import read_reference
from slr_astropy.simulate import simulate_catalog, simulate_gaia
from slr_astropy.support.sky import separation

pytestmark = pytest.mark.filterwarnings("ignore::slr_astropy.SLRWarning")
# The simulated stars lie on SDSS's own locus, which is 0.02 in E(B-V) from where Gaia's tie puts it.
ON_GAIA = 0.035
ZEROPOINTS = dict(zip("griz", (3.0, -7.0, 25.0, 0.4)))


def dusty_field(count=600, ebv=0.08, **camera):
    """Give instrumental photometry, Gaia's, and the truth with the dust left in."""
    stars = simulate_catalog(count, error=0.005, **camera)
    gaia, truth = simulate_gaia(stars, ebv=ebv), stars["ra", "dec"]
    for band, coefficient in zip("griz", EXTINCTION):
        truth[band] = stars[f"true_{band}"] + coefficient * ebv * u.mag
        truth[f"{band}_err"] = 0.005 * u.mag
        stars[band] += (coefficient * ebv - ZEROPOINTS[band]) * u.mag
    return stars, gaia, truth


def miss(calibrated, truth, bands="griz"):
    return columns(calibrated, [f"{band}_obs" for band in bands]) - columns(truth, bands)


def findings(calibrated, kind="cautions"):
    return {text.split(":")[0] for text in calibrated.meta["slr"][kind]}


def test_magnitudes_and_dust():
    stars, gaia, truth = dusty_field()
    table = calibrate_catalog(stars, reference=gaia)
    record = table.meta["slr"]
    assert (record["locus"], record["reliable"], record["cautions"]) == ("sdss", True, [])
    assert_allclose(np.median(miss(table, truth), axis=0), 0, atol=0.012)
    assert abs(record["ebv"] - 0.08) < min(ON_GAIA, 2 * record["ebv_err"])
    assert_allclose(
        np.median(columns(table, COLORS) - colors(stars, "true_"), axis=0), 0, atol=ON_GAIA
    )
    assert_allclose((table["g_obs"] - table["g_cal"]).value, 3.303 * record["ebv"])


@pytest.mark.parametrize("bands", ["r", "gi"])
def test_one_or_two_bands(bands, tmp_path):
    stars, gaia, truth = dusty_field()
    own = stars["ra", "dec", *(band + end for band in bands for end in ("", "_err"))]
    table = calibrate_catalog(own, reference=gaia, locus="sdss")
    assert_allclose(np.median(miss(table, truth, bands), axis=0), 0, atol=0.015)
    assert findings(table) == set()
    assert abs(table.meta["slr"]["ebv"] - 0.08) < ON_GAIA
    assert len(plot_diagnostics(table).axes) > len(bands)
    write_catalog(table, tmp_path / "a.fits")
    again = Calibration.from_meta(read_catalog(tmp_path / "a.fits")).apply(own)
    assert_allclose(miss(again, truth, bands), miss(table, truth, bands))


def test_the_references_own_kink_gives_the_dust():
    stars, _, truth = dusty_field()
    record = calibrate_catalog(stars, bands="r", reference=truth, reference_system="sdss").meta[
        "slr"
    ]
    assert abs(record["ebv"] - 0.08) < 0.02


def test_no_kink_leaves_the_dust_in_doubt_unless_it_is_given():
    stars, gaia, truth = dusty_field()
    blue = np.flatnonzero(colors(stars, "true_")[:, 1] < 0.35)[:20]
    table = calibrate_catalog(stars[blue], reference=gaia, locus="sdss")
    record = table.meta["slr"]
    assert record["reliable"]
    assert abs(record["ebv"] - 0.08) < 2 * record["ebv_err"]
    assert_allclose(np.median(miss(table, truth[blue]), axis=0), 0, atol=0.02)
    for option in ("ebv", "anchor_ebv", "deredden"):
        given = calibrate_catalog(stars[blue], reference=gaia, locus="sdss", **{option: 0.08})
        assert given.meta["slr"]["dereddened"]
        assert abs(np.median((given["g_cal"] - given["true_g"]).value)) < 0.02
        assert abs(np.median(miss(given, truth[blue], "g"))) < 0.02


def test_colour_terms_are_fitted_saved_and_used_again(slr, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stars, gaia, truth = dusty_field(color_terms={"g": -0.12, "i": 0.15})
    write_catalog(stars, "in.fits")
    write_catalog(gaia, "gaia.csv")
    status, text = slr(
        "calibrate",
        "in.fits",
        "--reference",
        "gaia.csv",
        "--locus",
        "sdss",
        "-o",
        "a.fits",
        "--save-color-terms",
        "t.json",
    )
    assert status == 0
    assert "fitted colour terms" in text
    assert_allclose(list(ColorTerms.read("t.json").values()), [-0.12, 0, 0.15, 0], atol=0.025)
    assert rms(miss(read_catalog("a.fits"), truth)) < 0.025
    alone = calibrate_catalog(stars, color_terms="t.json", locus="sdss")
    assert rms(columns(alone, COLORS) - colors(stars, "true_")) < 0.03


def test_field_term_and_response_are_removed_and_stored(tmp_path):
    stars, _, truth = dusty_field(1500)
    stars["g"] += 0.1 * ((stars["dec"].value - 25) / 0.25) ** 2 * u.mag
    stars["z"] += 0.08 * np.maximum(17 - truth["z"].value, 0) * u.mag
    table = calibrate_catalog(stars, reference=truth, reference_system="sdss")
    assert findings(table) == {"uneven field", "non-linear bright end"}
    assert np.all(
        rms(miss(table, truth), axis=0)
        < 1.25 * rms(columns(stars, [f"{b}_err" for b in "griz"]), axis=0) + 0.005
    )
    write_catalog(table, tmp_path / "a.ecsv")
    again = Calibration.from_meta(read_catalog(tmp_path / "a.ecsv")).apply(stars)
    assert_allclose(
        columns(again, ["g_obs", "z_obs_err", "z_cal"]),
        columns(table, ["g_obs", "z_obs_err", "z_cal"]),
    )


@pytest.mark.parametrize("term", [0.0, 0.06, -0.14])
def test_a_noisy_reference_neither_invents_nor_halves_a_term(term):
    stars, _, truth = dusty_field(color_terms={"g": term})
    for band in "griz":
        truth[band] += np.random.default_rng(ord(band)).normal(0, 0.05, len(truth)) * u.mag
        truth[f"{band}_err"] = 0.05 * u.mag
    truth.remove_columns(["z", "z_err"])
    result = StellarLocusRegression(reference=truth, reference_system="sdss").fit(stars)
    assert_allclose(result.transform.color_terms.value, [term, 0, 0, 0], atol=0.02)


@pytest.mark.parametrize(("bands", "level"), [("r", 16.5), ("griz", 17)])
def test_a_saturated_reference_is_not_written_into_good_photometry(bands, level):
    stars, _, truth = dusty_field()
    saturated = truth.copy()
    for band in bands:
        saturated[band] += 0.25 * np.maximum(level - truth[band].value, 0) * u.mag
    table = calibrate_catalog(stars, reference=saturated, reference_system="sdss")
    assert "non-linear reference" in findings(table)
    assert abs(np.median(miss(table, truth, "r")[truth["r"].value < 15.8])) < 0.015


def test_given_colour_terms_are_removed():
    stars, gaia, truth = dusty_field(color_terms={"g": -0.12})
    table = calibrate_catalog(stars, reference=gaia, locus="sdss", color_terms={"g": -0.12})
    assert findings(table) == set()
    assert np.std(miss(table, truth, "g")) < 0.025


def test_a_locus_of_ones_own_serves_with_a_reference_in_its_bands():
    stars, _, truth = dusty_field(ebv=0.0)
    table = calibrate_catalog(
        stars, reference=truth, locus=StellarLocus.from_stars(truth, bands="griz")
    )
    assert table.meta["slr"]["reliable"]
    assert_allclose(np.median(miss(table, truth), axis=0), 0, atol=0.004)


def test_flagged_stars_stay_out():
    stars, gaia, truth = dusty_field()
    stars["flags"] = 4 * (np.arange(600) < 350)
    stars["g"][:350] += 0.08 * u.mag
    table = calibrate_catalog(stars, reference=gaia, locus="sdss")
    assert not table["slr_used"][:350].any()
    assert abs(np.median(miss(table, truth, "g")[350:])) < 0.015


def test_a_cloud_changes_no_colour():
    stars, gaia, truth = dusty_field()
    for band in "griz":
        stars[band] += 0.4 * (stars["dec"].value - 25) * u.mag
    table = calibrate_catalog(stars, reference=gaia, locus="sdss")
    assert "uneven field" in findings(table)
    assert np.std(miss(table, truth, "r")) < 0.015
    assert np.std((table["g_obs"] - table["z_obs"] - stars["g"] + stars["z"]).value) < 0.002


def test_errors_grow_beyond_the_references_edge():
    stars, _, truth = dusty_field(200)
    stars["r"] += 0.2 * (stars["dec"].value - 25) * u.mag
    table = calibrate_catalog(
        stars, bands="r", reference=truth[truth["dec"].value < 24.9], reference_system="sdss"
    )
    beyond = stars["dec"].value > 25.15
    assert "partial reference" in findings(table)
    assert 0.3 < rms(miss(table, truth, "r")[beyond, 0] / table["r_obs_err"].value[beyond]) < 1.5


def test_the_record_holds_the_whole_errors_and_repeats_the_fit(tmp_path):
    stars, gaia, _ = dusty_field(200)
    write_catalog(gaia, tmp_path / "gaia.fits")
    record = calibrate_catalog(stars, reference=tmp_path / "gaia.fits", n_bootstrap=40).meta["slr"]
    for band in "griz":
        assert (
            0.005
            < record["zeropoint_obs_sys"][band]
            <= record["zeropoint_obs_errors"][band]
            < record["zeropoint_sys"][band]
        )
    again = StellarLocusRegression(**record["settings"]).fit(stars)
    assert_allclose(again.kappa.value, record["kappa"], atol=1e-6)
    assert_allclose(again.kappa_err.value, record["kappa_err"], atol=1e-6)
    assert calibrate_catalog(stars, reference=gaia).meta["slr"]["kappa_err"] != record["kappa_err"]


def test_a_reference_that_the_locus_contradicts():
    stars, _, truth = dusty_field()
    truth["i"] += 0.15 * u.mag
    table = calibrate_catalog(stars, reference=truth, reference_system="sdss")
    assert findings(table, "problems") == {"reference and locus disagree"}


def test_plain_columns_are_taken_for_the_locus_s_system():
    stars, _, truth = dusty_field()
    assert findings(calibrate_catalog(stars, reference=truth)) == {"assumed reference system"}


def test_swapped_bands_are_not_passed():
    stars, gaia, _ = dusty_field()
    table = calibrate_catalog(stars, reference=gaia, columns={"g": "i", "i": "g"})
    assert "poor band" in findings(table, "problems")


def test_another_field_or_too_few_matches_is_one_error():
    stars, gaia, _ = dusty_field()
    with pytest.raises(SLRError, match=r"Too few matches.* 3 within"):
        calibrate_catalog(stars, reference=gaia[:3])
    gaia["dec"] += 5 * u.deg
    with pytest.raises(SLRError, match=r"Too few matches.* 5[.\d]* deg apart"):
        calibrate_catalog(stars, reference=gaia)


def test_positions_are_refined_with_proper_motions():
    stars, gaia, truth = dusty_field()
    gaia["pmdec"] = np.random.default_rng(0).normal(0, 200, len(gaia))
    gaia["dec"] -= gaia["pmdec"] * 10 * u.mas
    stars["ra"] += 40 * u.arcsec
    table = calibrate_catalog(stars, reference=gaia, epoch=2026.0)
    assert table.meta["slr"]["origin"]["reference"]["n_matched"] > 590
    assert np.all(table["ra"] == stars["ra"])
    assert (
        3600
        * separation(columns(table, ["slr_ra", "slr_dec"]), columns(truth, ["ra", "dec"])).max()
        < 0.15
    )


def test_the_fitter_takes_a_reference():
    stars, gaia, truth = dusty_field()
    result = StellarLocusRegression(reference=gaia).fit(stars)
    assert abs(result.ebv.value - 0.08) < ON_GAIA
    assert rms(np.median(miss(result.apply(stars), truth), axis=0)) < 0.01


def test_chips_have_their_own_zeropoints_and_one_reddening():
    stars, gaia, truth = dusty_field(900)
    stars["chip"] = np.where(np.arange(900) < 12, "C", np.where(stars["ra"].value < 160, "A", "B"))
    for band in "griz":
        stars[band] += 0.1 * (stars["chip"] == "B") * u.mag
    assert "chips differ" in findings(calibrate_catalog(stars, reference=gaia), "problems")
    table = calibrate_catalog(stars, reference=gaia, group_by="chip")
    assert len({group["ebv"] for group in table.meta["slr"]["groups"].values()}) == 1
    for chip in "ABC":
        assert rms(np.median(miss(table, truth)[stars["chip"] == chip], axis=0)) < 0.015


def test_batch_survey_and_watch(tmp_path, field, slr):
    stars, gaia, truth = dusty_field()
    for name, table in (
        ("in.fits", stars),
        ("gaia.fits", gaia),
        ("sdss.fits", field.truth[field.truth["is_star"]]["ra", "dec", "g", "r"]),
    ):
        write_catalog(table, tmp_path / name)
    options = {"reference": tmp_path / "gaia.fits", "workers": 1}
    assert (
        abs(
            calibrate_batch({"a": [tmp_path / "in.fits"]}, tmp_path / "batch", **options)["ebv"][
                0
            ].value
            - 0.08
        )
        < ON_GAIA
    )
    assert rms(np.median(miss(calibrate_survey(stars, **options), truth), axis=0)) < 0.012
    tiles = calibrate_survey(tmp_path / "in.fits", output=tmp_path / "survey", nside=8, **options)
    assert abs(np.nanmedian(tiles["ebv"].value) - 0.08) < ON_GAIA

    (tmp_path / "night").mkdir()
    field.images["r"].writeto(tmp_path / "night" / "r.fits")
    assert slr("watch", tmp_path / "night", "--once", "--reference", tmp_path / "sdss.fits")[0] == 0
    record = read_catalog(next((tmp_path / "night" / "slr").glob("*.fits"))).meta["slr"]
    assert (
        abs(
            record["zeropoints_obs"]["r"]
            - calibrate_images(field.images, reference=tmp_path / "sdss.fits").meta["slr"][
                "zeropoints_obs"
            ]["r"]
        )
        < 0.005
    )


LAYOUTS = [
    (None, "phot_{}_mean_mag", ["g", "bp", "rp"], {"phot_bp_rp_excess_factor": (1.16, 1.9)}),
    ("gaia", "{}mag", ["G", "BP", "RP"], {"VarFlag": ("NOT_AVAILABLE", "VARIABLE")}),
    (
        "gaiadr2",
        "phot_{}_mean_mag",
        ["g", "bp", "rp"],
        {"ref_epoch": (2015.5, 2015.5), "phot_variable_flag": ("", "VARIABLE")},
    ),
    ("ps1", "{}MeanPSFMag", "grizy", {"qualityFlag": (60, 53)}),
    ("ps1", "{}mag", "grizy", {"Nd": (40, 1)}),
    ("ps1", "{}mag", ["G", "BP", "RP", *"griz"], {"dupvar": (2, 1)}),
    ("sdss", "psfMag_{}", "ugriz", {"clean": (1, 0)}),
    ("sdss", "{}pmag", "ugriz", {"class": (6, 3)}),
    ("skymapper", "{}PSF", "uvgriz", {"flags": (0, 4)}),
    ("decam", "WAVG_MAG_PSF_{}", "GRIZY", {"EXTENDED_CLASS_COADD": (0, 3)}),
]


@pytest.mark.parametrize(("system", "pattern", "bands", "quality"), LAYOUTS)
def test_each_archives_names_flags_and_limits(system, pattern, bands, quality):
    table = Table({pattern.format(band): [17.0, 17.0, 5.0, 25.0] for band in bands})
    table["RA_ICRS"], table["DE_ICRS"] = 10.0, 20.0
    for name, (good, bad) in quality.items():
        table[name] = [good, bad, good, good]
    stars = read_reference(table, None, np.zeros((1, 2)))
    assert stars.system == system
    assert np.isfinite(stars.magnitudes).mean(axis=1).tolist() == [1, 0, 0, 0]


def test_gaia_is_fetched_once_and_the_servers_error_is_passed_on(tmp_path, monkeypatch):
    stars, gaia, truth = dusty_field()
    served = Table(gaia)["ra", "dec", "phot_g_mean_mag", "phot_bp_mean_mag", "phot_rp_mean_mag"]
    served.rename_columns(served.colnames, ["RA_ICRS", "DE_ICRS", "Gmag", "BPmag", "RPmag"])
    content = io.BytesIO()
    from_table(served).to_xml(content)

    def reply(request):
        failure = b'<VOTABLE><INFO name="Error" value="the database is down"/></VOTABLE>'
        return content.getvalue() if "I/355/gaiadr3" in request else failure

    with loopback_vizier(reply, monkeypatch, tmp_path) as requests:
        for _ in range(2):
            assert (
                rms(np.median(miss(calibrate_catalog(stars, reference="gaia"), truth), axis=0))
                < 0.01
            )
        assert len(requests) == 1
        with pytest.raises(SLRError, match=r"Pan-STARRS1.*the database is down"):
            calibrate_catalog(stars, reference="ps1")


class TestRealStars:
    @staticmethod
    def calibrate(data, name, **options):
        truth = read_catalog(data / "fields" / f"{name}.fits")
        if name == "ps1_ngc188":
            truth["dec"] = truth["dec"] + np.linspace(-0.5, 0.5, len(truth)) * (
                truth["dec"].unit or 1
            )
        gaia = truth["ra", "dec", "gaia_g", "gaia_bp", "gaia_rp"]
        return calibrate_catalog(truth, reference=gaia, **options), truth

    @pytest.mark.parametrize(
        ("name", "locus"), [("decam_l219.1-61.4", "decam"), ("ps1_l219.1-61.4", "ps1")]
    )
    def test_the_system_is_found_on_stars_that_made_the_ties(self, data, name, locus):
        table, truth = self.calibrate(data, name)
        assert table.meta["slr"]["locus"] == locus
        assert rms(np.nanmedian(miss(table, truth), axis=0)) < 0.01
        assert abs(table.meta["slr"]["ebv"] - 0.017) < 0.02

    def test_a_field_that_made_no_tie(self, data):
        table, truth = self.calibrate(data, "ps1_ngc188", locus="ps1", reference_system="gaia")
        assert rms(np.nanmedian(miss(table, truth), axis=0)) < 0.01

    def test_the_galactic_plane(self, data):
        table, truth = self.calibrate(data, "sdss_king19", locus="sdss")
        stated = list(table.meta["slr"]["zeropoint_obs_errors"].values())
        assert np.all(np.abs(np.nanmedian(miss(table, truth), axis=0)) < 1.5 * np.array(stated))
        assert (table.meta["slr"]["ebv"], table.meta["slr"]["dereddened"]) == (None, False)
