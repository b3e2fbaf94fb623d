"""Calibrate a wide catalogue in HEALPix tiles, in memory or from files larger than memory."""

import json
import os
import shutil
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import QTable, Table, vstack

from ..catalog.columns import as_table, naming_source, read_photometry
from ..catalog.files import PathLike, existing_file, first_bytes, write_json
from ..catalog.fitsfile import open_fits
from ..catalog.parquet import open_parquet, read_row_groups
from ..catalog.provenance import FORMAT_VERSION, origin_of, plain, software_versions
from ..catalog.qtable import as_qtable
from ..catalog.reading import fits_tables, from_fits, read_catalog, restore_meta
from ..catalog.writing import output_format, write_catalog
from ..errors import InputError, UnreliableFitWarning
from ..locus.registry import systematic_floor
from ..pipeline import check_options
from ..regression.calibration import refuse_stacking, with_calibration
from ..regression.fitter import StellarLocusRegression
from .report import kappa_table
from .running import claim_folder, file_stamp, open_executor, run_tasks
from .tiles import blank_columns, calibrate_family, check_nside, family_of, split, tile_of

__all__ = ["calibrate_survey"]

#: Files are read in pieces of about this many bytes.
_PIECE_BYTES = 2**26
#: In memory, starting processes pays from about this many rows.
_PARALLEL_ROWS = 200_000


