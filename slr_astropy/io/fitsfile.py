"""Open a FITS file whole, or say what is wrong with it."""

from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path

from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from ..errors import InputError, SLRError, ignoring
from .files import plain_source

SMALLEST_SIDE = 32


@contextmanager
def open_fits(path: Path, source: Path | BytesIO | None = None) -> Iterator[fits.HDUList]:
    """Open a FITS file, whose decompressed content may be at hand already as ``source``."""
    source = plain_source(path) if source is None else source
    size = source.stat().st_size if isinstance(source, Path) else source.getbuffer().nbytes
    try:
        # Non-standard cards are common and harmless; truncation is checked below.
        with ignoring(AstropyWarning), fits.open(source, lazy_load_hdus=False) as hdus:
            _check_complete(hdus, size, path)
            yield hdus
    except SLRError:
        raise
    except Exception as error:  # astropy's readers raise many kinds, some of them private.
        if isinstance(error, MemoryError | Warning):
            raise
        raise InputError(
            f"{path}: not a valid FITS file, or truncated ({error}). Copy or export it again."
        ) from error


def _check_complete(hdus: fits.HDUList, size: int, path: Path) -> None:
    last = hdus[-1].fileinfo()
    # Some writers leave out the padding of the last block.
    expected = last["datLoc"] + last["datSpan"]
    missing_data = size <= expected - 2880 or (
        size < expected and size < last["datLoc"] + min(hdus[-1].size, last["datSpan"])
    )
    if not missing_data and size > expected:
        last["file"].seek(expected)
        missing_data = last["file"].read(8) == b"XTENSION"
    if missing_data:
        raise InputError(
            f"{path}: the file is truncated: it ends after {size:,} bytes, before its data do. "
            "Copy it again."
        )


def is_image_hdu(hdu: fits.ImageHDU) -> bool:
    """Tell, from its header alone, whether an HDU holds a two-dimensional image."""
    shape = [side for side in getattr(hdu, "shape", ()) if side != 1] if hdu.is_image else []
    return len(shape) == 2 and min(shape) >= SMALLEST_SIDE
