"""Time the default fit against the paper's recipe in plain NumPy, as ratios in one run."""

import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
from astropy.table import Table
from scipy.optimize import minimize
from shared import data_folder

from slr_astropy import StellarLocus, StellarLocusRegression
from slr_astropy.simulate import simulate_catalog


def baseline(colors: np.ndarray, errors: np.ndarray, locus: np.ndarray) -> np.ndarray:
    """Fit as the paper does: all star-to-locus distances, Nelder-Mead, two passes."""

    def offsets(kappa: np.ndarray, rows: np.ndarray) -> np.ndarray:
        every = colors[rows, None] - kappa - locus
        return every[np.arange(len(rows)), np.sum(every**2, axis=2).argmin(axis=1)]

    def fit(start: np.ndarray, rows: np.ndarray) -> np.ndarray:
        def total(kappa: np.ndarray) -> float:
            return np.linalg.norm(offsets(kappa, rows), axis=1).sum()

        return minimize(total, start, method="Nelder-Mead").x

    rows = np.arange(len(colors))
    first = fit(np.median(colors, axis=0) - np.median(locus, axis=0), rows)
    miss = offsets(first, rows)
    distance = np.linalg.norm(miss, axis=1)
    error = np.sqrt(np.sum((errors * miss / distance[:, None]) ** 2, axis=1) + 0.005**2)
    return fit(first, rows[(distance < 1) & (distance < 6 * error)])


def seconds(task: Callable[[], object], repeats: int) -> float:
    """Give the median time of a task."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        task()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def in_turns(*tasks: Callable[[], object], turns: int = 7) -> np.ndarray:
    """Give the median time of each task. Taking turns exposes all to the same load."""
    for task in tasks:
        task()
    return np.median([[seconds(task, 1) for task in tasks] for _ in range(turns)], axis=0)


def against_baseline(table: Table) -> None:
    """Time 400 stars by the baseline, with a named locus and with the locus chosen."""
    table = table[np.all([table[f"{band}_err"] < 0.1 for band in "griz"], axis=0)][:400]
    magnitudes, errors = (
        np.array([table[b + end] for b in "griz"], float).T for end in ("", "_err")
    )
    locus = StellarLocus.from_name("covey2007").select("griz").colors
    color_errors = np.hypot(errors[:, 1:], errors[:, :-1])

    paper = partial(baseline, -np.diff(magnitudes), color_errors, locus)

    def ten_fits(name: str | None) -> None:
        for _ in range(10):
            StellarLocusRegression(locus=name).fit(table)

    # At first the allocator gives the baseline's large arrays fresh pages of memory each time,
    # which costs more than its arithmetic. It stops once the process has freed a larger array.
    np.ones(2**21).sum()
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as new_process:
        fresh, warm, named, chosen = in_turns(
            lambda: new_process.submit(paper).result(),
            paper,
            lambda: ten_fits("sdss"),
            lambda: ten_fits(None),
            turns=15,
        )
    named, chosen = named / 10, chosen / 10
    print(f"400 stars with a named locus: {named * 1e3:.1f} ms")
    print(f"  {fresh / named:.0f} times faster than the baseline in a fresh process")
    print(f"  {warm / named:.1f} times faster than the baseline with a warm allocator")
    print(f"  with the locus chosen, {chosen / named:.1f} such fits")


def main() -> None:
    """Print the ratios."""
    path = data_folder(__doc__) / "stars" / "sdss_low_dust.fits"
    against_baseline(Table.read(path, mask_invalid=False))
    for size in (10_000, 100_000, 1_000_000):
        table = simulate_catalog(size)
        elapsed = seconds(lambda own=table: StellarLocusRegression(locus="sdss").fit(own), 1)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(f"{size:>9,} stars: {elapsed / size * 1e6:.1f} µs per star, peak {peak:.0f} MB")


if __name__ == "__main__":
    main()
