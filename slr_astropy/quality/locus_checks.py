"""Say, in words, why a fit cannot be trusted.

Every finding has a code, whose label the manual explains.
"""

from collections.abc import Mapping

import numpy as np

from ..columns.bands import color_names, difference_matrix
from ..regression.diagnostics import Diagnostics
from ..regression.field_term import SurfaceFit
from ..regression.likelihood import Posterior
from ..regression.locus_fit import MainFit, Solution
from ..regression.model import Model
from ..regression.stage import Stage
from ..support.findings import Code, Finding
from ..support.robust import median, robust_sigma
from ..support.sky import galactic_latitude
from .verdict import LARGEST_ERROR, Verdict

FEWEST_RELIABLE = 7
_FEWEST_PINNING = 3
_LEAST_PINNING_SHARE = 0.03
#: A rival peak with odds better than 1 in 20 is nearly as good.
_RIVAL_GAP = 3.0
_LARGEST_EXCESS_SCATTER = 0.03
_LARGEST_WIDTH = 0.2
#: The locus's width, in mag. Sound fields scatter by up to 1.5 times what it and their errors give.
_USUAL_WIDTH = 0.03
_USUAL_RED_WIDTH = 0.045
#: From this many times that, the scatter is reported.
_BEYOND_ERRORS = 2.3
#: Fewer stars cannot show it.
_FEWEST_TO_JUDGE = 20
_FEWEST_FOR_RED = 80
_LARGEST_OUTLIER_SHARE = 0.35
#: Sound survey fields depart from a synthetic locus by up to 0.018 mag.
_LARGEST_SHAPE_ERROR = 0.022
_LARGEST_CHIP_SHIFT = 0.025
_LOW_LATITUDE = 15.0
_CAUSES = "dust among the stars, the wrong filter system, swapped bands or uneven photometry"

#: A non-linear bright end is a caution from this share of the stars.
_NOTABLE_BRIGHT_SHARE = 0.05
#: It is a problem from this share, or from half of it if those stars could not be cut.
_FATAL_BRIGHT_SHARE = 0.4
#: An error across the field larger than this, in mag rms, is seldom smooth enough to remove.
_FATAL_SURFACE = 0.1


def judge_locus_fit(model: Model, solution: Solution, has_errors: bool, is_papers: bool) -> Verdict:
    """Check a fit on the locus alone.

    Parameters
    ----------
    model, solution
        What was assumed, and what the stars said.
    has_errors : bool
        Whether the table states any errors.
    is_papers : bool
        Whether the method is the paper's, which repairs nothing.
    """
    late = [
        problem
        for band, stage in solution.late.items()
        for problem in _check_late_band(band, stage)
    ]
    main = solution.main
    if main is None:
        caution = Finding.of(
            Code.NOTHING_FITTED, "all of kappa was held, so no star has checked it."
        )
        return Verdict(tuple(late), (caution,))
    verdict = _judge_repairs(model.main_bands, main, is_papers)
    verdict += Verdict(
        tuple(_check_main(model, main.stage, solution.covariance - model.held_covariance()))
    )
    if verdict.problems or not has_errors:
        return verdict + Verdict(tuple(late))
    return verdict + Verdict(
        tuple(late), tuple(check_stated_errors(main.stars.errors, main.stage.diagnostics))
    )


def _judge_repairs(bands: list[str], main: MainFit, is_papers: bool) -> Verdict:
    """Report a bright end or an uneven field."""
    verdict = Verdict()
    if main.bright_share > _NOTABLE_BRIGHT_SHARE:
        limits = {bands[band]: limit for band, limit in main.bright_limits.items()}
        fatal = _FATAL_BRIGHT_SHARE if main.too_bright else _FATAL_BRIGHT_SHARE / 2
        verdict += Verdict.of(
            report_bright_end(limits, main.bright_share), main.bright_share > fatal
        )
    if main.surface is not None:
        finding = report_field_term(main.surface, color_names(bands), not is_papers)
        verdict += Verdict.of(finding, main.surface.size.max() > _FATAL_SURFACE)
    return verdict


