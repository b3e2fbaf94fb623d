"""Decide which of a field's objects are stars, from their sizes in all exposures.

`classification` has the statistics, and this module the rules around it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..columns.photometry import SourceFlag
from ..matching.pairing import spread
from ..matching.union import Union
from .classification import star_probability
from .exposure import Exposure, joined
from .measuring import Measurement, joint_snr
from .stars import is_point_source

#: Flags that spoil a measurement of size.
_UNRELIABLE_SIZE = SourceFlag.BAD_PIXELS | SourceFlag.EDGE
#: A source is surely a star if its size is a star's, and is known this well.
_SURE_EXTENT = 0.035
#: An isolated star's size is known that well from this S/N.
_SURE_SNR = 30.0
#: The PSF leaves this error in a size, in each exposure and in all together.
_EXTENT_FLOOR = 0.01
#: A star has about this extent if its host, or a companion, adds half as much light again.
_WIDE = 0.15
#: Saturation spoils a size, so only a saturated source with a greater extent than this is a galaxy.
_WIDEST_SATURATED_STAR = 0.3


class Sizes(NamedTuple):
    """Each object's size in the exposures that detected it; NaN if none did."""

    extent: np.ndarray
    extent_err: np.ndarray
    #: Whether it is more than a defect, and whether it saturates any exposure.
    is_real: np.ndarray
    is_saturated: np.ndarray
    #: The highest S/N that it would have in any of them, if it had no neighbour.
    snr: np.ndarray

    @property
    def is_starlike(self) -> np.ndarray:
        """Which objects could be stars."""
        return self.is_real & is_point_source(self.extent, self.extent_err)

    @property
    def is_wide(self) -> np.ndarray:
        """Which are plainly galaxies or blends."""
        return (self.extent > np.maximum(_WIDE, 4 * self.extent_err)) & ~self.is_saturated

    @property
    def is_sure_star(self) -> np.ndarray:
        """Which could be nothing else."""
        # A bright star's size may be uncertain only because a neighbour was subtracted.
        is_precise = (self.extent_err < _SURE_EXTENT) | (self.snr > _SURE_SNR)
        return self.is_starlike & is_precise & (self.extent < 2 * _SURE_EXTENT)


def detected_sizes(exposures: Sequence[Exposure], union: Union) -> Sizes:
    """Average the sizes that the first pass over the exposures gave."""
    total = np.zeros(len(union.rows))
    weight_sum = np.zeros(len(union.rows))
    is_saturated = np.zeros(len(union.rows), bool)
    snr = np.zeros(len(union.rows))
    is_real = np.max(union.rows, axis=1) < 0
    for exposure, rows in zip(exposures, union.rows.T):
        extent = spread(joined(exposure, lambda chip: chip.photometry.extent), rows, np.nan)
        error = spread(joined(exposure, lambda chip: chip.photometry.extent_err), rows, np.nan)
        flags = spread(joined(exposure, lambda chip: chip.photometry.flags), rows, 0)
        own_snr = joined(
            exposure, lambda chip: chip.photometry.flux / np.nanmedian(chip.photometry.noise)
        )
        snr = np.fmax(snr, spread(own_snr, rows, 0.0))
        is_misshapen = flags & SourceFlag.MISSHAPEN != 0
        is_saturated |= flags & SourceFlag.SATURATED != 0
        is_real |= (rows >= 0) & ~is_misshapen
        weight = _size_weights(extent, error, flags) * np.where(is_misshapen, 0.01, 1)
        total += weight * np.nan_to_num(extent)
        weight_sum += weight
    weight_sum[weight_sum == 0] = np.nan
    return Sizes(total / weight_sum, weight_sum**-0.5, is_real, is_saturated, snr)


def _size_weights(sizes: np.ndarray, errors: np.ndarray, flags: np.ndarray) -> np.ndarray:
    weight = np.nan_to_num(1 / (errors**2 + _EXTENT_FLOOR**2)) * np.isfinite(sizes)
    weight[flags & SourceFlag.SATURATED != 0] = 0
    weight[flags & _UNRELIABLE_SIZE != 0] *= 0.01
    return weight


def chance_of_star(measured: Sequence[Measurement], sizes: Sizes, sure: np.ndarray) -> np.ndarray:
    """Give each object's probability of being a star.

    Parameters
    ----------
    measured, sizes
        Every exposure's measurement of every object, and the sizes at detection.
    sure : `numpy.ndarray`
        The objects that were taken for stars when they were measured.
    """
    weights = np.array(
        [_size_weights(each.spread, each.spread_err, each.as_star.flags) for each in measured]
    )
    total = np.where(weights.any(axis=0), weights.sum(axis=0), np.nan)
    size = np.sum(weights * np.nan_to_num([each.spread for each in measured]), axis=0) / total
    error = np.hypot(total**-0.5, _EXTENT_FLOOR)
    chance = star_probability(size, error, joint_snr([each.as_star for each in measured]))

    is_plainly_wide = sizes.extent > _WIDEST_SATURATED_STAR
    chance[sizes.is_saturated] = np.where(is_plainly_wide[sizes.is_saturated], 0.0, 1.0)

    # Hot pixels and cosmic rays are sharper than a star, or misshapen wherever they were detected.
    is_too_sharp = (size < -0.15 - 3 * error) & ~sizes.is_saturated
    chance[(is_too_sharp | ~sizes.is_real) & ~sure] = 0

    # The sure stars were subtracted from the galaxies, and so must stay stars.
    chance[sure] = 0.5 + chance[sure] / 2
    return chance
