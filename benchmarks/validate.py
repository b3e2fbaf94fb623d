"""Repeat the tests of High et al. (2009) with both methods, and print the manual's tables."""

import argparse
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import combinations
from pathlib import Path
from unittest import mock

import numpy as np
from astropy.table import Table
from clusters import misses
from numpy.typing import ArrayLike

import slr_astropy as slr
from slr_astropy.calibration.inputs import load_field
from slr_astropy.calibration.settings import Settings
from slr_astropy.matching.pairing import pair_on_sky, pair_points
from slr_astropy.matching.union import SourceList, unite
from slr_astropy.photometry.positions import read_pixels, read_sky
from slr_astropy.photometry.values import to_floats
from slr_astropy.regression import stages
from slr_astropy.regression.likelihood import Posterior, Problem, solve
from slr_astropy.simulate import simulate_catalog
from slr_astropy.support.plain import Stored
from slr_astropy.support.robust import robust_sigma

METHODS = ({}, {"method": "high2009", "n_bootstrap": 0})
EXTINCTION = np.array([3.303, 2.285, 1.698, 1.263])
REDDENING = -np.diff(EXTINCTION)
IMACS = np.array([-0.11, -0.01, -0.17, -0.01])
COLORS = ("g_r", "r_i", "i_z")
Row = tuple[str, str, list[str], str]


def values(table: Table, names: Iterable[str]) -> np.ndarray:
    """Give columns as one array."""
    return np.column_stack([to_floats(table[name]) for name in names])


def fit(table: Table, options: Stored, **more: object) -> slr.SLRResult:
    """Fit with one method."""
    return slr.StellarLocusRegression(**options, **more).fit_quietly(table)


def miss(table: Table, options: Stored) -> np.ndarray:
    """Give κ less the field's reddening."""
    return fit(table, options).kappa.value - REDDENING * np.median(to_floats(table["ebv"]))


def mmag(numbers: ArrayLike) -> str:
    """Format magnitudes as mmag."""
    text = ", ".join(str(round(1000 * value)) for value in np.ravel(numbers)).replace("-", "−")
    return f"({text})" if np.size(numbers) > 1 else text


def rms(numbers: ArrayLike) -> np.ndarray:
    """Give the rms of each column."""
    return np.sqrt(np.nanmean(np.square(numbers), axis=0))


def good(table: Table) -> Table:
    """Keep the stars with S/N > 10 in every band."""
    return table[(values(table, [f"{band}_err" for band in "griz"]) < 0.1).all(axis=1)]


def shifted(table: Table, offsets: ArrayLike) -> Table:
    """Add something to each band."""
    result = table.copy()
    for band, offset in zip("griz", offsets):
        result[band] = to_floats(table[band]) + offset
    return result


