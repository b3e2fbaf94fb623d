"""Why a measurement is in doubt."""

from enum import IntFlag

__all__ = ["SourceFlag", "decode_flags"]
#: Source Extractor's flags for a source with neighbours (1) and one that was deblended (2).
CROWDED_BITS = 1 | 2


class SourceFlag(IntFlag):
    """The bits of a ``flags`` column. A flagged band of a star stays out of the fit.

    Examples
    --------
    >>> import numpy as np
    >>> from slr_astropy import SourceFlag
    >>> flags = np.array([0, 1, 4, 5])
    >>> flags & SourceFlag.SATURATED != 0
    array([False,  True, False,  True])
    """

    #: The peak is at or near the saturation level.
    SATURATED = 1
    #: The aperture runs off the image.
    EDGE = 2
    #: Neighbours add more than 5% to a star's flux, or 2% to a galaxy's.
    BLENDED = 4
    #: The aperture holds masked or non-finite pixels.
    BAD_PIXELS = 8
    #: Not detected in this band, but measured at the position from the others.
    FORCED = 16
    #: A cosmic ray, or a star whose profile in this band is not a star's.
    MISSHAPEN = 32


def decode_flags(flags: int) -> list[str]:
    """Name the bits that are set.

    Parameters
    ----------
    flags : int
        One value of a column such as ``g_flags``.

    Examples
    --------
    >>> from slr_astropy import decode_flags
    >>> decode_flags(5)
    ['SATURATED', 'BLENDED']
    """
    return [str(flag.name) for flag in SourceFlag if int(flags) & flag]
