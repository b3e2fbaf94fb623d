"""The locus as a chain of blobs, each stretched along it so that about thirty suffice."""

from typing import NamedTuple

import numpy as np

from ..locus.curve import Curve
from ..locus.population import Population

NODE_SPACING = 0.1
#: This share of stars ignores the population, so that an odd selection cannot pull far.
_UNFORESEEN = 0.1


class Nodes(NamedTuple):
    """The blobs along a locus, in instrumental colours before κ is added."""

    mean: np.ndarray
    covariance: np.ndarray
    log_weight: np.ndarray
    #: The unit vector along the locus.
    tangent: np.ndarray
    #: Shape (blobs, locus points): averages anything known along the locus over each blob.
    kernel: np.ndarray
    #: Per unit of each feature of the population: the change of the colours, with shape
    #: (blobs, colours, features), and that of `log_weight`.
    drift: np.ndarray | None = None
    weight_drift: np.ndarray | None = None

    @classmethod
    def along(cls, locus: Curve, population: Population | None = None) -> "Nodes":
        """Place blobs evenly along a locus."""
        colors = locus.colors
        arc = np.append(0, np.cumsum(np.linalg.norm(np.diff(colors, axis=0), axis=1)))
        centres = np.linspace(0, arc[-1], max(3, round(arc[-1] / NODE_SPACING) + 1))
        kernel = np.exp(-0.5 * ((centres[:, None] - arc) / (0.6 * centres[1])) ** 2)
        kernel *= np.maximum(locus.density, 1e-9) / kernel.sum(axis=0)
        weight = kernel.sum(axis=1)
        kernel /= weight[:, None]
        mean = kernel @ colors
        spread = colors - mean[:, None]
        covariance = (spread.transpose(0, 2, 1) * kernel[:, None]) @ spread
        covariance += _averaged(kernel, locus.covariance)
        tangent = np.gradient(mean, axis=0)
        tangent /= np.linalg.norm(tangent, axis=1, keepdims=True)
        nodes = cls(mean, covariance, np.log(weight / weight.sum()), tangent, kernel)
        if population is None:
            return nodes
        drift = -np.diff(_averaged(kernel, population.drift), axis=1)
        return nodes._replace(drift=drift, weight_drift=kernel @ population.log_density)

    def log_weights(self, features: np.ndarray | None) -> np.ndarray:
        """Give the logarithm of each blob's share, for stars with these features: (blobs, stars)."""
        if features is None or self.weight_drift is None:
            return self.log_weight[:, None]
        usual = np.exp(self.log_weight, dtype="f4")[:, None]
        weight = usual * np.exp(self.weight_drift.astype("f4") @ features.T.astype("f4"))
        weight *= (1 - _UNFORESEEN) / weight.sum(axis=0)
        return np.log(weight + _UNFORESEEN * usual)

    def expected(self, nearest: np.ndarray, features: np.ndarray | None) -> np.ndarray:
        """Give the colours of each star's ``nearest`` blob, for a star with its features."""
        if features is None or self.drift is None:
            return self.mean[nearest]
        return self.mean[nearest] + np.einsum("ncf,nf->nc", self.drift[nearest], features)

    def shifted(self, shift: np.ndarray) -> "Nodes":
        """Give the blobs moved by ``shift``."""
        return self._replace(mean=self.mean + shift)


def _averaged(kernel: np.ndarray, along: np.ndarray) -> np.ndarray:
    """Average an array, whose first axis runs along the locus, over each blob."""
    return (kernel @ along.reshape(len(along), -1)).reshape(-1, *along.shape[1:])
