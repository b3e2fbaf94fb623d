"""Read a list of places that a person typed, losing no row and changing no name."""

import io
import re

import numpy as np
from astropy.table import Table

from ..columns.field import LINES_KEY
from ..columns.positions import names_positions, pixel_columns, sky_columns
from ..errors import InputError
from .cells import is_number, unguarded
from .delimited import raw_columns, read_delimited
from .layout import Layout, find_typed_layout, is_comment
from .text import TextFile

#: What a row of units, or a rule of dashes, has under a coordinate's name.
_UNIT = re.compile(
    r"(?i)[(\[]?(deg(rees?)?|°|h|hrs?|hours?|hms|dms|[+±]?[hd]{1,2}[: ]mm?[: ]ss?(\.s*)?"
    r"|J2000(\.0)?|pix(els?)?|px)[)\]]?|[-=_]+"
)
#: A row with blanks inside its values too, as in "RR Lyr 19 25 27.9 +42 47 04". The colons, or else
#: the declination's sign, show where each value ends.
_SPACED_ROW = re.compile(
    r"""(?P<name>[^"]*?)\s*
    (?<!\S)(?P<ra>\d+:\d+:[\d.]+|\d+\ \d+\ [\d.]+)\s+
    (?P<dec>[+−-]?\d+:\d+:[\d.]+|[+−-]\d+\ \d+\ [\d.]+)
    (?P<rest>\s.*|)""",
    re.VERBOSE,
)
_HEAD_CHARACTERS = 2**16


def read_typed_list(file: TextFile) -> Table:
    """Give every row below the line that names the coordinates, with its cells as text.

    The table's ``meta`` says on which line each row stands, for messages.
    """
    layout = find_typed_layout(file.head(_HEAD_CHARACTERS))
    if layout is None:
        # The usual reader finds the names that there are, or says that there is no header.
        return read_delimited(file)
    if layout.delimiter == " ":
        file = _with_values_quoted(file, layout)
    # A row that starts with # and a digit, as "#1" does, holds a name and is no comment.
    has_numbered_names = bool(re.search(r"(?m)^ *#\d", file.head()))
    columns, lines = raw_columns(file, layout._replace(has_hash_ids=has_numbered_names))

    table = Table()
    for name, cells in zip(layout.names, columns):
        if name in table.colnames:
            raise InputError(f"Two columns are called {name!r}. Rename one.")
        if name:
            table[name] = unguarded(np.char.strip(cells, " \t\xa0\u200b"))

    table.meta[LINES_KEY] = lines.tolist()
    return _with_plain_coordinates(table)


def _with_values_quoted(file: TextFile, layout: Layout) -> TextFile:
    """Quote the names and angles that hold blanks, in a list whose columns are parted by blanks."""
    has_names = names_positions(layout.names[1:3])
    if not has_names and not names_positions(layout.names[:2]):
        return file
    lines = file.head().split("\n")
    for number in range(layout.first_line, len(lines)):
        row = _SPACED_ROW.fullmatch(" ".join(lines[number].split()))
        if row is None or is_comment(lines[number]) or bool(row["name"]) != has_names:
            continue
        quoted = [f'"{value}"' for value in row.group("name", "ra", "dec") if value]
        lines[number] = " ".join(quoted) + row["rest"]
    return TextFile(io.BytesIO("\n".join(lines).encode()), "utf-8")


def _with_plain_coordinates(table: Table) -> Table:
    """Drop the rows that only describe the coordinates, and spell the numbers as Python does."""
    first, second, *_ = sky_columns(table) or pixel_columns(table) or ("", "")
    is_place = np.ones(len(table), bool)
    in_hours = False
    for row, cells in enumerate(zip(table[first].tolist(), table[second].tolist())):
        # Files that were joined end to end repeat their header.
        is_header = cells == (first, second)
        is_units = all(map(_UNIT.fullmatch, cells))
        if cells == ("-", "-"):
            # Beside a name, single dashes stand for a place that is not known yet.
            is_units = not any(cell.strip("-") for cell in table[row])
        is_place[row] = not (is_header or is_units)
        if is_units and re.match(r"(?i)\W?h", cells[0]):
            in_hours = True

    places = table[is_place]
    places.meta[LINES_KEY] = np.array(table.meta[LINES_KEY])[is_place].tolist()
    for name in (first, second):
        places[name] = np.array([_plain_number(cell) for cell in places[name].tolist()], str)
    if in_hours:
        places.rename_column(first, f"{first} (h)")
    return places


def _plain_number(cell: str) -> str:
    if is_number(cell):
        return cell.replace(",", ".").replace("−", "-")
    return cell
