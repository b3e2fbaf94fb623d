import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from numpy.testing import assert_allclose
from star_fields import tangent_wcs

from slr_astropy.astrometry.wcs_cards import stale_keywords, tangent_plane, wcs_cards
from slr_astropy.support.sky import separation

PIXELS = np.random.default_rng(0).uniform(0, [999, 599], (200, 2))


def test_the_tangent_plane_is_wcslibs():
    wcs = tangent_wcs(1, center=(350.0, -70.0), scale=3600)
    sky = wcs.all_pix2world([[-20, 5], [3, -30]], 0)
    assert_allclose(tangent_plane(sky, np.array([350.0, -70.0])), [[20, 5], [-3, -30]])


@pytest.mark.parametrize(
    ("distortion", "always_tpv", "projection"),
    [(0, False, "TAN"), (0, True, "TPV"), (0.15, False, "TPV")],
)
def test_astropy_reads_the_map_back(distortion, always_tpv, projection):
    scale = 20.0
    wcs = tangent_wcs(1, turn=0.7, scale=scale)

    def to_sky(pixels):
        offsets = pixels - [499.5, 299.5]
        x, y = offsets.T / 600
        # The last term is not symmetric in x and y, and so tests the order of the cards.
        stretch = 1 - distortion * (x**2 + y**2 + 0.3 * x * y**3)
        return wcs.all_pix2world(offsets * stretch[:, None], 0)

    header = wcs_cards(to_sky, (600, 1000), always_tpv)
    misses = separation(WCS(header).all_pix2world(PIXELS, 0), to_sky(PIXELS))
    assert header["CTYPE1"] == f"RA---{projection}"
    assert 3600 * misses.max() / scale < 0.02


def test_stale_cards_are_those_of_the_sky():
    stale = ["CDELT1", "PC1_2", "PV2_10", "A_ORDER", "BP_1_2", "WAT1_001", "PLTRAH", "CRVAL1A"]
    kept = ["EXPTIME", "RA", "CRVAL3", "CRVAL1P", "CDELTA"]
    header = fits.Header(dict.fromkeys(stale + kept, 1))
    header["CTYPE1A"] = "RA---TAN"
    header["CTYPE1P"] = "PIXEL"
    assert stale_keywords(header) == {*stale, "CTYPE1A"}
