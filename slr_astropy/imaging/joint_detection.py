"""Find the sources that only all of a field's exposures together can show.

No image is resampled. Each one's weak peaks are looked up in all the others, and climbed from there.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..matching.warp import Warp
from ..support.neighbours import close_pairs, nearest
from .smoothing import Smoothed

#: Several exposures are searched to this share of the threshold, as they bring no more noise than one.
_JOINT_SHARE = 0.88
#: A peak of one exposure is followed up from this share of the threshold.
_CANDIDATE_SHARE = 0.48
#: In FWHM: how far a new source must be from any other, and where its light must have fallen.
_APART = 1.5
_RING = 2.0
#: The sources that say how much each exposure counts are those fainter than this S/N.
_FAINT = 20.0
_COMPASS = np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)], float)


class View(NamedTuple):
    """One chip's significance, with the maps between its pixels and the field's plane."""

    significance: Smoothed
    to_plane: Warp
    to_pixels: Warp
    #: The place of its band among the field's, from 0 for the bluest to 1 for the reddest.
    redness: float


def find_faint_sources(
    views: Sequence[View], known: np.ndarray, fwhm: float, threshold: float
) -> np.ndarray:
    """Give the positions, in the field's plane, of the significant peaks that are not yet known.

    The exposures are summed with the weights that suit the field's usual faint source, and again
    with those for a red one, such as a distant cluster's galaxy.

    Parameters
    ----------
    views : sequence of `View`
        Every chip of every exposure.
    known : `numpy.ndarray`
        The sources that single exposures found.
    fwhm : float
        The usual seeing, in units of the plane.
    threshold : float
        The significance that one exposure needs, in σ.
    """

    def heights(places: np.ndarray) -> np.ndarray:
        return np.stack(
            [view.significance.at(view.to_pixels(places.reshape(-1, 2))) for view in views], axis=-1
        ).reshape(*places.shape[:-1], len(views))

    seen = heights(known[:: 1 + len(known) // 1000])
    usual = (
        np.ma.median(
            np.ma.masked_invalid(seen[np.fmax.reduce(seen, axis=1) < _FAINT]), axis=0
        ).filled(1.0)
        if len(seen)
        else np.ones(len(views))
    )
    weights = np.maximum(usual, 0.1)[:, None] * [[1, 0.05 + view.redness**1.5] for view in views]

    def joint(places: np.ndarray) -> np.ndarray:
        each = heights(places)
        return np.max(
            np.nan_to_num(each) @ weights / np.sqrt(np.isfinite(each) @ weights**2 + 1e-9), axis=-1
        )

    least = threshold * (_JOINT_SHARE if len(views) > 1 else 1)
    places = np.vstack(
        [view.to_plane(view.significance.peaks(_CANDIDATE_SHARE * threshold)) for view in views]
    )
    places = places[joint(places) > least - 0.7]
    places = places[np.isinf(nearest(known, places, 1, _APART * fwhm)[0][:, 0])]
    for _ in range(2):
        middle, right, left, up, down = joint(places[:, None] + 0.4 * fwhm * _COMPASS).T
        slope, bend = (
            np.array([right - left, up - down]) / 2,
            2 * middle - np.array([right + left, up + down]),
        )
        places = places + 0.4 * fwhm * np.clip(slope / np.maximum(bend, 0.1), -1, 1).T
    peak = joint(places)
    places, peak = places[peak > least], peak[peak > least]
    # A bump on a bright source's wings, or on a spike, does not stand above its surroundings.
    angles = np.arange(8) * np.pi / 4
    ring = np.sort(
        joint(places[:, None] + _RING * fwhm * np.column_stack([np.cos(angles), np.sin(angles)])),
        axis=1,
    )
    is_new = (peak - np.maximum(ring[:, 3:5].mean(axis=1) - 1.2, 0) > least) & (ring[:, -2] < peak)
    is_new &= np.isinf(nearest(known, places, 1, _APART * fwhm)[0][:, 0])
    places, peak = places[is_new], peak[is_new]
    places = places[np.argsort(-peak, kind="stable")]
    first, second, _ = close_pairs(places, places, _APART * fwhm)
    return np.delete(places, second[first < second], axis=0)
