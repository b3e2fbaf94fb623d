"""Measure the seeing on a chip's stars: the most compact sequence of sources that are no defects."""

from typing import NamedTuple

import numpy as np
import sep

from ..errors import TooFewStarsError
from ..support.robust import median
from .background import Sky
from .profiles import in_squares, on_circles
from .psf import find_sequence
from .skirts import Skirts

#: The seeing is measured on at most this many sources.
_MOST_SOURCES = 150
#: If possible it is measured on at least this many.
_FEWEST_SOURCES = 10
#: It cannot be measured on fewer than this.
_FEWEST_STARS = 3
#: A source of this S/N has a width that is good to about a tenth.
_BRIGHT = 20
#: One below this S/N has no width to speak of.
_FAINTEST = 4
#: Nothing real is sharper than this half-light radius, in pixels.
_SMALLEST_SIZE = 0.6
#: The width that `core_widths` finds, in pixels, is below this for a hot pixel.
_ONE_PIXEL = 1.35
#: It is below this for a cosmic ray.
_SHARP = 1.8
#: It is below this for a hot pixel that was interpolated twice, which is 2 pixels wide.
_WIDEST_SMEAR = 2.6
#: `Skirts.floor` is read about this many pixels from a source's peak.
_FLOOR_DISTANCE = 3.3
#: Sources whose widths are within this factor of the stars' may be stars.
_ALIKE = 1.25
#: The widths of one chip's bright stars scatter by about this share.
_SPREAD = 0.06
#: A pile of widths may be the stars if it reaches this share of the highest pile.
_LEAST_PILE = 0.3
#: A sequence of this many stars is believed, whatever the field's other images show.
_CONVINCING = 5
#: The other images' seeing is looked for within this factor, as a star's core is narrower than it.
_NEAR_EXPECTED = 1.57
#: A star's host is read this many of its core's widths away, just beyond the light that is summed.
_HOST_DISTANCE = 2.5
#: A Moffat profile with β = 2 still has about this share of its height there.
_OWN_WINGS = 0.01
#: Of the sources within a factor of two of the stars' width, at least this share agree with it.
_LEAST_AGREEING = 0.4
#: Twice the half-light radius over the core's width is 1.3 for most stars, and above this for a galaxy.
_BROADEST_WINGS = 1.5
#: The radii, in pixels, at which a profile is sampled.
_RADII = np.geomspace(0.364, 30, 28)


class Seeing(NamedTuple):
    """The width of a chip's stars."""

    #: In pixels: twice the half-light radius.
    fwhm: float
    #: The rows of the stars that gave it.
    stars: np.ndarray


class _Candidates(NamedTuple):
    """Bright sources that may be stars, the brightest first."""

    rows: np.ndarray
    widths: np.ndarray
    snr: np.ndarray

    def where(self, chosen: np.ndarray) -> "_Candidates":
        return _Candidates(self.rows[chosen], self.widths[chosen], self.snr[chosen])

    def near(self, width: float, factor: float) -> "_Candidates":
        return self.where(np.abs(np.log(self.widths / width)) < np.log(factor))

    def pile(self) -> float:
        return find_sequence(self.widths, self.snr, _SPREAD, _LEAST_PILE)


