"""Frames with known stars, galaxies and defects, for the tests of the first look."""

import numpy as np
from astropy.io import fits
from scipy.ndimage import convolve1d, rotate, shift
from scipy.spatial import cKDTree
from scipy.special import erfc

from slr_astropy.imaging.background import Sky
from slr_astropy.imaging.first_look import first_look
from slr_astropy.imaging.frames import read_frames
from slr_astropy.imaging.options import ImageOptions

SKY = 400.0


def moffat(fwhm, beta=3.0):
    return lambda x, y: (1 + (x**2 + y**2) * 4 * (2 ** (1 / beta) - 1) / fwhm**2) ** -beta


def gaussian(fwhm):
    return lambda x, y: 0.5 ** (4 * (x**2 + y**2) / fwhm**2)


def galaxy(scale, index=1.0, flattening=1.0):
    """Give a Sérsic profile whose cusp is rounded, as by a seeing of 3 pixels."""
    return lambda x, y: np.exp(
        -((np.sqrt(x**2 + (y / flattening) ** 2 + 1.5**2) / scale) ** (1 / index))
    )


def ring(radius, hole=0.4, blur=1.3, uneven=0.0):
    """Give a defocused star; ``hole`` is a share of the radius, and ``blur`` the edges' σ."""

    def profile(x, y):
        distance = np.hypot(x, y)
        angle = np.arctan2(y, x)
        light = erfc((distance - radius) / (np.sqrt(2) * blur))
        if hole:
            light -= erfc((distance - hole * radius) / (np.sqrt(2) * blur))
        lumps = 0.6 * np.cos(angle - 1) + 0.4 * np.cos(3 * angle)
        halo = 0.03 * moffat(2 * radius)(x, y)
        return light * (1 + uneven * lumps * np.minimum(distance / radius, 1)) + halo

    return profile


def trail(length, fwhm, angle):
    def profile(x, y):
        along = x * np.cos(angle) + y * np.sin(angle)
        across = y * np.cos(angle) - x * np.sin(angle)
        # The mount's periodic error leaves knots, at which deblending cuts.
        knots = 1 + 0.5 * np.cos(6 * np.pi * along / length)
        return knots * gaussian(fwhm)(np.maximum(np.abs(along) - length / 2, 0), across)

    return profile


def scattered(count, size, rng):
    """Give places on a grid, moved at random by a fifth of its spacing."""
    side = int(np.ceil(np.sqrt(count)))
    spacing = size / (side + 0.5)
    places = (np.mgrid[:side, :side].reshape(2, -1).T + 0.75) * spacing
    return rng.permutation(places + rng.uniform(-0.2, 0.2, places.shape) * spacing)[:count]


def draw(size, places, fluxes, profile, reach=20):
    """Give the light of some sources, averaged over each pixel."""
    light = np.zeros((size + 2 * reach, size + 2 * reach))
    side = 2 * reach + 1
    y, x = (np.mgrid[: 3 * side, : 3 * side] - 1) / 3 - reach
    for place, flux in zip(places, fluxes):
        column, row = np.rint(place).astype(int)
        fine = profile(x + column - place[0], y + row - place[1])
        stamp = fine.reshape(side, 3, side, 3).sum(axis=(1, 3))
        light[row : row + side, column : column + side] += flux * stamp / stamp.sum()
    return light[reach:-reach, reach:-reach]


def exposed(light, rng):
    return rng.poisson(SKY + light).astype("f4")


def heat(pixels, count, rng):
    """Add hot pixels in place, and give their (x, y)."""
    x, y = rng.integers(8, len(pixels) - 8, (2, count))
    pixels[y, x] += 10 ** rng.uniform(3, 4.5, count)
    return np.column_stack([x, y])


def aligned(pixels, method, by):
    """Resample a frame, so that it moves by less than a pixel, or turns a little about its middle."""
    if method == "lanczos":
        for axis, step in enumerate(by):
            taps = np.arange(-3, 4) - step
            kernel = np.sinc(taps) * np.sinc(taps / 3) * (np.abs(taps) < 3)
            pixels = convolve1d(pixels, kernel / kernel.sum(), axis)
        return pixels
    if method == "turned":
        return rotate(pixels, 0.25, reshape=False, order=1, mode="nearest")
    if method == "there and back":
        return aligned(aligned(pixels, "bilinear", by), "bilinear", np.negative(by))
    return shift(pixels, by, order={"bilinear": 1, "bicubic": 3}[method], mode="nearest")


def look_at(image, seeing=None, **options):
    options = ImageOptions(**options)
    if isinstance(image, np.ndarray):
        image = fits.HDUList([fits.PrimaryHDU(image.astype("f4"))])
    return first_look(next(read_frames(image, options)), options, seeing)


def sky_of(pixels):
    """Take pixels for a chip that has no sky, and a noise of one."""
    return Sky(np.ascontiguousarray(pixels, "f4"), None, 1.0, 1.0, 0.0)


def nearest_sources(look, places):
    """Give the distance and the row of the source nearest to each place."""
    return cKDTree(look.points).query(places)


def half_light_width(profile, reach):
    """Give twice the radius that holds half of a profile's light within ``reach``."""
    y, x = np.mgrid[-reach:reach:401j, -reach:reach:401j]
    distance = np.hypot(x, y).ravel()
    order = np.argsort(distance)
    order = order[distance[order] < reach]
    growth = np.cumsum(profile(x, y).ravel()[order])
    return 2 * np.interp(growth[-1] / 2, growth, distance[order])
