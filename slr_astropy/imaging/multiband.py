"""Measure every object of a field in every exposure, and make one table of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import astropy.units as u
import numpy as np
from astropy.table import QTable

from ..columns.field import ORIGIN_KEY, ExposurePhotometry, Field, origin_of
from ..columns.photometry import SourceFlag
from ..columns.positions import pixel_names
from ..columns.tables import flux_to_magnitudes
from ..matching.bands import BandPhotometry, join_bands
from ..matching.pairing import spread
from ..matching.union import Union
from ..support.findings import Code, Finding
from ..support.options import Options
from .classification import star_probability
from .exposure import Exposure
from .galaxies import RADIUS, target_response
from .measuring import Fluxes, Measurement, Placement, Request, hidden_hot_pixels, measure_exposure
from .placing import Layout, Locate, joined, lay_out, place_objects
from .psf import PSF
from .stars import is_point_source
from .totals import HOST_LIGHT_ERROR, estimate_totals, host_light

#: Flags that spoil a measurement of size.
_UNRELIABLE_SIZE = SourceFlag.BAD_PIXELS | SourceFlag.EDGE
#: A source is surely a star if its size is a star's, and is known this well.
_SURE_EXTENT = 0.035
#: The PSF leaves this error in a size, in each exposure and in all together.
_EXTENT_FLOOR = 0.01
#: Galaxies' profiles are fitted on at most this many exposures, the richest.
_MOST_FOR_PROFILES = 6
#: A target is measured as a star unless its chance of being one is below this, and it is this wide.
_TARGET_AS_STAR = 0.02
_WIDE_TARGET = 0.6
#: A field is crowded if this share of its brighter sources, and this many, are blended.
_CROWDED_SHARE = 0.35
_FEWEST_BLENDS = 12
_Measure = Callable[[Sequence[Exposure], Sequence[Request]], list[Measurement]]


def combine_exposures(
    exposures: Sequence[Exposure],
    options: Options,
    measure: _Measure | None = None,
    locate: Locate | None = None,
    why_not_first: str | None = None,
) -> Field:
    """Give one table of all bands: stars in their own aperture, galaxies matched for the PSF.

    Parameters
    ----------
    exposures, options, locate, why_not_first
        As for `lay_out`.
    measure : callable, optional
        Stands in for `measure_exposure` on each, to do so in other processes.
    """
    layout = lay_out(exposures, options, locate, why_not_first)
    exposures, union = layout.exposures, layout.union
    placements = [place_objects(exposure, union, index) for index, exposure in enumerate(exposures)]
    extent, extent_err, is_real, is_saturated = _detected_sizes(exposures, union)
    is_crowd = exposures[0].options.photometry == "psf"
    # A faint "star" on a galaxy may be a part of it, and must not be subtracted.
    sure = (
        is_real
        & is_point_source(extent, extent_err)
        & (is_crowd | (extent_err < _SURE_EXTENT) & (extent < 2 * _SURE_EXTENT))
    )
    seeing = [
        (chip.model.psf.fwhm / place.scale, chip.model.psf)
        for exposure, places in zip(exposures, placements)
        for chip, place in zip(exposure.chips, places)
    ]
    worst_fwhm, worst = max(seeing, key=lambda entry: entry[0])
    radius, target = RADIUS * worst_fwhm, target_response(worst)
    is_target = np.zeros(len(sure), bool) if layout.targets is None else layout.targets != ""
    richest = np.argsort(-np.sum(union.rows >= 0, axis=0), kind="stable")[:_MOST_FOR_PROFILES]
    requests = [
        Request(placement, sure, radius, target, hot, index in richest, is_target)
        for index, (placement, hot) in enumerate(zip(placements, hidden_hot_pixels(exposures)))
    ]
    measured = (
        measure(exposures, requests)
        if measure
        else list(map(measure_exposure, exposures, requests))
    )

    chance, is_sharp = _star_probability(measured)
    chance[is_saturated] = ~(extent[is_saturated] > 0.3)
    chance[sure] = np.maximum(chance[sure], 0.5 + chance[sure] / 2)
    chance[(~is_real | is_sharp & ~is_saturated) & ~sure] = 0
    is_star = chance >= 0.5
    is_star |= is_target & ~((chance < _TARGET_AS_STAR) & (extent > _WIDE_TARGET))
    fluxes, total_error = _final_fluxes(measured, is_star, sure, union.plane / radius, worst)

    table = _table(layout, fluxes, is_star, total_error)
    if union.center is not None:
        _add_pixels(table, layout, placements[0][0])
    table["star_probability"], table["extent"] = chance, extent
    if any(len(exposure.chips) > 1 for exposure in exposures):
        labels = np.array([measurement.chip for measurement in measured])
        table["chip"] = labels[(labels != "").argmax(axis=0), np.arange(len(table))]
    origin = table.meta[ORIGIN_KEY]
    origin["cautions"] += map(
        str,
        layout.cautions
        + _other_pixel_frame(layout)
        + _missed_targets(layout, fluxes)
        + ([] if is_crowd else _crowding(fluxes)),
    )
    origin["galaxy_aperture"] = {
        "radius": float(radius),
        "unit": "pix" if union.center is None else "arcsec",
    }
    origin["pixel_frame"] = layout.pixel_frame
    records = [
        _record_of(layout, index, fluxes[index], measured[index]) for index in range(len(exposures))
    ]
    return Field(table, origin_of(table), tuple(records))


def _add_pixels(table: QTable, layout: Layout, first_chip: Placement) -> None:
    """Put the objects' pixels in the first image after their sky positions; NaN if off that image."""
    pixels = np.full((len(table), 2), np.nan)
    pixels[first_chip.objects] = first_chip.points
    names = pixel_names([str(exposure.band) for exposure in layout.exposures])
    table.add_columns(list(pixels.T * u.pix), indexes=[2, 2], names=names)


