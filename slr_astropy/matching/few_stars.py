"""Find a chart's few stars among a field's, where there are too few for a pattern to be sure.

With one to four stars a match proves little by itself, so every possible way of laying the chart on
the field is weighed. Its odds are its prior, times for each star how much likelier the nearest source
is as that star than as a stranger. The stars' magnitudes count as well as their places. The best way
is accepted only if it far outweighs all others together, and the chance that the chart is of other sky.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..support.neighbours import nearest
from .agreement import area_of
from .warp import Warp, as_complex, as_points

#: Of a longer chart, only this many are looked for, from the brightest.
MOST_STARS = 100
#: Beforehand, a WCS is right, is off by a shift, or is turned too, with these chances; and with the
#: last the chart is of other sky. Most frames that have a WCS were solved on their stars.
_RIGHT = 0.8
_SHIFTED = 0.17
_TURNED = 0.03
_OTHER_SKY = 0.05
#: A telescope's pointing is off by up to this, in arcseconds, and every decade is as likely.
LARGEST_SHIFT = 600.0
#: The odds that are asked of an answer. With no WCS they are higher, since a false one would also
#: give a false scale and turn. The benchmark of placing counts how often each lets a stranger pass.
_ODDS_WITH_WCS = 100.0
_ODDS_WITHOUT = 300.0
#: A position is off by one of these shares of the tolerance: from a survey, a chart, or a rough WCS.
_POSITION_ERRORS = np.array([0.25, 0.7, 2.0])
#: A WCS that seems right is turned only if that moves the stars by this share of the tolerance, which
#: is four times the smallest of those errors.
_TURN_OF_SOUND_WCS = 1.0
#: One that had to be shifted is suspect already, so twice that error is enough.
_TURN_OF_SHIFTED_WCS = 0.5
#: A star's partner lies within this many tolerances, which is twice the largest of those errors.
_REACH = 4.0
#: The share of a chart's stars on the frame that have no partner, being too faint or spoilt.
_MISSING = 0.2
#: Colour terms and flat fields scatter a star's magnitude by this much. The next share of the stars
#: are off by any amount, as they are saturated, variable or mistyped.
_MAGNITUDE_ERROR = 0.15
_WILD_MAGNITUDES = 0.1
#: Two stars' magnitudes differ from the chart's by no more than this: three errors of a difference.
_LARGEST_DISAGREEMENT = 3 * np.sqrt(2) * _MAGNITUDE_ERROR
#: A header's scale is good to this share, if it is right at all, as half are.
_SCALE_ERROR = 0.03
#: A turn is tried on pairs of this many of the chart's stars, against the next many of the field's.
_CHART_ANCHORS = 8
_FIELD_ANCHORS = 100
#: Only this many trials of a kind are weighed, from the likeliest beforehand.
_MOST_TRIALS = 20_000


class StarList(NamedTuple):
    """Stars in a plane, from the brightest, with magnitudes on any zeropoint; those may be NaN."""

    points: np.ndarray
    magnitudes: np.ndarray


class Identification(NamedTuple):
    """The map from the field's plane to the chart's, and the rows of each that are one star."""

    warp: Warp
    field_rows: np.ndarray
    chart_rows: np.ndarray


class _Trials(NamedTuple):
    """Ways to lay the chart on the field, as z → turn × z + shift. Each array has one entry a trial."""

    turn: np.ndarray
    shift: np.ndarray
    is_mirrored: np.ndarray
    #: The odds before any star but the anchors is looked at.
    prior: np.ndarray
    #: Shape (trials, 2): the chart's stars that were laid on sources to make the trial, or -1.
    anchors: np.ndarray
    #: The field's magnitudes less the chart's, at the first anchor; NaN with no anchor.
    zeropoint: np.ndarray

    def likeliest(self) -> "_Trials":
        """Keep the trials that are worth weighing."""
        kept = np.argsort(-self.prior)[:_MOST_TRIALS]
        return _Trials(*(part[kept] for part in self))

    def places(self, chart: np.ndarray) -> np.ndarray:
        """Give where each of the chart's stars falls, as complex numbers: shape (trials, stars)."""
        seen = np.where(self.is_mirrored[:, None], chart.conj(), chart)
        return self.turn[:, None] * seen + self.shift[:, None]


