"""One fit of some bands by either method, and the fit of a further band with those held."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..locus.curve import Curve
from ..photometry.bands import difference_matrix
from ..support.progress import progress_bar
from .diagnostics import Diagnostics, diagnose
from .likelihood import Posterior, Problem, solve
from .mixture import Mixture, Nodes
from .model import Estimator
from .optimize import bootstrap, curvature
from .selection import Selection


@dataclass(frozen=True)
class Stage:
    """The outcome of one fit."""

    posterior: Posterior
    solution: np.ndarray
    covariance: np.ndarray
    #: Which of the selected stars shaped the solution.
    used: np.ndarray
    diagnostics: Diagnostics

    @cached_property
    def _shares(self) -> np.ndarray:
        """The share of the stars used that lies at each blob."""
        nearest = self.posterior.peaks[0].derivatives.nearest[self.used]
        counts = np.bincount(nearest, minlength=len(self.posterior.problem.nodes.mean)) + 1e-9
        return counts / counts.sum()

    def mean_of(self, along: np.ndarray) -> np.ndarray:
        """Average something that is known along the locus over the stars."""
        return self._shares @ self.posterior.problem.nodes.kernel @ along

    def quantiles_of(self, along: np.ndarray, shares: Sequence[float]) -> np.ndarray:
        """Give its values where these shares of the stars are bluer."""
        places = np.searchsorted(np.cumsum(self._shares), shares)
        return self.posterior.problem.nodes.kernel[places] @ along


def fit_stage(
    settings: Estimator,
    locus: Curve,
    stars: Selection,
    base: np.ndarray,
    directions: np.ndarray,
    levers: np.ndarray | None = None,
    term_bands: list[int] | None = None,
) -> Stage:
    """Fit κ = base + directions @ solution by the chosen method.

    Parameters
    ----------
    settings : `Estimator`
        The method.
    locus : `Curve`
        The locus as the camera sees it, in the bands of ``stars``.
    stars : `Selection`
        The stars to fit.
    base, directions : `numpy.ndarray`
        The part of κ that is held, and one column for each direction that is free.
    levers : `numpy.ndarray`, optional
        The colour that each band's term multiplies, along the locus.
    term_bands : list of int, optional
        The bands whose colour terms are fitted too.
    """
    problem = Problem(stars.magnitudes, stars.errors, Nodes.along(locus), base, directions)
    if levers is not None and term_bands:
        design = (
            difference_matrix(locus.magnitudes.shape[1]) * (problem.nodes.kernel @ levers)[:, None]
        )
        problem = replace(
            problem, extra_design=design[..., term_bands], extra_sigma=settings.color_term_prior
        )
    posterior = solve(problem)
    rng = np.random.default_rng(settings.seed)
    if settings.is_papers:
        return _paper_stage(settings, locus, posterior, rng)
    covariance = posterior.covariance
    if settings.n_bootstrap:
        with progress_bar(settings.n_bootstrap, "Bootstrap", settings.progress) as advance:
            draws = bootstrap(
                posterior.mixture, posterior.peaks, settings.n_bootstrap, rng, advance
            )
        covariance = np.atleast_2d(np.cov(draws.T))
    diagnostics = diagnose(posterior, posterior.peaks[0].solution)
    return Stage(posterior, posterior.mean, covariance, diagnostics.inlier, diagnostics)


def _paper_stage(
    settings: Estimator,
    locus: Curve,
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
        with progress_bar(resamples, "Bootstrap", settings.progress) as advance:
            draws = paper.bootstrap(solution, kept, resamples, rng, advance)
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
