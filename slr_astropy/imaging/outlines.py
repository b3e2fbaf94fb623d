"""Learn from the outlines of a chip's bright sources whether its stars are trailed or defocused.

An *outline* is the contour at a fifth of a source's peak. It is traced without deblending, so it
goes round a whole trail or ring, and it lies too high for faint neighbours or a galaxy to join it.
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import sep

from ..support.robust import median
from .background import Sky
from .detection import trace
from .profiles import on_circles
from .skirts import Skirts

# Where a number's comment gives no origin, it is a judgement.

#: The contour's share of the peak. It stays below the dim side of a ring that is uneven by ±60%.
_CONTOUR = 0.2
#: The contour is never lower than this, in σ, which is nearly three times the smoothed noise.
_LOWEST_CONTOUR = 1.0
#: A source is traced only if it is this high, in σ, so that its contour lies well below its top.
_LEAST_PEAK = 3.0
#: A source is looked for within these distances of its peak, in pixels, until it fits.
_REACHES = (16, 64, 256)
#: If this many of the brightest sources show no trail and no disc, no others are traced.
_FIRST_JUDGED = 8
#: Otherwise this many of the brightest are, some of which may be pieces of one ring.
_N_BRIGHTEST = 12
#: So are this many of the rest, down to the faintest, since all of the brightest may be saturated.
_N_FAINTER = 28
#: It takes this many sources to share a shape.
_FEWEST_ALIKE = 2
#: A smeared hot pixel's σ along its major axis, in pixels, is well below this.
_LONGEST_DEFECT = 2.0
#: The sizes of one chip's trails or discs agree within this factor.
_ALIKE = 1.2
#: A trail's outline is this many times longer than wide, as when a star has moved by 3 FWHM.
_TRAILED = 2.2
#: The trails of one chip are parallel within this angle, in radians.
_PARALLEL = 0.2
#: A disc's outline is less than this many times longer than wide.
_ROUND = 1.5
#: A smaller outline, in pixels, is too coarse to tell a disc from a star in focus.
_SMALLEST_DISC = 4.0
#: A source's middle and shoulder are read at these shares of its outline's radius.
_MIDDLE_AND_SHOULDER = np.array([0.2, 0.6])
#: A disc's shoulder exceeds this share of its middle. A Gaussian's is 0.60, and a Moffat's less.
_FLAT = 0.75
#: A disc's rim is looked for at these shares of its outline's radius, in steps of 1%.
_RIM_RADII = np.linspace(0.3, 1.3, 101)


class Trail(NamedTuple):
    """The shape of stars that moved during the exposure."""

    #: In pixels: the distance moved, and the σ of the light across the trail.
    length: float
    sigma: float
    #: From the x axis, in radians.
    angle: float


class Disc(NamedTuple):
    """The shape of defocused stars, which may be hollow."""

    #: The radius, in pixels, at which the light has fallen to half of its highest.
    rim: float


class _Outlines(NamedTuple):
    """Some outlines, as one array for each property."""

    #: The row of the source that was traced.
    rows: np.ndarray
    #: The middle of the box round the outline, as (x, y), and half of its mean side.
    middles: np.ndarray
    radii: np.ndarray
    #: The σ of the light along the major and minor axes, and the direction of the first.
    major: np.ndarray
    minor: np.ndarray
    angles: np.ndarray

    @classmethod
    def of(cls, traced: list[tuple[int, np.ndarray]]) -> "_Outlines":
        """Gather what `_brightest_outlines` yields."""
        records = np.concatenate([record for _, record in traced])
        low = np.column_stack([records["xmin"], records["ymin"]])
        high = np.column_stack([records["xmax"], records["ymax"]])
        return cls(
            rows=np.array([row for row, _ in traced]),
            middles=(low + high) / 2,
            radii=np.mean(high - low + 1, axis=1) / 2,
            major=records["a"],
            minor=records["b"],
            angles=records["theta"],
        )

    def are_long(self) -> np.ndarray:
        """Tell which are long enough to be trails."""
        return self.major > _TRAILED * self.minor

    def are_discs(self, sky: Sky) -> np.ndarray:
        """Tell which are round and wide, and flat or hollow in the middle."""
        is_disc = (self.major < _ROUND * self.minor) & (self.radii >= _SMALLEST_DISC)
        for index in np.flatnonzero(is_disc):
            radii = self.radii[index] * _MIDDLE_AND_SHOULDER
            middle, shoulder = median(on_circles(sky, self.middles[[index]], radii))[0]
            # A thin ring is dark at both, and far darker than its mean within the outline.
            is_hollow = middle < _LOWEST_CONTOUR
            is_disc[index] = is_hollow or shoulder > _FLAT * middle
        return is_disc

    def trail_of(self, chosen: np.ndarray) -> Trail:
        """Give the typical trail of the ``chosen`` outlines."""
        major = np.median(self.major[chosen])
        minor = np.median(self.minor[chosen])
        # A line of length L has a variance of L² / 12.
        length = np.sqrt(12 * (major**2 - minor**2))
        # A trail's angle repeats after half a turn, so the angles are doubled to be averaged.
        angle = np.angle(np.mean(np.exp(2j * self.angles[chosen]))) / 2
        return Trail(float(length), float(minor), float(angle))


def find_shape(sky: Sky, objects: np.ndarray, skirts: Skirts) -> Trail | Disc | None:
    """Give the shape of a chip's stars, or None if they are ordinary.

    Bad columns, bleeding, clipped cores and galaxies can each look like a trail or a disc. A shape
    is the stars' only if more sources share it, at one size, than are plainly smaller.

    Parameters
    ----------
    sky, objects, skirts
        The pixels, and sep's record and the skirt of each source.
    """
    is_doubtful = skirts.may_be_defects()
    # A sharp trail has no skirt beside it, but it is longer than any smeared pixel.
    is_point = is_doubtful & (objects["a"] < _LONGEST_DEFECT)
    # What counts of a hot pixel is the ring on which it may lie.
    is_point |= skirts.too_small_for_discs()
    heights = np.where(is_point, skirts.floor, objects["cpeak"])
    tracing = _brightest_outlines(sky, objects, heights)
    # Tracing is slow, so an ordinary chip is let go after its first few outlines.
    traced = list(islice(tracing, _FIRST_JUDGED))
    if len(traced) < _FEWEST_ALIKE:
        return None
    outlines = _Outlines.of(traced)
    if max(outlines.are_long().sum(), outlines.are_discs(sky).sum()) < _FEWEST_ALIKE:
        return None

    traced.extend(tracing)
    outlines = _Outlines.of(traced)
    is_sound = ~is_doubtful[outlines.rows]
    # Shape (outlines, outlines): each against every other.
    is_same_size = np.abs(np.log(outlines.major[:, None] / outlines.major)) < np.log(_ALIKE)
    is_parallel = np.abs(np.sin(outlines.angles[:, None] - outlines.angles)) < _PARALLEL

    discs = _majority(outlines, outlines.are_discs(sky), is_same_size, is_sound)
    if discs.any():
        outline_radius = float(np.median(outlines.radii[discs]))
        return Disc(_rim(sky, outlines.middles[discs], outline_radius))
    trails = _majority(outlines, outlines.are_long(), is_same_size & is_parallel, is_sound)
    if trails.any():
        return outlines.trail_of(trails)
    return None


def _brightest_outlines(
    sky: Sky, objects: np.ndarray, heights: np.ndarray
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield the row and the outline of one source after another, from the brightest down.

    Parameters
    ----------
    sky, objects
        The pixels, and sep's record of each source.
    heights
        For each source, the level in σ of which its contour is a share.
    """
    rows = np.flatnonzero(heights > _LEAST_PEAK)
    rows = rows[np.argsort(-objects["flux"][rows])]
    if len(rows) > _N_BRIGHTEST + _N_FAINTER:
        fainter = np.linspace(_N_BRIGHTEST, len(rows) - 1, _N_FAINTER).astype(int)
        rows = rows[np.union1d(np.arange(_N_BRIGHTEST), fainter)]
    sources = objects[rows]
    is_outlined = np.zeros(len(rows), bool)
    for index, row in enumerate(rows):
        if is_outlined[index]:
            continue
        contour = max(_CONTOUR * heights[row], _LOWEST_CONTOUR)
        for reach in _REACHES:
            record, is_inside = trace(sky, sources[index], contour, reach, sources)
            is_cut = np.any(record["flag"] & sep.OBJ_TRUNC)
            # The contour of a speck in a bright star's halo goes round that star again.
            is_repeat = np.any(is_inside & is_outlined)
            if is_repeat or not is_cut:
                break
        if is_repeat:
            continue
        is_outlined |= is_inside
        if len(record) and not is_cut:
            yield int(row), record


