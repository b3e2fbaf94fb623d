"""Tables and their columns, taken and copied without losing masks or metadata."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import cast

import astropy.units as u
import numpy as np
from astropy.table import Column, MaskedColumn, QTable, Table, vstack

from ..errors import InputError
from ..support.types import DataFrameLike, TableLike
from .naming import find_column, split_index
from .values import with_system_noted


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
