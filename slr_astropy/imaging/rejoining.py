"""Join the pieces into which deblending has cut trailed or defocused stars."""

from dataclasses import replace

import numpy as np
import sep

from ..errors import TooFewStarsError
from ..support.neighbours import close_pairs, nearest
from ..support.robust import median
from .apertures import sum_around
from .background import Sky
from .centroids import mean_positions
from .outlines import Disc, Trail
from .profiles import on_circles
from .skirts import Skirts
from .smoothing import Smoothed, in_blocks

# Where a number's comment gives no origin, it is a judgement.

#: Two pieces of one trail are within this share of its length of each other.
_ALONG = 0.9
#: Across the trail they are within this many of its σ.
_ACROSS = 2.5
#: A source that spreads over less than this share of a trail's length is no star.
_SHORTEST_TRAIL = 0.35
#: Discs are searched for in cells, of which up to this many span a radius.
_CELLS_IN_RADIUS = 4
#: A disc's pieces lie within this many radii of its centre, and no other disc can be told from it.
_DISC_REACH = 1.3
#: A disc's centre is sought in ever smaller steps, down to this one, in pixels.
_SMALLEST_STEP = 0.04
#: A disc is lit all round at one of these shares of its radius, however large its hole.
_LIT_RADII = np.array([0.6, 0.75, 0.9])
#: There it has at least this share of its mean brightness, whereas a defect leaves plain sky.
_LEAST_LIT = 0.4
#: The width of discs is measured on this many of the brightest.
_MOST_MEASURED = 20
#: Their light is summed to this many radii, as an ordinary star's is to 3.5 half-light radii.
_WHOLE_DISC = 2.0
#: The eight directions in which a centre may step, after that of staying where it is.
_MOVES = np.array([(x, y) for x in (0, -1, 1) for y in (0, -1, 1)])


def whole_trails(pieces: np.ndarray, trail: Trail) -> np.ndarray:
    """Give one record for each trail, from sep's record of the pieces."""
    # As complex numbers, the positions are turned until the trails lie along the real axis.
    turned = (pieces["x"] + 1j * pieces["y"]) * np.exp(-1j * trail.angle)
    along = turned.real / (_ALONG * trail.length)
    across = turned.imag / (_ACROSS * trail.sigma)
    scaled = np.column_stack([along, across])
    piece, neighbour, _ = close_pairs(scaled, scaled, 1.0)
    # Each piece goes with the brightest within its reach, and with whatever that one goes with.
    # Of two that are equally bright the earlier counts, so that they cannot go with each other.
    order = np.lexsort((neighbour, -pieces["flux"][neighbour], piece))
    _, first_of_each = np.unique(piece[order], return_index=True)
    owner = neighbour[order][first_of_each]
    while np.any(owner != owner[owner]):
        owner = owner[owner]
    whole = joined(pieces, owner)
    # A line of length L has a σ of L / √12.
    return whole[whole["a"] > _SHORTEST_TRAIL * trail.length / np.sqrt(12)]


def whole_discs(
    sky: Sky, pieces: np.ndarray, disc: Disc, threshold: float
) -> tuple[np.ndarray, np.ndarray]:
    """Give one record for each defocused star, at the centre of its rim, and for each lone defect.

    Parameters
    ----------
    sky, pieces
        The pixels, and sep's record of the detections.
    disc, threshold
        The stars' shape, and the least significance of a star, in σ.

    Returns
    -------
    objects, is_defect : numpy.ndarray
        The records, and which of them are defects. Specks in the stars' halos are left out.
    """
    skirts = Skirts.of(sky, pieces)
    is_defect = skirts.too_small_for_discs()
    levelled = _levelled(sky, pieces[is_defect], skirts.floor[is_defect])
    centres = _disc_centres(levelled, disc.rim, threshold)
    distance, owner = nearest(centres, mean_positions(pieces), 1, _DISC_REACH * disc.rim)
    is_owned = np.isfinite(distance[:, 0])
    owner = owner[is_owned, 0]
    stars = joined(pieces[is_owned], owner)
    stars["x"], stars["y"] = centres[np.unique(owner)].T
    objects = np.concatenate([stars, pieces[is_defect & ~is_owned]])
    is_lone_defect = np.arange(len(objects)) >= len(stars)
    return objects, is_lone_defect


def _levelled(sky: Sky, defects: np.ndarray, floors: np.ndarray) -> Sky:
    """Give a copy of a chip in which the core and skirt of each defect are level with its floor.

    Parameters
    ----------
    sky
        The pixels.
    defects, floors
        sep's record of each defect, and the level of its surroundings.
    """
    pixels = sky.pixels.copy()
    # The core and the skirt make a square of 5 × 5 pixels.
    for x, y, floor in zip(defects["xcpeak"], defects["ycpeak"], floors):
        pixels[max(y - 2, 0) : y + 3, max(x - 2, 0) : x + 3] = floor
    return replace(sky, pixels=pixels)


