"""Each object's E(B-V), from a number, a column or a dust map."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike

from ..columns.magnitudes import read_ebv
from ..columns.names import find_column
from ..columns.positions import read_sky
from ..columns.tables import plain_magnitudes
from ..errors import InputError, SLRError, require
from ..support.types import Columns, Reddening

#: A_r/E(B-V) in the IDL program's colour tables, which follow SDSS's older coefficient.
_GALEXT_PER_EBV = 2.751
_MAPS = {"sfd": "SFDQuery", "csfd": "CSFDQuery"}
#: What turns each dustmaps query's answer into SFD's E(B-V). Gaia's is A0, the extinction at
#: 541 nm, which is 2.742 times that (Schlafly & Finkbeiner 2011, for V).
_QUERY_SCALES = {
    **dict.fromkeys(("SFDQuery", "SFDWebQuery", "CSFDQuery", "Lenz2017Query", "BHQuery"), 1.0),
    **dict.fromkeys(("PlanckQuery", "PlanckGNILCQuery"), 1.0),
    "GaiaTGEQuery": 1 / 2.742,
}


def describe_reddening(source: Reddening | None) -> float | str | None:
    """Give a source of reddening as a plain value."""
    if source is None or isinstance(source, str):
        return source
    if callable(source):
        return f"query:{getattr(source, '__name__', type(source).__name__)}"
    return float(plain_magnitudes(source))


def read_reddening(table: Table, source: Reddening, columns: Columns = None) -> np.ndarray:
    """Give E(B-V) for every row, on the scale of Schlegel, Finkbeiner & Davis (1998)."""
    if isinstance(source, bool):
        raise InputError("Say where E(B-V) comes from: a column's name, a number, or 'sfd'.")
    if isinstance(source, str) and source.startswith("query:"):
        raise InputError(
            f"The dust map {source[6:]} cannot be rebuilt from its name. Query it into a column, "
            "and use dataclasses.replace(calibration, deredden='that column')."
        )
    if isinstance(source, str) and source in _MAPS and not find_column(table, source):
        source = _open_map(source)
    if source == "galext" and (column := find_column(table, "r_galext")):
        ebv = plain_magnitudes(table[column], column) / _GALEXT_PER_EBV
    elif callable(source):
        ebv = _query(source, table, columns)
    else:
        ebv = read_ebv(table, source)
    ebv[~((ebv > -0.1) & (ebv < 90))] = np.nan
    if len(table) and np.isnan(ebv).all():
        raise InputError(f"{describe_reddening(source)!r} gives no usable E(B-V). Check it.")
    return ebv


def _open_map(name: str) -> Callable[..., ArrayLike]:
    module = require(f"dustmaps.{name}", "dust", f"The dust map {name!r}")
    try:
        return getattr(module, _MAPS[name])()
    except OSError as error:
        raise SLRError(
            f"The dust map {name!r} is not on this machine, and is never fetched unasked. "
            f"Run: python -c 'import dustmaps.{name}; dustmaps.{name}.fetch()'"
        ) from error


def _query(query: Callable[..., ArrayLike], table: Table, columns: Columns) -> np.ndarray:
    from astropy.coordinates import SkyCoord

    sky = read_sky(table, columns)
    if sky is None:
        raise InputError("A dust map needs sky positions. Give E(B-V) as a column or a number.")
    known = np.isfinite(sky[:, 0])
    ebv = np.full(len(table), np.nan)
    ebv[known] = _to_sfd_scale(query) * plain_magnitudes(query(SkyCoord(*sky[known].T, unit="deg")))
    return ebv


def _to_sfd_scale(query: Callable[..., ArrayLike]) -> float:
    """Give the factor that a dustmaps query needs; the user's own function needs none."""
    owner = getattr(query, "__self__", query)
    classes = [
        ancestor.__name__
        for ancestor in type(owner).__mro__
        if ancestor.__module__.startswith("dustmaps.")
    ]
    if classes and classes[0] not in _QUERY_SCALES:
        raise InputError(
            f"{classes[0]} does not give E(B-V) on the scale of Schlegel, Finkbeiner & Davis. "
            "Wrap it in a function that does, or put its converted values in a column."
        )
    return _QUERY_SCALES[classes[0]] if classes else 1.0
