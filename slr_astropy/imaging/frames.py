"""Find the images in a file, HDU or CCDData, and give each as clean single-precision pixels."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from astropy.io import fits

from ..errors import InputError, UnmeasurableError, ignoring
from ..io.files import check_pixels, existing_file
from ..io.fitsfile import SMALLEST_SIDE, cube_bands, is_image_hdu, mend_cards, open_fits
from ..io.headers import bayer_pattern, calibration_card, header_number
from ..support.findings import Code, Finding
from ..support.neighbours import strips
from ..support.robust import robust_sigma
from ..support.types import Image, is_path
from .astrometry import Astrometry
from .companions import role_of_hdu, true_role
from .options import MAP_ROLES, ImageOptions

if TYPE_CHECKING:
    from astropy.nddata import CCDData

#: The planes of a Rubin or HSC mask that spoil a pixel. The others only describe it.
_BAD_PLANES = ("BAD", "SAT", "NO_DATA", "EDGE", "UNMASKEDNAN", "STREAK")
#: A variance that is this much higher on the brightest pixels includes the sources' own noise.
_SOURCE_EXCESS = 1.5


@dataclass
class Frame:
    """One chip of one exposure."""

    name: str
    chip: str | None
    #: The chip's cards over the primary's.
    header: fits.Header
    astrometry: Astrometry
    #: Native float32, less `pedestal`, and zero where masked.
    pixels: np.ndarray
    pedestal: float
    mask: np.ndarray | None
    #: Proportional to the variance of the sky.
    variance: np.ndarray | None
    #: The largest value that the file's data type can hold.
    ceiling: float
    cautions: list[Finding]
    #: Its place in its file, where the primary HDU is 0.
    hdu: int = 0


def read_frames(source: Image, options: ImageOptions) -> Iterator[Frame]:
    """Yield every chip of an image, one at a time."""
    if is_path(source):
        path = existing_file(source)
        with open_fits(path, only_images=True) as hdus:
            yield from _from_hdus(hdus, path.name, options, release=True)
    elif isinstance(source, fits.HDUList):
        yield from _from_hdus(source, Path(source.filename() or "the HDU list").name, options)
    else:
        yield _from_memory(source, options)


def _refuse_by_header(header: fits.Header, name: str) -> None:
    if card := calibration_card(header):
        raise UnmeasurableError(
            f"{name} says {card}, so it is no image of the sky. Science frames must be reduced with "
            "their bias, dark and flat frames first, as ccdproc does."
        )
    if pattern := bayer_pattern(header):
        _refuse_bayer(name, f"its header names the pattern {pattern} of")


def _refuse_bayer(name: str, evidence: str) -> None:
    raise InputError(
        f"{name}: {evidence} a colour camera's Bayer mosaic, whose pixels see different bands. "
        "Split it into one image for each colour, remove any card that names the pattern, and give "
        "them as in B=blue.fits V=green.fits R=red.fits."
    )


def _shows_bayer_pattern(pixels: np.ndarray) -> bool:
    """Tell whether the four pixels of each square differ as on a chessboard, far beyond the noise."""
    height, width = (side // 2 * 2 for side in pixels.shape)
    a, b, c, d = (pixels[y:height:32, x:width:32] for y in (0, 1) for x in (0, 1))
    board = (a + d - b - c).ravel()
    return bool(len(board) > 30 and abs(np.median(board)) > 3 * robust_sigma(board) > 0)


def science_hdus(hdus: fits.HDUList, name: str, wanted: int | str | None) -> list[int]:
    """Give the index of each HDU that is an image of the sky, or of the one that is ``wanted``."""
    if wanted is not None:
        try:
            found = [hdus.index_of(wanted)]
            if is_image_hdu(hdus[found[0]]):
                return found
        except (KeyError, IndexError):
            pass
        raise InputError(f"{name}: HDU {wanted!r} is not an image. Choose another with --hdu.")
    images = [index for index, hdu in enumerate(hdus) if is_image_hdu(hdu)]
    if not images:
        raise InputError(
            f"{name}: there is no two-dimensional image of {SMALLEST_SIDE} pixels a side or more. "
            "Save each plane of a cube as its own image, or name their bands in a BANDS card."
        )
    return [index for index in images if not role_of_hdu(hdus[index])] or images


def _from_hdus(
    hdus: fits.HDUList, name: str, options: ImageOptions, release: bool = False
) -> Iterator[Frame]:
    every = science_hdus(hdus, name, None)
    chosen = science_hdus(hdus, name, options.hdu)
    labels = [hdus[index].name for index in every]
    for index in chosen:
        hdu = hdus[index]
        check_pixels(int(np.prod(hdu.shape)), name)
        if options.plane is None and (bands := cube_bands(hdu.header)):
            if options.band not in bands:
                raise InputError(
                    f"{name}: it is a cube of the bands {', '.join(bands)}. Choose one with band=."
                )
            options = replace(options, plane=bands.index(options.band))
        header = hdu.header if release else _mended(hdu.header)
        if index:
            header = header.copy()
            header.extend(_mended(hdus[0].header), strip=True, unique=True)
        _refuse_by_header(header, name)
        place = every.index(index) if index in every else 0
        maps = {}
        for role in MAP_ROLES:
            planes = [
                h for h in hdus if is_image_hdu(h) and role_of_hdu(h) == role and h is not hdu
            ]
            if len(planes) == len(every):
                maps[role] = stored_values(planes[place], role, options.plane, header)
        chip = None
        if len(every) > 1:
            chip = hdu.name if hdu.name and labels.count(hdu.name) == 1 else str(index)
        astrometry = Astrometry.from_header(header, hdus)
        data = stored_values(hdu, None, options.plane, header)
        frame = _frame(
            name, chip, header, astrometry, data, _with_given(maps, options, place, header), options
        )
        frame.hdu = index
        del data
        if release:
            del hdu.data
        yield frame


def _from_memory(source: CCDData, options: ImageOptions) -> Frame:
    is_array = isinstance(source, np.ndarray)
    data = np.asarray(source if is_array else getattr(source, "data", ()))
    if np.ndim(np.squeeze(data)) != 2 or min(np.squeeze(data).shape) < SMALLEST_SIDE:
        raise InputError(
            f"This {type(source).__name__} is not a two-dimensional image of {SMALLEST_SIDE} "
            "pixels a side or more. Give a path, an image HDU, a CCDData or an array."
        )
    name = f"the {options.band} image" if options.band else "the image"
    check_pixels(np.size(data), name)
    cards = getattr(source, "header", None) or {}
    if not isinstance(cards, fits.Header):
        with ignoring(fits.verify.VerifyWarning):
            cards = fits.Header(
                {k: v for k, v in cards.items() if isinstance(v, str | int | float)}
            )
    cards, maps = _mended(cards), {}
    _refuse_by_header(cards, name)
    if np.any(getattr(source, "mask", None)):
        maps["mask"] = source.mask
    if getattr(source, "uncertainty", None) is not None:
        kinds = {"std": "sigma", "var": "variance", "ivar": "weight"}
        maps[kinds.get(source.uncertainty.uncertainty_type, "sigma")] = source.uncertainty.array
    wcs = getattr(source, "wcs", None)
    astrometry = (
        Astrometry(given=wcs.celestial)
        if wcs is not None and getattr(wcs, "has_celestial", False)
        else Astrometry.from_header(cards, None)
    )
    return _frame(
        name,
        None,
        cards,
        astrometry,
        linear(data, cards),
        _with_given(maps, options, 0, cards),
        options,
    )


def _with_given(
    maps: dict[str, np.ndarray], options: ImageOptions, place: int, header: fits.Header
) -> dict[str, np.ndarray]:
    """Let the user's weight, variance and mask images replace the file's own."""
    for role in MAP_ROLES:
        given = getattr(options, role)
        if given is None:
            continue
        if role != "mask":
            maps = {"mask": maps["mask"]} if "mask" in maps else {}
        if not is_path(given):
            is_array = isinstance(given, np.ndarray)
            maps[role] = given if is_array else stored_values(given, role, options.plane, header)
            continue
        with open_fits(existing_file(given)) as hdus:
            images = [hdu for hdu in hdus if is_image_hdu(hdu)]
            if place >= len(images):
                raise InputError(f"{given}: there is no {role} image for chip {place + 1}. Add it.")
            actual = true_role(role, Path(given).name, header)
            maps[actual] = np.array(stored_values(images[place], actual, options.plane, header))
    return maps


def _frame(
    name: str,
    chip: str | None,
    header: fits.Header,
    astrometry: Astrometry,
    data: np.ndarray,
    maps: dict[str, np.ndarray],
    options: ImageOptions,
) -> Frame:
    raw = np.asarray(np.squeeze(data))
    maps = {role: np.asarray(np.squeeze(values)) for role, values in maps.items()}
    cautions = []
    for role in [role for role, values in maps.items() if values.shape != raw.shape]:
        clash = (
            f"{name}: the {role} image has shape {maps.pop(role).shape}, and the image {raw.shape}."
        )
        if getattr(options, role) is not None and role not in options.found_maps:
            raise InputError(f"{clash} Give the one that belongs to it.")
        cautions.append(Finding.of(Code.LEFT_OUT, f"{clash} The image is measured without it."))
    ceiling = float(np.iinfo(raw.dtype).max) if raw.dtype.kind in "iu" else np.inf
    fits_single = np.can_cast(raw.dtype, "f4")
    pixels, mask = np.zeros(raw.shape, "f4"), np.zeros(raw.shape, bool)
    for rows in strips(raw.shape):
        if fits_single:
            pixels[rows] = raw[rows]
        if not (finite := np.isfinite(pixels[rows] if fits_single else raw[rows])).all():
            mask[rows] = ~finite
    if fits_single:
        # Every later step is quicker on native floats.
        raw = pixels
    if "mask" in maps:
        mask |= maps.pop("mask") != 0
    variance = relative_variance(maps, mask)
    _mask_padding(raw, mask)
    sample = raw[::7, ::7][~mask[::7, ::7]]
    if sample.size < 16 or sample.min() == sample.max():
        raise UnmeasurableError(
            f"{name}: the image is blank, or all of it is masked. Check the file, and that its "
            "mask is zero for good pixels."
        )
    # Removing the sky first keeps faint noise on a high pedestal within single precision.
    pedestal = float(np.median(sample[::5]))
    with np.errstate(over="ignore"):
        np.subtract(raw, pedestal, out=pixels, casting="unsafe")
    if not fits_single:
        mask |= np.isinf(pixels)
    if _shows_bayer_pattern(pixels):
        _refuse_bayer(name, "its pixels alternate in brightness as in")
    masked = mask if mask.any() else None
    if masked is not None:
        pixels[masked] = 0
    return Frame(
        name, chip, header, astrometry, pixels, pedestal, masked, variance, ceiling, cautions
    )


def _mask_padding(raw: np.ndarray, mask: np.ndarray) -> None:
    """Mask areas of one constant value, as around a mosaic or between its chips."""
    coarse = raw[::3, ::3]
    # Such an area shows in every other row of these, and most images have none.
    same = coarse[::2, :-1] == coarse[::2, 1:]
    if not np.any(same[:-1, :-2] & same[:-1, 2:] & same[1:, :-2] & same[1:, 2:]):
        return
    flat = (coarse[:-1, :-1] == coarse[1:, :-1]) & (coarse[:-1, :-1] == coarse[:-1, 1:])
    flat = flat[:-2, :-2] & flat[2:, :-2] & flat[:-2, 2:] & flat[1:-1, 1:-1] & flat[2:, 2:]
    values, counts = np.unique(coarse[:-3, :-3][flat], return_counts=True)
    if not len(values):
        return

    from scipy import ndimage

    brightest = np.nanmax(coarse)
    for value in values[np.argsort(-counts)[:3]]:
        equal = raw == value
        # A saturated core is flat too, but stays, so that its star is found and flagged.
        if value < brightest or equal.mean() > 0.05:
            blocks = ndimage.minimum_filter(equal, 5)
            mask |= ndimage.maximum_filter(blocks, 9) & equal


def _mended(header: fits.Header) -> fits.Header:
    """Give a copy of a user's header, all of whose cards can be read."""
    copy = header.copy()
    mend_cards(copy)
    return copy


