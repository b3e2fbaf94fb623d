"""Opening, checksumming and atomically writing files, within stated limits."""

from __future__ import annotations

import bz2
import gzip
import hashlib
import io
import json
import lzma
import math
import os
import re
import uuid
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

import numpy as np

from ..columns.field import InputFile
from ..errors import InputError, WriteError
from ..support.types import PathLike

MAX_PIXELS = 2**30
MAX_ROWS = 200_000_000
MAX_DECOMPRESSED_BYTES = 8 * 2**30
_BLOCK = 2**24
_FITS_BLOCK = 2880


def existing_file(path: PathLike) -> Path:
    """Check that a path is a file with content; a URL is never fetched."""
    file = Path(path).expanduser()
    try:
        if file.is_dir():
            raise InputError(f"{file}: this is a folder. Name the files in it.")
        if not file.is_file():
            raise InputError(f"{path}: no such file. Check the name; URLs are not fetched.")
        with file.open("rb") as stream:
            if not stream.read(1):
                raise InputError(f"{file}: the file is empty. Copy or export it again.")
    except OSError as error:
        raise InputError(f"{file}: cannot be read ({error.strerror}). Check its access.") from error
    return file


def _open_zip(path: Path) -> IO[bytes]:
    with zipfile.ZipFile(path) as archive:
        members = [m for m in archive.infolist() if not (m.is_dir() or "__MACOSX" in m.filename)]
        if len(members) != 1:
            raise InputError(f"{path}: the archive holds {len(members)} files. Unpack it first.")
        return archive.open(members[0])


@contextmanager
def open_decompressed(path: Path) -> Iterator[IO[bytes]]:
    """Open a file as a stream of bytes, decompressing by its content, not its name."""
    with path.open("rb") as raw:
        magic = raw.read(6)
    openers: dict[bytes, Callable[..., object]] = {
        b"\x1f\x8b": gzip.open,
        b"BZh": bz2.open,
        b"\xfd7zXZ": lzma.open,
        b"PK\x03\x04": _open_zip,
    }
    if magic.startswith(b"\x1f\x9d"):
        raise InputError(f"{path}: Unix 'compress' (.Z) files are not read. Run gunzip on it.")
    opener = next((f for start, f in openers.items() if magic.startswith(start)), None)
    try:
        with cast(IO[bytes], opener(path)) if opener else path.open("rb") as stream:
            yield stream
    except (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path}: the file is truncated or corrupt ({error}). Copy it again."
        ) from error


def first_bytes(path: Path, count: int = 2880) -> bytes:
    """Give the start of a file's decompressed content."""
    with open_decompressed(path) as stream:
        return stream.read(count)


def plain_source(path: Path) -> Path | io.BytesIO:
    """Give the path of a plain file, or the content of a compressed one, decompressed once."""
    with open_decompressed(path) as stream:
        if isinstance(stream, io.BufferedReader):
            return path
        content = io.BytesIO()
        for block in _checked_blocks(stream, path):
            _check_bytes(content.tell() + len(block), path)
            content.write(block)
    content.seek(0)
    return content


def check_pixels(pixels: int, name: str) -> None:
    """Refuse an image that is larger than the stated limit."""
    if pixels > MAX_PIXELS:
        raise InputError(
            f"{name}: {pixels:,} pixels exceed the limit of {MAX_PIXELS:,}. Cut it into tiles."
        )


def check_rows(rows: int, name: str) -> None:
    """Refuse a table that is longer than the stated limit."""
    if rows > MAX_ROWS:
        raise InputError(f"{name}: {rows:,} rows exceed the limit of {MAX_ROWS:,}. Split the file.")


def describe_pixels(name: str, pixels: np.ndarray) -> InputFile:
    """Give the name and SHA-256 of an image that has no file."""
    return {"name": name, "sha256": hashlib.sha256(pixels.data).hexdigest()}


def describe_file(path: Path) -> InputFile:
    """Give a file's name and SHA-256, for the provenance."""
    with path.open("rb") as stream:
        return {"name": path.name, "sha256": hashlib.file_digest(stream, "sha256").hexdigest()}


def check_writable(path: PathLike, overwrite: bool) -> Path:
    """Check, before any work is done, that an output may be written."""
    file = Path(path).expanduser()
    if file.is_dir():
        raise InputError(f"{file}: this is a folder. Name a file to write.")
    if file.exists() and not overwrite:
        raise InputError(
            f"{file}: the file exists. Choose another name, or pass --overwrite (overwrite=True)."
        )
    if not file.parent.is_dir():
        raise InputError(f"{file}: the folder {file.parent} does not exist. Create it first.")
    return file


