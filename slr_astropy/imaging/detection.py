"""Detect and deblend sources, with sep."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import sep

from ..errors import UnmeasurableError
from .background import Sky

_KERNEL = np.outer([1, 2, 1], [1, 2, 1]).astype("f4")
#: Even at a FWHM of 1.5 pixels, each pixel beside a star's peak holds more of it than this.
_LEAST_BESIDE_PEAK = 0.08
#: sep's limits start at its defaults, or lower, and are raised fourfold, up to these.
_MOST_PIXELS, _MOST_SUB_OBJECTS = 80_000_000, 262_144
_FEWEST_PIXELS = 20_000


@contextmanager
def _restoring_limits() -> Iterator[None]:
    """Undo any change to sep's limits: they are process-wide, and large ones slow every call."""
    pixels, sub_objects = sep.get_extract_pixstack(), sep.get_sub_object_limit()
    try:
        yield
    finally:
        sep.set_extract_pixstack(pixels)
        sep.set_sub_object_limit(sub_objects)


def find_spikes(sky: Sky, objects: np.ndarray) -> np.ndarray:
    """Tell which detections fall to the sky right beside their peak, as cosmic rays do."""
    height, width = sky.pixels.shape
    y, x = np.clip(objects["ypeak"], 1, height - 2), np.clip(objects["xpeak"], 1, width - 2)
    beside = np.min([sky.pixels[y + j, x + i] for j, i in ((0, 1), (0, -1), (1, 0), (-1, 0))], 0)
    # A masked pixel is zero, and a bright star lifts its neighbours however undersampled it is.
    empty = (beside != 0) & (beside < 2 + 0.002 * objects["peak"])
    return empty & (beside + 1 < _LEAST_BESIDE_PEAK * objects["peak"])


def _pixels_in_sources(sky: Sky) -> int:
    """Estimate generously how many pixels the sources cover, from a sample of those above 3σ."""
    step = 8
    bright = step**2 * int(np.count_nonzero(sky.pixels[::step, ::step] > 3))
    return _FEWEST_PIXELS + 2 * bright


def detect(sky: Sky, threshold: float, name: str) -> np.ndarray:
    """Detect and deblend sources that reach ``threshold`` σ, and give sep's record array."""
    # The kernel lowers white noise to 3/8; sources are traced down to 3.5 of that.
    contour = 0.7 * threshold * 3 / 8
    with _restoring_limits():
        # sep clears its whole buffer first, which need hold only the sources that a row crosses.
        sep.set_extract_pixstack(min(_pixels_in_sources(sky), sep.get_extract_pixstack()))
        while True:
            try:
                return sep.extract(
                    sky.pixels,
                    contour,
                    var=sky.variance,
                    mask=sky.mask,
                    minarea=5,
                    filter_kernel=_KERNEL,
                    filter_type="conv",
                    deblend_nthresh=8,
                    deblend_cont=0.002,
                )
            except Exception as error:  # sep raises nothing more specific.
                pixels, sub_objects = sep.get_extract_pixstack(), sep.get_sub_object_limit()
                if "pixel buffer full" in str(error) and pixels < _MOST_PIXELS:
                    sep.set_extract_pixstack(4 * pixels)
                elif "deblending overflow" in str(error) and sub_objects < _MOST_SUB_OBJECTS:
                    sep.set_sub_object_limit(4 * sub_objects)
                else:
                    raise UnmeasurableError(
                        f"{name}: sources cannot be extracted ({str(error).split(':')[0]}). "
                        "Raise --threshold, or mask the most crowded part."
                    ) from error
