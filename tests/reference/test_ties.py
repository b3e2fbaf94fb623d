"""One system's magnitudes from another's."""

import numpy as np
import pytest
from helpers import EXTINCTION
from numpy.testing import assert_allclose

from slr_astropy.reference.ties import GAIA_BANDS, axes_of, convert_magnitudes


@pytest.mark.parametrize("ebv", [0.0, 0.8])
def test_stars_on_the_locus_convert_exactly_behind_any_dust(ebv):
    gaia, johnson, points = axes_of("gaia", GAIA_BANDS), axes_of("johnson", "BVRI"), [55, 80, 110]
    # At r = 18.5 the population hardly moves the locus.
    level = 18.5 - gaia.r[points, :1]
    seen = gaia.reddened(ebv)[points] + level
    predicted, _, places = convert_magnitudes(seen, 0 * seen, gaia, johnson, ebv, None)
    assert_allclose(places, points, atol=1)
    assert_allclose(predicted, johnson.reddened(ebv)[points] + level, atol=0.01 + 0.025 * ebv)


def test_the_sun():
    # Willmer (2018, ApJS 236, 47) gives B-V = 0.63 and V-R = 0.38; Casagrande & VandenBerg (2018) Gaia's colours.
    sun = 14 + np.array([[0.33, 0, -0.49]])
    predicted = convert_magnitudes(
        sun, 0 * sun, axes_of("gaiadr2", GAIA_BANDS), axes_of("johnson", "BVR"), 0.0, None
    )[0]
    assert_allclose(-np.diff(predicted[0]), [0.63, 0.38], atol=0.035)


def test_a_blue_stars_extinction_is_the_published_one_and_a_red_stars_is_less():
    sdss = axes_of("sdss", "griz")
    assert_allclose(sdss.dust[45], EXTINCTION, rtol=0.025)
    assert sdss.dust[120, 0] < sdss.dust[45, 0] - 0.05
    assert np.all(sdss.dust_curvature < 0)
