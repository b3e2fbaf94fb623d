"""Anchors, reference catalogues, dust and repeated exposures."""

import io
import threading

import astropy.units as u
import numpy as np
import pytest
from astropy.io.votable import from_table
from astropy.table import QTable, Table
from helpers import COLORS, EXTINCTION, columns, loopback_vizier, rms
from numpy.testing import assert_allclose

from slr_astropy import (
    SLRError,
    SLRWarning,
    StellarLocusRegression,
    calibrate_catalog,
    match_bands,
    read_catalog,
)
from slr_astropy.reference.anchor import attach_reference
from slr_astropy.simulate import simulate_catalog

CALIBRATED = [f"{band}_cal" for band in "griz"]
TRUE = [f"true_{band}" for band in "griz"]


@pytest.fixture
def with_j():
    return simulate_catalog(1500, bands="grizJ", kappa=[0.5, -0.2, 0.3, 4.0])


def as_vizier(stars):
    table = Table({"RAJ2000": stars["ra"], "DEJ2000": stars["dec"], "Jmag": stars["J"]})
    table["e_Jmag"], table["Qflg"], table["Cflg"] = stars["J_err"], "AAA", "000"
    table["Qflg"][:100], table["Cflg"][100:200] = "UAA", "p00"
    return table


def offset(table):
    return np.nanmedian(columns(table, CALIBRATED) - columns(table, TRUE), axis=0)


@pytest.mark.parametrize("options", [{}, {"method": "high2009", "locus": "sdss", "n_bootstrap": 0}])
def test_anchor_gives_magnitudes_and_moves_colours_only_through_the_depth(options):
    terms = {"g": -0.1, "z": 0.05}
    stars = simulate_catalog(1500, bands="grizJ", kappa=[0.5, -0.2, 0.3, 4.0], color_terms=terms)
    anchored = calibrate_catalog(stars, anchor="J", color_terms=terms, **options)
    # The paper's method does not know that the simulated stars' population varies.
    assert_allclose(offset(anchored), 0, atol=0.045 if options else 0.015)
    assert_allclose(anchored.meta["slr"]["zeropoints"]["z"], -4, atol=0.02)
    plain = calibrate_catalog(stars, color_terms=terms, **options)
    assert_allclose(columns(anchored, COLORS), columns(plain, COLORS), atol=0.003)


def test_zeropoint_errors_are_honest():
    slr, pulls = StellarLocusRegression(anchor="J"), []
    for seed in range(50):
        result = slr.fit(simulate_catalog(200, bands="grizJ", seed=seed))
        pulls.append([result.zeropoints[b] / result.zeropoint_errors[b] for b in "griz"])
    assert_allclose(rms(np.array(pulls, float), axis=0), 1, atol=0.35)


# SDSS saturates on M67's brightest stars, of which over half lie off the locus.
@pytest.mark.filterwarnings("ignore:star cluster", "ignore:non-linear bright end")
def test_real_zeropoints(real):
    misses = []
    for name in ("sdss_low_dust", "sdss_m67"):
        table, added = real(name), np.array([3.0, -7, 25, 0.4])
        for band, value in zip("griz", added):
            table[band] = table[band] + value
        zeropoints = calibrate_catalog(table, anchor="J", anchor_ebv="ebv").meta["slr"][
            "zeropoints"
        ]
        misses.append(list(zeropoints.values()) + added + EXTINCTION * np.median(table["ebv"]))
    assert rms(misses) <= 0.025


def test_new_band_against_calibrated_ones():
    stars = simulate_catalog(600, kappa=[0, 0, 0])
    stars["z"] += 3 * u.mag
    record = calibrate_catalog(stars, calibrated_bands="gri").meta["slr"]
    assert_allclose(list(record["zeropoints"].values()), [0, 0, 0, -3], atol=0.004)
    assert_allclose(record["kappa"][:2], 0, atol=1e-12)


def test_reference_flags_and_distant_fields(with_j):
    reference = as_vizier(with_j)
    del with_j["J"], with_j["J_err"]
    table = calibrate_catalog(with_j, reference=reference)
    assert np.isnan(table["J"][:200]).all()
    assert_allclose(offset(table), 0, atol=0.015)
    reference["DEJ2000"] += 5
    with pytest.raises(SLRError, match=r"Too few matches.* 0 within.* 5 deg apart"):
        calibrate_catalog(with_j, reference=reference)


@pytest.mark.parametrize("name", ["2mass-m31-2412rows.tbl", "2MASS_PSC.vot"])
def test_real_2mass_files(data, name):
    path = data / "formats" / name
    own = read_catalog(path)
    ra, dec = own.colnames[:2]
    table = attach_reference(QTable({"ra": own[ra], "dec": own[dec]}), path, "J")
    assert 0.3 < np.isfinite(table["J"]).mean() < 1
    assert np.nanmedian(table["J_err"].value) < 0.2


