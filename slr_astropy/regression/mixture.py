"""The likelihood of stars' colours, summed along the locus.

The locus is a chain of Student-t blobs.
A star's squared distance to a blob is a quadratic in the blob's shift. Its coefficients are
computed once, so every later evaluation, for any number of trial solutions, is a matrix product.
"""

import copy
from collections.abc import Iterable, Iterator
from functools import cache
from math import lgamma
from typing import NamedTuple

import numpy as np

from ..locus.curve import Curve
from ..locus.population import Population

#: The distance between blobs, in mag.
NODE_SPACING = 0.1
#: With a reference the arc grows with the number of bands, so blobs are this many points apart.
_POINTS_PER_NODE = 3
#: This share of stars ignores the population, so that an odd selection cannot pull far.
_UNFORESEEN = 0.1
#: Degrees of freedom of the Student-t tails.
NU = 6.0
#: A missing band has this variance, in mag², which removes it from every colour.
MISSING_VARIANCE = 1e3
_OUTLIER_SHARE = 0.2
#: Stars are taken this many at a time.
_CHUNK = 1024
#: Their terms are kept between evaluations, for up to this many stars.
_MOST_CACHED = 2**16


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
    def along(
        cls, locus: Curve, population: Population | None = None, widths: np.ndarray | None = None
    ) -> "Nodes":
        """Place blobs evenly along a locus.

        Each locus point j is shared among the blobs k by a Gaussian in arc length, times its
        density. With those weights K[k, j], normalised over j:

            mean = Σ K c
            covariance = Σ K [(c - mean)(c - mean)' + the point's own covariance]

        A fit to a reference gives those covariances as ``widths``: (points, colours, colours).
        """
        colors = locus.colors
        arc = np.append(0, np.cumsum(np.linalg.norm(np.diff(colors, axis=0), axis=1)))
        if widths is not None:
            arc = np.arange(len(colors)) * NODE_SPACING / _POINTS_PER_NODE
        centres = np.linspace(0, arc[-1], max(3, round(arc[-1] / NODE_SPACING) + 1))
        kernel = np.exp(-0.5 * ((centres[:, None] - arc) / (0.6 * centres[1])) ** 2)
        kernel *= np.maximum(locus.density, 1e-9) / kernel.sum(axis=0)
        weight = kernel.sum(axis=1)
        kernel /= weight[:, None]
        mean = kernel @ colors
        spread = colors - mean[:, None]
        covariance = (spread.transpose(0, 2, 1) * kernel[:, None]) @ spread
        covariance += averaged(kernel, locus.covariance if widths is None else widths)
        tangent = np.gradient(mean, axis=0)
        tangent /= np.maximum(np.linalg.norm(tangent, axis=1, keepdims=True), 1e-9)
        nodes = cls(mean, covariance, np.log(weight / weight.sum()), tangent, kernel)
        if population is None:
            return nodes
        drift = -np.diff(averaged(kernel, population.drift), axis=1)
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


def averaged(kernel: np.ndarray, along: np.ndarray) -> np.ndarray:
    """Average an array, whose first axis runs along the locus, over each blob."""
    return (kernel @ along.reshape(len(along), -1)).reshape(-1, *along.shape[1:])


def invert(matrix: list[list[np.ndarray]]) -> tuple[list[list[np.ndarray]], np.ndarray]:
    """Invert many small symmetric matrices, given entry by entry; also give the determinants.

    Sweeping whole arrays is some thirty times faster than `numpy.linalg.inv` on 3 × 3 blocks.
    """
    size = len(matrix)
    if size == 3:
        return _invert_three(matrix)
    entry = [row[:] for row in matrix]
    determinant = np.ones(())
    for pivot in range(size):
        determinant = determinant * entry[pivot][pivot]
        reciprocal = 1 / entry[pivot][pivot]
        others = [index for index in range(size) if index != pivot]
        scaled = {index: entry[index][pivot] * reciprocal for index in others}
        for place, row in enumerate(others):
            for column in others[place:]:
                value = entry[row][column] - scaled[row] * entry[column][pivot]
                entry[row][column] = entry[column][row] = value
        for row in others:
            entry[row][pivot] = entry[pivot][row] = scaled[row]
        entry[pivot][pivot] = -reciprocal
    return [[-value for value in row] for row in entry], determinant


def _invert_three(matrix: list[list[np.ndarray]]) -> tuple[list[list[np.ndarray]], np.ndarray]:
    """Use cofactors for the usual three colours, which halves the work."""
    (a, b, c), (_, d, e), (_, _, f) = matrix
    parts = [
        d * f - e * e,
        c * e - b * f,
        b * e - c * d,
        a * f - c * c,
        b * c - a * e,
        a * d - b * b,
    ]
    determinant = a * parts[0] + b * parts[1] + c * parts[2]
    reciprocal = 1 / determinant
    a, b, c, d, e, f = (part * reciprocal for part in parts)
    return [[a, b, c], [b, d, e], [c, e, f]], determinant


