"""``slr survey``."""

from argparse import Namespace

from ..survey.wide import calibrate_survey
from .inputs import OPTIONS, given
from .many import connect, finish


def run(arguments: Namespace) -> int:
    """Calibrate a wide catalogue in tiles."""
    with connect(arguments) as client:
        summary = calibrate_survey(
            arguments.inputs,
            executor=client,
            progress=not arguments.quiet,
            **given(arguments, (*OPTIONS, "nside", "output", "output_type")),
        )
    return finish(summary, "tile", arguments)
