"""The boundary between a user's table and the plain arrays that the estimators see."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from astropy.table import Column, Table

from ..errors import InputError
from ..support.types import Columns
from .flags import has_own_flags, read_doubtful, read_flags, read_star_class
from .names import band_columns, error_column, is_flux
from .photometry import Photometry
from .tables import (
    clean_magnitudes,
    flux_to_magnitudes,
    flux_zeropoint,
    get_column,
    is_ab,
    magnitude_scale,
    plain_magnitudes,
    to_floats,
)

#: A catalogue's magnitudes span less than this.
_WIDEST_MAGNITUDES = 25.0
#: Its fluxes span more than this ratio.
_NARROWEST_FLUXES = 1.8
#: The range in which magnitudes usually lie.
_USUAL_MAGNITUDES = (8.0, 35.0)
_SENTINELS = (99, 99.9, 99.99, 99.999, 999, 9999, 99999)


def read_band(table: Table, name: str, error_name: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Give magnitudes and errors from columns of magnitudes or fluxes."""
    values = get_column(table, name)
    errors = get_column(table, error_name) if error_name else None
    unit = getattr(values, "unit", None)
    if error_name and "ivar" in error_name.lower():
        weights = to_floats(errors, error_name)
        errors = np.where(weights > 0, weights, np.nan) ** -0.5
    in_magnitudes = (
        magnitude_scale(unit) is not None if str(unit or "") else not _holds_fluxes(values, name)
    )
    if in_magnitudes:
        return clean_magnitudes(values, errors, name)
    sigma = np.full(len(table), np.nan) if errors is None else to_floats(errors, str(error_name))
    error_unit = getattr(errors, "unit", None)
    if unit is not None and error_unit not in (None, unit) and error_unit.is_equivalent(unit):
        sigma *= error_unit.to(unit)
    return flux_to_magnitudes(to_floats(values, name), sigma, flux_zeropoint(unit))


def read_photometry(
    table: Table, bands: Sequence[str], columns: Columns = None, magnitudes: str | None = None
) -> Photometry:
    """Take the photometry of some bands out of a table, which is left as it is.

    Parameters
    ----------
    table : `~astropy.table.Table`
        Magnitudes or fluxes, under any of the usual names.
    bands : sequence of str
        The bands wanted.
    columns : mapping, optional
        The table's own name for any role, such as ``g``, ``g_err`` or ``is_star``.
    magnitudes : str, optional
        Which set of columns to take where there are several, such as ``"psfMag_{band}"``.
    """
    given = dict(columns or {})
    names = band_columns(table, [band for band in bands if band not in given], magnitudes) | given
    taken: dict[str, str | None] = {}
    values, errors = np.empty((2, len(table), len(bands)))
    flags = np.empty(values.shape, np.int32)
    for index, band in enumerate(bands):
        taken[band] = names[band]
        taken[f"{band}_err"] = given.get(f"{band}_err") or error_column(table, names[band])
        values[:, index], errors[:, index] = read_band(table, names[band], taken[f"{band}_err"])
        flags[:, index], taken[f"{band}_flags"] = read_flags(table, band, given)
    is_star, taken["is_star"] = read_star_class(table, given)
    on_ab = tuple(band for band in bands if is_ab(get_column(table, names[band])))
    found = {role: name for role, name in taken.items() if name}
    return Photometry(
        tuple(bands),
        values,
        errors,
        flags,
        is_star,
        read_doubtful(table),
        found,
        has_own_flags(table),
        on_ab,
    )


@dataclass(frozen=True)
class Naming:
    """Which columns the user chose, where their names do not say."""

    columns: Columns = None
    magnitudes: str | None = None

    def read(self, table: Table, bands: Sequence[str]) -> Photometry:
        """Take the photometry of some bands out of a table."""
        return read_photometry(table, bands, self.columns, self.magnitudes)


def read_ebv(table: Table, source: float | str) -> np.ndarray:
    """Give E(B-V) for every row, from a column's name or one number."""
    if isinstance(source, str):
        return plain_magnitudes(get_column(table, source), source)
    return np.full(len(table), plain_magnitudes(source))


def _holds_fluxes(column: Column, name: str) -> bool:
    """Tell whether a column with no unit holds fluxes: its name suggests, and its values must agree."""
    sample = column if len(column) < 5000 else column[:: len(column) // 2500]
    values = to_floats(sample, name)
    if (
        not is_flux(name)
        and len(values)
        and not np.nanmax(values, initial=0) > 2 * _WIDEST_MAGNITUDES
    ):
        return False
    values = values[
        np.isfinite(values)
        & (np.abs(values) < 1e29)
        & ~np.isin(np.abs(values).round(3), _SENTINELS)
    ]
    if len(np.unique(values)) < 20:
        return is_flux(name)
    low, high = np.percentile(values, [10, 90])
    if is_flux(name):
        if _USUAL_MAGNITUDES[0] < low < high < min(_USUAL_MAGNITUDES[1], _NARROWEST_FLUXES * low):
            raise InputError(
                f"The column {name!r} is named as a flux, but its values, {low:.1f} to "
                f"{high:.1f}, look like magnitudes. Rename it, or give it a unit."
            )
        return True
    is_wide = (
        high - low > _WIDEST_MAGNITUDES
        and len(np.unique(values[values >= high])) > 1
        and high > 2 * _WIDEST_MAGNITUDES
    )
    if is_wide and "mag" in name.lower():
        raise InputError(
            f"The column {name!r} is named as a magnitude, but its values, {low:.3g} to "
            f"{high:.3g}, look like fluxes. Rename it, or give it a unit."
        )
    return bool(is_wide)


def holds_bare_fluxes(table: Table, name: str) -> bool:
    """Tell whether a column holds fluxes on no known scale."""
    values = get_column(table, name)
    unit = getattr(values, "unit", None)
    if not str(unit or ""):
        return _holds_fluxes(values, name)
    return magnitude_scale(unit) is None and not flux_zeropoint(unit)
