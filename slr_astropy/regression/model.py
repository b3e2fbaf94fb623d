"""What a fit assumes, and how it is to be made."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace

import numpy as np

from ..errors import InputError
from ..locus.curve import Curve
from ..locus.population import Population
from ..photometry.bands import colors_to_magnitudes
from .depth import Anchor, Depth, Sightline
from .nodes import Nodes

#: Each method's own least signal-to-noise ratio.
_LEAST_SNR = {"likelihood": 7.0, "high2009": 10.0}
_MAX_RESAMPLES = 100_000
_PAPER_ONLY = ("weighted", "clip_distance", "clip_sigma", "error_floor")
_HIGHEST_ORDER = 6


@dataclass(frozen=True, kw_only=True)
class Estimator:
    """The settings of the method; `~slr_astropy.StellarLocusRegression` describes each."""

    method: str = "likelihood"
    n_bootstrap: int | None = None
    seed: int = 0
    min_snr: float | Mapping[str, float] | None = None
    color_term_prior: float = 0.1
    field_term: bool | int | None = None
    weighted: bool = False
    clip_distance: float = 1.0
    clip_sigma: float = 6.0
    error_floor: float | Mapping[str, float] = 0.0
    progress: bool = False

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
        for part in fields(self):
            changed = getattr(self, part.name) != part.default
            if part.name in _PAPER_ONLY and changed and not self.is_papers:
                raise InputError(f"{part.name} belongs to method='high2009'. Choose that too.")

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

    def error_floors(self, bands: Sequence[str]) -> np.ndarray:
        """Give what is added in quadrature to each band's errors."""
        floor = self.error_floor
        return np.array(
            [floor.get(band, 0.0) if isinstance(floor, Mapping) else floor for band in bands]
        )

    @property
    def field_order(self) -> int | None:
        """The order of the field term: 0 for none, or None to let the stars decide."""
        if self.field_term is None:
            return None
        return 2 if self.field_term is True else int(self.field_term)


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
        bands = [self.bands[index] for index in self.main]
        to_offsets = colors_to_magnitudes(np.eye(len(bands) - 1)).T
        return np.array(
            [to_offsets[bands.index(a)] - to_offsets[bands.index(b)] for a, b in self.held]
        )

    def held_covariance(self) -> np.ndarray:
        """Give what the held values' errors add to the covariance of the bands' offsets and terms."""
        gain = np.zeros((2 * len(self.bands), len(self.held)))
        if self.held_errors:
            gain[self.main] = colors_to_magnitudes(np.linalg.pinv(self._held_rows()).T).T
        return gain * [self.held_errors.get(pair, 0.0) ** 2 for pair in self.held] @ gain.T
