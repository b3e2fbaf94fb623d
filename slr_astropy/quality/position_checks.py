"""Say why the positions of a field that was put on its reference's sky may not be trusted."""

from ..columns.field import ReferenceNote, SolutionNote
from ..support.findings import Code, Finding
from .verdict import Verdict

#: Real solutions scatter by under half a pixel or half an arcsecond. One that exceeds this in both
#: has missed a distortion.
_LARGEST_SCATTER = 1.5
#: A WCS that may be off by this many match radii has missed the survey's stars there, and is of no use.
_USELESS_RADII = 3.0
_MOST_LISTED = 5


def judge_positions(note: ReferenceNote, solution: SolutionNote | None) -> Verdict:
    """Call a fit unreliable if the field's WCS fails in a part of it, or is poor everywhere."""
    if share := note.get("unplaced_share"):
        fault = f"in {share:.0%} of the field or more, hardly a star agrees with {note['name']}"
    elif solution is None:
        return Verdict()
    elif solution["scatter_arcsec"] > _LARGEST_SCATTER * max(solution["scale"], 1):
        fault = f"the stars agree with it only to {solution['scatter_arcsec']:.1f} arcsec"
    elif solution.get("error_radii", 0) > _USELESS_RADII:
        fault = _far_from_stars(solution)
    else:
        return judge_extrapolation(solution)
    detail = (
        f"the WCS cannot be trusted: {fault}. Positions may be wrong, and so may targets that were "
        "given on the sky. The distortion may be too strong for so few stars, or a chip misplaced. "
        "Crop the frames to their middle, or give them a better WCS."
    )
    return Verdict.of(Finding.of(Code.DOUBTFUL_POSITIONS, detail), is_fatal=True)


def judge_extrapolation(solution: SolutionNote | None) -> Verdict:
    """Report a WCS that is uncertain away from its stars. That is fatal only to a target there."""
    if solution is None:
        return Verdict()
    if targets := solution.get("unplaced_targets"):
        detail = (
            f"no source lies where the WCS puts {', '.join(targets[:_MOST_LISTED])}, and its "
            f"{solution['n_stars']} stars do not fix that place well enough to measure it. Give "
            "the target as a pixel, with --target-pixel X Y, or list stars on all sides of it."
        )
        return Verdict.of(Finding.of(Code.DOUBTFUL_POSITIONS, detail), is_fatal=True)
    # Beyond one match radius, matching these positions to another catalogue would fail.
    if solution.get("error_radii", 0) > 1:
        detail = (
            f"{_far_from_stars(solution)}. That does not harm the magnitudes. For better "
            "positions, use a reference with more stars all over the frame."
        )
        return Verdict.of(Finding.of(Code.DOUBTFUL_POSITIONS, detail), is_fatal=False)
    return Verdict()


def _far_from_stars(solution: SolutionNote) -> str:
    return (
        f"far from the {solution['n_stars']} stars that the WCS was solved on, positions may be "
        f"off by {solution['error_arcsec']:.0f} arcsec"
    )
