"""Find how much of a neighbour's light a camera measures with a star, from the stars themselves.

A table does not say how it was measured. So apertures of many sizes are tried, and the one is taken
whose neighbours, added to the reference, leave the least scatter between the two.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from ..columns.photometry import Photometry
from ..support.robust import SIGMA_PER_MAD, cauchy_weight, median, polynomial_terms, robust_sigma
from ..support.sky import field_center, to_plane

#: A band is compared on at least this many stars: twice the terms that are fitted to them.
FEWEST_STARS = 16
#: From this many stars on, the colour terms and the field term may be curved.
_STARS_FOR_CURVES = 80
#: A magnitude with a larger error, an S/N below 10, is left out here as it is in the fit.
_LARGEST_ERROR = 0.1
#: No comparison with a reference is better than this, in mag.
_LEAST_SCATTER = 0.003
#: Reweighted least squares have settled to a small part of the scatter after this many rounds.
_ROUNDS = 4

#: The smallest radius, in arcseconds. Gaia itself parts few closer pairs.
_SMALLEST_RADIUS = 1.5
#: The first search steps through the radii by this factor, and the second by the next.
_COARSE_STEP = 1.25
_FINE_STEP = 1.02
#: From the Gaussian of PSF photometry to the hard edge of an aperture far wider than the stars.
_SHARPNESSES = (2.0, 3.0, 4.0, 6.0, 10.0, 20.0, 60.0)
#: The first search takes about that of an aperture whose radius is 1.5 FWHM.
_USUAL_SHARPNESS = 4.0
#: A neighbour is left out where less than this share of its light is counted.
_LEAST_SHARE = 1e-3

#: Neighbours are added if the scatter falls by this many standard errors, and by the next share of
#: itself. The second keeps a large, sharp catalogue from being changed for a few close pairs.
_SIGNIFICANCE = 3.0
_LEAST_FALL = 0.03
#: The error of the added light is measured on this share of the stars, those with the most.
_MOST_BLENDED = 0.2


class Aperture(NamedTuple):
    """How much of a neighbour's light is measured with a star."""

    #: The distance at which that is a half, in arcseconds.
    radius: float
    sharpness: float
    #: Whether it holds the neighbours that have a row of their own in the field, too.
    holds_listed: bool

    def share(self, distances: np.ndarray) -> np.ndarray:
        """Give the share of a neighbour's light, 2^-(distance / radius)^sharpness."""
        return 0.5 ** ((distances / self.radius) ** self.sharpness)

    @property
    def reach(self) -> float:
        """The distance beyond which no neighbour matters, in arcseconds."""
        return self.radius * float(-np.log2(_LEAST_SHARE)) ** (1 / self.sharpness)


class Neighbours(NamedTuple):
    """The reference's sources near some stars, with one entry for each pair."""

    n_stars: int
    #: How far they were looked for, in arcseconds.
    within: float
    #: Which star, and how far from it.
    stars: np.ndarray
    distances: np.ndarray
    #: Shape (pairs, reference's bands): the neighbour's flux over the star's.
    flux_ratios: np.ndarray
    #: Whether another of the field's sources is nearer to the neighbour, as its own row would be.
    is_listed: np.ndarray

    def added(self, aperture: Aperture) -> np.ndarray:
        """Give how much brighter they make each star, in mag, with shape (stars, bands)."""
        shares = aperture.share(self.distances)
        if not aperture.holds_listed:
            shares[self.is_listed] = 0
        sums = [
            np.bincount(self.stars, shares * ratios, self.n_stars) for ratios in self.flux_ratios.T
        ]
        return 2.5 * np.log10(1 + np.column_stack(sums))

    def added_in_each(self, apertures: Sequence[Aperture], band: int) -> np.ndarray:
        """Give `added` in one band for many apertures, with shape (stars, apertures).

        The light is first summed in narrow rings, so that the time does not grow with the pairs.
        """
        innermost = _SMALLEST_RADIUS / 4
        n_rings = int(np.log(self.within / innermost) / np.log(_FINE_STEP)) + 2
        ring_radii = innermost * _FINE_STEP ** np.arange(n_rings)
        steps = np.log(np.maximum(self.distances / innermost, 1)) / np.log(_FINE_STEP)
        cells = self.stars * n_rings + np.rint(steps).astype(int)

        ratios = self.flux_ratios[:, band]
        size = self.n_stars * n_rings
        unlisted = np.bincount(cells, ratios * ~self.is_listed, size).reshape(-1, n_rings)
        listed = np.bincount(cells, ratios * self.is_listed, size).reshape(-1, n_rings)
        shares = np.column_stack([aperture.share(ring_radii) for aperture in apertures])
        holds_listed = np.array([aperture.holds_listed for aperture in apertures])
        return 2.5 * np.log10(1 + unlisted @ shares + (listed @ shares) * holds_listed)


