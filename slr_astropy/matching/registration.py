"""Lay one list of sources on another.

Maps are tried from the cheapest to the dearest: a small shift, any shift, half a turn as after a
meridian flip, and at last any turn, scale and mirroring. The search goes on until one pairs most of
the sources, since a wrong map can pair a few more than chance would.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..support.neighbours import count_within, nearest
from .agreement import DISPLACEMENT, MOST_JUDGED, chance_of_pairs, count_pairs
from .refinement import follow_distortion, refine_warp
from .warp import Warp

#: A shift of up to this many match radii is looked for among near neighbours alone.
_SMALL_SHIFT = 5
#: Any shift is looked for among this many of the brightest sources. The first number is 50 times as
#: quick, and the second serves for lists that share little of their sky or their depth.
_SHIFT_DEPTHS = (40, 300)
#: A map is accepted if all the trials of its kind would give so good a one this seldom by chance.
_CHANCE = 1e-4
#: The search ends at a map that pairs this share of the sources, and at least the next number. After
#: a flip, false shifts pair up to a tenth, since each chance pair (i, j) then has a twin (j, i).
_ENOUGH_SHARE = 0.4
_ENOUGH_PAIRS = 8
#: It also ends at this chance, which a map reaches only on dozens of true pairs.
_CERTAIN = 1e-40
#: A map with fewer pairs than this must pair the next share of the sources.
_FEW_PAIRS = 5
_SHARE_OF_FEW = 0.7
#: A list of up to this many sources is never thinned.
_NEVER_THINNED = 4 * MOST_JUDGED
#: A longer one is, until less than this share of places has a source by chance.
_MOST_BY_CHANCE = 0.2
#: Patterns are looked for among this many of the reference's sources, as deep as the other list's.
_PATTERN_DEPTH = 3 * MOST_JUDGED


class _Trial(NamedTuple):
    """A linear map that may be right."""

    warp: Warp
    #: The pairs that its own freedom provides, and how many maps had as good a claim beforehand.
    n_fitted: int
    n_rivals: float
    #: The multiples of the match radius within which to pair at first.
    first_reaches: tuple[int, ...] = (4, 2)


def register(
    reference: np.ndarray,
    points: np.ndarray,
    radius: float,
    *,
    aligned: bool,
    may_turn: bool = True,
    guess: Warp | None = None,
    fewest: int = 2,
) -> Warp | None:
    """Find the warp that lays ``points`` on ``reference``, or None if no pattern is shared.

    Parameters
    ----------
    reference, points : `numpy.ndarray`
        Finite positions in a plane, from the brightest, with shape (sources, 2).
    radius : float
        The match radius, in the reference's units.
    aligned : bool
        Whether the lists should agree but for a small shift.
    may_turn : bool, optional
        Also try any rotation, scale and mirroring, which is slow to fail.
    guess : `Warp`, optional
        A linear map that may be right but for a shift or half a turn, as for the same camera.
    fewest : int, optional
        The fewest pairs that can place the list.
    """
    shorter = min(len(reference), len(points))
    if shorter < fewest:
        return None
    reference = _thinned(reference, radius)
    best = None
    most_pairs = fewest - 1
    for trial in _trials(reference, points, radius, aligned, may_turn, guess or Warp()):
        warp = refine_warp(reference, points, trial.warp, radius, trial.first_reaches)
        mapped = warp(points[:MOST_JUDGED])
        n_fitted = max(trial.n_fitted, len(warp.coefficients))
        chance = trial.n_rivals * chance_of_pairs(reference, mapped, radius, n_fitted)
        count, share = count_pairs(reference, mapped, radius)
        is_too_few = count < _FEW_PAIRS and count < _SHARE_OF_FEW * shorter
        if chance > _CHANCE or is_too_few or count <= most_pairs:
            continue
        best = warp
        most_pairs = count
        pairs_most = share >= _ENOUGH_SHARE and count >= _ENOUGH_PAIRS
        if pairs_most or count == shorter or chance < _CERTAIN:
            break
    if best is None:
        return None
    return follow_distortion(reference, points, best, radius)


def _thinned(reference: np.ndarray, radius: float) -> np.ndarray:
    """Drop the faint sources of a crowd, in which any position would find a partner by chance."""
    places = reference[:MOST_JUDGED] + DISPLACEMENT * radius
    while len(reference) > _NEVER_THINNED:
        if np.isfinite(nearest(reference, places, 1, radius)[0]).mean() < _MOST_BY_CHANCE:
            break
        reference = reference[: len(reference) // 2]
    return reference


def _trials(
    reference: np.ndarray,
    points: np.ndarray,
    radius: float,
    aligned: bool,
    may_turn: bool,
    guess: Warp,
) -> Iterator[_Trial]:
    """Yield the maps to try, from the cheapest to find; `register` describes the arguments."""
    if aligned:
        yield from _small_shift(reference, points, radius)
    starts = [guess]
    if may_turn:
        starts.append(replace(guess, matrix=-guess.matrix))
    for depth in _SHIFT_DEPTHS:
        for start in starts:
            yield from _any_shift(reference[:depth], points[:depth], radius, start)
        if max(len(reference), len(points)) <= depth:
            break
    if may_turn:
        yield from _any_turn(reference[:_PATTERN_DEPTH], points)


def _small_shift(reference: np.ndarray, points: np.ndarray, radius: float) -> Iterator[_Trial]:
    bright = points[:MOST_JUDGED]
    distances, partners = nearest(reference, bright, 3, _SMALL_SHIFT * radius)
    rows, rank = np.nonzero(np.isfinite(distances))
    offsets = reference[partners[rows, rank]] - bright[rows]
    shift, count = _commonest(offsets, radius / 2)
    if count >= 2:
        # Each offset that does not agree with this one is a rival to it.
        yield _Trial(Warp(shift=shift), 1, 1 + len(offsets) - count, first_reaches=())


def _any_shift(
    reference: np.ndarray, points: np.ndarray, radius: float, start: Warp
) -> Iterator[_Trial]:
    offsets = (reference[:, None] - start(points)).reshape(-1, 2)
    # The wider radius allows for a slight turn.
    shift, count = _commonest(offsets, 3 * radius)
    # Two stars fit a shift and half a turn alike, with their names exchanged, so three are needed.
    if count >= 3:
        yield _Trial(replace(start, shift=start.shift + shift), 1, len(offsets) / count)


def _commonest(offsets: np.ndarray, radius: float) -> tuple[np.ndarray, int]:
    """Give the shift on which the most offsets agree, and how many do."""
    if not len(offsets):
        return np.zeros(2), 0
    middle = offsets[count_within(offsets, radius).argmax()]
    agreeing = offsets[np.linalg.norm(offsets - middle, axis=1) <= radius]
    return np.median(agreeing, axis=0), len(agreeing)


def _any_turn(reference: np.ndarray, points: np.ndarray) -> Iterator[_Trial]:
    # This needs SciPy, which takes longer to import than the shifts take to try.
    from .patterns import QUAD, StarPatterns

    if min(len(reference), len(points)) < QUAD:
        return
    # Any two stars of one list may be any two of the other, in a mirror or not.
    n_maps = (len(reference) * min(len(points), MOST_JUDGED)) ** 2
    # The six pairs of a quad all give the same map.
    for warp in StarPatterns(points).trials(reference):
        yield _Trial(warp, 2, n_maps / 6)
