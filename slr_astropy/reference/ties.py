"""Predict a star's magnitudes in one system from those in another.

The reference's bands are further axes of the locus. They place each star on it, and so say what
its other magnitudes are: a Gaussian in all bands is conditioned on those that were measured.
"""

import json
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..columns.bands import find_band
from ..errors import InputError
from ..locus.population import between_knots, population_at, r_weights, star_features
from ..locus.stellar_locus import StellarLocus, as_locus
from ..support.stored import Stored

DATA_FILE = Path(__file__).with_name("data") / "ties.json"
#: A star's own departures from the locus agree over this span of log wavelength.
_COHERENCE = 0.25
#: How far a star may lie along the locus from its nearest point, in points.
_SLIDE = 4.0
#: No catalogue's magnitudes are better than this.
_FLOOR = 0.004
#: A star this far from the locus, as χ² per direction, is not one that it describes.
_OFF_LOCUS = 16.0
#: The error of a zeropoint, in mag, between systems that real stars tie and that they do not,
#: and in the ultraviolet, which depends on a metallicity that redder bands hardly show.
TIED_ERROR, _SYNTHETIC_ERROR, _ULTRAVIOLET_ERROR, _SAME_BAND_ERROR = 0.008, 0.02, 0.06, 0.005
_ULTRAVIOLET = 4000.0
#: The extinction law differs between sightlines, by this share of the colour excess between
#: a band and the source's nearest; Gaia's bands are so wide that each counts as this far, in log.
_LAW_ERROR, _WIDE_BAND_GAP = 0.2, 0.2


class Axes(NamedTuple):
    """Some bands along the grid of points that the built-in loci share."""

    #: All of shape (points, bands).
    magnitudes: np.ndarray
    mode: np.ndarray
    jitter: np.ndarray
    #: The extinction is ``dust * ebv + dust_curvature * ebv**2``.
    dust: np.ndarray
    dust_curvature: np.ndarray
    wavelengths: np.ndarray
    #: For each band, whether real stars have tied it to the other systems.
    is_tied: np.ndarray

    def reddened(self, ebv: float) -> np.ndarray:
        """Give the magnitudes behind some dust."""
        return self.magnitudes + self.dust * ebv + self.dust_curvature * ebv**2

    def beside(self, other: "Axes") -> "Axes":
        """Give these bands, then the other's."""
        return Axes(*(np.concatenate(pair, axis=-1) for pair in zip(self, other)))


class Prediction(NamedTuple):
    """Stars' magnitudes above the atmosphere, NaN where the reference cannot say."""

    #: Shape (stars, bands), with a covariance of shape (stars, bands, bands).
    magnitudes: np.ndarray
    covariance: np.ndarray
    #: How they would change for one more unit of E(B-V).
    per_ebv: np.ndarray
    #: Each star's nearest point of the locus.
    places: np.ndarray


@cache
def stored_ties() -> Stored:
    """Give Gaia's curves, and what real stars add to each system's locus."""
    return json.loads(DATA_FILE.read_bytes())


def axes_of(system: str | StellarLocus, bands: Sequence[str]) -> Axes:
    """Give the axes of a locus, or of ``gaia`` or ``gaiadr2``, in some bands."""
    stored = stored_ties()
    if isinstance(system, str) and system in stored["gaia"]:
        own = stored["gaia"][system]
        columns = [own["bands"].index(band) for band in bands]
        parts = {part: np.array(own[part])[..., columns] for part in Axes._fields if part in own}
        name, axes = system, Axes(**parts, is_tied=np.zeros(len(bands), bool))
    else:
        locus = as_locus(system)
        if locus.meta.get("grid") is None and locus.name == "covey2007":
            locus = as_locus("sdss")
        own_bands = locus.select(bands)
        if locus.meta.get("grid") is None or own_bands.wavelengths is None:
            raise InputError(
                f"The locus {locus.name} cannot be tied to another system. Use a built-in one, "
                "one from StellarLocus.from_filters, or a reference in the locus's own bands."
            )
        # The coefficients are for a blue star behind little dust, and fall as its light reddens.
        shares = between_knots(np.array(stored["dust"]["wavelengths"]), own_bands.wavelengths).T
        dust, curvature = (
            np.array(stored["dust"][part]) @ shares * [own_bands.extinction[band] for band in bands]
            for part in ("dust", "dust_curvature")
        )
        name = locus.meta.get("system", "")
        axes = Axes(
            own_bands.magnitudes.copy(),
            own_bands.mode,
            own_bands.jitter,
            dust,
            curvature,
            own_bands.wavelengths,
            np.zeros(len(bands), bool),
        )

    ties = stored["ties"].get(name, {})
    for index, band in enumerate(bands):
        if (place := find_band(band, list(ties))) is not None:
            axes.magnitudes[:, index] += list(ties.values())[place]
            axes.is_tied[index] = True
        elif name not in stored["gaia"]:
            axes.magnitudes[:, index] += stored["usual"]
    return axes


