"""Time calibrate_images beside Source Extractor, and measure time and memory on large frames."""

import argparse
import bz2
import resource
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from speed import seconds

from slr_astropy import calibrate_images
from slr_astropy.simulate import simulate_images
from slr_astropy.support.processes import process_pool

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

    # Taking turns exposes both to the same load on the machine.
    turns = [(seconds(extract, 1), seconds(lambda: calibrate_images(paths), 1)) for _ in range(7)]
    theirs, ours = np.min(turns, axis=0)
    print(
        f"{frames.name}: Source Extractor {theirs:.2f} s, ours {ours:.2f} s, ratio {ours / theirs:.2f}"
    )


def one_worker(paths: list[Path]) -> tuple[float, float]:
    """Give the seconds and the peak bytes of a calibration in a fresh process."""
    start = time.perf_counter()
    calibrate_images(paths, workers=1)
    return time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def write_field(size: int, folder: Path) -> list[Path]:
    """Simulate a field with the same density of sources at any size."""
    folder.mkdir()
    area = size**2 // 2048**2
    return simulate_images(size=size, n_stars=500 * area, n_galaxies=300 * area).write(folder)


def large_frames(scratch: Path) -> None:
    """Calibrate simulated frames of 2k and 8k pixels a side."""
    for size in (2048, 8192):
        # A child inherits its parent's peak memory, so the simulation gets a process too.
        with process_pool(1, 1) as pool:
            paths = pool.submit(write_field, size, scratch / str(size)).result()
        with process_pool(1, 1) as pool:
            elapsed, peak = pool.submit(one_worker, paths).result()
        pixels = size**2
        print(
            f"{size} px a side: {elapsed / 4 / pixels * 1e9:.0f} ns per pixel, "
            f"peak {peak / 2**20:.0f} MB = {peak / 4 / pixels:.1f} frames"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds images/")
    folder = parser.parse_args().data / "images"
    with tempfile.TemporaryDirectory() as name:
        for own in ("sdss_4510", "sdss_3918", "sdss_8162"):
            against_source_extractor(folder / own, Path(name))
        large_frames(Path(name))
