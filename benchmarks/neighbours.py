"""Add targets to real frames, beside brighter stars and galaxies' nuclei, and add close pairs of stars.

Each is a dimmed copy of a real star, moved by whole pixels, so it has the frame's true PSF.
"""

from collections.abc import Callable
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
#: The edges of the bins of a pair's separation, in FWHM.
_SEPARATIONS = (0.6, 0.9, 1.2, 1.5)
#: The range of signal-to-noise of a pair's brighter star, and that from which a companion is bright.
_PAIR_SNR = (15, 500)
_BRIGHT_COMPANION = 30
#: A pair is this far from any other source, and each of its stars is found within this, in FWHM.
_CLEAR = 7
_FOUND = 0.4


class RealFrame(NamedTuple):
    """A frame, and the sources that it has before any is added."""

    pixels: np.ndarray
    header: fits.Header
    fwhm: float
    points: np.ndarray
    flux: np.ndarray
    #: The error of a faint star's flux.
    faint_error: float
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
    faint_error = float(np.nanpercentile(found["flux_err"], 25))
    return RealFrame(pixels, header, fwhm, points, flux, faint_error, stars, galaxies)


def copy_of(frame: RealFrame, row: int) -> np.ndarray:
    """Cut a star out of its frame, without its sky."""
    reach = int(_REACH * frame.fwhm)
    x, y = np.rint(frame.points[row]).astype(int)
    stamp = frame.pixels[y - reach : y + reach + 1, x - reach : x + reach + 1]
    radii = np.hypot(*np.mgrid[-reach : reach + 1, -reach : reach + 1])
    return np.nan_to_num(stamp - np.nanmedian(stamp[radii > reach])) * (radii <= reach)


def star_to_copy(frame: RealFrame, place: np.ndarray, flux: float) -> int | None:
    """Give the row of the nearest star that is brighter than a flux, if there is one."""
    brighter = frame.stars[frame.flux[frame.stars] > flux]
    if not len(brighter):
        return None
    return int(brighter[np.argmin(np.linalg.norm(frame.points[brighter] - place, axis=1))])


def place_of_copy(frame: RealFrame, star: int, wanted: np.ndarray) -> np.ndarray:
    """Give the place nearest to the wanted one that a star reaches by moving whole pixels."""
    return frame.points[star] + np.rint(wanted - frame.points[star])


def random_direction(rng: np.random.Generator) -> np.ndarray:
    """Give a unit vector that points any way."""
    angle = rng.uniform(0, 2 * np.pi)
    return np.array([np.cos(angle), np.sin(angle)])


def add_copy(
    pixels: np.ndarray, frame: RealFrame, star: int, place: np.ndarray, flux: float
) -> None:
    """Add a dimmed copy of a star to some pixels."""
    reach = int(_REACH * frame.fwhm)
    x, y = np.rint(place).astype(int)
    window = np.s_[y - reach : y + reach + 1, x - reach : x + reach + 1]
    pixels[window] += flux / frame.flux[star] * copy_of(frame, star)


