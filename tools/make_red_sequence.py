"""Fit the built-in red sequence to SDSS galaxies with spectra."""

from dataclasses import replace

import numpy as np
from astropy.table import Table, vstack
from common import data_folder
from scipy.ndimage import gaussian_filter1d

from slr_astropy.clusters.relation import BUILT_IN, RedSequence

RANGE = (0.05, 0.45)
#: Midway between the bands of u-g, g-r, r-i and i-z, in Å.
COLOR_WAVELENGTHS = np.array([4080, 5380, 6790, 8180])


def passive(galaxies: Table, centrals: RedSequence) -> Table:
    """Keep the galaxies whose g-r is near the centrals', and whose u-r shows no young stars."""
    expected = centrals.at("colors", np.array(galaxies["z_spec"]))[:, 0]
    near = np.abs(galaxies["g"] - galaxies["r"] - expected + 0.03) < 0.15
    return galaxies[near & (galaxies["u"] - galaxies["r"] > 2.5) & (galaxies["z_spec"] > 0.03)]


def main() -> None:
    """Take colours from the centrals, and the slope and the lowest redshifts from all."""
    folder = data_folder(__doc__) / "clusters"
    centrals = Table.read(folder / "train_centrals.ecsv")
    first = RedSequence.fit(centrals, redshift_range=RANGE)
    main_sample = passive(Table.read(folder / "train_main_sample.fits"), first)
    both = RedSequence.fit(vstack([centrals, main_sample], "inner"), redshift_range=RANGE)

    # Centrals span too little in magnitude to give the slope; the main sample does, nearby.
    z = first.redshifts[:, None]
    low = RedSequence.fit(main_sample, bands="ugriz", redshift_range=(0.07, 0.13))
    # A colour at a higher redshift has the slope of the same rest wavelengths at z = 0.1.
    rest = np.log(COLOR_WAVELENGTHS[1:] * 1.1 / (1 + z))
    slopes = np.interp(rest, np.log(COLOR_WAVELENGTHS), low.slopes.mean(axis=0))
    nearby = both.colors + slopes * (first.magnitude - both.magnitude)[:, None]
    share = np.clip((0.13 - z) / 0.05, 0, 1)
    arrays = {
        "magnitude": gaussian_filter1d(first.magnitude, 1, mode="nearest"),
        "colors": share * nearby + (1 - share) * first.colors,
        "slopes": slopes,
        "scatter": gaussian_filter1d(both.scatter, 8, axis=0, mode="nearest"),
    }
    meta = {
        "sources": [
            "SDSS model magnitudes of cluster centrals with spectra (redMaPPer; GAMA)",
            "SDSS main-sample galaxies (mgckind/MLZ)",
        ],
        "method": "tools/make_red_sequence.py: robust local regression on redshift and magnitude",
    }
    rounded = {name: values.round(4) for name, values in arrays.items()}
    replace(first, meta=meta, **rounded).write(BUILT_IN, overwrite=True)


if __name__ == "__main__":
    main()
