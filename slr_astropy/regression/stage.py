"""One fit of some bands by either method, and the fit of a further band with those held."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..columns.bands import difference_matrix
from ..locus.curve import Curve
from ..support.progress import progress_bar
from .diagnostics import Diagnostics, diagnose
from .likelihood import Posterior, Problem, ranked, refine, solve, spread_over
from .mixture import Mixture
from .model import Estimator
from .optimize import bootstrap, curvature

_SAMPLED_STARS = 400


@dataclass(frozen=True)
class Stage:
    """The outcome of one fit."""

    posterior: Posterior
    solution: np.ndarray
    covariance: np.ndarray
    #: Which of the selected stars shaped the solution.
    used: np.ndarray
    #: The solution about which the residuals are measured.
    center: np.ndarray

    @cached_property
    def diagnostics(self) -> Diagnostics:
        """How the stars lie about the locus."""
        return diagnose(self.posterior, self.center)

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

    @cached_property
    def sample(self) -> Mixture:
        """The stars on which other explanations are tried: all, or a few hundred of them."""
        stars = self.posterior.mixture
        if len(stars.colors) <= _SAMPLED_STARS:
            return stars
        rows = spread_over(ranked(stars.colors.sum(axis=1)), _SAMPLED_STARS)
        features = None if stars.features is None else stars.features[rows]
        nodes = self.posterior.problem.nodes.shifted(self.posterior.problem.base)
        return Mixture(
            stars.colors[rows],
            stars.variances[rows],
            nodes,
            stars.design,
            stars.prior,
            stars.centre,
            features,
        )


def _paper_stage(
    settings: Estimator,
    locus: Curve,
    bands: Sequence[str],
    posterior: Posterior,
    rng: np.random.Generator,
) -> Stage:
    """Run the paper's fit; the likelihood supplies its start and its checks."""
    from scipy.spatial import cKDTree

    from .high2009 import DEFAULT_RESAMPLES, PaperFit

    problem = posterior.problem
    errors = np.hypot(problem.errors, settings.error_floors(bands))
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
    return Stage(posterior, solution, covariance, used, solution)


def response_to_held(stage: Stage, position: int, levers: np.ndarray) -> np.ndarray:
    """Give how a late band's offset follows errors in the bands' offsets, then in their terms.

    Parameters
    ----------
    stage, position
        The late band's fit, and that band's place among the stage's.
    levers
        Shape (locus points, bands): the colour that each band's term multiplies.
    """
    problem, stars = stage.posterior.problem, stage.posterior.mixture
    difference = difference_matrix(levers.shape[1])
    nodes = problem.place(stage.solution)
    design = np.dstack(
        [
            np.repeat(difference[None], len(nodes.mean), axis=0),
            difference * (nodes.kernel @ levers)[:, None],
        ]
    )
    zero = np.zeros(design.shape[2])
    rows = slice(None, None, 1 + len(stars.colors) // 4000)
    features = None if stars.features is None else stars.features[rows]
    mixture = Mixture(
        stars.colors[rows], stars.variances[rows], nodes, design, zero + 1e-3, zero, features
    )
    information = curvature(mixture.derivatives(zero))[position]
    response = -information / information[position]
    response[position] = 0
    return response


def fit_stage(
    settings: Estimator,
    problem: Problem,
    locus: Curve,
    bands: Sequence[str],
    earlier: Posterior | None = None,
) -> Stage:
    """Solve a problem by the chosen method; ``locus`` is the curve, in ``bands``, that its nodes follow.

    With an ``earlier`` posterior of nearly the same stars, that is only refined.
    """
    posterior = solve(problem) if earlier is None else refine(problem, earlier)
    if settings.is_papers:
        return _paper_stage(settings, locus, bands, posterior, np.random.default_rng(settings.seed))
    covariance = posterior.covariance
    if settings.n_bootstrap:
        rng = np.random.default_rng(settings.seed)
        with progress_bar(settings.n_bootstrap, "Bootstrap", settings.progress) as advance:
            draws = bootstrap(
                posterior.mixture, posterior.peaks, settings.n_bootstrap, rng, advance
            )
        covariance = np.atleast_2d(np.cov(draws.T))
    peak = posterior.peaks[0]
    return Stage(
        posterior, posterior.mean, covariance, peak.derivatives.membership > 0.5, peak.solution
    )
