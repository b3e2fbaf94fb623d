import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.wcs import WCS
from numpy.testing import assert_array_equal
from star_fields import ZEROPOINT, frame, pixels_of, southern_sky, tangent_wcs

from slr_astropy import SLRError, calibrate_exposures, calibrate_images
from slr_astropy.saving.image_copies import with_new_cards

pytestmark = pytest.mark.filterwarnings("ignore::slr_astropy.SLRWarning")
#: What earlier solutions leave behind: another matrix, distortions, and a second WCS.
STALE = {
    "CDELT1": -3e-4,
    "CDELT2": 3e-4,
    "CROTA2": 12.0,
    "A_ORDER": 2,
    "A_2_0": 1e-4,
    "B_ORDER": 2,
    "B_0_2": 1e-4,
    "RADECSYS": "FK4",
    "CTYPE1A": "RA---TAN",
    "CRVAL1A": 10.0,
    "MAGZERO": 3.0,
}


@pytest.fixture(scope="module")
def sky():
    return southern_sky()


def bare(stars, **cards):
    return frame(pixels_of(stars), stars["true_r"], 400, FILTER="r", **cards)


def largest_miss(header, stars):
    found = WCS(header).world_to_pixel_values(stars["ra"], stars["dec"])
    return np.abs(np.transpose(found) - pixels_of(stars)).max()


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz", "a.fits.bz2", "a.fits.fz"])
def test_a_copy_has_the_same_pixels_and_only_the_new_wcs(sky, tmp_path, name):
    _, stars, gaia = sky
    image = bare(stars, OBSERVER="O'Neil", CTYPE1P="linear")
    image.header.update(tangent_wcs(400, (160.01, -25), turn=1).to_header())
    image.header.update(STALE)
    if name.endswith("fz"):
        image = fits.CompImageHDU(image.data, image.header)
    image.writeto(tmp_path / name, checksum=True)
    before = (tmp_path / name).read_bytes()

    calibrate_images(tmp_path / name, reference=gaia, locus="sdss", save_images=tmp_path / "new")
    assert (tmp_path / name).read_bytes() == before
    # A stale checksum would be a warning, and so an error here.
    with fits.open(tmp_path / "new" / name, checksum=True) as hdus:
        hdus.verify("exception")
        header = hdus[-1].header
        assert_array_equal(hdus[-1].data, fits.getdata(tmp_path / name))
    assert largest_miss(header, stars) < 0.1
    assert header["MAGZERO"] == pytest.approx(ZEROPOINT, abs=0.02)
    assert set(header) & {*STALE, "PC1_1"} == {"MAGZERO"}
    assert (header["OBSERVER"], header["CTYPE1P"]) == ("O'Neil", "linear")


def test_unsigned_integers_stay_so(sky, tmp_path):
    _, stars, gaia = sky
    pixels = np.minimum(bare(stars).data, 65535).astype("u2")
    fits.writeto(tmp_path / "a.fits", pixels, fits.Header({"FILTER": "r"}))
    calibrate_exposures(tmp_path / "a.fits", reference=gaia, save_images=tmp_path / "new")
    copy = fits.getdata(tmp_path / "new" / "a.fits")
    assert copy.dtype == np.dtype("u2")
    assert_array_equal(copy, pixels)


@pytest.mark.parametrize(
    "kind", [lambda hdu: hdu, lambda hdu: hdu.data, lambda hdu: CCDData(hdu.data, unit="adu")]
)
def test_an_image_in_memory_is_saved_under_its_band(sky, tmp_path, kind):
    _, stars, gaia = sky
    image = bare(stars)
    calibrate_images({"r": kind(image)}, reference=gaia, save_images=tmp_path)
    assert largest_miss(fits.getheader(tmp_path / "r_1.fits"), stars) < 0.1
    assert "CRVAL1" not in image.header


def test_nothing_is_replaced_unasked_and_an_input_never(sky, tmp_path, slr, monkeypatch):
    _, stars, gaia = sky
    monkeypatch.chdir(tmp_path)
    bare(stars).writeto("a.fits")
    gaia.write("gaia.ecsv")
    command = ["calibrate", "a.fits", "--reference", "gaia.ecsv", "--save-images"]
    status, text = slr(*command, ".", "-o", "one.ecsv", "--overwrite")
    assert status == 1
    assert "this is an input" in text
    assert not (tmp_path / "one.ecsv").exists()
    assert slr(*command, "new", "-o", "two.ecsv")[0] == 0
    assert "the file exists" in slr(*command, "new", "-o", "three.ecsv")[1]


def test_with_no_wcs_and_no_reference_there_is_nothing_to_save(sky, tmp_path):
    with pytest.raises(SLRError, match="no WCS to save"):
        calibrate_exposures(bare(sky[1]), save_images=tmp_path)


def test_a_long_text_goes_with_its_card():
    header = fits.Header({"WAT1_001": "x" * 150, "OBJECT": "y" * 150, "MAGZERO": 1.0})
    changed = with_new_cards(
        header.tostring().encode(), {"WAT1_001"}, fits.Header({"MAGZERO": 2.0})
    )
    assert len(changed) == 2880
    assert dict(fits.Header.fromstring(changed)) == {"OBJECT": "y" * 150, "MAGZERO": 2.0}


def test_a_clouded_frames_zeropoint_has_a_larger_error(sky, tmp_path):
    _, stars, gaia = sky
    frames = [bare(stars), bare(stars, seed=1, zeropoint=ZEROPOINT - 4)]
    calibrate_images(frames, reference=gaia, locus="sdss", save_images=tmp_path)
    clear, clouded = (fits.getheader(tmp_path / f"r_{number}.fits") for number in (1, 2))
    assert clouded["MAGZERR"] > clear["MAGZERR"] + 0.001
    assert abs(clouded["MAGZERO"] - (ZEROPOINT - 4)) < 3 * clouded["MAGZERR"]


def test_true_is_no_folder(sky):
    _, stars, gaia = sky
    with pytest.raises(SLRError, match="True is no folder"):
        calibrate_images([bare(stars)], reference=gaia, save_images=True)


def test_the_zeropoints_error_includes_that_of_the_aperture_correction(sky, tmp_path):
    _, stars, gaia = sky
    # Faint stars show their wings poorly, so that the correction's error matters.
    image = bare(stars, zeropoint=ZEROPOINT - 3)
    calibrated = calibrate_images([image], reference=gaia, locus="sdss", save_images=tmp_path)
    record = calibrated.meta["slr"]
    of_fit = record["zeropoint_obs_errors"]["r"]
    of_aperture = record["inputs"][0]["aperture_error"]
    expected = np.hypot(of_fit, of_aperture)
    assert expected > of_fit + 0.001
    assert fits.getheader(tmp_path / "r_1.fits")["MAGZERR"] == pytest.approx(expected, abs=1e-4)
