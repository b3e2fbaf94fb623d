"""``slr color-terms``."""

from argparse import Namespace

from ..errors import InputError
from ..inputs import READING_OPTIONS, load_field, split_input
from ..transform.fitting import fit_color_terms
from . import DONE
from .inputs import check_outputs, given


def run(arguments: Namespace) -> int:
    """Fit colour terms to one standard field or several, and save them."""
    fields = [texts for texts in (arguments.inputs, *(arguments.field or ())) if texts]
    if not fields:
        raise InputError("No standard field was given. Name its images or its catalogue.")
    paths = [split_input(text)[1] for texts in fields for text in texts]
    check_outputs(arguments, *paths, *arguments.standards)
    tables = []
    for texts in fields:
        options = given(arguments, ("bands", "radius", "columns", "magnitudes", *READING_OPTIONS))
        tables.append(load_field(texts, options))
    terms = fit_color_terms(
        tables,
        arguments.standards,
        colors=dict(arguments.color or ()),
        pivots=arguments.pivot,
        airmass=arguments.airmass,
        airmass_terms=arguments.airmass_terms,
        per_chip=arguments.per_chip,
        **options,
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
            f"{line} in {terms.colors[band]}; {fit['n_stars']} stars, {fit['n_outliers']} outliers, "
            f"scatter {fit['scatter']:.3f} mag"
        )
    return DONE
