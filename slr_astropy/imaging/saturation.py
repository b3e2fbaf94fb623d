"""Find saturated stars from their own pixels: cores that are clipped, or that were painted over."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..support.robust import median
from .apertures import sum_circles
from .background import Sky
from .detector import MARGIN
from .profiles import in_squares, on_circles
from .psf import APERTURE

# Where a number's comment gives no origin, it is a judgement.

#: At most this many of the highest sources are judged.
_MOST_JUDGED = 200
#: They must be this high, in σ, for their cores to be well measured.
_LEAST_PEAK = 20
#: It takes this many to show what an unsaturated star looks like.
_FEWEST_JUDGED = 3
#: A star's usual wings are those of the sharper among this many of the highest sources.
_USUAL_AMONG = 20
#: The focus may change across the chip, so a source is also held against this many near it.
_NEAREST_STARS = 9
#: A source's wing is read at the first of these radii, in FWHM, and its fall at the others.
_WING_RADII = np.array([1.5, 3.0, 4.5])
#: A narrower core, in pixels, cannot be measured: its radius would be less than a pixel.
_NARROWEST_CORE = 2
#: No star's wing is taken to be less than this share of its core, which is a Gaussian's.
_LEAST_WING = 0.003
#: A sound star's wing is within this factor of the usual; SDSS's scatter by 15%.
_SOUND_WING = 1.5
#: Its peak over its core is within this factor of the usual. A bad column's is higher.
_SHARPEST = 1.5

#: No detector saturates this few times above the sky's noise.
_LEAST_DYNAMIC_RANGE = 100
#: Flat-fielding leaves clipped peaks unequal, but none below this share of the highest sound one.
_LOWEST_CLIP = 0.7
#: A plateau is the pixels within this share of the peak, which allows for a flat field's noise.
_PLATEAU = 0.02
#: A clipped star's covers this many square FWHM; a smooth peak's covers 0.02.
_PLATEAU_AREA = 0.2
#: It also covers this share of what is above half the peak. A nucleus's covers 0.03, however wide.
_PLATEAU_SHARE = 0.1
#: It has at least this many pixels.
_FEWEST_ON_PLATEAU = 3
#: A star on the corner of a pixel has four equal pixels by chance, and a close pair up to this many.
_CHANCE_PLATEAU = 6
#: A disc or a trail is stunted below this share of the height that its flux implies.
_STUNTED = 0.9
#: That height is the least, for its flux, among this many of the next fainter sources.
_NEXT_FAINTER = 9
#: Noise raises the highest pixel of a wide top by about this many σ.
_PEAK_NOISE = 3
#: Pixels within this many σ of the peak lack even the sky's noise, if there are many.
_NOISELESS = 0.5
#: They are many from this number; a noisy top has two or three.
_MANY_NOISELESS = 8
#: They must also be this share of what is above half the peak; of a flat disc, noise leaves 0.01.
_NOISELESS_SHARE = 0.04

#: A star that bleeds has over this many square FWHM of its peak in all; a sound one has 1.1 to 1.5.
_BLEEDING_AREA = 1.5
#: Its core is filled to within this share of its peak. Those of real frames are within 0.03.
_FULL_CORE = 0.2

#: A painted star's wing is at least this high, in σ: any less could be noise.
_LEAST_PAINTED_WING = 3.0
#: It is also at least this share of the brightest sound star's, as saturation varies with position.
_FAINTEST_PAINTED = 0.5
#: From one radius to the next a star's wing falls below this share. Real nuclei keep 0.16 or more.
_STELLAR_TAIL = 0.135
#: A top is flat if its radii at 25% and 75% of its height are within this ratio; a Gaussian has 2.2.
_FLAT_TOP = 1.65
#: Those radii are looked for among these, in FWHM, the last of which is taken for the sky.
_PROFILE_RADII = np.geomspace(0.1, 6, 100)
#: A furrow is this share of the peak deep, which is ten times the noise of any saturated star.
_FURROW = 0.1
#: A core is plainly missing if the wing is this many times the usual, which a blend does not give.
_PLAINLY_HOLLOW = 8.0
#: Nor has a blend of sound stars more than this many times the wing of the brightest of them.
_BRIGHTEST_BLEND = 4.0
#: A change of focus across the chip makes a wing at most this many times the usual.
_SOFTEST_FOCUS = 4.0
#: A star that is painted out to the radius of its wing has at least this many times the usual.
_WHOLLY_HOLLOW = 20.0
#: Its top is no more pointed than a Gaussian's, whereas a galaxy's is.
_GAUSSIAN_TOP = 2.2
#: Below this FWHM, in pixels, a core's shape is not seen, and any close pair has a furrow.
_WELL_SAMPLED = 2.5
#: Sound stars this high, in σ, may be about to fill a detector's wells: 60,000 e⁻ in a noise of 20.
_FULL_WELL = 3000.0
#: The tails of one chip's bright stars agree to this share.
_SAME_TAIL = 0.6
#: A star's wing differs by less than this factor around it, even if the star is a fifth longer than wide.
_ROUND_WING = 2.5
#: This many doubtful cases of paint on one chip are as good as a plain one.
_SEVERAL = 3
#: Sources within this many FWHM of a saturated star are pieces of it.
_PIECES_REACH = 2.5


@dataclass(frozen=True)
class _Bright:
    """A chip's highest sources, the highest first; brightness is in σ for each pixel."""

    points: np.ndarray
    peaks: np.ndarray
    #: The mean within half a FWHM, and the level at the first of `_WING_RADII`, above the second.
    cores: np.ndarray
    wings: np.ndarray
    #: The same on the brighter side of that circle.
    brighter_wings: np.ndarray
    #: The median level at each of `_WING_RADII`; shape (sources, radii).
    levels: np.ndarray

    @classmethod
    def of(cls, sky: Sky, points: np.ndarray, peaks: np.ndarray, fwhm: float) -> "_Bright":
        """Measure the highest of a chip's sources; the arguments are those of `find_saturation`."""
        rows = np.argsort(-peaks)[:_MOST_JUDGED]
        rows = rows[peaks[rows] > _LEAST_PEAK]
        circles = np.sort(on_circles(sky, points[rows], fwhm * _WING_RADII), axis=0)
        # Neighbours brighten some sides of a circle, so a wing is read where it is dark. The
        # darkest fifth of the directions is passed over, as is the brightest.
        n_passed_over = len(circles) // 5
        dark_side = circles[n_passed_over]
        bright_side = circles[-1 - n_passed_over]
        floor = dark_side[:, 1]
        in_core = sum_circles(sky, points[rows], [fwhm / 2]).flux[:, 0]
        core_area = np.pi * fwhm**2 / 4
        return cls(
            points=points[rows],
            peaks=peaks[rows],
            # A core that is wholly masked has no sum, and is given 1σ.
            cores=np.fmax(in_core / core_area - floor, 1),
            wings=dark_side[:, 0] - floor,
            brighter_wings=bright_side[:, 0] - floor,
            levels=median(circles),
        )

    @cached_property
    def usual(self) -> float:
        """A sound star's wing over its core: the lower quartile, since saturation only raises it."""
        # With 1σ added, no faint star passes for a sharp one by chance.
        shares = ((self.wings + 1) / self.cores)[:_USUAL_AMONG]
        return max(float(np.percentile(shares, 25, method="lower")), _LEAST_WING)

    @cached_property
    def is_sound(self) -> np.ndarray:
        """Which have the core that their wings imply, and no higher a peak than goes with it."""
        sharpness = self.peaks / self.cores
        is_defect = sharpness > _SHARPEST * np.median(sharpness)
        return ~is_defect & (self.wings < _SOUND_WING * self.usual * self.cores)

    @cached_property
    def highest_sound(self) -> float:
        """The highest peak of a sound star, or of any source if there is none."""
        if self.is_sound.any():
            return float(self.peaks[self.is_sound].max())
        return float(self.peaks.max())

    @cached_property
    def brightest_wing(self) -> float:
        """The brightest wing of a sound star, or zero if there is none."""
        return self.wings[self.is_sound].max(initial=0)

    @cached_property
    def implied_cores(self) -> np.ndarray:
        """The core that a sound star with each one's wing would have."""
        return self.wings / self.usual

    @cached_property
    def hollowness(self) -> np.ndarray:
        """How many times weaker each core is than its wing implies."""
        return self.implied_cores / self.cores

    @cached_property
    def tails(self) -> np.ndarray:
        """The share of each wing that is left at the second of `_WING_RADII`, above the third."""
        inner, middle, outer = self.levels.T
        return (middle - outer) / np.maximum(inner - outer, 1)

    @cached_property
    def has_stellar_tail(self) -> np.ndarray:
        """Which have wings that fall as fast as a star's."""
        _, middle, outer = self.levels.T
        # Within a cluster, a clump's surroundings may fall away as fast by chance. On dark sky
        # they are faint, and do not rise again by more than 1σ.
        is_on_dark_sky = (outer < _STELLAR_TAIL * self.wings) & (middle > outer - 1)
        return is_on_dark_sky & (self.tails < _STELLAR_TAIL)

    @cached_property
    def is_high(self) -> np.ndarray:
        """Which peak near enough to the highest sound star to have been painted."""
        return self.peaks > _FAINTEST_PAINTED * self.highest_sound


