"""Maps from one list's plane to another's, or to the sky, and their fit to paired stars.

`registration` and the plate solver find the pairs, and every frame's place is one of these maps.
"""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..support.robust import Fit, cauchy_weight, least_squares, polynomial_terms, robust_fit
from ..support.sky import from_plane, to_plane

#: The highest order that a WCS in the TPV convention can hold.
HIGHEST_ORDER = 7
#: The distortion of a telescope is cubic. Only a wide lens needs more.
_CUBIC = 3
#: With fewer pairs than this for each term, a polynomial would follow their noise.
_PAIRS_PER_TERM = 2.5
#: A turn or a change of scale must lower the misses by 1%. Each order of distortion must lower them
#: by 8% more, since it does harm beyond the stars that it was fitted to.
_COST_OF_LINEAR = 1.01
_COST_PER_ORDER = 1.08
#: Misses below this share of the match radius, about 0.02 pixels, are not worth mending.
_NEGLIGIBLE_MISS = 0.01
_NEWTON_STEPS = 12


@dataclass(frozen=True)
class Warp:
    """A linear map plus a small polynomial, from one list's plane to the reference's."""

    matrix: np.ndarray = field(default_factory=lambda: np.eye(2))
    shift: np.ndarray = field(default_factory=lambda: np.zeros(2))
    order: int = 0
    #: Shape (terms, 2). The polynomial is in (point - centre) / scale.
    coefficients: np.ndarray = field(default_factory=lambda: np.zeros((1, 2)))
    centre: np.ndarray = field(default_factory=lambda: np.zeros(2))
    scale: float = 1.0

    @classmethod
    def fitted(cls, points: np.ndarray, mapped: np.ndarray, order: int) -> "Warp":
        """Fit the warp, of this order or at least the first, that takes points to their partners."""
        ones = np.ones(len(points))
        linear = least_squares(polynomial_terms(points, 1), mapped, ones)
        warp = cls(linear.coefficients[1:].T, linear.coefficients[0]).about(points, max(order, 1))
        distortion = least_squares(warp.terms(points), linear.residuals, ones, prior=1e-9)
        return replace(warp, coefficients=distortion.coefficients)

    @classmethod
    def similar(cls, points: np.ndarray, mapped: np.ndarray, is_mirrored: bool) -> "Warp":
        """Fit the shift, turn and scale that take two or more points to their partners.

        In complex numbers that map is a z + b, and a mirror takes the conjugate of z first.
        """
        ours = as_complex(points)
        if is_mirrored:
            ours = ours.conj()
        theirs = as_complex(mapped)
        centred = ours - ours.mean()
        turn = np.vdot(centred, theirs) / np.vdot(centred, centred)
        matrix = np.array([[turn.real, -turn.imag], [turn.imag, turn.real]])
        if is_mirrored:
            matrix[:, 1] *= -1
        return cls(matrix, as_points(theirs.mean() - turn * ours.mean()))

    def about(self, points: np.ndarray, order: int) -> "Warp":
        """Give the linear part, with a polynomial of zeros that is scaled to suit some points."""
        return Warp(
            matrix=self.matrix,
            shift=self.shift,
            order=order,
            coefficients=np.zeros((count_terms(order), 2)),
            centre=points.mean(axis=0),
            scale=float(np.ptp(points, axis=0).max()) / 2 + 1e-9,
        )

    @property
    def magnification(self) -> float:
        """The length, in the reference's plane, of one unit of the list's."""
        return float(np.sqrt(abs(np.linalg.det(self.matrix))))

    def terms(self, points: np.ndarray) -> np.ndarray:
        """Give the polynomial's terms. The curved ones stay level far from where it was fitted."""
        scaled = (points - self.centre) / self.scale
        # The higher the order, the sooner it runs wild.
        limit = 2.0 if self.order <= _CUBIC else 1.3
        terms = polynomial_terms(np.clip(scaled, -limit, limit), self.order)
        if self.order > 0:
            # An error of turn or scale goes on growing, however far from the stars that showed it.
            terms[:, : count_terms(1)] = polynomial_terms(scaled, 1)
        return terms

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Map points to the reference's plane."""
        return points @ self.matrix.T + self.shift + self.terms(points) @ self.coefficients

    def undo(self, mapped: np.ndarray) -> np.ndarray:
        """Map points back from the reference's plane, by Newton's method."""
        linear = (mapped - self.shift - self.coefficients[0]) @ np.linalg.inv(self.matrix).T
        if self.order == 0:
            return linear
        step = 1e-4 * self.scale
        good_enough = 1e-3 * step * self.magnification
        points = linear
        for _ in range(_NEWTON_STEPS):
            here = self(points)
            miss = mapped - here
            is_lost = np.abs(miss).max(axis=1, initial=0) > good_enough
            if not is_lost.any():
                break
            slopes = [(self(points + nudge) - here) / step for nudge in step * np.eye(2)]
            jacobian = np.nan_to_num(np.stack(slopes, axis=2)) + 1e-9 * self.matrix
            points = points + np.linalg.solve(jacobian, miss[..., None])[..., 0]
        # Far outside its stars a polynomial may fold, and then has no inverse.
        return np.where(is_lost[:, None], linear, points)


