"""The dust along a line of sight: a curve that rises with distance, and patches about it.

Each star has a likelihood on a grid of E(B-V), and a chance of lying in each shell of distance.
The curve is a Markov chain that never falls, so its whole posterior is summed exactly, by one pass
outward and one back. Green et al. (2014, ApJ 783, 114) first mapped dust star by star in this way.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..locus.population import between_knots

#: The grid of E(B-V), in mag: fine where there is little dust.
EBV = 0.06 * np.expm1(0.075 * np.arange(56))
_EDGES = np.concatenate([[-np.inf], (EBV[1:] + EBV[:-1]) / 2, [np.inf]])
#: The distance modulus of each shell, from 80 pc to 8 kpc, and the distance in pc.
MODULI = np.arange(4.5, 14.6, 0.5)
DISTANCES = 10 ** (1 + MODULI / 5)
#: With no parallax, a star is put in the shell at 1.6 kpc.
_USUAL_SHELL = 13
#: The usual E(B-V) per pc in the Galactic plane, and the layer's scale height in pc.
_DUST_PER_PC = 2.5e-4
_SCALE_HEIGHT = 120.0
#: A shell's dust is drawn from exponentials of these multiples of the usual, with these odds.
_CLOUD_SIZES = np.array([0.2, 1, 5, 25])
_CLOUD_ODDS = np.array([0.45, 0.35, 0.15, 0.05])
#: The chance that any shell holds a cloud that the latitude gives no hint of.
_ODD_CLOUD = 1e-3
#: The scatter of stars about the curve that is tried, as a share of it, and the odds of each.
_PATCHINESS = np.array([0.06, 0.12, 0.25, 0.5])
_PATCHINESS_ODDS = np.array([0.35, 0.35, 0.2, 0.1])
#: The least scatter, in mag, and the share of stars that ignore the curve.
_LEAST_SCATTER = 0.006
_STRAY_SHARE = 0.02
#: The locus and the main sequence are imperfect, so evidence stops growing near this many stars.
MOST_TELLING_STARS = 100
#: Stars thin out with this scale length, in pc (Bailer-Jones 2015, PASP 127, 994).
_SCALE_LENGTH = 1350.0


class Distances(NamedTuple):
    """Where the stars lie."""

    #: Shape (stars, shells): each star's chance of lying in each.
    shares: np.ndarray
    #: Each star's distance modulus and its error; NaN with no parallax.
    modulus: np.ndarray
    error: np.ndarray

    @classmethod
    def from_parallaxes(cls, parallax: np.ndarray, error: np.ndarray) -> "Distances":
        """Weigh parallaxes, in mas, with the prior d³ exp(-d / length) in the distance modulus."""
        known, fine = np.isfinite(parallax + error), np.arange(0, 16, 0.1)
        distance = 10 ** (1 + fine / 5)
        # A step of the grid changes the parallax by 5%.
        sigma = np.hypot(error[known], 0.03 * parallax[known])[:, None]
        log_weight = (
            3 * np.log(distance)
            - distance / _SCALE_LENGTH
            - ((parallax[known, None] - 1000 / distance) / sigma) ** 2 / 2
        )
        weight = np.exp(log_weight - log_weight.max(axis=1, keepdims=True))
        weight /= weight.sum(axis=1, keepdims=True)
        modulus, spread = np.full((2, len(parallax)), np.nan)
        modulus[known] = weight @ fine
        spread[known] = np.sqrt(np.maximum(weight @ fine**2 - modulus[known] ** 2, 0))
        shares = np.zeros((len(parallax), len(MODULI)))
        shares[known] = weight @ between_knots(DISTANCES, distance)
        shares[~known] = (
            shares[known].mean(axis=0) if known.any() else np.eye(len(MODULI))[_USUAL_SHELL]
        )
        return cls(shares, modulus, spread)

    def of(self, rows: np.ndarray | slice) -> "Distances":
        """Give some of the stars."""
        return Distances(*(part[rows] for part in self))


class DustCurve(NamedTuple):
    """E(B-V) in each shell, with its error, and how the stars scatter about it."""

    ebv: np.ndarray
    error: np.ndarray
    #: As a share of the curve.
    patchiness: float
    #: Which of the likelihoods that were tried fits best.
    variant: int = 0

    def moments(self, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the E(B-V) that stars in these shells are expected to have, and its scatter."""
        mean = shares @ self.ebv
        squares = shares @ (self.ebv**2 + _scatter(self.ebv, self.patchiness) ** 2)
        return mean, np.sqrt(squares - mean**2)

    def priors(self, shares: np.ndarray) -> np.ndarray:
        """Give each star's chance of each value of `EBV`, with shape (stars, values)."""
        return shares @ _about(self.ebv, _scatter(self.ebv, self.patchiness))


