"""What a catalogue records of its origin, as plain values."""

import json
import platform
from collections.abc import Mapping
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
from astropy.table import Table

from .. import __version__
from ..errors import InputError
from .files import check_version

FORMAT_VERSION = 1
#: Where a table that is not calibrated yet notes its files, airmasses and instrument.
ORIGIN_KEY = "slr_origin"


def plain(value: Any) -> Any:
    """Copy a nested value into what JSON and YAML both keep unchanged; NaN becomes None."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(np.asarray(value).tolist())
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if np.isfinite(value) else None
    return value if value is None or isinstance(value, bool | int) else str(value)


def encode(value: Any) -> str:
    """Give ASCII JSON that is safe in FITS cards and XML.

    astropy cuts a long card at an apostrophe before a slash, and strips blanks and ampersands
    where it continues one; XML readers collapse blanks.
    """
    text = json.dumps(plain(value), separators=(",", ":"))
    for character in "' &<>\x7f":
        text = text.replace(character, f"\\u{ord(character):04x}")
    return text


@cache
def software_versions() -> dict[str, str]:
    """Give the versions of all that affects a result."""
    libraries = {name: version(name) for name in ("astropy", "numpy", "scipy", "sep")}
    return {"slr_astropy": __version__, "python": platform.python_version(), **libraries}


def origin_of(table: Table) -> dict[str, Any]:
    """Give what is known of where a table came from."""
    return dict(table.meta.get(ORIGIN_KEY, {}))


def source_name(table: Table) -> str | None:
    """Name the file or files that a table came from, for messages."""
    names = [entry["name"] for entry in origin_of(table).get("inputs", [])]
    return ", ".join(names[:4]) + (", ..." if len(names) > 4 else "") or None


def stored_calibration(source: Any) -> Mapping[str, Any]:
    """Give the checked ``meta["slr"]`` of a table, of its ``meta``, or of itself."""
    meta = getattr(source, "meta", source)
    stored = meta.get("slr", meta)
    if "transform" not in stored:
        raise InputError(
            "This catalogue holds no single calibration in meta['slr']. Read it with read_catalog "
            "from FITS, ECSV, VOTable or Parquet; after a fit per group, pick one from "
            "meta['slr']['groups']."
        )
    check_version(stored.get("format_version"), FORMAT_VERSION, "The catalogue's provenance")
    return stored
