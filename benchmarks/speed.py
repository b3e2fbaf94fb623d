"""Time the default fit against the paper's recipe in plain NumPy, as ratios in one run."""

import argparse
import resource
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from astropy.table import Table
from scipy.optimize import minimize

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


def main() -> None:
    """Print the ratios."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds stars/")
    table = Table.read(
        parser.parse_args().data / "stars" / "sdss_low_dust.fits", mask_invalid=False
    )
    table = table[np.all([table[f"{band}_err"] < 0.1 for band in "griz"], axis=0)][:400]
    magnitudes, errors = (
        np.array([table[b + end] for b in "griz"], float).T for end in ("", "_err")
    )
    locus = StellarLocus.from_name("covey2007").select("griz").colors
    color_errors = np.hypot(errors[:, 1:], errors[:, :-1])
    paper = seconds(lambda: baseline(-np.diff(magnitudes), color_errors, locus), 5)
    default = seconds(lambda: StellarLocusRegression().fit(table), 60)
    resampled = seconds(lambda: StellarLocusRegression(n_bootstrap=1000).fit(table), 3)
    print(f"400 stars: baseline {paper * 1e3:.0f} ms, default {default * 1e3:.1f} ms")
    print(f"  the default fit is {paper / default:.0f} times faster")
    print(f"  1,000 resamples take {resampled / paper:.2f} baseline fits")
    for size in (10_000, 100_000, 1_000_000):
        stars = simulate_catalog(size)
        elapsed = seconds(lambda stars=stars: StellarLocusRegression().fit(stars), 1)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(f"{size:>9,} stars: {elapsed / size * 1e6:.1f} µs per star, peak {peak:.0f} MB")


if __name__ == "__main__":
    main()