def added_targets(frame: RealFrame, rng: np.random.Generator) -> Table | None:
    """Add one set of targets, from 0 to 4 mag fainter than their neighbours, and measure them."""
    pixels = frame.pixels.copy()
    rows = []
    for kind, sources in (("stars", frame.stars), ("galaxies", frame.galaxies)):
        # Half of the sources are left alone, as most of a real frame's are.
        count = min(_MOST_TARGETS, (len(sources) + 1) // 2)
        for source in rng.choice(sources, count, replace=False):
            flux = frame.flux[source] * 10 ** (-0.4 * rng.uniform(0, 4))
            star = star_to_copy(frame, frame.points[source], flux)
            if star is None:
                continue
            direction = random_direction(rng)
            distance = frame.fwhm * 5 ** rng.uniform()
            place = place_of_copy(frame, star, frame.points[source] + distance * direction)
            # A place that has a source of its own has no known flux.
            if cKDTree(frame.points).query(place)[0] < frame.fwhm:
                continue
            add_copy(pixels, frame, star, place, flux)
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


def empty_places(frame: RealFrame, rng: np.random.Generator) -> list[np.ndarray]:
    """Draw places that are far from every source, and from each other."""
    margin = 11 * frame.fwhm
    drawn = rng.uniform(margin, np.array(frame.pixels.shape[::-1]) - margin, (2000, 2))
    drawn = drawn[cKDTree(frame.points).query(drawn)[0] > _CLEAR * frame.fwhm]
    # More pairs than half the single stars would change what the frame's stars look like.
    most = min(_MOST_TARGETS, (len(frame.stars) + 1) // 2)
    places: list[np.ndarray] = []
    for place in drawn:
        is_clear = all(np.linalg.norm(place - other) > _CLEAR * frame.fwhm for other in places)
        if is_clear and len(places) < most:
            places.append(place)
    return places


def added_pairs(frame: RealFrame, rng: np.random.Generator) -> Table | None:
    """Add close pairs whose stars differ by up to 2 mag, and see which are found as two sources."""
    pixels = frame.pixels.copy()
    pairs = []
    signal_to_noise = []
    for wanted in empty_places(frame, rng):
        flux = frame.faint_error * np.exp(rng.uniform(*np.log(_PAIR_SNR)))
        star = star_to_copy(frame, wanted, flux)
        if star is None:
            continue
        apart = frame.fwhm * rng.uniform(_SEPARATIONS[0], _SEPARATIONS[-1])
        place = place_of_copy(frame, star, wanted)
        beside = place_of_copy(frame, star, place + apart * random_direction(rng))
        companion_flux = flux * 10 ** (-0.4 * rng.uniform(0, 2))
        add_copy(pixels, frame, star, place, flux)
        add_copy(pixels, frame, star, beside, companion_flux)
        pairs.append([place, beside])
        signal_to_noise.append(companion_flux / frame.faint_error)
    if not pairs:
        return None

    found = extract_sources(fits.PrimaryHDU(pixels, frame.header))
    places = np.array(pairs)
    miss, row = cKDTree(np.column_stack([found["x"].value, found["y"].value])).query(places)
    return Table(
        {
            "separation": np.linalg.norm(places[:, 0] - places[:, 1], axis=1) / frame.fwhm,
            "snr": signal_to_noise,
            "is_parted": (row[:, 0] != row[:, 1]) & np.all(miss < _FOUND * frame.fwhm, axis=1),
        }
    )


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


def on_all_frames(
    add: Callable[[RealFrame, np.random.Generator], Table | None], frames: list[RealFrame]
) -> Table:
    """Add targets or pairs to every frame, and gather the results."""
    rng = np.random.default_rng(0)
    parts = []
    for number, frame in enumerate(frames):
        for _ in range(_TRIALS):
            part = add(frame, rng)
            if part is not None:
                part["frame"] = number
                parts.append(part)
    return vstack(parts)


def print_pairs(pairs: Table) -> None:
    """Print the manual's table of close pairs."""
    # Moving by whole pixels takes a few pairs out of the range, and they count in the nearest bin.
    separation_bin = np.digitize(pairs["separation"], _SEPARATIONS[1:-1])
    is_bright = pairs["snr"] >= _BRIGHT_COMPANION
    rows = []
    for number, (near, far) in enumerate(pairwise(_SEPARATIONS)):
        row = [f"{near} to {far} FWHM"]
        for chosen in (is_bright, ~is_bright):
            is_parted = pairs["is_parted"][chosen & (separation_bin == number)]
            row.append(f"{np.mean(is_parted):.0%} of {len(is_parted)}")
        rows.append(row)
    print_table(
        f"Close pairs that are found as two stars, in {len(set(pairs['frame']))} real frames",
        ["Separation", f"Companion's signal-to-noise over {_BRIGHT_COMPANION}", "Fainter"],
        rows,
    )


def print_targets(targets: Table) -> None:
    """Print the manual's table of targets."""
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


def main() -> None:
    """Print the manual's tables."""
    images = data_folder(__doc__) / "images"
    frames = [read_frame(min(images.glob(pattern))) for pattern in _FRAMES]
    print_targets(on_all_frames(added_targets, frames))
    print_pairs(on_all_frames(added_pairs, frames))


if __name__ == "__main__":
    main()
