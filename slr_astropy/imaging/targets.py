"""The objects that a user asks for by their place, whether or not they are detected."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.table import Table

from ..columns.angles import parse_angle, split_position
from ..columns.field import LINES_KEY, PixelFrame, source_name
from ..columns.names import NAME_COLUMNS, find_column
from ..columns.positions import pixel_columns, read_pixels, read_sky, sky_columns
from ..errors import BadCellError, InputError
from ..io.tables import read_table
from ..support.types import Places, is_path

MOST_TARGETS = 100_000
_HOW_TO_WRITE = (
    "Give right ascension and declination in degrees, as in 132.85 11.81, "
    "or as in 08:51:24 +11:48:36."
)


class Targets(NamedTuple):
    """Named places: in degrees, or else in the pixels of the first image, counted from zero."""

    names: list[str]
    positions: np.ndarray
    on_sky: bool = True


def read_targets(source: Places, option: str = "targets", encoding: str | None = None) -> Targets:
    """Read places in any of the forms of `Places`.

    Parameters
    ----------
    source
        The places.
    option : str, optional
        What to call them in messages.
    encoding : str, optional
        The code page of a text file that is not in Unicode.
    """
    if isinstance(source, Table):
        return _from_table(source, option)
    is_position = isinstance(source, str) and split_position(source) is not None
    if is_path(source) and (not is_position or Path(source).exists()):
        return _from_table(read_table(source, encoding=encoding, as_typed=True), str(source))
    if isinstance(source, Mapping):
        places = [_positions(place, option)[0] for place in source.values()]
        return Targets([str(name) for name in source], np.array(places))
    positions = _positions(source, option)
    return Targets([_numbered(row) for row in range(len(positions))], positions)


def require_first_image(frame: PixelFrame, what: str) -> None:
    """Refuse pixels of an image that is not used: in any other they would be of other stars."""
    if frame["why_not_first"] is not None:
        raise InputError(
            f"The {what} are given as pixels of the first image, which is not used. "
            f"{frame['why_not_first']} Put {frame['name']} first, and give their pixels in that."
        )


def _numbered(row: int) -> str:
    return f"target {row + 1}"


def _from_table(table: Table, what: str) -> Targets:
    """Read a list in which every row must be a place."""
    what = source_name(table) or what
    if not 0 < len(table) <= MOST_TARGETS:
        raise InputError(f"{what} has {len(table)} rows. List 1 to {MOST_TARGETS} places.")
    names = _names(table)
    try:
        positions = read_sky(table)
        on_sky = positions is not None
        if positions is None:
            positions = read_pixels(table)
    except BadCellError as error:
        place = _row_in_words(table, error.row, names)
        raise InputError(
            f"{what}, {place}: {error.text!r} is no coordinate. Correct it, or remove that row."
        ) from error

    if positions is None and sky_columns(table) is None:
        raise InputError(
            f"{what} has no positions among its columns, {', '.join(table.colnames[:12])}. "
            "Name them ra and dec, for the year 2000, or x and y for pixels."
        )
    is_placed = np.zeros(len(table), bool)
    if positions is not None:
        is_placed = np.isfinite(positions).all(axis=1)
    if positions is None or not is_placed.all():
        place = _row_in_words(table, int(is_placed.argmin()), names)
        raise InputError(
            f"{what}, {place}: the position is missing or impossible. "
            "Correct it, or remove that row."
        )
    return Targets(names, positions, on_sky)


def _names(table: Table) -> list[str]:
    """Give each row's name, or a number where it has none."""
    column = find_column(table, *NAME_COLUMNS) or _first_text_column(table)
    if column is None:
        return [_numbered(row) for row in range(len(table))]
    texts = np.ma.filled(np.ma.asarray(table[column]).astype(str), "")
    return [str(text).strip() or _numbered(row) for row, text in enumerate(texts)]


def _first_text_column(table: Table) -> str | None:
    """Name the first column, if it holds words and so can only be the names."""
    first = table.colnames[0]
    if first in (sky_columns(table) or pixel_columns(table) or ()):
        return None
    values = np.asarray(table[first])
    if values.dtype.kind in "SU" and re.search(r"[^\W\d]", "".join(values.astype(str))):
        return first
    return None


def _row_in_words(table: Table, row: int, names: list[str]) -> str:
    if LINES_KEY in table.meta:
        return f"line {table.meta[LINES_KEY][row]} ({names[row]})"
    return f"row {row + 1} ({names[row]})"


def _positions(source: object, option: str) -> np.ndarray:
    """Give one place or several in degrees, with shape (places, 2)."""
    if hasattr(source, "icrs"):
        return np.column_stack([np.ravel(source.icrs.ra.deg), np.ravel(source.icrs.dec.deg)])
    if isinstance(source, str):
        source = split_position(source) or source
    if isinstance(source, Sequence | np.ndarray) and not isinstance(source, str):
        if any(map(_is_place, source)):
            return np.vstack([_positions(part, option) for part in source])
        if len(source) == 2:
            ra = _degrees(source[0], is_ra=True)
            dec = _degrees(source[1], is_ra=False)
            if ra is not None and dec is not None:
                return np.array([[ra % 360, dec]])
    raise InputError(f"{option} is {source!r}, which is no place on the sky. {_HOW_TO_WRITE}")


def _is_place(part: object) -> bool:
    """Tell a whole place from one of its two angles."""
    if isinstance(part, str):
        return split_position(part) is not None and parse_angle(part, is_ra=True) is None
    return hasattr(part, "icrs") or np.ndim(part) > 0  # type: ignore[arg-type]


def _degrees(angle: object, is_ra: bool) -> float | None:
    if hasattr(angle, "to_value"):
        angle = angle.to_value("deg")
    return parse_angle(angle, is_ra)
