"""Bands of any systems, side by side along one grid of points."""

from typing import NamedTuple

import numpy as np

#: A star's own departures from the locus agree over this span of log wavelength.
_COHERENCE = 0.25
#: Bands bluer than this, in Å, lie beyond the Balmer jump.
ULTRAVIOLET = 4000.0
#: What each unit of E(B-V) adds to the error of the locus, in mag, for giants, metals and the dust's own law.
_ERROR_PER_EBV = 0.025
_ULTRAVIOLET_PER_EBV = 0.2
#: R_V differs between sightlines by this much.
_RV_SCATTER = 0.25
#: How A/E(B-V) grows with R_V, against wavelength in Å (Cardelli, Clayton & Mathis 1989).
_RV_SLOPE = ((3600, 4400, 5500, 7000, 9000, 12500, 22000), (0.95, 1.0, 1.0, 0.87, 0.68, 0.40, 0.16))


class Axes(NamedTuple):
    """Some bands along one grid of points. Every array has the bands on its second or only axis."""

    #: All of shape (points, bands).
    magnitudes: np.ndarray
    mode: np.ndarray
    jitter: np.ndarray
    #: The extinction is ``dust * ebv + dust_curvature * ebv**2``.
    dust: np.ndarray
    dust_curvature: np.ndarray
    #: Shape (points, bands, features): the change with the population.
    drift: np.ndarray
    #: What the grid's points are, repeated for each band: their r on the scale of `magnitudes`,
    #: their g-i, their absolute r as dwarfs, which is NaN if it is not known, and how common they are.
    r: np.ndarray
    hue: np.ndarray
    main_sequence: np.ndarray
    density: np.ndarray
    wavelengths: np.ndarray
    #: The system and band of each, which is the same for one filter in a camera and a reference.
    names: np.ndarray
    #: The error of each band's locus, in mag.
    errors: np.ndarray

    def reddened(self, ebv: float) -> np.ndarray:
        """Give the magnitudes behind some dust."""
        return self.magnitudes + self.dust * ebv + self.dust_curvature * ebv**2

    def beside(self, other: "Axes") -> "Axes":
        """Give these bands, then the other's."""
        return Axes(
            *(np.concatenate(pair, axis=min(1, pair[0].ndim - 1)) for pair in zip(self, other))
        )

    def filters(self) -> np.ndarray:
        """Say which of the distinct filters each band is: (bands, filters)."""
        return np.equal.outer(self.names, np.unique(self.names)).astype(float)

    def scatter(self) -> np.ndarray:
        """Give the covariance of the jitter, which near bands share: (points, bands, bands)."""
        logs = np.log(self.wavelengths)
        return (
            self.jitter[:, :, None]
            * self.jitter[:, None]
            * np.exp(-np.abs(logs[:, None] - logs) / _COHERENCE)
        )

    def tie_errors(self, ebv: float) -> tuple[np.ndarray, np.ndarray]:
        """Give the error of each band's locus behind some dust: as a constant, and per mag of g-i."""
        per_ebv = np.where(self.is_ultraviolet, _ULTRAVIOLET_PER_EBV, _ERROR_PER_EBV)
        errors = np.hypot(self.errors, per_ebv * ebv)
        return errors, 1.2 * errors

    @property
    def is_ultraviolet(self) -> np.ndarray:
        """Which bands lie beyond the Balmer jump, where metals and gravity matter most."""
        return self.wavelengths < ULTRAVIOLET

    def law_error(self) -> np.ndarray:
        """Give how far each band's A/E(B-V) moves with a usual change of R_V."""
        return _RV_SCATTER * np.interp(self.wavelengths, *_RV_SLOPE)
