"""Choose the locus, fit the stars, and free the colour terms if they call for it."""

from dataclasses import dataclass, replace

import numpy as np

from ..photometry.bands import colors_to_magnitudes
from ..photometry.field import Field
from ..regression.distortions import Distortions
from ..regression.solver import Solution, solve_field
from ..regression.trust import check_chips
from ..support.findings import Code, Finding
from .doubts import Doubts, find_distortions, find_doubts, term_log_priors
from .preparing import Prepared, prepare_fit
from .settings import Choice, FitSettings
from .systems import (
    candidates,
    check_system,
    choose_by_evidence,
    choose_from_names,
    log_priors,
    weigh_systems,
)

#: The odds, beforehand, of SDSS-like filters with colour terms, beside those of the built-in systems.
_NEARLY_SDSS_ODDS = 0.25
#: Below this misfit, in mag and in errors, other systems are not worth trying.
_SUSPECT_SHAPE, _SUSPECT_SIGMA = 0.005, 3.0
#: No two filters of one name differ by more, so a larger term hides some other fault.
_LARGEST_TERM = 0.3
_UNDETERMINED = (Code.NO_KINK, Code.TOO_FEW_STARS, Code.SECOND_OPTIMUM)


@dataclass(frozen=True)
class Solved:
    """A field's fit on one locus, with what its checks found."""

    settings: FitSettings
    prepared: Prepared
    solution: Solution
    distortions: Distortions | None = None
    doubts: Doubts | None = None
    problems: tuple[Finding, ...] = ()
    cautions: tuple[Finding, ...] = ()


def solve_and_check(field: Field, settings: FitSettings) -> Solved:
    """Give the best fit of a field's stars."""
    settings, first = choose_on_locus(field, settings)
    solved = _checked(field, first or _solve(field, settings, prepare_fit(field, settings)))
    main, doubts = solved.solution.main, solved.doubts
    if (
        main is None
        or doubts is None
        or doubts.term_sizes is None
        or solved.problems
        or settings.estimator.is_papers
    ):
        return solved
    model = solved.prepared.model
    pivots = main.stage.quantiles_of(model.levers[:, model.main], [0.5])[0]
    freed = _checked(
        field, _solve(field, settings, solved.prepared.with_free_terms(doubts.term_sizes, pivots))
    )
    changes = freed.solution.term_changes
    if freed.solution.problems or np.abs(changes).max() > _LARGEST_TERM:
        return solved
    terms = ", ".join(
        f"{model.bands[index]} {changes[index]:+.2f}" for index in freed.prepared.model.free_terms
    )
    detail = (
        f"the stars do not follow the {settings.locus.name} locus, so colour terms were fitted "
        f"({terms}), and kappa is the offset of a star of median colour. Your filters' own locus, "
        "from StellarLocus.from_filters, or --reference gaia would be more accurate."
    )
    return replace(freed, cautions=(*freed.cautions, Finding.of(Code.FITTED_TERMS, detail)))


def _solve(field: Field, settings: FitSettings, prepared: Prepared) -> Solved:
    solution = solve_field(
        prepared.photometry, prepared.excluded, prepared.points, prepared.model, settings.estimator
    )
    problems = []
    if solution.main is not None and "chip" in field.table.colnames:
        plain_fit = solution
        if solution.main.surface is not None:
            # A smooth term would hide a step between chips, and mend it badly.
            plain_fit = solve_field(
                prepared.photometry, prepared.excluded, None, prepared.model, settings.estimator
            )
        assert plain_fit.main is not None
        chips = np.asarray(field.table["chip"])[plain_fit.main.stars.rows]
        problems = check_chips(plain_fit.main.stage.diagnostics.offsets, chips)
        solution = plain_fit if problems else solution
    distortions = None
    if solution.main is not None and not prepared.model.free_terms:
        distortions = find_distortions(prepared, solution.main.stage)
    return Solved(settings, prepared, solution, distortions, problems=tuple(problems))


def _checked(field: Field, solved: Solved) -> Solved:
    main, choice = solved.solution.main, solved.settings.choice
    if main is None:
        return solved
    doubts, shape = find_doubts(solved.prepared, main, solved.distortions), main.stage.diagnostics
    problems: list[Finding] = []
    cautions: list[Finding] = []
    if not solved.prepared.model.free_terms and not (choice and choice.is_from_stars):
        is_suspect = doubts.chance_of_terms > 0.5 or (
            shape.shape_error > _SUSPECT_SHAPE and shape.shape_sigma > _SUSPECT_SIGMA
        )
        # If the headers name this locus's camera and the fit has other problems, those are the
        # likelier cause of a poor shape, so no other filter system is suggested.
        if solved.solution.problems and field.origin.get("system") == solved.settings.locus.name:
            is_suspect = False
        problems, cautions = check_system(
            field, solved.settings, solved.prepared.model, main.stage, is_suspect
        )
    if any(problem.code in _UNDETERMINED for problem in solved.solution.problems):
        # Stars that can slide along the locus fit every explanation, and so support none.
        doubts = replace(
            doubts, cautions=tuple(own for own in doubts.cautions if own.code is Code.STAR_CLUSTER)
        )
    return replace(
        solved,
        doubts=doubts,
        problems=(*solved.problems, *problems),
        cautions=(*doubts.cautions, *cautions),
    )


def choose_on_locus(field: Field, settings: FitSettings) -> tuple[FitSettings, Solved | None]:
    """Give settings with a locus, and the fit on it if one had to be made to choose."""
    if settings.choice is not None:
        return settings, None
    if choice := choose_from_names(field, settings):
        return replace(settings, choice=choice), None
    first = _solve(field, settings, prepare_fit(field, settings))
    choice = _choice_of_stars(field, first)
    chosen = replace(settings, choice=choice)
    return chosen, replace(first, settings=chosen) if choice.locus is settings.locus else None


def _choice_of_stars(field: Field, first: Solved) -> Choice:
    model, main = first.prepared.model, first.solution.main
    if main is None or first.distortions is None:
        return Choice(first.settings.locus, "it is the default")
    verdicts = weigh_systems(model, main.stage, candidates(model.bands))
    names, kappas = list(verdicts), [own.kappa for own in verdicts.values()]
    priors = log_priors(field, names)
    log_odds = list(priors + [own.log_evidence for own in verdicts.values()])
    if first.settings.locus.name == "sdss":
        sdss = names.index("sdss")
        odds = np.exp(priors[sdss]) * _NEARLY_SDSS_ODDS
        for log_prior, own in zip(
            term_log_priors(first.distortions, odds), first.distortions.terms
        ):
            names.append("sdss")
            log_odds.append(log_prior + own.log_evidence)
            kappas.append(kappas[sdss] + own.shift)
    return choose_by_evidence(
        names, np.array(log_odds), np.array([in_all_colors(own, first) for own in kappas])
    )


def in_all_colors(main_colors: np.ndarray, solved: Solved) -> np.ndarray:
    """Spread a change of the main colours over all of the fit's; a late band follows its neighbour."""
    model = solved.prepared.model
    columns = [model.bands.index(band) for band in solved.settings.bands]
    return -np.diff(np.interp(columns, model.main, colors_to_magnitudes(main_colors)))
