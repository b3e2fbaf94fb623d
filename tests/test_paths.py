"""Every way in gives the same answer, and every option has its effect."""

import astropy.units as u
import numpy as np
import pytest
from astropy.table import QTable
from helpers import colors, columns
from numpy.testing import assert_allclose

from slr_astropy import (
    SLRError,
    StellarLocusRegression,
    calibrate_catalog,
    read_catalog,
    write_catalog,
)
from slr_astropy.simulate import simulate_catalog

KAPPA = [0.5, -0.2, 0.3]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def record_of(path):
    return read_catalog(path).meta["slr"]


def one_band(stars, band):
    names = ("ra", "dec", band, f"{band}_err")
    return QTable([stars[name] for name in names], names=("ra", "dec", "mag", "mag_err"))


def test_files_named_by_band(stars, slr):
    for number, band in enumerate("griz"):
        write_catalog(one_band(stars, band), f"{number}.fits")
    assert slr("calibrate", "z=3.fits", "g=0.fits", "r=1.fits", "i=2.fits", "-o", "a.fits")[0] == 0
    assert_allclose(record_of("a.fits")["kappa"], KAPPA, atol=0.015)


def test_mapping_of_tables_and_the_match_radius(stars):
    tables = {band: one_band(stars, band) for band in "griz"}
    tables["z"]["dec"][:50] += 2 * u.arcsec
    narrow, wide = (calibrate_catalog(tables, radius=r, locus="sdss") for r in (None, 3 * u.arcsec))
    assert (len(narrow), len(wide)) == (450, 400)
    assert_allclose(wide.meta["slr"]["kappa"], KAPPA, atol=0.015)


def test_dust_flags(slr):
    stars = simulate_catalog(bands="grizJ")
    write_catalog(stars, "in.fits")
    outputs = {}
    for flag in ("--seed", "--deredden", "--redden", "--anchor-ebv"):
        value = 0 if flag == "--seed" else 0.1
        slr("calibrate", "in.fits", "--anchor", "J", "-o", f"a{flag}.fits", flag, value)
        outputs[flag] = columns(read_catalog(f"a{flag}.fits"), ["g_r", "g_cal"]).mean(axis=0)
    plain = outputs["--seed"]
    assert_allclose(outputs["--deredden"] - plain, [0, -0.0709], atol=0.002)
    assert_allclose(outputs["--anchor-ebv"] - plain, [0, -0.0709], atol=0.002)
    assert_allclose(outputs["--redden"] - plain, [0.1018, 0.3303 - 0.0709], atol=0.002)


def test_cuts_in_magnitude_colour_and_latitude(stars):
    slr = StellarLocusRegression(magnitude_range={"r": (16, 19)}, color_range={"g-r": (0.9, 9)})
    result, r = slr.fit_quietly(stars), stars["r"].value
    inside = (r >= 16) & (r <= 19) & (colors(stars)[:, 0] >= 0.9)
    assert not result.used[~inside].any()
    assert result.used[inside].mean() > 0.95
    assert result.rejected["outside the chosen limits"] == np.sum(~inside)
    with pytest.raises(SLRError, match="400 outside"):
        calibrate_catalog(stars, min_latitude=80)


def test_watch_gives_the_depth(field, slr, tmp_path):
    field.write(tmp_path)
    text = slr("watch", tmp_path, "--once")[1]
    table = read_catalog(next((tmp_path / "slr").glob("*.fits")))
    faint = table[table["is_star"] & (table["r_err"].value > 0.03)]
    at_five_sigma = np.nanmedian(-2.5 * np.log10(5 * faint["r_flux_err"]))
    assert_allclose(float(text.split("depth:")[1].split(", ")[1][2:]), at_five_sigma, atol=0.15)
