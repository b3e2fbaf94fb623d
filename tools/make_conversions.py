"""Compute how the red sequence's colours differ between SDSS and every other griz system.

The light of a passive galaxy is nearly that of a K star. That spectrum is redshifted, bent until
it has the red sequence's SDSS colours, and seen through the other filters.
"""

from pathlib import Path

import numpy as np
from common import data_folder, write_data
from seed_spectra import TO_AB, binned_dwarfs, warp
from systems import SYSTEMS

from slr_astropy import RedSequence
from slr_astropy.clusters.relation import CONVERSIONS
from slr_astropy.columns.bands import colors_to_magnitudes
from slr_astropy.locus.synthetic import WAVELENGTHS, bin_weights, read_curve, synthesize
from slr_astropy.support.stored import Stored

#: The spread of the answer between these spectra is part of its error.
_TEMPLATES = ("g8v", "k0v", "k2v", "k4v")
#: What the filter curves and the systems' zeropoints leave, in mag.
_FLOOR = 0.01


def weights_of(data: Path, name: str) -> np.ndarray:
    """Give the bin weights of those of griz that a system has."""
    filters = [SYSTEMS[name].filters[band] for band in "griz" if band in SYSTEMS[name].filters]
    sources = [data / "filters" / own if own.endswith(".txt") else own for own in filters]
    return np.array([bin_weights(*read_curve(source, name), name) for source in sources])


def main() -> None:
    """Write each system's magnitudes less SDSS's, at the relation's redshifts."""
    data, relation = data_folder(__doc__), RedSequence.default()
    dwarfs, sdss, logs = binned_dwarfs(data), weights_of(data, "sdss"), np.log(WAVELENGTHS)
    magnitudes = colors_to_magnitudes(relation.colors)
    spectra = np.array(
        [
            warp(
                np.array(
                    [np.interp(logs - np.log1p(z), logs, dwarfs[name]) for z in relation.redshifts]
                ),
                sdss,
                magnitudes + TO_AB[1:5],
            )
            for name in _TEMPLATES
        ]
    )
    content: Stored = {
        "sources": ["Pickles 1998, PASP 110, 863"],
        "method": "tools/make_conversions.py: K-star spectra, redshifted and warped to the red sequence",
    }
    for name, system in SYSTEMS.items():
        if name != "sdss" and "g" in system.filters:
            weights = weights_of(data, name)
            changes = synthesize(spectra, weights) - magnitudes[:, : len(weights)]
            spread = np.sqrt(np.diff(changes, axis=2).var(axis=0, ddof=1).mean(axis=0))
            content[name] = {
                "offsets": changes.mean(axis=0).round(4),
                "errors": np.hypot(spread, _FLOOR).round(4),
            }
    write_data(content, CONVERSIONS)


if __name__ == "__main__":
    main()
