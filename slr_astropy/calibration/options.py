"""The keyword options of the public functions, for type checkers and for catching misspellings."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypedDict

from ..locus.core import LocusLike
from ..support.types import (
    Bands,
    Columns,
    HeldColors,
    PerBand,
    PixelMap,
    Radius,
    Ranges,
    Reddening,
    TableSource,
)
from ..transform.terms import TermsLike


class FitOptions(TypedDict, total=False):
    """The keywords of `~slr_astropy.StellarLocusRegression`, which describes each."""

    bands: Bands | None
    locus: LocusLike | None
    method: str
    color_terms: TermsLike
    anchor: str | None
    n_bootstrap: int | None
    seed: int
    fixed: HeldColors
    fixed_errors: HeldColors
    calibrated_bands: Bands
    rough_zeropoint: float | None
    airmass: PerBand
    free_color_terms: bool
    color_term_prior: float
    field_term: bool | int | None
    deredden: Reddening | None
    redden: Reddening | None
    anchor_ebv: Reddening | None
    columns: Columns
    magnitudes: str | None
    min_snr: float | Mapping[str, float] | None
    magnitude_range: Ranges
    color_range: Ranges
    min_latitude: float | None
    weighted: bool
    clip_distance: float
    clip_sigma: float
    error_floor: float | Mapping[str, float]


class TableOptions(FitOptions, total=False):
    """Those, and how tables are read and matched; see `~slr_astropy.calibrate_catalog`."""

    reference: TableSource | None
    reference_system: str | None
    epoch: float | None
    radius: Radius
    hdu: int | str | None
    encoding: str | None


class FieldOptions(TableOptions, total=False):
    """Those, and how images are measured; see `~slr_astropy.extract_sources`."""

    group_by: str | None
    photometry: str
    filter_names: Mapping[str, str] | None
    gain: float | Mapping[str, float] | None
    saturation: float | Mapping[str, float] | None
    threshold: float | Mapping[str, float]
    weight: PixelMap | Mapping[str, PixelMap]
    variance: PixelMap | Mapping[str, PixelMap]
    sigma: PixelMap | Mapping[str, PixelMap]
    mask: PixelMap | Mapping[str, PixelMap]
