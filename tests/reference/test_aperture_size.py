"""Finding an aperture from the scatter, on plain arrays whose truth is known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from slr_astropy.reference.aperture_light import Aperture, Neighbours
from slr_astropy.reference.aperture_size import (
    _is_clear_fall,
    _residuals,
    compare_bands,
    find_aperture,
    fit_blends,
)

NOISE = 0.01


def measured(radius, seed=0, count=300, holds_listed=True, sky_share=0.0, distortion=None):
    """Give the comparisons and the neighbours of stars in a hard-edged aperture."""
    rng = np.random.default_rng(seed)
    magnitudes = rng.uniform(12, 16, count)
    colors = rng.uniform(0.4, 2, count)
    reference = np.column_stack([magnitudes + colors, magnitudes])
    sky = rng.uniform(10, 10.5, (count, 2))
    stars = rng.integers(count, size=20 * count)
    distances = 40 * np.sqrt(rng.random(len(stars)))
    fluxes = 10 ** (-0.4 * rng.uniform(17, 21, len(stars)))
    is_listed = rng.random(len(stars)) < 0.3
    neighbours = Neighbours(
        40.0, 10 ** (-0.4 * reference), stars, distances, np.outer(fluxes, [0.4, 1]), is_listed
    )

    extra = np.zeros(count)
    is_inside = (distances < radius) & (holds_listed | ~is_listed)
    np.add.at(extra, stars[is_inside], fluxes[is_inside])
    camera = -2.5 * np.log10(10 ** (-0.4 * magnitudes) + extra - sky_share * extra.mean())
    camera += rng.normal(-20, NOISE, count)
    if distortion is not None:
        camera += distortion(magnitudes, colors, sky)
    errors = np.full((count, 1), NOISE)
    return compare_bands(camera[:, None], errors, reference, sky), neighbours


def poor_camera(magnitudes, colors, sky):
    vignetting = 2 * np.sum((sky - 10.25) ** 2, axis=1)
    return 0.2 * colors + vignetting + 0.02 * magnitudes - 0.1 * 10 ** (0.4 * (magnitudes - 16))


@pytest.mark.parametrize("holds_listed", [True, False])
@pytest.mark.parametrize("radius", [6.0, 12.0, 25.0])
def test_the_radius_and_the_part_of_listed_neighbours_are_found(radius, holds_listed):
    aperture = find_aperture(*measured(radius, holds_listed=holds_listed, distortion=poor_camera))
    assert aperture.radius == pytest.approx(radius, rel=0.04)
    assert aperture.holds_listed == holds_listed
    assert aperture.sharpness >= 20


@given(st.integers(0, 10_000), st.sampled_from([16, 30, 100, 500]))
def test_no_fault_of_a_sharp_camera_is_taken_for_neighbours(seed, count):
    assert find_aperture(*measured(0.0, seed, count, distortion=poor_camera)) is None


def test_each_band_is_compared_with_the_one_most_like_it_if_it_has_the_stars():
    rng = np.random.default_rng(0)
    reference = rng.uniform(12, 16, (40, 1)) + rng.normal(0, 0.3, (40, 3))
    camera = reference[:, [2, 0, 1]] + 5
    camera[10:, 2] = np.nan
    comparisons = compare_bands(camera, np.zeros((40, 3)), reference, rng.random((40, 2)))
    assert [comparison.band for comparison in comparisons] == [2, 0]
    assert_allclose(comparisons[0].differences, 5)


def test_outliers_do_not_sway_the_residuals():
    x = np.linspace(-1, 1, 101)
    outliers = np.where(np.arange(101) % 10 == 9, 3.0, 0.0)
    values = np.column_stack([2 + 0.5 * x + outliers, -x])
    residuals = _residuals(np.column_stack([np.ones(101), x]), values)
    assert_allclose(residuals, np.column_stack([outliers, np.zeros(101)]), atol=1e-3)


def test_a_fall_must_be_both_significant_and_of_some_size():
    # Equal gains of n stars are √n standard errors.
    assert _is_clear_fall(np.full((10, 1), 0.5), 3.0)
    assert not _is_clear_fall(np.full((8, 1), 0.5), 3.0)
    assert not _is_clear_fall(np.full((1000, 1), 0.02), 3.0)


@pytest.mark.parametrize(
    ("true_share", "is_shallow", "expected"),
    [(0.0, False, 0.0), (0.6, False, 0.6), (-0.5, True, -0.5), (-0.5, False, 0.0), (1.5, False, 1)],
)
def test_the_light_that_left_with_the_sky(true_share, is_shallow, expected):
    fit = fit_blends(Aperture(12.0, 60.0, True), *measured(12.0, sky_share=true_share), is_shallow)
    assert fit.sky_share == pytest.approx(expected, abs=0.1)


def test_what_is_added_and_its_error():
    comparisons, neighbours = measured(12.0, sky_share=0.6)
    fit = fit_blends(Aperture(12.0, 60.0, True), comparisons, neighbours, False)
    added, errors = fit.added(neighbours)
    left = comparisons[0].differences + added[:, 1] + 20
    assert abs(np.median(left)) < 0.003
    assert fit.scatter_after == pytest.approx(NOISE, rel=0.2)
    assert fit.scatter_before > 2 * NOISE

    # An aperture that is much too wide predicts badly, and its errors say so.
    poor = fit_blends(Aperture(20.0, 60.0, True), comparisons, neighbours, False)
    assert poor.error_share > 2 * fit.error_share
    assert np.median(poor.added(neighbours)[1]) > 2 * np.median(errors)
