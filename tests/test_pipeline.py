"""Every way in gives the same answer, and every option has its effect."""

import os
import re
import subprocess
import sys
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.table import QTable, vstack
from helpers import EXTINCTION, colors, columns
from numpy.testing import assert_allclose

from slr_astropy import (
    SLRError,
    StellarLocusRegression,
    Watcher,
    calibrate_batch,
    calibrate_catalog,
    calibrate_images,
    calibrate_survey,
    read_catalog,
    write_catalog,
)
from slr_astropy.simulate import simulate_catalog, simulate_galaxies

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
    assert len(narrow) == 450
    assert len(wide) <= 401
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


@pytest.mark.parametrize("bands", ["gri", "griz", "BVRI"])
def test_every_way_in_agrees_on_a_table(bands, slr, tmp_path):
    stars = simulate_catalog(bands=bands, locus="johnson" if "B" in bands else "sdss")
    (tmp_path / "in").mkdir()
    write_catalog(stars, "in/a.fits")
    for band in bands:
        write_catalog(one_band(stars, band), f"{band}.fits")
    slr("calibrate", "in/a.fits", "-o", "a.fits")
    slr("batch", "in", "-o", "batch")
    slr("survey", "in/a.fits", "-o", "survey", "--nside", 1)
    expected = record_of("a.fits")
    for record in (
        calibrate_catalog(stars).meta["slr"],
        calibrate_catalog("in/a.fits", hdu=1).meta["slr"],
        calibrate_catalog([f"{band}.fits" for band in bands]).meta["slr"],
        calibrate_survey(stars, nside=1).meta["slr"],
        record_of("batch/a_fits.fits"),
        record_of(next((tmp_path / "survey").glob("rows-*"))),
    ):
        assert_allclose(record["kappa"], expected["kappa"], atol=1e-6)
        assert record["locus"] == ("johnson" if "B" in bands else "sdss")
        assert set(expected) - set(record) <= {"transform", "calibration"}


@pytest.mark.filterwarnings("ignore::slr_astropy.SLRWarning")
@pytest.mark.parametrize("bands", ["gri", "griz", "BVRI"])
def test_every_way_in_agrees_on_images(bands, field, slr, tmp_path):
    folder = tmp_path / "in" / "a"
    folder.mkdir(parents=True)
    for band, image in zip(bands, field.images.values()):
        image = image.copy()
        image.header["FILTER"] = band
        image.writeto(folder / f"{band}.fits")
    paths = sorted(folder.iterdir())
    slr("calibrate", *paths, "-o", "a.fits")
    slr("batch", "in", "-o", "batch")
    slr("watch", folder, "--once", "-o", "watch")
    expected = calibrate_images(paths).meta["slr"]["kappa"]
    for path in ("a.fits", "batch/a.fits", next((tmp_path / "watch").glob("*.fits"))):
        assert_allclose(record_of(path)["kappa"], expected, atol=1e-6)


def test_a_misspelt_option_claims_no_folder(tmp_path):
    for start in (calibrate_batch, Watcher):
        with pytest.raises(SLRError, match="no option lokus"):
            start(tmp_path, tmp_path / "out", lokus="ps1")
    assert not (tmp_path / "out").exists()


def test_redshift_of_calibrated_magnitudes_honours_its_flags(slr):
    galaxies = vstack([simulate_galaxies(0.23), simulate_galaxies(None, 80)])
    for band, coefficient in zip("griz", EXTINCTION):
        galaxies[band] += 0.2 * coefficient
    galaxies.rename_column("g", "blue")
    write_catalog(galaxies, "in.fits")
    command = "redshift", "in.fits", "--center", 160, 25, "--calibrated", "--column", "g=blue"
    status, text = slr(*command, "--deredden", 0.2)
    assert status == 0
    assert abs(float(text.split("z = ")[1][:5]) - 0.23) < 0.008
    assert "min_snr cannot be used" in slr(*command, "--min-snr", 5)[1]


def test_a_users_type_checker_sees_real_types(tmp_path):
    Path("script.py").write_text(
        "from astropy.table import Table\n"
        "from slr_astropy import calibrate_catalog, calibrate_images\n"
        "print(calibrate_catalog(Table(), locus='ps1', min_snr=5)['g_r'])\n"
        "calibrate_catalog(Table()).nope\n"
        "calibrate_images(['g.fits'], workers='2')\n"
    )
    command = [
        sys.executable,
        "-m",
        "mypy",
        "--ignore-missing-imports",
        "--follow-imports=silent",
        "script.py",
    ]
    environment = os.environ | {"MYPYPATH": str(Path(__file__).parents[1])}
    report = subprocess.run(command, capture_output=True, text=True, env=environment).stdout
    assert re.findall(r"script.py:(\d): error", report) == ["4", "5"]
