"""Geometry on the sphere, against astropy."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from numpy.testing import assert_allclose

from slr_astropy.support.sky import facing_vectors


@pytest.mark.parametrize("center", [(160.0, 25.0), (359.9, -70.0), (40.0, 89.9)])
def test_facing_vectors_point_east_north_and_at_the_centre(center):
    sky = np.random.default_rng(0).uniform([0, -90], [360, 90], (20, 2))
    frame = SkyCoord(*center, unit="deg").skyoffset_frame()
    towards, east, north = SkyCoord(*sky.T, unit="deg").transform_to(frame).cartesian.xyz.value
    expected = np.column_stack([east, north, towards])
    assert_allclose(facing_vectors(sky, np.array(center)), expected, atol=1e-12)
