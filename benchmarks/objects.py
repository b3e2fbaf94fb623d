"""Judge every object's detection, class, magnitude and errors: on simulated frames, and added to real ones."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table, vstack
from astropy.wcs import WCS, FITSFixedWarning
from scipy import ndimage, signal

from slr_astropy import calibrate_images
from slr_astropy.simulate import simulate_images
from slr_astropy.support.robust import robust_sigma

from shared import data_folder, mmag, print_table  # isort: skip

_SEEDS = 6
#: With this zeropoint, the faintest simulated galaxies lie at about the limit.
_ZEROPOINT = 28.5
#: The limit is the r of a star that has this error, in mag: 5σ in that band alone.
_ERROR_AT_LIMIT = 0.217
#: Both in arcsec: how near a source is to the object that it is, and to any that makes it not false.
_MATCH = 1.2
_NEAR = 2.5
#: The half-width of a real star's stamp, in pixels, and the number added to each set of frames.
_REACH = 25
_ADDED = 500


def positions(table: Table) -> SkyCoord:
    """Give a table's places on the sky."""
    return SkyCoord(table["ra"], table["dec"], unit="deg")


def compared(found: Table, truth: Table, offsets: dict[str, float] | None = None) -> Table:
    """Give each true object with what was measured of it; by default the bright stars set the zeropoints."""
    nearest, distance, _ = positions(truth).match_to_catalog_sky(positions(found))
    found, rows = (
        Table(found)[nearest],
        Table({"is_star": truth["is_star"], "r": np.array(truth["r"])}),
    )
    rows["found"], rows["called_star"] = distance.arcsec < _MATCH, found["is_star"]
    rows["clean"] = rows["found"] & ((found["r_flags"] | found["i_flags"]) & 15 == 0)
    miss = {band: np.array(found[band]) - np.array(truth[band]) for band in "ri"}
    bright = rows["clean"] & rows["is_star"] & (found["r_err"] < 0.02)
    for band in "ri":
        miss[band] -= np.median(miss[band][bright]) if offsets is None else offsets[band]
    rows["miss"], rows["error"] = miss["r"], np.array(found["r_total_err"])
    rows["noise"] = np.array(found["r_err"])
    faint = rows[rows["clean"] & rows["is_star"] & (rows["noise"] > 0.04)]
    rows["above"] = (
        np.nanmedian(faint["r"] + faint["miss"] + 2.5 * np.log10(_ERROR_AT_LIMIT / faint["noise"]))
        - rows["r"]
    )
    rows["color_pull"] = (miss["r"] - miss["i"]) / np.hypot(found["r_err"], found["i_err"]).value
    return rows


def simulated(smoothing: float) -> tuple[Table, int]:
    """Measure frames of several seeds, whose noise may be correlated; also give the most false sources in any."""
    parts, false = [], []
    for seed in range(_SEEDS):
        field = simulate_images(
            size=1600, n_stars=300, n_galaxies=300, zeropoint=_ZEROPOINT, seed=seed
        )
        for image in field.images.values():
            image.data = ndimage.gaussian_filter(image.data, smoothing)
        found = calibrate_images(field.images, locus="sdss")
        parts.append(compared(found, field.truth))
        false.append(
            np.sum(positions(found).match_to_catalog_sky(positions(field.truth))[1].arcsec > _NEAR)
        )
    return vstack(parts), max(false)


