"""What the checks of a fit found."""

from dataclasses import dataclass

from ..support.findings import Finding

#: An error larger than this, in mag, leaves a calibration of little use, and is not Gaussian.
LARGEST_ERROR = 0.05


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
