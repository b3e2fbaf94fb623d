"""From a field that is joined to a reference to a result: zeropoints first, then the dust."""

from dataclasses import replace

import astropy.units as u
import numpy as np

from ...columns.bands import difference_matrix, is_ultraviolet
from ...columns.field import Field
from ...errors import SLRError, naming_source
from ...locus.stellar_locus import StellarLocus, as_locus
from ...regression.zeropoints import Part, fit_band
from ...support.findings import Code, Finding, Reason, in_words
from ..calibration import Calibration, extinction_vector, offsets_to_parameters, seen_extinction
from ..camera import aperture_errors, base_record, camera_transform
from ..filter_system import candidates, choose_from_names, log_priors
from ..record import Record
from ..result import SLRResult
from ..settings import Choice, Settings
from .checks import check_observed
from .matches import Matches, Reddened
from .observed import Observed, band_stars, fit_observed
from .reddening import Weighed, given_dust, usual_dust, weigh_dust

#: The predictions are made again if the dust differs from the guess by this much E(B-V).
_NOTABLE_CHANGE = 0.01
#: This many stars tell the systems apart as well as their ties allow.
_TELLING_STARS = 100
_TERM_ODDS = 0.05


def choose_on_reference(field: Field, settings: Settings) -> Settings:
    """Settle the locus: by the names, else as the reference's own, else as its stars fit best."""
    if settings.choice is not None:
        return settings
    system, choice = field.origin["reference"]["system"], choose_from_names(field, settings)
    if (
        choice is None
        and system in StellarLocus.names()
        and as_locus(str(system)).has(settings.bands)
    ):
        choice = Choice(as_locus(str(system)), "it is the reference's own system")
    if choice is None and (system is None or len(settings.bands) == 1):
        choice = Choice(settings.locus, "it is the default")
    return settings.with_choice(choice or _best_system(field, settings))


