"""Fit a camera's bands and a reference's together, as axes of one locus.

In every band, a star's magnitude is

    m = brightness + locus(place) + A(place) E + offset + term × colour + field + response + noise

The likelihood is the locus's own, summed over each star's place. The reference's bands have no
offset, term, field or response. Every filter's locus may be off by a constant and a tilt, and the
extinction law by a change of R_V: these are fitted too, within their priors, and so give the
systematic error.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..columns.bands import colors_to_magnitudes, difference_matrix
from ..locus.axes import Axes
from ..locus.curve import Curve
from ..locus.population import r_weights, star_features
from ..support.findings import Reason
from ..support.neighbours import strips
from ..support.progress import progress_bar
from ..support.robust import polynomial_terms
from .dust import (
    EBV,
    MOST_TELLING_STARS,
    Distances,
    DustCurve,
    farthest_shell,
    fit_curve_of_dust,
    usual_dust,
)
from .field_term import SurfaceFit, fit_surface
from .likelihood import Posterior, Problem, spread_over
from .luminosity import VARIANT_ODDS, VARIANTS, blob_shares, luminosity_table
from .mixture import MISSING_VARIANCE, DustyMixture, Mixture, Nodes, averaged
from .model import Estimator
from .noise import Noise, estimate_noise
from .optimize import bootstrap, climb, curvature
from .residuals import Residuals
from .response import Bend, fit_bend
from .selection import FEWEST_STARS, Selection
from .stage import Stage

#: More stars than this add nothing to what the systems' ties allow; the dust needs fewer still.
MOST_STARS = 3000
_DUST_STARS = 800
_NOISE_STARS = 250
#: A/E(B-V) in r, in which luminosities are reckoned.
_R_EXTINCTION = 2.285
#: The density of outliers, as a multiple of the mixture's, beside blobs whose mean share is one.
_OUTLIER = 30.0
#: While the curve of dust is fitted, the camera's bands get this much more noise, in mag. Their
#: offsets were fitted behind the last curve, and would otherwise only confirm it.
_CAMERA_BLUR = 0.06
#: All bands get this much, for what the locus lacks.
_LOCUS_BLUR = 0.012
#: The stars lie behind one layer if the curve varies among them by less than this E(B-V).
_ONE_LAYER = 0.04
#: The g-i beyond which stars show the kink, and the prior size of an E(B-V) that they fix.
_RED_HUE = 2.1
_FREE_DUST = 0.1
#: Few stars outside this range of g-i made the ties, which are worse there by the next, in mag.
_TIED_HUES = (0.0, 2.6)
_RARE_STAR_ERROR = 0.04
#: No E(B-V) is known better than this, in mag, nor than the next as a share.
_LEAST_DUST_ERROR = 0.01
_DUST_ERROR_SHARE = 0.09
#: A colour term is applied unasked if it is this likely, and at least `_LEAST_TERM`.
_LIKELY = 0.8
_LEAST_TERM = 0.03
#: The prior size, in mag, of a parameter that is held, and of one that is free.
_HELD = 1e-5
_FREE = 10.0
#: That of a filter's level and tilt, where no result depends on its tie.
_UNTIED = 0.03
#: How far a filter's locus may bend with brightness, in mag; and what each unit of E(B-V) adds.
_DRIFT = 0.012
_DRIFT_PER_EBV = 0.15
#: Gaia's bias grows by this much for each magnitude, as measured against Pan-STARRS and DES.
_FAINT_BIAS = 0.02
_SHARING_STARS = 10
#: The log odds that the side which is too faint at the bright end is the one that saturates.
_SATURATION_ODDS = 3.0
#: Within these log odds, neither side is believed. Stars are left out if bent by `_NOTABLE_BEND` mag.
_UNDECIDED = 2.0
_NOTABLE_BEND = 0.02
#: The most bent stars are outliers at first, and come back as the bend is taken out in this many looks.
_LOOKS = 5


@dataclass(frozen=True, kw_only=True)
class JointModel:
    """One locus in a camera's bands, and then in a reference's."""

    axes: Axes
    n_camera: int
    #: Shape (camera's bands, colours): picks the colour that each band's term multiplies.
    selector: np.ndarray
    terms: np.ndarray
    pivots: np.ndarray
    #: The odds, beforehand, of a colour term that matters; infinity fits them for certain.
    term_odds: float
    #: The log odds, beforehand, that a bend is the camera's and not the reference's.
    linear_reference: float
    #: The magnitude, in the reference's middle band, from which its faint stars are biased.
    biased_from: float
    #: The field's Galactic latitude in degrees, and the features of its direction.
    latitude: float
    direction: np.ndarray | None
    #: An E(B-V) that the user gave, and its error.
    given_dust: tuple[float, float] | None

    def seen(self, magnitudes: np.ndarray, pivots: np.ndarray | float = 0.0) -> np.ndarray:
        """Add the colour terms to magnitudes, or to changes of them, with the bands on the last axis."""
        change = self.terms * (-np.diff(magnitudes, axis=-1) @ self.selector.T - pivots)
        return np.concatenate(
            [magnitudes[..., : self.n_camera] + change, magnitudes[..., self.n_camera :]], axis=-1
        )

    @property
    def shared(self) -> np.ndarray:
        """Which of the camera's filters the reference has too."""
        return np.isin(self.axes.names[: self.n_camera], self.axes.names[self.n_camera :])

    @cached_property
    def nodes(self) -> Nodes:
        """The blobs. Their features are the population's, then E(B-V) and its square."""
        axes, difference = self.axes, difference_matrix(len(self.axes.wavelengths))
        curve = Curve(
            self.seen(axes.magnitudes, self.pivots),
            axes.jitter,
            self.seen(axes.mode),
            np.ones(len(axes.mode)),
        )
        scatter = axes.scatter() + curve.mode[:, :, None] * curve.mode[:, None]
        nodes = Nodes.along(curve, widths=difference @ scatter @ difference.T)
        changes = np.dstack([axes.drift, axes.dust, axes.dust_curvature]).transpose(0, 2, 1)
        return nodes._replace(
            drift=averaged(nodes.kernel, -np.diff(self.seen(changes), axis=2).transpose(0, 2, 1))
        )

    @cached_property
    def luminosities(self) -> np.ndarray:
        """The table of each blob's chance, given a star's absolute magnitude."""
        return luminosity_table(self.nodes.kernel @ np.nan_to_num(self.axes.main_sequence[:, 0]))

    def reddened(self, ebv: float) -> np.ndarray:
        """Give each blob's true magnitudes behind some dust: (nodes, bands)."""
        return self.nodes.kernel @ self.axes.reddened(ebv)


