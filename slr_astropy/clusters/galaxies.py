"""Take the galaxies around a centre out of a table."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.table import Table

from ..catalog.bands import color_names
from ..catalog.columns import read_flags, read_photometry, read_sky, read_star_class
from ..catalog.naming import find_column
from ..catalog.sky import separation
from ..catalog.values import plain_magnitudes
from ..errors import InputError
from .relation import RedSequence

#: A colour noisier than this, in mag, says nothing; a missing one is given this much.
_USELESS_ERROR, NO_INFORMATION = 0.3, 30.0
_ASSUMED_ERROR = 0.03
#: These flags (saturated, edge, bad pixels) leave a colour uncertain by about this much.
_DAMAGED, _DAMAGED_ERROR = 11, 0.15
#: A blend costs less: most neighbours in a cluster's core have the same colours.
_BLENDED, _BLENDED_ERROR = 4, 0.02


@dataclass(frozen=True)
class Galaxies:
    """Plain arrays for the galaxies near a centre."""

    rows: np.ndarray
    #: Distance from the centre, in arcmin.
    distance: np.ndarray
    magnitude: np.ndarray
    #: Whether `magnitude` is calibrated, or has an unknown zeropoint.
    has_zeropoint: bool
    colors: np.ndarray
    errors: np.ndarray
    #: The covariance that the calibration gives all of the colours at once.
    shared: np.ndarray


def read_galaxies(table: Table, center: Any, radius: float, relation: RedSequence) -> Galaxies:
    """Select the galaxies within ``radius`` arcmin that have two useful colours or more."""
    sky = read_sky(table)
    if sky is None:
        raise InputError("The table has no sky positions. Calibrate images that have a WCS.")
    distance = 60 * separation(sky, np.array([center.icrs.ra.deg, center.icrs.dec.deg]))
    if not np.nanmin(distance) < radius:
        raise InputError(
            f"The nearest object is {np.nanmin(distance):.1f} arcmin from the centre. Check the centre."
        )
    size = len(relation.bands) - 1
    if "slr" in table.meta:
        magnitude, has_zeropoint, colors, errors, shared = _calibrated(table, relation)
    else:
        own = read_photometry(table, relation.bands)
        magnitude, has_zeropoint, shared = own.magnitudes[:, -2], True, np.zeros((size, size))
        colors, errors = -np.diff(own.magnitudes), np.hypot(own.errors[:, 1:], own.errors[:, :-1])
    errors = np.nan_to_num(errors, nan=_ASSUMED_ERROR)
    useful = np.isfinite(colors) & (errors < _USELESS_ERROR) & (np.abs(colors - 0.7) < 2.5)
    flags = np.bitwise_or.reduce([read_flags(table, band, None)[0] for band in relation.bands])
    doubt = np.select(
        [flags & _DAMAGED != 0, flags & _BLENDED != 0], [_DAMAGED_ERROR, _BLENDED_ERROR]
    )
    errors = np.hypot(errors, doubt[:, None])
    is_star, classified = read_star_class(table, None)
    keep = (distance < radius) & np.isfinite(magnitude) & (useful.sum(axis=1) >= min(2, size))
    keep &= ~is_star if classified else True
    return Galaxies(
        np.flatnonzero(keep),
        distance[keep],
        magnitude[keep],
        has_zeropoint,
        np.where(useful, colors, 0.5)[keep],
        np.where(useful, errors, NO_INFORMATION)[keep],
        shared,
    )


def _calibrated(
    table: Table, relation: RedSequence
) -> tuple[np.ndarray, bool, np.ndarray, np.ndarray, np.ndarray]:
    record, band = table.meta["slr"], relation.reference_band
    system = "sdss" if record["locus"] == "covey2007" else record["locus"]
    if system != relation.system:
        raise InputError(
            f"The colours are on the {system} system, and the red sequence on {relation.system}. "
            "Stars' conversions do not hold for galaxies: fit a relation on this system with "
            "RedSequence.fit, and pass it with --relation (relation=...)."
        )
    if not record["dereddened"]:
        raise InputError("These colours have their reddening put back. Calibrate without --redden.")
    own, wanted = color_names(record["bands"], "_"), color_names(relation.bands, "_")
    present = [index for index, name in enumerate(wanted) if name in own]
    if len(present) < min(2, len(wanted)) or band not in record["bands"]:
        raise InputError(
            f"A redshift needs two of the colours {', '.join(wanted)}. Add the missing band."
        )
    places = [own.index(wanted[index]) for index in present]
    colors, errors = np.full((2, len(table), len(wanted)), np.nan)
    shared = np.zeros((len(wanted), len(wanted)))
    statistical = np.array(record["kappa_err"])[places]
    for index, error in zip(present, statistical):
        colors[:, index] = plain_magnitudes(table[wanted[index]])
        total = plain_magnitudes(table[f"{wanted[index]}_err"])
        errors[:, index] = np.sqrt(np.maximum(total**2 - error**2, 0))
    covariance = (
        record["calibration"]["covariance"]
        if "calibration" in record
        else np.diag(np.square(record["kappa_err"]))
    )
    floor = np.diag(np.array(record["kappa_sys"])[places] ** 2)
    shared[np.ix_(present, present)] = np.array(covariance)[np.ix_(places, places)] + floor

    if calibrated := find_column(table, f"{band}_cal"):
        return plain_magnitudes(table[calibrated]), True, colors, errors, shared
    settings = record["settings"]
    seen = read_photometry(table, record["bands"], settings["columns"], settings["magnitudes"])
    return seen.magnitudes[:, record["bands"].index(band)], False, colors, errors, shared
