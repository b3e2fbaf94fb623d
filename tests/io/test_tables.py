import errno
import gzip
import os

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import Angle, SkyCoord
from astropy.io import fits
from astropy.table import MaskedColumn, QTable, Table
from helpers import COLORS, EXTINCTION, colors, columns, paired
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from slr_astropy import (
    Calibration,
    ColorTransform,
    SLRError,
    SLRWarning,
    calibrate_catalog,
    read_catalog,
    write_catalog,
)
from slr_astropy.columns.positions import read_pixels, read_sky
from slr_astropy.simulate import simulate_catalog

FORMATS = ("fits", "ecsv", "vot", "parquet", "fits.gz")


def kappa(table, **options):
    return calibrate_catalog(table, **options).meta["slr"]["kappa"]


def one_band(stars, band):
    return QTable(
        [stars[n] for n in ("ra", "dec", band, f"{band}_err")],
        names=("ra", "dec", "mag", "mag_err"),
    )


@pytest.mark.parametrize("ending", FORMATS)
def test_round_trip(stars, tmp_path, ending):
    stars["id"] = MaskedColumn(2**60 + np.arange(400), mask=np.arange(400) == 3)
    stars["name"], stars["g"] = "Messier é", stars["g"].value * u.ABmag
    stars["r"][5] = np.nan
    calibrated = calibrate_catalog(stars, color_terms={"g": -0.05})
    calibrated.meta["slr"]["cautions"] += ["it's '/ <a> & κ  \"x\"\n" * 20]
    path = tmp_path / f"out.{ending}"
    write_catalog(calibrated, path)
    back = read_catalog(path)
    assert back.meta["slr"] == calibrated.meta["slr"]
    assert back.colnames == calibrated.colnames
    assert back["g_r"].unit == u.mag
    assert back["id"].tolist() == stars["id"].tolist()
    assert back["name"][0] == "Messier é"
    assert_allclose(columns(back, COLORS), columns(calibrated, COLORS))
    again = Calibration.from_meta(back).apply(stars[:50])
    assert_allclose(again["g_r_err"], calibrated["g_r_err"][:50])
    rebuilt = ColorTransform.from_dict(back.meta["slr"]).inverse(colors(stars[:5]))
    assert_allclose(rebuilt, columns(back[:5], COLORS))


def test_calibrating_again_never_stacks(stars):
    first = calibrate_catalog(stars, anchor="z")
    with pytest.warns(SLRWarning, match="replaced"):
        second = calibrate_catalog(first)
    assert_allclose(columns(second, COLORS), columns(first, COLORS), atol=0.003)
    assert "g_cal" not in second.colnames
    with pytest.raises(SLRError, match="stack"):
        calibrate_catalog(first, magnitudes="{band}_cal")


def test_an_input_column_is_never_lost(stars):
    stars["g_r"] = 7
    with pytest.warns(SLRWarning, match="g_r_input"):
        assert np.all(calibrate_catalog(stars)["g_r_input"] == 7)


def test_outputs_are_atomic(stars, tmp_path, monkeypatch):
    path = tmp_path / "out.fits"
    path.write_text("old")
    with pytest.raises(SLRError, match="exists"):
        write_catalog(stars, path)

    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(SLRError, match="No space"):
        write_catalog(stars, path, overwrite=True)
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("out.fits", "old")]


@given(
    st.sampled_from(
        [
            ("psfMag_{}", "psfMagErr_{}"),
            ("{}mag", "e_{}mag"),
            ("MAG_AUTO_{}", "MAGERR_AUTO_{}"),
            ("{}MeanPSFMag", "{}MeanPSFMagErr"),
            ("{}", "{}_err"),
            ("flux_{}", "flux_err_{}"),
        ]
    ),
    st.sampled_from([str, str.upper, str.lower]),
    st.sampled_from(["fits", "ecsv", "vot", "parquet", "csv"]),
)
def test_names_case_units_and_format_do_not_matter(tmp_path_factory, names, case, ending):
    stars = simulate_catalog(100)
    table = stars["ra", "dec"]
    for band in "griz":
        value, error = stars[band], stars[f"{band}_err"]
        if "flux" in names[0]:
            value = (value.value * u.ABmag).to(u.uJy)
            error = value * error.value * np.log(10) / 2.5
        table[case(names[0].format(band))], table[case(names[1].format(band))] = value, error
    path = tmp_path_factory.mktemp("names") / f"table.{ending}"
    write_catalog(table, path)
    assert_allclose(kappa(path), kappa(stars), atol=1e-5)


def test_the_best_set_of_columns_is_taken_or_asked_about(stars):
    table = Table({f"{kind}Mag_{b}": stars[b] for kind in ("psf", "model") for b in "griz"})
    assert calibrate_catalog(table).meta["slr"]["columns"]["g"] == "psfMag_g"
    with pytest.raises(SLRError, match=r"oneMag_.*otherMag_.*--magnitudes"):
        kappa(Table({f"{kind}Mag_{b}": stars[b] for kind in ("one", "other") for b in "griz"}))
    assert_allclose(kappa(table, magnitudes="psfMag"), [0.5, -0.2, 0.3], atol=0.02)


def test_cousins_r_is_not_sloan_r(stars):
    table = Table({"g": stars["g"], "R": stars["r"], "i": stars["i"], "z": stars["z"]})
    with pytest.raises(SLRError, match="no column for the band r"):
        kappa(table, bands="griz")


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace(",", ";").replace(".", ",").encode("cp1252"),
        lambda text: ("Field 7, café\n,,\n" + text.replace("\n", "\n,,,\n\n", 3)).encode("cp1252"),
        lambda text: ("# " + text.replace(",", "  ")).upper().encode(),
        lambda text: gzip.compress(text.encode()),
    ],
)
def test_text_however_it_was_saved(stars, tmp_path, save):
    write_catalog(stars, tmp_path / "clean.csv")
    (tmp_path / "saved.txt").write_bytes(save((tmp_path / "clean.csv").read_text()))
    assert kappa(tmp_path / "saved.txt") == kappa(stars)


