"""Weigh the evidence that the stars give for each of several filter systems."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..locus.curve import Curve
from .distortions import MOST_TELLING
from .mixture import Mixture
from .nodes import Nodes
from .optimize import climb, laplace_covariance
from .stages import Stage


class Verdict(NamedTuple):
    """How well one system explains the stars."""

    log_evidence: float
    kappa: np.ndarray


def compare_systems(
    stage: Stage, own: Curve, systems: Mapping[str, tuple[Curve, Nodes]]
) -> dict[str, Verdict]:
    """Refit a sample of a stage's stars on each system, starting from its fit on ``own``."""
    posterior = stage.posterior
    problem, stars = posterior.problem, stage.sample
    temperature = 1 + len(stars.colors) / MOST_TELLING
    free = problem.n_free
    verdicts = {}
    for name, (curve, nodes) in systems.items():
        if len(curve.density) == len(own.density):
            shift = stage.mean_of(own.colors - curve.colors)
        else:
            shift = np.average(own.colors, 0, own.density) - np.average(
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
        verdicts[name] = Verdict(float(tempered), problem.kappa(peak.solution))
    return verdicts
