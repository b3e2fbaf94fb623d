"""Write a catalogue with all of its provenance."""

from __future__ import annotations

from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.table import Column, MaskedColumn, Table
from astropy.utils.exceptions import AstropyWarning

from ..errors import InputError, SLRError, ignoring, require
from ..photometry.tables import as_table
from ..photometry.values import with_system_noted
from ..support.types import PathLike, TableLike
from .ctab import write_ctab
from .delimited import write_csv
from .ecsv import write_ecsv
from .files import atomic_output
from .fitstable import write_fits
from .metadata import META_KEY, encode, times_as_text
from .votable import write_votable

_FORMATS = {
    "fits": (".fits", ".fit", ".fts", ".fits.gz"),
    "ecsv": (".ecsv",),
    "votable": (".vot", ".votable", ".xml"),
    "parquet": (".parquet", ".parq", ".pq"),
    "csv": (".csv",),
    "ctab": (".ctab",),
}
#: Inherited cards that describe another file's layout or content.
_STALE_CARDS = ("CHECKSUM", "DATASUM", "LONGSTRN")


def output_format(path: PathLike) -> str:
    """Give the format that a file's name asks for, checking that it can be written."""
    name = Path(path).name.lower()
    for kind, endings in _FORMATS.items():
        if name.endswith(endings):
            if kind == "parquet":
                require("pyarrow", "parquet", "Parquet")
            return kind
    known = ", ".join(endings[0] for endings in _FORMATS.values())
    raise InputError(f"{path}: the name does not say which format to write. End it in {known}.")


def write_table(table: TableLike, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a table atomically, in the format that its name ends in."""
    kind, output = output_format(path), _plain_table(as_table(table))
    with atomic_output(path, overwrite) as temporary, ignoring(AstropyWarning):
        # These concern units and cards that the format's standard lacks, and lose nothing.
        try:
            _WRITERS[kind](output, temporary)
        except SLRError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{path}: this table cannot be written as {kind} ({error}). Try .ecsv."
            ) from error


def _plain_table(table: Table) -> Table:
    """Give a table of ordinary columns, which every writer accepts, sharing the data."""
    columns = {}
    for name, column in table.columns.items():
        if hasattr(column, "icrs"):
            icrs = column.icrs
            columns[f"{name}_ra"] = Column(icrs.ra.deg, unit=u.deg)
            columns[f"{name}_dec"] = Column(icrs.dec.deg, unit=u.deg)
            continue
        if isinstance(column, u.Quantity):
            values = getattr(column, "unmasked", column).value
            own = {"unit": column.unit, "description": column.info.description, "copy": False}
            masked = np.any(getattr(column, "mask", False))
            column = (
                MaskedColumn(values, mask=column.mask, **own) if masked else Column(values, **own)
            )
        elif isinstance(column, Column):
            column = column.copy(copy_data=False)
        if isinstance(getattr(column, "unit", None), u.MagUnit):
            column.description = with_system_noted(column.description, column.unit)
            column.unit = u.mag
        if getattr(column, "dtype", None) == np.dtype(object) and all(
            isinstance(value, str) for value in np.asarray(column)
        ):
            column = column.astype(str)
        columns[name] = column
    meta = {key: value for key, value in table.meta.items() if key not in _STALE_CARDS}
    plain = Table(columns, meta=meta, copy=False)
    times_as_text(plain)
    return plain


def _write_parquet(table: Table, path: Path) -> None:
    from .parquet import write_parquet

    write_parquet(table, path, {META_KEY: encode(table.meta)})


_WRITERS = {
    "fits": write_fits,
    "ecsv": write_ecsv,
    "votable": write_votable,
    "parquet": _write_parquet,
    "csv": write_csv,
    "ctab": write_ctab,
}
