from itertools import permutations

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from slr_astropy.imaging.normal_equations import NormalEquations


def problem(seed, count):
    """Give the equations of some random stamps, and the same as a dense matrix."""
    rng = np.random.default_rng(seed)
    columns = rng.normal(0.5, 1, (count, 3, 5, 5)).astype("f4")
    centers = rng.integers(4, 7, (count, 2))
    design = np.zeros((3, count, 11, 11))
    for star, (x, y) in enumerate(centers):
        design[:, star, y - 2 : y + 3, x - 2 : x + 3] = columns[star]
    design = design.reshape(3 * count, -1)
    return NormalEquations.of(columns, centers, *np.triu_indices(count, 1)), design @ design.T


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(1, 6))
def test_the_equations_are_those_of_the_dense_problem(seed, count):
    equations, dense = problem(seed, count)
    vector = np.random.default_rng(seed).normal(size=(3, count))
    pull = (dense @ vector.ravel()).reshape(3, count)
    assert_allclose(equations.times(vector), pull, atol=1e-3)
    assert_allclose(equations.solve(pull).step, vector, atol=0.03)


def test_confusion_is_what_freeing_a_neighbour_costs():
    equations, dense = problem(3, 2)
    alone = dense[::2, ::2]
    expected = np.linalg.inv(dense)[0, 0] / np.linalg.inv(alone)[0, 0]
    assert expected > 1.01
    assert_allclose(equations.solve(np.ones((3, 2))).confusion[0], expected, rtol=1e-4)


def test_a_stars_confusion_is_the_product_of_what_each_neighbour_costs():
    equations, dense = problem(3, 3)

    def flux_variance(*stars):
        """Give that of the first of some stars, which are fitted while the others are held."""
        free = [3 * parameter + star for star in stars for parameter in range(3)]
        return np.linalg.inv(dense[np.ix_(free, free)])[0, 0]

    expected = np.ones(3)
    for star, neighbour in permutations(range(3), 2):
        expected[star] *= flux_variance(star, neighbour) / flux_variance(star)
    assert_allclose(equations.solve(np.ones((3, 3))).confusion, expected, rtol=1e-4)
