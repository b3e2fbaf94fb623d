"""Repeat the tests of High et al. (2009) with both methods, and print the manual's table."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from numpy.typing import ArrayLike
from shared import data_folder, mmag, print_table, rms

import slr_astropy as slr
from slr_astropy.calibration.field import read_field
from slr_astropy.calibration.settings import Settings
from slr_astropy.columns.positions import read_pixels, read_sky
from slr_astropy.columns.tables import to_floats
from slr_astropy.matching.pairing import pair_on_sky, pair_points
from slr_astropy.matching.union import SourceList, unite
from slr_astropy.support.robust import robust_sigma
from slr_astropy.support.stored import Stored

METHODS = ({"locus": "sdss"}, {"locus": "sdss", "method": "high2009", "n_bootstrap": 0})
EXTINCTION = np.array([3.303, 2.285, 1.698, 1.263])
REDDENING = -np.diff(EXTINCTION)
IMACS = np.array([-0.11, -0.01, -0.17, -0.01])
COLORS = ("g_r", "r_i", "i_z")
#: What is tested, the result by each method, and the paper's own figure.
Row = tuple[str, list[str], str]


def values(table: Table, names: Iterable[str]) -> np.ndarray:
    """Give columns as one array."""
    return np.column_stack([to_floats(table[name]) for name in names])


def fit(table: Table, options: Stored, **more: object) -> slr.SLRResult:
    """Fit with one method."""
    return slr.StellarLocusRegression(**options, **more).fit_quietly(table)


def miss(table: Table, options: Stored) -> np.ndarray:
    """Give κ less the field's reddening."""
    return fit(table, options).kappa.value - REDDENING * np.median(to_floats(table["ebv"]))


def good(table: Table) -> Table:
    """Keep the stars with S/N > 10 in every band."""
    return table[(values(table, [f"{band}_err" for band in "griz"]) < 0.1).all(axis=1)]


def shifted(table: Table, offsets: ArrayLike) -> Table:
    """Add something to each band."""
    result = table.copy()
    for band, offset in zip("griz", offsets):
        result[band] = to_floats(table[band]) + offset
    return result


def redshifts(folder: Path) -> Iterator[Row]:
    """Compare the redshifts of clusters with their spectra."""
    systems, galaxies = (Table.read(folder / n) for n in ("clusters.ecsv", "cluster_galaxies.ecsv"))
    for title, use in (("with magnitudes", True), ("from colours alone", False)):
        rows = []
        for system in systems:
            center, z = SkyCoord(system["ra"], system["dec"], unit="deg"), system["z_spec"]
            found = slr.cluster_redshift(galaxies, center=center, use_magnitudes=use)
            rows.append(np.array([found.z - z, found.z_high2009 - z, found.z_err]) / (1 + z))
        default, paper, stated = rms(rows)
        cells = [f"{default:.2%}; stated error {stated:.2%}", f"{paper:.2%}"]
        yield f"{len(systems)} clusters {title}, rms of Δz/(1+z)", cells, "0.6%"


def from_images(data: Path) -> Iterator[Row]:
    """Compare κ from SDSS frames with the known reddening, and colours with SDSS's own."""
    tables = []
    for name, ebv in (("sdss_4510", 0.011), ("sdss_3918", 0.025), ("sdss_8162", 0.075)):
        frames = sorted((data / "images" / name).glob("*.bz2"))
        tables.append(read_field(frames, Settings.from_options({})).table)
        tables[-1]["ebv"] = ebv
    cells = [mmag(rms([miss(table, method) for table in tables], None)) for method in METHODS]
    yield "κ from the frames of three SDSS fields, rms over fields and colours", cells, ""
    own = slr.read_catalog(data / "images" / "sdss_4510" / "sdss_stars.ecsv")
    own = own[(values(own, "griz").min(axis=1) > 14.3) & (to_floats(own["r"]) < 19)]
    first, second = pair_on_sky(read_sky(tables[0]), read_sky(own), 1).unambiguous()
    true = (-np.diff(values(own, "griz")) - np.outer(own["ebv"], REDDENING))[second]
    offs = [values(fit(tables[0], m).apply(tables[0]), COLORS)[first] - true for m in METHODS]
    cells = [mmag([robust_sigma(column) for column in off.T]) for off in offs]
    yield "Stars of r < 19 in one of them less SDSS's own colours, scatter", cells, ""


