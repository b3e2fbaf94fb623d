"""Measure crowded fields, and compare with other photometry and with stars that were added."""

import warnings
from itertools import pairwise
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS, FITSFixedWarning
from scipy import ndimage
from scipy.spatial import cKDTree

from slr_astropy import calibrate_images, read_catalog
from slr_astropy.columns.positions import read_sky
from slr_astropy.columns.tables import to_floats
from slr_astropy.matching.pairing import pair_on_sky
from slr_astropy.support.robust import robust_sigma
from slr_astropy.support.sky import separation, to_plane

from shared import data_folder, mmag, print_table  # isort: skip

_M2 = np.array([323.36258, -0.82325])
#: The rings about M2's centre, in arcmin.
_RINGS = (1.5, 3, 10)
#: SDSS's frames are in nanomaggies, which have this zeropoint.
_ZEROPOINT = 22.5
#: The added stars are copies of one whose stamp reaches this many pixels, on a grid this wide.
_REACH = 12
_SPACING = 24
#: V - G as a polynomial in BP - RP, from Riello et al. (2021).
_V_FROM_GAIA = (0.02704, -0.01424, 0.2156, -0.01426)


def frames(folder: Path) -> list[Path]:
    """List a folder's images."""
    return sorted(path for path in folder.glob("*.fits*") if path.name != "sdss_stars.fits")


def paired(found: Table, known: Table, radius: float) -> tuple[Table, Table]:
    """Give the rows of two tables that are within a radius of each other, in arcseconds."""
    pairs = pair_on_sky(read_sky(found), read_sky(known), radius)
    return found[pairs.first], known[pairs.second]


def by_brightness(
    title: str, misses: np.ndarray, r: np.ndarray, edges: list[float]
) -> list[list[str]]:
    """Give a row for each bin of r; ``misses`` has the shape (stars, bands)."""
    rows = []
    for bright, faint in pairwise(edges):
        own = misses[(r > bright) & (r <= faint)]
        medians = mmag(np.nanmedian(own, axis=0))
        scatters = mmag([robust_sigma(band) for band in own.T])
        rows.append([title, f"{bright:g} to {faint:g}", str(len(own)), medians, scatters])
    return rows


def against_daophot(folder: Path, radius: float) -> tuple[np.ndarray, Table]:
    """Calibrate on half of the known stars; give the other half's errors in gri, and those stars."""
    known = read_catalog(folder / "sdss_stars.fits")
    table = calibrate_images(frames(folder), reference=known[::2], reference_system="sdss")
    found, same = paired(table, known[1::2], radius)
    misses = [to_floats(found[f"{band}_obs"]) - to_floats(same[band]) for band in "gri"]
    return np.column_stack(misses), same


def lone_star(table: Table) -> int:
    """Give the row of the brightest unsaturated star of M2's field that has its stamp to itself."""
    points = np.column_stack([to_floats(table["x"]), to_floats(table["y"])])
    flux = np.nan_to_num(to_floats(table["r_flux"]))
    near = cKDTree(np.nan_to_num(points)).query_ball_point(np.nan_to_num(points), _REACH + 2)
    is_alone = np.array([np.abs(flux[rows]).sum() < 1.01 * own for rows, own in zip(near, flux)])
    is_clean = sum(table[f"{band}_flags"] for band in "gri") == 0
    # The PSF changes across the frame, so the star is taken from the cluster's side of it.
    is_near = 60 * separation(read_sky(table), _M2) < 6
    is_linear = to_floats(table["r"]) + _ZEROPOINT > 15.5
    return int(np.argmax(flux * (is_alone & is_clean & is_near & is_linear & table["is_star"])))


