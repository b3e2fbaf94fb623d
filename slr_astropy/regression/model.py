"""What a fit assumes, and how it is to be made."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..columns.bands import colors_to_magnitudes
from ..errors import InputError
from ..locus.curve import Curve
from ..locus.population import Population
from ..support.options import FitOptions
from .depth import Anchor, Depth, Sightline
from .mixture import Nodes

#: Each method's own least signal-to-noise ratio.
_LEAST_SNR = {"likelihood": 7.0, "high2009": 10.0}
_MAX_RESAMPLES = 100_000
_PAPER_ONLY = ("weighted", "clip_distance", "clip_sigma", "error_floor")
_HIGHEST_ORDER = 6
#: A given colour term this small is as good as none, and its pivot may be moved.
_NO_TERM = 0.01


@dataclass(frozen=True, kw_only=True, eq=False)
class Estimator(FitOptions):
    """The options of a fit, checked, and what follows from them for the estimators."""

    def __post_init__(self) -> None:
        if self.method not in _LEAST_SNR:
            raise InputError(f"There is no method {self.method!r}. Use {' or '.join(_LEAST_SNR)}.")
        resamples = self.n_bootstrap or 0
        whole = isinstance(resamples, int | np.integer)
        if not whole or resamples == 1 or not 0 <= resamples <= _MAX_RESAMPLES:
            raise InputError(
                f"n_bootstrap must be 0, or a whole number from 2 to {_MAX_RESAMPLES}."
            )
        if self.seed < 0 or self.snr_limit < 0 or not self.color_term_prior > 0:
            raise InputError(
                "seed and min_snr cannot be negative, and color_term_prior must be > 0."
            )
        if self.field_term not in (None, *range(_HIGHEST_ORDER + 1)):
            raise InputError(
                f"field_term must be None, False, True or an order up to {_HIGHEST_ORDER}."
            )
        if self.field_term and self.is_papers:
            raise InputError("The paper's method fits no field term. Use method='likelihood'.")
        if self.free_color_terms and self.is_papers:
            raise InputError(
                "The paper's method cannot fit colour terms: shrinking all stars to a point would "
                "fit best. Use method='likelihood'."
            )
        for name in () if self.is_papers else _PAPER_ONLY:
            if getattr(self, name) != getattr(FitOptions, name):
                raise InputError(f"{name} belongs to method='high2009'. Choose that too.")

    @property
    def is_papers(self) -> bool:
        """Whether the method is that of High et al. (2009)."""
        return self.method == "high2009"

    @property
    def snr_limit(self) -> float:
        """The least S/N in force."""
        if isinstance(self.min_snr, Mapping):
            return min(self.min_snr.values(), default=_LEAST_SNR[self.method])
        return _LEAST_SNR[self.method] if self.min_snr is None else self.min_snr

    @property
    def field_order(self) -> int | None:
        """The order of the field term: 0 for none, or None to let the stars decide."""
        if self.field_term is None:
            return None
        return 2 if self.field_term is True else int(self.field_term)

    def error_floors(self, bands: Sequence[str]) -> np.ndarray:
        """Give what is added in quadrature to each band's errors."""
        floor = self.error_floor
        return np.array(
            [floor.get(band, 0.0) if isinstance(floor, Mapping) else floor for band in bands]
        )


