"""A reference is known by its schema, however it was saved."""

from contextlib import suppress

import numpy as np
import pytest
from astropy.table import Table, vstack
from helpers import columns
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from slr_astropy import SLRError, calibrate_catalog
from slr_astropy.reference.stars import read_reference
from slr_astropy.simulate import simulate_catalog, simulate_gaia

pytestmark = pytest.mark.filterwarnings("ignore::slr_astropy.SLRWarning")
STARS = simulate_catalog(200, error=0.004)
GAIA = Table(simulate_gaia(STARS), meta={})
GAIA.meta.clear()
BP, G, RP = (GAIA[f"phot_{band}_mean_mag"].value for band in ("bp", "g", "rp"))
PLACES = {"ra": STARS["ra"].value, "dec": STARS["dec"].value}
TRUE = {band: STARS[f"true_{band}"].value for band in "griz"}
SCHEMAS = [
    {"phot_g_mean_mag": G, "phot_bp_mean_mag": BP, "phot_rp_mean_mag": RP, "bp_rp": BP - RP},
    {"phot_g_mean_mag": G, "bp_rp": BP - RP, "g_rp": G - RP},
    {"Phot G Mean Mag": G, "Phot Bp Mean Mag": BP, "Phot Rp Mean Mag": RP},
    {"Gmag": G, "BPmag": BP, "RPmag": RP, "BP-RP": BP - RP},
    {f"psfMag_{band}": values for band, values in TRUE.items()},
    {f"{band}pmag": values for band, values in TRUE.items()},
    {f"{band}mag": values for band, values in TRUE.items()},
]


def miss_and_record(reference, stars=STARS, **options):
    table = calibrate_catalog(stars, reference=reference, locus="sdss", **options)
    return np.median(
        columns(table, ["g_obs", "r_obs"]) - columns(table, ["true_g", "true_r"]), axis=0
    ), table.meta["slr"]


@pytest.mark.parametrize("schema", SCHEMAS)
def test_each_schema(schema):
    miss, record = miss_and_record(Table(PLACES | schema))
    assert record["reliable"]
    assert_allclose(miss, 0, atol=0.015)


@settings(max_examples=40)
@given(
    st.lists(st.sampled_from(SCHEMAS), min_size=1, max_size=2),
    st.randoms(),
    st.sampled_from([str, str.lower, str.upper]),
)
def test_mangled_schemas_are_right_or_refused_or_in_doubt(schemas, random, case):
    kept = {
        case(name): values
        for schema in schemas
        for name, values in schema.items()
        if random.random() < 0.8
    }
    with suppress(SLRError):
        miss, record = miss_and_record(Table(PLACES | kept))
        errors = np.array([record["zeropoint_obs_errors"][band] for band in "gr"])
        assert not record["reliable"] or np.all(np.abs(miss) < 0.01 + 2 * errors)


@pytest.mark.parametrize(
    ("separator", "encoding"), [(";", "utf-16"), ("\t", "utf-8-sig"), (" ", "ascii")]
)
def test_another_separator_or_encoding(separator, encoding, tmp_path):
    GAIA.write(tmp_path / "plain.csv")
    (tmp_path / "other.txt").write_text(
        (tmp_path / "plain.csv").read_text().replace(",", separator), encoding
    )
    assert_allclose(
        *(
            read_reference(tmp_path / name, None, None).magnitudes
            for name in ("plain.csv", "other.txt")
        )
    )


def test_repeated_rows_count_once():
    once = miss_and_record(GAIA)[1]["n_stars"]
    assert miss_and_record(vstack([GAIA, GAIA]))[1]["n_stars"] == once
    assert miss_and_record(GAIA, vstack([STARS, STARS]))[1]["n_stars"] == once


def test_a_dereddened_reference_is_refused():
    with pytest.raises(SLRError, match="dereddened"):
        miss_and_record(Table(PLACES | {f"dered_{band}": values for band, values in TRUE.items()}))


def test_columns_can_be_named():
    table = Table(PLACES | {f"my{band}": values for band, values in TRUE.items()})
    for options in (
        {"reference_magnitudes": "my{band}"},
        {"reference_columns": {band: f"my{band}" for band in "griz"}},
    ):
        assert_allclose(
            miss_and_record(table, reference_system="sdss", **options)[0], 0, atol=0.003
        )


