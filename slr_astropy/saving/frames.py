"""Plan and write the files that keep each frame's solution.

The plan is made before anything is fitted or written, so that a clash of names costs nothing.
"""

import os
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from astropy.io import fits
from astropy.table import QTable

from ..columns.field import ExposurePhotometry
from ..errors import InputError, SLRWarning
from ..imaging.frames import science_hdus
from ..io.files import atomic_output, check_writable
from ..support.options import SavingOptions
from ..support.types import Image, PathLike, is_path
from .frame_cards import ChipSolution, chip_solutions
from .head_files import check_head_can_hold, head_names, head_text
from .image_copies import as_fits_file, open_copy, write_copy


@dataclass(frozen=True)
class _Frame:
    """One image that was given, and the files to write for it."""

    source: Image
    name: str
    #: One exposure, or one for each plane of a cube.
    exposures: list[ExposurePhotometry]
    heads: list[Path]
    copy: Path | None
    #: The index of its last image of the sky, which only a ``.head`` file needs.
    last_hdu: int


@dataclass(frozen=True)
class SavingPlan:
    """The header files and the copies that a field's frames will get."""

    frames: list[_Frame]
    overwrite: bool

    @classmethod
    def of(cls, exposures: Sequence[ExposurePhotometry], options: SavingOptions) -> "SavingPlan":
        """Name every file, and refuse any that may not be written."""
        for folder in (options.save_headers, options.save_images):
            if folder is not None and not is_path(folder):
                raise InputError(f"{folder!r} is no folder. Name one to save in, as in 'solved'.")
        frames = [_plan(planes, options) for planes in _by_image(exposures)]
        paths = [path for frame in frames for path in (*frame.heads, frame.copy) if path]
        for path, count in Counter(paths).items():
            if count > 1:
                raise InputError(
                    f"{path}: two images would be saved under this name. Rename one of them."
                )
        inputs = [frame.source for frame in frames if is_path(frame.source)]
        for folder in (options.save_headers, options.save_images):
            if folder is not None and Path(folder).expanduser().is_file():
                raise InputError(f"{folder}: this is a file. Name a folder to save in.")
        for path in paths:
            if not path.exists():
                continue
            if any(os.path.samefile(path, source) for source in inputs):
                raise InputError(
                    f"{path}: this is an input, which is never changed. Save in another folder."
                )
            check_writable(path, options.overwrite)
        return cls(frames, options.overwrite)

    def write(self, calibrated: QTable) -> None:
        """Write the files, from the field's catalogue."""
        for frame in self.frames:
            solutions = _solutions(frame.exposures, calibrated)
            for path in frame.heads:
                path.parent.mkdir(parents=True, exist_ok=True)
                with atomic_output(path, self.overwrite) as temporary:
                    temporary.write_bytes(head_text(solutions, frame.last_hdu).encode("ascii"))
            if frame.copy is not None:
                frame.copy.parent.mkdir(parents=True, exist_ok=True)
                with atomic_output(frame.copy, self.overwrite) as temporary:
                    write_copy(frame.source, solutions, temporary, frame.name)


def _by_image(exposures: Sequence[ExposurePhotometry]) -> list[list[ExposurePhotometry]]:
    """Group the planes of a cube, which share one file."""
    groups: dict[object, list[ExposurePhotometry]] = {}
    for exposure in exposures:
        image = str(exposure.source) if is_path(exposure.source) else exposure.number
        groups.setdefault(image, []).append(exposure)
    return list(groups.values())


def _plan(exposures: list[ExposurePhotometry], options: SavingOptions) -> _Frame:
    source = exposures[0].source
    assert source is not None
    name = _file_name(exposures[0])
    solved = [chip.hdu for chip in exposures[0].chips.values()]
    chips = solved
    if "" not in exposures[0].chips:
        # A mosaic may have chips that were left out, which only its file shows.
        with open_copy(as_fits_file(source)) as hdus:
            chips = science_hdus(hdus, name, None)
        _warn_of_unsolved_chips(name, chips, solved)
    heads = []
    if options.save_headers is not None:
        heads = [_in_folder(options.save_headers, head) for head in head_names(name)]
        if "" not in exposures[0].chips:
            check_head_can_hold(name, chips)
    last_hdu = max([*chips, *solved])
    copy = None
    if options.save_images is not None:
        copy = _in_folder(options.save_images, name)
    return _Frame(source, name, exposures, heads, copy, last_hdu)


def _warn_of_unsolved_chips(name: str, chips: Sequence[int], solved: Sequence[int]) -> None:
    """Warn that SWarp, given the whole file, would co-add chips that have no solution."""
    unsolved = [str(hdu) for hdu in chips if hdu not in solved]
    if not unsolved:
        return
    usable = " ".join(f"{name}[{hdu}]" for hdu in solved)
    message = (
        f"{name}: extension {', '.join(unsolved)} gets no WCS or flux scale, and would spoil a "
        f"co-add. Give SWarp only the others, from the copy that --save-images writes: {usable}."
    )
    warnings.warn(message, SLRWarning, stacklevel=2)


def _in_folder(folder: PathLike, name: str) -> Path:
    return Path(folder).expanduser() / name


def _file_name(exposure: ExposurePhotometry) -> str:
    """Give an image's own name, or make one of its band and its number if it has no file."""
    source = exposure.source
    if is_path(source):
        return Path(source).name
    if isinstance(source, fits.HDUList) and source.filename():
        return Path(source.filename()).name
    return f"{exposure.band}_{exposure.number + 1}.fits"


def _solutions(exposures: list[ExposurePhotometry], calibrated: QTable) -> dict[int, ChipSolution]:
    """Give one image's solutions. A cube has one WCS, and a zeropoint for each band."""
    solutions = chip_solutions(exposures[0], calibrated)
    if len(exposures) == 1:
        return solutions
    cards = {hdu: fits.Header() for hdu in solutions}
    for exposure in exposures:
        for hdu, solution in chip_solutions(exposure, calibrated).items():
            if "MAGZERO" in solution.zeropoint_cards:
                keyword = f"MAGZ_{exposure.band.upper()}"[:8]
                cards[hdu][keyword] = solution.zeropoint_cards["MAGZERO"], "that band's MAGZERO"
    return {hdu: own._replace(zeropoint_cards=cards[hdu]) for hdu, own in solutions.items()}
