"""The affine map from true to instrumental colours (High et al. 2009)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import astropy.units as u
import numpy as np
from astropy.modeling import Model, Parameter
from numpy.typing import ArrayLike

from ..columns.bands import difference_matrix
from ..columns.tables import plain_magnitudes
from ..errors import InputError
from ..support.stored import Stored, StoredView
from ..support.types import PerBand
from .color_map import ColorMap, mix, propagate_errors

__all__ = ["ColorTransform"]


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
        checked = ColorMap.checked(
            kappa,
            color_terms,
            airmass_terms,
            airmass,
            bands=bands,
            term_colors=term_colors,
            pivots=pivots,
        )
        self.bands, self.term_colors, self.pivots = (
            checked.bands,
            dict(checked.term_colors),
            checked.pivots,
        )
        super().__init__(
            checked.kappa, checked.color_terms, checked.airmass_terms, checked.airmass, **kwargs
        )

    def _check_param_broadcast(self, max_ndim: int | None) -> None:
        """Let n - 1 offsets stand beside n terms; astropy would insist that they broadcast."""

    @property
    def selector(self) -> np.ndarray:
        """The matrix that picks, from the adjacent colours, the one that each band's term uses."""
        return as_map(self).selector

    @property
    def total_terms(self) -> np.ndarray:
        """``b + c X`` for each band."""
        return as_map(self).total_terms

    @property
    def matrix(self) -> np.ndarray:
        """The matrix ``1 + B + T``."""
        return as_map(self).matrix

    @property
    def offset(self) -> np.ndarray:
        """The instrumental colours of a true colour of zero: κ, less the pivots' share."""
        return as_map(self).offset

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
        evaluated = replace(
            as_map(self),
            kappa=np.ravel(plain_magnitudes(kappa)),
            color_terms=np.ravel(color_terms),
            airmass_terms=np.ravel(airmass_terms),
            airmass=np.ravel(airmass),
        )
        result = self._map(values, evaluated.matrix, evaluated.offset)
        return result * u.mag if isinstance(colors, u.Quantity) else result

    @staticmethod
    def _map(colors: np.ndarray, matrix: np.ndarray, offset: np.ndarray) -> np.ndarray:
        return mix(colors, matrix) + offset

    @property
    def inverse(self) -> ColorTransform:
        """The transform in the other direction."""
        return _InverseColorTransform(**as_map(self).arguments())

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
        errors, jacobian = (
            plain_magnitudes(magnitude_errors),
            undo @ difference_matrix(len(self.bands)),
        )
        every_pair = np.indices(undo.shape).reshape(2, -1)
        covariance = propagate_errors(errors, jacobian, undo, shared, every_pair)
        return covariance.reshape(*errors.shape[:-1], *undo.shape)

    def with_bands(self, bands: Sequence[str]) -> ColorTransform:
        """Give the same colour terms, with κ zero, over more bands; the new ones have no terms."""
        return as_transform(as_map(self).with_bands(bands))

    def to_dict(self) -> Stored:
        """Give the transform as plain, versioned values."""
        return as_map(self).to_dict()

    @staticmethod
    def from_dict(stored: StoredView) -> ColorTransform:
        """Rebuild a transform from `to_dict`, a ``meta["slr"]`` or a table's whole ``meta``."""
        stored = stored.get("slr", stored)
        return as_transform(ColorMap.from_dict(stored.get("transform", stored)))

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
        return ColorTransform(**as_map(self).arguments())


def as_map(transform: ColorTransform) -> ColorMap:
    """Give a copy of a transform's present values."""
    parameters = transform.kappa, transform.color_terms, transform.airmass_terms, transform.airmass
    kappa, terms, slopes, airmass = (np.ravel(parameter.value).copy() for parameter in parameters)
    return ColorMap(
        transform.bands,
        kappa,
        terms,
        slopes,
        airmass,
        dict(transform.term_colors),
        np.array(transform.pivots, float),
        isinstance(transform, _InverseColorTransform),
    )


def as_transform(values: ColorMap) -> ColorTransform:
    """Give the astropy model that has these values."""
    kind = _InverseColorTransform if values.inverted else ColorTransform
    return kind(**values.arguments())
