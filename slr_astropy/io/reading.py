"""Read a catalogue in any usual format, recognised by its content."""

from __future__ import annotations

import re
from pathlib import Path

from astropy.table import QTable, Table
from astropy.utils.exceptions import AstropyWarning

from ..errors import InputError, SLRError, ignoring, naming_source
from ..photometry.field import ORIGIN_KEY
from ..photometry.tables import as_qtable, as_table
from ..support.plain import plain
from ..support.types import PathLike, TableSource, is_path
from .files import check_rows, describe_file, existing_file, first_bytes, plain_source
from .fitstable import read_fits
from .headers import header_airmass, header_band, header_epoch, header_system
from .metadata import restore_meta
from .text import read_delimited, read_text
from .votable import read_votable


def read_table(path: PathLike, *, hdu: int | str | None = None) -> QTable:
    """Read a table of any format, and note where it came from."""
    file = existing_file(path)
    with naming_source(str(file)), ignoring(AstropyWarning):
        # Real catalogues break their formats' rules in harmless ways.
        try:
            table = restore_meta(_read(file, hdu))
        except (SLRError, MemoryError):
            raise
        except Exception as error:  # Each format's parser has its own kinds.
            reason = str(error).strip().split("\n")[0] or type(error).__name__
            raise InputError(
                f"cannot be read as a table ({reason}). It may be truncated; export it again."
            ) from error
        check_rows(len(table), str(file))
        table = as_qtable(table)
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


def _read(file: Path, hdu: int | str | None) -> Table:
    start = first_bytes(file)
    if start.startswith(b"SIMPLE  ="):
        return read_fits(file, hdu)
    if start.startswith(b"PAR1"):
        from .parquet import read_parquet

        return read_parquet(plain_source(file), str(file))
    text = read_text(file)
    head = text[:4000].lstrip()
    if "<VOTABLE" in head.upper():
        return read_votable(text, hdu)
    lines = text.split("\n")
    if head.startswith("# %ECSV"):
        return Table.read([line for line in lines if line.strip()], format="ascii.ecsv")
    if re.match(r"#\s+1\s+\w+[^\n]*\n(#\s+\d+\s+\w|[^#])", head) and not re.match(
        r"#\s+1\s+[\d.]+\s", head
    ):
        return Table.read([line for line in lines if line.strip()], format="ascii.sextractor")
    if re.match(r"(\\[^\n]*\n\s*)*\|[^\n]*\|\s*\n(\||\s)", text[:200_000].lstrip()):
        return Table.read([line for line in lines if line.strip()], format="ascii.ipac")
    return read_delimited(text)


def load_table(source: TableSource, hdu: int | str | None = None) -> Table:
    """Accept a table, or the path of one."""
    return read_table(source, hdu=hdu) if is_path(source) else as_table(source)