def identify_stars(
    field: StarList, chart: StarList, tolerance: float, *, has_wcs: bool, scale: float | None = None
) -> Identification | None:
    """Say which of a field's stars are a chart's, or give None if that is in doubt.

    Parameters
    ----------
    field, chart : `StarList`
        The chart is in arcseconds. So is the field, about the same centre, if it has a WCS.
    tolerance : float
        The match radius, in the field's units.
    has_wcs : bool
        Whether the field's positions should be the chart's.
    scale : float, optional
        With no WCS, a guess of the arcseconds in one of the field's units.
    """
    if not len(field.points) or not len(chart.points):
        return None
    chart = StarList(chart.points[:MOST_STARS], chart.magnitudes[:MOST_STARS])
    if has_wcs:
        kinds = [
            _as_it_stands(),
            _shifts(field, chart, tolerance),
            _turns(field, chart, scale=1.0, chance=_TURNED),
        ]
    else:
        kinds = [_turns(field, chart, scale, chance=1.0)]
    trials = _Trials(*(np.concatenate(parts) for parts in zip(*kinds)))
    if not len(trials.prior):
        return None
    places = trials.places(as_complex(chart.points))
    log_odds, partners = _weigh(field, chart, trials, places, tolerance)

    # Trials from different anchors may be one and the same answer.
    best = int(log_odds.argmax())
    is_paired = partners[best] >= 0
    if not is_paired.any():
        return None
    has_same_stars = np.all(partners[:, is_paired] == partners[best, is_paired], axis=1)
    is_same = has_same_stars.copy()
    if is_paired.sum() > 2:
        # Anchors that lie close together lay the farther stars only roughly.
        misses = np.abs(places - places[best])[:, is_paired].max(axis=1)
        is_same |= misses < 5 * _REACH * tolerance
    is_same &= trials.is_mirrored == trials.is_mirrored[best]
    in_favour = np.logaddexp.reduce(log_odds[is_same])
    against = np.logaddexp.reduce(np.append(log_odds[~is_same], np.log(_OTHER_SKY)))
    odds_needed = _ODDS_WITH_WCS if has_wcs else _ODDS_WITHOUT
    if in_favour - against < np.log(odds_needed):
        return None
    # Any one star can be moved on to any other, so it is believed only where the WCS puts it.
    if is_paired.sum() == 1 and not (has_wcs and has_same_stars[0]):
        return None
    # Nor are one or two believed if as many others are missing from the frame.
    n_missing = np.sum(_is_on_frame(as_points(places[best]), field) & ~is_paired)
    if is_paired.sum() <= min(n_missing, 2):
        return None

    field_rows = partners[best, is_paired]
    chart_rows = np.flatnonzero(is_paired)
    ours = field.points[field_rows]
    theirs = chart.points[chart_rows]
    n_anchors = int(np.sum(trials.anchors[best] >= 0))
    # Some two sources are often as far apart as two stars, so their magnitudes must bear them out.
    zeropoints = field.magnitudes[field_rows] - chart.magnitudes[chart_rows]
    if len(ours) == 2 and n_anchors > 0 and np.ptp(zeropoints) > _LARGEST_DISAGREEMENT:
        return None
    warp = _simplest_warp(ours, theirs, n_anchors, bool(trials.is_mirrored[best]), tolerance)
    return Identification(warp, field_rows, chart_rows)


