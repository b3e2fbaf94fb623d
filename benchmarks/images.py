"""Time calibrate_images beside Source Extractor, and measure time and memory on large frames."""

import argparse
import bz2
import resource
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from astropy.io import fits
from speed import seconds

from slr_astropy import calibrate_images
from slr_astropy.catalog.processes import process_pool
from slr_astropy.simulate import simulate_images

PARAMETERS = (
    "NUMBER ALPHA_J2000 DELTA_J2000 MAG_APER MAGERR_APER MAG_AUTO MAGERR_AUTO FLAGS CLASS_STAR"
)


def against_source_extractor(frames: Path, scratch: Path) -> None:
    """Run both on one field's uncompressed frames, Source Extractor with its defaults."""
    paths = []
    for path in sorted(frames.glob("*.bz2")):
        paths.append(scratch / path.stem)
        paths[-1].write_bytes(bz2.decompress(path.read_bytes()))
    (scratch / "default.param").write_text(PARAMETERS.replace(" ", "\n"))
    shared = Path("/usr/share/source-extractor")
    options = ["-FILTER_NAME", shared / "default.conv", "-STARNNW_NAME", shared / "default.nnw"]

    def extract() -> None:
        for path in paths:
            command = ["source-extractor", f"{path}[0]", *options]
            subprocess.run(command, cwd=scratch, check=True, capture_output=True)

    theirs, ours = seconds(extract, 3), seconds(lambda: calibrate_images(paths), 5)
    print(
        f"{frames.name}: Source Extractor {theirs:.2f} s, ours {ours:.2f} s, ratio {ours / theirs:.2f}"
    )


def one_worker(paths: list[Path]) -> tuple[float, float]:
    """Give the seconds and the peak bytes of a calibration in a fresh process."""
    start = time.perf_counter()
    calibrate_images(paths, workers=1)
    return time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def large_frames(scratch: Path) -> None:
    """Tile a simulated field into frames of 2k and 8k pixels a side."""
    field = simulate_images(size=2048, n_stars=500, n_galaxies=300)
    for copies in (1, 4):
        paths = [scratch / f"{band}_{copies}.fits" for band in field.images]
        for path, image in zip(paths, field.images.values()):
            fits.writeto(path, np.tile(image.data, (copies, copies)), image.header)
        with process_pool(1, 1) as pool:
            elapsed, peak = pool.submit(one_worker, paths).result()
        pixels = (2048 * copies) ** 2
        print(
            f"{2048 * copies} px a side: {elapsed / 4 / pixels * 1e9:.0f} ns per pixel, "
            f"peak {peak / 2**20:.0f} MB = {peak / 4 / pixels:.1f} frames"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds images/")
    folder = parser.parse_args().data / "images"
    with tempfile.TemporaryDirectory() as name:
        for own in ("sdss_4510", "sdss_8162"):
            against_source_extractor(folder / own, Path(name))
        large_frames(Path(name))
