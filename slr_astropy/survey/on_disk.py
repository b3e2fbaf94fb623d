"""Calibrate a survey from files to files: sort the rows on disk, then take one family at a time."""

from __future__ import annotations

import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import QTable, Table

from ..calibration.field import prepare_field, with_bands
from ..calibration.output import read_catalog, write_catalog
from ..calibration.reference_join import with_reference
from ..calibration.settings import Settings
from ..columns.field import ORIGIN_KEY, Field, InputFile
from ..columns.tables import as_qtable, stack_tables
from ..errors import InputError, TooFewStarsError, naming_source
from ..io.files import existing_file, first_bytes
from ..io.fitsfile import open_fits
from ..io.fitstable import fits_tables, from_fits
from ..io.metadata import restore_meta
from ..io.parquet import open_parquet, read_row_groups
from ..io.tables import output_format, read_table, write_table
from ..support.stored import Stored, digest
from ..support.types import PathLike
from ..support.workers import run_each
from .output import Marker, claim_folder, file_stamp, kappa_table
from .tiles import (
    Family,
    calibrate_family,
    check_columns,
    choose_locus,
    family_of,
    split,
    survey_output,
    tile_of,
)

#: Files are read in pieces of about this many bytes.
_PIECE_BYTES = 2**26


@dataclass(frozen=True)
class Piece:
    """Some rows of a FITS table, one row group of a Parquet file, or all of any other file."""

    path: Path
    hdu: int | str | None = None
    rows: range | None = None
    row_group: int | None = None

    def read(self) -> Table:
        """Read the piece."""
        if self.row_group is not None:
            batches = list(read_row_groups(self.path, [self.row_group], 2**20))
            return as_qtable(restore_meta(stack_tables(batches)))
        if self.rows is None:
            return read_table(self.path, hdu=self.hdu)
        with open_fits(self.path) as hdus:
            whole = hdus[self.hdu]
            part = fits.BinTableHDU(whole.data[self.rows.start : self.rows.stop], whole.header)
            return as_qtable(restore_meta(from_fits(part)))


