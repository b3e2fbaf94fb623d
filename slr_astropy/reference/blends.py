"""Add to a reference's stars the light of the neighbours that share their aperture in the camera.

A wide-field camera measures as one star what Gaia lists as several. Compared with the brightest of
them alone, every star seems too bright, and the faint ones most of all, as if the detector were not
linear. `aperture_size` finds from the stars how far the aperture reaches.
"""

from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import QTable

from ..columns.field import BlendNote
from ..columns.photometry import Photometry
from ..matching.pairing import REPEAT_SHARE, find_repeats
from ..support.neighbours import close_pairs, nearest
from ..support.robust import median
from ..support.sky import ARCSEC_PER_RADIAN, facing_vectors, field_center
from .aperture_size import FEWEST_STARS, Neighbours, find_aperture, is_well_measured

#: The aperture is found on at most this many stars, which fix its radius to a few per cent.
_MOST_STARS = 800
#: Neighbours are looked for this far, in arcseconds: five pixels of a 35 mm lens on a usual sensor.
_FARTHEST = 150.0
#: In a crowd they are looked for only until a star has this many, so that the search stays quick.
_MOST_NEIGHBOURS = 200
#: How crowded the reference is, is counted within this many arcseconds of the stars.
_COUNTING_RADIUS = 15.0
#: A star counts as blended if its neighbours add this much, in mag: the usual error of a flat field.
_NOTABLE_BLEND = 0.01
#: The output's column of what the neighbours add to each star.
_COLUMN = "slr_ref_blend"


class MatchedLists(NamedTuple):
    """A field and a reference whose stars have been matched."""

    #: The positions of all the field's rows, and of all the reference's, in degrees.
    sky: np.ndarray
    reference_sky: np.ndarray
    #: The rows of each that are one star.
    ours: np.ndarray
    theirs: np.ndarray
    #: The match radius, in arcseconds.
    radius: float


