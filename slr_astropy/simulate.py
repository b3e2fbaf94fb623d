"""Synthetic catalogues and images, with known truth."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypedDict, Unpack

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import QTable, Table
from numpy.typing import ArrayLike

from .clusters.relation import RedSequence
from .columns.bands import colors_to_magnitudes, parse_bands
from .columns.tables import plain_magnitudes
from .io.files import atomic_output
from .locus.population import direction_at, star_features
from .locus.stellar_locus import LocusLike, as_locus, without_ends
from .reference.ties import GAIA_BANDS, axes_of, convert_magnitudes
from .support.sky import from_plane
from .support.types import Catalog, PathLike, PerBand
from .transform.color_transform import ColorTransform

__all__ = [
    "SimulatedField",
    "simulate_catalog",
    "simulate_dusty_field",
    "simulate_gaia",
    "simulate_galaxies",
    "simulate_images",
]

_CENTER = np.array([160.0, 25.0])
_ARCSEC_PER_PIXEL = 0.3
_MOFFAT_BETA = 3.0
#: The sky's level, in counts.
_SKY = 400.0
#: Electrons per count.
_GAIN = 2.0
#: The saturation level, in counts.
_SATURATION = 60000.0
#: Galaxy colours, as (mean, scatter) of g-r, r-i and i-z.
_GALAXY_COLORS = np.array([[1.0, 0.42, 0.28], [0.35, 0.15, 0.12]])


class CameraTerms(TypedDict, total=False):
    """The keywords of `~slr_astropy.ColorTransform` that describe a camera."""

    color_terms: PerBand
    airmass_terms: PerBand
    airmass: PerBand
    term_colors: Mapping[str, str]
    pivots: PerBand


def _draw_stars(
    locus: LocusLike, bands: Sequence[str], r: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draw the magnitudes of stars of magnitude ``r``, from a locus with its width."""
    selected, count = without_ends(as_locus(locus)).select(bands), len(r)
    population, points = selected.population, np.arange(len(selected.density))
    direction = direction_at(_CENTER)
    # Stars of about the same magnitude share one density along the locus.
    steps, step_of = np.unique(np.round(r, 1), return_inverse=True)
    densities = np.tile(selected.density, (len(steps), 1))
    if population is not None:
        densities *= np.exp(star_features(steps, direction) @ population.log_density.T)
    chance, place = rng.random(count), np.empty(count)
    for step, cumulative in enumerate(np.cumsum(densities, axis=1)):
        place[step_of == step] = np.interp(
            chance[step_of == step], cumulative / cumulative[-1], points + 0.5
        )

    def at_place(part: np.ndarray) -> np.ndarray:
        return np.column_stack([np.interp(place, points, column) for column in part.T])

    magnitudes = at_place(selected.magnitudes) + at_place(selected.mode) * rng.normal(
        size=(count, 1)
    )
    magnitudes += at_place(selected.jitter) * rng.normal(size=magnitudes.shape)
    if population is None:
        return magnitudes + (r - magnitudes.mean(axis=1))[:, None]
    for drift, feature in zip(np.moveaxis(population.drift, 2, 0), star_features(r, direction).T):
        magnitudes += at_place(drift) * feature[:, None]
    return magnitudes + (r - magnitudes @ population.to_r)[:, None]


