"""Catalogues as archives and other programs export them, and text that comes out as it went in."""

import gzip

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from astropy.time import Time
from helpers import columns, kappa
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial import cKDTree

from slr_astropy import (
    SLRError,
    SLRWarning,
    calibrate_catalog,
    read_catalog,
    read_idl_config,
    write_catalog,
)
from slr_astropy.columns.tables import stack_tables
from slr_astropy.io import cells, delimited, votable
from slr_astropy.regression.high2009 import PaperFit
from slr_astropy.simulate import simulate_catalog

FORMATS = ("fits", "ecsv", "vot", "parquet", "csv")
AWKWARD = [
    "#12",
    "1_23",
    "007",
    "1.5",
    "1,5",
    "",
    " a ",
    "nan",
    "True",
    "=1+1",
    "'=x",
    "-05:12",
    "a\nb",
    "a\r\n\n#b",
    '"',
    "a;b\tc",
    "\U00020bb7",
]
texts = st.sampled_from(AWKWARD) | st.text(
    st.characters(exclude_categories=["Cs"], exclude_characters="\0"), max_size=6
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("ending", FORMATS)
@settings(max_examples=60)
@given(
    rows=st.lists(
        st.tuples(texts, st.integers(-(2**63), 2**63 - 1), st.floats(), st.booleans(), texts),
        min_size=1,
        max_size=5,
    )
)
def test_whatever_goes_in_comes_out(tmp_path_factory, ending, rows):
    table, path = (
        Table(rows=rows, names=["name", "id", "g", "flag", "note"]),
        tmp_path_factory.mktemp("text") / f"a.{ending}",
    )
    write_catalog(table, path)
    back = read_catalog(path)
    for name in ("name", "id", "flag", "note"):
        assert (
            np.ma.filled(back[name], "" if name[0] == "n" else 0).tolist() == table[name].tolist()
        )
    np.testing.assert_array_equal(np.array(back["g"], float), table["g"])


@pytest.mark.parametrize("with_pyarrow", [True, False])
@pytest.mark.parametrize("ending", ["csv", "ecsv", "vot"])
def test_long_files_are_read_as_short_ones_are(ending, with_pyarrow, plain, monkeypatch):
    plain["name"], plain["id"] = (
        (AWKWARD * 20)[:200],
        MaskedColumn(2**60 + np.arange(200), mask=np.arange(200) == 7),
    )
    plain["flag"], plain["g"][5] = plain["r"] > 17, np.nan
    for module in (delimited, votable):
        monkeypatch.setattr(module, "LONG_FILE", 4000)
    for module in (cells, delimited):
        monkeypatch.setattr(module, "CHUNK_CELLS", 500)
        monkeypatch.setattr(module, "has_pyarrow", lambda: with_pyarrow)
    write_catalog(plain, f"a.{ending}")
    back = read_catalog(f"a.{ending}")
    assert [back[name].tolist() for name in ("name", "id", "flag")] == [
        plain[name].tolist() for name in ("name", "id", "flag")
    ]
    np.testing.assert_array_equal(columns(back, "griz"), columns(plain, "griz"))


@pytest.mark.parametrize("ending", FORMATS[:-1])
def test_times(plain, ending):
    plain["when"], plain["stamp"] = (
        Time(60000.25 + np.arange(200), format="mjd", scale="tai"),
        np.datetime64("2024-01-02T03:04:05"),
    )
    write_catalog(calibrate_catalog(plain), f"a.{ending}")
    back = read_catalog(f"a.{ending}")
    assert np.abs(back["when"] - plain["when"]).max() < 1 * u.us
    assert np.all(back["stamp"] == plain["stamp"])


def test_formulas_stay_text(tmp_path):
    write_catalog(Table({"name": ["=SUM(1+1)", "@x", "+1", "-2"], "=g": [-1.5] * 4}), "a.csv")
    assert (tmp_path / "a.csv").read_text().splitlines()[:2] == [
        'name,"\'=g"',
        '"\'=SUM(1+1)",-1.5',
    ]


def test_other_programs_ids(tmp_path):
    (tmp_path / "a.csv").write_text("id,code,g,r\n#12,1_23,1.5,2.5\n# a note\ns2,4_5,1.5,2.5\n")
    assert [tuple(row)[:2] for row in read_catalog("a.csv")] == [("#12", "1_23"), ("s2", "4_5")]
    (tmp_path / "b.csv").write_text("g,r,i\n1.5,2.5,3.5\n#1.5,2.5,3.5\n")
    with pytest.warns(SLRWarning, match="line 3.*commented out"):
        assert len(read_catalog("b.csv")) == 1


def test_code_pages(tmp_path):
    (tmp_path / "a.csv").write_bytes("name,g,r\nВега,1.5,2.5\n".encode("cp1251"))
    with pytest.warns(SLRWarning, match="--encoding"):
        read_catalog("a.csv")
    assert read_catalog("a.csv", encoding="cp1251")["name"][0] == "Вега"


@pytest.mark.parametrize(
    "layout",
    ["mrt", "fixed_width", "fixed_width_two_line", "rst", "aastex", "ipac", "tab", "aligned"],
)
def test_layouts(plain, layout, tmp_path):
    plain.add_column([f"Star {n} b" for n in range(200)], name="name", index=0)
    if layout == "aligned":
        plain.write("a.txt", format="ascii.fixed_width", delimiter=" ", bookend=False)
    elif layout == "tab":
        (tmp_path / "a.txt").write_text(
            "\n".join("\t".join(map(str, row)) for row in [plain.colnames, *plain])
        )
    else:
        plain.write("a.txt", format=f"ascii.{layout}")
    assert read_catalog("a.txt")["name"][3] == "Star 3 b"
    assert_allclose(kappa("a.txt"), kappa(plain), atol=1e-4)


def test_stand_alone_daophot(plain, tmp_path):
    top = " NL    NX    NY  LOWBAD HIGHBAD  THRESH     AP1  PH/ADU  RNOISE    FRAD\n  1  2400  2400   300.0 60000.0   50.00    3.00    2.00    5.00    3.50\n\n"
    x, y = (plain["ra"] - 159.7) * 4e4, (plain["dec"] - 24.7) * 4e3
    for band in "griz":
        values = zip(x, y, plain[band], plain[f"{band}_err"])
        rows = [
            f"{n:7d}{own[0]:9.3f}{own[1]:9.3f}{own[2]:9.4f}{own[3]:9.4f}   400.00       4.    1.020   -0.010\n"
            for n, own in enumerate(values, 1)
        ]
        (tmp_path / f"{band}.als").write_text(top + "".join(rows))
    assert_allclose(read_catalog("g.als")["XCENTER"], x, atol=1e-3)
    del plain["ra"], plain["dec"]
    assert_allclose(kappa([f"{band}.als" for band in "griz"]), kappa(plain), atol=1e-3)


@pytest.mark.parametrize("ending", ["als", "mag"])
def test_iraf(data, slr, ending):
    status, text = slr(
        "calibrate", *(data / "formats" / "daophot").glob(f"*.{ending}"), "-o", "a.fits"
    )
    assert status == 3
    assert "B_err=MERR" in text
    assert "add I" in text


def test_a_compressed_table_is_refused_from_its_header(tmp_path):
    header = fits.table_to_hdu(Table({"g": [1.0]})).header
    header["NAXIS2"] = 200_000_001
    (tmp_path / "a.fits.gz").write_bytes(
        gzip.compress((fits.PrimaryHDU().header.tostring() + header.tostring()).encode())
    )
    with pytest.raises(SLRError, match="rows exceed the limit"):
        read_catalog("a.fits.gz")


def test_parts_whose_columns_differ_in_type(plain):
    first, second = plain[:2], plain[2:4]
    first["id"], second["id"] = [1, 2], ["a", "b"]
    assert stack_tables([first, second])["id"].tolist() == ["1", "2", "a", "b"]


@pytest.mark.filterwarnings("ignore:dust among")
class TestIDLSettings:
    @staticmethod
    def options(tmp_path, text):
        (tmp_path / "slr.config").write_text(text.replace(";", "\n") + "\nnbootstrap 0\n")
        return read_idl_config("slr.config")

    @pytest.mark.filterwarnings("ignore:.*large errors")  # The cut takes away the blue edge.
    def test_limits_are_on_raw_colours_and_by_band(self, tmp_path, plain):
        options = self.options(
            tmp_path,
            "kappa_guess 1,0,0;color_min 0.8,-9,-9;snlow 30,10,10,10;magerr_floor 0,0,0,0.01",
        )
        table = calibrate_catalog(plain, **options)
        outside = (plain["g"] - plain["r"] < 0.8) | (plain["g_err"] > 1 / 30)
        assert table.meta["slr"]["rejected"]["outside the chosen limits"] == outside.sum()

    def test_the_error_of_a_held_kappa(self, tmp_path, plain):
        options = self.options(
            tmp_path, "transform_only 1;kappa_guess 0.3,-0.2,0.1;kappa_guess_err 0.05,0.03,0"
        )
        with pytest.warns(SLRWarning, match="nothing fitted"):
            assert_allclose(
                calibrate_catalog(plain, **options).meta["slr"]["kappa_err"],
                [0.05, 0.03, 0],
                atol=1e-9,
            )

    @pytest.mark.filterwarnings("ignore::slr_astropy.SLRWarning")
    def test_colours_that_are_no_chain(self, tmp_path):
        stars = simulate_catalog(500, bands="izJ", kappa=[0.1, 4], locus="covey2007")
        options = self.options(tmp_path, "colors2calibrate iz,iJ;kappa_fix 1,0;kappa_guess 0.1,0")
        assert_allclose(
            calibrate_catalog(stars, **options).meta["slr"]["kappa"], [0.1, 4], atol=0.02
        )

    def test_the_weighted_fit_takes_the_point_of_least_weighted_distance(self):
        points = cKDTree([[0.1, 0.0], [0.0, 0.3]])
        paper = PaperFit(
            np.zeros((1, 2)), np.array([[0.01, 0.2]]), points, np.zeros(2), np.eye(2), weighted=True
        )
        assert_allclose(paper.distances(np.zeros(2), np.arange(1))[0], 0.3)
