"""Time whole commands beside other programs, and see how time and memory grow with the input.

``STDPIPE_PYTHON`` may name an interpreter that has STDPipe.
"""

import bz2
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from shared import SpeedRow, in_turns, measure_process

from slr_astropy import calibrate_images
from slr_astropy.simulate import simulate_images

PARAMETERS = (
    "NUMBER ALPHA_J2000 DELTA_J2000 MAG_APER MAGERR_APER MAG_AUTO MAGERR_AUTO FLAGS CLASS_STAR"
)
STDPIPE = """
import sys
from astropy.io import fits
from stdpipe import photometry
for path in sys.argv[1:]:
    image, header = fits.getdata(path, header=True)
    image = image.astype(float)
    found = photometry.get_objects_sep(image, header=header)
    photometry.measure_objects(found, image, fwhm=3.0, aper=1.5, bkgann=[5, 7])
"""


def command(paths: list[Path], *flags: str) -> list[str]:
    """Give the command that a user would type."""
    output = paths[0].parent.with_suffix(".fits")
    words = ["-m", "slr_astropy", "calibrate", *paths, "-o", output, "--overwrite", "-q", *flags]
    return [sys.executable, *map(str, words)]


def run(words: list[str]) -> None:
    """Run a command, whose fit may be unreliable but must not fail."""
    if (status := subprocess.run(words, capture_output=True, check=False).returncode) not in (0, 3):
        raise subprocess.CalledProcessError(status, words)


def against_others(title: str, fields: list[list[Path]], turns: int) -> Iterator[SpeedRow]:
    """Run each program on some fields' uncompressed frames, Source Extractor with its defaults."""
    folder, shared = fields[0][0].parent, Path("/usr/share/source-extractor")
    (folder / "default.param").write_text(PARAMETERS.replace(" ", "\n"))
    options = ["-FILTER_NAME", shared / "default.conv", "-STARNNW_NAME", shared / "default.nnw"]

    def extract() -> None:
        for path in (path for paths in fields for path in paths):
            words = ["source-extractor", f"{path}[0]", *options]
            subprocess.run(words, cwd=folder, check=True, capture_output=True)

    others = {"Source Extractor": extract}
    if python := os.environ.get("STDPIPE_PYTHON"):
        others["STDPipe"] = lambda: [
            run([python, "-c", STDPIPE, *map(str, paths)]) for paths in fields
        ]
    whole, warm, *theirs = in_turns(
        lambda: [run(command(paths)) for paths in fields],
        lambda: list(map(calibrate_images, fields)),
        *others.values(),
        turns=turns,
    )
    for name, other in zip(others, theirs):
        yield (
            f"The command on {title}",
            name,
            f"{whole / other:.2f}",
            f"{whole / len(fields):.1f} s",
        )
    yield (
        "The same in Python, once imported",
        "Source Extractor",
        f"{warm / theirs[0]:.2f}",
        f"{warm / len(fields):.1f} s",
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


def growth(scratch: Path) -> Iterator[SpeedRow]:
    """Calibrate a usual field, then ten times its pixels, then ten times its exposures."""
    usual, *larger = (
        measure_process(
            command(simulated(size, scratch / f"{size}x{repeats}", repeats), "--workers", "1")
        )
        for size, repeats in ((2048, 1), (6476, 1), (2048, 10))
    )
    for what, (elapsed, peak) in zip(("pixels", "exposures"), larger):
        yield (
            f"Ten times the {what}, on one core",
            "four 2k frames",
            f"{elapsed / usual[0]:.1f}",
            f"{elapsed:.0f} s, {peak:.0f} MB",
        )


def time_images(images: Path, scratch: Path) -> Iterator[SpeedRow]:
    """Time three real fields, one large simulated one, and the growth with the input."""
    fields = [
        unpacked(images / name, scratch / name) for name in ("sdss_4510", "sdss_3918", "sdss_8162")
    ]
    yield from against_others("four SDSS frames", fields, 7)
    yield from against_others("four 4k frames", [simulated(4096, scratch / "simulated_4k")], 7)
    yield from growth(scratch)
