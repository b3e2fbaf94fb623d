"""From one image to its sources."""

from __future__ import annotations

from concurrent.futures import Executor, Future
from dataclasses import dataclass, field
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, cast

import astropy.units as u
import numpy as np
from astropy.table import QTable, vstack

from ..errors import TooFewStarsError
from ..io.files import describe_file, describe_pixels, existing_file, plain_source
from ..io.headers import (
    filter_names,
    header_airmass,
    header_band,
    header_epoch,
    header_number,
    header_system,
)
from ..photometry.bands import band_from_filename
from ..photometry.field import ORIGIN_KEY, InputFile, Origin
from ..photometry.flags import SourceFlag
from ..photometry.values import flux_to_magnitudes
from ..support.findings import Code, Finding
from ..support.plain import plain
from ..support.types import Catalog, Image, PixelMap, is_path
from .apertures import kron_flux
from .astrometry import pixel_scale, pixels_to_sky
from .background import Sky, subtract_sky
from .detection import detect, find_spikes
from .options import MAP_ROLES, ImageOptions
from .reading import Frame, read_frames
from .saturation import MARGIN, find_saturation
from .stars import (
    PointPhotometry,
    StarModel,
    centroids,
    find_blends,
    find_seeing,
    is_point_source,
    learn_stars,
)

if TYPE_CHECKING:
    from astropy.wcs import WCS


__all__ = ["extract_sources"]

#: Below this FWHM, in pixels, a real star can be as sharp as a cosmic ray.
_UNDERSAMPLED = 2.0


@dataclass
class Chip:
    """The sources of one chip, and what is needed to measure others on it."""

    label: str | None
    shape: tuple[int, ...]
    wcs: WCS
    model: StarModel
    points: np.ndarray
    photometry: PointPhotometry
    kron_flux: np.ndarray
    #: The sky's noise per pixel and the saturation level, in the image's units.
    noise: float
    saturation: float
    #: The pixels, if they were kept; otherwise they are read again when needed.
    sky: Sky | None = field(repr=False)

    @property
    def arcsec_per_pixel(self) -> float:
        """The pixel scale; NaN with no WCS."""
        return np.nan if self.wcs is None else pixel_scale(self.wcs)

    def depth(self) -> float:
        """Give the instrumental magnitude of a star with S/N = 5."""
        faint = self.photometry.flux <= np.percentile(self.photometry.flux, 30)
        return float(-2.5 * np.log10(5 * np.nanmedian(self.photometry.flux_err[faint])))


@dataclass(eq=False)
class Exposure:
    """One image, with one chip or several."""

    name: str
    source: Image = field(repr=False)
    options: ImageOptions
    #: The band as the header and as the file's name give it.
    header_band: str | None
    filename_band: str | None
    filter_names: list[str]
    chips: list[Chip]
    origin: Origin

    @property
    def band(self) -> str | None:
        """The band: as given, else from the header, else from the file's name."""
        return self.options.band or self.header_band or self.filename_band

    @property
    def on_sky(self) -> bool:
        """Whether every chip has a WCS."""
        return all(chip.wcs is not None for chip in self.chips)


class Loading(NamedTuple):
    """A file that threads are decompressing and checksumming; neither holds the GIL."""

    content: Future[Path | BytesIO]
    description: Future[InputFile]

    @classmethod
    def start(cls, source: Image, threads: Executor) -> Loading | None:
        """Start on a file; an image in memory needs neither."""
        if not is_path(source):
            return None
        path = existing_file(source)
        return cls(threads.submit(plain_source, path), threads.submit(describe_file, path))


