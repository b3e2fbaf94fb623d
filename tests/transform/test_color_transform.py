import astropy.units as u
import numpy as np
import pytest
from astropy.modeling import Model
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from slr_astropy import ColorTransform, SLRError


def test_matrix_is_the_papers():
    g, r, i, z = -0.11, -0.01, -0.17, 0.03
    transform = ColorTransform(color_terms=[g, r, i, z, 0], bands="grizJ")
    expected = [[g, -r, 0, 0], [0, r, -i, 0], [0, 0, i - z, 0], [0, 0, z, 0]]
    assert isinstance(transform, Model)
    assert_allclose(transform.matrix, np.eye(4) + expected)


@given(st.integers(1, 12), st.floats(-30, 30), st.floats(-0.2, 0.2))
def test_inverse_undoes_it_for_any_number_of_stars(size, offset, term):
    transform = ColorTransform([offset, 1, -2], [term, 0, -term, 0.1], {"g": 0.02}, 1.5, pivots=0.4)
    true = np.random.default_rng(size).normal(size=(size, 3))
    assert_allclose((transform | transform.inverse)(true), true, atol=1e-9)
    assert_allclose(ColorTransform.from_dict(transform.inverse.to_dict())(transform(true)), true)


def test_units_and_missing_colours():
    result = ColorTransform([100, 0, 0] * u.mmag, {"g": 0.1})([[1, 0.5, np.nan]] * u.mag)
    assert_allclose(result.to_value(u.mag), [[1.2, 0.5, np.nan]])


def test_propagated_covariance_matches_monte_carlo():
    transform = ColorTransform(color_terms=[-0.11, -0.01, -0.17, -0.01])
    errors = np.array([0.05, 0.02, 0.03, 0.04])
    noise = np.random.default_rng(0).normal(size=(100_000, 4)) * errors
    expected = np.cov(transform.inverse(-np.diff(noise)).T)
    assert_allclose(transform.propagate(errors), expected, atol=6e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kappa": [1, 2]}, "3 colours"),
        ({"airmass_terms": {"g": 0.1}}, "airmass"),
        ({"color_terms": {"g": -1}}, "inverted"),
        ({"color_terms": {"g": 0.1}, "term_colors": {"g": "u-g"}}, "u-g"),
    ],
)
def test_bad_parameters(arguments, message):
    with pytest.raises(SLRError, match=message):
        ColorTransform(**arguments)


def test_quantities_and_calls_by_name():
    transform = ColorTransform([0, 0], bands="gri")
    transform.kappa = [500, 200] * u.mmag
    assert_allclose(transform(**{transform.inputs[0]: [1.0, 0.4]}), [1.5, 0.6])
    covariance = transform.propagate(np.zeros(3), 100 * np.eye(2) * u.mmag**2)
    assert_allclose(covariance, 1e-4 * np.eye(2))


def test_colours_with_a_unit_come_back_in_magnitudes():
    assert ColorTransform([0.1, 0.2, 0.3])([1.0, 0.5, 0.2] * u.mag).unit == u.mag
