"""Sort a field's files into science images, the planes of cubes, and their companions."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

from ..errors import SLRError
from ..io.files import first_bytes
from ..io.fitsfile import cube_bands, open_fits
from ..photometry.bands import band_from_filename
from ..support.plain import Stored
from ..support.types import Image, is_path
from .options import MAP_ROLES, ImageOptions, ImageSettings
from .roles import role_beside

Job: TypeAlias = "tuple[Image, ImageOptions]"


def list_images(images: Sequence[tuple[str | None, Image]], settings: ImageSettings) -> list[Job]:
    """Pair each image with its own options, and with any weight or mask file named after it."""
    files = [Path(source) for band, source in images if is_path(source) and not band]
    some_given, jobs = any(band for band, _ in images), []
    for band, source in images:
        if not is_path(source):
            jobs.append((source, settings.for_image(band, None)))
        elif band or not any(
            role_beside(Path(source).name, Path(other).name)
            for _, other in images
            if is_path(other)
        ):
            planes = [] if band else _planes(Path(source))
            likely = band_from_filename(source)
            options = [
                replace(settings.for_image(own, None), plane=plane)
                for plane, own in enumerate(planes)
            ]
            options = options or [
                settings.for_image(band or (likely if some_given else None), likely)
            ]
            jobs += [(source, _with_companions(own, Path(source), files)) for own in options]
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
            own is not None for own in (options.weight, options.variance, options.sigma)
        )
        if (
            role in MAP_ROLES
            and getattr(options, role) is None
            and (role == "mask" or not has_noise)
        ):
            found: Stored = {role: file}
            options = replace(options, **found)
    return options
