"""Averaging repeated exposures."""

import numpy as np
from numpy.testing import assert_allclose

from slr_astropy.matching.exposures import average_exposures


def test_variables_are_found_and_do_not_pull_the_offsets():
    rng, offsets = np.random.default_rng(0), np.array([0, 0.3, -0.2, 1.0])
    true, errors = rng.uniform(14, 18, 60), np.tile([0.004, 0.004, 0.008, 0.008], (60, 1))
    magnitudes = rng.normal(true[:, None] + offsets, errors)
    magnitudes[:10, 1] += 0.4
    average = average_exposures(
        magnitudes, errors, np.zeros((60, 4), int), np.ones(60, bool), "abcd"
    )
    assert_allclose(average.offsets, offsets, atol=0.004)
    assert np.flatnonzero(average.variable).tolist() == list(range(10))
    assert_allclose(average.magnitudes[10:], true[10:], atol=0.01)
    assert_allclose(average.errors, (2 / 0.004**2 + 2 / 0.008**2) ** -0.5, rtol=0.15)
