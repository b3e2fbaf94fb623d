"""Read a catalogue in any usual format, recognised by its content."""

import json
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import QTable, Table
from astropy.utils.exceptions import AstropyWarning

from ..errors import InputError, SLRError
from .columns import naming_source
from .files import PathLike, check_rows, describe_file, existing_file, first_bytes, plain_source
from .fitsfile import open_fits
from .headers import header_airmass, header_band, header_system
from .provenance import ORIGIN_KEY, plain
from .qtable import as_qtable, with_values
from .text import read_delimited, read_text
from .writing import META_KEY

__all__ = ["read_catalog"]


def read_catalog(path: PathLike, *, hdu: int | str | None = None) -> QTable:
    """Read a catalogue, with any provenance that `write_catalog` stored.

    FITS (LDAC too), ECSV, VOTable, Parquet, IPAC, Source Extractor's ASCII, the IDL program's
    colour tables and delimited text are recognised by their content, compressed or not.
    Columns keep their own names.

    Parameters
    ----------
    path : str or path
        A local file. URLs are not fetched.
    hdu : int or str, optional
        Which table of a FITS file or VOTable to read, if several could hold the objects.

    Returns
    -------
    `~astropy.table.QTable`
    """
    file = existing_file(path)
    with naming_source(str(file)), warnings.catch_warnings():
        # Real catalogues break their formats' rules in harmless ways.
        warnings.simplefilter("ignore", AstropyWarning)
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
    stated = {"airmass": header_airmass(table.meta), "system": header_system(table.meta)}
    origin = {key: value for key, value in stated.items() if value} | table.meta.get(ORIGIN_KEY, {})
    table.meta[ORIGIN_KEY] = plain(origin | {"inputs": [describe_file(file)]})
    if "band" not in table.meta and (band := header_band(table.meta, None)):
        table.meta["band"] = band
    return table


def restore_meta(table: Table) -> Table:
    """Unpack the metadata that was stored as JSON."""
    if META_KEY in table.meta:
        table.meta.pop("LONGSTRN", None)
        table.meta.update(json.loads(table.meta.pop(META_KEY)))
    return table


def _read(file: Path, hdu: int | str | None) -> Table:
    start = first_bytes(file)
    if start.startswith(b"SIMPLE  ="):
        return _read_fits(file, hdu)
    if start.startswith(b"PAR1"):
        from .parquet import read_parquet

        return read_parquet(plain_source(file), str(file))
    text = read_text(file)
    head = text[:4000].lstrip()
    if "<VOTABLE" in head.upper():
        return _read_votable(text, hdu)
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


def choose_tables(tables: list[tuple[str, int, int]], wanted: int | str | None) -> list[int]:
    """Pick the tables of objects among ``(name, rows, columns)``; LDAC has one per chip."""
    listing = ", ".join(
        f"{i} ({name}: {rows} rows)" for i, (name, rows, n) in enumerate(tables) if n
    )
    real = [index for index, (_, _, columns) in enumerate(tables) if columns]
    if not real:
        raise InputError("there is no table in it. If it is an image, use calibrate_images.")
    if wanted is not None:
        chosen = [i for i in real if i == wanted or tables[i][0].upper() == str(wanted).upper()]
        if not chosen:
            raise InputError(f"there is no table {wanted!r}. With --hdu choose from {listing}.")
        return chosen
    if objects := [index for index in real if tables[index][0].upper().endswith("OBJECTS")]:
        return objects
    plausible = [index for index in real if tables[index][1] > 1 and tables[index][2] >= 3]
    largest = max(plausible or real, key=lambda index: tables[index][1] * tables[index][2])
    if sum(tables[index][2] >= tables[largest][2] / 2 for index in plausible) > 1:
        raise InputError(
            f"several tables could hold the objects: {listing}. Choose one with --hdu (hdu=...)."
        )
    return [largest]


def fits_tables(hdus: Any, wanted: int | str | None) -> list[int]:
    """Give the indices of a FITS file's tables of objects, from its headers alone."""
    sizes = [(h.name, h.header.get("NAXIS2", 0), h.header.get("TFIELDS", 0)) for h in hdus]
    return choose_tables(
        [s if not h.is_image else (h.name, 0, 0) for s, h in zip(sizes, hdus)], wanted
    )


def from_fits(hdu: Any) -> Table:
    """Copy a FITS table into native arrays; NaN stays NaN."""
    for card in [card for card in hdu.header if card.startswith("TDISP")]:
        del hdu.header[card]
    for column in hdu.columns:
        column.disp = None
    table = Table.read(hdu, mask_invalid=False, unit_parse_strict="silent", character_as_bytes=True)
    for name, column in table.columns.items():
        if column.dtype.kind == "S":
            text = np.char.rstrip(np.char.decode(np.asarray(column), "utf-8", "replace"))
            table[name] = with_values(column, text)
        else:
            table[name] = column.astype(column.dtype.newbyteorder("="))
    return table


def _read_fits(file: Path, wanted: int | str | None) -> Table:
    from astropy.table import vstack

    with open_fits(file) as hdus:
        chosen = fits_tables(hdus, wanted)
        check_rows(sum(hdus[index].header["NAXIS2"] for index in chosen), str(file))
        tables = [from_fits(hdus[index]) for index in chosen]
        cards = dict(hdus[0].header)
        if "LDAC_IMHEAD" in hdus:
            cards |= _ldac_header(hdus["LDAC_IMHEAD"])
    for number, table in enumerate(tables if len(tables) > 1 else (), 1):
        table["chip"] = number
    table = vstack(tables, metadata_conflicts="silent")
    for card in ("FILTER", "AIRMASS", "INSTRUME", "TELESCOP"):
        if isinstance(cards.get(card), str | int | float):
            table.meta.setdefault(card, cards[card])
    return table


def _ldac_header(hdu: Any) -> dict[str, Any]:
    from astropy.io import fits

    try:
        cards = [str(card).ljust(80) for card in np.ravel(hdu.data[0][0])]
        return dict(fits.Header.fromstring("".join(cards)))
    except (IndexError, TypeError, ValueError, fits.VerifyError):
        return {}


def _read_votable(text: str, wanted: int | str | None) -> Table:
    from io import BytesIO

    from astropy.io.votable import parse

    if re.search(r"(?i)<STREAM[^>]*\bhref", text):
        raise InputError("its rows are in another file, which is not fetched. Save it inline.")
    # The text is decoded already, so its own declaration of an encoding no longer holds.
    body = re.sub(r"^\s*<\?xml[^>]*\?>", "", text)
    document = parse(
        BytesIO(b'<?xml version="1.0" encoding="utf-8"?>' + body.encode()), verify="ignore"
    )
    tables = list(document.iter_tables())
    sizes = [(own.name or "", len(own.array), len(own.fields)) for own in tables]
    table = tables[choose_tables(sizes, wanted)[0]].to_table(use_names_over_ids=True)
    for info in document.iter_info():
        if info.name == META_KEY:
            table.meta = {META_KEY: info.value}
    for name, column in table.columns.items():
        if column.dtype == object and all(isinstance(value, str) for value in column.filled("")):
            table[name] = column.astype(str)
        elif hasattr(column, "mask") and (column.dtype.kind == "f" or not column.mask.any()):
            table[name] = column.filled(np.nan if column.dtype.kind == "f" else None)
    return table
