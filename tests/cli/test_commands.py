import os
import subprocess
import sys

import pytest
from helpers import COLORS, colors, columns
from numpy.testing import assert_allclose

from slr_astropy import StellarLocus, read_catalog, write_catalog
from slr_astropy.errors import SLRError, require


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, stars):
    monkeypatch.chdir(tmp_path)
    write_catalog(stars, "in.fits")


def test_demo(slr, tmp_path):
    status, text = slr("demo")
    assert status == 0
    assert "recovered" in text
    kappa = read_catalog("slr_demo/demo.ecsv").meta["slr"]["kappa"]
    assert_allclose(kappa, [0.45, -0.2, -0.65], atol=0.02)
    assert (tmp_path / "slr_demo" / "demo.png").read_bytes().startswith(b"\x89PNG")


def test_summary_and_reuse(slr):
    status, text = slr("calibrate", "in.fits", "-o", "out.ecsv")
    assert status == 0
    assert all(words in text for words in ("Columns: g", "400 stars", "Scatter", "dereddened"))
    assert slr("calibrate", "in.fits", "-o", "again.vot", "--apply", "out.ecsv")[0] == 0
    assert_allclose(*(columns(read_catalog(name), COLORS) for name in ("out.ecsv", "again.vot")))


def test_unreliable_is_written_with_status_3(slr, stars):
    write_catalog(stars[colors(stars, "true_")[:, 1] < 0.35], "blue.fits")
    status, text = slr("calibrate", "blue.fits", "-o", "out.fits", "-q", "--plot", "out.png")
    assert status == 3
    assert text.startswith("UNRELIABLE, no kink")
    assert read_catalog("out.fits").meta["slr"]["reliable"] is False


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("absent.fits -o out.fits", "absent.fits: no such file"),
        ("in.fits -o in.fits --overwrite", "this is an input"),
        ("in.fits -o out.xyz", "which format"),
        ("in.fits -o out.fits --plot out.xyz", "kind of figure"),
        ("in.fits -o out.fits --bands ugri", "in.fits: There is no column for the band u"),
        ("in.fits -o out.fits --gain 2", "is for images"),
        ("in.fits -o out.fits --color-terms in.fits", "colour terms"),
    ],
)
def test_bad_input_is_one_line_and_writes_nothing(slr, tmp_path, arguments, message):
    status, text = slr("calibrate", *arguments.split())
    assert (status, text.count("\n")) == (1, 1)
    assert message in text
    assert [path.name for path in tmp_path.iterdir()] == ["in.fits"]


def test_usage_is_status_2(slr):
    with pytest.raises(SystemExit, match="2"):
        slr("calibrate", "in.fits")


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "slr_astropy", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "calibrate" in result.stdout
    assert "numpy" not in result.stderr
    assert " astropy" not in result.stderr


def test_loci(slr, tmp_path):
    status, text = slr("loci", "--plot", "loci.png")
    assert (status, text.count("checked:")) == (0, 14)
    assert (tmp_path / "loci.png").exists()


def test_missing_extra_is_named():
    with pytest.raises(SLRError, match=r"slr_astropy\[dust\]"):
        require("a_module_that_is_absent", "dust", "This")


@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_the_program_delivers_all_its_words_or_says_that_it_could_not(unbuffered):
    command = [sys.executable, "-m", "slr_astropy", "loci"]
    environment = os.environ | {"PYTHONUNBUFFERED": unbuffered}
    whole = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert whole.returncode == 0
    assert whole.stdout.count("checked:") == len(StellarLocus.names())

    reader, writer = os.pipe()
    os.close(reader)
    cut = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, env=environment)
    os.close(writer)
    assert (cut.returncode, cut.stderr) == (1, b"")
