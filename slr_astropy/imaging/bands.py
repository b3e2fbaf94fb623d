"""Settle which band each image holds."""

from dataclasses import replace

from ..columns.bands import CLEAR, as_sloan, canonical_band
from ..errors import InputError
from ..matching.bands import warn_of_repeat
from .exposure import Exposure


def assign_bands(exposures: list[Exposure], bands: tuple[str, ...] | None) -> list[Exposure]:
    """Settle each image's band, keep those of ``bands``, and count repeats once."""
    found = [exposure.band for exposure in exposures]
    # A capital alone is ambiguous, unlike a name such as "Cousins R" or a band that was given.
    is_ambiguous = all(
        not exposure.options.band and len("".join(exposure.filter_names[:1])) <= 1
        for exposure in exposures
    )
    if is_ambiguous and not set(bands or ()) & {"U", "R", "I"}:
        found = as_sloan(found)
        exposures = [
            replace(exposure, header_band=band, filename_band=band)
            if band != exposure.band
            else exposure
            for exposure, band in zip(exposures, found)
        ]
    if bands is not None:
        spelled = {canonical_band(band): band for band in bands}
        by_name = [exposure.filename_band for exposure in exposures]
        if not set(spelled) <= set(map(canonical_band, filter(None, found))):
            given = any(exposure.options.band for exposure in exposures)
            if not given and set(spelled) <= set(by_name):
                found = by_name
            elif not given and len(bands) == len(found) and len(set(found)) == 1:
                found = list(bands)
            elif not given and len(bands) == 1 and set(found) <= {None, CLEAR}:
                found = [bands[0] for _ in found]
        found = [band and spelled.get(canonical_band(band), band) for band in found]
        exposures = [_in_band(exposure, band) for exposure, band in zip(exposures, found)]
    _check_bands(exposures, bands)

    kept: dict[tuple[object, int | None], Exposure] = {}
    for exposure in exposures:
        content = exposure.origin["inputs"][0]["sha256"]
        first = kept.setdefault((content, exposure.options.plane), exposure)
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
            if len({(other.band, *other.filter_names) for other in exposures}) == 1:
                remedy = f"If all the images are in one band, name it, as in --bands V, or as in V={exposure.name}"
            said = " or ".join(map(repr, exposure.filter_names))
            cause = f"the filter {said} is not a known band" if said else "no card names the filter"
            raise InputError(
                f"{exposure.name}: {cause}, nor does the file's name. {remedy}, or use "
                "--filter-name NAME=BAND (filter_names=...)."
            )
        sharing = [other for other in exposures if other.band == exposure.band]
        disputed = len({other.filename_band for other in sharing} - {None}) > 1
        if disputed and not exposure.options.band:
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
