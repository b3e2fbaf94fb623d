"""Fit the main bands, then each late band, and keep one covariance for them all.

The unknowns are each band's offset ``a`` (so that κ is their difference) and its colour term.
"""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from ..catalog.bands import (
    TWOMASS_BANDS,
    canonical_band,
    color_names,
    colors_to_magnitudes,
    difference_matrix,
)
from ..catalog.columns import Photometry
from ..locus.core import StellarLocus
from ..transform.model import ColorTransform
from . import trust
from .likelihood import Problem, solve
from .mixture import Nodes
from .selection import Selection, select_stars
from .stages import Stage, fit_stage, instrumental_locus, response_to_held, term_levers

if TYPE_CHECKING:
    from .fitter import StellarLocusRegression


@dataclass
class Solver:
    """The state of one call to `StellarLocusRegression.fit`."""

    settings: "StellarLocusRegression"
    locus: StellarLocus
    #: Holds the colour terms, in every band of the fit and the anchor.
    transform: ColorTransform
    photometry: Photometry
    #: The photometry's magnitudes, less any dust removed on request.
    magnitudes: np.ndarray
    excluded: np.ndarray
    problems: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.bands, self.snr = self.transform.bands, self.settings.snr_limit
        self.offsets = np.zeros(len(self.bands))
        self.covariance = np.zeros((2 * len(self.bands), 2 * len(self.bands)))
        self.levers = term_levers(self.locus, self.transform)
        self.main = [index for index, band in enumerate(self.bands) if band not in self._late()]
        self.main_bands = [self.bands[index] for index in self.main]

    def _late(self) -> list[str]:
        """List the bands whose noise or metallicity must not reach the others."""
        settings = self.settings
        held = {band for pair in settings.held_colors for band in pair}
        late = [band for band in self.bands if band not in settings.bands]
        for band in settings.bands:
            infrared_anchor = band == settings.anchor and canonical_band(band) in TWOMASS_BANDS
            ultraviolet = band in ("u", "U") and settings.method == "likelihood"
            spare = len(self.bands) - len(late) > 3
            if (infrared_anchor or ultraviolet) and spare and band not in held:
                late.append(band)
        return late

    def _select(self, columns: list[int], needs: int | None = None) -> Selection:
        return select_stars(
            self.photometry,
            self.magnitudes,
            self.excluded,
            columns,
            self.snr,
            every_band=self.settings.method == "high2009",
            needs=needs,
        )

    def _allow_for_overstated_errors(
        self, stars: Selection, base: np.ndarray, directions: np.ndarray
    ) -> Selection:
        """Lower the S/N cut if it drops most stars, and their scatter shows them to be good."""
        if stars.rejected.get(f"S/N below {self.snr:g}", 0) <= len(stars.rows):
            return stars
        usual, self.snr = self.snr, self.snr / 6
        wide = self._select(self.main)
        nodes = Nodes.along(self._seen(self.main))
        scale = solve(Problem(wide.magnitudes, wide.errors, nodes, base, directions)).noise.scale
        self.snr = round(usual * scale, 1) if scale < 0.5 else usual
        return self._select(self.main)

    def _seen(self, columns: list[int]) -> StellarLocus:
        seen = instrumental_locus(self.locus, self.transform)
        if len(columns) == len(self.bands):
            return seen
        return seen.select([self.bands[column] for column in columns])

    def fit_main(self) -> tuple[Selection, Stage] | None:
        """Fit the main bands together; give None if all of κ is held."""
        main, names, size = self.main, self.main_bands, len(self.bands)
        base, directions = _free_directions(names, self.settings.held_colors)
        self.offsets[main] = colors_to_magnitudes(base)
        if not directions.size:
            return None
        stars = self._select(main)
        if self.settings.min_snr is None and self.settings.method == "likelihood":
            stars = self._allow_for_overstated_errors(stars, base, directions)
        free_terms = [
            place
            for place, band in enumerate(names)
            if self.settings.free_color_terms
            and canonical_band(band) not in TWOMASS_BANDS
            and band not in (self.settings.anchor, *self.settings.calibrated_bands)
        ]
        levers = self.levers[:, main]
        stage = fit_stage(
            self.settings, self._seen(main), stars, base, directions, levers, free_terms
        )

        n_free = directions.shape[1]
        gain = np.zeros((2 * size, len(stage.solution)))
        gain[main, :n_free] = colors_to_magnitudes(directions.T).T
        gain[[size + main[place] for place in free_terms], n_free + np.arange(len(free_terms))] = 1
        change = gain @ stage.solution
        self.offsets += change[:size]
        self.covariance = gain @ stage.covariance @ gain.T
        # The offsets are best known at the stars' mean colour, whatever the terms are.
        nearest = stage.posterior.peaks[0].derivatives.nearest[stage.used]
        share = np.bincount(nearest, minlength=len(stage.posterior.problem.nodes.mean)) + 1e-9
        mean_lever = share @ stage.posterior.problem.nodes.kernel @ self.levers / share.sum()
        if free_terms:
            self.transform.color_terms = self.transform.color_terms.value + change[size:]
            own = [*main, *(size + index for index in main)]
            places = np.searchsorted(np.cumsum(share) / share.sum(), [0.05, 0.5, 0.95])
            ends = stage.posterior.problem.nodes.kernel[places] @ levers
            self.problems += trust.check_free_terms(self.covariance[np.ix_(own, own)], ends, names)
        else:
            variances = [
                self.settings.terms.variance(band, airmass)
                for band, airmass in zip(self.bands, self.transform.airmass.value)
            ]
            gain = np.vstack([-np.diag(mean_lever * np.isin(range(size), main)), np.eye(size)])
            if not self.settings.held_colors:
                self.covariance += gain @ np.diag(variances) @ gain.T

        at_mean = (
            difference_matrix(len(main)) @ np.hstack([np.eye(size), np.diag(mean_lever)])[main]
        )
        errors = np.sqrt(np.maximum(np.diag(at_mean @ self.covariance @ at_mean.T), 0))
        self.problems += trust.find_problems(
            stage.posterior, stage.diagnostics, errors, color_names(names)
        )
        return stars, stage

    def fit_late(self) -> dict[str, int]:
        """Fit each late band with the main ones held; give the stars used in each."""
        counts, size = {}, len(self.bands)
        for index in sorted(set(range(size)) - set(self.main)):
            columns = sorted([*self.main, index])
            position, difference = columns.index(index), difference_matrix(len(columns))
            stage = fit_stage(
                self.settings,
                self._seen(columns),
                self._select(columns, needs=index),
                difference @ self.offsets[columns],
                difference[:, [position]],
            )
            self.offsets[index] = stage.solution[0]
            response = np.zeros(2 * size)
            response[[*columns, *(size + column for column in columns)]] = response_to_held(
                stage, position, self.levers[:, columns]
            )
            shared = self.covariance @ response
            self.covariance[index] = self.covariance[:, index] = shared
            self.covariance[index, index] = response @ shared + stage.covariance[0, 0]
            counts[self.bands[index]] = int(stage.used.sum())
            error = float(np.sqrt(stage.covariance[0, 0]))
            self.problems += trust.check_late_band(self.bands[index], stage.diagnostics, error)
        return counts


def _free_directions(
    bands: list[str], held: dict[tuple[str, str], float]
) -> tuple[np.ndarray, np.ndarray]:
    """Give a κ that has the held colours, and the directions that leave them alone."""
    size = len(bands) - 1
    if not held:
        return np.zeros(size), np.eye(size)
    to_offsets = colors_to_magnitudes(np.eye(size)).T
    rows = np.array([to_offsets[bands.index(a)] - to_offsets[bands.index(b)] for a, b in held])
    base = np.linalg.lstsq(rows, np.array(list(held.values())), rcond=None)[0]
    _, singular, axes = np.linalg.svd(rows)
    return base, axes[np.sum(singular > 1e-9) :].T
