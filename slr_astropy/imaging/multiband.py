"""Measure every object of a field in every exposure."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from astropy.table import QTable

from ..errors import InputError
from ..matching.joining import BandPhotometry, join_bands, spread
from ..matching.union import SourceList, Union, unite
from ..photometry.field import ORIGIN_KEY
from ..photometry.flags import SourceFlag
from ..photometry.values import flux_to_magnitudes
from ..support.sky import from_plane
from ..support.types import Radius
from .apertures import off_edge
from .astrometry import pixels_to_sky, to_pixels
from .background import Sky, subtract_sky
from .extraction import Chip, Exposure
from .matched import RADIUS, MatchedPhotometry, Stars, measure_matched, target_response
from .reading import read_frames
from .stars import PointPhotometry, is_point_source

#: Flags that spoil a measurement of size.
_UNRELIABLE_SIZE = (
    SourceFlag.SATURATED | SourceFlag.BAD_PIXELS | SourceFlag.EDGE | SourceFlag.MISSHAPEN
)
_SURE_EXTENT = 0.05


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


def combine_exposures(
    exposures: Sequence[Exposure],
    radius: Radius = None,
    mapper: Callable[..., Iterator[Measurement]] = map,
) -> QTable:
    """Give one table of all bands: stars in their own aperture, galaxies matched for the PSF."""
    union = unite([_source_list(exposure) for exposure in exposures], radius)
    placements = [_place(exposure, union, index) for index, exposure in enumerate(exposures)]
    is_star, extent, extent_err = _classify(exposures, union)
    # A faint "star" on a galaxy may be a part of it, and must not be subtracted.
    sure = is_star & (extent_err < _SURE_EXTENT)

    seeing = [
        (chip.model.psf.fwhm / place.scale, chip.model.psf)
        for exposure, places in zip(exposures, placements)
        for chip, place in zip(exposure.chips, places)
    ]
    worst_fwhm, worst = max(seeing, key=lambda entry: entry[0])
    measure = partial(
        _measure,
        is_star=is_star,
        sure=sure,
        radius=RADIUS * worst_fwhm,
        target=target_response(worst),
    )
    measured = list(mapper(measure, exposures, placements))

    growth = _growth_to_total(exposures, union, measured, is_star)
    photometry = []
    for exposure, own in zip(exposures, measured):
        magnitudes, errors = flux_to_magnitudes(own.flux * growth, own.flux_err * growth)
        photometry.append(
            BandPhotometry(str(exposure.band), magnitudes, errors, own.flags, exposure.origin)
        )
    table = join_bands(union, photometry, is_star)
    table["extent"] = extent
    bands = [exposure.band for exposure in exposures]
    # A flux can be negative, and so keeps what a faint object's magnitude cannot.
    for band in dict.fromkeys(bands):
        own = measured[bands.index(band)]
        table[f"{band}_flux"], table[f"{band}_flux_err"] = own.flux * growth, own.flux_err * growth
        if bands.count(band) > 1:
            _average_flux(
                table, str(band), [m for m, b in zip(measured, bands) if b == band], growth
            )
    if any(len(exposure.chips) > 1 for exposure in exposures):
        labels = np.array([own.chip for own in measured])
        table["chip"] = labels[(labels != "").argmax(axis=0), np.arange(len(table))]
    table.meta[ORIGIN_KEY]["galaxy_aperture"] = {
        "radius": float(RADIUS * worst_fwhm),
        "unit": "pix" if union.center is None else "arcsec",
    }
    return table


def _average_flux(
    table: QTable, band: str, measured: list[Measurement], growth: np.ndarray
) -> None:
    """Average repeated exposures in flux where they are faint, which magnitudes would bias."""
    scale = 10 ** (0.4 * np.array(table.meta[ORIGIN_KEY]["exposure_offsets"][band]))[:, None]
    flux = np.array([own.flux for own in measured]) * scale * growth
    weight = np.nan_to_num((np.array([own.flux_err for own in measured]) * scale * growth) ** -2.0)
    total = np.where(weight.any(axis=0), weight.sum(axis=0), np.nan)
    mean, error = np.nansum(flux * weight, axis=0) / total, total**-0.5
    table[f"{band}_flux"], table[f"{band}_flux_err"] = mean, error
    faint = mean < 10 * error
    for name, values in zip((band, f"{band}_err"), flux_to_magnitudes(mean[faint], error[faint])):
        table[name].value[faint] = values


def _joined(exposure: Exposure, part: Callable[[Chip], np.ndarray]) -> np.ndarray:
    return np.concatenate([part(chip) for chip in exposure.chips])


def _source_list(exposure: Exposure) -> SourceList:
    if len(exposure.chips) > 1 and not exposure.on_sky:
        raise InputError(
            f"{exposure.name}: its chips have no WCS to place them by. "
            "Calibrate one chip at a time with --hdu (hdu=...)."
        )
    sky = (
        _joined(exposure, lambda chip: pixels_to_sky(chip.wcs, chip.points))
        if exposure.on_sky
        else None
    )
    flux = _joined(exposure, lambda chip: chip.photometry.flux)
    return SourceList(exposure.name, sky, _joined(exposure, lambda chip: chip.points), -flux)


def _place(exposure: Exposure, union: Union, index: int) -> list[Placement]:
    """Find each object's common position on an exposure.

    A faint galaxy's own centroid in each band would follow the noise, and bias its colours.
    """
    warp, rows = union.warps[index], union.rows[:, index]
    own_plane = warp.undo(union.plane)
    scale = 1 / np.sqrt(abs(np.linalg.det(warp.matrix)))
    placements, first_row = [], 0
    for chip in exposure.chips:
        points, chip_scale = own_plane, scale
        if exposure.on_sky and union.center is not None:
            points = to_pixels(chip.wcs, chip.shape, from_plane(own_plane, union.center))
            chip_scale = scale / chip.arcsec_per_pixel
        found = (rows >= first_row) & (rows < first_row + len(chip.points))
        inside = np.flatnonzero(found | ((rows < 0) & ~off_edge(points, chip.shape, 0)))
        own_rows = np.where(found, rows - first_row, -1)[inside]
        placements.append(Placement(inside, np.nan_to_num(points[inside]), own_rows, chip_scale))
        first_row += len(chip.points)
    return placements


def _classify(exposures: Sequence[Exposure], union: Union) -> tuple[np.ndarray, ...]:
    """Tell stars from galaxies by their size in all exposures; also give it, and its error."""
    total, weight_sum = np.zeros((2, len(union.rows)))
    saturated, real = np.zeros((2, len(union.rows)), bool)
    for exposure, rows in zip(exposures, union.rows.T):
        extent = spread(_joined(exposure, lambda chip: chip.photometry.extent), rows, np.nan)
        error = spread(_joined(exposure, lambda chip: chip.photometry.extent_err), rows, np.nan)
        flags = spread(_joined(exposure, lambda chip: chip.photometry.flags), rows, 0)
        saturated |= flags & SourceFlag.SATURATED != 0
        real |= (rows >= 0) & (flags & SourceFlag.MISSHAPEN == 0)
        weight = np.nan_to_num(1 / (error**2 + 0.01**2)) * (flags & SourceFlag.SATURATED == 0)
        weight *= np.where(flags & _UNRELIABLE_SIZE, 0.01, 1) * np.isfinite(extent)
        total += weight * np.nan_to_num(extent)
        weight_sum += weight
    weight_sum[weight_sum == 0] = np.nan
    extent, error = total / weight_sum, weight_sum**-0.5
    is_star = real & (is_point_source(extent, error) | (saturated & ~(extent > 0.3)))
    return is_star, extent, error


def _skies(exposure: Exposure) -> Iterator[Sky]:
    """Yield each chip's pixels, reading them again if they were not kept."""
    if all(chip.sky is not None for chip in exposure.chips):
        yield from (chip.sky for chip in exposure.chips if chip.sky is not None)
        return
    offsets = {chip.label: chip.model.sky_offset for chip in exposure.chips}
    for frame in read_frames(exposure.source, exposure.options):
        if frame.chip in offsets:
            sky = subtract_sky(frame)
            sky.pixels -= offsets[frame.chip]
            yield sky


