"""``slr batch``."""

from argparse import Namespace

from ..survey.batch import calibrate_batch
from .many import connect, finish
from .options import given


def run(arguments: Namespace) -> int:
    """Calibrate a folder or a table of fields."""
    with connect(arguments) as client:
        summary = calibrate_batch(
            arguments.fields,
            arguments.output,
            executor=client,
            progress=not arguments.quiet,
            **given(arguments),
        )
    return finish(summary, "field", arguments)
