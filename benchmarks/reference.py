"""Calibrate real stars on Gaia with their zeropoints hidden, and compare with their own survey.

The ties between systems are fitted to the even rows of each file, and tested on the odd ones.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
from astropy.table import Table

from slr_astropy import calibrate_catalog, write_catalog
from slr_astropy.columns.tables import to_floats
from slr_astropy.simulate import simulate_catalog, simulate_dusty_field, simulate_gaia
from slr_astropy.support.findings import Reason

from shared import GaiaField, data_folder, measure_process, median_miss, mmag, print_table, rms  # isort: skip
from make_ties import tied_with

#: Half of each of these files helped to make the ties.
TIED = [
    GaiaField("Landolt's standards", "standards/johnson_landolt_allsky", "BVRI", "gaiadr2"),
    GaiaField("DES, south Galactic pole", "fields/decam_l219.1-61.4", "griz", "gaia", 0.017),
    GaiaField("Pan-STARRS, the same sky", "fields/ps1_l219.1-61.4", "griz", "gaia", 0.017),
    GaiaField("Refcat2, EY UMa", "fields/ps1_refcat2_eyuma", "griz", "gaiadr2", 0.021),
    GaiaField("SDSS, M67 (DR2)", "fields/sdss_m67gaia", "griz", "gaiadr2", 0.041, 850),
]
#: These made no tie to Gaia.
UNTIED = [
    GaiaField("Pan-STARRS, NGC 188", "fields/ps1_ngc188", "griz", "gaia", 0.135),
    GaiaField("SDSS, M67 (DR3)", "standards/sdss_m67dr3", "griz", "gaia", 0.041, 850),
    GaiaField("Pan-STARRS, M67", "standards/ps1_m67dr3", "griz", "gaia", 0.041, 850),
    GaiaField("SkyMapper, Blanco 1", "standards/skymapper_blanco1", "griz", "gaia", 0.01, 240),
    GaiaField("SkyMapper, IC 2602", "standards/skymapper_ic2602", "griz", "gaia", 0.031, 150),
    GaiaField("Johnson, NGC 2635", "standards/johnson_ngc2635", "BVRI", "gaiadr2", 0.35, 4000),
    GaiaField("SDSS, NGC 2158", "standards/sdss_ngc2158", "griz", "gaia", 0.43, 4000),
    GaiaField("SDSS, King 19", "fields/sdss_king19", "griz", "gaia", 0.55, 2600),
    GaiaField("Johnson, Dias 6 (DR2)", "standards/johnson_dias6", "BVRI", "gaiadr2", 0.87, 2500),
    GaiaField("Johnson, Dias 6 (DR3)", "standards/johnson_dias6dr3", "BVRI", "gaia", 0.87, 2500),
    GaiaField("Johnson, DBS 5", "standards/johnson_dbs5", "BVI", "gaiadr2"),
]
_FITTED = [0, Reason.OFF_LOCUS.number, Reason.BENT_REFERENCE.number]
_TERM_TRIALS = 120


def measure_field(data: Path, field: GaiaField, rows: slice) -> list[str]:
    """Give one row of the table of real fields."""
    truth, seen, gaia = field.split(data, np.random.default_rng(0), rows)
    options = {"locus": field.locus, "reference": gaia, "reference_system": field.release}
    calibrated = calibrate_catalog(seen, **options)
    record, middle = calibrated.meta["slr"], field.bands[1]
    alone = median_miss(calibrate_catalog(seen, bands=middle, **options), truth, middle)
    ebv, profile = (record["ebv"], record["ebv_err"]), record["dust_profile"]
    if profile and field.distance:
        ebv = [
            np.interp(field.distance, profile["distance"], profile[key])
            for key in ("ebv", "ebv_err")
        ]
    if field.bands == "BVRI" and field.ebv is None:
        blue = truth["B"] - truth["V"] < 0.2
        residuals = [
            np.nanmedian(to_floats(calibrated[f"slr_residual_{band}"])[blue]) for band in "BVRI"
        ]
        blue_miss = mmag(np.add(residuals, median_miss(calibrated, truth, "BVRI")))
        print(
            f"Gaia predicts the {blue.sum()} standards with B−V < 0.2 to {blue_miss} mmag in BVRI.\n"
        )
    return [
        f"{field.title}, {field.bands}" + ("" if record["reliable"] else " (unreliable)"),
        mmag(median_miss(calibrated, truth, field.bands)),
        mmag(list(record["zeropoint_obs_errors"].values())),
        mmag(alone),
        f"{record['n_stars'] / np.isin(calibrated['slr_reason'], _FITTED).sum():.0%}",
        "none" if ebv[0] is None else "{:.2f} ± {:.2f}".format(*ebv),
        "none" if field.ebv is None else f"{field.ebv:.2f}",
    ]


def planted_terms(data: Path) -> list[list[str]]:
    """Give real stars a colour term, and fit it on a noisy copy of them that may lack a band."""
    rng, rows = np.random.default_rng(0), []
    stars = Table.read(data / "stars" / "sdss_stripe82.fits", mask_invalid=False)
    stars = stars[(stars["r"] > 14.5) & (stars["r"] < 18.5)]
    for noise in (0.005, 0.02, 0.05):
        pulls, misses, false = [], [], []
        for _ in range(_TERM_TRIALS):
            truth, term = stars[rng.choice(len(stars), 200, replace=False)], rng.uniform(0, 0.15)
            seen, reference = truth["ra", "dec"], truth["ra", "dec"]
            for table, bands, error in (
                (seen, "griz", 0.01),
                (reference, rng.choice(["griz", "gri", "grz"]), noise),
            ):
                for band in bands:
                    table[band], table[f"{band}_err"] = rng.normal(truth[band], error), error
            options = {"locus": "sdss", "reference": reference, "reference_system": "sdss"}
            false.append(
                any(calibrate_catalog(seen, **options).meta["slr"]["transform"]["color_terms"])
            )
            seen["g"] += term * (truth["g"] - truth["r"])
            record = calibrate_catalog(seen, free_color_terms=True, **options).meta["slr"]
            misses.append(record["transform"]["color_terms"][0] - term)
            pulls.append(misses[-1] / record["color_term_errors"][0])
        rows.append(
            [
                mmag(noise),
                f"{np.mean(misses):+.3f}".replace("-", "−"),
                f"{rms(pulls):.2f}",
                f"{sum(false)} of {len(false)}",
            ]
        )
    return rows


def simulated_dust() -> list[list[str]]:
    """Say how often a star's E(B-V) lies within its error of the truth."""
    rows = []
    for latitude, ebv in ((60, 0.03), (15, 0.2), (3, 0.6)):
        misses, errors = [], []
        for seed in range(12):
            stars, gaia = simulate_dusty_field(400, ebv=ebv, latitude=latitude, seed=seed)
            table = calibrate_catalog(stars, locus="sdss", reference=gaia)
            misses += list(to_floats(table["ebv_star"]) - stars["true_ebv"].value)
            errors += list(to_floats(table["ebv_star_err"]))
        rows.append(
            [
                f"{latitude}°",
                f"{ebv:.2f}",
                f"{rms(misses):.3f}",
                f"{np.mean(np.abs(misses) < errors):.0%}",
            ]
        )
    return rows


