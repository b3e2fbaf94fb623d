"""VOTables. astropy reads them; they are written with NumPy, which is a hundred times faster."""

import base64
import re
from io import BytesIO
from pathlib import Path

import numpy as np
from astropy.table import Column, Table

from ..errors import InputError
from ..support.progress import FILE_PROGRESS, progress_bar
from .cells import CHUNK_CELLS
from .choosing import choose_tables
from .metadata import META_KEY, encode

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


def read_votable(text: str, wanted: int | str | None) -> Table:
    """Read a VOTable's table of objects from its text."""
    from astropy.io.votable import parse

    if re.search(r"(?i)<STREAM[^>]*\bhref", text):
        raise InputError("its rows are in another file, which is not fetched. Save it inline.")
    # The text is decoded already, so its own declaration of an encoding no longer holds.
    body = re.sub(r"^\s*<\?xml[^>]*\?>", "", text)
    document = parse(
        BytesIO(b'<?xml version="1.0" encoding="utf-8"?>' + body.encode()), verify="ignore"
    )
    tables = list(document.iter_tables())
    sizes = [(own.name or "", len(own.array), len(own.fields)) for own in tables]
    table = tables[choose_tables(sizes, wanted)[0]].to_table(use_names_over_ids=True)
    for info in document.iter_info():
        if info.name == META_KEY:
            table.meta = {META_KEY: info.value}
    for name, column in table.columns.items():
        if column.dtype == object and all(isinstance(value, str) for value in column.filled("")):
            table[name] = column.astype(str)
        elif hasattr(column, "mask") and (column.dtype.kind == "f" or not column.mask.any()):
            table[name] = column.filled(np.nan if column.dtype.kind == "f" else None)
    return table


def _field(name: str, column: Column) -> tuple[str, str, np.ndarray]:
    """Give a column's FIELD element, its VOTable type, and its values as they are stored."""
    from xml.sax.saxutils import escape, quoteattr

    values = np.asarray(column)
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
            own: stored
            for own, stored in VOTABLE_TYPES.items()
            if own != "boolean" and (values.dtype.kind == "f") == ("f" in stored)
        }
        fits = (own for own, stored in numbers.items() if np.can_cast(values.dtype, stored))
        kind = next(
            fits, "long" if values.dtype.kind == "u" and values.max(initial=0) < 2**63 else ""
        )
        if not kind:
            raise ValueError(f"the column {name} is of type {values.dtype}")

    attributes = {"name": name, "datatype": kind, "arraysize": "x".join(map(str, sizes))}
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
            f'{"".join(fields)}<DATA><BINARY2><STREAM encoding="base64">\n'.encode()
        )
        for start in range(0, len(table), step):
            part = slice(start, start + step)
            count = len(columns[0][part])
            missing = [
                np.ma.getmaskarray(own[part]).reshape(count, -1).all(axis=1)
                for own in table.itercols()
            ]
            flags = np.packbits(np.transpose(missing), axis=1)
            rows = np.empty(count, [("", "u1", flags.shape[1:]), *formats])
            for name, values in zip(
                rows.dtype.names or (), [flags, *(own[part] for own in columns)]
            ):
                rows[name] = values
            stream.write(base64.b64encode(rows.tobytes()) + b"\n")
            advance(count)
        stream.write(b"</STREAM></BINARY2></DATA>\n</TABLE>\n</RESOURCE>\n</VOTABLE>\n")
