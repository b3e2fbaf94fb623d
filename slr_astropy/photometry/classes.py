"""Which rows of a table are stars, and which are flagged."""

from __future__ import annotations

import numpy as np
from astropy.table import Column, Table

from ..support.types import Columns
from .flags import CROWDED_BITS
from .naming import find_column
from .tables import get_column
from .values import to_floats

_STAR_WORDS = ("true", "t", "yes", "y", "1", "1.0", "star", "psf", "s", "wahr", "vrai")
_CLASS_STAR_LIMIT = 0.8
_SDSS_STAR, _SDSS_GALAXY = 6, 3


def _truth(column: Column, name: str) -> np.ndarray:
    data = np.asarray(getattr(column, "unmasked", column))
    if data.dtype.kind in "SUO":
        words = np.char.lower(np.char.strip(data.astype(str)))
        return np.isin(words, _STAR_WORDS) & ~np.asarray(getattr(column, "mask", False))
    return to_floats(column, name) > 0.5


def read_star_class(table: Table, columns: Columns) -> tuple[np.ndarray, str | None]:
    """Tell which rows are stars, and from which column. With none, all are."""
    known = ("is_star", "OBJC_TYPE", "CLASS_STAR", "SPREAD_MODEL", "extendedness", "type")
    name = (columns or {}).get("is_star") or find_column(table, *known)
    if name is None:
        return np.ones(len(table), bool), None
    column, kind = get_column(table, name), name.lower()
    if column.dtype.kind in "SUOb":
        is_star = _truth(column, name)
        # A text column "type" with no stars in it is about something else.
        unrelated = kind == "type" and not is_star.any()
        return (~is_star, None) if unrelated else (is_star, name)
    values = to_floats(column, name)
    if "class_star" in kind:
        return values >= _CLASS_STAR_LIMIT, name
    if "spread_model" in kind:
        return np.abs(values) < 0.003, name
    if "extended" in kind:
        return values < 0.5, name
    if "type" in kind:
        from_sdss = not find_column(table, "tmixed") and np.isin(values, (_SDSS_STAR, _SDSS_GALAXY))
        return values == (_SDSS_STAR if np.any(from_sdss) else 1), name
    return values > 0.5, name


def read_flags(table: Table, band: str, columns: Columns) -> tuple[np.ndarray, str | None]:
    """Give a band's Source Extractor-style flags, where anything but zero is bad."""
    name = (columns or {}).get(f"{band}_flags") or (columns or {}).get("flags")
    chosen = name is not None
    name = name or find_column(table, f"{band}_flags", f"flags_{band}", "flags", "flag")
    if name is None or (not chosen and (table[name].ndim > 1 or table[name].dtype.kind in "SUO")):
        return np.zeros(len(table), int), None
    flags = np.nan_to_num(to_floats(get_column(table, name), name))
    # Wider masks, such as SDSS's, set bits on good sources too.
    if not chosen and flags.max(initial=0) > 255:
        return np.zeros(len(table), int), None
    bits = np.clip(flags, -(2**31), 2**31 - 1).astype(int)
    # Where nearly all have neighbours (1) or were deblended (2), those bits single out nothing.
    if not chosen and name.lower() in ("flag", "flags") and np.mean(bits & CROWDED_BITS != 0) > 0.8:
        bits &= ~CROWDED_BITS
    return bits, name


def read_doubtful(table: Table) -> np.ndarray:
    """Tell which rows are ambiguous, variable, or repeats of another."""
    doubtful = np.zeros(len(table), bool)
    for role in ("ambiguous", "tmixed", "variable"):
        if name := find_column(table, role):
            doubtful |= _truth(table[name], name)
    if find_column(table, "OBJC_TYPE") and (clean := find_column(table, "CLEAN")):
        doubtful |= ~_truth(table[clean], clean)
    return doubtful


def has_own_flags(table: Table) -> bool:
    """Tell whether a table was measured by this package, so that its flags are `SourceFlag` bits."""
    return any(name == "extent" or name.endswith("_in_extent") for name in table.colnames)
