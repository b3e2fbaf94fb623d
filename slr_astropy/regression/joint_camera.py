"""Fit the camera's offsets and noise against a reference, behind dust that is held."""

from dataclasses import replace

import numpy as np

from ..columns.bands import colors_to_magnitudes
from .dust import Distances, DustCurve, farthest_shell, usual_dust
from .joint_model import JointFit, JointModel
from .likelihood import Posterior, Problem, spread_over
from .mixture import MISSING_VARIANCE
from .noise import estimate_noise
from .optimize import climb, curvature
from .selection import Selection
from .stage import Stage

_NOISE_STARS = 250


def first_fit(
    model: JointModel, stars: Selection, distances: Distances, term_size: float
) -> JointFit:
    """Fit the offsets and free colour terms, behind the dust that is given or usual."""
    usual = usual_dust(model.latitude)
    if model.given_dust is not None:
        usual = usual * model.given_dust[0] / usual[farthest_shell(distances.shares)]
    curve, size = DustCurve(usual, usual, 0.5), model.n_camera
    blobs = model.seen(model.reddened(float(np.median(distances.shares @ usual))), model.pivots)
    # The reference alone places each star well enough to start from.
    seen = np.isfinite(stars.errors)
    weight = seen[:, None, size:] / seen[:, None, size:].sum(axis=2, keepdims=True)
    misses = np.nan_to_num(stars.magnitudes)[:, None, size:] - blobs[:, size:]
    levels = np.sum(weight * misses, axis=2)
    nearest = np.sum(weight * (misses - levels[..., None]) ** 2, axis=2).argmin(axis=1)
    expected = blobs[nearest] + levels[np.arange(len(nearest)), nearest, None]
    offsets = np.nanmedian(np.where(seen, stars.magnitudes - expected, np.nan)[:, :size], axis=0)
    expected[:, :size] += offsets
    solution = np.zeros(2 * size + 2 + 2 * model.axes.filters().shape[1])
    solution[:size] = offsets
    fit = JointFit(
        model=model,
        stars=replace(stars, magnitudes=np.where(seen, stars.magnitudes, expected)),
        distances=distances,
        curve=curve,
        solution=solution,
        term_sizes=np.full(size, term_size),
        shares=np.bincount(nearest, minlength=len(blobs)) / len(nearest),
        abundance=np.ones(len(blobs)),
    )
    return climbed(fit, 5e-3)


def climbed(fit: JointFit, tolerance: float = 1e-3) -> JointFit:
    """Climb to the nearest peak, and learn from it how common each kind of star is."""
    mixture = fit.mixture()
    peak = climb(mixture, fit.solution, tolerance)
    counts = np.zeros(len(fit.shares)) + 1e-9
    for _, density, outlier in mixture.by_blob(peak.solution[None]):
        counts += np.sum(density[:, 0] / (density[:, 0].sum(axis=0) + outlier), axis=1)
    expected = np.exp(mixture.log_shares).sum(axis=1)
    seen, foreseen = (
        np.convolve(values, [0.25, 0.5, 0.25], "same") + 0.05 for values in (counts, expected)
    )
    size = mixture.design.shape[1]
    problem = Problem(
        fit.stars.magnitudes,
        fit.stars.errors,
        fit.model.nodes,
        np.zeros(size),
        np.zeros((size, 0)),
        mixture.design,
    )
    covariance = np.linalg.inv(curvature(peak.derivatives))
    posterior = Posterior(problem, mixture, [peak], peak.solution, covariance, fit.noise[0], None)
    stage = Stage(
        posterior, peak.solution, covariance, peak.derivatives.membership > 0.5, peak.solution
    )
    return replace(
        fit,
        solution=peak.solution,
        shares=counts / counts.sum(),
        abundance=fit.abundance * seen / foreseen,
        stage=stage,
    )


def with_noise(fit: JointFit) -> JointFit:
    """Fit the scale and floor of the camera's errors, and then of the reference's."""
    assert fit.stage is not None
    posterior = fit.stage.posterior
    mixture, state = posterior.mixture, posterior.peaks[0].derivatives
    inliers = np.flatnonzero(state.membership >= min(0.05, np.median(state.membership)))
    rows = spread_over(inliers, _NOISE_STARS)
    nodes, nearest = posterior.problem.place(fit.solution), state.nearest[rows]
    assert mixture.features is not None
    misses = mixture.colors[rows] - nodes.expected(nearest, mixture.features[rows])
    stated, noise = fit.stars.errors[rows], list(fit.noise)
    is_camera = np.arange(stated.shape[1]) < fit.size
    for side, settled in enumerate((~is_camera, is_camera)):
        errors = np.where(settled & np.isfinite(stated), np.sqrt(fit.variances(stated)), stated)
        noise[side] = estimate_noise(
            misses,
            errors,
            mixture.widths_at(rows, nearest),
            nodes.tangent[nearest],
            2 * fit.size,
            settled,
        )
        fit = replace(fit, noise=(noise[0], noise[1]))
    return fit


def misses_of_camera(fit: JointFit) -> tuple[np.ndarray, np.ndarray]:
    """Give each star's camera magnitudes less what its reference's predict, and their expected variance."""
    assert fit.stage is not None
    posterior, size = fit.stage.posterior, fit.size
    mixture, nearest = posterior.mixture, posterior.peaks[0].derivatives.nearest
    expected = posterior.problem.place(fit.solution).expected(nearest, mixture.features)
    misses, to_bands = (
        colors_to_magnitudes(mixture.colors - expected),
        colors_to_magnitudes(np.eye(expected.shape[1])),
    )
    stated = np.nan_to_num(fit.stars.errors**2, nan=MISSING_VARIANCE)
    tangent = posterior.problem.nodes.tangent[nearest]
    # The star's brightness is free, and so is its place near its blob.
    widths = (
        mixture.widths_at(np.arange(len(nearest)), nearest)
        + 0.1 * tangent[:, :, None] * tangent[:, None]
    )
    covariance = to_bands.T @ widths @ to_bands + 100 + stated[:, :, None] * np.eye(len(stated.T))
    weights = np.linalg.solve(covariance[:, size:, size:], covariance[:, size:, :size])
    # A filter that both have is held against itself, however far the star lies from the locus.
    names = fit.model.axes.names
    twins = np.equal.outer(names[size:], names[:size]) & np.isfinite(
        fit.stars.errors[:, size:, None]
    )
    weights = np.where(twins.any(axis=1, keepdims=True), twins, weights)
    contrasts = np.hstack([np.broadcast_to(np.eye(size), (len(weights), size, size)), -weights])
    misses = np.einsum("nbc,nb->nc", contrasts, misses)
    variances = np.sum(contrasts * (covariance @ contrasts), axis=1)
    return np.where(np.isnan(fit.stars.errors[:, :size]), np.nan, misses), variances
