"""One fit per group of rows, such as the chips of a mosaic camera."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np
from astropy.table import QTable

from ..errors import SLRError, TooFewStarsError
from ..photometry.field import Field
from ..photometry.tables import get_column
from ..support.findings import Code, Finding
from .borrowing import attempt_fit, borrow, widened_by
from .estimating import fit_field, with_locus_chosen
from .fitting import base_record
from .output import scatter_columns, with_calibration, with_units
from .result import SLRResult
from .settings import FitSettings


def calibrate_groups(field: Field, settings: FitSettings, column: str) -> QTable:
    """Fit each group; one with too few stars takes the fit of all, with a wider error."""
    labels = np.asarray(get_column(field.table, column)).astype(str)
    parts = {str(label): np.flatnonzero(labels == label) for label in np.unique(labels)}
    # The groups' offsets differ, which would blur the evidence, so the largest chooses for all.
    with suppress(TooFewStarsError):
        settings = with_locus_chosen(field.rows(max(parts.values(), key=len)), settings)
    settings = with_locus_chosen(field, settings)
    if settings.on_reference:
        settings = _with_common_dust(field, settings, parts)
    whole = fit_field(field, settings)
    own = {
        label: attempt_fit(field.rows(rows), _for_group(settings, label))
        for label, rows in parts.items()
    }

    new: dict[str, np.ndarray] = {}
    groups, problems = {}, []
    for label, rows in parts.items():
        result = borrow(own[label], whole, own.values()) or own[label]
        if isinstance(result, SLRError):
            # Even an unreliable fit of all is better than none, and its problems are passed on.
            result = widened_by(whole, own.values())
        scatter_columns(new, result.new_columns(field.table[rows]), rows, len(labels))
        record = result.calibration.full_record()
        # What all groups share is recorded once, in the record of the whole.
        groups[label] = replace(
            record,
            borrowed=result is not own[label],
            inputs=[],
            origin={},
            settings={},
            versions={},
        )
        problems += [problem.about(f"{column} {label}") for problem in result.problems]

    borrowers = [label for label, group in groups.items() if group.borrowed]
    new["slr_borrowed"] = np.isin(labels, borrowers)
    # The fit of all mixes the groups' offsets, so only what it says of the inputs stands.
    cautions = list(base_record(field, settings).cautions)
    everywhere = set.intersection(
        *({own.code for own in group.cautions} for group in groups.values())
    )
    cautions += [
        own
        for own in next(iter(groups.values())).cautions
        if own.code in everywhere and own not in cautions
    ]
    shared = {caution.code for caution in cautions}
    for label, group in groups.items():
        cautions += [c.about(f"{column} {label}") for c in group.cautions if c.code not in shared]
    if borrowers:
        detail = (
            f"{column} {', '.join(borrowers)} had too few stars, and took the fit of all, with the "
            "scatter between the others added to its errors."
        )
        cautions.append(Finding.of(Code.BORROWED, detail))
    record = replace(
        whole.record,
        group_by=column,
        groups=groups,
        problems=tuple(problems),
        cautions=tuple(cautions),
    )
    return with_calibration(field.table, with_units(new), record, settings.naming.columns)


def _for_group(settings: FitSettings, label: str) -> FitSettings:
    """Give a chip its own colour terms, if it has any."""
    if label not in settings.terms.chips:
        return settings
    return replace(
        settings, camera=replace(settings.camera, color_terms=settings.terms.chips[label])
    )


def _with_common_dust(
    field: Field, settings: FitSettings, parts: Mapping[str, np.ndarray]
) -> FitSettings:
    """Give all groups one reddening, so that none keeps its dust while the others lose theirs."""
    if any(source is not None for source in vars(settings.dust).values()):
        return settings
    attempts = [
        attempt_fit(field.rows(rows), _for_group(settings, label)) for label, rows in parts.items()
    ]
    for tried in (attempts, [attempt_fit(field, settings)]):
        records = [own.record for own in tried if isinstance(own, SLRResult) and own.reliable]
        found = np.array([(own.ebv, own.ebv_err) for own in records if own.ebv is not None])
        if len(found):
            # The groups share their systematic error, so the mean is no better than the best.
            ebv = float(np.average(found[:, 0], weights=found[:, 1] ** -2))
            return replace(settings, field_dust=(ebv, float(found[:, 1].min()), 0.0))
    return replace(settings, keeps_dust=True)
