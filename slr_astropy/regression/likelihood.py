"""The default estimator: find the posterior's peaks from any offset, then its mean and spread."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..columns.bands import colors_to_magnitudes
from ..support.robust import median
from .depth import Depth, Sightline
from .mixture import Mixture, Nodes
from .noise import Noise, beyond_depth, estimate_noise
from .optimize import Peak, climb, em_steps, posterior_moments, sandwich_covariance

_SEARCH_STARS = 36
_NOISE_STARS = 128
#: Up to this many stars the posterior is not Gaussian, and its mean beats its mode.
_FEW_STARS = 100
#: With more stars, a sample of them leads the way.
_MANY_STARS = 20_000
#: Samples of very many stars are drawn from about this many, which are quick to sort.
_ENOUGH_RANKED = 50_000
_ALL = slice(None)
#: A peak this far below the best, in log posterior, is no rival.
_RIVAL_GAP = 6.0
#: Broad errors for the search, when the true ones are not known yet.
_SEARCH_NOISE = Noise(1.0, 0.02)


@dataclass(frozen=True)
class Problem:
    """Stars, a locus, and the parameters that move the one onto the other.

    κ is ``base + directions @ solution``, with a flat prior. Any further parameters move each
    blob in its own way, and have Gaussian priors.
    """

    #: Shape (stars, bands). Both are NaN where a band is missing.
    magnitudes: np.ndarray
    errors: np.ndarray
    nodes: Nodes
    base: np.ndarray
    #: Shape (colours, free directions); they are orthogonal.
    directions: np.ndarray
    #: Shape (nodes, colours, further parameters).
    extra_design: np.ndarray | None = None
    extra_sigma: np.ndarray | float = 1.0
    #: With this, and nodes that have a drift, the locus follows the population.
    sightline: Sightline | None = None

    @property
    def n_free(self) -> int:
        """The number of directions in which κ is free."""
        return self.directions.shape[1]

    @cached_property
    def design(self) -> np.ndarray:
        """How far each parameter moves each blob."""
        shifts = np.repeat(self.directions[None], len(self.nodes.mean), axis=0)
        return shifts if self.extra_design is None else np.dstack([shifts, self.extra_design])

    def kappa(self, solution: np.ndarray) -> np.ndarray:
        """Give the whole of κ for a solution."""
        return self.base + self.directions @ solution[: self.n_free]

    def nearest_to(self, change: np.ndarray) -> np.ndarray:
        """Give the step in the free directions that comes nearest to a change of κ."""
        return change @ self.directions / np.sum(self.directions**2, axis=0)

    def place(self, solution: np.ndarray) -> Nodes:
        """Give the blobs where a solution puts them."""
        return self.nodes.shifted(self.base + self.design @ solution)


@dataclass(frozen=True)
class Posterior:
    """What the likelihood says of a `Problem`."""

    problem: Problem
    mixture: Mixture
    #: The highest first.
    peaks: list[Peak]
    mean: np.ndarray
    covariance: np.ndarray
    noise: Noise
    depth: Depth | None


def median_colors(magnitudes: np.ndarray) -> np.ndarray:
    """Give a point on the stars' locus: along it every colour rises, so the medians belong."""
    colors = -np.diff(magnitudes, axis=1)
    complete = np.isfinite(colors).all(axis=1)
    if complete.sum() >= min(10, len(colors) / 2):
        return median(colors[complete])
    return np.nanmedian(colors, axis=0)


def spread_over(order: np.ndarray, count: int) -> np.ndarray:
    """Pick stars evenly from a sorted list, so that the table's row order cannot matter."""
    if len(order) <= count:
        return order
    return order[((np.arange(count) + 0.5) * len(order) / count).astype(int)]


