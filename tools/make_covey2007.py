"""Compute the locus of High et al. (2009) from the table of Covey et al. (2007)."""

from pathlib import Path

import numpy as np
from astropy.table import Table
from common import SDSS_EXTINCTION, data_folder, install
from scipy.ndimage import uniform_filter1d

from slr_astropy.columns.bands import color_names, colors_to_magnitudes
from slr_astropy.locus.stellar_locus import StellarLocus

BANDS = tuple("ugrizJHK")
BOXCAR_ROWS = 11


def smoothed_table(data: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give the colours, their dispersions and the star counts, after the paper's boxcar."""
    table = Table.read(data / "reference" / "covey2007_table.txt", format="ascii.cds")

    def smooth(names: list[str]) -> np.ndarray:
        values = np.column_stack([table[name] for name in names]).astype(float)
        return uniform_filter1d(values, BOXCAR_ROWS, axis=0, mode="nearest")

    names = color_names(BANDS)
    return smooth(names), smooth([f"e_{name}" for name in names]), smooth(["Num"])[:, 0]


def main() -> None:
    """Smooth the table, cut it to the paper's range and install it."""
    colors, dispersions, counts = smoothed_table(data_folder(__doc__))
    keep = (colors[:, 2] >= 0.1) & (colors[:, 2] <= 1.9)
    # Two bands share each colour's variance; a band takes the smaller of its two shares.
    padded = np.pad(dispersions[keep], ((0, 0), (1, 1)), constant_values=np.inf)
    jitter = np.minimum(padded[:, :-1], padded[:, 1:]) / np.sqrt(2)
    # What is left in g-r is the spread of the M dwarfs, and in u-g that of metallicity.
    mode = np.zeros_like(jitter)
    mode[:, 1] = np.sqrt(np.maximum(dispersions[keep, 1] ** 2 - 2 * jitter[:, 2] ** 2, 0))
    jitter[:, 1] = jitter[:, 2]
    jitter[:, 0] = dispersions[keep, 0]
    meta = {
        "description": "SDSS and 2MASS, not dereddened: the locus of High et al. (2009)",
        "sources": ["Covey et al. 2007, AJ 134, 2398, table of median colours"],
        "method": "tools/make_covey2007.py: 11-row boxcar in g-i, cut to 0.1 <= r-i <= 1.9",
        "system": "sdss",
        "checked": "on real SDSS stars",
        # Its stars keep their own dust, which moves every fit by about this much.
        "systematic_floor": 0.02,
    }
    density = counts[keep] / counts[keep].sum()
    magnitudes = colors_to_magnitudes(colors[keep])
    install(
        StellarLocus("covey2007", BANDS, magnitudes, jitter, mode, density, SDSS_EXTINCTION, meta)
    )


if __name__ == "__main__":
    main()