def _simplest_warp(
    ours: np.ndarray, theirs: np.ndarray, n_anchors: int, is_mirrored: bool, tolerance: float
) -> Warp:
    """Change the field's places no more than its stars call for: not at all, by a shift, or a turn too.

    Parameters
    ----------
    ours, theirs : `numpy.ndarray`
        Shape (stars, 2): the stars' places in the field, and in the chart.
    n_anchors : int
        How they were found: 0 where the WCS puts them, 1 by a shift, and 2 by a turn.
    is_mirrored, tolerance
        Whether that turn was in a mirror, and the match radius.
    """
    if len(ours) == 1:
        return Warp()
    turned = Warp.similar(ours, theirs, is_mirrored)
    if n_anchors == 2:
        return turned

    # A rough WCS that is turned by a degree still pairs the stars near its middle.
    shifted = Warp(shift=np.mean(theirs - ours, axis=0))
    moved_by_turn = np.linalg.norm(turned(ours) - shifted(ours))
    if n_anchors == 1:
        if moved_by_turn > _TURN_OF_SHIFTED_WCS * tolerance:
            return turned
        return shifted
    if moved_by_turn > _TURN_OF_SOUND_WCS * tolerance:
        return turned
    return Warp()


def _as_it_stands() -> _Trials:
    return _Trials(
        turn=np.ones(1, complex),
        shift=np.zeros(1, complex),
        is_mirrored=np.zeros(1, bool),
        prior=np.array([_RIGHT]),
        anchors=np.full((1, 2), -1),
        zeropoint=np.array([np.nan]),
    )


def _shifts(field: StarList, chart: StarList, tolerance: float) -> _Trials:
    """Lay each of the chart's stars on each source within reach of the pointing."""
    shifts = as_complex(field.points) - as_complex(chart.points)[:, None]
    star, source = np.nonzero(np.abs(shifts) < LARGEST_SHIFT)
    shift = shifts[star, source]
    # The chance of a shift per unit of area, which is level in the logarithm of its length.
    smallest = _REACH * tolerance
    decades = np.log(1 + (LARGEST_SHIFT / smallest) ** 2)
    density = 1 / (np.pi * decades * (np.abs(shift) ** 2 + smallest**2))
    gain = density * area_of(field.points, tolerance)
    prior = _SHIFTED * gain * _chance_by_rank(field)[source] / len(chart.points)
    return _Trials(
        turn=np.ones(len(star), complex),
        shift=shift,
        is_mirrored=np.zeros(len(star), bool),
        prior=prior,
        anchors=np.column_stack([star, np.full(len(star), -1)]),
        zeropoint=field.magnitudes[source] - chart.magnitudes[star],
    ).likeliest()


def _turns(field: StarList, chart: StarList, scale: float | None, chance: float) -> _Trials:
    """Lay each two of the chart's stars on each two bright sources, in a mirror and not.

    Parameters
    ----------
    field, chart, scale
        As for `identify_stars`.
    chance : float
        The prior of all these trials together.
    """
    stars = as_complex(chart.points)
    sources = as_complex(field.points[:_FIELD_ANCHORS])
    # The stars about the chart's middle are the likeliest to be on the frame.
    central = np.sort(np.argsort(np.abs(stars - stars.mean()))[:_CHART_ANCHORS])
    pairs = np.array(list(combinations(central, 2)), int).reshape(-1, 2)
    pairs = pairs[stars[pairs[:, 0]] != stars[pairs[:, 1]]]
    pair, first, second, mirror = np.indices((len(pairs), len(sources), len(sources), 2)).reshape(
        4, -1
    )
    is_distinct = first != second
    anchors = pairs[pair[is_distinct]]
    first = first[is_distinct]
    second = second[is_distinct]
    is_mirrored = mirror[is_distinct] == 1

    ends = np.where(is_mirrored[:, None], stars[anchors].conj(), stars[anchors])
    turn = (sources[second] - sources[first]) / (ends[:, 1] - ends[:, 0])
    zeropoint = field.magnitudes[first] - chart.magnitudes[anchors[:, 0]]
    expected = chart.magnitudes[anchors[:, 1]] + zeropoint
    prior = _chance_by_rank(field)[first] * _chance_by_magnitude(field, second, expected)
    prior *= chance / (2 * max(len(pairs), 1))
    if scale is not None:
        # Two strangers' distance is spread over about one unit of its logarithm.
        pull = np.log(np.abs(turn) * scale + 1e-12) / _SCALE_ERROR
        prior *= 0.5 + 0.5 * np.exp(-0.5 * pull**2) / (np.sqrt(2 * np.pi) * _SCALE_ERROR)
    shift = sources[first] - turn * ends[:, 0]
    return _Trials(turn, shift, is_mirrored, prior, anchors, zeropoint).likeliest()


