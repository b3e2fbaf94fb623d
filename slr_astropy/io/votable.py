"""VOTables. astropy reads them, but long rows are packed with NumPy, which is ten times as quick."""

import base64
import math
import re
from io import BytesIO
from pathlib import Path

import numpy as np
from astropy.table import Column, MaskedColumn, Table

from ..errors import InputError
from ..support.progress import FILE_PROGRESS, progress_bar
from .cells import CHUNK_CELLS
from .delimited import LONG_FILE
from .files import choose_tables
from .metadata import META_KEY, encode

_ROWS_START = b'<DATA><BINARY2><STREAM encoding="base64">\n'
_ROWS_END = b"</STREAM></BINARY2></DATA>"
#: VOTable's types, as its binary form stores them.
VOTABLE_TYPES = {
    "boolean": "S1",
    "unsignedByte": "u1",
    "short": ">i2",
    "int": ">i4",
    "long": ">i8",
    "float": ">f4",
    "double": ">f8",
}


def read_votable(content: bytes, wanted: int | str | None) -> Table:
    """Read a VOTable's table of objects from its text, in UTF-8."""
    from astropy.io.votable import parse

    if re.search(rb"(?i)<STREAM[^>]*\bhref", content):
        raise InputError("its rows are in another file, which is not fetched. Save it inline.")
    head, stream, tail = _split_off_rows(content)
    # The text is decoded already, so its own declaration of an encoding no longer holds.
    body = re.sub(rb"^(\xef\xbb\xbf)?\s*(<\?xml[^>]*\?>)?", b"", head + tail, count=1)
    document = parse(BytesIO(b'<?xml version="1.0" encoding="utf-8"?>' + body), verify="ignore")
    tables = list(document.iter_tables())
    sizes = [(table.name or "", len(table.array), len(table.fields)) for table in tables]
    chosen = tables[choose_tables(sizes, wanted)[0]]
    table = chosen.to_table(use_names_over_ids=True)
    if stream:
        table = _with_rows(
            table, [(part.datatype, part.arraysize) for part in chosen.fields], stream
        )
    for info in document.iter_info():
        if info.name == META_KEY:
            table.meta = {META_KEY: info.value}
    for name, column in table.columns.items():
        if column.dtype == object and all(isinstance(value, str) for value in column.filled("")):
            table[name] = column.astype(str)
        elif hasattr(column, "mask") and (column.dtype.kind == "f" or not column.mask.any()):
            table[name] = column.filled(np.nan if column.dtype.kind == "f" else None)
    return table


def _split_off_rows(content: bytes) -> tuple[bytes, bytes, bytes]:
    """Cut the encoded rows out of a long file that `write_votable` made, with no vector in it."""
    start = content.find(_ROWS_START)
    head = content[: max(start, 0)]
    sized = re.findall(rb'datatype="(\w+)" arraysize=', head)
    is_ours = (
        META_KEY.encode() in head and set(sized) <= {b"char", b"unicodeChar"} and b'*"' not in head
    )
    if not is_ours or len(content) < LONG_FILE:
        return content, b"", b""
    end = content.rindex(_ROWS_END)
    return head, content[start + len(_ROWS_START) : end], content[end + len(_ROWS_END) :]


def _with_rows(empty: Table, kinds: list[tuple[str, str]], stream: bytes) -> Table:
    """Fill a table from a BINARY2 stream, whose columns have these types and sizes."""
    formats = [
        VOTABLE_TYPES.get(kind) or f"V{int(size) * (2 if kind == 'unicodeChar' else 1)}"
        for kind, size in kinds
    ]
    flag_bytes = math.ceil(len(kinds) / 8)
    layout = [("", "u1", (flag_bytes,)), *(("", stored) for stored in formats)]
    rows = np.frombuffer(base64.b64decode(stream), layout)
    missing = np.unpackbits(rows["f0"], axis=1).view(bool)
    table = Table(meta=empty.meta)
    for index, (column, (kind, _)) in enumerate(zip(empty.itercols(), kinds)):
        values = rows[f"f{index + 1}"]
        if kind == "boolean":
            values = values == b"T"
        elif values.dtype.kind == "V":
            encoding = "utf-16-be" if kind == "unicodeChar" else "ascii"
            values = np.array([text.decode(encoding) for text in values.tolist()], str)
        values = values.astype(values.dtype.newbyteorder("="))
        about = {name: getattr(column, name) for name in ("unit", "description", "meta")}
        table.add_column(
            MaskedColumn(values, column.name, missing[:, index], copy=False, **about), copy=False
        )
    return table


