"""Calibrate a field on a few comparison stars: from its table and settings to arrays, and to a result.

This takes the place of `reference_fit` where the stars are too few to show the locus or the dust, or
have no sky positions. Each band is compared with the same band of the list.
"""

from dataclasses import replace
from typing import NamedTuple

import astropy.units as u
import numpy as np

from ..columns.bands import CLEAR, JOHNSON_BANDS, color_names, is_ultraviolet
from ..columns.field import Field
from ..columns.photometry import Photometry, SourceFlag
from ..columns.positions import read_pixels, read_sky
from ..errors import TooFewStarsError, naming_source
from ..matching.pairing import FEWEST_MATCHES
from ..quality.comparison_checks import describe_basis, judge_agreement, note_targets_among_stars
from ..quality.position_checks import judge_extrapolation
from ..quality.reference_checks import dust_left_in
from ..quality.verdict import (
    USABLE_ERROR,
    USABLE_ULTRAVIOLET_ERROR,
    Verdict,
    judge_whole_errors,
    usable_errors,
)
from ..reference.comparison_stars import compared_band
from ..reference.joining import matched_magnitudes
from ..reference.surveys import SURVEYS
from ..regression.comparison_stars import COLOR_SPREAD, FLAT_ERROR, USUAL_COLORS, BandFit, fit_band
from ..regression.selection import outside_limits
from ..support.findings import Code, Finding, Reason, in_words
from ..transform.color_map import mix
from .calibration import Calibration, extinction_vector, offsets_to_parameters
from .camera import base_record, camera_transform
from .dust import FieldDust
from .filter_system import choose_from_names
from .reference_fit import with_dust_removed
from .reference_model import given_dust, system_of_reference
from .result import SLRResult
from .settings import Choice, Settings

#: Flags whose harm is in a star's error already. With so few stars, none is dropped for them.
_MILD_FLAGS = SourceFlag.BLENDED | SourceFlag.MISSHAPEN
#: The error of a star whose table gives none, in mag.
_ASSUMED_ERROR = 0.02
#: Colour terms are this many times the usual size in the blue, where the atmosphere and a detector's
#: response both fall steeply across the band, and in the wide filters of colour pictures.
_STEEP_BANDS = ("u", "U", "B", "g")
_STEEP_FACTOR = 1.5
#: No filter at all differs from V by about this much for each magnitude of B-V.
_CLEAR_TERM = 0.3
#: A term that the user gives with no error is taken to be good to this.
_GIVEN_TERM_ERROR = 0.02
#: With fewer of a chart's stars, a mistyped one or two would leave too few for a fit on the locus.
_FEWEST_ON_CHART = 2 * FEWEST_MATCHES
_MOST_LISTED = 4


class _Comparison(NamedTuple):
    """A field's photometry beside its list's. The arrays have shape (rows, the camera's bands)."""

    measured: Photometry
    known: np.ndarray
    known_errors: np.ndarray
    #: For each row and band, the `Reason.number` for which it cannot serve, or zero.
    reasons: np.ndarray

    @classmethod
    def of(cls, field: Field, settings: Settings) -> "_Comparison":
        """Take a field to which the list has been joined."""
        note = field.origin["reference"]
        measured = settings.naming.read(field.table, settings.bands)
        listed, listed_errors = matched_magnitudes(field.table, note)
        known = np.full(measured.magnitudes.shape, np.nan)
        known_errors = known.copy()
        for index, band in enumerate(settings.bands):
            column = compared_band(band, note["bands"])
            if column is not None:
                known[:, index] = listed[:, column]
                known_errors[:, index] = listed_errors[:, column]

        excluded = outside_limits(measured, read_sky(field.table, settings.columns), settings)
        faults = [
            (Reason.NOT_STAR, ~measured.is_star[:, None]),
            (Reason.UNMATCHED, np.isnan(known)),
            (Reason.DOUBTFUL, measured.doubtful[:, None]),
            (Reason.OUTSIDE_LIMITS, excluded[:, None]),
            (Reason.MISSING_BANDS, np.isnan(measured.magnitudes)),
            (Reason.LOW_SNR, measured.errors * settings.snr_limit > 1),
        ]
        if measured.has_source_flags:
            for flag in ~_MILD_FLAGS:
                faults.append((Reason[str(flag.name)], measured.flags & flag != 0))
        else:
            faults.append((Reason.FLAGGED, measured.flagged))
        reasons = np.zeros(known.shape, np.int8)
        for reason, has_fault in faults:
            reasons[(reasons == 0) & has_fault] = reason.number
        return cls(measured, known, known_errors, reasons)

    @property
    def usable(self) -> np.ndarray:
        """Which measurements can be compared."""
        return self.reasons == 0


