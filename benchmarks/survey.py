"""Measure how a survey's time and memory grow with its rows and shrink with its workers."""

import resource
import time
from collections.abc import Iterator
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy_healpix import healpix_to_lonlat
from shared import SpeedRow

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


def run(paths: list[Path], workers: int, output: Path) -> tuple[float, float]:
    """Time one run, with the start of its workers, and give their peak memory."""
    start = time.perf_counter()
    with process_pool(workers, workers) as pool:
        calibrate_survey(paths, executor=pool, output=output)
        return time.perf_counter() - start, pool.submit(peak_megabytes).result()


def time_surveys(folder: Path) -> Iterator[SpeedRow]:
    """Time a survey with more rows, and with fewer workers."""
    files = [folder / f"part{number}.fits" for number in range(4)]
    with process_pool(2, 2) as writers:
        list(writers.map(write_file, files, range(4)))
    small, large, alone = (
        run(files[:count], workers, folder / f"out-{count}-{workers}")
        for count, workers in ((1, 2), (4, 2), (1, 1))
    )
    for title, against, (elapsed, peak), other in (
        ("a million rows, on two workers", "one worker", small, alone),
        ("four million", "one million", large, small),
    ):
        yield (
            f"A survey of {title}",
            against,
            f"{elapsed / other[0]:.2f}",
            f"{elapsed:.0f} s, {peak:.0f} MB in a worker",
        )
