"""Fit the dust that lies before a reference's stars, in turn with the camera."""

from dataclasses import replace

import numpy as np

from ..support.neighbours import strips
from .dust import EBV, MOST_TELLING_STARS, Distances, fit_curve_of_dust
from .joint_camera import climbed, with_noise
from .joint_model import JointFit
from .likelihood import spread_over
from .luminosity import VARIANT_ODDS, VARIANTS
from .optimize import climb, curvature

_DUST_STARS = 800
#: While the curve of dust is fitted, the camera's bands get this much more noise, in mag. Their
#: offsets were fitted behind the last curve, and would otherwise only confirm it.
_CAMERA_BLUR = 0.06
#: The g-i beyond which stars show the kink, and the prior size of an E(B-V) that they fix.
_RED_HUE = 2.1
_FREE_DUST = 0.1
#: No E(B-V) is known better than this, in mag, nor than the next as a share.
_LEAST_DUST_ERROR = 0.01
_DUST_ERROR_SHARE = 0.09
#: A cluster's members share an age and metals, which pass for this much E(B-V) however many they are.
_CLUSTER_DUST_ERROR = 0.045
#: They seem to lie within this much of one distance modulus.
_CLUSTER_DEPTH = 0.3


def with_curve(fit: JointFit) -> JointFit:
    """Fit the dust against distance, with the camera as it was last fitted."""
    rows = spread_over(np.arange(len(fit.stars.rows)), _DUST_STARS)
    distances = fit.distances.of(rows)
    variants = range(len(VARIANTS) if np.isfinite(distances.modulus).any() else 1)
    likelihoods = fit.dust_likelihoods(
        fit.stars.magnitudes[rows], fit.stars.errors[rows], distances, _CAMERA_BLUR, variants
    )
    curve = fit_curve_of_dust(
        likelihoods,
        VARIANT_ODDS[: len(variants)],
        distances.shares,
        fit.model.latitude,
        fit.model.given_dust,
    )
    return replace(fit, curve=curve)


def with_level_of_dust(fit: JointFit) -> JointFit:
    """Where one layer lies before all stars, let every band say, at full precision, how thick it is."""
    curve, ebv, shift, error = fit.curve, fit.ebv, 0.0, fit.ebv_error
    if fit.is_one_layer:
        # The stars' own distribution along the locus would only confirm the dust that it came from.
        temperature = 1 + len(fit.stars.rows) / MOST_TELLING_STARS
        even = replace(
            fit,
            solution=fit.camera_only(),
            abundance=np.ones(len(fit.abundance)),
            distances=fit.distances._replace(error=np.full(len(fit.stars.rows), np.nan)),
        )
        if _is_ordinary(fit):
            # As on the locus alone, the kink and the blue edge then decide, and not the latitude.
            density = fit.model.nodes.kernel @ fit.model.axes.density[:, 0]
            even = replace(
                even,
                abundance=density / density.mean() + 0.01,
                curve=curve._replace(error=curve.error + _FREE_DUST),
            )
        peak = climb(even.mixture(temperature), even.solution, 2e-3)
        place = 2 * fit.size
        shift, filters = float(peak.solution[place]), fit.model.axes.filters()
        fit = replace(
            fit, offsets_of_filters=filters @ peak.solution[place + 2 :][: filters.shape[1]]
        )
        error = min(
            error,
            float(np.sqrt(temperature * np.linalg.inv(curvature(peak.derivatives))[place, place])),
        )
        reached = np.minimum(curve.ebv / max(ebv, 1e-6), 1)
        curve = curve._replace(
            ebv=np.maximum(curve.ebv + shift * reached, 0),
            error=curve.error * error / max(fit.ebv_error, 1e-6),
        )
    floor = np.hypot(_LEAST_DUST_ERROR, _DUST_ERROR_SHARE * curve.ebv)
    if _is_cluster(fit.distances):
        floor = np.hypot(floor, np.minimum(_CLUSTER_DUST_ERROR, curve.ebv / 2))
    return replace(
        fit, curve=curve._replace(error=np.hypot(curve.error, floor)), unclipped_ebv=ebv + shift
    )


def _is_cluster(distances: Distances) -> bool:
    """Tell whether most stars lie at one distance, as far as precise parallaxes show."""
    is_precise = distances.error < _CLUSTER_DEPTH
    if is_precise.mean() < 0.5:
        return False
    moduli = distances.modulus[is_precise]
    return bool(np.mean(np.abs(moduli - np.median(moduli)) < _CLUSTER_DEPTH) > 0.5)


def _is_ordinary(fit: JointFit) -> bool:
    """Tell whether the stars are a usual field's, with M dwarfs, and no parallaxes say more."""
    red = fit.shares[fit.model.nodes.kernel @ fit.model.axes.hue[:, 0] > _RED_HUE].sum()
    has_kink = red > max(0.05, 4 / len(fit.stars.rows))
    return bool(has_kink and fit.model.given_dust is None and np.isnan(fit.distances.modulus).all())


def settle_dust(fit: JointFit) -> JointFit:
    """Fit the noise, the dust and the camera in turn, until the dust stays as it is."""
    for round_number in range(4):
        before = fit.ebv
        fit = climbed(with_curve(with_noise(fit)), 2e-3)
        if round_number and abs(fit.ebv - before) < 0.02:
            break
    return fit


def dust_of_stars(
    fit: JointFit, parallax: np.ndarray, parallax_error: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give each row's E(B-V) and its whole error: from its distance, and for a fitted star its colours too."""
    ebv, error = np.empty((2, len(parallax)))
    for rows in strips((len(parallax), 16)):
        distances = Distances.from_parallaxes(parallax[rows], parallax_error[rows])
        shares = np.where(
            np.isnan(distances.modulus[:, None]),
            fit.distances.shares.mean(axis=0),
            distances.shares,
        )
        ebv[rows], scatter = fit.curve.moments(shares)
        error[rows] = np.hypot(scatter, shares @ fit.curve.error)
    stars, shares = fit.stars, fit.distances.shares
    likelihood = fit.dust_likelihoods(
        stars.magnitudes, stars.errors, fit.distances, 0.0, [fit.curve.variant]
    )[0]
    chances = likelihood * fit.curve.priors(shares)
    chances /= chances.sum(axis=1, keepdims=True)
    ebv[stars.rows] = mean = chances @ EBV
    error[stars.rows] = np.sqrt(
        np.maximum(chances @ EBV**2 - mean**2, 0) + (shares @ fit.curve.error) ** 2
    )
    return ebv, error
