"""``slr survey``."""

from argparse import Namespace

from ..survey.wide import calibrate_survey
from .many import connect, finish
from .options import given


def run(arguments: Namespace) -> int:
    """Calibrate a wide catalogue in tiles."""
    with connect(arguments) as client:
        summary = calibrate_survey(
            arguments.inputs,
            executor=client,
            progress=not arguments.quiet,
            nside=arguments.nside,
            output=arguments.output,
            output_type=arguments.output_type,
            **given(arguments),
        )
    return finish(summary, "tile", arguments)
