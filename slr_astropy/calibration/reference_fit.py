"""Fit a field to its reference: from its table and settings to arrays, and back to a result."""

from dataclasses import dataclass, replace

import astropy.units as u
import numpy as np

from ..columns.bands import is_ultraviolet
from ..columns.field import Field, ReferenceNote
from ..columns.photometry import Photometry
from ..columns.positions import require_sky
from ..errors import InputError, naming_source
from ..locus.population import direction_at
from ..locus.stellar_locus import as_locus
from ..quality.reference_checks import (
    judge_assumed_system,
    judge_chips,
    judge_coverage,
    judge_dust,
    judge_errors,
    judge_reference_fit,
    largest_dust_error,
    uncovered_share,
)
from ..reference.dust_maps import read_reddening
from ..reference.joining import column_of, matched_magnitudes
from ..reference.surveys import SURVEYS, numbers
from ..reference.ties import GAIA_SYSTEMS, axes_of, is_tied
from ..regression.dust import DISTANCES, Distances, farthest_shell
from ..regression.likelihood import spread_over
from ..regression.reference_fit import (
    MOST_STARS,
    JointFit,
    JointModel,
    dust_of_stars,
    errors_of_camera,
    evidence_of,
    first_fit,
    fit_on_reference_stars,
    misses_of_camera,
    settle_dust,
    spread_of_color,
)
from ..regression.selection import FEWEST_STARS, Selection, outside_limits, select_stars
from ..support.findings import Reason, in_words
from ..support.sky import field_center, galactic_latitude, separation
from ..transform.camera import FieldFrame, FieldTerm
from .calibration import Calibration, extinction_vector, offsets_to_parameters, seen_extinction
from .camera import aperture_errors, base_record, camera_transform
from .dust import FieldDust, StarDust
from .filter_system import candidates, choose_from_names, log_priors
from .output import refuse_stacking
from .result import SLRResult
from .settings import NAMED, Choice, Settings

#: The odds, beforehand, of a colour term that matters: with the filters named, and without.
_TERM_ODDS = 0.3
_UNNAMED_TERM_ODDS = 1.0
#: The log odds that a survey, within its known limits, is linear where the camera is not.
_LINEAR_SURVEY = 6.0
#: Fainter than this G, Gaia's magnitudes drift from those of deeper surveys.
_GAIA_BIASED_FROM = 18.2
#: A dust map is good to this much, in mag, and to the next as a share.
_MAP_ERROR = 0.01
_MAP_SHARE = 0.15
#: This many stars tell the systems apart as well as their ties allow, with terms of this size.
_TELLING_STARS = 100
_SMALL_TERM = 0.02
#: The systems on which a reference with plain names may be; the odds that it is the locus's own, or Gaia's latest.
_SURVEY_SYSTEMS = ("sdss", "ps1", "decam", "skymapper")
_USUAL_SYSTEM_ODDS = 5.0
#: Real stars depart from every locus, so no system leads by more log odds; nor a release of Gaia.
_MOST_SYSTEM_LEAD = 8.0
_MOST_RELEASE_LEAD = 3.0
_THEIRS = "it is the reference's own system"
_DEFAULT = "it is the default"
#: The zeropoints of an unknown reference are taken to be uniform to this much, in mag.
_SURVEY_ERROR = 0.005
#: Stars that stand this far above the Galactic plane, in pc, lie behind its dust.
_BEYOND_DUST = 350.0
#: Stars this far from the field's centre, in degrees, lie behind unrelated dust.
_ALL_SKY = 20.0
#: With no parallaxes, stars get their own dust if it scatters by this much E(B-V).
_NOTABLE_PATCHES = 0.03