def simulate_catalog(
    n_stars: int = 400,
    *,
    bands: str | Sequence[str] = "griz",
    locus: LocusLike = "sdss",
    kappa: ArrayLike | None = None,
    error: float = 0.01,
    seed: int = 0,
    **terms: Unpack[CameraTerms],
) -> Catalog:
    """Simulate the instrumental photometry of a field's stars.

    Parameters
    ----------
    n_stars : int, optional
        The number of rows.
    bands, locus : optional
        As for `~slr_astropy.StellarLocusRegression`.
    kappa : array-like, optional
        The true κ; zero by default. The reddest band has no offset.
    error : float, optional
        The error of a bright star, in mag; it is about three times that at the faint end.
    seed : int, optional
        Seeds every draw.
    **terms
        ``color_terms``, ``airmass_terms``, ``airmass``, ... for `~slr_astropy.ColorTransform`.

    Returns
    -------
    `~astropy.table.QTable`
        ``ra``, ``dec``, ``g``, ``g_err``, ..., and the true magnitudes ``true_g``, ...

    Examples
    --------
    >>> from slr_astropy.simulate import simulate_catalog
    >>> simulate_catalog(5, bands="gri", kappa=[0.5, -0.2]).colnames[:5]
    ['ra', 'dec', 'g', 'g_err', 'true_g']
    """
    rng, names = np.random.default_rng(seed), parse_bands(bands)
    transform = ColorTransform(kappa, bands=names, **terms)
    true = _draw_stars(locus, names, rng.uniform(15, 20, n_stars), rng)
    errors = error * np.hypot(1, 10 ** (0.4 * (true - 19)))
    offsets = colors_to_magnitudes(np.ravel(transform.kappa.value))
    levers = -np.diff(true, axis=1) @ transform.selector.T - transform.pivots
    seen = true + offsets - offsets[-1] + transform.total_terms * levers
    seen += errors * rng.normal(size=seen.shape)
    sky = from_plane(rng.uniform(-900, 900, (n_stars, 2)), _CENTER)
    table = QTable({"ra": sky[:, 0] * u.deg, "dec": sky[:, 1] * u.deg})
    for index, band in enumerate(names):
        table[band], table[f"{band}_err"] = seen[:, index] * u.mag, errors[:, index] * u.mag
        table[f"true_{band}"] = true[:, index] * u.mag
    return table


def simulate_galaxies(z: float | None, count: int = 35, *, seed: int = 0) -> Table:
    """Simulate the members of a cluster at (160°, +25°), or the field around it, with no noise.

    Parameters
    ----------
    z : float or None
        The redshift at which the built-in red sequence is drawn; None gives field galaxies.
    count : int, optional
        The number of rows.
    seed : int, optional
        Seeds every draw.

    Returns
    -------
    `~astropy.table.Table`
        ``g``, ``r``, ``i``, ``z``, ``ra``, ``dec``, and ``east`` and ``north`` in arcsec.

    Examples
    --------
    >>> from astropy.table import vstack
    >>> from slr_astropy.simulate import simulate_galaxies
    >>> len(vstack([simulate_galaxies(0.25, 35), simulate_galaxies(None, 90)]))
    125
    """
    rng = np.random.default_rng(seed)
    if z is None:
        plane, i = rng.uniform(-180, 180, (count, 2)), 21 - rng.exponential(1.1, count)
        colors = rng.normal(_GALAXY_COLORS[0], _GALAXY_COLORS[1], (count, 3))
    else:
        central, ridge, slopes, scatter = (
            RedSequence.default().at(name, np.array([z]))[0]
            for name in ("magnitude", "colors", "slopes", "scatter")
        )
        plane, below = rng.normal(0, 50, (count, 2)), np.append(0, rng.uniform(0.8, 3.3, count - 1))
        i, colors = central + below, rng.normal(ridge + np.outer(below, slopes), scatter)
    magnitudes = colors_to_magnitudes(colors)
    table = Table(magnitudes - magnitudes[:, 2:3] + i[:, None], names=list("griz"))
    table["ra"], table["dec"] = from_plane(plane, _CENTER).T
    table["east"], table["north"] = plane.T
    return table


