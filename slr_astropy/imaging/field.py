"""From a field's images to one table of instrumental photometry."""

import os
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from astropy.io import fits
from astropy.table import QTable

from ..catalog.bands import band_from_filename, canonical_band, parse_bands
from ..catalog.files import existing_file
from ..catalog.matching import warn_of_repeat
from ..catalog.progress import progress_bar
from ..errors import InputError
from .extraction import Exposure, Loading, extract_exposure
from .multiband import combine_exposures
from .options import MAP_ROLES, ImageOptions
from .reading import is_path, role_of

#: The options of `measure_field` that belong to single images.
IMAGE_OPTIONS = tuple(part.name for part in fields(ImageOptions) if part.name != "band")
#: A field of up to this many pixels stays in memory between its two passes.
_KEPT_PIXELS = 2**26
#: Starting worker processes takes about as long as extracting this many bytes of images.
_PARALLEL_BYTES = 2**27


def measure_field(
    images: Any,
    *,
    bands: str | Sequence[str] | None = None,
    radius: Any = None,
    workers: int | None = None,
    progress: bool = False,
    **options: Any,
) -> QTable:
    """Extract, match and measure a field's images; see `~slr_astropy.calibrate_images`."""
    jobs = list_images(images, options)
    with _workers(jobs, workers) as executor:
        extracted = (
            _extract_here(jobs) if executor is None else executor.map(extract_exposure, *zip(*jobs))
        )
        exposures = []
        with progress_bar(len(jobs), "Extracting", progress) as bar:
            for exposure in extracted:
                exposures.append(exposure)
                bar.update()
        exposures = assign_bands(exposures, None if bands is None else parse_bands(bands))
        return combine_exposures(exposures, radius, map if executor is None else executor.map)


def list_images(images: Any, options: Mapping[str, Any]) -> list[tuple[Any, ImageOptions]]:
    """Pair each image with its own options, and with any weight or mask file named after it."""
    if isinstance(images, Mapping):
        listed = [
            (source, band)
            for band, own in images.items()
            for source in (own if type(own) in (list, tuple) else [own])
        ]
    else:
        single = is_path(images) or isinstance(images, fits.HDUList) or hasattr(images, "shape")
        listed = [(source, None) for source in ([images] if single else images)]
    companions = [
        Path(s) for s, band in listed if is_path(s) and not band and role_of(Path(s).name)
    ]
    jobs = []
    for source, band in listed:
        if is_path(source) and Path(existing_file(source)) in companions:
            continue
        guess = band or (band_from_filename(source) if is_path(source) else None)
        own = {name: _for_band(name, value, guess) for name, value in options.items()}
        for companion in companions if is_path(source) else ():
            role = role_of(companion.name)
            stem = Path(source).name.split(".f")[0].removesuffix("_sci").removesuffix(".sci")
            named_after = role_of(companion.name.removeprefix(stem)) == role and (
                companion.name.startswith(stem) and not companion.name[len(stem)].isalnum()
            )
            if named_after and role in MAP_ROLES:
                own[role] = own.get(role) or companion
        jobs.append((source, ImageOptions(band=band, **own)))
    used = {value for _, own in jobs for value in vars(own).values() if isinstance(value, Path)}
    # A name such as "deep_exp.fits" only looked like a companion's.
    jobs += [(path, ImageOptions(**options)) for path in companions if path not in used]
    if not jobs:
        raise InputError("No images were given. Name one or more for each band.")
    return jobs


def _for_band(name: str, value: Any, band: str | None) -> Any:
    """Pick one band's value of an option that may be given by band."""
    if name == "filter_names" or not isinstance(value, Mapping):
        return value
    if band is None:
        raise InputError(
            f"{name} is given by band, so give the images by band too, as in g=first.fits "
            "({'g': 'first.fits'})."
        )
    return value.get(band)


@contextmanager
def _workers(jobs: list[tuple[Any, ImageOptions]], workers: int | None) -> Iterator[Any]:
    """Give a pool of processes where that pays, since sep holds the GIL; otherwise None."""
    on_disk = all(is_path(source) for source, _ in jobs)
    if workers is None:
        large = on_disk and sum(os.path.getsize(source) for source, _ in jobs) > _PARALLEL_BYTES
        workers = None if large else 1
    if workers == 1 or len(jobs) == 1:
        yield None
        return
    from ..catalog.processes import process_pool

    with process_pool(workers, len(jobs)) as executor:
        yield executor


def _extract_here(jobs: list[tuple[Any, ImageOptions]]) -> Iterator[Exposure]:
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
