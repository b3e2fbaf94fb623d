"""What the scripts that compute the package's data share."""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from slr_astropy.locus.core import StellarLocus
from slr_astropy.locus.storage import DATA_FOLDER

#: A/E(B-V) for the SFD map (Schlafly & Finkbeiner 2011, R_V = 3.1).
SDSS_EXTINCTION = dict(zip("ugrizJHK", (4.239, 3.303, 2.285, 1.698, 1.263, 0.709, 0.449, 0.302)))


def data_folder(description: str | None) -> Path:
    """Read the data folder from the command line."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="the folder that holds stars/ and reference/")
    return parser.parse_args().data


def install(locus: StellarLocus) -> None:
    """Write a locus into the package, rounded to 0.01 mmag."""
    names = ("magnitudes", "jitter", "mode", "density")
    rounded = {name: np.round(getattr(locus, name), 5) + 0.0 for name in names}
    replace(locus, **rounded).write(DATA_FOLDER / f"{locus.name}.ecsv", overwrite=True)
    print(f"wrote {locus!r}")
