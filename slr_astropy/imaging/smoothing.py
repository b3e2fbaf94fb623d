"""An image smoothed to the size of its faint sources, which shows them best, and the sky about each."""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from ..support.neighbours import strips

#: Smoothing by this kernel has a σ of one cell.
_KERNEL = np.array([1, 4, 6, 4, 1], "f4") / 16
#: A cell is about this many FWHM wide.
_CELL = 0.52
#: Resampling raises the noise by at most this factor. More is the light of a crowd.
_MOST_CORRELATION = 2.0


def in_blocks(image: np.ndarray, step: int) -> np.ndarray:
    """Add up square blocks of pixels, leaving out any rows and columns that are left over."""
    shape = image.shape[0] // step, image.shape[1] // step
    blocks = np.empty(shape, image.dtype)
    layers = [image[first::step, : step * shape[1]] for first in range(step)]
    for rows in strips(shape):
        columns = reduce(np.add, (layer[rows] for layer in layers))
        blocks[rows] = reduce(np.add, (columns[:, first::step] for first in range(step)))
    return blocks


@dataclass(frozen=True)
class Smoothed:
    """The mean pixel about the middle of each cell of a chip."""

    values: np.ndarray
    #: The side of a cell, in pixels.
    step: int
    #: The rms of `values` on blank sky.
    noise: float

    @classmethod
    def of(cls, pixels: np.ndarray, fwhm: float) -> "Smoothed":
        """Bin and smooth pixels that have no sky, and a noise of about one."""
        step = max(1, round(_CELL * fwhm))
        cells = in_blocks(pixels, step)
        values = np.empty(cells.shape, "f4")
        for strip in strips(cells.shape):
            # The kernel reaches two cells beyond the strip, and beyond the chip its edge serves.
            sums = cells.take(np.arange(strip.start - 2, strip.stop + 2), axis=0, mode="clip")
            # Adding neighbours four times in each direction applies the kernel.
            for _ in range(4):
                sums = sums[:-1] + sums[1:]
            sums = np.hstack([sums[:, [0, 0]], sums, sums[:, [-1, -1]]])
            for _ in range(4):
                sums = sums[:, :-1] + sums[:, 1:]
            np.multiply(sums, 1 / (16 * step) ** 2, out=values[strip], casting="unsafe")
        stride = 3 + int(np.sqrt(values.size / 40_000))
        sample = values[2::stride, 2::stride].ravel()
        # Sources add only to the bright side.
        low, middle = np.percentile(sample[sample != 0], [15.87, 50]) if sample.any() else (0, 0)
        white = float(_KERNEL @ _KERNEL) / step
        return cls(
            values, step, float(np.clip(middle - low, 0.5 * white, _MOST_CORRELATION * white))
        )

    @property
    def blur(self) -> float:
        """The σ of all the smoothing, in pixels."""
        return 1.04 * self.step

    def in_sigma(self, variance: np.ndarray | float) -> "Smoothed":
        """Give the same map in units of its own noise, from the pixels' relative variance."""
        values = self.values / np.float32(self.noise)
        if isinstance(variance, np.ndarray):
            cells = variance[self.step // 2 :: self.step, self.step // 2 :: self.step]
            values /= np.sqrt(np.maximum(cells[: len(values), : values.shape[1]], 0.5))
        return replace(self, values=values, noise=1.0)

    def at(self, points: np.ndarray) -> np.ndarray:
        """Interpolate at pixel positions, with x and y on the last axis; NaN off the chip."""
        height, width = self.values.shape
        x, y = np.moveaxis((np.nan_to_num(points, nan=-99) + 0.5) / self.step - 0.5, -1, 0)
        is_on = (x > -0.5) & (x < width - 0.5) & (y > -0.5) & (y < height - 0.5)
        column, row = np.clip(x, 0, width - 2).astype(int), np.clip(y, 0, height - 2).astype(int)
        corner, flat, right, up = row * width + column, self.values.ravel(), x - column, y - row
        lower, upper = (
            flat[left] + (flat[left + 1] - flat[left]) * right for left in (corner, corner + width)
        )
        return np.where(is_on, lower + (upper - lower) * up, np.nan)

    def nearest_to(self, points: np.ndarray) -> np.ndarray:
        """Interpolate at pixel positions. Beyond the outermost cells their values serve."""
        first = (self.step - 1) / 2
        last = first + self.step * (np.array(self.values.shape[::-1]) - 1)
        return self.at(np.clip(points, first, last))

    def around(self, points: np.ndarray, radius: float, count: int) -> np.ndarray:
        """Sample a circle about each point, with shape (points, count). Off the chip its edge serves."""
        angles = (np.arange(count) + 0.3) * 2 * np.pi / count
        cells = (np.nan_to_num(points).astype("f4") + 0.5) / self.step
        x, y = (
            np.clip(
                middle[:, None] + (radius / self.step * turn(angles)).astype("f4"), 0, side - 1
            ).astype(int)
            for middle, turn, side in zip(cells.T, (np.cos, np.sin), self.values.shape[::-1])
        )
        return self.values.ravel()[y * self.values.shape[1] + x]

    def independent_samples(self, radius: float, count: int) -> float:
        """Give how many independent values ``count`` samples of a circle amount to."""
        return min(count, max(1.0, np.sqrt(np.pi) * radius / self.blur))

    def on_pixels(self, shape: tuple[int, ...]) -> np.ndarray:
        """Interpolate at every pixel of the chip. Beyond the outermost cells their values serve."""
        image = self.values
        for side in shape:
            cells = np.clip((np.arange(side) + 0.5) / self.step - 0.5, 0, len(image) - 1)
            below = np.minimum(cells.astype(int), len(image) - 2)
            share = (cells - below).astype("f4")[:, None]
            # Each turn widens the first axis, and then makes the other one first.
            image = ((1 - share) * image[below] + share * image[below + 1]).T
        return image

    def peaks(self, least: float) -> np.ndarray:
        """Give the pixel position of every local maximum above a level."""
        flat, width = self.values.ravel(), self.values.shape[1]
        cells = np.flatnonzero(flat[width + 1 : -width - 1] > least) + width + 1
        for offset in (1, -1, width, -width, width + 1, width - 1, 1 - width, -1 - width):
            cells = cells[flat[cells] >= flat[cells + offset]]
        return (np.column_stack([cells % width, cells // width]) + 0.5) * self.step - 0.5
