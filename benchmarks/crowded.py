"""Measure crowded fields, and compare with DAOPHOT photometry of SDSS frames (An et al. 2008)."""

from pathlib import Path

import numpy as np
from astropy.table import Table

from slr_astropy import calibrate_images, read_catalog
from slr_astropy.matching.pairing import pair_on_sky
from slr_astropy.photometry.positions import read_sky
from slr_astropy.photometry.values import to_floats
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
    known = known[(distance > 1.5) & (distance < 3) & (r > 14.5) & (r < 20)]
    found, same = paired(calibrate_images(frames(folder), photometry=photometry), known)
    miss = to_floats(found["g_r"]) - to_floats(same["g"]) + to_floats(same["r"])
    return [photometry, f"{np.isfinite(miss).sum() / len(known):.0%}", mmag(robust_sigma(miss))]


def small_telescope(folder: Path, photometry: str) -> list[str]:
    """Calibrate NGC 6791 on half of the SDSS stars, and compare with the other half."""
    known = read_catalog(folder / "sdss_stars.fits")
    table = calibrate_images(frames(folder), photometry=photometry, reference=known[::2], reference_system="sdss")
    found, same = paired(table[table["is_star"]], known[1::2])
    misses = [
        (to_floats(found[f"{band}_obs"]) - to_floats(same[band]))[(found[f"{band}_flags"] == 0) & (to_floats(found[f"{band}_err"]) < 0.1)]
        for band in "ugriz"
    ]
    return [photometry, str(len(misses[2])), mmag([np.nanmedian(own) for own in misses]), mmag([robust_sigma(own) for own in misses])]


def main() -> None:
    """Print the manual's tables."""
    images, kinds = data_folder(__doc__) / "images", ("aperture", "psf")
    print_table(["Photometry", "Stars found", "Scatter in g−r"], [globular_cluster(images / "sdss_m2", kind) for kind in kinds])
    print_table(["Photometry", "Unflagged stars in r", "Median error in ugriz", "Scatter"], [small_telescope(images / "arcsat_ngc6791", kind) for kind in kinds])


if __name__ == "__main__":
    main()
