"""Measure every object of a field on one exposure."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..columns.photometry import SourceFlag
from ..matching.pairing import spread
from ..support.neighbours import nearest
from .background import Sky
from .detector import MARGIN
from .exposure import Chip, Exposure, sky_again
from .frames import read_frames
from .galaxies import MatchedPhotometry, Stars, measure_matched
from .psf import APERTURE
from .stars import BLEND_SHARE, PointPhotometry, StarModel
from .totals import profile_likelihoods

#: The least departure from a star's size that flags a star, in apertures and with a fitted PSF.
_MISSHAPEN = (0.035, 0.06)
#: A target's host is measured at this radius, in FWHM, and taken off from this share of its flux.
_HOST_RADIUS = 1.9
_HOST_SHARE = 0.08


class Placement(NamedTuple):
    """Where the objects fall on one chip."""

    #: The objects on it, their pixel positions, and each one's row in its sources or -1.
    objects: np.ndarray
    points: np.ndarray
    rows: np.ndarray
    #: Pixels per unit of the union's plane.
    scale: float


class Fluxes(NamedTuple):
    """One exposure's fluxes of every object; NaN where there is none."""

    flux: np.ndarray
    flux_err: np.ndarray
    #: The part of `flux_err` that is new in every exposure.
    noise: np.ndarray
    flags: np.ndarray

    @classmethod
    def blank(cls, size: int) -> "Fluxes":
        """Give those of objects that all lie off the image."""
        flux, flux_err, noise = np.full((3, size), np.nan)
        return cls(flux, flux_err, noise, np.full(size, SourceFlag.EDGE.value))

    def enter(
        self, rows: np.ndarray, new: PointPhotometry | MatchedPhotometry, flags: np.ndarray
    ) -> None:
        """Fill in some objects; an aperture that is all masked has measured nothing."""
        for column, values in zip(self, (new.flux, new.flux_err, new.noise)):
            column[rows] = np.where(new.flux_err > 0, values, np.nan)
        self.flags[rows] = new.flags | flags


class Measurement(NamedTuple):
    """One exposure's photometry of every object, taken for a star and for a galaxy."""

    as_star: Fluxes
    as_galaxy: Fluxes
    spread: np.ndarray
    spread_err: np.ndarray
    #: For each object that is not surely a star, the log likelihood of each profile of a galaxy.
    profiles: np.ndarray | float
    chip: np.ndarray


class Request(NamedTuple):
    """What is to be measured on one exposure."""

    placements: list[Placement]
    #: The objects that are surely stars, whose light is subtracted from the others.
    sure: np.ndarray
    #: The galaxies' aperture in the union's plane, and its response to a point source.
    radius: float
    target: np.ndarray
    #: For each chip, the position and height of pixels that other exposures show to be hot.
    hot_pixels: list[np.ndarray]
    wants_profiles: bool
    is_target: np.ndarray


def skies_of(exposure: Exposure) -> Iterator[Sky]:
    """Yield each chip's pixels, reading them again if they were not kept."""
    if all(chip.sky is not None for chip in exposure.chips):
        yield from (chip.sky for chip in exposure.chips if chip.sky is not None)
        return
    models = {chip.label: chip.model for chip in exposure.chips}
    for frame in read_frames(exposure.source, exposure.options):
        if frame.chip in models:
            yield sky_again(frame, models[frame.chip])


def measure_exposure(exposure: Exposure, request: Request) -> Measurement:
    """Measure every object as a star, and all but the sure stars in an aperture matched for the PSF."""
    size, others = len(request.sure), np.cumsum(~request.sure) - 1
    as_star, as_galaxy, labels = (
        Fluxes.blank(size),
        Fluxes.blank(size),
        np.full(size, "", dtype=object),
    )
    spreads, spread_errors = np.full((2, size), np.nan)
    profiles: np.ndarray | float = 0.0
    for sky, chip, place, hot in zip(
        skies_of(exposure), exposure.chips, request.placements, request.hot_pixels
    ):
        objects, sure = place.objects, request.sure[place.objects]
        if not len(objects):
            continue
        labels[objects] = chip.label or ""
        stars, rest = _as_stars(sky, chip, place, sure)
        if chip.template is None and (chosen := request.is_target[objects]).any():
            _without_hosts(sky, chip.model, place.points, stars, np.flatnonzero(chosen))
        flags = np.where(place.rows < 0, SourceFlag.FORCED.value, chip.photometry.flags[place.rows])
        index = nearest(hot[:, :2], place.points, 1, APERTURE * chip.model.psf.fwhm)[1][:, 0]
        is_spoilt = (
            np.append(hot[:, 2], 0)[index] * chip.noise
            > BLEND_SHARE * np.abs(stars.flux) + stars.flux_err
        )
        flags |= SourceFlag.BAD_PIXELS.value * is_spoilt
        found = chip.photometry
        is_misshapen = np.abs(found.extent) > np.maximum(
            3 * found.extent_err, _MISSHAPEN[chip.template is not None]
        )
        as_star.enter(
            objects,
            stars,
            flags | SourceFlag.MISSHAPEN.value * spread(is_misshapen, place.rows, False),
        )
        spreads[objects], spread_errors[objects] = stars.spread, stars.spread_err

        # A fitted PSF has taken the stars out already.
        left_in = sure & (chip.template is None)
        points, radius = place.points[~sure], request.radius * place.scale
        matched = measure_matched(
            rest,
            chip.model,
            points,
            radius,
            request.target,
            Stars(place.points[left_in], stars.flux[left_in]),
        )
        as_galaxy.enter(objects[~sure], matched, flags[~sure])
        if request.wants_profiles:
            found_profiles = profile_likelihoods(
                sky.smoothed, chip.model.psf, points, radius, matched
            )
            on_chip = np.zeros((np.sum(~request.sure), found_profiles.shape[1]), "f4")
            on_chip[others[objects[~sure]]] = found_profiles
            profiles = profiles + on_chip
    return Measurement(as_star, as_galaxy, spreads, spread_errors, profiles, labels.astype(str))


