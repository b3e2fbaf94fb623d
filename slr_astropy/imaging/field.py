"""From a field's images to one table of instrumental photometry."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module

import numpy as np

from ..columns.field import Field
from ..errors import InputError, SLRError, UnmeasurableError
from ..support.findings import Code, Finding
from ..support.options import Options
from ..support.workers import gather
from .astrometry import Astrometry
from .bands import assign_bands, band_from_names_alone, overruled_headers
from .exposure import Exposure, with_astrometry
from .measuring import Measurement, Request
from .multiband import combine_exposures
from .placing import Locator, left_out
from .workers import Extraction, Worker

#: A seeing this many times that of the other images, or this much less, is measured again.
#: The others then decide only if the image has too few stars to be believed.
_ODD_SEEING = 1.7


def measure_field(
    extraction: Extraction,
    options: Options,
    bands: tuple[str, ...],
    fewest_bands: int,
    locator: Locator | None,
    needs_names: bool = True,
) -> Field:
    """Finish extracting a field's images, match their sources, and measure each on every image.

    Parameters
    ----------
    extraction : `Extraction`
        The images, whose first pass has begun.
    options : `Options`
        Gives the match radius, and whether to show progress.
    bands : tuple of str
        The bands to keep; empty for all.
    fewest_bands : int
        The fewest with which a fit can be made.
    locator : `Locator` or None
        Puts the field on the sky of its reference.
    needs_names : bool, optional
        Whether every image's band must be a known one.
    """
    # This import is slow, so it is done while the workers extract, and not when they have finished.
    import_module("astropy.wcs")
    team = extraction.team
    sources = [member.source for member in team.members]
    found = gather(extraction.results, len(team.members), "Extracting", options.progress)
    found |= team.start(Worker.extract, _odd_seeing(found))
    failures = [outcome for outcome in found.values() if isinstance(outcome, SLRError)]
    exposures = [
        replace(with_astrometry(outcome), number=number)
        for number, outcome in found.items()
        if isinstance(outcome, Exposure)
    ]
    if not exposures:
        raise failures[0]

    def measure(placed: Sequence[Exposure], requests: Sequence[Request]) -> list[Measurement]:
        arguments = {
            exposure.number: (_without_wcs(exposure), request)
            for exposure, request in zip(placed, requests)
        }
        results = team.start(Worker.measure, arguments)
        measured = gather(results, len(arguments), "Measuring", options.progress)
        team.dismiss()
        return [measured[number] for number in arguments]

    with _blaming(failures):
        assigned = assign_bands(exposures, bands or None, needs_names)
        why_not_first = _why_not_first(found[0], assigned[0])
        field = combine_exposures(assigned, options, measure, locator, why_not_first)
    with_sources = [own._replace(source=sources[own.number]) for own in field.exposures]
    field = replace(field, exposures=tuple(with_sources))
    cautions = [*map(left_out, failures), *overruled_headers(exposures, assigned)]
    if needs_names:
        cautions += band_from_names_alone(assigned)
    field = field.noting(cautions=[*field.origin["cautions"], *map(str, cautions)])
    origin = field.origin
    lost = [text for text in origin["cautions"] if Finding.restore(text).code is Code.LEFT_OUT]
    if len(field.exposures) > len(origin["bands"]):
        # Repeated exposures can give relative magnitudes in any band.
        fewest_bands = 1
    if lost and len(origin["bands"]) < max(len(bands), fewest_bands):
        raise UnmeasurableError(
            f"Only the bands {', '.join(origin['bands'])} remain, which "
            f"are too few. {' '.join(lost)}"
        )
    return field


def _why_not_first(first_given: Exposure | SLRError, first_kept: Exposure) -> str | None:
    """Say why the first image given is not among those that are kept, or give None if it is."""
    if isinstance(first_given, SLRError):
        return str(first_given)
    # The planes of one cube share their pixels.
    is_plane = first_kept.options.plane is not None and first_kept.name == first_given.name
    if first_kept.number == 0 or is_plane:
        return None
    return f"{first_given.name} is not in a band that was asked for."


@contextmanager
def _blaming(failures: list[SLRError]) -> Iterator[None]:
    """Add to an error why some images were left out, which is likely to be its cause."""
    try:
        yield
    except InputError as error:
        unsaid = [failure for failure in failures if str(failure) not in str(error)]
        error.args = (" ".join(map(str, [*unsaid, error])),)
        raise


def _odd_seeing(found: dict[int, Exposure | SLRError]) -> dict[int, tuple[object, ...]]:
    """Give the seeing to expect, for each image whose own disagrees with the others of its size."""
    exposures = {
        index: outcome for index, outcome in found.items() if isinstance(outcome, Exposure)
    }
    odd: dict[int, tuple[object, ...]] = {}
    for index, exposure in exposures.items():
        others = [
            other.fwhm
            for other in exposures.values()
            if other is not exposure and other.chips[0].shape == exposure.chips[0].shape
        ]
        if len(others) >= 2 and abs(np.log(exposure.fwhm / np.median(others))) > np.log(
            _ODD_SEEING
        ):
            odd[index] = (float(np.median(others)),)
    return odd


def _without_wcs(exposure: Exposure) -> Exposure:
    """Leave out what is slow to send to a worker, and is not needed there."""
    chips = [replace(chip, astrometry=Astrometry(), significance=None) for chip in exposure.chips]
    return replace(exposure, chips=chips)
