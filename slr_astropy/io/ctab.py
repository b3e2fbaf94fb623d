"""The colour tables of the IDL program of High et al. (2009)."""

from pathlib import Path

import numpy as np
from astropy.table import Table

from ..photometry.values import to_floats


def write_ctab(table: Table, path: Path) -> None:
    """Write columns in aligned text, with a commented header and ``-`` for what is missing."""
    cells = [[name, *_format(column, name)] for name, column in table.columns.items()]
    widths = [max(map(len, column)) for column in cells]
    with path.open("w", encoding="utf-8") as stream:
        for number, row in enumerate(zip(*cells)):
            line = " ".join(cell.rjust(width) for cell, width in zip(row, widths))
            stream.write(f"{' ' if number else '#'} {line}\n")


def _format(column: np.ndarray, name: str) -> list[str]:
    if column.dtype.kind == "f":
        values = np.round(to_floats(column, name), 7 if name in ("RA", "Dec") else 5)
        return [np.format_float_positional(v, trim="0") if np.isfinite(v) else "-" for v in values]
    missing = np.broadcast_to(getattr(column, "mask", False), len(column))
    texts = ["_".join(text.split()) for text in np.asarray(column).astype(str)]
    return ["-" if gone or not text else text for text, gone in zip(texts, missing)]
