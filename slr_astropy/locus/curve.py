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

    def select(self, columns: Sequence[int]) -> Curve:
        """Give the curve in some of its bands."""
        return Curve(
            self.magnitudes[:, columns],
            self.jitter[:, columns],
            self.mode[:, columns],
            self.density,
        )
