"""Find a text table's delimiter, its header and the kinds of its columns, from its first lines."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..columns.angles import is_sexagesimal
from ..columns.positions import names_positions
from ..columns.tables import MISSING_TEXT, SPREADSHEET_ERRORS
from ..errors import InputError
from .cells import is_number, unguarded

SAMPLE_LINES = 400
_DELIMITERS = (",", ";", "\t", "|", " ")
_QUOTED = re.compile(r'(?<![^\s,;|])"(?:[^"]|"")*"')
#: Stands for a quoted cell while the layout is studied.
_MARK = "\ue000"


class Layout(NamedTuple):
    """How a text table is laid out."""

    delimiter: str
    names: list[str]
    #: The number of lines above the first row.
    first_line: int
    #: The columns whose quotes mark them as text, and those that start as plain floats.
    verbatim: frozenset[int]
    floats: frozenset[int]
    #: Whether a row may start with #, as an identifier.
    has_hash_ids: bool


def is_blank(line: str) -> bool:
    """Tell a line that holds no cell, such as a spreadsheet's empty row."""
    return not line.strip(" \t,;|\xa0\r\n\x1a\0") or (
        line.count('"') > 2 and not line.strip(' \t,;|"\r\n') and '""""' not in line
    )


def is_comment(line: str) -> bool:
    """Tell a line that starts with #, other than by a spreadsheet's error value."""
    start = line.lstrip(" ")
    return start.startswith("#") and not start.lower().startswith(SPREADSHEET_ERRORS)


