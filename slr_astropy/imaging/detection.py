"""Detect and deblend sources with sep, and measure the seeing on the most compact of them."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import sep

from ..errors import TooFewStarsError, UnmeasurableError
from ..support.neighbours import close_pairs
from ..support.robust import median
from .background import Sky
from .psf import find_sequence

_KERNEL = np.outer([1, 2, 1], [1, 2, 1]).astype("f4")
#: Even at a FWHM of 1.5 pixels, each pixel beside a star's peak holds more of it than this.
_LEAST_BESIDE_PEAK = 0.08
#: sep's limits are raised fourfold when they are met, up to these.
_MOST_PIXELS = 80_000_000
_MOST_SUB_OBJECTS = 262_144
_FEWEST_PIXELS = 20_000
#: The seeing is measured on at most this many sources, and if possible on at least the next.
_MOST_SOURCES = 150
_FEWEST_SOURCES = 10
#: Nothing real is sharper than this half-light radius, in pixels.
_SMALLEST_SIZE = 0.6
#: The width that `core_widths` finds, in pixels, is below this for a hot pixel.
_ONE_PIXEL = 1.35
#: It is below this for a cosmic ray.
_SHARP = 1.8
#: Sources whose widths are within this factor of the stars' may be stars.
_ALIKE = 1.25
#: Stars are trails if this many of the brightest are, in the median, this many times longer than wide.
_TRAILS_JUDGED = 20
_TRAILED = 2.2
#: A crowd has this many sources in each square FWHM.
_CROWDED = 0.025
#: The radii, in pixels, at which a profile is sampled, and the directions.
_RADII = np.geomspace(0.364, 30, 28)
_ANGLES = np.linspace(0, 2 * np.pi, 12, endpoint=False) + 0.2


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


def detect(sky: Sky, threshold: float, name: str, deblend: bool = True) -> np.ndarray:
    """Detect and deblend sources that reach ``threshold`` σ, and give sep's record array.

    Parameters
    ----------
    sky, threshold
        The pixels, and about the least significance of a source.
    name
        What to call the image in messages.
    deblend
        Whether to split a source that has several peaks.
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
                    deblend_cont=0.002 if deblend else 1.0,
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


