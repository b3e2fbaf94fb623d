"""One fit of some bands by either method, and the fit of a further band with those held."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ..catalog.bands import difference_matrix
from ..catalog.progress import progress_bar
from ..locus.core import StellarLocus
from ..transform.model import ColorTransform
from .diagnostics import Diagnostics, diagnose
from .likelihood import Posterior, Problem, solve
from .mixture import Mixture, Nodes
from .optimize import bootstrap, curvature
from .selection import Selection

if TYPE_CHECKING:
    from .fitter import StellarLocusRegression


@dataclass(frozen=True)
class Stage:
    """The outcome of one fit."""

    posterior: Posterior
    solution: np.ndarray
    covariance: np.ndarray
    #: Which of the selected stars shaped the solution.
    used: np.ndarray
    diagnostics: Diagnostics


def term_levers(locus: StellarLocus, transform: ColorTransform) -> np.ndarray:
    """Give, along the locus, the colour that each band's term multiplies."""
    return locus.colors @ transform.selector.T - transform.pivots


def instrumental_locus(locus: StellarLocus, transform: ColorTransform) -> StellarLocus:
    """Move a locus into instrumental space with the colour terms, leaving out κ."""
    terms = transform.total_terms
    if not terms.any():
        return locus
    return replace(
        locus,
        magnitudes=locus.magnitudes + terms * term_levers(locus, transform),
        mode=locus.mode - terms * (np.diff(locus.mode, axis=1) @ transform.selector.T),
    )


def fit_stage(
    settings: "StellarLocusRegression",
    locus: StellarLocus,
    stars: Selection,
    base: np.ndarray,
    directions: np.ndarray,
    levers: np.ndarray | None = None,
    term_bands: list[int] | None = None,
) -> Stage:
    """Fit κ = base + directions @ solution, and the terms of ``term_bands``, which have ``levers``."""
    problem = Problem(stars.magnitudes, stars.errors, Nodes.along(locus), base, directions)
    if levers is not None and term_bands:
        design = difference_matrix(len(locus.bands)) * (problem.nodes.kernel @ levers)[:, None]
        problem = replace(
            problem, extra_design=design[..., term_bands], extra_sigma=settings.color_term_prior
        )
    posterior = solve(problem)
    rng = np.random.default_rng(settings.seed)
    if settings.method == "high2009":
        return _paper_stage(settings, locus, posterior, rng)
    covariance = posterior.covariance
    if settings.n_bootstrap:
        with progress_bar(settings.n_bootstrap, "Bootstrap", settings.progress) as bar:
            draws = bootstrap(
                posterior.mixture, posterior.peaks, settings.n_bootstrap, rng, bar.update
            )
        covariance = np.atleast_2d(np.cov(draws.T))
    diagnostics = diagnose(posterior, posterior.peaks[0].solution)
    return Stage(posterior, posterior.mean, covariance, diagnostics.inlier, diagnostics)


def _paper_stage(
    settings: "StellarLocusRegression",
    locus: StellarLocus,
    posterior: Posterior,
    rng: np.random.Generator,
) -> Stage:
    """Run the paper's fit; the likelihood supplies its start and its checks."""
    from scipy.spatial import cKDTree

    from .high2009 import DEFAULT_RESAMPLES, PaperFit

    problem = posterior.problem
    errors = np.hypot(problem.errors, settings.error_floor)
    paper = PaperFit(
        -np.diff(problem.magnitudes, axis=1),
        np.hypot(errors[:, 1:], errors[:, :-1]),
        cKDTree(locus.colors),
        problem.base,
        problem.directions,
        settings.weighted,
    )
    start = posterior.peaks[0].solution
    solution, kept = paper.fit(start, settings.clip_distance, settings.clip_sigma)
    resamples = DEFAULT_RESAMPLES if settings.n_bootstrap is None else settings.n_bootstrap
    covariance = posterior.covariance
    if resamples:
        with progress_bar(resamples, "Bootstrap", settings.progress) as bar:
            draws = paper.bootstrap(solution, kept, resamples, rng, bar.update)
        covariance = np.atleast_2d(np.cov(draws.T))
    used = np.isin(np.arange(len(paper.colors)), kept)
    return Stage(posterior, solution, covariance, used, diagnose(posterior, solution))


def response_to_held(stage: Stage, position: int, levers: np.ndarray) -> np.ndarray:
    """Give how a late band's offset follows errors in the bands' offsets, then in their terms."""
    problem, own = stage.posterior.problem, stage.posterior.mixture
    difference = difference_matrix(levers.shape[1])
    nodes = problem.place(stage.solution)
    design = np.dstack(
        [
            np.repeat(difference[None], len(nodes.mean), axis=0),
            difference * (nodes.kernel @ levers)[:, None],
        ]
    )
    zero = np.zeros(design.shape[2])
    rows = slice(None, None, 1 + len(own.colors) // 4000)
    mixture = Mixture(own.colors[rows], own.variances[rows], nodes, design, zero + 1e-3, zero)
    information = curvature(mixture.derivatives(zero))[position]
    response = -information / information[position]
    response[position] = 0
    return response
