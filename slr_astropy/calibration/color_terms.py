"""Measure a camera's colour terms on standard stars."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np
from astropy.table import Table

from ..columns.bands import parse_bands, parse_color
from ..columns.field import origin_of, source_name
from ..columns.magnitudes import read_photometry
from ..columns.positions import require_sky
from ..columns.tables import get_column
from ..errors import InputError, SLRWarning, TooFewStarsError, naming_source
from ..io.tables import load_table
from ..matching.pairing import match_catalogs
from ..regression.color_terms import BandSample, fit_line
from ..support.robust import robust_sigma
from ..support.stored import Stored, plain, software_versions
from ..support.types import Columns, PerBand, Radius, TableSource
from ..transform.color_map import default_term_color, per_band
from ..transform.color_terms import ColorTerms

__all__ = ["fit_color_terms"]

_FEWEST_STARS = 8
#: The error, in mag, of a star whose table gives none.
_ASSUMED_ERROR = 0.01
#: A star with a larger error, in mag, is left out.
_NOISIEST_STANDARD = 0.1
_LEAST_AIRMASS_RANGE = 0.2


def fit_color_terms(
    instrumental: TableSource | Sequence[TableSource],
    standards: TableSource | Sequence[TableSource],
    *,
    bands: str | Sequence[str] = "griz",
    colors: Mapping[str, str] | None = None,
    pivots: PerBand = None,
    airmass: PerBand | Sequence[PerBand] = None,
    airmass_terms: bool | None = None,
    per_chip: bool = False,
    radius: Radius = None,
    columns: Columns = None,
    magnitudes: str | None = None,
) -> ColorTerms:
    """Fit each band's colour term to standard stars, robustly and with errors on both axes.

    Parameters
    ----------
    instrumental : table, path, or a list of them
        Instrumental photometry of one standard field or several. Each field, and each value
        of a ``chip`` column, gets its own zeropoints.
    standards : table, path, or a list of them
        Standard magnitudes, as observed; one table for all fields, or one for each.
    bands : str or sequence of str, optional
        The bands, blue to red.
    colors : mapping, optional
        The colour that a band's term multiplies, such as ``{"r": "g-r"}``. By default the paper's.
    pivots : mapping or float, optional
        The colour at which a band's term vanishes.
    airmass : sequence, optional
        For each field, a number or a mapping by band. By default from the image headers.
    airmass_terms : bool, optional
        Fit colour-airmass terms too. By default, if the airmasses span 0.2 or more.
    per_chip : bool, optional
        Also fit each chip's own terms. High et al. (2009) found one common set better.
    radius : `~astropy.units.Quantity`, optional
        The match radius; 1 arcsec by default.
    columns, magnitudes : optional
        Which columns of ``instrumental`` to read, as for `StellarLocusRegression`.

    Returns
    -------
    `ColorTerms`
        ``terms["g"]`` is b_g. ``meta["fits"]`` has each band's scatter and binned residuals.

    Examples
    --------
    >>> from slr_astropy import fit_color_terms
    >>> from slr_astropy.simulate import simulate_catalog
    >>> standards = simulate_catalog(2000, error=0.002)
    >>> observed = simulate_catalog(2000, color_terms={"g": -0.11})
    >>> round(fit_color_terms(observed, standards)["g"], 2)
    -0.11
    """
    names = parse_bands(bands)
    if len(names) < 2:
        raise InputError("Colour terms need two bands or more. Add another.")
    fields, references = _tables(instrumental), _tables(standards)
    several = isinstance(airmass, list | tuple | np.ndarray)
    airmasses = cast(Sequence[PerBand], airmass if several else [airmass] * len(fields))
    if len(references) not in (1, len(fields)) or len(airmasses) != len(fields):
        raise InputError(
            f"There are {len(fields)} fields. Give one standard catalogue, or one for each, "
            "and one airmass for each."
        )
    pairs = {
        band: parse_color((colors or {}).get(band, default_term_color(band, names)), names)
        for band in names
    }
    samples = [
        _match_field(
            table, references[n % len(references)], pairs, x, n, radius, columns, magnitudes
        )
        for n, (table, x) in enumerate(zip(fields, airmasses))
    ]
    joined = {
        band: BandSample(
            *map(np.concatenate, zip(*(vars(matched[band]).values() for matched in samples)))
        )
        for band in names
    }
    common = ColorTerms(
        {},
        colors={band: "-".join(pair) for band, pair in pairs.items()},
        pivots=dict(zip(names, per_band(pivots, names, "pivots").tolist())),
    )
    terms = _fit_bands(common, joined, airmass_terms)
    chips = {}
    for chip in np.unique(joined[names[0]].chip) if per_chip else ():
        if not chip:
            raise InputError("Terms per chip need a column 'chip'. Add one, or leave that out.")
        try:
            on_chip = {band: sample.where(sample.chip == chip) for band, sample in joined.items()}
            chips[str(chip)] = _fit_bands(common, on_chip, airmass_terms)
        except TooFewStarsError:
            message = f"Chip {chip} has too few standards, and takes the common terms."
            warnings.warn(message, SLRWarning, stacklevel=2)
    inputs = [
        entry for table in fields + references for entry in origin_of(table).get("inputs", [])
    ]
    meta = plain({**terms.meta, "inputs": inputs, "versions": software_versions()})
    return replace(terms, chips=chips, meta=meta)


def _tables(source: TableSource | Sequence[TableSource]) -> list[Table]:
    return [load_table(one) for one in (source if isinstance(source, list | tuple) else [source])]


def _match_field(
    table: Table,
    standards: Table,
    pairs: Mapping[str, tuple[str, str]],
    airmass: PerBand,
    number: int,
    radius: Radius,
    columns: Columns,
    magnitudes: str | None,
) -> dict[str, BandSample]:
    bands, name = tuple(pairs), source_name(standards) or "the standards"
    with naming_source(source_name(table)):
        measured = read_photometry(table, bands, columns, magnitudes)
    with naming_source(source_name(standards)):
        standard = read_photometry(standards, bands)
    skies = (
        require_sky(table, columns, "The instrumental table"),
        require_sky(standards, None, name),
    )
    first, second = match_catalogs(*skies, radius, name, _FEWEST_STARS)
    stars = measured.is_star[first] & ~measured.doubtful[first] & standard.is_star[second]
    first, second = first[stars], second[stars]
    chip = np.full(len(first), "")
    if "chip" in table.colnames:
        chip = np.asarray(get_column(table, "chip")).astype(str)[first]
    airmasses = per_band(
        origin_of(table).get("airmass") if airmass is None else airmass, bands, "airmass"
    )

    seen, true = (
        np.where(p.flagged | (p.errors > _NOISIEST_STANDARD), np.nan, p.magnitudes)[rows]
        for p, rows in ((measured, first), (standard, second))
    )
    seen_var = np.nan_to_num(measured.errors[first], nan=_ASSUMED_ERROR) ** 2
    true_var = np.nan_to_num(standard.errors[second], nan=_ASSUMED_ERROR) ** 2
    samples = {}
    for index, band in enumerate(bands):
        blue, red = (bands.index(member) for member in pairs[band])
        # The standard magnitude is on both axes, so their errors are correlated.
        shared = true_var[:, index] * ((index == red) - (index == blue))
        noise = [
            seen_var[:, index] + true_var[:, index],
            true_var[:, blue] + true_var[:, red],
            shared,
        ]
        sample = BandSample(
            true[:, blue] - true[:, red],
            seen[:, index] - true[:, index],
            np.column_stack(noise),
            np.full(len(first), airmasses[index]),
            chip,
            np.char.add(f"{number}:", chip),
        )
        wild = _is_wild(sample.color, seen[:, blue] - seen[:, red])
        samples[band] = sample.where(np.isfinite(sample.color + sample.difference) & ~wild)
    return samples


def _is_wild(true: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Find standard colours that the instrument contradicts, as one saturated band makes them.

    Such a star can still lie on the fitted line, and from far out it would tilt it.
    """
    change = seen - true
    if np.isnan(change).all():
        return np.zeros(len(true), bool)
    allowed = 0.2 + 3 * robust_sigma(change) + 0.3 * np.abs(true - np.nanmedian(true))
    return np.abs(change - np.nanmedian(change)) > allowed


