"""Find how much of a neighbour's light a camera measures with a star, from the stars themselves.

A table does not say how it was measured. So apertures of many sizes are tried, and the one is taken
whose neighbours, added to the reference, leave the least scatter between the two.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from ..support.robust import (
    SIGMA_PER_MAD,
    cauchy_weight,
    least_squares,
    median,
    polynomial_terms,
    robust_sigma,
)
from ..support.sky import field_center, to_plane
from .aperture_light import RING_STEP, Aperture, Neighbours, brightening

# Where a number's comment gives no origin, it is a judgement.

#: A band is compared on at least this many stars: twice the terms that are fitted to them.
FEWEST_STARS = 16
#: From this many stars on, the colour terms and the field term may be curved.
_STARS_FOR_CURVES = 80
#: No comparison with a reference is better than this, in mag.
_LEAST_SCATTER = 0.003
#: Reweighted least squares need this many rounds to be rid of a wild star of extreme colour, and the
#: next number to settle again from a fit that is nearly right.
_FIRST_ROUNDS = 12
_LATER_ROUNDS = 3
#: This is added to the normal equations, so that they can be solved if a term is zero or repeats.
_RIDGE = 1e-6
#: Cauchy's weights keep 95% of the precision of least squares if they halve at this many σ.
_CAUCHY_WIDTH = 2.4

#: The smallest radius, in arcseconds. Gaia itself parts few closer pairs.
_SMALLEST_RADIUS = 1.5
#: The first search steps through the radii by this factor, and the second ring by ring.
_COARSE_STEP = 1.25
#: From the Gaussian of PSF photometry to the hard edge of an aperture far wider than the stars.
_SHARPNESSES = (2.0, 3.0, 4.0, 6.0, 10.0, 20.0, 60.0)
#: The first search takes about that of an aperture whose radius is 1.5 FWHM.
_USUAL_SHARPNESS = 4.0

#: Neighbours are added if the scatter falls by this many standard errors.
_SIGNIFICANCE = 3.0
#: It must also fall by this share, lest a large, sharp catalogue be changed for a few close pairs.
_LEAST_FALL = 0.03
#: The error of the added light is measured on this share of the stars, those with the most.
_MOST_BLENDED = 0.2
#: It is at least this share of that light, since the radius is found only to a few per cent.
_LEAST_ERROR_SHARE = 0.05
#: Light is taken to have left with the sky if the stars show it by this many standard errors.
_SKY_SIGNIFICANCE = 2.0
#: No more than this share of a star's own flux leaves so.
_MOST_TAKEN = 0.5


class Comparison(NamedTuple):
    """One of the camera's bands beside the band of the reference that is most like it."""

    #: The stars that have both, and the reference's band.
    stars: np.ndarray
    band: int
    #: The camera less the reference, and the camera's error.
    differences: np.ndarray
    errors: np.ndarray
    #: Shape (stars, terms): all else on which the difference may depend. The sky's term is the last.
    design: np.ndarray


class BlendFit(NamedTuple):
    """What the stars say of the light in their apertures."""

    aperture: Aperture
    #: The flux that left every aperture with the sky, in each of the reference's bands; and that as a
    #: share of the neighbours' mean flux.
    sky_flux: np.ndarray
    sky_share: float
    #: The error of the light that is added, as a share of it.
    error_share: float
    #: The scatter about the reference, in mag, without the neighbours and with them.
    scatter_before: float
    scatter_after: float

    def added(self, neighbours: Neighbours) -> tuple[np.ndarray, np.ndarray]:
        """Give how much brighter each star seems, in mag, and the error; shape (stars, bands)."""
        own = neighbours.star_fluxes
        extra = neighbours.flux_in(self.aperture)
        # A star that the sky would all but take away could not have been detected.
        net = np.maximum(extra - self.sky_flux, -_MOST_TAKEN * own)
        errors = self.error_share * brightening(np.hypot(extra, self.sky_flux), own)
        return brightening(net, own), errors


