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
from ..support.findings import Code, Finding
from ..support.options import Options
from .crowds import in_crowd
from .exposure import Exposure, joined
from .forced_stars import Placement, Roles
from .galaxies import RADIUS, target_response
from .measuring import Fluxes, Measurement, Request, hidden_hot_pixels, joint_snr, measure_exposure
from .object_classes import Sizes, chance_of_star, detected_sizes
from .placing import Layout, Locator, lay_out, place_objects
from .psf import PSF
from .star_photometry import has_neighbour
from .totals import HOST_LIGHT_ERROR, estimate_totals, host_light

#: Two equal stars that detection cannot part have about this extent. More is a galaxy's.
_WIDEST_LISTED_STAR = 0.6
#: Galaxies' profiles are fitted on at most this many exposures, the richest.
_MOST_FOR_PROFILES = 6
#: A field is crowded if this share of its brighter sources, and this many, are blended.
_CROWDED_SHARE = 0.35
_FEWEST_BLENDS = 12
_Measure = Callable[[Sequence[Exposure], Sequence[Request]], list[Measurement]]


def combine_exposures(
    exposures: Sequence[Exposure],
    options: Options,
    measure: _Measure | None = None,
    locator: Locator | None = None,
    why_not_first: str | None = None,
) -> Field:
    """Give one table of all bands: stars among their neighbours, galaxies matched for the PSF.

    Parameters
    ----------
    exposures, options, locator, why_not_first
        As for `lay_out`.
    measure : callable, optional
        Stands in for `measure_exposure` on each, to do so in other processes.
    """
    layout = lay_out(exposures, options, locator, why_not_first)
    exposures, union = layout.exposures, layout.union
    placements = [place_objects(exposure, union, index) for index, exposure in enumerate(exposures)]
    sizes = detected_sizes(exposures, union)
    photometry = exposures[0].options.photometry
    roles = _assign_roles(layout, sizes, fits_all=photometry == "psf")
    seeing = [
        (chip.model.psf.fwhm / place.scale, chip.model.psf)
        for exposure, places in zip(exposures, placements)
        for chip, place in zip(exposure.chips, places)
    ]
    worst_fwhm, worst = max(seeing, key=lambda entry: entry[0])
    radius, target = RADIUS * worst_fwhm, target_response(worst)
    sharpest = float(np.quantile([fwhm for fwhm, _ in seeing], 0.2, method="lower"))
    richest = np.argsort(-np.sum(union.rows >= 0, axis=0), kind="stable")[:_MOST_FOR_PROFILES]
    requests = [
        Request(placement, roles, sharpest, radius, target, hot, index in richest)
        for index, (placement, hot) in enumerate(zip(placements, hidden_hot_pixels(exposures)))
    ]
    measured = (
        measure(exposures, requests)
        if measure
        else list(map(measure_exposure, exposures, requests))
    )

    chance = chance_of_star(measured, sizes, roles.sure)
    is_star = chance >= 0.5
    fluxes, total_error = _final_fluxes(measured, is_star, roles.sure, union.plane / radius, worst)

    table = _table(layout, fluxes, is_star, total_error)
    if union.center is not None:
        _add_pixels(table, layout, placements[0][0])
    table["star_probability"] = chance
    table["extent"] = sizes.extent
    table["psf_fitted"] = is_star & roles.is_fitted & (photometry != "aperture")
    if any(len(exposure.chips) > 1 for exposure in exposures):
        labels = np.array([measurement.chip for measurement in measured])
        table["chip"] = labels[(labels != "").argmax(axis=0), np.arange(len(table))]
    origin = table.meta[ORIGIN_KEY]
    origin["cautions"] += map(
        str,
        layout.cautions
        + _other_pixel_frame(layout)
        + _missed_targets(layout, fluxes)
        + (_crowding(fluxes) if photometry == "aperture" else []),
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


def _assign_roles(layout: Layout, sizes: Sizes, fits_all: bool) -> Roles:
    """Decide which objects are stars before they are measured, and which are fitted."""
    plane = np.nan_to_num(layout.union.plane)
    is_target = np.zeros(len(plane), bool)
    if layout.targets is not None:
        is_target = layout.targets != ""
    is_crowded = in_crowd(plane, sizes.is_starlike, layout.fwhm) | fits_all
    # A faint "star" on a galaxy may be a part of it, and must not be subtracted. In a crowd it is one.
    is_crowd_star = is_crowded & sizes.is_real & np.isfinite(sizes.extent) & ~sizes.is_wide
    # A star that the reference knows may lie on a galaxy, whose light is then not the star's.
    is_listed_star = layout.is_listed_star & ~(sizes.extent > _WIDEST_LISTED_STAR)
    sure = sizes.is_sure_star | is_crowd_star | is_listed_star | is_target
    is_fitted = is_crowded | is_target | has_neighbour(plane, layout.fwhm)
    return Roles(sure, is_fitted, is_target, np.any(layout.union.rows >= 0, axis=1), sizes.is_wide)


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
        snr = joint_snr([each.as_galaxy for each in measured])[galaxies]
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
        aperture_error=exposure.origin["inputs"][0].get("aperture_error") or 0.0,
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
    detail = f"{lost} of the {count} brighter sources are blended. Leave out --photometry aperture (photometry='aperture'), and they are fitted together."
    return [Finding.of(Code.CROWDED, detail)]
