"""Measure how a survey's time and memory grow with its rows and shrink with its workers."""

import resource
import tempfile
import time
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy_healpix import healpix_to_lonlat

from slr_astropy import calibrate_survey, write_catalog
from slr_astropy.simulate import simulate_catalog
from slr_astropy.support.workers import process_pool

ROWS_PER_FILE, ROWS_PER_TILE = 1_000_000, 2000


def write_file(path: Path, number: int) -> None:
    """Write a million stars, in their own tiles."""
    table, rng = simulate_catalog(ROWS_PER_FILE, seed=number), np.random.default_rng(number)
    table.remove_columns([f"true_{band}" for band in "griz"])
    tiles = 512 * number + rng.integers(ROWS_PER_FILE // ROWS_PER_TILE, size=len(table))
    within = {name: rng.uniform(0.01, 0.99, len(table)) for name in ("dx", "dy")}
    place = healpix_to_lonlat(tiles, 128, order="nested", **within)
    table["ra"], table["dec"] = (angle.deg * u.deg for angle in place)
    write_catalog(table, path)


def peak_megabytes() -> float:
    """Give this process's peak memory."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def run(paths: list[Path], workers: int, output: Path) -> float:
    """Time one run, with the start of its workers, and print their peak memory."""
    start = time.perf_counter()
    with process_pool(workers, workers) as pool:
        calibrate_survey(paths, executor=pool, output=output)
        elapsed, peak = time.perf_counter() - start, pool.submit(peak_megabytes).result()
    print(
        f"{len(paths)} million rows, {workers} workers: {elapsed:.1f} s, {peak:.0f} MB in a worker"
    )
    return elapsed


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        files = [Path(name) / f"{number}.fits" for number in range(10)]
        with process_pool(2, 2) as writers:
            list(writers.map(write_file, files, range(10)))
        small, large, alone = (
            run(files[:count], workers, Path(name) / f"out-{count}-{workers}")
            for count, workers in ((1, 2), (10, 2), (1, 1))
        )
    print(f"10 times the rows take {large / small:.1f} times as long")
    print(f"on a million rows, two workers are {alone / small:.2f} times as fast as one")
