"""The straight line of a colour term, fitted with errors on both axes."""

from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from ..support.robust import Fit, biweight, least_squares, robust_fit, robust_sigma

#: Tukey's biweight ignores residuals beyond this many σ.
_CUT = 4.685
#: No comparison of two magnitudes is better than this.
_ERROR_FLOOR = 0.005


@dataclass(frozen=True)
class BandSample:
    """One band's matched stars, over all fields."""

    #: The standard colour, and instrumental less standard magnitude.
    color: np.ndarray
    difference: np.ndarray
    #: The variances of the difference and of the colour, and their covariance.
    noise: np.ndarray
    airmass: np.ndarray
    chip: np.ndarray
    #: Each field, and each chip in it, has a zeropoint of its own.
    group: np.ndarray

    def where(self, chosen: np.ndarray) -> "BandSample":
        """Give some of the stars."""
        return BandSample(*(values[chosen] for values in vars(self).values()))


class LineSummary(TypedDict):
    """How the stars lie about a fitted line, with binned medians for a figure."""

    n_stars: int
    n_outliers: int
    scatter: float
    mean_slope: float
    bin_colors: list[float]
    bin_differences: list[float]
    bin_scatter: list[float]


class _Line:
    """A line's current coefficients: b, then c if it is fitted, then each group's zeropoint."""

    def __init__(self, sample: BandSample, with_airmass: bool) -> None:
        self.sample = sample
        group = np.unique(sample.group, return_inverse=True)[1]
        self.n_slopes = 2 if with_airmass else 1
        self.powers = sample.airmass[:, None] ** np.arange(self.n_slopes)
        self.levels = np.eye(group.max() + 1)[group]
        medians = [np.median(sample.difference[group == label]) for label in range(group.max() + 1)]
        self._move_to(np.append(np.zeros(self.n_slopes), medians))

    def _design(self, color: np.ndarray) -> np.ndarray:
        return np.hstack([color[:, None] * self.powers, self.levels])

    def _move_to(self, coefficients: np.ndarray) -> None:
        self.coefficients = coefficients
        self.slope = self.powers @ coefficients[: self.n_slopes]
        self.miss = self.sample.difference - self._design(self.sample.color) @ coefficients
        of_difference, of_color, shared = self.sample.noise.T
        variance = of_difference + self.slope**2 * of_color - 2 * self.slope * shared
        self.sigma = np.sqrt(variance + _ERROR_FLOOR**2)
        self.scale = max(robust_sigma(self.miss / self.sigma), 1e-6)

    def solve(self, weight: np.ndarray) -> Fit:
        """Take one Gauss-Newton step."""
        # Each star's best estimate of its true colour; the measured one would flatten the slope.
        _, of_color, shared = self.sample.noise.T
        drift = self.miss * (self.slope * of_color - shared) / self.sigma**2
        design = self._design(self.sample.color + drift / max(self.scale, 1) ** 2)
        step = least_squares(design, self.miss, weight / (self.sigma * self.scale) ** 2)
        self._move_to(self.coefficients + step.coefficients)
        return Fit(self.coefficients, self.pulls(), step.covariance)

    def pulls(self) -> np.ndarray:
        """Give each star's residual over its error."""
        return self.miss / self.sigma / self.scale


def fit_line(sample: BandSample, with_airmass: bool) -> tuple[np.ndarray, np.ndarray, LineSummary]:
    """Fit b (and c) with a zeropoint per group; give them, their covariance and a summary."""
    line = _Line(sample, with_airmass)
    # Start with weights that cannot lock on to a wrong line, then ignore the outliers.
    weight = 1 / np.hypot(1, line.pulls())
    _, weight = robust_fit(line.solve, lambda fit: 1 / np.hypot(1, fit.residuals), weight, 15)
    fit, weight = robust_fit(line.solve, lambda fit: biweight(fit.residuals / _CUT), weight, 25)
    size = line.n_slopes
    kept = np.flatnonzero(weight > 0)
    kept = kept[np.argsort(sample.color[kept])]
    levelled = sample.difference - line.levels @ fit.coefficients[size:]
    bins = np.array_split(kept, min(25, max(1, len(kept) // 4)))
    summary = LineSummary(
        n_stars=len(kept),
        n_outliers=len(weight) - len(kept),
        scatter=robust_sigma(line.miss[kept]),
        mean_slope=float(np.mean(line.slope)),
        bin_colors=[float(np.median(sample.color[rows])) for rows in bins],
        bin_differences=[float(np.median(levelled[rows])) for rows in bins],
        bin_scatter=[robust_sigma(line.miss[rows]) for rows in bins],
    )
    # The biweight's weights overstate its precision by about this factor.
    return fit.coefficients[:size], 1.1 * fit.covariance[:size, :size], summary