@pytest.fixture
def vizier(with_j, tmp_path, monkeypatch):
    """A loopback server that answers as VizieR does."""
    content, answer = io.BytesIO(), threading.Event()
    document = from_table(as_vizier(with_j))
    document.get_first_table().name = "II/246/out"
    document.to_xml(content)
    answer.set()

    def reply(request):
        return content.getvalue() if answer.wait(1.5) else None

    with loopback_vizier(reply, monkeypatch, tmp_path) as requests:
        del with_j["J"], with_j["J_err"]
        yield requests, answer


def test_fetching_2mass_is_unlimited_and_cached(with_j, vizier):
    for _ in range(2):
        assert_allclose(offset(calibrate_catalog(with_j, reference="2mass")), 0, atol=0.015)
    (request,) = vizier[0]
    assert "-out.max=unlimited" in request
    assert "II/246" in request


def test_fetching_2mass_times_out(with_j, vizier, monkeypatch):
    monkeypatch.setenv("SLR_TIMEOUT", "0.2")
    vizier[1].clear()
    with pytest.raises(SLRError, match=r"could not be fetched.*timed out"):
        calibrate_catalog(with_j, reference="2mass")


def test_dust_per_object_and_put_back(with_j):
    def dust_map(coordinates):
        return 0.4 + coordinates.dec.deg - 25

    clear = columns(calibrate_catalog(with_j), COLORS)
    with_j["ebv"] = 0.4 + with_j["dec"].value - 25
    for band, coefficient in zip("grizJ", [*EXTINCTION, 0.709]):
        with_j[band] += coefficient * with_j["ebv"] * u.mag
    for source in ("ebv", dust_map):
        table = calibrate_catalog(with_j, anchor="J", deredden=source)
        assert_allclose(columns(table, COLORS), clear, atol=0.002)
        assert_allclose(offset(table), 0, atol=0.015)
    with pytest.raises(SLRError, match="twice"):
        calibrate_catalog(table, deredden="ebv")
    reddened = calibrate_catalog(with_j, anchor="J", deredden="ebv", redden="ebv")
    assert (table.meta["slr"]["dereddened"], reddened.meta["slr"]["dereddened"]) == (True, False)
    assert_allclose(offset(reddened), 0.4 * EXTINCTION, atol=0.04)


def test_repeated_exposures(stars):
    rng, tables = np.random.default_rng(0), {band: [] for band in "griz"}
    for band, own in tables.items():
        for zeropoint in (0, 0.7, -1.2):
            values = stars[f"true_{band}"].value + rng.normal(zeropoint, 0.02, 400)
            own.append(
                QTable(
                    {
                        "ra": stars["ra"],
                        "dec": stars["dec"],
                        "mag": values,
                        "mag_err": np.full(400, 0.02),
                    }
                )
            )
    tables["r"][1]["mag"][:5] += 0.5
    tables["g"].append(tables["g"][0].copy())
    with pytest.warns(SLRWarning, match="counted once"):
        table = calibrate_catalog(match_bands(tables))
    assert np.flatnonzero(table["variable"]).tolist() == [0, 1, 2, 3, 4]
    assert not table["slr_used"][:5].any()
    assert_allclose(table["g_err"].value, 0.02 / np.sqrt(3))
    assert_allclose(np.std((table["g"] - stars["true_g"]).value), 0.02 / np.sqrt(3), rtol=0.15)


@pytest.mark.parametrize("unit", [u.ABmag, u.mJy])
def test_an_anchor_on_ab_is_converted(with_j, unit):
    on_ab = (with_j["J"].value + 0.894) * u.ABmag
    with_j["J"] = on_ab.to(unit)
    if unit == u.mJy:
        with_j["J_err"] = with_j["J"] * with_j["J_err"].value * np.log(10) / 2.5
    assert_allclose(offset(calibrate_catalog(with_j, anchor="J")), 0, atol=0.015)


def test_calibrated_bands_are_not_dereddened_again():
    stars = simulate_catalog(600)
    stars["z"] += (3 + 0.2 * EXTINCTION[3]) * u.mag
    assert_allclose(
        offset(calibrate_catalog(stars, calibrated_bands="gri", deredden=0.2)), 0, atol=0.006
    )


def test_a_dust_map_of_a0_is_scaled_and_an_unknown_one_refused(stars):
    def query(name):
        return type(
            name,
            (),
            {"__module__": "dustmaps.any", "__call__": lambda self, at: np.full(len(at), 0.2742)},
        )()

    assert_allclose(
        calibrate_catalog(stars, deredden=query("GaiaTGEQuery"))["ebv_removed"].value, 0.1
    )
    with pytest.raises(SLRError, match="does not give E"):
        calibrate_catalog(stars, deredden=query("BayestarQuery"))


def test_j_is_the_anchor_where_an_optical_column_cannot_serve():
    stars = simulate_catalog(600, bands="grizJ", kappa=[0.3, 0, 0, 4.0])
    reference = stars["ra", "dec"]
    reference["Jmag"], reference["Vmag"] = stars["true_J"], stars["true_g"]
    stars.remove_columns(["J", "J_err"])
    table = calibrate_catalog(stars, reference=reference, locus="sdss")
    assert "J" in table.colnames
    assert_allclose(offset(table), 0, atol=0.02)
