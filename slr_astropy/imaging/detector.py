"""A detector's gain and saturation level, from its header."""

import re

import numpy as np
from astropy.io import fits

from ..io.headers import header_number
from .background import Sky

#: In these cameras' files GAIN is a setting, and only EGAIN is in electrons per count.
_CMOS_CAMERAS = r"(?i)zwo|asi\d|qhy|player one|touptek"
#: No image's sky has less noise than this, in electrons.
_LEAST_NOISE = 0.7
#: Nor do its photons exceed its variance by this factor.
_MOST_EXCESS = 25.0
#: Detectors turn non-linear a little before they saturate.
MARGIN = 0.9


def _per_amplifier(header: fits.Header, stem: str) -> list[float]:
    return [value for letter in "AB" if (value := header_number(header, stem + letter))]


def header_gain(header: fits.Header, sky: Sky) -> float | None:
    """Give the electrons per unit of the image, or None if no card fits the sky's own noise."""
    amplifiers = _per_amplifier(header, "GAIN")
    is_setting = re.search(_CMOS_CAMERAS, str(header.get("INSTRUME", "")))
    gain = header_number(
        header, "EGAIN", "CCDGAIN" if is_setting else "GAIN", "CCDGAIN", "CELL.GAIN"
    )
    gain = float(np.mean(amplifiers)) if amplifiers else gain
    if gain is None:
        return None
    noise = sky.unit * gain
    if noise > _LEAST_NOISE and sky.level * gain < _MOST_EXCESS * noise**2:
        return gain
    # The pixels were rescaled. If the sky is still in them, its noise says by how much.
    return sky.level / sky.unit**2 if sky.level > 5 * sky.unit else None


def header_saturation(header: fits.Header) -> float | None:
    """Give the level at which the first amplifier saturates."""
    levels = _per_amplifier(header, "SATURAT")
    return min(levels) if levels else header_number(header, "SATURATE", "SATLEVEL", "SATURAT")