def split_records(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """Split lines into cells. With spaces as the delimiter, any run of blanks is one."""
    if delimiter == " ":
        lines = (line.strip().replace("\t", " ") for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def is_data(row: list[str]) -> bool:
    """Tell a row of measurements from a title or a header."""
    filled = [cell for cell in row if cell.strip().lower() not in MISSING_TEXT]
    return sum(map(_is_value, filled)) >= max(2, len(filled) / 3)


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_sexagesimal(cell)


def _find_delimiter(lines: list[str]) -> str:
    """Pick the delimiter that splits the most lines into the same number of clean cells."""
    widths = {
        candidate: [len(row) for row in split_records(lines, candidate)]
        for candidate in _DELIMITERS
    }
    for candidate in _DELIMITERS[:-1]:
        # A header that splits as every row does settles it, unless blanks split them all finer.
        is_finer = (
            len(set(widths[" "])) == 1
            and widths[" "][0] > widths[candidate][0]
            and candidate == "\t"
        )
        if (
            len(set(widths[candidate])) == 1
            and widths[candidate][0] > 1
            and not is_finer
            and not is_data(next(split_records(lines, candidate)))
        ):
            return candidate

    def score(delimiter: str) -> float:
        rows = [row for row in split_records(lines, delimiter) if len(row) > 1]
        if not rows:
            return 0
        width = Counter(map(len, rows)).most_common(1)[0][0]
        cells = [cell for row in rows if len(row) == width for cell in row]
        # A decimal comma also splits lines evenly, but leaves the true delimiter in the cells.
        leftovers = r"[;\t]" if delimiter != "," else r"[;\t]|\d +[+-]?\d+[,.]?\d* *$"
        dirty = sum(bool(re.search(leftovers, cell)) for cell in cells)
        is_blanks = (
            delimiter == " "
            and min(widths["\t"][-3:]) > 2
            and min(widths["\t"][-3:]) in widths["\t"][:5]
        )
        return (
            (sum(map(_is_value, cells)) + 1)
            / len(cells)
            * (len(cells) - dirty)
            / width
            * (0.3 if is_blanks and len(set(widths[" "])) > 1 else 1)
        )

    return max(_DELIMITERS, key=score)


def _records(head: str) -> list[tuple[int, str]]:
    """Give the start of a file as records, each with the number of lines above it."""
    records, pending, first = [], "", 0
    for number, line in enumerate(head.split("\n")[:SAMPLE_LINES]):
        first = first if pending else number
        pending += line
        is_open = not is_comment(pending) and re.search(
            r'(?<![^\s,;|])"', _QUOTED.sub(_MARK, pending)
        )
        if is_open or (
            not is_comment(pending)
            and pending.count('"') % 2
            and _MARK + '"' in _QUOTED.sub(_MARK, pending)
        ):
            pending += "\n"
            continue
        if not is_blank(pending) and not pending.lower().startswith("sep="):
            records.append((first, pending))
        pending = ""
    return records


def find_layout(head: str) -> Layout:
    """Study the first lines of a table with one header line, below any title."""
    records = _records(head)
    plain = [text for _, text in records if not is_comment(text)]
    # Where every row starts with #, the comments are the table.
    hashed = [text for _, text in records if re.match(r" *#\w", text)]
    studied = (
        plain
        if len(plain) > 1
        else [*plain, *hashed] or [text.lstrip("# ") for _, text in records[-1:]]
    )
    if not studied:
        raise InputError("it holds no rows. Export it again.")
    delimiter = _find_delimiter(
        [
            _QUOTED.sub(lambda match: "1" if is_number(match[0][1:-1]) else "x", text)
            for text in studied
        ]
    )

    def split(text: str) -> list[str]:
        return next(split_records([text], delimiter))

    def quotes(text: str) -> list[bool]:
        return [cell.strip() == _MARK for cell in split(_QUOTED.sub(_MARK, text))]

    candidates = [index for index, (_, text) in enumerate(records) if text in studied]
    has_numbers = (index for index in candidates if is_data(split(records[index][1])))
    # With no numbers at all, as in a list of files, the first line is the header.
    first = next(has_numbers, candidates[1] if len(candidates) > 1 else len(records))
    widths = Counter(len(split(records[index][1])) for index in candidates if index >= first)
    above = [text.lstrip(" #") if is_comment(text) else text for _, text in records[:first]]
    header = _header_index(
        [split(text) if text else [] for text in above],
        [any(quotes(text)) if text else False for text in above],
        widths,
    )
    names = [
        cell if is_quoted else " ".join(cell.split())
        for cell, is_quoted in zip(split(above[header]), quotes(above[header]))
    ]

    def is_row(text: str) -> bool:
        cells, is_marked = split(text), any(quotes(text)) and not all(quotes(above[header]))
        return len(cells) == len(names) and (
            is_marked or any(_is_value(cell) or cell == "nan" for cell in cells)
        )

    # Below the header there may be a row of units or of dashes.
    start = next(
        (
            index
            for index in range(header + 1, first)
            if is_row(records[index][1]) and not is_comment(records[index][1])
        ),
        first,
    )
    body = [
        text
        for _, text in records[start:]
        if not is_comment(text) and len(split(text)) == len(names)
    ]
    rows, marks = [split(text) for text in body], [quotes(text) for text in body]
    has_hash_ids = not rows or not all(
        is_number(row[0]) or row[0].strip().lower() in MISSING_TEXT for row in rows
    )
    if has_hash_ids:
        start = next(
            (
                index
                for index in range(header + 1, start)
                if records[index][1] in hashed and is_data(split(records[index][1]))
            ),
            start,
        )
    first_line = records[start][0] if start < len(records) else records[header][0] + 1
    verbatim, floats = _kinds(rows, marks, all(quotes(above[header])))
    return Layout(
        delimiter,
        unguarded(np.array(names, str)).tolist(),
        first_line,
        verbatim,
        floats,
        has_hash_ids,
    )


def find_typed_layout(head: str) -> Layout | None:
    """Study a list of places that a person typed; give None if no line names the coordinates.

    Such a list may have one row, and no plain number. So its header is known by its words, all that
    lies below is a row, and every cell is text.
    """
    layout = None
    for number, text in _records(head):
        delimited = [_header_cells(text, delimiter) for delimiter in _DELIMITERS]
        has_rows_begun = not is_comment(text) and any(map(is_data, delimited))
        if layout is not None and has_rows_begun:
            break
        # A title may mention the coordinates too, so the last such line is taken.
        for delimiter, names in zip(_DELIMITERS, delimited):
            if names_positions(names):
                every_column = frozenset(range(len(names)))
                layout = Layout(delimiter, names, number + 1, every_column, frozenset(), False)
                break
    return layout


def _header_cells(text: str, delimiter: str) -> list[str]:
    text = text.lstrip(" #")
    cells = next(split_records([text], delimiter), [])
    if delimiter == " " and '"' not in text:
        # A unit belongs to the name before it, as in "RA (h)".
        cells = re.findall(r"\S+(?:\s+[(\[][^)\]]*[)\]])*", text)
    return [" ".join(cell.split()) for cell in cells]


def _header_index(rows: list[list[str]], has_quotes: list[bool], widths: Counter[int]) -> int:
    """Pick the line above the data that best names its columns."""

    def score(index: int) -> tuple[int, bool, int]:
        # A row of units or of dashes repeats itself.
        return (
            len({cell.strip() for cell in rows[index] if re.search(r"[^\W\d]", cell)}),
            not has_quotes[index],
            index,
        )

    width = widths.most_common(1)[0][0] if widths else 0
    fitting = [index for index, row in enumerate(rows) if len(row) == width] or list(
        range(len(rows))
    )
    if not fitting or max(map(score, fitting))[0] < min(2, max(width, 1)):
        raise InputError(
            "No header line names the columns. Put one above the data, such as 'ra,dec,g,g_err'."
        )
    return max(fitting, key=score)


def _kinds(
    rows: list[list[str]], marks: list[list[bool]], is_header_quoted: bool
) -> tuple[frozenset[int], frozenset[int]]:
    """Find the columns that are quoted where numbers are not, and those of plain floats."""
    quotes_all = is_header_quoted and all(map(all, marks))
    verbatim, floats = set(), set()
    for index, (cells, is_quoted) in enumerate(zip(zip(*rows), zip(*marks))):
        filled = [cell for cell, has_quotes in zip(cells, is_quoted) if cell or has_quotes]
        has_decimal_commas = any("," in cell for cell in filled) and all(
            is_number(cell) or not cell for cell in filled
        )
        if filled and sum(is_quoted) == len(filled) and not quotes_all and not has_decimal_commas:
            verbatim.add(index)
        elif any("." in cell for cell in filled) and all(
            re.fullmatch(r" *[-+.\deE]+ *", cell) or cell.strip().lower() in MISSING_TEXT
            for cell in filled
        ):
            floats.add(index)
    return frozenset(verbatim), frozenset(floats)
