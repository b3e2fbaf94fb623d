"""The arithmetic of a colour transform and its errors, without the slow import of astropy.modeling."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..columns.bands import (
    TWOMASS_BANDS,
    canonical_band,
    difference_matrix,
    parse_bands,
    parse_color,
)
from ..columns.tables import plain_magnitudes
from ..errors import InputError
from ..support.stored import Stored, StoredView, check_version
from ..support.types import PerBand

FORMAT_VERSION = 1


def default_term_color(band: str, bands: Sequence[str]) -> tuple[str, str]:
    """Pair a band with the next redder one, or the reddest of a camera with the one before."""
    index = bands.index(band)
    if index + 1 == len(bands):
        return bands[index - 1], band
    leaves_camera = canonical_band(bands[index + 1]) in TWOMASS_BANDS and band not in TWOMASS_BANDS
    return (bands[index - 1], band) if leaves_camera and index else (band, bands[index + 1])


def per_band(values: PerBand, bands: Sequence[str], what: str) -> np.ndarray:
    """Give one float per band from a mapping (absent: zero), a sequence or one number."""
    if values is None or (isinstance(values, Mapping) and not values):
        return np.zeros(len(bands))
    if isinstance(values, Mapping):
        values = [float(plain_magnitudes(values.get(band, 0.0))) for band in bands]
    array = plain_magnitudes(values)
    if array.shape not in ((), (len(bands),)) or not np.isfinite(array).all():
        raise InputError(f"{what} needs one finite value for each of {', '.join(bands)}.")
    return np.broadcast_to(array, len(bands)).copy()


@dataclass(frozen=True, eq=False)
class ColorMap:
    """The values of a `~slr_astropy.ColorTransform`, which describes each of them."""

    bands: tuple[str, ...]
    kappa: np.ndarray
    color_terms: np.ndarray
    airmass_terms: np.ndarray
    airmass: np.ndarray
    term_colors: Mapping[str, tuple[str, str]]
    pivots: np.ndarray
    #: Whether the transform runs from instrumental to true colours.
    inverted: bool = False

    @classmethod
    def checked(
        cls,
        kappa: ArrayLike | None = None,
        color_terms: PerBand = None,
        airmass_terms: PerBand = None,
        airmass: PerBand = None,
        *,
        bands: str | Sequence[str] = "griz",
        term_colors: Mapping[str, str | Sequence[str]] | None = None,
        pivots: PerBand = None,
    ) -> ColorMap:
        """Build a map from values in any of the forms that a user may give."""
        names = parse_bands(bands)
        offsets = np.zeros(len(names) - 1) if kappa is None else plain_magnitudes(kappa)
        if not names or offsets.shape != (len(names) - 1,):
            raise InputError(
                f"kappa has {offsets.size} values, but the bands {', '.join(names)} make "
                f"{len(names) - 1} colours. Give one value per adjacent colour, or other bands."
            )
        terms = per_band(color_terms, names, "color_terms")
        slopes = per_band(airmass_terms, names, "airmass_terms")
        airmasses = per_band(airmass, names, "airmass")
        lacking = [band for band, c, x in zip(names, slopes, airmasses) if c and x < 0.99]
        if lacking:
            raise InputError(
                f"The colour-airmass terms need an airmass of 1 or more for {', '.join(lacking)}. "
                "Give it with --airmass (airmass=...)."
            )
        pairs = {band: default_term_color(band, names) for band in names}
        for band, term, slope in zip(names, terms, slopes):
            if term_colors and band in term_colors:
                try:
                    pairs[band] = parse_color(term_colors[band], names)
                except InputError as error:
                    if term or slope:
                        raise InputError(
                            f"The colour term of {band} cannot be used. {error}"
                        ) from None
        built = cls(
            names, offsets, terms, slopes, airmasses, pairs, per_band(pivots, names, "pivots")
        )
        if abs(np.linalg.det(built.matrix)) < 1e-3:
            raise InputError("These colour terms cannot be inverted. Check their size and sign.")
        return built

    @cached_property
    def selector(self) -> np.ndarray:
        """The matrix that picks, from the adjacent colours, the one that each band's term uses."""
        rows = np.zeros((len(self.bands), len(self.bands) - 1))
        for row, (first, second) in zip(rows, self.term_colors.values()):
            start, stop = self.bands.index(first), self.bands.index(second)
            row[min(start, stop) : max(start, stop)] = np.sign(stop - start)
        return rows

    @property
    def total_terms(self) -> np.ndarray:
        """``b + c X`` for each band."""
        return self.color_terms + self.airmass_terms * self.airmass

    @property
    def matrix(self) -> np.ndarray:
        """The matrix ``1 + B + T``."""
        return np.eye(len(self.bands) - 1) + self._terms_by_color @ self.selector

    @property
    def offset(self) -> np.ndarray:
        """The instrumental colours of a true colour of zero: κ, less the pivots' share."""
        return self.kappa - self._terms_by_color @ self.pivots

    @property
    def _terms_by_color(self) -> np.ndarray:
        return difference_matrix(len(self.bands)) * self.total_terms

    def with_bands(self, bands: Sequence[str]) -> ColorMap:
        """Give the same colour terms, with κ zero, over more bands; the new ones have no terms."""
        stored = self.arguments()
        names = ("color_terms", "airmass_terms", "airmass", "pivots")
        by_band: Stored = {name: dict(zip(self.bands, stored[name])) for name in names}
        return ColorMap.checked(bands=bands, term_colors=self.term_colors, **by_band)

    def arguments(self) -> Stored:
        """Give the keywords that build the same map, as plain values."""
        return {
            "bands": list(self.bands),
            "kappa": self.kappa.tolist(),
            "color_terms": self.color_terms.tolist(),
            "airmass_terms": self.airmass_terms.tolist(),
            "airmass": self.airmass.tolist(),
            "term_colors": {band: list(pair) for band, pair in self.term_colors.items()},
            "pivots": self.pivots.tolist(),
        }

    def to_dict(self) -> Stored:
        """Give the map as plain, versioned values."""
        return {"format_version": FORMAT_VERSION, "inverted": self.inverted, **self.arguments()}

    @classmethod
    def from_dict(cls, stored: StoredView) -> ColorMap:
        """Rebuild a map from `to_dict`."""
        arguments = dict(stored)
        check_version(arguments.pop("format_version", None), FORMAT_VERSION, "The transform")
        inverted = arguments.pop("inverted")
        return replace(cls.checked(**arguments), inverted=inverted)


