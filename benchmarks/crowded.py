"""Measure crowded fields, and compare with DAOPHOT photometry of SDSS frames (An et al. 2008)."""

import time
from pathlib import Path

import numpy as np
from astropy.table import Table

from slr_astropy import calibrate_images, read_catalog
from slr_astropy.columns.positions import read_sky
from slr_astropy.columns.tables import to_floats
from slr_astropy.imaging.apertures import off_edge
from slr_astropy.imaging.astrometry import to_pixels
from slr_astropy.imaging.frames import read_frames
from slr_astropy.imaging.options import ImageOptions
from slr_astropy.matching.pairing import pair_on_sky
from slr_astropy.support.robust import robust_sigma
from slr_astropy.support.sky import separation

from shared import data_folder, mmag, print_table  # isort: skip

_M2 = np.array([323.36258, -0.82325])


def frames(folder: Path) -> list[Path]:
    """List a folder's images."""
    return sorted(path for path in folder.glob("*.fits*") if path.name != "sdss_stars.fits")


def paired(found: Table, known: Table) -> tuple[Table, Table]:
    """Give the rows of two tables that are within an arcsecond of each other."""
    pairs = pair_on_sky(read_sky(found), read_sky(known), 1.0)
    return found[pairs.first], known[pairs.second]


def globular_cluster(folder: Path, photometry: str) -> list[str]:
    """Give the share of M2's stars that are found between 1.5 and 3 arcmin, and their scatter."""
    known = read_catalog(folder / "sdss_stars.fits")
    distance, r = 60 * separation(read_sky(known), _M2), to_floats(known["r"])
    chosen = (distance > 1.5) & (distance < 3) & (r > 14.5) & (r < 20)
    # The catalogue was made from other frames, which overlap these only in part.
    for frame in (next(read_frames(path, ImageOptions())) for path in frames(folder)):
        chosen &= ~off_edge(
            to_pixels(frame.astrometry.wcs, frame.pixels.shape, read_sky(known)),
            frame.pixels.shape,
            0,
        )
    known = known[chosen]
    start = time.perf_counter()
    table = calibrate_images(frames(folder), photometry=photometry)
    seconds, (found, same) = time.perf_counter() - start, paired(table, known)
    miss = to_floats(found["g_r"]) - to_floats(same["g"]) + to_floats(same["r"])
    # Near the turn-off the cluster's stars have nearly one colour, so their spread is mostly error.
    faint = to_floats(same["r"]) > 18.8
    spreads = [
        robust_sigma(own[faint])
        for own in (to_floats(found["g_r"]), to_floats(same["g"]) - to_floats(same["r"]))
    ]
    return [
        photometry,
        f"{np.isfinite(miss).sum() / len(known):.0%}",
        mmag(robust_sigma(miss)),
        *map(mmag, spreads),
        f"{seconds:.0f}",
    ]


def small_telescope(folder: Path, photometry: str) -> list[str]:
    """Calibrate NGC 6791 on half of the SDSS stars, and compare with the other half."""
    known = read_catalog(folder / "sdss_stars.fits")
    table = calibrate_images(
        frames(folder), photometry=photometry, reference=known[::2], reference_system="sdss"
    )
    found, same = paired(table[table["is_star"]], known[1::2])
    misses = [
        (to_floats(found[f"{band}_obs"]) - to_floats(same[band]))[
            (found[f"{band}_flags"] == 0) & (to_floats(found[f"{band}_err"]) < 0.1)
        ]
        for band in "griz"
    ]
    return [
        photometry,
        str(len(misses[1])),
        mmag([np.nanmedian(own) for own in misses]),
        mmag([robust_sigma(own) for own in misses]),
    ]


def main() -> None:
    """Print the manual's tables."""
    images, kinds = data_folder(__doc__) / "images", ("aperture", "psf")
    print_table(
        "The globular cluster M2 against DAOPHOT, in mmag",
        [
            "Photometry",
            "Stars found",
            "Scatter of the difference in g−r",
            "Our spread in g−r",
            "DAOPHOT's",
            "Seconds",
        ],
        [globular_cluster(images / "sdss_m2", kind) for kind in kinds],
    )
    print_table(
        "NGC 6791 from a 0.5 m telescope against SDSS, in mmag",
        ["Photometry", "Unflagged stars in r", "Median error in griz", "Scatter"],
        [small_telescope(images / "arcsat_ngc6791", kind) for kind in kinds],
    )


if __name__ == "__main__":
    main()
