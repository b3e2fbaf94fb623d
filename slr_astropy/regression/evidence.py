"""Weigh what else might explain the stars' shape: colour terms, dust among them, or other filters.

Each explanation adds parameters with Gaussian priors, and its evidence is summed over them.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..columns.bands import difference_matrix
from ..locus.curve import Curve
from .mixture import Mixture, Nodes
from .model import Model
from .optimize import Peak, climb, curvature, laplace_covariance
from .stage import Stage

#: The size of a colour term that matters.
_LARGE_TERM = 0.1
#: The size of one that a sound field can mimic.
_SMALL_TERM = 0.012
#: The E(B-V) that might lie between the M dwarfs, which are near, and the blue stars.
_DUST_BETWEEN = 0.12
#: A real field departs a little from its locus, so evidence stops growing near this many stars.
MOST_TELLING = 150
#: Beyond this gain in log likelihood, one linear step is not enough to find the best terms.
_LINEAR_GAIN = 3.0


class Explanation(NamedTuple):
    """One account of the stars' shape."""

    log_evidence: float
    #: What it would add to κ, and the variance of κ under it.
    shift: np.ndarray
    variance: np.ndarray
    #: The prior size of each band's colour term.
    term_sizes: np.ndarray


class Distortions(NamedTuple):
    """The accounts that were weighed. Their evidences compare with those of `compare_systems`."""

    none: Explanation
    #: A large term in each band alone, then in all of them.
    terms: list[Explanation]
    dust: Explanation


def weigh_distortions(
    stage: Stage, mixture: Mixture, levers: np.ndarray, reddening: np.ndarray
) -> Distortions:
    """Weigh the explanations about a stage's solution.

    Parameters
    ----------
    stage : `Stage`
        A fit with no free colour terms.
    mixture : `Mixture`
        Its stars, or a sample of them.
    levers : `numpy.ndarray`
        The colour that each band's term would multiply, along the locus; zero for a band that
        can have none.
    reddening : `numpy.ndarray`
        The change of each colour for one unit of E(B-V).
    """
    problem = stage.posterior.problem
    nodes, size = problem.nodes, levers.shape[1]
    # κ stays the offset of the typical star under colour terms, and of the farthest under dust.
    by_terms = (
        difference_matrix(size)
        * (nodes.kernel @ levers - stage.quantiles_of(levers, [0.5]))[:, None]
    )
    nearness = np.minimum(np.arange(len(nodes.mean)) / (0.6 * len(nodes.mean)), 1)
    by_dust = -np.outer(nearness, reddening)[..., None]
    wide = mixture.extended(np.dstack([by_terms, by_dust]), _LARGE_TERM**-2)
    start = np.append(stage.posterior.peaks[0].solution, np.zeros(size + 1))
    peak = Peak(start, wide.derivatives(start))
    slope = peak.derivatives.gradient
    temperature = 1 + len(mixture.colors) / MOST_TELLING
    if slope @ np.linalg.solve(curvature(peak.derivatives), slope) / 2 > _LINEAR_GAIN * temperature:
        solution = climb(wide, start, 5e-3).solution
        peak = Peak(solution, wide.derivatives(solution))

    # The likelihood alone, as a quadratic in the departure from the start.
    at, prior = peak.solution - start, np.diag(wide.prior)
    information = (
        curvature(peak.derivatives._replace(information=peak.derivatives.information - prior))
        / temperature
    )
    slope = (peak.derivatives.gradient + prior @ at) / temperature
    value = (
        (peak.derivatives.value + at @ prior @ at / 2) / temperature
        - slope @ at
        - at @ information @ at / 2
    )
    slope = slope + information @ at

    small, free = np.full(size, _SMALL_TERM), problem.n_free
    alone = np.where(np.eye(size), _LARGE_TERM, small)
    term_sizes = np.vstack([small, alone, np.full(size, 0.7 * _LARGE_TERM), small])
    dust_sizes = np.append(np.full(size + 2, _SMALL_TERM), _DUST_BETWEEN)
    precisions = np.column_stack([term_sizes, dust_sizes]) ** -2.0
    total = information + np.column_stack([np.full((len(precisions), free), 1e-2), precisions])[
        :, None
    ] * np.eye(len(start))
    covariances = np.linalg.inv(total)
    means = covariances @ slope
    evidences = (
        value + (means @ slope - np.linalg.slogdet(total)[1] + np.log(precisions).sum(axis=1)) / 2
    )
    # Dust only ever adds with distance.
    evidences[-1] += np.log(
        math.erfc(-means[-1, -1] / np.sqrt(2 * covariances[-1, -1, -1])) + 1e-12
    )
    shifts = (means[:, :free] - means[0, :free]) @ problem.directions.T
    variances = np.einsum(
        "ai,hij,aj->ha", problem.directions, covariances[:, :free, :free], problem.directions
    )
    none, *terms, dust = map(Explanation, evidences.tolist(), shifts, variances, term_sizes)
    return Distortions(none, terms, dust)


class SystemEvidence(NamedTuple):
    """How well one system explains the stars."""

    log_evidence: float
    kappa: np.ndarray


def compare_systems(
    stage: Stage, fitted_on: Curve, systems: Mapping[str, tuple[Curve, Nodes]]
) -> dict[str, SystemEvidence]:
    """Refit a sample of a stage's stars on each system, starting from its fit on ``fitted_on``."""
    posterior = stage.posterior
    problem, stars = posterior.problem, stage.sample
    temperature = 1 + len(stars.colors) / MOST_TELLING
    free = problem.n_free
    evidence = {}
    for name, (curve, nodes) in systems.items():
        if len(curve.density) == len(fitted_on.density):
            shift = stage.mean_of(fitted_on.colors - curve.colors)
        else:
            shift = np.average(fitted_on.colors, 0, fitted_on.density) - np.average(
                curve.colors, 0, curve.density
            )
        start = posterior.peaks[0].solution[:free] + problem.nearest_to(shift)
        design = np.repeat(problem.directions[None], len(nodes.mean), axis=0)
        mixture = Mixture(
            stars.colors,
            stars.variances,
            nodes.shifted(problem.base),
            design,
            np.zeros(free),
            start,
            stars.features,
        )
        peak = climb(mixture, start, 4e-3)
        volume = 0.5 * np.linalg.slogdet(temperature * laplace_covariance(peak.derivatives))[1]
        tempered = peak.derivatives.value / temperature + volume
        evidence[name] = SystemEvidence(float(tempered), problem.kappa(peak.solution))
    return evidence


def find_distortions(model: Model, stage: Stage) -> Distortions:
    """Weigh colour terms and dust among the stars, for a fit that has no free terms."""
    levers = model.levers * [index in model.uncalibrated for index in range(len(model.bands))]
    return weigh_distortions(stage, stage.sample, levers[:, model.main], model.reddening)
