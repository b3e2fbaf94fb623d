"""The error of κ that no number of stars can lower, as measured on fields left out of the loci."""

from collections.abc import Mapping, Sequence
from enum import StrEnum
from itertools import pairwise

import numpy as np

from ..photometry.bands import TWOMASS_BANDS, canonical_band
from .core import StellarLocus

#: The error of a colour that was never measured, in mag.
_UNMEASURED = 0.02
#: The errors of adjacent colours share the dust and the sliding along the locus.
_CORRELATION = 0.5
#: The SDSS colour whose measured error stands in for one centred at these wavelengths, in Å.
_STAND_INS = {"u-g": 4080, "g-r": 5380, "r-i": 6800, "i-z": 8170, "z-y": 9300}
#: The error, in mag, of the depth that is estimated for a field of some hundred stars.
_USUAL_DOUBT = 0.7


class Knowledge(StrEnum):
    """How much is known of a field's population."""

    DEPTH_KNOWN = "depth known"
    DEPTH_ESTIMATED = "depth estimated"
    NO_POSITION = "no position"


def systematic_error(
    locus: StellarLocus, bands: Sequence[str], knowledge: Knowledge = Knowledge.DEPTH_ESTIMATED
) -> np.ndarray:
    """Give the field-to-field error of κ in each adjacent colour of ``bands``, in mag."""
    return along_colors(locus, bands, _stated(locus, knowledge))


def _stated(locus: StellarLocus, knowledge: Knowledge) -> Mapping[str, float] | float:
    if knowledge in locus.meta.get("systematic", {}):
        return locus.meta["systematic"][knowledge]
    return locus.meta.get("systematic_floor", _UNMEASURED)


def along_colors(
    locus: StellarLocus, bands: Sequence[str], stated: Mapping[str, float] | float
) -> np.ndarray:
    """Give errors for the colours of ``bands``, from those stated for a locus's own colours."""
    if not isinstance(stated, Mapping):
        return np.full(len(bands) - 1, stated)
    errors = []
    for blue, red in pairwise(bands):
        name = f"{locus.bands[locus.index(blue)]}-{locus.bands[locus.index(red)]}"
        errors.append(
            stated[name] if name in stated else _by_wavelength(locus, (blue, red), stated)
        )
    return np.array(errors)


def _by_wavelength(
    locus: StellarLocus, pair: tuple[str, str], stated: Mapping[str, float]
) -> float:
    """Add up the errors of the stated colours that a pair of bands spans, or take the nearest."""
    wavelengths = locus.wavelengths
    if wavelengths is None or canonical_band(pair[1]) in TWOMASS_BANDS:
        return _UNMEASURED
    blue, red = (wavelengths[locus.index(band)] for band in pair)
    centers = {name: center for name, center in _STAND_INS.items() if name in stated}
    if not centers:
        return _UNMEASURED
    nearest = min(centers, key=lambda name: abs(centers[name] - (blue + red) / 2))
    spanned = np.array(
        [stated[name] for name in centers if blue < centers[name] < red] or [stated[nearest]]
    )
    return float(
        np.sqrt((1 - _CORRELATION) * np.sum(spanned**2) + _CORRELATION * spanned.sum() ** 2)
    )


def depth_error(locus: StellarLocus, bands: Sequence[str], doubt: float) -> np.ndarray:
    """Give what κ loses when the stars' depth is in more ``doubt``, in mag, than a whole field's."""
    per_magnitude = locus.meta.get("systematic", {}).get("per magnitude", 0.0)
    return along_colors(locus, bands, per_magnitude) * np.sqrt(max(doubt**2 - _USUAL_DOUBT**2, 0))
