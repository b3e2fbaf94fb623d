"""How faint the stars really are, which says how poor in metals they are."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..locus.population import star_features
from ..support.robust import median
from .mixture import Nodes

#: The median r of a field's stars, before anything is known: its mean and spread.
_PRIOR = 18.3, 2.0
_GRID = np.arange(13.0, 23.1, 1.0)
#: Selection effects make any number of stars no more telling than this many.
_MOST_TELLING = 50
_MOST_ANCHOR_STARS = 100
#: The magnitudes at which the blobs' shares are tabulated.
_TABLE_STEP = 0.5
_TABLE = np.arange(13.5, 22.1, _TABLE_STEP)


class Depth(NamedTuple):
    """What is added to the stars' instrumental r to give their dereddened r, and its error."""

    zeropoint: float
    error: float
    is_known: bool
    #: The median r that it gives the stars.
    median: float = np.nan


class Anchor(NamedTuple):
    """One calibrated magnitude for each star (or NaN), and r less that band along the locus."""

    magnitudes: np.ndarray
    r_less_band: np.ndarray


@dataclass(frozen=True)
class Sightline:
    """What is known of where the stars of a fit lie in the Galaxy."""

    #: The weights that interpolate the stars' magnitudes to r.
    to_r: np.ndarray
    direction: np.ndarray | None
    depth: Depth | None = None
    anchor: Anchor | None = None

    def find_depth(
        self,
        r: np.ndarray,
        colors: np.ndarray,
        nodes: Nodes,
        sample: np.ndarray,
        nearest: np.ndarray,
    ) -> Depth:
        """Give the depth: as known, from the anchor, or from how many stars are red.

        Parameters
        ----------
        r, colors : `numpy.ndarray`
            Every star's instrumental r and colours.
        nodes : `Nodes`
            The blobs, placed on the stars.
        sample, nearest : `numpy.ndarray`
            Some stars on the locus, and the blob of each.
        """
        middle = float(median(r[sample]))
        if self.depth is not None:
            return self.depth._replace(median=middle + self.depth.zeropoint)
        if self.anchor is not None:
            rows = np.flatnonzero(np.isfinite(self.anchor.magnitudes))
            rows = rows[np.argsort(r[rows])][:: 1 + len(rows) // _MOST_ANCHOR_STARS]
            if len(rows):
                blobs = np.sum((colors[rows, None] - nodes.mean) ** 2, axis=2).argmin(axis=1)
                true = (
                    self.anchor.magnitudes[rows] + (nodes.kernel @ self.anchor.r_less_band)[blobs]
                )
                zeropoint = float(np.median(true - r[rows]))
                return Depth(zeropoint, 0.0, True, middle + zeropoint)
        return self._estimate(r[sample], nodes, nearest)

    def _estimate(self, r: np.ndarray, nodes: Nodes, nearest: np.ndarray) -> Depth:
        """Faint stars are more often M dwarfs, and their bluest are bluer: find the best depth."""
        middle = float(median(r))
        table = nodes.log_weights(star_features(_TABLE, self.direction))
        # Each star's place in the table, for each trial depth.
        place = np.clip(
            (r - middle + _GRID[:, None] - _TABLE[0]) / _TABLE_STEP, 0, len(_TABLE) - 1.001
        )
        below, share = place.astype(int), place % 1
        log_weights = table[nearest, below] * (1 - share) + table[nearest, below + 1] * share
        log_posterior = log_weights.sum(axis=1) / (1 + len(r) / _MOST_TELLING)
        log_posterior -= 0.5 * ((_GRID - _PRIOR[0]) / _PRIOR[1]) ** 2
        weight = np.exp(log_posterior - log_posterior.max())
        mean = weight @ _GRID / weight.sum()
        spread = np.sqrt(weight @ (_GRID - mean) ** 2 / weight.sum())
        return Depth(float(mean - middle), float(spread), False, float(mean))

    def features(self, magnitudes: np.ndarray, depth: Depth) -> np.ndarray:
        """Give what the population's model is to know of stars with these magnitudes."""
        return star_features(magnitudes @ self.to_r + depth.zeropoint, self.direction)