def _dot(first: Iterable[np.ndarray], second: Iterable[np.ndarray]) -> np.ndarray:
    """Add up products of whole arrays."""
    total, *others = map(np.multiply, first, second)
    for product in others:
        total += product
    return total


def add_noise(width: np.ndarray, variances: np.ndarray) -> list[list[np.ndarray]]:
    """Add, entry by entry, the covariance that independent bands give adjacent colours.

    ``width`` has the colours on its first two axes, and ``variances`` the bands on its first.
    """
    total = [list(row) for row in width]
    for color in range(len(width)):
        total[color][color] = width[color, color] + (variances[color] + variances[color + 1])
        if color:
            shared = width[color, color - 1] - variances[color]
            total[color][color - 1] = total[color - 1][color] = shared
    return total


@cache
def _layout(size: int) -> tuple[tuple[np.ndarray, ...], np.ndarray, np.ndarray]:
    """Give P's upper triangle, how often each entry counts, and its place in a `_Chunk`."""
    upper = np.triu_indices(size)
    square = np.zeros((size, size), dtype=int)
    square[upper] = square.T[upper] = 1 + size + np.arange(len(upper[0]))
    return upper, np.where(upper[0] == upper[1], 1.0, 2.0), square


@cache
def _log_constants(size: int) -> np.ndarray:
    """Give the logarithm of a blob's normalisation, for each number of missing bands."""
    missing = np.arange(size + 2)
    gammas = [lgamma((NU + size - count) / 2) - lgamma(NU / 2) for count in missing]
    return (
        gammas - (size - missing) / 2 * np.log(NU * np.pi) + missing / 2 * np.log(MISSING_VARIANCE)
    )


class _Chunk(NamedTuple):
    rows: slice
    #: Shape (nodes, terms, stars): r'Pr, then Pr, then the upper triangle of P.
    terms: np.ndarray
    log_norm: np.ndarray
    exponent: np.ndarray
    outlier: np.ndarray


class Derivatives(NamedTuple):
    """The log posterior at one solution, with all that Newton's method and the errors need."""

    value: float
    gradient: np.ndarray
    #: Minus the Hessian.
    information: np.ndarray
    #: The matrix of an EM step, which is always positive definite.
    bound: np.ndarray
    #: The sum over stars of the outer product of their gradients.
    scatter: np.ndarray
    nearest: np.ndarray
    membership: np.ndarray


