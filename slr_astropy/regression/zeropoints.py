"""Fit one band's zeropoint to predicted magnitudes, with whatever else the stars call for."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

import numpy as np

from ..support.robust import Fit, least_squares, polynomial_terms, robust_fit, robust_sigma

#: The prior size of a colour term that matters.
_LARGE_TERM = 0.1
#: A colour term is applied unasked if it is this likely, and this large.
_LIKELY, _LEAST_TERM = 0.8, 0.03
#: The prior size, in mag, of each coefficient of a field term, and of each knot's departure.
_FIELD_SIZE, _KNOT_SIZE = 0.04, 0.08
#: The shares of the stars, from the brightest, at which a non-linear response may bend.
_KNOT_SHARES = (0.0, 0.1, 0.3, 0.6)
#: A part is fitted unasked if it has these log odds, and changes the stars by this rms, in mag.
_LEAST_LOG_ODDS, _LEAST_RMS = 6.0, 0.01
_STARS_PER_COEFFICIENT = 6
_FIELD_ORDERS = (1, 2, 4, 6)
#: No predicted magnitude is better than this.
_FLOOR = 0.005
#: A star beyond this many errors is an outlier, and Student-t weights have this much freedom.
_OUTLIER, _NU = 4.0, 4.0


class Part(Enum):
    """What a band's instrumental magnitudes may hold beside the true ones."""

    OFFSET = auto()
    #: Errors of the predictions that follow colour, magnitude or dust. They widen the errors, and no more.
    DOUBT = auto()
    COLOR_TERM = auto()
    FIELD = auto()
    RESPONSE = auto()


class Block(NamedTuple):
    """Some columns of the design, and the prior size of their coefficients."""

    design: np.ndarray
    size: float


class BandStars(NamedTuple):
    """One band's matched stars."""

    #: The predicted magnitude, and the instrumental one less that, with its variance.
    predicted: np.ndarray
    difference: np.ndarray
    variance: np.ndarray
    #: The colour that the band's term multiplies, less its median.
    lever: np.ndarray
    #: Shape (stars, patterns): smooth errors that the predictions may have, each at its 1σ size.
    doubts: np.ndarray
    #: Positions within ±1, if a field term may be fitted.
    points: np.ndarray | None


@dataclass(frozen=True)
class BandFit:
    """The outcome for one band."""

    coefficients: Mapping[Part, np.ndarray]
    covariances: Mapping[Part, np.ndarray]
    #: The rms by which each part changes the stars.
    sizes: Mapping[Part, float]
    #: How much the offset answers to each star's difference.
    influence: np.ndarray
    residuals: np.ndarray
    used: np.ndarray
    #: The scatter beyond the stars' errors.
    excess: float
    #: The mean square of the colour term that may be missing, if none was fitted.
    missing_term: float
    #: The polynomial's order, and the predicted magnitudes of the response's knots.
    field_order: int
    knots: np.ndarray
    log_evidence: float


class _Trial:
    """A linear model of the differences, with fixed weights."""

    def __init__(
        self, blocks: Mapping[Part, Block], values: np.ndarray, weight: np.ndarray
    ) -> None:
        self.blocks = blocks
        self.design = np.hstack([block.design for block in blocks.values()])
        widths = [block.design.shape[1] for block in blocks.values()]
        self.prior = np.repeat([block.size**-2.0 for block in blocks.values()], widths)
        self.slices = {
            part: slice(stop - width, stop)
            for part, width, stop in zip(blocks, widths, np.cumsum(widths))
        }
        self.fit = least_squares(self.design, values, weight, self.prior)
        chi2 = weight @ self.fit.residuals**2 + self.prior @ self.fit.coefficients**2
        self.log_evidence = (
            float(np.linalg.slogdet(self.fit.covariance)[1] + np.log(self.prior).sum() - chi2) / 2
        )

    def rms(self, part: Part) -> float:
        return float(np.std(self.blocks[part].design @ self.fit.coefficients[self.slices[part]]))


