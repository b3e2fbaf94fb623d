"""A locus as plain arrays."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..columns.bands import difference_matrix

DATA_FOLDER = Path(__file__).with_name("data")


class Curve(NamedTuple):
    """The arrays of a `~slr_astropy.StellarLocus`, which describes each."""

    magnitudes: np.ndarray
    jitter: np.ndarray
    mode: np.ndarray
    density: np.ndarray

    @property
    def colors(self) -> np.ndarray:
        """The adjacent colours at each point."""
        return -np.diff(self.magnitudes, axis=1)

    @property
    def covariance(self) -> np.ndarray:
        """The intrinsic covariance of the adjacent colours at each point."""
        difference = difference_matrix(self.magnitudes.shape[1])
        shift = self.mode @ difference.T
        independent = (difference * self.jitter[:, None, :] ** 2) @ difference.T
        return independent + shift[:, :, None] * shift[:, None, :]

    def padded(self, ends: tuple[int, int], change: np.ndarray) -> Curve:
        """Add points at both ends, which no stars are expected at; ``change`` is from the nearer end."""
        magnitudes, jitter, mode = (np.pad(part, (ends, (0, 0)), mode="edge") for part in self[:3])
        return Curve(magnitudes + change, jitter, mode, np.pad(self.density, ends))

    def select(self, columns: Sequence[int]) -> Curve:
        """Give the curve in some of its bands."""
        return Curve(
            self.magnitudes[:, columns],
            self.jitter[:, columns],
            self.mode[:, columns],
            self.density,
        )
