"""The least-squares problem of many stars at once, in which only neighbours share any pixels.

`scene` says what is fitted. SciPy's sparse matrices could hold these equations, but their import
would add a tenth to the whole command.
"""

from typing import NamedTuple

import numpy as np

from ..support.neighbours import strips

#: The solver stops when its error has fallen to this share. A close pair needs it so small.
_TOLERANCE = 1e-5
#: A crowd gets no more iterations than this, which settle all but its closest pairs.
_MOST_ITERATIONS = 25
#: A neighbour whose flux is less correlated than this with a star's costs it under 2% in error.
_LEAST_CORRELATION = 0.07


class Solution(NamedTuple):
    """What the equations give."""

    #: Shape (parameters, stars).
    step: np.ndarray
    #: The factor by which its neighbours raise the variance of each star's first parameter, its flux.
    confusion: np.ndarray


class NormalEquations(NamedTuple):
    """A symmetric matrix, as a block for each star and a block for each pair of neighbours."""

    #: Shape (parameters, parameters, stars), since NumPy is quickest along a long last axis.
    own: np.ndarray
    #: The two stars of each pair, and their block: rows for the first, columns for the second.
    first: np.ndarray
    second: np.ndarray
    shared: np.ndarray

    @classmethod
    def of(
        cls, columns: np.ndarray, centers: np.ndarray, first: np.ndarray, second: np.ndarray
    ) -> "NormalEquations":
        """Multiply the design matrix by itself.

        Parameters
        ----------
        columns : `numpy.ndarray`
            Shape (stars, parameters, side, side): what each parameter adds to each pixel of its
            star's stamp, over that pixel's error.
        centers : `numpy.ndarray`
            The (x, y) of each stamp's middle pixel, as whole numbers.
        first, second : `numpy.ndarray`
            The pairs of stars whose stamps overlap, each pair once.
        """
        n_stars, n_parameters, side, _ = columns.shape
        flat = columns.reshape(n_stars, n_parameters, -1)
        own = flat @ flat.transpose(0, 2, 1)

        # With a border of zeros, every pixel of one stamp can be looked up in the other.
        bordered = np.pad(columns.transpose(0, 2, 3, 1), ((0, 0), (1, 1), (1, 1), (0, 0)))
        bordered = bordered.reshape(-1, n_parameters)
        shared = np.zeros((len(first), n_parameters, n_parameters))
        for pairs in strips((len(first), side * side)):
            offsets = centers[first[pairs]] - centers[second[pairs]]
            along = np.clip(offsets[..., None] + np.arange(1, side + 1), 0, side + 1)
            rows = second[pairs, None] * (side + 2) + along[:, 1]
            pixels = rows[:, :, None] * (side + 2) + along[:, 0, None]
            theirs = bordered.take(pixels.reshape(len(pixels), -1), axis=0)
            shared[pairs] = flat[first[pairs]] @ theirs
        return cls(_stars_last(own), first, second, _stars_last(shared))

    def times(self, vector: np.ndarray) -> np.ndarray:
        """Multiply by a vector of shape (parameters, stars)."""
        product = np.einsum("abs,bs->as", self.own, vector)
        to_first = np.einsum("abp,bp->ap", self.shared, vector.take(self.second, axis=1))
        to_second = np.einsum("abp,ap->bp", self.shared, vector.take(self.first, axis=1))
        for row, of_first, of_second in zip(product, to_first, to_second):
            row += np.bincount(self.first, of_first, len(row))
            row += np.bincount(self.second, of_second, len(row))
        return product

    def solve(self, pull: np.ndarray) -> Solution:
        """Find the vector that `times` turns into ``pull``, by conjugate gradients."""
        # Each star's own block solves an isolated star at once, and so is the preconditioner.
        inverse = _stars_last(np.linalg.inv(self.own.transpose(2, 0, 1)))
        step = np.zeros(pull.shape)
        left = np.array(pull, float, order="C")
        direction = np.einsum("abs,bs->as", inverse, left)
        error = np.vdot(left, direction)
        goal = _TOLERANCE**2 * error
        for _ in range(_MOST_ITERATIONS):
            if error <= goal:
                break
            change = self.times(direction)
            curvature = np.vdot(direction, change)
            step += error / curvature * direction
            left -= error / curvature * change
            wanted = np.einsum("abs,bs->as", inverse, left)
            new_error = np.vdot(left, wanted)
            direction = wanted + new_error / error * direction
            error = new_error
        return Solution(step, self._confusion(inverse))

    def _confusion(self, inverse: np.ndarray) -> np.ndarray:
        """Give `Solution.confusion`, from the ``inverse`` of each star's own block.

        Freeing a neighbour leaves a star the block own - shared × inverse × sharedᵀ, whose inverse
        holds its variances. That is exact for a pair, and a larger group is taken pair by pair.
        """
        logarithm = np.zeros(self.own.shape[-1])
        correlation = self.shared[0, 0] / np.sqrt(
            self.own[0, 0, self.first] * self.own[0, 0, self.second]
        )
        matters = np.abs(correlation) > _LEAST_CORRELATION
        first = self.first[matters]
        second = self.second[matters]
        shared = self.shared[..., matters].transpose(2, 0, 1)
        for star, neighbour, block in ((first, second, shared), (second, first, shared.mT)):
            taken = block @ inverse[..., neighbour].transpose(2, 0, 1) @ block.mT
            left = self.own[..., star].transpose(2, 0, 1) - taken
            factor = np.linalg.inv(left)[:, 0, 0] / inverse[0, 0, star]
            logarithm += np.bincount(star, np.log(np.fmax(factor, 1)), len(logarithm))
        return np.exp(logarithm)


def _stars_last(blocks: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(blocks.transpose(1, 2, 0), float)
