"""Add targets of known flux to real frames, beside brighter stars and galaxies' nuclei.

A target is a dimmed copy of a real star, moved by whole pixels, so it has the frame's true PSF.
"""

from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.io import fits
from astropy.table import Table, vstack
from scipy.spatial import cKDTree

from slr_astropy import SourceFlag, calibrate_images, extract_sources
from slr_astropy.imaging.frames import read_frames
from slr_astropy.imaging.options import ImageOptions
from slr_astropy.support.robust import robust_sigma

from shared import data_folder, print_table  # isort: skip

_FRAMES = (
    "sdss_4510/frame-r*",
    "sdss_3918/frame-g*",
    "sdss_8162/frame-i*",
    "sn2015bn/*r*.fits*",
    "ps1_grizy/*i*",
    "no_wcs/*r*",
    "hcg88/*r*",
    "eso_m67/*.f*",
    "arcsat_ic4665/*_r_*",
    "arcsat_m105/*_r_*",
    "arcsat_m51/*_r_*",
    "nickel_ngc6819/d3162*",
    "small_telescope/*.f*",
    "series_wasp12/*.f*",
)
#: Each frame gets this many sets of targets, with at most this many beside each kind of source.
_TRIALS = 4
_MOST_TARGETS = 25
#: A copy reaches this many FWHM.
_REACH = 5
#: The edges of the bins of distance, in FWHM.
_DISTANCES = (1, 1.5, 2, 3, 5)


class RealFrame(NamedTuple):
    """A frame, and the sources that it has before any is added."""

    pixels: np.ndarray
    header: fits.Header
    fwhm: float
    points: np.ndarray
    flux: np.ndarray
    #: The rows of its bright, lone stars, and of its bright galaxies.
    stars: np.ndarray
    galaxies: np.ndarray


def read_frame(path: Path) -> RealFrame:
    """Read a frame, and find the sources beside which targets can go."""
    frame = next(read_frames(path, ImageOptions()))
    pixels = frame.pixels + frame.pedestal
    if frame.mask is not None:
        pixels[frame.mask] = np.nan
    header = fits.Header({"FILTER": "r"})
    header.update({name: frame.header[name] for name in ("GAIN",) if name in frame.header})
    found = extract_sources(fits.PrimaryHDU(pixels, header))
    fwhm = found.meta["slr_origin"]["inputs"][0]["fwhm_pixels"]
    points = np.column_stack([found["x"].value, found["y"].value])
    flux = np.asarray(found["flux"])

    margin = 11 * fwhm
    is_inside = np.all((points > margin) & (points < np.array(pixels.shape[::-1]) - margin), axis=1)
    is_usable = is_inside & (found["flags"] == 0)
    near = cKDTree(points).query_ball_point(points, _REACH * fwhm)
    is_alone = np.array([flux[rows].sum() < 1.03 * own for rows, own in zip(near, flux)])
    snr = flux / np.asarray(found["flux_err"])
    # A star that is a little wide is a close pair, and its copy would not be one star.
    is_single = np.abs(found["extent"]) < 0.025
    stars = np.flatnonzero(is_usable & is_alone & is_single & (snr > 50))
    galaxies = np.flatnonzero(is_usable & (found["extent"] > 0.2) & (snr > 20))
    return RealFrame(pixels, header, fwhm, points, flux, stars, galaxies)


def copy_of(frame: RealFrame, row: int) -> np.ndarray:
    """Cut a star out of its frame, without its sky."""
    reach = int(_REACH * frame.fwhm)
    x, y = np.rint(frame.points[row]).astype(int)
    stamp = frame.pixels[y - reach : y + reach + 1, x - reach : x + reach + 1]
    radii = np.hypot(*np.mgrid[-reach : reach + 1, -reach : reach + 1])
    return np.nan_to_num(stamp - np.nanmedian(stamp[radii > reach])) * (radii <= reach)


