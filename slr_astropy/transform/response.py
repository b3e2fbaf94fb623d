"""A detector's departure from a linear response."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

#: By band: some instrumental magnitudes, and how much too faint the detector is at each.
Response: TypeAlias = Mapping[str, Sequence[Sequence[float]]]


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
