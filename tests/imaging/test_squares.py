"""Squares are held against slices of a padded image."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from slr_astropy.imaging.squares import Squares

IMAGE = np.arange(12 * 17.0).reshape(12, 17)
PAD = 15


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.tuples(st.floats(-4, 20), st.floats(-4, 15)), max_size=6), st.integers(0, 8))
def test_squares_are_cut_and_added_as_slices_would_be(places, reach):
    points = np.reshape(places, (-1, 2))
    squares = Squares(points, reach, IMAGE.shape)
    cut = squares.cut_from(IMAGE)
    added = np.zeros(IMAGE.shape)
    squares.add_to(added, cut)

    padded = np.pad(IMAGE, PAD, "edge")
    exists = np.pad(np.ones(IMAGE.shape, bool), PAD)
    expected = np.zeros(padded.shape)
    for row, (x, y) in enumerate(np.rint(points).astype(int) + PAD):
        square = np.s_[y - reach : y + reach + 1, x - reach : x + reach + 1]
        assert_array_equal(cut[row], padded[square])
        assert_array_equal(squares.on_chip()[row], exists[square])
        expected[square] += padded[square]
    assert_array_equal(added, expected[PAD:-PAD, PAD:-PAD])
