"""Astropy's ECSV."""

import json
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.table import Table

from .metadata import encode


def write_ecsv(table: Table, path: Path) -> None:
    """Write ECSV, with the metadata as YAML."""
    for key, value in table.meta.items():
        if not isinstance(value, str | int | float | u.Quantity | np.ndarray):
            table.meta[key] = json.loads(encode(value))
    with path.open("w", encoding="utf-8", newline="") as stream:
        table.write(stream, format="ascii.ecsv")