def core_widths(sky: Sky, objects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give each source's full width at half its height above its surroundings, and that height.

    The surroundings begin where the profile levels off, so a star on a galaxy keeps its own width.
    A defect has no height.
    """
    peaks = np.column_stack([objects["xcpeak"], objects["ycpeak"]])
    profile = median(on_circles(sky, peaks, _RADII))
    peak = np.maximum(sky.pixels[objects["ycpeak"], objects["xcpeak"]], profile[:, 0])

    # A star's profile has made nearly all of its fall at three times its half width.
    outer = np.minimum(np.arange(len(_RADII)) + 7, len(_RADII) - 1)
    floor = np.minimum.accumulate(profile, axis=1)[:, outer]
    share = (profile - floor) / np.maximum(peak[:, None] - floor, 1e-3)
    first = np.maximum(np.argmax(share < 0.5, axis=1), 1)
    each = np.arange(len(objects))
    above = share[each, first - 1]
    below = share[each, first]
    step = np.clip((above - 0.5) / np.maximum(above - below, 1e-3), -1, 1)
    widths = 2 * _RADII[first - 1] * (_RADII[1] / _RADII[0]) ** step
    heights = np.where(below < 0.5, peak - floor[each, first], 0)
    # The sharpest stars look like hot pixels, but for their wings.
    wings = profile[:, np.searchsorted(_RADII, 1.5)] - profile[:, np.searchsorted(_RADII, 4)]
    return widths, heights * ((widths > _ONE_PIXEL) | (wings > 1.5 + 0.01 * heights))


def find_seeing(
    sky: Sky,
    objects: np.ndarray,
    skirts: Skirts,
    is_spike: np.ndarray,
    name: str,
    expected: float | None = None,
) -> Seeing:
    """Find the bright stars, and measure their width.

    Parameters
    ----------
    sky, objects, skirts
        The pixels, and sep's record and the skirt of each source.
    is_spike
        Which sources are already known to be defects.
    name
        What to call the image in messages.
    expected
        The FWHM, in pixels, of the field's other images. It decides only where this one has few stars.
    """
    is_usable = ~is_spike & (objects["flag"] & sep.OBJ_TRUNC == 0)
    is_doubtful = skirts.may_be_defects()
    highest = np.argsort(-objects["cpeak"])[:_MOST_SOURCES]
    doubtful = highest[is_doubtful[highest]]
    # Smeared hot pixels may be so many and so high that no star is among the brightest sources.
    # But the sharpest stars have no skirts either, and then the sources with skirts are galaxies.
    if len(doubtful) and skirts.are_bare(doubtful):
        with_skirts = _brightest(sky, objects, is_usable & ~is_doubtful)
        with_skirts = with_skirts.where(~_are_perched(with_skirts, skirts))
        if len(with_skirts.rows) >= _FEWEST_STARS:
            stars = _stars_among(with_skirts, is_doubtful, expected)
            fwhm = 2 * _half_light_radius(sky, objects, stars)
            if _are_like_stars(stars, with_skirts, fwhm):
                return Seeing(fwhm, stars.rows)

    candidates = _brightest(sky, objects, is_usable)
    # A few very sharp sources are cosmic rays, and only many are an undersampled image's stars.
    is_sharp = (candidates.widths < _SHARP) & is_doubtful[candidates.rows]
    if is_sharp.sum() < _FEWEST_SOURCES and np.sum(~is_sharp) >= _FEWEST_STARS:
        candidates = candidates.where(~is_sharp)
    if len(candidates.rows) < _FEWEST_STARS:
        raise TooFewStarsError(
            f"{name}: too few stars ({len(candidates.rows)}) are bright enough to measure the "
            "seeing. Check the image, or use a deeper one."
        )
    stars = _stars_among(candidates, is_doubtful, expected)
    return Seeing(2 * _half_light_radius(sky, objects, stars), stars.rows)


def _are_perched(candidates: _Candidates, skirts: Skirts) -> np.ndarray:
    """Tell which sharp sources lie on more light than their own, as a hot pixel on a star does."""
    # No real star has broader wings than a Moffat profile with β = 2.
    own_share = (1 + (np.sqrt(2) - 1) * (2 * _FLOOR_DISTANCE / candidates.widths) ** 2) ** -2
    own_light = own_share * candidates.snr / 2
    return (candidates.widths < _WIDEST_SMEAR) & (skirts.floor[candidates.rows] > own_light + 1)


def _stars_among(
    candidates: _Candidates, is_doubtful: np.ndarray, expected: float | None
) -> _Candidates:
    """Give the chip's own sequence, unless it is short and a longer one has the ``expected`` width."""
    stars = candidates.near(_width_of_stars(candidates, is_doubtful[candidates.rows]), _ALIKE)
    if expected is None or len(stars.rows) >= _CONVINCING:
        return stars
    near = candidates.near(expected, _NEAR_EXPECTED)
    if len(near.rows) < _FEWEST_STARS:
        return stars
    as_expected = near.near(near.pile(), _ALIKE)
    if len(as_expected.rows) > len(stars.rows):
        return as_expected
    return stars


def _are_like_stars(stars: _Candidates, candidates: _Candidates, fwhm: float) -> bool:
    """Tell whether a pile among some candidates has one width and a star's profile, as galaxies have not."""
    width = float(np.median(stars.widths))
    n_agreeing = len(stars.near(width, 1 + 2 * _SPREAD).rows)
    n_about = len(candidates.near(width, 2.0).rows)
    if n_agreeing < _LEAST_AGREEING * n_about:
        return False
    # A few galaxies may agree by chance. Many do not, and hot pixels can swell the stars' wings.
    return n_agreeing >= _FEWEST_SOURCES or fwhm < _BROADEST_WINGS * width


def _brightest(sky: Sky, objects: np.ndarray, is_usable: np.ndarray) -> _Candidates:
    """Measure the usable sources that stand highest above their surroundings."""
    rows = np.flatnonzero(is_usable)
    rows = rows[np.argsort(-objects["cpeak"][rows])[: 2 * _MOST_SOURCES]]
    widths, heights = core_widths(sky, objects[rows])
    snr = 2 * heights
    order = np.argsort(-snr)[:_MOST_SOURCES]
    order = order[: max(_FEWEST_SOURCES, int(np.sum(snr[order] > _BRIGHT)))]
    return _Candidates(rows, widths, snr).where(order[snr[order] > _FAINTEST])


def _width_of_stars(candidates: _Candidates, is_doubtful: np.ndarray) -> float:
    """Give the width on which the stars pile up, even if a galaxy's knots far outnumber them."""
    width = candidates.pile()
    # Only a defect is sharper than a star, so a few sharper sources that agree, and are sound, win.
    is_sound = ~is_doubtful & (candidates.snr > _BRIGHT) & (candidates.widths > _SHARP)
    sharper = candidates.where(is_sound & (candidates.widths < width / _ALIKE))
    if len(sharper.rows) < _FEWEST_STARS:
        return width
    sharper_width = sharper.pile()
    n_agreeing = len(sharper.near(sharper_width, 1 + 1.5 * _SPREAD).rows)
    # Where the focus changes across the chip, the sharpest stars are only the end of one sequence.
    n_between = len(candidates.near(sharper_width * (1 + 3 * _SPREAD), 1 + 1.5 * _SPREAD).rows)
    if n_agreeing >= _FEWEST_STARS and n_agreeing > n_between:
        return sharper_width
    return width


def _half_light_radius(sky: Sky, objects: np.ndarray, stars: _Candidates) -> float:
    """Give the radius, in pixels, that holds half of the light of some stars."""
    width = float(np.median(stars.widths))
    points = np.column_stack([objects["x"], objects["y"]])[stars.rows]
    peaks = np.column_stack([objects["xcpeak"], objects["ycpeak"]])[stars.rows]
    # On a galaxy, a star's detection takes in some of it, and its mean position is drawn away.
    is_drawn = np.linalg.norm(points - peaks, axis=1) > width
    points[is_drawn] = peaks[is_drawn]

    # A host's light would swell the radius. What a star's own wings may put there is left in.
    around = median(on_circles(sky, points, np.array([_HOST_DISTANCE * width])))[:, 0]
    host = np.maximum(around - _OWN_WINGS * stars.snr / 2 - 0.5, 0)
    reach = int(3.5 * width) + 2
    squares = in_squares(sky, points, reach) - host[:, None, None].astype("f4")
    # The squares are stacked into one image, for sep.
    side = 2 * reach + 1
    stacked = squares.reshape(-1, side)
    x, y = (points - np.rint(points) + reach).T
    y += side * np.arange(len(y))

    # Light from neighbours swells the half-light radius too, and not the core.
    largest = np.maximum(stars.widths, 1.5)
    largest[host > 0] *= _BROADEST_WINGS / 2
    size = 0.6 * width
    for subpixels in (1, 3):
        whole = np.full(len(x), min(3.5 * size, reach - 1))
        sizes, _ = sep.flux_radius(stacked, x, y, whole, 0.5, subpix=subpixels)
        usable = (sizes > _SMALLEST_SIZE) & (sizes < largest)
        if usable.any():
            size = find_sequence(sizes[usable], stars.snr[usable], _SPREAD)
    return size
