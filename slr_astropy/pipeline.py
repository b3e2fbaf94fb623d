"""The steps of a calibration, in order."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from astropy.table import QTable

from .catalog.bands import sort_bands
from .catalog.matching import match_bands
from .catalog.provenance import origin_of
from .catalog.reference import attach_reference, load_table
from .errors import InputError
from .regression.fitter import StellarLocusRegression
from .regression.groups import calibrate_groups

__all__ = ["calibrate_catalog", "calibrate_images"]


def calibrate_catalog(
    table: Any,
    *,
    reference: Any = None,
    radius: Any = None,
    group_by: str | None = None,
    **options: Any,
) -> QTable:
    """Fit a catalogue's stars, and calibrate all of its objects.

    Parameters
    ----------
    table : `~astropy.table.Table`, path or mapping
        Instrumental photometry: one table of all bands, or a mapping from band to a table of
        that band (or to a list of them, for repeated exposures).
    reference : `~astropy.table.Table`, path or ``"2mass"``, optional
        A catalogue that holds the ``anchor`` band (by default J), to match on the sky.
        ``"2mass"`` fetches it from VizieR.
    radius : `~astropy.units.Quantity`, optional
        The match radius; 1 arcsec by default.
    group_by : str, optional
        A column, such as ``"chip"``, whose values each get a fit of their own.
    **options
        For `StellarLocusRegression`.

    Returns
    -------
    `~astropy.table.QTable`
        Every input row and column, the calibrated and dereddened ``g_r``, ``g_r_err``, ... and
        the provenance in ``meta["slr"]``. Check its ``"reliable"``.
    """
    check_options(options)
    if isinstance(table, Mapping) and not any(getattr(own, "ndim", 0) for own in table.values()):
        tables = {
            band: [load_table(one) for one in (own if isinstance(own, list | tuple) else [own])]
            for band, own in table.items()
        }
        naming = {name: options.pop(name, None) for name in ("columns", "magnitudes")}
        table = match_bands(tables, radius=radius, **naming)
        options.setdefault("bands", sort_bands(list(tables)))
    table = load_table(table)
    if reference is not None:
        options["anchor"] = options.get("anchor") or "J"
    slr = StellarLocusRegression(**options)
    if reference is not None:
        table = attach_reference(table, reference, str(slr.anchor), radius, slr.columns)
    if group_by is not None:
        return calibrate_groups(slr, table, group_by)
    return slr.fit(table).apply(table)


def calibrate_images(images: Any, *, workers: int | None = None, **options: Any) -> QTable:
    """Measure every star and galaxy in a field's flat-fielded images, and calibrate them.

    Parameters
    ----------
    images : sequence or mapping
        Paths; or a mapping from band to a path, HDU or `~astropy.nddata.CCDData`, or to a list
        of them for repeated exposures.
    workers : int, optional
        How many processes extract images at once. By default one for small images, and one per
        core for large ones.
    **options
        For `extract_sources`, each either one value or a mapping by band, and for
        `calibrate_catalog`. By default ``bands`` are those of the images.

    Returns
    -------
    `~astropy.table.QTable`
        As from `calibrate_catalog`. Galaxies are measured with the PSF matched between bands.
    """
    from .imaging.field import IMAGE_OPTIONS, measure_field

    imaging = {name: options.pop(name) for name in IMAGE_OPTIONS if name in options}
    check_options(options, "reference", "radius", "group_by")
    shared = {name: options[name] for name in ("bands", "radius", "progress") if name in options}
    return calibrate_measured(measure_field(images, workers=workers, **shared, **imaging), options)


def calibrate_measured(table: QTable, options: Mapping[str, Any]) -> QTable:
    """Calibrate a table measured from images, by default in all of their bands."""
    bands = sort_bands(list(dict.fromkeys(own["band"] for own in origin_of(table)["inputs"])))
    return calibrate_catalog(table, **{**options, "bands": options.get("bands") or bands})


def check_options(options: Mapping[str, Any], *others: str) -> None:
    """Refuse a misspelt option before any work is done."""
    known = {part.name for part in fields(StellarLocusRegression)} | set(others)
    if unknown := sorted(set(options) - known):
        raise InputError(f"There is no option {', '.join(unknown)} here. Check its spelling.")
