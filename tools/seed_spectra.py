"""A first spectrum for each point of the locus, from the dwarfs of Pickles (1998)."""

from pathlib import Path

import numpy as np
from astropy.table import Table

from slr_astropy.locus.stellar_locus import StellarLocus
from slr_astropy.locus.synthetic import (
    EDGES,
    WAVELENGTHS,
    Spectra,
    bin_weights,
    read_curve,
    synthesize,
)

FILTERS = [f"sdss2010-{band}" for band in "ugriz"] + [f"twomass-{b}" for b in ("J", "H", "Ks")]
#: AB less the catalogue's magnitude: SDSS's own offsets in u and z, and Vega for 2MASS
#: (Blanton & Roweis 2007).
TO_AB = np.array([-0.04, 0, 0, 0, 0.02, 0.91, 1.39, 1.85])
#: Vega's AB magnitudes in UBVRI (Blanton & Roweis 2007).
VEGA = dict(zip((f"bessell-{band}" for band in "UBVRI"), (0.79, -0.09, 0.02, 0.21, 0.45)))
VEGA |= dict(zip(FILTERS[5:], TO_AB[5:]))


def filter_weights(names: list[str]) -> np.ndarray:
    """Give the bin weights of speclite's filters."""
    return np.array([bin_weights(*read_curve(name, name), name) for name in names])


def binned_dwarfs(data: Path) -> dict[str, np.ndarray]:
    """Give the A to M dwarfs of solar metallicity, as AB magnitudes in each bin."""
    table = Table.read(data / "reference" / "pickles1998_dwarfs.fits")
    wavelength = np.array(table["wavelength"], float)
    bins = np.digitize(wavelength, EDGES)
    spectra = {}
    for name in (name for name in table.colnames if name[0] in "afgkm"):
        flux = np.array(table[name], float) * wavelength**2
        flux = np.interp(wavelength, wavelength[flux > 0], flux[flux > 0])
        mean = np.bincount(bins, flux) / np.maximum(np.bincount(bins), 1)
        spectra[name] = -2.5 * np.log10(mean[1 : len(EDGES)])
    return spectra


def warp(spectra: np.ndarray, weights: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Bend spectra, linearly between the bands' mean wavelengths, to the target magnitudes."""
    logs = np.log(WAVELENGTHS)
    basis = np.array([np.interp(logs, weights @ logs, row) for row in np.eye(len(weights))])
    for _ in range(30):
        spectra = spectra + (target - synthesize(spectra, weights)) @ basis
    return spectra


def seed_spectra(data: Path, locus: StellarLocus) -> Spectra:
    """Interpolate the dwarfs in g-i, and warp them to a ugrizJHK locus."""
    dwarfs, weights = binned_dwarfs(data), filter_weights(FILTERS)
    library = np.array(list(dwarfs.values()))
    magnitudes = synthesize(library, weights)
    library, color = library - magnitudes[:, 1:2], magnitudes[:, 1] - magnitudes[:, 3]
    start = []
    for own in locus.magnitudes[:, 1] - locus.magnitudes[:, 3]:
        # A local straight line averages over the library's own errors.
        reach = max(0.2, np.sort(np.abs(color - own))[2])
        start.append(
            np.polyfit(color - own, library, 1, w=np.exp(-(((color - own) / reach) ** 2) / 2))[1]
        )
    ridge = warp(np.array(start), weights, locus.magnitudes + TO_AB)
    mode = warp(ridge, weights, locus.magnitudes + locus.mode + TO_AB) - ridge
    vega = warp(dwarfs["a0v"], filter_weights(list(VEGA)), np.array(list(VEGA.values())))
    return Spectra(ridge, mode, vega, np.exp(weights @ np.log(WAVELENGTHS)))
