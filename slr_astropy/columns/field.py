"""A table of instrumental photometry, and where it came from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, TypedDict, Unpack, cast

import numpy as np

from .bands import sort_bands

if TYPE_CHECKING:
    from astropy.table import Table

#: Where a table that is not calibrated yet notes its files, airmasses and instrument.
ORIGIN_KEY = "slr_origin"


class InputFile(TypedDict, total=False):
    """One file or image that went into a field. The entries after ``band`` are for images."""

    name: str
    sha256: str
    bytes: int
    band: str
    fwhm_pixels: float
    fwhm_arcsec: float | None
    gain: float | None
    saturation: float | None
    #: Whether a variance plane holds the sources' own noise.
    has_variance: bool
    depth: float
    #: The error of the correction to total flux, in mag.
    aperture_error: float
    n_sources: int
    #: The hot pixels and cosmic rays that were removed.
    n_defects: int
    #: The modified Julian date of mid-exposure.
    mjd: float | None
    photometry: str
    threshold: float
    hdu: int | str | None
    #: The files of its weights, variances or mask.
    weight: InputFile
    variance: InputFile
    sigma: InputFile
    mask: InputFile


class ReferenceNote(TypedDict, total=False):
    """How a reference catalogue was matched."""

    inputs: list[InputFile]
    radius_arcsec: float
    n_matched: int
    n_good: int
    #: The band that was taken as an anchor.
    band: str
    #: Otherwise, the reference's name, its filter system if known, and all of its bands.
    name: str
    system: str | None
    survey: str | None
    bands: list[str]
    #: The year to which proper motions were carried.
    epoch: float | None
    #: How far the positions were moved on to the reference's, and how well they then agree.
    shift_arcsec: float
    scatter_arcsec: float


class SolutionNote(TypedDict):
    """A WCS that was solved for on the reference."""

    n_stars: int
    scatter_arcsec: float
    #: Arcseconds per pixel, and the order of the polynomial.
    scale: float
    order: int


class ExposurePhotometry(NamedTuple):
    """One exposure's measurement of every object of its field, in the order of the field's table."""

    name: str
    band: str
    mjd: float | None
    #: NaN off the image. The noise leaves out the errors that all exposures share.
    flux: np.ndarray
    noise: np.ndarray
    flags: np.ndarray
    #: Each object's chip, and its own (x, y) there; NaN if it was not detected.
    chip: np.ndarray
    pixels: np.ndarray
    #: The rows and columns of each chip, by its label.
    shapes: Mapping[str, tuple[int, ...]]


class GalaxyAperture(TypedDict):
    """The aperture in which galaxies were measured."""

    radius: float
    unit: str


class Origin(TypedDict, total=False):
    """What is known of a table's past. It travels in the table's ``meta``."""

    inputs: list[InputFile]
    airmass: float | dict[str, float] | None
    #: The year of the observation.
    epoch: float | None
    #: Where the header says that the telescope pointed, as `header_pointings` lists it.
    pointings: list[list[float]]
    #: Arcseconds per pixel, if the header says.
    pixel_scale: float | None
    #: How positions in pixels were put on the sky.
    solution: SolutionNote
    #: The built-in locus of the camera that the headers name.
    system: str | None
    #: Whether the headers call the filters SDSS's or Sloan's, as their copies are called too.
    sloan_filters: bool
    #: The bands of the images or one-band catalogues that were joined.
    bands: list[str]
    #: A table's bands that were left out, since none were named.
    unused_bands: list[str]
    #: Whether the user's choice of columns was for those catalogues, and is spent.
    naming_used: bool
    target: str
    cautions: list[str]
    columns: dict[str, str]
    exposure_offsets: dict[str, list[float]]
    shifts_arcsec: dict[str, float]
    n_ambiguous: int
    galaxy_aperture: GalaxyAperture
    reference: ReferenceNote


@dataclass(frozen=True)
class Field:
    """One field's instrumental photometry, whatever it was read or measured from."""

    table: Table
    origin: Origin
    #: For images, what went into the table's averages.
    exposures: tuple[ExposurePhotometry, ...] = ()

    @classmethod
    def of(cls, table: Table) -> Field:
        """Take a table, with the origin that it carries."""
        return cls(table, origin_of(table))

    @property
    def name(self) -> str | None:
        """The file or files, for messages."""
        return _listed_inputs(self.origin)

    @property
    def input_bands(self) -> tuple[str, ...]:
        """The bands of the images or one-band catalogues that were joined, blue to red."""
        return sort_bands(self.origin.get("bands", []))

    def noting(self, **notes: Unpack[Origin]) -> Field:
        """Give the same field, with more known of its origin."""
        table = self.table.copy(copy_data=False)
        table.meta[ORIGIN_KEY] = self.origin | notes
        return replace(self, table=table, origin=origin_of(table))

    def rows(self, rows: np.ndarray) -> Field:
        """Give a part of the field."""
        return replace(self, table=self.table[rows])


def origin_of(table: Table) -> Origin:
    """Give what is known of where a table came from."""
    return cast(Origin, dict(table.meta.get(ORIGIN_KEY, {})))


def source_name(table: Table) -> str | None:
    """Name the file or files that a table came from, for messages."""
    return _listed_inputs(origin_of(table))


def _listed_inputs(origin: Origin) -> str | None:
    names = [entry["name"] for entry in origin.get("inputs", [])]
    if len(names) > 4:
        names = [*names[:4], "..."]
    return ", ".join(names) or None
