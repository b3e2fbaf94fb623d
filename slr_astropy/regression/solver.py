"""Fit the main bands, then each late band, and keep one covariance for them all."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ..photometry.arrays import Photometry
from ..photometry.bands import color_names, colors_to_magnitudes, difference_matrix
from ..support.findings import Code, Finding, Reason
from ..support.robust import polynomial_terms
from . import trust
from .cleaning import Cleaned, fit_and_clean
from .likelihood import Posterior, Problem, solve
from .model import Estimator, Model
from .selection import Selection, select_stars
from .stages import Stage, fit_stage, response_to_held

#: The S/N cut is lowered at most this many times, and only if errors are over twice too large.
_MOST_OVERSTATED, _LEAST_OVERSTATED = 6, 2
_LOWEST_SNR = 2.0
#: A non-linear bright end is a caution from the first share of the stars, and a problem from the second.
_NOTABLE_SHARE, _FATAL_SHARE = 0.05, 0.4
#: An error across the field larger than this, in mag rms, is seldom smooth enough to remove.
_FATAL_SURFACE = 0.1


@dataclass(frozen=True)
class Solution:
    """What the stars say, as arrays over the bands of the `Model`."""

    #: Each band's offset, whose differences are κ, and what the fit adds to its colour term.
    offsets: np.ndarray
    term_changes: np.ndarray
    #: Of the offsets, then of the terms.
    covariance: np.ndarray
    min_snr: float
    #: The stars and the fit of the main bands; None if all of κ was held.
    main: Cleaned | None = None
    #: How many stars each late band has.
    n_late: Mapping[str, int] = field(default_factory=dict)
    problems: tuple[Finding, ...] = ()
    cautions: tuple[Finding, ...] = ()


def solve_field(
    photometry: Photometry,
    excluded: np.ndarray,
    points: np.ndarray | None,
    model: Model,
    estimator: Estimator,
) -> Solution:
    """Put the stars that are not ``excluded`` on the model's locus.

    ``points`` are their positions, scaled to lie within ±1, if a field term may be fitted.
    """
    solution = _fit_main(photometry, excluded, points, model, estimator)
    model = replace(model, terms=model.terms + solution.term_changes)
    if solution.main is not None and model.late:
        model = replace(model, depth=solution.main.stage.posterior.depth)
        excluded = excluded | np.isin(np.arange(len(excluded)), solution.main.too_bright)
        surface = solution.main.surface
        if surface is not None and points is not None and not estimator.is_papers:
            magnitudes = photometry.magnitudes.copy()
            magnitudes[:, model.main] -= (
                polynomial_terms(np.clip(np.nan_to_num(points), -1, 1), surface.order)
                @ surface.coefficients
            )
            photometry = replace(photometry, magnitudes=magnitudes)
    for index in model.late:
        columns = sorted([*model.main, index])
        stars = select_stars(
            photometry,
            excluded,
            columns,
            solution.min_snr,
            every_band=estimator.is_papers,
            needs=index,
        )
        solution = _fit_late(solution, photometry, stars, index, model, estimator)
    return solution


def _main_stars(
    photometry: Photometry, excluded: np.ndarray, model: Model, estimator: Estimator
) -> tuple[Selection, float]:
    """Select stars, lowering a default S/N cut that drops most of them although they are good."""
    select = partial(select_stars, photometry, excluded, model.main, every_band=estimator.is_papers)
    usual = estimator.snr_limit
    stars = select(usual)
    is_default = estimator.min_snr is None and not estimator.is_papers
    if not is_default or stars.rejected.get(Reason.LOW_SNR, 0) <= len(stars.rows):
        return stars, usual
    wide = select(usual / _MOST_OVERSTATED)
    scale = solve(
        main_problem(photometry, wide, replace(model, free_terms=()), estimator)
    ).noise.scale
    if scale >= 1 / _LEAST_OVERSTATED:
        return stars, usual
    lowered = max(round(usual * scale, 1), _LOWEST_SNR)
    return select(lowered), lowered


def _fit_main(
    photometry: Photometry,
    excluded: np.ndarray,
    points: np.ndarray | None,
    model: Model,
    estimator: Estimator,
) -> Solution:
    main, size = model.main, len(model.bands)
    base, directions = model.free_directions()
    offsets = np.zeros(size)
    offsets[main] = colors_to_magnitudes(base)
    if not directions.size:
        caution = Finding.of(
            Code.NOTHING_FITTED, "all of kappa was held, so no star has checked it."
        )
        return Solution(
            offsets,
            np.zeros(size),
            model.held_covariance(),
            estimator.snr_limit,
            cautions=(caution,),
        )

    stars, min_snr = _main_stars(photometry, excluded, model, estimator)

    first, curve = main_problem(photometry, stars, model, estimator), model.seen(main)

    def fit(chosen: Selection, earlier: Posterior | None) -> Stage:
        sightline = model.sightline(main, photometry.magnitudes[chosen.rows])
        problem = replace(
            first, magnitudes=chosen.magnitudes, errors=chosen.errors, sightline=sightline
        )
        return fit_stage(estimator, problem, curve, [model.bands[index] for index in main], earlier)

    cleaned = fit_and_clean(stars, fit, points, estimator)
    stage = cleaned.stage
    # From the stage's own parameters to each band's offset and term.
    n_free = directions.shape[1]
    gain = np.zeros((2 * size, len(stage.solution)))
    gain[main, :n_free] = colors_to_magnitudes(directions.T).T
    for place, index in enumerate(model.free_terms):
        gain[size + index, n_free + place] = 1
    change, covariance = gain @ stage.solution, gain @ stage.covariance @ gain.T
    if not (model.free_terms or model.held):
        covariance += _from_known_terms(model, stage)
    problems, cautions = _report_repairs(model, cleaned, estimator)
    problems += _check_main(model, stage, covariance)
    if not problems and np.isfinite(photometry.errors).any():
        cautions += trust.check_stated_errors(cleaned.stars.errors, stage.diagnostics)
    return Solution(
        offsets + change[:size],
        change[size:],
        covariance + model.held_covariance(),
        min_snr,
        cleaned,
        problems=tuple(problems),
        cautions=tuple(cautions),
    )


def _from_known_terms(model: Model, stage: Stage) -> np.ndarray:
    """Give the covariance that the errors of measured colour terms add."""
    if not model.term_variances.any():
        return np.zeros((2 * len(model.bands),) * 2)
    # The offsets are best known at the stars' mean colour, whatever the terms are.
    lever = np.zeros(len(model.bands))
    lever[model.main] = stage.mean_of(model.levers)[model.main]
    gain = np.vstack([-np.diag(lever), np.eye(len(lever))])
    return gain @ np.diag(model.term_variances) @ gain.T


def _check_main(model: Model, stage: Stage, covariance: np.ndarray) -> list[Finding]:
    main, size = model.main, len(model.bands)
    names = [model.bands[index] for index in main]
    problems = []
    if model.free_terms:
        own = [*main, *(size + index for index in main)]
        ends = stage.quantiles_of(model.levers[:, main], [0.05, 0.5, 0.95])
        problems += trust.check_free_terms(covariance[np.ix_(own, own)], ends, names)
    at_mean = np.hstack([np.eye(size), np.diag(stage.mean_of(model.levers))])
    gain = difference_matrix(len(main)) @ at_mean[main]
    errors = np.sqrt(np.maximum(np.diag(gain @ covariance @ gain.T), 0))
    return problems + trust.find_problems(
        stage.posterior, stage.diagnostics, errors, color_names(names)
    )


def _fit_late(
    solution: Solution,
    photometry: Photometry,
    stars: Selection,
    index: int,
    model: Model,
    estimator: Estimator,
) -> Solution:
    """Fit one more band, with the main ones held."""
    columns, size = sorted([*model.main, index]), len(model.bands)
    position, difference = columns.index(index), difference_matrix(len(columns))
    held = difference @ solution.offsets[columns]
    sightline = model.sightline(columns, photometry.magnitudes[stars.rows])
    problem = Problem(
        stars.magnitudes,
        stars.errors,
        model.nodes(columns),
        held,
        difference[:, [position]],
        sightline=sightline,
    )
    stage = fit_stage(
        estimator, problem, model.seen(columns), [model.bands[column] for column in columns]
    )

    offsets, covariance = solution.offsets.copy(), solution.covariance.copy()
    offsets[index] = stage.solution[0]
    response = np.zeros(2 * size)
    unknowns = [*columns, *(size + column for column in columns)]
    response[unknowns] = response_to_held(stage, position, model.levers[:, columns])
    shared = covariance @ response
    covariance[index] = covariance[:, index] = shared
    covariance[index, index] = response @ shared + stage.covariance[0, 0]

    band = model.bands[index]
    problems = trust.check_late_band(
        band, stage.diagnostics, float(np.sqrt(stage.covariance[0, 0]))
    )
    n_late = {**solution.n_late, band: int(stage.used.sum())}
    return replace(
        solution,
        offsets=offsets,
        covariance=covariance,
        n_late=n_late,
        problems=(*solution.problems, *problems),
    )


def main_problem(
    photometry: Photometry, stars: Selection, model: Model, estimator: Estimator
) -> Problem:
    """Set up the fit of the main bands."""
    main = model.main
    sightline = model.sightline(main, photometry.magnitudes[stars.rows])
    problem = Problem(
        stars.magnitudes,
        stars.errors,
        model.nodes(main),
        *model.free_directions(),
        sightline=sightline,
    )
    if not model.free_terms:
        return problem
    design = difference_matrix(len(main)) * (problem.nodes.kernel @ model.levers[:, main])[:, None]
    places = [main.index(index) for index in model.free_terms]
    sizes = estimator.color_term_prior if model.term_sizes is None else model.term_sizes
    return replace(problem, extra_design=design[..., places], extra_sigma=sizes)


def _report_repairs(
    model: Model, cleaned: Cleaned, estimator: Estimator
) -> tuple[list[Finding], list[Finding]]:
    """Give the problems and the cautions that a bright end or an uneven field calls for."""
    names = [model.bands[index] for index in model.main]
    problems: list[Finding] = []
    cautions: list[Finding] = []
    if cleaned.bright_share > _NOTABLE_SHARE:
        limits = {names[band]: limit for band, limit in cleaned.bright_limits.items()}
        fatal = _FATAL_SHARE if cleaned.too_bright else _FATAL_SHARE / 2
        (problems if cleaned.bright_share > fatal else cautions).append(
            trust.report_bright_end(limits, cleaned.bright_share)
        )
    if cleaned.surface is not None:
        findings = problems if cleaned.surface.size.max() > _FATAL_SURFACE else cautions
        findings.append(
            trust.report_field_term(cleaned.surface, color_names(names), not estimator.is_papers)
        )
    return problems, cautions
