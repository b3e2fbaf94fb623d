"""Say what a fit to a reference found, and why it may not be trusted."""

import numpy as np

from ...columns.bands import is_ultraviolet
from ...columns.field import Field
from ...quality.locus_checks import check_chips, large_errors
from ...regression.zeropoints import BandFit, Part
from ...support.findings import Code, Finding
from .matches import Matches
from .observed import Observed

_FEWEST_RELIABLE = 5
#: The scatter, in mag beyond the errors, and the share of outliers that no sound field shows.
_LARGEST_EXCESS, _LARGEST_OUTLIER_SHARE = 0.1, 0.35
_LARGEST_ERROR, _LARGEST_TERM = 0.05, 0.4
#: A colour term that cannot be applied is a problem if it scatters the stars by this much, in mag.
_LARGEST_UNREMOVED = 0.03


def check_observed(
    field: Field, matches: Matches, observed: Observed
) -> tuple[list[Finding], list[Finding]]:
    """Give the problems and the cautions."""
    bands, name = matches.measured.bands, matches.note["name"]
    problems: list[Finding] = []
    for band, fit in zip(bands, observed.fits):
        problems += _check_band(band, fit, name, 2.0 if is_ultraviolet(band, bands) else 1.0)
    if "chip" in field.table.colnames:
        chips = np.asarray(field.table["chip"])[matches.rows]
        # A smooth term would hide a step between chips, and mend it badly.
        term = observed.calibration.field_term
        for residuals in (observed.residuals + (term(matches.sky[matches.rows]) if term else 0)).T:
            seen = np.isfinite(residuals)
            if found := check_chips(residuals[seen, None], chips[seen]):
                problems += found
                break

    cautions = []
    if matches.note["system"] is None:
        detail = (
            f"the columns of {name} do not say which system it is on, so it was taken to be "
            "on the locus's. If it is not, give --reference-system."
        )
        cautions.append(Finding.of(Code.ASSUMED_SYSTEM, detail))
    fits = dict(zip(bands, observed.fits))
    terms = {band: fit for band, fit in fits.items() if Part.COLOR_TERM in fit.sizes}
    if terms and len(bands) == 1:
        size = observed.fits[0].sizes[Part.COLOR_TERM]
        detail = (
            f"the residuals follow the stars' colours, by {size:.3f} mag rms, and one band cannot "
            "correct that. The errors include it. Add a second band, or name your filter with "
            "--locus."
        )
        (problems if size > _LARGEST_UNREMOVED else cautions).append(
            Finding.of(Code.POSSIBLE_TERMS, detail)
        )
    elif terms:
        listed = ", ".join(
            f"{band} {fit.coefficients[Part.COLOR_TERM][0]:+.3f}" for band, fit in terms.items()
        )
        detail = (
            f"the reference calls for them ({listed}), and they were applied. Keep "
            "them for other fields with --save-color-terms."
        )
        cautions.append(Finding.of(Code.FITTED_TERMS, detail))
    for part, code, what, done in (
        (
            Part.FIELD,
            Code.FIELD_TERM,
            "varies across the field",
            "A polynomial was removed from every object.",
        ),
        (
            Part.RESPONSE,
            Code.NON_LINEAR,
            "varies with magnitude",
            "That was corrected, but only as far as the matched stars reach.",
        ),
    ):
        if sizes := [
            f"{fit.sizes[part]:.3f} mag rms in {band}"
            for band, fit in fits.items()
            if part in fit.sizes
        ]:
            cautions.append(
                Finding.of(
                    code, f"the difference from the reference {what}, by {', '.join(sizes)}. {done}"
                )
            )
    return problems, cautions


def _check_band(band: str, fit: BandFit, name: str, leeway: float) -> list[Finding]:
    count = int(fit.used.sum())
    if count < _FEWEST_RELIABLE:
        detail = (
            f"{count} match {name} in {band}, and {_FEWEST_RELIABLE} are the least that can be "
            "trusted. Use a wider or deeper field, or leave that band out."
        )
        return [Finding.of(Code.TOO_FEW_STARS, detail)]
    term = abs(fit.coefficients.get(Part.COLOR_TERM, [0])[0])
    if (
        fit.excess > leeway * _LARGEST_EXCESS
        or 1 - fit.used.mean() > _LARGEST_OUTLIER_SHARE
        or term > leeway * _LARGEST_TERM
    ):
        detail = (
            f"{band} does not follow {name}: {count} of {len(fit.used)} stars agree with it, with "
            f"{fit.excess:.3f} mag of scatter beyond their errors and a colour term of "
            f"{term:.2f}. Look for a wrong band, blends or saturation."
        )
        return [Finding.of(Code.POOR_BAND, detail)]
    return large_errors(
        np.sqrt(fit.covariances[Part.OFFSET][0]),
        [f"the zeropoint of {band}"],
        leeway * _LARGEST_ERROR,
    )