def _measure(
    exposure: Exposure,
    placements: list[Placement],
    is_star: np.ndarray,
    sure: np.ndarray,
    radius: float,
    target: np.ndarray,
) -> Measurement:
    flux, error = np.full((2, len(is_star)), np.nan)
    flags = np.full(len(is_star), SourceFlag.EDGE.value)
    labels = np.full(len(is_star), "", dtype=object)

    def enter(chosen: np.ndarray, new: PointPhotometry | MatchedPhotometry) -> None:
        flux[chosen], error[chosen] = new.flux, new.flux_err
        flags[chosen] |= new.flags

    for sky, chip, place in zip(_skies(exposure), exposure.chips, placements):
        objects, own = place.objects, chip.photometry
        flux[objects], error[objects] = own.flux[place.rows], own.flux_err[place.rows]
        flags[objects] = np.where(place.rows < 0, SourceFlag.FORCED.value, own.flags[place.rows])
        labels[objects] = chip.label or ""
        misshapen = np.abs(own.extent) > np.clip(3 * own.extent_err, 0.035, None)
        flags[objects[is_star[objects] & spread(misshapen, place.rows, False)]] |= (
            SourceFlag.MISSHAPEN
        )
        forced, extended = is_star[objects] & (place.rows < 0), ~is_star[objects]
        enter(objects[forced], chip.model.measure(sky, place.points[forced]))
        stars = Stars(place.points[sure[objects]], flux[objects[sure[objects]]])
        matched = measure_matched(
            sky, chip.model, place.points[extended], radius * place.scale, target, stars
        )
        enter(objects[extended], matched)
    # An aperture that is all masked has measured nothing.
    empty = ~(error > 0)
    flux[empty] = error[empty] = np.nan
    return Measurement(flux, error, flags, labels.astype(str))


def _growth_to_total(
    exposures: Sequence[Exposure], union: Union, measured: list[Measurement], is_star: np.ndarray
) -> np.ndarray:
    """Give one factor per galaxy, for all bands, from its aperture flux to its Kron flux."""
    ratios, weights = [], []
    for exposure, rows, own in zip(exposures, union.rows.T, measured):
        kron = spread(_joined(exposure, lambda chip: chip.kron_flux), rows, np.nan)
        usable = (own.flux > 3 * own.flux_err) & (kron > 0) & (own.flags & _UNRELIABLE_SIZE == 0)
        ratios.append(np.where(usable, kron / np.where(usable, own.flux, 1), 0))
        weights.append(np.where(usable, (own.flux / own.flux_err) ** 2, 0))
    ratio = np.sum(np.multiply(ratios, weights), axis=0) / np.maximum(np.sum(weights, axis=0), 1e-9)
    return np.where(is_star, 1.0, np.maximum(ratio, 1.0))
