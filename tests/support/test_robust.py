import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import nnls

from slr_astropy.support.robust import non_negative_least_squares


@given(st.integers(0, 1000))
def test_non_negative_least_squares_agrees_with_scipy(seed):
    rng = np.random.default_rng(seed)
    design, values = rng.normal(size=(10, 6)), rng.normal(size=10)
    assert_allclose(non_negative_least_squares(design, values), nnls(design, values)[0], atol=1e-9)