@contextmanager
def atomic_output(path: PathLike, overwrite: bool = False) -> Iterator[Path]:
    """Yield a temporary path that replaces ``path`` only if the block succeeds."""
    file = check_writable(path, overwrite)
    temporary = file.with_name(f".partial-{uuid.uuid4().hex[:12]}-{file.name[-100:]}")
    try:
        yield temporary
        with temporary.open("rb+") as stream:
            os.fsync(stream.fileno())
        check_writable(file, overwrite)
        os.replace(temporary, file)
    except OSError as error:
        raise WriteError(
            f"{file}: could not be written ({error.strerror or error}). "
            "Check the free space and the folder's permissions."
        ) from error
    finally:
        temporary.unlink(missing_ok=True)


def write_json(content: object, path: PathLike, overwrite: bool = False) -> None:
    """Write plain values as JSON, atomically."""
    with atomic_output(path, overwrite) as temporary:
        temporary.write_text(json.dumps(content, indent=1) + "\n", encoding="utf-8")


def _check_bytes(size: int, path: Path) -> None:
    if size > MAX_DECOMPRESSED_BYTES:
        raise InputError(
            f"{path}: decompressed, it exceeds the limit of "
            f"{MAX_DECOMPRESSED_BYTES / 2**30:.0f} GiB. Decompress or split it first."
        )


def _checked_blocks(stream: IO[bytes], path: Path) -> Iterator[bytes]:
    """Yield a stream in blocks, refusing each oversized part of a FITS file from its header."""
    block = stream.read(_FITS_BLOCK)
    while block.startswith((b"SIMPLE  =", b"XTENSION=")):
        sizes: dict[bytes, int] = {}
        is_image = not block.startswith((b"XTENSION= 'BINTABLE", b"XTENSION= 'TABLE"))
        while block:
            yield block
            cards = [block[start : start + 80] for start in range(0, len(block), 80)]
            found = (re.match(rb"(BITPIX|NAXIS\d+|PCOUNT) *= *(-?\d+)", card) for card in cards)
            sizes |= {match[1]: abs(int(match[2])) for match in found if match}
            if b"END".ljust(80) in cards:
                break
            block = stream.read(_FITS_BLOCK)
        axes = [size for name, size in sizes.items() if name.startswith(b"NAXIS")]
        if is_image:
            check_pixels(math.prod(axes), str(path))
        else:
            check_rows(sizes.get(b"NAXIS2", 0), str(path))
        left = (
            sizes.get(b"BITPIX", 8) // 8 * (math.prod(axes) * bool(axes) + sizes.get(b"PCOUNT", 0))
        )
        _check_bytes(left, path)
        left += -left % _FITS_BLOCK
        while left and (block := stream.read(min(left, _BLOCK))):
            left -= len(block)
            yield block
        block = stream.read(_FITS_BLOCK)
    while block:
        yield block
        block = stream.read(_BLOCK)


def choose_tables(tables: list[tuple[str, int, int]], wanted: int | str | None) -> list[int]:
    """Pick the tables of objects among ``(name, rows, columns)``; LDAC has one per chip."""
    listing = ", ".join(
        f"{i} ({name}: {rows} rows)" for i, (name, rows, n) in enumerate(tables) if n
    )
    real = [index for index, (_, _, columns) in enumerate(tables) if columns]
    if not real:
        raise InputError("there is no table in it. If it is an image, use calibrate_images.")
    if wanted is not None:
        chosen = [i for i in real if i == wanted or tables[i][0].upper() == str(wanted).upper()]
        if not chosen:
            raise InputError(f"there is no table {wanted!r}. With --hdu choose from {listing}.")
        return chosen
    if objects := [index for index in real if tables[index][0].upper().endswith("OBJECTS")]:
        return objects
    plausible = [index for index in real if tables[index][1] > 1 and tables[index][2] >= 3]
    largest = max(plausible or real, key=lambda index: tables[index][1] * tables[index][2])
    if sum(tables[index][2] >= tables[largest][2] / 2 for index in plausible) > 1:
        raise InputError(
            f"several tables could hold the objects: {listing}. Choose one with --hdu (hdu=...)."
        )
    return [largest]
