"""Match a field to a reference catalogue, and refine its positions on it."""

from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import QTable, Table

from ..columns.field import ORIGIN_KEY, ReferenceNote, origin_of
from ..columns.photometry import Photometry
from ..columns.tables import as_qtable, to_floats
from ..errors import TooFewStarsError
from ..matching.agreement import unplaced_share
from ..matching.pairing import FEWEST_MATCHES, find_repeats, match_once, match_radius
from ..matching.registration import register
from ..matching.warp import SkyMap
from ..support.sky import field_center, separation, to_plane
from ..support.types import Radius
from .blends import Blends, MatchedLists, find_blends, write_blend_column
from .stars import ReferenceStars
from .surveys import SURVEYS

#: The largest error of pointing, in degrees, and the widest field that one polynomial can mend.
_MARGIN, _WIDEST = 0.15, 2.0


class Joined(NamedTuple):
    """A field's table with its reference's magnitudes."""

    table: QTable
    #: The field's positions as refined on the reference, and the reference's rows that match one.
    sky: np.ndarray
    matched: np.ndarray


def column_of(band: str) -> str:
    """Name the column that holds a band of the reference."""
    return f"slr_ref_{band}"


def matched_magnitudes(table: Table, note: ReferenceNote) -> tuple[np.ndarray, np.ndarray]:
    """Give the magnitudes and errors that `join_reference` put in a table."""
    magnitudes, errors = (
        np.column_stack([to_floats(table[column_of(band) + end]) for band in note["bands"]])
        for end in ("", "_err")
    )
    return magnitudes, errors


def join_reference(
    table: Table,
    sky: np.ndarray,
    photometry: Photometry,
    stars: ReferenceStars,
    radius: Radius,
    epoch: float | None,
) -> Joined:
    """Give a copy of a table with the reference's magnitudes, and positions refined on it.

    Parameters
    ----------
    table : `~astropy.table.Table`
        The field.
    sky, photometry
        Its positions in degrees, and its magnitudes.
    stars : `ReferenceStars`
        The reference.
    radius : `~astropy.units.Quantity`, float or None
        The match radius.
    epoch : float or None
        The year of the observation, to which proper motions are carried.
    """
    if radius is None and stars.survey:
        radius = SURVEYS[stars.survey].radius
    reach, other = match_radius(radius, on_sky=True), stars.sky_at(epoch)
    laid = lay_on_reference(sky, photometry.merit(), other, stars.brightness, reach)
    refined = None if laid is None else laid(to_plane(sky, laid.center))
    placed = sky if refined is None else refined
    first, second = match_once(
        placed,
        photometry.magnitudes,
        other,
        stars.magnitudes,
        radius,
        stars.name,
    )
    good = int(np.isfinite(stars.magnitudes[second]).any(axis=1).sum())
    if good < FEWEST_MATCHES:
        raise TooFewStarsError(
            f"Too few matches with {stars.name}: only {good} of its {len(first)} matched sources "
            f"are unflagged stars within its limits of magnitude, and {FEWEST_MATCHES} are "
            "needed. Use another reference."
        )

    note = ReferenceNote(radius_arcsec=reach, epoch=epoch)
    is_measured = "galaxy_aperture" in origin_of(table) or "solution" in origin_of(table)
    if refined is not None:
        note["shift_arcsec"] = 3600 * float(np.nanmedian(separation(sky, refined)))
        note["scatter_arcsec"] = 3600 * float(np.median(separation(refined[first], other[second])))
    if is_measured:
        note["unplaced_share"] = _unplaced_share(placed, photometry, other, stars.brightness, reach)
    lists = MatchedLists(placed, other, first, second, reach)
    blends = find_blends(lists, photometry, stars.magnitudes, stars.listed)
    output = with_matches(table, stars, first, second, note, blends)
    if refined is not None:
        # Positions that came with a table are the user's, and stay as they are.
        for name, angles in zip(("ra", "dec") if is_measured else ("slr_ra", "slr_dec"), refined.T):
            output[name] = angles * u.deg
    return Joined(output, placed, second)


