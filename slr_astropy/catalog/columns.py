"""The boundary between a user's table and the plain arrays of the numerical core."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.table import Table

from ..errors import InputError, SLRError
from .naming import band_columns, error_column, find_column, is_flux, split_index
from .values import (
    clean_magnitudes,
    flux_to_magnitudes,
    flux_zeropoint,
    magnitude_scale,
    to_degrees,
    to_floats,
)

Columns = Mapping[str, str] | None

_SKY_NAMES = (
    ("ra", "dec"),
    ("ALPHA_J2000", "DELTA_J2000"),
    ("ALPHAWIN_J2000", "DELTAWIN_J2000"),
    ("RAJ2000", "DEJ2000"),
    ("RAJ2000", "DECJ2000"),
    ("_RAJ2000", "_DEJ2000"),
    ("RA_ICRS", "DE_ICRS"),
    ("raMean", "decMean"),
    ("raStack", "decStack"),
    ("ra_deg", "dec_deg"),
    ("ra_rad", "dec_rad"),
    ("coord_ra", "coord_dec"),
    ("ALPHA_SKY", "DELTA_SKY"),
    ("X_WORLD", "Y_WORLD"),
    ("ra", "de"),
    ("ra", "decl"),
)
#: Pixel columns, with the number of their first pixel.
_PIXEL_NAMES = (
    ("XWIN_IMAGE", "YWIN_IMAGE", 1),
    ("X_IMAGE", "Y_IMAGE", 1),
    ("Xpos", "Ypos", 1),
    ("x", "y", 0),
    ("x_pixel", "y_pixel", 0),
    ("xcentroid", "ycentroid", 0),
    ("x_centroid", "y_centroid", 0),
)
_STAR_WORDS = ("true", "t", "yes", "y", "1", "1.0", "star", "psf", "s", "wahr", "vrai")
_CLASS_STAR_LIMIT = 0.8
_SDSS_STAR, _SDSS_GALAXY = 6, 3


@dataclass(frozen=True)
class Photometry:
    """A table's photometry as plain arrays, with NaN for all that is missing."""

    bands: tuple[str, ...]
    #: Shape (rows, bands).
    magnitudes: np.ndarray
    errors: np.ndarray
    flagged: np.ndarray
    is_star: np.ndarray
    #: Ambiguous or variable: out of the fit in every band.
    doubtful: np.ndarray
    #: Which column was taken for what.
    taken: dict[str, str]

    def checksum(self) -> str:
        """Give a SHA-256 of the magnitudes and errors."""
        values = np.nan_to_num(np.stack([self.magnitudes, self.errors]), nan=99.0)
        return hashlib.sha256(values.astype("<f8").tobytes()).hexdigest()


def as_table(table: Any) -> Table:
    """Accept a Table or QTable, or anything that astropy turns into one."""
    if isinstance(table, Table):
        return table
    if hasattr(table, "to_records"):
        return Table.from_pandas(table)
    if isinstance(table, Mapping) or getattr(getattr(table, "dtype", None), "names", None):
        return Table(table)
    raise InputError(f"Expected a table, not {type(table).__name__}. Read files with read_catalog.")


@contextmanager
def naming_source(name: str | None) -> Iterator[None]:
    """Put a file's name in front of any error about its content."""
    try:
        yield
    except SLRError as error:
        if name and not str(error).startswith(name):
            error.args = (f"{name}: {error}",)
        raise


def get_column(table: Table, name: str) -> Any:
    """Give a column, or one element of a vector column named like ``PSFMAG[1]``."""
    column, index = (name, None) if name in table.colnames else split_index(name)
    found = find_column(table, column)
    if found is None:
        raise InputError(f"There is no column {name!r}. Check its spelling against the table.")
    shape = table[found].shape[1:]
    if index is None and shape == ():
        return table[found]
    if len(shape) != 1 or (index or 0) >= shape[0] or (index is None and shape != (1,)):
        raise InputError(
            f"Column {found!r} has rows of shape {shape}. Name one element, as in '{found}[0]'."
        )
    return table[found][:, index or 0]