@dataclass(frozen=True, kw_only=True)
class Matches:
    """A field's stars in the camera's bands, and then in those of the reference that can serve."""

    #: The camera's bands alone, for every row.
    measured: Photometry
    sky: np.ndarray
    note: ReferenceNote
    bands: list[str]
    #: From the brightest.
    stars: Selection
    #: For every row, in mas; NaN where there is none.
    parallax: np.ndarray
    parallax_error: np.ndarray

    @classmethod
    def of(cls, field: Field, settings: Settings, most: int) -> "Matches":
        """Select at ``most`` this many, from a field to which the reference has been joined."""
        table, note, size = field.table, field.origin["reference"], len(settings.bands)
        measured = settings.naming.read(table, settings.bands)
        refuse_stacking(table, measured, settings.deredden is not None)
        sky = require_sky(table, settings.columns, "The table")
        magnitudes, errors = matched_magnitudes(table, note)
        bands, shared = _useful_bands(
            note, np.isfinite(magnitudes[measured.is_star]).sum(axis=0), settings
        )
        columns = [note["bands"].index(band) for band in bands]
        both = replace(
            measured,
            bands=(*measured.bands, *(f"{band} of {note['name']}" for band in bands)),
            magnitudes=np.hstack([measured.magnitudes, magnitudes[:, columns]]),
            errors=np.hstack([measured.errors, errors[:, columns]]),
            flags=np.pad(measured.flags, ((0, 0), (0, len(bands)))),
        )

        def enough(good: np.ndarray) -> np.ndarray:
            is_placed = good[:, :size].any(axis=1) & (good[:, size:].sum(axis=1) >= 2)
            return is_placed | np.any((good[:, :size] @ shared) & good[:, size:], axis=1)

        excluded, matched = (
            outside_limits(measured, sky, settings),
            np.isfinite(magnitudes).any(axis=1),
        )
        stars = select_stars(
            both, excluded, range(len(both.bands)), settings.snr_limit, enough, matched
        )
        order = np.argsort(np.nanmean(stars.magnitudes[:, size:], axis=1), kind="stable")
        stars = replace(
            stars,
            rows=stars.rows[order],
            magnitudes=stars.magnitudes[order],
            errors=stars.errors[order],
        )
        is_spare = np.ones(len(order), bool)
        is_spare[spread_over(np.arange(len(order)), most)] = False
        parallax, parallax_error = (
            numbers(table, column_of("parallax") + end) for end in ("", "_err")
        )
        return cls(
            measured=measured,
            sky=sky,
            note=note,
            bands=bands,
            stars=stars.without(is_spare, Reason.SPARE),
            parallax=parallax,
            parallax_error=parallax_error,
        )


def _useful_bands(
    note: ReferenceNote, counts: np.ndarray, settings: Settings
) -> tuple[list[str], np.ndarray]:
    """Pass over the reference's bands that cannot help; also say which are the camera's own."""
    system, locus = note["system"], settings.locus
    bands = [
        band
        for band, count in zip(note["bands"], counts)
        if count >= max(FEWEST_STARS, 0.1 * counts.max())
    ]
    if system not in GAIA_SYSTEMS:
        bands = [band for band in bands if as_locus(system or locus).has([band])]
    if system is not None and not is_tied(locus) and locus.name != "covey2007":
        raise InputError(
            f"The locus {locus.name} cannot be tied to another system. Use a built-in one, "
            "one from StellarLocus.from_filters, or a reference in the locus's own bands."
        )
    ours = axes_of(locus, settings.bands).names
    shared = np.equal.outer(ours, axes_of(system or locus, bands).names if bands else ours[:0])
    # The ultraviolet depends on metals, and says nothing of other bands.
    kept = [
        index
        for index, band in enumerate(bands)
        if shared[:, index].any() or not is_ultraviolet(band, bands)
    ]
    if len(kept) < 2 and not shared.any(axis=1).all():
        raise InputError(
            f"{note['name']} has only the band {', '.join(bands or note['bands'])} for these stars, and two "
            "are needed to predict others. Add one, or take it as an anchor with --anchor."
        )
    return [bands[index] for index in kept], shared[:, kept]


def _given_dust(field: Field, settings: Settings, matches: Matches) -> tuple[float, float] | None:
    """Give the E(B-V) of the matched stars and its error, if an option says what it is."""
    if settings.field_dust is not None or settings.given_dust is None:
        return settings.field_dust
    ebv = float(
        np.nanmedian(
            read_reddening(field.table[matches.stars.rows], settings.given_dust, settings.columns)
        )
    )
    return ebv, float(np.hypot(_MAP_ERROR, _MAP_SHARE * ebv))