class Mixture:
    """The log posterior of parameters that move the blobs linearly.

    Parameters
    ----------
    colors : `numpy.ndarray`
        Shape (stars, colours), all finite.
    variances : `numpy.ndarray`
        Shape (stars, bands); `MISSING_VARIANCE` where a band is missing.
    nodes : `Nodes`
        The blobs when all parameters are zero.
    design : `numpy.ndarray`
        Shape (nodes, colours, parameters): how far each parameter moves each blob.
    prior : `numpy.ndarray`
        The precision of each parameter's Gaussian prior; zero is flat.
    centre : `numpy.ndarray`
        A rough solution. Expanding about it keeps single precision accurate.
    features : `numpy.ndarray`, optional
        Shape (stars, features): what the population's model is to know of each star.
    """

    def __init__(
        self,
        colors: np.ndarray,
        variances: np.ndarray,
        nodes: Nodes,
        design: np.ndarray,
        prior: np.ndarray,
        centre: np.ndarray,
        features: np.ndarray | None = None,
    ) -> None:
        self.colors, self.variances, self.features = colors, variances, features
        self.nodes = nodes.shifted(design @ centre)
        self.design, self.prior, self.centre = design, prior, centre
        self._size = colors.shape[1]
        self._upper, self._doubled, self._square = _layout(self._size)
        self._cache: dict[int, _Chunk] = {}

    def _chunks(self) -> Iterator[_Chunk]:
        for start in range(0, len(self.colors), _CHUNK):
            chunk = self._cache.get(start) or self._expand(slice(start, start + _CHUNK))
            if len(self.colors) <= _MOST_CACHED:
                self._cache[start] = chunk
            yield chunk

    def _expand(self, rows: slice) -> _Chunk:
        size, variances = self._size, self.variances[rows]
        # Single precision is twice as fast, but cannot hold a missing band beside a good one.
        kind = "f4" if size <= 3 and variances.max() < 1 else "f8"
        width = self._widths(rows).astype(kind, copy=False)
        precision, determinant = invert(add_noise(width, np.ascontiguousarray(variances.T, kind)))
        origin = self.nodes.mean[0]
        stars = np.ascontiguousarray((self.colors[rows] - origin).T, kind)
        residual = stars[:, None] - (self.nodes.mean - origin).T[..., None].astype(kind)
        features = None if self.features is None else self.features[rows]
        if features is not None and self.nodes.drift is not None:
            residual -= self.nodes.drift.transpose(1, 0, 2).astype(kind) @ features.T.astype(kind)
        terms = np.empty(
            (len(self.nodes.mean), 1 + size + len(self._doubled), len(variances)), "f4"
        )
        pulls = [_dot(row, residual) for row in precision]
        terms[:, 0] = _dot(pulls, residual)
        for index, pull in enumerate(pulls):
            terms[:, 1 + index] = pull
        for row, column in zip(*self._upper):
            terms[:, self._square[row, column]] = precision[row][column]

        missing = np.sum(variances >= MISSING_VARIANCE, axis=1)
        log_norm = (-0.5 * np.log(determinant)).astype("f4", copy=False)
        log_norm += self._log_weights(rows)
        log_norm += _log_constants(size)[missing].astype("f4")
        # Outliers are spread evenly over about a magnitude in each colour.
        outlier = np.full(len(variances), _OUTLIER_SHARE, "f4")
        exponent = ((NU + size - missing) / 2).astype("f4")
        return _Chunk(rows, terms, log_norm[:, None], exponent, outlier)

    def _widths(self, rows: slice) -> np.ndarray:
        """Give the blobs' covariances for some stars: (colours, colours, nodes, stars or one)."""
        return self.nodes.covariance.transpose(1, 2, 0)[..., None]

    def _log_weights(self, rows: slice) -> np.ndarray:
        return self.nodes.log_weights(None if self.features is None else self.features[rows])

    def widths_at(self, rows: np.ndarray, nearest: np.ndarray) -> np.ndarray:
        """Give the covariance of some stars' ``nearest`` blobs: (stars, colours, colours)."""
        return self.nodes.covariance[nearest]

    def by_blob(self, trials: np.ndarray) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Yield some stars, their density in each blob (nodes, trials, stars), and that as outliers."""
        powers = self._shifts(trials)[1]
        for chunk in self._chunks():
            yield chunk.rows, self._densities(chunk, powers)[1], chunk.outlier

    def _shifts(self, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give each blob's shift and the matching powers, both (nodes, trials, ...)."""
        shift = (trials - self.centre) @ self.design.transpose(0, 2, 1)
        powers = np.empty((*shift.shape[:2], 1 + self._size + len(self._doubled)), "f4")
        powers[..., 0] = 1 / NU
        powers[..., 1 : 1 + self._size] = shift * (-2 / NU)
        first, second = (shift.take(index, axis=2) for index in self._upper)
        powers[..., 1 + self._size :] = first * second * (self._doubled / NU)
        return shift, powers

    @staticmethod
    def _densities(chunk: _Chunk, powers: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give 1 + distance²/ν and the density of each blob, and each star's total density."""
        stretch = powers @ chunk.terms
        stretch += 1
        density = np.log(stretch)
        density *= -chunk.exponent
        density += chunk.log_norm
        np.exp(density, out=density)
        return stretch, density, density.sum(axis=0) + chunk.outlier

    def _log_prior(self, trials: np.ndarray) -> np.ndarray:
        return -0.5 * trials**2 @ self.prior

    def value(self, trials: np.ndarray) -> np.ndarray:
        """Give the log posterior of each row of ``trials``."""
        powers = self._shifts(trials)[1]
        totals = (self._densities(chunk, powers)[2] for chunk in self._chunks())
        return self._log_prior(trials) + sum(np.log(t).sum(axis=1, dtype=float) for t in totals)

    def slope(
        self, trials: np.ndarray, counts: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give the value, the gradient and the EM matrix of each row of ``trials``.

        ``counts``, of shape (trials, stars), says how often each star is counted.
        """
        shift, powers = self._shifts(trials)
        value, sums = self._log_prior(trials), np.zeros(powers.shape)
        for chunk in self._chunks():
            stretch, weight, total = self._densities(chunk, powers)
            times = np.float32(1) if counts is None else counts[:, chunk.rows].astype("f4")
            value += (times * np.log(total)).sum(axis=1, dtype=float)
            weight /= stretch
            weight *= times * (2 / NU) * chunk.exponent / total
            sums += weight @ chunk.terms.transpose(0, 2, 1)
        precision = sums.take(self._square, axis=2)
        pull = sums[..., 1 : 1 + self._size] - np.einsum("ktab,ktb->kta", precision, shift)
        gradient = (pull @ self.design).sum(axis=0) - trials * self.prior
        # Contract the design with itself first: it does not depend on the trial.
        pairs = self.design[:, :, None, :, None] * self.design[:, None, :, None, :]
        by_trial = precision.swapaxes(0, 1).reshape(len(trials), -1)
        bound = (by_trial @ pairs.reshape(by_trial.shape[1], -1)).reshape(-1, *pairs.shape[3:])
        return value, gradient, bound + np.diag(self.prior)

    def derivatives(self, solution: np.ndarray) -> Derivatives:
        """Give the exact first and second derivatives at one solution.

        For star n and blob k, with offset r and precision P, let s = 1 + r'Pr/ν and let p be the
        blob's share of the star. With the weight w = p (ν + colours) / (ν s) and the pull
        u = D'Pr on the parameters, where D is the blob's design:

            gradient = Σ w u
            bound = Σ w D'PD
            information = bound - Σ w (ν + colours + 2) / (ν s) u u' + Σₙ (Σₖ w u)(Σₖ w u)'

        Each also has the prior's share. Inside, arrays have the shape (nodes, ..., stars).
        """
        shift, powers = self._shifts(solution[None])
        size, n_nodes, n_parameters = self._size, len(shift), len(solution)
        # One matrix takes a star's terms to its pull P(r - shift) on each parameter.
        to_pull, each = np.zeros((n_nodes, size, powers.shape[2])), np.arange(size)
        to_pull[:, each, 1 + each] = 1
        to_pull[:, each[:, None], self._square] = -shift
        to_pull = (self.design.transpose(0, 2, 1) @ to_pull).astype("f4")

        value, gradient = float(self._log_prior(solution)), -solution * self.prior
        curvature, scatter = np.zeros((2, n_parameters, n_parameters))
        sums = np.zeros((n_nodes, powers.shape[2]))
        nearest, membership = np.empty(len(self.colors), int), np.empty(len(self.colors))
        for chunk in self._chunks():
            stretch, density, total = self._densities(chunk, powers)
            value += np.log(total).sum(dtype=float)
            nearest[chunk.rows] = density[:, 0].argmax(axis=0)
            membership[chunk.rows] = 1 - chunk.outlier / total[0]
            weight = density / stretch
            weight *= 2 / NU * chunk.exponent / total
            pulls = to_pull @ chunk.terms
            weighted = pulls * weight
            scores = weighted.sum(axis=0).astype(float)
            gradient += scores.sum(axis=1)
            scatter += scores @ scores.T
            sums += (weight @ chunk.terms.transpose(0, 2, 1))[:, 0]
            weighted *= 2 / NU * (chunk.exponent + 1) / stretch
            curvature += (weighted @ pulls.transpose(0, 2, 1)).sum(axis=0)
        bound = (self.design.transpose(0, 2, 1) @ sums[:, self._square] @ self.design).sum(axis=0)
        bound += np.diag(self.prior)
        information = bound - curvature + scatter
        return Derivatives(value, gradient, information, bound, scatter, nearest, membership)

    def extended(self, design: np.ndarray, precision: float) -> "Mixture":
        """Give the same stars with more parameters, whose priors have this precision."""
        other, more = copy.copy(self), design.shape[2]
        other.design = np.dstack([self.design, design])
        other.prior = np.append(self.prior, np.full(more, precision))
        other.centre = np.append(self.centre, np.zeros(more))
        return other

    def precisions(self, rows: np.ndarray, nearest: np.ndarray) -> np.ndarray:
        """Give the inverse covariance of some stars' colours about their ``nearest`` blobs."""
        width = self.widths_at(rows, nearest).transpose(1, 2, 0)
        return np.array(invert(add_noise(width, self.variances[rows].T))[0]).transpose(2, 0, 1)


class DustyMixture(Mixture):
    """The same posterior, for stars that each have their own dust and their own odds of each blob.

    The stars' expected E(B-V) is among their features. Its variance stretches each blob along the
    reddening.
    """

    #: Shape (nodes, colours): the change of each blob for one unit of E(B-V).
    reddening: np.ndarray
    #: Each star's variance of E(B-V), and the logarithm of each blob's share: (nodes, stars).
    ebv_variance: np.ndarray
    log_shares: np.ndarray

    def _widths(self, rows: slice) -> np.ndarray:
        outer = self.reddening.T[:, None] * self.reddening.T
        return super()._widths(rows) + outer[..., None] * self.ebv_variance[rows]

    def _log_weights(self, rows: slice) -> np.ndarray:
        return self.log_shares[:, rows]

    def widths_at(self, rows: np.ndarray, nearest: np.ndarray) -> np.ndarray:
        """Give the covariance of some stars' ``nearest`` blobs: (stars, colours, colours)."""
        spread = self.reddening[nearest] * np.sqrt(self.ebv_variance[rows, None])
        return self.nodes.covariance[nearest] + spread[:, :, None] * spread[:, None]
