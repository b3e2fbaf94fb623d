"""Bands of any systems, as axes of one locus.

A built-in locus fixes only colours. Its *ties*, fitted to stars seen in two systems, put its
magnitudes on one scale with every other system's, point by point.
"""

import json
from collections.abc import Sequence
from functools import cache, lru_cache, reduce
from pathlib import Path

import numpy as np

from ..columns.bands import CLEAR
from ..locus.axes import ULTRAVIOLET, Axes
from ..locus.population import N_FEATURES, between_knots, population_at, star_features
from ..locus.stellar_locus import ENDS, GRID, StellarLocus, as_locus, with_ends
from ..support.stored import Stored

DATA_FILE = Path(__file__).with_name("data") / "ties.json"
GAIA_BANDS = ("BP", "G", "RP")
#: G + BP - RP, which serves as a band where a file has only G and that colour.
GAIA_COLOR = "GBR"
GAIA_SYSTEMS = ("gaia", "gaiadr2")
#: The error of a band's locus, in mag, where real stars tie it to the others; where none do; and
#: in the ultraviolet, whose metals the redder bands hardly show.
_TIED_ERROR = 0.006
_SYNTHETIC_ERROR = 0.018
_ULTRAVIOLET_ERROR = 0.06


@cache
def stored_ties() -> Stored:
    """Give Gaia's curves, and what real stars add to each system's locus."""
    return json.loads(DATA_FILE.read_bytes())


def axes_of(system: str | StellarLocus, bands: Sequence[str], alone: bool = False) -> Axes:
    """Give the axes of a locus, or of ``gaia`` or ``gaiadr2``, in some bands of any order.

    A survey's locus that stands ``alone``, beside no other system, keeps its own colours: many
    more fields fixed them than fixed its ties.
    """
    return reduce(Axes.beside, (_axis(system, band, alone) for band in bands))


@cache
def gaia_locus() -> StellarLocus:
    """Give the locus in Gaia's bands, with G under the name of an unfiltered camera's band."""
    axes, bands = axes_of(GAIA_SYSTEMS[0], GAIA_BANDS), ("BP", CLEAR, "RP")
    extinction = dict(zip(bands, np.average(axes.dust, 0, axes.density[:, 0]).round(3).tolist()))
    meta = {
        "description": "Gaia DR3 (Vega)",
        "grid": GRID,
        "wavelengths": dict(zip(bands, axes.wavelengths.tolist())),
    }
    return StellarLocus(
        GAIA_SYSTEMS[0],
        bands,
        axes.magnitudes,
        axes.jitter,
        axes.mode,
        axes.density[:, 0],
        extinction,
        meta,
    )


def is_tied(locus: StellarLocus) -> bool:
    """Tell whether a locus traces the same stars as the built-in ones, point by point."""
    return locus.meta.get("grid") is not None and locus.wavelengths is not None


@lru_cache(maxsize=256)
def _axis(system: str | StellarLocus, band: str, alone: bool = False) -> Axes:
    stored = stored_ties()
    if isinstance(system, StellarLocus) and system.name == GAIA_SYSTEMS[0] and band == CLEAR:
        return _axis(system.name, "G")
    if band == GAIA_COLOR:
        blue, broad, red = (_axis(system, part) for part in GAIA_BANDS)
        linear = ("magnitudes", "mode", "dust", "dust_curvature", "drift")
        sums = {
            part: getattr(broad, part) + getattr(blue, part) - getattr(red, part) for part in linear
        }
        return blue._replace(names=np.array([f"{system} {band}"]), errors=1.5 * blue.errors, **sums)
    if isinstance(system, str) and system in GAIA_SYSTEMS:
        column, name = GAIA_BANDS.index(band), system
        parts = {
            part: np.array(values)[..., [column]] for part, values in stored["gaia"][system].items()
        }
    else:
        locus = as_locus(system)
        locus = with_ends(as_locus("sdss") if locus.name == "covey2007" else locus)
        if not is_tied(locus):
            return _untied_axis(locus, band)
        band = locus.bands[locus.index(band)]
        one = locus.select([band])
        name = locus.meta.get("bands_from", {}).get(band, locus.meta.get("system", locus.name))
        assert one.wavelengths is not None
        # The coefficients are for a blue star behind little dust, and fall as its light reddens.
        shares = between_knots(np.array(stored["dust"]["wavelengths"]), one.wavelengths).T
        parts = {
            part: np.array(stored["dust"][part]) @ shares * one.extinction[band]
            for part in ("dust", "dust_curvature")
        }
        parts |= {
            "magnitudes": one.magnitudes,
            "mode": one.mode,
            "jitter": one.jitter,
            "wavelengths": one.wavelengths,
        }
    tie = stored["ties"].get(name, {}).get(band)
    parts["magnitudes"] = parts["magnitudes"] + np.reshape(
        stored["usual"] if tie is None or alone else tie, (-1, 1)
    )
    error = _SYNTHETIC_ERROR if tie is None else _TIED_ERROR
    sdss = as_locus("sdss").select("gri").magnitudes
    return Axes(
        drift=population_at(tuple(parts["wavelengths"].tolist())).padded(ENDS).drift,
        r=sdss[:, 1:2] + np.reshape(stored["usual"], (-1, 1)),
        hue=sdss[:, :1] - sdss[:, 2:],
        main_sequence=np.reshape(stored["main_sequence"], (-1, 1)),
        density=as_locus("sdss").density[:, None],
        names=np.array([f"{name} {band}"]),
        errors=np.where(parts["wavelengths"] < ULTRAVIOLET, _ULTRAVIOLET_ERROR, error),
        **parts,
    )


