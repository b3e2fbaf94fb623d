"""Take the galaxies around a centre out of a table."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from astropy.table import Table

from ..calibration.dust import KEPT
from ..calibration.record import Record
from ..columns.bands import color_names
from ..columns.flags import has_own_flags, read_flags, read_star_class
from ..columns.magnitudes import Naming
from ..columns.names import find_column
from ..columns.photometry import CROWDED_BITS, SourceFlag
from ..columns.positions import read_sky
from ..columns.tables import plain_magnitudes
from ..errors import InputError
from ..support.sky import separation
from .relation import RedSequence

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord


#: A colour noisier than this, in mag, says nothing.
_USELESS_ERROR = 0.3
#: The error, in mag, that a missing colour is given.
NO_INFORMATION = 30.0
_ASSUMED_ERROR = 0.03
#: Saturation, an edge or bad pixels leave a colour uncertain by about this much.
_DAMAGED_ERROR = 0.15
#: A blend costs less: most neighbours in a cluster's core have the same colours.
_BLENDED_ERROR = 0.02
#: The error of κ that is assumed for calibrated colours whose record was lost.
_ASSUMED_KAPPA_ERROR = 0.015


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
    #: What roughly calibrates `magnitude`; NaN if nothing says.
    rough_zeropoint: float = 0.0


class _Colors(NamedTuple):
    """The photometry of every row, with the fields of `Galaxies`."""

    magnitude: np.ndarray
    has_zeropoint: bool
    colors: np.ndarray
    errors: np.ndarray
    shared: np.ndarray
    rough_zeropoint: float = 0.0


def read_galaxies(
    table: Table,
    center: SkyCoord,
    radius: float,
    relation: RedSequence,
    naming: Naming,
    dust: np.ndarray | None,
) -> Galaxies:
    """Select the galaxies near a centre that have useful colours.

    Parameters
    ----------
    table : `~astropy.table.Table`
        A calibration's output, or a table of calibrated magnitudes.
    center : `~astropy.coordinates.SkyCoord`
        The cluster's centre.
    radius : float
        How far out to look, in arcmin.
    relation : `RedSequence`
        Its bands are the ones that are read.
    naming : `Naming`
        The user's choice of columns.
    dust : `numpy.ndarray` or None
        The extinction to remove from each row and band of a table of magnitudes.
    """
    sky = read_sky(table, naming.columns)
    if sky is None:
        raise InputError("The table has no sky positions. Calibrate images that have a WCS.")
    distance = 60 * separation(sky, np.array([center.icrs.ra.deg, center.icrs.dec.deg]))
    if not np.nanmin(distance) < radius:
        raise InputError(
            f"The nearest object is {np.nanmin(distance):.1f} arcmin from "
            "the centre. Check the centre."
        )
    record = Record.of(table) or _lost_record(table, relation)
    if record is None:
        photometry = _from_magnitudes(table, relation, naming, dust)
    elif dust is not None:
        raise InputError(
            "These colours are dereddened already. Leave out --deredden (deredden=...)."
        )
    else:
        photometry = _from_calibration(table, record, relation, naming)

    errors = np.nan_to_num(photometry.errors, nan=_ASSUMED_ERROR)
    useful = (
        np.isfinite(photometry.colors)
        & (errors < _USELESS_ERROR)
        & (np.abs(photometry.colors - 0.7) < 2.5)
    )
    errors = np.hypot(errors, _flag_errors(table, relation.bands, naming)[:, None])
    keep = (distance < radius) & np.isfinite(photometry.magnitude)
    # A distant member may show only its reddest colour.
    reddest = min(relation.bands.index(relation.reference_band), len(relation.bands) - 2)
    keep &= (useful.sum(axis=1) >= 2) | useful[:, reddest]
    is_star, classified = read_star_class(table, naming.columns)
    if classified:
        keep &= ~is_star
    colors, errors = (
        np.where(useful, photometry.colors, 0.5),
        np.where(useful, errors, NO_INFORMATION),
    )
    return Galaxies(
        np.flatnonzero(keep),
        distance[keep],
        photometry.magnitude[keep],
        photometry.has_zeropoint,
        colors[keep],
        errors[keep],
        photometry.shared,
        photometry.rough_zeropoint,
    )


def _flag_errors(table: Table, bands: Sequence[str], naming: Naming) -> np.ndarray:
    """Give the error that each row's flags add to its colours."""
    flags = np.bitwise_or.reduce([read_flags(table, band, naming.columns)[0] for band in bands])
    if has_own_flags(table):
        damaged = flags & (SourceFlag.SATURATED | SourceFlag.EDGE | SourceFlag.BAD_PIXELS)
        blended = flags & SourceFlag.BLENDED
    else:
        damaged, blended = flags & ~CROWDED_BITS, flags & CROWDED_BITS
    return np.select([damaged != 0, blended != 0], [_DAMAGED_ERROR, _BLENDED_ERROR])