def has_too_few_for_reference(field: Field, settings: Settings, is_chart: bool) -> bool:
    """Tell whether a joined reference, which may be a chart's list, serves best as comparison stars."""
    listed = field.origin["reference"]["bands"]
    is_listed = [compared_band(band, listed) is not None for band in settings.bands]
    if not any(is_listed):
        return False
    # Sloan's bands differ between surveys, and only the fit on a reference can convert them.
    has_one_system = set(settings.bands) <= {*JOHNSON_BANDS, CLEAR}
    if is_chart and all(is_listed) and has_one_system:
        # A chart's stars are chosen for being alike, so in one or two bands they show no locus.
        if len(settings.bands) < 3:
            return True
        n_usable = _Comparison.of(field, settings).usable.sum(axis=0)
        if n_usable.min() < _FEWEST_ON_CHART:
            return True
    # One band of a reference predicts no other. With three bands it would serve better as an anchor.
    if len(listed) == 1 and list(settings.bands) != listed and len(settings.bands) < 3:
        return True
    comparison = _Comparison.of(field, settings)
    magnitudes, _ = matched_magnitudes(field.table, field.origin["reference"])
    is_sound = ~comparison.measured.flagged & comparison.usable
    # A reference's other bands can stand in for one that a star lacks.
    can_predict = np.isfinite(magnitudes).sum(axis=1, keepdims=True) >= 2
    is_sound |= can_predict & (comparison.reasons == Reason.UNMATCHED.number)
    return bool(is_sound.sum(axis=0).max() < FEWEST_MATCHES)


def on_comparison_stars(field: Field, settings: Settings) -> tuple[Field, Settings]:
    """Settle on this fit, in the bands that have a usable star. The others are left out, with a caution."""
    comparison = _Comparison.of(field, settings)
    has_star = comparison.usable.sum(axis=0) > 0
    name = field.origin["reference"]["name"]
    details = []
    for index, band in enumerate(settings.bands):
        is_listed = np.isfinite(comparison.known[:, index])
        spoilt = np.flatnonzero(is_listed & ~comparison.usable[:, index])[:_MOST_LISTED]
        faults = [
            f"{label} ({_in_words(comparison.reasons[row, index], settings)})"
            for row, label in zip(spoilt, _labels(field, settings, spoilt, band))
        ]
        if faults:
            details.append(f"in {band}, {name} cannot be used for {', '.join(faults)}.")
        if not has_star[index] and not faults:
            details.append(f"{name} gives none of these stars a magnitude in {band}.")
        if not has_star[index] and has_star.any():
            details[-1] += " That band is not calibrated, and its instrumental columns are kept."
    if not has_star.any():
        raise TooFewStarsError(
            f"{field.name or 'The table'}: no comparison star can be used: {' '.join(details)} List "
            f"stars that are unsaturated, and have a column for {', '.join(settings.bands)}."
        )
    cautions = [Finding.of(Code.LEFT_OUT, detail) for detail in details]
    field = field.noting(cautions=[*field.origin.get("cautions", []), *cautions])
    kept = tuple(band for band, has in zip(settings.bands, has_star) if has)
    return field, replace(settings.for_bands(kept), on_comparison_stars=True)


def _in_words(number: int, settings: Settings) -> str:
    reason = list(Reason)[number - 1]
    if reason is Reason.NOT_STAR:
        return "wider or sharper than a star"
    (words,) = in_words({reason: 1}, settings.snr_limit)
    return words


def _labels(field: Field, settings: Settings, rows: np.ndarray, band: str) -> list[str]:
    """Say which stars some rows are: by their listed magnitude in a band, and their pixel."""
    if not len(rows):
        return []
    listed_bands = field.origin["reference"]["bands"]
    shown = compared_band(band, listed_bands)
    assert shown is not None
    magnitudes, _ = matched_magnitudes(field.table[rows], field.origin["reference"])
    pixels = read_pixels(field.table[rows], settings.columns)
    labels = []
    for index, listed in enumerate(magnitudes):
        label = f"the star of {listed_bands[shown]} = {listed[shown]:.3f}"
        if pixels is not None and np.isfinite(pixels[index]).all():
            label += " at pixel {:.0f}, {:.0f}".format(*pixels[index])
        labels.append(label)
    return labels


def with_locus_of_list(field: Field, settings: Settings) -> Settings:
    """Settle the locus, which here gives only the system's name and its extinction."""
    choice = settings.choice or system_of_reference(field, settings)
    choice = choice or choose_from_names(field, settings)
    return settings.with_choice(choice or Choice(settings.locus, "it is the default"))


