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
from .stars import BLEND_SHARE, PointPhotometry

#: The least departure from a star's size that flags a star, in apertures and with a fitted PSF.
_MISSHAPEN = (0.035, 0.06)


class Placement(NamedTuple):
    """Where the objects fall on one chip."""

    #: The objects on it, their pixel positions, and each one's row in its sources or -1.
    objects: np.ndarray
    points: np.ndarray
    rows: np.ndarray
    #: Pixels per unit of the union's plane.
    scale: float


class Measurement(NamedTuple):
    """One exposure's photometry of every object; NaN off the image."""

    flux: np.ndarray
    flux_err: np.ndarray
    flags: np.ndarray
    chip: np.ndarray


class Request(NamedTuple):
    """What is to be measured on one exposure."""

    placements: list[Placement]
    is_star: np.ndarray
    #: The stars whose light may be subtracted from galaxies.
    sure: np.ndarray
    #: The galaxies' aperture in the union's plane, and its response to a point source.
    radius: float
    target: np.ndarray
    #: For each chip, the position and height of pixels that other exposures show to be hot.
    hot_pixels: list[np.ndarray]


def _skies(exposure: Exposure) -> Iterator[Sky]:
    """Yield each chip's pixels, reading them again if they were not kept."""
    if all(chip.sky is not None for chip in exposure.chips):
        yield from (chip.sky for chip in exposure.chips if chip.sky is not None)
        return
    models = {chip.label: chip.model for chip in exposure.chips}
    for frame in read_frames(exposure.source, exposure.options):
        if frame.chip in models:
            yield sky_again(frame, models[frame.chip])


def measure_exposure(exposure: Exposure, request: Request) -> Measurement:
    """Give stars their own flux, and galaxies one in an aperture that is matched for the PSF."""
    size = len(request.is_star)
    flux, error = np.full((2, size), np.nan)
    flags, labels = np.full(size, SourceFlag.EDGE.value), np.full(size, "", dtype=object)

    def enter(chosen: np.ndarray, new: PointPhotometry | MatchedPhotometry) -> None:
        flux[chosen], error[chosen] = new.flux, new.flux_err
        flags[chosen] |= new.flags

    for sky, chip, place, hot in zip(
        _skies(exposure), exposure.chips, request.placements, request.hot_pixels
    ):
        objects, photometry = place.objects, chip.photometry
        is_star, sure = request.is_star[objects], request.sure[objects]
        flux[objects], error[objects] = photometry.flux[place.rows], photometry.flux_err[place.rows]
        flags[objects] = np.where(
            place.rows < 0, SourceFlag.FORCED.value, photometry.flags[place.rows]
        )
        labels[objects] = chip.label or ""
        misshapen = np.abs(photometry.extent) > np.clip(
            3 * photometry.extent_err, _MISSHAPEN[chip.template is not None], None
        )
        flags[objects[is_star & spread(misshapen, place.rows, False)]] |= SourceFlag.MISSHAPEN

        if chip.template is None:
            forced = is_star & (place.rows < 0)
            enter(objects[forced], chip.model.measure(sky, place.points[forced]))
            stars = Stars(place.points[sure], flux[objects[sure]])
        elif len(objects):
            from .psf_photometry import fit_at

            ceiling = MARGIN * (chip.saturation - sky.level) / sky.unit
            fitted, scene = fit_at(
                sky,
                chip.model,
                chip.template,
                ceiling,
                place.points,
                np.where(place.rows < 0, 0, flux[objects]),
            )
            enter(objects, fitted)
            sky = replace(sky, pixels=scene.without(np.flatnonzero(is_star)))
            stars = Stars(np.zeros((0, 2)), np.zeros(0))
        else:
            continue
        enter(
            objects[~is_star],
            measure_matched(
                sky,
                chip.model,
                place.points[~is_star],
                request.radius * place.scale,
                request.target,
                stars,
            ),
        )

        index = nearest(hot[:, :2], place.points, 1, APERTURE * chip.model.psf.fwhm)[1][:, 0]
        spoilt = (
            np.append(hot[:, 2], 0)[index] * chip.noise
            > BLEND_SHARE * np.abs(flux[objects]) + error[objects]
        )
        flags[objects[spoilt]] |= SourceFlag.BAD_PIXELS

    # An aperture that is all masked has measured nothing.
    empty = ~(error > 0)
    flux[empty] = error[empty] = np.nan
    return Measurement(flux, error, flags, labels.astype(str))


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
