"""``slr calibrate``, which starts to read images while the rest of the package is still loading."""

from __future__ import annotations

import os
from argparse import Namespace
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import SLRError
from ..support.checksums import Checksums
from ..support.team import can_fork

if TYPE_CHECKING:
    from ..imaging.workers import Extraction


def run(arguments: Namespace) -> int:
    """Calibrate one field, and write the catalogue, the figure and a summary."""
    with ExitStack() as stack:
        started = None
        # Whatever is wrong is met again below, in its turn among the other checks.
        with suppress(SLRError, OSError):
            started = _start_early(arguments, stack)

        from .calibrating import calibrate_and_report

        return calibrate_and_report(arguments, started)


def _start_early(arguments: Namespace, stack: ExitStack) -> Extraction | None:
    """Set workers to extract the inputs, if all are images and the flags say all about them."""
    if arguments.config or arguments.apply or not can_fork():
        return None
    checksums = Checksums()
    with checksums.working_ahead(Path(text) for text in arguments.inputs if os.path.isfile(text)):
        from ..calibration.sources import is_image, list_inputs

        inputs = list_inputs(arguments.inputs)
        if not all(is_image(own.source) for own in inputs):
            return None

        from ..imaging.options import ImageSettings
        from ..imaging.workers import start_extraction
        from .options import given

    settings = ImageSettings(**given(arguments, ImageSettings.__annotations__))
    extraction = start_extraction(inputs, settings, arguments.workers, in_background=True)
    return replace(stack.enter_context(extraction), checksums=checksums)
