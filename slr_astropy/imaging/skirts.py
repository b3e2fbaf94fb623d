"""Tell stars from hot pixels that the alignment of a frame has smeared.

Interpolation spreads a hot pixel until it is as wide as an undersampled star, but it leaves no
light outside a *core* of 3 × 3 pixels. A star, however sharp, also lights the *skirt*: the 16
pixels round the core.
"""

from typing import NamedTuple

import numpy as np

from ..support.robust import SIGMA_PER_MAD, median
from .background import Sky
from .centroids import peak_positions
from .profiles import in_squares

# Where a number's comment gives no origin, it is a judgement.

#: Each pixel of a square of 7 × 7 is this many steps from the middle.
_STEPS_OUT = np.abs(np.mgrid[-3:4, -3:4]).max(axis=0)
#: The noise of a skirt, in σ: that of 16 pixels, less 16 times the median of the next 24.
_SKIRT_NOISE = 5.7
#: A skirt is seen if it exceeds its noise by this factor, which 1 empty one in 160 does.
_SEEN = 2.5
#: A skirt must also hold this share of the core. A Gaussian of FWHM 1.3 pixels has 0.013 or more.
_LEAST_SKIRT = 0.005
#: A defect has less than this share of the stars' skirt, which varies twofold within a pixel.
_DEFECT_SKIRT = 0.3
#: It also lacks this many times the noise, so that about one faint star in 700 is taken for one.
_MISSING = 3.0
#: Below this skirt, which a Gaussian of FWHM 1.7 pixels has, stars are too like defects to tell.
_SMALLEST_TELLING_SKIRT = 0.1
#: The noise of a core, as a share of a skirt's: 9 pixels less 9 times that median give 3.8σ.
_CORE_NOISE = 0.66
#: The median of n Gaussian values is good to this many times their noise, over √n: about √(π/2).
_MEDIAN_ERROR = 1.25
#: A ring as thin as the core crosses 6 pixels of the skirt for 9 of the core.
_THIN_RING_SKIRT = 6 / 9


class Skirts(NamedTuple):
    """The light in and round each source's core, above its surroundings, in σ."""

    core: np.ndarray
    skirt: np.ndarray
    #: The skirt as its median pixel implies it, which a second defect or a track does not raise.
    even_skirt: np.ndarray
    #: The noise that the sky gives a skirt.
    noise: np.ndarray
    #: The level of the surroundings, and the noise of a skirt that their unevenness implies.
    floor: np.ndarray
    unevenness: np.ndarray
    #: Whether the core rises above the floor by half of the floor's level. That of a wide source
    #: does not, and its skirt says nothing.
    is_compact: np.ndarray

    @classmethod
    def of(cls, sky: Sky, objects: np.ndarray) -> "Skirts":
        """Measure the sources in sep's record."""
        squares = in_squares(sky, peak_positions(objects), 3)
        around = squares[:, _STEPS_OUT == 3].T
        floor = median(around)
        core = squares[:, _STEPS_OUT <= 1] - floor[:, None]
        skirt = squares[:, _STEPS_OUT == 2] - floor[:, None]
        noise = np.full(len(objects), _SKIRT_NOISE)
        if isinstance(sky.variance, np.ndarray):
            noise *= np.sqrt(sky.variance[objects["ycpeak"], objects["xcpeak"]])
        return cls(
            core=core.sum(axis=1),
            skirt=skirt.sum(axis=1),
            even_skirt=skirt.shape[1] * median(skirt.T),
            noise=noise,
            floor=floor,
            unevenness=_SKIRT_NOISE * SIGMA_PER_MAD * median(np.abs(around - floor)),
            is_compact=core.max(axis=1) > floor / 2,
        )

    def may_be_defects(self) -> np.ndarray:
        """Tell which sources show no skirt all round: defects, and stars that are faint or sharp."""
        least = _LEAST_SKIRT * self.core + _SEEN * self.noise
        return self.is_compact & (np.minimum(self.skirt, self.even_skirt) < least)

    def are_bare(self, rows: np.ndarray) -> bool:
        """Tell whether some sources, taken together, have no skirt."""
        excess = (self.skirt - _LEAST_SKIRT * self.core)[rows] / self.noise[rows]
        error = _MEDIAN_ERROR / np.sqrt(len(excess))
        return bool(np.median(excess) < _SEEN * error)

    def too_small_for(self, stars: np.ndarray) -> np.ndarray:
        """Tell which sources plainly lack the skirt of those in the rows ``stars``."""
        share = np.median(self.skirt[stars] / self.core[stars])
        if share < _SMALLEST_TELLING_SKIRT:
            return np.zeros(len(self.core), bool)
        even_share = np.median(self.even_skirt[stars] / self.core[stars])
        is_lacking = self._lacks(self.skirt, share)
        if even_share > _SMALLEST_TELLING_SKIRT:
            is_lacking |= self._lacks(self.even_skirt, even_share)
        rows = np.flatnonzero(is_lacking)
        if len(rows) and not self.are_bare(rows):
            # These are sharper than the bright stars, but have skirts, as faint stars on a plate do.
            is_lacking &= self._lacks(self.skirt, _SMALLEST_TELLING_SKIRT)
        return is_lacking

    def too_small_for_discs(self) -> np.ndarray:
        """Tell which sources are too sharp to be even a piece of a thin ring."""
        return self._lacks(self.skirt, _THIN_RING_SKIRT)

    def _lacks(self, skirt: np.ndarray, share: float) -> np.ndarray:
        """Tell which sources have a ``skirt`` that is plainly less than a ``share`` of their core."""
        expected = share * self.core
        # The expected skirt carries the core's noise, and on a galaxy the floor is less sure still.
        error = np.maximum(self.noise * np.hypot(1, share * _CORE_NOISE), self.unevenness)
        is_small = (skirt < _DEFECT_SKIRT * expected) & (skirt < expected - _MISSING * error)
        return self.is_compact & is_small