def test_spreadsheet_error_in_the_first_column_is_no_comment(tmp_path):
    (tmp_path / "a.csv").write_text("g,r,i\n1,2,3\n#N/A,2,3\n# a comment\n")
    assert read_catalog(tmp_path / "a.csv")["g"].tolist() == [1, None]


@pytest.mark.parametrize("ending", ["fits", "parquet", "vot", "csv"])
def test_truncated_catalogue(stars, tmp_path, ending):
    path = tmp_path / f"cut.{ending}"
    write_catalog(stars, path)
    content = path.read_bytes()
    # Text that is cut within a row's last cell cannot be told from a whole file.
    path.write_bytes(content[: content.index(b"\n", 20_000) + 50 if ending == "csv" else 20_011])
    with pytest.raises(SLRError, match=f"cut.{ending}.*truncated"):
        read_catalog(path)


def test_ldac_and_several_tables(stars, tmp_path):
    def hdu(table, name):
        return fits.BinTableHDU(Table(table), name=name)

    parts = [hdu({"card": ["x"]}, "LDAC_IMHEAD"), hdu(stars, "LDAC_OBJECTS")]
    fits.HDUList([fits.PrimaryHDU(), *parts]).writeto(tmp_path / "a.cat")
    assert len(read_catalog(tmp_path / "a.cat")) == 400
    fits.HDUList([fits.PrimaryHDU(), hdu(stars, "A"), hdu(stars[:9], "B")]).writeto(
        tmp_path / "b.fits"
    )
    with pytest.raises(SLRError, match="--hdu"):
        read_catalog(tmp_path / "b.fits")
    assert len(read_catalog(tmp_path / "b.fits", hdu="B")) == 9


def test_positions():
    ra, dec = Angle([359.5, 10], u.deg), Angle([-0.25, 45], u.deg)
    for table in (
        {"RAJ2000": ra.to_string(u.hour, sep=":"), "DEJ2000": dec.to_string(sep=" ")},
        {"ALPHA_J2000": ra.to(u.rad), "DELTA_J2000": dec.to(u.rad)},
        {"coord_ra": ra.rad, "coord_dec": dec.rad},
        {"ra": [-0.5, 10], "dec": dec.deg},
        {"place": SkyCoord(ra, dec).galactic},
    ):
        assert_allclose(read_sky(Table(table)), np.transpose([ra.deg, dec.deg]))
    assert read_pixels(Table({"X_IMAGE": [1.0], "Y_IMAGE": [3.0]})).tolist() == [[0, 2]]


class TestRealFormats:
    def test_counts(self, data, real, slr, tmp_path):
        status, _ = slr(
            "calibrate", *(data / "formats" / "counts").iterdir(), "-o", tmp_path / "a.fits"
        )
        table, truth = read_catalog(tmp_path / "a.fits"), real("sdss_stripe82")
        first, second = paired(table, truth)
        true = colors(truth[second]) + np.outer(truth["ebv"][second], np.diff(EXTINCTION))
        miss = (columns(table[first], COLORS) - true)[table["slr_used"][first]]
        assert status == 0
        assert_allclose(np.nanmedian(miss, axis=0), 0, atol=0.02)

    def test_colour_table_with_a_configuration(self, data, slr, tmp_path):
        config = tmp_path / "slr.config"
        config.write_text(
            "colors2calibrate gr,ri,iz # all\nnbootstrap 5\ncolortermbands none\nplot 1\n"
        )
        arguments = "calibrate", data / "formats" / "low_reddening.ctab", "--config", config
        assert slr(*arguments, "-o", tmp_path / "out.ctab")[0] == 0
        table = read_catalog(tmp_path / "out.ctab")
        assert table.colnames[-6:] == ["gr", "gr_err", "ri", "ri_err", "iz", "iz_err"]
        applied = np.nanmedian(colors(table) - columns(table, ["gr", "ri", "iz"]), axis=0)
        assert_allclose(applied, [-0.012, -0.0095, 0.0074], atol=0.003)
        config.write_text("cutdiskstars 1\n")
        status, text = slr(*arguments, "-o", tmp_path / "other.ctab")
        assert status == 1
        assert "cutdiskstars" in text

    def test_photo_obj(self, data):
        record = calibrate_catalog(data / "formats" / "photoObj-003900-6-0269.fits.gz").meta["slr"]
        assert record["columns"]["g_err"] == "PSFMAGERR[1]"
        assert_allclose(record["kappa"], 0, atol=0.04)

    def test_mosaic_is_registered(self, data, slr, tmp_path):
        paths = sorted((data / "formats" / "mosaic").iterdir())
        assert "g=MAG_AUTO" in slr("calibrate", *paths, "-o", tmp_path / "a.fits")[1]
        table = read_catalog(tmp_path / "a.fits")
        assert "ra" not in table.colnames
        assert table.meta["slr"]["n_stars"] > 100

    def test_subaru(self, data, slr, tmp_path):
        path, output = data / "formats" / "subaru_macs1423.cat", tmp_path / "a.fits"
        slr("calibrate", path, "-o", output, "--magnitudes", "MAG_APER1-SUBARU-COADD-1")
        assert read_catalog(output).meta["slr"]["n_stars"] > 100