def _majority(
    outlines: _Outlines, has_shape: np.ndarray, is_alike: np.ndarray, is_sound: np.ndarray
) -> np.ndarray:
    """Tell which outlines form the largest group of one shape, if it outnumbers the smaller sources.

    Parameters
    ----------
    outlines, has_shape
        The outlines, and which of them have the shape in question.
    is_alike
        Shape (outlines, outlines): which pairs may be stars of one chip.
    is_sound
        Which are surely no defects. Only these count against the group.
    """
    # Each row is the group of those that are like one outline.
    groups = is_alike & has_shape & has_shape[:, None]
    members = groups[np.argmax(groups.sum(axis=1))]
    # Bad columns and clipped cores come in all sizes, and stars in one.
    if members.sum() >= max(_FEWEST_ALIKE, has_shape.sum() / 2):
        is_smaller = outlines.major < np.median(outlines.major[members]) / _ALIKE
        if members.sum() > np.sum(is_smaller & is_sound):
            return members
    return np.zeros(len(members), bool)


def _rim(sky: Sky, middles: np.ndarray, outline_radius: float) -> float:
    """Give the outermost radius, in pixels, at which some discs are half as bright as at their best.

    Parameters
    ----------
    sky, middles
        The pixels, and the (x, y) of each disc.
    outline_radius
        The typical radius of their outlines, in pixels.
    """
    radii = _RIM_RADII * outline_radius
    profiles = median(on_circles(sky, middles, radii))
    profile = median(profiles / profiles.max(axis=1, keepdims=True))
    return float(radii[profile >= profile.max() / 2].max())
