"""Start ``slr calibrate`` on its images while the rest of the package is still loading."""

from __future__ import annotations

from argparse import Namespace
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING

from ..errors import SLRError
from ..support.options import Options
from ..support.workers import can_fork
from .options import given

if TYPE_CHECKING:
    from ..imaging.workers import Extraction


def run_calibrate(arguments: Namespace) -> int:
    """Calibrate one field, and write the catalogue, the figure and a summary."""
    with ExitStack() as stack:
        started = None
        # Whatever is wrong is met again below, in its turn among the other checks.
        with suppress(SLRError, OSError):
            started = _start_early(arguments, stack)

        from .calibrate import calibrate_and_report

        return calibrate_and_report(arguments, started)


def _start_early(arguments: Namespace, stack: ExitStack) -> Extraction | None:
    """Set workers to extract the inputs, if all are images and the flags say all about them."""
    if arguments.config or arguments.apply or not can_fork():
        return None
    from ..io.inputs import is_image, list_inputs

    inputs = list_inputs(arguments.inputs)
    if not all(is_image(entry.source) for entry in inputs):
        return None
    from ..imaging.workers import start_extraction

    return stack.enter_context(
        start_extraction(inputs, Options(**given(arguments)), in_background=True)
    )