def tie_errors(source: Axes, target: Axes, ebv: float, is_gaia: bool) -> np.ndarray:
    """Give the systematic error, in mag, of each band of the target."""
    errors = np.where(target.is_tied & source.is_tied.any(), TIED_ERROR, _SYNTHETIC_ERROR)
    if source.wavelengths.min() > _ULTRAVIOLET:
        errors[target.wavelengths < _ULTRAVIOLET] = _ULTRAVIOLET_ERROR
    gaps = np.abs(np.log(target.wavelengths[:, None] / source.wavelengths)).min(axis=1)
    if is_gaia:
        gaps = np.maximum(gaps, _WIDE_BAND_GAP)
    return np.hypot(errors, _LAW_ERROR * gaps * ebv * target.dust.mean(axis=0))


def copied(magnitudes: np.ndarray, errors: np.ndarray) -> tuple[Prediction, np.ndarray]:
    """Give a reference's own bands as a prediction, with their systematic errors."""
    size = magnitudes.shape[1]
    covariance = np.nan_to_num(errors)[:, :, None] ** 2 * np.eye(size)
    prediction = Prediction(
        magnitudes, covariance, np.zeros(magnitudes.shape), np.zeros(len(magnitudes), int)
    )
    return prediction, np.full(size, _SAME_BAND_ERROR)


def predict(
    magnitudes: np.ndarray,
    errors: np.ndarray,
    source: Axes,
    target: Axes,
    ebv: tuple[float, float],
    direction: np.ndarray | None,
) -> Prediction:
    """Predict the target's bands from the source's.

    Parameters
    ----------
    magnitudes, errors : `numpy.ndarray`
        Shape (stars, bands of the source), NaN where missing. A star needs two bands.
    source, target : `Axes`
        The two systems.
    ebv : tuple of float
        The E(B-V) in front of the stars, and its error.
    direction : `numpy.ndarray` or None
        The features of the field's direction, for the population.
    """
    both, size = source.beside(target), magnitudes.shape[1]
    seen, values = np.isfinite(magnitudes), np.nan_to_num(magnitudes)
    variances = np.where(seen, np.nan_to_num(errors) ** 2 + _FLOOR**2, 1e6)
    curve = both.reddened(ebv[0])

    weight = 1 / (variances + 0.015**2)
    share = weight / weight.sum(axis=1, keepdims=True)
    # The weighted variance of star less locus, for every point at once.
    own = curve[:, :size]
    centered = values - np.sum(share * values, axis=1, keepdims=True)
    places = np.argmin(
        share @ own.T**2 - (share @ own.T) ** 2 - 2 * (share * centered) @ own.T, axis=1
    )
    level = np.sum(share * (values - own[places]), axis=1)
    r = level + source.magnitudes[places] @ r_weights(source.wavelengths)
    drift = population_at(tuple(both.wavelengths.tolist())).drift[places]
    mean = (
        curve[places] + level[:, None] + np.einsum("nbf,nf->nb", drift, star_features(r, direction))
    )

    dust = both.dust + 2 * both.dust_curvature * ebv[0]
    # A star's brightness and temperature are free, and its metallicity and dust have a spread.
    freedom = np.dstack(
        [np.full(curve.shape, 3.0), _SLIDE * np.gradient(curve, axis=0), both.mode, ebv[1] * dust]
    )
    logs = np.log(both.wavelengths)
    alike = np.exp(-np.abs(logs[:, None] - logs) / _COHERENCE)
    prior = (
        freedom @ freedom.transpose(0, 2, 1)
        + both.jitter[:, :, None] * both.jitter[:, None] * alike
    )[places]

    precision = np.linalg.inv(prior[:, :size, :size] + variances[:, :, None] * np.eye(size))
    gain = prior[:, size:, :size] @ precision
    miss = (values - mean[:, :size]) * seen
    predicted = mean[:, size:] + np.einsum("nts,ns->nt", gain, miss)
    chi2 = np.einsum("na,nab,nb->n", miss, precision, miss) / np.maximum(seen.sum(axis=1) - 2, 1)
    predicted[
        (seen.sum(axis=1) < 2) | (chi2 > _OFF_LOCUS) | (places == 0) | (places == len(curve) - 1)
    ] = np.nan
    return Prediction(
        predicted,
        prior[:, size:, size:] - gain @ prior[:, :size, size:],
        dust[places, size:] - np.einsum("nts,ns->nt", gain, dust[places, :size]),
        places,
    )
