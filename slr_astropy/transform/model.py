"""The affine map from true to instrumental colours (High et al. 2009)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import astropy.units as u
import numpy as np
from astropy.modeling import Model, Parameter
from numpy.typing import ArrayLike

from ..errors import InputError
from ..photometry.bands import (
    TWOMASS_BANDS,
    canonical_band,
    difference_matrix,
    parse_bands,
    parse_color,
)
from ..photometry.values import plain_magnitudes
from ..support.plain import Stored, StoredView
from ..support.types import PerBand
from ..support.versions import check_version
from .propagation import mix, propagate_errors

__all__ = ["ColorTransform"]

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
    if isinstance(values, Mapping):
        values = [float(plain_magnitudes(values.get(band, 0.0))) for band in bands]
    array = plain_magnitudes(0.0 if values is None else values)
    if array.shape not in ((), (len(bands),)) or not np.isfinite(array).all():
        raise InputError(f"{what} needs one finite value for each of {', '.join(bands)}.")
    return np.broadcast_to(array, len(bands)).copy()


class ColorTransform(Model):
    """Map true colours to instrumental ones, c = κ + (1 + B + T) c₀.

    Each band follows ``m = m0 + a + (b + c X) (true colour - pivot)``, as in
    High et al. (2009, AJ 138, 110). The model takes one array whose last axis holds the
    colours of adjacent bands. ``inverse`` calibrates, and ``|`` chains transforms.

    Parameters
    ----------
    kappa : array-like or `~astropy.units.Quantity`, optional
        The additive offset of each adjacent colour, in mag. Zero by default.
    color_terms, airmass_terms : mapping or array-like, optional
        The colour term ``b`` and the colour-airmass term ``c`` of each band.
    airmass : float, mapping or array-like, optional
        The airmass ``X`` of each band. Needed with ``airmass_terms``.
    bands : str or sequence of str, optional
        The bands, blue to red.
    term_colors : mapping, optional
        The colour that a band's terms multiply, such as ``{"r": "g-r"}``. By default the
        paper's: g with g-r, r with r-i, and both i and z with i-z.
    pivots : mapping or array-like, optional
        The colour at which each band's terms vanish. Zero by default.

    Examples
    --------
    >>> from slr_astropy import ColorTransform
    >>> transform = ColorTransform([0.5, 0.2], color_terms={"g": -0.1}, bands="gri")
    >>> transform([1.0, 0.4])
    array([1.4, 0.6])
    >>> transform.inverse([1.4, 0.6])
    array([1. , 0.4])
    """

    n_inputs = 1
    n_outputs = 1
    # The parameters run along bands, not along stars.
    standard_broadcasting = False
    # Otherwise astropy takes the type annotations of `evaluate` for units.
    input_units = return_units = None

    kappa = Parameter(description="Additive offset of each colour, in mag")
    color_terms = Parameter(description="Colour term of each band")
    airmass_terms = Parameter(description="Colour-airmass term of each band")
    airmass = Parameter(description="Airmass of each band")

    def __init__(
        self,
        kappa: ArrayLike | None = None,
        color_terms: PerBand = None,
        airmass_terms: PerBand = None,
        airmass: PerBand = None,
        *,
        bands: str | Sequence[str] = "griz",
        term_colors: Mapping[str, str | Sequence[str]] | None = None,
        pivots: PerBand = None,
        **kwargs: object,
    ) -> None:
        names = self.bands = parse_bands(bands)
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
        self.term_colors = {band: default_term_color(band, names) for band in names}
        for band, term, slope in zip(names, terms, slopes):
            if term_colors and band in term_colors:
                try:
                    self.term_colors[band] = parse_color(term_colors[band], names)
                except InputError as error:
                    if term or slope:
                        raise InputError(
                            f"The colour term of {band} cannot be used. {error}"
                        ) from None
        self.pivots = per_band(pivots, names, "pivots")
        super().__init__(offsets, terms, slopes, airmasses, **kwargs)
        if abs(np.linalg.det(self.matrix)) < 1e-3:
            raise InputError("These colour terms cannot be inverted. Check their size and sign.")

    def _check_param_broadcast(self, max_ndim: int | None) -> None:
        """Let n - 1 offsets stand beside n terms; astropy would insist that they broadcast."""

    @property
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
        return np.atleast_1d(self.color_terms.value + self.airmass_terms.value * self.airmass.value)

    @property
    def matrix(self) -> np.ndarray:
        """The matrix ``1 + B + T``."""
        return self._affine(self.kappa.value, self.total_terms)[0]

    @property
    def offset(self) -> np.ndarray:
        """The instrumental colours of a true colour of zero: κ, less the pivots' share."""
        return self._affine(self.kappa.value, self.total_terms)[1]

    def _affine(self, kappa: np.ndarray, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weighted = difference_matrix(len(self.bands)) * np.ravel(terms)
        matrix = np.eye(len(self.bands) - 1) + weighted @ self.selector
        return matrix, np.ravel(kappa) - weighted @ self.pivots

    def __call__(self, *inputs: ArrayLike, **named: ArrayLike) -> np.ndarray | u.Quantity:
        """Transform colours, whose last axis runs over the adjacent colours."""
        if self.inputs[0] in named:
            inputs = (*inputs, named.pop(self.inputs[0]))
        result = super().__call__(*map(plain_magnitudes, inputs), **named)
        return result * u.mag if getattr(inputs[0], "unit", None) is not None else result

    def evaluate(
        self,
        colors: ArrayLike,
        kappa: np.ndarray,
        color_terms: np.ndarray,
        airmass_terms: np.ndarray,
        airmass: np.ndarray,
    ) -> np.ndarray | u.Quantity:
        """Apply the transform with the given parameter values.

        Parameters
        ----------
        colors : array-like
            Colours, with the adjacent colours on the last axis.
        kappa, color_terms, airmass_terms, airmass : `numpy.ndarray`
            The parameters' values.
        """
        values = plain_magnitudes(colors)
        if values.shape[-1:] != (len(self.bands) - 1,):
            raise InputError(
                f"The colours have shape {values.shape}, but the last axis must hold the "
                f"{len(self.bands) - 1} adjacent colours of {', '.join(self.bands)}."
            )
        terms = np.asarray(color_terms) + np.asarray(airmass_terms) * np.asarray(airmass)
        matrix, offset = self._affine(plain_magnitudes(kappa), terms)
        result = self._map(values, matrix, offset)
        return result * u.mag if isinstance(colors, u.Quantity) else result

    @staticmethod
    def _map(colors: np.ndarray, matrix: np.ndarray, offset: np.ndarray) -> np.ndarray:
        return mix(colors, matrix) + offset

    @property
    def inverse(self) -> ColorTransform:
        """The transform in the other direction."""
        return _InverseColorTransform(**self._arguments())

    def propagate(
        self, magnitude_errors: ArrayLike, kappa_covariance: ArrayLike | None = None
    ) -> np.ndarray:
        """Give the covariance of calibrated colours.

        Adjacent colours share a band, and so are anticorrelated even with no colour terms.

        Parameters
        ----------
        magnitude_errors : array-like
            Errors of the instrumental magnitudes; the last axis runs over bands.
        kappa_covariance : array-like, optional
            Covariance of κ, to include the calibration's own error.

        Returns
        -------
        `numpy.ndarray`
            Covariance in mag², with the colours on the last two axes.
        """
        undo = np.linalg.inv(self.matrix)
        shared = np.zeros(undo.shape)
        if kappa_covariance is not None:
            shared = u.Quantity(kappa_covariance, u.mag**2).value
        errors, gain = plain_magnitudes(magnitude_errors), undo @ difference_matrix(len(self.bands))
        every_pair = np.indices(undo.shape).reshape(2, -1)
        covariance = propagate_errors(errors, gain, undo, shared, every_pair)
        return covariance.reshape(*errors.shape[:-1], *undo.shape)

    def with_bands(self, bands: Sequence[str]) -> ColorTransform:
        """Give the same colour terms, with κ zero, over more bands; the new ones have no terms."""
        stored = self._arguments()
        names = ("color_terms", "airmass_terms", "airmass", "pivots")
        own: Stored = {name: dict(zip(self.bands, stored[name])) for name in names}
        return ColorTransform(bands=bands, term_colors=self.term_colors, **own)

    def _arguments(self) -> Stored:
        return {
            "bands": list(self.bands),
            **{name: np.ravel(getattr(self, name).value).tolist() for name in self.param_names},
            "term_colors": {band: list(pair) for band, pair in self.term_colors.items()},
            "pivots": self.pivots.tolist(),
        }

    def to_dict(self) -> Stored:
        """Give the transform as plain, versioned values."""
        inverted = isinstance(self, _InverseColorTransform)
        return {"format_version": FORMAT_VERSION, "inverted": inverted, **self._arguments()}

    @staticmethod
    def from_dict(stored: StoredView) -> ColorTransform:
        """Rebuild a transform from `to_dict`, a ``meta["slr"]`` or a table's whole ``meta``."""
        stored = stored.get("slr", stored)
        arguments = dict(stored.get("transform", stored))
        check_version(arguments.pop("format_version", None), FORMAT_VERSION, "The transform")
        inverted = arguments.pop("inverted")
        transform = ColorTransform(**arguments)
        return transform.inverse if inverted else transform

    def __setattr__(self, name: str, value: object) -> None:
        # The parameters are kept as plain magnitudes, whatever unit they are given in.
        if name in self.param_names and isinstance(value, u.Quantity):
            value = plain_magnitudes(value, name)
        super().__setattr__(name, value)


class _InverseColorTransform(ColorTransform):
    """Instrumental to true colours, with the parameters of the forward transform."""

    @staticmethod
    def _map(colors: np.ndarray, matrix: np.ndarray, offset: np.ndarray) -> np.ndarray:
        return mix(colors - offset, np.linalg.inv(matrix))

    @property
    def inverse(self) -> ColorTransform:
        return ColorTransform(**self._arguments())