def _field(name: str, column: Column) -> tuple[str, str, np.ndarray]:
    """Give a column's FIELD element, its VOTable type, and its values as they are stored."""
    from xml.sax.saxutils import escape, quoteattr

    # Readers ignore the flag of a missing text, and there is none for one element of a vector.
    blank = np.nan if column.dtype.kind == "f" else "" if column.dtype.kind in "SU" else None
    is_partly_masked = np.ma.is_masked(column) and column.ndim > 1
    if is_partly_masked and blank is None:
        column, blank = column.astype(float), np.nan
    values = np.asarray(column if blank is None else np.ma.filled(column, blank))
    sizes = list(values.shape[:0:-1])
    if values.dtype.kind in "SU" and values.ndim == 1:
        texts = np.char.decode(values, "utf-8", "replace") if values.dtype.kind == "S" else values
        is_ascii = "".join(texts.tolist()).isascii()
        # A character beyond U+FFFF takes two of VOTable's.
        encoded = [text.encode("ascii" if is_ascii else "utf-16-be") for text in texts.tolist()]
        width = max([2, *map(len, encoded)])
        kind = "char" if is_ascii else "unicodeChar"
        values = np.array(encoded, f"S{width}")
        sizes = [width // (2 - is_ascii)]
    elif values.dtype.kind == "b":
        kind, values = "boolean", np.where(values, b"T", b"F")
    else:
        numbers = {
            name: stored
            for name, stored in VOTABLE_TYPES.items()
            if name != "boolean" and (values.dtype.kind == "f") == ("f" in stored)
        }
        fits = (name for name, stored in numbers.items() if np.can_cast(values.dtype, stored))
        kind = next(
            fits, "long" if values.dtype.kind == "u" and values.max(initial=0) < 2**63 else ""
        )
        if not kind:
            raise ValueError(f"the column {name} is of type {values.dtype}")

    attributes = {"name": name, "datatype": kind, "arraysize": "x".join(map(str, sizes))}
    attributes |= {key: str(column.meta.get(key, "")) for key in ("ucd", "utype")}
    if column.unit is not None:
        try:
            attributes["unit"] = column.unit.to_string("vounit")
        except ValueError:
            attributes["unit"] = str(column.unit)
    listed = " ".join(f"{key}={quoteattr(value)}" for key, value in attributes.items() if value)
    description = (
        f"<DESCRIPTION>{escape(column.description)}</DESCRIPTION>" if column.description else ""
    )
    return f"<FIELD {listed}>{description}</FIELD>\n", kind, values


def write_votable(table: Table, path: Path) -> None:
    """Write a VOTable, with the metadata as JSON in an INFO element."""
    from xml.sax.saxutils import quoteattr

    fields, kinds, columns = zip(*(_field(name, column) for name, column in table.columns.items()))
    formats = [
        ("", VOTABLE_TYPES.get(kind, values.dtype), values.shape[1:])
        for kind, values in zip(kinds, columns)
    ]
    # A multiple of three rows needs no padding in base64, so blocks can simply follow each other.
    step = 3 * max(CHUNK_CELLS // len(columns) // 3, 1)
    with (
        path.open("wb") as stream,
        progress_bar(len(table), "Writing", FILE_PROGRESS.get() and len(table) > step) as advance,
    ):
        # Only BINARY2 can mark a missing value of every type.
        stream.write(
            '<?xml version="1.0" encoding="utf-8"?>\n<VOTABLE version="1.4" '
            'xmlns="http://www.ivoa.net/xml/VOTable/v1.3">\n'
            f'<INFO name="{META_KEY}" '
            f"value={quoteattr(encode(table.meta))}/>\n<RESOURCE "
            'type="results">\n<TABLE>\n'
            f"{''.join(fields)}".encode()
            + _ROWS_START
        )
        for start in range(0, len(table), step):
            part = slice(start, start + step)
            count = len(columns[0][part])
            missing = [
                np.ma.getmaskarray(column[part]).reshape(count, -1).all(axis=1)
                for column in table.itercols()
            ]
            flags = np.packbits(np.transpose(missing), axis=1)
            rows = np.empty(count, [("", "u1", flags.shape[1:]), *formats])
            for name, values in zip(
                rows.dtype.names or (), [flags, *(stored_values[part] for stored_values in columns)]
            ):
                rows[name] = values
            stream.write(base64.b64encode(rows.tobytes()) + b"\n")
            advance(count)
        stream.write(_ROWS_END + b"\n</TABLE>\n</RESOURCE>\n</VOTABLE>\n")
