"""Calibrate a wide catalogue in HEALPix tiles, in memory or from files larger than memory."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Unpack

from astropy.table import QTable

from ..calibration.inputs import load_field
from ..calibration.options import TableOptions
from ..calibration.output import scatter_columns
from ..calibration.record import Record
from ..calibration.settings import Settings
from ..calibration.sources import input_files, list_inputs
from ..errors import FitCaution, InputError, UnreliableFitWarning, naming_source
from ..io.reading import load_table
from ..photometry.field import Field
from ..photometry.tables import stack_tables
from ..pipeline import prepare
from ..support.processes import check_workers
from ..support.types import Catalog, PathLike, Tables, is_path
from .on_disk import calibrate_files
from .running import ExecutorLike, Runner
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
    **options: Unpack[TableOptions],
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
    settings = Settings.from_options(options)
    settings.refuse_image_settings("A survey")
    if settings.group_by is not None:
        raise InputError("A survey is fitted by tile, so group_by cannot be used. Leave it out.")
    runner = Runner(executor, check_workers(workers), progress)
    inputs = list_inputs(table)
    if output is None:
        result = _in_memory(_load(table, settings), nside, settings, runner)
        problems = Record.required(result).problems
        for caution in Record.required(result).cautions:
            warnings.warn(caution, FitCaution, stacklevel=2)
    elif all(is_path(own.source) and own.band is None for own in inputs):
        result = calibrate_files(input_files(table), nside, options, runner, output, output_type)
        problems = verdict(result["reliable"].tolist())
    else:
        raise InputError("output is for catalogues in files. Write a table with write_catalog.")
    for problem in problems:
        warnings.warn(problem, UnreliableFitWarning, stacklevel=2)
    return result


def _load(source: Tables, settings: Settings) -> Field:
    """Read a survey whole. Several files are parts of the sky, unless their bands are given."""
    inputs = list_inputs(source)
    if len(inputs) == 1 or any(own.band for own in inputs):
        return load_field(source, settings)
    return Field.of(stack_tables([load_table(own.source, settings.reading.hdu) for own in inputs]))


def _in_memory(field: Field, nside: int, settings: Settings, runner: Runner) -> QTable:
    field, fit = prepare(field, settings)
    size = len(field.table)
    with naming_source(field.name):
        check_columns(field.table, fit)
        tiles = tile_of(field.table, nside, fit.naming.columns)
        fit = choose_locus(field, nside, fit)
    families = [rows for _, rows in split(family_of(tiles, nside))]
    tasks = [Family(field.rows(rows), tiles[rows], nside, fit) for rows in families]
    if runner.workers is None and size < _PARALLEL_ROWS:
        runner = replace(runner, workers=1)
    new, summary = blank_columns(fit, size), []
    for rows, (own, own_tiles) in zip(families, runner.run(calibrate_family, tasks, "Tiles")):
        scatter_columns(new, own, rows, size)
        summary += own_tiles
    return survey_output(field, new, summary, nside, fit)