def _fit_bands(
    common: ColorTerms, samples: Mapping[str, BandSample], airmass_terms: bool | None
) -> ColorTerms:
    parts: dict[str, Stored] = {
        name: {} for name in ("terms", "errors", "airmass_terms", "airmass_errors", "correlations")
    }
    fits = {}
    for band, sample in samples.items():
        if len(sample.color) < _FEWEST_STARS or np.ptp(sample.color) < 0.1:
            raise TooFewStarsError(
                f"Too few stars: {len(sample.color)} standards are usable in {band}, and its term "
                f"needs {_FEWEST_STARS} with a range of colour. Use a richer field."
            )
        spans = sample.airmass.min() > 0 and np.ptp(sample.airmass) >= _LEAST_AIRMASS_RANGE
        if airmass_terms and not spans:
            raise InputError(
                f"Colour-airmass terms need fields whose airmasses in {band} are known and span "
                f"{_LEAST_AIRMASS_RANGE} or more. Give --airmass for each field."
            )
        slopes, covariance, fits[band] = fit_line(sample, spans and airmass_terms is not False)
        errors = np.sqrt(np.diag(covariance))
        parts["terms"][band], parts["errors"][band] = slopes[0], errors[0]
        if len(slopes) > 1:
            parts["airmass_terms"][band], parts["airmass_errors"][band] = slopes[1], errors[1]
            parts["correlations"][band] = covariance[0, 1] / errors.prod()
    return replace(common, meta=plain({"fits": fits}), **plain(parts))