def calibrate_survey(
    table: Any,
    *,
    nside: int = 128,
    executor: Any = None,
    workers: int | None = None,
    output: PathLike | None = None,
    output_type: str = "fits",
    progress: bool = False,
    **options: Any,
) -> QTable:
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
        For `StellarLocusRegression`.

    Returns
    -------
    `~astropy.table.QTable`
        The calibrated rows, with ``slr_tile``, ``slr_reliable`` and ``slr_borrowed``, and one
        entry per tile in ``meta["slr"]["tiles"]``. With ``output``, the table of tiles.
    """
    check_nside(nside)
    check_options(options)
    slr = StellarLocusRegression(**options)
    paths = [table] if isinstance(table, str | os.PathLike) else table
    from_files = isinstance(paths, list | tuple)
    if output is not None:
        if not from_files:
            raise InputError("output is for catalogues in files. Write a table with write_catalog.")
        result = _from_files(paths, nside, slr, executor, workers, output, output_type, progress)
        reliable = np.asarray(result["reliable"])
    else:
        table = _stacked([read_catalog(path) for path in paths]) if from_files else as_table(table)
        result = _in_memory(table, nside, slr, executor, workers, progress)
        reliable = np.array([tile["reliable"] for tile in result.meta["slr"]["tiles"]])
    if not reliable.all():
        warnings.warn(_verdict(reliable)[0], UnreliableFitWarning, stacklevel=2)
    return result


def _stacked(tables: list[Table]) -> Table:
    return vstack(tables, metadata_conflicts="silent")


def _verdict(reliable: Sequence[bool] | np.ndarray) -> list[str]:
    if count := len(reliable) - int(np.sum(reliable)):
        return [
            f"unreliable tiles: {count} of {len(reliable)} cannot be trusted. Select rows on "
            "slr_reliable; the table of tiles gives the reasons."
        ]
    return []


def _record(
    slr: StellarLocusRegression, nside: int, tiles: list[dict[str, Any]], inputs: Any
) -> dict[str, Any]:
    problems = _verdict([tile["reliable"] for tile in tiles])
    names = [f"kappa_{a}_{b}" for a, b in zip(slr.bands, slr.bands[1:])]

    def typical(end: str) -> list[float]:
        values = [[tile[name + end] for name in names] for tile in tiles if names[0] in tile]
        return np.median(values, axis=0).tolist() if values else [np.nan] * len(names)

    return plain(
        {
            "format_version": FORMAT_VERSION,
            "bands": slr.bands,
            "method": slr.method,
            "locus": slr.locus.name,
            "kappa": typical(""),
            "kappa_err": typical("_err"),
            "kappa_sys": systematic_floor(slr.locus, slr.bands),
            "n_stars": sum(tile["n_stars"] for tile in tiles if not tile["borrowed"]),
            "reliable": not problems,
            "problems": problems,
            "dereddened": slr.redden is None,
            "nside": nside,
            "tiles": tiles,
            "inputs": inputs,
            "settings": slr.to_dict(),
            "versions": software_versions(),
        }
    )


def _check_columns(table: Table, slr: StellarLocusRegression) -> None:
    """Raise once what every tile would."""
    bands = list(dict.fromkeys([*slr.bands, *filter(None, [slr.anchor])]))
    photometry = read_photometry(table[:100], bands, slr.columns, slr.magnitudes)
    refuse_stacking(table, photometry, slr.deredden is not None)


def _in_memory(
    table: Table,
    nside: int,
    slr: StellarLocusRegression,
    executor: Any,
    workers: int | None,
    progress: bool,
) -> QTable:
    _check_columns(table, slr)
    tiles = tile_of(table, nside, slr.columns)
    families = [rows for _, rows in split(family_of(tiles, nside))]
    tasks = [(table[rows], tiles[rows], nside, slr) for rows in families]
    workers = 1 if workers is None and len(table) < _PARALLEL_ROWS else workers
    with open_executor(executor, workers, len(tasks)) as pool:
        results = run_tasks(calibrate_family, tasks, pool, "Tiles", progress)
    new = blank_columns(slr, len(table))
    for rows, (own, _) in zip(families, results):
        for name, values in own.items():
            new[name][rows] = values
    summary = [row for _, rows in results for row in rows]
    record = _record(slr, nside, summary, origin_of(table).get("inputs", []))
    return with_calibration(table, new, record, slr.columns)


def _from_files(
    names: Sequence[PathLike],
    nside: int,
    slr: StellarLocusRegression,
    executor: Any,
    workers: int | None,
    output: PathLike,
    output_type: str,
    progress: bool,
) -> QTable:
    """Sort the rows by family of tiles on disk, then calibrate each family into one file."""
    if output_format(f"rows.{output_type}") not in ("fits", "parquet"):
        raise InputError(f"output_type must be fits or parquet, not {output_type!r}.")
    paths = list(dict.fromkeys(existing_file(name).resolve() for name in names))
    stamps = [file_stamp(path) for path in paths]
    pieces = [(path, piece) for path in paths for piece in _pieces(path)]
    if not pieces:
        raise InputError("The catalogue has no rows. Check the files.")
    folder = claim_folder(output, "survey", [stamps, nside, output_type, slr.to_dict()])
    if not (folder / "tiles.ecsv").exists():
        work = folder / ".work"
        work.mkdir(exist_ok=True)
        with open_executor(executor, workers, os.cpu_count() or 1) as pool:
            tasks = [
                (path, piece, nside, slr, work / f"piece-{n}")
                for n, (path, piece) in enumerate(pieces)
            ]
            families: dict[int, list[tuple[Path, int, int]]] = {}
            for task, index in zip(tasks, run_tasks(_sort_piece, tasks, pool, "Sorting", progress)):
                for family, start, stop in index:
                    families.setdefault(family, []).append(
                        (task[-1].with_suffix(".fits"), start, stop)
                    )
            inputs = [{"name": name, "bytes": size} for name, size, _ in stamps]
            jobs = [
                (
                    parts,
                    nside,
                    slr,
                    inputs,
                    folder / f"rows-{family if family >= 0 else 'unplaced'}.{output_type}",
                )
                for family, parts in sorted(families.items())
            ]
            summaries = run_tasks(_calibrate_parts, jobs, pool, "Tiles", progress)
        tiles = kappa_table([row for rows in summaries for row in rows])
        tiles.meta["slr_summary"] |= {"nside": int(nside), "order": "nested"}
        write_catalog(tiles, folder / "tiles.ecsv")
    shutil.rmtree(folder / ".work", ignore_errors=True)
    return read_catalog(folder / "tiles.ecsv")


def _pieces(path: Path) -> Iterator[Any]:
    """Cut a file into row ranges, or groups of rows, that fit in memory."""
    with naming_source(str(path)):
        start = first_bytes(path)
        if start.startswith(b"PAR1"):
            with open_parquet(path) as file:
                yield from ([group] for group in range(file.num_row_groups))
        elif start.startswith(b"SIMPLE"):
            with open_fits(path) as hdus:
                for index in fits_tables(hdus, None):
                    header = hdus[index].header
                    step = max(1, _PIECE_BYTES // max(header["NAXIS1"], 1))
                    yield from (
                        (index, row, row + step) for row in range(0, header["NAXIS2"], step)
                    )
        else:
            yield None


def _read_piece(path: Path, piece: Any) -> Table:
    if piece is None:
        return read_catalog(path)
    if isinstance(piece, list):
        return as_qtable(restore_meta(_stacked(list(read_row_groups(path, piece, 2**20)))))
    index, start, stop = piece
    with open_fits(path) as hdus:
        rows = fits.BinTableHDU(hdus[index].data[start:stop], hdus[index].header)
        return as_qtable(restore_meta(from_fits(rows)))


def _sort_piece(
    path: Path, piece: Any, nside: int, slr: StellarLocusRegression, stem: Path
) -> list[list[int]]:
    """Write one piece in order of family; give each family's range of rows."""
    marker = stem.with_suffix(".json")
    if not marker.exists():
        with naming_source(str(path)):
            table = _read_piece(path, piece)
            _check_columns(table, slr)
            groups = list(split(family_of(tile_of(table, nside, slr.columns), nside)))
        write_catalog(
            table[np.concatenate([rows for _, rows in groups])],
            stem.with_suffix(".fits"),
            overwrite=True,
        )
        stops = np.cumsum([len(rows) for _, rows in groups]).tolist()
        write_json(
            [[f, stop - len(rows), stop] for (f, rows), stop in zip(groups, stops)], marker, True
        )
    return json.loads(marker.read_bytes())


def _calibrate_parts(
    parts: list[tuple[Path, int, int]],
    nside: int,
    slr: StellarLocusRegression,
    inputs: Any,
    output: Path,
) -> list[dict[str, Any]]:
    marker = output.parent / ".work" / f"{output.stem}.json"
    if not marker.exists():
        table = _stacked([_read_piece(path, (1, start, stop)) for path, start, stop in parts])
        unplaced = output.stem.endswith("unplaced")
        tiles = np.full(len(table), -1) if unplaced else tile_of(table, nside, slr.columns)
        new, summary = calibrate_family(table, tiles, nside, slr)
        calibrated = with_calibration(table, new, _record(slr, nside, summary, inputs), slr.columns)
        write_catalog(calibrated, output, overwrite=True)
        write_json(plain(summary), marker, overwrite=True)
    return json.loads(marker.read_bytes())