@dataclass(frozen=True)
class SimulatedField:
    """Simulated images and what is in them.

    Attributes
    ----------
    images : dict
        An image HDU for each band.
    truth : `~astropy.table.QTable`
        ``ra``, ``dec``, ``is_star``, ``radius`` and the true ``g``, ``r``, ``i`` and ``z``.
    kappa : `~astropy.units.Quantity`
        The true κ.

    Examples
    --------
    >>> from slr_astropy.simulate import simulate_images
    >>> field = simulate_images(size=200, n_stars=10, n_galaxies=5)
    >>> len(field.truth), [path.name for path in field.write(".")]
    (15, ['g.fits', 'r.fits', 'i.fits', 'z.fits'])
    """

    images: dict[str, fits.PrimaryHDU]
    truth: QTable
    kappa: u.Quantity

    def write(self, folder: PathLike, *, overwrite: bool = False) -> list[Path]:
        """Save the images as ``g.fits``, ... and give their paths.

        Parameters
        ----------
        folder : str or path
            An existing folder.
        overwrite : bool, optional
            Replace files that exist.
        """
        paths = [Path(folder) / f"{band}.fits" for band in self.images]
        for path, image in zip(paths, self.images.values()):
            with atomic_output(path, overwrite) as temporary:
                image.writeto(temporary)
        return paths


def simulate_images(
    *,
    n_stars: int = 300,
    n_galaxies: int = 150,
    size: int = 1200,
    seeing: Sequence[float] = (1.5, 1.2, 0.9, 1.1),
    kappa: ArrayLike = (0.45, -0.2, -0.65),
    galaxies: Table | Mapping[str, ArrayLike] | None = None,
    zeropoint: float = 29.5,
    seed: int = 0,
) -> SimulatedField:
    """Simulate griz images of stars and galaxies, each band with its own seeing and pointing.

    Parameters
    ----------
    n_stars, n_galaxies : int, optional
        How many of each to scatter over the field.
    size : int, optional
        Pixels on a side, each of 0.3 arcsec.
    seeing : sequence of float, optional
        Each band's FWHM, in arcsec.
    kappa : array-like, optional
        The true κ: zeropoints and dust together.
    galaxies : table, optional
        More galaxies: ``east`` and ``north`` of the centre in arcsec, and ``g``, ``r``, ``i``, ``z``.
    zeropoint : float, optional
        The magnitude that gives one count. Stars reach 5σ about 7.4 mag brighter than it.
    seed : int, optional
        Seeds every draw.

    Returns
    -------
    `SimulatedField`

    Examples
    --------
    >>> from slr_astropy.simulate import simulate_images
    >>> field = simulate_images(size=200, n_stars=10, n_galaxies=5)
    >>> field.images["r"].data.shape
    (200, 200)
    """
    rng, half = np.random.default_rng(seed), size * _ARCSEC_PER_PIXEL / 2
    stars = _draw_stars("sdss", "griz", 21 - 5.5 * rng.random(n_stars) ** 1.5, rng)
    field = colors_to_magnitudes(rng.normal(_GALAXY_COLORS[0], _GALAXY_COLORS[1], (n_galaxies, 3)))
    field += 21.5 - 3 * rng.random((n_galaxies, 1)) ** 2 - field[:, 1:2]
    magnitudes = np.vstack([stars, field])
    plane = rng.uniform(-half, half, (len(magnitudes), 2))
    if galaxies is not None:
        magnitudes = np.vstack([magnitudes, np.column_stack([galaxies[b] for b in "griz"])])
        plane = np.vstack([plane, np.column_stack([galaxies["east"], galaxies["north"]])])
    is_star = np.arange(len(plane)) < n_stars
    sky = from_plane(plane, _CENTER)
    truth = QTable({"ra": sky[:, 0] * u.deg, "dec": sky[:, 1] * u.deg, "is_star": is_star})
    truth["radius"] = np.where(is_star, 0, rng.uniform(0.6, 2.0, len(plane))) * u.arcsec
    shapes = rng.uniform([0.4, 0], [1, np.pi], (len(plane), 2))
    offsets = colors_to_magnitudes(plain_magnitudes(kappa))
    images = {}
    for band, true, offset, fwhm in zip("griz", magnitudes.T, offsets - offsets.mean(), seeing):
        truth[band] = true * u.mag
        flux = 10 ** (0.4 * (zeropoint - true - offset))
        images[band] = _render(band, truth, shapes, flux, size, fwhm / _ARCSEC_PER_PIXEL, rng)
    return SimulatedField(images, truth, plain_magnitudes(kappa) * u.mag)


