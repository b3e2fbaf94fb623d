"""The one path from any input to a calibration."""

from __future__ import annotations

from contextlib import ExitStack
from typing import TYPE_CHECKING, Unpack

from .calibration.estimating import fit_field, with_reference
from .calibration.groups import calibrate_groups
from .calibration.inputs import open_field, settle, without_weak_bands
from .calibration.options import FieldOptions
from .calibration.record import Record
from .calibration.settings import FitSettings, Settings
from .photometry.field import Field
from .support.types import Catalog, Images, Tables

if TYPE_CHECKING:
    from .imaging.workers import Extraction


def calibrate(
    source: Images | Tables, settings: Settings, started: Extraction | None = None
) -> Catalog:
    """Read or measure a field, and calibrate it. The result's record holds any findings."""
    with ExitStack() as workers:
        return calibrate_field(open_field(source, settings, workers, started), settings)


def prepare(field: Field, settings: Settings) -> tuple[Field, FitSettings]:
    """Settle the bands, and join any reference catalogue to the field."""
    fit = settle(field, settings.fit)
    field = with_reference(field, settings, fit)
    return (field, fit) if settings.fit.bands else without_weak_bands(field, fit)


def calibrate_field(field: Field, settings: Settings) -> Catalog:
    """Fit a field's stars, as a whole or by group, and calibrate all of its objects."""
    field, fit = prepare(field, settings)
    if settings.group_by is not None:
        return calibrate_groups(field, fit, settings.group_by)
    return fit_field(field, fit).apply(field.table)


def calibrate_catalog(
    table: Tables,
    *,
    workers: int | None = None,
    progress: bool = False,
    **options: Unpack[FieldOptions],
) -> Catalog:
    """Fit a catalogue's stars, and calibrate all of its objects.

    Parameters
    ----------
    table : `~astropy.table.Table`, path or mapping
        Instrumental photometry: one table of all bands, or a mapping from band to a table of
        that band (or to a list of them, for repeated exposures), or a list of such files.
    reference, reference_system : optional
        A catalogue of calibrated stars, as for `StellarLocusRegression`.
    epoch : float, optional
        The year of the observation, to which the reference's proper motions are carried. By
        default it comes from the headers.
    radius : `~astropy.units.Quantity`, optional
        The match radius; 1 arcsec by default.
    group_by : str, optional
        A column, such as ``"chip"``, whose values each get a fit of their own.
    hdu, encoding : optional
        Which table of a file to read, and how, as for `read_catalog`.
    workers, progress : optional
        As for `calibrate_images`.
    **options
        For `StellarLocusRegression`. By default ``bands`` are those that the table has.

    Returns
    -------
    `~astropy.table.QTable`
        Every input row and column, the calibrated and dereddened ``g_r``, ``g_r_err``, ... and
        the provenance in ``meta["slr"]``. Check its ``"reliable"``.

    Examples
    --------
    >>> from slr_astropy import calibrate_catalog
    >>> from slr_astropy.simulate import simulate_catalog
    >>> table = calibrate_catalog(simulate_catalog(kappa=[0.5, -0.2, 0.3]), locus="sdss")
    >>> [round(value, 1) for value in table.meta["slr"]["kappa"]]
    [0.5, -0.2, 0.3]
    """
    calibrated = calibrate(
        table, Settings.from_options({**options, "workers": workers, "progress": progress})
    )
    Record.required(calibrated).warn()
    return calibrated


def calibrate_images(
    images: Images,
    *,
    workers: int | None = None,
    progress: bool = False,
    **options: Unpack[FieldOptions],
) -> Catalog:
    """Measure every star and galaxy in a field's flat-fielded images, and calibrate them.

    Parameters
    ----------
    images : sequence or mapping
        Paths; or a mapping from band to a path, HDU or `~astropy.nddata.CCDData`, or to a list
        of them for repeated exposures.
    workers : int, optional
        How many processes extract images at once. By default one per core; but one for small
        images where starting a process is slow, as on macOS and Windows and in notebooks.
    progress : bool, optional
        Show progress on long steps.
    **options
        For `extract_sources`, each either one value or a mapping by band, and for
        `calibrate_catalog`. By default ``bands`` are those of the images.

    Returns
    -------
    `~astropy.table.QTable`
        As from `calibrate_catalog`. Galaxies are measured with the PSF matched between bands.

    Examples
    --------
    >>> from slr_astropy import calibrate_images
    >>> from slr_astropy.simulate import simulate_images
    >>> paths = simulate_images(size=700, n_stars=140).write(".")
    >>> table = calibrate_images(paths, locus="sdss")
    >>> table.meta["slr"]["reliable"], table["g_r"].unit
    (True, Unit("mag"))
    """
    calibrated = calibrate(
        images, Settings.from_options({**options, "workers": workers, "progress": progress})
    )
    Record.required(calibrated).warn()
    return calibrated