def find_saturation(
    sky: Sky, points: np.ndarray, peaks: np.ndarray, fwhm: float, stated: float, is_focused: bool
) -> tuple[float, np.ndarray]:
    """Give the level at which peaks are clipped (or infinity), and the sources with no true core.

    Parameters
    ----------
    sky : `Sky`
        The pixels.
    points, peaks : `numpy.ndarray`
        Each source's position and highest pixel.
    fwhm : float
        The seeing, in pixels.
    stated : float
        The level at which the detector is said to saturate, in σ; infinite if there is none.
    is_focused : bool
        Whether the stars are points. Trails and discs are flat on top without any clipping.
    """
    is_coreless = np.zeros(len(points), bool)
    if np.sum(peaks > _LEAST_PEAK) < _FEWEST_JUDGED:
        return np.inf, is_coreless
    core_fwhm = max(fwhm, _NARROWEST_CORE)
    bright = _Bright.of(sky, points, peaks, core_fwhm)
    is_clipped = _are_clipped(sky, bright, fwhm, is_focused)
    if is_focused:
        is_at_limit = is_clipped & (bright.peaks > MARGIN * bright.highest_sound)
        is_painted = _are_painted(sky, bright, core_fwhm, stated, is_at_limit)
        for centre in bright.points[is_painted]:
            is_coreless |= np.hypot(*(points - centre).T) < _PIECES_REACH * fwhm
        # Paint can be flat too, at any level below that of saturation.
        if is_painted.any():
            is_clipped = is_at_limit
    if not is_clipped.any():
        return np.inf, is_coreless
    return float(np.median(bright.peaks[is_clipped])), is_coreless


