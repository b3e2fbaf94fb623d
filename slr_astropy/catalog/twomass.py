"""Fetch the 2MASS Point Source Catalog from VizieR, through astroquery."""

import hashlib
import os
import warnings
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.table import Table

from ..errors import InputError, SLRError, require
from .reading import read_catalog
from .sky import field_center, separation
from .writing import write_catalog

_CATALOG = "II/246/out"
_COLUMNS = ["RAJ2000", "DEJ2000", "Jmag", "e_Jmag", "Hmag", "e_Hmag", "Kmag", "e_Kmag"]
_COLUMNS += ["Qflg", "Bflg", "Cflg", "Xflg", "Aflg"]
LARGEST_RADIUS = 3.0


def fetch_2mass(
    sky: np.ndarray, *, timeout: float | None = None, cache: Path | None = None
) -> Table:
    """Give every 2MASS source in a cone around some positions.

    Answers are kept in ``cache``: by default ``$SLR_CACHE_DIR``, else in astropy's cache folder.
    ``$SLR_TIMEOUT`` sets the seconds to wait (60), and ``$SLR_VIZIER_URL`` names a mirror.
    """
    center = np.round(field_center(sky), 3)
    radius = np.ceil(100 * np.nanmax(separation(sky, center)) + 0.1) / 100
    if radius > LARGEST_RADIUS:
        raise InputError(
            f"The field's radius is {radius:g} deg, and 2MASS is fetched for up to "
            f"{LARGEST_RADIUS:g}. Download it, and give the file as the reference."
        )
    if cache is None:
        from astropy.config import get_cache_dir

        cache = Path(os.environ.get("SLR_CACHE_DIR") or Path(get_cache_dir()) / "slr_astropy")
    key = f"{os.environ.get('SLR_VIZIER_URL')} {center[0]:.3f} {center[1]:.3f} {radius:.2f}"
    file = cache / f"2mass-{hashlib.sha256(key.encode()).hexdigest()[:16]}.fits"
    if not file.exists():
        table = _query(center, radius, timeout or float(os.environ.get("SLR_TIMEOUT", 60)))
        cache.mkdir(parents=True, exist_ok=True)
        write_catalog(table, file, overwrite=True)
    return read_catalog(file)


def _query(center: np.ndarray, radius: float, timeout: float) -> Table:
    from astropy.coordinates import SkyCoord

    # astroquery would stop at 50 rows without a word.
    vizier = require("astroquery.vizier", "query", "Fetching 2MASS").VizierClass(
        columns=_COLUMNS, row_limit=-1, timeout=timeout
    )
    if mirror := os.environ.get("SLR_VIZIER_URL"):
        # astroquery takes a host alone, and chooses the scheme itself.
        vizier._server_to_url = lambda return_type="votable": f"{mirror}/viz-bin/{return_type}"
    remedy = "Try again, or download the catalogue and give the file as the reference."
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            cone = {"radius": radius * u.deg, "catalog": _CATALOG, "cache": False}
            response = vizier.query_region_async(SkyCoord(*center, unit="deg"), **cone)
            response.raise_for_status()
            tables = vizier._parse_result(response)
    except Exception as error:  # requests and astroquery share no base class.
        reason = str(error).strip().split("\n")[0][:200]
        raise SLRError(f"2MASS could not be fetched from VizieR ({reason}). {remedy}") from error
    if b"OVERFLOW" in response.content or b"truncated" in response.content:
        raise SLRError(f"VizieR cut its answer short. {remedy}")
    if not tables:
        raise SLRError(f"VizieR gave no 2MASS sources near RA, Dec = {center.tolist()}. {remedy}")
    tables[0].meta = {}
    return tables[0]
