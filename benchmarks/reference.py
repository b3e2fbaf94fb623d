"""Calibrate real stars on Gaia with their zeropoints hidden, and compare with their own survey.

The ties between systems are fitted to the even rows of each file, and tested on the odd ones.
"""

from pathlib import Path

import numpy as np
from astropy.table import Table

from slr_astropy import calibrate_catalog
from slr_astropy.columns.tables import to_floats

from shared import data_folder, mmag, print_table, rms  # isort: skip
from make_ties import tied_with

#: Each field's file, its system, its Gaia release, and what its sky has to do with the ties.
FIELDS = {
    "DES, near the south Galactic pole": (
        "decam_l219.1-61.4",
        "decam",
        "gaia",
        "half of its stars",
    ),
    "Pan-STARRS, the same sky": ("ps1_l219.1-61.4", "ps1", "gaia", "half of its stars"),
    "SDSS bands made from Gaia's spectra, the same sky": (
        "sdssxp_l219.1-61.4",
        "sdss",
        "gaia",
        "half of its stars",
    ),
    "Pan-STARRS, the cluster NGC 188": ("ps1_ngc188", "ps1", "gaia", "none"),
    "SDSS, the cluster M67 (DR2)": ("sdss_m67gaia", "sdss", "gaiadr2", "half of its stars"),
    "ATLAS Refcat2, around EY UMa (DR2)": (
        "ps1_refcat2_eyuma",
        "ps1",
        "gaiadr2",
        "half of its stars",
    ),
    "SDSS, King 19 in the Galactic plane": ("sdss_king19", "sdss", "gaia", "none"),
}
_DRAWS, _DRAWN_STARS, _TERM = 100, 20, 0.1
#: Brighter than this in r, the surveys' own magnitudes are no truth.
_SATURATED = 14.3


def split(data: Path, name: str, rng: np.random.Generator) -> tuple[Table, Table, Table]:
    """Give a field's odd rows as the truth, as instrumental photometry, and as Gaia has them."""
    truth = Table.read(data / "fields" / f"{name}.fits", mask_invalid=False)[1::2]
    if np.ptp(truth["ra"]) == 0 or len(np.unique(truth["ra"])) < len(truth) / 2:
        # The file has only its field's centre, so the stars are scattered about it.
        truth["ra"] = truth["ra"] + rng.uniform(-1, 1, len(truth))
        truth["dec"] = truth["dec"] + rng.uniform(-0.2, 0.2, len(truth))
    gaia = truth[["ra", "dec", *(name for name in truth.colnames if name.startswith("gaia_"))]]
    seen = truth[
        [
            "ra",
            "dec",
            *(name for name in truth.colnames if name[0] in "griz" and name[1:] in ("", "_err")),
        ]
    ]
    for band in "griz":
        seen[band] = seen[band] + rng.uniform(-8, 8)
    return truth, seen, gaia


def median_miss(calibrated: Table, truth: Table, bands: str = "griz") -> list[float]:
    """Give the median of ``g_obs`` less the survey's own g, and so on."""
    return [
        float(np.nanmedian(to_floats(calibrated[f"{band}_obs"]) - truth[band])) for band in bands
    ]


def few_blue_stars(
    truth: Table, seen: Table, options: dict[str, object], rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Draw bright blue stars, add colour terms, and give the errors and the share that is reliable."""
    colors = -np.diff([to_floats(truth[band]) for band in "griz"], axis=0)
    pool = np.flatnonzero(
        (colors[1] < 0.5)
        & (truth["r"] < 18.5)
        & (truth["r"] > _SATURATED)
        & np.isfinite(colors).all(axis=0)
    )
    misses, reliable = [], []
    for _ in range(_DRAWS):
        rows = rng.choice(pool, _DRAWN_STARS, replace=False)
        drawn = seen[rows]
        for band, color in zip("griz", colors[[0, 1, 2, 2]]):
            drawn[band] += rng.choice([-_TERM, _TERM]) * color[rows]
        calibrated = calibrate_catalog(drawn, **options)
        misses.append(median_miss(calibrated, truth[rows]))
        reliable.append(calibrated.meta["slr"]["reliable"])
    return np.array(misses), float(np.mean(reliable))


def main() -> None:
    """Print the manual's tables."""
    data, rng, whole, sparse = data_folder(__doc__), np.random.default_rng(0), [], []
    with tied_with(data, slice(0, None, 2)):
        for words, (name, locus, release, shared) in FIELDS.items():
            truth, seen, gaia = split(data, name, rng)
            options = {"locus": locus, "reference": gaia, "reference_system": release}
            calibrated = calibrate_catalog(seen, **options)
            record = calibrated.meta["slr"]
            alone = median_miss(calibrate_catalog(seen, bands="r", **options), truth, "r")
            ebv = (
                "not claimed"
                if record["ebv"] is None
                else f"{record['ebv']:.3f} ± {record['ebv_err']:.3f}".replace("-", "−")
            )
            stated = list(record["zeropoint_obs_errors"].values())
            whole.append(
                [
                    words,
                    shared,
                    mmag(median_miss(calibrated, truth)),
                    mmag(stated),
                    mmag(alone),
                    ebv,
                    f"{np.nanmedian(truth['ebv']):.3f}",
                ]
            )
            if "king19" not in name:
                misses, reliable = few_blue_stars(truth, seen, options, rng)
                sparse.append([words, mmag(rms(misses)), f"{reliable:.0%}"])
    print_table(
        "Whole fields on Gaia, in mmag, and their reddening in mag",
        [
            "Field",
            "Used for the ties",
            "Error in griz",
            "Stated error",
            "r alone",
            "E(B−V)",
            "Dust map",
        ],
        whole,
    )
    print_table(
        "Draws of 20 blue stars with colour terms of 0.1, in mmag",
        ["Field", "rms error in griz", "Reliable"],
        sparse,
    )


if __name__ == "__main__":
    main()