def _detected_sizes(exposures: Sequence[Exposure], union: Union) -> tuple[np.ndarray, ...]:
    """Give each object's size where it was detected, and its error; and if it is no defect, and if it saturates."""
    total, weight_sum = np.zeros((2, len(union.rows)))
    is_saturated, is_real = np.zeros(len(union.rows), bool), np.max(union.rows, axis=1) < 0
    for exposure, rows in zip(exposures, union.rows.T):
        extent = spread(joined(exposure, lambda chip: chip.photometry.extent), rows, np.nan)
        error = spread(joined(exposure, lambda chip: chip.photometry.extent_err), rows, np.nan)
        flags = spread(joined(exposure, lambda chip: chip.photometry.flags), rows, 0)
        is_saturated |= flags & SourceFlag.SATURATED != 0
        is_real |= (rows >= 0) & (flags & SourceFlag.MISSHAPEN == 0)
        weight = _size_weights(extent, error, flags) * np.where(
            flags & SourceFlag.MISSHAPEN, 0.01, 1
        )
        total += weight * np.nan_to_num(extent)
        weight_sum += weight
    weight_sum[weight_sum == 0] = np.nan
    return total / weight_sum, weight_sum**-0.5, is_real, is_saturated


def _size_weights(sizes: np.ndarray, errors: np.ndarray, flags: np.ndarray) -> np.ndarray:
    weight = np.nan_to_num(1 / (errors**2 + _EXTENT_FLOOR**2)) * np.isfinite(sizes)
    return (
        weight * (flags & SourceFlag.SATURATED == 0) * np.where(flags & _UNRELIABLE_SIZE, 0.01, 1)
    )


def _joint_snr(fluxes: Sequence[Fluxes]) -> np.ndarray:
    return np.sqrt(sum(np.fmax(each.flux / each.noise, 0) ** 2 for each in fluxes))


def _star_probability(measured: Sequence[Measurement]) -> tuple[np.ndarray, np.ndarray]:
    """Give each object's chance of being a star, and whether it is too sharp to be one."""
    weights = np.array(
        [_size_weights(each.spread, each.spread_err, each.as_star.flags) for each in measured]
    )
    total = np.where(weights.any(axis=0), weights.sum(axis=0), np.nan)
    size = np.sum(weights * np.nan_to_num([each.spread for each in measured]), axis=0) / total
    error = np.hypot(total**-0.5, _EXTENT_FLOOR)
    return star_probability(
        size, error, _joint_snr([each.as_star for each in measured])
    ), size < -0.15 - 3 * error


def _final_fluxes(
    measured: Sequence[Measurement],
    is_star: np.ndarray,
    sure: np.ndarray,
    places: np.ndarray,
    worst: PSF,
) -> tuple[list[Fluxes], np.ndarray]:
    """Give each exposure's total fluxes, and the error, in mag, that a galaxy's have in common."""
    growth, total_error = np.ones(len(is_star)), np.zeros(len(is_star))
    galaxies = np.flatnonzero(~is_star)
    guests, hosts, shares = np.zeros(0, int), np.zeros(0, int), np.zeros(0)
    profiles = sum(each.profiles for each in measured)
    if len(galaxies) and isinstance(profiles, np.ndarray):
        snr = _joint_snr([each.as_galaxy for each in measured])[galaxies]
        totals = estimate_totals(profiles[~is_star[~sure]], snr, worst)
        growth[galaxies], total_error[galaxies] = totals.growth, 2.5 / np.log(10) * totals.error
        guests, hosts, shares = host_light(places[galaxies], snr, totals, worst)
    fluxes = []
    for each in measured:
        flux, error, noise, flags = (
            np.where(is_star, *pair) for pair in zip(each.as_star, each.as_galaxy)
        )
        borrowed = np.bincount(
            galaxies[guests], shares * np.fmax(flux[galaxies[hosts]], 0), len(flux)
        )
        fluxes.append(
            Fluxes(
                (flux - borrowed) * growth,
                np.hypot(error, HOST_LIGHT_ERROR * borrowed) * growth,
                noise * growth,
                flags,
            )
        )
    return fluxes, total_error