def are_bleeding(sky: Sky, objects: np.ndarray, fwhm: float) -> np.ndarray:
    """Tell which sources in sep's record are stars whose charge has overflowed along a column.

    The edge of such a trail is as sharp as a hot pixel, and the highest pixel may lie on it. But no
    defect also has a core that is full for a whole FWHM each way.
    """
    is_high = objects["peak"] > _LEAST_DYNAMIC_RANGE
    is_large = objects["flux"] > _BLEEDING_AREA * fwhm**2 * objects["peak"]
    side = int(fwhm) + 1
    is_bleeding = np.zeros(len(objects), bool)
    for row in np.flatnonzero(is_high & is_large):
        source = objects[row]
        box = sky.pixels[source["ymin"] : source["ymax"] + 1, source["xmin"] : source["xmax"] + 1]
        if min(box.shape) >= side:
            is_full = np.abs(box / source["peak"] - 1) < _FULL_CORE
            squares = sliding_window_view(is_full, (side, side))
            is_bleeding[row] = squares.all(axis=(2, 3)).any()
    return is_bleeding


def _are_clipped(sky: Sky, bright: _Bright, fwhm: float, is_focused: bool) -> np.ndarray:
    """Tell which sources are cut off flat, near the highest peak of a sound star or above it.

    Parameters
    ----------
    sky, bright
        The pixels, and the sources to judge.
    fwhm, is_focused
        As for `find_saturation`.
    """
    is_high = bright.peaks > max(_LEAST_DYNAMIC_RANGE, _LOWEST_CLIP * bright.highest_sound)
    # A square reaches well beyond where an unclipped star falls to half of its peak.
    squares = in_squares(sky, bright.points, int(fwhm) + 3)
    peaks = bright.peaks[:, None, None]
    from_peak = np.abs(squares - peaks)
    on_plateau = np.sum(from_peak < _PLATEAU * peaks, axis=(1, 2))
    above_half = np.sum(squares > peaks / 2, axis=(1, 2))
    at_peak = np.sum(from_peak < _NOISELESS, axis=(1, 2))
    is_noiseless = at_peak >= np.maximum(_MANY_NOISELESS, _NOISELESS_SHARE * above_half)
    is_flat = on_plateau >= np.maximum(_FEWEST_ON_PLATEAU, _PLATEAU_SHARE * above_half)

    if is_focused:
        is_flat &= on_plateau >= _PLATEAU_AREA * fwhm**2
        # A few equal pixels may be a close pair, or a star between pixels. If they were clipped
        # they are equal to within the noise, or another star has been stopped at the same height.
        is_as_high = np.abs(bright.peaks[:, None] / bright.peaks - 1) < _PLATEAU
        apart = np.linalg.norm(bright.points[:, None] - bright.points, axis=2)
        has_fellow = np.any(is_as_high & (apart > _PIECES_REACH * fwhm), axis=1)
        is_wide = above_half > np.median(above_half[:_USUAL_AMONG])
        is_beyond_chance = on_plateau > _CHANCE_PLATEAU
        is_level = at_peak == on_plateau
        is_cut = is_beyond_chance | is_level | (has_fellow & is_wide)
    else:
        is_cut = _are_stunted(sky, bright, fwhm)
    return is_high & ((is_flat & is_cut) | is_noiseless)


