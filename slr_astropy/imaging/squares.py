"""Squares of pixels about many sources at once, to be read from an image or added to it."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view


class Squares:
    """The pixels within ``reach`` of the one nearest to each (x, y), on a chip of some ``shape``.

    Arrays of them have the shape (points, rows, columns). The few squares that cross the chip's edge
    are handled apart, which makes the others about three times quicker.
    """

    def __init__(self, points: np.ndarray, reach: int, shape: tuple[int, ...]) -> None:
        self.side = 2 * reach + 1
        self._width = shape[1]
        self._corners = np.rint(points).astype(int) - reach
        size = np.array(shape[::-1])
        is_whole = np.all((self._corners >= 0) & (self._corners + self.side <= size), axis=1)
        self._crossing = np.flatnonzero(~is_whole)

        # Shape (crossing, 2, side): the x and y that each would have, and the nearest on the chip.
        wanted = self._corners[self._crossing, :, None] + np.arange(self.side)
        nearest = np.clip(wanted, 0, size[:, None] - 1)
        is_on = wanted == nearest
        self._edge_pixels = self._width * nearest[:, 1, :, None] + nearest[:, 0, None]
        self._edge_is_on = is_on[:, 1, :, None] & is_on[:, 0, None]

    def on_chip(self) -> np.ndarray:
        """Tell which of the pixels exist."""
        is_on = np.ones((len(self._corners), self.side, self.side), bool)
        is_on[self._crossing] = self._edge_is_on
        return is_on

    def cut_from(self, image: np.ndarray) -> np.ndarray:
        """Copy them from an image. Beyond the chip, its edge is repeated."""
        if len(self._crossing) == len(self._corners):
            return image.take(self._edge_pixels)
        corners = self._corners.copy()
        corners[self._crossing] = 0
        squares = sliding_window_view(image, (self.side, self.side))[corners[:, 1], corners[:, 0]]
        squares[self._crossing] = image.take(self._edge_pixels)
        return squares

    def add_to(self, image: np.ndarray, values: np.ndarray) -> None:
        """Add their ``values`` to an image, in place. What lies beyond the chip is left out."""
        steps = np.arange(self.side)
        within = self._width * steps[:, None] + steps
        pixels = (self._corners @ [1, self._width])[:, None, None] + within
        if len(self._crossing):
            pixels[self._crossing] = self._edge_pixels
            values = values * self.on_chip()
        np.add.at(image.reshape(-1), pixels.ravel(), values.ravel())
