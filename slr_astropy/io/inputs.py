"""List what a user gave, and tell images from catalogues, without importing astropy's tables."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterable, Iterator, Mapping, ValuesView
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from ..errors import InputError, ignoring
from ..support.types import Image, Images, PathLike, Tables, TableSource, is_path
from .files import existing_file, first_bytes
from .fitsfile import is_image_hdu, open_fits
from .headers import header_number


class Input(NamedTuple):
    """One image or table, with its band if the user gave it."""

    band: str | None
    source: Image | TableSource


def list_inputs(source: Images | Tables) -> list[Input]:
    """Flatten what a user gave.

    A file's name may start with its band, as in ``g=first.fits``, and may be a pattern.
    """
    given: list[tuple[str | None, object]] = []
    if isinstance(source, Mapping) and not all(map(_is_column, source.values())):
        for band, of_band in source.items():
            given += [(band, one) for one in _each(of_band)]
    else:
        for one in _each(source):
            given.append(_split_band(one) if isinstance(one, str) else (None, one))

    inputs = []
    for band, one in given:
        if is_path(one):
            inputs += [Input(band, path) for path in _files(one)]
        else:
            inputs.append(Input(band, one))
    if not inputs:
        raise InputError("No images or catalogues were given. Name one or more.")
    return inputs


def _each(source: object) -> list[object]:
    several = type(source) in (list, tuple) or isinstance(source, Iterator | ValuesView)
    return list(cast(Iterable[object], source)) if several else [source]


def _files(name: PathLike) -> list[Path]:
    """Give the file of this name, or else those that it matches, in the order of their names.

    Windows' shells hand on a pattern such as ``*.fits`` as it is, and so does any in quotes.
    """
    path = Path(name).expanduser()
    is_pattern = re.search(r"[*?]|\[.+\]", str(name)) and "://" not in str(name)
    if not is_pattern or os.path.exists(path):
        return [existing_file(name)]
    # A folder's own name may hold brackets, as in "M57 [2024]".
    matches = glob.glob(str(path), recursive=True) or glob.glob(str(path).replace("[", "[[]"))
    files = sorted(match for match in matches if os.path.isfile(match))
    if not files:
        raise InputError(
            f"{name}: no such file, and none matches it. Check the name and the folder."
        )
    return [existing_file(file) for file in files]


def _is_column(values: object) -> bool:
    """Tell a table's column from one band's image, table or list of them."""
    if isinstance(values, list | tuple) and not isinstance(values, fits.HDUList):
        return all(isinstance(value, int | float | np.generic) for value in values)
    if hasattr(values, "colnames") or getattr(getattr(values, "dtype", None), "names", None):
        return False
    return getattr(values, "ndim", 0) == 1


def _split_band(text: str) -> tuple[str | None, str]:
    """Split ``g=frame.fits`` into a band and a file."""
    band, _, name = text.partition("=")
    if name and band.isalnum() and not os.path.exists(text):
        return band, name
    return None, text


def input_files(source: Images | Tables) -> list[Path]:
    """List the files among the inputs."""
    return [Path(entry.source) for entry in list_inputs(source) if is_path(entry.source)]


def is_image(source: object) -> bool:
    """Tell an image from a catalogue by its content."""
    if not is_path(source):
        is_table = isinstance(source, Mapping) or hasattr(source, "to_records")
        has_columns = getattr(getattr(source, "dtype", None), "names", None)
        return not (is_table or has_columns or hasattr(source, "colnames"))
    start = first_bytes(Path(source))
    if not start.startswith(b"SIMPLE  ="):
        return False
    with ignoring(AstropyWarning):
        cards = fits.Header.fromstring(start[:480].decode("ascii", "replace"))
    if (header_number(cards, "NAXIS2") or 0) > 1:
        return True
    with open_fits(Path(source)) as hdus:
        return any(is_image_hdu(hdu) for hdu in hdus)
