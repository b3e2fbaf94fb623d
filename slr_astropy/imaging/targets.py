"""The objects that a user asks for by their place, whether or not they are detected."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from astropy.table import Table

from ..columns.names import find_column
from ..columns.positions import read_pixels, read_sky
from ..errors import InputError
from ..io.headers import parse_angle
from ..io.tables import load_table
from ..support.types import Places, is_path

MOST_TARGETS = 100_000


class Targets(NamedTuple):
    """Named places: in degrees, or else in the pixels of the first image, counted from zero."""

    names: list[str]
    positions: np.ndarray
    on_sky: bool = True


def read_targets(source: Places, option: str = "targets") -> Targets:
    """Read places in any of the forms of `Places`; ``option`` names them in messages."""
    if is_path(source) or isinstance(source, Table):
        return _from_table(load_table(source), option)
    if isinstance(source, Mapping):
        return Targets(
            list(map(str, source)),
            np.vstack([_positions(place, option)[:1] for place in source.values()]),
        )
    positions = _positions(source, option)
    return Targets(_numbered(len(positions)), positions)


def _numbered(count: int) -> list[str]:
    return [f"target {number + 1}" for number in range(count)]


def _from_table(table: Table, option: str) -> Targets:
    sky = read_sky(table)
    positions = read_pixels(table) if sky is None else sky
    if positions is None or not 0 < len(table) <= MOST_TARGETS or not np.isfinite(positions).all():
        raise InputError(
            f"{option} needs 1 to {MOST_TARGETS} rows that all have ra and dec, or x and y. Check its columns."
        )
    column = find_column(table, "target", "name", "id", "object")
    given = [""] * len(table) if column is None else np.asarray(table[column]).astype(str)
    return Targets(
        [name.strip() or usual for name, usual in zip(given, _numbered(len(table)))],
        positions,
        sky is not None,
    )


def _positions(source: object, option: str) -> np.ndarray:
    if hasattr(source, "icrs"):
        return np.column_stack([np.ravel(source.icrs.ra.deg), np.ravel(source.icrs.dec.deg)])
    if isinstance(source, Sequence | np.ndarray) and not isinstance(source, str) and len(source):
        if any(np.ndim(part) or hasattr(part, "icrs") for part in source):
            return np.vstack([_positions(part, option) for part in source])
        angles = [
            parse_angle(part.to_value("deg") if hasattr(part, "unit") else part, index == 0)
            for index, part in enumerate(source)
        ]
        if len(angles) == 2 and None not in angles:
            return np.array([angles], float)
    raise InputError(
        f"{option} is {source!r}, which is no place on the sky. Give right ascension and declination in "
        "degrees, as in 132.85 11.81, or as in 08:51:24 +11:48:36."
    )