def stored_values(
    hdu: fits.ImageHDU, role: str | None, plane: int | None, image_header: fits.Header
) -> np.ndarray:
    """Give an extension's values, linear; those of a mask are true on bad pixels.

    Parameters
    ----------
    hdu, role
        The extension, and what it holds: None for the science image.
    plane
        Which plane to take, of a cube.
    image_header
        The science image's header, which may name a mask's bits.
    """
    data = np.asarray(hdu.data)
    if plane is not None and data.ndim == 3:
        data = data[plane]
    if role == "mask":
        return _bad_pixels(data, hdu.header if "MP_DETECTED" in hdu.header else image_header)
    return linear(data, hdu.header)


def linear(data: np.ndarray, header: fits.Header) -> np.ndarray:
    """Undo the asinh scaling of a whole Pan-STARRS skycell."""
    softening = header_number(header, "BSOFTEN")
    if softening is None:
        return data
    return float(header.get("BOFFSET", 0)) + 2 * softening * np.sinh(
        0.4 * np.log(10) * data.astype("f4")
    )


def _bad_pixels(bits: np.ndarray, header: fits.Header) -> np.ndarray:
    if bits.dtype.kind in "iu" and "MP_DETECTED" in header:
        planes = [int(header[f"MP_{name}"]) for name in _BAD_PLANES if f"MP_{name}" in header]
        harmless = [
            int(header[name]) for name in ("MP_DETECTED", "MP_DETECTED_NEGATIVE") if name in header
        ]
        chosen = sum(1 << bit for bit in planes) if planes else ~sum(1 << bit for bit in harmless)
        return bits.astype(np.int64) & chosen != 0
    # Pan-STARRS leaves its good pixels blank.
    return np.nan_to_num(bits) != 0


