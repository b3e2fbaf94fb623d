"""Find hot pixels and cosmic rays, and fill them and other small gaps from their neighbours."""

import numpy as np

from ..support.neighbours import strips
from .background import Sky

#: A pixel must stand this far above the sky, in σ, to be judged.
_LEAST_HEIGHT = 5.0
#: No pixel is judged whose neighbours are brighter than this, in σ.
_BRIGHTEST_SURROUNDINGS = 60.0
#: The seeing that is assumed until it is known, in pixels: no usable image is sharper.
SHARPEST = 0.9
#: A defect's neighbours hold less than this share of what the seeing would put in them.
_TOO_LITTLE = 0.5
#: A gap is small if this many of a pixel's eight neighbours are good.
_FEWEST_GOOD = 5
_STEPS = np.array([(x, y) for y in range(-2, 3) for x in range(-2, 3) if x or y])
_NEAREST = np.abs(_STEPS).max(axis=1) == 1
#: A track is removed from its outside in, in at most this many rounds.
_ROUNDS = 3
#: A pixel's surroundings are read this many pixels away.
_FLOOR_DISTANCE = 3
#: This many gaps are filled at a time.
_BLOCK = 4096
#: This many pixels are searched for spikes at a time.
_SEARCHED_AT_ONCE = 2**20


def fill_gaps(sky: Sky) -> None:
    """Fill and unmask bad pixels that lie alone, in pairs, or in a single row or column."""
    if sky.mask is None:
        return
    padded = np.pad(sky.mask, 1, constant_values=True).view(np.uint8)
    rows = padded[:-2] + padded[1:-1] + padded[2:]
    bad_around = rows[:, :-2] + rows[:, 1:-1] + rows[:, 2:]
    small = sky.mask & (bad_around <= 9 - _FEWEST_GOOD)
    left = sky.mask & ~small
    sky.mask = left if left.any() else None
    _enter(sky, np.argwhere(small)[:, ::-1], SHARPEST)


def remove_spikes(sky: Sky, fwhm: float) -> int:
    """Fill pixels that are sharper than the seeing allows; give how many there were."""
    width, before = sky.pixels.shape[1], len(sky.filled)
    if sky.suspects is None:
        bright = (
            rows.start * width + np.flatnonzero(sky.pixels[rows] > _LEAST_HEIGHT)
            for rows in strips(sky.pixels.shape, _SEARCHED_AT_ONCE)
        )
        sky.suspects = np.concatenate([_suspects(sky, places) for places in bright])
    places = sky.suspects
    for _ in range(_ROUNDS):
        spikes = places[_are_spikes(sky, places, fwhm)]
        if not len(spikes):
            break
        _enter(sky, np.column_stack(np.divmod(spikes, width)[::-1]), fwhm)
        # Filling a pixel may lay bare those beside it.
        beside = spikes[:, None] + [-width, -1, 1, width]
        sky.suspects = np.union1d(sky.suspects, _suspects(sky, beside.ravel()))
        places = np.setdiff1d(sky.suspects, sky.filled[before:] @ [1, width])
    return len(sky.filled) - before


def _noise(sky: Sky, places: np.ndarray) -> np.ndarray:
    return np.sqrt(sky.variance.reshape(-1)[places] if isinstance(sky.variance, np.ndarray) else 1)


def _suspects(sky: Sky, places: np.ndarray) -> np.ndarray:
    """Keep the pixels, by flat index, that would be spikes in the worst seeing: few are."""
    width, flat = sky.pixels.shape[1], sky.pixels.reshape(-1)
    margin = _FLOOR_DISTANCE * (width + 1)
    places = places[(places > margin) & (places < flat.size - margin)]
    # Every spike passes this quicker test too, and most of a star's pixels do not.
    darker = np.minimum(*(flat[places - step] + flat[places + step] for step in (1, width))) / 2
    least = (1 - _TOO_LITTLE) * _LEAST_HEIGHT * _noise(sky, places)
    places = places[(flat[places] > darker + least) & (darker < _BRIGHTEST_SURROUNDINGS)]
    return places[_are_spikes(sky, places, np.inf)]