def _model(field: Field, settings: Settings, matches: Matches) -> tuple[JointModel, Distances]:
    camera, size, sky = (
        camera_transform(settings, field),
        len(settings.bands),
        matches.sky[matches.stars.rows],
    )
    theirs = matches.note["system"] or settings.locus
    alone = settings.locus.name in _SURVEY_SYSTEMS and theirs in (
        settings.locus,
        settings.locus.name,
    )
    axes = axes_of(settings.locus, settings.bands, alone).beside(
        axes_of(theirs, matches.bands, alone)
    )
    selector = np.pad(camera.selector, ((0, 0), (0, len(matches.bands))))
    if size == 1:
        # No term can be applied to one band, but the reference's colour shows if there is one.
        selector[0, 1:] = 1
    center = field_center(sky)
    is_all_sky = np.median(separation(sky, center)) > _ALL_SKY
    odds = _TERM_ODDS if settings.choice and settings.choice.reason == NAMED else _UNNAMED_TERM_ODDS
    model = JointModel(
        axes=axes,
        n_camera=size,
        selector=selector,
        terms=camera.total_terms * (size > 1),
        pivots=camera.pivots,
        term_odds=np.inf if settings.free_color_terms else odds,
        linear_reference=_LINEAR_SURVEY
        if matches.note.get("survey") or matches.note["system"] in GAIA_SYSTEMS
        else 0.0,
        biased_from=_GAIA_BIASED_FROM if matches.note["system"] in GAIA_SYSTEMS else np.inf,
        latitude=float(np.median(np.abs(galactic_latitude(sky)))),
        direction=None if is_all_sky else direction_at(center),
        given_dust=_given_dust(field, settings, matches),
    )
    rows = matches.stars.rows
    # With no main sequence to hold them against, parallaxes say nothing.
    parallax = matches.parallax[rows] + 0 * axes.main_sequence[0, 0]
    return model, Distances.from_parallaxes(parallax, matches.parallax_error[rows])


def choose_on_reference(field: Field, settings: Settings) -> Settings:
    """Settle the locus: by the names, else as the reference's own, else as its stars fit best."""
    note = field.origin["reference"]
    system, choice = note["system"], settings.choice or choose_from_names(field, settings)
    if system is None:
        system = GAIA_SYSTEMS[0] if "G" in note["bands"] or "BP" in note["bands"] else None
    if choice is None and system is not None and system not in GAIA_SYSTEMS:
        theirs = as_locus(system.split("+")[-1])
        choice = Choice(theirs, _THEIRS) if theirs.has(settings.bands) else None
    if choice is None and (system is None or len(settings.bands) == 1):
        choice = Choice(settings.locus, _DEFAULT)
    return settings.with_choice(choice or _best_locus(_on_system(field, system), settings))


def _on_system(field: Field, system: str | None) -> Field:
    return field.noting(reference=field.origin["reference"] | {"system": system})


def _with_reference_system(
    field: Field, settings: Settings
) -> tuple[Field, Settings, np.ndarray | None]:
    """Let the stars say which system a reference is on, if its columns do not.

    Also give, in that case, the covariance that the doubt adds to the camera's offsets.
    """
    note, own = field.origin["reference"], settings.locus.name
    if note["system"] is not None:
        return field, settings, None
    if "G" in note["bands"] or "BP" in note["bands"]:
        odds: dict[str | None, float] = dict(zip(GAIA_SYSTEMS, (_USUAL_SYSTEM_ODDS, 1.0)))
    else:
        sloan = [band for band in note["bands"] if band.islower()]
        start = "johnson+" if len(sloan) < len(note["bands"]) else ""
        odds = {start + name: 1.0 for name in _SURVEY_SYSTEMS if as_locus(name).has(sloan)}
        if settings.locus.has(note["bands"]):
            odds = {name: 1.0 for name in odds if name != own and is_tied(settings.locus)}
            odds = {None: _USUAL_SYSTEM_ODDS, **odds}
    fields = [_on_system(field, system) for system in odds]
    if len(fields) <= 1:
        return (fields or [field])[0], settings, np.zeros((len(settings.bands),) * 2)
    # A camera whose filters nobody named is taken to be on the reference's system, whichever it is.
    follows = None in odds and settings.choice is not None and settings.choice.reason == _DEFAULT
    matches = Matches.of(fields[0], settings, _TELLING_STARS)
    model, distances = _model(fields[0], settings, matches)
    usual = settle_dust(first_fit(model, matches.stars, distances, settings.color_term_prior))
    choices, trials = [], []
    for system in odds:
        is_adopted = follows and system is not None and as_locus(system).has(settings.bands)
        choices.append(
            settings.with_choice(Choice(as_locus(system), _THEIRS))
            if is_adopted and system
            else settings
        )
        other = _model(field, choices[-1], replace(matches, note=note | {"system": system}))[0]
        trials.append(evidence_of(usual, other, _SMALL_TERM))
    evidences, offsets = map(np.array, zip(*trials))
    most = _MOST_RELEASE_LEAD if GAIA_SYSTEMS[0] in odds else _MOST_SYSTEM_LEAD
    chances = list(odds.values()) * np.exp(
        most * np.tanh((evidences - evidences.max()) / (3 * most))
    )
    best = int(chances.argmax())
    shifts = offsets - offsets[best]
    return fields[best], choices[best], shifts.T * chances @ shifts / chances.sum()


