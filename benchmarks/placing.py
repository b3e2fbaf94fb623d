"""Count how often lists of stars are placed rightly, and calibrate real frames on a few standards."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from astropy.table import Table

from slr_astropy import calibrate_images
from slr_astropy.astrometry.plate_solution import solve_plate
from slr_astropy.calibration.astrometry import solution_note
from slr_astropy.columns.field import ReferenceNote
from slr_astropy.columns.positions import read_sky
from slr_astropy.matching.agreement import unplaced_share
from slr_astropy.matching.few_stars import StarList, identify_stars
from slr_astropy.matching.pairing import pair_on_sky
from slr_astropy.matching.registration import register
from slr_astropy.quality.position_checks import judge_positions
from slr_astropy.support.sky import from_plane, to_plane

from shared import data_folder, mmag, print_table  # isort: skip

#: A frame's width, the error of a position, and the match radius, in pixels of one arcsecond.
_WIDTH = 1000
_ERROR = 0.2
_RADIUS = 2.5
_CENTER = np.array([160.0, -25.0])
_NO_POINTING = np.zeros((0, 2))
_OUTCOMES = ("right", "refused", "wrong")
#: One trial, which gives one of those outcomes.
Trial = Callable[[np.random.Generator], str]


def scattered(rng: np.random.Generator, count: int, width: float = _WIDTH) -> np.ndarray:
    """Give random places about the origin."""
    return rng.uniform(-width / 2, width / 2, (count, 2))


def turned(points: np.ndarray, angle: float) -> np.ndarray:
    """Turn some points about the origin."""
    cos = np.cos(angle)
    sin = np.sin(angle)
    return points @ np.array([[cos, sin], [-sin, cos]])


def detected(rng: np.random.Generator, count: int) -> np.ndarray:
    """Give the rows that another frame shows: nine in ten, in a slightly different order."""
    rows = np.argsort(np.arange(count) * rng.lognormal(0, 0.2, count))
    return np.delete(rows, rng.choice(count, count // 10, replace=False))


def flipped_or_turned(rng: np.random.Generator) -> str:
    """Lay a list of 8 to 150 stars on its twin, after a meridian flip or any turn."""
    stars = scattered(rng, int(np.exp(rng.uniform(np.log(8), np.log(150)))))
    angle = rng.choice([np.pi, np.pi + rng.normal(0, 0.01), rng.uniform(0, 2 * np.pi)])
    shared = stars[detected(rng, len(stars))]
    seen = rng.normal(turned(shared, angle) + rng.uniform(-30, 30, 2), _ERROR)
    warp = register(stars, seen, _RADIUS, aligned=True)
    if warp is None:
        return "refused"
    misses = np.linalg.norm(warp(seen) - shared, axis=1)
    return "right" if np.median(misses) < _RADIUS else "wrong"


def unrelated_lists(rng: np.random.Generator) -> str:
    """Try to lay 3 to 150 stars on as many others."""
    count = int(np.exp(rng.uniform(np.log(3), np.log(150))))
    warp = register(scattered(rng, count), scattered(rng, count), _RADIUS, aligned=True)
    return "refused" if warp is None else "wrong"


def solved(rng: np.random.Generator, count: int, distortion: float = 0.0) -> str:
    """Solve a frame on a reference that is three times as wide, with no pointing and no scale."""
    plane = scattered(rng, 9 * count, 3 * _WIDTH)
    inside = np.abs(plane).max(axis=1) < _WIDTH / 2
    # The frame has exactly `count` stars, at any ranks among the reference's.
    stars = scattered(rng, count)
    ranks = np.sort(rng.integers(0, np.sum(~inside), count))
    reference = np.insert(plane[~inside], ranks, stars, axis=0)

    shared = stars[detected(rng, count)]
    # The distortion is that of the frame's corners.
    stretch = 1 - distortion * np.sum(shared**2, axis=1, keepdims=True) / (_WIDTH**2 / 2)
    seen = rng.normal(turned(shared * stretch, rng.uniform(0, 2 * np.pi)), _ERROR)
    solution = solve_plate(seen, from_plane(reference, _CENTER), _NO_POINTING, None)
    if solution is None:
        return "refused"
    placed = to_plane(solution.sky_map(seen), _CENTER)
    if np.quantile(np.linalg.norm(placed - shared, axis=1), 0.9) < _RADIUS:
        return "right"
    # A caution is not enough: the fit must be called unreliable.
    matched = ReferenceNote(name="it", unplaced_share=unplaced_share(reference, placed, _RADIUS))
    verdict = judge_positions(matched, solution_note(solution.stars))
    return "refused" if verdict.problems else "wrong"


def unrelated_reference(rng: np.random.Generator) -> str:
    """Try to solve 5 to 150 stars on a reference of other sky."""
    count = int(np.exp(rng.uniform(np.log(5), np.log(150))))
    reference = from_plane(scattered(rng, 9 * count, 3 * _WIDTH), _CENTER)
    solution = solve_plate(scattered(rng, count), reference, _NO_POINTING, None)
    return "refused" if solution is None else "wrong"


def chart(
    rng: np.random.Generator, has_wcs: bool, is_related: bool = True, count: int | None = None
) -> str:
    """Find a chart's stars, by default one to four, among a field's 60."""
    # Counts of stars grow by about 0.35 dex in each magnitude.
    magnitudes = np.sort(np.log10(rng.uniform(size=60))) / 0.35
    field = StarList(scattered(rng, 60), rng.normal(magnitudes, 0.05))
    rows = np.sort(rng.choice(15, count or rng.integers(1, 5), replace=False))
    places = rng.normal(field.points[rows], _ERROR)
    if not is_related:
        places = scattered(rng, len(rows))
    if not has_wcs:
        places = turned(places, rng.uniform(0, 2 * np.pi))
    found = identify_stars(field, StarList(places, magnitudes[rows]), 1.0, has_wcs=has_wcs)
    if found is None:
        return "refused"
    if is_related and np.array_equal(found.field_rows, rows[found.chart_rows]):
        return "right"
    return "wrong"


def simulations() -> list[list[object]]:
    """Count each kind of trial's outcomes."""
    kinds: list[tuple[str, Trial, int]] = [
        ("A flipped or turned frame of 8 to 150 stars", flipped_or_turned, 500),
        ("A frame of other sky", unrelated_lists, 500),
        ("Solving on seven stars", partial(solved, count=7), 200),
        ("Through a lens of 15%, on 150 stars", partial(solved, count=150, distortion=0.15), 100),
        ("The same, on 80 stars", partial(solved, count=80, distortion=0.15), 100),
        ("The same, on 30 stars", partial(solved, count=30, distortion=0.15), 100),
        ("Solving on a reference of other sky", unrelated_reference, 200),
        ("A chart, with a WCS", partial(chart, has_wcs=True), 500),
        ("A chart of other sky, with a WCS", partial(chart, has_wcs=True, is_related=False), 1000),
        ("A chart of three stars, with no WCS", partial(chart, has_wcs=False, count=3), 200),
        ("A chart of four stars, with no WCS", partial(chart, has_wcs=False, count=4), 200),
        ("A chart of other sky, with no WCS", partial(chart, has_wcs=False, is_related=False), 500),
    ]
    rows = []
    for title, trial, count in kinds:
        rng = np.random.default_rng(0)
        outcomes = Counter(trial(rng) for _ in range(count))
        rows.append([title, *(outcomes[outcome] for outcome in _OUTCOMES)])
    return rows


