"""Cut small squares out of an image, to measure many sources at once."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..support.memory import strips

#: Stamps are handed out about this many pixels at a time, which stay in the processor's cache.
_BLOCK_PIXELS = 2**17
#: A centre is refined until it moves by less than this, in pixels.
_LAST_STEP, _MOST_STEPS = 1e-3, 16


def cut_stamps(
    image: np.ndarray, x: np.ndarray, y: np.ndarray, reach: int
) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield some of the sources, and the squares that extend ``reach`` pixels from each.

    ``x`` and ``y`` are whole numbers. Beyond the image's edge there are zeros.
    """
    height, width = image.shape
    side = 2 * reach + 1
    is_inside = (x >= reach) & (x < width - reach) & (y >= reach) & (y < height - reach)
    squares = sliding_window_view(image, (side, side)) if is_inside.any() else None
    for rows in strips((len(x), side**2), _BLOCK_PIXELS):
        inside, left, top = is_inside[rows], x[rows] - reach, y[rows] - reach
        if squares is None:
            stamps = np.empty((len(inside), side, side), image.dtype)
        else:
            # A stamp that crosses the edge gets the image's first square, until it is mended below.
            stamps = squares[np.where(inside, top, 0), np.where(inside, left, 0)]
        for row in np.flatnonzero(~inside):
            _copy_part(image, stamps[row], int(left[row]), int(top[row]))
        yield rows, stamps


def windowed_centres(image: np.ndarray, points: np.ndarray, sigma: float) -> np.ndarray:
    """Find where each source balances under a Gaussian window, as Source Extractor's XWIN does.

    The window is the product of one along x and one along y, which makes this five times as
    quick as ``sep.winpos``.
    """
    reach = int(4 * sigma) + 1
    steps = np.arange(-reach, reach + 1, dtype="f4")
    whole = np.rint(points).astype(int)
    shifts = (points - whole).astype("f4")
    for rows, stamps in cut_stamps(image, whole[:, 0], whole[:, 1], reach):
        shift, moving = shifts[rows], np.arange(len(stamps))
        for _ in range(_MOST_STEPS):
            offsets = steps - shift[moving, :, None]
            window = np.exp(offsets**2 * np.float32(-0.5 / sigma**2))
            # Along each axis, one row of weights gives the flux and the other its first moment.
            across, down = np.stack([window, window * offsets], axis=2).swapaxes(0, 1)
            moments = down @ stamps[moving] @ across.swapaxes(1, 2)
            flux, x_moment, y_moment = moments[:, 0, 0], moments[:, 0, 1], moments[:, 1, 0]
            # A source with no flux stays. A window as wide as the star shows half of its offset.
            flux = np.where(flux > 0, flux, np.inf)
            step = 2 * np.column_stack([x_moment, y_moment]) / flux[:, None]
            shift[moving] += step
            moving = moving[np.abs(step).max(axis=1) > _LAST_STEP]
            if not len(moving):
                break
    return whole + shifts


def _copy_part(image: np.ndarray, stamp: np.ndarray, left: int, top: int) -> None:
    """Fill a stamp that the image covers only in part, or not at all."""
    side = len(stamp)
    part = image[max(top, 0) : max(top + side, 0), max(left, 0) : max(left + side, 0)]
    stamp[:] = 0
    row, column = max(-top, 0), max(-left, 0)
    stamp[row : row + part.shape[0], column : column + part.shape[1]] = part


def soft_circle_sums(
    images: Sequence[np.ndarray], points: np.ndarray, radii: np.ndarray
) -> np.ndarray:
    """Sum images of one shape in circles; the result has shape (images, points, radii).

    A pixel on the rim counts by its distance from it, and not by the exact overlap. From a radius
    of two pixels the two agree to a few parts in a thousand, and this is five times as quick.
    """
    reach = int(radii.max()) + 1
    whole = np.rint(points).astype(int)
    squared_offsets = ((np.arange(-reach, reach + 1) - (points - whole)[..., None]) ** 2).astype(
        "f4"
    )
    # The rim is drawn in a little, so that the weights add up to the circle's area.
    rims = (np.sqrt(radii**2 - 1 / 12) + 0.5).astype("f4")
    sums = np.zeros((len(images), len(points), len(radii)))
    for blocks in zip(*(cut_stamps(image, whole[:, 0], whole[:, 1], reach) for image in images)):
        rows = blocks[0][0]
        stamps = [own.astype("f4", copy=False) for _, own in blocks]
        distance = np.sqrt(squared_offsets[rows, 1, :, None] + squared_offsets[rows, 0, None, :])
        for index, rim in enumerate(rims):
            weight = (rim - distance).clip(0, 1)
            sums[:, rows, index] = [np.einsum("nij,nij->n", weight, own) for own in stamps]
    return sums