def instruments(stars: dict[str, Table]) -> Iterator[Row]:
    """Compare Pan-STARRS with SDSS, and zeropoints with the known extinction."""
    sdss, ps1 = stars["sdss_m67"], stars["ps1_m67"]
    terms = slr.fit_color_terms(ps1[::2], sdss[::2])
    compared = np.flatnonzero(values(sdss, "griz").min(axis=1) > 14.3)
    for names, title, paper in (
        (COLORS, "Colours", "(18, 6, 5)"),
        ([f"{band}_cal" for band in "griz"], "Magnitudes", "(44, 25, 19, 9)"),
    ):
        cells = []
        for method in METHODS:
            first = values(fit(ps1, method, anchor="J", color_terms=terms).apply(ps1), names)
            second = values(fit(sdss, method, anchor="J").apply(sdss), names)
            cells.append(mmag(np.nanmedian((first - second)[compared[compared % 2 == 1]], axis=0)))
        yield f"{title} around M67, Pan-STARRS less SDSS, median", cells, paper
    cells = []
    for method in METHODS:
        misses_by_field = []
        for table in (stars["sdss_low_dust"], sdss):
            found = fit(table, method, anchor="J", anchor_ebv="ebv").zeropoints.values()
            truth = -EXTINCTION * np.median(to_floats(table["ebv"]))
            misses_by_field.append([own.value for own in found] - truth)
        cells.append(mmag(rms(misses_by_field)))
    yield "griz zeropoints from 2MASS in two SDSS fields, rms", cells, ""


def free_terms(stars: dict[str, Table]) -> Iterator[Row]:
    """Pass real stars through the paper's camera, and let the locus find its colour terms."""
    own = good(stars["sdss_low_dust"])
    seen = shifted(own, IMACS[:, None] * -np.diff(values(own, "griz")).T[[0, 1, 2, 2]])
    free = values(fit(seen, METHODS[0], free_color_terms=True).apply(seen), COLORS)
    cell = mmag(rms(free - values(fit(own, METHODS[0]).apply(own), COLORS)))
    yield "400 stars with free colour terms less the same with none added, rms", [cell, ""], ""


def repeats(folder: Path) -> Iterator[Row]:
    """Compare, star by star, two dithered sets of one field."""
    sets = [
        slr.calibrate_catalog({band: folder / f"{band}_{number}.cat" for band in "griz"})
        for number in (1, 3)
    ]
    lists = [
        SourceList("", None, read_pixels(t), to_floats(t["i"]) + 99 * ~t["slr_used"]) for t in sets
    ]
    placed = [warp(own.pixels) for warp, own in zip(unite(lists).warps, lists)]
    first, second = pair_points(*placed, 2.5).unambiguous()
    used = sets[0]["slr_used"][first] & sets[1]["slr_used"][second]
    off = (values(sets[0], COLORS)[first] - values(sets[1], COLORS)[second])[used]
    title = "Two sets of MOSAIC exposures of one field, difference of each star"
    yield f"{title}, median", [mmag(np.nanmedian(off, axis=0)), ""], "(14, 8, 5)"
    yield f"{title}, scatter", [mmag([robust_sigma(column) for column in off.T]), ""], ""


def main() -> None:
    """Print the table as reStructuredText."""
    data = data_folder(__doc__)
    stars = {path.stem: slr.read_catalog(path) for path in (data / "stars").glob("*.fits")}
    rows = [*from_images(data), *instruments(stars), *free_terms(stars)]
    rows += [*repeats(data / "formats" / "mosaic"), *redshifts(data / "clusters")]
    print_table(
        "The paper's tests and some others, in mmag",
        ["Test", "Default", "The paper's method", "The paper's own figure"],
        [[title, *(cell or "–" for cell in (*cells, paper))] for title, cells, paper in rows],
    )


if __name__ == "__main__":
    main()
