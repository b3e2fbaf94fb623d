"""Find a short list's *comparison stars* in a field: by their sky positions, or by their pixels.

A chart or a standard field has too few stars for the usual matching, which could not tell its matches
from chance ones.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..astrometry.position_errors import SolvedStars
from ..columns.bands import CLEAR, find_band
from ..columns.field import FieldStars
from ..matching.few_stars import LARGEST_SHIFT, MOST_STARS, StarList, identify_stars
from ..matching.pairing import TOLERANCE_SHARE, match_radius
from ..matching.warp import SkyMap
from ..support.neighbours import nearest
from ..support.sky import field_center, to_plane
from .stars import ReferenceStars

#: The bands on whose zeropoint an unfiltered camera is put, from the best. Observers of variable
#: stars call the second and the third CV and CR.
_BANDS_FOR_CLEAR = ("G", "V", "R", "r")
#: Of the sources near a pixel that was read off a picture, the brightest of this many is meant.
_CANDIDATES = 4
#: A source can be taken for a listed star only if its error is below this, in mag: an S/N of 11.
_LARGEST_ERROR = 0.1
#: A refusal gives the advice for a chart if the list has at most this many stars.
_MOST_ON_CHART = 30


class FoundStars(NamedTuple):
    """Which of a field's rows are which of a list's, and where that puts the field."""

    field_rows: np.ndarray
    list_rows: np.ndarray
    sky_map: SkyMap
    #: The same stars' places, if a map was solved for on them; None if the field's own WCS stands.
    solved: SolvedStars | None


def compared_band(band: str, listed: Sequence[str]) -> int | None:
    """Give the place among a list's bands of the one that a camera's band is compared with."""
    if band == CLEAR:
        return next((listed.index(name) for name in _BANDS_FOR_CLEAR if name in listed), None)
    # Gaia's G is not Sloan's g.
    return find_band(band, ["" if name == "G" else name for name in listed])


def is_short_list(stars: ReferenceStars) -> bool:
    """Tell whether a reference may be a chart's stars, and is no survey of the field."""
    return len(stars.sky) <= _MOST_ON_CHART


def is_chart(stars: ReferenceStars) -> bool:
    """Tell whether a reference is a list of chosen stars: short, and with no survey's columns."""
    return is_short_list(stars) and stars.survey is None and not {"G", "BP"} & set(stars.bands)


def missed_stars(places: np.ndarray, sources: np.ndarray, found: np.ndarray) -> np.ndarray:
    """List the rows of a chart that were not found, though they lie among the sources or have no place.

    A chart is often wider than the frame, and a star beyond the frame is not missed.

    Parameters
    ----------
    places, sources : `numpy.ndarray`
        The chart's stars and the field's sources, on one plane.
    found : `numpy.ndarray`
        The chart's rows that were found.
    """
    sources = sources[np.isfinite(sources).all(axis=1)]
    missed = []
    for row in np.setdiff1d(np.arange(len(places)), found):
        across, up = (sources - places[row]).T
        directions = np.sort(np.arctan2(up, across))
        gaps = np.diff(directions, append=directions[0] + 2 * np.pi)
        # Seen from outside the field, all its sources lie within half a turn.
        is_outside = gaps.max() > np.pi
        if not is_outside:
            missed.append(row)
    return np.array(missed, int)


def find_comparison_stars(
    field: FieldStars,
    stars: ReferenceStars,
    epoch: float | None,
    scale: float | None,
    least_tolerance: float = 0.0,
) -> FoundStars | None:
    """Find a list's stars by their sky positions, or give None if they cannot be told for sure.

    Parameters
    ----------
    field, stars
        The field's sources, and the list.
    epoch : float or None
        The year of the observation.
    scale : float or None
        For a field in pixels, a guess of the arcseconds in one.
    least_tolerance : float, optional
        How far off the field's positions may be, in its own units, if that is more than usual.
    """
    # Faint sources could not serve, and are so many that one would often lie at a star's place.
    is_clear = np.zeros(len(field.points), bool)
    for band, magnitudes in field.magnitudes.items():
        is_clear |= np.isfinite(magnitudes) & ~(field.errors[band] > _LARGEST_ERROR)
    is_placed = np.isfinite(field.merit) & np.isfinite(field.points).all(axis=1)
    ours = np.flatnonzero(is_clear & is_placed)
    ours = ours[np.argsort(field.merit[ours], kind="stable")]
    sky = stars.sky_at(epoch)
    theirs = np.flatnonzero(np.isfinite(sky).all(axis=1))
    if not (len(ours) and len(theirs)):
        return None
    points = field.points[ours]
    center = field_center(sky) if field.center is None else field.center
    plane = to_plane(sky, center)
    if field.center is not None:
        reach = np.linalg.norm(points, axis=1).max() + LARGEST_SHIFT
        theirs = theirs[np.linalg.norm(plane[theirs], axis=1) < reach]
    # Among more stars than a chart has, a true match would have shown as a pattern.
    if len(theirs) > MOST_STARS:
        return None
    theirs = theirs[np.argsort(stars.brightness[theirs], kind="stable")]

    has_wcs = field.center is not None
    diagonal = float(np.linalg.norm(np.ptp(points, axis=0)))
    tolerance = max(match_radius(None, has_wcs), TOLERANCE_SHARE * diagonal, least_tolerance)
    our_magnitudes, their_magnitudes = _shared_magnitudes(field, stars)
    found = identify_stars(
        StarList(points, our_magnitudes[ours]),
        StarList(plane[theirs], their_magnitudes[theirs]),
        tolerance,
        has_wcs=has_wcs,
        scale=scale,
    )
    if found is None:
        return None
    field_rows = ours[found.field_rows]
    list_rows = theirs[found.chart_rows]
    solved = None
    stands = has_wcs and np.array_equal(found.warp(points), points)
    if not stands:
        solved = SolvedStars(found.warp, field.points[field_rows], plane[list_rows], points)
    return FoundStars(field_rows, list_rows, SkyMap(center, found.warp), solved)


def _shared_magnitudes(field: FieldStars, stars: ReferenceStars) -> tuple[np.ndarray, np.ndarray]:
    """Give the field's magnitudes and the list's in the reddest band that both have, or else NaN."""
    for band in reversed(list(field.magnitudes)):
        column = compared_band(band, stars.bands)
        if column is not None:
            return field.magnitudes[band], stars.magnitudes[:, column]
    return np.full(len(field.points), np.nan), np.full(len(stars.sky), np.nan)


def find_by_pixels(
    field: FieldStars, pixels: np.ndarray, radius: float
) -> tuple[np.ndarray, np.ndarray]:
    """Give the rows of the field, and of a list of pixels in it, that are one star.

    Parameters
    ----------
    field, pixels
        The field's sources and the list's stars, both in the pixels of one image.
    radius : float
        How far from its star a pixel may lie.
    """
    ours = np.flatnonzero(np.isfinite(field.points).all(axis=1))
    theirs = np.flatnonzero(np.isfinite(pixels).all(axis=1))
    _, candidates = nearest(field.points[ours], pixels[theirs], _CANDIDATES, radius)
    merits = np.append(field.merit[ours], np.inf)[candidates]
    is_found = np.isfinite(merits).any(axis=1)
    chosen = np.take_along_axis(candidates, merits.argmin(axis=1)[:, None], axis=1)[is_found, 0]
    # Two of the list's stars on one source are a blend, which is neither of them.
    is_alone = np.bincount(chosen, minlength=1)[chosen] == 1
    return ours[chosen[is_alone]], theirs[is_found][is_alone]
