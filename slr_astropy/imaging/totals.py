"""A galaxy's total flux, from the Sérsic profiles that fit its light in every exposure.

Each exposure gives the likelihood of a grid of profiles, blurred by its own PSF. Their product says
how much light lies outside the aperture, and how well that is known. A profile ends at eight
half-light radii, as SDSS's do.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from ..support.neighbours import close_pairs
from ..support.robust import least_squares
from .galaxies import RADIUS, RINGS, MatchedPhotometry
from .psf import PSF
from .smoothing import Smoothed

#: The Sérsic indices, with each one's share of galaxies.
_INDICES = np.array([0.7, 1.0, 1.5, 2.2, 3.0, 4.0])
_INDEX_SHARES = np.array([0.08, 0.34, 0.14, 0.12, 0.12, 0.2])
#: The half-light radii, in radii of the galaxies' aperture.
_SIZES = np.geomspace(0.06, 12, 32)
_LAST_RADIUS = 8.0
#: The σ of the Gaussians that make up a profile, in half-light radii.
_WIDTHS = np.geomspace(0.015, 4, 13)
#: This many of `RINGS` are used. Farther out, circles of the smoothed image are, which can be cleaned.
_EXACT_RINGS = 4
_CIRCLES = 1.3 * 1.27 ** np.arange(11)
_SAMPLES = 24
#: A round Sérsic profile gives a real galaxy's rings to this share, and its circles to the next.
_RING_ERROR = 0.025
_CIRCLE_ERROR = 0.12
#: The sky is known to this share of a pixel's noise.
_SKY_ERROR = 0.008
#: Sizes scatter by this much in their logarithm at any brightness.
_SIZE_SCATTER = 0.55
#: No total is better than this, as a share.
_LEAST_ERROR = 0.05
#: A galaxy's light is taken off its neighbours from this S/N, and is known to this share there.
_HOST_SNR = 40.0
HOST_LIGHT_ERROR = 0.4


@cache
def _profiles() -> np.ndarray:
    """Give each index's share of light in each of `_WIDTHS`, from its curve of growth."""
    radii = np.geomspace(1e-3, _LAST_RADIUS, 300)
    enclosed = -np.expm1(-0.5 * (radii[:, None] / _WIDTHS) ** 2)
    light = radii**2 * np.exp(-(2 * _INDICES[:, None] - 1 / 3) * radii ** (1 / _INDICES[:, None]))
    growth = np.cumsum(light, axis=1) / light.sum(axis=1, keepdims=True)
    shares = least_squares(enclosed, growth.T, np.ones(len(radii)), 1e-3).coefficients.T
    return shares / shares.sum(axis=1, keepdims=True)


def _light(psf: PSF, radius: float, distances: np.ndarray, blur: float | None = None) -> np.ndarray:
    """Give each profile's light within each distance, or with a ``blur`` its brightness there.

    ``radius`` is the aperture's, in the units of the PSF. The shape is (indices × sizes, distances).
    """
    sigmas, shares = psf.gaussians()
    variances = (
        (radius * _SIZES[:, None, None] * _WIDTHS[:, None]) ** 2 + sigmas**2 + (blur or 0) ** 2
    )
    falls = np.exp(-0.5 * distances[:, None, None, None] ** 2 / variances)
    parts = 1 - falls if blur is None else falls / (2 * np.pi * variances)
    return (parts @ shares @ _profiles().T).T.reshape(-1, len(distances))


