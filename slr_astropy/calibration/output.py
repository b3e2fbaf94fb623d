"""Join a calibration's columns and record to a copy of the input."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeAlias

import astropy.units as u
import numpy as np
from astropy.table import QTable, Table

from ..errors import InputError, SLRWarning
from ..photometry.arrays import Photometry
from ..photometry.field import ORIGIN_KEY
from ..photometry.positions import read_sky
from ..photometry.tables import as_qtable
from ..support.types import Columns
from .record import Record

#: Columns by name: Quantities, or arrays of flags.
NewColumns: TypeAlias = "Mapping[str, u.Quantity | np.ndarray]"


def with_calibration(table: Table, new: NewColumns, record: Record, columns: Columns) -> QTable:
    """Copy a table, replacing any earlier calibration with new columns and their record."""
    output = as_qtable(table)
    output.meta.pop(ORIGIN_KEY, None)
    if earlier := Record.of(output):
        warnings.warn(
            "This table was calibrated before. The earlier calibration is replaced, not added to: "
            "the new one starts again from the instrumental columns.",
            SLRWarning,
            stacklevel=4,
        )
        output.remove_columns([name for name in earlier.added_columns if name in output.colnames])
    new = dict(new)
    if not {"ra", "dec"} & {name.lower() for name in output.colnames}:
        sky = read_sky(table, columns)
        if sky is not None:
            new = {"ra": sky[:, 0] * u.deg, "dec": sky[:, 1] * u.deg} | new
    for name, values in new.items():
        if name in output.colnames:
            spare = f"{name}_input"
            while spare in output.colnames:
                spare += "_input"
            message = f"The input's own column {name!r} is kept as {spare!r}."
            warnings.warn(message, SLRWarning, stacklevel=4)
            output.rename_column(name, spare)
        output[name] = values
    replace(record, added_columns=list(new)).store_in(output)
    return output


def refuse_stacking(
    table: Table, photometry: Photometry, dereddening: bool, clean: Sequence[str] = ()
) -> None:
    """Refuse to correct photometry that already has the same correction in it.

    The ``clean`` bands are known to be dereddened, and are left alone.
    """
    earlier = Record.of(table) or Record(dereddened=False)
    names = [photometry.taken[band] for band in photometry.bands]
    dusty = [photometry.taken[band] for band in photometry.bands if band not in clean]
    already = earlier.dereddened or table.meta.get("dereddened") is True
    if dereddening and (already or any("dered" in name.lower() for name in dusty)):
        raise InputError(
            "This table is dereddened already, and dereddening twice is refused. "
            "Leave out --deredden (deredden=...), or start from the original input."
        )
    if all(name in earlier.added_columns for name in names):
        raise InputError(
            f"The columns {', '.join(names)} are the output of an earlier calibration, and a "
            "second would stack on it. Use the instrumental columns."
        )


def scatter_columns(
    into: dict[str, np.ndarray], part: NewColumns, rows: np.ndarray, size: int
) -> None:
    """Put one part's columns at its ``rows`` of a table of ``size`` rows, as plain arrays."""
    for name, values in part.items():
        if name not in into:
            into[name] = (
                np.full(size, np.nan) if values.dtype.kind == "f" else np.zeros(size, values.dtype)
            )
        into[name][rows] = np.asarray(values)


def with_units(columns: Mapping[str, np.ndarray]) -> NewColumns:
    """Give the columns of magnitudes their unit again."""
    return {
        name: values << u.mag if values.dtype.kind == "f" else values
        for name, values in columns.items()
    }