def _best_locus(field: Field, settings: Settings) -> Choice:
    """Fit a few stars on each system, all behind the dust that the usual system finds."""
    matches, loci = Matches.of(field, settings, _TELLING_STARS), candidates(settings.bands)
    model, distances = _model(field, settings, matches)
    usual = settle_dust(first_fit(model, matches.stars, distances, settings.color_term_prior))
    log_odds = log_priors(field, loci)
    for index, locus in enumerate(loci.values()):
        other = _model(field, replace(settings, locus=locus), matches)[0]
        log_odds[index] += evidence_of(usual, other, _SMALL_TERM)[0]
    best = list(loci)[int(log_odds.argmax())]
    return Choice(loci[best], f"the reference's stars fit it best of {len(loci)} systems")


def fit_on_reference(field: Field, settings: Settings) -> SLRResult:
    """Fit a field's stars to the reference that was joined to it."""
    with naming_source(field.name):
        settings = choose_on_reference(field, settings)
        field, settings, doubt = _with_reference_system(field, settings)
        matches = Matches.of(field, settings, MOST_STARS)
        model, distances = _model(field, settings, matches)
        frame = FieldFrame.around(matches.sky[matches.stars.rows])
        points = np.clip(np.nan_to_num(frame.scale(matches.sky)), -1, 1)
        uncovered = uncovered_share(frame.scale(matches.sky), len(matches.stars.rows))
        fit = fit_on_reference_stars(
            model, matches.stars, distances, points, settings, uncovered > 0
        )
    assert fit.stage is not None
    observed, systematic = _observed(field, settings, fit, frame, doubt)
    star_dust, dust, obstacle = _dust(settings, matches, fit)
    calibration = _dereddened(observed, systematic, dust, settings)

    rows, size = fit.stars.rows, len(field.table)
    misses, variances = misses_of_camera(fit)
    used, residuals = np.zeros(size, bool), np.full((size, fit.size), np.nan)
    used[rows], residuals[rows] = fit.stage.used, misses
    count = np.isfinite(residuals).sum(axis=1)
    rms = np.sqrt(np.nansum(residuals**2, axis=1) / np.where(count, count, np.nan))
    left = fit.stars.without(~fit.stage.used, Reason.OFF_LOCUS)
    details = {f"slr_residual_{band}": values for band, values in zip(settings.bands, residuals.T)}
    details["slr_reason"] = left.reasons
    if star_dust is not None:
        details["ebv_star"], details["ebv_star_err"] = star_dust

    to_colors = np.eye(fit.size - 1, 2 * fit.size)
    obs_sys = np.hypot(
        np.sqrt(np.diag(to_colors @ systematic @ to_colors.T)),
        aperture_errors(field, settings.bands),
    )
    verdict = judge_reference_fit(fit, settings.bands, matches.note, misses, variances)
    verdict += judge_assumed_system(matches.note, doubt)
    verdict += judge_errors(
        calibration.observed.covariance if calibration.observed else systematic, fit, settings.bands
    )
    verdict += judge_coverage(uncovered)
    verdict += judge_dust(
        fit,
        obstacle,
        dust is not None
        and dust.varies
        and dust.far is None
        and not matches.measured.is_star.all(),
    )
    if "chip" in field.table.colnames:
        # A smooth term would hide a step between chips, and mend it badly.
        term = observed.field_term(matches.sky[rows]) if observed.field_term else 0
        verdict += judge_chips(misses + term, np.asarray(field.table["chip"])[rows])
    record = base_record(field, settings)
    ebv_err = None if dust is None else model.given_dust[1] if model.given_dust else fit.ebv_error
    extinction = (
        np.zeros(fit.size)
        if dust is None
        else extinction_vector(settings.bands, observed.extinction) * ebv_err
    )
    to_zeropoints = observed.zeropoint_gain()
    zeropoint_sys = np.sqrt(np.diag(to_zeropoints @ systematic @ to_zeropoints.T))
    record = replace(
        record,
        method="reference",
        kappa_sys=np.hypot(obs_sys, np.diff(extinction)),
        zeropoint_sys=dict(zip(settings.bands, np.hypot(zeropoint_sys, extinction).tolist())),
        zeropoint_obs_sys=dict(zip(settings.bands, zeropoint_sys.tolist())),
        ebv=None if dust is None else dust.ebv,
        ebv_err=ebv_err,
        dust_profile=_profile(fit),
        dereddened=dust is not None and settings.redden is None,
        anchor_extinction_removed=dust is not None,
        problems=verdict.problems,
        cautions=(*record.cautions, *verdict.cautions),
        n_stars=int(used.sum()),
        rejected=in_words(left.rejected, settings.snr_limit),
        scatter=float(np.quantile(rms[used], 0.68)) if used.any() else None,
        error_scale=fit.noise[0].scale,
        error_floor=fit.noise[0].floor,
        columns=matches.measured.taken,
        photometry_sha256=matches.measured.checksum(),
    )
    return SLRResult(
        settings.locus.select(settings.bands),
        used,
        rms * u.mag,
        _calibration=calibration.changed(record=record).with_values_recorded(),
        _details=details,
        _star_dust=star_dust,
    )


