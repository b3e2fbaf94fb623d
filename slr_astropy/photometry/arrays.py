"""A table's photometry as plain arrays: all that the estimators see of it."""

import hashlib
from dataclasses import dataclass

import numpy as np

from ..support.memory import strips


@dataclass(frozen=True)
class Photometry:
    """Magnitudes and what is known about them, with NaN for all that is missing."""

    bands: tuple[str, ...]
    #: Shape (rows, bands).
    magnitudes: np.ndarray
    errors: np.ndarray
    #: Anything but zero keeps that band of that row out of a fit.
    flags: np.ndarray
    is_star: np.ndarray
    #: Ambiguous or variable: out of the fit in every band.
    doubtful: np.ndarray
    #: Which column was taken for what.
    taken: dict[str, str]
    #: Whether `flags` are this package's `SourceFlag` bits, and not another program's.
    has_source_flags: bool = False
    #: The bands whose columns say, by their unit, that they are on the AB system.
    ab_bands: tuple[str, ...] = ()

    @property
    def flagged(self) -> np.ndarray:
        """Which measurements carry a flag."""
        return self.flags != 0

    def checksum(self) -> str:
        """Give a SHA-256 of the magnitudes and errors."""
        digest = hashlib.sha256()
        for values in (self.magnitudes, self.errors):
            for rows in strips(values.shape):
                digest.update(
                    np.where(np.isnan(values[rows]), 99, values[rows]).astype("<f8").tobytes()
                )
        return digest.hexdigest()
