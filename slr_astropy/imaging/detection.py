"""Subtract the sky and detect sources, with sep."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import sep

from ..errors import InputError
from .reading import Frame

_MESH = 96
_KERNEL = np.outer([1, 2, 1], [1, 2, 1]).astype("f4")
#: sep's limits start at its defaults and are raised fourfold, up to these.
_MOST_PIXELS, _MOST_SUB_OBJECTS = 80_000_000, 262_144


@dataclass
class Sky:
    """A frame with its sky removed, in units of the sky's typical noise."""

    pixels: np.ndarray
    mask: np.ndarray | None
    #: The sky's variance: 1, or a map where it varies.
    variance: np.ndarray | float
    #: One unit of `pixels`, in the image's own units.
    unit: float
    #: The typical sky level, in the image's own units.
    level: float


def subtract_sky(frame: Frame) -> Sky:
    """Remove the sky and scale to its noise, in place, so that no step depends on the units."""
    pixels = frame.pixels
    sample = np.abs(pixels[::7, ::7])
    rough = float(np.median(sample[sample > 0]))
    pixels /= rough
    background = sep.Background(pixels, mask=frame.mask, bw=_MESH, bh=_MESH)
    background.subfrom(pixels)
    noise = background.globalrms
    if not noise > 0:
        raise InputError(f"{frame.name}: the sky has no noise to detect against. Check the image.")
    pixels /= noise
    if frame.mask is not None:
        pixels[frame.mask] = 0
    variance: np.ndarray | float = 1.0 if frame.variance is None else frame.variance
    if frame.variance is None:
        local = background.rms()
        low, high = np.percentile(local[::32, ::32], [3, 97])
        if high > 1.4 * low:
            local /= noise
            variance = np.square(np.maximum(local, 0.1, out=local), out=local)
    level = frame.pedestal + rough * background.globalback
    return Sky(pixels, frame.mask, variance, rough * noise, level)


@contextmanager
def _restoring_limits() -> Iterator[None]:
    """Undo any change to sep's limits: they are process-wide, and large ones slow every call."""
    pixels, sub_objects = sep.get_extract_pixstack(), sep.get_sub_object_limit()
    try:
        yield
    finally:
        sep.set_extract_pixstack(pixels)
        sep.set_sub_object_limit(sub_objects)


def detect(sky: Sky, threshold: float, name: str) -> np.ndarray:
    """Detect and deblend sources that reach ``threshold`` σ, and give sep's record array."""
    # The kernel lowers white noise to 3/8; sources are traced down to 3.5 of that.
    contour = 0.7 * threshold * 3 / 8
    with _restoring_limits():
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
                    deblend_nthresh=16,
                    deblend_cont=0.002,
                )
            except Exception as error:  # sep raises nothing more specific.
                pixels, sub_objects = sep.get_extract_pixstack(), sep.get_sub_object_limit()
                if "pixel buffer full" in str(error) and pixels < _MOST_PIXELS:
                    sep.set_extract_pixstack(4 * pixels)
                elif "deblending overflow" in str(error) and sub_objects < _MOST_SUB_OBJECTS:
                    sep.set_sub_object_limit(4 * sub_objects)
                else:
                    raise InputError(
                        f"{name}: sources cannot be extracted ({str(error).split(':')[0]}). "
                        "Raise --threshold, or mask the most crowded part."
                    ) from error