def _check_main(model: Model, stage: Stage, covariance: np.ndarray) -> list[Finding]:
    """Check the main bands; ``covariance`` is that of all bands' offsets, then of their terms."""
    main, size, problems = model.main, len(model.bands), []
    if model.free_terms:
        unknowns = [*main, *(size + index for index in main)]
        ends = stage.quantiles_of(model.levers[:, main], [0.05, 0.5, 0.95])
        problems += check_free_terms(covariance[np.ix_(unknowns, unknowns)], ends, model.main_bands)
    at_mean = np.hstack([np.eye(size), np.diag(stage.mean_of(model.levers))])
    to_colors = difference_matrix(len(main)) @ at_mean[main]
    errors = np.sqrt(np.maximum(np.diag(to_colors @ covariance @ to_colors.T), 0))
    return problems + find_problems(
        stage.posterior, stage.diagnostics, errors, color_names(model.main_bands)
    )


def find_problems(
    posterior: Posterior, diagnostics: Diagnostics, errors: np.ndarray, names: list[str]
) -> list[Finding]:
    """Check the fit of the main bands; ``errors`` are those of the colours ``names``.

    Parameters
    ----------
    posterior, diagnostics
        The fit, and how its stars lie about the locus.
    errors, names
        The statistical error of each colour, and its name.
    """
    problems = []
    n_stars = int(diagnostics.inlier.sum())
    per_band = np.isfinite(posterior.problem.errors[diagnostics.inlier]).sum(axis=0).min()
    if per_band < FEWEST_RELIABLE:
        problems.append(
            Finding.of(
                Code.TOO_FEW_STARS,
                f"{per_band} lie on the locus in the weakest band, and "
                f"{FEWEST_RELIABLE} are the least that can be trusted. Use a "
                "wider or deeper field.",
            )
        )
    if diagnostics.n_pinning < max(_FEWEST_PINNING, _LEAST_PINNING_SHARE * n_stars):
        problems.append(_no_kink(diagnostics, n_stars, names))
    best, *rivals = posterior.peaks
    for rival in rivals:
        shift = np.abs(
            posterior.problem.kappa(rival.solution) - posterior.problem.kappa(best.solution)
        )
        if best.derivatives.value - rival.derivatives.value < _RIVAL_GAP and shift.max() > 0.08:
            problems.append(
                Finding.of(
                    Code.SECOND_OPTIMUM,
                    f"a solution {shift.max():.2f} mag away in {names[shift.argmax()]} "
                    "fits nearly as well. Use more stars, or hold one colour fixed.",
                )
            )
            break
    problems += large_errors(errors, names)
    return problems + _misfit(diagnostics)


def large_errors(
    errors: np.ndarray, names: list[str], limit: float = LARGEST_ERROR
) -> list[Finding]:
    """Report errors too large for a calibration to be of use, or to be Gaussian."""
    if not errors.max() > limit:
        return []
    return [
        Finding.of(
            Code.LARGE_ERRORS,
            f"{names[errors.argmax()]} is uncertain by {errors.max():.3f} mag, more than "
            f"{limit:g}. Use more stars, red ones above all.",
        )
    ]


