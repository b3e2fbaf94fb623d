"""Say when the filters may not be those of the locus."""

from collections.abc import Mapping

import numpy as np

from ..regression.diagnostics import Diagnostics
from ..regression.evidence import SystemEvidence
from ..support.findings import Code, Finding
from .verdict import Verdict

#: Systems whose κ differ by less than this, in mag, are as good as each other.
_HARMLESS_SHIFT = 0.04
#: The spread between plausible systems, in mag, that is worth a caution.
NOTABLE_SPREAD = 0.025
#: The log evidence that convicts a locus that was named.
_CONVINCING = 5.0
#: Below this misfit, in mag, other systems are not worth trying.
_SUSPECT_SHAPE = 0.005
#: Nor are they below this one, in errors.
_SUSPECT_SIGMA = 3.0


def is_suspect(shape: Diagnostics, chance_of_terms: float) -> bool:
    """Tell whether the stars fit their locus poorly enough for other systems to be tried."""
    return chance_of_terms > 0.5 or (
        shape.shape_error > _SUSPECT_SHAPE and shape.shape_sigma > _SUSPECT_SIGMA
    )


def uncertain_system(best: tuple[str, float], rival: tuple[str, float], shift: float) -> Finding:
    """Say that a rival system, given with its chance, would move the colours by ``shift``."""
    return Finding.of(
        Code.UNCERTAIN_SYSTEM,
        f"the stars fit {best[0]} best ({best[1]:.0%}), but filters like those of {rival[0]} "
        f"({rival[1]:.0%}) would move the colours by {shift:.2f} mag. The systematic error includes "
        "that doubt. Name your filters with --locus (locus=...); 'slr loci' lists them.",
    )


def judge_system(
    evidence: Mapping[str, SystemEvidence], used: str, stated: str | None, locus_name: str
) -> Verdict:
    """Report another system to which the headers or the stars point.

    Parameters
    ----------
    evidence : mapping
        How well each system explains the stars.
    used, stated : str
        The system of the fit, and the one that the headers name, if any.
    locus_name : str
        What the locus of the fit is called.
    """
    lead = {
        name: rival.log_evidence - evidence[used].log_evidence for name, rival in evidence.items()
    }
    best = max(lead, key=lead.__getitem__)
    if stated is not None and stated != used and lead.get(stated, -np.inf) > -_CONVINCING:
        best, grounds = stated, f"the headers name the {stated} system"
    elif lead[best] > _CONVINCING:
        grounds = f"the stars fit the {best} locus better than {locus_name}"
    else:
        return Verdict()
    shift = np.abs(evidence[best].kappa - evidence[used].kappa).max()
    finding = Finding.of(
        Code.WRONG_SYSTEM,
        f"{grounds}, which would move the colours by {shift:.2f} mag. Use --locus {best} "
        f"(locus='{best}') if those are your filters; otherwise StellarLocus.from_filters, or "
        "colour terms.",
    )
    if shift > _HARMLESS_SHIFT or best == stated:
        return Verdict.of(finding, shift > _HARMLESS_SHIFT)
    return Verdict()


def fitted_terms(locus_name: str, terms: Mapping[str, float]) -> Finding:
    """Say that colour terms were fitted unasked, from the shape of the locus."""
    listed = ", ".join(f"{band} {term:+.2f}" for band, term in terms.items())
    return Finding.of(
        Code.FITTED_TERMS,
        f"the stars do not follow the {locus_name} locus, so colour terms were fitted "
        f"({listed}), and kappa is the offset of a star of median colour. Your filters' own locus, "
        "from StellarLocus.from_filters, or --reference gaia would be more accurate.",
    )
