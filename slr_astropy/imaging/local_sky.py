"""The sky under the stars, mapped on the image less its stars.

`background` takes off a sky that is smooth enough to leave galaxies whole. A star also lies on halos,
on galaxies and on a cluster's unresolved stars, which this finer map follows.
"""

from dataclasses import replace

import numpy as np

from .psf_template import Template
from .smoothing import Smoothed

#: The smoothed image is sampled at every third cell, 1.5 FWHM apart, where its noise is independent.
_SPACING = 3
#: A star is subtracted from this many samples on each side of it, which reach about 6 FWHM.
_STAR_REACH = 4
#: Its profile is looked up in steps of this many samples, which moves a value by a few percent at most.
_RADIUS_STEP = 0.04


def map_local_sky(
    smoothed: Smoothed, template: Template, points: np.ndarray, flux: np.ndarray
) -> Smoothed:
    """Map the level of a chip's smoothed image, less its stars.

    Parameters
    ----------
    smoothed, template
        The image, and the shape of its stars.
    points, flux : `numpy.ndarray`
        Every source's (x, y) and flux.
    """
    samples = _samples_of(smoothed)
    # Places are counted in samples here.
    places = (points + 0.5) / samples.step - 0.5
    nearest = np.clip(np.rint(places), 0, np.array(samples.values.shape[::-1]) - 1)
    squares = (np.arange(-_STAR_REACH, _STAR_REACH + 1) - (places - nearest)[..., None]) ** 2
    distances = np.sqrt(squares[:, 1, :, None] + squares[:, 0, None], dtype="f4")

    radii = np.arange(0, _STAR_REACH, _RADIUS_STEP)
    profile = template.blurred_profile(radii * samples.step, smoothed.blur)
    profile = np.append(profile, 0).astype("f4")
    light = profile.take(np.rint(distances / _RADIUS_STEP).astype(int), mode="clip")
    light *= flux.astype("f4")[:, None, None]

    left = np.pad(samples.values, _STAR_REACH)
    x, y = nearest.astype(int).T
    steps = np.arange(2 * _STAR_REACH + 1)
    flat = (y[:, None, None] + steps[:, None]) * left.shape[1] + x[:, None, None] + steps
    np.subtract.at(left.reshape(-1), flat.ravel(), light.ravel())
    inside = slice(_STAR_REACH, -_STAR_REACH)
    return _level_of(replace(samples, values=left[inside, inside]))


def map_rough_sky(smoothed: Smoothed) -> Smoothed:
    """Map the level of a chip's smoothed image before the shape of its stars is known."""
    return _level_of(_samples_of(smoothed))


def _samples_of(smoothed: Smoothed) -> Smoothed:
    middle = _SPACING // 2
    values = smoothed.values[middle::_SPACING, middle::_SPACING]
    return replace(smoothed, values=values, step=_SPACING * smoothed.step)


def _level_of(samples: Smoothed) -> Smoothed:
    """Take medians over nine by nine samples.

    A sample is the mean of about a star's own area, and so includes the sources that are too faint
    to detect, as a star does. The medians ignore those that hold a galaxy or what is left of a star.
    """
    # The last block of three is filled up by reflection, and even a tiny chip has two.
    padding = [(0, max(-side % 3, 6 - side)) for side in samples.values.shape]
    blocks = _median_of_nine(np.pad(samples.values, padding, "symmetric"), stride=3)
    values = _median_of_nine(np.pad(blocks, 1, "reflect"), stride=1)
    return replace(samples, values=values, step=3 * samples.step)


def _median_of_nine(cells: np.ndarray, stride: int) -> np.ndarray:
    """Give the median of three by three cells, for squares that lie ``stride`` cells apart.

    SciPy's median filter gives the same, but its import would add a tenth to the whole command.
    """
    thirds = [slice(0, -2, stride), slice(1, -1, stride), slice(2, None, stride)]
    # With each column of three in order, the median is the middle one of three candidates.
    low, middle, high = _in_order(*(cells[rows] for rows in thirds))
    highest_low = _in_order(*(low[:, columns] for columns in thirds))[2]
    middle_middle = _in_order(*(middle[:, columns] for columns in thirds))[1]
    lowest_high = _in_order(*(high[:, columns] for columns in thirds))[0]
    return _in_order(highest_low, middle_middle, lowest_high)[1]


def _in_order(
    first: np.ndarray, second: np.ndarray, third: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the lowest, the middle and the highest of three arrays, element by element."""
    lower = np.minimum(first, second)
    higher = np.maximum(first, second)
    middle = np.maximum(lower, np.minimum(higher, third))
    return np.minimum(lower, third), middle, np.maximum(higher, third)
