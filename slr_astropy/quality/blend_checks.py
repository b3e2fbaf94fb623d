"""Say that a camera's magnitudes are those of blends, where its reference shows that they are."""

from ..columns.field import ReferenceNote
from ..reference.blends import SHALLOW_DEPTH
from ..support.findings import Code, Finding
from .verdict import Verdict


def judge_blends(note: ReferenceNote) -> Verdict:
    """Give a caution if neighbours were added to a reference, since the output holds their light too."""
    if "blends" not in note:
        return Verdict()
    blends = note["blends"]
    detail = (
        f"the magnitudes hold the light of neighbours within {blends['radius_arcsec']:.1f} arcsec, "
        f"which brightens {blends['n_blended']} of the {note['n_matched']} matched sources. The "
        "calibration allows for that, but each row's magnitudes are still those of its whole blend. "
        "The column slr_ref_blend says how much fainter a matched star is alone."
    )
    if blends["depth"] < SHALLOW_DEPTH:
        detail += (
            f" The reference ends only {blends['depth']:.1f} mag below the typical star, so fainter "
            "neighbours are allowed for only on average. Use a deeper one if you can."
        )
    return Verdict.of(Finding.of(Code.BLENDED_STARS, detail), is_fatal=False)
