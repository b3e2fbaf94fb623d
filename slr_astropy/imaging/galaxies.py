"""Measure the same part of a galaxy in every band, whatever the seeing.

A weighted sum of an image is the true sky weighted by those weights blurred with the PSF. So each
band gets radial weights whose blurred form equals that of one plain aperture in the worst seeing.
This matches the PSFs exactly as convolving the images would, at the cost of a few apertures.
"""

from typing import NamedTuple

import numpy as np

from ..columns.photometry import SourceFlag
from .apertures import WIDE_CIRCLE, Sums, off_edge, sum_around, sum_circles
from .psf import PSF
from .scene import Scene

#: The aperture's radius, in FWHM of the worst seeing.
RADIUS = 1.4
RINGS = np.array([0.28, 0.5, 0.75, 1.0, 1.25, 1.55, 1.9])
_DISTANCES = np.linspace(0, 3, 46)
#: A star's wings are known to about this share, since the PSF is not round.
_STARLIGHT_ERROR = 0.3
#: Stars flag a galaxy from this share of its flux.
BLEND_SHARE = 0.02


class MatchedPhotometry(NamedTuple):
    """Fluxes in the image's units, on a scale that gives a star its total flux."""

    flux: np.ndarray
    flux_err: np.ndarray
    #: The part of `flux_err` that is new in every exposure.
    noise: np.ndarray
    flags: np.ndarray
    #: Shape (sources, rings): the flux between `RINGS`, and its variance, in units of the sky's noise.
    rings: np.ndarray
    ring_variance: np.ndarray


def target_response(worst: PSF) -> np.ndarray:
    """Give the plain aperture's response to a point source at each of a fixed set of distances."""
    radius = RADIUS * worst.fwhm
    response = worst.response(np.array([radius]), radius * _DISTANCES)[:, 0]
    return response / response[0]


def ring_weights(psf: PSF, radius: float, target: np.ndarray) -> np.ndarray:
    """Give the weight of each ring that reproduces the target response in this seeing.

    Parameters
    ----------
    psf
        This image's PSF.
    radius
        That of the plain aperture, in this image's pixels.
    target
        From `target_response`.
    """
    rings = np.diff(psf.response(radius * RINGS, radius * _DISTANCES), axis=1, prepend=0)
    # Rings count by their area, and the centre must be exact, so that stars agree.
    emphasis = np.sqrt(_DISTANCES) + 30 * (_DISTANCES == 0)
    # A little damping keeps the noise down, and changes the response by under 0.1%.
    damping = 0.01 * np.diag(np.sqrt(np.diff(RINGS**2, prepend=0)))
    design = np.vstack([rings * emphasis[:, None], damping])
    return np.linalg.lstsq(design, np.append(target * emphasis, np.zeros(len(RINGS))), None)[0]


def measure_matched(
    scene: Scene, points: np.ndarray, radius: float, target: np.ndarray
) -> MatchedPhotometry:
    """Measure sources with the weights for a plain aperture of ``radius`` pixels, less stars.

    Parameters
    ----------
    scene : `Scene`
        The pixels, and the stars whose light is subtracted.
    points : `numpy.ndarray`
        Where to measure.
    radius : float
        The plain aperture's radius, in this chip's pixels.
    target : `numpy.ndarray`
        From `target_response`.
    """
    model = scene.model
    sky = scene.sky
    weights = ring_weights(model.psf, radius, target)
    is_wide = radius * RINGS > WIDE_CIRCLE
    parts = (
        sum_circles(sky, points, radius * RINGS[is_wide == wide], wide)
        for wide in np.unique(is_wide)
    )
    sums = Sums(*map(np.hstack, zip(*parts)))
    flux = np.diff(sums.flux, axis=1, prepend=0)
    variance = model.variance(sky, flux, np.maximum(np.diff(sums.variance, axis=1, prepend=0), 0))
    flags = SourceFlag.BAD_PIXELS.value * sums.has_bad_pixels[:, 4]
    flags |= SourceFlag.EDGE.value * off_edge(points, sky.pixels.shape, radius * RINGS[4])
    of_stars = np.zeros(flux.shape)
    lit = np.flatnonzero(scene.reaches(points))
    of_stars[lit] = np.diff(
        sum_around(scene.light, points[lit], radius * RINGS, sky.mask), prepend=0
    )
    flux -= of_stars
    total = sky.unit * flux @ weights
    starlight = sky.unit * of_stars @ weights
    flags |= SourceFlag.SATURATED.value * scene.holds_saturation(points, radius)
    flags |= SourceFlag.BLENDED.value * (starlight > BLEND_SHARE * np.abs(total))
    systematic = np.hypot(
        np.hypot(model.correction.scatter, model.growth_error) * total, _STARLIGHT_ERROR * starlight
    )
    noise = sky.unit * np.sqrt(variance @ weights**2)
    return MatchedPhotometry(
        total,
        np.hypot(noise, systematic),
        noise,
        flags,
        flux,
        variance + (starlight[:, None] / sky.unit) ** 2,
    )
