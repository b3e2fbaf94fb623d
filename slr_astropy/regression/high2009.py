"""The fit of High et al. (2009): the least sum of distances to the locus."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.spatial import cKDTree

from ..errors import TooFewStarsError
from .selection import FEWEST_STARS

DEFAULT_RESAMPLES = 100
#: Added to each star's error, as the authors' program does, so that none is zero.
_ERROR_FLOOR = 0.005
_BLOCK = 2048


@dataclass(frozen=True)
class PaperFit:
    """Stars and a locus in instrumental colours; κ is ``base + directions @ solution``."""

    colors: np.ndarray
    color_errors: np.ndarray
    locus: cKDTree
    base: np.ndarray
    directions: np.ndarray
    weighted: bool

    def distances(self, solution: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give each star's distance to its locus point, and its error along it."""
        colors = self.colors[rows] - (self.base + self.directions @ solution)
        if self.weighted:
            nearest = self._least_weighted(colors, self.color_errors[rows] ** 2)
            distance = np.linalg.norm(colors - self.locus.data[nearest], axis=1)
        else:
            distance, nearest = self.locus.query(colors)
        along = (colors - self.locus.data[nearest]) / np.maximum(distance, 1e-12)[:, None]
        variance = np.sum((self.color_errors[rows] * along) ** 2, axis=1)
        return distance, np.sqrt(variance + _ERROR_FLOOR**2)

    def minimise(self, start: np.ndarray, picks: np.ndarray, tolerance: float) -> np.ndarray:
        """Run Nelder-Mead on the picked stars, which may repeat."""
        rows, counts = np.unique(picks, return_counts=True)

        def total(solution: np.ndarray) -> float:
            distance, error = self.distances(solution, rows)
            return counts @ (distance / error if self.weighted else distance)

        # SciPy's own first simplex scales with the start, which may be 0 or 30 mag.
        simplex = start + 0.02 * np.vstack([np.zeros(len(start)), np.eye(len(start))])
        options = {"initial_simplex": simplex, "xatol": tolerance, "fatol": np.inf}
        return minimize(total, start, method="Nelder-Mead", options=options).x

    def fit(
        self, start: np.ndarray, clip_distance: float, clip_sigma: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Fit, drop the stars far from the locus, and fit again; also give the stars kept."""
        rows = np.arange(len(self.colors))
        first = self.minimise(start, rows, 1e-5)
        distance, error = self.distances(first, rows)
        kept = rows[(distance <= clip_distance) & (distance <= clip_sigma * error)]
        if len(kept) < FEWEST_STARS:
            raise TooFewStarsError(
                f"Too few stars: {len(kept)} of {len(rows)} lie within {clip_sigma:g} errors of "
                "the locus. Check the bands and the errors, or use method='likelihood'."
            )
        return self.minimise(first, kept, 1e-5), kept

    def bootstrap(
        self,
        solution: np.ndarray,
        kept: np.ndarray,
        resamples: int,
        rng: np.random.Generator,
        report: Callable[[int], object],
    ) -> np.ndarray:
        """Refit resamples of the stars kept.

        Parameters
        ----------
        solution, kept
            What `fit` gave.
        resamples, rng
            How many to draw, and with what.
        report
            Is told how many more are done.
        """
        solutions = []
        for _ in range(resamples):
            solutions.append(self.minimise(solution, rng.choice(kept, len(kept)), 3e-4))
            report(1)
        return np.array(solutions)

    def _least_weighted(self, colors: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """Give each star's locus point of least distance over its error, which need not be the nearest."""
        points = self.locus.data

        def squares(weight: np.ndarray, stars: np.ndarray) -> np.ndarray:
            return (
                np.sum(weight * stars**2, axis=1)[:, None]
                - 2 * (weight * stars) @ points.T
                + weight @ points.T**2
            )

        nearest = []
        for start in range(0, len(colors), _BLOCK):
            block = colors[start : start + _BLOCK]
            weight = variances[start : start + _BLOCK] + _ERROR_FLOOR**2
            nearest.append(
                np.argmin(
                    squares(np.ones(block.shape), block) ** 2 / (squares(weight, block) + 1e-18),
                    axis=1,
                )
            )
        return np.concatenate(nearest)
