"""Positions on the sky and on the detector, from a table's columns."""

from __future__ import annotations

import re
from collections.abc import Sequence

import astropy.units as u
import numpy as np
from astropy.table import Column, Table

from ..errors import BadCellError, InputError
from ..support.types import Columns
from .angles import DEGREES_PER_HOUR, parse_angle
from .field import source_name
from .names import find_column, is_pixel_y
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
    ("RA_J2000", "Dec_J2000"),
    ("RA2000", "Dec2000"),
    ("RA_2000", "Dec_2000"),
    ("R.A.", "Dec."),
    ("R.A.", "Dec"),
    ("R.A.", "Decl."),
    ("right_ascension", "declination"),
    ("ra_hms", "dec_dms"),
    ("ra_hours", "dec_deg"),
    ("ra_h", "dec_deg"),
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
#: How a column's name, or its unit in brackets, says that it is in hours.
_HOURS = re.compile(r"(?i)[(\[,_ ](h|hrs?|hours?|hms|hh?:mm?:ss?)[)\], ]")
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


def pixel_columns(table: Table, columns: Columns = None) -> tuple[str, str, int] | None:
    """Name the columns of pixel positions, if there are any, and the number of their first pixel."""
    given = columns or {}
    if "x" in given:
        first_pixel = int(given["x"].upper().endswith("_IMAGE"))
        return given["x"], given.get("y", "y"), first_pixel
    for usual_x, usual_y, first_pixel in _PIXEL_NAMES:
        x = find_column(table, usual_x)
        y = find_column(table, usual_y)
        if x is None or y is None:
            continue
        if usual_y == "y" and not is_pixel_y(table, y):
            continue
        if x == "xcenter":
            first_pixel = 0  # In small letters it is photutils' column, and not IRAF's.
        return x, y, first_pixel
    return None


def read_pixels(table: Table, columns: Columns = None) -> np.ndarray | None:
    """Give pixel positions counted from zero, shape (rows, 2), or None."""
    found = pixel_columns(table, columns)
    if found is None:
        return None
    x, y, first_pixel = found
    pixels = [to_floats(get_column(table, name), name) for name in (x, y)]
    return np.column_stack(pixels) - first_pixel


def pixel_names(bands: Sequence[str]) -> tuple[str, str]:
    """Name an output's columns of pixel positions, which must not be taken for the band y."""
    if "y" in bands or "Y" in bands:
        return "x_pixel", "y_pixel"
    return "x", "y"


def names_positions(names: Sequence[str]) -> bool:
    """Tell whether some columns' names include a pair of coordinates."""
    header = Table(names=list(dict.fromkeys(name.strip() for name in names if name.strip())))
    return bool(sky_columns(header) or pixel_columns(header))


def require_sky(table: Table, columns: Columns, what: str) -> np.ndarray:
    """Give a table's sky positions, which matching to another catalogue needs."""
    sky = read_sky(table, columns)
    if sky is None:
        raise InputError(
            f"{source_name(table) or what} has no sky positions to match by. Add a WCS to the "
            "images, or name the columns with --column ra=NAME --column dec=NAME."
        )
    return sky


def to_degrees(column: Column, name: str, *, is_ra: bool) -> np.ndarray:
    """Give angles in degrees, from any angular unit or from text in any mix of forms."""
    unit = getattr(column, "unit", None)
    in_hours = is_ra and bool(_HOURS.search(f"{name} [{unit}]"))
    try:
        values = to_floats(column, name)
    except BadCellError:
        return _parse_cells(column, name, is_ra, in_hours)
    values[np.isin(values, (-99, -999, -9999, 999, 9999))] = np.nan
    if unit is not None and not isinstance(unit, u.UnrecognizedUnit) and unit.is_equivalent(u.deg):
        return values * unit.to(u.deg)
    if in_hours:
        return values * DEGREES_PER_HOUR
    if str(unit).lower().startswith("rad"):
        return np.degrees(values)
    return values


def _parse_cells(column: Column, name: str, is_ra: bool, in_hours: bool) -> np.ndarray:
    """Read a column of text in which some angles are not plain numbers."""
    texts = np.asarray(getattr(column, "unmasked", column)).astype(str)
    is_masked = np.broadcast_to(getattr(column, "mask", False), texts.shape)
    angles = np.full(len(texts), np.nan)
    for row, text in enumerate(np.char.strip(texts).tolist()):
        # Some programs write a bare 0 for a position that they lack.
        is_missing = text.lower() in MISSING_TEXT or (is_ra and text == "0")
        if is_masked[row] or is_missing:
            continue
        angle = parse_angle(text, is_ra, in_hours)
        if angle is None:
            error = BadCellError(
                f"Column {name!r} holds {text!r} in row {row + 1}, which is not an angle. "
                "Correct it."
            )
            error.text = text
            error.row = row
            raise error
        angles[row] = angle
    return angles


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
