"""Which rows of a table are stars, and which are flagged."""

from __future__ import annotations

import numpy as np
from astropy.table import Column, Table

from ..errors import InputError
from ..support.types import Columns
from .names import find_column
from .photometry import CROWDED_BITS
from .tables import get_column, to_floats

_STAR_WORDS = ("true", "t", "yes", "y", "1", "1.0", "star", "psf", "s", "wahr", "vrai")
_CLASS_STAR_LIMIT = 0.8
_SDSS_STAR, _SDSS_GALAXY = 6, 3
#: The archives' columns that tell stars from galaxies; a band's own is best in i or r.
_CLASS_COLUMNS = (
    "is_star",
    "OBJC_TYPE",
    "refExtendedness",
    "EXTENDED_CLASS_COADD",
    "EXTENDED_CLASS_WAVG",
    "EXT_MASH",
    "ClCoad",
    "CLASS_STAR",
    "ClassStar",
    "SPREAD_MODEL",
    "extendedness",
    "base_ClassificationExtendedness_value",
    *(
        pattern.format(band)
        for pattern in (
            "{}_extendedness",
            "{}_extendedness_value",
            "WAVG_SPREAD_MODEL_{}",
            "SPREAD_MODEL_{}",
            "CLASS_STAR_{}",
        )
        for band in "irzg"
    ),
    "type",
    "class",
    "cl",
)
_SDSS_TYPES = range(9)


def _truth(column: Column, name: str) -> np.ndarray:
    data = np.asarray(getattr(column, "unmasked", column))
    if data.dtype.kind in "SUO":
        words = np.char.lower(np.char.strip(data.astype(str)))
        return np.isin(words, _STAR_WORDS) & ~np.asarray(getattr(column, "mask", False))
    return to_floats(column, name) > 0.5


def read_star_class(table: Table, columns: Columns) -> tuple[np.ndarray, str | None]:
    """Tell which rows are stars, and from which column. With none, all are."""
    given = (columns or {}).get("is_star")
    name = given or find_column(table, *_CLASS_COLUMNS)
    if name is None:
        return np.ones(len(table), bool), None
    column, kind = get_column(table, name), name.lower()
    is_vague = kind in ("type", "class", "cl") and not given
    if (
        column.dtype.kind in "SUO"
        and not (is_vague or "is_star" in kind)
        and is_number_column(column)
    ):
        column = to_floats(column, name)
    if column.dtype.kind in "SUOb":
        is_star = _truth(column, name)
        # A text column "type" with no stars in it is about something else.
        return (~is_star, None) if is_vague and not is_star.any() else (is_star, name)

    values = to_floats(column, name)
    if "class_star" in kind or "classstar" in kind:
        return values >= _CLASS_STAR_LIMIT, name
    if "spread_model" in kind:
        return np.abs(values) < 0.003, name
    if "extended_class" in kind or kind in ("ext_mash", "clcoad"):
        # DES: 0 is a sure star, 1 a likely one, and -9 has no data.
        return np.isin(values, (0, 1)), name
    if "extended" in kind:
        return values < 0.5, name
    from_sdss = np.isin(values, (_SDSS_STAR, _SDSS_GALAXY)).any() and not find_column(
        table, "tmixed"
    )
    if kind in ("class", "cl"):
        if from_sdss and np.isin(values[np.isfinite(values)], _SDSS_TYPES).all():
            return values == _SDSS_STAR, name
        return (values > 0.5, name) if given else (np.ones(len(table), bool), None)
    if "type" in kind:
        is_star = values == (_SDSS_STAR if from_sdss else 1)
        return (
            (~is_star, None) if is_vague and not (is_star.any() or from_sdss) else (is_star, name)
        )
    return values > 0.5, name


def read_flags(table: Table, band: str, columns: Columns) -> tuple[np.ndarray, str | None]:
    """Give a band's Source Extractor-style flags, where anything but zero is bad."""
    name = (columns or {}).get(f"{band}_flags") or (columns or {}).get("flags")
    chosen = name is not None
    name = name or find_column(
        table, f"{band}_flags", f"flags_{band}", f"{band}_psfFlux_flag", "flags", "flag"
    )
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


def is_number_column(column: Column) -> bool:
    """Tell whether a column of text holds only numbers."""
    try:
        to_floats(column)
    except InputError:
        return False
    return True
