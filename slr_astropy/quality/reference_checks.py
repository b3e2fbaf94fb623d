"""Say what a fit to a reference found, and why it may not be trusted."""

from collections.abc import Sequence

import numpy as np

from ..columns.bands import CLEAR, color_names, difference_matrix, is_ultraviolet
from ..columns.field import ReferenceNote
from ..reference.ties import GAIA_SYSTEMS
from ..regression.dust import farthest_shell
from ..regression.field_term import matters
from ..regression.joint_model import JointFit
from ..regression.reference_fit import spread_of_color
from ..support.findings import Code, Finding, Reason
from ..support.robust import robust_sigma
from .locus_checks import check_chips
from .verdict import (
    USABLE_ERROR,
    USABLE_ULTRAVIOLET_ERROR,
    Verdict,
    judge_whole_errors,
    usable_errors,
)

#: A band needs this many stars that agree with the reference.
_FEWEST_RELIABLE = 5
#: No sound field has this much scatter beyond its errors, in mag, or this share of outliers.
_LARGEST_EXCESS = 0.1
_LARGEST_OUTLIER_SHARE = 0.35
#: No two filters of one name differ by a larger colour term.
_LARGEST_TERM = 0.4
#: A colour term that cannot be applied is a problem if it scatters the stars by this much, in mag.
_LARGEST_UNREMOVED = 0.03
#: A star is an outlier in a band beyond this many errors.
_OUTLIER = 4.0
#: The reference's colours are off the locus from this much, in mag; and fatally from the next.
_NOTABLE_DISAGREEMENT = 0.05
_FATAL_DISAGREEMENT = 0.09
#: Either must also be this many times the error of the locus.
_CLEAR_DISAGREEMENT = 4.0
#: A doubt between Gaia's releases is not worth a caution below this, in mag.
_NOTABLE_DOUBT = 0.012
#: The reference covers the field unless this share of the objects lies a fifth beyond its stars.
_UNCOVERED_SHARE = 0.15


def judge_reference_fit(
    fit: JointFit,
    bands: Sequence[str],
    note: ReferenceNote,
    misses: np.ndarray,
    variances: np.ndarray,
) -> Verdict:
    """Check each band against the reference, and say what was fitted beside the zeropoints.

    Parameters
    ----------
    fit, bands
        The fit, and the camera's bands.
    note : mapping
        How the reference was matched.
    misses, variances : `numpy.ndarray`
        Shape (stars, bands): the camera less what the reference predicts, and its expected variance.
    """
    assert fit.stage is not None
    verdict, terms = Verdict(), fit.model.terms + fit.solution[fit.size : 2 * fit.size]
    for index, band in enumerate(bands):
        seen = np.isfinite(misses[:, index])
        leeway = 2.5 if is_ultraviolet(band, bands) else 1.0
        verdict += _judge_band(
            f"{band} does not follow {note['name']}",
            misses[seen, index],
            variances[seen, index],
            fit.stage.used[seen]
            | (fit.model.shared[index] and fit.stage.used.sum() >= _FEWEST_RELIABLE),
            terms[index] / leeway,
            leeway,
        )
    return (
        verdict
        + _judge_agreement(fit)
        + _judge_terms(fit, bands, terms)
        + _judge_repairs(fit, bands)
    )


def _judge_band(
    what: str,
    misses: np.ndarray,
    variances: np.ndarray,
    used: np.ndarray,
    term: float,
    leeway: float,
) -> Verdict:
    precise = variances <= np.quantile(variances, np.clip(15 / len(misses), 0.33, 1))
    excess = float(
        np.sqrt(max(robust_sigma(misses[precise]) ** 2 - np.mean(variances[precise]), 0))
    )
    count = int(np.sum(used & (misses**2 < _OUTLIER**2 * (variances + excess**2 + 0.02**2))))
    if count < _FEWEST_RELIABLE:
        detail = (
            f"{what} for want of stars: {count} agree with it, and {_FEWEST_RELIABLE} are the least that can be "
            "trusted. Use a wider or deeper field, or leave that band out."
        )
        return Verdict(
            (
                Finding.of(
                    Code.TOO_FEW_STARS if len(misses) < 2 * _FEWEST_RELIABLE else Code.POOR_BAND,
                    detail,
                ),
            )
        )
    if (
        excess > leeway * _LARGEST_EXCESS
        or count < (1 - _LARGEST_OUTLIER_SHARE) * len(misses)
        or abs(term) > _LARGEST_TERM
    ):
        detail = (
            f"{what}: {count} of {len(misses)} stars agree with it, with {excess:.3f} mag of scatter "
            f"beyond their errors and a colour term of {term * leeway:.2f}. Look for a wrong band, blends or saturation."
        )
        return Verdict((Finding.of(Code.POOR_BAND, detail),))
    return Verdict()


