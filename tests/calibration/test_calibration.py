import dataclasses
import pickle

import pytest
from numpy.testing import assert_allclose, assert_array_equal

from slr_astropy import (
    Calibration,
    ColorTransform,
    StellarLocusRegression,
)


def test_a_calibration_holds_a_true_transform(stars):
    calibration = StellarLocusRegression(locus="sdss").fit(stars).calibration
    before = calibration.apply(stars)["g_r"].value
    for copy in (pickle.loads(pickle.dumps(calibration)), dataclasses.replace(calibration)):
        assert_array_equal(copy.apply(stars)["g_r"].value, before)
    assert isinstance(calibration.transform, ColorTransform)
    calibration.transform.kappa = calibration.transform.kappa.value + 1
    assert_allclose(calibration.apply(stars)["g_r"].value, before - 1)
    with pytest.raises(TypeError, match="transform"):
        Calibration(covariance=calibration.covariance)
