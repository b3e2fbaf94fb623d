"""``slr calibrate``."""

from argparse import Namespace
from typing import Any

from ..catalog.reading import read_catalog
from ..catalog.writing import output_format, write_catalog
from ..errors import InputError
from ..inputs import READING_OPTIONS, calibrate_files, load_field, split_input
from ..regression.calibration import Calibration
from .inputs import OPTIONS, check_outputs, given
from .summary import report, report_problems


def run(arguments: Namespace) -> int:
    """Calibrate one field, and write the catalogue, the figure and a summary."""
    options = given(arguments, OPTIONS)
    others = (arguments.apply, arguments.config, arguments.reference, arguments.color_terms)
    check_outputs(
        arguments, *(split_input(text)[1] for text in arguments.inputs), *others, arguments.locus
    )
    output_format(arguments.output)
    if arguments.config:
        from ..regression.idl import read_idl_config

        options = read_idl_config(arguments.config) | options
    if arguments.apply:
        return _reuse(arguments, options)
    calibrated = calibrate_files(arguments.inputs, options | {"progress": not arguments.quiet})
    write_catalog(calibrated, arguments.output, overwrite=arguments.overwrite)
    if arguments.plot:
        from ..plotting import plot_calibration, save_figure

        save_figure(plot_calibration(calibrated), arguments.plot, overwrite=arguments.overwrite)
    status = report(calibrated.meta["slr"], arguments.quiet)
    if not arguments.quiet:
        print("Wrote", " and ".join(filter(None, (arguments.output, arguments.plot))))
    return status


def _reuse(arguments: Namespace, options: dict[str, Any]) -> int:
    named = {*options, *given(arguments, ["plot"])}
    if stray := sorted(named - {"columns", "magnitudes", "radius", *READING_OPTIONS}):
        raise InputError(
            f"--apply fits nothing, so {', '.join(stray)} cannot be used. Leave it out."
        )
    calibration = Calibration.from_meta(read_catalog(arguments.apply))
    options["bands"] = calibration.transform.bands
    table = load_field(arguments.inputs, options)
    calibrated = calibration.apply(table, columns=options.get("columns"))
    write_catalog(calibrated, arguments.output, overwrite=arguments.overwrite)
    if not arguments.quiet:
        print(f"Wrote {arguments.output}, with the calibration of {arguments.apply}")
    return report_problems(calibration.record)