class Blends(NamedTuple):
    """What the neighbours add to each matched star."""

    #: Shape (matches, reference's bands): how much brighter they make it, in mag.
    added: np.ndarray
    note: BlendNote

    def applied(self, magnitudes: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Turn the matched stars' own magnitudes and errors into those of their blends."""
        return magnitudes - self.added, np.hypot(errors, self.note["error_share"] * self.added)


def find_blends(
    lists: MatchedLists, photometry: Photometry, trusted: np.ndarray, listed: np.ndarray
) -> Blends | None:
    """Give the light that neighbours add to the matched stars, or None if the camera shows none.

    Parameters
    ----------
    lists : `MatchedLists`
        The positions, and the matches.
    photometry : `Photometry`
        The camera's magnitudes, for every row of the field.
    trusted : `numpy.ndarray`
        Shape (reference's rows, bands), with NaN for every magnitude that cannot be trusted.
    listed : `numpy.ndarray`
        The same, before any flag or limit was applied.
    """
    is_usable = is_well_measured(photometry)[lists.ours]
    camera = np.where(is_usable, photometry.magnitudes[lists.ours], np.nan)
    reference = trusted[lists.theirs]
    usable = np.flatnonzero(is_usable.any(axis=1) & np.isfinite(reference).any(axis=1))
    if len(usable) < FEWEST_STARS:
        return None

    light = complete_magnitudes(trusted, listed)
    # Stars of every brightness are taken, in an order that does not depend on the table's.
    usable = usable[np.argsort(light[lists.theirs[usable], 0], kind="stable")]
    sample = usable[:: int(np.ceil(len(usable) / _MOST_STARS))]
    sampled = lists._replace(ours=lists.ours[sample], theirs=lists.theirs[sample])
    farthest = _search_radius(sampled)
    fit = find_aperture(
        list_neighbours(sampled, light, farthest),
        camera[sample],
        photometry.errors[sampled.ours],
        reference[sample],
        lists.sky[sampled.ours],
    )
    if fit is None:
        return None

    aperture = fit.aperture
    added = list_neighbours(lists, light, min(aperture.reach, farthest)).added(aperture)
    note = BlendNote(
        radius_arcsec=aperture.radius,
        sharpness=aperture.sharpness,
        holds_listed=aperture.holds_listed,
        n_blended=int(np.sum(np.median(added, axis=1) > _NOTABLE_BLEND)),
        median_added=float(np.median(added)),
        error_share=fit.error_share,
        scatter_before=fit.scatter_before,
        scatter_after=fit.scatter_after,
    )
    return Blends(added, note)


def write_blend_column(output: QTable, rows: np.ndarray, blends: Blends | None) -> None:
    """Note at a table's matched ``rows`` what neighbours add, as a median over the reference's bands."""
    # The table may be the output of an earlier run, on another reference.
    if _COLUMN in output.colnames:
        output.remove_column(_COLUMN)
    if blends is not None:
        column = np.full(len(output), np.nan)
        column[rows] = np.median(blends.added, axis=1)
        output[_COLUMN] = column * u.mag


def _search_radius(lists: MatchedLists) -> float:
    """Give the distance to which the matched stars' neighbours are listed, in arcseconds."""
    stars, _, _ = _pairs_within(lists, _COUNTING_RADIUS)
    per_star = len(stars) / len(lists.ours)
    if not per_star:
        return _FARTHEST
    return min(_FARTHEST, _COUNTING_RADIUS * float(np.sqrt(_MOST_NEIGHBOURS / per_star)))


def _pairs_within(lists: MatchedLists, within: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the match, the reference's row and their distance, for every other row near a matched star."""
    center = field_center(lists.sky[lists.ours])
    placed = np.flatnonzero(np.isfinite(lists.reference_sky).all(axis=1))
    # An aperture lies where the camera saw the star, and a blend pulls that from the reference's place.
    stars, points, chords = close_pairs(
        facing_vectors(lists.reference_sky[placed], center),
        facing_vectors(lists.sky[lists.ours], center),
        within / ARCSEC_PER_RADIAN,
    )
    rows = placed[points]
    is_other = rows != lists.theirs[stars]
    return stars[is_other], rows[is_other], chords[is_other] * ARCSEC_PER_RADIAN


def list_neighbours(lists: MatchedLists, light: np.ndarray, within: float) -> Neighbours:
    """List the reference's other sources near each matched star.

    Parameters
    ----------
    lists : `MatchedLists`
        The positions, and the matches.
    light : `numpy.ndarray`
        Shape (reference's rows, bands): the magnitudes, trusted or not.
    within : float
        The largest distance, in arcseconds.
    """
    stars, rows, distances = _pairs_within(lists, within)

    # Of two rows for one source the later is the repeat, so the matched rows go first.
    is_neighbour = np.zeros(len(light), bool)
    is_neighbour[rows] = True
    is_neighbour &= np.isfinite(light).all(axis=1)
    is_unmatched = is_neighbour.copy()
    is_unmatched[lists.theirs] = False
    sources = np.concatenate([lists.theirs, np.flatnonzero(is_unmatched)])
    same_place = REPEAT_SHARE * lists.radius
    is_repeat = find_repeats(lists.reference_sky[sources], light[sources], same_place)
    is_neighbour[sources[is_repeat]] = False

    kept = is_neighbour[rows] & np.isfinite(light[lists.theirs[stars]]).all(axis=1)
    stars = stars[kept]
    rows = rows[kept]
    distances = distances[kept]

    # A program that parts blends gives a neighbour's light to the nearest of its sources. The margin
    # keeps a second row for the star itself from counting as a nearer source.
    to_nearest = np.full(len(light), np.inf)
    to_nearest[is_neighbour] = _to_nearest_source(lists, is_neighbour, within)
    return Neighbours(
        n_stars=len(lists.ours),
        within=within,
        stars=stars,
        distances=distances,
        flux_ratios=10 ** (-0.4 * (light[rows] - light[lists.theirs[stars]])),
        is_listed=to_nearest[rows] < distances - same_place,
    )


def _to_nearest_source(lists: MatchedLists, rows: np.ndarray, within: float) -> np.ndarray:
    """Give the distance from some of the reference's rows to the field's nearest, in arcseconds."""
    center = field_center(lists.sky[lists.ours])
    sources = facing_vectors(lists.sky[np.isfinite(lists.sky).all(axis=1)], center)
    places = facing_vectors(lists.reference_sky[rows], center)
    chords, _ = nearest(sources, places, 1, within / ARCSEC_PER_RADIAN)
    return chords[:, 0] * ARCSEC_PER_RADIAN


def complete_magnitudes(trusted: np.ndarray, listed: np.ndarray) -> np.ndarray:
    """Give every source a magnitude in every band, since one that cannot be trusted still shines.

    A source's missing bands follow from its trusted ones, by the usual colours of the catalogue. If
    none is trusted, they follow from what is listed. A source with no magnitude at all keeps its NaN.

    Parameters
    ----------
    trusted : `numpy.ndarray`
        Shape (sources, bands), with NaN for every magnitude that cannot be trusted.
    listed : `numpy.ndarray`
        The same, before any flag or limit was applied.
    """
    has_trusted = np.isfinite(trusted).any(axis=1)
    known = np.where(has_trusted[:, None], trusted, listed)
    is_known = np.isfinite(known)

    # Each band's usual colour against the band that most sources have.
    commonest = known[:, is_known.sum(axis=0).argmax()]
    usual_colors = np.zeros(known.shape[1])
    for band, magnitudes in enumerate(known.T):
        colors = magnitudes - commonest
        if np.isfinite(colors).any():
            usual_colors[band] = median(colors[np.isfinite(colors)])

    n_known = is_known.sum(axis=1)
    in_commonest = np.nansum(known - usual_colors, axis=1) / np.where(n_known, n_known, np.nan)
    return np.where(is_known, known, in_commonest[:, None] + usual_colors)
