"""A table's metadata as JSON, for formats that cannot hold nested values."""

import json

from astropy.table import Table

from ..support.plain import plain

#: The FITS card, VOTable INFO element or Parquet key that holds the metadata as JSON.
META_KEY = "SLR_META"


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