def mix(values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Give ``values @ matrix.T``, where a NaN spoils only the outputs that depend on it."""
    missing = ~np.isfinite(values)
    result = np.where(missing, 0.0, values) @ matrix.T
    if missing.any():
        result[missing @ (np.abs(matrix.T) > 1e-12)] = np.nan
    return result


def propagate_errors(
    errors: np.ndarray,
    jacobian: np.ndarray,
    shift: np.ndarray,
    covariance: np.ndarray,
    pairs: np.ndarray,
) -> np.ndarray:
    """Give the covariance between chosen pairs of outputs, for each object.

    Parameters
    ----------
    errors : `numpy.ndarray`
        The independent errors of the measured magnitudes, with the bands on the last axis.
    jacobian : `numpy.ndarray`
        Shape (outputs, bands): how each output answers to each measured magnitude.
    shift : `numpy.ndarray`
        Shape (outputs, parameters): how it answers to each parameter of the calibration.
    covariance : `numpy.ndarray`
        The covariance of those parameters.
    pairs : `numpy.ndarray`
        Shape (2, pairs): the outputs wanted. An output paired with itself gives its variance.
    """
    first, second = pairs
    shared = (shift @ covariance @ shift.T)[first, second]
    return mix(errors**2, jacobian[first] * jacobian[second]) + shared