def _table(
    layout: Layout, fluxes: Sequence[Fluxes], is_star: np.ndarray, total_error: np.ndarray
) -> QTable:
    bands = [str(exposure.band) for exposure in layout.exposures]
    photometry = [
        BandPhotometry(
            band, *flux_to_magnitudes(each.flux, each.flux_err), each.flags, exposure.origin
        )
        for band, exposure, each in zip(bands, layout.exposures, fluxes)
    ]
    table = join_bands(
        layout.union,
        photometry,
        is_star,
        mild=SourceFlag.BLENDED.value | SourceFlag.MISSHAPEN.value,
        is_target=None if layout.targets is None else layout.targets != "",
    )
    if layout.sky_map is not None:
        for name, angles in zip(("dec", "ra"), layout.sky_map(layout.union.plane).T[::-1]):
            table.remove_columns([name] if name in table.colnames else [])
            table.add_column(angles * u.deg, 0, name)
    if layout.solution is not None:
        table.meta[ORIGIN_KEY]["solution"] = layout.solution
    if layout.targets is not None:
        table["target"] = layout.targets
    # A flux can be negative, and so keeps what a faint object's magnitude cannot.
    for band in dict.fromkeys(bands):
        repeats = [each for each, other in zip(fluxes, bands) if other == band]
        table[f"{band}_flux"], table[f"{band}_flux_err"] = repeats[0].flux, repeats[0].flux_err
        if len(repeats) > 1:
            _average_flux(table, band, repeats)
        table[f"{band}_total_err"] = np.hypot(table[f"{band}_err"], total_error * u.mag)
    return table


def _average_flux(table: QTable, band: str, repeats: Sequence[Fluxes]) -> None:
    """Average repeated exposures in flux where they are faint, which magnitudes would bias."""
    scale = 10 ** (0.4 * np.array(table.meta[ORIGIN_KEY]["exposure_offsets"][band]))[:, None]
    flux = np.array([each.flux for each in repeats]) * scale
    weight = np.nan_to_num((np.array([each.flux_err for each in repeats]) * scale) ** -2.0)
    total = np.where(weight.any(axis=0), weight.sum(axis=0), np.nan)
    mean, error = np.nansum(flux * weight, axis=0) / total, total**-0.5
    table[f"{band}_flux"], table[f"{band}_flux_err"] = mean, error
    faint = mean < 10 * error * np.sqrt(len(repeats) / 2)
    for name, values in zip((band, f"{band}_err"), flux_to_magnitudes(mean[faint], error[faint])):
        table[name].value[faint] = values


def _record_of(
    layout: Layout, index: int, fluxes: Fluxes, measurement: Measurement
) -> ExposurePhotometry:
    exposure = layout.exposures[index]
    pixels = np.vstack([joined(exposure, lambda chip: chip.points), [np.nan, np.nan]])
    return ExposurePhotometry(
        name=exposure.name,
        band=str(exposure.band),
        mjd=exposure.origin["inputs"][0].get("mjd"),
        flux=fluxes.flux,
        noise=fluxes.noise,
        flags=fluxes.flags,
        chip=measurement.chip,
        pixels=pixels[layout.union.rows[:, index]],
        chips={chip.label or "": layout.place_of(index, chip) for chip in exposure.chips},
        number=exposure.number,
    )


def _other_pixel_frame(layout: Layout) -> list[Finding]:
    """Say so if the objects' pixels are not those of the first image given."""
    frame = layout.pixel_frame
    if frame["why_not_first"] is None:
        return []
    image = frame["name"]
    if frame["chip"]:
        image = f"chip {frame['chip']} of {image}"
    detail = f"x and y are pixels of {image}, since what was given before it is not used."
    return [Finding.of(Code.OTHER_PIXELS, detail)]


def _missed_targets(layout: Layout, fluxes: Sequence[Fluxes]) -> list[Finding]:
    if layout.targets is None:
        return []
    missed = layout.targets[
        (layout.targets != "") & np.isnan([each.flux for each in fluxes]).all(axis=0)
    ]
    detail = (
        f"{', '.join(missed[:5])} lies on no image, or only on masked pixels. Check its position."
    )
    return [Finding.of(Code.LEFT_OUT, detail)] if len(missed) else []


def _crowding(fluxes: Sequence[Fluxes]) -> list[Finding]:
    """Suggest the PSF where blending costs many of the sources; a blend of stars passes for a galaxy."""
    bright = np.array([each.flux > 5 * each.flux_err for each in fluxes])
    blended = np.array([each.flags & SourceFlag.BLENDED != 0 for each in fluxes])
    lost, count = np.any(bright & blended, axis=0).sum(), bright.any(axis=0).sum()
    if lost <= max(_CROWDED_SHARE * count, _FEWEST_BLENDS):
        return []
    detail = f"{lost} of the {count} brighter sources are blended. Fit them together with --photometry psf (photometry='psf')."
    return [Finding.of(Code.CROWDED, detail)]
