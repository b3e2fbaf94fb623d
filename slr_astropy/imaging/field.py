"""From a field's images to one table of instrumental photometry."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

from astropy.table import QTable

from ..errors import InputError
from ..matching.joining import warn_of_repeat
from ..photometry.bands import band_from_filename, canonical_band
from ..support.plain import Stored
from ..support.progress import progress_bar
from ..support.types import Image, Radius, is_path
from .extraction import Exposure, Loading, extract_exposure
from .multiband import combine_exposures
from .options import MAP_ROLES, ImageOptions, ImageSettings
from .reading import role_of

#: A field of up to this many pixels stays in memory between its two passes.
_KEPT_PIXELS = 2**26
#: Starting worker processes takes about as long as extracting this many bytes of images.
_PARALLEL_BYTES = 2**27
Job: TypeAlias = "tuple[Image, ImageOptions]"


def measure_field(
    images: Sequence[tuple[str | None, Image]],
    settings: ImageSettings,
    *,
    bands: tuple[str, ...] | None = None,
    radius: Radius = None,
    workers: int | None = None,
    progress: bool = False,
) -> QTable:
    """Extract, match and measure images, each listed with its band if that was given."""
    jobs = list_images(images, settings)
    with _workers(jobs, workers) as executor:
        extracted = (
            _extract_here(jobs) if executor is None else executor.map(extract_exposure, *zip(*jobs))
        )
        exposures = []
        with progress_bar(len(jobs), "Extracting", progress) as advance:
            for exposure in extracted:
                exposures.append(exposure)
                advance(1)
        exposures = assign_bands(exposures, bands)
        return combine_exposures(exposures, radius, map if executor is None else executor.map)


def list_images(images: Sequence[tuple[str | None, Image]], settings: ImageSettings) -> list[Job]:
    """Pair each image with its own options, and with any weight or mask file named after it."""
    companions = [
        Path(s) for band, s in images if is_path(s) and not band and role_of(Path(s).name)
    ]
    some_given = any(band for band, _ in images)
    jobs, used = [], set()
    for band, source in images:
        if not is_path(source):
            jobs.append((source, settings.for_image(band, None)))
        elif Path(source) not in companions:
            likely = band_from_filename(source)
            options = settings.for_image(band or (likely if some_given else None), likely)
            for companion in companions:
                role = _role_beside(companion.name, Path(source).name)
                if role in MAP_ROLES and getattr(options, role) is None:
                    found: Stored = {role: companion}
                    options = replace(options, **found)
                    used.add(companion)
            jobs.append((source, options))
    # A name such as "deep_exp.fits" only looked like a companion's.
    return jobs + [
        (path, settings.for_image(None, band_from_filename(path)))
        for path in companions
        if path not in used
    ]


@contextmanager
def _workers(jobs: list[Job], workers: int | None) -> Iterator[Executor | None]:
    """Give a pool of processes where that pays, since sep holds the GIL; otherwise None."""
    on_disk = all(is_path(source) for source, _ in jobs)
    if workers is None:
        large = (
            on_disk and sum(os.path.getsize(str(source)) for source, _ in jobs) > _PARALLEL_BYTES
        )
        workers = None if large else 1
    if workers == 1 or len(jobs) == 1:
        yield None
        return
    from ..support.processes import process_pool

    with process_pool(workers, len(jobs)) as executor:
        yield executor


def _extract_here(jobs: list[Job]) -> Iterator[Exposure]:
    """Extract in this process, while threads load the next file."""
    with ThreadPoolExecutor(2) as readers:
        upcoming = Loading.start(jobs[0][0], readers)
        for index, (source, options) in enumerate(jobs):
            loading = upcoming
            if index + 1 < len(jobs):
                upcoming = Loading.start(jobs[index + 1][0], readers)
            yield extract_exposure(source, options, _KEPT_PIXELS // len(jobs), loading)


def assign_bands(exposures: list[Exposure], bands: tuple[str, ...] | None) -> list[Exposure]:
    """Settle each image's band, keep those of ``bands``, and count repeats once."""
    found = [exposure.band for exposure in exposures]
    if bands is not None:
        spelled = {canonical_band(band): band for band in bands}
        by_name = [exposure.filename_band for exposure in exposures]
        if not set(spelled) <= set(map(canonical_band, filter(None, found))):
            given = any(exposure.options.band for exposure in exposures)
            if not given and set(spelled) <= set(by_name):
                found = by_name
            elif not given and len(bands) == len(found) and len(set(found)) == 1:
                found = list(bands)
        found = [band and spelled.get(canonical_band(band), band) for band in found]
        exposures = [_in_band(exposure, band) for exposure, band in zip(exposures, found)]
    _check_bands(exposures, bands)

    kept: dict[str, Exposure] = {}
    for exposure in exposures:
        first = kept.setdefault(exposure.origin["inputs"][0]["sha256"], exposure)
        if first.band != exposure.band:
            raise InputError(
                f"{first.name} and {exposure.name} are the same image, given as {first.band} and "
                f"as {exposure.band}. Give each band its own."
            )
        if first is not exposure:
            warn_of_repeat(exposure.name)
    return [exposure for exposure in kept.values() if bands is None or exposure.band in bands]


def _in_band(exposure: Exposure, band: str | None) -> Exposure:
    return replace(exposure, options=replace(exposure.options, band=band))


def _check_bands(exposures: list[Exposure], bands: tuple[str, ...] | None) -> None:
    remedy = "Give each image's band, as in g=first.fits r=second.fits ({'g': 'first.fits', ...})"
    for exposure in exposures:
        if exposure.band is None:
            said = " or ".join(map(repr, exposure.filter_names))
            cause = f"the filter {said} is not a known band" if said else "no card names the filter"
            raise InputError(
                f"{exposure.name}: {cause}, nor does the file's name. {remedy}, or use "
                "--filter-name NAME=BAND (filter_names=...)."
            )
        sharing = [other for other in exposures if other.band == exposure.band]
        disputed = len({other.filename_band for other in sharing} - {None}) > 1
        if not exposure.options.band and len(sharing) > 1 and (disputed or sharing == exposures):
            raise InputError(
                f"The bands clash: the headers of {', '.join(other.name for other in sharing)} all "
                f"say FILTER = {exposure.band!r}. {remedy}."
            )
    present = dict.fromkeys(str(exposure.band) for exposure in exposures)
    if missing := [band for band in bands or () if band not in present]:
        raise InputError(
            f"There is no image in the band {', '.join(missing)}, only in {', '.join(present)}. "
            "Add it, or name the bands that you have with --bands (bands=...)."
        )


def _role_beside(companion: str, image: str) -> str | None:
    """Tell what a file holds for an image, if it is named after it."""
    stem = image.split(".f")[0].removesuffix("_sci").removesuffix(".sci")
    rest = companion.removeprefix(stem)
    return role_of(rest) if companion.startswith(stem) and not rest[:1].isalnum() else None
