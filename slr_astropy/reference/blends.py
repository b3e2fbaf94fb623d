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
from ..support.neighbours import close_pairs
from ..support.robust import median
from ..support.sky import ARCSEC_PER_RADIAN, facing_vectors, field_center, separation
from .aperture_light import Neighbours
from .aperture_size import FEWEST_STARS, compare_bands, find_aperture, fit_blends

# Where a number's comment gives no origin, it is a judgement.

#: The aperture is found on at most this many stars, which fix its radius to a few per cent.
_MOST_STARS = 800
#: Neighbours are looked for this far, in arcseconds: five pixels of a 35 mm lens on a usual sensor.
_FARTHEST = 150.0
#: In a crowd they are looked for only until a star has this many, so that the search stays quick.
_MOST_NEIGHBOURS = 200
#: Nor can an aperture be so wide as to hold this many of the camera's own sources.
_MOST_SOURCES = 6
#: Both are counted within this many arcseconds of the stars.
_COUNTING_RADIUS = 15.0
#: A neighbour belongs to another of the field's sources if that lies within this share of its
#: distance from the star. That allows for a poor centroid, and for the faint stars in the other's glare.
_NEARER = 0.4
#: A magnitude with a larger error, an S/N below 10, is left out here as it is in the fit.
_LARGEST_ERROR = 0.1
#: A reference that ends within this many magnitudes of the stars lacks neighbours that add 2.5% each.
SHALLOW_DEPTH = 4.0
#: A reference ends at this quantile of its magnitudes, since the very faintest rows may be strays.
_LIMIT_QUANTILE = 0.98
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

    #: Shape (matches, reference's bands): how much brighter they make it, in mag, and the error of that.
    added: np.ndarray
    errors: np.ndarray
    note: BlendNote

    def applied(self, magnitudes: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Turn the matched stars' own magnitudes and errors into those of their blends."""
        return magnitudes - self.added, np.hypot(errors, self.errors)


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
    is_usable = _is_well_measured(photometry)[lists.ours]
    camera = np.where(is_usable, photometry.magnitudes[lists.ours], np.nan)
    reference = trusted[lists.theirs]
    usable = np.flatnonzero(is_usable.any(axis=1) & np.isfinite(reference).any(axis=1))
    if len(usable) < FEWEST_STARS:
        return None

    # A reference may cover far more sky than the field.
    near = _rows_near_matches(lists)
    lists = lists._replace(
        reference_sky=lists.reference_sky[near], theirs=np.searchsorted(near, lists.theirs)
    )
    light = complete_magnitudes(trusted[near], listed[near])

    # Stars of every brightness are taken, in an order that does not depend on the table's.
    usable = usable[np.argsort(light[lists.theirs[usable], 0], kind="stable")]
    stride = int(np.ceil(len(usable) / _MOST_STARS))
    sample = usable[::stride]
    sampled = lists._replace(ours=lists.ours[sample], theirs=lists.theirs[sample])
    farthest = _search_radius(sampled)
    comparisons = compare_bands(
        camera[sample], photometry.errors[sampled.ours], reference[sample], lists.sky[sampled.ours]
    )
    neighbours = list_neighbours(sampled, light, farthest)
    aperture = find_aperture(comparisons, neighbours)
    if aperture is None:
        return None

    depth = _depth_below(light, sampled.theirs)
    fit = fit_blends(aperture, comparisons, neighbours, is_shallow=depth < SHALLOW_DEPTH)
    neighbours = list_neighbours(lists, light, min(aperture.reach, farthest))
    added, errors = fit.added(neighbours)
    # A match with no magnitude at all has nothing to be added to.
    typical = np.median(added[np.isfinite(added).all(axis=1)], axis=1)
    note = BlendNote(
        radius_arcsec=aperture.radius,
        sharpness=aperture.sharpness,
        holds_listed=aperture.holds_listed,
        sky_share=fit.sky_share,
        error_share=fit.error_share,
        n_blended=int(np.sum(typical > _NOTABLE_BLEND)),
        depth=depth,
        scatter_before=fit.scatter_before,
        scatter_after=fit.scatter_after,
    )
    return Blends(added, errors, note)


def _rows_near_matches(lists: MatchedLists) -> np.ndarray:
    """List, in order, the reference's rows in a circle that holds the matches and their neighbours."""
    matched = lists.reference_sky[lists.theirs]
    center = field_center(matched)
    radius = separation(matched, center).max() + (_FARTHEST + lists.radius) / 3600
    return np.flatnonzero(separation(lists.reference_sky, center) < radius)


def _is_well_measured(photometry: Photometry) -> np.ndarray:
    """Tell which magnitudes are those of stars, unflagged and precise; shape (rows, bands)."""
    is_sure_star = photometry.is_star & ~photometry.doubtful
    is_clean = np.isfinite(photometry.magnitudes) & ~photometry.flagged
    # A magnitude whose error is not known is kept.
    is_noisy = photometry.errors > _LARGEST_ERROR
    return is_sure_star[:, None] & is_clean & ~is_noisy


def _depth_below(light: np.ndarray, rows: np.ndarray) -> float:
    """Give how far a reference reaches below the median of some of its stars, in mag."""
    magnitudes = light.mean(axis=1)
    return float(np.nanquantile(magnitudes, _LIMIT_QUANTILE) - np.median(magnitudes[rows]))


def write_blend_column(output: QTable, rows: np.ndarray, blends: Blends | None) -> None:
    """Note in a table what neighbours add to each star, as a median over the reference's bands.

    Parameters
    ----------
    output : `~astropy.table.QTable`
        The table, which is changed in place.
    rows : `numpy.ndarray`
        Its row for each match.
    blends : `Blends` or None
        From `find_blends`. With None, the table is left without the column.
    """
    # The table may be the output of an earlier run, on another reference.
    if _COLUMN in output.colnames:
        output.remove_column(_COLUMN)
    if blends is not None:
        column = np.full(len(output), np.nan)
        column[rows] = np.median(blends.added, axis=1)
        output[_COLUMN] = column * u.mag


def _search_radius(lists: MatchedLists) -> float:
    """Give the distance to which the matched stars' neighbours are listed, in arcseconds."""
    places = lists.sky[lists.ours]
    radius = _FARTHEST
    for others, most in ((lists.reference_sky, _MOST_NEIGHBOURS), (lists.sky, _MOST_SOURCES)):
        _, _, distances = _pairs_within(places, others, _COUNTING_RADIUS)
        # What lies within the match radius is the star itself.
        per_star = np.sum(distances > lists.radius) / len(places)
        if per_star:
            # The count grows as the square of the radius.
            radius = min(radius, _COUNTING_RADIUS * float(np.sqrt(most / per_star)))
    return radius


def _pairs_within(
    places: np.ndarray, others: np.ndarray, within: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """List the close pairs: the row of the place, that of the other, and their distance.

    Parameters
    ----------
    places, others
        Positions in degrees. Only the others may hold NaN.
    within
        The largest distance. It is in arcseconds, as are those that are given.
    """
    if not len(places):
        return np.zeros(0, int), np.zeros(0, int), np.zeros(0)
    # The search sorts by the first two axes, so these are turned to lie across the field.
    center = field_center(places)
    placed = np.flatnonzero(np.isfinite(others).all(axis=1))
    place, other, chords = close_pairs(
        facing_vectors(others[placed], center),
        facing_vectors(places, center),
        within / ARCSEC_PER_RADIAN,
    )
    return place, placed[other], chords * ARCSEC_PER_RADIAN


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
    # An aperture lies where the camera saw the star, and a blend pulls that from the reference's place.
    stars, rows, distances = _pairs_within(lists.sky[lists.ours], lists.reference_sky, within)
    is_neighbour = np.zeros(len(light), bool)
    is_neighbour[rows] = True
    is_neighbour &= np.isfinite(light).all(axis=1)
    is_neighbour[_repeated_rows(lists, light, is_neighbour)] = False
    kept = is_neighbour[rows] & (rows != lists.theirs[stars])
    stars = stars[kept]
    rows = rows[kept]
    distances = distances[kept]

    # This is how far each neighbour is from the nearest of the field's own sources.
    to_nearest = np.full(len(light), np.inf)
    neighbours = np.flatnonzero(is_neighbour)
    which, _, apart = _pairs_within(lists.reference_sky[neighbours], lists.sky, _NEARER * within)
    np.minimum.at(to_nearest, neighbours[which], apart)

    fluxes = 10 ** (-0.4 * light)
    return Neighbours(
        within=within,
        star_fluxes=fluxes[lists.theirs],
        stars=stars,
        distances=distances,
        fluxes=fluxes[rows],
        is_listed=to_nearest[rows] < _NEARER * distances,
    )


def _repeated_rows(lists: MatchedLists, light: np.ndarray, is_near: np.ndarray) -> np.ndarray:
    """List those of the reference's rows near the stars that give a source a second time.

    Parameters
    ----------
    lists, light
        As for `list_neighbours`.
    is_near
        Which of the reference's rows lie near a matched star.
    """
    is_unmatched = is_near.copy()
    is_unmatched[lists.theirs] = False
    # Of two rows for one source the later is the repeat, so the matched rows go first.
    rows = np.concatenate([lists.theirs, np.flatnonzero(is_unmatched)])
    return rows[find_repeats(lists.reference_sky[rows], light[rows], REPEAT_SHARE * lists.radius)]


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

    # Each known band gives a magnitude in that one, and they are averaged. np.nanmean would warn of
    # the sources that have none.
    n_known = is_known.sum(axis=1)
    sums = np.nansum(known - usual_colors, axis=1)
    in_commonest = sums / np.where(n_known > 0, n_known, np.nan)
    return np.where(is_known, known, in_commonest[:, None] + usual_colors)
