"""From the command line's flags to options and outputs."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..catalog.files import check_writable
from ..errors import InputError
from ..inputs import READING_OPTIONS

OPTIONS = (
    *("bands", "method", "locus", "n_bootstrap", "seed", "fixed", "min_snr", "weighted"),
    *("color_terms", "free_color_terms", "airmass", "anchor", "reference", "calibrated_bands"),
    *("deredden", "redden", "anchor_ebv", "group_by", "radius", "columns", "magnitudes"),
    *READING_OPTIONS,
)


def given(arguments: Namespace, names: Sequence[str]) -> dict[str, Any]:
    """Collect the flags that were given, as keyword options."""
    options = {name: getattr(arguments, name, None) for name in names}
    options = {name: dict(v) if isinstance(v, list) else v for name, v in options.items()}
    return {
        name: value[None] if isinstance(value, dict) and None in value else value
        for name, value in options.items()
        if value is not None
    }


def check_outputs(arguments: Namespace, *inputs: Any) -> None:
    """Refuse, before any work, outputs that exist or that would replace an input."""
    outputs = [name for name in (arguments.output, arguments.plot) if name]
    taken = {Path(name).resolve() for name in inputs if isinstance(name, str | Path)}
    for name in outputs:
        if Path(name).resolve() in taken:
            raise InputError(f"{name}: this is an input, or the other output. Choose another name.")
        taken.add(check_writable(name, arguments.overwrite).resolve())
    if arguments.plot:
        from ..plotting import figure_format

        figure_format(arguments.plot)
