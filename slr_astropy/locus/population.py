"""How the locus follows the stars' population.

A faint star is farther from the Galactic plane than a bright one, and so poorer in metals, and
how much so depends on the direction. Both the colours at each point of the locus and the share of
stars there are therefore linear in a few features of a star's magnitude and direction.
"""

import json
from collections.abc import Sequence
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..support.sky import galactic_latitude, galactic_longitude

DATA_FILE = Path(__file__).with_name("data") / "population.json"
#: The dereddened SDSS r of a typical star, where the features are zero.
TYPICAL_MAGNITUDE = 18.5
#: Their unit, in mag.
MAGNITUDE_UNIT = 2.0
#: The features are held level beyond the range of r that the real fields cover.
_MAGNITUDE_RANGE = (13.5, 22.0)
#: They are also held level below this sine of the latitude.
_LEAST_SINE = 0.25
_R_WAVELENGTH = 6180.0
N_FEATURES = 6


class Population(NamedTuple):
    """The change of a locus for one unit of each feature."""

    #: Shape (points, bands, features).
    drift: np.ndarray
    #: Shape (points, features): the change in the logarithm of the density.
    log_density: np.ndarray
    #: The weights that interpolate a star's magnitudes to the r band.
    to_r: np.ndarray
    #: Each band's mean wavelength, in Å.
    wavelengths: np.ndarray

    def select(self, columns: Sequence[int]) -> "Population":
        """Give the same model in some of its bands."""
        wavelengths = self.wavelengths[columns]
        return Population(
            self.drift[:, columns], self.log_density, r_weights(wavelengths), wavelengths
        )

    def padded(self, ends: tuple[int, int]) -> "Population":
        """Add points at both ends of the locus. Metals matter less and less towards hot stars."""
        drift = np.pad(self.drift, (ends, (0, 0), (0, 0)), mode="edge")
        drift[: ends[0]] *= np.linspace(0, 1, ends[0])[:, None, None] ** 3
        return self._replace(
            drift=drift, log_density=np.pad(self.log_density, (ends, (0, 0)), mode="edge")
        )


def direction_features(longitude: float, latitude: float) -> np.ndarray:
    """Give the height above the plane and the lean towards the Galactic centre, from degrees.

    Both are zero in a typical direction, and vary by about one over the sky.
    """
    longitude, latitude = np.radians([longitude, latitude])
    height = (max(abs(np.sin(latitude)), _LEAST_SINE) - 0.65) / 0.25
    return np.array([height, np.cos(latitude) * np.cos(longitude) / 0.5])


def star_features(r: np.ndarray, direction: np.ndarray | None) -> np.ndarray:
    """Give the features of stars of magnitude ``r`` in one direction, on a new last axis."""
    depth = (np.clip(r, *_MAGNITUDE_RANGE) - TYPICAL_MAGNITUDE) / MAGNITUDE_UNIT
    height, lean = (0.0, 0.0) if direction is None else direction
    features = np.empty((*depth.shape, N_FEATURES))
    # Less its mean over a typical field, the square leaves the mean locus where it is.
    for index, values in enumerate(
        (depth, (depth**2 - 0.8) / 2, height, lean, depth * height / 2, depth * lean / 2)
    ):
        features[..., index] = values
    return features


def between_knots(knots: np.ndarray, wavelengths: np.ndarray) -> np.ndarray:
    """Give the weights, of shape (wavelengths, knots), that interpolate in log wavelength."""
    logs = np.log(wavelengths), np.log(knots)
    return np.column_stack([np.interp(*logs, row) for row in np.eye(len(knots))])


def r_weights(wavelengths: np.ndarray) -> np.ndarray:
    """Give the weights that interpolate magnitudes at these wavelengths to the r band."""
    return np.array(_r_weights(tuple(wavelengths.tolist())))


@cache
def _stored() -> dict[str, np.ndarray]:
    stored = json.loads(DATA_FILE.read_bytes())
    return {name: np.array(stored[name]) for name in ("wavelengths", "drift", "log_density")}


@lru_cache(maxsize=64)
def population_at(wavelengths: tuple[float, ...]) -> Population:
    """Give the built-in model for bands of these mean wavelengths, in Å."""
    stored, wanted = _stored(), np.array(wavelengths)
    drift = between_knots(stored["wavelengths"], wanted) @ stored["drift"]
    return Population(drift, stored["log_density"], r_weights(wanted), wanted)


def direction_at(position: np.ndarray) -> np.ndarray:
    """Give `direction_features` for a right ascension and declination, in degrees."""
    return direction_features(
        float(galactic_longitude(position)), float(galactic_latitude(position))
    )


@lru_cache(maxsize=64)
def _r_weights(wavelengths: tuple[float, ...]) -> tuple[float, ...]:
    return tuple(between_knots(np.array(wavelengths), np.array([_R_WAVELENGTH]))[0].tolist())
