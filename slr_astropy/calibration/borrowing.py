"""When a part of the sky has too few stars, it borrows the fit of a larger part."""

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from ..errors import SLRError
from ..photometry.field import Field
from ..support.findings import Code
from .estimating import fit_field
from .result import SLRResult
from .settings import FitSettings

#: A part with fewer stars is better served by its parent, unless it plainly differs from it.
_ENOUGH_STARS = 30
#: The problems that more stars would mend.
_FOR_WANT_OF_STARS = {
    Code.TOO_FEW_STARS,
    Code.NO_KINK,
    Code.SECOND_OPTIMUM,
    Code.LARGE_ERRORS,
    Code.POOR_BAND,
}

#: A fit, or the reason why there is none.
Attempt: TypeAlias = SLRResult | SLRError


def attempt_fit(field: Field, settings: FitSettings) -> Attempt:
    """Fit a part of a field, giving an error instead of raising it."""
    try:
        return fit_field(field, settings)
    except SLRError as error:
        return error


def may_borrow(own: Attempt) -> bool:
    """Tell whether a part is sparse enough for its parent's fit to be worth making."""
    if isinstance(own, SLRResult) and own.record.zeropoints_obs and own.reliable:
        return False  # A few stars of a reference are better than another part's zeropoint.
    if isinstance(own, SLRError) or own.n_stars < _ENOUGH_STARS:
        return True
    return not own.reliable and {problem.code for problem in own.problems} <= _FOR_WANT_OF_STARS


def borrow(own: Attempt, parent: Attempt, siblings: Iterable[Attempt]) -> SLRResult | None:
    """Give the parent's fit, widened by the scatter of its parts, if that serves a part better."""
    if isinstance(parent, SLRError) or not parent.reliable or not may_borrow(own):
        return None
    lent = widened_by(parent, siblings)
    if isinstance(own, SLRError) or not own.reliable:
        return lent
    own_errors, lent_errors = own.kappa_err.value, lent.kappa_err.value
    agrees = np.all(np.abs(own.kappa - lent.kappa).value < 3 * np.hypot(own_errors, lent_errors))
    return lent if agrees and np.sum(own_errors**2) > np.sum(lent_errors**2) else None


def widened_by(parent: SLRResult, parts: Iterable[Attempt]) -> SLRResult:
    """Add to a fit's errors the scatter of its parts about it, beyond their own errors."""
    sound = [part for part in parts if isinstance(part, SLRResult) and part.reliable]
    if not sound:
        return parent
    if parent.record.zeropoints_obs:
        zeropoints = np.array(
            [list(own.record.zeropoints_obs.values()) for own in (parent, *sound)]
        )
        return parent.widened_in_bands(np.mean((zeropoints[1:] - zeropoints[0]) ** 2, axis=0))
    squares = [(part.kappa - parent.kappa).value ** 2 - part.kappa_err.value**2 for part in sound]
    return parent.widened(np.diag(np.maximum(np.mean(squares, axis=0), 0)))
