"""The first look at a chip: remove its sky and defects, and find its sources, seeing and saturation.

Nothing is measured here. `stars` and the scene take what this finds.
"""

from typing import NamedTuple

import numpy as np

from .background import Sky, subtract_sky
from .cosmic_rays import SHARPEST, fill_gaps, refill, remove_spikes
from .detection import detect, find_seeing, find_spikes, find_trails
from .detector import MARGIN, find_saturation, header_saturation
from .frames import Frame
from .options import ImageOptions
from .stars import centroids

#: Below this FWHM, in pixels, a real star can be as sharp as a cosmic ray.
_UNDERSAMPLED = 2.0
#: Sources are detected again if the seeing reveals more defects than this.
_MANY_DEFECTS = 20
#: The defects must also exceed this share of the sources.
_DEFECT_SHARE = 0.1


class FirstLook(NamedTuple):
    """What a chip shows before any star is measured."""

    sky: Sky
    #: sep's record of each source, and its (x, y).
    objects: np.ndarray
    points: np.ndarray
    #: Which sources are hot pixels or cosmic rays, and which are saturated.
    is_spike: np.ndarray
    is_saturated: np.ndarray
    #: In pixels: the stars' width, and that to which defects were compared, which for a trail is less.
    fwhm: float
    core_fwhm: float
    #: The saturation level, in the units of `sky`; infinite if there is no sign of one.
    saturation: float


def _first_sky(frame: Frame) -> Sky:
    """Remove the sky, and mend what can be mended whatever the seeing is."""
    sky = subtract_sky(frame)
    fill_gaps(sky)
    remove_spikes(sky, SHARPEST)
    return sky


def _mend(sky: Sky, fwhm: float) -> int:
    found = remove_spikes(sky, fwhm) if fwhm > _UNDERSAMPLED else 0
    refill(sky, fwhm)
    return found


def mended_sky(frame: Frame, core_fwhm: float) -> Sky:
    """Give a chip's pixels just as `first_look` left them."""
    sky = _first_sky(frame)
    _mend(sky, core_fwhm)
    return sky


def first_look(frame: Frame, options: ImageOptions, seeing: float | None) -> FirstLook:
    """Find a chip's sources.

    Parameters
    ----------
    frame, options
        The chip, and how to measure it.
    seeing : float or None
        The FWHM, in pixels, that the field's other images suggest.
    """
    sky = _first_sky(frame)
    objects = detect(sky, options.threshold, frame.name)
    fwhm = find_seeing(sky, objects[~find_spikes(sky, objects)], frame.name, seeing)
    if _mend(sky, fwhm) > max(_MANY_DEFECTS, _DEFECT_SHARE * len(objects)):
        objects = detect(sky, options.threshold, frame.name)
    # A source whose peak has since been filled was a defect itself.
    spikes = find_spikes(sky, objects) | (
        sky.pixels[objects["ypeak"], objects["xpeak"]] < 0.3 * objects["peak"]
    )
    spikes &= fwhm > _UNDERSAMPLED
    core_fwhm, trails = fwhm, find_trails(sky, objects, options.threshold, frame.name)
    if trails is not None:
        objects, fwhm = trails[0], float(np.hypot(fwhm, 0.55 * trails[1]))
        spikes = find_spikes(sky, objects)
    points = (
        np.column_stack([objects["x"], objects["y"]]) if trails else centroids(sky, objects, fwhm)
    )

    stated = options.saturation or header_saturation(frame.header)
    level = (min(stated or np.inf, frame.ceiling) - sky.level) / sky.unit
    clipped, saturated = find_saturation(sky, points, objects["peak"] * ~spikes, fwhm)
    if options.saturation is None:
        # A card left over from before the image was rescaled can lie below the sky.
        level = min(level if level > 20 else np.inf, clipped)
    saturated |= objects["peak"] * ~spikes > MARGIN * level
    return FirstLook(sky, objects, points, spikes, saturated, fwhm, core_fwhm, level)
