"""A first ugrizJHK locus, from Stripe 82. It sets the points and widths of all built-in loci."""

from pathlib import Path

import numpy as np
from astropy.table import Table
from common import SDSS_EXTINCTION
from make_covey2007 import smoothed_table
from scipy.interpolate import make_smoothing_spline
from scipy.spatial import cKDTree

from slr_astropy.columns.magnitudes import read_photometry
from slr_astropy.locus.empirical import fit_curve
from slr_astropy.locus.stellar_locus import StellarLocus

BANDS = tuple("ugrizJHK")
OPTICAL = slice(1, 5)


def dereddened(table: Table, bands: str) -> tuple[np.ndarray, np.ndarray]:
    """Give a field's magnitudes, less each star's SFD extinction, and their errors."""
    photometry = read_photometry(table, bands)
    dust = np.outer(table["ebv"], [SDSS_EXTINCTION[band] for band in bands])
    return photometry.magnitudes - dust, photometry.errors


def optical_locus(stripe82: Table) -> StellarLocus:
    """Fit griz to stars that are neither saturated nor near the catalogue's limit of r = 21."""
    magnitudes, errors = dereddened(stripe82, "griz")
    g, r, i, _ = magnitudes.T
    # Bluer than g-i = 0.2 are quasars and white dwarfs. A cut in g would bias the M dwarfs.
    keep = (r > 14.5) & (r < 20) & (i > 14.3) & (g - i > 0.2) & (errors.max(axis=1) < 0.5)
    return StellarLocus("sdss", "griz", *fit_curve(magnitudes[keep], errors[keep], (g - i)[keep]))


def trend(order: np.ndarray, values: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Smooth values against colour, and continue the ends in a straight line."""
    spline = make_smoothing_spline(order, values, lam=2e-3)
    inside = np.clip(at, order[0], order[-1])
    return spline(inside) + spline.derivative()(inside) * (at - inside)


def ultraviolet(
    stripe82: Table, optical: StellarLocus
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give u-g, its jitter and its share of the mode, from stars bright enough in g to have u."""
    magnitudes, errors = dereddened(stripe82, "ugriz")
    colors = -np.diff(magnitudes, axis=1)
    distance, nearest = cKDTree(optical.colors).query(colors[:, 1:])
    # The cut is on g, so that u's own noise plays no part in it.
    keep = (magnitudes[:, 1] > 14.5) & (magnitudes[:, 1] < 19.5) & (distance < 0.15)
    order = optical.colors[:, :2].sum(axis=1)
    mode = -np.diff(optical.mode, axis=1)[nearest]
    along = np.sum((colors[:, 1:] - optical.colors[nearest]) * mode, axis=1) / np.sum(
        mode**2, axis=1
    )
    rows = []
    for start in range(4, len(order), 4):
        own = keep & (nearest >= start) & (nearest < start + 4) & (errors[:, 0] < 1)
        if own.sum() >= 25:
            low, middle, high = np.percentile(colors[own, 0], [16, 50, 84])
            close = own & (np.abs(colors[:, 0] - middle) < 1.5 * (high - low))
            slope = np.polyfit(along[close], colors[close, 0], 1)[0]
            jitter = np.sqrt(max(((high - low) / 2) ** 2 - slope**2, 0.03**2))
            rows.append((np.median(order[nearest[own]]), middle, jitter, slope))
    place, middle, jitter, slope = np.transpose(rows)
    inside = np.clip(order, place[0], place[-1])
    return tuple(trend(place, values, inside) for values in (middle, jitter, slope))


def infrared(data: Path, optical: StellarLocus) -> np.ndarray:
    """Give z-J, J-H and H-K from Covey's table, with its dust removed.

    That is the reddening which best lays Covey's gri locus on ours; z is left out, since the
    two differ there in zeropoint.
    """
    colors, _, _ = smoothed_table(data)
    colors = colors[(colors[:, 2] > 0.1) & (colors[:, 2] < 1.7)]
    reddening = -np.diff([SDSS_EXTINCTION[band] for band in BANDS])
    points = np.arange(len(optical.density))
    fine = np.linspace(0, points[-1], 3000)
    curve = cKDTree(np.column_stack([np.interp(fine, points, c) for c in optical.colors.T[:2]]))
    trials = np.linspace(0, 0.06, 61)
    misfit = [np.sum(curve.query((colors - e * reddening)[:, 1:3])[0] ** 2) for e in trials]
    ebv = float(trials[np.argmin(misfit)])
    colors = colors - ebv * reddening
    order, own_order = colors[:, 1:3].sum(axis=1), optical.colors[:, :2].sum(axis=1)
    # i-J, not z-J, carries over, so that the two loci's zeropoints in z need not agree.
    i_j, j_h, h_k = (
        trend(order, c, own_order) for c in (colors[:, 3:5].sum(axis=1), *colors.T[5:])
    )
    return np.column_stack([i_j - optical.colors[:, 2], j_h, h_k])


def seed_locus(data: Path) -> StellarLocus:
    """Put the optical, ultraviolet and infrared parts together."""
    stripe82 = Table.read(data / "stars" / "sdss_stripe82.fits")
    optical = optical_locus(stripe82)
    u_g, u_jitter, u_mode = ultraviolet(stripe82, optical)
    infrared_colors = infrared(data, optical)
    magnitudes, jitter, mode = np.zeros((3, len(u_g), len(BANDS)))
    magnitudes[:, OPTICAL], magnitudes[:, 0] = optical.magnitudes, u_g
    magnitudes[:, 5:] = optical.magnitudes[:, 3:] - np.cumsum(infrared_colors, axis=1)
    # Covey's infrared dispersions are mostly 2MASS's noise; 0.02 mag is about what is left.
    jitter[:, OPTICAL], jitter[:, 0], jitter[:, 5:] = optical.jitter, u_jitter, 0.02
    mode[:, OPTICAL], mode[:, 0], mode[:, 5:] = optical.mode, u_mode, optical.mode[:, 3:]
    return StellarLocus("sdss", BANDS, magnitudes, jitter, mode, optical.density, SDSS_EXTINCTION)
