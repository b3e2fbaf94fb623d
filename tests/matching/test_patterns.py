import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from slr_astropy.matching.patterns import StarPatterns, quad_codes

QUAD = np.array([0, 10, 2 + 3j, 6 - 1j])


@given(st.permutations(range(4)), st.floats(0, 6.3), st.floats(0.01, 100))
def test_a_code_is_the_same_in_any_order_turn_and_scale(order, angle, scale):
    moved = QUAD * scale * np.exp(1j * angle) + (5 - 8j)
    codes, ends = quad_codes(moved[None, order])
    assert_allclose(codes, [[0.2, 0.3, 0.6, -0.1]], atol=1e-8)
    assert_allclose(ends, [moved[:2]])


@pytest.mark.parametrize("matrix", [[[0.6, 0.8], [-0.8, 0.6]], [[0, 3], [3, 0]]])
def test_the_first_suggestion_is_the_true_map(matrix):
    points = np.random.default_rng(0).uniform(0, 1000, (30, 2))
    reference = points @ matrix + 40
    assert_allclose(next(StarPatterns(points).trials(reference))(points), reference)