def read_band(table: Table, name: str, error_name: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Give magnitudes and errors from columns of magnitudes or fluxes."""
    values = get_column(table, name)
    errors = get_column(table, error_name) if error_name else None
    unit = getattr(values, "unit", None)
    if error_name and "ivar" in error_name.lower():
        weights = to_floats(errors, error_name)
        errors = np.where(weights > 0, weights, np.nan) ** -0.5
    in_magnitudes = magnitude_scale(unit) is not None and (
        bool(str(unit or "")) or not is_flux(name)
    )
    if in_magnitudes:
        return clean_magnitudes(values, errors, name)
    sigma = np.full(len(table), np.nan) if errors is None else to_floats(errors, str(error_name))
    error_unit = getattr(errors, "unit", None)
    if unit is not None and error_unit not in (None, unit) and error_unit.is_equivalent(unit):
        sigma *= error_unit.to(unit)
    return flux_to_magnitudes(to_floats(values, name), sigma, flux_zeropoint(unit))


def _truth(column: Any, name: str) -> np.ndarray:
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
    bits = flags.astype(int)
    # Where nearly all have neighbours (1) or were deblended (2), those bits single out nothing.
    if not chosen and name.lower() in ("flag", "flags") and np.mean(bits & 3 != 0) > 0.8:
        bits &= ~3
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


def read_photometry(
    table: Table, bands: Sequence[str], columns: Columns = None, magnitudes: str | None = None
) -> Photometry:
    """Take the photometry of some bands out of a table, which is left as it is."""
    given = dict(columns or {})
    names = band_columns(table, [band for band in bands if band not in given], magnitudes) | given
    taken: dict[str, str | None] = {}
    values, errors = np.empty((2, len(table), len(bands)))
    flagged = np.empty(values.shape, bool)
    for index, band in enumerate(bands):
        taken[band] = names[band]
        taken[f"{band}_err"] = given.get(f"{band}_err") or error_column(table, names[band])
        values[:, index], errors[:, index] = read_band(table, names[band], taken[f"{band}_err"])
        flags, taken[f"{band}_flags"] = read_flags(table, band, given)
        flagged[:, index] = flags != 0
    is_star, taken["is_star"] = read_star_class(table, given)
    found = {role: name for role, name in taken.items() if name}
    return Photometry(tuple(bands), values, errors, flagged, is_star, read_doubtful(table), found)


def sky_columns(table: Table, columns: Columns = None) -> tuple[str, str] | None:
    """Name the columns of right ascension and declination, if there are any."""
    given = columns or {}
    if "ra" in given or "dec" in given:
        return given.get("ra", "ra"), given.get("dec", "dec")
    for ra, dec in _SKY_NAMES:
        first, second = find_column(table, ra), find_column(table, dec)
        if first and second:
            return first, second
    coordinates = [name for name in table.colnames if hasattr(table[name], "icrs")]
    return (coordinates[0], coordinates[0]) if coordinates else None


def read_sky(table: Table, columns: Columns = None) -> np.ndarray | None:
    """Give right ascension and declination in degrees, shape (rows, 2), or None."""
    names = sky_columns(table, columns)
    if names is None:
        return None
    if names[0] == names[1]:
        icrs = table[names[0]].icrs
        return np.column_stack([icrs.ra.deg, icrs.dec.deg])
    ra = to_degrees(get_column(table, names[0]), names[0], is_ra=True)
    dec = to_degrees(get_column(table, names[1]), names[1], is_ra=False)
    sky = np.column_stack([ra % 360, dec])
    sky[~(np.isfinite(ra) & (np.abs(dec) <= 90))] = np.nan
    return sky if np.isfinite(sky).any() else None


def read_pixels(table: Table, columns: Columns = None) -> np.ndarray | None:
    """Give pixel positions counted from zero, shape (rows, 2), or None."""
    given = columns or {}
    if "x" in given:
        first_pixel = int(given["x"].upper().endswith("_IMAGE"))
        choices: Sequence[tuple[str, str, int]] = [(given["x"], given.get("y", "y"), first_pixel)]
    else:
        choices = [c for c in _PIXEL_NAMES if find_column(table, c[0]) and find_column(table, c[1])]
    if not choices:
        return None
    *names, origin = choices[0]
    return np.column_stack([to_floats(get_column(table, name), name) for name in names]) - origin
