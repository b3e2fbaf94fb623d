"""Turn columns, with their units, masks and marks for missing values, into plain floats."""

import re
from typing import Any

import astropy.units as u
import numpy as np

from ..errors import InputError

SPREADSHEET_ERRORS = ("#n/a", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!")
MISSING_TEXT = (
    *SPREADSHEET_ERRORS,
    "",
    "-",
    "--",
    "---",
    "nan",
    "null",
    "none",
    "na",
    "n/a",
    "indef",
    "...",
)
#: No magnitude is this large; 99, -99, -999 and -9999 all mean "missing".
_LARGEST_MAGNITUDE = 90.0
_MAG_PER_RELATIVE_FLUX = 2.5 / np.log(10)
_SEXAGESIMAL = re.compile(r"([+-]?)(\d+)[\s:hd°]+(\d+)[\s:m′']+(\d+(?:\.\d*)?)[s″\"]?")


def to_floats(column: Any, name: str = "the values") -> np.ndarray:
    """Copy values into float64, ignoring any unit; masked ones become NaN."""
    data = np.asarray(getattr(column, "unmasked", column))
    try:
        if data.dtype.kind in "SU":
            text = np.char.strip(data.astype(str))
            data = np.where(np.isin(np.char.lower(text), MISSING_TEXT), "nan", text)
        mask = getattr(column, "mask", None)
        if mask is not None and np.any(mask):
            data = np.where(mask, "nan" if data.dtype.kind == "U" else np.nan, data)
        return np.array(data, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"Column {name!r} holds something other than numbers ({error}). "
            "Correct that entry, or leave it empty."
        ) from error


def magnitude_scale(unit: Any) -> float | None:
    """Give the size of a unit in mag (1 for no unit), or None if it is not a magnitude."""
    if unit is None or isinstance(unit, u.MagUnit) or unit == u.dimensionless_unscaled:
        return 1.0
    if isinstance(unit, u.UnrecognizedUnit):
        text = unit.name.lower()
        return 1.0 if "mag" in text and "magg" not in text else None
    return float(unit.to(u.mag)) if unit.is_equivalent(u.mag) else None


def plain_magnitudes(values: Any, name: str = "the values") -> np.ndarray:
    """Give values in any magnitude unit, or none, as floats in mag."""
    if isinstance(values, list | tuple) and values and hasattr(values[0], "unit"):
        return np.array([plain_magnitudes(value, name) for value in values])
    scale = magnitude_scale(getattr(values, "unit", None))
    if scale is None:
        raise InputError(f"{name} has the unit {values.unit}, where magnitudes are needed.")
    return to_floats(values, name) * scale


def clean_magnitudes(values: Any, errors: Any | None, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Give magnitudes and errors, NaN where missing. An error of NaN is unknown."""
    magnitudes = plain_magnitudes(values, name)
    magnitudes[~(np.abs(magnitudes) < _LARGEST_MAGNITUDE)] = np.nan
    if errors is None:
        return magnitudes, np.full(magnitudes.shape, np.nan)
    sigma = plain_magnitudes(errors, f"the error of {name}")
    # An error of 99 marks a non-detection, whatever stands in the magnitude.
    magnitudes[sigma >= _LARGEST_MAGNITUDE] = np.nan
    sigma[~(sigma >= 0) | np.isnan(magnitudes)] = np.nan
    return magnitudes, sigma


def flux_to_magnitudes(
    flux: np.ndarray, error: np.ndarray, zeropoint: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Give magnitudes and errors; a flux that is not positive gives NaN."""
    positive = np.where((flux > 0) & np.isfinite(flux), flux, np.nan)
    error = np.where(error >= 0, error, np.nan)
    return zeropoint - 2.5 * np.log10(positive), _MAG_PER_RELATIVE_FLUX * error / positive


def flux_zeropoint(unit: Any) -> float:
    """Give the AB magnitude of one flux unit, or zero for counts."""
    if unit is None:
        return 0.0
    if re.match(r"nanomagg|nmgy", str(unit).lower()):
        return 22.5
    if not isinstance(unit, u.UnrecognizedUnit) and unit.is_equivalent(u.Jy):
        return float((1 * unit).to_value(u.ABmag))
    return 0.0


def to_degrees(column: Any, name: str, *, is_ra: bool) -> np.ndarray:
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
    in_radians = str(unit).lower().startswith("rad") or re.search(
        r"(?i)^coord_|rad(ians?)?\W?$", name
    )
    return np.degrees(values) if in_radians else values


def _sexagesimal(match: re.Match[str] | None, text: str, name: str, is_ra: bool) -> float:
    if match is None:
        if text.lower() in (*MISSING_TEXT, "0"):
            return np.nan
        raise InputError(f"Column {name!r} holds {text!r}, which is not an angle. Correct it.")
    sign, whole, minutes, seconds = match.groups()
    angle = (int(whole) + int(minutes) / 60 + float(seconds) / 3600) * (-1 if sign == "-" else 1)
    return angle * 15 if is_ra and not re.search("[d°]", text) else angle


def robust_sigma(values: np.ndarray) -> float:
    """Give the standard deviation implied by the median absolute deviation, ignoring NaN."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        return np.nan
    return float(1.4826 * np.median(np.abs(finite - np.median(finite))))