def find_aperture(comparisons: list[Comparison], neighbours: Neighbours) -> Aperture | None:
    """Find the aperture that leaves the least scatter, or None if none clearly lowers it.

    Parameters
    ----------
    comparisons : list of `Comparison`
        From `compare_bands`.
    neighbours : `Neighbours`
        Those of the same stars.
    """
    radii = _steps(_SMALLEST_RADIUS, neighbours.within, _COARSE_STEP)
    if not comparisons or not len(radii) or not len(neighbours.stars):
        return None

    coarse = _apertures(radii, [_USUAL_SHARPNESS])
    gains = _gains(comparisons, neighbours, coarse)
    # Only a likely aperture is worth the finer search, which is ten times as long.
    if not _is_clear_fall(gains, _SIGNIFICANCE / 2):
        return None

    rough = coarse[_best_column(gains)].radius
    smallest = max(rough / _COARSE_STEP, _SMALLEST_RADIUS)
    largest = min(rough * _COARSE_STEP, neighbours.within)
    fine = _apertures(_steps(smallest, largest, RING_STEP), _SHARPNESSES)
    gains = _gains(comparisons, neighbours, fine)
    if not _is_clear_fall(gains, _SIGNIFICANCE):
        return None
    return fine[_best_column(gains)]


def _steps(smallest: float, largest: float, factor: float) -> np.ndarray:
    """Give radii from ``smallest`` to below ``largest``, each ``factor`` times the one before."""
    return np.exp(np.arange(np.log(smallest), np.log(largest), np.log(factor)))


def _apertures(radii: np.ndarray, sharpnesses: Sequence[float]) -> list[Aperture]:
    """List every radius with every sharpness, both with the listed neighbours and without."""
    return [
        Aperture(radius, sharpness, holds_listed)
        for radius, sharpness, holds_listed in product(radii.tolist(), sharpnesses, (True, False))
    ]


def compare_bands(
    camera: np.ndarray, errors: np.ndarray, reference: np.ndarray, sky: np.ndarray
) -> list[Comparison]:
    """Pair each of the camera's bands that has enough stars with one of the reference's.

    Parameters
    ----------
    camera, errors : `numpy.ndarray`
        Shape (stars, camera's bands), with NaN for what is missing.
    reference : `numpy.ndarray`
        Shape (stars, reference's bands): each star's own magnitudes.
    sky : `numpy.ndarray`
        The stars' positions, in degrees.
    """
    places = to_plane(sky, field_center(sky))
    # An anchor has one band, so the stars' colours must then be the camera's.
    colors = np.diff(reference, axis=1)
    if reference.shape[1] == 1:
        colors = np.diff(camera, axis=1)

    comparisons = []
    for magnitudes, band_errors in zip(camera.T, errors.T):
        differences = magnitudes[:, None] - reference
        counts = np.isfinite(differences).sum(axis=0)
        # A band that few of the stars have might scatter least by chance.
        candidates = np.flatnonzero(counts >= max(FEWEST_STARS, counts.max() / 2))
        if not len(candidates):
            continue
        scatters = [robust_sigma(differences[:, candidate]) for candidate in candidates]
        band = int(candidates[np.argmin(scatters)])
        stars = np.flatnonzero(np.isfinite(differences[:, band]))
        design = _design(reference[stars, band], colors[stars], places[stars])
        known_errors = np.nan_to_num(band_errors[stars])
        comparisons.append(Comparison(stars, band, differences[stars, band], known_errors, design))
    return comparisons