def fit_on_comparison_stars(field: Field, settings: Settings) -> SLRResult:
    """Fit each band's zeropoint, and as much of its colour term as the stars show."""
    settings = with_locus_of_list(field, settings)
    bands = settings.bands
    with naming_source(field.name):
        comparison = _Comparison.of(field, settings)
        if not comparison.usable.any(axis=0).all():
            raise TooFewStarsError("No comparison star lies here. Fit the whole field at once.")
    levers, pivots = _levers(field, settings, comparison)
    differences = comparison.measured.magnitudes - comparison.known
    errors = np.hypot(
        np.nan_to_num(comparison.measured.errors, nan=_ASSUMED_ERROR), comparison.known_errors
    )
    given_terms = camera_transform(settings, field).total_terms

    fits = {}
    verdict = Verdict()
    residuals = np.full(differences.shape, np.nan)
    used = np.zeros(len(differences), bool)
    for index, band in enumerate(bands):
        rows = np.flatnonzero(comparison.usable[:, index])
        fits[band] = fit = fit_band(
            differences[rows, index],
            errors[rows, index],
            levers[rows, index],
            expected_term=given_terms[index],
            term_error=_term_error(band, field, settings),
        )
        residuals[rows, index] = fit.residuals
        used[rows[fit.used]] = True
        verdict += judge_agreement(band, fit, _labels(field, settings, rows, band))

    note = field.origin["reference"]
    observed, systematic = _observed(field, settings, list(fits.values()), pivots)
    clear_band = None
    if bands == (CLEAR,):
        clear_band = note["bands"][compared_band(CLEAR, note["bands"]) or 0]
    verdict += describe_basis(note["name"], fits, clear_band)
    if "pixel_frame" in field.origin and "target" in field.table.colnames:
        targets = [str(name) for name in field.table["target"][used] if name]
        verdict += note_targets_among_stars(targets)
    verdict += _judge_errors(observed.covariance + systematic, bands)
    verdict += judge_extrapolation(field.origin.get("solution"))
    dust = None
    if known_dust := given_dust(field.table[used], settings):
        dust = FieldDust(ebv=known_dust[0], error=known_dust[1])
    else:
        verdict += dust_left_in("comparison stars say nothing of it")
    calibration = with_dust_removed(observed, systematic, dust, settings)

    # A row is counted under the reason that it has in the band where it came nearest to serving.
    reasons = comparison.reasons[:, 0].copy()
    for in_band in comparison.reasons.T:
        reasons = np.where(reasons == Reason.UNMATCHED.number, in_band, reasons)
    reasons[comparison.usable.any(axis=1)] = Reason.OFF_LOCUS.number
    reasons[used] = 0
    counts = {reason: int(np.sum(reasons == reason.number)) for reason in Reason}
    n_bands = np.isfinite(residuals).sum(axis=1)
    rms = np.sqrt(np.nansum(residuals**2, axis=1) / np.where(n_bands, n_bands, np.nan))

    to_zeropoints = observed.zeropoint_gain()
    zeropoint_sys = np.sqrt(np.diag(to_zeropoints @ systematic @ to_zeropoints.T))
    extinction_err = np.zeros(len(bands))
    if dust is not None:
        extinction_err = dust.error * extinction_vector(bands, observed.extinction)
    record = base_record(field, settings)
    record = replace(
        record,
        method="comparison",
        kappa_sys=np.hypot(np.sqrt(np.diag(systematic))[: len(bands) - 1], np.diff(extinction_err)),
        zeropoint_sys=dict(zip(bands, np.hypot(zeropoint_sys, extinction_err).tolist())),
        zeropoint_obs_sys=dict(zip(bands, zeropoint_sys.tolist())),
        ebv=None if dust is None else dust.ebv,
        ebv_err=None if dust is None else dust.error,
        dereddened=dust is not None and settings.redden is None,
        anchor_extinction_removed=dust is not None,
        problems=verdict.problems,
        cautions=(*record.cautions, *verdict.cautions),
        n_stars=int(used.sum()),
        rejected=in_words({key: n for key, n in counts.items() if n}, settings.snr_limit),
        scatter=float(np.sqrt(np.mean(rms[used] ** 2))) if used.sum() >= FEWEST_MATCHES else None,
        columns=comparison.measured.taken,
        photometry_sha256=comparison.measured.checksum(),
    )
    details = {f"slr_residual_{band}": values for band, values in zip(bands, residuals.T)}
    return SLRResult(
        settings.locus.select(bands),
        used,
        rms * u.mag,
        _calibration=calibration.changed(record=record).with_values_recorded(),
        _details=details | {"slr_reason": reasons},
    )