def relative_variance(maps: Mapping[str, np.ndarray], mask: np.ndarray) -> np.ndarray | None:
    """Give the variance over its median, from any one map; ``mask`` gains the pixels with none."""
    variance = None
    for role, values in maps.items():
        power = {"weight": -1, "variance": 1, "sigma": 2}[role]
        usable = np.isfinite(values) & (values > 0)
        mask |= ~usable
        if usable.any():
            variance = np.ones(mask.shape, "f4")
            np.divide(
                values, np.median(values[usable][::7]), variance, where=usable, casting="unsafe"
            )
            with np.errstate(over="ignore", divide="ignore"):
                np.clip(np.power(variance, power, out=variance), 1e-6, 1e6, out=variance)
    return variance


def holds_source_noise(variance: np.ndarray | float, objects: np.ndarray) -> bool:
    """Tell whether a variance map rises on the bright sources of sep's record array."""
    if not isinstance(variance, np.ndarray) or not len(objects):
        return False
    bright = objects[np.argsort(-objects["peak"])[:20]]
    rows, columns = bright["ypeak"], bright["xpeak"]
    beside = variance[rows, (columns + np.where(columns < 40, 30, -30)) % variance.shape[1]]
    return bool(np.median(variance[rows, columns] / beside) > _SOURCE_EXCESS)