class ApertureFit(NamedTuple):
    """The best aperture, and what it does."""

    aperture: Aperture
    #: The error of the light that it adds, as a share of that light.
    error_share: float
    #: The scatter about the reference, in mag, without the neighbours and with them.
    scatter_before: float
    scatter_after: float


class _Comparison(NamedTuple):
    """One of the camera's bands beside the band of the reference that is most like it."""

    #: The stars that have both, and the reference's band.
    stars: np.ndarray
    band: int
    #: The camera less the reference, and the camera's error.
    differences: np.ndarray
    errors: np.ndarray
    #: Shape (stars, terms): all else on which the difference may depend.
    design: np.ndarray


def is_well_measured(photometry: Photometry) -> np.ndarray:
    """Tell which magnitudes are those of stars, unflagged and precise; shape (rows, bands)."""
    is_sure_star = photometry.is_star & ~photometry.doubtful
    is_clean = np.isfinite(photometry.magnitudes) & ~photometry.flagged
    return is_sure_star[:, None] & is_clean & ~(photometry.errors > _LARGEST_ERROR)


def find_aperture(
    neighbours: Neighbours,
    camera: np.ndarray,
    errors: np.ndarray,
    reference: np.ndarray,
    sky: np.ndarray,
) -> ApertureFit | None:
    """Find the aperture that leaves the least scatter, or None if none clearly lowers it.

    Parameters
    ----------
    neighbours : `Neighbours`
        Those of the stars.
    camera, errors : `numpy.ndarray`
        Shape (stars, camera's bands), with NaN for what is missing.
    reference : `numpy.ndarray`
        Shape (stars, reference's bands): each star's own magnitudes.
    sky : `numpy.ndarray`
        The stars' positions, in degrees.
    """
    comparisons = _comparisons(camera, errors, reference, sky)
    # A star with no neighbour gains nothing, and n stars can show at most √n standard errors.
    if not comparisons or len(neighbours.stars) < _SIGNIFICANCE**2:
        return None

    radii = _steps(_SMALLEST_RADIUS, neighbours.within, _COARSE_STEP)
    coarse = _apertures(radii, [_USUAL_SHARPNESS])
    gains = _gains(comparisons, neighbours, coarse)
    # Only a likely aperture is worth the finer search, which is ten times as long.
    if not _is_clear_fall(gains, _SIGNIFICANCE / 2):
        return None

    rough = coarse[gains.sum(axis=0).argmax()].radius
    smallest = max(rough / _COARSE_STEP, _SMALLEST_RADIUS)
    largest = min(rough * _COARSE_STEP, neighbours.within)
    fine = _apertures(_steps(smallest, largest, _FINE_STEP), _SHARPNESSES)
    gains = _gains(comparisons, neighbours, fine)
    if not _is_clear_fall(gains, _SIGNIFICANCE):
        return None
    return _describe(fine[gains.sum(axis=0).argmax()], comparisons, neighbours)


def _steps(smallest: float, largest: float, factor: float) -> np.ndarray:
    return np.exp(np.arange(np.log(smallest), np.log(largest), np.log(factor)))


def _apertures(radii: np.ndarray, sharpnesses: Sequence[float]) -> list[Aperture]:
    return [Aperture(*shape) for shape in product(radii.tolist(), sharpnesses, (True, False))]


def _comparisons(
    camera: np.ndarray, errors: np.ndarray, reference: np.ndarray, sky: np.ndarray
) -> list[_Comparison]:
    """Pair each of the camera's bands that has enough stars with one of the reference's."""
    places = to_plane(sky, field_center(sky))
    # An anchor has one band, so the stars' colours must then be the camera's.
    colors = np.diff(reference, axis=1)
    if reference.shape[1] == 1:
        colors = np.diff(camera, axis=1)

    comparisons = []
    for magnitudes, band_errors in zip(camera.T, errors.T):
        differences = magnitudes[:, None] - reference
        counts = np.isfinite(differences).sum(axis=0)
        candidates = np.flatnonzero(counts >= max(FEWEST_STARS, counts.max() / 2))
        if not len(candidates):
            continue
        band = int(min(candidates, key=lambda index: robust_sigma(differences[:, index])))
        stars = np.flatnonzero(np.isfinite(differences[:, band]))
        design = _design(reference[stars, band], colors[stars], places[stars])
        known_errors = np.nan_to_num(band_errors[stars])
        comparisons.append(_Comparison(stars, band, differences[stars, band], known_errors, design))
    return comparisons


