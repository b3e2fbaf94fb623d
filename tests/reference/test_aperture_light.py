"""The light that an aperture of a given size takes from a star's neighbours."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from slr_astropy.reference.aperture_light import Aperture, Neighbours, brightening


def test_the_share_is_a_half_at_the_radius_and_gaussian_at_the_least_sharpness():
    distances = np.array([0.0, 3.0, 6.0, 9.0])
    # A Gaussian falls to a half at 1.1774 σ.
    gaussian = np.exp(-((distances * 1.17741 / 6) ** 2) / 2)
    assert_allclose(Aperture(6.0, 2.0, True).share(distances), gaussian, rtol=1e-5)
    assert_allclose(Aperture(6.0, 60.0, True).share(distances), [1, 1, 0.5, 0], atol=1e-9)


def test_a_thousandth_is_left_at_the_reach():
    aperture = Aperture(7.0, 3.0, True)
    assert aperture.share(np.array(aperture.reach)) == pytest.approx(1e-3)


def test_an_equal_neighbour_adds_three_quarters_of_a_magnitude():
    assert brightening(np.array(4.0), np.array(4.0)) == pytest.approx(0.7526, abs=1e-4)


def test_the_flux_in_an_aperture_with_and_without_listed_neighbours():
    neighbours = Neighbours(
        within=30.0,
        star_fluxes=np.ones((3, 1)),
        stars=np.array([0, 0, 0, 2]),
        distances=np.array([2.0, 5.0, 20.0, 10.0]),
        fluxes=np.array([[1.0], [2.0], [4.0], [8.0]]),
        is_listed=np.array([False, True, False, False]),
    )
    assert_allclose(neighbours.flux_in(Aperture(10.0, 60.0, True))[:, 0], [3, 0, 4])
    assert_allclose(neighbours.flux_in(Aperture(10.0, 60.0, False))[:, 0], [1, 0, 4])


@given(st.integers(0, 1000), st.floats(2, 25), st.sampled_from([2.0, 4.0, 6.0]), st.booleans())
def test_rings_give_what_the_pairs_do(seed, radius, sharpness, holds_listed):
    rng = np.random.default_rng(seed)
    neighbours = Neighbours(
        within=30.0,
        star_fluxes=rng.uniform(1, 2, (20, 2)),
        stars=rng.integers(20, size=100),
        distances=rng.uniform(0, 30, 100),
        fluxes=rng.uniform(0, 0.2, (100, 2)),
        is_listed=rng.random(100) < 0.3,
    )
    aperture = Aperture(radius, sharpness, holds_listed)
    by_pairs = brightening(neighbours.flux_in(aperture), neighbours.star_fluxes)[:, 1]
    assert_allclose(neighbours.added_in_each([aperture], 1)[:, 0], by_pairs, atol=0.006)
