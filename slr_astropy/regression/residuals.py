"""Each star's pull on each band, from which any small change to its magnitudes can be fitted."""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from ..columns.bands import colors_to_magnitudes, difference_matrix
from ..support.robust import median
from .likelihood import ranked, spread_over
from .mixture import NU
from .stage import Stage

_MOST_STARS = 6000
#: Blobs in one stretch of the locus, within which the locus's own errors are taken to be constant.
_STRETCH = 4
#: The median χ² per direction of stars that scatter just as modelled, in two directions.
_MEDIAN_CHI2 = 0.7


@cache
def _pairs_to_bands(n_bands: int) -> np.ndarray:
    """Give the map from a flattened matrix over colours to the same matrix over bands."""
    return np.kron(difference_matrix(n_bands), difference_matrix(n_bands))


@dataclass(frozen=True)
class Residuals:
    """A sample of a stage's stars, each measured across the locus."""

    #: Their places among the stage's stars.
    rows: np.ndarray
    nearest: np.ndarray
    #: Each star's magnitudes as the locus and all its bands predict them, so with little noise.
    magnitudes: np.ndarray
    #: The squared distance from the locus in errors, per direction across it.
    chi2: np.ndarray
    #: The gradient of its log likelihood with respect to a dimming in each band, with shape
    #: (stars, bands), and the matching curvature, with shape (stars, bands, bands).
    score: np.ndarray
    information: np.ndarray

    @classmethod
    def of(cls, stage: Stage) -> "Residuals":
        """Measure a stage's stars.

        With r a star's colours less its nearest blob's, P their precision and t the locus's tangent:

            Q = P - P t t'P / (t'P t)
            score = w D'Q r
            information = w D'Q D

        Q is blind to a slide along the locus, D takes magnitudes to colours, and w is the Student-t
        weight.
        """
        posterior = stage.posterior
        problem, mixture, peak = posterior.problem, posterior.mixture, posterior.peaks[0]
        rows = np.arange(len(mixture.colors))
        if len(rows) > _MOST_STARS:
            rows = spread_over(ranked(mixture.colors.sum(axis=1)), _MOST_STARS)
        nearest, nodes = peak.derivatives.nearest[rows], problem.place(peak.solution)
        expected = nodes.expected(
            nearest, None if mixture.features is None else mixture.features[rows]
        )
        offsets = mixture.colors[rows] - expected
        precision, tangent = mixture.precisions(rows, nearest), nodes.tangent[nearest]
        along = np.einsum("nab,nb->na", precision, tangent)
        along /= np.sqrt(np.sum(along * tangent, axis=1, keepdims=True) + 1e-12)
        precision -= along[:, :, None] * along[:, None, :]
        pull = np.einsum("nab,nb->na", precision, offsets)
        distance = np.sum(pull * offsets, axis=1)
        seen = np.isfinite(problem.errors[rows])
        across = np.maximum(seen.sum(axis=1) - 2, 1)
        # Where the stars lie closer to the locus than its width allows, each says more.
        distance_unit = np.clip(median(distance / across) / _MEDIAN_CHI2, 0.4, 1)
        weight = (NU + across) / (NU + distance / distance_unit) / distance_unit

        difference = difference_matrix(seen.shape[1])
        in_bands = _pairs_to_bands(seen.shape[1])
        information = (precision.reshape(len(rows), -1) @ in_bands * weight[:, None]).reshape(
            -1, *[seen.shape[1]] * 2
        )
        pattern = colors_to_magnitudes(expected)
        say = 1 / (mixture.variances[rows] + 0.03**2)
        level = np.sum(
            say * np.nan_to_num(problem.magnitudes[rows] - pattern) * seen, axis=1
        ) / np.sum(say * seen, axis=1)
        return cls(
            rows,
            nearest,
            level[:, None] + pattern,
            distance / across,
            pull @ difference * weight[:, None],
            information,
        )

    def in_bands(self, bands: slice) -> "Residuals":
        """Give the same stars, for changes to only some of their bands."""
        return replace(
            self,
            magnitudes=self.magnitudes[:, bands],
            score=self.score[:, bands],
            information=self.information[:, bands, bands],
        )

    @cached_property
    def _stretches(self) -> np.ndarray:
        """Shape (stretches, stars): the weights that average over each stretch of the locus."""
        members = np.arange(self.nearest.max() // _STRETCH + 1)[:, None] == self.nearest // _STRETCH
        weight = members * np.trace(self.information, axis1=1, axis2=2)
        return weight / (weight.sum(axis=1, keepdims=True) + 1e-12)

    def centered(self, features: np.ndarray) -> np.ndarray:
        """Take from each feature its mean in each stretch of the locus.

        Blue stars are the brighter ones, so an error in the locus's shape would otherwise pass
        for a trend with magnitude.
        """
        return features - (self._stretches @ features)[self.nearest // _STRETCH]
