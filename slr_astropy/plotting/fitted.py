"""What the figures of a calibration read from its table."""

import numpy as np
from astropy.table import Table

from ..calibration.record import Record
from ..errors import InputError
from ..photometry.values import to_floats
from .canvas import MOST_POINTS

#: How each of `star_groups` is drawn.
STAR_STYLES = {
    "not selected": {"c": "0.8", "s": 4, "lw": 0},
    "used": {"c": "tab:blue", "s": 8, "lw": 0},
    "off the locus": {"c": "tab:red", "s": 14, "marker": "x", "lw": 0.7},
}


def rows_to_draw(calibrated: Table) -> tuple[Table, Record]:
    """Give a fitted table's rows, thinned if they are too many to draw, and its record."""
    if "slr_used" not in calibrated.colnames:
        raise InputError("Only the table that was fitted can be plotted. Calibrate it first.")
    return calibrated[:: 1 + len(calibrated) // MOST_POINTS], Record.required(calibrated)


def star_groups(table: Table, is_star: np.ndarray) -> dict[str, np.ndarray]:
    """Sort the stars by what the fit did with them, under the labels of the legend."""
    used = np.asarray(table["slr_used"])
    selected = np.isfinite(to_floats(table["slr_residual"]))
    return {"not selected": is_star & ~selected, "used": used, "off the locus": selected & ~used}
