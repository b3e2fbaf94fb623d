"""Calibrate a survey from files to files: sort the rows on disk, then take one family at a time."""

from __future__ import annotations

import shutil
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
from astropy.table import QTable

from ..calibration.catalogs import read_catalog, write_catalog
from ..calibration.estimating import with_reference
from ..calibration.inputs import settle
from ..calibration.settings import FitSettings, Settings
from ..errors import InputError, TooFewStarsError, naming_source
from ..io.files import existing_file
from ..io.writing import output_format, write_table
from ..photometry.field import ORIGIN_KEY, Field, InputFile
from ..photometry.tables import stack_tables
from ..pipeline import prepare
from ..support.plain import Stored, StoredView, digest
from ..support.types import PathLike
from .pieces import Piece, list_pieces
from .report import kappa_table
from .resuming import Marker, claim_folder, file_stamp, fingerprint
from .running import Runner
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
    options: StoredView,
    runner: Runner,
    output: PathLike,
    output_type: str,
) -> QTable:
    """Do the work of `~slr_astropy.calibrate_survey` with an ``output``; give the table of tiles."""
    if output_format(f"rows.{output_type}") not in ("fits", "parquet"):
        raise InputError(f"output_type must be fits or parquet, not {output_type!r}.")
    settings = Settings.from_options(options)
    paths = list(dict.fromkeys(existing_file(name).resolve() for name in names))
    pieces = [piece for path in paths for piece in list_pieces(path, settings.reading.hdu)]
    if not pieces:
        raise InputError("The catalogue has no rows. Check the files.")
    if not settings.fit.bands or settings.fit.choice is None:
        with naming_source(str(paths[0])):
            settings = replace(settings, fit=_settled(Field.of(pieces[0].read()), nside, settings))
    stamps = [file_stamp(path) for path in paths]
    folder = claim_folder(output, "survey", [stamps, nside, output_type, settings.fit.to_dict()])
    inputs = [InputFile(name=path.name, bytes=path.stat().st_size) for path in paths]
    run = _Run(nside, settings, inputs, digest([stamps, fingerprint(options)]), folder, output_type)

    whole = Marker(folder / ".done" / "tiles.json", folder / "tiles.ecsv", run.state)
    finished = whole.recall()
    if not (finished and all(run.rows_marker(family).recall() for family in finished["families"])):
        run.work.mkdir(exist_ok=True)
        whole.file.parent.mkdir(exist_ok=True)
        families = _sort_pieces(run, pieces, runner)
        summaries = runner.run(partial(_calibrate_parts, run), sorted(families.items()), "Tiles")
        tiles = kappa_table([row for summary in summaries for row in summary["tiles"]])
        tiles.meta["slr_summary"] |= {"nside": int(nside), "order": "nested"}
        write_catalog(tiles, whole.output, overwrite=True)
        whole.remember({"families": list(families)})
    shutil.rmtree(run.work, ignore_errors=True)
    return read_catalog(whole.output)


def _sort_pieces(run: _Run, pieces: list[Piece], runner: Runner) -> dict[int, list[Piece]]:
    """Give, for each family, the ranges of sorted files that hold its rows."""
    tasks = [(piece, run.work / f"piece-{number}.fits") for number, piece in enumerate(pieces)]
    families: dict[int, list[Piece]] = {}
    for (_, file), index in zip(tasks, runner.run(partial(_sort_piece, run), tasks, "Sorting")):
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
        table, fit = piece.read(), run.settings.fit
        if run.settings.reference is None:
            check_columns(table, fit)
        groups = dict(split(family_of(tile_of(table, run.nside, fit.naming.columns), run.nside)))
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
        tiles = tile_of(table, run.nside, run.settings.fit.naming.columns)
    field, fit = Field.of(table), run.settings.fit
    # With no match to the reference, each tile goes on to say that it lacks the anchor.
    with suppress(TooFewStarsError):
        if family >= 0:
            field, fit = prepare(field, run.settings)
    new, rows = calibrate_family(Family(field, tiles, run.nside, fit))
    write_catalog(survey_output(field, new, rows, run.nside, fit), marker.output, overwrite=True)
    return marker.remember({"tiles": rows})


def _settled(first: Field, nside: int, settings: Settings) -> FitSettings:
    """Settle the bands and the locus on the first piece, which has no reference joined to it yet."""
    fit = settle(first, settings.fit)
    if not fit.on_reference:
        alone = (
            fit
            if settings.reference is None
            else replace(fit, known=replace(fit.known, anchor=None))
        )
        return replace(fit, choice=choose_locus(first, nside, alone).choice)
    families = split(family_of(tile_of(first.table, nside, fit.naming.columns), nside))
    richest = max((rows for _, rows in families), key=len)
    return choose_locus(with_reference(first.rows(richest), settings, fit), nside, fit)