def test_a_bad_cell_is_reported_with_its_file_and_line(tmp_path):
    GAIA.write(tmp_path / "gaia.csv")
    lines = (tmp_path / "gaia.csv").read_text().splitlines()
    lines[6] += "x"
    (tmp_path / "gaia.csv").write_text("\n".join(lines))
    with pytest.raises(SLRError, match=r"gaia.csv.*line 7"):
        miss_and_record(tmp_path / "gaia.csv")


def test_viziers_positions_are_carried_from_their_own_epoch():
    motion = {"pmRA": np.zeros(200), "pmDE": np.random.default_rng(0).normal(0, 200, 200)}
    at_2000 = {"RAJ2000": PLACES["ra"], "DEJ2000": PLACES["dec"] - 25 * motion["pmDE"] / 3.6e6}
    record = miss_and_record(Table(at_2000 | motion | SCHEMAS[3]), epoch=2025.0)[1]
    assert record["origin"]["reference"]["n_matched"] > 190


@pytest.mark.parametrize(
    ("name", "system"),
    [
        ("vizier_gaia_dr2_all_columns.dat", "gaiadr2"),
        ("vizier_gaia_dr2_default_columns.dat", "gaiadr2"),
        ("vizier_gaia_dr3_default_binary2.vot", "gaia"),
        ("vizier_gaia_edr3_one_table.tsv", "gaia"),
        ("vizier_gaia_edr3_several_tables.tsv", "gaia"),
        ("legacy_sweep_no_units.fits", "decam"),
    ],
)
def test_real_files_are_known(data, name, system):
    stars = read_reference(data / "references" / name, None, None)
    assert stars.system == system
    assert 10 < np.nanmedian(stars.magnitudes) < 23


@pytest.mark.parametrize(
    "name",
    [
        "skyserver_default.csv",
        "vizier_apass9.csv",
        "vizier_gaia_synthetic.csv",
        "vizier_landolt2009.txt",
        "vizier_sdss9_repeats.vot",
    ],
)
def test_real_files_calibrate_their_own_stars(data, name):
    reference = read_reference(data / "references" / name, None, None)
    stars, band = Table(reference.sky, names=("ra", "dec")), "V" if "V" in reference.bands else "r"
    true = reference.magnitudes[:, list(reference.bands).index(band)]
    stars[band] = np.random.default_rng(0).normal(true + 3, 0.005)
    table = calibrate_catalog(stars, reference=data / "references" / name)
    assert table.meta["slr"]["reliable"]
    assert abs(np.nanmedian(table[f"{band}_obs"].value - true)) < 0.01


def test_proper_motion_in_ra_is_a_true_angle():
    star = {
        "ra": [10.0],
        "dec": [60.0],
        "pmra": [3600.0],
        "pmdec": [-1800.0],
        "ref_epoch": [2016.0],
    }
    stars = read_reference(Table(star | {name: [15.0] for name in SCHEMAS[0]}), "gaia", None)
    assert_allclose(stars.sky_at(2026.0), [[10.02, 59.995]], atol=1e-6)


def test_pan_starrs_galaxies_are_brighter_in_kron():
    table = Table({f"{band}MeanPSFMag": [17.0, 17.0] for band in "gri"})
    table["ra"], table["dec"], table["iMeanKronMag"] = 10.0, [20.0, 21.0], [17.05, 16.6]
    assert np.isfinite(read_reference(table, None, None).magnitudes[:, 0]).tolist() == [True, False]


@pytest.mark.parametrize(
    "names",
    [
        ("{}mag", "F{}", "e_F{}"),
        ("phot_{}_mean_mag", "phot_{}_mean_flux", "phot_{}_mean_flux_error"),
    ],
)
def test_errors_come_from_gaias_fluxes(names):
    table = Table({"ra": [10.0], "dec": [20.0]})
    for band in ("BP", "G", "RP"):
        for name, value in zip(names, (16.0, 5000.0, 100.0)):
            table[name.format(band.lower() if name.startswith("phot") else band)] = value
    assert_allclose(read_reference(table, "gaia", None).errors, 0.0217, rtol=0.03)


def test_stars_that_saturate_a_survey_rank_as_its_brightest():
    r = np.array([17.0, 12.0, 16.0, 13.0])
    survey = Table({"raMean": 10 + r / 100, "decMean": r, "rMeanPSFMag": r, "iMeanPSFMag": r - 0.1})
    stars = read_reference(survey, "ps1", None)
    assert np.argsort(stars.brightness).tolist() == [1, 3, 2, 0]
    assert np.isnan(stars.magnitudes).all(axis=1).tolist() == [False, True, False, True]
