"""A rich sky as Gaia lists it, and as a camera with wide stars measures it."""

from functools import cache

import numpy as np
from astropy.table import Table
from scipy.spatial import cKDTree
from scipy.stats import ncx2

from slr_astropy.simulate import simulate_catalog, simulate_gaia
from slr_astropy.support.sky import from_plane

CENTER = np.array([160.0, 25.0])
GAIA_COLUMNS = ("phot_bp_mean_mag", "phot_g_mean_mag", "phot_rp_mean_mag")
#: The instrumental magnitude less the true one.
OFFSETS = {"g": -19.6, "r": -20.0, "i": -19.8, "z": -19.1, "clear": -21.0}


@cache
def _colors():
    """Give stars' magnitudes less their G, in griz, J and Gaia's bands."""
    stars = Table(simulate_catalog(2500, bands="grizJ"))
    # Bright stars have hardly any of Gaia's noise.
    shift = stars["true_r"] - 13
    for band in "grizJ":
        stars[f"true_{band}"] -= shift
    gaia = Table(simulate_gaia(stars))
    colors = {band: stars[f"true_{band}"] for band in "grizJ"}
    colors |= {name: gaia[name] for name in GAIA_COLUMNS}
    colors["clear"] = gaia["phot_g_mean_mag"]
    table = Table({name: np.array(values - colors["clear"]) for name, values in colors.items()})
    return table[np.isfinite(table["clear"])]


def rich_sky(per_square_degree=90_000, side=1400.0, seed=0):
    """Give the true stars down to G = 20.5, with ``east`` and ``north`` in arcseconds."""
    rng = np.random.default_rng(seed)
    count = int(per_square_degree * (side / 3600) ** 2)
    stars = _colors()[rng.integers(len(_colors()), size=count)]
    # The counts double in each magnitude.
    g = 20.5 + np.log2(rng.uniform(2**-11, 1, count))
    for column in stars.itercols():
        column += g
    places = rng.uniform(-side / 2, side / 2, (count, 2))
    stars["east"], stars["north"] = places.T
    stars["ra"], stars["dec"] = from_plane(places, CENTER).T
    return stars


def gaia_of(stars, faintest=np.inf):
    """Give Gaia's list, in which the faintest stars have only G."""
    gaia = stars["ra", "dec", *GAIA_COLUMNS][stars["clear"] < faintest]
    for name in ("phot_bp_mean_mag", "phot_rp_mean_mag"):
        gaia[name][gaia["phot_g_mean_mag"] > 19] = np.nan
    gaia.meta["name"] = "I_355_gaiadr3"
    return gaia


def aperture_table(
    stars,
    bands=("clear",),
    radius=12.0,
    fwhm=8.0,
    faintest=16.0,
    centroid_error=0.3,
    subtracts_listed=False,
    seed=0,
):
    """Measure Gaussian stars in apertures; a star within a FWHM of a brighter one is not detected.

    ``true_g`` and so on are each star's own magnitudes, and ``blend`` is what neighbours add in G.
    """
    rng = np.random.default_rng(seed)
    places = np.column_stack([stars["east"], stars["north"]])
    tree = cKDTree(places)
    g = np.array(stars["clear"])
    bright = np.flatnonzero(g < faintest)
    close = tree.query_ball_point(places[bright], fwhm)
    rows = bright[[g[row] == g[others].min() for row, others in zip(bright, close)]]

    sigma = fwhm / 2.355
    pairs = cKDTree(places[rows]).sparse_distance_matrix(
        tree, radius + 4 * sigma, output_type="ndarray"
    )
    source, star, distance = pairs["i"], pairs["j"], pairs["v"]
    # The share of a Gaussian that lies in a circle off its centre.
    shares = ncx2.cdf((radius / sigma) ** 2, 2, (distance / sigma) ** 2 + 1e-9)
    if subtracts_listed:
        shares[np.isin(star, rows) & (star != rows[source])] = 0
    own_share = 1 - np.exp(-((radius / sigma) ** 2) / 2)

    def measured(band):
        fluxes = 10 ** (-0.4 * np.array(stars[band]))
        return -2.5 * np.log10(np.bincount(source, shares * fluxes[star]) / own_share)

    # A centroid is pulled by the light within about a FWHM.
    weights = 10 ** (-0.4 * g[star]) * np.exp(-((distance / sigma) ** 2) / 4)
    centroids = np.column_stack(
        [np.bincount(source, weights * axis[star]) for axis in places.T]
    ) / np.bincount(source, weights).reshape(-1, 1)
    centroids += rng.normal(0, centroid_error, centroids.shape)

    table = Table(from_plane(centroids, CENTER), names=("ra", "dec"))
    errors = np.hypot(0.008, 0.04 * 10 ** (0.4 * (g[rows] - faintest)))
    for band in bands:
        table[band] = measured(band) + OFFSETS[band] + rng.normal(0, errors)
        table[f"{band}_err"] = errors
        table[f"true_{band}"] = stars[band][rows]
    table["blend"] = g[rows] - measured("clear")
    return table


def miss_of_isolated(calibrated, band, kind="obs"):
    """Give the median error of the fifth of the stars that have the least from neighbours."""
    is_alone = calibrated["blend"] <= np.quantile(calibrated["blend"], 0.2)
    # Even they have a little, which rightly stays in their magnitudes.
    truth = calibrated[f"true_{band}"] - calibrated["blend"]
    return float(np.nanmedian((calibrated[f"{band}_{kind}"].value - truth)[is_alone]))
