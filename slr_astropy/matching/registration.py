"""Lay one list of sources on another by their pattern."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..errors import ignoring
from ..support.neighbours import count_within, nearest
from ..support.robust import Fit, cauchy_weight, least_squares, polynomial_terms, robust_fit
from ..support.sky import from_plane, to_plane
from .pairing import pair_points

_BRIGHTEST = 300
_FEWEST_PAIRS = 5
#: A shift of up to this many match radii is looked for among near neighbours alone.
_SMALL_SHIFT = 5
#: The odds at which a count of coincidences is no accident.
_CHANCE = 1e-8
_MOST_ROUNDS = 8
#: A copy of the sources that is moved by this many match radii finds partners by chance alone.
_DISPLACEMENT = 7
#: A list of up to this many sources is never thinned.
_NEVER_THINNED = 8 * _BRIGHTEST
#: A longer one is, until less than this share of places has a source by chance.
_MOST_BY_CHANCE = 0.2
_Search = Callable[[np.ndarray, np.ndarray, float], "Warp | None"]


@dataclass(frozen=True)
class Warp:
    """A linear map plus a small polynomial, from one list's plane to the reference's."""

    matrix: np.ndarray = field(default_factory=lambda: np.eye(2))
    shift: np.ndarray = field(default_factory=lambda: np.zeros(2))
    order: int = 0
    coefficients: np.ndarray = field(default_factory=lambda: np.zeros((1, 2)))
    centre: np.ndarray = field(default_factory=lambda: np.zeros(2))
    scale: float = 1.0

    @classmethod
    def fitted(cls, points: np.ndarray, mapped: np.ndarray, order: int) -> "Warp":
        """Fit the warp, of this order or at least the first, that takes points to their partners."""
        ones = np.ones(len(points))
        linear = least_squares(polynomial_terms(points, 1), mapped, ones)
        warp = cls(
            linear.coefficients[1:].T,
            linear.coefficients[0],
            max(order, 1),
            centre=points.mean(axis=0),
            scale=np.ptp(points, axis=0).max() / 2,
        )
        return replace(
            warp,
            coefficients=least_squares(
                warp.terms(points), linear.residuals, ones, 1e-9
            ).coefficients,
        )

    def terms(self, points: np.ndarray) -> np.ndarray:
        """Give the polynomial's terms, held level well outside the area that it was fitted to."""
        return polynomial_terms(np.clip((points - self.centre) / self.scale, -2, 2), self.order)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Map points to the reference's plane."""
        return points @ self.matrix.T + self.shift + self.terms(points) @ self.coefficients

    def undo(self, mapped: np.ndarray) -> np.ndarray:
        """Map points back from the reference's plane."""
        inverse = np.linalg.inv(self.matrix).T
        points = (mapped - self.shift) @ inverse
        for _ in range(5):
            points = points + (mapped - self(points)) @ inverse
        return points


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
        return float(np.sqrt(abs(np.linalg.det(self.warp.matrix))))


def register(
    reference: np.ndarray,
    points: np.ndarray,
    radius: float,
    *,
    aligned: bool,
    may_turn: bool = True,
    guess: Warp | None = None,
) -> Warp | None:
    """Find the warp that lays ``points`` on ``reference``, or None if no pattern is shared.

    Both are finite and sorted from the brightest. ``aligned`` says that they should agree but
    for a small shift, as sky positions do.

    Parameters
    ----------
    reference, points : `numpy.ndarray`
        Positions in a plane, with shape (sources, 2).
    radius : float
        The match radius, in the reference's units.
    aligned : bool
        Whether the lists should agree but for a small shift.
    may_turn : bool, optional
        Also try any rotation, scale and mirroring, which is slow to fail.
    guess : `Warp`, optional
        A linear map that may be right but for a shift or half a turn, as for the same camera.
    """
    if min(len(reference), len(points)) < _FEWEST_PAIRS:
        return None
    reference = _thinned(reference, radius)
    searches: list[_Search] = [_any_shift, _similarity] if may_turn else [_any_shift]
    if guess is not None:
        searches[:1] = [
            partial(_shift_after, replace(guess, matrix=sign * guess.matrix)) for sign in (1, -1)
        ]
    if aligned:
        searches.insert(0, _near_shift)
    for search in searches:
        warp = search(reference, points, radius)
        if warp is not None:
            warp = refine_warp(
                reference, points, warp, radius, () if search is _near_shift else (4, 2)
            )
            if _is_significant(reference, warp(points), radius):
                return warp
    return None


