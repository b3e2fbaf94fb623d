"""Read a long VOTable of plain columns in blocks, where astropy would take minutes."""

import base64
import re
from collections.abc import Callable, Iterator
from typing import IO

import numpy as np
from astropy.table import Column, MaskedColumn, Table

from ..support.progress import FILE_PROGRESS, progress_bar
from .cells import to_floats_quickly
from .delimited import LONG_FILE
from .text import TextFile
from .votable import VOTABLE_TYPES, read_votable

_BLOCK = 2**23


_START = re.compile(rb"<DATA>\s*(<TABLEDATA>|<BINARY2>\s*<STREAM encoding=.base64.>)")


def read_long_votable(file: TextFile) -> Table | None:
    """Read a long file with one table of plain columns; give None if it is not one."""
    if file.size < LONG_FILE or not file.encoding.startswith("utf-8"):
        return None
    with (
        file.open_bytes() as stream,
        progress_bar(file.size, "Reading", FILE_PROGRESS.get()) as advance,
    ):
        start = _START.search(stream.read(_BLOCK))
        if start is None:
            return None
        stream.seek(0)
        head = stream.read(start.end())[: start.start()].decode("utf-8-sig")
        is_binary = b"BINARY2" in start[1]
        fields = [
            dict(re.findall(r"(\w+)=[\"']([^\"']*)", tag))
            for tag in re.findall(r"<FIELD\s[^>]*>", head)
        ]
        formats = [_stored_format(own, is_binary) for own in fields]
        if None in formats or head.count("<TABLE") > 1 or ("<VALUES" in head and not is_binary):
            return None
        blocks = _blocks(stream, b"</STREAM>" if is_binary else b"</TABLEDATA>", advance)
        try:
            columns = (_binary_columns if is_binary else _text_columns)(
                blocks, fields, list(map(str, formats))
            )
        except ValueError:
            return None
        stream.seek(max(file.size - _BLOCK, start.end()))
        tail = stream.read().rpartition(b"</DATA>")[2].decode()
    table = read_votable(head + tail, None)
    about = [
        {name: getattr(own, name) for name in ("name", "unit", "description", "meta")}
        for own in table.itercols()
    ]
    return Table(
        [
            (MaskedColumn if np.ma.is_masked(values) else Column)(values, copy=False, **own)
            for values, own in zip(columns, about)
        ],
        meta=table.meta,
        copy=False,
    )


def _stored_format(field: dict[str, str], is_binary: bool) -> str | None:
    kind, size = field.get("datatype", ""), field.get("arraysize", "1")
    if kind not in ("char", "unicodeChar"):
        return VOTABLE_TYPES.get(kind) if size == "1" else None
    if not is_binary:
        return "U"
    return f"S{int(size) * (1 + (kind == 'unicodeChar'))}" if size.isdigit() else None


def _blocks(stream: IO[bytes], end: bytes, advance: Callable[[int], object]) -> Iterator[bytes]:
    """Yield the stream up to a closing tag, after which no second table may follow."""
    held = b""
    while block := stream.read(_BLOCK):
        advance(len(block))
        before, found, after = (held + block).partition(end)
        if found:
            if b"<TABLE" in after or stream.read(1):
                raise ValueError("there is more than one table")
            yield before
            return
        held = before[-len(end) :]
        yield before[: -len(end)]
    raise ValueError("the file is truncated")


def _binary_columns(
    blocks: Iterator[bytes], fields: list[dict[str, str]], formats: list[str]
) -> list[np.ndarray]:
    content, held = bytearray(), b""
    for block in blocks:
        held += block.translate(None, b" \t\r\n")
        whole = len(held) // 4 * 4
        content += base64.b64decode(held[:whole])
        held = held[whole:]
    rows = np.frombuffer(
        content, [("", "u1", (-(-len(fields) // 8),)), *(("", own) for own in formats)]
    )
    columns = []
    for index, field in enumerate(fields):
        values, missing = rows[f"f{index + 1}"], rows["f0"][:, index // 8] & (128 >> index % 8) != 0
        if field["datatype"] == "boolean":
            values = np.isin(values, (b"T", b"t", b"1"))
        elif values.dtype.kind == "S":
            encoding = "utf-16-be" if field["datatype"] == "unicodeChar" else "utf-8"
            values = np.array(
                [own.ljust(values.itemsize, b"\0").decode(encoding) for own in values.tolist()], str
            )
        values = values.astype(values.dtype.newbyteorder("="))
        columns.append(
            np.where(missing, np.nan, values)
            if values.dtype.kind == "f"
            else np.ma.array(values, mask=missing)
        )
    return columns


def _text_columns(
    blocks: Iterator[bytes], fields: list[dict[str, str]], formats: list[str]
) -> list[np.ndarray]:
    from html import unescape

    parts: list[list[np.ndarray]] = [[] for _ in fields]
    held = b""
    for block in blocks:
        whole, _, held = (held + block).rpartition(b"</TR>")
        cells = re.findall(r"<TD(?:>([^<]*)</TD| ?/)>", whole.decode())
        if len(cells) != whole.count(b"<TR") * len(fields):
            raise ValueError("some cells are not plain")
        for index, stored in enumerate(formats):
            own = cells[index :: len(fields)]
            is_float = "f" in stored
            parts[index].append(
                to_floats_quickly(own).astype(stored[1:])
                if is_float
                else np.array([unescape(cell.strip()) for cell in own], str)
            )
    columns = [np.concatenate(own) for own in parts]
    for index, (values, stored) in enumerate(zip(columns, formats)):
        if stored == VOTABLE_TYPES["boolean"]:
            columns[index] = np.ma.array(
                np.isin(np.char.lower(values), ("t", "true", "1")), mask=np.isin(values, ("", "?"))
            )
        elif "f" not in stored and stored != "U":
            columns[index] = np.ma.array(
                np.where(values == "", "0", values).astype(stored.lstrip(">")), mask=values == ""
            )
    return columns
