"""What the checks of a fit found."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..columns.bands import is_ultraviolet
from ..support.findings import Code, Finding

#: An error larger than this, in mag, leaves a calibration of little use, and is not Gaussian.
LARGEST_ERROR = 0.05
#: A fit is reliable only if the whole stated error of every colour is within this, in mag.
USABLE_ERROR = 0.06
#: The same for a colour with an ultraviolet band.
USABLE_ULTRAVIOLET_ERROR = 0.15


@dataclass(frozen=True)
class Verdict:
    """The problems that make a fit unreliable, and the cautions that do not."""

    problems: tuple[Finding, ...] = ()
    cautions: tuple[Finding, ...] = ()

    @classmethod
    def of(cls, finding: Finding, is_fatal: bool) -> "Verdict":
        """Take one finding for a problem or for a caution."""
        return cls(problems=(finding,)) if is_fatal else cls(cautions=(finding,))

    def __add__(self, other: "Verdict") -> "Verdict":
        return Verdict(self.problems + other.problems, self.cautions + other.cautions)


def usable_errors(bands: Sequence[str]) -> np.ndarray:
    """Give the largest whole error that each colour may have."""
    return np.array(
        [
            USABLE_ULTRAVIOLET_ERROR if is_ultraviolet(band, bands) else USABLE_ERROR
            for band in bands[:-1]
        ]
    )


def judge_whole_errors(
    errors: np.ndarray, limits: np.ndarray, names: Sequence[str], remedy: str
) -> Verdict:
    """Call a fit unreliable if any of the named quantities has an error beyond its limit."""
    if not np.any(errors > limits):
        return Verdict()
    worst = int(np.argmax(errors / limits))
    detail = f"the whole error of {names[worst]} is {errors[worst]:.3f} mag, and a usable calibration needs {limits[worst]:g}. {remedy}"
    return Verdict((Finding.of(Code.LARGE_ERRORS, detail),))