def _best_system(field: Field, settings: Settings) -> Choice:
    matches, loci = Matches.of(field, settings), candidates(settings.bands)
    dust = given_dust(field, settings, matches) or usual_dust(matches.sky)
    camera = camera_transform(settings, field)
    sample = slice(None, None, 1 + len(matches.rows) // _TELLING_STARS)
    log_odds = log_priors(field, loci)
    try:
        predictions = [matches.predict(locus, dust, sample)[0] for locus in loci.values()]
        # The evidences compare only if every system is judged on the same stars.
        lacking = np.any([np.isnan(own.magnitudes) for own in predictions], axis=0)
        for index, own in enumerate(predictions):
            own.magnitudes[lacking] = np.nan
            for band, (_, _, stars) in zip(
                settings.bands, band_stars(matches, own, camera, dust, sample)
            ):
                if not is_ultraviolet(band, settings.bands):
                    log_odds[index] += fit_band(stars, _TERM_ODDS, 0, is_quick=True).log_evidence
    except SLRError:
        return Choice(settings.locus, "it is the default")
    best = list(loci)[int(log_odds.argmax())]
    return Choice(loci[best], f"the reference's stars fit it best of {len(loci)} systems")


def fit_on_reference(field: Field, settings: Settings) -> SLRResult:
    """Fit a field's stars to the reference that was joined to it."""
    with naming_source(field.name):
        settings = choose_on_reference(field, settings)
        matches, locus = Matches.of(field, settings), settings.locus
        given = given_dust(field, settings, matches)
        guess = given or usual_dust(matches.sky)
        observed = fit_observed(field, settings, matches, locus, guess)
        weighed = weigh_dust(field, settings, matches, observed, guess)
        if (
            given is None
            and weighed.dust is not None
            and abs(weighed.dust.ebv - guess.ebv) > _NOTABLE_CHANGE
        ):
            guess = weighed.dust._replace(ebv=max(weighed.dust.ebv, 0))
            observed = fit_observed(field, settings, matches, locus, guess)
            weighed = weigh_dust(field, settings, matches, observed, guess)

    dust = given or weighed.dust
    if settings.keeps_dust:
        dust, weighed = None, replace(weighed, obstacle="no part of the field can")
    calibration = _with_dust(observed, dust, settings)
    record = _record(field, settings, matches, observed, weighed, dust, given is not None)

    used = np.zeros(len(field.table), bool)
    residuals = np.full((len(field.table), len(settings.bands)), np.nan)
    used[matches.rows], residuals[matches.rows] = observed.used.any(axis=1), observed.residuals
    count = np.isfinite(residuals).sum(axis=1)
    rms = np.sqrt(np.nansum(residuals**2, axis=1) / np.where(count, count, np.nan))
    record = replace(
        record,
        n_stars=int(used.sum()),
        scatter=float(np.quantile(rms[used], 0.68)),
        rejected=_rejected(matches, used, settings),
    )
    return SLRResult(
        locus.select(settings.bands),
        used,
        rms * u.mag,
        _calibration=calibration.changed(record=record).with_values_recorded(),
        _band_residuals=residuals,
    )


def _with_dust(observed: Observed, dust: Reddened | None, settings: Settings) -> Calibration:
    """Give the calibration that also takes out the dust, and holds the one that leaves it in."""
    above, size = observed.calibration, len(settings.bands)
    gain = offsets_to_parameters(size)
    unremoved = observed.fits[0].sizes.get(Part.COLOR_TERM, 0) if size == 1 else 0
    whole = above.covariance + gain * (observed.systematic**2 + unremoved**2) @ gain.T
    calibration = above.changed(
        observed=above.changed(covariance=whole),
        deredden=settings.deredden,
        redden=settings.redden,
        keeps_dust=dust is None,
    )
    if dust is None or settings.deredden is not None:
        return calibration

    # This raises an error that names any band whose extinction is not known.
    extinction_vector(settings.bands, above.extinction)
    per_ebv = gain @ seen_extinction(above.color_map, above.extinction)
    kappa = above.color_map.kappa + dust.ebv * per_ebv[: size - 1]
    assert above.first_zeropoint is not None
    return calibration.changed(
        transform=replace(above.color_map, kappa=kappa),
        first_zeropoint=above.first_zeropoint + dust.ebv * per_ebv[-1],
        covariance=above.covariance + dust.statistical**2 * np.outer(per_ebv, per_ebv),
    )


def _record(
    field: Field,
    settings: Settings,
    matches: Matches,
    observed: Observed,
    weighed: Weighed,
    dust: Reddened | None,
    is_given: bool,
) -> Record:
    record = base_record(field, settings)
    problems, cautions = check_observed(field, matches, observed)
    variance = difference_matrix(len(settings.bands)) ** 2 @ observed.systematic**2
    if dust is None:
        detail = (
            f"the stars cannot fix the reddening, since {weighed.obstacle}. The colours and "
            "magnitudes are right as observed, but are not dereddened. Give E(B-V) with --ebv to "
            "remove it."
        )
        cautions.append(Finding.of(Code.DUST_LEFT_IN, detail))
    else:
        reddening = np.diff(extinction_vector(settings.bands, settings.locus.extinction))
        variance += reddening**2 * (dust.error**2 - dust.statistical**2)
    # What may mislead the stars about the dust does not matter if that is given.
    cautions += [own for own in weighed.cautions if not is_given or own.code is Code.DISAGREEMENT]
    if (
        is_given
        and dust
        and weighed.dust
        and abs(dust.ebv - weighed.dust.ebv) > 3 * np.hypot(dust.error, weighed.dust.error)
    ):
        detail = (
            f"E(B-V) was given as {dust.ebv:.3f}, but the stars show {weighed.dust.ebv:.3f} ± "
            f"{weighed.dust.error:.3f}. Check it, or leave it out."
        )
        cautions.append(Finding.of(Code.DISAGREEMENT, detail))
    return replace(
        record,
        method="reference",
        kappa_sys=np.hypot(np.sqrt(variance), aperture_errors(field, settings.bands)),
        ebv=None if dust is None else dust.ebv,
        ebv_err=None if dust is None else dust.error,
        dereddened=dust is not None and settings.redden is None,
        anchor_extinction_removed=dust is not None,
        problems=(*problems, *weighed.problems),
        cautions=(*record.cautions, *cautions),
        columns=matches.measured.taken,
        photometry_sha256=matches.measured.checksum(),
    )


def _rejected(matches: Matches, used: np.ndarray, settings: Settings) -> dict[str, int]:
    is_star = matches.measured.is_star
    counts = {
        Reason.NOT_STAR: int(np.sum(~is_star)),
        Reason.UNMATCHED: int(is_star.sum()) - len(matches.rows),
        Reason.OFF_LOCUS: len(matches.rows) - int(used.sum()),
    }
    return in_words(counts, settings.snr_limit)