def _thinned(reference: np.ndarray, radius: float) -> np.ndarray:
    """Drop the faint sources of a crowd, in which any position would find a partner by chance."""
    places = reference[: 2 * _BRIGHTEST] + _DISPLACEMENT * radius
    while len(reference) > _NEVER_THINNED:
        if np.isfinite(nearest(reference, places, 1, radius)[0]).mean() < _MOST_BY_CHANCE:
            break
        reference = reference[: len(reference) // 2]
    return reference


def _densest(offsets: np.ndarray, radius: float) -> Warp | None:
    """Give the shift on which the most offsets agree."""
    if len(offsets) < _FEWEST_PAIRS:
        return None
    counts = count_within(offsets, radius)
    agree = np.linalg.norm(offsets - offsets[counts.argmax()], axis=1) <= radius
    return Warp(shift=np.median(offsets[agree], axis=0)) if agree.sum() >= _FEWEST_PAIRS else None


def _near_shift(reference: np.ndarray, points: np.ndarray, radius: float) -> Warp | None:
    bright = points[: 2 * _BRIGHTEST]
    distance, index = nearest(reference, bright, 3, _SMALL_SHIFT * radius)
    rows, rank = np.nonzero(np.isfinite(distance))
    return _densest(reference[index[rows, rank]] - bright[rows], radius / 2)


def _any_shift(reference: np.ndarray, points: np.ndarray, radius: float) -> Warp | None:
    offsets = reference[:_BRIGHTEST, None] - points[None, :_BRIGHTEST]
    return _densest(offsets.reshape(-1, 2), 3 * radius)


def _similarity(reference: np.ndarray, points: np.ndarray, radius: float) -> Warp | None:
    """Match triangles, for any rotation, scale and mirroring."""
    import astroalign

    for count in (25, 60):
        for mirror in (np.eye(2), np.diag([-1.0, 1.0])):
            try:
                with ignoring(RuntimeWarning, FutureWarning, DeprecationWarning):
                    # astroalign's own tolerance is two units.
                    target = reference[:count] / radius
                    found = astroalign.find_transform(points[:count] @ mirror, target, count)[0]
            except (astroalign.MaxIterError, ValueError, TypeError, IndexError):
                continue
            warp = Warp(radius * found.params[:2, :2] @ mirror, radius * found.params[:2, 2])
            if abs(np.linalg.det(warp.matrix)) > 1e-6 and _is_significant(
                reference, warp(points), radius
            ):
                return warp
    return None


def refine_warp(
    reference: np.ndarray,
    points: np.ndarray,
    warp: Warp,
    radius: float,
    first_reaches: tuple[int, ...],
) -> Warp:
    """Fit the lowest order of polynomial that the paired sources call for.

    Parameters
    ----------
    reference, points, radius
        As for `register`.
    warp : `Warp`
        A linear map that is nearly right.
    first_reaches : tuple of int
        The multiples of the radius within which to pair in the first rounds.
    """
    bright, linear = points[: 2 * _BRIGHTEST], warp
    earlier = 0
    for reach in (*first_reaches, *itertools.repeat(1, _MOST_ROUNDS)):
        first, second = pair_points(reference, warp(bright), reach * radius).unambiguous()
        if len(first) < _FEWEST_PAIRS or (reach == 1 and len(first) <= 1.01 * earlier):
            break
        earlier = len(first) if reach == 1 else 0
        paired, offsets = bright[second], reference[first] - linear(bright[second])
        placed = replace(
            linear, centre=paired.mean(axis=0), scale=np.ptp(paired, axis=0).max() / 2 + 1e-9
        )
        best = np.inf
        for order in range(4):
            terms = replace(placed, order=order).terms(paired)
            # Distortion far within the match radius changes no match.
            if order and (len(paired) < 4 * terms.shape[1] or best < 0.1 * radius):
                break
            fit, typical = _fit_offsets(terms, offsets, radius)
            # A higher order must earn its place: a tenth less scatter, beyond its freedom.
            score = typical * 1.1**order * (1 + 2 * terms.shape[1] / len(paired))
            if score < best:
                best, warp = score, replace(placed, order=order, coefficients=fit)
    return warp


def _is_significant(reference: np.ndarray, mapped: np.ndarray, radius: float) -> bool:
    """Compare the coincidences with those that displaced copies give by chance."""
    offsets = _DISPLACEMENT * radius * np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)])
    copies = mapped[: 2 * _BRIGHTEST] + offsets[:, None]
    index = nearest(reference, copies.reshape(-1, 2), 1, radius)[1].reshape(len(copies), -1)
    no_partner = len(reference)
    found, *displaced = (len(set(partners.tolist()) - {no_partner}) for partners in index)
    chance = float(np.mean(displaced))
    return found > 2 * chance and poisson_tail(found, chance + 0.05) < _CHANCE


def poisson_tail(count: int, mean: float) -> float:
    """Give the chance of at least ``count`` events, where that is about twice the mean or more."""
    # Each term is under half of the one before.
    return sum(
        math.exp(events * math.log(mean) - mean - math.lgamma(events + 1))
        for events in range(count, count + 40)
    )


def _fit_offsets(terms: np.ndarray, offsets: np.ndarray, radius: float) -> tuple[np.ndarray, float]:
    """Fit a polynomial to the offsets of pairs; also give the typical distance that is left."""

    def typical(fit: Fit) -> float:
        return float(np.median(np.linalg.norm(fit.residuals, axis=1))) + 1e-3 * radius

    def weigh(fit: Fit) -> np.ndarray:
        return cauchy_weight(np.linalg.norm(fit.residuals, axis=1) / typical(fit))

    fit, _ = robust_fit(partial(least_squares, terms, offsets), weigh, np.ones(len(terms)), 3)
    return fit.coefficients, typical(fit)


def _shift_after(
    first: Warp, reference: np.ndarray, points: np.ndarray, radius: float
) -> Warp | None:
    found = _any_shift(reference, first(points), radius)
    return None if found is None else replace(first, shift=first.shift + found.shift)
