"""Copy a table into a QTable without losing masks or metadata."""

import copy

import astropy.units as u
import numpy as np
from astropy.table import Column, MaskedColumn, QTable, Table


def with_values(column: Column, values: np.ndarray) -> Column:
    """Give a column with other values, but the same mask and description."""
    masked = isinstance(column, MaskedColumn)
    return column.copy(data=np.ma.array(values, mask=column.mask) if masked else values)


def as_qtable(table: Table) -> QTable:
    """Give an independent QTable, whose magnitudes are all in plain ``u.mag``.

    ``ABmag`` and its kin cannot be written to every format and read back. Units that astropy
    does not know move to the column's description.
    """
    columns = {}
    for name, column in table.columns.items():
        unit = getattr(column, "unit", None)
        if isinstance(column, u.Magnitude):
            column = column.value * u.mag
        elif isinstance(column, Column) and unit is not None:
            column = column.copy(copy_data=False)
            if isinstance(unit, u.MagUnit):
                column.unit = u.mag
            elif isinstance(unit, u.UnrecognizedUnit) or column.dtype.kind not in "f":
                # A Quantity would turn integers, such as long identifiers, into floats.
                column.unit = None
                column.description = f"{column.description or ''} [{unit}]".strip()
        columns[name] = column
    return QTable(columns, meta=copy.deepcopy(dict(table.meta)))
