"""Turn stored pixels, masks, weights and variances into what they mean."""

from collections.abc import Mapping

import numpy as np
from astropy.io import fits

from ..io.headers import header_number

#: The planes of a Rubin or HSC mask that spoil a pixel. The others only describe it.
_BAD_PLANES = ("BAD", "SAT", "NO_DATA", "EDGE", "UNMASKEDNAN", "STREAK")
#: A variance that is this much higher on the brightest pixels includes the sources' own noise.
_SOURCE_EXCESS = 1.5


def stored_values(
    hdu: fits.ImageHDU, role: str | None, plane: int | None, image_header: fits.Header
) -> np.ndarray:
    """Give an extension's values, linear; those of a mask are true on bad pixels."""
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
