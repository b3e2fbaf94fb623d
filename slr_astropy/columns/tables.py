"""Tables and columns as plain values, with their units, masks and marks for what is missing."""

from __future__ import annotations

import copy
import re
from collections.abc import Mapping, Sequence
from typing import cast

import astropy.units as u
import numpy as np
from astropy.table import Column, MaskedColumn, QTable, Table, vstack
from numpy.typing import ArrayLike

from ..errors import BadCellError, InputError
from ..support.types import DataFrameLike, TableLike
from .names import find_column, split_index

SPREADSHEET_ERRORS = ("#n/a", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!")
MISSING_TEXT = (
    *SPREADSHEET_ERRORS,
    "",
    "-",
    "--",
    "---",
    "nan",
    "null",
    "none",
    "na",
    "n/a",
    "indef",
    "...",
)
#: No magnitude is this large; 99, -99, -999 and -9999 all mean "missing".
_LARGEST_MAGNITUDE = 90.0
_MAG_PER_RELATIVE_FLUX = 2.5 / np.log(10)
AB_NOTE = "[AB]"


def to_floats(column: Column | ArrayLike, name: str = "the values") -> np.ndarray:
    """Copy values into float64, ignoring any unit; masked ones become NaN."""
    data = np.asarray(getattr(column, "unmasked", column))
    try:
        if data.dtype.kind in "SU":
            text = np.char.strip(data.astype(str))
            data = np.where(np.isin(np.char.lower(text), MISSING_TEXT), "nan", text)
        mask = getattr(column, "mask", None)
        if mask is not None and np.any(mask):
            data = np.where(mask, "nan" if data.dtype.kind == "U" else np.nan, data)
        return np.array(data, dtype=float)
    except (TypeError, ValueError) as error:
        raise _bad_cell(data, name) from error


def _bad_cell(data: np.ndarray, name: str) -> BadCellError:
    """Say which cell of a column is no number."""
    for row, cell in enumerate(np.atleast_1d(data), 1):
        try:
            np.array(cell, dtype=float)
        except (TypeError, ValueError):
            error = BadCellError(
                f"Column {name!r} holds something other than numbers: {str(cell)[:40]!r} in row {row}. "
                "Correct that entry, or leave it empty."
            )
            error.text = str(cell)
            error.row = row - 1
            return error
    return BadCellError(f"Column {name!r} holds something other than numbers. Name another.")


def magnitude_scale(unit: u.UnitBase | None) -> float | None:
    """Give the size of a unit in mag (1 for no unit), or None if it is not a magnitude."""
    if unit is None or isinstance(unit, u.MagUnit) or unit == u.dimensionless_unscaled:
        return 1.0
    if isinstance(unit, u.UnrecognizedUnit):
        text = unit.name.lower()
        return 1.0 if "mag" in text and "magg" not in text else None
    return float(unit.to(u.mag)) if unit.is_equivalent(u.mag) else None


def plain_magnitudes(values: u.Quantity | ArrayLike, name: str = "the values") -> np.ndarray:
    """Give values in any magnitude unit, or none, as floats in mag."""
    if isinstance(values, list | tuple) and values and hasattr(values[0], "unit"):
        return np.array([plain_magnitudes(value, name) for value in values])
    scale = magnitude_scale(getattr(values, "unit", None))
    if scale is None:
        raise InputError(
            f"{name} has the unit {getattr(values, 'unit', None)}, where magnitudes are needed."
        )
    return to_floats(values, name) * scale


def clean_magnitudes(
    values: Column, errors: Column | None, name: str
) -> tuple[np.ndarray, np.ndarray]:
    """Give magnitudes and errors, NaN where missing. An error of NaN is unknown."""
    magnitudes = plain_magnitudes(values, name)
    magnitudes[~(np.abs(magnitudes) < _LARGEST_MAGNITUDE)] = np.nan
    if errors is None:
        return magnitudes, np.full(magnitudes.shape, np.nan)
    sigma = plain_magnitudes(errors, f"the error of {name}")
    # An error of 99 marks a non-detection, whatever stands in the magnitude.
    magnitudes[sigma >= _LARGEST_MAGNITUDE] = np.nan
    sigma[~(sigma >= 0) | np.isnan(magnitudes)] = np.nan
    return magnitudes, sigma


def flux_to_magnitudes(
    flux: np.ndarray, error: np.ndarray, zeropoint: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Give magnitudes and errors; a flux that is not positive gives NaN.

    Parameters
    ----------
    flux, error
        The fluxes f and their errors. The result is zeropoint - 2.5 log f, and 1.086 error
        / f.
    zeropoint
        The magnitude of a flux of one.
    """
    positive = np.where((flux > 0) & np.isfinite(flux), flux, np.nan)
    error = np.where(error >= 0, error, np.nan)
    return zeropoint - 2.5 * np.log10(positive), _MAG_PER_RELATIVE_FLUX * error / positive


def flux_zeropoint(unit: u.UnitBase | None) -> float:
    """Give the AB magnitude of one flux unit, or zero for counts."""
    if unit is None:
        return 0.0
    if re.match(r"nanomagg|nmgy", str(unit).lower()):
        return 22.5
    if not isinstance(unit, u.UnrecognizedUnit) and unit.is_equivalent(u.Jy):
        return float((1 * unit).to_value(u.ABmag))
    return 0.0


def is_ab(column: Column) -> bool:
    """Tell whether a column says that it holds AB magnitudes, or fluxes that become them."""
    unit = getattr(column, "unit", None)
    if unit is None or isinstance(unit, u.UnrecognizedUnit):
        return False
    if isinstance(unit, u.MagUnit):
        return bool(unit == u.ABmag)
    return bool(unit.is_equivalent(u.Jy)) or (column.info.description or "").endswith(AB_NOTE)


def with_system_noted(description: str | None, unit: u.UnitBase) -> str | None:
    """Note in a description that a column was in ``ABmag``, which not every format can store."""
    return f"{description or ''} {AB_NOTE}".strip() if unit == u.ABmag else description


def with_values(column: Column, values: np.ndarray) -> Column:
    """Give a column with other values, but the same mask and description."""
    masked = isinstance(column, MaskedColumn)
    return column.copy(data=np.ma.array(values, mask=column.mask) if masked else values)


def as_qtable(table: Table, copy_data: bool = True) -> QTable:
    """Give an independent QTable, whose magnitudes are all in plain ``u.mag``.

    ``ABmag`` and its kin cannot be written to every format and read back. Units that astropy
    does not know move to the column's description.
    """
    columns = {}
    for name, column in table.columns.items():
        unit = getattr(column, "unit", None)
        if isinstance(column, u.Magnitude):
            description = with_system_noted(column.info.description, unit)
            column = column.value * u.mag
            column.info.description = description
        elif isinstance(column, Column) and unit is not None:
            column = column.copy(copy_data=False)
            if isinstance(unit, u.MagUnit):
                column.unit, column.description = u.mag, with_system_noted(column.description, unit)
            elif isinstance(unit, u.UnrecognizedUnit) or column.dtype.kind not in "f":
                # A Quantity would turn integers, such as long identifiers, into floats.
                column.unit = None
                column.description = f"{column.description or ''} [{unit}]".strip()
        columns[name] = column
    return QTable(columns, meta=copy.deepcopy(dict(table.meta)), copy=copy_data)


def as_table(table: TableLike) -> Table:
    """Accept a Table or QTable, or anything that astropy turns into one."""
    if isinstance(table, Table):
        return table
    if hasattr(table, "to_records"):
        return _from_pandas(cast(DataFrameLike, table))
    if isinstance(table, Mapping) or getattr(getattr(table, "dtype", None), "names", None):
        return Table(table)
    raise InputError(f"Expected a table, not {type(table).__name__}. Read files with read_catalog.")


def get_column(table: Table, name: str) -> Column:
    """Give a column, or one element of a vector column named like ``PSFMAG[1]``."""
    column, index = (name, None) if name in table.colnames else split_index(name)
    found = find_column(table, column)
    if found is None:
        raise InputError(f"There is no column {name!r}. Check its spelling against the table.")
    shape = table[found].shape[1:]
    if index is None and shape == ():
        return table[found]
    if len(shape) != 1 or (index or 0) >= shape[0] or (index is None and shape != (1,)):
        raise InputError(
            f"Column {found!r} has rows of shape {shape}. Name one element, as in '{found}[0]'."
        )
    return table[found][:, index or 0]


def stack_tables(tables: Sequence[Table]) -> Table:
    """Stack the parts of one catalogue, whose columns may differ in type and unit."""
    if len(tables) == 1:
        return tables[0]
    parts = [Table(table, copy=False) for table in tables]
    for name in dict.fromkeys(name for part in parts for name in part.colnames):
        _agree_on_type(name, [part for part in parts if name in part.colnames])
    try:
        return as_qtable(vstack(parts, metadata_conflicts="silent"))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The parts cannot be stacked ({error}). Give them the same columns."
        ) from error


def _agree_on_type(name: str, parts: list[Table]) -> None:
    """Give a column one unit in all parts, and make it text in all if it is text in any."""
    as_text = any(np.asarray(part[name]).dtype.kind in "SUO" for part in parts)
    units = [part[name].unit for part in parts if getattr(part[name], "unit", None) is not None]
    for part in parts:
        column = part[name]
        if not isinstance(column, Column):
            continue
        if as_text and column.dtype.kind != "U":
            part[name] = column.astype(str)
        elif column.unit is not None and column.unit != units[0]:
            if not column.unit.is_equivalent(units[0]):
                raise InputError(
                    f"The column {name!r} is in {units[0]} and in {column.unit}. Give it one unit."
                )
            part[name] = column * column.unit.to(units[0])
            part[name].unit = units[0]


def _from_pandas(frame: DataFrameLike) -> Table:
    """Convert a DataFrame, with its index as columns unless that only counts the rows."""
    if list(frame.index.names) != [None] or type(frame.index).__name__ != "RangeIndex":
        frame = frame.reset_index(drop=set(frame.index.names) <= set(frame.columns))
    return Table.from_pandas(frame)