def standards_left_out(data: Path) -> list[list[str]]:
    """Calibrate a Landolt field on two of its standards, and compare the third."""
    folder = data / "images" / "nickel_sa111"
    standards = Table.read(folder / "landolt_stars.csv")
    rows = []
    for index, star in enumerate(standards):
        others = standards[np.arange(len(standards)) != index]
        table = calibrate_images(folder / "*.fz", reference=others)
        found, _ = pair_on_sky(read_sky(table), read_sky(standards[[index]]), 3.0).unambiguous()
        if not len(found):
            continue
        row = [f"V = {star['V']:.2f}, B−V = {star['B'] - star['V']:.2f}"]
        for band in "BV":
            miss = table[f"{band}_obs"][found[0]].value - star[band]
            row.append(f"{mmag(miss)} ± {mmag(table[f'{band}_obs_err'][found[0]].value)}")
        rows.append(row)
    return rows


def main() -> None:
    """Print the manual's tables."""
    data = data_folder(__doc__)
    print_table("Simulated lists", ["Trial", "Right", "Refused", "Wrong"], simulations())
    print_table(
        "Landolt's field SA 111, calibrated on two standards: the third's miss and stated error",
        ["Standard", "B, in mmag", "V, in mmag"],
        standards_left_out(data),
    )


if __name__ == "__main__":
    main()
