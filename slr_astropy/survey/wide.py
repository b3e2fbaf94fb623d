"""Calibrate a wide catalogue in HEALPix tiles, in memory or from files larger than memory."""

from __future__ import annotations

import warnings
from dataclasses import replace

from astropy.table import QTable

from ..calibration.field import prepare_field, read_field
from ..calibration.output import scatter_columns
from ..calibration.record import Record
from ..calibration.settings import Settings
from ..columns.field import Field
from ..columns.tables import stack_tables
from ..errors import FitCaution, InputError, UnreliableFitWarning, naming_source
from ..io.inputs import input_files, list_inputs
from ..io.tables import load_table
from ..support.types import Catalog, ExecutorLike, PathLike, Tables, is_path
from ..support.workers import run_each
from .on_disk import calibrate_files
from .output import fingerprint
from .tiles import (
    Family,
    blank_columns,
    calibrate_family,
    check_columns,
    check_nside,
    choose_locus,
    family_of,
    split,
    survey_output,
    tile_of,
    verdict,
)

__all__ = ["calibrate_survey"]

#: In memory, starting processes pays from about this many rows.
_PARALLEL_ROWS = 200_000


def calibrate_survey(
    table: Tables,
    *,
    nside: int = 128,
    executor: ExecutorLike = None,
    workers: int | None = None,
    output: PathLike | None = None,
    output_type: str = "fits",
    progress: bool = False,
    **options: object,
) -> Catalog:
    """Calibrate a wide catalogue tile by tile, because dust and zeropoints vary over the sky.

    A tile with too few stars takes the fit of its parent, up to two levels above it.

    Parameters
    ----------
    table : `~astropy.table.Table`, path, or list of paths
        The catalogue. With ``output``, FITS or Parquet files of any total size.
    nside : int, optional
        The HEALPix resolution; tiles of 128 are 0.46 degrees wide.
    executor : `concurrent.futures.Executor` or Dask ``Client``, optional
        Where to run. By default in local processes.
    workers : int, optional
        How many local processes; 1 runs in this one.
    output : path, optional
        A folder for the calibrated rows, which are then never held in memory together.
        Running again with the same folder resumes.
    output_type : {"fits", "parquet"}, optional
        The format of the files in ``output``.
    progress : bool, optional
        Show progress.
    **options
        For `calibrate_catalog`, except ``group_by``.

    Returns
    -------
    `~astropy.table.QTable`
        The calibrated rows, with ``slr_tile``, ``slr_reliable`` and ``slr_borrowed``, and one
        entry per tile in ``meta["slr"]["tiles"]``. With ``output``, the table of tiles.

    Examples
    --------
    >>> from slr_astropy import calibrate_survey
    >>> from slr_astropy.simulate import simulate_catalog
    >>> table = calibrate_survey(simulate_catalog(5000), nside=64)
    >>> bool(table["slr_reliable"].all())
    True
    """
    check_nside(nside)
    settings = Settings.from_options(
        {**options, "executor": executor, "workers": workers, "progress": progress}
    )
    settings.refuse_image_options("A survey")
    if settings.group_by is not None:
        raise InputError("A survey is fitted by tile, so group_by cannot be used. Leave it out.")
    inputs = list_inputs(table)
    if output is None:
        result = _in_memory(_load(table, settings), nside, settings)
        problems = Record.required(result).problems
        for caution in Record.required(result).cautions:
            warnings.warn(caution, FitCaution, stacklevel=2)
    elif all(is_path(entry.source) and entry.band is None for entry in inputs):
        result = calibrate_files(
            input_files(table), nside, settings, fingerprint(options), output, output_type
        )
        problems = verdict(result["reliable"].tolist())
    else:
        raise InputError("output is for catalogues in files. Write a table with write_catalog.")
    for problem in problems:
        warnings.warn(problem, UnreliableFitWarning, stacklevel=2)
    return result


def _load(source: Tables, settings: Settings) -> Field:
    """Read a survey whole. Several files are parts of the sky, unless their bands are given."""
    inputs = list_inputs(source)
    if len(inputs) == 1 or any(entry.band for entry in inputs):
        return read_field(source, settings)
    return Field.of(stack_tables([load_table(entry.source, settings.hdu) for entry in inputs]))


def _in_memory(field: Field, nside: int, settings: Settings) -> QTable:
    field, fit = prepare_field(field, settings, accepts_few=False)
    size = len(field.table)
    with naming_source(field.name):
        check_columns(field.table, fit)
        tiles = tile_of(field.table, nside, fit.columns)
        fit = choose_locus(field, nside, fit)
    families = [rows for _, rows in split(family_of(tiles, nside))]
    # The reference is joined already, and need not be sent to every worker.
    for_tiles = replace(fit.for_task(), reference=None)
    tasks = [Family(field.rows(rows), tiles[rows], nside, for_tiles) for rows in families]
    if settings.workers is None and size < _PARALLEL_ROWS:
        settings = replace(settings, workers=1)
    new, summary = blank_columns(fit, size), []
    for rows, (new_part, own_tiles) in zip(
        families, run_each(calibrate_family, tasks, settings, "Tiles")
    ):
        scatter_columns(new, new_part, rows, size)
        summary += own_tiles
    return survey_output(field, new, summary, nside, fit)
