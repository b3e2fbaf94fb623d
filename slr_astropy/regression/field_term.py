"""Fit a smooth error across the field, such as a poor flat field or a ghost leaves."""

from functools import cache
from typing import NamedTuple

import numpy as np

from ..columns.bands import difference_matrix
from ..support.robust import polynomial_terms
from .residuals import Residuals

_ORDERS = (2, 4, 6)
_STARS_PER_TERM = 12
#: The rms sizes, in mag, that the error may have in a band.
_SIZES = (0.01, 0.03, 0.1)
#: An error is removed unasked if it has these log odds.
_LEAST_LOG_ODDS = 8.0
#: A reference leaves less doubt, and needs only these odds and this many stars.
_LEAST_ON_REFERENCE = 4.0
_FEWEST_ON_REFERENCE = 8
#: It must also have this rms in some colour, in mag.
_LEAST_RMS = 0.011
#: A cheap first look must reach this χ² per coefficient, plus a constant, for a closer one.
_WORTH_A_LOOK = 1.5, 15.0
#: The log odds that the closer look must reach for a full search.
_PROMISING = 2.0
#: Removing an error that is less than this many times its own error gains too little.
_ABOVE_ERROR = 1.2


class SurfaceFit(NamedTuple):
    """How much too faint each band is, as a polynomial of zero mean over the stars."""

    order: int
    #: Shape (terms, bands), for `polynomial_terms`, and their covariance in that order.
    coefficients: np.ndarray
    covariance: np.ndarray
    #: Its rms over the stars in each adjacent colour, or with a reference in each band, and that of its error.
    size: np.ndarray
    error: np.ndarray


def fit_surface(
    residuals: Residuals,
    points: np.ndarray,
    order: int | None,
    removed: SurfaceFit | None = None,
    on_reference: bool = False,
) -> SurfaceFit | None:
    """Fit the error across the field, or give None if the stars show none.

    Parameters
    ----------
    residuals : `Residuals`
        The stars.
    points : `numpy.ndarray`
        Their positions, scaled to lie between -1 and 1.
    order : int or None
        The polynomial's order, which is then fitted whatever the evidence.
    removed : `SurfaceFit`, optional
        An earlier fit of that order, which was taken from the stars before ``residuals``.
    on_reference : bool, optional
        Whether a reference shows each band's own error, and not only the colours'.
    """
    orders = [
        tried
        for tried in _ORDERS
        if _STARS_PER_TERM * _n_terms(tried) <= len(points) * (1 + on_reference)
    ]
    if on_reference and len(points) >= _FEWEST_ON_REFERENCE:
        orders = [1, *orders]
    size = residuals.score.shape[1]
    shown = np.eye(size) if on_reference else difference_matrix(size)
    trials = [
        _Equations(residuals, points, tried, removed, shown)
        for tried in ([order] if order else orders[:2])
    ]
    patterns = _band_patterns(size, on_reference)
    notable = trials if order or on_reference else [trial for trial in trials if trial.stands_out()]
    if not notable:
        return None
    # One size and order show which bands are uneven, and whether a full search could succeed.
    # A reference's first order is a plane, which a bowl does not show in.
    odds = notable[-1 if on_reference else 0].log_odds(patterns / _SIZES[1] ** 2)
    ranked = patterns[np.argsort(odds)[::-1]]
    if order is None:
        likeliest = ranked[:1] / _SIZES[1] ** 2
        if (
            not on_reference
            and odds.max() < _PROMISING
            and notable[-1].log_odds(likeliest)[0] < _PROMISING
        ):
            return None
        if not matters(notable[-1].solve(likeliest[0])):
            return None
        trials += [_Equations(residuals, points, higher, None, shown) for higher in orders[2:]]
    priors = np.array([pattern / rms**2 for pattern in ranked[:2] for rms in _SIZES])
    odds = np.array([trial.log_odds(priors) for trial in trials])
    best, prior = np.unravel_index(odds.argmax(), odds.shape)
    fit = trials[best].solve(priors[prior])
    least = _LEAST_ON_REFERENCE if on_reference else _LEAST_LOG_ODDS
    return fit if order or (odds.max() > least and matters(fit)) else None


def matters(fit: SurfaceFit) -> bool:
    """Tell whether an error is worth removing: large enough, and larger than its own error."""
    return bool(fit.size.max() > max(_LEAST_RMS, _ABOVE_ERROR * fit.error.max()))


def _n_terms(order: int) -> int:
    return (order + 1) * (order + 2) // 2 - 1


