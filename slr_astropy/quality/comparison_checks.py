"""Say what a fit to a few comparison stars rests on, and why it may not be trusted."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..regression.comparison_stars import FEWEST_TO_OUTVOTE, BandFit
from ..support.findings import Code, Finding
from .verdict import Verdict

#: A few stars contradict each other if their errors would let them differ so much this seldom.
_CHANCE = 1e-3
_MOST_LISTED = 6


def judge_agreement(band: str, fit: BandFit, labels: Sequence[str]) -> Verdict:
    """Report stars that were outvoted, and a disagreement among too few for a vote.

    Parameters
    ----------
    band, fit
        A band and its fit.
    labels : sequence of str
        What to call each of its stars.
    """
    from scipy.special import chdtri

    verdict = Verdict()
    if not fit.used.all():
        listed = _with_residuals(fit, labels, ~fit.used)
        detail = (
            f"some comparison stars disagree with the rest in {band}, and are not used: {listed}."
        )
        verdict += Verdict.of(Finding.of(Code.LEFT_OUT, detail), is_fatal=False)
    n_used = int(fit.used.sum())
    if 1 < n_used <= FEWEST_TO_OUTVOTE and fit.chi_squared > chdtri(n_used - 1, _CHANCE):
        detail = (
            f"the comparison stars contradict each other in {band}, by "
            f"{_with_residuals(fit, labels, fit.used)}. One may be variable, mistyped or another "
            "star. Correct it, or leave it out."
        )
        verdict += Verdict.of(Finding.of(Code.POOR_BAND, detail), is_fatal=True)
    return verdict


def _with_residuals(fit: BandFit, labels: Sequence[str], chosen: np.ndarray) -> str:
    stars = np.flatnonzero(chosen)[:_MOST_LISTED]
    return ", ".join(f"{fit.residuals[star]:+.3f} mag for {labels[star]}" for star in stars)


def describe_basis(
    name: str, fits: Mapping[str, BandFit], clear_band: str | None = None
) -> Verdict:
    """Say how few stars there are, and what is known of the colour terms.

    Parameters
    ----------
    name : str
        What to call the list of stars.
    fits : mapping
        Each band's fit.
    clear_band : str, optional
        For an unfiltered camera, the list's band that it was compared with.
    """
    counts = ", ".join(f"{fit.used.sum()} in {band}" for band, fit in fits.items())
    detail = f"the zeropoints rest on the stars of {name} alone: {counts}. "
    if all(fit.used.sum() == 1 for fit in fits.values()):
        detail += "Nothing can check a single star, so be sure of it. "
    if clear_band is not None:
        detail += (
            f"The magnitudes are the unfiltered camera's own, on the zeropoint of {clear_band}. "
            f"For a very blue or very red object they differ from {clear_band} by tenths."
        )
    elif len(fits) == 1:
        (fit,) = fits.values()
        size = np.sqrt(fit.term**2 + fit.covariance[1, 1])
        detail += (
            f"One band cannot remove a colour term. The errors allow for one of {size:.2f} in "
            "objects of usual colours, and a very blue or very red one may be off by more."
        )
    else:
        worst = max(np.sqrt(fit.covariance[1, 1]) for fit in fits.values())
        detail += (
            f"They leave the colour terms uncertain by up to {worst:.2f}, so the errors grow for "
            "objects whose colours are unlike theirs."
        )
    return Verdict.of(Finding.of(Code.COMPARISON_STARS, detail), is_fatal=False)


def note_targets_among_stars(names: Sequence[str]) -> Verdict:
    """Say which targets are comparison stars too, and so are no check on the calibration."""
    if not names:
        return Verdict()
    detail = (
        f"{', '.join(names[:_MOST_LISTED])} is a comparison star too, and so helps to calibrate "
        "itself. If it varies, or is meant as a check, take it off the list."
    )
    return Verdict.of(Finding.of(Code.COMPARISON_STARS, detail), is_fatal=False)
