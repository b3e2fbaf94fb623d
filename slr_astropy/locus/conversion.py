"""Convert calibrated star colours from one filter system to another."""

from collections.abc import Sequence

import astropy.units as u
import numpy as np
from astropy.table import QTable, Table
from scipy.spatial import cKDTree

from ..columns.bands import canonical_band, color_names, difference_matrix
from ..columns.flags import read_star_class
from ..columns.tables import get_column, plain_magnitudes
from ..errors import InputError
from .curve import Curve

#: What synthetic photometry misses in a band, in mag.
_SYNTHESIS_ERROR = 0.008
#: An object farther than this from the locus, in mag, is no dwarf.
_FARTHEST = 0.2
#: It must also be this many errors away.
_FARTHEST_SIGMA = 4.0


def calibrated_bands(table: Table, possible: Sequence[str]) -> list[str]:
    """Give the bands whose colours a calibrated table holds, as ``g_r``, ``r_i``, ..."""
    known = set(map(canonical_band, possible))
    pairs = [name.split("_") for name in table.colnames if f"{name}_err" in table.colnames]
    colors = [pair for pair in pairs if len(pair) == 2 and set(map(canonical_band, pair)) <= known]
    if not colors:
        raise InputError("The table has no calibrated colours, such as g_r. Calibrate it first.")
    return list(dict.fromkeys(band for pair in colors for band in pair))


def convert_colors(
    table: Table, bands: Sequence[str], source: Curve, new_bands: Sequence[str], target: Curve
) -> QTable:
    """Convert colours in ``bands`` on the ``source`` curve to ``new_bands`` on the ``target``.

    Parameters
    ----------
    table
        Calibrated colours, such as ``g_r`` and ``g_r_err``.
    bands, source
        Their bands, and the locus in those.
    new_bands, target
        The bands wanted, and the locus in those, point for point.
    """
    names = color_names(bands, "_")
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
    source_axes, other = (
        np.dstack([20 * np.gradient(locus.colors, axis=0), -np.diff(locus.mode, axis=1)])[near]
        for locus in (source, target)
    )
    noise = errors**2 + source.jitter[near] ** 2 @ np.abs(difference_matrix(len(bands))).T
    weighted = source_axes.transpose(0, 2, 1) / noise[:, None]
    covariance = np.linalg.inv(weighted @ source_axes + np.eye(2))
    steps = covariance @ weighted @ (colors[rows] - source.colors[near])[..., None]
    variance = np.sum(other @ covariance * other, axis=2)
    jitter = target.jitter[near] ** 2 + _SYNTHESIS_ERROR**2
    variance += jitter @ np.abs(difference_matrix(len(new_bands))).T

    values, scatter = np.full((2, len(colors), len(new_bands) - 1), np.nan)
    values[rows], scatter[rows] = target.colors[near] + (other @ steps)[..., 0], np.sqrt(variance)
    converted = QTable()
    for name, value, error in zip(color_names(new_bands, "_"), values.T, scatter.T):
        converted[name], converted[f"{name}_err"] = value * u.mag, error * u.mag
    return converted