def whole_fields(stars: dict[str, Table], data: Path) -> Iterator[Row]:
    """Compare κ with the known reddening, from catalogues and from images."""
    for name, kind in (
        ("sdss_low_dust", "real; not in the locus"),
        ("sdss_stripe82", "real; built the locus"),
        ("sdss_m67", "real, metal-rich; not in the locus"),
        ("sdss_few_red", "real, blue-selected; not in the locus"),
    ):
        yield f"Error of κ, {name}", kind, [mmag(miss(stars[name], m)) for m in METHODS], ""
    tables = []
    for name, ebv in (("sdss_4510", 0.011), ("sdss_3918", 0.025), ("sdss_8162", 0.075)):
        tables.append(
            load_field(
                sorted((data / "images" / name).glob("*.bz2")), Settings.from_options({})
            ).table
        )
        tables[-1]["ebv"] = ebv
        cells = [mmag(miss(tables[-1], m)) for m in METHODS]
        yield f"Error of κ from images, {name}", "real; not in the locus", cells, ""
    cells = [mmag(rms(np.ravel([miss(table, m) for table in tables]))) for m in METHODS]
    yield "rms over those three fields and colours", "real; not in the locus", cells, ""
    own = slr.read_catalog(data / "images" / "sdss_4510" / "sdss_stars.ecsv")
    own = own[(values(own, "griz").min(axis=1) > 14.3) & (to_floats(own["r"]) < 19)]
    first, second = pair_on_sky(read_sky(tables[0]), read_sky(own), 1).unambiguous()
    true = (-np.diff(values(own, "griz")) - np.outer(own["ebv"], REDDENING))[second]
    offs = [values(fit(tables[0], m).apply(tables[0]), COLORS)[first] - true for m in METHODS]
    for title, statistic in (("median", np.nanmedian), ("robust σ", robust_sigma)):
        cells = [mmag([statistic(column) for column in off.T]) for off in offs]
        yield f"sdss_4510 less SDSS's own, r < 19, {title}", "real; not in the locus", cells, ""
    dusty = [(a / 3.303, stars["sdss_low_dust"]) for a in np.linspace(0.05, 1.2, 5)]
    cells = [
        mmag(rms([miss(shifted(t, e * EXTINCTION), m) - e * REDDENING for e, t in dusty]))
        for m in METHODS
    ]
    yield (
        "Reddening for A_g from 0.05 to 1.2, rms",
        "real stars, simulated dust",
        cells,
        "(19, 18, 13)",
    )


def draws(stars: dict[str, Table]) -> Iterator[Row]:
    """Compare small random samples with their whole field."""
    for name, sizes in (("sdss_stripe82", (7, 10, 30, 100, 300)), ("sdss_low_dust", (30,))):
        table = good(stars[name])
        for size in sizes:
            cells = []
            for method in METHODS:
                rng, whole, rows = np.random.default_rng(size), fit(table, method).kappa.value, []
                for _ in range(60 if method else 300):
                    try:
                        own = fit(table[rng.choice(len(table), size, replace=False)], method)
                    except slr.SLRError:
                        continue
                    rows.append((own.kappa.value - whole, own.kappa_err.value, own.reliable))
                off, errors, reliable = map(np.array, zip(*rows))
                wrong = np.mean(reliable & (np.abs(off / errors).max(axis=1) > 5))
                checks = f", {np.mean(np.abs(off) < errors):.0%} within 1σ, {wrong:.1%} reliable but 5σ off"
                cells.append(
                    f"{mmag(rms(off))}; {reliable.mean():.0%} reliable{'' if method else checks}"
                )
            kind = "real; built the locus" if "stripe" in name else "real; not in the locus"
            yield f"{size} stars of {name}, rms", kind, cells, "works from 7" * (size == 7)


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
        yield (
            f"{title}, Pan-STARRS less SDSS, median",
            "real M67; terms from the other half",
            cells,
            paper,
        )
    for name in ("sdss_low_dust", "sdss_m67"):
        results = [fit(stars[name], method, anchor="J", anchor_ebv="ebv") for method in METHODS]
        truth = -EXTINCTION * np.median(to_floats(stars[name]["ebv"]))
        cells = [mmag([z.value for z in own.zeropoints.values()] - truth) for own in results]
        yield f"Error of the griz zeropoints, {name}", "real; not in the locus", cells, ""
    kappa = fit(stars["des"], {}, locus="decam").kappa.value
    dust = -np.diff([3.186, 2.140, 1.569, 1.196]) * np.median(to_floats(stars["des"]["ebv"]))
    yield "Error of κ, DES with ``decam``", "real; not in the locus", [mmag(kappa - dust), ""], ""
    difference = (fit(ps1, {}, locus="ps1").kappa - fit(sdss, {}).kappa).value
    yield (
        "κ of M67, ``ps1`` less ``sdss``",
        "real; corrected the ps1 locus",
        [mmag(difference), ""],
        "",
    )


