"""What headers say of the time, the place and the camera."""

import pytest
from astropy.time import Time
from numpy.testing import assert_allclose

from slr_astropy.io.headers import (
    header_epoch,
    header_mjd,
    header_pointings,
    header_scale,
    header_system,
    impossible_date,
)


@pytest.mark.parametrize(
    "cards",
    [
        {"DATE-OBS": "1994-03-07T21:30:15"},
        {"DATE-OBS": "07/03/94", "UT": "21:30:15"},
        {"DATE-OBS": "1994-03-07T16:00:15-05:30"},
        {"DATE-OBS": "1994-03-07", "TM-START": 77415},
        {"MJD-OBS": 49418.896007},
        {"JD": 2449419.396007, "DATE-OBS": "1900-00-00"},
        {"MJD-AVG": 49418.896701},
    ],
)
def test_the_middle_of_the_exposure(cards):
    middle = Time("1994-03-07T21:31:15")
    assert_allclose(header_mjd(cards | {"EXPTIME": 120}), middle.mjd, rtol=0, atol=2e-6)
    assert_allclose(header_epoch(cards), middle.jyear, rtol=0, atol=1e-3)


def test_an_impossible_date_is_named():
    assert impossible_date({"DATE-OBS": "2019-13-45"}) == "DATE-OBS = 2019-13-45"
    assert impossible_date({"DATE-OBS": "2019-12-04"}) is None


@pytest.mark.parametrize(
    "cards",
    [
        {"OBJCTRA": "08 51 24", "OBJCTDEC": "-00 30 36"},
        {"RA": 132.85, "DEC": -0.51},
        {"TELRA": 8.856667, "TELDEC": "-0d30m36s"},
    ],
)
def test_pointings(cards):
    assert_allclose(header_pointings(cards)[0], [132.85, -0.51, 2000], atol=1e-4)


def test_the_scale_from_the_optics():
    assert_allclose(header_scale({"XPIXSZ": 9.0, "FOCALLEN": 2000}), 0.9282, atol=1e-4)


def test_a_camera_is_known_by_its_whole_name():
    assert [header_system({"INSTRUME": name}) for name in ("DECam", "WideCam")] == ["decam", None]