def _judge_agreement(fit: JointFit) -> Verdict:
    """Report a reference whose own colours no reddening puts on the locus."""
    axes, theirs = fit.model.axes, slice(fit.size, None)
    if fit.offsets_of_filters is None:
        return Verdict()
    moved = np.diff(fit.offsets_of_filters[theirs])
    errors = axes.tie_errors(fit.ebv)[0][theirs]
    # There is no negative dust, so all of a shift to the blue is a disagreement.
    moved += min(fit.unclipped_ebv, 0) * np.diff(axes.dust[:, theirs].mean(axis=0))
    size = np.abs(
        moved[np.abs(moved) > _CLEAR_DISAGREEMENT * np.hypot(errors[1:], errors[:-1])]
    ).max(initial=0)
    if size < _NOTABLE_DISAGREEMENT:
        return Verdict()
    detail = (
        f"the reference's own colours lie {size:.3f} mag from the locus, which no reddening explains. "
        "Check that the reference is not dereddened, and name its system with --reference-system."
    )
    return Verdict.of(Finding.of(Code.DISAGREEMENT, detail), size > _FATAL_DISAGREEMENT)


def _judge_terms(fit: JointFit, bands: Sequence[str], terms: np.ndarray) -> Verdict:
    if not fit.fitted_terms:
        return Verdict()
    if len(bands) == 1:
        size = abs(terms[0]) * spread_of_color(fit)
        detail = (
            f"the residuals follow the stars' colours, by {size:.3f} mag rms, and one band cannot "
            "correct that. The errors include it. Add a second band, or name your filter with --locus."
        )
        return Verdict.of(
            Finding.of(Code.POSSIBLE_TERMS, detail), size > _LARGEST_UNREMOVED and bands[0] != CLEAR
        )
    listed = ", ".join(f"{bands[index]} {terms[index]:+.3f}" for index in fit.fitted_terms)
    detail = f"the reference calls for them ({listed}), and they were applied. Keep them for other fields with --save-color-terms."
    return Verdict.of(Finding.of(Code.FITTED_TERMS, detail), False)


def _judge_repairs(fit: JointFit, bands: Sequence[str]) -> Verdict:
    cautions = []
    if fit.surface is not None and matters(fit.surface):
        sizes = ", ".join(
            f"{size:.3f} mag rms in {band}"
            for band, size in zip(bands, fit.surface.size)
            if size > fit.surface.size.max() / 3
        )
        detail = f"the difference from the reference varies across the field, by {sizes}. A polynomial was removed from every object."
        cautions.append(Finding.of(Code.FIELD_TERM, detail))
    if fit.response is not None:
        sizes = ", ".join(
            f"{size:.3f} mag rms in {bands[band]}" for band, size in fit.response.sizes.items()
        )
        detail = f"the difference from the reference varies with magnitude, by {sizes}. That was corrected, but only as far as the matched stars reach."
        cautions.append(Finding.of(Code.NON_LINEAR, detail))
    if fit.bent is not None:
        blame = "The reference seems to saturate, so your own magnitudes were left as they are."
        if not fit.is_reference_bent:
            blame = "Either the reference or the camera saturates or is biased there, so trust no object of their brightness."
        count = fit.stars.rejected.get(Reason.BENT_REFERENCE, 0)
        detail = f"the two disagree by {max(fit.bent.sizes.values()):.3f} mag rms with brightness, and {count} stars were left out for it. {blame}"
        finding = Finding.of(Code.BENT_REFERENCE, detail)
        if not 0 < count < 3 * len(fit.stars.rows):
            return Verdict((finding,), tuple(cautions))
        cautions.append(finding)
    return Verdict(cautions=tuple(cautions))


