"""The probability that a source is a star, from its size and from how common stars are at its brightness."""

import numpy as np

from ..support.robust import least_squares

#: The true sizes that a galaxy may have, as a `PointPhotometry.spread`.
_SIZES = np.geomspace(0.07, 3, 20)
#: Their logarithm scatters by this much. This share of them, the blends among them, have any size.
_SIZE_SCATTER = 0.45
_ODD_SHARE = 0.04
#: Beforehand, the log odds of a star and the log size of a galaxy, as lines in log(S/N / 15).
_USUAL_ODDS = np.array([-0.7, 0.6])
_USUAL_SIZE = np.array([np.log(0.4), 0.15])
#: Those guesses count as this many sources.
_PRIOR_SOURCES = 2.0
_ROUNDS = 8
#: The most sources that the two lines are fitted to.
_MOST_SOURCES = 2000


def _student(pull: np.ndarray) -> np.ndarray:
    """Give Student's density with five degrees of freedom, but for a constant."""
    base = 1 + pull**2 / 5
    return 1 / (base * base * base)


def star_probability(spread: np.ndarray, error: np.ndarray, snr: np.ndarray) -> np.ndarray:
    """Fit stars and galaxies as a mixture, and give each source's chance of being a star.

    A star's spread is zero, and a galaxy's is log-normal. The odds of a star and the galaxies'
    median size both change with brightness, and are fitted to the field itself.

    Parameters
    ----------
    spread, error : `numpy.ndarray`
        Each source's size beyond a star's, over all exposures; NaN where it is not known.
    snr : `numpy.ndarray`
        Its signal-to-noise ratio in all of them.
    """
    spread, error = np.clip(np.nan_to_num(spread), None, _SIZES[-1]), np.nan_to_num(error, nan=10.0)
    as_star = _student(np.maximum(spread, -error) / error) / error
    # The grid's steps widen each size.
    widths = np.hypot(error[:, None], 0.12 * _SIZES)
    by_size = _student((np.maximum(spread, -error)[:, None] - _SIZES) / widths) / widths
    design = np.column_stack([np.ones(len(snr)), np.log(np.clip(np.nan_to_num(snr), 4, 200) / 15)])

    def weigh(rows: slice, odds: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give some sources' chance of being stars, and their expected log size if they are not."""
        usual = np.exp(
            -0.5 * ((np.log(_SIZES) - (design[rows] @ size)[:, None]) / _SIZE_SCATTER) ** 2
        )
        galaxy = by_size[rows] * (
            (1 - _ODD_SHARE) * usual / usual.sum(axis=1, keepdims=True) + _ODD_SHARE / len(_SIZES)
        )
        star = as_star[rows] * np.exp(np.clip(design[rows] @ odds, -4, 4))
        return star / (star + galaxy.sum(axis=1)), galaxy @ np.log(_SIZES) / galaxy.sum(axis=1)

    odds, size, sample = _USUAL_ODDS, _USUAL_SIZE, slice(None, None, 1 + len(snr) // _MOST_SOURCES)
    for _ in range(_ROUNDS):
        (chance, log_size), terms = weigh(sample, odds, size), design[sample]
        size = (
            _USUAL_SIZE
            + least_squares(
                terms, log_size - terms @ _USUAL_SIZE, 1 - chance, _PRIOR_SOURCES
            ).coefficients
        )
        # One Newton step of a logistic regression.
        expected = np.clip(1 / (1 + np.exp(-terms @ odds)), 0.05, 0.95)
        weight = expected * (1 - expected)
        step = terms @ (odds - _USUAL_ODDS) + (chance - expected) / weight
        odds = _USUAL_ODDS + least_squares(terms, step, weight, _PRIOR_SOURCES).coefficients
    return weigh(slice(None), odds, size)[0]
