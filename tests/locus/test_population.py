"""The features on which the locus depends."""

import numpy as np
from numpy.testing import assert_allclose

from slr_astropy.locus.population import direction_features, star_features


def test_the_lean_is_towards_the_galactic_centre():
    leans = [direction_features(longitude, 60)[1] for longitude in (0, 90, 180)]
    assert_allclose(leans, [1, 0, -1], atol=1e-12)
    assert_allclose(direction_features(0, -90), [1.4, 0], atol=1e-12)


def test_a_stars_features():
    assert_allclose(
        star_features(np.array(20.5), np.array([0.4, -1.0])), [1, 0.1, 0.4, -1, 0.2, -0.5]
    )
