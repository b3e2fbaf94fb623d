"""Write a catalogue with all of its provenance."""

import json
import warnings
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Column, MaskedColumn, Table
from astropy.utils.exceptions import AstropyWarning

from ..errors import InputError, SLRError, SLRWarning, require
from .columns import as_table
from .files import PathLike, atomic_output
from .provenance import ORIGIN_KEY, encode
from .qtable import with_values

__all__ = ["write_catalog"]

#: The FITS card, VOTable INFO element or Parquet key that holds the metadata as JSON.
META_KEY = "SLR_META"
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


def write_catalog(table: Any, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a catalogue atomically, in the format that its name ends in.

    FITS, ECSV, VOTable and Parquet keep ``meta["slr"]`` whole. CSV and the IDL program's
    ``.ctab`` cannot, and give a warning.

    Parameters
    ----------
    table : `~astropy.table.Table`
        The catalogue; it is not changed.
    path : str or path
        Ends in ``.fits``, ``.ecsv``, ``.vot``, ``.parquet``, ``.csv`` or ``.ctab``.
    overwrite : bool, optional
        Replace the file if it exists.
    """
    kind, output = output_format(path), _plain_table(as_table(table))
    with atomic_output(path, overwrite) as temporary, warnings.catch_warnings():
        # These concern units and cards that the format's standard lacks, and lose nothing.
        warnings.simplefilter("ignore", AstropyWarning)
        try:
            _WRITERS[kind](output, temporary)
        except SLRError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{path}: this table cannot be written as {kind} ({error}). Try .ecsv."
            ) from error
    if kind in ("csv", "ctab") and "slr" in output.meta:
        message = f"{path}: this format cannot hold the provenance; FITS and ECSV do."
        warnings.warn(message, SLRWarning, stacklevel=2)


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
            column.unit = u.mag
        if getattr(column, "dtype", None) == np.dtype(object) and all(
            isinstance(value, str) for value in np.asarray(column)
        ):
            column = column.astype(str)
        columns[name] = column
    meta = {key: value for key, value in table.meta.items() if key not in _STALE_CARDS}
    if "slr" in meta:
        meta.pop(ORIGIN_KEY, None)
    return Table(columns, meta=meta, copy=False)


def _is_card(key: Any, value: Any) -> bool:
    """Tell whether FITS gives an entry of the metadata back unchanged."""
    if not (isinstance(key, str) and key.isupper() and key.isascii() and len(key) <= 8):
        return False
    if isinstance(value, str):
        return value.isascii() and value.isprintable() and len(value) < 60 and "'" not in value
    return isinstance(value, int | float) and bool(np.isfinite(value))


def _write_fits(table: Table, path: Path) -> None:
    from astropy.io import fits

    cards = {key: value for key, value in table.meta.items() if _is_card(key, value)}
    rest = {key: value for key, value in table.meta.items() if key not in cards}
    table.meta = cards
    for name, column in table.columns.items():
        if getattr(column, "dtype", np.dtype(float)).kind == "U":
            table[name] = with_values(column, np.char.encode(np.asarray(column), "utf-8"))
    hdu = fits.table_to_hdu(table, character_as_bytes=True)
    hdu.header["LONGSTRN"] = "OGIP 1.0"
    hdu.header[META_KEY] = encode(rest)
    fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(path, output_verify="silentfix")


def _write_ecsv(table: Table, path: Path) -> None:
    for key, value in table.meta.items():
        if not isinstance(value, str | int | float | u.Quantity | np.ndarray):
            table.meta[key] = json.loads(encode(value))
    with path.open("w", encoding="utf-8", newline="") as stream:
        table.write(stream, format="ascii.ecsv")


def _write_votable(table: Table, path: Path) -> None:
    from astropy.io.votable import from_table, tree

    meta, table.meta = encode(table.meta), {}
    document = from_table(table)
    document.infos.append(tree.Info(name=META_KEY, value=meta))
    # Only this encoding can mark a missing value of every type.
    document.to_xml(str(path), tabledata_format="binary2")


def _write_parquet(table: Table, path: Path) -> None:
    from .parquet import write_parquet

    write_parquet(table, path, {META_KEY: encode(table.meta)})


def _write_csv(table: Table, path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as stream:
        table.write(stream, format="ascii.csv")


def _write_ctab(table: Table, path: Path) -> None:
    from .ctab import write_ctab

    write_ctab(table, path)


_WRITERS = {
    "fits": _write_fits,
    "ecsv": _write_ecsv,
    "votable": _write_votable,
    "parquet": _write_parquet,
    "csv": _write_csv,
    "ctab": _write_ctab,
}