def _observed(
    field: Field, settings: Settings, fit: JointFit, frame: FieldFrame, doubt: np.ndarray | None
) -> tuple[Calibration, np.ndarray]:
    """Give the calibration that leaves the dust in, and its systematic covariance."""
    camera, size, typical = camera_transform(settings, field), fit.size, fit.levers[1]
    statistical, systematic = errors_of_camera(fit, settings)
    offsets = fit.solution[:size]
    change = fit.solution[size : 2 * size] * np.isin(range(size), fit.fitted_terms)
    terms = fit.model.terms + change
    survey = SURVEYS.get(field.origin["reference"].get("survey") or "")
    uniformity = survey.uniformity if survey else _SURVEY_ERROR
    systematic += np.diag(
        [*np.full(size, uniformity**2), *np.broadcast_to(fit.missing_terms, size)]
    )
    if doubt is not None:
        systematic[:size, :size] += doubt
    if size == 1:
        # The stars' colours are not known from one band, so its term is only an error.
        systematic[0, 0] += (terms[0] * spread_of_color(fit)) ** 2
        terms, pivots, statistical[1, :], statistical[:, 1], systematic[1, :], systematic[:, 1] = (
            np.zeros(1),
            np.zeros(1),
            0,
            0,
            0,
            0,
        )
        lever = np.zeros(1)
    else:
        # A band with no term has its pivot at the stars' median colour, where its offset is best known.
        pivots = np.where(fit.model.terms == 0, typical, fit.model.pivots)
        lever = typical - pivots
    offsets = offsets - change * lever
    transform = replace(
        camera,
        kappa=-np.diff(offsets),
        color_terms=camera.color_terms + terms - camera.total_terms,
        pivots=pivots,
    )
    of_terms = -offsets_to_parameters(size) * lever
    of_terms[size - 1 : -1] = np.eye(size)
    jacobian = np.hstack([offsets_to_parameters(size), of_terms])
    surface, curves = fit.surface, fit.response.curves if fit.response else {}
    calibration = Calibration(
        transform=transform,
        covariance=jacobian @ statistical @ jacobian.T,
        first_zeropoint=float(-offsets[0]),
        extinction=settings.locus.select(settings.bands).extinction,
        columns=dict(settings.columns) if settings.columns else None,
        magnitudes=settings.magnitudes,
        field_term=None
        if surface is None
        else FieldTerm(frame, surface.order, surface.coefficients, surface.covariance),
        response={settings.bands[band]: np.array(curve).tolist() for band, curve in curves.items()},
    )
    return calibration, jacobian @ systematic @ jacobian.T


