"""A detector's gain and saturation level, from its header and from its own brightest stars."""

import re

import numpy as np
from astropy.io import fits

from ..io.headers import header_number
from .apertures import sum_circles
from .background import Sky

#: In these cameras' files GAIN is a setting, and only EGAIN is in electrons per count.
_CMOS_CAMERAS = r"(?i)zwo|asi\d|qhy|player one|touptek"
#: No image's sky has less noise than this, in electrons.
_LEAST_NOISE = 0.7
#: Nor do its photons exceed its variance by this factor.
_MOST_EXCESS = 25.0
#: Detectors turn non-linear a little before they saturate.
MARGIN = 0.9
#: No detector saturates this few times above the sky's noise.
_LEAST_DYNAMIC_RANGE = 100
_NEAREST_STARS = 9


def _per_amplifier(header: fits.Header, stem: str) -> list[float]:
    return [value for letter in "AB" if (value := header_number(header, stem + letter))]


def header_gain(header: fits.Header, sky: Sky) -> float | None:
    """Give the electrons per unit of the image, or None if no card fits the sky's own noise."""
    amplifiers = _per_amplifier(header, "GAIN")
    is_setting = re.search(_CMOS_CAMERAS, str(header.get("INSTRUME", "")))
    gain = header_number(
        header, "EGAIN", "CCDGAIN" if is_setting else "GAIN", "CCDGAIN", "CELL.GAIN"
    )
    gain = float(np.mean(amplifiers)) if amplifiers else gain
    if gain is None:
        return None
    noise = sky.unit * gain
    if noise > _LEAST_NOISE and sky.level * gain < _MOST_EXCESS * noise**2:
        return gain
    # The pixels were rescaled. If the sky is still in them, its noise says by how much.
    return sky.level / sky.unit**2 if sky.level > 5 * sky.unit else None


def header_saturation(header: fits.Header) -> float | None:
    """Give the level at which the first amplifier saturates."""
    levels = _per_amplifier(header, "SATURAT")
    return min(levels) if levels else header_number(header, "SATURATE", "SATLEVEL", "SATURAT")


def find_saturation(
    sky: Sky, points: np.ndarray, peaks: np.ndarray, fwhm: float
) -> tuple[float, np.ndarray]:
    """Give the level at which peaks are clipped (or infinity), and the sources with no core.

    Some pipelines paint over saturated cores, so that the peak says nothing. Such a star keeps
    its bright, steep wings; a galaxy's core is weak too, but its wings are shallow.

    Parameters
    ----------
    sky : `Sky`
        The pixels.
    points, peaks : `numpy.ndarray`
        Each source's position and highest pixel.
    fwhm : float
        The seeing, in pixels.
    """
    rows = np.argsort(-peaks)[:200]
    rows = rows[: max(10, int(np.sum(peaks[rows] > 20)))]
    radii = max(fwhm, 2) * np.array([0.5, 1.0, 2.0, 3.5])
    core = sum_circles(sky, points[rows], radii[:1]).flux[:, 0]
    ring, wing = np.diff(sum_circles(sky, points[rows], radii[1:]).flux).T
    valid = (core > 0) & (ring > 0)
    rows, peak, ring = rows[valid], peaks[rows][valid], ring[valid]
    if len(rows) < 3:
        return np.inf, np.zeros(len(points), bool)
    sharpness = core[valid] / ring
    sharpness /= np.percentile(sharpness, 75, method="nearest")
    flat = _plateau(sky, points[rows], peak) >= max(3, 0.2 * fwhm**2)
    sound = (sharpness > 0.8) & (sharpness < 1.5)
    slope = wing[valid] / ring / max(float(np.median((wing[valid] / ring)[sound])), 0.1)
    high = peak > _LEAST_DYNAMIC_RANGE

    brightest = ring[sound].max()
    # The seeing may change across the chip, so each source is held against the stars nearest to it.
    like_stars = np.flatnonzero((sharpness > 0.4) & (sharpness < 2))
    apart = np.linalg.norm(points[rows, None] - points[rows[like_stars]], axis=2)
    near = like_stars[np.argsort(apart, axis=1)[:, :_NEAREST_STARS]]
    local = np.minimum(np.percentile(sharpness[near], 75, axis=1), 1)
    hollow = (ring > 0.5 * brightest) & (sharpness / local * np.maximum(slope, 1) ** 2 < 0.75)
    hollow |= (ring > 3 * brightest) & (sharpness < 0.04)
    # What was deblended from such a star is no better.
    coreless = np.zeros(len(points), bool)
    for centre in points[rows[high & hollow]]:
        coreless |= np.hypot(*(points - centre).T) < 2.5 * fwhm

    clipped = high & flat & (peak > 0.7 * peak[sound].max())
    return float(np.median(peak[clipped])) if clipped.any() else np.inf, coreless


def _plateau(sky: Sky, points: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Count the pixels near each centre that are within 2% of its peak."""
    reach = np.arange(-4, 5)
    x, y = np.rint(points).astype(int).T
    rows = np.clip(y[:, None, None] + reach[:, None], 0, sky.pixels.shape[0] - 1)
    columns = np.clip(x[:, None, None] + reach, 0, sky.pixels.shape[1] - 1)
    return np.sum(sky.pixels[rows, columns] > 0.98 * peaks[:, None, None], axis=(1, 2))
