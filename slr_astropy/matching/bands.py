"""Join tables of one band each into one table of all bands."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.table import MaskedColumn, QTable, Table

from ..columns.bands import sort_bands
from ..columns.field import ORIGIN_KEY, Origin, origin_of, source_name
from ..columns.flags import read_doubtful, read_flags, read_star_class
from ..columns.magnitudes import read_band
from ..columns.names import error_column, single_band_column
from ..columns.positions import pixel_names, read_pixels, read_sky
from ..columns.tables import as_table
from ..errors import InputError, SLRWarning, naming_source
from ..support.stored import Stored, plain
from ..support.types import Catalog, Columns, Radius, TableLike
from .exposures import average_exposures
from .pairing import spread
from .union import SourceList, Union, unite

__all__ = ["match_bands"]


class BandPhotometry(NamedTuple):
    """One exposure's measurements, one per object."""

    band: str
    magnitudes: np.ndarray
    errors: np.ndarray
    flags: np.ndarray
    #: What is known of the exposure: ``inputs``, ``airmass``, ``system``, ...
    origin: Origin


def match_bands(
    tables: Mapping[str, TableLike | Sequence[TableLike]] | Sequence[Table],
    *,
    radius: Radius = None,
    columns: Columns = None,
    magnitudes: str | None = None,
) -> Catalog:
    """Match tables of one band each, one to one, keeping every source.

    Any systematic shift between the tables is removed first. Tables with wrong sky positions,
    or only pixel positions, are registered by the pattern of their sources.

    Parameters
    ----------
    tables : mapping or sequence
        From band to a table, or to a list of tables for repeated exposures; or a sequence of
        tables from `extract_sources`, which know their band.
    radius : `~astropy.units.Quantity` or float, optional
        The match radius: 1 arcsec by default, or 2.5 pixels with no sky positions.
    columns : mapping, optional
        The tables' names for ``ra``, ``dec``, ``x``, ``y``, ``mag``, ``mag_err``, ``is_star``
        and ``flags``.
    magnitudes : str, optional
        Which column to use where there are several, such as ``"MAG_AUTO"``.

    Returns
    -------
    `~astropy.table.QTable`
        ``ra`` and ``dec`` (or ``x`` and ``y``); ``g``, ``g_err``, ``g_flags``, ...; ``is_star``;
        ``ambiguous``, for sources with more than one candidate, which stay out of the fit; and
        each input's own columns, named like ``g_in_NUMBER``. Repeated exposures are put on one
        zeropoint and averaged, and ``variable`` marks the stars that changed.

    Examples
    --------
    >>> from slr_astropy import match_bands
    >>> from slr_astropy.simulate import simulate_catalog
    >>> stars = simulate_catalog(100)
    >>> tables = {band: stars["ra", "dec", band, f"{band}_err"] for band in "gri"}
    >>> joined = match_bands(tables)
    >>> len(joined), "i_err" in joined.colnames
    (100, True)
    """
    entries = _without_repeats(_entries(tables))
    lists, measured, classes, doubts = [], [], [], []
    for band, table in entries:
        name = source_name(table) or f"the {band} table"
        with naming_source(name):
            given = dict(columns or {})
            column = (
                given.get(band) or given.get("mag") or single_band_column(table, band, magnitudes)
            )
            error = given.get(f"{band}_err") or given.get("mag_err") or error_column(table, column)
            values, errors = read_band(table, column, error)
            flags, flag_column = read_flags(table, band, given)
            is_star, class_column = read_star_class(table, given)
            # Clean stars make the best pattern; the very brightest sources are often artefacts.
            merit = values + 100 * (flags != 0) + 200 * ~is_star
            lists.append(SourceList(name, read_sky(table, given), read_pixels(table, given), merit))
        taken = {band: column, f"{band}_err": error, "flags": flag_column, "is_star": class_column}
        origin = origin_of(table)
        origin["columns"] = {role: name for role, name in taken.items() if name}
        measured.append(BandPhotometry(band, values, errors, flags, origin))
        classes.append(is_star if class_column else None)
        doubts.append(read_doubtful(table))

    union = unite(lists, radius)
    rows = union.rows.T
    measured = [
        exposure._replace(
            magnitudes=spread(exposure.magnitudes, row, np.nan),
            errors=spread(exposure.errors, row, np.nan),
            flags=spread(exposure.flags, row, 0),
        )
        for exposure, row in zip(measured, rows)
    ]
    # The exposure that sees an object best has the most say in its class.
    votes = np.zeros(len(union.rows))
    for exposure, verdict, row in zip(measured, classes, rows):
        if verdict is not None:
            votes += spread(2.0 * verdict - 1, row, 0) / (
                np.nan_to_num(exposure.errors, nan=0.3) + 0.02
            )
    joined = join_bands(union, measured, votes >= 0)
    for doubtful, row in zip(doubts, rows):
        joined["ambiguous"] |= spread(doubtful, row, False)
    _carry_columns(joined, entries, rows)
    return joined