def list_pieces(path: Path, hdu: int | str | None) -> list[Piece]:
    """Cut a file into pieces that fit in memory; ``hdu`` chooses among its tables."""
    with naming_source(str(path)):
        start = first_bytes(path)
        if start.startswith(b"PAR1"):
            with open_parquet(path) as file:
                return [Piece(path, row_group=group) for group in range(file.num_row_groups)]
        if not start.startswith(b"SIMPLE"):
            return [Piece(path, hdu)]
        pieces = []
        with open_fits(path) as hdus:
            for index in fits_tables(hdus, hdu):
                header = hdus[index].header
                step = max(1, _PIECE_BYTES // max(header["NAXIS1"], 1))
                firsts = range(0, header["NAXIS2"], step)
                pieces += [Piece(path, index, range(first, first + step)) for first in firsts]
        return pieces


@dataclass(frozen=True)
class _Run:
    """What all tasks of one survey share."""

    nside: int
    settings: Settings
    inputs: list[InputFile]
    #: The fingerprint of the inputs and the options.
    state: str
    folder: Path
    output_type: str

    @property
    def work(self) -> Path:
        return self.folder / ".work"

    def rows_marker(self, family: int) -> Marker:
        stem = f"rows-{family if family >= 0 else 'unplaced'}"
        return Marker(
            self.folder / ".done" / f"{stem}.json",
            self.folder / f"{stem}.{self.output_type}",
            self.state,
        )


def calibrate_files(
    names: Sequence[PathLike],
    nside: int,
    settings: Settings,
    options_state: str,
    output: PathLike,
    output_type: str,
) -> QTable:
    """Do the work of `~slr_astropy.calibrate_survey` with an ``output``; give the table of tiles.

    Parameters
    ----------
    names, nside, output, output_type
        As for that function.
    settings, options_state
        The resolved options, and their fingerprint.
    """
    if output_format(f"rows.{output_type}") not in ("fits", "parquet"):
        raise InputError(f"output_type must be fits or parquet, not {output_type!r}.")
    paths = list(dict.fromkeys(existing_file(name).resolve() for name in names))
    pieces = [piece for path in paths for piece in list_pieces(path, settings.hdu)]
    if not pieces:
        raise InputError("The catalogue has no rows. Check the files.")
    if not settings.bands or settings.choice is None:
        with naming_source(str(paths[0])):
            settings = _settled(Field.of(pieces[0].read()), nside, settings)
    stamps = [file_stamp(path) for path in paths]
    folder = claim_folder(output, "survey", [stamps, nside, output_type, settings.to_dict()])
    inputs = [InputFile(name=path.name, bytes=path.stat().st_size) for path in paths]
    run = _Run(
        nside, settings.for_task(), inputs, digest([stamps, options_state]), folder, output_type
    )

    whole = Marker(folder / ".done" / "tiles.json", folder / "tiles.ecsv", run.state)
    finished = whole.recall()
    if not (finished and all(run.rows_marker(family).recall() for family in finished["families"])):
        run.work.mkdir(exist_ok=True)
        whole.file.parent.mkdir(exist_ok=True)
        families = _sort_pieces(run, pieces, settings)
        summaries = run_each(
            partial(_calibrate_parts, run), sorted(families.items()), settings, "Tiles"
        )
        tiles = kappa_table([row for summary in summaries for row in summary["tiles"]])
        tiles.meta["slr_summary"] |= {"nside": int(nside), "order": "nested"}
        write_catalog(tiles, whole.output, overwrite=True)
        whole.remember({"families": list(families)})
    shutil.rmtree(run.work, ignore_errors=True)
    return read_catalog(whole.output)


def _sort_pieces(run: _Run, pieces: list[Piece], settings: Settings) -> dict[int, list[Piece]]:
    """Give, for each family, the ranges of sorted files that hold its rows."""
    tasks = [(piece, run.work / f"piece-{number}.fits") for number, piece in enumerate(pieces)]
    families: dict[int, list[Piece]] = {}
    for (_, file), index in zip(
        tasks, run_each(partial(_sort_piece, run), tasks, settings, "Sorting")
    ):
        for family, start, stop in index["ranges"]:
            families.setdefault(family, []).append(Piece(file, 1, range(start, stop)))
    return families


def _sort_piece(run: _Run, task: tuple[Piece, Path]) -> Stored:
    """Write one piece in order of family; give each family's range of rows."""
    piece, file = task
    marker = Marker(file.with_suffix(".json"), file, run.state)
    if index := marker.recall():
        return index
    with naming_source(str(piece.path)):
        table, fit = piece.read(), run.settings
        if run.settings.reference is None:
            check_columns(table, fit)
        groups = dict(split(family_of(tile_of(table, run.nside, fit.columns), run.nside)))
    write_table(table[np.concatenate(list(groups.values()))], file, overwrite=True)
    stops = np.cumsum([len(rows) for rows in groups.values()]).tolist()
    return marker.remember({"ranges": list(zip(groups, [0, *stops], stops))})


def _calibrate_parts(run: _Run, task: tuple[int, list[Piece]]) -> Stored:
    family, parts = task
    marker = run.rows_marker(family)
    if summary := marker.recall():
        return summary
    table = stack_tables([part.read() for part in parts])
    table.meta[ORIGIN_KEY] = {"inputs": run.inputs}
    tiles = np.full(len(table), -1)
    if family >= 0:
        tiles = tile_of(table, run.nside, run.settings.columns)
    field, fit = Field.of(table), run.settings
    # With no match to the reference, each tile goes on to say that it lacks the anchor.
    with suppress(TooFewStarsError):
        if family >= 0:
            field, fit = prepare_field(field, run.settings, accepts_few=False)
    new, rows = calibrate_family(Family(field, tiles, run.nside, fit))
    write_catalog(survey_output(field, new, rows, run.nside, fit), marker.output, overwrite=True)
    return marker.remember({"tiles": rows})


def _settled(first: Field, nside: int, settings: Settings) -> Settings:
    """Settle the bands and the locus on the first piece, which has no reference joined to it yet."""
    fit = with_bands(first, settings)
    if not fit.on_reference:
        alone = fit if settings.reference is None else replace(fit, anchor=None)
        return fit.with_choice(choose_locus(first, nside, alone).choice)
    families = split(family_of(tile_of(first.table, nside, fit.columns), nside))
    richest = max((rows for _, rows in families), key=len)
    field, fit = with_reference(first.rows(richest), fit)
    return choose_locus(field, nside, fit)
