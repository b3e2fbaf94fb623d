"""Which points of the locus a star can be at, given how luminous its parallax makes it."""

import numpy as np

#: The absolute magnitudes at which the odds are tabulated, and the errors for which they are.
_STEP = 0.1
_MAGNITUDES = np.arange(-8, 20, _STEP)
_ERRORS = np.array([0.1, 0.25, 0.5, 0.8, 1.3])
#: For the stars of one colour: the share, the offset from the main sequence in mag, and the scatter
#: of single dwarfs; of binaries and stars that have aged; of subdwarfs; and of any others.
_KINDS = ((0.6, 0.0, 0.25), (0.3, -0.6, 0.4), (0.08, 0.7, 0.5), (0.02, 0.0, 4.0))
#: What is tried for the field as a whole, with its odds: an offset of all luminosities, in units
#: of their shared error; and how far its M dwarfs lie above the main sequence, in mag, from youth.
VARIANTS = np.array([(0, 0), (-0.8, 0), (0.8, 0), (-1.6, 0), (1.6, 0), (0, 0.5), (0, 1.2)])
VARIANT_ODDS = np.array([0.3, 0.22, 0.22, 0.09, 0.09, 0.05, 0.03])
#: That shared error is this much, in mag, from metals and age; and this share of each distance's.
_SHARED_ERROR = 0.2
_SHARED_SHARE = 0.5


def luminosity_table(main_sequence: np.ndarray) -> np.ndarray:
    """Give each blob's chance, with shape (errors and one for no parallax, magnitudes, blobs).

    ``main_sequence`` is each blob's absolute r magnitude as a dwarf. The dwarfs of G and K have
    evolved twins of about their colour: subgiants, the red clump and the giant branch.
    """
    dwarf = main_sequence
    # Bright stars are rarer by this factor, as in the Sun's neighbourhood.
    number = 10 ** (0.2 * np.minimum(dwarf - 4, 0))
    parts = [(share * number, dwarf + offset, scatter) for share, offset, scatter in _KINDS]
    giant = np.interp(
        dwarf, [4.0, 5.0, 5.6, 6.2, 7.0, 8.5, 12], [3.3, 3.0, 1.8, 0.5, -0.4, -1.2, -1.5]
    )
    giants = np.interp(
        dwarf, [2.0, 4.0, 5.0, 6.2, 7.0, 9.0, 12], [0.03, 0.15, 0.05, 0.05, 0.01, 0.001, 1e-4]
    )
    parts.append((giants * number, np.minimum(giant, dwarf - 1.2), 0.8))
    table = np.ones((len(_ERRORS) + 1, len(_MAGNITUDES), len(dwarf)))
    for row, error in zip(table, _ERRORS):
        row[:] = 1e-7
        for share, middle, scatter in parts:
            width = np.hypot(scatter, error)
            row += share / width * np.exp(-(((_MAGNITUDES[:, None] - middle) / width) ** 2) / 2)
    return (table / table.sum(axis=2, keepdims=True)).astype("f4")


def blob_shares(
    table: np.ndarray, absolute: np.ndarray, error: np.ndarray, variant: int
) -> np.ndarray:
    """Look up each blob's chance, with shape (stars, trials, blobs).

    Parameters
    ----------
    table : `numpy.ndarray`
        From `luminosity_table`.
    absolute : `numpy.ndarray`
        Shape (stars, trials): each star's absolute r magnitude behind each trial's dust.
    error : `numpy.ndarray`
        The error of each star's distance modulus; NaN if it has no parallax.
    variant : int
        Which of `VARIANTS` holds.
    """
    offset, youth = VARIANTS[variant]
    absolute = absolute + offset * np.hypot(_SHARED_ERROR, _SHARED_SHARE * error[:, None])
    absolute = absolute + youth * np.clip((absolute - 4.5) / 3, 0, 1)
    place = np.clip(np.nan_to_num(absolute - _MAGNITUDES[0]) / _STEP + 0.5, 0, len(_MAGNITUDES) - 1)
    kind = np.where(np.isnan(error), len(_ERRORS), np.searchsorted(1.4 * _ERRORS[:-1], error))
    return table[kind[:, None], place.astype(int)]