def _misfit(diagnostics: Diagnostics) -> list[Finding]:
    problems = []
    outlier_share = 1 - diagnostics.inlier.mean()
    if diagnostics.excess_scatter > _LARGEST_EXCESS_SCATTER:
        problems.append(
            Finding.of(
                Code.BROAD_LOCUS,
                f"the stars scatter by {diagnostics.excess_scatter:.3f} mag per band "
                f"beyond their errors and the locus's width. Look for {_CAUSES}.",
            )
        )
    # Widths grow with the number of directions across the locus.
    widest = max((w for w in diagnostics.widths.values() if w > 0), default=0)
    if not problems and widest > _LARGEST_WIDTH * np.sqrt(
        max(diagnostics.offsets.shape[1] - 1, 2) / 2
    ):
        problems.append(
            Finding.of(
                Code.BROAD_LOCUS, f"one branch is {widest:.2f} mag wide. Look for {_CAUSES}."
            )
        )
    if outlier_share > _LARGEST_OUTLIER_SHARE:
        problems.append(
            Finding.of(
                Code.MANY_OUTLIERS,
                f"{outlier_share:.0%} of the stars are off the locus. Look for galaxies "
                f"or saturated stars among them, {_CAUSES}.",
            )
        )
    if diagnostics.shape_error > _LARGEST_SHAPE_ERROR and diagnostics.shape_sigma > 6:
        problems.append(
            Finding.of(
                Code.WRONG_SHAPE,
                f"the stars' ridge departs from the locus by {diagnostics.shape_error:.3f} mag "
                "rms. If your filters are not the locus's, make their own locus with "
                "StellarLocus.from_filters, or give colour terms. Otherwise look for swapped "
                "bands, dust among the stars or uneven photometry.",
            )
        )
    return problems


def check_stated_errors(errors: np.ndarray, diagnostics: Diagnostics) -> list[Finding]:
    """Caution if the stars scatter far beyond their ``errors``, which the output passes on."""
    typical = float(median(np.sqrt(np.nanmean(errors**2, axis=1))))
    directions = max(diagnostics.offsets.shape[1] - 1, 2)
    expected = np.hypot(_USUAL_WIDTH, 2 * typical) * np.sqrt(directions / 2)
    scatter, which = diagnostics.scatter, "stars"
    # Patchy dust moves the blue stars along the locus, so only the red ones show it.
    noisy = float(np.quantile(np.sqrt(np.nanmean(errors**2, axis=1)), 0.75))
    of_red = np.hypot(_USUAL_RED_WIDTH, 1.5 * noisy) * np.sqrt(directions / 2)
    if (
        len(errors) >= _FEWEST_FOR_RED
        and diagnostics.widths.get("red", 0) / of_red > scatter / expected
    ):
        scatter, expected, which = diagnostics.widths["red"], of_red, "red stars"
    if len(errors) < _FEWEST_TO_JUDGE or not scatter > _BEYOND_ERRORS * expected:
        return []
    detail = (
        f"the {which} lie {scatter:.2f} mag from the locus, where their errors allow "
        f"{expected:.2f}. The error of kappa includes that, but each object's own error is too "
        f"small. Look for a noisy band, {_CAUSES}."
    )
    return [Finding.of(Code.BROAD_LOCUS, detail)]


def _check_late_band(band: str, stage: Stage) -> list[Finding]:
    """Check a band that was fitted with the others held."""
    diagnostics = stage.diagnostics
    problems = large_errors(
        np.sqrt(stage.covariance[0]), [f"the offset of {band}"], 2 * LARGEST_ERROR
    )
    matched, count = len(diagnostics.inlier), int(diagnostics.inlier.sum())
    if count < 5 or count < matched / 2 or diagnostics.excess_scatter > 0.1:
        problems.append(
            Finding.of(
                Code.POOR_BAND,
                f"only {count} of the {matched} stars with {band} lie on the locus, with a "
                f"scatter of {diagnostics.scatter:.2f} mag. Check that band and its matching.",
            )
        )
    return problems


def check_chips(offsets: np.ndarray, chips: np.ndarray) -> list[Finding]:
    """Check that one fit serves all chips, from their stars' offsets across the locus."""
    for chip in np.unique(chips) if len(set(chips)) > 1 else ():
        on_chip, rest = offsets[chips == chip], offsets[chips != chip]
        if min(len(on_chip), len(rest)) < 10:
            continue
        shift = np.linalg.norm(np.median(on_chip, axis=0) - np.median(rest, axis=0))
        spread = np.linalg.norm([robust_sigma(column) for column in on_chip.T])
        if shift > max(_LARGEST_CHIP_SHIFT, 5 * spread * np.sqrt(1 / len(on_chip) + 1 / len(rest))):
            return [
                Finding.of(
                    Code.CHIPS_DIFFER,
                    f"the stars of chip {chip} lie {shift:.3f} mag from the others'. "
                    "Fit each chip apart, with --per-chip (group_by='chip').",
                )
            ]
    return []


