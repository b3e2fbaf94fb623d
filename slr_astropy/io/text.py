"""Text files, in whatever encoding an editor or a spreadsheet saved them."""

import codecs
import io
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from ..errors import InputError
from .files import plain_source

_BLOCK = 2**18
_FALLBACK = "cp1252"


@dataclass(frozen=True)
class TextFile:
    """A file, or its decompressed content, with its encoding."""

    source: Path | io.BytesIO
    encoding: str
    #: Whether nothing marks the encoding, so that it may be another code page.
    is_guessed: bool = False

    @classmethod
    def of(cls, path: Path, encoding: str | None = None) -> "TextFile":
        """Find the encoding by the byte-order mark, else take UTF-8, else Windows-1252."""
        source = plain_source(path)
        with cls(source, "").open_bytes() as stream:
            marked = _marked_encoding(stream.read(400))
            stream.seek(0)
            is_guessed = not (encoding or marked or _is_utf8(stream))
        try:
            codecs.lookup(encoding or _FALLBACK)
        except LookupError:
            raise InputError(
                f"There is no encoding {encoding!r}. Name one such as cp1251."
            ) from None
        file = cls(
            source, marked or encoding or (_FALLBACK if is_guessed else "utf-8-sig"), is_guessed
        )
        if "\0" in file.head(4096).rstrip("\0"):
            raise InputError(
                f"{path}: this is neither text nor a known kind of table. "
                "Save it as FITS, ECSV, CSV, VOTable or Parquet."
            )
        return file

    def open_bytes(self) -> IO[bytes]:
        """Open the content from its start."""
        return (
            self.source.open("rb")
            if isinstance(self.source, Path)
            else io.BytesIO(self.source.getvalue())
        )

    def open(self) -> IO[str]:
        """Open the text, with its line endings as they are."""
        return io.TextIOWrapper(self.open_bytes(), self.encoding, errors="replace", newline="")

    def head(self, count: int = -1) -> str:
        """Give the first characters, or all, with plain line endings."""
        with self.open() as stream:
            text = stream.read(count)
        return text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")

    def in_utf8(self) -> bytes:
        """Give all the text in UTF-8."""
        if not self.encoding.startswith("utf-8"):
            return self.head().encode()
        with self.open_bytes() as stream:
            return stream.read().rstrip(b"\x1a\0")

    def filled_lines(self) -> list[str]:
        """Give all the lines that are not blank."""
        return [line for line in self.head().split("\n") if line.strip()]

    @property
    def size(self) -> int:
        """The content's length in bytes."""
        return (
            self.source.stat().st_size
            if isinstance(self.source, Path)
            else self.source.getbuffer().nbytes
        )


def _marked_encoding(start: bytes) -> str | None:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if start.count(0) > len(start) / 3:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return None


def _is_utf8(stream: IO[bytes]) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        while block := stream.read(_BLOCK):
            decoder.decode(block)
    except UnicodeDecodeError:
        return False
    return True


def read_text(path: Path) -> str:
    """Give all of a file's text, with plain line endings."""
    return TextFile.of(path).head()
