"""The model of a camera's bands and a reference's, as axes of one locus.

In every band, a star's magnitude is

    m = brightness + locus(place) + A(place) E + offset + term × colour + field + response + noise

The likelihood is the locus's own, summed over each star's place. The reference's bands have no
offset, term, field or response. Every filter's locus may be off by a constant and a tilt, and the
extinction law by a change of R_V: these are fitted too, within their priors, and so give the
systematic error.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..columns.bands import difference_matrix
from ..locus.axes import Axes
from ..locus.curve import Curve
from ..locus.population import r_weights, star_features
from .dust import EBV, Distances, DustCurve
from .field_term import SurfaceFit
from .luminosity import blob_shares, luminosity_table
from .mixture import DustyMixture, Mixture, Nodes, averaged
from .noise import Noise
from .response import Bend
from .selection import Selection
from .stage import Stage

#: A/E(B-V) in r, in which luminosities are reckoned.
_R_EXTINCTION = 2.285
#: The density of outliers, as a multiple of the mixture's, beside blobs whose mean share is one.
_OUTLIER = 30.0
#: All bands get this much, for what the locus lacks.
_LOCUS_BLUR = 0.012
#: The stars lie behind one layer if the curve varies among them by less than this E(B-V).
_ONE_LAYER = 0.04
#: Few stars outside this range of g-i made the ties, which are worse there by the next, in mag.
_TIED_HUES = (0.0, 2.6)
_RARE_STAR_ERROR = 0.04
#: The prior size, in mag, of a parameter that is held, and of one that is free.
HELD = 1e-5
_FREE = 10.0
#: That of a filter's level and tilt, where no result depends on its tie.
_UNTIED = 0.03
#: Gaia's bias grows by this much for each magnitude, as measured against Pan-STARRS and DES.
_FAINT_BIAS = 0.02
_SHARING_STARS = 10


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
            sizes[self.ties] = HELD
            sizes[2 * self.size + 2 :] += _UNTIED * self.is_direct
        else:
            sizes[-self.model.axes.filters().shape[1] :] = HELD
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