def _are_stunted(sky: Sky, bright: _Bright, fwhm: float) -> np.ndarray:
    """Tell which discs or trails are lower for their flux than any of the next fainter ones.

    Parameters
    ----------
    sky, bright
        The pixels, and the sources to judge.
    fwhm
        Their width, in pixels.
    """
    is_lower = bright.peaks < _LOWEST_CLIP * bright.peaks[0]
    if not is_lower.any():
        return np.zeros(len(bright.peaks), bool)
    flux = sum_circles(sky, bright.points, [APERTURE * fwhm], whole_pixels=True).flux[:, 0]
    # A source holds at least its highest pixel, even if its sum is masked or negative.
    flux = np.fmax(flux, bright.peaks)
    sharpness = (bright.peaks - _PEAK_NOISE) / flux
    least_unclipped = sharpness[is_lower][:_NEXT_FAINTER].min()
    return sharpness < _STUNTED * least_unclipped


def _are_painted(
    sky: Sky, bright: _Bright, fwhm: float, stated: float, is_clipped: np.ndarray
) -> np.ndarray:
    """Tell which sources are stars whose saturated cores a pipeline has painted over.

    Such a star has the wings of a saturated star, and too weak a core. A compact galaxy or a clump
    in a cluster can have those too, so none is believed unless the chip has one plain case.

    Parameters
    ----------
    sky, bright
        The pixels, and the sources to judge.
    fwhm, stated
        As for `find_saturation`.
    is_clipped
        Which are cut off at the detector's limit, and so are not painted.
    """
    is_bright = bright.wings > max(_LEAST_PAINTED_WING, _FAINTEST_PAINTED * bright.brightest_wing)
    is_bright &= (bright.peaks > _LEAST_DYNAMIC_RANGE) & ~is_clipped
    if np.isfinite(stated):
        is_bright &= bright.implied_cores > _FAINTEST_PAINTED * stated
    is_hollow = is_bright & (bright.hollowness > _SOUND_WING * _local_hollowness(bright))
    if not is_hollow.any():
        return np.zeros(len(is_hollow), bool)

    pointedness = np.full(len(is_hollow), np.inf)
    pointedness[is_hollow] = _pointedness(sky, bright.points[is_hollow], fwhm)
    is_plainly_hollow = bright.hollowness > _PLAINLY_HOLLOW
    outshines_blends = bright.wings > _BRIGHTEST_BLEND * bright.brightest_wing
    is_flat = (pointedness < _FLAT_TOP) & (is_plainly_hollow | outshines_blends)
    may_be_painted = (is_bright | bright.is_high) & ~is_clipped
    is_ragged = may_be_painted & _are_ragged(sky, bright.points, bright.peaks, fwhm)
    if not _are_plainly_painted(bright, is_hollow, is_flat, is_ragged).any():
        return np.zeros(len(is_hollow), bool)

    # Where the paint reaches into the wing, the tail says nothing.
    is_all_paint = (bright.hollowness > _WHOLLY_HOLLOW) & (pointedness < _GAUSSIAN_TOP)
    is_painted = is_hollow & (bright.has_stellar_tail | is_flat | is_ragged | is_all_paint)
    # A few painted pixels leave a core ragged before they leave it hollow.
    return is_painted | (is_ragged & (bright.has_stellar_tail | bright.is_high))