def _weights(
    blocks: Mapping[Part, Block], values: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give robust weights, and each star's variance with the scatter that its error leaves out."""
    floors = np.geomspace(_FLOOR, 0.5, 25)[:, None] ** 2
    # Stated errors are often too large by a constant factor.
    totals = np.vstack([scale**2 * variance + floors for scale in (0.5, 0.7, 1.0, 1.5)])
    model = _Trial(blocks, values, 1 / (variance + 0.01))
    total = totals[0]

    def weigh(fit: Fit) -> np.ndarray:
        nonlocal total
        # The fit has absorbed part of the scatter.
        fitted = len(model.prior) - model.prior @ np.diag(fit.covariance)
        squares = fit.residuals**2 * len(values) / max(len(values) - fitted, 1)
        total = totals[
            np.argmin(np.sum(np.log(totals) + (_NU + 1) * np.log1p(squares / totals / _NU), axis=1))
        ]
        return (_NU + 1) / (_NU + squares / total) / total

    start = weigh(model.fit._replace(residuals=values - np.median(values)))
    weight = robust_fit(
        partial(least_squares, model.design, values, prior=model.prior), weigh, start, 5
    )[1]
    # Student-t weights overstate the precision by this factor.
    return weight * (_NU + 1) / (_NU + 3), total


def _options(
    stars: BandStars, knots: np.ndarray, field_order: int | None
) -> list[tuple[Part, Block]]:
    """List the smooth errors that there are enough stars to look for."""
    count, options = len(stars.difference), []
    for order in _FIELD_ORDERS if field_order is None and stars.points is not None else ():
        options.append((Part.FIELD, _field_block(stars, order)))
    ramps = np.column_stack(
        [np.interp(stars.predicted, knots, row) for row in np.eye(len(knots))[:-1]]
    )
    options.append((Part.RESPONSE, Block(ramps, _KNOT_SIZE)))
    return [own for own in options if _STARS_PER_COEFFICIENT * own[1].design.shape[1] <= count]


def _field_block(stars: BandStars, order: int) -> Block:
    assert stars.points is not None
    terms = polynomial_terms(stars.points, order)[:, 1:]
    return Block(terms - terms.mean(axis=0), _FIELD_SIZE * max(order / 2, 1))


def fit_band(
    stars: BandStars, term_odds: float, field_order: int | None, is_quick: bool = False
) -> BandFit:
    """Fit a band's offset, and each further part whose evidence is strong enough.

    Parameters
    ----------
    stars : `BandStars`
        The stars.
    term_odds : float
        The odds, beforehand, of a colour term that matters; infinity fits one for certain.
    field_order : int or None
        The order of the field term: 0 for none, or None to let the stars decide.
    is_quick : bool, optional
        Look for no field term and no non-linear response.
    """
    level = float(np.median(stars.difference))
    values, lever = stars.difference - level, stars.lever[:, None]
    blocks = {
        Part.OFFSET: Block(np.ones((len(values), 1)), 10.0),
        Part.DOUBT: Block(stars.doubts, 1.0),
        Part.COLOR_TERM: Block(lever, _LARGE_TERM),
    }
    if field_order and stars.points is not None:
        blocks[Part.FIELD] = _field_block(stars, field_order)
    knots = np.quantile(stars.predicted, [*_KNOT_SHARES, 0.9]) + 1e-6 * np.arange(
        len(_KNOT_SHARES) + 1
    )
    options = [] if is_quick else _options(stars, knots, field_order)
    weight, total = _weights(blocks, values, stars.variance)
    while trials := [
        (part, _Trial({**blocks, part: block}, values, weight))
        for part, block in options
        if part not in blocks
    ]:
        part, best = max(trials, key=lambda trial: trial[1].log_evidence)
        if best.log_evidence - _Trial(blocks, values, weight).log_evidence < _LEAST_LOG_ODDS:
            break
        if best.rms(part) < _LEAST_RMS:
            options = [own for own in options if own[0] is not part]
            continue
        blocks = dict(best.blocks)
        weight, total = _weights(blocks, values, stars.variance)

    with_term = _Trial(blocks, values, weight)
    without = _Trial(
        {part: own for part, own in blocks.items() if part is not Part.COLOR_TERM}, values, weight
    )
    odds = term_odds * np.exp(np.clip(with_term.log_evidence - without.log_evidence, -50, 50))
    chance, term = 1 - 1 / (1 + odds), with_term.slices[Part.COLOR_TERM].start
    missing = chance * (
        with_term.fit.coefficients[term] ** 2 + with_term.fit.covariance[term, term]
    )
    is_notable = abs(with_term.fit.coefficients[term]) > _LEAST_TERM or np.isinf(term_odds)
    chosen = with_term if chance > _LIKELY and is_notable else without

    fit = chosen.fit
    coefficients = {part: fit.coefficients[own] for part, own in chosen.slices.items()}
    coefficients[Part.OFFSET] = coefficients[Part.OFFSET] + level
    used = fit.residuals**2 < _OUTLIER**2 * total
    precise = stars.variance <= np.quantile(stars.variance, np.clip(15 / len(values), 0.33, 1))
    n_terms = len(coefficients.get(Part.FIELD, ())) + 1
    return BandFit(
        coefficients,
        {part: fit.covariance[own, own] for part, own in chosen.slices.items()},
        {part: chosen.rms(part) for part in chosen.blocks},
        fit.covariance[0] @ chosen.design.T * weight,
        fit.residuals,
        used,
        float(
            np.sqrt(
                max(robust_sigma(fit.residuals[precise]) ** 2 - np.mean(stars.variance[precise]), 0)
            )
        ),
        0.0 if chosen is with_term else float(missing),
        round((np.sqrt(8 * n_terms + 1) - 3) / 2),
        knots,
        _log_evidence(with_term, without, total, term_odds),
    )


def _log_evidence(with_term: _Trial, without: _Trial, total: np.ndarray, odds: float) -> float:
    """Give an evidence that can be compared between filter systems, whose weights differ."""
    pulls = with_term.fit.residuals**2 / total
    likelihood = -0.5 * np.sum(np.log(total) + (_NU + 1) * np.log1p(pulls / _NU))
    return float(
        likelihood
        + np.logaddexp(
            without.log_evidence - with_term.log_evidence, np.log(np.clip(odds, 1e-9, 1))
        )
    )