def _chance_by_rank(field: StarList) -> np.ndarray:
    """Give each source's chance of being a given star of the chart, whose stars are bright ones."""
    chances = 1 / np.arange(1, len(field.points) + 1)
    return chances / chances.sum()


def _chance_by_magnitude(field: StarList, rows: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Give the chance that the sources ``rows`` are the stars that should have these magnitudes."""

    def closeness(differences: np.ndarray) -> np.ndarray:
        return np.exp(-0.5 * (differences / _MAGNITUDE_ERROR) ** 2)

    by_rank = _chance_by_rank(field)[rows]
    known = field.magnitudes[np.isfinite(field.magnitudes)]
    if not len(known):
        return by_rank
    # The chance is shared among all sources of about that magnitude.
    grid = np.arange(known.min() - 1, known.max() + 1, _MAGNITUDE_ERROR / 3)
    n_alike = closeness(grid[:, None] - known).sum(axis=1)
    sharing = np.maximum(np.interp(expected, grid, n_alike), 1)
    by_magnitude = closeness(field.magnitudes[rows] - expected) / sharing
    mixed = (1 - _WILD_MAGNITUDES) * by_magnitude + _WILD_MAGNITUDES * by_rank
    return np.where(np.isnan(mixed), by_rank, mixed)


def _weigh(
    field: StarList, chart: StarList, trials: _Trials, places: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Give each trial's log odds, and the source that is each of the chart's stars in it, or -1.

    A star at a distance d from a source multiplies the odds by

        missing + (1 - missing) × (the source's chance of being it) × area × Gaussian(d),

    which is 1 on average if the source is a stranger that could lie anywhere in the area.
    """
    points = as_points(places)
    distances, partners = nearest(field.points, points.reshape(-1, 2), 1, _REACH * tolerance)
    distances = distances.reshape(places.shape)
    partners = np.where(np.isfinite(distances), partners.reshape(places.shape), -1)
    is_anchor = np.any(trials.anchors[:, :, None] == np.arange(len(chart.points)), axis=1)
    # One source cannot be two stars, as it would on a map that shrinks the chart to a point.
    order = np.argsort(partners - 0.5 * is_anchor, axis=1, kind="stable")
    is_repeat = np.diff(np.take_along_axis(partners, order, axis=1), axis=1, prepend=-2) == 0
    trial, place = np.nonzero(is_repeat)
    partners[trial, order[trial, place]] = -1

    trial, star = np.nonzero(partners >= 0)
    variances = (_POSITION_ERRORS * tolerance) ** 2
    gaussians = np.exp(-0.5 * distances[trial, star, None] ** 2 / variances) / (
        2 * np.pi * variances
    )
    expected = chart.magnitudes[star] + trials.zeropoint[trial]
    chances = _chance_by_magnitude(field, partners[trial, star], expected)
    gains = np.zeros(places.shape)
    gains[trial, star] = chances * area_of(field.points, tolerance) * gaussians.mean(axis=1)

    # A star that falls off the frame cannot be missed.
    factors = np.where(_is_on_frame(points, field), _MISSING, 1) + (1 - _MISSING) * gains
    log_odds = np.log(trials.prior + 1e-300) + np.sum(np.log(factors) * ~is_anchor, axis=1)
    return log_odds, partners


def _is_on_frame(points: np.ndarray, field: StarList) -> np.ndarray:
    low = field.points.min(axis=0)
    high = field.points.max(axis=0)
    return np.all((points > low) & (points < high), axis=-1)
