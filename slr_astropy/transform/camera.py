"""A camera's errors that follow position or brightness: its field term and its response."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from ..support.robust import polynomial_terms
from ..support.sky import field_center, to_plane
from ..support.stored import Stored, StoredView, plain

#: Objects up to this far outside the fitted area, in its half-widths, take the value at its edge.
_MARGIN = 1.5
#: By band: some instrumental magnitudes, and how much too faint the detector is at each.
Response: TypeAlias = Mapping[str, Sequence[Sequence[float]]]


@dataclass(frozen=True)
class FieldFrame:
    """Positions in a field, scaled to lie between -1 and 1."""

    #: The sky position about which to project, or None for pixel positions.
    center: np.ndarray | None
    middle: np.ndarray
    half_width: np.ndarray

    @classmethod
    def around(cls, sky: np.ndarray) -> "FieldFrame":
        """Give the frame that just holds some sky positions, in degrees."""
        center = field_center(sky[:: 1 + len(sky) // 100_000])
        return cls.holding(to_plane(sky, center), center)

    @classmethod
    def holding(cls, plane: np.ndarray, center: np.ndarray | None) -> "FieldFrame":
        """Give the frame that just holds some pixel positions, or some projected about a centre."""
        # Taking x and y in turn is several times as quick as reducing a narrow array.
        low = np.array([np.nanmin(axis) for axis in plane.T])
        high = np.array([np.nanmax(axis) for axis in plane.T])
        return cls(center, (low + high) / 2, np.maximum((high - low) / 2, 1e-9))

    def scale(self, positions: np.ndarray) -> np.ndarray:
        """Give the scaled positions."""
        return self.scale_plane(
            positions if self.center is None else to_plane(positions, self.center)
        )

    def scale_plane(self, plane: np.ndarray) -> np.ndarray:
        """Scale pixel positions, or sky positions that are projected about the centre already."""
        return (plane - self.middle) / self.half_width


@dataclass(frozen=True)
class FieldTerm:
    """How much too faint each band's instrumental magnitudes are, as a polynomial in position."""

    frame: FieldFrame
    order: int
    #: Shape (terms, bands), and their covariance in that order.
    coefficients: np.ndarray
    covariance: np.ndarray

    def covers(self, positions: np.ndarray) -> bool:
        """Tell whether these positions reach into the field that the term was fitted to."""
        return bool(np.mean(np.abs(self.frame.scale(positions)).max(axis=1) < _MARGIN) > 0.05)

    def _terms(self, positions: np.ndarray) -> np.ndarray:
        scaled = self.frame.scale(positions)
        terms = polynomial_terms(np.clip(np.nan_to_num(scaled), -1, 1), self.order)
        # An object with no position gets the mean correction, which is none.
        return terms * np.isfinite(scaled).all(axis=1, keepdims=True)

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        """Give the term, with shape (objects, bands)."""
        return self._terms(positions) @ self.coefficients

    def variance(self, positions: np.ndarray, jacobian: np.ndarray) -> np.ndarray:
        """Give the variance that it adds to outputs, which answer to the bands by ``jacobian``.

        ``jacobian`` has the shape (outputs, bands), and the result (objects, outputs).
        """
        terms = self._terms(positions)
        covariance = self.covariance.reshape(*self.coefficients.shape, *self.coefficients.shape)
        per_output = np.einsum("oa,iajb,ob->oij", jacobian, covariance, jacobian)
        if not len(jacobian):
            return np.zeros((len(terms), 0))
        variance = np.column_stack(
            [np.sum(terms @ of_output * terms, axis=1) for of_output in per_output]
        )
        # Beyond the stars the term is held level, where it may well go on as it did among them.
        beyond = np.maximum(np.abs(np.nan_to_num(self.frame.scale(positions))).max(axis=1) - 1, 0)
        slope = np.sum((self.coefficients[1:6] @ jacobian.T) ** 2, axis=0)
        return variance + np.outer(
            beyond**2, slope + np.trace(per_output[:, 1:3, 1:3], axis1=1, axis2=2)
        )

    def in_bands(self, picks: np.ndarray) -> "FieldTerm":
        """Give the term for other bands; ``picks`` has a row for each, over the present ones."""
        jacobian = np.kron(np.eye(len(self.coefficients)), picks)
        return replace(
            self,
            coefficients=self.coefficients @ picks.T,
            covariance=jacobian @ self.covariance @ jacobian.T,
        )

    def to_dict(self) -> Stored:
        """Give the term as plain values."""
        return plain(
            {
                **vars(self.frame),
                "order": self.order,
                "coefficients": self.coefficients,
                "covariance": self.covariance,
            }
        )

    @classmethod
    def from_dict(cls, stored: StoredView) -> "FieldTerm":
        """Rebuild a term from `to_dict`."""
        center = None if stored["center"] is None else np.array(stored["center"])
        frame = FieldFrame(center, np.array(stored["middle"]), np.array(stored["half_width"]))
        return cls(
            frame, stored["order"], np.array(stored["coefficients"]), np.array(stored["covariance"])
        )


def straighten(magnitudes: np.ndarray, bands: Sequence[str], response: Response) -> np.ndarray:
    """Correct instrumental magnitudes; beyond the first and last knots the correction is level."""
    if not response:
        return magnitudes
    corrected = magnitudes.copy()
    for index, band in enumerate(bands):
        if band in response:
            knots, errors = response[band]
            corrected[:, index] -= np.interp(magnitudes[:, index], knots, errors)
    return corrected
