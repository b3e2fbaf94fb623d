"""The files that hold loci."""

from __future__ import annotations

import json
from functools import cache
from pathlib import Path

import numpy as np
from astropy.table import Column, Table

from ..io.files import atomic_output
from ..io.text import read_text
from ..support.plain import Stored
from ..support.types import PathLike

DATA_FOLDER = Path(__file__).with_name("data")
PER_BAND = ("magnitudes", "jitter", "mode")


def write_locus(stored: Stored, path: PathLike, overwrite: bool) -> None:
    """Save a locus's plain values as ECSV, atomically."""
    header = dict(stored)
    table = Table({"density": header.pop("density")})
    for name in PER_BAND:
        for band, values in zip(header["bands"], np.transpose(header.pop(name))):
            table[f"{name}_{band}"] = Column(values, unit="mag")
    table.meta["slr_locus"] = header
    with atomic_output(path, overwrite) as temporary:
        table.write(temporary, format="ascii.ecsv")


def read_locus(file: Path) -> Stored:
    """Read the plain values that `write_locus` saved."""
    table = Table.read(read_text(file).splitlines(), format="ascii.ecsv")
    stored = dict(table.meta["slr_locus"], density=table["density"])
    for name in PER_BAND:
        stored[name] = np.column_stack([table[f"{name}_{band}"] for band in stored["bands"]])
    return stored


@cache
def built_in_names() -> tuple[str, ...]:
    """List the loci that come with the package."""
    return tuple(sorted(path.stem for path in (DATA_FOLDER / "loci").glob("*.json")))


def read_built_in(name: str) -> Stored:
    """Read a locus that comes with the package; JSON loads twenty times faster than ECSV."""
    return json.loads((DATA_FOLDER / "loci" / f"{name}.json").read_bytes())