def costs() -> list[list[str]]:
    """Time fits of more and more stars, and the command on a reference of a million rows."""
    rows = []
    for count in (500, 1000, 2000):
        stars, gaia = simulate_dusty_field(count)
        start = time.perf_counter()
        calibrate_catalog(stars, locus="sdss", reference=gaia)
        rows.append([f"{count:,} stars with parallaxes", f"{time.perf_counter() - start:.1f} s"])
    stars = simulate_catalog(20_000)
    gaia = simulate_gaia(stars)[np.arange(1_000_000) % len(stars)]
    gaia["ra"] += np.arange(len(gaia)) // len(stars) * 0.7 * gaia["ra"].unit
    with tempfile.TemporaryDirectory() as folder:
        paths = [str(Path(folder) / f"{name}.fits") for name in ("stars", "gaia", "out")]
        write_catalog(stars, paths[0])
        write_catalog(gaia, paths[1])
        seconds, megabytes = measure_process(
            ["slr", "calibrate", paths[0], "--reference", paths[1], "-o", paths[2]]
        )
    return [
        *rows,
        [
            "The command, with a reference of a million rows",
            f"{seconds:.1f} s and {megabytes:.0f} MB",
        ],
    ]


def main() -> None:
    """Print the manual's tables."""
    data = data_folder(__doc__)
    header = [
        "Field",
        "Error of _obs",
        "Stated error",
        "r or V alone",
        "Stars used",
        "E(B−V)",
        "Published",
    ]
    with tied_with(data, slice(0, None, 2)):
        tied = [measure_field(data, field, slice(1, None, 2)) for field in TIED]
    print_table("Stars that were left out of the ties, on Gaia, in mmag", header, tied)
    untied = [measure_field(data, field, slice(None)) for field in UNTIED]
    print_table("Clusters and fields in the plane, on Gaia, in mmag", header, untied)
    header = [
        "Noise of the reference, in mmag",
        "Mean error of the term",
        "rms in stated errors",
        "Clean fields given a term",
    ]
    print_table("Colour terms of 0 to 0.15, planted in real stars", header, planted_terms(data))
    header = ["Latitude", "E(B−V) far away", "rms error of ebv_star", "Within ebv_star_err"]
    print_table("Simulated dust", header, simulated_dust())
    print_table("The cost of a fit to a reference, on one core", ["Task", "Cost"], costs())


if __name__ == "__main__":
    main()
