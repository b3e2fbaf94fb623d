"""Convert calibrated star colours from one filter system to another."""

from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable
from scipy.spatial import cKDTree

from ..catalog.bands import color_names, difference_matrix
from ..catalog.columns import get_column, read_star_class
from ..catalog.values import plain_magnitudes
from ..errors import InputError
from .core import StellarLocus

#: What synthetic photometry misses in a band, in mag.
_SYNTHESIS_ERROR = 0.008
#: Objects farther than this from the locus, in mag and in errors, are not dwarfs.
_FARTHEST, _FARTHEST_SIGMA = 0.2, 4.0


def convert_colors(table: Any, source: StellarLocus, target: StellarLocus) -> QTable:
    """Do the work of `StellarLocus.convert`."""
    if source.meta.get("grid") is None or source.meta.get("grid") != target.meta.get("grid"):
        raise InputError(
            f"The loci {source.name} and {target.name} do not trace the same stars. Use built-in "
            "ones other than covey2007, or those of StellarLocus.from_filters."
        )
    names = color_names(source.bands, "_")
    colors, errors = (
        np.column_stack([plain_magnitudes(get_column(table, name + end)) for name in names])
        for end in ("", "_err")
    )
    rows = np.flatnonzero(np.isfinite(colors).all(axis=1) & read_star_class(table, None)[0])
    distance, near = cKDTree(source.colors).query(colors[rows])
    errors = np.nan_to_num(errors[rows], nan=0.02)
    close = distance < np.maximum(_FARTHEST, _FARTHEST_SIGMA * np.linalg.norm(errors, axis=1))
    rows, near, errors = rows[close], near[close], errors[close]

    # A star differs from the nearest point by a step along the locus, and by its metallicity.
    own, other = (
        np.dstack([20 * np.gradient(locus.colors, axis=0), -np.diff(locus.mode, axis=1)])[near]
        for locus in (source, target)
    )
    noise = errors**2 + source.jitter[near] ** 2 @ np.abs(difference_matrix(len(source.bands))).T
    weighted = own.transpose(0, 2, 1) / noise[:, None]
    covariance = np.linalg.inv(weighted @ own + np.eye(2))
    steps = covariance @ weighted @ (colors[rows] - source.colors[near])[..., None]
    variance = np.sum(other @ covariance * other, axis=2)
    jitter = target.jitter[near] ** 2 + _SYNTHESIS_ERROR**2
    variance += jitter @ np.abs(difference_matrix(len(target.bands))).T

    values, scatter = np.full((2, len(colors), len(target.bands) - 1), np.nan)
    values[rows], scatter[rows] = target.colors[near] + (other @ steps)[..., 0], np.sqrt(variance)
    converted = QTable(meta={"converted_from": source.name, "system": target.name})
    for name, value, error in zip(color_names(target.bands, "_"), values.T, scatter.T):
        converted[name], converted[f"{name}_err"] = value * u.mag, error * u.mag
    return converted
