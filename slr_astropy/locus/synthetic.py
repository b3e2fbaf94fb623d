"""Compute a locus for any filters, from one spectrum for each point along it."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Mapping, Sequence
from functools import cache
from typing import NamedTuple, Protocol, TypeAlias, cast

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike

from ..columns.bands import TWOMASS_BANDS, canonical_band
from ..errors import InputError, SLRWarning, require
from ..io.files import existing_file
from ..io.text import read_text
from ..support.stored import Stored
from ..support.types import PathLike, is_path
from .curve import DATA_FOLDER, Curve

SPECTRA_FILE = DATA_FOLDER / "spectra.npz"
#: The edges of the spectra's bins, in Å.
EDGES = np.geomspace(2950, 24500, 361)
WAVELENGTHS = np.sqrt(EDGES[1:] * EDGES[:-1])
#: Between y and J, and between the 2MASS bands, no photometry holds the spectra in place.
_UNCHECKED = ((2950, 3250), (13700, 14900), (18100, 19700))
_NARROWEST = 0.012


class ResponseCurve(Protocol):
    """A speclite filter, with wavelengths in Å."""

    wavelength: np.ndarray
    response: np.ndarray


#: A speclite filter or its name, a file of two columns, or wavelengths and responses.
Filter: TypeAlias = ResponseCurve | PathLike | Sequence[ArrayLike] | np.ndarray
Filters: TypeAlias = Mapping[str, Filter] | Sequence[Filter]


class Synthetic(NamedTuple):
    """The parts of a computed locus."""

    bands: tuple[str, ...]
    curve: Curve
    extinction: dict[str, float]
    meta: Stored


class Spectra(NamedTuple):
    """AB magnitudes in each bin, for each locus point, and what else varies with wavelength."""

    ridge: np.ndarray
    mode: np.ndarray
    vega: np.ndarray
    #: The mean wavelengths of the SDSS locus's bands.
    band_wavelengths: np.ndarray


@cache
def _spectra() -> Spectra:
    with np.load(SPECTRA_FILE) as stored:
        return Spectra(*(stored[name].astype(float) for name in Spectra._fields))


def read_curve(source: Filter, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Give wavelengths in Å and responses, from a file, a speclite filter or a pair of arrays."""
    wavelength, response = _wavelength_and_response(source)
    if not isinstance(wavelength, u.Quantity):
        # Optical and near-infrared bands cannot be mistaken between these units.
        middle = np.average(wavelength, weights=np.maximum(response, 0) + 1e-12)
        wavelength = np.asarray(wavelength) * (
            u.um if middle < 30 else u.nm if middle < 2600 else u.AA
        )
    angstrom = wavelength.to_value(u.AA)
    if len(angstrom) < 2 or not (np.isfinite(angstrom + response).all() and response.max() > 0):
        raise InputError(f"The filter {name} needs finite wavelengths and a positive response.")
    order = np.argsort(angstrom)
    return angstrom[order], np.maximum(response[order], 0)


def _read_two_columns(path: PathLike) -> np.ndarray:
    rows = []
    for line in read_text(existing_file(path)).split("\n"):
        cells = re.split(r"[;\s]+", line.strip())
        cells = (
            [c.replace(",", ".") for c in cells]
            if len(cells) > 1 and ", " not in line
            else line.split(",")
        )
        try:
            rows.append([float(cell.strip(' "')) for cell in cells if cell.strip()])
        except ValueError:
            continue  # A title, header or comment.
    rows = [row for row in rows if row]
    if len(rows) < 2 or {len(row) for row in rows} != {2}:
        raise InputError(f"{path}: a filter curve needs two columns, wavelength and response.")
    return np.transpose(rows)


def bin_weights(wavelength: np.ndarray, response: np.ndarray, name: str) -> np.ndarray:
    """Give each bin's share of the photons from a source that is flat in AB magnitude."""
    logs = np.linspace(np.log(wavelength[0]), np.log(wavelength[-1]), 20_000)
    photons = np.cumsum(np.interp(np.exp(logs), wavelength, response))
    weights = np.diff(np.interp(np.log(EDGES), logs, photons / photons[-1], left=0, right=1))
    if weights.sum() < 0.98:
        raise InputError(
            f"The filter {name} has {1 - weights.sum():.0%} of its response outside "
            f"{EDGES[0]:.0f} to {EDGES[-1]:.0f} Å, where there are no spectra. Check its units."
        )
    return weights / weights.sum()


