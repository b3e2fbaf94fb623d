"""Time whole commands beside Source Extractor, and see how time and memory grow with the input."""

import bz2
import subprocess
import sys
import tempfile
from pathlib import Path

from shared import data_folder, measure_process
from speed import in_turns

from slr_astropy import calibrate_images
from slr_astropy.simulate import simulate_images

PARAMETERS = (
    "NUMBER ALPHA_J2000 DELTA_J2000 MAG_APER MAGERR_APER MAG_AUTO MAGERR_AUTO FLAGS CLASS_STAR"
)
LIBRARIES = "import numpy, sep, astropy.io.fits, astropy.wcs, astropy.table"


def command(paths: list[Path], *flags: str) -> list[str]:
    """Give the command that a user would type."""
    output = paths[0].parent.with_suffix(".fits")
    words = ["-m", "slr_astropy", "calibrate", *paths, "-o", output, "--overwrite", "-q", *flags]
    return [sys.executable, *map(str, words)]


def run(words: list[str]) -> None:
    """Run a command, whose fit may be unreliable but must not fail."""
    if (status := subprocess.run(words, capture_output=True, check=False).returncode) not in (0, 3):
        raise subprocess.CalledProcessError(status, words)


def against_source_extractor(title: str, paths: list[Path], turns: int) -> None:
    """Run both on one field's uncompressed frames, Source Extractor with its defaults."""
    folder, shared = paths[0].parent, Path("/usr/share/source-extractor")
    (folder / "default.param").write_text(PARAMETERS.replace(" ", "\n"))
    options = ["-FILTER_NAME", shared / "default.conv", "-STARNNW_NAME", shared / "default.nnw"]

    def extract() -> None:
        for path in paths:
            words = ["source-extractor", f"{path}[0]", *options]
            subprocess.run(words, cwd=folder, check=True, capture_output=True)

    theirs, whole, warm, imports = in_turns(
        extract,
        lambda: run(command(paths)),
        lambda: calibrate_images(paths),
        lambda: run([sys.executable, "-c", LIBRARIES]),
        turns=turns,
    )
    print(
        f"{title}: Source Extractor {theirs:.2f} s; as ratios, the command {whole / theirs:.2f}, "
        f"the warm function {warm / theirs:.2f}, importing the libraries {imports / theirs:.2f}"
    )


def unpacked(frames: Path, folder: Path) -> list[Path]:
    """Decompress a field's frames, since Source Extractor cannot."""
    folder.mkdir()
    for path in frames.glob("*.bz2"):
        (folder / path.stem).write_bytes(bz2.decompress(path.read_bytes()))
    return sorted(folder.iterdir())


def simulated(size: int, folder: Path, repeats: int = 1) -> list[Path]:
    """Simulate a field with the same density of sources at any size, and repeat its exposures."""
    folder.mkdir()
    area = size**2 / 2048**2
    field = simulate_images(size=size, n_stars=int(500 * area), n_galaxies=int(300 * area))
    for band, image in field.images.items():
        for repeat in range(repeats):
            image.header["EXPOSURE"] = repeat  # Identical files would be counted once.
            image.writeto(folder / f"{band}{repeat}.fits")
    return sorted(folder.iterdir())


def growth(scratch: Path) -> None:
    """Calibrate a usual field, then ten times its pixels, then ten times its exposures."""
    for size, repeats in ((2048, 1), (6476, 1), (2048, 10)):
        paths = simulated(size, scratch / f"{size}x{repeats}", repeats)
        elapsed, peak = measure_process(command(paths, "--workers", "1"))
        print(f"{len(paths)} frames of {size} px a side, one core: {elapsed:.1f} s, {peak:.0f} MB")


if __name__ == "__main__":
    images = data_folder(__doc__) / "images"
    with tempfile.TemporaryDirectory() as name:
        for number, own in enumerate(("sdss_4510", "sdss_3918", "sdss_8162"), 1):
            against_source_extractor(
                f"SDSS field {number}", unpacked(images / own, Path(name) / own), 15
            )
        against_source_extractor(
            "Simulated 4k frames", simulated(4096, Path(name) / "simulated_4k"), 9
        )
        growth(Path(name))