def with_matches(
    table: Table,
    stars: ReferenceStars,
    ours: np.ndarray,
    theirs: np.ndarray,
    note: ReferenceNote,
    blends: Blends | None = None,
) -> QTable:
    """Give a copy of a table with the magnitudes and parallaxes of its stars in a reference.

    Parameters
    ----------
    table, stars
        The field and the reference.
    ours, theirs : `numpy.ndarray`
        The rows of each that are one star.
    note : mapping
        What is known of how they were matched.
    blends : `Blends`, optional
        The light that each of these stars has from its neighbours, which is added to it.
    """

    def for_every_row(values: np.ndarray) -> np.ndarray:
        column = np.full(len(table), np.nan)
        column[ours] = values
        return column

    output = as_qtable(table)
    magnitudes = stars.magnitudes[theirs]
    magnitude_errors = stars.errors[theirs]
    if blends is not None:
        magnitudes, magnitude_errors = blends.applied(magnitudes, magnitude_errors)
        note = note | {"blends": blends.note}
    for band, values, errors in zip(stars.bands, magnitudes.T, magnitude_errors.T):
        errors = np.where(np.isnan(values), np.nan, errors)
        output[column_of(band)] = for_every_row(values) * u.mag
        output[column_of(band) + "_err"] = for_every_row(errors) * u.mag
    if np.isfinite(stars.parallax).any():
        output[column_of("parallax")] = for_every_row(stars.parallax[theirs]) * u.mas
        output[column_of("parallax") + "_err"] = for_every_row(stars.parallax_error[theirs]) * u.mas
    write_blend_column(output, ours, blends)
    about = ReferenceNote(
        name=stars.name,
        system=stars.system,
        survey=stars.survey,
        bands=list(stars.bands),
        inputs=stars.inputs,
        n_matched=len(ours),
        n_good=int(np.isfinite(stars.magnitudes[theirs]).any(axis=1).sum()),
    )
    output.meta[ORIGIN_KEY] = origin_of(table) | {"reference": about | note}
    return output


def _unplaced_share(
    sky: np.ndarray, photometry: Photometry, other: np.ndarray, brightness: np.ndarray, reach: float
) -> float:
    """Give the share of the field's stars in a part where none agrees with the reference."""
    center = field_center(sky)
    stars = brightest_first(sky[photometry.is_star], photometry.merit()[photometry.is_star], reach)
    near = separation(other, center) < 2 * np.nanmax(separation(sky, center))
    theirs = brightest_first(other[near], brightness[near], reach)
    if not len(stars):
        return 0.0
    return unplaced_share(to_plane(theirs, center), to_plane(stars, center), reach)


def lay_on_reference(
    sky: np.ndarray, merit: np.ndarray, other: np.ndarray, brightness: np.ndarray, reach: float
) -> SkyMap | None:
    """Mend the shift and the distortion of a field's positions; give None if no pattern is shared.

    Parameters
    ----------
    sky, merit : `numpy.ndarray`
        The field's positions, and a number that is lowest for its brightest stars.
    other, brightness : `numpy.ndarray`
        The same for the reference.
    reach : float
        The match radius, in arcseconds.

    Returns
    -------
    `SkyMap` or None
        From the plane about the field's centre.
    """
    center = field_center(sky)
    size = float(np.nanmax(separation(sky, center)))
    if size > _WIDEST:
        return None
    distance, ranked = (
        separation(other, center),
        to_plane(brightest_first(sky, merit, reach), center),
    )
    for margin in (10 * reach / 3600, _MARGIN):
        near = distance < size + margin
        theirs = to_plane(brightest_first(other[near], brightness[near], reach), center)
        warp = register(theirs, ranked, reach, aligned=True, may_turn=False, fewest=FEWEST_MATCHES)
        if warp is not None:
            return SkyMap(center, warp)
    return None


def brightest_first(sky: np.ndarray, merit: np.ndarray, reach: float) -> np.ndarray:
    """Sort positions by their ``merit``, leaving out the missing, and repeats within half of ``reach``."""
    ranked = sky[np.argsort(merit, kind="stable")]
    return ranked[np.isfinite(ranked).all(axis=1) & ~find_repeats(ranked, None, reach / 2)]