def latitude_caution(center: np.ndarray | None) -> list[Finding]:
    """Warn where stars are unlikely to lie behind all of the dust."""
    if center is None:
        return []
    latitude = float(galactic_latitude(center))
    if abs(latitude) >= _LOW_LATITUDE:
        return []
    return [
        Finding.of(
            Code.LOW_LATITUDE,
            f"at b = {latitude:.0f} deg the stars may lie within the dust and "
            "be richer in metals than the locus. The systematic error allows for some of that, but "
            "galaxies lie behind more dust than the stars do.",
        )
    ]


def check_free_terms(covariance: np.ndarray, levers: np.ndarray, bands: list[str]) -> list[Finding]:
    """Check that colour terms fitted with no standards leave the colours of use.

    ``covariance`` is that of the bands' offsets, then of their terms, and ``levers`` holds the
    colours that the terms multiply, at the blue end, middle and red end of the stars.
    """
    difference, size = difference_matrix(len(bands)), len(bands)
    jacobians = [difference @ np.hstack([np.eye(size), np.diag(lever)]) for lever in levers]
    errors = np.sqrt([np.diag(jacobian @ covariance @ jacobian.T) for jacobian in jacobians]).max(
        axis=0
    )
    if errors.max() <= LARGEST_ERROR:
        return []
    return [
        Finding.of(
            Code.UNCONSTRAINED_TERMS,
            f"they leave {color_names(bands)[errors.argmax()]} uncertain by "
            f"{errors.max():.3f} mag at the ends of the locus. Measure them on a standard field.",
        )
    ]


def _no_kink(diagnostics: Diagnostics, n_stars: int, names: list[str]) -> Finding:
    bluest, reddest = names[0].split("-")[0], names[-1].split("-")[-1]
    remedy = "Include both blue stars and M dwarfs: go deeper, or drop any cut in colour."
    if reddest in ("R", "r", "V"):
        remedy = f"The locus hardly bends in these bands: add {'i' if reddest == 'r' else 'I'}."
    elif not diagnostics.has_kink or bluest in ("r", "i", "R", "I"):
        remedy = f"The locus hardly bends in these bands: add {'B' if bluest.isupper() else 'g'}."
    return Finding.of(
        Code.NO_KINK,
        f"{diagnostics.n_pinning} of {n_stars} stars lie on the emptier side of the bend in the "
        f"locus, so the solution can slide along it. {remedy} Or use "
        "--reference gaia, or hold one colour with --fix.",
    )


def report_bright_end(limits: Mapping[str, float], share: float) -> Finding:
    """Say that a ``share`` of the stars is brighter than the limits, in instrumental magnitudes."""
    where = " or ".join(f"{band} = {limit:.1f}" for band, limit in limits.items())
    return Finding.of(
        Code.NON_LINEAR,
        f"the {share:.0%} of the stars that are brighter than instrumental {where} leave the "
        "locus, as saturated stars do. No object that bright has trustworthy colours. Use "
        "shorter exposures, correct the detector's response, or keep only fainter objects.",
    )


def report_field_term(surface: SurfaceFit, names: list[str], is_removed: bool) -> Finding:
    """Say how much the colours ``names`` vary across the field, and what was done about it."""
    worst = surface.size.argmax()
    done = "The paper's method cannot remove that: use method='likelihood'."
    if is_removed:
        done = (
            f"A polynomial of order {surface.order} was removed from every object. It is "
            f"uncertain by {surface.error.max():.3f} mag rms, mostly along the locus, and the "
            "errors include that. What is the same in all bands cannot be seen without a "
            "reference."
        )
    return Finding.of(
        Code.FIELD_TERM,
        f"{names[worst]} varies across the field by {surface.size[worst]:.3f} mag rms, as from a "
        f"poor flat field, a ghost or patchy dust. {done}",
    )
