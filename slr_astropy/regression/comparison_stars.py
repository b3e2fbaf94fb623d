"""Fit one band's offset and colour term to a few stars of known magnitude.

Each star gives

    instrumental - known = offset + term × lever,

where its *lever* is its colour less a chosen one. The term has a Gaussian prior. One star, or several
of one colour, leave that prior as it is, and it then enters the error of every object of another colour.
"""

from typing import NamedTuple

import numpy as np

from ..support.robust import least_squares

#: Field stars brighter than 16 mag scatter by up to this much in B-V or g-r, about the next
#: colours. APASS and Stetson's standard fields give 0.2 to 0.3, away from the Galactic plane.
COLOR_SPREAD = 0.3
USUAL_COLORS = {("B", "V"): 0.8, ("g", "r"): 0.6}
#: A good flat field leaves this error at any one place, in mag.
FLAT_ERROR = 0.01
#: A star is dropped beyond this many errors, if at least the next many others are left to outvote it.
_OUTLIER = 4.0
FEWEST_TO_OUTVOTE = 4


class BandFit(NamedTuple):
    """One band's offset and colour term."""

    offset: float
    term: float
    #: Shape (2, 2), of the offset and the term.
    covariance: np.ndarray
    #: For each star, what is left of its difference, in mag, and whether it was used.
    residuals: np.ndarray
    used: np.ndarray
    #: How far the stars disagree with each other, for one degree of freedom fewer than were used.
    chi_squared: float


def fit_band(
    differences: np.ndarray,
    errors: np.ndarray,
    levers: np.ndarray,
    expected_term: float,
    term_error: float,
) -> BandFit:
    """Fit the offset and the term, leaving out stars that enough others contradict.

    Parameters
    ----------
    differences, errors : `numpy.ndarray`
        Each star's instrumental magnitude less its known one, and the error of that.
    levers : `numpy.ndarray`
        Each star's colour less that at which the offset holds; NaN if it is not known.
    expected_term, term_error : float
        The term's prior.
    """
    # A colour that is not known scatters its star instead.
    of_color = np.isnan(levers) * (expected_term**2 + term_error**2) * COLOR_SPREAD**2
    variances = errors**2 + FLAT_ERROR**2 + of_color
    levers = np.nan_to_num(levers)
    design = np.column_stack([np.ones(len(levers)), levers])
    values = differences - expected_term * levers
    prior = np.array([0, term_error**-2])

    used = np.ones(len(values), bool)
    while used.sum() > FEWEST_TO_OUTVOTE:
        left_out = least_squares(design, values, used / variances, prior, leave_out=True)
        worst = np.argmax(np.abs(left_out.residuals) / np.sqrt(variances) * used)
        # It is judged by the fit of the others, whose residuals it would otherwise swell.
        others = used.copy()
        others[worst] = False
        without = least_squares(design, values, others / variances, prior)
        pulls = np.abs(without.residuals) / np.sqrt(variances)
        # The median of |pull| is 0.67 if the errors are right, and more if all stars scatter more.
        excess = max(np.median(pulls[others]) / 0.67, 1)
        # A star of an extreme colour may be far off because the others hardly fix the term.
        of_fit = design[worst] @ without.covariance @ design[worst]
        if abs(without.residuals[worst]) < _OUTLIER * excess * np.sqrt(variances[worst] + of_fit):
            break
        used = others

    weights = used / variances
    fit = least_squares(design, values, weights, prior)
    chi_squared = float(weights @ fit.residuals**2 + prior @ fit.coefficients**2)
    # Stars that scatter more than their errors allow count for less. A few that happen to agree
    # well prove nothing, so the errors never shrink.
    excess = max(chi_squared / max(used.sum() - 1, 1), 1)
    fit = least_squares(design, values, weights / excess, prior)
    offset, change = fit.coefficients
    return BandFit(
        float(offset),
        expected_term + float(change),
        fit.covariance,
        fit.residuals,
        used,
        chi_squared,
    )