def _dust(
    settings: Settings, matches: Matches, fit: JointFit
) -> tuple[StarDust | None, FieldDust | None, str]:
    """Give the stars' own dust if they differ; and the dust to remove, or else why there is none."""
    has_parallaxes = bool(np.isfinite(fit.distances.modulus).any())
    mean, scatter = fit.curve.moments(fit.distances.shares)
    spread = float(np.hypot(np.std(mean), np.median(scatter)))
    stars = None
    if has_parallaxes or spread > _NOTABLE_PATCHES:
        ebv, error = dust_of_stars(fit, matches.parallax, matches.parallax_error)
        is_known = np.isfinite(matches.parallax)
        is_known[fit.stars.rows] = True
        stars = StarDust(
            *(
                np.where(is_known & matches.measured.is_star, values, np.nan)
                for values in (ebv, error)
            )
        )
    if fit.model.given_dust is not None:
        return stars, FieldDust(ebv=fit.model.given_dust[0], error=fit.model.given_dust[1]), ""
    extinction = settings.locus.select(settings.bands).extinction
    if settings.keeps_dust or len(extinction) < fit.size:
        return (
            stars,
            None,
            "no part of the field can" if settings.keeps_dust else "the locus has no extinction",
        )
    largest = largest_dust_error(settings.bands, extinction_vector(settings.bands, extinction))
    if fit.ebv_error > largest:
        return stars, None, f"they leave E(B-V) uncertain by {fit.ebv_error:.2f}"
    shell = farthest_shell(fit.distances.shares)
    is_beyond = DISTANCES[shell] * np.sin(np.radians(fit.model.latitude)) > _BEYOND_DUST
    far = [
        float(fit.curve.ebv[shell]),
        float(np.hypot(fit.curve.error[shell], fit.curve.patchiness * fit.curve.ebv[shell])),
    ]
    is_sure = is_beyond and fit.curve.error[shell] < largest
    error_of_one = float(np.hypot(fit.ebv_error, spread))
    return (
        stars,
        FieldDust(
            ebv=fit.ebv,
            error=error_of_one,
            varies=stars is not None or not is_sure,
            far=far if is_sure else None,
        ),
        "",
    )


def _dereddened(
    observed: Calibration, systematic: np.ndarray, dust: FieldDust | None, settings: Settings
) -> Calibration:
    """Give the calibration that also takes out the dust, and holds the one that leaves it in."""
    calibration = observed.changed(
        observed=observed.changed(covariance=observed.covariance + systematic),
        systematic=systematic,
        deredden=settings.deredden,
        redden=settings.redden,
        keeps_dust=dust is None,
    )
    if dust is None or settings.deredden is not None:
        return calibration
    transform, size = observed.color_map, len(settings.bands)
    change = (
        dust.ebv * offsets_to_parameters(size) @ seen_extinction(transform, observed.extinction)
    )
    assert observed.first_zeropoint is not None
    return calibration.changed(
        transform=replace(transform, kappa=transform.kappa + change[: size - 1]),
        first_zeropoint=observed.first_zeropoint + change[-1],
        dust=dust,
    )


def _profile(fit: JointFit) -> dict[str, list[float]] | None:
    """Give the curve of dust, as far as the stars with parallaxes reach."""
    if np.isnan(fit.distances.modulus).all():
        return None
    shells = slice(farthest_shell(fit.distances.shares) + 2)
    return {
        "distance": DISTANCES[shells].round().tolist(),
        "ebv": fit.curve.ebv[shells].tolist(),
        "ebv_err": fit.curve.error[shells].tolist(),
    }
