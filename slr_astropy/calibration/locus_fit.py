"""Fit a field on the locus alone: from its table and settings to arrays, and back to a result."""

from dataclasses import dataclass, replace

import astropy.units as u
import numpy as np
from astropy.table import Table

from ..columns.bands import (
    TWOMASS_BANDS,
    canonical_band,
    color_names,
    colors_to_magnitudes,
    is_ultraviolet,
)
from ..columns.field import Field
from ..columns.photometry import Photometry
from ..columns.positions import read_sky
from ..errors import naming_source
from ..locus.population import direction_at
from ..locus.stellar_locus import StellarLocus, without_ends
from ..quality.budget import (
    Budget,
    Knowledge,
    depth_error,
    draw_up_budget,
    systematic_error,
    term_log_priors,
)
from ..quality.filter_system import fitted_terms, is_suspect
from ..quality.locus_checks import check_chips, judge_locus_fit, latitude_caution
from ..quality.verdict import Verdict, judge_whole_errors, usable_errors
from ..reference.dust_maps import read_reddening
from ..regression.depth import Depth
from ..regression.evidence import Distortions, find_distortions
from ..regression.locus_fit import Solution, solve_field
from ..regression.model import Model
from ..regression.selection import outside_limits
from ..support.findings import Code, Reason, in_words
from ..support.sky import field_center
from ..transform.camera import FieldFrame, FieldTerm
from ..transform.color_map import ColorMap
from .calibration import Calibration, extinction_vector, seen_extinction
from .camera import aperture_errors, base_record, camera_transform, field_frame
from .filter_system import (
    candidates,
    check_system,
    choose_by_evidence,
    choose_from_names,
    log_priors,
    weigh_systems,
)
from .output import refuse_stacking
from .record import Record
from .result import SLRResult
from .settings import Choice, Settings

#: The odds, beforehand, of SDSS-like filters with colour terms, beside those of the built-in systems.
_NEARLY_SDSS_ODDS = 0.25
#: No two filters of one name differ by more, so a larger term hides some other fault.
_LARGEST_TERM = 0.3
#: A slide along the locus, with the dust that causes it, moves u-g this many times as far as g-r.
_ULTRAVIOLET_SLIDE = 1.5
#: Stars with these problems can slide along the locus, and so fit every explanation.
_UNDETERMINED = (Code.NO_KINK, Code.TOO_FEW_STARS, Code.SECOND_OPTIMUM)


@dataclass(frozen=True, kw_only=True)
class LocusFit:
    """A field's fit on one locus, with what its checks found."""

    settings: Settings
    #: In the bands and the anchor, as the photometry and the model are.
    locus: StellarLocus
    measured: Photometry
    #: The middle of the field, if there are sky positions.
    center: np.ndarray | None
    #: The frame of a field term, and each row's position in it; None if there can be no such term.
    frame: FieldFrame | None
    points: np.ndarray | None
    model: Model
    solution: Solution
    #: The evidence for other explanations, unless colour terms were fitted.
    distortions: Distortions | None
    verdict: Verdict
    #: Whether the fit itself has no problem, whatever its chips or its filters have.
    is_sound: bool
    budget: Budget | None = None

    def in_all_colors(self, main_colors: np.ndarray) -> np.ndarray:
        """Spread a change of the main colours over all of the fit's.

        A late band follows its neighbour, but an ultraviolet one moves further.
        """
        bands = self.settings.bands
        columns = [self.model.bands.index(band) for band in bands]
        colors = -np.diff(np.interp(columns, self.model.main, colors_to_magnitudes(main_colors)))
        if columns[0] < self.model.main[0] and is_ultraviolet(bands[0], bands):
            colors[self.model.main[0] - columns[0] - 1] = _ULTRAVIOLET_SLIDE * main_colors[0]
        return colors


def fit_on_locus(field: Field, settings: Settings) -> SLRResult:
    """Choose the locus, fit the stars, and free the colour terms if they call for it."""
    with naming_source(field.name):
        settings, first = choose_on_locus(field, settings)
        fit = _with_budget(field, first or _fit(field, settings))
        return _result(field, _with_terms(field, fit) or fit)


def choose_on_locus(field: Field, settings: Settings) -> tuple[Settings, LocusFit | None]:
    """Give settings with a locus, and the fit on it if one had to be made to choose."""
    if choice := settings.choice or choose_from_names(field, settings):
        return settings.with_choice(choice), None
    first = _fit(field, settings)
    chosen = settings.with_choice(_choice_of_stars(field, first))
    return chosen, replace(first, settings=chosen) if chosen.locus is settings.locus else None


