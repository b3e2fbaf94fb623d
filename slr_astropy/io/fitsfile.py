"""Open a FITS file whole, or say what is wrong with it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from ..errors import InputError, SLRError, ignoring
from .files import plain_source

SMALLEST_SIDE = 32


@contextmanager
def open_fits(path: Path, only_images: bool = False) -> Iterator[fits.HDUList]:
    """Open a FITS file, compressed or not, with any unparsable cards mended.

    With ``only_images``, the headers of tables are left as they are, which saves time.
    """
    source = plain_source(path)
    size = source.stat().st_size if isinstance(source, Path) else source.getbuffer().nbytes
    try:
        # Non-standard cards are common and harmless; truncation is checked below.
        with ignoring(AstropyWarning), fits.open(source, lazy_load_hdus=False) as hdus:
            _check_complete(hdus, size, path)
            for hdu in hdus:
                if hdu.is_image or not only_images:
                    mend_cards(hdu.header)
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
    """Tell, from its header alone, whether an HDU holds an image, or a cube of one per band."""
    shape = [side for side in getattr(hdu, "shape", ()) if side != 1] if hdu.is_image else []
    if len(shape) == 3 and cube_bands(hdu.header):
        shape = shape[1:]
    return len(shape) == 2 and min(shape) >= SMALLEST_SIDE


def mend_cards(header: fits.Header) -> None:
    """Replace each card that astropy cannot parse by the number or the text that it holds."""
    for index, card in enumerate(list(header.cards)):
        try:
            card.value  # noqa: B018
        except fits.VerifyError:
            with ignoring(AstropyWarning):
                card.verify("silentfix+ignore")
                text = str(card.value).split("/")[0].strip(" '")
                is_number = re.fullmatch(r"[+-]?\d+,\d+([eE][+-]?\d+)?", text)
                del header[index]
                header.insert(
                    index,
                    (card.keyword, float(text.replace(",", ".")) if is_number else text),
                    useblanks=False,
                )


def cube_bands(header: fits.Header) -> list[str]:
    """Give the band of each plane of a cube, as the Legacy Surveys name them, or none."""
    planes = header.get("NAXIS3", 0) if header.get("NAXIS") == 3 else 0
    bands = [str(header.get(f"BAND{index}", "")).strip() for index in range(planes)]
    if not all(bands):
        bands = list(str(header.get("BANDS", "")).strip())
    return bands if len(bands) == planes > 1 else []
