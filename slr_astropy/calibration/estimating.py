"""Fit a field on its reference if it has one, and otherwise on the locus alone."""

import numpy as np

from ..errors import naming_source
from ..photometry.field import Field
from ..photometry.positions import require_sky
from ..reference.anchor import attach_reference
from ..reference.joining import join_reference
from ..reference.stars import read_reference
from .fitting import fit_on_locus
from .result import SLRResult
from .settings import FitSettings, Settings
from .solving import choose_on_locus


def fit_field(field: Field, settings: FitSettings) -> SLRResult:
    """Fit a field's stars, choosing a locus if need be, with no warnings."""
    if not settings.on_reference:
        return fit_on_locus(field, settings)

    from .referenced.fitting import fit_on_reference

    return fit_on_reference(field, settings)


def with_locus_chosen(field: Field, settings: FitSettings) -> FitSettings:
    """Settle the locus on one field, so that all parts of a larger one share it."""
    with naming_source(field.name):
        if not settings.on_reference:
            return choose_on_locus(field, settings)[0]

        from .referenced.fitting import choose_on_reference

        return choose_on_reference(field, settings)


def with_reference(field: Field, settings: Settings, fit: FitSettings) -> Field:
    """Join the reference, or its one anchor band, to a field whose bands ``fit`` has settled."""
    if settings.reference is None:
        return field
    reading, columns = settings.reading, fit.naming.columns
    if not fit.on_reference:
        return Field.of(
            attach_reference(
                field.table, settings.reference, str(fit.anchor), reading.radius, columns, fit.locus
            )
        )

    sky = require_sky(field.table, columns, "The table")
    stars = read_reference(settings.reference, settings.reference_system, sky)
    with naming_source(field.name):
        own = fit.naming.read(field.table, fit.bands)
    levelled = own.magnitudes - np.ma.median(np.ma.masked_invalid(own.magnitudes), axis=0).filled(0)
    merit = np.nan_to_num(np.fmax.reduce(levelled, axis=1), nan=50) + 100 * ~own.is_star
    epoch = field.origin.get("epoch") if reading.epoch is None else reading.epoch
    return Field.of(join_reference(field.table, sky, merit, stars, reading.radius, epoch))