def _choice_of_stars(field: Field, first: LocusFit) -> Choice:
    model, main = first.model, first.solution.main
    if main is None or first.distortions is None:
        return Choice(first.settings.locus, "it is the default")
    evidence = weigh_systems(model, main.stage, candidates(model.bands))
    names, kappas = list(evidence), [system.kappa for system in evidence.values()]
    priors = log_priors(field, names)
    log_odds = list(priors + [system.log_evidence for system in evidence.values()])
    if first.settings.locus.name == "sdss":
        sdss = names.index("sdss")
        odds = np.exp(priors[sdss]) * _NEARLY_SDSS_ODDS
        for log_prior, terms in zip(
            term_log_priors(first.distortions, odds), first.distortions.terms
        ):
            names.append("sdss")
            log_odds.append(log_prior + terms.log_evidence)
            kappas.append(kappas[sdss] + terms.shift)
    return choose_by_evidence(
        names, np.array(log_odds), np.array([first.in_all_colors(kappa) for kappa in kappas])
    )


def _fit(field: Field, settings: Settings, model: Model | None = None) -> LocusFit:
    """Fit the stars once, by default with the model that the settings describe, and check the fit."""
    table, bands = field.table, dict.fromkeys([*settings.bands, *filter(None, [settings.anchor])])
    locus = without_ends(settings.locus).select(sorted(bands, key=settings.locus.index))
    measured = settings.naming.read(table, locus.bands)
    refuse_stacking(table, measured, settings.deredden is not None, settings.calibrated_bands)
    sky = read_sky(table, settings.columns)
    center = None if sky is None else field_center(sky)
    frame, points = field_frame(table, sky, center, measured.is_star, settings)
    camera = camera_transform(settings, field)
    camera = camera if locus.bands == settings.bands else camera.with_bands(locus.bands)
    model = model or _model(settings, locus, camera, center)

    removed = _ab_offsets(measured, settings, locus)
    if settings.deredden is not None:
        ebv = read_reddening(table, settings.deredden, settings.columns)
        removed = removed + np.outer(
            ebv, seen_extinction(camera, locus.extinction, settings.calibrated_bands)
        )
    photometry = (
        replace(measured, magnitudes=measured.magnitudes - removed) if removed.any() else measured
    )
    excluded = outside_limits(measured, sky, settings)
    solution, of_chips = solve_field(photometry, excluded, points, model, settings), []
    if solution.main is not None and "chip" in table.colnames:
        # A smooth term would hide a step between chips, and mend it badly.
        has_term = solution.main.surface is not None
        plain_fit = (
            solve_field(photometry, excluded, None, model, settings) if has_term else solution
        )
        assert plain_fit.main is not None
        chips = np.asarray(table["chip"])[plain_fit.main.stars.rows]
        of_chips = check_chips(plain_fit.main.stage.diagnostics.offsets, chips)
        solution = plain_fit if of_chips else solution
    verdict = judge_locus_fit(
        model, solution, np.isfinite(measured.errors).any(), settings.is_papers
    )
    distortions = None
    if solution.main is not None and not model.free_terms:
        distortions = find_distortions(model, solution.main.stage)
    return LocusFit(
        settings=settings,
        locus=locus,
        measured=measured,
        center=center,
        frame=frame,
        points=points,
        model=model,
        solution=solution,
        distortions=distortions,
        verdict=verdict + Verdict(tuple(of_chips)),
        is_sound=not verdict.problems,
    )


def _with_budget(field: Field, fit: LocusFit) -> LocusFit:
    """Add what else might explain the stars, and what that adds to the error."""
    main, settings = fit.solution.main, fit.settings
    if main is None:
        return fit
    budget = draw_up_budget(fit.model, main, fit.distortions, fit.center, fit.points)
    cautions = budget.cautions
    if any(problem.code in _UNDETERMINED for problem in fit.verdict.problems):
        cautions = tuple(caution for caution in cautions if caution.code is Code.STAR_CLUSTER)
    verdict = fit.verdict + Verdict(cautions=cautions)
    if not fit.model.free_terms and not (settings.choice and settings.choice.is_from_stars):
        # If the headers name this locus's camera, the fit's other problems explain a poor shape.
        is_excused = not fit.is_sound and field.origin.get("system") == settings.locus.name
        fits_poorly = is_suspect(main.stage.diagnostics, budget.chance_of_terms) and not is_excused
        verdict += check_system(field, settings, fit.model, main.stage, fits_poorly)
    return replace(fit, budget=budget, verdict=verdict)


