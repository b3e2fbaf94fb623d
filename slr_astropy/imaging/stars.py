"""Learn from an image's bright stars how to measure and recognise all of its stars."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import sep
from scipy.spatial import cKDTree

from ..errors import TooFewStarsError
from ..photometry.flags import SourceFlag
from .apertures import Sums, blank_sky, off_edge, sum_circles
from .background import Sky
from .psf import APERTURE, CORE, GROWTH_RADII, PSF, WIDE, Surface, find_sequence

_MOST_CANDIDATES, _MOST_SEEING_SOURCES = 1500, 150
_FEWEST_CANDIDATES, _LEAST_SNR = 40, 15
_MOST_GROWTH_STARS = 50
#: Nothing real is sharper than this half-light radius, in pixels.
_SMALLEST_SIZE = 0.6
_SMALLEST_CORE = 1.0
#: Neighbours that add more than this share of a source's flux make it a blend.
BLEND_SHARE = 0.02


class PointPhotometry(NamedTuple):
    """Measurements that take each source for a star; fluxes are in the image's units."""

    flux: np.ndarray
    flux_err: np.ndarray
    flags: np.ndarray
    #: How much more of the light lies outside the core than a star's does, as a logarithm.
    extent: np.ndarray
    extent_err: np.ndarray


@dataclass(frozen=True)
class StarModel:
    """What an image's stars look like."""

    psf: PSF
    #: The logarithms of total over aperture flux, and of aperture over core flux.
    correction: Surface
    concentration: Surface
    noise_correlation: float
    #: What blank apertures held per pixel, which `learn_stars` took off the sky.
    sky_offset: float
    #: Electrons per unit of the image.
    gain: float | None

    def variance(self, sky: Sky, flux: np.ndarray, sky_variance: np.ndarray) -> np.ndarray:
        """Add the source's own noise, where the gain is known."""
        own = np.maximum(flux, 0) / (self.gain * sky.unit) if self.gain else 0
        return self.noise_correlation * sky_variance + own

    def measure(self, sky: Sky, points: np.ndarray, sums: Sums | None = None) -> PointPhotometry:
        """Measure sources in an aperture scaled to the seeing, corrected to total flux."""
        radii = _radii(self.psf.fwhm)[:2]
        sums = sums or sum_circles(sky, points, radii)
        variance = self.variance(sky, sums.flux, sums.variance)
        scale = sky.unit * np.exp(self.correction(points))
        flux = scale * sums.flux[:, 1]
        error = np.hypot(scale * np.sqrt(variance[:, 1]), self.correction.scatter * flux)
        ratio, ratio_error = _log_ratio(sums.flux, variance)
        flags = SourceFlag.BAD_PIXELS.value * sums.has_bad_pixels[:, 1]
        flags |= SourceFlag.EDGE.value * off_edge(points, sky.pixels.shape, radii[1])
        return PointPhotometry(
            flux,
            error,
            flags,
            ratio - self.concentration(points),
            np.hypot(ratio_error, self.concentration.scatter),
        )