def _profiles(sky: Sky, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Give the median over `_ANGLES` at each of `_RADII` from some pixels."""
    width, flat = sky.pixels.shape[1], sky.pixels.reshape(-1)
    row, down = np.divmod(np.outer(np.sin(_ANGLES), _RADII).astype("f4")[:, None], 1)
    column, right = np.divmod(np.outer(np.cos(_ANGLES), _RADII).astype("f4")[:, None], 1)
    # A sample beyond an edge comes from elsewhere in the image, and is sky like any other.
    corner = (y * width + x)[:, None] + (row.astype(int) * width + column.astype(int))
    upper, lower = (
        flat.take(left, mode="wrap") * (1 - right) + flat.take(left + 1, mode="wrap") * right
        for left in (corner, corner + width)
    )
    return median(upper * (1 - down) + lower * down)


def core_widths(sky: Sky, objects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give each source's full width at half its height above its surroundings, and that height.

    The surroundings begin where the profile levels off, so a star on a galaxy keeps its own width.
    A defect has no height.
    """
    profile = _profiles(sky, objects["xcpeak"], objects["ycpeak"])
    peak = np.maximum(sky.pixels[objects["ycpeak"], objects["xcpeak"]], profile[:, 0])

    # A star's profile has made nearly all of its fall at three times its half width.
    outer = np.minimum(np.arange(len(_RADII)) + 7, len(_RADII) - 1)
    floor = np.minimum.accumulate(profile, axis=1)[:, outer]
    share = (profile - floor) / np.maximum(peak[:, None] - floor, 1e-3)
    first, each = np.maximum(np.argmax(share < 0.5, axis=1), 1), np.arange(len(objects))
    above, below = share[each, first - 1], share[each, first]
    step = np.clip((above - 0.5) / np.maximum(above - below, 1e-3), -1, 1)
    widths = 2 * _RADII[first - 1] * (_RADII[1] / _RADII[0]) ** step
    heights = np.where(below < 0.5, peak - floor[each, first], 0)
    # The sharpest stars look like hot pixels, but for their wings.
    wings = profile[:, np.searchsorted(_RADII, 1.5)] - profile[:, np.searchsorted(_RADII, 4)]
    return widths, heights * ((widths > _ONE_PIXEL) | (wings > 1.5 + 0.01 * heights))


def find_seeing(sky: Sky, objects: np.ndarray, name: str, expected: float | None = None) -> float:
    """Give the FWHM in pixels, as twice the half-light radius of the bright stars.

    With ``expected``, from the field's other images, a sequence near that is preferred.
    """
    objects = objects[objects["flag"] & sep.OBJ_TRUNC == 0]
    objects = objects[np.argsort(-objects["cpeak"])[: 2 * _MOST_SOURCES]]
    widths, heights = core_widths(sky, objects)
    snr = 2 * heights
    order = np.argsort(-snr)[:_MOST_SOURCES]
    order = order[: max(_FEWEST_SOURCES, int(np.sum(snr[order] > 20)))]
    order = order[snr[order] > 4]
    # A few very sharp sources are cosmic rays, and only many are an undersampled image's stars.
    if np.sum(is_sharp := widths[order] < _SHARP) < _FEWEST_SOURCES and np.sum(~is_sharp) >= 3:
        order = order[~is_sharp]
    if (
        expected is not None
        and np.sum(near := np.abs(np.log(widths[order] / expected)) < 0.45) >= 3
    ):
        order = order[near]
    if len(order) < 3:
        raise TooFewStarsError(
            f"{name}: too few stars ({len(order)}) are bright enough to measure the seeing. "
            "Check the image, or use a deeper one."
        )

    width = find_sequence(widths[order], snr[order], 0.06, 0.3)
    stars = order[np.abs(np.log(widths[order] / width)) < np.log(_ALIKE)]
    x, y, size = objects["x"][stars], objects["y"][stars], 0.6 * width
    for subpixels in (1, 3):
        sizes = sep.flux_radius(
            sky.pixels, x, y, np.full(len(x), 3.5 * size), 0.5, mask=sky.mask, subpix=subpixels
        )[0]
        # Light from neighbours or a galaxy swells the half-light radius, and not the core.
        usable = (sizes > _SMALLEST_SIZE) & (sizes < np.maximum(widths[stars], 1.5))
        if usable.any():
            size = find_sequence(sizes[usable], snr[stars][usable], 0.06)
    return 2 * size


def find_trails(
    sky: Sky, objects: np.ndarray, threshold: float, name: str
) -> tuple[np.ndarray, float] | None:
    """If the stars are trails, which deblending has cut up, give them whole, and their length in pixels."""

    def brightest(found: np.ndarray) -> np.ndarray:
        return found[np.argsort(-found["flux"])[:_TRAILS_JUDGED]]

    def are_parallel(found: np.ndarray) -> bool:
        return bool(abs(np.mean(np.exp(2j * found["theta"]) * (1 - found["b"] / found["a"]))) > 0.3)

    if len(objects) < 5 or not are_parallel(brightest(objects)):
        return None
    whole = detect(sky, threshold, name, deblend=False)
    major, minor = (np.median(brightest(whole)[axis]) for axis in "ab")
    if major < _TRAILED * minor or not are_parallel(brightest(whole)):
        return None
    whole = whole[whole["a"] > 0.35 * major]
    # A line of length L has a variance of L² / 12, and a faint trail may still break into pieces.
    length, (x, y) = float(np.sqrt(12 * (major**2 - minor**2))), (whole["x"], whole["y"])
    along = np.exp(-0.5j * np.angle(np.mean(np.exp(2j * brightest(whole)["theta"]))))
    turned = (x + 1j * y) * along
    scaled = np.column_stack([turned.real / length, turned.imag / (2.5 * minor)])
    first, second, _ = close_pairs(scaled, scaled, 0.9)
    whole["x"], whole["y"] = (
        np.bincount(first, (values * whole["flux"])[second])
        / np.bincount(first, whole["flux"][second])
        for values in (x, y)
    )
    return np.delete(whole, first[whole["flux"][second] > whole["flux"][first]]), length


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
    points = np.column_stack([objects["x"], objects["y"]])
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