def added_targets(frame: RealFrame, rng: np.random.Generator) -> Table | None:
    """Add one set of targets, from 0 to 4 mag fainter than their neighbours, and measure them."""
    pixels = frame.pixels.copy()
    reach = int(_REACH * frame.fwhm)
    rows = []
    for kind, sources in (("stars", frame.stars), ("galaxies", frame.galaxies)):
        # Half of the sources are left alone, as most of a real frame's are.
        count = min(_MOST_TARGETS, (len(sources) + 1) // 2)
        for source in rng.choice(sources, count, replace=False):
            flux = frame.flux[source] * 10 ** (-0.4 * rng.uniform(0, 4))
            brighter = frame.stars[frame.flux[frame.stars] > flux]
            if not len(brighter):
                continue
            apart = np.linalg.norm(frame.points[brighter] - frame.points[source], axis=1)
            star = brighter[np.argmin(apart)]
            angle = rng.uniform(0, 2 * np.pi)
            distance = frame.fwhm * 5 ** rng.uniform()
            wanted = frame.points[source] + distance * np.array([np.cos(angle), np.sin(angle)])
            place = frame.points[star] + np.rint(wanted - frame.points[star])
            # A place that has a source of its own has no known flux.
            if cKDTree(frame.points).query(place)[0] < frame.fwhm:
                continue
            x, y = np.rint(place).astype(int)
            window = np.s_[y - reach : y + reach + 1, x - reach : x + reach + 1]
            pixels[window] += flux / frame.flux[star] * copy_of(frame, star)
            distance = np.linalg.norm(place - frame.points[source]) / frame.fwhm
            rows.append((*place, f"target {len(rows)}", kind, distance, flux, frame.flux[source]))

    if not rows:
        # The few places that were drawn all had a source of their own.
        return None
    targets = Table(rows=rows, names=["x", "y", "name", "beside", "distance", "flux", "neighbour"])
    image = fits.PrimaryHDU(pixels, frame.header)
    found = calibrate_images([image], targets=targets["x", "y", "name"], workers=1)
    found = found[[list(found["target"]).index(name) for name in targets["name"]]]
    targets["miss"] = np.asarray(found["r_flux"]) - targets["flux"]
    targets["error"] = np.asarray(found["r_flux_err"])
    targets["flags"] = np.asarray(found["r_flags"]) & ~SourceFlag.FORCED.value
    return targets


def summary(title: str, targets: Table) -> list[object]:
    """Give one row of the table."""
    pulls = np.asarray(targets["miss"] / targets["error"])
    is_flagged = targets["flags"] != 0
    return [
        title,
        len(targets),
        f"{np.mean(np.abs(pulls) < 2):.0%}",
        f"{robust_sigma(pulls):.2f}",
        f"{np.mean(is_flagged):.0%}",
        f"{np.mean(~is_flagged & (np.abs(pulls) > 4)):.1%}",
    ]


def all_targets(images: Path) -> Table:
    """Add targets to every frame."""
    rng = np.random.default_rng(0)
    parts = []
    for pattern in _FRAMES:
        frame = read_frame(min(images.glob(pattern)))
        for _ in range(_TRIALS):
            targets = added_targets(frame, rng)
            if targets is not None:
                targets["frame"] = pattern.split("/")[0]
                parts.append(targets)
    return vstack(parts)


def main() -> None:
    """Print the manual's table."""
    targets = all_targets(data_folder(__doc__) / "images")
    rows = []
    for kind in ("stars", "galaxies"):
        for near, far in pairwise(_DISTANCES):
            distance = np.minimum(targets["distance"], 4.99)
            chosen = (targets["beside"] == kind) & (distance >= near) & (distance < far)
            rows.append(summary(f"{near} to {far} FWHM from {kind}", targets[chosen]))
    print_table(
        f"Targets added to {len(set(targets['frame']))} real frames",
        [
            "Where",
            "Targets",
            "Within two errors",
            "Scatter over stated error",
            "Flagged",
            "Unflagged, and over four errors off",
        ],
        [*rows, summary("All", targets)],
    )


if __name__ == "__main__":
    main()