def model_star(found: Table) -> int:
    """Give the row of a bright, clean star with no neighbour in its stamp."""
    room = positions(found).match_to_catalog_sky(positions(found), 2)[1].arcsec
    is_clean = sum(found[f"{band}_flags"] for band in "griz") == 0
    middle = positions(found).separation(positions(found)[len(found) // 2]).arcmin
    return int(
        np.nanargmax(found["r_flux"] * (found["is_star"] & is_clean & (room > 20) & (middle < 8)))
    )


def disc(radius: float) -> np.ndarray:
    """Give an exponential disc of unit flux with this half-light radius in pixels; a point for zero."""
    distance = np.hypot(*np.mgrid[-_REACH : _REACH + 1, -_REACH : _REACH + 1])
    light = np.exp(-1.678 * distance / max(radius, 1e-3))
    return light / light.sum()


def added(folder: Path, rng: np.random.Generator) -> Table:
    """Add dimmed copies of a real star to real SDSS frames, half of them spread into galaxies."""
    paths = sorted(folder.glob("frame*"))
    images = {
        path.name.split("-")[1]: fits.PrimaryHDU(*fits.getdata(path, header=True)) for path in paths
    }
    before = calibrate_images(images, locus="sdss")
    star = before[model_star(before)]
    places = (
        WCS(images["r"].header).pixel_to_world(*rng.uniform(90, [1950, 1400], (_ADDED, 2)).T).icrs
    )
    is_apart = places.match_to_catalog_sky(positions(before))[1].arcsec > 8
    places = places[is_apart & (places.match_to_catalog_sky(places, 2)[1].arcsec > 8)]
    truth = Table(
        {"ra": places.ra.deg, "dec": places.dec.deg, "is_star": rng.random(len(places)) < 0.5}
    )
    # SDSS's frames are in nanomaggies, and reach r = 22.7.
    dimming = rng.uniform(19, 22.7, len(truth)) - 22.5 - star["r"].value
    radii = np.where(truth["is_star"], 0, rng.uniform(1.5, 4, len(truth)))
    for band, image in images.items():
        wcs, truth[band] = WCS(image.header), star[band].value + dimming
        center = np.array(wcs.world_to_pixel(positions(star)))[::-1]
        stamp = image.data[
            tuple(slice(at - _REACH, at + _REACH + 1) for at in np.rint(center).astype(int))
        ].copy()
        for place, change, radius in zip(
            np.transpose(wcs.world_to_pixel(places))[:, ::-1], dimming, radii
        ):
            moved = ndimage.shift(stamp, place - np.rint(place) - center + np.rint(center))
            window = tuple(slice(at - _REACH, at + _REACH + 1) for at in np.rint(place).astype(int))
            image.data[window] += 10 ** (-0.4 * change) * signal.fftconvolve(
                moved, disc(radius), "same"
            )
    return compared(calibrate_images(images, locus="sdss"), truth, dict.fromkeys("ri", 0.0))


def detection(title: str, rows: Table, false: object) -> list[object]:
    """Give one row of the table of detections and classes."""
    galaxies = rows[~rows["is_star"] & (rows["above"] < 1.2)]
    stars = rows[rows["is_star"] & (np.abs(rows["above"] - 1) < 0.3)]
    bright = rows[~rows["is_star"] & rows["clean"] & (rows["noise"] < 0.05)]
    shares = (
        galaxies["found"],
        galaxies["called_star"][galaxies["found"]],
        stars["found"] & stars["called_star"],
    )
    return [
        title,
        *(f"{np.mean(share):.0%}" for share in shares),
        false,
        mmag(np.median(bright["miss"])),
    ]


def pulls(title: str, rows: Table) -> Iterator[list[str]]:
    """Give the rows of the table of errors, for stars and for galaxies."""
    for kind, is_star in (("stars", True), ("galaxies", False)):
        cells = []
        for low, high in ((2.2, 3.5), (1.2, 2.2), (0.2, 1.2)):
            part = rows[
                rows["clean"]
                & (rows["is_star"] == is_star)
                & (low < rows["above"])
                & (rows["above"] < high)
            ]
            part = part[np.isfinite(part["color_pull"] + part["error"])]
            cells.append(
                f"{robust_sigma(np.array(part['miss'] / part['error'])):.2f}, {robust_sigma(np.array(part['color_pull'])):.2f}"
            )
        yield [f"{title}, {kind}", *cells]


def main() -> None:
    """Print the manual's tables."""
    warnings.simplefilter("ignore", FITSFixedWarning)
    images, rng = data_folder(__doc__) / "images", np.random.default_rng(0)
    real = vstack([added(images / name, rng) for name in ("sdss_4510", "sdss_3918", "sdss_8162")])
    cases = {
        "Simulated": simulated(0),
        "Simulated, with correlated noise": simulated(0.8),
        "Added to SDSS frames": (real, "not known"),
    }
    header = [
        "Frames",
        "Faintest galaxies found",
        "Of those, called stars",
        "Faint stars found and called stars",
        "Most false sources",
        "Error of bright galaxies' totals, in mmag",
    ]
    print_table(
        "Detections and classes", header, [detection(title, *case) for title, case in cases.items()]
    )
    header = ["Objects", "2.2 to 3.5 mag above the limit", "1.2 to 2.2 mag", "0.2 to 1.2 mag"]
    print_table(
        "Real errors over stated ones, in r and in r−i",
        header,
        [row for title, (rows, _) in cases.items() for row in pulls(title, rows)],
    )


if __name__ == "__main__":
    main()