def _with_terms(field: Field, fit: LocusFit) -> LocusFit | None:
    """Fit again with free colour terms, if the stars call for them and they give a sound fit."""
    main, model, settings = fit.solution.main, fit.model, fit.settings
    is_blamed = any(
        problem.code in (Code.WRONG_SYSTEM, Code.CHIPS_DIFFER) for problem in fit.verdict.problems
    )
    if (
        main is None
        or fit.budget is None
        or fit.budget.term_sizes is None
        or is_blamed
        or settings.is_papers
    ):
        return None
    pivots = main.stage.quantiles_of(model.levers[:, model.main], [0.5])[0]
    freed = _with_budget(
        field, _fit(field, settings, model.with_free_terms(fit.budget.term_sizes, pivots))
    )
    changes = freed.solution.term_changes
    if not freed.is_sound or np.abs(changes).max() > _LARGEST_TERM:
        return None
    terms = {model.bands[index]: changes[index] for index in freed.model.free_terms}
    return replace(
        freed, verdict=freed.verdict + Verdict(cautions=(fitted_terms(settings.locus.name, terms),))
    )


def _model(
    settings: Settings, locus: StellarLocus, camera: ColorMap, center: np.ndarray | None
) -> Model:
    bands, late = locus.bands, _late_bands(settings, locus.bands)
    others = (settings.anchor, *settings.calibrated_bands, *late)
    uncalibrated = tuple(
        index
        for index, band in enumerate(bands)
        if band not in others and canonical_band(band) not in TWOMASS_BANDS
    )
    rough, has_extinction = settings.rough_zeropoint, set(bands) <= set(locus.extinction)
    return Model(
        bands=bands,
        curve=locus.curve,
        terms=camera.total_terms,
        term_variances=np.array(list(map(settings.terms.variance, bands, camera.airmass))),
        selector=camera.selector,
        pivots=camera.pivots,
        late=tuple(sorted(map(bands.index, late))),
        held=settings.held_colors,
        held_errors=settings.by_pair(settings.fixed_errors),
        uncalibrated=uncalibrated,
        extinction=extinction_vector(bands, locus.extinction) if has_extinction else None,
        free_terms=uncalibrated if settings.free_color_terms else (),
        population=None if settings.is_papers else locus.population,
        direction=None if center is None else direction_at(center),
        anchor=bands.index(settings.anchor) if settings.anchor else None,
        depth=None if rough is None else Depth(rough, 0.0, is_known=True),
    )


def _late_bands(settings: Settings, bands: tuple[str, ...]) -> list[str]:
    """List the bands whose noise or metallicity must not reach the others."""
    held = {band for pair in settings.held_colors for band in pair}
    late = [band for band in bands if band not in settings.bands]
    for band in settings.bands:
        infrared_anchor = band == settings.anchor and canonical_band(band) in TWOMASS_BANDS
        ultraviolet = is_ultraviolet(band, bands) and not settings.is_papers
        spare = len(bands) - len(late) > 3
        if (infrared_anchor or ultraviolet) and spare and band not in held:
            late.append(band)
    return late


def _ab_offsets(measured: Photometry, settings: Settings, locus: StellarLocus) -> np.ndarray:
    """Give what is taken from each calibrated band whose unit says AB, where the locus is on Vega."""
    calibrated = (settings.anchor, *settings.calibrated_bands)
    return np.array(
        [
            locus.vega_to_ab(band)
            if band in calibrated and band in measured.ab_bands and locus.is_vega(band)
            else 0.0
            for band in measured.bands
        ]
    )


def _result(field: Field, fit: LocusFit) -> SLRResult:
    table, settings, solution, locus = field.table, fit.settings, fit.solution, fit.locus
    used, residuals = np.zeros(len(table), bool), np.full(len(table), np.nan)
    details = {}
    if solution.main is not None:
        stars, stage = solution.main.stars, solution.main.stage
        details["slr_reason"] = stars.without(~stage.used, Reason.OFF_LOCUS).reasons
        used[stars.rows[stage.used]] = True
        residuals[stars.rows] = stage.diagnostics.residuals
    camera, columns = (
        camera_transform(settings, field),
        [locus.bands.index(band) for band in settings.bands],
    )
    # κ is for the columns as they are, whatever was converted for the fit.
    offsets = solution.offsets + _ab_offsets(fit.measured, settings, locus)
    transform = replace(
        camera,
        kappa=-np.diff(offsets[columns]),
        color_terms=camera.color_terms + solution.term_changes[columns],
        pivots=fit.model.pivots[columns],
    )
    # The solution's unknowns are each band's offset, then each one's term.
    of_offsets, of_terms = np.split(np.eye(2 * len(locus.bands)), 2)
    of_zeropoint, first_zeropoint = np.zeros(2 * len(locus.bands)), None
    if settings.anchor:
        anchor = locus.bands.index(settings.anchor)
        of_zeropoint = of_offsets[anchor] - of_offsets[columns[0]]
        first_zeropoint = float(
            solution.offsets[anchor] - offsets[columns[0]]
        ) - _anchor_extinction(table, fit, used)
    jacobian = np.vstack([-np.diff(of_offsets[columns], axis=0), of_terms[columns], of_zeropoint])
    covariance = jacobian @ solution.covariance @ jacobian.T
    calibration = Calibration(
        transform=transform,
        covariance=covariance,
        first_zeropoint=first_zeropoint,
        extinction=dict(locus.extinction),
        deredden=settings.deredden,
        redden=settings.redden,
        columns=dict(settings.columns) if settings.columns else None,
        magnitudes=settings.magnitudes,
        record=_record(field, fit, np.sqrt(np.diag(covariance)[: len(columns) - 1])),
        field_term=_field_term(fit),
        calibrated_bands=settings.calibrated_bands,
    )
    return SLRResult(
        settings.locus.select(settings.bands),
        used,
        residuals * u.mag,
        _calibration=calibration.with_values_recorded(),
        _details=details,
    )


