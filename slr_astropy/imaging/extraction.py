"""From one image to a table of its sources."""

from __future__ import annotations

import astropy.units as u
import numpy as np
from astropy.table import QTable, vstack

from ..columns.field import ORIGIN_KEY
from ..columns.tables import flux_to_magnitudes
from ..support.types import Catalog, Image, PixelMap
from .astrometry import pixels_to_sky
from .exposure import Chip, extract_exposure
from .options import ImageOptions

__all__ = ["extract_sources"]


def extract_sources(
    image: Image,
    *,
    band: str | None = None,
    filter_names: dict[str, str] | None = None,
    hdu: int | str | None = None,
    gain: float | None = None,
    saturation: float | None = None,
    weight: PixelMap = None,
    variance: PixelMap = None,
    mask: PixelMap = None,
    threshold: float = 5.0,
    photometry: str = "auto",
) -> Catalog:
    """Detect and measure the sources of one flat-fielded image.

    Every source is measured as a star, without its neighbours' light, and corrected to total
    flux. For galaxy colours use `calibrate_images`, which matches the PSF between bands.

    Parameters
    ----------
    image : path, HDU, HDU list, `~astropy.nddata.CCDData` or array
        The image. All chips of a file are measured.
    band : str, optional
        By default from the header, else from the file's name.
    filter_names : mapping, optional
        From a header's filter name to a band, such as ``{"F2": "r"}``.
    hdu : int or str, optional
        Measure only this extension.
    gain : float, optional
        Electrons per unit of the image. By default from the header; with none, errors leave out
        the source's own noise.
    saturation : float, optional
        The saturation level. By default from the header and from the brightest stars.
    weight, variance, mask : path or array, optional
        Inverse variance or variance, on any scale, and a mask that is not zero on bad pixels.
        Extensions with the usual names are found unasked.
    threshold : float, optional
        About the least significance of a detection, in σ.
    photometry : {"auto", "aperture", "psf"}, optional
        By default an isolated star is measured in an aperture, and one with a neighbour by fitting
        the PSF to both. The other two force one way for all.

    Returns
    -------
    `~astropy.table.QTable`
        ``ra`` and ``dec`` if there is a WCS; ``x`` and ``y``, counted from zero; ``flux``,
        ``mag`` (-2.5 log flux) and their errors; ``flux_kron``; ``extent``, which is zero for a
        star; ``is_star``; ``psf_fitted``; ``flags`` (see `SourceFlag`); and ``chip`` for a mosaic.

    Examples
    --------
    >>> from slr_astropy import extract_sources
    >>> from slr_astropy.simulate import simulate_images
    >>> sources = extract_sources(simulate_images(size=700, n_stars=140).images["r"])
    >>> stars = sources[sources["is_star"] & (sources["flags"] == 0)]
    >>> len(stars) > 80
    True
    """
    options = ImageOptions(
        band=band,
        filter_names=filter_names,
        hdu=hdu,
        gain=gain,
        saturation=saturation,
        weight=weight,
        variance=variance,
        mask=mask,
        threshold=threshold,
        photometry=photometry,
        wants_kron=True,
    )
    exposure = extract_exposure(image, options)
    table = vstack([_chip_table(chip, exposure.on_sky) for chip in exposure.chips])
    table.meta = {"band": exposure.band, ORIGIN_KEY: exposure.origin}
    return table


def _chip_table(chip: Chip, on_sky: bool) -> QTable:
    photometry, table = chip.photometry, QTable()
    if on_sky:
        table["ra"], table["dec"] = pixels_to_sky(chip.wcs, chip.points).T * u.deg
    table["x"], table["y"] = chip.points.T * u.pix
    error = np.hypot(photometry.flux_err, chip.model.growth_error * photometry.flux)
    table["flux"], table["flux_err"] = photometry.flux, error
    table["mag"], table["mag_err"] = flux_to_magnitudes(photometry.flux, error) * u.mag
    table["flux_kron"], table["extent"] = chip.kron_flux, photometry.extent
    table["is_star"] = chip.is_star
    table["psf_fitted"] = chip.is_fitted
    table["flags"] = photometry.flags.astype(np.int32)
    if chip.label is not None:
        table["chip"] = chip.label
    return table
