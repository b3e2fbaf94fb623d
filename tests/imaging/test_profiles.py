import numpy as np
from drawn_frames import sky_of
from numpy.testing import assert_allclose, assert_array_equal

from slr_astropy.imaging.profiles import in_squares, on_circles

Y, X = np.mgrid[:30, :50]


def test_circles_have_their_centre_and_radius():
    points = np.array([[20.3, 12.6], [35.0, 18.5]])
    radii = np.array([1.0, 4.5, 9.0])
    right = on_circles(sky_of(X), points, radii) - points[:, :1]
    up = on_circles(sky_of(Y), points, radii) - points[:, 1:]
    assert_allclose(np.hypot(right, up), np.broadcast_to(radii, right.shape), atol=1e-4)
    assert_allclose([right.mean(axis=0), up.mean(axis=0)], 0, atol=1e-4)


def test_squares_repeat_the_edge():
    pixels = X + 100 * Y
    (square,) = in_squares(sky_of(pixels), np.array([[48.6, 1.2]]), 3)
    assert_array_equal(square, np.pad(pixels, 3, "edge")[1:8, 49:56])