def solve(problem: Problem) -> Posterior:
    """Find the global optimum, the stars' true noise, and the posterior's mean and covariance."""
    typical = median_colors(problem.magnitudes)
    magnitudes = filled_magnitudes(problem.magnitudes, typical)
    colors, design = -np.diff(magnitudes, axis=1), problem.design

    # Unequal weights keep rounded magnitudes from tying.
    order = ranked(colors @ np.sqrt(np.arange(2, 2 + colors.shape[1])))
    # The median star lies somewhere on the locus: try it at every blob.
    starts = np.zeros((len(design), design.shape[2]))
    starts[:, : problem.n_free] = problem.nearest_to(typical - problem.nodes.mean - problem.base)
    rows = spread_over(order, _SEARCH_STARS)
    search = _mixture(problem, magnitudes, _SEARCH_NOISE, starts.mean(axis=0), rows=rows)
    candidates = _distinct_maxima(*em_steps(search, starts, 3))

    rows = spread_over(order, min(max(_NOISE_STARS, len(order) // 3), 1024))
    rough = _mixture(problem, magnitudes, _SEARCH_NOISE, candidates[0], rows=rows)
    peaks = _rivals([climb(rough, start, 5e-3) for start in candidates], design)
    nearest = peaks[0].derivatives.nearest
    placed = problem.place(peaks[0].solution)
    inliers = peaks[0].derivatives.membership > 0.05
    inliers |= inliers.sum() < 3
    rows, nearest = rows[inliers], nearest[inliers]
    expected, depth = placed.mean[nearest], None
    if problem.sightline is not None:
        r = magnitudes @ problem.sightline.to_r
        depth = problem.sightline.find_depth(r, colors, placed, rows, nearest)
        features = problem.sightline.features(magnitudes[rows], depth)
        drift = placed.expected(nearest, features) - expected
        # κ has taken up the mean of the drift already.
        expected = expected + drift - problem.directions @ problem.nearest_to(drift.mean(axis=0))
    noise = estimate_noise(
        colors[rows] - expected,
        problem.errors[rows],
        placed.covariance[nearest],
        placed.tangent[nearest],
        problem.n_free,
    )

    problem = _within_depth(problem, noise, placed)
    if len(colors) > _MANY_STARS:
        # Nearly converge on a sample, so that all the stars are visited only a few times.
        rows = spread_over(order, 10_000)
        sample = _mixture(problem, magnitudes, noise, peaks[0].solution, depth, rows)
        peaks = _rivals([climb(sample, peak.solution) for peak in peaks], design)
    every = _mixture(problem, magnitudes, noise, peaks[0].solution, depth)
    return _posterior(problem, every, peaks, noise, depth)


def refine(problem: Problem, earlier: Posterior) -> Posterior:
    """Solve for nearly the same stars as an earlier posterior, with its peaks, noise and depth."""
    magnitudes = filled_magnitudes(problem.magnitudes, median_colors(problem.magnitudes))
    start, noise, depth = earlier.peaks[0].solution, earlier.noise, earlier.depth
    problem = _within_depth(problem, noise, problem.place(start))
    mixture = _mixture(problem, magnitudes, noise, start, depth)
    return _posterior(problem, mixture, earlier.peaks, noise, depth)


def _within_depth(problem: Problem, noise: Noise, placed: Nodes) -> Problem:
    """Leave out the bluest band of the stars that should be too faint for it."""
    if problem.sightline is None or problem.n_free <= 1:
        return problem
    # Errors that are overstated put the limit too bright.
    faint = beyond_depth(problem.magnitudes, min(noise.scale, 1) * problem.errors, placed.mean)
    errors = problem.errors.copy()
    errors[faint, 0] = np.nan
    return replace(problem, errors=errors)


def _posterior(
    problem: Problem, mixture: Mixture, starts: list[Peak], noise: Noise, depth: Depth | None
) -> Posterior:
    # The last of Newton's steps is taken unchecked. From this near, it errs by about 0.1 mmag;
    # a large sample starts nearer still, and so needs only that one.
    tolerance = 5e-3 if len(mixture.colors) > _MANY_STARS else 1.5e-3
    peaks = _rivals([climb(mixture, peak.solution, tolerance) for peak in starts], mixture.design)
    if len(mixture.colors) <= _FEW_STARS:
        mean, covariance = posterior_moments(mixture, peaks)
    else:
        mean, covariance = peaks[0].solution, sandwich_covariance(mixture, peaks[0].derivatives)
    return Posterior(problem, mixture, peaks, mean, covariance, noise, depth)


def _distinct_maxima(trials: np.ndarray, values: np.ndarray) -> list[np.ndarray]:
    """Pick the best few of the searched solutions that stand apart."""
    chosen: list[np.ndarray] = []
    padded = np.concatenate([[-np.inf], values, [-np.inf]])
    local = (values >= padded[:-2]) & (values >= padded[2:])
    high = np.flatnonzero(local & (values > values.max() - 2 * _RIVAL_GAP))
    for trial in trials[high[np.argsort(-values[high])]]:
        if all(np.abs(trial - other).max() > 0.08 for other in chosen):
            chosen.append(trial)
    return chosen[:4]


def _rivals(peaks: list[Peak], design: np.ndarray) -> list[Peak]:
    """Sort peaks from the highest, dropping repeats and those far below it."""
    peaks = sorted(peaks, key=lambda peak: -peak.derivatives.value)
    kept: list[Peak] = []
    for peak in peaks:
        apart = all(np.abs(design @ (peak.solution - k.solution)).max() > 0.02 for k in kept)
        if apart and peak.derivatives.value > peaks[0].derivatives.value - _RIVAL_GAP:
            kept.append(peak)
    return kept


def filled_magnitudes(magnitudes: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """Put a plausible value in each missing band; its variance removes it from the fit."""
    missing = np.isnan(magnitudes)
    if not missing.any():
        return magnitudes
    pattern = colors_to_magnitudes(typical)
    offsets = np.where(missing, 0, magnitudes - pattern)
    level = offsets.sum(axis=1, keepdims=True) / np.sum(~missing, axis=1, keepdims=True)
    return np.where(missing, level + pattern, magnitudes)


def ranked(keys: np.ndarray) -> np.ndarray:
    """Sort stars for `spread_over`: all of them, or enough if there are very many."""
    if len(keys) < 2 * _ENOUGH_RANKED:
        return np.argsort(keys)
    # The keys' own digits decide which are taken, so that the order of the rows cannot.
    scrambled = np.abs(keys) * 1e7 * np.pi % 1
    rows = np.flatnonzero(scrambled < _ENOUGH_RANKED / len(keys))
    if len(rows) < _ENOUGH_RANKED / 2:
        return np.argsort(keys)
    return rows[np.argsort(keys[rows])]


def _mixture(
    problem: Problem,
    magnitudes: np.ndarray,
    noise: Noise,
    centre: np.ndarray,
    depth: Depth | None = None,
    rows: np.ndarray | slice = _ALL,
) -> Mixture:
    """Give the posterior of some of a problem's stars, whose ``magnitudes`` have no gaps."""
    design, features = problem.design, None
    prior = np.zeros(design.shape[2])
    prior[problem.n_free :] = problem.extra_sigma**-2.0
    if problem.sightline is not None and depth is not None:
        features = problem.sightline.features(magnitudes[rows], depth)
    colors, variances = -np.diff(magnitudes[rows], axis=1), noise.variances(problem.errors[rows])
    nodes = problem.nodes.shifted(problem.base)
    return Mixture(colors, variances, nodes, design, prior, centre, features)
