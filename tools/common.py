"""What the scripts that compute the package's data share."""

import argparse
import json
from dataclasses import replace
from pathlib import Path

import numpy as np

from slr_astropy import StellarLocus
from slr_astropy.locus.curve import DATA_FOLDER
from slr_astropy.support.stored import Stored, plain

#: A/E(B-V) for the SFD map (Schlafly & Finkbeiner 2011, R_V = 3.1).
SDSS_EXTINCTION = dict(zip("ugrizJHK", (4.239, 3.303, 2.285, 1.698, 1.263, 0.709, 0.449, 0.302)))


def data_folder(description: str | None) -> Path:
    """Read the data folder from the command line."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="the folder of real data")
    return parser.parse_args().data


def write_data(content: Stored, path: Path) -> None:
    """Write JSON with one entry on each line."""
    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in plain(content).items()]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def install(locus: StellarLocus, folder: Path = DATA_FOLDER / "loci") -> None:
    """Write a locus into the package, rounded to 0.1 mmag."""
    digits = {"magnitudes": 4, "jitter": 4, "mode": 4, "density": 6}
    rounded = {name: np.round(getattr(locus, name), n) + 0.0 for name, n in digits.items()}
    write_data(replace(locus, **rounded).to_dict(), folder / f"{locus.name}.json")