def join_bands(
    union: Union,
    measured: Sequence[BandPhotometry],
    is_star: np.ndarray,
    mild: int = 0,
    is_target: np.ndarray | None = None,
) -> QTable:
    """Build the table of all bands, averaging repeated exposures.

    Parameters
    ----------
    union
        The objects.
    measured
        Each exposure's measurements of all of them.
    is_star
        The objects that may tie exposures together.
    mild, is_target
        As for `average_exposures`.
    """
    joined = QTable(union.positions(pixel_names([exposure.band for exposure in measured])))
    variable = np.zeros(len(is_star), bool)
    origin: Stored = {"inputs": [], "airmass": {}, "exposure_offsets": {}, "columns": {}}
    cautions: list[str] = [*union.cautions()]
    for band in sort_bands(list(dict.fromkeys(exposure.band for exposure in measured))):
        exposures = [exposure for exposure in measured if exposure.band == band]
        values = np.column_stack([exposure.magnitudes for exposure in exposures])
        errors = np.column_stack([exposure.errors for exposure in exposures])
        flags = np.column_stack([exposure.flags for exposure in exposures])
        names = [
            exposure.origin["inputs"][0]["name"]
            if exposure.origin.get("inputs")
            else f"Exposure {number} in {band}"
            for number, exposure in enumerate(exposures, 1)
        ]
        average = average_exposures(
            values, errors, flags, is_star & ~union.ambiguous, names, mild, is_target
        )
        joined[band], joined[f"{band}_err"] = average.magnitudes * u.mag, average.errors * u.mag
        joined[f"{band}_flags"] = average.flags.astype(np.int32)
        variable |= average.variable
        if len(exposures) > 1:
            origin["exposure_offsets"][band] = average.offsets
        airmasses = [exposure.origin.get("airmass") for exposure in exposures]
        if all(isinstance(airmass, float) for airmass in airmasses):
            origin["airmass"][band] = average.shares @ np.array(airmasses)
        for exposure in exposures:
            origin["inputs"] += [
                {**entry, "band": band} for entry in exposure.origin.get("inputs", [])
            ]
            origin["columns"] |= exposure.origin.get("columns", {})
            cautions += exposure.origin.get("cautions", [])
    joined["is_star"], joined["ambiguous"] = is_star, union.ambiguous
    if origin["exposure_offsets"]:
        joined["variable"] = variable
    origin |= joint_origin([exposure.origin for exposure in measured])
    origin |= {
        "cautions": list(dict.fromkeys(cautions)),
        "shifts_arcsec": union.shifts,
        "n_ambiguous": int(union.ambiguous.sum()),
        "bands": list(dict.fromkeys(exposure.band for exposure in measured)),
    }
    joined.meta[ORIGIN_KEY] = plain(origin)
    return joined


def joint_origin(origins: Sequence[Origin]) -> Origin:
    """Give what the headers of a field's exposures say together of its camera, date and place."""
    systems = {origin.get("system") for origin in origins}
    if systems == {"megacam2003", "megacam2003_i2"}:
        systems = {"megacam2003_i2"}
    epochs = [epoch for origin in origins if (epoch := origin.get("epoch"))]
    return Origin(
        sloan_filters=all(origin.get("sloan_filters") for origin in origins),
        picture_filters=any(origin.get("picture_filters") for origin in origins),
        pointings=next(filter(None, (origin.get("pointings") for origin in origins)), []),
        pixel_scale=next(filter(None, (origin.get("pixel_scale") for origin in origins)), None),
        epoch=float(np.median(epochs)) if epochs else None,
        system=systems.pop() if len(systems) == 1 else None,
    )


def _entries(
    tables: Mapping[str, TableLike | Sequence[TableLike]] | Sequence[Table],
) -> list[tuple[str, Table]]:
    if isinstance(tables, Mapping):
        entries = [
            (band, as_table(table))
            for band, given in tables.items()
            for table in (given if isinstance(given, list | tuple) else [given])
        ]
    else:
        entries = [(as_table(table).meta.get("band"), table) for table in tables]
    if not entries or not all(band for band, _ in entries):
        raise InputError("The tables' bands are not known. Give a mapping such as {'g': table}.")
    for band, table in entries:
        if not len(table):
            name = source_name(table) or f"The {band} table"
            raise InputError(f"{name}: there are no sources. Check that input, or leave it out.")
    return entries


def _without_repeats(entries: list[tuple[str, Table]]) -> list[tuple[str, Table]]:
    """Count an exposure once, however often it was given."""
    kept: list[tuple[str, Table]] = []
    for band, table in entries:
        if any(band == other_band and _same(table, other) for other_band, other in kept):
            warn_of_repeat(source_name(table) or f"a table in {band}")
        else:
            kept.append((band, table))
    return kept


def warn_of_repeat(name: str) -> None:
    """Say that an input repeats another, and is left out."""
    message = f"{name} repeats another input, and is counted once."
    warnings.warn(message, SLRWarning, stacklevel=4)


def _same(first: Table, second: Table) -> bool:
    return first.colnames == second.colnames and all(
        np.asarray(first[name]).tobytes() == np.asarray(second[name]).tobytes()
        for name in first.colnames
        if hasattr(first[name], "dtype")
    )


def _carry_columns(joined: QTable, entries: list[tuple[str, Table]], rows: np.ndarray) -> None:
    """Keep each input's own columns, masked where it lacks the object."""
    bands = [band for band, _ in entries]
    for index, ((band, table), row) in enumerate(zip(entries, rows)):
        number = bands[: index + 1].count(band) if bands.count(band) > 1 else ""
        for name, column in table.columns.items():
            if not hasattr(column, "dtype"):
                continue
            data = np.asarray(getattr(column, "unmasked", column))[row]
            mask = np.broadcast_to(getattr(column, "mask", False), column.shape)[row]
            mask = mask | (row < 0).reshape(-1, *[1] * (data.ndim - 1))
            unit = getattr(column, "unit", None)
            if data.dtype.kind == "f" and not isinstance(unit, u.UnrecognizedUnit):
                values = np.where(mask, np.nan, data)
                if unit is not None:
                    values = values * (u.mag if isinstance(unit, u.MagUnit) else unit)
            else:
                values = MaskedColumn(data, mask=mask)
            joined[f"{band}{number}_in_{name}"] = values
