"""Set a team to work on a field's images. Nothing here needs astropy's tables or WCS."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from ..errors import SLRError, TooFewStarsError, UnmeasurableError
from ..support.options import Options
from ..support.types import Image, is_path
from ..support.workers import Team, can_fork, team_of
from .background import Sky
from .companions import list_images
from .exposure import Exposure, extract_pixels
from .measuring import Measurement, Request, measure_exposure
from .options import ImageOptions

#: A field of up to this many pixels stays in memory between its two passes.
_KEPT_PIXELS = 2**27
#: A series of more images than this is read twice.
_MOST_KEPT = 24
#: About this many of its images are searched for the stars that detection missed.
_DEBLENDED_IN_SERIES = 8
#: Starting new interpreters takes about as long as extracting this many bytes of images.
_PARALLEL_BYTES = 2**27


@dataclass
class Worker:
    """One image. It keeps its pixels in its own process, and hands on only its sources."""

    source: Image
    options: ImageOptions
    keep_pixels: int
    skies: list[Sky | None] = field(default_factory=list)
    #: The process that set the team to work.
    parent: int = field(default_factory=os.getpid)

    def extract(self, seeing: float | None) -> Exposure | SLRError:
        """Give the image's sources, or why it has none that can be used."""
        try:
            exposure = extract_pixels(self.source, self.options, self.keep_pixels, seeing=seeing)
        except (TooFewStarsError, UnmeasurableError) as error:
            return error
        if os.getpid() == self.parent:
            # This process builds every WCS, and can do its own while the others still work.
            for chip in exposure.chips:
                chip.wcs  # noqa: B018
        self.skies = [chip.sky for chip in exposure.chips]
        chips = [
            replace(
                chip,
                sky=None,
                significance=None
                if chip.sky is None
                else chip.sky.smoothed.in_sigma(chip.sky.variance),
            )
            for chip in exposure.chips
        ]
        return replace(exposure, source=None, chips=chips, options=_without_maps(self.options))

    def measure(self, exposure: Exposure, request: Request) -> Measurement:
        """Measure every object of the field on the image."""
        chips = [
            replace(chip, sky=sky) for chip, sky in zip(exposure.chips, self.skies)
        ] or exposure.chips
        return measure_exposure(
            replace(exposure, source=self.source, options=self.options, chips=chips), request
        )


def _without_maps(options: ImageOptions) -> ImageOptions:
    return replace(options, weight=None, variance=None, sigma=None, mask=None)


class Extraction(NamedTuple):
    """The first pass over a field's images, which has begun."""

    team: Team[Worker]
    results: Iterator[tuple[int, Exposure | SLRError]]


@contextmanager
def start_extraction(
    images: Sequence[tuple[str | None, Image]], options: Options, in_background: bool = False
) -> Iterator[Extraction]:
    """Begin to extract images, each listed with its band if that was given.

    Parameters
    ----------
    images, options
        The images, and how to measure them.
    in_background
        Whether this process has other work meanwhile.
    """
    jobs = list_images(images, options)
    is_series = len(jobs) > _MOST_KEPT
    members = []
    for number, (source, own) in enumerate(jobs):
        if is_series:
            # The stars that some frames show are then measured on all.
            deblends = number % (len(jobs) // _DEBLENDED_IN_SERIES) == 0
            members.append(Worker(source, replace(own, deblends=deblends), keep_pixels=0))
        else:
            members.append(Worker(source, own, _KEPT_PIXELS // len(jobs)))
    size = sum(os.path.getsize(source) for source, _ in jobs if is_path(source))
    is_slow = size > _PARALLEL_BYTES or options.photometry == "psf"
    if options.workers is None and not (can_fork() or is_slow):
        options = Options(executor=options.executor, workers=1)
    # Threads would not help, since sep holds the interpreter's lock.
    with team_of(members, options, may_fork=True, in_background=in_background) as team:
        with_unknown_seeing = dict.fromkeys(range(len(jobs)), (None,))
        yield Extraction(team, team.start(Worker.extract, with_unknown_seeing))
