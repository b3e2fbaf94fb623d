"""From a field's images to one table of instrumental photometry."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from astropy.table import QTable

from ..errors import InputError, SLRError, TooFewStarsError, UnmeasurableError
from ..photometry.field import ORIGIN_KEY
from ..support.findings import Code, Finding
from ..support.progress import progress_bar
from ..support.team import can_fork, team_of, usable_cores
from ..support.types import Image, Radius, is_path
from .assigning import assign_bands
from .background import Sky
from .exposure import Exposure, extract_exposure
from .listing import Job, list_images
from .measuring import Measurement, Request, measure_exposure
from .multiband import combine_exposures, left_out
from .options import ImageOptions, ImageSettings

#: A field of up to this many pixels stays in memory between its two passes.
_KEPT_PIXELS = 2**27
#: Starting new interpreters takes about as long as extracting this many bytes of images.
_PARALLEL_BYTES = 2**27
#: A seeing this many times that of the other images, or this much less, is measured again.
_ODD_SEEING = 1.7


class Run(NamedTuple):
    """What is asked of a field's images as a whole."""

    #: The bands to keep, if they were named, and the fewest with which a fit can be made.
    bands: tuple[str, ...] | None = None
    fewest_bands: int = 3
    radius: Radius = None
    workers: int | None = None
    progress: bool = False


@dataclass
class _Worker:
    """One image. It keeps its pixels in its own process, and hands on only its sources."""

    source: Image
    options: ImageOptions
    keep_pixels: int
    skies: list[Sky | None] = field(default_factory=list)

    def extract(self, seeing: float | None) -> Exposure | SLRError:
        try:
            exposure = extract_exposure(self.source, self.options, self.keep_pixels, seeing=seeing)
        except (TooFewStarsError, UnmeasurableError) as error:
            return error
        self.skies = [chip.sky for chip in exposure.chips]
        chips = [replace(chip, sky=None) for chip in exposure.chips]
        return replace(exposure, source=None, chips=chips, options=_without_maps(self.options))

    def measure(self, exposure: Exposure, request: Request) -> Measurement:
        chips = [
            replace(chip, sky=sky) for chip, sky in zip(exposure.chips, self.skies)
        ] or exposure.chips
        return measure_exposure(
            replace(exposure, source=self.source, options=self.options, chips=chips), request
        )


def _without_maps(options: ImageOptions) -> ImageOptions:
    return replace(options, weight=None, variance=None, sigma=None, mask=None)


def measure_field(
    images: Sequence[tuple[str | None, Image]], settings: ImageSettings, run: Run
) -> QTable:
    """Extract, match and measure images, each listed with its band if that was given."""
    jobs = list_images(images, settings)
    workers = [_Worker(source, options, _KEPT_PIXELS // len(jobs)) for source, options in jobs]
    with team_of(workers, _team_size(jobs, run.workers)) as team:
        found: dict[int, Exposure | SLRError] = {}
        with progress_bar(len(jobs), "Extracting", run.progress) as advance:
            for index, exposure in team.call(
                _Worker.extract, dict.fromkeys(range(len(jobs)), (None,))
            ):
                found[index] = exposure
                advance(1)
        found = dict(sorted(found.items()))
        found |= team.call(_Worker.extract, _odd_seeing(found))

        failures = [own for own in found.values() if isinstance(own, SLRError)]
        exposures = [own for own in found.values() if isinstance(own, Exposure)]
        if not exposures:
            raise failures[0]
        index_of = {
            id(own.chips): index for index, own in found.items() if isinstance(own, Exposure)
        }

        def measure(placed: Sequence[Exposure], requests: Sequence[Request]) -> list[Measurement]:
            # A WCS is slow to send, and is not needed there.
            light = [
                replace(own, chips=[replace(chip, wcs=None) for chip in own.chips])
                for own in placed
            ]
            arguments = {
                index_of[id(own.chips)]: pair for own, pair in zip(placed, zip(light, requests))
            }
            measured = dict(team.call(_Worker.measure, dict(arguments)))
            return [measured[index] for index in arguments]

        with _blaming(failures):
            exposures = assign_bands(exposures, run.bands, run.fewest_bands == 1)
        table = combine_exposures(exposures, run.radius, measure)

    origin = table.meta[ORIGIN_KEY]
    origin["cautions"] += [str(left_out(error)) for error in failures]
    lost = [text for text in origin["cautions"] if Finding.restore(text).code is Code.LEFT_OUT]
    if lost and len(origin["bands"]) < max(len(run.bands or ()), run.fewest_bands):
        raise UnmeasurableError(
            f"Only the bands {', '.join(origin['bands'])} remain, which are too few. {' '.join(lost)}"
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


def _team_size(jobs: list[Job], workers: int | None) -> int:
    """Give how many processes to use, since sep holds the GIL."""
    if workers is None:
        size = sum(os.path.getsize(source) for source, _ in jobs if is_path(source))
        is_slow = size > _PARALLEL_BYTES or jobs[0][1].photometry == "psf"
        workers = usable_cores() if can_fork() or is_slow else 1
    return min(workers, len(jobs))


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