class SkyMap(NamedTuple):
    """A map from a list's plane to the sky: a warp to arcseconds about a centre."""

    center: np.ndarray
    warp: Warp

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Give positions in degrees."""
        return from_plane(self.warp(points), self.center)

    def undo(self, sky: np.ndarray) -> np.ndarray:
        """Give the places in the list's plane of positions in degrees."""
        return self.warp.undo(to_plane(sky, self.center))

    @property
    def scale(self) -> float:
        """The arcseconds in one unit of the list's plane."""
        return self.warp.magnification


def as_complex(points: np.ndarray) -> np.ndarray:
    """Give each (x, y) as x + iy, in which a turn and a scale are one product."""
    return points[..., 0] + 1j * points[..., 1]


def as_points(values: np.ndarray) -> np.ndarray:
    """Undo `as_complex`."""
    return np.stack([values.real, values.imag], axis=-1)


def count_terms(order: int) -> int:
    """Give the number of terms of a polynomial in two coordinates."""
    return (order + 1) * (order + 2) // 2


def fit_warp(points: np.ndarray, partners: np.ndarray, linear: Warp, radius: float) -> Warp:
    """Add to a linear map the lowest order of polynomial that some pairs call for.

    Each order is judged by how well it predicts each pair with that pair left out.

    Parameters
    ----------
    points, partners : `numpy.ndarray`
        Shape (pairs, 2): positions in the list's plane, and in the reference's.
    linear : `Warp`
        Only its linear part is used.
    radius : float
        The match radius, in the reference's units. No miss counts for more.
    """
    if 3 <= len(points) < _PAIRS_PER_TERM * count_terms(1):
        linear = _turned_if_need_be(points, partners, linear)
    best = linear.about(points, 0)
    offsets = partners - best(points)
    best_score = np.inf
    for order in range(HIGHEST_ORDER + 1):
        has_too_few = order > 0 and len(points) < _PAIRS_PER_TERM * count_terms(order)
        # A lens's distortion has odd orders only, so one order with no gain is not the end.
        has_stalled = order > max(_CUBIC, best.order + 2)
        if has_too_few or has_stalled or best_score < _NEGLIGIBLE_MISS * radius:
            break
        trial = linear.about(points, order)
        fit = _fit_offsets(trial.terms(points), offsets, radius)
        score = np.minimum(np.linalg.norm(fit.residuals, axis=1), radius).mean()
        if order > 0:
            score *= _COST_OF_LINEAR * _COST_PER_ORDER ** (order - 1)
        if score < best_score:
            best = replace(trial, coefficients=fit.coefficients)
            best_score = score
    return best


def _turned_if_need_be(points: np.ndarray, partners: np.ndarray, linear: Warp) -> Warp:
    """Turn and scale a linear map, on too few pairs for a free one, if that halves the misses."""
    mapped = points @ linear.matrix.T + linear.shift
    turn = Warp.similar(mapped, partners, is_mirrored=False)
    if np.std(turn(mapped) - partners, axis=0).sum() > np.std(mapped - partners, axis=0).sum() / 2:
        return linear
    return Warp(turn.matrix @ linear.matrix, turn.matrix @ linear.shift + turn.shift)


def _fit_offsets(terms: np.ndarray, offsets: np.ndarray, radius: float) -> Fit:
    """Fit a polynomial to the offsets of pairs, of which a few may be false."""

    def weigh(fit: Fit) -> np.ndarray:
        misses = np.linalg.norm(fit.residuals, axis=1)
        return cauchy_weight(misses / (np.median(misses) + 1e-3 * radius))

    solve = partial(least_squares, terms, offsets, prior=1e-12, leave_out=True)
    return robust_fit(solve, weigh, np.ones(len(terms)), rounds=3)[0]
