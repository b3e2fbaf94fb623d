"""Fit a field to its reference: from its table and settings to arrays, and back to a result."""

from dataclasses import replace

import astropy.units as u
import numpy as np

from ..columns.field import Field
from ..errors import naming_source
from ..quality.position_checks import judge_positions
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
from ..reference.surveys import SURVEYS
from ..regression.dust import DISTANCES, farthest_shell
from ..regression.joint_camera import misses_of_camera
from ..regression.joint_dust import dust_of_stars
from ..regression.joint_model import JointFit
from ..regression.reference_fit import (
    MOST_STARS,
    errors_of_camera,
    fit_on_reference_stars,
    spread_of_color,
)
from ..support.findings import Reason, in_words
from ..transform.camera import FieldFrame, FieldTerm
from .calibration import Calibration, extinction_vector, offsets_to_parameters, seen_extinction
from .camera import aperture_errors, base_record, camera_transform
from .dust import FieldDust, StarDust
from .reference_model import Matches, choose_on_reference, joint_model, with_reference_system
from .result import SLRResult
from .settings import Settings

#: The zeropoints of an unknown reference are taken to be uniform to this much, in mag.
_SURVEY_ERROR = 0.005
#: Stars that stand this far above the Galactic plane, in pc, lie behind its dust.
_BEYOND_DUST = 350.0
#: With no parallaxes, stars get their own dust if it scatters by this much E(B-V).
_NOTABLE_PATCHES = 0.03


def fit_on_reference(field: Field, settings: Settings) -> SLRResult:
    """Fit a field's stars to the reference that was joined to it."""
    with naming_source(field.name):
        settings = choose_on_reference(field, settings)
        field, settings, doubt = with_reference_system(field, settings)
        matches = Matches.of(field, settings, MOST_STARS)
        model, distances = joint_model(field, settings, matches)
        frame = FieldFrame.around(matches.sky[matches.stars.rows])
        points = np.clip(np.nan_to_num(frame.scale(matches.sky)), -1, 1)
        uncovered = uncovered_share(frame.scale(matches.sky), len(matches.stars.rows))
        fit = fit_on_reference_stars(
            model, matches.stars, distances, points, settings, uncovered > 0
        )
    assert fit.stage is not None
    observed, systematic = _observed(field, settings, fit, frame, doubt)
    star_dust, dust, obstacle = _dust(settings, matches, fit)
    calibration = with_dust_removed(observed, systematic, dust, settings)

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
    verdict += judge_positions(matches.note, field.origin.get("solution"))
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
        for covariance in (statistical, systematic):
            covariance[1, :] = covariance[:, 1] = 0
        terms, pivots, lever = np.zeros((3, 1))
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
        ebv, errors = dust_of_stars(fit, matches.parallax, matches.parallax_error)
        is_known = np.isfinite(matches.parallax)
        is_known[fit.stars.rows] = True
        stars = StarDust(
            *(
                np.where(is_known & matches.measured.is_star, values, np.nan)
                for values in (ebv, errors)
            )
        )
    given = fit.model.given_dust
    # The dust that groups share only guides their curves, where the stars have their own.
    if given is not None and (settings.field_dust is None or stars is None):
        error = given[1] if fit.is_one_layer else float(np.hypot(given[1], spread))
        return stars, FieldDust(ebv=given[0], error=error), ""
    extinction = settings.locus.select(settings.bands).extinction
    if settings.keeps_dust or len(extinction) < fit.size:
        return (
            stars,
            None,
            "no part of the field can" if settings.keeps_dust else "the locus has no extinction",
        )
    largest = largest_dust_error(settings.bands, extinction_vector(settings.bands, extinction))
    if fit.ebv_error > largest and given is None:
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


def with_dust_removed(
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
