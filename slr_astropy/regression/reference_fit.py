"""Fit a camera and the dust to a reference, step by step, and give the errors."""

from dataclasses import replace

import numpy as np

from ..support.progress import progress_bar
from .dust import Distances
from .joint_camera import climbed, first_fit, with_noise
from .joint_dust import settle_dust, with_level_of_dust
from .joint_model import JointFit, JointModel
from .joint_repairs import with_field_term, with_response, with_terms
from .model import Estimator
from .optimize import bootstrap, climb, curvature
from .selection import Selection

#: More stars than this add nothing to what the systems' ties allow; the dust needs fewer still.
MOST_STARS = 3000


def evidence_of(fit: JointFit, model: JointModel, term_size: float) -> tuple[float, np.ndarray]:
    """Give the log evidence for other loci, and the camera's offsets on them.

    Parameters
    ----------
    fit : `JointFit`
        Gives the stars, the noise and the dust.
    model : `JointModel`
        The same bands, on other systems.
    term_size : float
        The prior size of a colour term.
    """
    size = fit.size
    shift = fit.shares @ (fit.model.reddened(fit.ebv) - model.reddened(fit.ebv))
    solution = np.zeros(2 * size + 2 + 2 * model.axes.filters().shape[1])
    solution[:size] = fit.solution[:size] + shift[:size] - shift[size:].mean()
    # Each system may have its own dust and its own errors of the ties.
    free = replace(
        fit, model=model, solution=solution, term_sizes=np.full(size, term_size)
    ).mixture(1.0)
    peak = climb(free, solution, 5e-3)
    volume = np.log(free.prior).sum() - np.linalg.slogdet(curvature(peak.derivatives))[1]
    return peak.derivatives.value + float(volume) / 2, peak.solution[:size]


def spread_of_color(fit: JointFit) -> float:
    """Give the rms, over the stars, of the colour that the first band's term multiplies."""
    along, typical = fit.levers
    return float(np.sqrt(fit.shares @ (along[:, 0] - typical[0]) ** 2))


def fit_on_reference_stars(
    model: JointModel,
    stars: Selection,
    distances: Distances,
    points: np.ndarray,
    estimator: Estimator,
    is_partial: bool,
) -> JointFit:
    """Fit the camera and the dust.

    Parameters
    ----------
    model : `JointModel`
        What is assumed.
    stars, distances
        The stars, from the brightest, and where they lie.
    points : `numpy.ndarray`
        The position of every row of the table, scaled to lie within ±1.
    estimator : `Estimator`
        The options of the fit.
    is_partial : bool
        Whether much of the field lies beyond these stars.
    """
    fit = settle_dust(first_fit(model, stars, distances, estimator.color_term_prior))
    if model.shared.all():
        fit = climbed(replace(fit, is_direct=True))
    if estimator.field_order != 0:
        fit = with_field_term(fit, points, estimator.field_order)
        if fit.surface is None and is_partial:
            # A slope too small to be sure of may still matter far beyond the stars.
            fit = with_field_term(fit, points, 1)
    fit = with_response(fit)
    fit = with_terms(climbed(with_noise(fit)))
    return climbed(with_level_of_dust(fit))


def errors_of_camera(fit: JointFit, estimator: Estimator) -> tuple[np.ndarray, np.ndarray]:
    """Give the statistical and the systematic covariance of the offsets and the terms.

    With H the curvature, S the scatter of the stars' gradients and Λ the priors' precision, they
    are H⁻¹ S H⁻¹ and H⁻¹ Λ H⁻¹. The errors of the dust, the law and the ties add to the second.
    """
    assert fit.stage is not None
    posterior, camera = fit.stage.posterior, slice(2 * fit.size)
    mixture, state, inverse = (
        posterior.mixture,
        posterior.peaks[0].derivatives,
        fit.stage.covariance,
    )
    prior, count = np.diag(mixture.prior), len(mixture.colors)
    # A few stars' own scatter is a poor guide, so it leans on the model's.
    scatter = (count * state.scatter + 10 * (curvature(state) - prior)) / (count + 10)
    statistical = inverse @ scatter @ inverse
    if estimator.n_bootstrap:
        with progress_bar(estimator.n_bootstrap, "Bootstrap", estimator.progress) as advance:
            rng = np.random.default_rng(estimator.seed)
            statistical = np.cov(
                bootstrap(mixture, posterior.peaks, estimator.n_bootstrap, rng, advance).T
            )
    systematic = inverse @ prior @ inverse + fit.error_of_ties()
    return statistical[camera, camera], systematic[camera, camera]
