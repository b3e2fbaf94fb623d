"""Frames and scenes of Moffat stars, whose true light is known at every pixel."""

import numpy as np
from astropy.io import fits
from astropy.table import Table
from scipy.signal import fftconvolve

from slr_astropy.imaging.aperture_correction import Surface
from slr_astropy.imaging.background import Sky
from slr_astropy.imaging.psf import PSF
from slr_astropy.imaging.psf_template import Template
from slr_astropy.imaging.scene import Scene
from slr_astropy.imaging.stars import StarModel

SIDE = 360
SKY = 400.0
#: The Gaussian stars of `exact_scene` have this σ, and so this FWHM.
SIGMA = 1.7
FWHM = 4.0


def moffat(x, y, fwhm=3.4, side=SIDE, stretch=1.0):
    rows, columns = np.ogrid[:side, :side]
    alpha = fwhm / (2 * np.sqrt(2 ** (1 / 3.5) - 1))
    squared = ((columns - x) ** 2 / stretch + (rows - y) ** 2 * stretch) / alpha**2
    return 2.5 / (np.pi * alpha**2) * (1 + squared) ** -3.5


def galaxy(x, y, scale_length, fwhm=3.4, axis_ratio=0.6):
    rows, columns = np.ogrid[:SIDE, :SIDE]
    along = 0.8 * (columns - x) + 0.6 * (rows - y)
    across = (0.8 * (rows - y) - 0.6 * (columns - x)) / axis_ratio
    disc = np.exp(-np.hypot(along, across) / scale_length)
    return fftconvolve(disc / disc.sum(), moffat(20, 20, fwhm, 41), "same")


def field_stars():
    """Give 24 stars around the rim of a frame, which leave its middle free."""
    rng = np.random.default_rng(5)
    grid = np.mgrid[30:SIDE:50, 30:SIDE:50].reshape(2, -1).T
    places = grid[np.abs(grid - 180).max(axis=1) > 120] + rng.uniform(-4, 4, (24, 2))
    return places, rng.permutation(np.geomspace(3e4, 3e5, 24))


def exposure(light=0.0, fwhm=3.4, seed=0, **cards):
    """Give a frame of the field stars and some other light, with a gain of one."""
    stars = sum(flux * moffat(*place, fwhm) for place, flux in zip(*field_stars()))
    pixels = np.random.default_rng(seed).poisson(SKY + stars + light).astype("f4")
    return fits.PrimaryHDU(pixels, fits.Header({"FILTER": "V", "GAIN": 1.0, **cards}))


def targets_at(*places):
    names = [f"target {number}" for number in range(len(places))]
    return Table({"x": [x for x, _ in places], "y": [y for _, y in places], "name": names})


def row_at(table, x, y):
    return table[np.nanargmin(np.hypot(table["x"].value - x, table["y"].value - y))]


def gaussians(points, flux, side=120, sigma=SIGMA):
    rows, columns = np.ogrid[:side, :side]
    light = np.zeros((side, side))
    for (x, y), total in zip(points, flux):
        falls = np.exp(-((columns - x) ** 2 + (rows - y) ** 2) / (2 * sigma**2))
        light += total * falls / (2 * np.pi * sigma**2)
    return light


def gaussian_template(side=120):
    table = np.zeros((1, 25, 25), "f4")
    return Template((side, side), np.array([SIGMA]), np.ones(1), 0, table, error=0.005)


def exact_scene(pixels, points, flux, ceiling=np.inf, saturated=(), is_crowded=False):
    """Give a scene whose template is the Gaussian of `gaussians`, on a sky whose noise is one."""
    points = np.reshape(points, (-1, 2))
    sky = Sky(np.array(pixels, "f4"), None, 1.0, 1.0, 0.0)
    sky.smooth(FWHM)

    def constant(value):
        return Surface(pixels.shape, 0, np.array([value]), 0.0, (value, value))

    # A circle's exact overlap with the pixels widens a Gaussian by a pixel's own variance.
    core, aperture = -np.expm1(-0.5 * (np.array([0.5, 1.2]) * FWHM) ** 2 / (SIGMA**2 + 1 / 12))
    model = StarModel(
        psf=PSF(FWHM, np.eye(14)[4]),
        correction=constant(-np.log(aperture)),
        concentration=constant(np.log(aperture / core)),
        noise_correlation=1.0,
        size_correlation=1.0,
        fit_correlation=1.0,
        sky_offset=0.0,
        gain=1e6,
        is_crowded=is_crowded,
    )
    return Scene(
        sky,
        model,
        gaussian_template(len(pixels)),
        ceiling=ceiling,
        points=points,
        flux=np.array(flux, float),
        is_saturated=np.isin(np.arange(len(points)), saturated),
        is_fitted=np.ones(len(points), bool),
    )
