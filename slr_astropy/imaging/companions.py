"""Sort a field's files into science images and the weights, variances and masks that come with them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

from astropy.io import fits

from ..columns.bands import band_from_filename
from ..errors import SLRError
from ..io.files import first_bytes
from ..io.fitsfile import cube_bands, open_fits
from ..io.headers import header_system
from ..support.options import Options
from ..support.stored import Stored
from ..support.types import Image, is_path
from .options import MAP_ROLES, ImageOptions, options_for_image

#: Words that mark an extension or a file. DECam's pipeline writes ooi, oow and ood, or osi, ...
_ROLES = {
    "weight": r"wht|wgt|weights?|wt|wtmap|ivar|invvar|inversevariance|o[opsk]w",
    "variance": r"var|variance|varianceuncertainty",
    "sigma": r"err|error|sigma|rms|uncert|unc|stddevuncertainty",
    "mask": r"mask|msk|mskimg|dq|dqmask|bpm|flags?|o[opsk]d",
    "other": r"con|ctx|context|psf|sky|bkg|background|exp|expwt|num|nexp|maskbits|model|chi2|depth|psfsize",
}
_SCIENCE = r"sci|science|sciimg|image|img|o[opsk]i"
#: These mark a file wherever they stand in its name; the others only at its end.
_UNMISTAKABLE = r"o[opsk][wd]|invvar|maskbits|nexp|wtmap|dqmask"
_TYPE_CARDS = ("UTYPE", "EXTTYPE", "IMAGETYP", "IMTYPE", "PRODTYPE")
Job: TypeAlias = "tuple[Image, ImageOptions]"


def _words(name: str) -> list[str]:
    stem = re.sub(r"(?i)(\.(fits?|fts|fz|gz|bz2|xz|zip))+$", "", name)
    return re.split(r"[\W_]+", stem.lower())


def _role(word: str) -> str | None:
    return next((role for role, words in _ROLES.items() if re.fullmatch(words, word)), None)


def role_of(name: str) -> str | None:
    """Tell what an extension, or a file such as ``g.weight.fits``, holds besides science."""
    words = _words(name)
    marks = [word for word in words if re.fullmatch(_UNMISTAKABLE, word)]
    last = next((word for word in reversed(words) if not word.isdigit()), "")
    return _role(marks[0] if marks else last.rstrip("0123456789"))


def role_of_hdu(hdu: fits.ImageHDU) -> str | None:
    """Tell what an extension holds besides science, by the cards that say so or by its name."""
    stated = (_role(str(hdu.header.get(card, "")).strip().lower()) for card in _TYPE_CARDS)
    return next((role for role in stated if role not in (None, "other")), role_of(hdu.name))


def role_beside(companion: str, image: str) -> str | None:
    """Tell what a file holds for an image, if the names differ only in a word that says so."""
    words = _words(companion)
    science = [word for word in _words(image) if not re.fullmatch(_SCIENCE, word)]
    for index, word in enumerate(words):
        if _role(word) and words[:index] + words[index + 1 :] == science:
            return _role(word)
    return None


def true_role(role: str, name: str, header: fits.Header) -> str:
    """Correct the role of a file that Pan-STARRS calls a weight, and that holds variances."""
    is_ps1 = header_system(header) == "ps1" or "BSOFTEN" in header or "skycell" in name
    return "variance" if role == "weight" and "wt" in _words(name) and is_ps1 else role


def list_images(images: Sequence[tuple[str | None, Image]], settings: Options) -> list[Job]:
    """Pair each image with its own options, and with any weight or mask file named after it."""
    files = [Path(source) for band, source in images if is_path(source) and not band]
    # Only a file whose name has a role in it can be a companion.
    files = [file for file in files if any(map(_role, _words(file.name)))]
    some_given, jobs = any(band for band, _ in images), []
    for band, source in images:
        if not is_path(source):
            jobs.append((source, options_for_image(settings, band, None)))
        elif (
            band
            or Path(source) not in files
            or not any(
                role_beside(Path(source).name, Path(other).name)
                for _, other in images
                if is_path(other)
            )
        ):
            planes = [] if band else _planes(Path(source))
            likely = band_from_filename(source)
            options = [
                replace(options_for_image(settings, plane_band, None), plane=plane)
                for plane, plane_band in enumerate(planes)
            ]
            options = options or [
                options_for_image(settings, band or (likely if some_given else None), likely)
            ]
            jobs += [
                (source, _with_companions(image_options, Path(source), files))
                for image_options in options
            ]
    return jobs


def _planes(path: Path) -> list[str]:
    """Give the bands of a cube's planes, from the first block of its header unless it is one."""
    try:
        if not re.search(rb"NAXIS3 *= *([2-9]|\d\d)", first_bytes(path, 480)):
            return []
        with open_fits(path) as hdus:
            return cube_bands(hdus[0].header)
    except (SLRError, OSError):
        return []  # Reading its pixels will say what is wrong.


def _with_companions(options: ImageOptions, image: Path, files: list[Path]) -> ImageOptions:
    for file in files:
        role = role_beside(file.name, image.name)
        has_noise = any(
            noise is not None for noise in (options.weight, options.variance, options.sigma)
        )
        if (
            role in MAP_ROLES
            and getattr(options, role) is None
            and (role == "mask" or not has_noise)
        ):
            found: Stored = {role: file, "found_maps": (*options.found_maps, role)}
            options = replace(options, **found)
    return options
