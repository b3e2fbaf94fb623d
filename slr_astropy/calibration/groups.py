"""One fit per group of rows, such as a mosaic's chips; a sparse group borrows the fit of all."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import TypeAlias

import numpy as np
from astropy.table import QTable

from ..columns.field import Field
from ..columns.tables import get_column
from ..errors import SLRError, TooFewStarsError
from ..support.findings import Code, Finding
from .camera import base_record
from .field import fit_field, with_locus_chosen
from .output import scatter_columns, with_calibration, with_units
from .record import Record
from .result import SLRResult
from .settings import Settings

#: A part with fewer stars is better served by its parent, unless it plainly differs from it.
_ENOUGH_STARS = 30
#: The problems that more stars would mend.
_FOR_WANT_OF_STARS = {
    Code.TOO_FEW_STARS,
    Code.NO_KINK,
    Code.SECOND_OPTIMUM,
    Code.LARGE_ERRORS,
    Code.POOR_BAND,
}
#: A fit, or the reason why there is none.
Attempt: TypeAlias = SLRResult | SLRError


def attempt_fit(field: Field, settings: Settings) -> Attempt:
    """Fit a part of a field, giving an error instead of raising it."""
    try:
        return fit_field(field, settings)
    except SLRError as error:
        return error


def may_borrow(attempt: Attempt) -> bool:
    """Tell whether a part is sparse enough for its parent's fit to be worth making."""
    if isinstance(attempt, SLRResult) and attempt.record.zeropoints_obs and attempt.reliable:
        return False  # A few stars of a reference are better than another part's zeropoint.
    if isinstance(attempt, SLRError) or attempt.n_stars < _ENOUGH_STARS:
        return True
    return (
        not attempt.reliable
        and {problem.code for problem in attempt.problems} <= _FOR_WANT_OF_STARS
    )


def borrow(attempt: Attempt, parent: Attempt, siblings: Iterable[Attempt]) -> SLRResult | None:
    """Give the parent's fit, widened by the scatter of its parts, if that serves a part better.

    Parameters
    ----------
    attempt, parent
        The fit of a part, and that of the larger area that holds it.
    siblings
        The fits of all of the parent's parts.
    """
    if isinstance(parent, SLRError) or not parent.reliable or not may_borrow(attempt):
        return None
    lent = widened_by(parent, siblings)
    if isinstance(attempt, SLRError) or not attempt.reliable:
        return lent
    own_errors, lent_errors = attempt.kappa_err.value, lent.kappa_err.value
    agrees = np.all(
        np.abs(attempt.kappa - lent.kappa).value < 3 * np.hypot(own_errors, lent_errors)
    )
    return lent if agrees and np.sum(own_errors**2) > np.sum(lent_errors**2) else None


def widened_by(parent: SLRResult, parts: Iterable[Attempt]) -> SLRResult:
    """Add to a fit's errors the scatter of its parts about it, beyond their own errors."""
    sound = [part for part in parts if isinstance(part, SLRResult) and part.reliable]
    if not sound:
        return parent
    if parent.record.zeropoints_obs:
        zeropoints = np.array(
            [list(result.record.zeropoints_obs.values()) for result in (parent, *sound)]
        )
        return parent.widened_in_bands(np.mean((zeropoints[1:] - zeropoints[0]) ** 2, axis=0))
    squares = [(part.kappa - parent.kappa).value ** 2 - part.kappa_err.value**2 for part in sound]
    return parent.widened(np.diag(np.maximum(np.mean(squares, axis=0), 0)))


def calibrate_groups(field: Field, settings: Settings, column: str) -> QTable:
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
    by_group = {
        label: attempt_fit(field.rows(rows), _for_group(settings, label))
        for label, rows in parts.items()
    }

    new: dict[str, np.ndarray] = {}
    groups, problems = {}, []
    for label, rows in parts.items():
        result = borrow(by_group[label], whole, by_group.values()) or by_group[label]
        if isinstance(result, SLRError):
            # Even an unreliable fit of all is better than none, and its problems are passed on.
            result = widened_by(whole, by_group.values())
        scatter_columns(new, result.new_columns(field.table[rows]), rows, len(labels))
        record = result.calibration.full_record()
        # What all groups share is recorded once, in the record of the whole.
        groups[label] = replace(
            record,
            borrowed=result is not by_group[label],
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
        *({caution.code for caution in group.cautions} for group in groups.values())
    )
    cautions += [
        caution
        for caution in next(iter(groups.values())).cautions
        if caution.code in everywhere and caution not in cautions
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
    return with_calibration(field.table, with_units(new), record, settings.columns)


def _for_group(settings: Settings, label: str) -> Settings:
    """Give a chip its own colour terms, if it has any."""
    if label not in settings.terms.chips:
        return settings
    return replace(settings, color_terms=settings.terms.chips[label])


def _far_dust(record: Record) -> float | None:
    """Give the E(B-V) before the farthest stars, which is what a given one stands for."""
    return record.dust_profile["ebv"][-2] if record.dust_profile else record.ebv


def _with_common_dust(
    field: Field, settings: Settings, parts: Mapping[str, np.ndarray]
) -> Settings:
    """Give all groups one reddening, so that none keeps its dust while the others lose theirs."""
    if settings.given_dust is not None:
        return settings
    attempts = [
        attempt_fit(field.rows(rows), _for_group(settings, label)) for label, rows in parts.items()
    ]
    for tried in (attempts, [attempt_fit(field, settings)]):
        records = [
            attempt.record
            for attempt in tried
            if isinstance(attempt, SLRResult) and attempt.reliable
        ]
        found = np.array(
            [(_far_dust(record), record.ebv_err) for record in records if record.ebv is not None]
        )
        if len(found):
            # The groups share their systematic error, so the mean is no better than the best.
            ebv = float(np.average(found[:, 0], weights=found[:, 1] ** -2))
            return replace(settings, field_dust=(ebv, float(found[:, 1].min())))
    return replace(settings, keeps_dust=True)