def _levers(
    field: Field, settings: Settings, comparison: _Comparison
) -> tuple[np.ndarray, np.ndarray]:
    """Give each row's known colour less the pivot, with shape (rows, bands), and the pivots.

    With several bands the pivot is the stars' mean colour, where the zeropoint is best known. With
    one, no object's colour is measured, so the zeropoint is made to hold for a usual star.
    """
    if len(settings.bands) == 1:
        note = field.origin["reference"]
        listed = dict(zip(note["bands"], matched_magnitudes(field.table, note)[0].T))
        for (blue, red), usual in USUAL_COLORS.items():
            if blue in listed and red in listed:
                return (listed[blue] - listed[red] - usual)[:, None], np.zeros(1)
        return np.full(comparison.known.shape, np.nan), np.zeros(1)

    selector = camera_transform(settings, field).selector
    colors = mix(-np.diff(comparison.known, axis=1), selector)
    locus = settings.locus.select(settings.bands)
    pivots = np.average(locus.colors, axis=0, weights=locus.density) @ selector.T
    for index, is_known in enumerate((comparison.usable & np.isfinite(colors)).T):
        if is_known.any():
            pivots[index] = colors[is_known, index].mean()
    return colors - pivots, pivots


def _term_error(band: str, field: Field, settings: Settings) -> float:
    """Give how far a band's colour term may be from the one that was given, or from zero."""
    if band in settings.terms:
        return settings.terms.errors.get(band) or _GIVEN_TERM_ERROR
    if band == CLEAR:
        return _CLEAR_TERM
    if band in _STEEP_BANDS or field.origin.get("picture_filters"):
        return _STEEP_FACTOR * settings.color_term_prior
    return settings.color_term_prior


def _observed(
    field: Field, settings: Settings, fits: list[BandFit], pivots: np.ndarray
) -> tuple[Calibration, np.ndarray]:
    """Give the calibration that leaves the dust in, and its systematic covariance."""
    size = len(fits)
    offsets = np.array([fit.offset for fit in fits])
    terms = np.array([fit.term for fit in fits])
    # The covariance of all offsets, and then of all terms.
    statistical = np.zeros((2 * size, 2 * size))
    for index, fit in enumerate(fits):
        own = [index, size + index]
        statistical[np.ix_(own, own)] = fit.covariance
    # An object has its own error of the flat field, as the comparison stars have theirs.
    survey = SURVEYS.get(field.origin["reference"].get("survey") or "")
    variances = np.full(size, FLAT_ERROR**2 + (survey.uniformity**2 if survey else 0))
    if size == 1:
        # The term cannot be applied, and scatters the objects. An unfiltered camera's magnitudes
        # are in its own band, which has none.
        if settings.bands != (CLEAR,):
            variances += (terms[0] ** 2 + statistical[1, 1]) * COLOR_SPREAD**2
        statistical[1, :] = 0
        statistical[:, 1] = 0
        terms = np.zeros(1)
    systematic = np.diag(np.append(variances, np.zeros(size)))

    camera = camera_transform(settings, field)
    of_terms = np.zeros((2 * size, size))
    of_terms[size - 1 : -1] = np.eye(size)
    jacobian = np.hstack([offsets_to_parameters(size), of_terms])
    calibration = Calibration(
        transform=replace(
            camera,
            kappa=-np.diff(offsets),
            color_terms=camera.color_terms + terms - camera.total_terms,
            pivots=pivots,
        ),
        covariance=jacobian @ statistical @ jacobian.T,
        first_zeropoint=float(-offsets[0]),
        extinction=settings.locus.select(settings.bands).extinction,
        columns=dict(settings.columns) if settings.columns else None,
        magnitudes=settings.magnitudes,
    )
    return calibration, jacobian @ systematic @ jacobian.T


def _judge_errors(covariance: np.ndarray, bands: tuple[str, ...]) -> Verdict:
    """Hold the colours, or one band's magnitude, to the limit of a usable calibration."""
    errors = np.sqrt(np.diag(covariance))
    remedy = "List more comparison stars, with their errors and colours, or give --color-terms."
    if len(bands) > 1:
        names = color_names(bands)
        return judge_whole_errors(errors[: len(names)], usable_errors(bands), names, remedy)
    limit = USABLE_ULTRAVIOLET_ERROR if is_ultraviolet(bands[0], bands) else USABLE_ERROR
    return judge_whole_errors(errors[-1:], np.array([limit]), bands, remedy)
