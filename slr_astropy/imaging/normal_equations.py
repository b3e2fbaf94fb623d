"""The least-squares problem of many stars at once, in which only neighbours share any pixels.

`scene` says what is fitted. SciPy's sparse matrices could hold these equations, but their import
would add a tenth to the whole command.
"""

from typing import NamedTuple

import numpy as np

from ..support.neighbours import strips

#: The solver stops when its error has fallen to this share. The next step of the fit mends the rest.
_TOLERANCE = 1e-3
_MOST_ITERATIONS = 60


class NormalEquations(NamedTuple):
    """A symmetric matrix, as a block for each star and a block for each pair of neighbours."""

    #: Shape (stars, parameters, parameters).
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
        return cls(own.astype(float), first, second, shared)

    def times(self, vector: np.ndarray) -> np.ndarray:
        """Multiply by a vector of shape (stars, parameters)."""
        product = np.einsum("sab,sb->sa", self.own, vector)
        to_first = np.einsum("pab,pb->ap", self.shared, vector[self.second])
        to_second = np.einsum("pab,pa->bp", self.shared, vector[self.first])
        for parameter in range(vector.shape[1]):
            product[:, parameter] += np.bincount(self.first, to_first[parameter], len(vector))
            product[:, parameter] += np.bincount(self.second, to_second[parameter], len(vector))
        return product

    def solve(self, pull: np.ndarray) -> np.ndarray:
        """Give the vector that `times` turns into ``pull``, by conjugate gradients."""
        # Each star's own block solves an isolated star at once, and so is the preconditioner.
        inverse = np.linalg.inv(self.own)
        solution = np.zeros(pull.shape)
        left = pull.astype(float)
        direction = np.einsum("sab,sb->sa", inverse, left)
        error = np.sum(left * direction)
        goal = _TOLERANCE**2 * error
        for _ in range(_MOST_ITERATIONS):
            if error <= goal:
                break
            change = self.times(direction)
            curvature = np.sum(direction * change)
            if curvature <= 0:
                # Pairs that hardly overlap are left out, and a dense group may miss them.
                break
            solution += error / curvature * direction
            left -= error / curvature * change
            wanted = np.einsum("sab,sb->sa", inverse, left)
            new_error = np.sum(left * wanted)
            direction = wanted + new_error / error * direction
            error = new_error
        return solution

    def confusion(self) -> np.ndarray:
        """Give the factor by which its neighbours raise the variance of each star's first parameter.

        A neighbour whose parameters can mimic a share ρ² of it raises it by 1 / (1 - ρ²). That is
        exact for a pair, and the neighbours of a larger group are taken one by one.
        """
        inverse = np.linalg.inv(self.own)
        logarithm = np.zeros(len(self.own))
        sides = (
            (self.first, self.second, self.shared[:, 0, :]),
            (self.second, self.first, self.shared[:, :, 0]),
        )
        for star, neighbour, overlap in sides:
            mimicked = np.einsum("pa,pab,pb->p", overlap, inverse[neighbour], overlap)
            share = np.minimum(mimicked / self.own[star, 0, 0], 0.999)
            logarithm -= np.bincount(star, np.log1p(-share), len(logarithm))
        return np.exp(logarithm)
