import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import chndtr

from slr_astropy.imaging.psf import PSF


@pytest.mark.parametrize("fwhm", [1.5, 4.0, 12.0])
def test_response_of_an_aperture(fwhm):
    sigmas, shares = fwhm * np.geomspace(0.2, 3.0, 14), np.full(14, 1 / 14)
    radii, distances = np.array([1.0, 5.0, 30.0]), np.array([0, 1, 4.9, 5, 29, 30, 31, 90.0])
    inside = chndtr((radii[:, None] / sigmas) ** 2, 2, (distances[:, None, None] / sigmas) ** 2)
    assert_allclose(PSF(fwhm, shares).response(radii, distances), inside @ shares, atol=1e-6)
