"""From a field's images to one table of instrumental photometry."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.table import QTable

from ..errors import InputError, SLRError, UnmeasurableError
from ..io.files import existing_file
from ..photometry.field import ORIGIN_KEY
from ..support.findings import Code, Finding
from ..support.progress import progress_bar
from ..support.types import Radius, is_path
from .assigning import assign_bands
from .astrometry import Astrometry
from .exposure import Exposure, with_astrometry
from .measuring import Measurement, Request
from .multiband import combine_exposures, left_out
from .workers import Extraction, Worker

#: A seeing this many times that of the other images, or this much less, is measured again.
_ODD_SEEING = 1.7
#: Different images nearly always differ within this many bytes of their start.
_TELLING_BYTES = 2**16


class Run(NamedTuple):
    """What is asked of a field's images as a whole."""

    #: The bands to keep, if they were named, and the fewest with which a fit can be made.
    bands: tuple[str, ...] | None = None
    fewest_bands: int = 3
    radius: Radius = None
    progress: bool = False


def measure_field(extraction: Extraction, run: Run) -> QTable:
    """Finish extracting a field's images, match their sources, and measure each on every image."""
    # This import is slow, so it is done while the workers extract, and not when they have finished.
    import_module("astropy.wcs")
    team = extraction.team
    with progress_bar(len(team.members), "Extracting", run.progress) as advance:
        found = extraction.finish(advance)
    found |= team.call(Worker.extract, _odd_seeing(found))

    failures = [own for own in found.values() if isinstance(own, SLRError)]
    usable = {index: own for index, own in found.items() if isinstance(own, Exposure)}
    if not usable:
        raise failures[0]
    index_of = {id(own.chips): index for index, own in usable.items()}
    sources = {index: team.members[index].source for index in usable}
    files = {index: existing_file(own) for index, own in sources.items() if is_path(own)}

    def enter_checksums(exposures: Sequence[Exposure]) -> None:
        """Add each file's checksum to its exposure's origin, before the table copies that."""
        for own in exposures:
            if file := files.get(index_of[id(own.chips)]):
                own.origin["inputs"][0]["sha256"] = extraction.checksums.of(file)

    def measure(placed: Sequence[Exposure], requests: Sequence[Request]) -> list[Measurement]:
        arguments = {
            index_of[id(own.chips)]: (_without_wcs(own), request)
            for own, request in zip(placed, requests)
        }
        measured = team.call(Worker.measure, arguments)
        team.dismiss()
        enter_checksums(placed)
        return [measured[index] for index in arguments]

    # The workers are idle while the sources are matched, and their cores are free for this.
    with extraction.checksums.working_ahead(files.values()):
        exposures = [with_astrometry(own) for own in usable.values()]
        if _may_repeat(list(files.values())):
            enter_checksums(exposures)
        with _blaming(failures):
            exposures = assign_bands(exposures, run.bands, run.fewest_bands == 1)
        table = combine_exposures(exposures, run.radius, measure)

    origin = table.meta[ORIGIN_KEY]
    origin["cautions"] += [str(left_out(error)) for error in failures]
    lost = [text for text in origin["cautions"] if Finding.restore(text).code is Code.LEFT_OUT]
    if lost and len(origin["bands"]) < max(len(run.bands or ()), run.fewest_bands):
        raise UnmeasurableError(
            f"Only the bands {', '.join(origin['bands'])} remain, which "
            f"are too few. {' '.join(lost)}"
        )
    return table


@contextmanager
def _blaming(failures: list[SLRError]) -> Iterator[None]:
    """Add to an error why some images were left out, which is likely to be its cause."""
    try:
        yield
    except InputError as error:
        error.args = (" ".join(map(str, [*failures, error])),)
        raise


def _odd_seeing(found: dict[int, Exposure | SLRError]) -> dict[int, tuple[object, ...]]:
    """Give the seeing to expect, for each image whose own disagrees with the others of its size."""
    exposures = {index: own for index, own in found.items() if isinstance(own, Exposure)}
    odd: dict[int, tuple[object, ...]] = {}
    for index, own in exposures.items():
        others = [
            other.fwhm
            for other in exposures.values()
            if other is not own and other.chips[0].shape == own.chips[0].shape
        ]
        if len(others) >= 2 and abs(np.log(own.fwhm / np.median(others))) > np.log(_ODD_SEEING):
            odd[index] = (float(np.median(others)),)
    return odd


def _may_repeat(files: list[Path]) -> bool:
    """Tell whether any two files are so alike that only their checksums can tell them apart."""
    beginnings = set()
    for file in files:
        with file.open("rb") as stream:
            beginnings.add((file.stat().st_size, hash(stream.read(_TELLING_BYTES))))
    return len(beginnings) < len(files)


def _without_wcs(exposure: Exposure) -> Exposure:
    """Leave out what is slow to send to a worker, and is not needed there."""
    chips = [replace(chip, astrometry=Astrometry()) for chip in exposure.chips]
    return replace(exposure, chips=chips)