def _untied_axis(locus: StellarLocus, band: str) -> Axes:
    """Give a band of a locus that can stand only beside its own other bands."""
    alone, zeros = locus.select([band]), np.zeros((len(locus.density), 1))
    return Axes(
        magnitudes=alone.magnitudes,
        mode=alone.mode,
        jitter=alone.jitter,
        dust=zeros + alone.extinction.get(band, 0.0),
        dust_curvature=zeros,
        drift=np.zeros((len(zeros), 1, N_FEATURES)),
        r=locus.magnitudes.mean(axis=1, keepdims=True),
        hue=locus.magnitudes[:, :1] - locus.magnitudes[:, -1:],
        main_sequence=zeros + np.nan,
        density=locus.density[:, None],
        # Only the order of its bands is known.
        wavelengths=np.array([4500.0 * 1.25 ** locus.index(band)]),
        names=np.array([f"{locus.name} {locus.bands[locus.index(band)]}"]),
        errors=np.array([_SYNTHETIC_ERROR]),
    )


def convert_magnitudes(
    magnitudes: np.ndarray,
    errors: np.ndarray,
    source: Axes,
    target: Axes,
    ebv: np.ndarray | float,
    direction: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Predict stars' magnitudes in other bands; also give their variances, and each star's point.

    About the nearest point, all bands are one Gaussian, which is conditioned on those measured.

    Parameters
    ----------
    magnitudes, errors : `numpy.ndarray`
        Shape (stars, bands of the source), NaN where missing. A star needs two bands.
    source, target : `Axes`
        The two systems.
    ebv : float or `numpy.ndarray`
        The E(B-V) in front of the stars.
    direction : `numpy.ndarray` or None
        The features of the field's direction, for the population.
    """
    both, size, seen = source.beside(target), magnitudes.shape[1], np.isfinite(magnitudes)
    values, variances = (
        np.nan_to_num(magnitudes),
        np.where(seen, np.nan_to_num(errors) ** 2 + 0.004**2, 1e6),
    )
    share = 1 / (variances + 0.015**2)
    share /= share.sum(axis=1, keepdims=True)
    dust, places = (
        np.broadcast_to(ebv, len(values))[:, None],
        np.full(len(values), len(both.r) // 2),
    )
    for _ in range(2):
        extinction = both.dust[places] * dust + both.dust_curvature[places] * dust**2
        centered = values - extinction[:, :size]
        centered -= np.sum(share * centered, axis=1, keepdims=True)
        # The weighted variance of star less locus, for every point at once.
        ridge = source.magnitudes.T
        places = np.argmin(
            share @ ridge**2 - (share @ ridge) ** 2 - 2 * (share * centered) @ ridge, axis=1
        )
    mean = both.magnitudes[places] + extinction
    level = np.sum(share * (values - mean[:, :size]), axis=1)
    mean += level[:, None] + np.einsum(
        "nbf,nf->nb", both.drift[places], star_features(level + both.r[places, 0], direction)
    )
    # A star's brightness and temperature are free, and its metallicity has a spread.
    freedom = np.dstack(
        [np.full(both.mode.shape, 3.0), 4 * np.gradient(both.magnitudes, axis=0), both.mode]
    )
    prior = (freedom @ freedom.transpose(0, 2, 1) + both.scatter())[places]
    weights = np.linalg.solve(
        prior[:, :size, :size] + variances[:, :, None] * np.eye(size), prior[:, :size, size:]
    )
    predicted = mean[:, size:] + np.einsum("nst,ns->nt", weights, (values - mean[:, :size]) * seen)
    predicted[seen.sum(axis=1) < 2] = np.nan
    spread = np.diagonal(prior, axis1=1, axis2=2)[:, size:] - np.sum(
        weights * prior[:, :size, size:], axis=1
    )
    return predicted, spread, places
