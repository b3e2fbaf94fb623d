"""Estimate how far off a solved WCS may be, away from the stars that it was solved on.

A map can fit its own stars well and still fail beyond them: two stars that lie close together hardly
fix a turn, and a few in the middle say nothing of a lens's distortion. So the same stars are fitted
again with a far more flexible map, whose terms have Gaussian priors. The error at a place is that
fit's uncertainty there, together with its distance from the map in use.

Places are complex numbers z, counted from the frame's middle in units of its half-diagonal. A lens's
radial distortion is then the one term z |z|².

`~slr_astropy.matching.refinement.follow_distortion` has a flexible fit too. That one searches, so it
always allows for the widest lens. This one must learn from the stars how much distortion there is, or
it would doubt every telescope's WCS.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from ..columns.field import SolutionNote
from ..matching.pairing import pixel_tolerance
from ..matching.warp import HIGHEST_ORDER, SkyMap, Warp, as_complex

#: A *distortion* is the corners' displacement, as a share of the half-diagonal. The usual one is this
#: much for each degree of the half-diagonal: 0.1% for a field half a degree across, and 2% for a
#: telephoto lens. These priors are rough guesses, which the stars overrule when they can.
_DISTORTION_PER_DEGREE = 0.004
#: The usual distortion of the widest lenses.
_LARGEST_USUAL_DISTORTION = 0.1
#: A real distortion departs from the usual one by about this factor.
_DISTORTION_SPREAD = 4.0
#: The distortions that are tried, from a corrected telescope's to a fish-eye's.
_DISTORTIONS = np.geomspace(1e-4, 0.3, 8)
#: The errors of one star's position that are tried, as shares of the match radius: from a bright star
#: in a survey to a chart that was rounded.
_NOISES = (0.03, 0.1, 0.3, 0.7)
#: Beyond the cubic, each order of a distortion is this share of the one before.
_SHARE_PER_ORDER = 0.5
#: Terms that are not radial, from a tilt or a centre that is off, are this share of the radial ones.
_NOT_RADIAL = 0.1
#: Each term is z**first * conj(z)**second, for these pairs of powers.
_POWERS = [
    (first, second)
    for first, second in product(range(HIGHEST_ORDER + 1), repeat=2)
    if first + second <= HIGHEST_ORDER
]


class SolvedStars(NamedTuple):
    """A map from a field's plane to arcseconds, and the stars that it was solved on."""

    warp: Warp
    #: Shape (stars, 2): their places in the field's plane, and in the reference's.
    points: np.ndarray
    partners: np.ndarray
    #: All the field's sources, which show the frame's extent.
    sources: np.ndarray

    @property
    def scatter(self) -> float:
        """The stars' median distance from their partners, in arcseconds."""
        return float(np.median(np.linalg.norm(self.warp(self.points) - self.partners, axis=1)))

    def errors(self, places: np.ndarray) -> np.ndarray:
        """Give the expected error of the map at some places, in the field's own units."""
        linear = self.warp.about(self.sources, 0)
        extent = np.array([self.sources.min(axis=0), self.sources.max(axis=0)])
        corners = as_complex(linear(extent))
        middle = corners.mean()
        half_diagonal = abs(corners[1] - middle)
        star_terms = _terms((as_complex(linear(self.points)) - middle) / half_diagonal)
        place_terms = _terms((as_complex(linear(places)) - middle) / half_diagonal)
        offsets = as_complex(self.partners - linear(self.points))
        offsets_in_use = as_complex(self.warp(places) - linear(places))

        radius = pixel_tolerance(self.sources) * self.warp.magnification
        usual = min(_DISTORTION_PER_DEGREE * half_diagonal / 3600, _LARGEST_USUAL_DISTORTION)
        log_odds = []
        errors = []
        for distortion, noise in product(_DISTORTIONS, _NOISES):
            sizes = half_diagonal * _term_sizes(distortion)
            fit = _fit_with_prior(star_terms * sizes, offsets, noise * radius)
            design = place_terms * sizes
            variances = np.sum(design @ fit.covariance * design.conj(), axis=1).real
            departures = np.abs(design @ fit.coefficients - offsets_in_use)
            # Rounding can make a tiny variance negative.
            errors.append(np.sqrt(np.abs(variances) + departures**2))
            surprise = np.log(distortion / usual) / np.log(_DISTORTION_SPREAD)
            log_odds.append(fit.log_evidence - 0.5 * surprise**2)

        # Each trial counts by its chance. The errors are averaged, and not their squares, in which
        # an unlikely trial with a huge error would outweigh the rest.
        chances = np.exp(np.array(log_odds) - max(log_odds))
        return np.average(errors, axis=0, weights=chances) / self.warp.magnification


class Location(NamedTuple):
    """A map from a field's plane to the sky; if it had to be solved for, with a note and its stars."""

    sky_map: SkyMap
    note: SolutionNote | None = None
    stars: SolvedStars | None = None


def _terms(places: np.ndarray) -> np.ndarray:
    """Give the flexible map's terms, with shape (places, terms)."""
    return np.column_stack([places**first * places.conj() ** second for first, second in _POWERS])


def _term_sizes(distortion: float) -> np.ndarray:
    """Give each term's prior, as a share of the half-diagonal, for a lens of some distortion."""
    sizes = []
    for first, second in _POWERS:
        size = distortion * _SHARE_PER_ORDER ** max(first + second - 3, 0)
        if (first, second) in ((0, 0), (1, 0)):
            # The shift, the turn and the scale are free.
            size = 1.0
        elif first != second + 1:
            # Only z times a power of |z|² moves a star straight outward.
            size *= _NOT_RADIAL
        sizes.append(size)
    return np.array(sizes)


class _PriorFit(NamedTuple):
    coefficients: np.ndarray
    covariance: np.ndarray
    #: The logarithm of the chance of the data, up to a constant.
    log_evidence: float


def _fit_with_prior(design: np.ndarray, values: np.ndarray, noise: float) -> _PriorFit:
    """Fit complex values, each with an rms ``noise``, by coefficients whose prior is 0 ± 1."""
    precision = design.conj().T @ design / noise**2 + np.eye(design.shape[1])
    covariance = np.linalg.inv(precision)
    coefficients = covariance @ design.conj().T @ values / noise**2
    misses = np.abs(values - design @ coefficients) / noise
    chi_squared = np.sum(misses**2) + np.sum(np.abs(coefficients) ** 2)
    log_volume = np.linalg.slogdet(precision)[1] + 2 * len(values) * np.log(noise)
    return _PriorFit(coefficients, covariance, float(-chi_squared - log_volume))
