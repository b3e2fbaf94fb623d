"""The table of κ, errors and reliability, with one row per field or tile."""

from collections.abc import Sequence

import astropy.units as u
import numpy as np
from astropy.table import QTable

from ..calibration.record import Record
from ..photometry.bands import color_names
from ..support.findings import Code, Finding
from ..support.plain import Stored, StoredView
from .resuming import FORMAT_VERSION


def summarize(record: Record) -> Stored:
    """Give a calibration's row, from its provenance."""
    row: Stored = {"n_stars": record.n_stars, "reliable": record.reliable}
    row["problems"] = " ".join(record.problems)
    for name, kappa, error in zip(color_names(record.bands, "_"), record.kappa, record.kappa_err):
        row[f"kappa_{name}"], row[f"kappa_{name}_err"] = kappa, error
    for band, zeropoint in record.zeropoints.items():
        row[f"zeropoint_{band}"] = zeropoint
    if record.zeropoints_obs:
        row["ebv"], row["ebv_err"] = record.ebv, record.ebv_err
    return row


def failure(error: BaseException) -> Stored:
    """Give the row of a field or tile that has no calibration."""
    return {"n_stars": 0, "reliable": False, "problems": Finding.of(Code.FAILED, str(error))}


def kappa_table(rows: Sequence[StoredView]) -> QTable:
    """Join rows, with NaN where one lacks a value."""
    table = QTable(meta={"slr_summary": {"format_version": FORMAT_VERSION}})
    for name in dict.fromkeys(name for row in rows for name in row):
        table[name] = [np.nan if row.get(name) is None else row[name] for row in rows]
        if name.startswith(("kappa_", "zeropoint_", "ebv")) or name in ("ra", "dec"):
            table[name] = table[name] * (u.deg if name in ("ra", "dec") else u.mag)
    return table
