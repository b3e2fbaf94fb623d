"""Climbing, averaging over and resampling a `Mixture`."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np

from .mixture import Derivatives, Mixture

#: A direction that the stars do not constrain is given this error, in mag.
_WIDEST = 0.3
_LONGEST_STEP = 0.08
_SAMPLES = 384


class Peak(NamedTuple):
    """A local maximum of the posterior."""

    solution: np.ndarray
    derivatives: Derivatives


def curvature(derivatives: Derivatives, least: float = 0.02) -> np.ndarray:
    """Give the information, raised where needed to a share of the EM matrix."""
    bound = derivatives.bound + np.eye(len(derivatives.bound)) * 1e-6
    with suppress(np.linalg.LinAlgError):
        # This succeeds only if nothing need be raised, as is usual.
        np.linalg.cholesky(derivatives.information - least * bound)
        return derivatives.information
    root = np.linalg.cholesky(bound)
    undo = np.linalg.inv(root)
    values, vectors = np.linalg.eigh(undo @ derivatives.information @ undo.T)
    axes = root @ vectors
    return (axes * np.maximum(values, least)) @ axes.T


def laplace_covariance(derivatives: Derivatives) -> np.ndarray:
    """Give the covariance of a Gaussian with the posterior's curvature, kept finite."""
    values, vectors = np.linalg.eigh(curvature(derivatives, 1e-4))
    return (vectors / np.maximum(values, _WIDEST**-2)) @ vectors.T


def climb(mixture: Mixture, start: np.ndarray, tolerance: float = 5e-4) -> Peak:
    """Find the nearest maximum by Newton's method, halving any step that does not rise."""
    solution, here = start, mixture.derivatives(start)
    for _ in range(40):
        step = np.linalg.solve(curvature(here), here.gradient)
        reach = np.abs(mixture.design @ step).max()
        if reach < tolerance:
            return Peak(solution + step, here)
        step *= min(1.0, _LONGEST_STEP / reach)
        # Single precision blurs the value by about this much.
        blur = 1e-6 * len(mixture.colors)
        for _ in range(6):
            there = mixture.derivatives(solution + step)
            if there.value >= here.value - blur:
                break
            step /= 2
        else:
            break
        solution, here = solution + step, there
    return Peak(solution, here)