def judge_errors(covariance: np.ndarray, fit: JointFit, bands: Sequence[str]) -> Verdict:
    """Hold the observed colours, or one band's magnitude, to the limit of a usable calibration.

    ``covariance`` is the whole one of κ, the terms and the first zeropoint.
    """
    remedy = "Use more stars, or a reference in your own bands."
    if len(bands) > 1 and is_ultraviolet(bands[0], bands):
        remedy += f" If the fault is in {bands[0]}, leave that band out with --bands."
    if len(bands) == 1:
        limit = USABLE_ULTRAVIOLET_ERROR if is_ultraviolet(bands[0], bands) else USABLE_ERROR
        return judge_whole_errors(np.sqrt(covariance[-1:, -1]), np.array([limit]), bands, remedy)
    # The colours are judged at the stars' median colour, wherever the pivots are.
    lever = np.where(fit.model.terms == 0, 0, fit.levers[1] - fit.model.pivots)
    jacobian = np.hstack(
        [
            np.eye(len(bands) - 1),
            difference_matrix(len(bands)) * lever,
            np.zeros((len(bands) - 1, 1)),
        ]
    )
    errors = np.sqrt(np.diag(jacobian @ covariance @ jacobian.T))
    return judge_whole_errors(errors, usable_errors(bands), color_names(bands), remedy)


def largest_dust_error(bands: Sequence[str], extinction: np.ndarray) -> float:
    """Give the error of E(B-V) at which dereddened colours would cease to be usable."""
    return float(
        np.min(usable_errors(bands) / np.maximum(-np.diff(extinction), 1e-3), initial=USABLE_ERROR)
    )


def dust_left_in(obstacle: str) -> Verdict:
    """Say that no dust was removed, and why."""
    detail = (
        f"the stars cannot fix the reddening, since {obstacle}. The colours and magnitudes are "
        "as observed, and not dereddened. Give E(B-V) with --ebv to remove it."
    )
    return Verdict.of(Finding.of(Code.DUST_LEFT_IN, detail), is_fatal=False)


def judge_dust(fit: JointFit, obstacle: str, galaxies_keep_dust: bool) -> Verdict:
    """Say why any dust is left in, and if the stars contradict an E(B-V) that was given."""
    given = fit.model.given_dust
    cautions: list[Finding] = []
    if obstacle:
        cautions += dust_left_in(obstacle).cautions
    if galaxies_keep_dust:
        detail = (
            "the stars are dereddened, but do not reach beyond the dust, so the galaxies keep theirs. "
            "The column ebv_source says which rows. Remove a map's E(B-V) from their _obs columns."
        )
        cautions.append(Finding.of(Code.DUST_LEFT_IN, detail))
    shell = farthest_shell(fit.distances.shares)
    ebv, error = fit.curve.ebv[shell], fit.curve.error[shell]
    if given is not None and abs(given[0] - ebv) > 3 * np.hypot(given[1], error):
        detail = f"E(B-V) was given as {given[0]:.3f}, but the stars show {ebv:.3f} ± {error:.3f}. Check it, or leave it out."
        cautions.append(Finding.of(Code.DISAGREEMENT, detail))
    return Verdict(cautions=tuple(cautions))


def uncovered_share(points: np.ndarray, n_stars: int) -> float:
    """Give the share of ``points`` that lie well beyond ±1, where the reference's stars end.

    It is zero if so few stars could leave as much uncovered by chance.
    """
    share = float(np.mean(np.abs(points).max(axis=1) > 1.2))
    return share if share > _UNCOVERED_SHARE + 2 / n_stars else 0.0


def judge_coverage(share: float) -> Verdict:
    """Say if a ``share`` of the objects lie beyond the reference's stars."""
    if not share:
        return Verdict()
    detail = (
        f"the reference's stars cover only part of the field, and {share:.0%} of the objects lie beyond "
        "them. How the zeropoints vary is not known there, and the errors allow for that. Use a reference that covers it all."
    )
    return Verdict.of(Finding.of(Code.PARTIAL_REFERENCE, detail), False)


def judge_chips(misses: np.ndarray, chips: np.ndarray) -> Verdict:
    """Check that one zeropoint serves all chips in each band, from misses of shape (stars, bands)."""
    for values in misses.T:
        seen = np.isfinite(values)
        if problems := check_chips(values[seen, None], chips[seen]):
            return Verdict(tuple(problems))
    return Verdict()


def judge_assumed_system(note: ReferenceNote, doubt: np.ndarray | None) -> Verdict:
    """Say which system a reference was taken to be on; ``doubt`` is the covariance that this adds."""
    if doubt is None:
        return Verdict()
    size = float(np.sqrt(np.diag(doubt).max()))
    if note["system"] in GAIA_SYSTEMS and size < _NOTABLE_DOUBT:
        return Verdict()
    system = "the locus's own" if note["system"] is None else note["system"]
    detail = (
        f"the columns of {note['name']} do not say which system it is on. Its stars allow {system}, which was "
        f"taken, and the errors include {size:.3f} mag for the others. Settle it with --reference-system."
    )
    return Verdict.of(Finding.of(Code.ASSUMED_SYSTEM, detail), False)
