"""Text tables, however an editor or a spreadsheet saved them."""

import codecs
import csv
import re
from collections import Counter
from pathlib import Path

import numpy as np
from astropy.table import MaskedColumn, Table

from ..errors import InputError
from ..photometry.values import MISSING_TEXT, SPREADSHEET_ERRORS
from .files import check_rows, plain_source

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?")
_DELIMITERS = (";", "\t", ",", "|", " ")
_SAMPLE_LINES = 200
_TRUE, _FALSE = ("true", "wahr", "vrai"), ("false", "falsch", "faux")


def read_text(path: Path) -> str:
    """Decode a file by its byte-order mark, else as UTF-8, else as Windows-1252."""
    source = plain_source(path)
    data = source.read_bytes() if isinstance(source, Path) else source.getvalue()
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif data[:400].count(0) > len(data[:400]) / 3:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # Numbers are the same in every code page; only labels could be misspelled.
        text = data.decode("cp1252", errors="replace")
    if "\0" in text[:4096]:
        raise InputError(
            f"{path}: this is neither text nor a known kind of table. "
            "Save it as FITS, ECSV, CSV, VOTable or Parquet."
        )
    return text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")


def _split(lines: list[str], delimiter: str) -> list[list[str]]:
    if delimiter == " ":
        lines = [line.strip().replace("\t", " ") for line in lines]
    return list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))


def _is_comment(line: str) -> bool:
    start = line.lstrip(' "')
    return start.startswith("#") and not start.lower().startswith(SPREADSHEET_ERRORS)


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell.strip().replace("−", "-")))


def _find_delimiter(lines: list[str]) -> str:
    """Pick the delimiter that splits the most lines into the same number of clean cells."""

    def score(delimiter: str) -> float:
        rows = [row for row in _split(lines, delimiter) if len(row) > 1]
        if not rows:
            return 0
        width = Counter(map(len, rows)).most_common(1)[0][0]
        cells = [cell for row in rows if len(row) == width for cell in row]
        # A decimal comma also splits lines evenly, but leaves the true delimiter in the cells.
        dirty = sum(bool(re.search(r"[;\t]|\d +[+-]?\d+[,.]?\d* *$", cell)) for cell in cells)
        return (sum(map(_is_number, cells)) + 1) / len(cells) * (len(cells) - dirty) / width

    return max(_DELIMITERS, key=score)


def read_delimited(text: str) -> Table:
    """Read a table with one header line, below any title and among empty rows."""
    numbered = [
        (number, line)
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(' \t,;|"\xa0') and not line.lower().startswith("sep=")
    ]
    check_rows(len(numbered), "the table")
    body = [(number, line) for number, line in numbered if not _is_comment(line)]
    delimiter = _find_delimiter([line for _, line in body[:_SAMPLE_LINES]])
    rows, numbers = _records(body, delimiter)

    def is_data(row: list[str]) -> bool:
        filled = [cell for cell in row if cell.strip().lower() not in MISSING_TEXT]
        return sum(map(_is_number, filled)) >= max(2, len(filled) / 3)

    # With no numbers at all, as in a list of files, the first line is the header.
    first = next((index for index, row in enumerate(rows) if is_data(row)), min(1, len(rows)))
    widths = Counter(len(row) for row in rows[first : first + _SAMPLE_LINES])
    above = [line.lstrip(" #") for n, line in numbered if first == len(rows) or n < numbers[first]]
    names = _header(_split(above, delimiter), widths.most_common(1)[0][0] if widths else 0)
    # A title line may hold numbers too; the data start below the header.
    data = [
        (number, _fit_row(row, len(names), number, delimiter))
        for number, row in zip(numbers[first:], rows[first:])
        if [cell.strip() for cell in row] != names
    ]
    lines = [number for number, _ in data]
    cells = list(zip(*(row for _, row in data))) or [()] * len(names)
    table = Table()
    for index, (name, column) in enumerate(zip(names, cells)):
        if name in table.colnames:
            raise InputError(f"Two columns are called {name!r}. Rename one.")
        if name or any(cell.strip() for cell in column):
            table[name or f"col{index + 1}"] = _convert(column, name, lines)
    return table


def _records(body: list[tuple[int, str]], delimiter: str) -> tuple[list[list[str]], list[int]]:
    """Split lines into cells, and give each record's line number; quotes may span lines."""
    lines = [line.strip().replace("\t", " ") if delimiter == " " else line for _, line in body]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows, numbers = [], []
    for row in reader:
        rows.append(row)
        numbers.append(body[reader.line_num - 1][0])
    return rows, numbers


def _header(candidates: list[list[str]], width: int) -> list[str]:
    """Pick the line above the data that best names its columns."""
    rows = [[" ".join(cell.split()) for cell in row] for row in candidates]

    def score(row: list[str]) -> int:
        # A row of units or of dashes repeats itself.
        return len({cell for cell in row if re.search(r"[^\W\d]", cell)})

    fitting = [row for row in reversed(rows) if len(row) == width] or rows[::-1]
    names = max(fitting, key=score, default=[])
    if score(names) < 2:
        raise InputError(
            "No header line names the columns. Put one above the data, such as 'ra,dec,g,g_err'."
        )
    return names


def _fit_row(row: list[str], width: int, line: int, delimiter: str) -> list[str]:
    if len(row) < width or any(cell.strip() for cell in row[width:]):
        hint = " With decimal commas, save with semicolons." if delimiter == "," else ""
        raise InputError(
            f"Line {line} has {len(row)} values where the header names {width}. "
            f"The file may be truncated; correct or remove that line.{hint}"
        )
    return row[:width]


def _convert(cells: tuple[str, ...], name: str, lines: list[int]) -> np.ndarray:
    """Give a column as booleans, integers or floats if all of it can be, else as text."""
    text = np.char.strip(np.array(cells, dtype=str), " \t\xa0\u200b")
    lowered = np.char.lower(text)
    missing = np.isin(lowered, MISSING_TEXT)
    filled = np.where(missing, "0", text)
    if len(text) and not missing.all() and np.isin(lowered[~missing], _TRUE + _FALSE).all():
        values = np.isin(lowered, _TRUE)
    else:
        values = _numbers(filled, name, lines)
    if values.dtype.kind == "U":
        return text
    if values.dtype.kind == "f":
        return np.where(missing, np.nan, values)
    return MaskedColumn(values, mask=missing) if missing.any() else values


def _numbers(text: np.ndarray, name: str, lines: list[int]) -> np.ndarray:
    if not len(text):
        return np.zeros(0)
    # Identifiers such as 007, or too long for an integer, stay text.
    if np.char.isdigit(text).all():
        length = np.char.str_len(text)
        if length.max() > 18 or np.any(np.char.startswith(text, "0") & (length > 1)):
            return text
    cleaned = np.char.lstrip(np.char.replace(text, "−", "-"), "'")
    commas = np.char.find(cleaned, ",") >= 0
    for kind in (int, float):
        try:
            values = np.char.replace(cleaned, ",", ".").astype(kind)
        except (ValueError, OverflowError):
            continue
        if commas.any() and (np.char.find(cleaned, ".") >= 0).any():
            raise InputError(
                f"Line {lines[commas.argmax()]}: {str(text[commas.argmax()])!r} in column {name!r} "
                "has a comma, but other values have a decimal point. Save the file with one "
                "decimal mark and no thousands separators."
            )
        return values
    return text