def added_to_m2(folder: Path) -> list[list[str]]:
    """Add dimmed copies of a real star to M2's frames, and give their errors by ring and brightness."""
    images = {
        path.name.split("-")[1]: fits.PrimaryHDU(*fits.getdata(path, header=True))
        for path in frames(folder)
    }
    before = calibrate_images(images, locus="sdss")
    star = before[[lone_star(before)]]
    rng = np.random.default_rng(0)
    grid = np.mgrid[30:1000:_SPACING, 40:1450:_SPACING].reshape(2, -1)
    sky = WCS(images["r"].header).all_pix2world((grid + rng.uniform(-3, 3, grid.shape)).T, 0)
    r = rng.uniform(16, 21, len(sky))
    dimming = 10 ** (-0.4 * (r - _ZEROPOINT)) / star["r_flux"][0]
    for image in images.values():
        wcs = WCS(image.header)
        center = wcs.all_world2pix(read_sky(star), 0)[0, ::-1]
        stamp = image.data[_square(center)].copy()
        for place, factor in zip(wcs.all_world2pix(sky, 0)[:, ::-1], dimming):
            shift = place - np.rint(place) - center + np.rint(center)
            image.data[_square(place)] += factor * ndimage.shift(stamp, shift, order=5)

    after = calibrate_images(images, locus="sdss")
    apart, nearest = cKDTree(to_plane(read_sky(after), _M2)).query(to_plane(sky, _M2))
    ratios = [
        after[f"{band}_flux"][nearest] / (dimming * star[f"{band}_flux"][0]) for band in "gri"
    ]
    misses = -2.5 * np.log10(np.maximum(np.column_stack(ratios), 1e-3))
    distance = 60 * separation(sky, _M2)
    rows = []
    for inner, outer in pairwise(_RINGS):
        chosen = (distance > inner) & (distance < outer) & (apart < 0.5)
        title = f"M2, {inner:g}′ to {outer:g}′, added stars"
        rows += by_brightness(title, misses[chosen], r[chosen], [16, 18, 19, 20, 21])
    return rows


def _square(place: np.ndarray) -> tuple[slice, ...]:
    return tuple(slice(at - _REACH, at + _REACH + 1) for at in np.rint(place).astype(int))


def open_cluster(folder: Path) -> list[str]:
    """Count Gaia's stars in NGC 6819, down to V = 16.5, that are called galaxies or are 0.2 mag off."""
    gaia = read_catalog(folder / "gaia_dr3.csv")
    table = calibrate_images(frames(folder), reference=folder / "gaia_dr3.csv")
    # Some of the list's positions are good only to 2 arcsec.
    found, same = paired(table, gaia, 2.0)
    color = to_floats(same["bp_rp"])
    v = to_floats(same["phot_g_mean_mag"]) + np.polynomial.polynomial.polyval(color, _V_FROM_GAIA)
    is_bright = v < 16.5
    is_off = ~(np.abs(to_floats(found["V_obs"]) - v) < 0.2)
    counts = (is_bright, is_bright & ~found["is_star"], is_bright & is_off)
    return [str(count.sum()) for count in counts]


def main() -> None:
    """Print the manual's tables."""
    warnings.simplefilter("ignore", FITSFixedWarning)
    images = data_folder(__doc__) / "images"
    misses, known = against_daophot(images / "arcsat_ngc6791", 1.0)
    rows = by_brightness(
        "NGC 6791, DAOPHOT", misses, to_floats(known["r"]), [13, 16, 17, 18, 18.5, 19]
    )

    misses, known = against_daophot(images / "sdss_m2", 0.5)
    distance = 60 * separation(read_sky(known), _M2)
    for inner, outer in pairwise(_RINGS):
        chosen = (distance > inner) & (distance < outer)
        title = f"M2, {inner:g}′ to {outer:g}′, DAOPHOT"
        r = to_floats(known["r"])[chosen]
        rows += by_brightness(title, misses[chosen], r, [14, 18, 19, 20, 21])
    print_table(
        "Stars in clusters, with no options, in mmag",
        ["Field, and what it is held against", "r", "Stars", "Median error in gri", "Scatter"],
        rows + added_to_m2(images / "sdss_m2"),
    )
    print_table(
        "NGC 6819 from a 1 m telescope",
        ["Gaia's stars down to V = 16.5", "Called galaxies", "Over 0.2 mag off"],
        [open_cluster(images / "nickel_ngc6819")],
    )


if __name__ == "__main__":
    main()
