"""Turn columns, with their units, masks and marks for missing values, into plain floats."""

import re

import astropy.units as u
import numpy as np
from astropy.table import Column
from numpy.typing import ArrayLike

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
AB_NOTE = "[AB]"


def to_floats(column: Column | ArrayLike, name: str = "the values") -> np.ndarray:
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


def magnitude_scale(unit: u.UnitBase | None) -> float | None:
    """Give the size of a unit in mag (1 for no unit), or None if it is not a magnitude."""
    if unit is None or isinstance(unit, u.MagUnit) or unit == u.dimensionless_unscaled:
        return 1.0
    if isinstance(unit, u.UnrecognizedUnit):
        text = unit.name.lower()
        return 1.0 if "mag" in text and "magg" not in text else None
    return float(unit.to(u.mag)) if unit.is_equivalent(u.mag) else None


def plain_magnitudes(values: u.Quantity | ArrayLike, name: str = "the values") -> np.ndarray:
    """Give values in any magnitude unit, or none, as floats in mag."""
    if isinstance(values, list | tuple) and values and hasattr(values[0], "unit"):
        return np.array([plain_magnitudes(value, name) for value in values])
    scale = magnitude_scale(getattr(values, "unit", None))
    if scale is None:
        raise InputError(
            f"{name} has the unit {getattr(values, 'unit', None)}, where magnitudes are needed."
        )
    return to_floats(values, name) * scale


def clean_magnitudes(
    values: Column, errors: Column | None, name: str
) -> tuple[np.ndarray, np.ndarray]:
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


def flux_zeropoint(unit: u.UnitBase | None) -> float:
    """Give the AB magnitude of one flux unit, or zero for counts."""
    if unit is None:
        return 0.0
    if re.match(r"nanomagg|nmgy", str(unit).lower()):
        return 22.5
    if not isinstance(unit, u.UnrecognizedUnit) and unit.is_equivalent(u.Jy):
        return float((1 * unit).to_value(u.ABmag))
    return 0.0


def is_ab(column: Column) -> bool:
    """Tell whether a column says that it holds AB magnitudes, or fluxes that become them."""
    unit = getattr(column, "unit", None)
    if unit is None or isinstance(unit, u.UnrecognizedUnit):
        return False
    if isinstance(unit, u.MagUnit):
        return bool(unit == u.ABmag)
    return bool(unit.is_equivalent(u.Jy)) or (column.info.description or "").endswith(AB_NOTE)


def with_system_noted(description: str | None, unit: u.UnitBase) -> str | None:
    """Note in a description that a column was in ``ABmag``, which not every format can store."""
    return f"{description or ''} {AB_NOTE}".strip() if unit == u.ABmag else description
