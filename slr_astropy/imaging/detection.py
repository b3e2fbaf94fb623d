"""Detect and deblend sources with sep."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import sep

from ..errors import UnmeasurableError
from .background import Sky
from .centroids import mean_positions

_KERNEL = np.outer([1, 2, 1], [1, 2, 1]).astype("f4")
#: Even at a FWHM of 1.5 pixels, each pixel beside a star's peak holds more of it than this.
_LEAST_BESIDE_PEAK = 0.08
#: sep's limits are raised fourfold when they are met, up to these.
_MOST_PIXELS = 80_000_000
_MOST_SUB_OBJECTS = 262_144
_FEWEST_PIXELS = 20_000
#: A crowd has this many sources in each square FWHM.
_CROWDED = 0.025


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
    """Detect and deblend sources that reach ``threshold`` σ, and give sep's record array.

    Parameters
    ----------
    sky, threshold
        The pixels, and about the least significance of a source.
    name
        What to call the image in messages.
    """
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


def trace(
    sky: Sky, source: np.void, contour: float, reach: int, others: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Follow one contour round a source, without deblending.

    Parameters
    ----------
    sky, source
        The pixels, and sep's record of the source.
    contour
        The level in the smoothed pixels, in σ.
    reach
        How far from the source's peak to look, in pixels.
    others
        sep's records of sources that may lie within the contour.

    Returns
    -------
    record : numpy.ndarray
        sep's record of what the contour holds, with its box in the chip's pixels. It is flagged
        ``sep.OBJ_TRUNC`` if the contour runs out of reach, and is empty if there is no contour.
    is_inside : numpy.ndarray
        Which of ``others`` peak within the contour.
    """
    x = source["xcpeak"]
    y = source["ycpeak"]
    left = max(x - reach, 0)
    bottom = max(y - reach, 0)
    cutout = sky.pixels[bottom : y + reach + 1, left : x + reach + 1].copy()
    with _restoring_limits():
        sep.set_extract_pixstack(cutout.size + 2)
        records, labels = sep.extract(
            cutout,
            contour,
            filter_kernel=_KERNEL,
            deblend_nthresh=1,
            deblend_cont=1.0,
            clean=False,
            segmentation_map=True,
        )
    label = labels[y - bottom, x - left]
    record = records[np.arange(len(records)) + 1 == label]
    for name, corner in (("xmin", left), ("xmax", left), ("ymin", bottom), ("ymax", bottom)):
        record[name] += corner

    columns = others["xcpeak"] - left
    rows = others["ycpeak"] - bottom
    is_inside = (label > 0) & (np.abs(others["xcpeak"] - x) <= reach)
    is_inside &= np.abs(others["ycpeak"] - y) <= reach
    is_inside[is_inside] = labels[rows[is_inside], columns[is_inside]] == label
    return record, is_inside


def is_significant(sky: Sky, objects: np.ndarray, threshold: float, fwhm: float) -> np.ndarray:
    """Tell which detections stand above the real noise, which neighbouring pixels may share.

    Parameters
    ----------
    sky, objects
        The pixels, once they are smoothed, and sep's record of the detections.
    threshold, fwhm
        The least significance in σ, and the seeing in pixels.
    """
    if len(objects) * fwhm**2 > _CROWDED * sky.pixels.size:
        # What passes for noise in a crowd is its fainter stars.
        return np.ones(len(objects), bool)
    points = mean_positions(objects)
    variance = (
        sky.variance[objects["ypeak"], objects["xpeak"]]
        if isinstance(sky.variance, np.ndarray)
        else 1.0
    )
    height = (
        np.nan_to_num(sky.smoothed.at(points))
        / sky.smoothed.noise
        / np.sqrt(np.minimum(variance, 1))
    )
    return (height > threshold) | (objects["cpeak"] > threshold * np.sqrt(variance))
