"""Pair two lists of points one to one, in a plane or on the sky."""

from __future__ import annotations

from typing import NamedTuple

import astropy.units as u
import numpy as np

from ..errors import InputError, TooFewStarsError
from ..support.neighbours import close_pairs, nearest
from ..support.sky import ARCSEC_PER_RADIAN, field_center, separation, unit_vectors
from ..support.types import Radius

_DEFAULT_ARCSEC, _DEFAULT_PIXELS = 1.0, 2.5
FEWEST_MATCHES = 5
#: A linear map misses a usual telescope's distortion by this share of the frame's diagonal.
TOLERANCE_SHARE = 1e-3
#: Rows within this share of the match radius, and within the next in mag, are one source.
REPEAT_SHARE = 0.6
_SAME_MAGNITUDE = 0.25


class Pairs(NamedTuple):
    """Indices of paired points, and for each list which points had more than one candidate."""

    first: np.ndarray
    second: np.ndarray
    first_ambiguous: np.ndarray
    second_ambiguous: np.ndarray

    def unambiguous(self) -> tuple[np.ndarray, np.ndarray]:
        """Give only the pairs with no other candidate on either side."""
        clear = ~(self.first_ambiguous[self.first] | self.second_ambiguous[self.second])
        return self.first[clear], self.second[clear]


def pair_points(first: np.ndarray, second: np.ndarray, radius: float) -> Pairs:
    """Pair points that are each other's nearest within a radius; NaN points pair with none."""
    rows = [np.flatnonzero(np.isfinite(points).all(axis=1)) for points in (first, second)]
    ambiguous = [np.zeros(len(points), bool) for points in (first, second)]
    if not (len(rows[0]) and len(rows[1])):
        return Pairs(rows[0][:0], rows[1][:0], *ambiguous)
    finite = first[rows[0]], second[rows[1]]
    near = []
    for side in (0, 1):
        distance, index = nearest(finite[1 - side], finite[side], 2, radius)
        crowded = np.isfinite(distance[:, 1])
        ambiguous[side][rows[side][crowded]] = True
        ambiguous[1 - side][rows[1 - side][index[crowded].ravel()]] = True
        near.append(np.where(np.isfinite(distance[:, 0]), index[:, 0], -1))
    mutual = np.flatnonzero((near[0] >= 0) & (near[1][near[0]] == np.arange(len(near[0]))))
    return Pairs(rows[0][mutual], rows[1][near[0][mutual]], *ambiguous)


def pair_on_sky(first: np.ndarray, second: np.ndarray, radius: float) -> Pairs:
    """Pair positions in degrees, anywhere on the sky, within a radius in arcseconds."""
    return pair_points(unit_vectors(first), unit_vectors(second), radius / ARCSEC_PER_RADIAN)


def spread(values: np.ndarray, rows: np.ndarray, fill: float) -> np.ndarray:
    """Give a list's values for every object, with ``fill`` where its row is -1."""
    return np.append(values, [fill])[rows]


def match_radius(radius: Radius, on_sky: bool) -> float:
    """Give a match radius in arcseconds, or in pixels if there is no sky."""
    if radius is None:
        return _DEFAULT_ARCSEC if on_sky else _DEFAULT_PIXELS
    unit = u.arcsec if on_sky else u.pix
    try:
        value = float(u.Quantity(radius, unit).value)
    except (TypeError, u.UnitsError) as error:
        raise InputError(f"These positions need a match radius in {unit}, not {radius}.") from error
    if not 0 < value < np.inf:
        raise InputError(f"The match radius must be positive, not {radius}.")
    return value


def pixel_tolerance(points: np.ndarray) -> float:
    """Give the distance within which an image's stars should agree with a map of them, in pixels."""
    diagonal = float(np.linalg.norm(np.ptp(points, axis=0)))
    return max(_DEFAULT_PIXELS, TOLERANCE_SHARE * diagonal)


def match_catalogs(
    sky: np.ndarray, other: np.ndarray, radius: Radius, name: str, fewest: int = FEWEST_MATCHES
) -> tuple[np.ndarray, np.ndarray]:
    """Give the rows of unambiguous pairs, after removing any shift of a few match radii.

    Parameters
    ----------
    sky, other : `numpy.ndarray`
        The positions of the field and of the other catalogue, in degrees.
    radius : `~astropy.units.Quantity`, float or None
        The match radius; 1 arcsec by default.
    name : str
        What to call the other catalogue in messages.
    fewest : int, optional
        Fewer pairs than this are an error.
    """
    reach = match_radius(radius, on_sky=True)
    first, second = pair_on_sky(sky, other, 4 * reach).unambiguous()
    shifted = sky
    if len(first) >= FEWEST_MATCHES:
        offsets = (other[second] - sky[first] + 180) % 360 - 180
        shifted = sky + np.median(offsets, axis=0)
    candidates = [
        pair_on_sky(positions, other, reach).unambiguous() for positions in (sky, shifted)
    ]
    first, second = max(candidates, key=lambda pairs: len(pairs[0]))
    if len(first) < fewest:
        apart = float(separation(field_center(sky), field_center(other))) if len(other) else np.nan
        where = (
            f"the two fields' centres are {apart:.3g} deg apart" if len(other) else "it is empty"
        )
        raise TooFewStarsError(
            f"Too few matches with {name}: {len(first)} within {reach:g} arcsec, where {fewest} "
            f"are needed; {where}. Check that it covers this field, and the field's astrometry."
        )
    return first, second


def find_repeats(sky: np.ndarray, magnitudes: np.ndarray | None, reach: float) -> np.ndarray:
    """Tell which rows list a source again: they lie within ``reach`` arcsec of a fuller or earlier row.

    Two rows whose ``magnitudes`` differ are two sources.
    """
    rows = np.flatnonzero(np.isfinite(sky).all(axis=1))
    points = unit_vectors(sky[rows])
    first, second, _ = close_pairs(points, points, reach / ARCSEC_PER_RADIAN)
    first, second = rows[first[first < second]], rows[second[first < second]]
    if magnitudes is not None:
        difference = np.fmin.reduce(np.abs(magnitudes[first] - magnitudes[second]), axis=1)
        counts = np.isfinite(magnitudes).sum(axis=1)
        second = np.where(counts[second] > counts[first], first, second)[
            ~(difference > _SAME_MAGNITUDE)
        ]
    return np.isin(np.arange(len(sky)), second)


def match_once(
    sky: np.ndarray,
    magnitudes: np.ndarray | None,
    other: np.ndarray,
    theirs: np.ndarray,
    radius: Radius,
    name: str,
) -> tuple[np.ndarray, np.ndarray]:
    """Do the work of `match_catalogs`, where either list may repeat its sources.

    Parameters
    ----------
    sky, magnitudes
        The field's positions and, if they are at hand, its magnitudes.
    other, theirs
        The same for the other catalogue.
    radius, name
        As for `match_catalogs`.
    """
    reach, center = match_radius(radius, on_sky=True), field_center(sky)
    near = np.flatnonzero(
        separation(other, center) < np.nanmax(separation(sky, center)) + reach / 600
    )
    near = (
        near[~find_repeats(other[near], theirs[near], REPEAT_SHARE * reach)]
        if len(near)
        else np.arange(len(other))
    )
    single = np.flatnonzero(~find_repeats(sky, magnitudes, REPEAT_SHARE * reach))
    first, second = match_catalogs(sky[single], other[near], radius, name)
    return single[first], near[second]
