"""A table's metadata as JSON, for formats that cannot hold nested values."""

import json

import numpy as np
from astropy.table import Column, Table

from ..support.stored import plain

#: The FITS card, VOTable INFO element or Parquet key that holds the metadata as JSON.
META_KEY = "SLR_META"
#: The entry of the metadata that lists the columns of times, which are stored as text.
_TIMES_KEY = "slr_times"


def encode(value: object) -> str:
    """Give ASCII JSON that is safe in FITS cards and XML.

    astropy cuts a long card at an apostrophe before a slash, and strips blanks and ampersands
    where it continues one; XML readers collapse blanks.
    """
    text = json.dumps(plain(value), separators=(",", ":"))
    for character in "' &<>\x7f":
        text = text.replace(character, f"\\u{ord(character):04x}")
    return text


def restore_meta(table: Table) -> Table:
    """Unpack the metadata that was stored as JSON."""
    if META_KEY in table.meta:
        table.meta.pop("LONGSTRN", None)
        table.meta.update(json.loads(table.meta.pop(META_KEY)))
    return table


def times_as_text(table: Table) -> None:
    """Turn columns of times into ISO text, which every format holds, and note how to undo that."""
    notes = {}
    for name, column in table.columns.items():
        if hasattr(column, "jd1"):
            from astropy.time import Time

            if isinstance(column, Time):
                notes[name] = {"scale": column.scale, "format": column.format}
                text = np.asarray(Time(column.unmasked, precision=9).isot)
                table[name] = np.where(column.mask, "", text)
            else:
                table[name] = Column(column.to_value("s"), unit="s")
        elif getattr(column, "dtype", np.dtype(float)).kind == "M":
            notes[name] = {"dtype": str(column.dtype)}
            table[name] = np.datetime_as_string(np.ma.filled(column, np.datetime64("NaT")))
    if notes:
        table.meta[_TIMES_KEY] = notes


def restore_times(table: Table) -> Table:
    """Undo `times_as_text`."""
    for name, note in table.meta.pop(_TIMES_KEY, {}).items():
        text = np.ma.filled(table[name], "").astype(str)
        if "dtype" in note:
            table[name] = np.asarray(text).astype(note["dtype"])
            continue

        from astropy.time import Time

        missing = np.asarray(text == "")
        times = Time(np.where(missing, "2000-01-01T00:00:00", text), scale=note["scale"])
        if missing.any():
            times[missing] = np.ma.masked
        times.format = note["format"]
        table[name] = times
    return table