def _are_plainly_painted(
    bright: _Bright, is_hollow: np.ndarray, is_flat: np.ndarray, is_ragged: np.ndarray
) -> np.ndarray:
    """Tell which sources are painted stars, and can be neither galaxies nor blends.

    Parameters
    ----------
    bright
        The sources to judge.
    is_hollow, is_flat, is_ragged
        Which have too weak a core, a flat top that no blend explains, and a furrow.
    """
    is_hollow_star = is_hollow & bright.has_stellar_tail
    is_suspect = is_hollow_star & (bright.wings > bright.brightest_wing)
    is_beyond_focus = bright.hollowness > _SOFTEST_FOCUS
    is_plain = is_suspect & (is_flat | (is_ragged & is_beyond_focus))
    # Any other ragged source may be a close pair, but hardly several.
    is_furrowed = is_hollow_star & is_ragged
    if is_furrowed.sum() >= _SEVERAL:
        is_plain |= is_furrowed
    if bright.highest_sound > _FULL_WELL and bright.is_sound.any():
        # Smooth paint looks like a galaxy, but for a tail that is just that of the other stars.
        usual_tail = np.median(bright.tails[bright.is_sound][:_NEAREST_STARS])
        has_usual_tail = is_suspect & (np.abs(bright.tails - usual_tail) < _SAME_TAIL * usual_tail)
        if has_usual_tail.sum() >= _SEVERAL:
            is_plain |= has_usual_tail
        else:
            is_plain |= has_usual_tail & bright.is_high
    # A blend that was detected as one is hollow between its parts, but it is not round.
    return is_plain & (bright.brighter_wings < _ROUND_WING * bright.wings)


def _are_ragged(sky: Sky, points: np.ndarray, peaks: np.ndarray, fwhm: float) -> np.ndarray:
    """Tell which cores are crossed by a furrow one pixel wide, which no telescope can make.

    The arguments are those of `find_saturation`.
    """
    is_ragged = np.zeros(len(points), bool)
    if fwhm < _WELL_SAMPLED:
        return is_ragged
    # A square holds the core, and the pixels on either side of its rim.
    squares = in_squares(sky, points, int(fwhm / 2) + 2)
    for turned in (squares, squares.transpose(0, 2, 1)):
        banks = np.minimum(turned[:, :-2], turned[:, 2:])
        is_furrow = turned[:, 1:-1] < banks - _FURROW * peaks[:, None, None]
        is_ragged |= is_furrow.any(axis=(1, 2))
    return is_ragged


def _local_hollowness(bright: _Bright) -> np.ndarray:
    """Give how much softer than usual the focus is about each source; never less than one."""
    like_stars = np.flatnonzero(bright.hollowness < _SOFTEST_FOCUS)
    if not len(like_stars):
        return np.ones(len(bright.points))
    apart = np.linalg.norm(bright.points[:, None] - bright.points[like_stars], axis=2)
    near = like_stars[np.argsort(apart, axis=1)[:, :_NEAREST_STARS]]
    # As for the usual wing, the lower quartile is that of the sound stars among them.
    return np.maximum(np.percentile(bright.hollowness[near], 25, axis=1), 1)


def _pointedness(sky: Sky, points: np.ndarray, fwhm: float) -> np.ndarray:
    """Give each source's radius at a quarter of its height, over that at three quarters.

    The arguments are those of `find_saturation`.
    """
    radii = fwhm * _PROFILE_RADII
    profiles = median(on_circles(sky, points, radii))
    profiles -= profiles[:, -1:]
    heights = profiles.max(axis=1, keepdims=True)
    at_quarter = np.max(radii * (profiles >= 0.25 * heights), axis=1)
    at_three_quarters = np.max(radii * (profiles >= 0.75 * heights), axis=1)
    return at_quarter / at_three_quarters
