"""Finding an aperture from the scatter, on plain arrays whose truth is known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import zscore

from slr_astropy.reference.aperture_light import Aperture, Neighbours
from slr_astropy.reference.aperture_size import (
    BlendFit,
    Comparison,
    _apertures,
    _band_gains,
    _best_column,
    _design,
    _gains,
    _is_clear_fall,
    _residuals,
    _scatter,
    _sky_share,
    _standardized,
    _steps,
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


def test_the_apertures_that_are_tried():
    assert_allclose(_steps(2.0, 17.0, 2.0), [2, 4, 8, 16])
    tried = _apertures(np.array([2.0, 4.0]), [6.0])
    assert set(tried) == {(2, 6, True), (2, 6, False), (4, 6, True), (4, 6, False)}


def test_standardized_values_pass_over_the_missing():
    assert_allclose(_standardized(np.array([1, np.nan, 2, 6])), np.insert(zscore([1, 2, 6]), 1, 0))
    assert_allclose(_standardized(np.array([3, np.nan, 3])), 0)


@pytest.mark.parametrize(("count", "is_curved"), [(79, False), (80, True)])
def test_the_design_spans_what_a_calibration_fits(count, is_curved):
    magnitudes, color, x, y = np.random.default_rng(0).uniform(12, 16, (4, count))
    design = _design(magnitudes, color[:, None], np.column_stack([x, y]))
    # A constant error of flux, as a share of each star's, is the last.
    terms = [np.ones(count), magnitudes, color, x, y, 10 ** (0.4 * magnitudes)]
    assert_allclose(design[:, -1], zscore(terms[-1]))
    if is_curved:
        terms += [color**2, x**2, x * y, y**2]
    terms = np.column_stack(terms)
    assert design.shape == terms.shape
    assert_allclose(design @ np.linalg.lstsq(design, terms, rcond=None)[0], terms)


def test_the_scatter_is_a_gaussians_but_has_a_floor():
    residuals = np.random.default_rng(0).normal(0, [0.1, 1e-5], (5000, 2))
    assert_allclose(_scatter(residuals), [0.1, 0.003], rtol=0.04)


def pairs_of(*differences, error=0.0):
    """Give a band whose differences come with both signs, so that no fit moves them."""
    values = np.r_[differences, np.negative(differences)]
    return Comparison(
        np.arange(len(values)), 0, values, np.full(len(values), error), np.ones((len(values), 1))
    )


@pytest.mark.parametrize(("error", "noise"), [(0.0, 0.014826), (0.05, 0.05)])
def test_a_gain_is_the_fall_in_the_logarithm_of_a_miss(error, noise):
    comparison = pairs_of(0.04, 0.04, error=error)
    # The first aperture leaves 0.01 of each difference, which is a σ of 0.0148. The second doubles it.
    gains = _band_gains(comparison, np.outer(comparison.differences, [-0.75, 1]))
    expected = np.log(np.hypot(0.04, noise) / np.hypot([0.01, 0.08], noise))
    assert_allclose(gains, [expected] * 4, rtol=1e-4)
    assert _best_column(gains) == 0


def test_a_second_band_of_the_same_stars_adds_no_evidence():
    (comparison,), neighbours = measured(12.0)
    some = comparison._replace(
        stars=comparison.stars[:200],
        differences=comparison.differences[:200],
        errors=comparison.errors[:200],
        design=comparison.design[:200],
    )
    apertures = [Aperture(12.0, 60.0, True)]
    once = _gains([some], neighbours, apertures)
    assert once.shape == (200, 1)
    assert_allclose(_gains([some, some], neighbours, apertures), once)


@pytest.mark.parametrize(("share", "expected"), [(0.21, 0.21), (-0.21, -0.21), (0.19, 0.0)])
def test_a_share_of_the_sky_needs_two_standard_errors(share, expected):
    # A slope through 100 points at ±0.05, each good to 0.05, is good to 0.1.
    dimming = np.tile([0.0, 0.1], 50)
    design = np.column_stack([np.ones(100), zscore(dimming)])
    comparison = Comparison(np.arange(100), 0, dimming, np.full(100, 0.05), design)
    found = _sky_share(comparison, 3 + share * dimming, np.zeros(100), dimming)
    assert found == pytest.approx(expected)


def test_an_outlier_hardly_sways_the_share_of_the_sky():
    dimming = np.linspace(0, 0.1, 100)
    comparison = Comparison(np.arange(100), 0, dimming, np.full(100, 0.01), np.ones((100, 2)))
    residuals = np.r_[np.zeros(99), 2.0]
    found = _sky_share(comparison, 0.5 * dimming + residuals, residuals, dimming)
    assert found == pytest.approx(0.5, abs=0.01)


def test_the_sky_takes_at_most_half_of_a_star():
    neighbours = Neighbours(
        9.0,
        np.array([[10.0], [4.0]]),
        np.array([0]),
        np.ones(1),
        np.array([[4.0]]),
        np.array([False]),
    )
    fit = BlendFit(Aperture(5.0, 60.0, True), np.array([3.0]), 1.0, 0.1, 0.0, 0.0)
    added, errors = fit.added(neighbours)
    assert_allclose(10 ** (0.4 * added[:, 0]), [11 / 10, 1 / 2])
    # The errors of the neighbours' flux and of the sky's add in quadrature.
    assert_allclose(errors[:, 0], 0.1 * 2.5 * np.log10([15 / 10, 7 / 4]))


def test_the_error_share_is_the_scatter_of_the_added_light():
    (comparison,), neighbours = measured(0.0, count=2000)
    aperture = Aperture(30.0, 60.0, True)
    added = neighbours.added_in_each([aperture], 1)[:, 0]
    added *= np.random.default_rng(1).normal(1, 0.2, len(added))
    comparison = comparison._replace(differences=comparison.differences - added)
    assert fit_blends(aperture, [comparison], neighbours, False).error_share == pytest.approx(
        0.2, rel=0.15
    )
