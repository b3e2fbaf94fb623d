"""``slr color-terms``."""

from argparse import Namespace
from dataclasses import replace

from ..calibration.color_terms import fit_color_terms
from ..calibration.field import read_field, usual_bands
from ..calibration.settings import Settings
from ..columns.bands import parse_bands
from ..columns.magnitudes import Naming
from ..errors import InputError
from ..io.inputs import input_files
from . import DONE
from .options import READING_OPTIONS, check_outputs, given


def run_color_terms(arguments: Namespace) -> int:
    """Fit colour terms to one standard field or several, and save them."""
    fields = [texts for texts in (arguments.inputs, *(arguments.field or ())) if texts]
    if not fields:
        raise InputError("No standard field was given. Name its images or its catalogue.")
    paths = [path for texts in fields for path in input_files(texts)]
    check_outputs(arguments, *paths, *arguments.standards)
    options = {name: value for name, value in given(arguments).items() if name in READING_OPTIONS}
    settings = replace(Settings.from_options(options), bands=parse_bands(arguments.bands or ()))
    loaded = [read_field(texts, settings) for texts in fields]
    naming = Naming() if loaded[0].origin.get("naming_used") else settings.naming
    terms = fit_color_terms(
        [field.table for field in loaded],
        arguments.standards,
        colors=dict(arguments.color or ()),
        pivots=arguments.pivot,
        airmass=arguments.airmass,
        airmass_terms=arguments.airmass_terms,
        per_chip=arguments.per_chip,
        bands=settings.bands or usual_bands(loaded[0], settings),
        radius=settings.radius,
        columns=naming.columns,
        magnitudes=naming.magnitudes,
    )
    terms.write(arguments.output, overwrite=arguments.overwrite)
    if arguments.plot:
        from ..plotting import plot_color_terms, save_figure

        save_figure(plot_color_terms(terms), arguments.plot, overwrite=arguments.overwrite)
    for band, fit in () if arguments.quiet else terms.meta["fits"].items():
        line = f"{band}: b = {terms[band]:+.4f} ± {terms.errors[band]:.4f}"
        if band in terms.airmass_terms:
            line += f", c = {terms.airmass_terms[band]:+.4f} ± {terms.airmass_errors[band]:.4f}"
        print(
            f"{line} in {terms.colors[band]}; {fit['n_stars']} stars, {fit['n_outliers']} "
            f"outliers, scatter {fit['scatter']:.3f} mag"
        )
    return DONE
