import numpy as np
import pytest
from numpy.testing import assert_allclose

from slr_astropy.regression.comparison_stars import fit_band


def fit(differences, levers, error=0.02, expected_term=0.0, term_error=0.1):
    errors = np.full(len(differences), error)
    return fit_band(np.array(differences), errors, np.array(levers), expected_term, term_error)


def test_one_star_leaves_the_term_as_it_was():
    found = fit([3.0], [0.5], expected_term=0.2)
    assert (found.offset, found.term) == pytest.approx((2.9, 0.2))
    # The star's noise and flat field, and half a magnitude of the term's doubt.
    assert_allclose(found.covariance, [[0.0004 + 0.0001 + 0.0025, -0.005], [-0.005, 0.01]])


def test_two_stars_weigh_their_slope_against_the_prior():
    # Their slope of 0.1 has a variance of 2 × 0.0005, and the prior one of 0.01.
    found = fit([2.95, 3.05], [-0.5, 0.5])
    assert (found.offset, found.term) == pytest.approx((3.0, 0.1 * 1000 / 1100))
    assert found.covariance[1, 1] == pytest.approx(1 / 1100)


def test_a_star_of_unknown_colour_counts_for_less():
    assert fit([3.0], [np.nan]).covariance[0, 0] == pytest.approx(0.0005 + (0.1 * 0.3) ** 2)


def test_stars_that_disagree_widen_the_error_to_their_scatter():
    found = fit([2.9, 3.0, 3.1], [0, 0, 0])
    assert found.chi_squared == pytest.approx(40)
    assert found.covariance[0, 0] == pytest.approx(0.1**2 / 3)


def test_four_stars_outvote_a_fifth_and_three_do_not():
    differences = [3.5, 3.01, 2.99, 3.0, 3.0]
    found = fit(differences, np.zeros(5))
    assert found.used.tolist() == [False, True, True, True, True]
    assert found.offset == pytest.approx(3.0)
    assert fit(differences[:4], np.zeros(4)).used.all()


def test_the_one_red_star_that_shows_the_term_is_not_outvoted():
    assert fit([3.3, 3.0, 3.0, 3.0, 3.0], [1.5, 0, 0, 0, 0]).used.all()


@pytest.mark.parametrize("count", [1, 2, 4])
def test_the_error_covers_an_object_of_any_colour(count):
    rng = np.random.default_rng(count)
    pulls = []
    for _ in range(600):
        term = rng.normal(0, 0.1)
        levers = rng.normal(0, 0.3, count)
        found = fit(rng.normal(term * levers, np.hypot(0.02, 0.01)), levers)
        slopes = np.array([1, rng.normal(0, 0.8)])
        miss = slopes @ [found.offset, found.term - term]
        pulls.append(miss / np.sqrt(slopes @ found.covariance @ slopes))
    assert 0.85 < np.std(pulls) < 1.05
