"""Improve a map that is nearly right, by pairing the sources and fitting the pairs, in turn."""

from dataclasses import replace

import numpy as np

from ..support.neighbours import nearest
from ..support.robust import cauchy_weight, least_squares
from .agreement import MARGIN_SHARE, MOST_JUDGED, area_of, count_pairs, rivals_of, unplaced_share
from .pairing import pair_points
from .warp import HIGHEST_ORDER, Warp, fit_warp

_MOST_ROUNDS = 8
#: A distortion is not looked for if this share of the sources pair, or fewer than the next number.
_NEARLY_ALL = 0.95
_FEWEST_TO_FOLLOW = 6
_SHORT_LIST = 100
#: How large each order of a distortion may be, as a share of the frame's half-width. A wide lens has
#: up to a fifth in the cubic, and each odd order beyond has a third of the one before. Even orders
#: come only from a tilt, or from a centre that is not the frame's.
_DISTORTION_SIZES = (1, 1, 0.05, 0.1, 0.01, 0.03, 0.003, 0.01)
#: A distortion is followed outward from this many neighbours, in at most the next number of steps.
_SEED_SOURCES = 12
_MOST_STEPS = 60
#: A source is paired once the circle in which its partner must lie holds this many by chance. The
#: second number serves when the first lets no more be paired.
_BY_CHANCE = (0.1, 0.5)
#: The match radius is taken for this many times the error of a position.
_ERRORS_PER_RADIUS = 3


def refine_warp(
    reference: np.ndarray,
    points: np.ndarray,
    warp: Warp,
    radius: float,
    first_reaches: tuple[int, ...] = (),
) -> Warp:
    """Pair and fit until no more sources pair.

    Parameters
    ----------
    reference, points : `numpy.ndarray`
        The two lists, each in its own plane and from the brightest.
    warp : `Warp`
        A linear map that is nearly right.
    radius : float
        The match radius, in the reference's units.
    first_reaches : tuple of int, optional
        The multiples of the radius within which to pair in the first rounds.
    """
    bright = points[:MOST_JUDGED]
    earlier = 0
    for reach in (*first_reaches, *[1] * _MOST_ROUNDS):
        theirs, ours = pair_points(reference, warp(bright), reach * radius).unambiguous()
        has_settled = reach == 1 and len(ours) <= 1.01 * earlier
        if len(ours) < 2 or has_settled:
            break
        if reach == 1:
            earlier = len(ours)
        warp = fit_warp(bright[ours], reference[theirs], warp, reach * radius)
    return warp


def follow_distortion(reference: np.ndarray, points: np.ndarray, warp: Warp, radius: float) -> Warp:
    """Extend a map that holds in only a part of the frame, as behind a wide lens.

    From where the map is surest, a flexible polynomial is fitted, which says how far off it may be
    at each source. Sources are paired as soon as that is close enough, so the pairs spread outward.

    Parameters
    ----------
    reference, points, radius
        As for `refine_warp`.
    warp : `Warp`
        A map whose pairs are no accident. It is kept if it holds everywhere, or if nothing is gained.
    """
    bright = points[:MOST_JUDGED]
    mapped = warp(bright)
    count, share = count_pairs(reference, mapped, radius)
    # Where nearly all sources pair, no part can lack pairs.
    if share > _NEARLY_ALL or count < _FEWEST_TO_FOLLOW:
        return warp
    # In a short list a lack of pairs is hard to prove, and trying costs little.
    if len(bright) > _SHORT_LIST and not unplaced_share(reference, mapped, radius):
        return warp

    rivals = rivals_of(reference, mapped, MARGIN_SHARE * np.ptp(mapped, axis=0).max())
    density = len(rivals) / area_of(rivals, radius)
    ours, theirs = _surest_pairs(rivals, mapped, radius)
    for by_chance in _BY_CHANCE:
        widest = np.sqrt(by_chance / (np.pi * density))
        for _ in range(_MOST_STEPS):
            predicted, errors = _predict(bright, ours, rivals[theirs], warp, radius)
            reaches = radius + _ERRORS_PER_RADIUS * errors
            earlier = len(ours)
            ours, theirs = _sole_partners(rivals, predicted, reaches, max(widest, 2 * radius))
            if len(ours) < 3:
                return warp
            if len(ours) <= earlier:
                break

    followed = fit_warp(bright[ours], rivals[theirs], warp, radius)
    followed = refine_warp(rivals, bright, followed, radius)
    # New terms can buy a few pairs by themselves.
    bought = max(len(followed.coefficients) - len(warp.coefficients), 0) / 2
    if count_pairs(reference, followed(bright), radius)[0] > count + bought:
        return followed
    return warp


def _surest_pairs(
    rivals: np.ndarray, mapped: np.ndarray, radius: float
) -> tuple[np.ndarray, np.ndarray]:
    """Give the pairs of the neighbourhood that has the most, as rows of ``mapped`` and of ``rivals``."""
    distances, partners = nearest(rivals, mapped, 1, radius)
    is_paired = np.isfinite(distances[:, 0])
    apart = np.linalg.norm(mapped[:, None] - mapped, axis=2)
    neighbours = np.argsort(apart, axis=1)[:, :_SEED_SOURCES]
    best = neighbours[is_paired[neighbours].sum(axis=1).argmax()]
    ours = best[is_paired[best]]
    return ours, partners[ours, 0]


def _predict(
    points: np.ndarray, paired: np.ndarray, partners: np.ndarray, linear: Warp, radius: float
) -> tuple[np.ndarray, np.ndarray]:
    """Give where each point's partner should lie, and the error of that, from the ``paired`` rows.

    Each coefficient has a Gaussian prior, so the error grows away from the pairs.
    """
    flexible = linear.about(points, HIGHEST_ORDER)
    terms = flexible.terms(points)
    offsets = partners - flexible(points[paired])
    # An order n has n + 1 terms.
    sizes = np.repeat(_DISTORTION_SIZES, np.arange(1, HIGHEST_ORDER + 2))
    prior = (sizes * flexible.scale * flexible.magnification) ** -2.0
    noise = radius / _ERRORS_PER_RADIUS
    trust = np.ones(len(paired))
    for _ in range(3):
        fit = least_squares(terms[paired], offsets, trust / noise**2, prior, leave_out=True)
        trust = cauchy_weight(np.linalg.norm(fit.residuals, axis=1) / (3 * radius))
    errors = np.sqrt(np.maximum(np.sum(terms @ fit.covariance * terms, axis=1), 0))
    return replace(flexible, coefficients=fit.coefficients)(points), errors


def _sole_partners(
    rivals: np.ndarray, predicted: np.ndarray, reaches: np.ndarray, widest: float
) -> tuple[np.ndarray, np.ndarray]:
    """Pair the points whose own reach is short enough, and holds exactly one rival."""
    distances, partners = nearest(rivals, predicted, 2, widest)
    has_one = (distances[:, 0] < reaches) & (distances[:, 1] > reaches)
    ours = np.flatnonzero(has_one & (reaches < widest))
    return ours, partners[ours, 0]
