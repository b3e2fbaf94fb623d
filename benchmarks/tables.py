"""Time the whole command on long tables in each format, and measure its peak memory."""

import sys
from collections.abc import Iterator
from pathlib import Path

from shared import SpeedRow, measure_process

from slr_astropy import write_catalog
from slr_astropy.simulate import simulate_catalog

#: From which format, and to which.
TRIPS = [("csv", "fits"), ("vot", "fits"), ("fits", "ecsv")]


def time_tables(folder: Path) -> Iterator[SpeedRow]:
    """Time each trip of a million rows, against that from FITS to FITS."""
    table = simulate_catalog(1_000_000)

    def trip(source: str, target: str) -> tuple[float, float]:
        path, output = folder / f"long.{source}", folder / f"out.{target}"
        if not path.exists():
            write_catalog(table, path)
        words = ["calibrate", str(path), "-o", str(output), "--overwrite", "-q"]
        return measure_process([sys.executable, "-m", "slr_astropy", *words])

    plain = trip("fits", "fits")[0]
    for source, target in TRIPS:
        elapsed, peak = trip(source, target)
        yield (
            f"The command on a million rows, from .{source} to .{target}",
            "from .fits to .fits",
            f"{elapsed / plain:.1f}",
            f"{elapsed:.0f} s, {peak:.0f} MB",
        )