def profile_likelihoods(
    smoothed: Smoothed, psf: PSF, points: np.ndarray, radius: float, matched: MatchedPhotometry
) -> np.ndarray:
    """Give the log likelihood of each profile for each source, with its flux and a level sky free.

    Parameters
    ----------
    smoothed, psf
        One chip's smoothed pixels, and its stars.
    points, radius
        The sources, and the aperture's radius in this chip's pixels.
    matched : `MatchedPhotometry`
        Their flux in the inner rings.
    """
    edges, circles = radius * RINGS[:_EXACT_RINGS], radius * _CIRCLES
    rings = matched.rings[:, :_EXACT_RINGS]
    levels, weights = np.zeros((2, len(points), len(circles)))
    # A faint source has no light far out, where there are only neighbours.
    reach = radius * 2.2 * np.fmax(matched.flux / (10 * matched.noise + 1e-30), 1) ** 0.5
    last = np.zeros(len(points))
    for index, circle in enumerate(circles):
        rows = np.flatnonzero(reach > circle)
        samples = smoothed.around(points[rows], circle, _SAMPLES)
        # A galaxy is the same on opposite sides, and a neighbour is not.
        opposite = np.roll(samples, _SAMPLES // 2, axis=1)
        is_spoilt = samples - opposite > 3.5 * smoothed.noise + 0.3 * np.abs(opposite)
        levels[rows, index] = last[rows] = np.where(is_spoilt, opposite, samples).mean(axis=1)
        variance = (
            smoothed.noise**2
            / smoothed.independent_samples(circle, _SAMPLES)
            * max(1, 3 * smoothed.blur / (0.24 * circle))
        )
        weights[rows, index] = 1 / (variance + (_CIRCLE_ERROR * last[rows]) ** 2)
    seen = np.hstack([rings, levels])
    weight = np.hstack(
        [1 / (matched.ring_variance[:, :_EXACT_RINGS] + (_RING_ERROR * rings) ** 2 + 1e-9), weights]
    )
    models = np.hstack(
        [
            np.diff(_light(psf, radius, edges), axis=1, prepend=0),
            _light(psf, radius, circles, smoothed.blur),
        ]
    )
    of_sky = np.append(np.pi * np.diff(edges**2, prepend=0), np.ones(len(circles)))
    # The normal equations of the flux, with the sky eliminated.
    sky_information = (weight @ of_sky**2 + 1 / (_SKY_ERROR**2 + (0.5 * last) ** 2))[:, None]
    shared = weight * of_sky @ models.T
    pull = weight * seen @ models.T - shared * (weight * seen @ of_sky)[:, None] / sky_information
    information = weight @ models.T**2 - shared**2 / sky_information
    return np.nan_to_num(np.maximum(pull, 0) ** 2 / (2 * information + 1e-30)).astype("f4")


class Totals(NamedTuple):
    """What the profiles say of each source."""

    #: Total over aperture flux, and the error of that as a share.
    growth: np.ndarray
    error: np.ndarray
    #: Shape (sources, profiles).
    chances: np.ndarray


def estimate_totals(log_likelihoods: np.ndarray, snr: np.ndarray, worst: PSF) -> Totals:
    """Average the profiles, with a prior of size against brightness that the galaxies themselves give.

    Parameters
    ----------
    log_likelihoods : `numpy.ndarray`
        From `profile_likelihoods`, summed over the exposures.
    snr : `numpy.ndarray`
        Each galaxy's S/N in all of them.
    worst : `~slr_astropy.imaging.psf.PSF`
        The PSF to which the apertures are matched.
    """
    radius = RADIUS * worst.fwhm
    within = (
        _light(worst, radius, np.array([radius]))[:, 0]
        / worst.response(np.array([radius]), np.zeros(1))[0, 0]
    )
    sizes, brightness = np.tile(np.log(_SIZES), len(_INDICES)), np.log(np.fmax(snr, 3) / 15)
    likelihoods = np.exp(log_likelihoods - log_likelihoods.max(axis=1, keepdims=True)) * np.repeat(
        _INDEX_SHARES, len(_SIZES)
    )
    usual = np.array([np.log(0.5), 0.3])
    design, line = np.column_stack([np.ones(len(snr)), brightness]), usual
    for _ in range(4):
        prior = (
            np.exp(-0.5 * ((np.log(_SIZES) - (design @ line)[:, None]) / _SIZE_SCATTER) ** 2) + 1e-5
        )
        chances = likelihoods * np.tile(prior.astype("f4"), len(_INDICES))
        chances /= chances.sum(axis=1, keepdims=True)
        line = (
            usual
            + least_squares(
                design, chances @ sizes - design @ usual, 1.0 * (snr > 8), 3.0
            ).coefficients
        )
    logs = -np.log(np.minimum(within, 1))
    mean = chances @ logs
    return Totals(
        np.exp(mean), np.sqrt(np.maximum(chances @ logs**2 - mean**2, 0) + _LEAST_ERROR**2), chances
    )


def host_light(
    places: np.ndarray, snr: np.ndarray, totals: Totals, worst: PSF
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """List the galaxies that lie in a brighter one's light: each, its host, and the share of the host's flux.

    Parameters
    ----------
    places : `numpy.ndarray`
        The galaxies' positions, in radii of the aperture.
    snr, totals, worst
        As for `estimate_totals`, and what it gave.
    """
    hosts, radius = np.flatnonzero(snr > _HOST_SNR), RADIUS * worst.fwhm
    distances = np.geomspace(1.2, 12, 16)
    area = np.pi * radius**2 / worst.response(np.array([radius]), np.zeros(1))[0, 0]
    shares = (
        totals.chances[hosts]
        @ _light(worst, radius, radius * distances, 0.6 * radius)
        * area
        * totals.growth[hosts, None]
    )
    # What lies farther out is as smooth as the sky, and went with it.
    shares = np.maximum(shares - shares[:, -1:], 0)
    guest, host, apart = close_pairs(places[hosts], places, distances[-1])
    chosen = (snr[guest] < snr[hosts[host]] / 2) & (apart > distances[0])
    guest, host, place = (
        guest[chosen],
        host[chosen],
        np.interp(apart[chosen], distances, np.arange(len(distances))),
    )
    inner = np.minimum(place.astype(int), len(distances) - 2)
    return (
        guest,
        hosts[host],
        shares[host, inner] + (place - inner) * (shares[host, inner + 1] - shares[host, inner]),
    )