def color_terms(stars: dict[str, Table]) -> Iterator[Row]:
    """Pass stars through the paper's camera, with free terms and with airmass terms."""
    table, off, terms = good(stars["sdss_stripe82"]), [], []
    for start in range(8):
        own = table[start::12][:700]
        seen = shifted(own, IMACS[:, None] * -np.diff(values(own, "griz")).T[[0, 1, 2, 2]])
        result = fit(seen, {}, free_color_terms=True)
        off.append(values(result.apply(seen), COLORS) - values(fit(own, {}).apply(own), COLORS))
        terms.append(result.transform.color_terms.value - IMACS)
    cell = f"colours {mmag(rms(np.vstack(off)))}; terms {np.round(rms(terms), 3).tolist()}"
    yield (
        "Free colour terms on 700 stars, rms",
        "real, simulated terms; built the locus",
        [cell, ""],
        "",
    )
    own = good(stars["sdss_low_dust"])
    seen = shifted(own, IMACS[:, None] * -np.diff(values(own, "griz")).T[[0, 1, 2, 2]])
    free = values(fit(seen, {}, free_color_terms=True).apply(seen), COLORS)
    cell = mmag(rms(free - values(fit(own, {}).apply(own), COLORS)))
    yield (
        "Free colour terms on 400 stars, rms",
        "real, simulated terms; not in the locus",
        [cell, ""],
        "",
    )
    slopes = dict(zip("griz", (-0.03, -0.01, 0.01, 0.02)))
    camera, cells = slr.ColorTerms(dict(zip("griz", IMACS)), airmass_terms=slopes), []
    for method in METHODS:
        results = []
        for airmass in (1.0, 2.5):
            own = simulate_catalog(color_terms=IMACS, airmass_terms=slopes, airmass=airmass)
            results.append(
                values(fit(own, method, color_terms=camera, airmass=airmass).apply(own), COLORS)
            )
        cells.append(mmag(rms(results[0] - results[1])))
    yield "The same stars at airmass 1 and 2.5, rms", "simulated", cells, "(14, 8, 5)"


def johnson(path: Path) -> Iterator[Row]:
    """Compare the Johnson-Cousins locus with the medians of standards, at the same V-I."""
    colors = -np.diff(values(slr.read_catalog(path)[1::2], "BVRI"))
    colors = colors[np.isfinite(colors).all(axis=1)]
    bins = np.digitize(colors[:, 1:].sum(axis=1), np.arange(0.5, 2.6, 0.25))
    medians = np.array([np.median(colors[bins == n], axis=0) for n in range(1, 9)])
    locus = slr.StellarLocus.from_name("johnson").select("BVRI").colors
    at, along = medians[:, 1:].sum(axis=1), locus[:, 1:].sum(axis=1)
    off = medians - np.column_stack([np.interp(at, along, color) for color in locus.T])
    cell = f"rms {mmag(rms(off))}; worst bin {mmag(np.abs(off).max(axis=0))}"
    title = "Median (B−V, V−R, R−I) of standards less ``johnson``"
    yield title, "real; the other half corrected the locus", [cell, ""], ""


def redshifts(folder: Path) -> Iterator[Row]:
    """Compare the redshifts of clusters with their spectra."""
    systems, galaxies = (Table.read(folder / n) for n in ("clusters.ecsv", "cluster_galaxies.ecsv"))
    for title, use in (("with magnitudes", True), ("from colours alone", False)):
        default, paper, stated = rms(misses(systems, galaxies, use_magnitudes=use).T)
        cells = [f"{default:.2%}; stated error {stated:.2%}", f"{paper:.2%}"]
        kind = "real; not in the relation"
        yield f"{len(systems)} clusters {title}, rms of Δz/(1+z)", kind, cells, "0.6%"


