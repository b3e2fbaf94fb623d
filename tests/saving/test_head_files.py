"""The .head files, as SWarp itself reads them."""

import os
import shutil
import subprocess

import numpy as np
import pytest
import sep
from astropy.io import fits
from astropy.wcs import WCS
from star_fields import frame, pixels_of, render, southern_sky, tangent_wcs

from slr_astropy import SLRError, SLRWarning, calibrate_images
from slr_astropy.saving.head_files import head_names

pytestmark = pytest.mark.filterwarnings("ignore::slr_astropy.SLRWarning")
SIZE = 480


@pytest.fixture(scope="module")
def sky():
    return southern_sky(130, SIZE)


@pytest.fixture
def swarp(tmp_path, monkeypatch):
    """Co-add some files in the test's own folder, and give the pixels and their WCS."""
    program = shutil.which("SWarp") or shutil.which("swarp")
    if program is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("SWarp is not installed")
    monkeypatch.chdir(tmp_path)

    def run(*names):
        options = ["-WRITE_XML", "N", "-VERBOSE_TYPE", "QUIET", "-COMBINE_TYPE", "AVERAGE"]
        subprocess.run([program, *names, *options, "-NTHREADS", "1"], check=True, timeout=60)
        with fits.open("coadd.fits") as hdus:
            cards = hdus[0].header["C[RDTU]*"] + hdus[0].header["NAXIS*"]
            return hdus[0].data.astype("f4"), WCS(cards)

    return run


def assert_stars_are_right(coadd, stars):
    """Each bright star is within 0.1 pixels of its place, and 0.02 mag of its magnitude."""
    pixels, wcs = coadd
    stars = stars[stars["true_r"] < 16.5]
    x, y = wcs.world_to_pixel_values(stars["ra"], stars["dec"])
    found_x, found_y, _ = sep.winpos(pixels, x, y, 1.5)
    flux = sep.sum_circle(pixels, x, y, 7.0, bkgann=(9, 12))[0]
    assert len(stars) > 15
    assert np.hypot(found_x - x, found_y - y).max() < 0.1
    assert np.abs(30 - 2.5 * np.log10(flux) - stars["true_r"]).max() < 0.02


def exposure(stars, wcs, number, stated=None):
    pixels = np.transpose(wcs.world_to_pixel_values(stars["ra"], stars["dec"]))
    zeropoint = 29.5 - 0.4 * number
    return frame(pixels, stars["true_r"], SIZE, stated, number, zeropoint, FILTER="r")


def reference_of(stars):
    reference = stars["ra", "dec"]
    reference["r"] = stars["true_r"]
    reference["r_err"] = 0.005
    return reference


@pytest.mark.parametrize("ending", [".fits", ".new", ".fits.fz"])
def test_frames_with_no_wcs_one_of_them_flipped(sky, swarp, ending):
    _, stars, _ = sky
    names = [f"frame{number}{ending}" for number in range(3)]
    for number, (name, turn) in enumerate(zip(names, (0, 0.004, np.pi))):
        image = exposure(stars, tangent_wcs(SIZE, (160 + 3e-4 * number, -25), turn), number)
        if ending == ".fits.fz":
            # SWarp 2.41 misreads compressed 32-bit integers, whatever their header is.
            image = fits.CompImageHDU(image.data, image.header)
        image.writeto(name)
    calibrate_images(names, reference=reference_of(stars), locus="sdss", save_headers=".")
    assert_stars_are_right(swarp(*names), stars)


@pytest.mark.parametrize("is_true", [False, True])
def test_pv_cards_are_replaced_whether_or_not_the_distortion_is_real(sky, swarp, is_true):
    plain, stars, _ = sky
    cards = plain.to_header()
    cards.update(CTYPE1="RA---TPV", CTYPE2="DEC--TPV", PV1_0=4e-4, PV1_1=1.0, PV2_1=1.0)
    cards.update(PV1_4=0.04, PV2_5=0.05, PV2_7=0.9)
    bent = WCS(cards)
    exposure(stars, bent if is_true else plain, 0, stated=bent).writeto("a.fits")
    calibrate_images("a.fits", reference=reference_of(stars), locus="sdss", save_headers=".")
    assert_stars_are_right(swarp("a.fits"), stars)


def test_a_chip_that_is_left_out_and_a_table_shift_no_header(sky, swarp):
    wcs, stars, _ = sky
    whole = render(pixels_of(stars), stars["true_r"], (SIZE, SIZE), zeropoint=29.5)
    hdus = [fits.PrimaryHDU(), fits.BinTableHDU.from_columns([fits.Column("a", "E", array=[1])])]
    for start in (0, 160, 320):
        header = wcs.to_header()
        header["CRPIX1"] -= start + 1.5
        header.update(FILTER="r", GAIN=1.0)
        pixels = whole[:, start : start + 160] if start else render([], [], (SIZE, 160))
        hdus.append(fits.ImageHDU(pixels, header))
    fits.HDUList(hdus).writeto("mosaic.fits")
    calibrate_images("mosaic.fits", reference=reference_of(stars), locus="sdss", save_headers=".")
    is_inside = (stars["x"] > 175) & (np.abs(stars["x"] - 320) > 15)
    assert_stars_are_right(swarp("mosaic.fits"), stars[is_inside])


@pytest.mark.parametrize(
    ("image", "names"),
    [
        ("m57.fits", ["m57.head"]),
        ("m57.new", ["m57.head"]),
        ("m57.v2.fit", ["m57.v2.head"]),
        ("m57.fits.fz", ["m57.fits.head", "m57.head"]),
        ("m57", ["m57.head"]),
    ],
)
def test_names(image, names):
    assert head_names(image) == names


def test_two_images_with_one_header_are_refused_before_anything_is_written(sky, tmp_path):
    wcs, stars, gaia = sky
    for number, name in enumerate(("a.fits", "a.new")):
        exposure(stars, wcs, number).writeto(tmp_path / name)
    with pytest.raises(SLRError, match=r"a\.head: two images"):
        calibrate_images(str(tmp_path / "a.*"), reference=gaia, save_headers=tmp_path / "heads")
    assert not (tmp_path / "heads").exists()


def test_frames_that_are_not_calibrated_are_brought_to_the_first_ones_scale(sky, tmp_path):
    wcs, stars, _ = sky
    calibrate_images([exposure(stars, wcs, n, wcs) for n in range(2)], save_headers=tmp_path)
    first, second = (fits.Header.fromtextfile(tmp_path / f"r_{n}.head") for n in (1, 2))
    assert "MAGZERO" not in first
    assert second["FLXSCALE"] / first["FLXSCALE"] == pytest.approx(10**0.16, rel=0.01)


def test_the_advice_for_a_chip_with_no_solution_gives_a_right_coadd(sky, swarp):
    _, stars, _ = sky
    stated = tangent_wcs(SIZE, (160.001, -25))
    chips = [exposure(stars, tangent_wcs(SIZE), number, stated) for number in range(2)]
    hdus = [fits.PrimaryHDU(), *(fits.ImageHDU(chip.data, chip.header) for chip in chips)]
    fits.HDUList(hdus).writeto("a.fits")
    with pytest.warns(SLRWarning, match=r"extension 1 gets no WCS.*: a\.fits\[2\]\.$"):
        calibrate_images("a.fits", hdu=2, reference=reference_of(stars), save_images="solved")
    assert_stars_are_right(swarp("solved/a.fits[2]"), stars)
