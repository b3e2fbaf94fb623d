"""The colour tables of the IDL program of High et al. (2009)."""

from pathlib import Path

import numpy as np
from astropy.table import Table

from ..errors import InputError
from .bands import color_names
from .columns import read_doubtful, read_photometry, read_sky
from .values import to_floats

_OWN_LAYOUT = {"ID", "RA", "Dec", "type", "tmixed"}


def write_ctab(table: Table, path: Path) -> None:
    """Write a colour table, with the calibrated colours appended as ``gr``, ``gr_err``, ..."""
    record = table.meta.get("slr", {})
    added = record.get("added_columns", [])
    if set(table.colnames) >= _OWN_LAYOUT:
        columns = {name: table[name] for name in table.colnames if name not in added}
    else:
        columns = _standard_columns(table)
    for name in color_names(record.get("bands", ()), "_"):
        for suffix in ("", "_err"):
            columns[name.replace("_", "") + suffix] = table[name + suffix]
    columns |= {name: table[name] for name in added if name.endswith(("_cal", "_cal_err"))}

    cells = [[name, *_format(column, name)] for name, column in columns.items()]
    widths = [max(map(len, column)) for column in cells]
    with path.open("w", encoding="utf-8") as stream:
        for number, row in enumerate(zip(*cells)):
            line = " ".join(cell.rjust(width) for cell, width in zip(row, widths))
            stream.write(f"{' ' if number else '#'} {line}\n")


def _standard_columns(table: Table) -> dict[str, np.ndarray]:
    record = table.meta.get("slr")
    settings = record["settings"] if record else {}
    sky = read_sky(table, settings.get("columns"))
    if record is None or sky is None:
        raise InputError(
            "A colour table needs sky positions and a calibration. Write another format."
        )
    own = read_photometry(table, record["bands"], settings["columns"], settings["magnitudes"])
    columns = {
        "ID": np.arange(len(table)),
        "RA": sky[:, 0],
        "Dec": sky[:, 1],
        "type": np.where(own.is_star, 1, 3),
        "tmixed": read_doubtful(table).astype(int),
    }
    for band, values, errors in zip(own.bands, own.magnitudes.T, own.errors.T):
        columns[band], columns[f"{band}_err"] = values, errors
    return columns


def _format(column: np.ndarray, name: str) -> list[str]:
    if column.dtype.kind == "f":
        values = np.round(to_floats(column, name), 7 if name in ("RA", "Dec") else 5)
        return [np.format_float_positional(v, trim="0") if np.isfinite(v) else "-" for v in values]
    missing = np.broadcast_to(getattr(column, "mask", False), len(column))
    texts = ["_".join(text.split()) for text in np.asarray(column).astype(str)]
    return ["-" if gone or not text else text for text, gone in zip(texts, missing)]
