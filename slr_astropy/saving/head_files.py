"""Write a frame's solution as the ``.head`` file that SWarp lays over the frame's own header.

These rules are those of SWarp 2.41. It replaces the last ending of the image's name with ``.head``.
For the n-th extension it reads the n-th header of that file, whatever the extensions before it hold,
and for the primary HDU the first. It drops the frame's own PV cards only if it is given new ones.
"""

import re
from collections.abc import Mapping
from pathlib import Path

from astropy.io import fits

from ..astrometry.wcs_cards import wcs_cards
from ..errors import InputError
from .frame_cards import ChipSolution

_COMPRESSED = re.compile(r"(?i)\.(fz|gz|bz2|xz|zip)$")


def head_names(image: str) -> list[str]:
    """Give the names under which SWarp looks for an image's header: as it is, and once unpacked."""
    names = [image]
    if _COMPRESSED.search(image):
        names.append(_COMPRESSED.sub("", image))
    return list(dict.fromkeys(Path(name).stem + ".head" for name in names))


def check_head_can_hold(name: str, science_hdus: list[int]) -> None:
    """Refuse a file for whose primary HDU and first extension SWarp would read the same header."""
    if {0, 1} <= set(science_hdus):
        raise InputError(
            f"{name} has chips in its primary HDU and in its first extension, and SWarp would give "
            "both the same header. Use --save-images (save_images=...) instead."
        )


def head_text(solutions: Mapping[int, ChipSolution], last_hdu: int) -> str:
    """Give the file's text: a header for each extension, which is empty where nothing was solved.

    Parameters
    ----------
    solutions : mapping
        Each chip's solution, by the index of its HDU.
    last_hdu : int
        The index of the file's last image of the sky.
    """
    headers = [fits.Header() for _ in range(max(last_hdu, 1))]
    for hdu, solution in solutions.items():
        header = headers[max(hdu - 1, 0)]
        if solution.to_sky is not None:
            header.extend(wcs_cards(solution.to_sky, solution.shape, always_tpv=True))
        header.extend(solution.zeropoint_cards)
    cards = []
    for header in headers:
        cards += [*map(str, header.cards), "END".ljust(fits.Card.length)]
    return "\n".join(cards) + "\n"