def synthesize(spectra: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Give the AB magnitudes of spectra through filters; ``weights`` is (bands, bins)."""
    return -2.5 * np.log10(10 ** (-0.4 * spectra) @ weights.T)


def _warn_if_unchecked(weights: np.ndarray, name: str) -> None:
    logs = np.log(WAVELENGTHS)
    doubtful = sum(
        weights[(low < WAVELENGTHS) & (high > WAVELENGTHS)].sum() for low, high in _UNCHECKED
    )
    narrow = np.sqrt(weights @ (logs - weights @ logs) ** 2) < _NARROWEST
    if narrow or doubtful > 0.3:
        reason = (
            "is narrower than the spectra resolve well"
            if narrow
            else "lies between the bands that fix the spectra"
        )
        message = f"The filter {name} {reason}: its locus may be off by 0.05 mag or more."
        warnings.warn(message, SLRWarning, stacklevel=4)


def locus_from_filters(
    filters: Filters, system: str | Mapping[str, str] | None, with_2mass: bool, base: Stored
) -> Synthetic:
    """Do the work of `StellarLocus.from_filters`.

    Parameters
    ----------
    filters, system, with_2mass
        As for that method.
    base
        The SDSS locus as plain values, which gives the widths, the density and the dust.
    """
    if not isinstance(filters, Mapping):
        labels = [str(getattr(source, "name", source)) for source in filters]
        stems = [os.path.splitext(os.path.basename(label))[0] for label in labels]
        filters = {re.split(r"[-_.]", stem)[-1]: source for stem, source in zip(stems, filters)}
        if len(filters) < len(labels):
            raise InputError("The filters' names do not tell them apart. Give a mapping by band.")
    bands, spectra = list(filters), _spectra()
    sdss = Curve(*(np.array(base[name]) for name in Curve._fields))
    systems = [_system_of(band, system) for band in bands]
    if not bands or not set(systems) <= {"ab", "vega"}:
        raise InputError("Give one filter or more, each on the system 'AB' or 'Vega'.")
    weights = np.array([bin_weights(*read_curve(filters[band], band), band) for band in bands])
    for band, band_weights in zip(bands, weights):
        _warn_if_unchecked(band_weights, band)

    logs, known = weights @ np.log(WAVELENGTHS), np.log(spectra.band_wavelengths)
    ridge = synthesize(spectra.ridge, weights)
    parts = {
        "magnitudes": ridge - synthesize(spectra.vega, weights) * (np.array(systems) == "vega"),
        "jitter": np.array([np.interp(logs, known, row) for row in sdss.jitter]),
        "mode": synthesize(spectra.ridge + spectra.mode, weights) - ridge,
    }
    coefficients = np.log([base["extinction"][band] for band in base["bands"]])
    extinction = dict(zip(bands, np.exp(np.interp(logs, known, coefficients)).round(3).tolist()))
    for band in TWOMASS_BANDS if with_2mass else ():
        if band not in bands and not (band == "K" and "Ks" in bands):
            column = base["bands"].index(band)
            parts = {k: np.column_stack([v, getattr(sdss, k)[:, column]]) for k, v in parts.items()}
            bands, logs = [*bands, band], np.append(logs, known[column])
            extinction[band] = base["extinction"][band]
    order = np.argsort(logs)
    meta = {
        "method": "synthetic photometry of Pickles (1998) dwarfs, warped to fit real stars",
        "grid": base["meta"]["grid"],
        "vega_bands": [band for band, scale in zip(filters, systems) if scale == "vega"],
        "vega_to_ab": {
            band: round(float(offset), 3)
            for band, offset in zip(filters, synthesize(spectra.vega, weights))
            if band not in TWOMASS_BANDS
        },
        "ab_bands": [band for band, scale in zip(filters, systems) if scale == "ab"],
        "wavelengths": dict(zip(bands, np.exp(logs).round().tolist())),
        "follows_population": True,
        "systematic": base["meta"].get("systematic_if_synthetic", {}),
    }
    arrays = {key: values[:, order] for key, values in parts.items()}
    ordered = tuple(bands[index] for index in order)
    return Synthetic(ordered, Curve(density=sdss.density, **arrays), extinction, meta)


def _wavelength_and_response(source: Filter) -> tuple[np.ndarray, np.ndarray]:
    if is_path(source):
        if os.path.exists(source) or not re.fullmatch(r"\w+-\w+", str(source)):
            wavelength, response = _read_two_columns(source)
            return wavelength, response
        filters = require("speclite.filters", "filters", f"The filter {source!r}")
        try:
            source = filters.load_filter(source)
        except ValueError as error:
            raise InputError(f"{source}: no such file or speclite filter. Check it.") from error
    if hasattr(source, "response"):
        curve = cast(ResponseCurve, source)
        return curve.wavelength * u.AA, curve.response
    wavelength, response = cast(Sequence[np.ndarray], source)
    return wavelength, np.asarray(response, float)


def _system_of(band: str, system: str | Mapping[str, str] | None) -> str:
    """Give a band's magnitude system: as stated, or else Vega for J, H and K, and AB."""
    stated = system.get(band) if isinstance(system, Mapping) else system
    return (stated or ("Vega" if canonical_band(band) in TWOMASS_BANDS else "AB")).lower()