def _anchor_extinction(table: Table, fit: LocusFit, used: np.ndarray) -> float:
    """Give the anchor's own extinction, if it is known and still in the anchor."""
    settings = fit.settings
    if settings.given_dust is None or settings.deredden is not None or settings.calibrated_bands:
        return 0.0
    ebv = read_reddening(table, settings.given_dust, settings.columns)
    coefficient = extinction_vector((str(settings.anchor),), fit.locus.extinction)[0]
    return float(coefficient * np.nanmedian(ebv[used] if used.any() else ebv))


def _record(field: Field, fit: LocusFit, kappa_err: np.ndarray) -> Record:
    solution, record = fit.solution, base_record(field, fit.settings)
    record = replace(
        record,
        problems=fit.verdict.problems,
        cautions=(*latitude_caution(fit.center), *record.cautions, *fit.verdict.cautions),
        n_stars_late={band: int(stage.used.sum()) for band, stage in solution.late.items()},
        columns=fit.measured.taken,
        photometry_sha256=fit.measured.checksum(),
    )
    if solution.main is None:
        return record
    stage, limits = solution.main.stage, solution.main.bright_limits
    rejected = solution.main.stars.without(~stage.used, Reason.OFF_LOCUS).rejected
    depth = stage.posterior.depth
    bands = fit.settings.bands
    kappa_sys = _kappa_sys(fit, depth)
    remedy = "Use more stars, name the filters with --locus, or use --reference gaia."
    too_large = judge_whole_errors(
        np.hypot(kappa_err, kappa_sys), usable_errors(bands), color_names(bands), remedy
    )
    return replace(
        record,
        problems=record.problems or too_large.problems,
        # The calibrated colours do not feel this error, so it was not held against them.
        kappa_sys=np.hypot(kappa_sys, aperture_errors(field, bands)),
        depth=None if depth is None else depth.median,
        depth_err=None if depth is None else depth.error,
        bright_limits={fit.model.main_bands[band]: limit for band, limit in limits.items()},
        n_stars=int(stage.used.sum()),
        rejected=in_words(rejected, solution.min_snr),
        scatter=stage.diagnostics.scatter,
        widths=dict(stage.diagnostics.widths),
        error_scale=stage.posterior.noise.scale,
        error_floor=stage.posterior.noise.floor,
    )


def _kappa_sys(fit: LocusFit, depth: Depth | None) -> np.ndarray:
    """Give the error that the population and any doubt about the filters leave in κ."""
    settings = fit.settings
    knowledge = Knowledge.DEPTH_KNOWN if depth and depth.is_known else Knowledge.DEPTH_ESTIMATED
    if fit.center is None:
        knowledge = Knowledge.NO_POSITION
    variance = systematic_error(settings.locus, settings.bands, knowledge) ** 2
    if depth is not None:
        variance += depth_error(settings.locus, settings.bands, depth.error) ** 2
    if fit.budget is not None:
        variance += fit.in_all_colors(np.sqrt(fit.budget.variance)) ** 2
    return np.sqrt(variance + (settings.choice.spread if settings.choice else 0) ** 2)


def _field_term(fit: LocusFit) -> FieldTerm | None:
    surface = None if fit.solution.main is None else fit.solution.main.surface
    if surface is None or fit.frame is None or fit.settings.is_papers:
        return None
    term = FieldTerm(fit.frame, surface.order, surface.coefficients, surface.covariance)
    return term.in_bands(np.equal.outer(fit.settings.bands, fit.model.main_bands).astype(float))
