"""Calibrate many separate fields."""

import json
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import QTable

from ..catalog.columns import read_sky
from ..catalog.files import PathLike, write_json
from ..catalog.naming import find_column
from ..catalog.provenance import plain
from ..catalog.reading import read_catalog
from ..catalog.sky import field_center
from ..catalog.writing import write_catalog
from ..errors import InputError, SLRWarning
from ..inputs import calibrate_files, split_input
from .report import failure, kappa_table, summarize
from .running import claim_folder, digest, file_stamp, open_executor, run_tasks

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
    executor: Any = None,
    workers: int | None = None,
    progress: bool = False,
    **options: Any,
) -> QTable:
    """Calibrate each of many fields into its own file. One that fails stops no other.

    Parameters
    ----------
    fields : path or mapping
        A folder with one subfolder per field; a table with the columns ``field``, ``path`` and
        optionally ``band``; or a mapping from a field's name to its images or catalogues.
    output : path
        The folder to write. Running again with the same one redoes only the fields that are
        missing, failed or changed.
    executor, workers, progress : optional
        As for `calibrate_survey`.
    **options
        For `calibrate_images` or `calibrate_catalog`.

    Returns
    -------
    `~astropy.table.QTable`
        κ, its errors and its reliability for each field, also written to ``fields.ecsv``.
    """
    listed = fields if isinstance(fields, Mapping) else list_fields(fields)
    folder = claim_folder(output, "batch", options)
    (folder / ".done").mkdir(exist_ok=True)
    tasks = [(name, [str(p) for p in inputs], options, folder) for name, inputs in listed.items()]
    with open_executor(executor, workers, len(tasks)) as pool:
        summary = kappa_table(run_tasks(_calibrate_field, tasks, pool, "Fields", progress))
    write_catalog(summary, folder / "fields.ecsv", overwrite=True)
    return summary


def field_row(name: str, calibrated: QTable) -> dict[str, Any]:
    """Give a calibrated field's row of the summary."""
    sky = read_sky(calibrated)
    ra, dec = (np.nan, np.nan) if sky is None else field_center(sky)
    return plain({"field": name, "ra": ra, "dec": dec, **summarize(calibrated.meta["slr"])})


def _calibrate_field(
    name: str, inputs: list[str], options: dict[str, Any], folder: Path
) -> dict[str, Any]:
    output, marker = (
        folder / f"{safe_name(name)}.fits",
        folder / ".done" / f"{safe_name(name)}.json",
    )
    try:
        stamps = [file_stamp(split_input(text)[1]) for text in inputs]
        earlier = json.loads(marker.read_bytes()) if marker.exists() and output.exists() else {}
        if earlier.get("inputs") == stamps:
            return earlier["row"]
        with warnings.catch_warnings():
            # The summary and each catalogue's provenance hold all that these would say.
            warnings.simplefilter("ignore", SLRWarning)
            calibrated = calibrate_files(inputs, options | {"workers": 1})
        write_catalog(calibrated, output, overwrite=True)
    except Exception as error:  # Whatever is wrong with one field, the rest go on.
        return {"field": name, "ra": None, "dec": None, **failure(error)}
    row = field_row(name, calibrated)
    write_json({"inputs": stamps, "row": row}, marker, overwrite=True)
    return row