def _design(magnitudes: np.ndarray, colors: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Give the terms that the calibration will fit later, so that none is taken for neighbours."""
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


def _residuals(design: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Fit a linear model robustly to each column of ``values``, and give what is left."""
    n_terms = design.shape[1]
    products = (design[:, :, None] * design[:, None, :]).reshape(len(design), -1)
    # This keeps the equations solvable where a term is zero or repeats another.
    ridge = 1e-6 * np.eye(n_terms)
    residuals = values - median(values)
    for _ in range(_ROUNDS):
        # Cauchy's weights keep 95% of the precision of least squares if they halve at 2.4σ.
        weights = cauchy_weight(residuals / (2.4 * _scatter(residuals)))
        normal = (weights.T @ products).reshape(-1, n_terms, n_terms) + ridge
        pulls = (weights * residuals).T @ design
        steps = np.linalg.solve(normal, pulls[:, :, None])[:, :, 0]
        residuals = residuals - design @ steps.T
    return residuals


def _scatter(residuals: np.ndarray) -> np.ndarray:
    """Give each column's robust scatter about zero."""
    return np.maximum(SIGMA_PER_MAD * median(np.abs(residuals)), _LEAST_SCATTER)


def _gains(
    comparisons: list[_Comparison], neighbours: Neighbours, apertures: list[Aperture]
) -> np.ndarray:
    """Give how much each aperture improves each star, with shape (stars, apertures).

    A star's miss is ln √(residual² + noise²), which a variable star or a false match hardly sways.
    Its gain is the fall in that, averaged over its bands, so the mean gain is the share by which the
    scatter falls.
    """
    bands = {comparison.band for comparison in comparisons}
    added = {band: neighbours.added_in_each(apertures, band) for band in bands}
    gains = np.zeros((neighbours.n_stars, len(apertures)))
    n_bands = np.zeros(neighbours.n_stars)
    for comparison in comparisons:
        # The first column is for no neighbours at all.
        trials = np.pad(added[comparison.band][comparison.stars], ((0, 0), (1, 0)))
        residuals = _residuals(comparison.design, comparison.differences[:, None] + trials)
        noise = np.maximum(comparison.errors, _scatter(residuals).min())
        misses = np.log(residuals**2 + noise[:, None] ** 2) / 2
        gains[comparison.stars] += misses[:, :1] - misses[:, 1:]
        n_bands[comparison.stars] += 1
    is_compared = n_bands > 0
    return gains[is_compared] / n_bands[is_compared, None]


def _is_clear_fall(gains: np.ndarray, significance: float) -> bool:
    """Tell whether the best aperture lowers the scatter, by enough and beyond chance."""
    best = gains[:, gains.sum(axis=0).argmax()]
    # If gains and losses were equally likely, this would be the standard error of their sum.
    by_chance = np.sqrt(np.sum(best**2))
    return bool(best.mean() > _LEAST_FALL and best.sum() > significance * by_chance)


def _describe(
    aperture: Aperture, comparisons: list[_Comparison], neighbours: Neighbours
) -> ApertureFit:
    """Measure the scatter that an aperture leaves, and how well it predicts the blended stars."""
    added_by_band = neighbours.added(aperture)
    scatters = []
    error_shares = []
    for comparison in comparisons:
        added = added_by_band[comparison.stars, comparison.band]
        values = np.column_stack([comparison.differences, comparison.differences + added])
        residuals = _residuals(comparison.design, values)
        scatters.append(_scatter(residuals))
        is_blended = (added >= np.quantile(added, 1 - _MOST_BLENDED)) & (added > scatters[-1][1])
        if is_blended.any():
            misses = np.abs(residuals[is_blended, 1]) / added[is_blended]
            error_shares.append(SIGMA_PER_MAD * float(median(misses)))
    before, after = np.median(scatters, axis=0)
    # One aperture serves all bands, so the band that it suits least sets the error.
    return ApertureFit(aperture, max(error_shares, default=1.0), float(before), float(after))
