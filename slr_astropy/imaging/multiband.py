"""Measure every object of a field in every exposure."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from astropy.table import QTable

from ..columns.field import ORIGIN_KEY
from ..columns.photometry import SourceFlag
from ..columns.tables import flux_to_magnitudes
from ..errors import InputError
from ..matching.bands import BandPhotometry, join_bands
from ..matching.pairing import spread
from ..matching.union import SourceList, Union, unite
from ..support.findings import Code, Finding
from ..support.sky import from_plane
from ..support.types import Radius
from .apertures import off_edge
from .astrometry import pixels_to_sky, to_pixels
from .exposure import Chip, Exposure
from .galaxies import RADIUS, target_response
from .measuring import Measurement, Placement, Request, hidden_hot_pixels, measure_exposure
from .stars import is_point_source

#: Flags that spoil a measurement of size.
_UNRELIABLE_SIZE = (
    SourceFlag.SATURATED | SourceFlag.BAD_PIXELS | SourceFlag.EDGE | SourceFlag.MISSHAPEN
)
_SURE_EXTENT = 0.05
#: With fewer stars than this, galaxies help to place a frame too.
_ENOUGH_STARS = 12
_CROWDED_SHARE = 0.35


def combine_exposures(
    exposures: Sequence[Exposure],
    radius: Radius = None,
    measure: Callable[[Sequence[Exposure], Sequence[Request]], list[Measurement]] | None = None,
) -> QTable:
    """Give one table of all bands: stars in their own aperture, galaxies matched for the PSF.

    An exposure that cannot be placed is left out, with a caution. ``measure`` may stand in for
    `measure_exposure` on each, to do so in other processes.
    """
    union = unite([_source_list(exposure) for exposure in exposures], radius, may_leave_out=True)
    cautions = [left_out(reason) for reason in union.unplaced.values()]
    placed = [index for index in range(len(exposures)) if index not in union.unplaced]
    exposures, union = [exposures[index] for index in placed], union.of_lists(placed)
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
    target = target_response(worst)
    requests = [
        Request(placement, is_star, sure, RADIUS * worst_fwhm, target, hot)
        for placement, hot in zip(placements, hidden_hot_pixels(exposures))
    ]
    measured = (
        measure(exposures, requests)
        if measure
        else list(map(measure_exposure, exposures, requests))
    )

    growth = _growth_to_total(exposures, union, measured, is_star)
    photometry = []
    for exposure, measurement in zip(exposures, measured):
        magnitudes, errors = flux_to_magnitudes(
            measurement.flux * growth, measurement.flux_err * growth
        )
        photometry.append(
            BandPhotometry(
                str(exposure.band), magnitudes, errors, measurement.flags, exposure.origin
            )
        )
    table = join_bands(union, photometry, is_star)
    table["extent"] = extent
    bands = [exposure.band for exposure in exposures]
    # A flux can be negative, and so keeps what a faint object's magnitude cannot.
    for band in dict.fromkeys(bands):
        measurement = measured[bands.index(band)]
        table[f"{band}_flux"], table[f"{band}_flux_err"] = (
            measurement.flux * growth,
            measurement.flux_err * growth,
        )
        if bands.count(band) > 1:
            _average_flux(
                table, str(band), [m for m, b in zip(measured, bands) if b == band], growth
            )
    if any(len(exposure.chips) > 1 for exposure in exposures):
        labels = np.array([measurement.chip for measurement in measured])
        table["chip"] = labels[(labels != "").argmax(axis=0), np.arange(len(table))]
    if exposures[0].options.photometry != "psf":
        cautions += _crowding(measured)
    table.meta[ORIGIN_KEY]["cautions"] += map(str, cautions)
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
    flux = np.array([measurement.flux for measurement in measured]) * scale * growth
    weight = np.nan_to_num(
        (np.array([measurement.flux_err for measurement in measured]) * scale * growth) ** -2.0
    )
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
    flags = _joined(exposure, lambda chip: chip.photometry.flags)
    # Defects stay where they are when the telescope moves, so only stars may place a frame.
    is_star = _joined(exposure, lambda chip: chip.is_star) | (flags & SourceFlag.SATURATED != 0)
    usable = is_star if is_star.sum() >= _ENOUGH_STARS else flags & SourceFlag.MISSHAPEN == 0
    return SourceList(
        exposure.name,
        sky,
        _joined(exposure, lambda chip: chip.points),
        np.where(usable, -flux, np.inf),
    )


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


def _growth_to_total(
    exposures: Sequence[Exposure], union: Union, measured: list[Measurement], is_star: np.ndarray
) -> np.ndarray:
    """Give one factor per galaxy, for all bands, from its aperture flux to its Kron flux."""
    ratios, weights = [], []
    for exposure, rows, measurement in zip(exposures, union.rows.T, measured):
        kron = spread(_joined(exposure, lambda chip: chip.kron_flux), rows, np.nan)
        usable = (
            (measurement.flux > 3 * measurement.flux_err)
            & (kron > 0)
            & (measurement.flags & _UNRELIABLE_SIZE == 0)
        )
        ratios.append(np.where(usable, kron / np.where(usable, measurement.flux, 1), 0))
        weights.append(np.where(usable, (measurement.flux / measurement.flux_err) ** 2, 0))
    ratio = np.sum(np.multiply(ratios, weights), axis=0) / np.maximum(np.sum(weights, axis=0), 1e-9)
    return np.where(is_star, 1.0, np.maximum(ratio, 1.0))


def left_out(reason: object) -> Finding:
    """Say that an image is not used, and why."""
    return Finding.of(Code.LEFT_OUT, f"{reason} That image is not used.")


def _crowding(measured: list[Measurement]) -> list[Finding]:
    """Suggest the PSF where blending costs many of the sources; a blend of stars passes for a galaxy."""
    bright = np.array([measurement.flux > 5 * measurement.flux_err for measurement in measured])
    blended = np.array([measurement.flags & SourceFlag.BLENDED != 0 for measurement in measured])
    lost, count = np.any(bright & blended, axis=0).sum(), bright.any(axis=0).sum()
    if lost <= max(_CROWDED_SHARE * count, _ENOUGH_STARS):
        return []
    return [
        Finding.of(
            Code.CROWDED,
            f"{lost} of the {count} brighter sources are blended. Fit them "
            "together with --photometry psf (photometry='psf').",
        )
    ]
