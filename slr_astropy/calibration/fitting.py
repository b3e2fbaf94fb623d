"""From a field and its settings to a result: arrays go in to the solver, and a record comes out."""

from dataclasses import replace

import astropy.units as u
import numpy as np
from astropy.table import Table

from ..errors import naming_source
from ..locus.core import StellarLocus
from ..locus.systematics import Knowledge, depth_error, systematic_error
from ..photometry.bands import (
    difference_matrix,
)
from ..photometry.field import Field
from ..reference.dust import read_reddening
from ..regression.depth import Depth
from ..regression.solver import Solution
from ..regression.trust import latitude_caution
from ..support.findings import Finding, Reason, in_words
from ..support.versions import software_versions
from ..transform.field import FieldTerm
from .calibration import Calibration, extinction_vector
from .preparing import ab_offsets
from .record import Record
from .result import SLRResult
from .settings import Choice, FitSettings
from .solving import Solved, in_all_colors, solve_and_check


def fit_on_locus(field: Field, settings: FitSettings) -> SLRResult:
    """Fit a field's stars, choosing a locus if need be, with no warnings."""
    with naming_source(field.name):
        return _result(field, solve_and_check(field, settings))


def base_record(field: Field, settings: FitSettings) -> Record:
    """Give the entries that every kind of run records alike."""
    origin = field.origin.copy()
    inputs, cautions = origin.pop("inputs", []), origin.pop("cautions", [])
    choice = settings.choice or Choice(settings.locus, "it is the default")
    if choice.caution is not None:
        cautions = [*cautions, choice.caution]
    return Record(
        bands=settings.bands,
        method=settings.estimator.method,
        locus=settings.locus.name,
        locus_reason=choice.reason,
        kappa_sys=np.hypot(systematic_error(settings.locus, settings.bands), choice.spread),
        anchor_extinction_removed=_anchor_dust_known(settings),
        dereddened=settings.dust.redden is None,
        cautions=tuple(map(Finding.restore, cautions)),
        n_rows=len(field.table),
        inputs=inputs,
        origin=origin,
        settings=settings.to_dict(),
        versions=software_versions(),
    )


def _anchor_dust_known(settings: FitSettings) -> bool:
    given = any(source is not None for source in vars(settings.dust).values())
    return given or settings.anchor in settings.calibrated_bands


def _level(
    table: Table, settings: FitSettings, locus: StellarLocus, solution: Solution, used: np.ndarray
) -> tuple[float | None, np.ndarray]:
    """Give the first zeropoint, and the map from the solver's unknowns to a `Calibration`'s."""
    size, dust = len(locus.bands), settings.dust
    own = [locus.bands.index(band) for band in settings.bands]
    offsets, terms = np.eye(2 * size)[own], np.eye(2 * size)[size:][own]
    level, first_zeropoint = np.zeros(2 * size), None
    if settings.anchor:
        level = np.eye(2 * size)[locus.bands.index(settings.anchor)] - offsets[0]
        first_zeropoint = float(level[:size] @ solution.offsets)
        source = dust.redden if dust.anchor_ebv is None else dust.anchor_ebv
        if source is not None and dust.deredden is None and not settings.calibrated_bands:
            ebv = read_reddening(table, source, settings.naming.columns)
            coefficient = extinction_vector((settings.anchor,), locus.extinction)[0]
            first_zeropoint -= coefficient * np.nanmedian(ebv[used] if used.any() else ebv)
    return first_zeropoint, np.vstack([difference_matrix(len(own)) @ offsets, terms, level])


