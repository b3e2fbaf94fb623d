"""Small frames of Gaussian stars, whose true places and magnitudes are known exactly."""

import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from scipy.special import erf

from slr_astropy.simulate import simulate_catalog, simulate_gaia

ZEROPOINT = 28.0


def tangent_wcs(size, center=(160.0, -25.0), turn=0.0, scale=1.0):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype = ["RA---TAN", "DEC--TAN"]
    wcs.wcs.crval = center
    wcs.wcs.crpix = [(size + 1) / 2] * 2
    cos, sin = np.cos(turn), np.sin(turn)
    wcs.wcs.cd = scale / 3600 * np.array([[-cos, sin], [sin, cos]])
    return wcs


def scattered(count, size, seed=0, apart=22, margin=20):
    """Give random pixels, no two of which are close."""
    rng = np.random.default_rng(seed)
    places = np.zeros((0, 2))
    while len(places) < count:
        place = rng.uniform(margin, size - margin, 2)
        if np.all(np.linalg.norm(places - place, axis=1) > apart):
            places = np.vstack([places, place])
    return places


def render(places, magnitudes, shape, seed=0, sigma=1.5, zeropoint=ZEROPOINT):
    """Give the pixels of some stars on a sky of 400, with a gain of one."""
    light = np.full(shape, 400.0)
    for (x, y), magnitude in zip(places, magnitudes):
        across, down = (
            np.diff(erf((np.arange(side + 1) - 0.5 - middle) / (sigma * np.sqrt(2)))) / 2
            for side, middle in ((shape[1], x), (shape[0], y))
        )
        light += 10 ** (0.4 * (zeropoint - magnitude)) * np.outer(down, across)
    return np.random.default_rng(seed).poisson(light).astype("f4")


def frame(places, magnitudes, size, wcs=None, seed=0, zeropoint=ZEROPOINT, **cards):
    header = fits.Header() if wcs is None else wcs.to_header(relax=True)
    header.update({"GAIN": 1.0, **cards})
    pixels = render(places, magnitudes, (size, size), seed, zeropoint=zeropoint)
    return fits.PrimaryHDU(pixels, header)


def southern_sky(count=70, size=400, seed=1):
    """Give a field's WCS, its stars with their pixels and true magnitudes, and Gaia's view of them."""
    wcs = tangent_wcs(size)
    stars = Table(simulate_catalog(4 * count, seed=seed))
    stars = stars[stars["true_r"] < 18.5][:count]
    stars["x"], stars["y"] = scattered(len(stars), size, seed).T
    stars["ra"], stars["dec"] = wcs.pixel_to_world_values(stars["x"], stars["y"])
    return wcs, stars, simulate_gaia(stars)


def pixels_of(stars):
    return np.column_stack([np.asarray(stars["x"]), np.asarray(stars["y"])])