def disc_fwhm(sky: Sky, objects: np.ndarray, disc: Disc, name: str) -> float:
    """Give twice the half-light radius, in pixels, of the brightest of some whole discs.

    Parameters
    ----------
    sky, objects
        The pixels, and the records of the stars that `whole_discs` gave.
    disc
        The stars' shape.
    name
        What to call the image in messages.
    """
    if not len(objects):
        raise TooFewStarsError(
            f"{name}: its stars are defocused, and none is bright enough to be detected whole. "
            "Lower --threshold, or use a deeper image."
        )
    brightest = objects[np.argsort(-objects["flux"])[:_MOST_MEASURED]]
    reach = np.full(len(brightest), _WHOLE_DISC * disc.rim)
    radii, _ = sep.flux_radius(
        sky.pixels, brightest["x"], brightest["y"], reach, 0.5, mask=sky.mask, subpix=3
    )
    return 2 * float(np.median(radii))


def joined(pieces: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """Give one of sep's records for each value of ``owner``, in rising order.

    The flux, area, position and shape are those of all its pieces. The rest is the highest piece's.
    """
    order = np.lexsort((-pieces["cpeak"], owner))
    owners, first_of_each = np.unique(owner[order], return_index=True)
    whole = pieces[order[first_of_each]]
    group = np.searchsorted(owners, owner)
    # A faint piece may have a negative flux, which is no weight.
    weight = np.maximum(pieces["flux"], 1e-6)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(group, weight * values) / np.bincount(group, weight)

    whole["flux"] = np.bincount(group, pieces["flux"])
    whole["npix"] = np.bincount(group, pieces["npix"])
    whole["x"] = mean(pieces["x"])
    whole["y"] = mean(pieces["y"])
    right = pieces["x"] - whole["x"][group]
    up = pieces["y"] - whole["y"][group]
    whole["x2"] = mean(pieces["x2"] + right**2)
    whole["y2"] = mean(pieces["y2"] + up**2)
    whole["xy"] = mean(pieces["xy"] + right * up)
    # The axes are the roots of the eigenvalues of the second moments.
    round_part = (whole["x2"] + whole["y2"]) / 2
    long_part = (whole["x2"] - whole["y2"]) / 2 + 1j * whole["xy"]
    whole["a"] = np.sqrt(round_part + np.abs(long_part))
    whole["b"] = np.sqrt(np.maximum(round_part - np.abs(long_part), 0))
    whole["theta"] = np.angle(long_part) / 2
    return whole


def _disc_centres(sky: Sky, rim: float, threshold: float) -> np.ndarray:
    """Give each (x, y) where a circle of radius ``rim`` holds the most light, and that is a disc.

    Only the rim decides where that is, so the centre is not drawn to a ring's bright side.

    Parameters
    ----------
    sky
        The pixels, without their defects.
    rim, threshold
        The discs' radius in pixels, and the least significance of one in σ.
    """
    sums = _sums_in_circles(sky, rim)
    centres = sums.peaks(threshold * sums.noise)
    step = float(sums.step)
    radii = np.array([rim])
    while step > _SMALLEST_STEP:
        trials = centres[:, None] + step * _MOVES
        flux = sum_around(sky.pixels, trials.reshape(-1, 2), radii).reshape(-1, len(_MOVES))
        centres = centres + step * _MOVES[np.argmax(flux, axis=1)]
        step /= 2

    flux = sum_around(sky.pixels, centres, radii)[:, 0]
    lit = median(on_circles(sky, centres, rim * _LIT_RADII)).max(axis=1)
    mean_brightness = flux / (np.pi * rim**2)
    is_disc = lit > _LEAST_LIT * mean_brightness
    order = np.argsort(-flux[is_disc])
    centres = centres[is_disc][order]
    # An uneven ring can have a lesser maximum off its centre. Of a close pair, that is the later.
    first, second, _ = close_pairs(centres, centres, _DISC_REACH * rim)
    is_lesser = first > second
    return np.delete(centres, first[is_lesser], axis=0)


def _sums_in_circles(sky: Sky, radius: float) -> Smoothed:
    """Map the light in a circle about each cell of a chip."""
    step = int(np.ceil(radius / _CELLS_IN_RADIUS))
    cells = in_blocks(sky.pixels, step)
    height, width = cells.shape
    reach = int(np.ceil(radius / step))
    y, x = np.mgrid[-reach : reach + 1, -reach : reach + 1]
    # A cell on the rim counts by about the share of it that lies inside.
    kernel = np.clip(radius / step + 0.5 - np.hypot(x, y), 0, 1).astype("f4")
    padded = np.pad(cells, reach)
    sums = np.zeros(cells.shape, "f4")
    for row, column in np.argwhere(kernel):
        sums += kernel[row, column] * padded[row : row + height, column : column + width]
    # A cell is the sum of step² pixels, so its noise is step.
    return Smoothed(sums, step, noise=step * float(np.linalg.norm(kernel)))