def is_point_source(extent: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Tell which sizes agree with the stellar sequence; cosmic rays fall below it."""
    return (extent < np.clip(3 * error, 0.07, 0.16)) & (extent > -0.15 - 3 * error)


def _radii(fwhm: float) -> list[float]:
    """Give the core, the aperture and the wide aperture, kept apart in undersampled images."""
    core = max(CORE * fwhm, _SMALLEST_CORE)
    return [core, max(APERTURE * fwhm, 2 * core), max(WIDE * fwhm, 3.5 * core)]


def _log_ratio(flux: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give log(outer / inner) of nested apertures, which share the inner one's noise."""
    inner, outer = np.where(flux > 0, flux, np.nan).T
    ring = np.maximum(variance[:, 1] - variance[:, 0], 0)
    error = np.sqrt(variance[:, 0] * (1 / outer - 1 / inner) ** 2 + ring / outer**2)
    return np.log(outer / inner), error


def find_seeing(sky: Sky, objects: np.ndarray, name: str) -> float:
    """Give the FWHM in pixels, from the half-light radii of bright sources."""
    snr = objects["flux"] / np.sqrt(objects["npix"])
    clean = np.flatnonzero(objects["flag"] & sep.OBJ_TRUNC == 0)
    order = clean[np.argsort(-snr[clean])][:_MOST_SEEING_SOURCES]
    order = order[: max(10, int(np.sum(snr[order] > 20)))]
    x, y, snr = objects["x"][order], objects["y"][order], snr[order]
    # The area above half the peak gives a first size that does not depend on brightness.
    sizes = np.sqrt(objects["flux"][order] / np.maximum(objects["peak"][order], 1e-3) / 4.5)
    for subpixels in (1, 3):
        usable = np.isfinite(sizes) & (sizes > _SMALLEST_SIZE) & (snr > 0)
        if usable.sum() < 3:
            raise TooFewStarsError(
                f"{name}: too few stars ({usable.sum()}) are bright enough to measure the seeing. "
                "Check the image, or use a deeper one."
            )
        size = find_sequence(sizes[usable], snr[usable])
        reach = np.full(len(x), 3.5 * size)
        sizes = sep.flux_radius(sky.pixels, x, y, reach, 0.5, mask=sky.mask, subpix=subpixels)[0]
    usable = np.isfinite(sizes) & (sizes > _SMALLEST_SIZE) & (snr > 0)
    return 2 * (find_sequence(sizes[usable], snr[usable]) if usable.any() else size)


def centroids(sky: Sky, objects: np.ndarray, fwhm: float) -> np.ndarray:
    """Refine positions with a window of the stars' size, unless that wanders off."""
    first = np.column_stack([objects["x"], objects["y"]])
    # On the faintest sources the window converges slowly, and only follows the noise.
    bright, refined = objects["flux"] > 10 * np.sqrt(objects["npix"]), first.copy()
    x, y, _ = sep.winpos(sky.pixels, *first[bright].T, fwhm / 2.355, mask=sky.mask, subpix=1)
    refined[bright] = np.column_stack([x, y])
    return np.where((np.hypot(*(refined - first).T) < fwhm / 2)[:, None], refined, first)


def learn_stars(
    sky: Sky, points: np.ndarray, usable: np.ndarray, fwhm: float, gain: float | None, name: str
) -> tuple[StarModel, PointPhotometry]:
    """Build the model from the bright, isolated sources on the stellar sequence, and measure all.

    ``sky`` is levelled in place.

    Parameters
    ----------
    sky : `Sky`
        The pixels.
    points : `numpy.ndarray`
        The position of every source.
    usable : `numpy.ndarray`
        The sources that are neither saturated nor cosmic rays.
    fwhm : float
        The seeing, in pixels.
    gain : float or None
        Electrons per unit of the image.
    name : str
        What to call the image in messages.
    """
    radii, shape = _radii(fwhm), sky.pixels.shape
    sky_offset, correlation = blank_sky(sky, points, radii[1])
    sky.pixels -= sky_offset
    inner = sum_circles(sky, points, radii[:2])
    snr = inner.flux[:, 1] / np.sqrt(np.maximum(correlation * inner.variance[:, 1], 1e-9))
    alone = _isolation(points, inner.flux[:, 1])
    usable = usable & ~off_edge(points, shape, radii[2])
    # The wide aperture is slow, and only sources that may join the model need it.
    faintest = np.sort(snr[usable])[-_FEWEST_CANDIDATES:].min(initial=_LEAST_SNR)
    usable &= snr >= faintest
    sums = Sums(*(np.column_stack([part, part[:, -1]]) for part in inner))
    for part, wide in zip(sums, sum_circles(sky, points[usable], radii[2:])):
        part[usable, 2:] = wide
    variance = correlation * sums.variance
    ratio, ratio_error = _log_ratio(sums.flux[:, :2], variance[:, :2])
    wings, wings_error = _log_ratio(sums.flux[:, 1:], variance[:, 1:])
    usable &= ~sums.has_bad_pixels[:, 2] & np.isfinite(ratio + wings) & (ratio > 0.1)
    rows = _best_available(usable, snr > _LEAST_SNR, alone > radii[2] + fwhm)
    rows = rows[np.argsort(-snr[rows])][:_MOST_CANDIDATES]
    if len(rows) < 2:
        raise TooFewStarsError(
            f"{name}: too few stars ({len(rows)}) are clean and unsaturated. Check the image."
        )

    expected = np.full(len(rows), np.log(find_sequence(np.exp(ratio[rows]), snr[rows])))
    # Follow the sequence outward, as the seeing changes across the chip.
    for reach in (0.09, 0.05):
        miss = ratio[rows] - expected
        on = (miss < reach + ratio_error[rows]) & (miss > -2 * reach - ratio_error[rows])
        stars = rows[on if on.sum() >= 2 else np.argsort(np.abs(miss))[:2]]
        concentration = Surface.fit(points[stars], ratio[stars], ratio_error[stars], shape)
        expected = concentration(points[rows])

    is_star = np.isin(np.arange(len(points)), stars)
    inside = ~off_edge(points, shape, GROWTH_RADII[-1] * fwhm)
    best = _best_available(is_star, inside, alone > (GROWTH_RADII[-1] + 1) * fwhm, snr > 50)
    best = best[np.argsort(-snr[best])][:_MOST_GROWTH_STARS]
    curves = sum_circles(sky, points[best], GROWTH_RADII * fwhm, radii[2]).flux
    curves /= sums.flux[best, 2:]
    growth = np.array([_weighted_median(curve, np.minimum(snr[best], 300)) for curve in curves.T])
    total = np.maximum.accumulate(growth)[-1]
    correction = Surface.fit(points[stars], wings[stars] + np.log(total), wings_error[stars], shape)
    psf = PSF.from_growth(fwhm, growth / total)
    model = StarModel(psf, correction, concentration, correlation, sky_offset, gain)
    return model, model.measure(sky, points, inner)


def _isolation(points: np.ndarray, flux: np.ndarray) -> np.ndarray:
    """Give each source's distance to the nearest one with over 1% of its flux."""
    distance, index = cKDTree(points).query(points, 6)
    matters = np.append(flux, 0)[index[:, 1:]] > 0.01 * flux[:, None]
    return np.where(matters, distance[:, 1:], np.inf).min(axis=1)


def _best_available(required: np.ndarray, *wishes: np.ndarray) -> np.ndarray:
    """Give the rows that meet as many of the wishes, in order, as leave five."""
    for wish in wishes:
        if np.sum(required & wish) >= 5:
            required = required & wish
    return np.flatnonzero(required)


def _weighted_median(values: np.ndarray, weight: np.ndarray) -> float:
    """Interpolate the weighted median, so that it changes smoothly with the data."""
    order = np.argsort(values)
    cumulative = np.cumsum(weight[order]) - weight[order] / 2
    return float(np.interp(weight.sum() / 2, cumulative, values[order]))


def find_blends(model: StarModel, points: np.ndarray, flux: np.ndarray) -> np.ndarray:
    """Tell where neighbours, taken for stars, add over 2% to the flux in the aperture."""
    distance, index = cKDTree(points).query(points, 5)
    grid = model.psf.fwhm * np.linspace(0, 8, 33)
    response = model.psf.response(np.array(_radii(model.psf.fwhm)[1:2]), grid)[:, 0]
    spill = np.interp(distance[:, 1:], grid, response / response[0], right=0)
    added = np.sum(spill * np.append(np.maximum(flux, 0), 0)[index[:, 1:]], axis=1)
    return added > BLEND_SHARE * np.maximum(flux, 0)