def _as_stars(
    sky: Sky, chip: Chip, place: Placement, sure: np.ndarray
) -> tuple[PointPhotometry, Sky]:
    """Measure the objects on a chip as stars; also give the pixels in which to measure galaxies."""
    found, forced = PointPhotometry(*(part[place.rows] for part in chip.photometry)), place.rows < 0
    if chip.template is None:
        for part, values in zip(found, chip.model.measure(sky, place.points[forced])):
            part[forced] = values
        return found, sky

    from .psf_photometry import fit_at

    ceiling = MARGIN * (chip.saturation - sky.level) / sky.unit
    fitted, scene = fit_at(
        sky, chip.model, chip.template, ceiling, place.points, np.where(forced, 0, found.flux)
    )
    return fitted, replace(sky, pixels=scene.without(np.flatnonzero(sure)))


def _without_hosts(
    sky: Sky, model: StarModel, points: np.ndarray, stars: PointPhotometry, rows: np.ndarray
) -> None:
    """Take a host galaxy's light off some sources, in place, where a close ring plainly shows one."""
    fwhm, smoothed = model.psf.fwhm, sky.smoothed
    sigmas, shares = model.psf.gaussians()
    variances = sigmas**2 + smoothed.blur**2
    wing = np.sum(
        shares / (2 * np.pi * variances) * np.exp(-0.5 * (_HOST_RADIUS * fwhm) ** 2 / variances)
    )
    ring = smoothed.around(points[rows], _HOST_RADIUS * fwhm, 24)
    # Opposite sides are averaged first, so that a slope does not count.
    level = (
        np.median((ring[:, :12] + ring[:, 12:]) / 2, axis=1) - model.sky_under(sky, points[rows])[0]
    )
    area = np.pi * (APERTURE * fwhm) ** 2 * np.exp(model.correction(points[rows]))
    light = area * (sky.unit * level - wing * stars.flux[rows]) / (1 - area * wing)
    noise = (
        area
        * sky.unit
        * smoothed.noise
        / np.sqrt(smoothed.independent_samples(_HOST_RADIUS * fwhm, 24))
    )
    is_hosted = np.abs(light) > np.maximum(4 * noise, _HOST_SHARE * stars.flux[rows])
    rows, light = rows[is_hosted], light[is_hosted]
    stars.flux[rows] -= light
    stars.noise[rows] = np.hypot(stars.noise[rows], np.hypot(noise[is_hosted], 0.1 * light))
    stars.flux_err[rows] = np.hypot(stars.noise[rows], 0.3 * light)
    stars.flags[rows] |= SourceFlag.BLENDED


def hidden_hot_pixels(exposures: Sequence[Exposure]) -> list[list[np.ndarray]]:
    """Give, by exposure and chip, the pixels that are hot in most others but hidden under a source."""
    by_detector: dict[object, list[np.ndarray]] = {}
    for exposure in exposures:
        for chip in exposure.chips:
            by_detector.setdefault((chip.label, chip.shape), []).append(chip.spikes)
    persistent = {}
    for detector, spikes in by_detector.items():
        every = np.vstack(spikes)
        places, which, counts = np.unique(
            every[:, :2], axis=0, return_inverse=True, return_counts=True
        )
        heights = np.bincount(which.ravel(), every[:, 2], len(places)) / counts
        persistent[detector] = np.column_stack([places, heights])[counts >= max(2, len(spikes) / 2)]

    def hidden(chip: Chip) -> np.ndarray:
        hot = persistent[chip.label, chip.shape]
        return hot[
            ~np.isin(hot[:, :2] @ [1, chip.shape[1]], chip.spikes[:, :2] @ [1, chip.shape[1]])
        ]

    return [[hidden(chip) for chip in exposure.chips] for exposure in exposures]
