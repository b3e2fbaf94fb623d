"""A first spectrum for each point of the locus, from the dwarfs of Pickles (1998)."""

from pathlib import Path

import numpy as np
from astropy.table import Table

from slr_astropy.locus.stellar_locus import ENDS, StellarLocus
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


def binned_dwarfs(data: Path, types: str = "afgkm") -> dict[str, np.ndarray]:
    """Give the dwarfs of some spectral types and of solar metallicity, as AB magnitudes in each bin."""
    table = Table.read(data / "reference" / "pickles1998_dwarfs.fits")
    wavelength = np.array(table["wavelength"], float)
    bins = np.digitize(wavelength, EDGES)
    spectra = {}
    for name in (name for name in table.colnames if name[0] in types):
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


def with_rare_stars(data: Path, spectra: Spectra) -> Spectra:
    """Continue the spectra to the O stars with Pickles's, and to the late M dwarfs in a straight line."""
    weights, ridge = filter_weights(FILTERS), spectra.ridge
    library = np.array(list(binned_dwarfs(data, "obaf").values()))
    magnitudes, first = synthesize(library, weights), synthesize(ridge[0], weights)
    library, color = library - magnitudes[:, 1:2], magnitudes[:, 1] - magnitudes[:, 3]
    steps = np.linspace(color.min() - 0.04, first[1] - first[3], ENDS[0] + 1)
    hot = np.array(
        [
            np.polyfit(color - step, library, 1, w=np.exp(-(((color - step) / 0.15) ** 2) / 2))[1]
            for step in steps
        ]
    )
    # The ridge ends in metal-poor F stars, and passes to the library's solar A stars.
    join = np.exp(-(((steps[:-1] - steps[-1]) / 0.25) ** 2))[:, None]
    hot = hot[:-1] + first[1] + join * (ridge[0] - first[1] - hot[-1])
    cool = ridge[-1] + np.arange(1, ENDS[1] + 1)[:, None] * (ridge[-1] - ridge[-9]) / 8
    return spectra._replace(
        ridge=np.vstack([hot, ridge, cool]), mode=np.pad(spectra.mode, (ENDS, (0, 0)), mode="edge")
    )
