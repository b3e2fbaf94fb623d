"""Time the whole command on long tables in each format, and measure its peak memory."""

import sys
import tempfile
from pathlib import Path

from shared import measure_process

from slr_astropy import write_catalog
from slr_astropy.simulate import simulate_catalog

#: From which format, and to which.
TRIPS = [("fits", "fits"), ("csv", "fits"), ("ecsv", "fits"), ("vot", "fits")]
TRIPS += [("fits", "csv"), ("fits", "ecsv"), ("fits", "vot")]


def main(folder: Path) -> None:
    """Print the seconds and megabytes of each trip, and its ratio to that from FITS to FITS."""
    for rows in (100_000, 1_000_000):
        table, plain = simulate_catalog(rows), None
        for source, target in TRIPS:
            path, output = folder / f"{rows}.{source}", folder / f"out.{target}"
            if not path.exists():
                write_catalog(table, path)
            words = ["calibrate", str(path), "-o", str(output), "--overwrite", "-q"]
            elapsed, peak = measure_process([sys.executable, "-m", "slr_astropy", *words])
            plain = plain or elapsed
            print(
                f"{rows:>9,} rows, {source} to {target}: {elapsed:.1f} s "
                f"({elapsed / plain:.1f} times FITS), {peak:.0f} MB"
            )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