@dataclass(frozen=True)
class Model:
    """A locus and a camera, in every band of a fit and its anchor."""

    bands: tuple[str, ...]
    curve: Curve
    #: Each band's colour term, and its variance.
    terms: np.ndarray
    term_variances: np.ndarray
    #: Shape (bands, colours): picks the colour that each band's term multiplies.
    selector: np.ndarray
    pivots: np.ndarray
    #: The bands that are fitted after the others, so that their noise cannot reach them.
    late: tuple[int, ...] = ()
    #: The value of κ for each pair of bands that is held.
    held: Mapping[tuple[str, str], float] = field(default_factory=dict)
    #: The main bands that come from the user's camera, and so may have colour terms.
    uncalibrated: tuple[int, ...] = ()
    #: Each band's A/E(B-V), if the locus has them all.
    extinction: np.ndarray | None = None
    #: The bands whose colour terms are fitted.
    free_terms: tuple[int, ...] = ()
    #: The prior size of each, where it is not the estimator's.
    term_sizes: np.ndarray | None = None
    #: The errors of the held values.
    held_errors: Mapping[tuple[str, str], float] = field(default_factory=dict)
    #: How the locus follows the population, and the features of the field's direction.
    population: Population | None = None
    direction: np.ndarray | None = None
    #: What says how faint the stars are: a calibrated band, or else a known depth.
    anchor: int | None = None
    depth: Depth | None = None

    @property
    def main(self) -> list[int]:
        """The bands that are fitted together first."""
        return [index for index in range(len(self.bands)) if index not in self.late]

    @property
    def levers(self) -> np.ndarray:
        """The colour that each band's term multiplies, along the locus."""
        return self.curve.colors @ self.selector.T - self.pivots

    @property
    def main_bands(self) -> list[str]:
        """The names of the `main` bands."""
        return [self.bands[index] for index in self.main]

    @property
    def reddening(self) -> np.ndarray:
        """The change of the main colours for one unit of E(B-V), or typical ones if unknown."""
        if self.extinction is None:
            return np.geomspace(1.0, 0.4, len(self.main) - 1)
        return -np.diff(self.extinction[self.main])

    def with_free_terms(self, sizes: np.ndarray, pivots: np.ndarray) -> "Model":
        """Let the main bands' colour terms be fitted, with these prior sizes, about these colours.

        With the stars' median colours as pivots, κ stays the offset of a typical star.
        """
        moved = self.pivots.copy()
        for index, pivot in zip(self.main, pivots):
            if index in self.uncalibrated and abs(self.terms[index]) < _NO_TERM:
                moved[index] += pivot
        places = [self.main.index(index) for index in self.uncalibrated]
        return replace(self, pivots=moved, free_terms=self.uncalibrated, term_sizes=sizes[places])

    def seen(self, columns: Sequence[int]) -> Curve:
        """Give the locus as the camera sees it in some bands: with colour terms, but no κ."""
        curve = self.curve
        if self.terms.any():
            curve = curve._replace(
                magnitudes=curve.magnitudes + self.terms * self.levers,
                mode=curve.mode - self.terms * (np.diff(curve.mode, axis=1) @ self.selector.T),
            )
        return curve.select(columns)

    def free_directions(self) -> tuple[np.ndarray, np.ndarray]:
        """Give a κ of the main bands that has the held colours, and the directions left free."""
        size = len(self.main) - 1
        if not self.held:
            return np.zeros(size), np.eye(size)
        rows = self._held_rows()
        base = np.linalg.lstsq(rows, np.array(list(self.held.values())), rcond=None)[0]
        _, singular, axes = np.linalg.svd(rows)
        return base, axes[np.sum(singular > 1e-9) :].T

    def nodes(self, columns: Sequence[int]) -> Nodes:
        """Give the blobs along the locus as the camera sees it in some bands."""
        return Nodes.along(
            self.seen(columns), None if self.population is None else self.population.select(columns)
        )

    def sightline(self, columns: Sequence[int], every_band: np.ndarray) -> Sightline | None:
        """Say where stars fitted in ``columns`` lie; ``every_band`` holds all their magnitudes."""
        if self.population is None:
            return None
        to_r = np.zeros(len(self.bands))
        to_r[self.main] = self.population.select(self.main).to_r
        anchor = None
        if self.anchor is not None:
            r_less_band = self.curve.magnitudes @ to_r - self.curve.magnitudes[:, self.anchor]
            anchor = Anchor(every_band[:, self.anchor], r_less_band)
        return Sightline(to_r[columns], self.direction, self.depth, anchor)

    def with_locus(self, curve: Curve, population: Population | None) -> "Model":
        """Give the same camera and field with another locus."""
        return replace(self, curve=curve, population=population)

    def _held_rows(self) -> np.ndarray:
        """Give the map from the main bands' κ to the held colours."""
        bands = self.main_bands
        to_offsets = colors_to_magnitudes(np.eye(len(bands) - 1)).T
        return np.array(
            [to_offsets[bands.index(a)] - to_offsets[bands.index(b)] for a, b in self.held]
        )

    def held_covariance(self) -> np.ndarray:
        """Give what the held values' errors add to the covariance of the bands' offsets and terms."""
        jacobian = np.zeros((2 * len(self.bands), len(self.held)))
        if self.held_errors:
            jacobian[self.main] = colors_to_magnitudes(np.linalg.pinv(self._held_rows()).T).T
        return jacobian * [self.held_errors.get(pair, 0.0) ** 2 for pair in self.held] @ jacobian.T
