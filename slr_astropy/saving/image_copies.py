"""Copy a frame, with its solved WCS and its zeropoint in its headers.

The pixels are copied as bytes. Reading and writing them would round a tile-compressed image again,
and would change the type of a scaled one.
"""

import bz2
import gzip
import io
import lzma
import shutil
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from ..astrometry.wcs_cards import stale_keywords, wcs_cards
from ..errors import ignoring
from ..imaging.companions import role_of_hdu
from ..imaging.frames import science_hdus
from ..imaging.options import MAP_ROLES
from ..io.files import plain_source
from ..io.fitsfile import is_image_hdu, mend_cards
from ..support.types import Image, is_path
from .frame_cards import ZEROPOINT_KEYWORDS, ChipSolution

_BLOCK = 2880
_CARD = 80
#: These sum the header too, and so would no longer hold. DATASUM still does.
_CHECKSUMS = {"CHECKSUM", "ZHECKSUM"}


def as_fits_file(source: Image) -> Path | io.BytesIO:
    """Give an image as a plain FITS file, on the disk or in memory. The image is not changed."""
    if is_path(source):
        return plain_source(Path(source))
    content = io.BytesIO()
    with ignoring(AstropyWarning):
        if isinstance(source, fits.HDUList):
            hdus = fits.HDUList([own.copy() for own in source])
        elif hasattr(source, "to_hdu"):
            hdus = source.to_hdu()
        elif isinstance(source, np.ndarray):
            hdus = fits.HDUList([fits.PrimaryHDU(np.ma.filled(source.copy()))])
        else:
            hdu = cast(fits.ImageHDU, source)
            hdus = fits.HDUList([fits.PrimaryHDU(hdu.data.copy(), hdu.header.copy())])
        hdus.writeto(content, output_verify="silentfix+ignore")
    return content


@contextmanager
def open_copy(content: Path | io.BytesIO) -> Iterator[fits.HDUList]:
    """Open what `as_fits_file` gave for its headers, leaving it open for others."""
    readable = content if isinstance(content, Path) else io.BytesIO(content.getvalue())
    with ignoring(AstropyWarning), fits.open(readable, lazy_load_hdus=False) as hdus:
        for hdu in hdus:
            mend_cards(hdu.header)
        yield hdus


def write_copy(source: Image, solutions: Mapping[int, ChipSolution], path: Path, name: str) -> None:
    """Write a copy of an image with new cards.

    Parameters
    ----------
    source
        The image.
    solutions : mapping
        Each chip's solution, by the index of its HDU.
    path, name
        Where to write, and the copy's own name, whose ending says how to compress it.
    """
    content = as_fits_file(source)
    with open_copy(content) as hdus:
        changes = _changes(hdus, solutions, name)
        places = [hdu.fileinfo() for hdu in hdus]
    original = content.open("rb") if isinstance(content, Path) else content
    with original, _compressing(path, name) as copy:
        original.seek(0)
        for index, (stale, new) in sorted(changes.items()):
            _copy_bytes(original, copy, places[index]["hdrLoc"] - original.tell())
            header = original.read(places[index]["datLoc"] - places[index]["hdrLoc"])
            copy.write(with_new_cards(header, stale, new))
        shutil.copyfileobj(original, copy)


def _changes(
    hdus: fits.HDUList, solutions: Mapping[int, ChipSolution], name: str
) -> dict[int, tuple[set[str], fits.Header]]:
    """Give the keywords to drop and the cards to add, for each HDU that changes."""
    chips = science_hdus(hdus, name, None)
    changes = {}
    for index, solution in solutions.items():
        stale = set(ZEROPOINT_KEYWORDS) if "MAGZERO" in solution.zeropoint_cards else set()
        if solution.to_sky is None:
            changes[index] = stale, solution.zeropoint_cards
            continue
        wcs = wcs_cards(solution.to_sky, solution.shape)
        changes[index] = stale | stale_keywords(hdus[index].header), wcs + solution.zeropoint_cards
        # A chip's weights and mask lie on the same sky.
        for role in MAP_ROLES:
            planes = [
                n for n, hdu in enumerate(hdus) if is_image_hdu(hdu) and role_of_hdu(hdu) == role
            ]
            if len(planes) == len(chips) and index in chips:
                plane = planes[chips.index(index)]
                changes.setdefault(plane, (stale_keywords(hdus[plane].header), wcs))

    # Extensions inherit the primary's cards, and so would inherit its distortion.
    has_new_wcs = all(index in solutions and solutions[index].to_sky for index in chips)
    if has_new_wcs and 0 not in changes and (stale := stale_keywords(hdus[0].header)):
        changes[0] = stale, fits.Header()
    return changes


def with_new_cards(header: bytes, stale: set[str], new: fits.Header) -> bytes:
    """Give a header's bytes without its ``stale`` keywords, and with some ``new`` cards at its end."""
    dropped = stale | _CHECKSUMS | set(new)
    kept = []
    is_dropped = False
    for start in range(0, len(header), _CARD):
        card = header[start : start + _CARD]
        keyword = card[:8].decode("ascii", "replace").strip().upper()
        if keyword == "END":
            break
        # A long text goes on in further cards, which share its fate.
        if keyword != "CONTINUE":
            is_dropped = keyword in dropped
        if not is_dropped:
            kept.append(card)
    text = b"".join(kept) + new.tostring(padding=False).encode("ascii")
    return text + b" " * (-len(text) % _BLOCK)


def _copy_bytes(original: IO[bytes], copy: IO[bytes], count: int) -> None:
    while count > 0 and (block := original.read(min(count, 2**24))):
        copy.write(block)
        count -= len(block)


@contextmanager
def _compressing(path: Path, name: str) -> Iterator[IO[bytes]]:
    """Open a file to write, compressed as the ending of ``name`` says."""
    ending = Path(name).suffix.lower()
    if ending == ".zip":
        with (
            zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive,
            archive.open(Path(name).stem, "w", force_zip64=True) as stream,
        ):
            yield stream
        return
    with path.open("wb") as raw:
        if ending == ".gz":
            # Left to itself, gzip would record the temporary file's name.
            with gzip.GzipFile(name, "wb", compresslevel=6, fileobj=raw) as packed:
                yield cast(IO[bytes], packed)
        elif ending == ".bz2":
            with bz2.open(raw, "wb") as packed_bz2:
                yield packed_bz2
        elif ending == ".xz":
            with lzma.open(raw, "wb") as packed_xz:
                yield packed_xz
        else:
            yield raw
