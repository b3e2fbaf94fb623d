import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from scenes import FWHM, gaussian_template, gaussians
from scipy.interpolate import RegularGridInterpolator
from scipy.ndimage import median_filter

from slr_astropy.imaging.local_sky import _median_of_nine, map_local_sky, map_rough_sky
from slr_astropy.imaging.smoothing import Smoothed, in_blocks


def test_the_median_of_nine_is_scipys():
    cells = np.random.default_rng(0).normal(size=(9, 12))
    expected = median_filter(cells, 3)[1:-1, 1:-1]
    assert_array_equal(_median_of_nine(cells, 1), expected)
    assert_array_equal(_median_of_nine(cells, 3), expected[::3, ::3])


def test_a_crowd_is_no_part_of_the_sky():
    points = np.random.default_rng(0).uniform(0, 120, (150, 2))
    flux = np.full(150, 1000.0)
    slope = 0.05 * np.arange(120)
    smoothed = Smoothed.of((gaussians(points, flux) + slope).astype("f4"), FWHM)
    places = np.array([[45.0, 60], [75, 50]])
    mapped = map_local_sky(smoothed, gaussian_template(), points, flux)
    assert_allclose(mapped.nearest_to(places), 0.05 * places[:, 0], atol=0.15)
    assert np.all(map_rough_sky(smoothed).nearest_to(places) > 0.05 * places[:, 0] + 2)


def test_a_map_is_interpolated_within_its_cells_and_held_beyond():
    values = np.random.default_rng(0).normal(size=(3, 4)).astype("f4")
    between = RegularGridInterpolator((2 + 5 * np.arange(3), 2 + 5 * np.arange(4)), values)
    y, x = np.indices((17, 21))
    expected = between((y.clip(2, 12), x.clip(2, 17)))
    cells = Smoothed(values, 5, 1.0)
    assert_allclose(cells.on_pixels((17, 21)), expected, atol=1e-5)
    assert_allclose(cells.nearest_to(np.dstack([x, y])), expected, atol=1e-5)


def test_blocks_leave_out_what_is_left_over():
    image = np.arange(77.0).reshape(7, 11)
    assert_array_equal(in_blocks(image, 3), image[:6, :9].reshape(2, 3, 3, 3).sum(axis=(1, 3)))