def extract_exposure(
    source: Image, options: ImageOptions, keep_pixels: int = 0, loading: Loading | None = None
) -> Exposure:
    """Extract every chip of an image, keeping up to ``keep_pixels`` of it in memory."""
    content = loading.content.result() if loading else None
    chips: list[Chip] = []
    failures: list[str] = []
    for frame in read_frames(source, options, content):
        name, header = frame.name, frame.header
        entry = None if is_path(source) else describe_pixels(name, frame.pixels)
        keep_pixels -= frame.pixels.size
        try:
            chips.append(_extract_chip(frame, options, keep_pixels >= 0))
        except TooFewStarsError as error:
            failures.append(Finding.of(Code.EMPTY_CHIP, f"chip {frame.chip} is left out. {error}"))
            if frame.chip is None:
                raise
        del frame
    if not chips:
        raise TooFewStarsError(f"{name}: too few stars on every chip. Check the image.")
    if entry is None:
        entry = (
            loading.description.result() if loading else describe_file(existing_file(str(source)))
        )
    entry |= {
        "fwhm_pixels": np.median([chip.model.psf.fwhm for chip in chips]),
        "fwhm_arcsec": np.median([chip.model.psf.fwhm * chip.arcsec_per_pixel for chip in chips]),
        "gain": chips[0].model.gain,
        "saturation": min(chip.saturation for chip in chips),
        "depth": np.median([chip.depth() for chip in chips]),
        "n_sources": sum(len(chip.points) for chip in chips),
        "threshold": options.threshold,
        "hdu": options.hdu,
    }
    for role in MAP_ROLES:
        if is_path(getattr(options, role)):
            entry |= cast(InputFile, {role: describe_file(existing_file(getattr(options, role)))})
    origin: Origin = {
        "inputs": [entry],
        "airmass": header_airmass(header),
        "system": header_system(header),
        "epoch": header_epoch(header),
        "target": str(header.get("OBJECT", "")).strip(),
        "cautions": failures,
    }
    from_name = band_from_filename(source) if is_path(source) else None
    from_header = header_band(header, options.filter_names)
    return Exposure(
        name, source, options, from_header, from_name, filter_names(header), chips, plain(origin)
    )


def _extract_chip(frame: Frame, options: ImageOptions, keep: bool) -> Chip:
    sky = subtract_sky(frame)
    objects = detect(sky, options.threshold, frame.name)
    spikes = find_spikes(sky, objects)
    fwhm = find_seeing(sky, objects[~spikes], frame.name)
    spikes &= fwhm > _UNDERSAMPLED
    points = centroids(sky, objects, fwhm)

    stated = options.saturation or header_number(frame.header, "SATURATE", "SATLEVEL", "SATURAT")
    level = (min(stated or np.inf, frame.ceiling) - sky.level) / sky.unit
    clipped, saturated = find_saturation(sky, points, objects["peak"] * ~spikes, fwhm)
    if options.saturation is None:
        # A card left over from before the image was rescaled can lie below the sky.
        level = min(level if level > 20 else np.inf, clipped)
    saturated |= objects["peak"] > MARGIN * level
    gain = options.gain or header_number(frame.header, "GAIN", "EGAIN", "CCDGAIN", "CELL.GAIN")
    usable = ~saturated & ~spikes & (objects["peak"] < 0.7 * level)
    model, photometry = learn_stars(sky, points, usable, fwhm, gain, frame.name)
    photometry.flags[saturated] |= SourceFlag.SATURATED
    photometry.flags[spikes] |= SourceFlag.MISSHAPEN
    photometry.flags[find_blends(model, points, photometry.flux)] |= SourceFlag.BLENDED
    return Chip(
        frame.chip,
        sky.pixels.shape,
        frame.wcs,
        model,
        points,
        photometry,
        kron_flux(sky, objects, fwhm),
        sky.unit,
        sky.level + level * sky.unit,
        sky if keep else None,
    )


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
) -> Catalog:
    """Detect and measure the sources of one flat-fielded image.

    Every source is measured as a star: in an aperture scaled to the seeing, corrected to total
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

    Returns
    -------
    `~astropy.table.QTable`
        ``ra`` and ``dec`` if there is a WCS; ``x`` and ``y``, counted from zero; ``flux``,
        ``mag`` (-2.5 log flux) and their errors; ``flux_kron``; ``extent``, which is zero for a
        star; ``is_star``; ``flags`` (see `SourceFlag`); and ``chip`` for a mosaic.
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
    )
    exposure = extract_exposure(image, options)
    table = vstack([_chip_table(chip, exposure.on_sky) for chip in exposure.chips])
    table.meta = {"band": exposure.band, ORIGIN_KEY: exposure.origin}
    return table


def _chip_table(chip: Chip, on_sky: bool) -> QTable:
    own, table = chip.photometry, QTable()
    if on_sky:
        table["ra"], table["dec"] = pixels_to_sky(chip.wcs, chip.points).T * u.deg
    table["x"], table["y"] = chip.points.T * u.pix
    table["flux"], table["flux_err"] = own.flux, own.flux_err
    table["mag"], table["mag_err"] = flux_to_magnitudes(own.flux, own.flux_err) * u.mag
    table["flux_kron"], table["extent"] = chip.kron_flux, own.extent
    table["is_star"] = is_point_source(own.extent, own.extent_err) & (
        own.flags & SourceFlag.MISSHAPEN == 0
    )
    table["flags"] = own.flags.astype(np.int32)
    if chip.label is not None:
        table["chip"] = chip.label
    return table
