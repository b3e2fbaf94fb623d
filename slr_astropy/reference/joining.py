"""Match a field to a reference catalogue, and refine its positions on it."""

import astropy.units as u
import numpy as np
from astropy.table import QTable, Table

from ..columns.field import ORIGIN_KEY, ReferenceNote, origin_of
from ..columns.photometry import Photometry
from ..columns.tables import as_qtable, to_floats
from ..errors import TooFewStarsError
from ..matching.pairing import FEWEST_MATCHES, find_repeats, match_once, match_radius
from ..matching.registration import SkyMap, register
from ..support.sky import field_center, separation, to_plane
from ..support.types import Radius
from .stars import ReferenceStars
from .surveys import SURVEYS

#: The largest error of pointing, in degrees, and the widest field that one polynomial can mend.
_MARGIN, _WIDEST = 0.15, 2.0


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
) -> QTable:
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
    first, second = match_once(
        sky if refined is None else refined,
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

    output, origin = as_qtable(table), origin_of(table)
    for index, band in enumerate(stars.bands):
        values, errors = np.full((2, len(table)), np.nan)
        values[first], errors[first] = stars.magnitudes[second, index], stars.errors[second, index]
        output[column_of(band)] = values * u.mag
        output[column_of(band) + "_err"] = np.where(np.isnan(values), np.nan, errors) * u.mag

    if np.isfinite(stars.parallax).any():
        for end, known in (("", stars.parallax), ("_err", stars.parallax_error)):
            values = np.full(len(table), np.nan)
            values[first] = known[second]
            output[column_of("parallax") + end] = values * u.mas
    note = ReferenceNote(
        name=stars.name,
        system=stars.system,
        survey=stars.survey,
        bands=list(stars.bands),
        inputs=stars.inputs,
        radius_arcsec=reach,
        n_matched=len(first),
        n_good=good,
        epoch=epoch,
    )
    if refined is not None:
        # Positions that came with a table are the user's, and stay as they are.
        is_measured = "galaxy_aperture" in origin or "solution" in origin
        for name, angles in zip(("ra", "dec") if is_measured else ("slr_ra", "slr_dec"), refined.T):
            output[name] = angles * u.deg
        note["shift_arcsec"] = 3600 * float(np.nanmedian(separation(sky, refined)))
        note["scatter_arcsec"] = 3600 * float(np.median(separation(refined[first], other[second])))
    output.meta[ORIGIN_KEY] = origin | {"reference": note}
    return output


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
        warp = register(theirs, ranked, reach, aligned=True, may_turn=False)
        if warp is not None:
            return SkyMap(center, warp)
    return None


def brightest_first(sky: np.ndarray, merit: np.ndarray, reach: float) -> np.ndarray:
    """Sort positions by their ``merit``, leaving out the missing, and repeats within half of ``reach``."""
    ranked = sky[np.argsort(merit, kind="stable")]
    return ranked[np.isfinite(ranked).all(axis=1) & ~find_repeats(ranked, None, reach / 2)]
