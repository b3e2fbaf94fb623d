"""Calibrate many separate fields."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..calibration.output import read_catalog, write_catalog
from ..calibration.record import Record
from ..calibration.settings import Settings
from ..columns.names import find_column
from ..columns.positions import read_sky
from ..errors import InputError
from ..io.inputs import input_files
from ..pipeline import calibrate
from ..support.sky import field_center
from ..support.stored import Stored, digest
from ..support.types import Catalog, ExecutorLike, PathLike
from ..support.workers import run_each
from .output import Marker, claim_folder, failure, file_stamp, fingerprint, kappa_table, summarize

__all__ = ["calibrate_batch"]

_DATA_FILE = r"(?i)[^.].*\.(fits?|fts|fz|cat|csv|ecsv|vot|parquet|tbl|ctab)(\.(gz|bz2|xz|zip))?"


def data_files(folder: Path) -> list[Path]:
    """List a folder's images and catalogues, leaving out hidden files."""
    return sorted(p for p in folder.iterdir() if p.is_file() and re.fullmatch(_DATA_FILE, p.name))


def list_fields(source: PathLike) -> dict[str, list[str]]:
    """Give each field's inputs, from a folder or from a table of ``field``, ``path`` and ``band``.

    In a folder, each subfolder is a field, and so is each catalogue beside them.
    """
    path, fields = Path(source).expanduser().resolve(), dict[str, list[str]]()
    if path.is_dir():
        for folder in sorted(p for p in path.iterdir() if p.is_dir() and p.name[0] != "."):
            files = data_files(folder)
            if files and not (folder / "run.json").exists():
                images = [file for file in files if re.search(r"(?i)\.(fits?|fts|fz)", file.name)]
                fields[folder.name] = [str(file) for file in images or files]
        fields |= {file.name.replace(".", "_"): [str(file)] for file in data_files(path)}
    else:
        table = read_catalog(path)
        name, file, band = (find_column(table, *n) for n in (["field"], ["path", "file"], ["band"]))
        if not (name and file):
            raise InputError(f"{source}: a table of fields needs the columns field and path.")
        for row in table:
            prefix = f"{row[band]}=" if band and str(row[band]).isalnum() else ""
            fields.setdefault(str(row[name]), []).append(f"{prefix}{path.parent / str(row[file])}")
    if not fields:
        raise InputError(f"{source}: there are no fields. Put each one's files in a subfolder.")
    return fields


def safe_name(name: str) -> str:
    """Give a file name for a field, which cannot leave the folder or clash with another's."""
    cleaned = re.sub(r"[^\w+-]", "_", name, flags=re.ASCII)[:80]
    return (
        cleaned
        if cleaned == name and name not in ("fields", "")
        else f"{cleaned}-{digest(name)[:8]}"
    )


def calibrate_batch(
    fields: PathLike | Mapping[str, Sequence[PathLike]],
    output: PathLike,
    *,
    executor: ExecutorLike = None,
    workers: int | None = None,
    progress: bool = False,
    **options: object,
) -> Catalog:
    """Calibrate each of many fields into its own file. One that fails stops no other.

    Parameters
    ----------
    fields : path or mapping
        A folder with one subfolder per field; a table with the columns ``field``, ``path`` and
        optionally ``band``; or a mapping from a field's name to its images or catalogues.
    output : path
        The folder to write. Running again with the same one redoes only the fields that are
        missing or failed, or whose inputs or option files have changed.
    executor, workers, progress : optional
        As for `calibrate_survey`.
    **options
        For `calibrate_images` or `calibrate_catalog`.

    Returns
    -------
    `~astropy.table.QTable`
        κ, its errors and its reliability for each field, also written to ``fields.ecsv``.

    Examples
    --------
    >>> from slr_astropy import calibrate_batch, write_catalog
    >>> from slr_astropy.simulate import simulate_catalog
    >>> write_catalog(simulate_catalog(), "first.fits")
    >>> write_catalog(simulate_catalog(seed=1), "second.fits")
    >>> fields = {"first": ["first.fits"], "second": ["second.fits"]}
    >>> calibrate_batch(fields, "results", workers=1)["reliable"].tolist()
    [True, True]
    """
    settings = Settings.from_options(
        {**options, "executor": executor, "workers": workers, "progress": progress}
    )
    listed = fields if isinstance(fields, Mapping) else list_fields(fields)
    folder, state = claim_folder(output, "batch", options), fingerprint(options)
    (folder / ".done").mkdir(exist_ok=True)
    tasks = [
        _FieldTask(name, list(map(str, inputs)), settings.for_task(), state, folder)
        for name, inputs in listed.items()
    ]
    summary = kappa_table(run_each(_calibrate_field, tasks, settings, "Fields", _failed))
    write_catalog(summary, folder / "fields.ecsv", overwrite=True)
    return summary


@dataclass(frozen=True)
class _FieldTask:
    name: str
    inputs: list[str]
    settings: Settings
    #: The options' fingerprint.
    state: str
    folder: Path

    def marker(self, stamps: object) -> Marker:
        stem = safe_name(self.name)
        return Marker(
            self.folder / ".done" / f"{stem}.json",
            self.folder / f"{stem}.fits",
            [self.inputs, stamps, self.state],
        )


def _calibrate_field(task: _FieldTask) -> Stored:
    """Give a field's row of the summary, calibrating it unless that is done already."""
    try:
        marker = task.marker([file_stamp(path) for path in input_files(task.inputs)])
        if row := marker.recall():
            return row
        calibrated = calibrate(task.inputs, task.settings)
        write_catalog(calibrated, marker.output, overwrite=True)
        record = Record.required(calibrated)
        sky = read_sky(calibrated, record.naming.columns)
        ra, dec = (np.nan, np.nan) if sky is None else field_center(sky)
        return marker.remember({"field": task.name, "ra": ra, "dec": dec, **summarize(record)})
    except Exception as error:  # Whatever is wrong with one field, the rest go on.
        return _failed(task, error)


def _failed(task: _FieldTask, error: Exception) -> Stored:
    task.marker(None).retire()
    return {"field": task.name, "ra": None, "dec": None, **failure(error)}
