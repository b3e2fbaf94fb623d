"""Read a catalogue in any usual format, recognised by its content."""

from __future__ import annotations

import warnings
from itertools import chain
from pathlib import Path

import numpy as np
from astropy.table import QTable, Table
from astropy.utils.exceptions import AstropyWarning

from ..errors import InputError, SLRError, SLRWarning, ignoring, naming_source
from ..photometry.field import ORIGIN_KEY
from ..photometry.tables import as_qtable, as_table
from ..support.plain import plain
from ..support.types import PathLike, TableSource, is_path
from .delimited import RaggedError, read_delimited
from .ecsv import read_ecsv
from .files import check_rows, describe_file, existing_file, first_bytes, plain_source
from .fitstable import read_fits
from .foreign import read_aligned, read_foreign, read_with_readme
from .headers import header_airmass, header_band, header_epoch, header_system
from .long_votable import read_long_votable
from .metadata import restore_meta, restore_times
from .text import TextFile
from .votable import read_votable


def read_table(
    path: PathLike, *, hdu: int | str | None = None, encoding: str | None = None
) -> QTable:
    """Read a table of any format, and note where it came from."""
    file = existing_file(path)
    with naming_source(str(file)), ignoring(AstropyWarning):
        # Real catalogues break their formats' rules in harmless ways.
        try:
            table = restore_times(restore_meta(_read(file, hdu, encoding)))
        except (SLRError, MemoryError, Warning):
            raise
        except Exception as error:  # Each format's parser has its own kinds.
            reason = str(error).strip().split("\n")[0] or type(error).__name__
            raise InputError(
                f"cannot be read as a table ({reason}). It may be truncated; export it again."
            ) from error
        check_rows(len(table), str(file))
        table = as_qtable(table, copy_data=False)
    stated = {
        "airmass": header_airmass(table.meta),
        "system": header_system(table.meta),
        "epoch": header_epoch(table.meta),
    }
    origin = {key: value for key, value in stated.items() if value} | table.meta.get(ORIGIN_KEY, {})
    table.meta[ORIGIN_KEY] = plain(origin | {"inputs": [describe_file(file)]})
    if "band" not in table.meta and (band := header_band(table.meta, None)):
        table.meta["band"] = band
    return table


def _read(file: Path, hdu: int | str | None, encoding: str | None) -> Table:
    start = first_bytes(file)
    if start.startswith(b"SIMPLE  ="):
        return read_fits(file, hdu)
    if start.startswith(b"PAR1"):
        from .parquet import read_parquet

        return read_parquet(plain_source(file), str(file))

    text = TextFile.of(file, encoding)
    table = _read_text(text, file, hdu)
    words = (
        own
        for column in table.itercols()
        if getattr(column, "dtype", np.dtype(float)).kind == "U"
        for own in column.tolist()
    )
    if text.is_guessed and (
        odd := next(
            (own for own in chain(table.colnames, words) if own and not own.isascii()), None
        )
    ):
        message = (
            f"{file} is not in UTF-8, and was read as Windows-1252. If {odd!r} is wrong, save it "
            "as UTF-8, or give its code page with --encoding (encoding=...)."
        )
        warnings.warn(message, SLRWarning, stacklevel=3)
    return table


def load_table(
    source: TableSource, hdu: int | str | None = None, encoding: str | None = None
) -> Table:
    """Accept a table, or the path of one."""
    return read_table(source, hdu=hdu, encoding=encoding) if is_path(source) else as_table(source)


def _read_text(text: TextFile, file: Path, hdu: int | str | None) -> Table:
    head = text.head(200_000).lstrip()
    if head.startswith("<") and "<VOTABLE" in head[:4000].upper():
        table = read_long_votable(text) if hdu is None else None
        return read_votable(text.head(), hdu) if table is None else table
    if head.startswith("# %ECSV"):
        return read_ecsv(text)
    table = read_foreign(text, head)
    if table is None and ".dat" in file.suffixes:
        table = read_with_readme(file)
    try:
        return read_delimited(text) if table is None else table
    except RaggedError:
        if (table := read_aligned(text)) is None:
            raise
        return table
