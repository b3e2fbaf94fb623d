import numpy as np
import pytest
from astropy.table import Table
from helpers import columns, kappa
from numpy.testing import assert_allclose

from slr_astropy import (
    SLRError,
    calibrate_catalog,
)
from slr_astropy.columns.flags import read_star_class
from slr_astropy.columns.positions import read_pixels, read_sky


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_dataframes_and_arrays(plain):
    plain["name"] = [f"s{n}" for n in range(200)]
    assert calibrate_catalog(plain.to_pandas().set_index("name"))["name"][7] == "s7"
    for convert in (Table.as_array, Table.to_pandas):
        assert_allclose(
            kappa({band: convert(plain["ra", "dec", band, f"{band}_err"]) for band in "griz"}),
            kappa(plain),
            atol=1e-3,
        )


@pytest.mark.parametrize(
    ("value", "error", "is_flux"),
    [
        ("{}_psfflux_mag", "{}_psfflux_magerr", False),
        ("{}_psfFlux", "{}_psfFluxErr", True),
        ("{}", "d{}", False),
        ("{}", "{}_err", True),
        ("{}_aperture_sum", "{}_aperture_sum_err", True),
    ],
)
def test_names_suggest_and_values_agree(plain, value, error, is_flux):
    table = plain["ra", "dec"]
    for band in "griz":
        flux = 10 ** (0.4 * (28 - plain[band]))
        table[value.format(band)] = flux if is_flux else plain[band]
        table[error.format(band)] = plain[f"{band}_err"] * (
            flux * np.log(10) / 2.5 if is_flux else 1
        )
        if "psf" in value:
            table[f"{band}_cModelMag"] = plain["r"]
    assert_allclose(kappa(table), kappa(plain), atol=1e-5)


def test_names_that_the_values_contradict(plain):
    with pytest.raises(SLRError, match="named as a flux"):
        kappa(Table({f"flux_{band}": plain[band] for band in "griz"}))
    with pytest.raises(SLRError, match="named as a magnitude"):
        kappa(Table({f"mag_{band}": 10 ** (0.4 * (28 - plain[band])) for band in "griz"}))


@pytest.mark.parametrize(
    ("name", "star", "galaxy"),
    [
        ("refExtendedness", 0, 1),
        ("i_extendedness_value", 0, 1),
        ("EXTENDED_CLASS_COADD", 1, 3),
        ("SPREAD_MODEL_I", 0, 0.02),
        ("CLASS_STAR_I", 0.98, 0.02),
        ("class", 6, 3),
        ("class", "STAR", "GALAXY"),
        ("ClassStar", 0.99, 0.1),
    ],
)
def test_each_archives_star_class(name, star, galaxy):
    assert read_star_class(Table({name: [star, galaxy]}), None)[0].tolist() == [True, False]


def test_the_summary_says_what_was_not_found(plain, slr):
    plain["ra", "dec", "g", "r", "i", "z"].write("a.csv")
    text = slr("calibrate", "a.csv", "-o", "a.fits")[1]
    assert "No column tells stars from galaxies" in text
    assert "No errors were found for g, r, i, z" in text


def test_degrees_or_radians(plain):
    sky = columns(plain, ["ra", "dec"])
    for values in (sky, np.radians(sky)):
        assert_allclose(read_sky(Table(values, names=["coord_ra", "coord_dec"])), sky)
    with pytest.raises(SLRError, match="degrees or in radians"):
        read_sky(Table(sky - [158, 25], names=["coord_ra", "coord_dec"]))
    assert_allclose(read_sky(Table(sky, names=["RAdeg", "DEdeg"])), sky)
    assert [
        read_pixels(Table([[1.0], [1.0]], names=names))[0, 0]
        for names in (("XCENTER", "YCENTER"), ("x_center", "y_center"))
    ] == [0, 1]
