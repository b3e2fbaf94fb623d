"""Positions on the sky and on the detector, from a table's columns."""

from __future__ import annotations

import re
from collections.abc import Sequence

import astropy.units as u
import numpy as np
from astropy.table import Column, Table

from ..errors import InputError
from ..support.types import Columns
from .field import source_name
from .names import find_column
from .tables import MISSING_TEXT, get_column, to_floats

_SKY_NAMES = (
    ("ra", "dec"),
    ("ALPHA_J2000", "DELTA_J2000"),
    ("ALPHAWIN_J2000", "DELTAWIN_J2000"),
    ("RAJ2000", "DEJ2000"),
    ("RAJ2000", "DECJ2000"),
    ("_RAJ2000", "_DEJ2000"),
    ("RA_ICRS", "DE_ICRS"),
    ("RAICRS", "DEICRS"),
    ("raMean", "decMean"),
    ("raStack", "decStack"),
    ("RAdeg", "DEdeg"),
    ("RAdeg", "DECdeg"),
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
    ("XCENTER", "YCENTER", 1),
    ("x_center", "y_center", 0),
    ("x_fit", "y_fit", 0),
    ("xcentroid", "ycentroid", 0),
    ("x_centroid", "y_centroid", 0),
)
#: No field is narrower than this many degrees, and few are wider than this many radians.
_NARROWEST_FIELD = 0.04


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
        return _from_parts(table)
    if names[0] == names[1]:
        icrs = table[names[0]].icrs
        return np.column_stack([icrs.ra.deg, icrs.dec.deg])
    ra = to_degrees(get_column(table, names[0]), names[0], is_ra=True)
    dec = to_degrees(get_column(table, names[1]), names[1], is_ra=False)
    if _are_bare_radians(table, names, ra, dec):
        ra, dec = np.degrees(ra), np.degrees(dec)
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
    if "xcenter" in table.colnames and names[0] == "XCENTER":
        origin = 0  # In small letters it is photutils' column, and not IRAF's.
    return np.column_stack([to_floats(get_column(table, name), name) for name in names]) - origin


def require_sky(table: Table, columns: Columns, what: str) -> np.ndarray:
    """Give a table's sky positions, which matching to another catalogue needs."""
    sky = read_sky(table, columns)
    if sky is None:
        raise InputError(
            f"{source_name(table) or what} has no sky positions to match by. Add a WCS to the "
            "images, or name the columns with --column ra=NAME --column dec=NAME."
        )
    return sky


_SEXAGESIMAL = re.compile(r"([+-]?)(\d+)[\s:hd°]+(\d+)[\s:m′']+(\d+(?:\.\d*)?)[s″\"]?")


def to_degrees(column: Column, name: str, *, is_ra: bool) -> np.ndarray:
    """Give angles in degrees, from any angular unit or from sexagesimal text."""
    data = np.asarray(getattr(column, "unmasked", column))
    if data.dtype.kind in "SU":
        texts = np.char.replace(np.char.strip(data.astype(str)), "−", "-")
        matches = [_SEXAGESIMAL.fullmatch(text) for text in texts]
        if any(matches):
            angles = np.array([_sexagesimal(m, t, name, is_ra) for m, t in zip(matches, texts)])
            return np.where(getattr(column, "mask", False), np.nan, angles)
    values = to_floats(column, name)
    values[np.isin(values, (-99, -999, -9999, 999, 9999))] = np.nan
    unit = getattr(column, "unit", None)
    if unit is not None and not isinstance(unit, u.UnrecognizedUnit) and unit.is_equivalent(u.deg):
        return values * unit.to(u.deg)
    if is_ra and str(unit).lower() in ("h", "hr", "hour", "hours"):
        return values * 15
    return np.degrees(values) if str(unit).lower().startswith("rad") else values


# Angle parses the same text, but twenty times more slowly.
def _sexagesimal(match: re.Match[str] | None, text: str, name: str, is_ra: bool) -> float:
    if match is None:
        if text.lower() in (*MISSING_TEXT, "0"):
            return np.nan
        raise InputError(f"Column {name!r} holds {text!r}, which is not an angle. Correct it.")
    sign, whole, minutes, seconds = match.groups()
    angle = (int(whole) + int(minutes) / 60 + float(seconds) / 3600) * (-1 if sign == "-" else 1)
    return angle * 15 if is_ra and not re.search("[d°]", text) else angle


def _are_bare_radians(
    table: Table, names: tuple[str, str], ra: np.ndarray, dec: np.ndarray
) -> bool:
    """Tell whether angles with no unit are in radians: their names suggest, and values must agree."""
    column = get_column(table, names[0])
    is_named = bool(re.search(r"(?i)rad(ians?)?\W?$", names[0]))
    if (
        getattr(column, "unit", None)
        or column.dtype.kind in "SU"
        or not (is_named or names[0].lower().startswith("coord_"))
    ):
        return False
    known = np.isfinite(ra + dec)
    could_be = np.all(np.abs(ra[known]) <= 2 * np.pi) and np.all(np.abs(dec[known]) <= np.pi / 2)
    if is_named and not could_be:
        raise InputError(
            f"{names[0]} is named as radians, but its values are too "
            "large. Rename it, or give it a unit."
        )
    # Rubin's older tables hold radians under the names for which its newer ones use degrees.
    if could_be and not is_named and known.sum() > 10 and np.ptp(dec[known]) > _NARROWEST_FIELD:
        raise InputError(
            f"{names[0]} and {names[1]} could be in degrees or in radians. Rename them to ra and "
            "dec for degrees, or to ra_rad and dec_rad."
        )
    return bool(could_be)


def _from_parts(table: Table) -> np.ndarray | None:
    """Read the seven columns in which journals' tables give a position."""
    names = ("RAh", "RAm", "RAs", "DEd", "DEm", "DEs")
    if not {*names, "DE-"} <= set(table.colnames):
        return None
    parts = np.array([to_floats(table[name], name) for name in names]).reshape(2, 3, -1)
    hours, degrees = np.tensordot(parts, [1, 1 / 60, 1 / 3600], (1, 0))
    return np.column_stack(
        [15 * hours, np.where(np.asarray(table["DE-"]).astype(str) == "-", -degrees, degrees)]
    )