def _render(
    band: str,
    truth: QTable,
    shapes: np.ndarray,
    flux: np.ndarray,
    size: int,
    fwhm: float,
    rng: np.random.Generator,
) -> fits.PrimaryHDU:
    """Draw Moffat stars and exponential galaxies, and add sky, noise and saturation."""
    from astropy.wcs import WCS
    from photutils.psf import MoffatPSF
    from scipy.signal import fftconvolve

    wcs, turn = WCS(naxis=2), rng.normal(0, 0.003)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], _CENTER
    wcs.wcs.crpix = size / 2 + rng.uniform(-12, 12, 2)
    rotation = np.array([[-np.cos(turn), np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    wcs.wcs.cd = _ARCSEC_PER_PIXEL / 3600 * rotation
    centres = np.transpose(wcs.world_to_pixel_values(truth["ra"].value, truth["dec"].value))

    reach, moffat = 40, MoffatPSF()
    alpha = fwhm / (2 * np.sqrt(2 ** (1 / _MOFFAT_BETA) - 1))
    y, x = np.mgrid[-reach : reach + 1, -reach : reach + 1].astype(float)
    margin = 2 * reach
    stars, galaxies = np.zeros((2, size + 2 * margin, size + 2 * margin))
    radii = truth["radius"].value / _ARCSEC_PER_PIXEL
    for centre, total, radius, (ratio, angle) in zip(centres, flux, radii, shapes):
        column, row = np.rint(centre).astype(int) + margin
        if not reach <= min(column, row) <= max(column, row) < size + 3 * reach:
            continue
        dx, dy = x - centre[0] + column - margin, y - centre[1] + row - margin
        window = np.s_[row - reach : row + reach + 1, column - reach : column + reach + 1]
        if radius == 0:
            stars[window] += moffat.evaluate(dx, dy, total, 0, 0, alpha, _MOFFAT_BETA)
            continue
        # The shape is fixed on the sky, whichever way the camera is turned.
        cos, sin = np.cos(angle + turn), np.sin(angle + turn)
        distance = np.sqrt((dx * cos + dy * sin) ** 2 + ((dy * cos - dx * sin) / ratio) ** 2 + 0.25)
        disc = np.exp(-1.678 * distance / radius)
        galaxies[window] += total * disc / disc.sum()
    kernel = moffat.evaluate(x, y, 1, 0, 0, alpha, _MOFFAT_BETA)
    light = (stars + fftconvolve(galaxies, kernel, mode="same"))[margin:-margin, margin:-margin]
    counts = np.minimum(rng.poisson((light + _SKY) * _GAIN) / _GAIN, _SATURATION)
    image = fits.PrimaryHDU(counts.astype("f4"), wcs.to_header())
    image.header.update(FILTER=band, GAIN=_GAIN, SATURATE=_SATURATION)
    return image


def simulate_gaia(stars: Table, *, ebv: float | ArrayLike = 0.0, seed: int = 0) -> Catalog:
    """Simulate what Gaia DR3 measures for some stars, with the columns of its archive.

    Parameters
    ----------
    stars : `~astropy.table.Table`
        From `simulate_catalog`, or the truth of a `SimulatedField`, on SDSS's system in griz.
    ebv : float or array-like, optional
        The E(B-V) in front of them all, or of each.
    seed : int, optional
        Seeds the noise.

    Returns
    -------
    `~astropy.table.QTable`
        ``ra``, ``dec``, ``phot_g_mean_mag``, ``phot_bp_mean_mag`` and ``phot_rp_mean_mag``.

    Examples
    --------
    >>> from slr_astropy import calibrate_catalog
    >>> from slr_astropy.simulate import simulate_catalog, simulate_gaia
    >>> stars = simulate_catalog()
    >>> table = calibrate_catalog(stars, locus="sdss", reference=simulate_gaia(stars))
    >>> "g_obs" in table.colnames
    True
    """
    rng, start = np.random.default_rng(seed), "true_" if "true_r" in stars.colnames else ""
    stars = stars[stars["is_star"]] if "is_star" in stars.colnames else stars
    true = np.column_stack([plain_magnitudes(stars[start + band]) for band in "griz"])
    gaia = axes_of("gaia", GAIA_BANDS)
    clear, _, places = convert_magnitudes(
        true, np.zeros(true.shape), axes_of("sdss", "griz"), gaia, 0.0, direction_at(_CENTER)
    )
    dust = np.reshape(ebv, (-1, 1))
    magnitudes = clear + gaia.dust[places] * dust + gaia.dust_curvature[places] * dust**2
    errors = np.hypot(0.003, [0.05, 0.004, 0.05] * 10 ** (0.35 * (magnitudes - 20)))
    table = QTable({"ra": stars["ra"], "dec": stars["dec"]})
    for band, values in zip(GAIA_BANDS, rng.normal(magnitudes, np.nan_to_num(errors)).T):
        table[f"phot_{band.lower()}_mean_mag"] = values * u.mag
    table.meta["name"] = "I_355_gaiadr3"
    return table


def simulate_dusty_field(
    n_stars: int = 400, *, ebv: float = 0.5, latitude: float = 5.0, seed: int = 0
) -> tuple[Catalog, Catalog]:
    """Simulate dwarf stars among patchy dust, as a griz camera and as Gaia see them.

    Half of the dust is a cloud at 700 pc, and the rest is spread over the first 2 kpc.

    Parameters
    ----------
    n_stars : int, optional
        The number of rows.
    ebv : float, optional
        The E(B-V) behind all of the dust.
    latitude : float, optional
        The Galactic latitude, in degrees.
    seed : int, optional
        Seeds every draw.

    Returns
    -------
    stars, gaia : `~astropy.table.QTable`
        As from `simulate_catalog`, with zeropoints of zero and the column ``true_ebv``; and as
        from `simulate_gaia`, with parallaxes.

    Examples
    --------
    >>> from slr_astropy import calibrate_catalog
    >>> from slr_astropy.simulate import simulate_dusty_field
    >>> stars, gaia = simulate_dusty_field(ebv=0.3)
    >>> "ebv_star" in calibrate_catalog(stars, locus="sdss", reference=gaia).colnames
    True
    """
    from astropy.coordinates import SkyCoord

    rng, stars = np.random.default_rng(seed), simulate_catalog(n_stars, seed=seed)
    sdss, true = (
        axes_of("sdss", "griz"),
        np.column_stack([stars[f"true_{band}"].value for band in "griz"]),
    )
    places = convert_magnitudes(true, np.zeros(true.shape), sdss, sdss, 0.0, direction_at(_CENTER))[
        2
    ]
    distance = 10 ** (1 + (true[:, 1] - rng.normal(sdss.main_sequence[places, 0], 0.3)) / 5)
    dust = (
        ebv
        / 2
        * ((distance > 700) + np.minimum(distance / 2000, 1))
        * rng.lognormal(0, 0.12, n_stars)
    )
    extinction = (
        sdss.dust[places] * dust[:, None] + sdss.dust_curvature[places] * dust[:, None] ** 2
    )
    gaia = simulate_gaia(stars, ebv=dust, seed=seed)
    for band, dimming in zip("griz", extinction.T):
        stars[band] += dimming * u.mag
    stars["true_ebv"] = dust * u.mag
    error = np.hypot(0.02, 0.4 * 10 ** (0.3 * (true[:, 1] - 20)))
    gaia["parallax"], gaia["parallax_error"] = (
        rng.normal(1000 / distance, error) * u.mas,
        error * u.mas,
    )
    center = SkyCoord(120, latitude, unit="deg", frame="galactic").icrs
    sky = from_plane(
        rng.uniform(-900, 900, (n_stars, 2)), np.array([center.ra.deg, center.dec.deg])
    )
    for table in (stars, gaia):
        table["ra"], table["dec"] = sky.T * u.deg
    return stars, gaia
