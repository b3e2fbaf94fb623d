"""One fit per group of rows, such as the chips of a mosaic camera."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.table import QTable, Table

from ..catalog.columns import get_column
from ..catalog.provenance import plain
from ..errors import TooFewStarsError, UnreliableFitWarning
from .calibration import with_calibration
from .fitter import StellarLocusRegression
from .result import SLRResult

#: What is kept of each group's fit: enough for `Calibration.from_meta`, and to judge it.
_PER_GROUP = (
    "format_version",
    "kappa",
    "kappa_err",
    "n_stars",
    "reliable",
    "problems",
    "zeropoints",
    "transform",
    "calibration",
    "dereddened",
)
#: A group with fewer stars is better served by the others, unless it plainly differs from them.
_ENOUGH_STARS = 30


def calibrate_groups(slr: StellarLocusRegression, table: Table, column: str) -> QTable:
    """Fit each group; one with too few stars takes the fit of all, with a wider error."""
    labels = np.asarray(get_column(table, column)).astype(str)
    whole = slr.fit_quietly(table)
    parts = {label: np.flatnonzero(labels == label) for label in np.unique(labels)}
    own: dict[str, SLRResult | None] = {}
    for label, rows in parts.items():
        terms = slr.terms.chips.get(label, slr.color_terms)
        try:
            own[label] = replace(slr, color_terms=terms).fit_quietly(table[rows])
        except TooFewStarsError:
            own[label] = None
    good = [result for result in own.values() if result is not None and result.reliable]
    borrowed = whole.widened(excess_covariance(whole, good))

    new: dict[str, Any] = {}
    groups, problems = {}, []
    for label, rows in parts.items():
        mine = own[label]
        result = mine if mine is not None and not should_borrow(mine, borrowed) else borrowed
        scatter_columns(new, result.new_columns(table[rows]), rows, len(table))
        record = result.to_meta()
        groups[label] = {key: record[key] for key in _PER_GROUP} | {"borrowed": result is borrowed}
        problems += [f"{problem} ({column} {label})" for problem in result.problems]
    new["slr_borrowed"] = np.isin(labels, [label for label in groups if groups[label]["borrowed"]])

    record = {
        key: v for key, v in whole.to_meta().items() if key not in ("transform", "calibration")
    }
    record |= {"group_by": column, "groups": groups, "problems": problems, "reliable": not problems}
    if lenders := [label for label in groups if groups[label]["borrowed"]]:
        record["cautions"].append(
            f"borrowed: {column} {', '.join(lenders)} had too few stars, and took the fit of all, "
            "with the scatter between the others added to its errors."
        )
    if problems:
        message = "The calibration is unreliable. " + " ".join(problems)
        warnings.warn(message, UnreliableFitWarning, stacklevel=3)
    return with_calibration(table, new, plain(record), slr.columns)


def is_sparse(result: SLRResult) -> bool:
    """Tell whether a fit is unreliable for want of stars, which borrowing can mend."""
    sparse = ("too few stars", "no kink", "second optimum", "large errors", "poor band")
    few = result.n_stars < _ENOUGH_STARS or all(p.startswith(sparse) for p in result.problems)
    return few and not result.reliable


def should_borrow(own: SLRResult, parent: SLRResult) -> bool:
    """Tell whether a sparse group is better served by the fit of a larger one."""
    if not own.reliable:
        return is_sparse(own)
    errors = own.kappa_err.value, parent.kappa_err.value
    agrees = np.all(np.abs(own.kappa - parent.kappa).value < 3 * np.hypot(*errors))
    worse = np.sum(errors[0] ** 2) > np.sum(errors[1] ** 2)
    return bool(own.n_stars < _ENOUGH_STARS and parent.reliable and agrees and worse)


def excess_covariance(parent: SLRResult, members: Sequence[SLRResult]) -> np.ndarray:
    """Give the scatter of groups' κ about their parent's, beyond their own errors."""
    excess = np.zeros(len(parent.kappa))
    if members:
        squares = [(m.kappa - parent.kappa).value ** 2 - m.kappa_err.value**2 for m in members]
        excess = np.maximum(np.mean(squares, axis=0), 0)
    return np.diag(excess)


def scatter_columns(
    into: dict[str, Any], part: Mapping[str, Any], rows: np.ndarray, size: int
) -> None:
    """Put one group's columns at its rows of the whole table's."""
    for name, values in part.items():
        if name not in into:
            into[name] = (
                np.zeros(size, bool)
                if values.dtype == bool
                else np.full(size, np.nan) * values.unit
            )
        into[name][rows] = values
