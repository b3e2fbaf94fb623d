"""Print the manual's table of speed, as ratios within one run: the fit, and then images, tables and surveys."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from astropy.table import Table
from images import time_images
from scipy.optimize import minimize
from shared import SpeedRow, data_folder, in_turns, print_table, seconds
from survey import time_surveys
from tables import time_tables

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


def against_baseline(table: Table) -> Iterator[SpeedRow]:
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

    # A process that has freed a large array gives the recipe its memory fastest.
    np.ones(2**21).sum()
    theirs, named, chosen = in_turns(
        paper, lambda: ten_fits("sdss"), lambda: ten_fits(None), turns=15
    )
    for title, ours in (("named", named / 10), ("chosen", chosen / 10)):
        yield (
            f"The fit of 400 stars, with the locus {title}",
            "the paper's recipe in NumPy",
            f"{ours / theirs:.2f}",
            f"{ours * 1e3:.0f} ms",
        )


def many_stars() -> Iterator[SpeedRow]:
    """Time the fit of more and more stars."""
    fitter = StellarLocusRegression(locus="sdss")
    fewer, more = (
        seconds(partial(fitter.fit, simulate_catalog(size)), 1) for size in (100_000, 1_000_000)
    )
    yield (
        "The fit of a million stars",
        "that of a tenth as many",
        f"{more / fewer:.1f}",
        f"{more:.1f} s",
    )


def main() -> None:
    """Print the table."""
    data = data_folder(__doc__)
    stars = Table.read(data / "stars" / "sdss_low_dust.fits", mask_invalid=False)
    with tempfile.TemporaryDirectory() as name:
        # A worker counts the memory of the process that it was copied from, so the surveys go first.
        surveys = list(time_surveys(Path(name)))
        rows = [
            *against_baseline(stars),
            *many_stars(),
            *time_images(data / "images", Path(name)),
            *time_tables(Path(name)),
            *surveys,
        ]
    print_table("Speed", ["What was timed", "Against", "Ratio of the times", "Its own cost"], rows)


if __name__ == "__main__":
    main()