def metallicity(stars: dict[str, Table]) -> Iterator[Row]:
    """Let the whole field move along the locus's metallicity mode, which the package does not."""
    mode = -np.diff(slr.StellarLocus.from_name("sdss").select("griz").mode, axis=1)

    def with_nuisance(problem: Problem) -> Posterior:
        design = (problem.nodes.kernel @ mode)[..., None]
        posterior = solve(replace(problem, extra_design=design, extra_sigma=1.0))
        return replace(posterior, mean=posterior.mean[:3], covariance=posterior.covariance[:3, :3])

    for name in ("sdss_m67", "sdss_few_red"):
        with mock.patch.object(stages, "solve", with_nuisance):
            cell = mmag(miss(stars[name], {}))
        yield f"Error of κ with free metallicity, {name}", "real; not in the locus", [cell, ""], ""


def formats(stars: dict[str, Table], folder: Path) -> Iterator[Row]:
    """Calibrate one-band catalogues: raw counts, and three dithered sets."""
    table = slr.match_bands({b: slr.read_catalog(folder / "counts" / f"{b}.csv") for b in "griz"})
    truth, cells = stars["sdss_stripe82"], []
    first, second = pair_on_sky(read_sky(table), read_sky(truth), 1).unambiguous()
    true = -np.diff(values(truth, "griz")) - np.outer(truth["ebv"], REDDENING)
    for method in METHODS:
        off = values(fit(table, method).apply(table), COLORS)[first] - true[second]
        cells.append(mmag(np.nanmedian(off, axis=0)))
    yield "Raw counts less Stripe 82, median", "real; in the locus's field", cells, ""

    sets = []
    for number in (1, 2, 3):
        tables = {band: folder / "mosaic" / f"{band}_{number}.cat" for band in "griz"}
        sets.append(slr.calibrate_catalog(tables, magnitudes="MAG_AUTO"))
    lists = [
        SourceList("", None, read_pixels(t), to_floats(t["i"]) + 99 * ~t["slr_used"]) for t in sets
    ]
    placed = [warp(own.pixels) for warp, own in zip(unite(lists).warps, lists)]
    offsets = []
    for a, b in combinations(range(3), 2):
        first, second = pair_points(placed[a], placed[b], 2.5).unambiguous()
        used = sets[a]["slr_used"][first] & sets[b]["slr_used"][second]
        off = values(sets[a], COLORS)[first] - values(sets[b], COLORS)[second]
        offsets.append(np.nanmedian(off[used], axis=0))
    kind = "real; marked unreliable"
    yield "MOSAIC set 1 less set 3, median", kind, [mmag(offsets[1]), ""], "(14, 8, 5)"
    cell = mmag(rms(offsets) / np.sqrt(2))
    yield "Three MOSAIC sets, scatter of one", kind, [cell, ""], "(14, 8, 5)"


def print_table(heading: str, rows: list[Row]) -> None:
    """Print one section, with a column for the paper's figures if it has any."""
    print(f"{heading}\n{'-' * len(heading)}\n\n.. list-table::\n   :header-rows: 1\n")
    for title, kind, cells, paper in [
        ("Test", "Data", ["Default", "``high2009``"], "The paper"),
        *rows,
    ]:
        line = [title, kind, *cells, paper] if rows[0][3] else [title, kind, *cells]
        print("   * - " + "\n     - ".join(cell or "not run" for cell in line))
    print()


def main() -> None:
    """Print the tables as reStructuredText."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds stars/ and images/")
    data = parser.parse_args().data
    warnings.simplefilter("ignore", slr.SLRWarning)
    stars = {path.stem: slr.read_catalog(path) for path in (data / "stars").glob("*.fits")}
    samples = list(draws(stars))
    rows = [*whole_fields(stars, data), *instruments(stars), *color_terms(stars)]
    rows += [*metallicity(stars), *formats(stars, data / "formats"), *redshifts(data / "clusters")]
    rows += johnson(data / "stars" / "johnson_sdss.ecsv")
    print_table("The paper's tests", [row for row in rows + samples if row[3]])
    print_table("Error against the number of stars", [row for row in samples if not row[3]])
    print_table("Further tests", [row for row in rows if not row[3]])


if __name__ == "__main__":
    main()
