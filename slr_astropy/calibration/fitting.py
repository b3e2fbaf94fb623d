"""From a field and its settings to a result: arrays go in to the solver, and a record comes out."""

from collections.abc import Mapping
from dataclasses import replace

import astropy.units as u
import numpy as np
from astropy.table import Table

from ..errors import naming_source
from ..locus.core import StellarLocus, systematic_floor
from ..photometry.bands import TWOMASS_BANDS, canonical_band, difference_matrix
from ..photometry.field import Field
from ..photometry.positions import read_sky
from ..reference.dust import read_reddening
from ..regression.model import Model
from ..regression.solver import Solution, solve_field
from ..regression.trust import check_chips, latitude_caution
from ..support.findings import Finding, Reason, in_words
from ..support.versions import software_versions
from ..transform.model import ColorTransform
from .calibration import Calibration, extinction_vector, seen_extinction
from .output import refuse_stacking
from .record import Record
from .result import SLRResult
from .settings import FitSettings
from .systems import check_system


def fit_field(field: Field, settings: FitSettings) -> SLRResult:
    """Fit a field's stars, with no warnings."""
    with naming_source(field.name):
        return _fit(field, settings)


def base_record(field: Field, settings: FitSettings) -> Record:
    """Give the entries that every kind of run records alike."""
    origin = field.origin.copy()
    inputs, cautions = origin.pop("inputs", []), origin.pop("cautions", [])
    return Record(
        bands=settings.bands,
        method=settings.estimator.method,
        locus=settings.locus.name,
        kappa_sys=systematic_floor(settings.locus, settings.bands),
        anchor_extinction_removed=_anchor_dust_known(settings),
        dereddened=settings.dust.redden is None,
        cautions=tuple(map(Finding.restore, cautions)),
        n_rows=len(field.table),
        inputs=inputs,
        origin=origin,
        settings=settings.to_dict(),
        versions=software_versions(),
    )


def _fit(field: Field, settings: FitSettings) -> SLRResult:
    table, dust = field.table, settings.dust
    locus = _with_anchor(settings)
    measured = settings.naming.read(table, locus.bands)
    refuse_stacking(table, measured, dust.deredden is not None)
    sky = read_sky(table, settings.naming.columns)
    transform = _transform(settings, field)
    full = transform if locus.bands == settings.bands else transform.with_bands(locus.bands)
    photometry = measured
    if dust.deredden is not None:
        ebv = read_reddening(table, dust.deredden, settings.naming.columns)
        removed = np.outer(ebv, seen_extinction(full, locus.extinction))
        photometry = replace(measured, magnitudes=measured.magnitudes - removed)

    model = _model(settings, locus, full)
    solution = solve_field(
        photometry, settings.cuts.outside(measured, sky), model, settings.estimator
    )

    record = base_record(field, settings)
    record = replace(
        record,
        problems=solution.problems,
        cautions=(*latitude_caution(sky), *record.cautions, *solution.cautions),
        n_stars_late=dict(solution.n_late),
        columns=measured.taken,
        photometry_sha256=measured.checksum(),
    )
    used, residuals = np.zeros(len(table), bool), np.full(len(table), np.nan)
    if solution.stars is not None and solution.stage is not None:
        stars, stage = solution.stars, solution.stage
        used[stars.rows[stage.used]] = True
        residuals[stars.rows] = stage.diagnostics.residuals
        main_bands = [model.bands[index] for index in model.main]
        problems, cautions = check_system(settings, stage, main_bands, field.origin.get("system"))
        if "chip" in table.colnames:
            problems += check_chips(
                stage.diagnostics.offsets, np.asarray(table["chip"])[stars.rows]
            )
        rejected = {**stars.rejected, Reason.OFF_LOCUS: int(np.sum(~stage.used))}
        record = replace(
            record,
            problems=(*record.problems, *problems),
            cautions=(*record.cautions, *cautions),
            n_stars=int(used.sum()),
            rejected=in_words(rejected, solution.min_snr),
            scatter=stage.diagnostics.scatter,
            widths=dict(stage.diagnostics.widths),
            error_scale=stage.posterior.noise.scale,
            error_floor=stage.posterior.noise.floor,
        )

    own = [locus.bands.index(band) for band in settings.bands]
    transform.kappa = -np.diff(solution.offsets[own])
    transform.color_terms = transform.color_terms.value + solution.term_changes[own]
    first_zeropoint, gain = _level(table, settings, locus, solution, used)
    calibration = Calibration(
        transform,
        gain @ solution.covariance @ gain.T,
        first_zeropoint,
        dict(locus.extinction),
        dust.deredden,
        dust.redden,
        dict(settings.naming.columns) if settings.naming.columns else None,
        settings.naming.magnitudes,
        record,
    )
    return SLRResult(
        locus.select(settings.bands),
        used,
        residuals * u.mag,
        _calibration=calibration.with_values_recorded(),
    )


def _with_anchor(settings: FitSettings) -> StellarLocus:
    """Give the locus in the bands and the anchor."""
    bands = dict.fromkeys([*settings.bands, *filter(None, [settings.anchor])])
    return settings.locus.select(sorted(bands, key=settings.locus.index))


def _transform(settings: FitSettings, field: Field) -> ColorTransform:
    """Give the camera's colour terms, with κ zero. Bands that are calibrated have none."""
    terms, untouched = settings.terms, (settings.anchor, *settings.calibrated_bands)
    airmass = settings.camera.airmass

    def own(values: Mapping[str, float]) -> dict[str, float]:
        return {band: value for band, value in values.items() if band not in untouched}

    return ColorTransform(
        None,
        own(terms),
        own(terms.airmass_terms),
        field.origin.get("airmass") if airmass is None else airmass,
        bands=settings.bands,
        term_colors=terms.colors,
        pivots=terms.pivots,
    )


def _model(settings: FitSettings, locus: StellarLocus, transform: ColorTransform) -> Model:
    bands, late = locus.bands, _late_bands(settings, locus.bands)
    untouched = (settings.anchor, *settings.calibrated_bands, *late)
    free = [
        index
        for index, band in enumerate(bands)
        if settings.camera.free_color_terms
        and band not in untouched
        and canonical_band(band) not in TWOMASS_BANDS
    ]
    variances = map(settings.terms.variance, bands, transform.airmass.value)
    return Model(
        bands,
        locus.curve,
        transform.total_terms,
        np.array(list(variances)),
        transform.selector,
        transform.pivots,
        tuple(sorted(map(bands.index, late))),
        settings.held_colors,
        tuple(free),
    )


def _late_bands(settings: FitSettings, bands: tuple[str, ...]) -> list[str]:
    """List the bands whose noise or metallicity must not reach the others."""
    held = {band for pair in settings.held_colors for band in pair}
    late = [band for band in bands if band not in settings.bands]
    for band in settings.bands:
        infrared_anchor = band == settings.anchor and canonical_band(band) in TWOMASS_BANDS
        ultraviolet = band in ("u", "U") and not settings.estimator.is_papers
        spare = len(bands) - len(late) > 3
        if (infrared_anchor or ultraviolet) and spare and band not in held:
            late.append(band)
    return late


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