@cache
def _band_patterns(size: int, on_reference: bool) -> np.ndarray:
    """List the precisions between bands to try: one band alone, all apart, or all together."""
    dust = np.linspace(1, 0, size) ** 1.5
    together = np.ones((size, size)) if on_reference else 4 * np.outer(dust, dust)
    # Every band may be a little off, whichever is the worst.
    patterns = np.array([*map(np.diag, np.eye(size)), np.eye(size), together]) + 0.02 * np.eye(size)
    if on_reference:
        # A cloud dims all bands alike, and must change no colour.
        patterns = np.vstack([patterns, [together + 1e-6 * np.eye(size)]])
    return np.linalg.inv(patterns)


class _Equations:
    """The normal equations of one order, in polynomials that are orthonormal over the stars."""

    def __init__(
        self,
        residuals: Residuals,
        points: np.ndarray,
        order: int,
        removed: SurfaceFit | None,
        shown: np.ndarray,
    ) -> None:
        self.shown = shown
        self.order, (count, self.n_bands) = order, residuals.score.shape
        terms = polynomial_terms(points, order)
        gram = terms.T @ terms / count + 1e-9 * np.eye(terms.shape[1])
        # The first polynomial is the constant, which is κ's.
        self.to_terms = np.linalg.inv(np.linalg.cholesky(gram)).T[:, 1:]
        basis = terms @ self.to_terms
        centered, size = residuals.centered(basis), basis.shape[1]
        by_term = np.ascontiguousarray(centered.T)
        products = (by_term[:, None] * by_term).reshape(-1, count)
        normal = products @ residuals.information.reshape(count, -1)
        self.normal = (
            normal.reshape(size, size, self.n_bands, -1)
            .transpose(0, 2, 1, 3)
            .reshape(size * self.n_bands, -1)
        )
        self.pull = (centered.T @ residuals.score).ravel()
        if removed is not None:
            self.pull += self.normal @ (basis.T @ terms @ removed.coefficients / count).ravel()

    def stands_out(self) -> bool:
        """Tell whether any one band's coefficients are clearly more than noise."""
        chi2 = (self.pull**2 / (np.diag(self.normal) + 1e-9)).reshape(-1, self.n_bands)
        return bool(chi2.sum(axis=0).max() > _WORTH_A_LOOK[0] * len(chi2) + _WORTH_A_LOOK[1])

    def log_odds(self, priors: np.ndarray) -> np.ndarray:
        """Give the evidence for an error with each prior between bands, against no error.

        With N the normal matrix, b the pull and Λ the prior's precision, that is
        b'(N + Λ)⁻¹b / 2 + log(|Λ| / |N + Λ|) / 2. ``priors`` has the shape (trials, bands, bands).
        """
        size, by_term = len(self.normal), _term_precisions(self.order)
        # The last row of this bordered matrix's factor is the pull, whitened.
        bordered = np.full((len(priors), size + 1, size + 1), 1e12)
        bordered[:, :-1, :-1] = self.normal + self._precisions(priors)
        bordered[:, -1, :-1] = bordered[:, :-1, -1] = self.pull
        root = np.linalg.cholesky(bordered)
        log_prior = (
            len(by_term) * np.linalg.slogdet(priors)[1] + self.n_bands * np.log(by_term).sum()
        )
        log_volume = log_prior / 2 - np.log(root.diagonal(axis1=1, axis2=2)[:, :-1]).sum(axis=1)
        return np.sum(root[:, -1, :-1] ** 2, axis=1) / 2 + log_volume

    def solve(self, between_bands: np.ndarray) -> SurfaceFit:
        """Give the fit with this prior."""
        covariance = np.linalg.inv(self.normal + self._precisions(between_bands))
        solution = (covariance @ self.pull).reshape(-1, self.n_bands)
        of_bands = np.trace(covariance.reshape(*solution.shape, *solution.shape), axis1=0, axis2=2)
        variance = np.diag(self.shown @ of_bands @ self.shown.T)
        # This is the Kronecker product, which np.kron gives far more slowly.
        jacobian = self.to_terms[:, None, :, None] * np.eye(self.n_bands)[:, None]
        jacobian = jacobian.reshape(-1, len(covariance))
        size = np.linalg.norm(solution @ self.shown.T, axis=0)
        return SurfaceFit(
            self.order,
            self.to_terms @ solution,
            jacobian @ covariance @ jacobian.T,
            size,
            np.sqrt(variance),
        )

    def _precisions(self, between_bands: np.ndarray) -> np.ndarray:
        by_term = np.diag(_term_precisions(self.order))
        blocks = by_term[:, None, :, None] * between_bands[..., None, :, None, :]
        return blocks.reshape(*between_bands.shape[:-2], *self.normal.shape)


@cache
def _term_precisions(order: int) -> np.ndarray:
    """Smooth errors are likelier than rippled ones, so the higher terms get less of the size."""
    degree = np.repeat(np.arange(1, order + 1), np.arange(2, order + 2))
    share = 1 / np.maximum(degree, 2) ** 2
    return share.sum() / share
