"""The stars' apertures, and the choice of the best stars that there are."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from slr_astropy.imaging.stars import aperture_radii, best_available


@pytest.mark.parametrize(
    ("fwhm", "expected"), [(10.0, [5, 12, 22]), (1.8, [1, 2.16, 3.96]), (1.0, [1, 2, 3.5])]
)
def test_apertures_follow_the_seeing_until_the_pixels_are_too_coarse(fwhm, expected):
    assert_allclose(aperture_radii(fwhm), expected)


@pytest.mark.parametrize(
    ("fewest", "expected"),
    [(1, [6]), (2, [6, 12]), (3, [2, 4, 6, 8]), (5, [2, 4, 6, 8, 10, 12]), (20, range(1, 13))],
)
def test_a_wish_is_passed_over_if_it_would_leave_too_few(fewest, expected):
    numbers = np.arange(13)
    wishes = numbers % 2 == 0, numbers % 3 == 0, numbers < 10
    assert best_available(numbers > 0, *wishes, fewest=fewest).tolist() == list(expected)