def _design(magnitudes: np.ndarray, colors: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Give the terms that the calibration will fit later, so that none is taken for neighbours.

    Parameters
    ----------
    magnitudes
        Each star's, in the reference's band.
    colors, places
        Shapes (stars, colours) and (stars, 2); the places are on the tangent plane.
    """
    brightness = _standardized(magnitudes)
    # Neighbours matter most to faint stars, and so does an error of the sky, in the same way.
    sky_error = _standardized(10 ** (0.4 * (magnitudes - magnitudes.max())))
    color_terms = [_standardized(color) for color in colors.T]
    order = 1
    if len(magnitudes) >= _STARS_FOR_CURVES:
        order = 2
        color_terms += [term**2 for term in color_terms]
    scaled_places = np.column_stack([_standardized(axis) for axis in places.T])
    field_terms = polynomial_terms(scaled_places, order)
    return np.column_stack([field_terms, *color_terms, brightness, sky_error])


def _standardized(values: np.ndarray) -> np.ndarray:
    """Give values a mean of zero and a scatter of one; the missing ones get the mean."""
    known = values[np.isfinite(values)]
    if not len(known) or not np.ptp(known):
        return np.zeros(len(values))
    return np.nan_to_num((values - known.mean()) / known.std())


def _residuals(design: np.ndarray, values: np.ndarray, rounds: int = _FIRST_ROUNDS) -> np.ndarray:
    """Fit a linear model robustly to each column of ``values``, and give what is left.

    Each column has its own weights. All are solved together, since there is one for each of
    hundreds of apertures, and `robust_fit` would take them one at a time.

    Parameters
    ----------
    design, values
        Shapes (stars, terms) and (stars, columns).
    rounds
        How many times to weigh the stars and fit.
    """
    n_terms = design.shape[1]
    # Shape (stars, terms²): what each star adds to the normal matrix, for a weight of one.
    products = (design[:, :, None] * design[:, None, :]).reshape(len(design), -1)
    ridge = _RIDGE * np.eye(n_terms)
    residuals = values - median(values)
    for _ in range(rounds):
        weights = cauchy_weight(residuals / (_CAUCHY_WIDTH * _scatter(residuals)))
        normal = (weights.T @ products).reshape(-1, n_terms, n_terms) + ridge
        pulls = (weights * residuals).T @ design
        steps = np.linalg.solve(normal, pulls[:, :, None])[:, :, 0]
        residuals = residuals - design @ steps.T
    return residuals


def _scatter(residuals: np.ndarray) -> np.ndarray:
    """Give each column's robust scatter about zero."""
    return np.maximum(SIGMA_PER_MAD * median(np.abs(residuals)), _LEAST_SCATTER)


def _gains(
    comparisons: list[Comparison], neighbours: Neighbours, apertures: list[Aperture]
) -> np.ndarray:
    """Give how much each aperture improves each star, with shape (stars, apertures).

    A star's gain is the mean of those in its bands, which share their neighbours and so count once.

    Parameters
    ----------
    comparisons, neighbours
        As for `find_aperture`.
    apertures
        Those to try.
    """
    bands = {comparison.band for comparison in comparisons}
    added = {band: neighbours.added_in_each(apertures, band) for band in bands}
    n_bands = np.zeros(len(neighbours.star_fluxes))
    gains = np.zeros((len(n_bands), len(apertures)))
    for comparison in comparisons:
        gains[comparison.stars] += _band_gains(comparison, added[comparison.band][comparison.stars])
        n_bands[comparison.stars] += 1
    is_compared = n_bands > 0
    return gains[is_compared] / n_bands[is_compared, None]


def _band_gains(comparison: Comparison, added: np.ndarray) -> np.ndarray:
    """Give how much each column of ``added`` lowers each star's miss in one band.

    A star's miss is ln √(residual² + noise²), which a variable star or a false match hardly sways.
    The mean gain is then the share by which the scatter falls.
    """
    design = comparison.design
    alone = _residuals(design, comparison.differences[:, None])
    blended = _residuals(design, alone + added, _LATER_ROUNDS)
    # No star is more precise than the best of the fits shows the stars to be.
    least_scatter = min(_scatter(alone)[0], _scatter(blended).min())
    noise = np.maximum(comparison.errors, least_scatter)

    def misses(residuals: np.ndarray) -> np.ndarray:
        return np.log(residuals**2 + noise[:, None] ** 2) / 2

    # An aperture may win only because it moved one outlier, and so led the robust fit to a better
    # solution. The fit without neighbours is therefore also started from the winner's.
    blended_misses = misses(blended)
    best = blended_misses.sum(axis=0).argmin()
    without_neighbours = blended[:, [best]] - added[:, [best]]
    restarted = _residuals(design, without_neighbours, _LATER_ROUNDS)
    unblended_misses = min(misses(alone), misses(restarted), key=np.sum)
    return unblended_misses - blended_misses


def _best_column(gains: np.ndarray) -> int:
    """Give the index of the aperture that improves the stars most."""
    return int(gains.sum(axis=0).argmax())


def _is_clear_fall(gains: np.ndarray, significance: float) -> bool:
    """Tell whether the best aperture lowers the scatter, by enough and beyond chance."""
    best = gains[:, _best_column(gains)]
    # If gains and losses were equally likely, this would be the standard error of their sum.
    by_chance = np.sqrt(np.sum(best**2))
    return bool(best.mean() > _LEAST_FALL and best.sum() > significance * by_chance)


def fit_blends(
    aperture: Aperture, comparisons: list[Comparison], neighbours: Neighbours, is_shallow: bool
) -> BlendFit:
    """Find how much of an aperture's light left with the sky, and how well the rest is predicted.

    Faint stars lie all over a frame, so a part of their mean light is subtracted as sky. Were that
    not taken from the reference too, faint stars would now seem too faint, and the detector be blamed.

    Parameters
    ----------
    aperture, comparisons, neighbours
        As for `find_aperture`, and from it.
    is_shallow : bool
        Whether the reference lacks neighbours that matter. Their mean light is then a negative share.
    """
    extra = neighbours.flux_in(aperture)
    mean_flux = extra.mean(axis=0)
    sky_shares = []
    error_shares = [_LEAST_ERROR_SHARE]
    scatters = []
    for comparison in comparisons:
        own = neighbours.star_fluxes[comparison.stars, comparison.band]
        own_extra = extra[comparison.stars, comparison.band]
        added = brightening(own_extra, own)
        corrected = comparison.differences + added
        both = _residuals(comparison.design, np.column_stack([comparison.differences, corrected]))
        before, after = _scatter(both)
        scatters.append((before, after))
        residuals = both[:, 1]

        # To first order, this is how much fainter each blend is if all of the mean flux is taken.
        dimming = 2.5 / np.log(10) * mean_flux[comparison.band] / (own + own_extra)
        sky_shares.append(_sky_share(comparison, corrected, residuals, dimming))

        # Light that is less than the scatter cannot show its own error.
        is_blended = added >= max(np.quantile(added, 1 - _MOST_BLENDED), after)
        if is_blended.any():
            misses = np.abs(residuals[is_blended]) / added[is_blended]
            error_shares.append(SIGMA_PER_MAD * float(median(misses)))

    # A trend beyond these limits is not the neighbours', and is left for the fit of the response.
    least_share = 0.0
    if is_shallow:
        least_share = -1.0
    sky_share = float(np.clip(np.mean(sky_shares), least_share, 1.0))
    before, after = np.median(scatters, axis=0).tolist()
    return BlendFit(
        aperture=aperture,
        sky_flux=sky_share * mean_flux,
        sky_share=sky_share,
        # One aperture serves all bands, so the band that it suits least sets the error.
        error_share=max(error_shares),
        scatter_before=before,
        scatter_after=after,
    )


def _sky_share(
    comparison: Comparison, values: np.ndarray, residuals: np.ndarray, dimming: np.ndarray
) -> float:
    """Fit values = share × dimming + the other terms; give zero unless the share is significant.

    Parameters
    ----------
    comparison
        The band. Its term for the sky gives way to ``dimming``.
    values, residuals
        The camera less the reference with its neighbours, and what a robust fit leaves of that.
    dimming
        How much fainter each star is, in mag, if all of the neighbours' mean flux is taken.
    """
    design = np.column_stack([comparison.design[:, :-1], dimming])
    noise = np.maximum(comparison.errors, _scatter(residuals))
    weights = cauchy_weight(residuals / (_CAUCHY_WIDTH * noise)) / noise**2
    fit = least_squares(design, values, weights)
    share = float(fit.coefficients[-1])
    if abs(share) < _SKY_SIGNIFICANCE * np.sqrt(fit.covariance[-1, -1]):
        return 0.0
    return share
