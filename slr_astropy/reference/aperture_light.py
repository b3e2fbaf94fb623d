"""How much of its neighbours' light is measured with a star, for an aperture of a given size."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

#: A neighbour is left out where less than this share of its light is counted: 1 mmag, if it is as
#: bright as the star.
_LEAST_SHARE = 1e-3
#: Rings begin at this radius in arcseconds, well within any aperture.
_INNERMOST_RING = 0.4
#: Each ring's radius is this many times that of the one inside it, so no distance moves by over 1%.
RING_STEP = 1.02


class Aperture(NamedTuple):
    """The share of a neighbour's light that is measured with a star, by its distance."""

    #: The distance at which that is a half, in arcseconds.
    radius: float
    #: 2 is the Gaussian of PSF photometry, and a large number the edge of a wide circle.
    sharpness: float
    #: Whether it holds the neighbours that have a row of their own in the field, too.
    holds_listed: bool

    def share(self, distances: np.ndarray) -> np.ndarray:
        """Give the share of a neighbour's light, 2^-(distance / radius)^sharpness."""
        return 0.5 ** ((distances / self.radius) ** self.sharpness)

    @property
    def reach(self) -> float:
        """The distance beyond which no neighbour matters, in arcseconds."""
        return self.radius * float(-np.log2(_LEAST_SHARE)) ** (1 / self.sharpness)


class Neighbours(NamedTuple):
    """The reference's sources near some stars. A flux of one is the reference's magnitude zero."""

    #: How far they were looked for, in arcseconds.
    within: float
    #: Shape (stars, reference's bands).
    star_fluxes: np.ndarray
    #: For each pair: which star, how far from it, and the neighbour's flux in each band.
    stars: np.ndarray
    distances: np.ndarray
    fluxes: np.ndarray
    #: Whether the neighbour belongs to another of the field's sources.
    is_listed: np.ndarray

    def flux_in(self, aperture: Aperture) -> np.ndarray:
        """Give the neighbours' flux in each star's aperture, with shape (stars, bands)."""
        shares = aperture.share(self.distances)
        if not aperture.holds_listed:
            shares[self.is_listed] = 0
        n_stars = len(self.star_fluxes)
        sums = [np.bincount(self.stars, shares * fluxes, n_stars) for fluxes in self.fluxes.T]
        return np.column_stack(sums)

    def added_in_each(self, apertures: Sequence[Aperture], band: int) -> np.ndarray:
        """Give how much brighter they make each star in one band, in mag; shape (stars, apertures).

        The light is first summed in narrow rings, so that each aperture need not visit every pair.
        """
        steps = np.log(np.maximum(self.distances / _INNERMOST_RING, 1)) / np.log(RING_STEP)
        rings = np.rint(steps).astype(int)
        n_rings = rings.max(initial=0) + 1
        ring_radii = _INNERMOST_RING * RING_STEP ** np.arange(n_rings)

        cells = self.stars * n_rings + rings
        n_cells = len(self.star_fluxes) * n_rings
        fluxes = self.fluxes[:, band]
        unlisted = np.bincount(cells, fluxes * ~self.is_listed, n_cells).reshape(-1, n_rings)
        listed = np.bincount(cells, fluxes * self.is_listed, n_cells).reshape(-1, n_rings)

        shares = np.column_stack([aperture.share(ring_radii) for aperture in apertures])
        holds_listed = np.array([aperture.holds_listed for aperture in apertures])
        in_aperture = unlisted @ shares + (listed @ shares) * holds_listed
        return brightening(in_aperture, self.star_fluxes[:, [band]])


def brightening(extra_flux: np.ndarray, own_flux: np.ndarray) -> np.ndarray:
    """Give how much brighter a star seems for some extra flux, in mag."""
    return 2.5 * np.log10(1 + extra_flux / own_flux)