@dataclass(frozen=True, kw_only=True)
class JointFit:
    """A fit in progress, or its outcome.

    The parameters are the camera's offsets; the changes of its terms; a shift of the dust; the
    change of R_V; then each filter's constant, and each one's tilt.
    """

    model: JointModel
    #: With their missing bands filled in; those have an error of NaN.
    stars: Selection
    distances: Distances
    curve: DustCurve
    solution: np.ndarray
    #: The prior size of each band's colour term.
    term_sizes: np.ndarray
    #: Each blob's share of the stars, and its ratio to what the luminosities alone would give.
    shares: np.ndarray
    abundance: np.ndarray
    #: Of the camera, and of the reference.
    noise: tuple[Noise, Noise] = (Noise(1.0, 0.03), Noise(1.0, 0.01))
    #: What a shift of all the dust would have been, had it been allowed below zero.
    unclipped_ebv: float = 0.0
    #: How far each band's locus would move, in mag, if it were free to.
    offsets_of_filters: np.ndarray | None = None
    surface: SurfaceFit | None = None
    #: The camera's response, which was corrected; or a bend whose stars were left out.
    response: Bend | None = None
    bent: Bend | None = None
    is_reference_bent: bool = False
    #: The terms that were fitted, and the mean square of each one that may be missing.
    fitted_terms: tuple[int, ...] = ()
    missing_terms: np.ndarray | float = 0.0
    #: Whether each camera band is held against the same filter in the reference, and needs no tie.
    is_direct: bool = False
    stage: Stage | None = None

    @property
    def size(self) -> int:
        """The number of the camera's bands."""
        return self.model.n_camera

    @property
    def ebv(self) -> float:
        """The E(B-V) of a typical star."""
        return float(np.median(self.distances.shares @ self.curve.ebv))

    @property
    def ebv_error(self) -> float:
        """The error of the curve at a typical star."""
        return float(np.median(self.distances.shares @ self.curve.error))

    @property
    def is_one_layer(self) -> bool:
        """Whether all the stars lie behind about the same dust."""
        mean, scatter = self.curve.moments(self.distances.shares)
        return bool(np.hypot(np.std(mean), np.median(scatter)) < _ONE_LAYER + 0.15 * self.ebv)

    @cached_property
    def levers(self) -> tuple[np.ndarray, np.ndarray]:
        """The colour that each band's term multiplies, at each blob; and its median over the stars."""
        along = -np.diff(self.model.reddened(self.ebv), axis=1) @ self.model.selector.T
        return along, along[np.searchsorted(np.cumsum(self.shares), 0.5)]

    def parameters(self) -> tuple[np.ndarray, np.ndarray]:
        """Give how far each parameter moves each blob, (nodes, colours, parameters), and its prior size."""
        axes, nodes, ebv = self.model.axes, self.model.nodes, self.ebv
        camera, filters = np.eye(len(axes.wavelengths), self.size), axes.filters()
        hue = nodes.kernel @ axes.hue[:, 0]
        hue = (hue - hue[np.searchsorted(np.cumsum(self.shares), 0.5)])[:, None, None]
        along, typical = self.levers
        everywhere = np.ones((len(hue), 1, 1))
        dust = self.model.seen(nodes.kernel @ (axes.dust + 2 * ebv * axes.dust_curvature))
        blocks = [
            everywhere * camera,
            camera * (along - typical)[:, None],
            dust[..., None],
            everywhere * ebv * axes.law_error()[:, None],
            everywhere * filters,
            hue * filters,
        ]
        constants, tilts = (sizes @ filters / filters.sum(axis=0) for sizes in axes.tie_errors(ebv))
        is_rare = (
            np.abs(nodes.kernel @ axes.hue[:, 0] - np.mean(_TIED_HUES)) > np.ptp(_TIED_HUES) / 2
        )
        constants = np.hypot(constants, _RARE_STAR_ERROR * self.shares[is_rare].sum())
        sizes = np.concatenate(
            [
                np.full(self.size, _FREE),
                self.term_sizes,
                [max(self.ebv_error, 1e-3), 1.0],
                constants,
                tilts,
            ]
        )
        return -np.diff(np.dstack(blocks), axis=1), sizes

    def camera_only(self) -> np.ndarray:
        """Give the solution with the dust and every filter where the ties put them."""
        return np.where(np.arange(len(self.solution)) < 2 * self.size, self.solution, 0)

    def variances(self, errors: np.ndarray) -> np.ndarray:
        """Give the variances of stars with these stated errors."""
        camera, reference = self.noise
        return np.hstack(
            [camera.variances(errors[:, : self.size]), reference.variances(errors[:, self.size :])]
        )

    def bias_variances(self) -> np.ndarray:
        """Give what a reference's faint stars add to their variances, for a bias that they share.

        It does not average down, so it is counted once for every few stars that have it.
        """
        theirs = self.stars.magnitudes[:, self.size :]
        beyond = np.maximum(theirs[:, theirs.shape[1] // 2] - self.model.biased_from, 0)
        variances = np.zeros(self.stars.magnitudes.shape)
        variances[:, self.size :] = (_FAINT_BIAS * beyond[:, None]) ** 2
        return variances * (1 + np.count_nonzero(beyond) / _SHARING_STARS)

    def observed_r(self, magnitudes: np.ndarray) -> np.ndarray:
        """Give stars' r magnitudes, from the reference's bands as they would be for a typical star."""
        axes = self.model.axes
        theirs = r_weights(axes.wavelengths[self.size :])
        return magnitudes[:, self.size :] @ theirs - self.shares @ self.model.nodes.kernel @ (
            axes.magnitudes[:, self.size :] @ theirs - axes.r[:, 0]
        )

    def features(self, r: np.ndarray, ebv: np.ndarray) -> np.ndarray:
        """Give the features of stars of this observed r, behind this dust."""
        # Near the plane a faint star is no higher above it than a bright one is elsewhere.
        height = min(max(abs(np.sin(np.radians(self.model.latitude))), 0.02) / 0.25, 1)
        depth = r - _R_EXTINCTION * ebv + 5 * np.log10(height)
        return np.column_stack([star_features(depth, self.model.direction), ebv, ebv**2])

    @property
    def ties(self) -> np.ndarray:
        """Which parameters are held: those of the dust and its law, and any filter's level or tilt."""
        places = np.arange(len(self.solution)) - 2 * self.size
        return (places >= 0) & ((places < 2) | (not self.is_direct))

    def error_of_ties(self) -> np.ndarray:
        """Give the covariance that the `ties` add, from how each parameter follows each of them."""
        assert self.stage is not None
        inverse, held = self.stage.covariance, self.ties
        follows = inverse[:, held] / np.diag(inverse)[held] * self.parameters()[1][held]
        return follows @ follows.T

    def mixture(self, temperature: float | None = None) -> DustyMixture:
        """Give the posterior of the parameters.

        The `ties` are held, since many stars' slight misfit would outvote the ties. With a
        ``temperature`` all but the tilts are free, and the likelihood is weakened by that factor instead.
        """
        design, sizes = self.parameters()
        if temperature is None:
            sizes[self.ties] = _HELD
            sizes[2 * self.size + 2 :] += _UNTIED * self.is_direct
        else:
            sizes[-self.model.axes.filters().shape[1] :] = _HELD
        magnitudes, r = self.stars.magnitudes, self.observed_r(self.stars.magnitudes)
        mean, scatter = self.curve.moments(self.distances.shares)
        mixture = DustyMixture(
            -np.diff(magnitudes, axis=1),
            self.variances(self.stars.errors) + self.bias_variances(),
            self.model.nodes,
            design,
            (temperature or 1) / sizes**2,
            self.solution,
            self.features(r, mean),
        )
        absolute = (r - self.distances.modulus - _R_EXTINCTION * mean)[:, None]
        error = np.hypot(self.distances.error, _R_EXTINCTION * scatter)
        shares = (
            blob_shares(self.model.luminosities, absolute, error, self.curve.variant)[:, 0]
            * self.abundance
        )
        mixture.log_shares = np.log(shares / shares.sum(axis=1, keepdims=True)).T
        mixture.reddening, mixture.ebv_variance = design[..., 2 * self.size], scatter**2
        return mixture

    def dust_likelihoods(
        self,
        magnitudes: np.ndarray,
        errors: np.ndarray,
        distances: Distances,
        blur: float,
        variants: Sequence[int],
    ) -> np.ndarray:
        """Give stars' likelihood of each value of `EBV`, with shape (variants, stars, values).

        Parameters
        ----------
        magnitudes, errors, distances
            The stars, with missing bands filled in.
        blur : float
            Noise to add to the camera's bands, in mag.
        variants : sequence of int
            Which accounts of the luminosities to try.
        """
        nodes, r = (
            self.model.nodes.shifted(self.parameters()[0] @ self.camera_only()),
            self.observed_r(magnitudes),
        )
        assert nodes.drift is not None
        features = self.features(r, distances.shares @ self.curve.ebv)
        features[:, -2:] = 0
        variances = self.variances(errors) + _LOCUS_BLUR**2
        variances[:, : self.size] += blur**2
        mixture = Mixture(
            -np.diff(magnitudes, axis=1),
            variances,
            nodes,
            nodes.drift[..., -2:],
            np.zeros(2),
            np.zeros(2),
            features,
        )
        likelihoods = np.empty((len(variants), len(r), len(EBV)))
        for rows, density, outlier in mixture.by_blob(np.column_stack([EBV, EBV**2])):
            absolute = (r - distances.modulus)[rows, None] - _R_EXTINCTION * EBV
            density = np.ascontiguousarray(density.T)
            for likelihood, variant in zip(likelihoods, variants):
                shares = blob_shares(
                    self.model.luminosities, absolute, distances.error[rows], variant
                )
                likelihood[rows] = (
                    np.einsum("nek,nek->ne", density, shares) * len(nodes.mean)
                    + _OUTLIER * outlier[:, None]
                )
        return likelihoods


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
    return _climbed(fit, 5e-3)


def _climbed(fit: JointFit, tolerance: float = 1e-3) -> JointFit:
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


def _with_noise(fit: JointFit) -> JointFit:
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


def _with_curve(fit: JointFit) -> JointFit:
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


def _with_level_of_dust(fit: JointFit) -> JointFit:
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
    return replace(
        fit, curve=curve._replace(error=np.hypot(curve.error, floor)), unclipped_ebv=ebv + shift
    )


def _is_ordinary(fit: JointFit) -> bool:
    """Tell whether the stars are a usual field's, with M dwarfs, and no parallaxes say more."""
    red = fit.shares[fit.model.nodes.kernel @ fit.model.axes.hue[:, 0] > _RED_HUE].sum()
    has_kink = red > max(0.05, 4 / len(fit.stars.rows))
    return bool(has_kink and fit.model.given_dust is None and np.isnan(fit.distances.modulus).all())


def _less(fit: JointFit, change: np.ndarray) -> JointFit:
    """Take something from the camera's magnitudes, and fit again."""
    magnitudes = fit.stars.magnitudes.copy()
    magnitudes[:, : fit.size] -= change
    return _climbed(
        _with_noise(_climbed(replace(fit, stars=replace(fit.stars, magnitudes=magnitudes))))
    )


def _residuals(fit: JointFit) -> Residuals:
    assert fit.stage is not None
    return Residuals.of(fit.stage)


def _with_field_term(fit: JointFit, points: np.ndarray, order: int | None) -> JointFit:
    """Remove an error across the field, and refine it once, since a first estimate falls short."""
    removed = np.zeros((len(fit.stars.rows), fit.size))
    for _ in range(2):
        places = points[fit.stars.rows]
        surface = fit_surface(
            _residuals(fit).in_bands(slice(fit.size)), places, order, fit.surface, on_reference=True
        )
        if surface is None:
            break
        term = polynomial_terms(places, surface.order) @ surface.coefficients
        fit, removed, order = (
            replace(_less(fit, term - removed), surface=surface),
            term,
            surface.order,
        )
    return fit


def _with_response(fit: JointFit) -> JointFit:
    """Correct a camera that is not linear, or leave out the stars at which the reference may not be."""
    residuals, drift = (
        _residuals(fit),
        (_DRIFT + _DRIFT_PER_EBV * fit.ebv) * fit.model.axes.filters(),
    )
    camera = fit_bend(residuals, range(fit.size), drift)
    reference = fit_bend(residuals, range(fit.size, fit.stars.errors.shape[1]), drift)
    bend = max(filter(None, (camera, reference)), key=lambda side: side.log_odds, default=None)
    if bend is None:
        return fit
    knots, errors = bend.curves[band := max(bend.sizes, key=bend.sizes.__getitem__)]
    along = np.interp(residuals.magnitudes[:, band], knots, errors)
    # The first knot rests on a star or two, so the mean over the bright third gives the sense.
    top = np.mean(along[residuals.magnitudes[:, band] <= knots[2]]) - errors[2]
    is_camera_faint = (top > 0) == (bend is camera)
    lead = (camera.log_odds if camera else 0) - (reference.log_odds if reference else 0)
    # A real field departs a little from its locus, so only a lead in proportion tells.
    lead /= 1 + bend.log_odds / 30
    if camera is not None and len(camera.curves) == fit.size:
        # A bend that all bands share changes no colour, so the locus cannot say whose it is.
        lead = float(np.clip(lead, -_UNDECIDED, _UNDECIDED))
    log_odds = lead + _SATURATION_ODDS * (1 if is_camera_faint else -1)
    # A survey is trusted, unless it would leave the camera too bright at the top, as no detector is.
    if is_camera_faint or abs(top) < _NOTABLE_BEND / 3:
        log_odds += fit.model.linear_reference
    if log_odds > _UNDECIDED:
        return fit if camera is None else _straightened(fit, camera, drift)
    flattest = np.abs(np.diff(errors) / np.diff(knots)).argmin()
    is_bent = np.abs(along - errors[flattest + 1]) > _NOTABLE_BEND
    if not is_bent.any():
        return fit
    if np.isfinite(fit.stars.errors[~is_bent]).sum(axis=0).min() >= FEWEST_STARS:
        fit = replace(
            fit,
            stars=fit.stars.without(is_bent, Reason.BENT_REFERENCE),
            distances=fit.distances.of(~is_bent),
        )
    return replace(_less(fit, np.zeros(1)), bent=bend, is_reference_bent=log_odds < -_UNDECIDED)


def _straightened(fit: JointFit, bend: Bend, drift: np.ndarray) -> JointFit:
    """Take a bend out of the camera's magnitudes, and add what further looks still find."""
    measured, curves = fit.stars.magnitudes[:, : fit.size], {}
    # The knots are on the scale of the stars' expected magnitudes, which lack the bend itself.
    for band, (knots, errors) in bend.curves.items():
        curves[band] = np.maximum.accumulate(knots + errors / 2), errors
    for look in range(_LOOKS):
        change = fit.stars.magnitudes[:, : fit.size] - measured
        for band, (knots, errors) in curves.items():
            change[:, band] += np.interp(measured[:, band], knots, errors)
        fit = _less(fit, change)
        rest = None if look == _LOOKS - 1 else fit_bend(_residuals(fit), list(curves), drift, 0.0)
        if rest is None:
            break
        curves |= {
            band: (curves[band][0], curves[band][1] + errors)
            for band, (_, errors) in rest.curves.items()
        }
    return replace(fit, response=bend._replace(curves=curves))


def _with_terms(fit: JointFit) -> JointFit:
    """Keep the colour terms that the stars call for, and hold the others at zero.

    The Bayes factor of a term b ± σ, with a prior of size s, is N(b; 0, σ² + s²) / N(b; 0, σ²).
    """
    assert fit.stage is not None
    places = slice(fit.size, 2 * fit.size)
    terms, variances = (
        fit.solution[places],
        np.diag(fit.stage.covariance + fit.error_of_ties())[places],
    )
    wide = variances + fit.term_sizes**2
    log_factors = np.log(variances / wide) / 2 + terms**2 * (1 / variances - 1 / wide) / 2
    chances = 1 - 1 / (1 + fit.model.term_odds * np.exp(np.minimum(log_factors, 50)))
    is_kept = (chances > _LIKELY) & (np.abs(terms) > _LEAST_TERM) | np.isinf(fit.model.term_odds)
    if is_kept.any():
        # A camera that has one colour term is likely to have others.
        is_kept |= (log_factors > 0) & (np.abs(terms) > _LEAST_TERM)
    axes = fit.model.axes
    if np.isfinite(fit.model.term_odds) and not axes.is_ultraviolet[fit.size :].any():
        # Redder bands cannot tell an ultraviolet term from the stars' metals.
        is_kept &= ~axes.is_ultraviolet[: fit.size]
    missing = np.where(is_kept, 0, np.maximum(chances, 0.3) * (terms**2 + variances))
    solution = fit.solution.copy()
    solution[places] *= is_kept
    fit = replace(
        fit,
        solution=solution,
        term_sizes=np.where(is_kept, fit.term_sizes, _HELD),
        fitted_terms=tuple(np.flatnonzero(is_kept).tolist()),
        missing_terms=missing,
    )
    return _with_terms_applied(fit) if is_kept.any() else fit


def _with_terms_applied(fit: JointFit) -> JointFit:
    """Move the fitted terms into the model, where they tilt the blobs and act on each star's dust."""
    model, solution, size = fit.model, fit.solution.copy(), fit.size
    change, typical = solution[size : 2 * size].copy(), fit.levers[1]
    pivots = np.where(model.terms == 0, typical, model.pivots)
    solution[:size] -= change * (typical - pivots)
    solution[size : 2 * size] = 0
    return replace(
        fit, model=replace(model, terms=model.terms + change, pivots=pivots), solution=solution
    )


def settle_dust(fit: JointFit) -> JointFit:
    """Fit the noise, the dust and the camera in turn, until the dust stays as it is."""
    for round_number in range(4):
        before = fit.ebv
        fit = _climbed(_with_curve(_with_noise(fit)), 2e-3)
        if round_number and abs(fit.ebv - before) < 0.02:
            break
    return fit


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
        fit = _climbed(replace(fit, is_direct=True))
    if estimator.field_order != 0:
        fit = _with_field_term(fit, points, estimator.field_order)
        if fit.surface is None and is_partial:
            # A slope too small to be sure of may still matter far beyond the stars.
            fit = _with_field_term(fit, points, 1)
    fit = _with_response(fit)
    fit = _with_terms(_climbed(_with_noise(fit)))
    return _climbed(_with_level_of_dust(fit))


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