def em_steps(
    mixture: Mixture, trials: np.ndarray, steps: int, counts: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Take EM steps from many starts at once; give them and the value before the last step.

    Parameters
    ----------
    mixture
        The posterior.
    trials
        Shape (starts, parameters).
    steps
        How many to take.
    counts
        Shape (starts, stars): how often each star is counted.
    """
    for _ in range(steps):
        value, gradient, bound = mixture.slope(trials, counts)
        ridge = np.eye(trials.shape[1])
        trials = trials + np.linalg.solve(bound + ridge, gradient[..., None])[..., 0]
    return trials, value


@cache
def _standard_draws(size: int) -> np.ndarray:
    """Give fixed, mirrored draws of a Student-t with 5 degrees of freedom."""
    rng = np.random.default_rng(size)
    normal = rng.normal(size=(_SAMPLES // 2, size))
    normal = normal @ np.linalg.inv(np.linalg.cholesky(normal.T @ normal / len(normal))).T
    draws = normal / np.sqrt(rng.chisquare(5, (len(normal), 1)) / 5)
    return np.vstack([draws, -draws])


def posterior_moments(mixture: Mixture, peaks: list[Peak]) -> tuple[np.ndarray, np.ndarray]:
    """Give the posterior's mean and covariance, by importance sampling about its peaks.

    Each draw x from Student-t proposals q about the peaks has the weight posterior(x) / q(x).
    """
    size = len(peaks[0].solution)
    roots = [1.2 * np.linalg.cholesky(laplace_covariance(peak.derivatives)) for peak in peaks]
    draws = _standard_draws(size)
    trials = np.vstack([peak.solution + draws @ root.T for peak, root in zip(peaks, roots)])
    proposal = np.zeros(len(trials))
    for peak, root in zip(peaks, roots):
        distance = np.sum(np.linalg.solve(root, (trials - peak.solution).T) ** 2, axis=0)
        proposal += (1 + distance / 5) ** (-(5 + size) / 2) / np.prod(np.diag(root))
    log_weight = mixture.value(trials) - np.log(proposal)
    weight = np.exp(log_weight - log_weight.max())
    weight /= weight.sum()
    mean = weight @ trials
    covariance = (trials - mean).T * weight @ (trials - mean)
    return mean, _calibration(mixture, peaks[0].derivatives) * covariance


def _calibration(mixture: Mixture, derivatives: Derivatives) -> float:
    """Give the stars' true scatter over the modelled one, trusted more as their number grows."""
    size, n_stars = len(derivatives.gradient), len(mixture.colors)
    scatter = derivatives.scatter * n_stars / max(n_stars - 1.5, 1) + np.diag(mixture.prior)
    ratio = np.trace(np.linalg.solve(curvature(derivatives), scatter)) / size
    return float((n_stars * np.clip(ratio, 0.5, 2) + 10) / (n_stars + 10))


def sandwich_covariance(mixture: Mixture, derivatives: Derivatives) -> np.ndarray:
    """Give a covariance that holds even if the stars' scatter is not as modelled.

    It is H⁻¹ (S + prior) H⁻¹, with H the curvature and S the scatter of the stars' gradients.
    """
    bread = laplace_covariance(derivatives)
    robust = bread @ (derivatives.scatter + np.diag(mixture.prior)) @ bread
    # Where nothing pulls on the solution, the stars' scatter says nothing either.
    return bread if np.trace(robust) < 0.1 * np.trace(bread) else robust


def bootstrap(
    mixture: Mixture,
    peaks: list[Peak],
    resamples: int,
    rng: np.random.Generator,
    report: Callable[[int], object],
) -> np.ndarray:
    """Refit resamples of the stars from every peak, and give each one's best solution.

    Parameters
    ----------
    mixture : `Mixture`
        The posterior of all the stars.
    peaks : list of `Peak`
        Its maxima, from which each resample climbs.
    resamples : int
        How many to draw.
    rng : `numpy.random.Generator`
        Draws them.
    report : callable
        Is told how many more are done.
    """
    n_stars = len(mixture.colors)
    # Batches of this size stay in the processor's cache.
    batch = max(1, min(8192 // min(n_stars, 1024), 2**24 // n_stars))
    solutions = []
    for done in range(0, resamples, batch):
        picks = rng.integers(n_stars, size=(min(batch, resamples - done), n_stars))
        counts = np.array([np.bincount(row, minlength=n_stars) for row in picks])
        refits, values = zip(*(_refit(mixture, peak, counts) for peak in peaks))
        solutions.append(np.array(refits)[np.argmax(values, axis=0), np.arange(len(counts))])
        report(len(counts))
    return np.vstack(solutions)


def _refit(mixture: Mixture, peak: Peak, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Climb each resample with the whole sample's curvature, until steps are below 0.05σ."""
    information = curvature(peak.derivatives, 0.05)
    newton = np.linalg.inv(information)
    best = np.tile(peak.solution, (len(counts), 1))
    best_value = np.full(len(counts), -np.inf)
    steps = np.zeros_like(best)
    active = np.arange(len(counts))
    for _ in range(40):
        trials = best[active] + steps[active]
        value, gradient, _ = mixture.slope(trials, counts[active])
        rose = value >= best_value[active] - 1e-6 * counts.shape[1]
        best[active[rose]], best_value[active[rose]] = trials[rose], value[rose]
        steps[active] = np.where(rose[:, None], gradient @ newton, steps[active] / 2)
        active = active[np.sum(steps[active] @ information * steps[active], axis=1) > 0.05**2]
        if not active.size:
            break
    return best + steps, best_value
