"""What all figures share."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from astropy.table import Table
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from ..calibration.record import Record
from ..columns.tables import to_floats
from ..errors import InputError
from ..io.files import atomic_output
from ..support.findings import Reason
from ..support.stored import Stored
from ..support.types import PathLike

#: More points than this are thinned.
MOST_POINTS = 20_000
_REASON_COLORS = ("0.7", "tan", "plum", "darkseagreen")
_STAR_STYLES: dict[str, Stored] = {
    "not selected": {"c": "0.85", "s": 4, "lw": 0},
    "used": {"c": "tab:blue", "s": 8, "lw": 0},
    "off the locus": {"c": "tab:red", "s": 14, "marker": "x", "lw": 0.7},
}


def figure_format(path: PathLike) -> str:
    """Give the image format that a file's name asks for."""
    kind = Path(path).suffix[1:].lower()
    if kind not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"{path}: this is no known kind of figure. End it in .png, .pdf or .svg.")
    return kind


def save_figure(figure: Figure, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a figure atomically, in the format that its name ends in.

    Parameters
    ----------
    figure : `~matplotlib.figure.Figure`
        The figure.
    path : str or path
        Ends in ``.png``, ``.pdf``, ``.svg`` or another format that Matplotlib writes.
    overwrite : bool, optional
        Replace the file if it exists.

    Examples
    --------
    >>> from slr_astropy.plotting import plot_locus, save_figure
    >>> save_figure(plot_locus("sdss", bands="gri"), "locus.pdf")
    """
    with atomic_output(path, overwrite) as temporary:
        figure.savefig(temporary, format=figure_format(path), dpi=130)


def grid(rows: int, columns: int, figure: Figure | None) -> tuple[Figure, np.ndarray]:
    """Size a figure, new or given, for rows and columns of panels; give it and them."""
    figure = Figure() if figure is None else figure
    figure.set_size_inches(max(6.5, 4.6 * columns), 4 * rows + 0.4)
    figure.set_layout_engine("constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def as_label(name: str) -> str:
    """Make a name safe to draw: Matplotlib takes a dollar sign for mathematics."""
    return name.replace("-", "−").replace("$", r"\$")


def rows_to_draw(calibrated: Table) -> tuple[Table, Record]:
    """Give a fitted table's rows, thinned if they are too many to draw, and its record."""
    if "slr_used" not in calibrated.colnames:
        raise InputError("Only the table that was fitted can be plotted. Calibrate it first.")
    return calibrated[:: 1 + len(calibrated) // MOST_POINTS], Record.required(calibrated)


def star_groups(table: Table, is_star: np.ndarray) -> dict[str, np.ndarray]:
    """Sort the stars by what the fit did with them, under the labels of the legend.

    The commonest reasons for leaving a star out get a group each.
    """
    used = np.asarray(table["slr_used"])
    selected = np.isfinite(to_floats(table["slr_residual"]))
    groups = {"not selected": is_star & ~selected}
    if "slr_reason" in table.colnames:
        numbers = np.where(groups["not selected"], table["slr_reason"], 0)
        counts = {reason: np.sum(numbers == reason.number) for reason in Reason}
        for reason in sorted(filter(counts.get, Reason), key=lambda key: -counts[key])[
            : len(_REASON_COLORS)
        ]:
            label = "low S/N" if reason is Reason.LOW_SNR else str(reason)
            groups[label] = numbers == reason.number
            groups["not selected"] = groups["not selected"] & ~groups[label]
        if not groups["not selected"].any():
            del groups["not selected"]
    return groups | {"used": used, "off the locus": selected & ~used}


def star_styles(groups: Iterable[str]) -> dict[str, Stored]:
    """Say how each of `star_groups` is drawn."""
    colors = iter(_REASON_COLORS)
    return {
        label: _STAR_STYLES.get(label) or {"c": next(colors), "s": 5, "lw": 0} for label in groups
    }