def _are_spikes(sky: Sky, places: np.ndarray, fwhm: float) -> np.ndarray:
    """Tell which pixels, by flat index, are sharper than this seeing allows."""
    width, flat, noise = sky.pixels.shape[1], sky.pixels.reshape(-1), _noise(sky, places)
    corners = _FLOOR_DISTANCE * np.array([-width - 1, -width + 1, width - 1, width + 1])
    beside_peak = _TOO_LITTLE * 0.5 ** (4 / fwhm**2)
    # Heights count from the surroundings, which a galaxy raises and a poor sky may lower.
    floor = flat[places + corners[:, None]].min(axis=0) + 1
    height = flat[places] - floor
    across, along = ((flat[places - step] + flat[places + step]) / 2 - floor for step in (1, width))
    darker = np.minimum(across, along)
    # One dark line marks a track. A lone pixel is dark all round, which shows at a lower height.
    is_track = darker + 2 * noise < beside_peak * height
    is_lone = (across + along) / 2 < np.minimum(
        beside_peak * height - 0.5 * noise, 0.1 * height + noise
    )
    # A saturated core that a pipeline has painted over is ragged too, and must stay so to be found.
    is_level = (darker > -4 * noise) & (darker + floor < _BRIGHTEST_SURROUNDINGS)
    is_high = (height > _LEAST_HEIGHT * noise) & (flat[places] > _LEAST_HEIGHT)
    spikes = (is_track | is_lone) & is_level & is_high
    if sky.mask is not None:
        masked = sky.mask.reshape(-1)
        spikes &= ~np.any([masked[places + step] for step in (-1, 1, -width, width)], axis=0)
    return spikes


def refill(sky: Sky, fwhm: float) -> None:
    """Fill all the gaps again, now that the seeing is known."""
    _fill(sky, sky.filled, fwhm)


def _enter(sky: Sky, points: np.ndarray, fwhm: float) -> None:
    sky.replaced = np.append(sky.replaced, sky.pixels[points[:, 1], points[:, 0]])
    sky.filled = np.vstack([sky.filled, points])
    _fill(sky, points, fwhm)


def _fill(sky: Sky, points: np.ndarray, fwhm: float) -> None:
    """Interpolate from the good pixels nearby, as a sum of point sources would predict."""
    if not len(points):
        return
    height, width = sky.pixels.shape
    x, y = np.clip(points[:, None] + _STEPS, 0, [width - 1, height - 1]).transpose(2, 0, 1)
    good = ~np.isin(y * width + x, sky.filled @ [1, width])
    if sky.mask is not None:
        good &= ~sky.mask[y, x]
    around = np.where(good, sky.pixels[y, x], 0)
    values = around[:, _NEAREST].sum(axis=1) / np.maximum(good[:, _NEAREST].sum(axis=1), 1)

    # Two point sources' images overlap as a Gaussian of √2 times the seeing.
    every = np.vstack([_STEPS, [0, 0]])
    overlap = 0.5 ** (2 * np.sum((every[:, None] - every) ** 2, axis=2) / fwhm**2) + 0.1
    lit = np.flatnonzero(values > 2) if fwhm > SHARPEST else np.zeros(0, int)
    for start in range(0, len(lit), _BLOCK):
        rows = lit[start : start + _BLOCK]
        noise = np.where(good[rows], 1 / values[rows, None] ** 2 + 1e-3, 1e6)
        weights = np.linalg.solve(
            overlap[:-1, :-1] + noise[:, :, None] * np.eye(len(_STEPS)), around[rows, :, None]
        )
        values[rows] = weights[..., 0] @ overlap[-1, :-1]
    sky.pixels[points[:, 1], points[:, 0]] = values