def _result(field: Field, solved: Solved) -> SLRResult:
    settings, prepared, solution = solved.settings, solved.prepared, solved.solution
    table, dust, locus = field.table, settings.dust, prepared.locus
    used, residuals = np.zeros(len(table), bool), np.full(len(table), np.nan)
    if solution.main is not None:
        stars, stage = solution.main.stars, solution.main.stage
        used[stars.rows[stage.used]] = True
        residuals[stars.rows] = stage.diagnostics.residuals

    transform, own = prepared.transform, [locus.bands.index(band) for band in settings.bands]
    # κ is for the columns as they are, whatever was converted for the fit.
    offsets = solution.offsets + ab_offsets(prepared.measured, settings, locus)
    terms = transform.color_terms + solution.term_changes[own]
    transform = replace(transform, kappa=-np.diff(offsets[own]), color_terms=terms)
    first_zeropoint, gain = _level(table, settings, locus, solution, used)
    if first_zeropoint is not None:
        first_zeropoint -= offsets[own[0]] - solution.offsets[own[0]]
    calibration = Calibration(
        transform,
        gain @ solution.covariance @ gain.T,
        first_zeropoint,
        dict(locus.extinction),
        dust.deredden,
        dust.redden,
        dict(settings.naming.columns) if settings.naming.columns else None,
        settings.naming.magnitudes,
        _record(field, solved),
        _field_term(solved),
        settings.calibrated_bands,
    )
    return SLRResult(
        locus.select(settings.bands),
        used,
        residuals * u.mag,
        _calibration=calibration.with_values_recorded(),
    )


def _record(field: Field, solved: Solved) -> Record:
    prepared, solution = solved.prepared, solved.solution
    record = base_record(field, solved.settings)
    record = replace(
        record,
        problems=(*solution.problems, *solved.problems),
        cautions=(
            *latitude_caution(prepared.center),
            *record.cautions,
            *solution.cautions,
            *solved.cautions,
        ),
        n_stars_late=dict(solution.n_late),
        columns=prepared.measured.taken,
        photometry_sha256=prepared.measured.checksum(),
    )
    if solution.main is None:
        return record
    stage, model = solution.main.stage, prepared.model
    rejected = {**solution.main.stars.rejected, Reason.OFF_LOCUS: int(np.sum(~stage.used))}
    depth = stage.posterior.depth
    return replace(
        record,
        kappa_sys=np.hypot(
            _kappa_sys(solved, depth), aperture_errors(field, solved.settings.bands)
        ),
        depth=None if depth is None else depth.median,
        depth_err=None if depth is None else depth.error,
        bright_limits={
            model.bands[model.main[band]]: limit
            for band, limit in solution.main.bright_limits.items()
        },
        n_stars=int(stage.used.sum()),
        rejected=in_words(rejected, solution.min_snr),
        scatter=stage.diagnostics.scatter,
        widths=dict(stage.diagnostics.widths),
        error_scale=stage.posterior.noise.scale,
        error_floor=stage.posterior.noise.floor,
    )


def _kappa_sys(solved: Solved, depth: Depth | None) -> np.ndarray:
    """Give the error that the population and any doubt about the filters leave in κ."""
    settings = solved.settings
    knowledge = Knowledge.DEPTH_KNOWN if depth and depth.is_known else Knowledge.DEPTH_ESTIMATED
    if solved.prepared.center is None:
        knowledge = Knowledge.NO_POSITION
    variance = systematic_error(settings.locus, settings.bands, knowledge) ** 2
    if depth is not None:
        variance += depth_error(settings.locus, settings.bands, depth.error) ** 2
    if solved.doubts is not None:
        variance += in_all_colors(np.sqrt(solved.doubts.variance), solved) ** 2
    return np.sqrt(variance + (settings.choice.spread if settings.choice else 0) ** 2)


def _field_term(solved: Solved) -> FieldTerm | None:
    main, frame, model = solved.solution.main, solved.prepared.frame, solved.prepared.model
    if main is None or main.surface is None or frame is None or solved.settings.estimator.is_papers:
        return None
    term = FieldTerm(frame, main.surface.order, main.surface.coefficients, main.surface.covariance)
    return term.in_bands(
        np.equal.outer(solved.settings.bands, [model.bands[index] for index in model.main]).astype(
            float
        )
    )


def aperture_errors(field: Field, bands: tuple[str, ...]) -> np.ndarray:
    """Give what the corrections to total flux add to the error of κ, for images.

    The stars' calibrated colours do not have this error, since κ takes it out again.
    """
    first = {
        entry.get("band"): entry.get("aperture_error") or 0.0
        for entry in reversed(field.origin.get("inputs", []))
    }
    errors = np.array([first.get(band, 0.0) for band in bands])
    return np.hypot(errors[1:], errors[:-1])