def usual_dust(latitude: float) -> np.ndarray:
    """Give the E(B-V) that a smooth layer would put in front of each shell, at a latitude in degrees."""
    path = _SCALE_HEIGHT / max(abs(np.sin(np.radians(latitude))), 0.02)
    return _DUST_PER_PC * path * -np.expm1(-DISTANCES / path)


def _scatter(ebv: np.ndarray, patchiness: float) -> np.ndarray:
    return np.hypot(_LEAST_SCATTER, patchiness * ebv)


def _about(mean: np.ndarray, scatter: np.ndarray) -> np.ndarray:
    """Give the share of stars at each value of `EBV`, for each mean and scatter."""
    # This logistic has that scatter, and its tails suit clouds better than a Gaussian's.
    below = 0.5 + 0.5 * np.tanh((_EDGES - mean[:, None]) / (1.1 * scatter[:, None]))
    return (1 - _STRAY_SHARE) * np.diff(below, axis=1) + _STRAY_SHARE / len(EBV)


@lru_cache(maxsize=8)
def _steps(latitude: float) -> np.ndarray:
    """Give each shell's chance of raising the curve from one value of `EBV` to another."""
    rise = np.maximum(_EDGES - EBV[:, None], 0)
    usual = np.diff(usual_dust(latitude), prepend=0) + 1e-7
    below = (
        -np.expm1(-rise[None, ..., None] / (usual[:, None, None, None] * _CLOUD_SIZES))
        @ _CLOUD_ODDS
    )
    return np.diff((1 - _ODD_CLOUD) * below - _ODD_CLOUD * np.expm1(-rise / 0.5), axis=2)


def fit_curve_of_dust(
    likelihoods: np.ndarray,
    odds: np.ndarray,
    shares: np.ndarray,
    latitude: float,
    given: tuple[float, float] | None = None,
) -> DustCurve:
    """Give the posterior mean and error of the curve, over all patchiness and all variants.

    Shell s has the likelihood ℓ(E) = Π over stars of [Σ over E' of p(E' | E) L(E')] ^ share.

    Parameters
    ----------
    likelihoods : `numpy.ndarray`
        Shape (variants, stars, values of `EBV`): L, for each account of the stars' luminosities.
    odds : `numpy.ndarray`
        Each variant's odds beforehand.
    shares : `numpy.ndarray`
        Shape (stars, shells).
    latitude : float
        The Galactic latitude in degrees, which says how much dust is usual.
    given : tuple of float, optional
        An E(B-V) that the user gave, and its error. It holds for the farthest of the stars.
    """
    steps, temperature = _steps(round(latitude, 1)), 1 + len(shares) / MOST_TELLING_STARS
    kernels = np.array([_about(EBV, _scatter(EBV, patchiness)) for patchiness in _PATCHINESS])
    # From here on, arrays have the shape (variants, patchiness, shells, values).
    logs = shares.T @ np.log(likelihoods[:, None] @ kernels.transpose(0, 2, 1)) / temperature
    if given is not None:
        logs[:, :, farthest_shell(shares)] -= 2 * np.log1p(((EBV - given[0]) / given[1]) ** 2 / 3)
    peaks = logs.max(axis=3, keepdims=True)
    seen, outward = np.exp(logs - peaks) + 1e-200, np.zeros(logs.shape)
    log_evidence = peaks.sum(axis=(2, 3)) + np.log(np.outer(odds, _PATCHINESS_ODDS))
    state = np.eye(len(EBV))[0]
    for shell, step in enumerate(steps):
        state = state @ step * seen[:, :, shell]
        log_evidence += np.log(state.sum(axis=2))
        state = outward[:, :, shell] = state / state.sum(axis=2, keepdims=True)
    posterior, behind = np.zeros(logs.shape), np.ones(len(EBV))
    for shell in reversed(range(len(steps))):
        posterior[:, :, shell] = outward[:, :, shell] * behind
        behind = (behind * seen[:, :, shell]) @ steps[shell].T
        behind /= behind.max(axis=2, keepdims=True)
    weight = np.exp(log_evidence - log_evidence.max())
    weight /= weight.sum()
    chances = np.tensordot(weight, posterior / posterior.sum(axis=3, keepdims=True), 2)
    ebv = chances @ EBV
    error = np.sqrt(np.maximum(chances @ EBV**2 - ebv**2, 0))
    return DustCurve(
        ebv, error, float(weight.sum(axis=0) @ _PATCHINESS), int(weight.sum(axis=1).argmax())
    )


def farthest_shell(shares: np.ndarray) -> int:
    """Give the shell within which nine tenths of the stars lie."""
    return int(np.searchsorted(np.cumsum(shares.mean(axis=0)), 0.9))
