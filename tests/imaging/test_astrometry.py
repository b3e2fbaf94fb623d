"""Reading a WCS."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS, DistortionLookupTable
from numpy.testing import assert_allclose, assert_array_equal

from slr_astropy.imaging.astrometry import Astrometry

TAN = {
    "CTYPE1": "RA---TAN",
    "CTYPE2": "DEC--TAN",
    "CRVAL1": 150.0,
    "CRVAL2": 25.0,
    "CRPIX1": 50.0,
    "CRPIX2": 60.0,
}
CD = TAN | {"CD1_1": -1e-4, "CD1_2": 1e-5, "CD2_1": 1e-5, "CD2_2": 1e-4}
PIXELS = np.array([[3.0, 5.0], [90.0, 20.0], [40.0, 95.0]])


@pytest.mark.parametrize(
    "cards",
    [
        TAN | {"CDELT1": -1e-4, "CDELT2": 1e-4, "CROTA2": 20.0},
        TAN | {"CDELT1": -0.4, "CDELT2": 0.4, "CUNIT1": "arcsec", "CUNIT2": "arcsec", "PC1_2": 0.1},
        CD | {"LONPOLE": 170.0, "RADECSYS": "FK4", "EPOCH": 1950.0},
        CD | {"CTYPE1": "RA---ZPN", "CTYPE2": "DEC--ZPN", "PV2_1": 1.0, "PV2_3": 4e4},
        CD
        | {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP"}
        | {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 1e-3, "B_1_1": 2e-3},
    ],
)
@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
def test_a_wcs_keeps_every_card_that_it_needs(cards):
    header = fits.Header(cards | {"OBJECT": "M67", "GAIN": 2.0})
    own, whole = Astrometry.from_header(header, None), WCS(header)
    assert "GAIN" not in own.cards
    assert_array_equal(own.wcs.all_pix2world(PIXELS, 0), whole.all_pix2world(PIXELS, 0))
    assert own.wcs.wcs.radesys == whole.wcs.radesys


@pytest.mark.parametrize("broken", [{"CTYPE1": None}, {"CTYPE2": 1}, {"CRVAL2": None}])
def test_a_broken_wcs_is_none(broken):
    assert Astrometry.from_header(fits.Header(CD | broken), None).wcs is None


def test_a_wcs_keeps_its_table_of_distortions():
    whole = WCS(fits.Header(CD))
    shifts = np.full((5, 5), 3, "f4")
    whole.cpdis1 = whole.cpdis2 = DistortionLookupTable(shifts, (1, 1), (1, 1), (25, 25))
    hdus = whole.to_fits()
    own = Astrometry.from_header(hdus[0].header, hdus).wcs
    assert_allclose(own.all_pix2world(PIXELS, 0), whole.wcs_pix2world(PIXELS + 3, 0), 0, 1e-9)