def _from_magnitudes(
    table: Table, relation: RedSequence, naming: Naming, dust: np.ndarray | None
) -> _Colors:
    photometry, size = naming.read(table, relation.bands), len(relation.bands) - 1
    magnitudes = photometry.magnitudes if dust is None else photometry.magnitudes - dust
    errors = np.hypot(photometry.errors[:, 1:], photometry.errors[:, :-1])
    magnitude = magnitudes[:, relation.bands.index(relation.reference_band)]
    return _Colors(magnitude, True, -np.diff(magnitudes), errors, np.zeros((size, size)))


def _lost_record(table: Table, relation: RedSequence) -> Record | None:
    """Stand in for the record of a calibration's output that was saved as CSV, which holds none."""
    names = color_names(relation.bands, "_")
    present = [index for index, name in enumerate(names) if f"{name}_err" in table.colnames]
    if len(present) < min(2, len(names)):
        return None
    bands, size = relation.bands[present[0] : present[-1] + 2], len(present)
    return Record(
        bands=bands,
        locus=relation.system,
        kappa=np.zeros(size),
        kappa_err=np.zeros(size),
        kappa_sys=np.full(size, _ASSUMED_KAPPA_ERROR),
        dereddened="ebv_restored" not in table.colnames,
    )


def _from_calibration(
    table: Table, record: Record, relation: RedSequence, naming: Naming
) -> _Colors:
    band = relation.reference_band
    if not record.dereddened or (
        "ebv_source" in table.colnames and np.any(table["ebv_source"] == KEPT)
    ):
        raise InputError(
            "These colours still have their reddening. Calibrate without "
            "--redden, or give E(B-V) with --deredden."
        )
    available, wanted = color_names(record.bands, "_"), color_names(relation.bands, "_")
    present = [index for index, name in enumerate(wanted) if name in available]
    if len(present) < min(2, len(wanted)) or band not in record.bands:
        raise InputError(
            f"A redshift needs two of the colours {', '.join(wanted)}. Add the missing band."
        )
    places = [available.index(wanted[index]) for index in present]
    colors, errors = np.full((2, len(table), len(wanted)), np.nan)
    # With a reference, a colour's error holds the systematic one too.
    common = (
        np.hypot(record.kappa_err, record.kappa_sys) if record.zeropoints_obs else record.kappa_err
    )
    for index, statistical in zip(present, common[places]):
        colors[:, index] = plain_magnitudes(table[wanted[index]])
        total = plain_magnitudes(table[f"{wanted[index]}_err"])
        errors[:, index] = np.sqrt(np.maximum(total**2 - statistical**2, 0))
    shared = np.zeros((len(wanted), len(wanted)))
    whole = record.kappa_covariance + np.diag(record.kappa_sys**2)
    shared[np.ix_(present, present)] = whole[np.ix_(places, places)]
    if calibrated := find_column(table, f"{band}_cal"):
        return _Colors(plain_magnitudes(table[calibrated]), True, colors, errors, shared)
    seen = naming.read(table, record.bands).magnitudes[:, record.bands.index(band)]
    return _Colors(seen, False, colors, errors, shared, _rough_zeropoint(table, record, seen))


def _rough_zeropoint(table: Table, record: Record, seen: np.ndarray) -> float:
    """Give the zeropoint of i that the stars' depth in r implies, to about 0.7 mag."""
    if record.depth is None or not {"slr_used", "r_i"} <= set(table.colnames):
        return np.nan
    in_r = (seen + plain_magnitudes(table["r_i"]))[np.asarray(table["slr_used"], bool)]
    return record.depth - float(np.nanmedian(in_r)) if np.isfinite(in_r).any() else np.nan
