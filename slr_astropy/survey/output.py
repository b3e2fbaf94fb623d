"""A long run's output folder: its table of results, and the markers that let it resume."""

from __future__ import annotations

import hashlib
import json
import os
import pickle
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.table import QTable, Table

from .. import __version__
from ..calibration.record import Record
from ..columns.bands import color_names
from ..errors import InputError
from ..io.files import describe_file, write_json
from ..locus.stellar_locus import StellarLocus
from ..reference.dust_maps import describe_reddening
from ..support.findings import Code, Finding
from ..support.stored import Stored, StoredView, check_version, digest, plain
from ..support.types import PathLike, is_path
from ..transform.color_terms import ColorTerms

FORMAT_VERSION = 1


def file_stamp(path: Path) -> list[str | int]:
    """Identify a file's state cheaply: by its name, size and time of change."""
    status = path.stat()
    return [path.name, status.st_size, status.st_mtime_ns]


def fingerprint(options: StoredView) -> str:
    """Identify options by their content, that of the files they name, and the package's version."""
    return digest([__version__, _content(options)])


def _content(value: object) -> object:
    if is_path(value) and os.path.isfile(value):
        return describe_file(Path(value))
    if isinstance(value, StellarLocus | ColorTerms):
        return value.to_dict()
    if isinstance(value, Mapping):
        return {key: _content(item) for key, item in value.items()}
    if isinstance(value, Table | np.ndarray) or hasattr(value, "to_records"):
        return hashlib.sha256(pickle.dumps(value)).hexdigest()
    if isinstance(value, str) and "+" in value:
        return [_content(part) for part in value.split("+")]
    return describe_reddening(value) if callable(value) else value


@dataclass(frozen=True)
class Marker:
    """The note that one output is finished, and of all that it came from."""

    file: Path
    output: Path
    #: Any plain value that changes when an input or an option does.
    sources: object

    def recall(self) -> Stored | None:
        """Give what was remembered, if neither the output nor its sources have changed since."""
        try:
            stored = json.loads(self.file.read_bytes())
            return stored["result"] if stored["state"] == self._state() else None
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def remember(self, result: Stored) -> Stored:
        """Note that the output is finished, with a summary of it; give that as `recall` would."""
        write_json({"state": self._state(), "result": plain(result)}, self.file, overwrite=True)
        return plain(result)

    def retire(self) -> None:
        """Move an outdated output into the folder ``outdated``, so that nobody takes it for new."""
        self.file.unlink(missing_ok=True)
        if self.output.exists():
            folder = self.output.parent / "outdated"
            folder.mkdir(exist_ok=True)
            self.output.replace(folder / self.output.name)

    def _state(self) -> str:
        return digest([self.sources, self.output.stat().st_size])


def claim_folder(folder: PathLike, kind: str, settings: object) -> Path:
    """Make an output folder, or check that it holds an earlier part of this very run."""
    path = Path(folder).expanduser().resolve()
    file = path / "run.json"
    if isinstance(settings, Mapping):
        # A table's own text would be only a few of its rows.
        settings = {
            name: _content(value) if isinstance(value, Table) else value
            for name, value in settings.items()
        }
    manifest = plain({"format_version": FORMAT_VERSION, "kind": kind, "settings": settings})
    if file.exists():
        try:
            earlier = json.loads(file.read_bytes())
        except ValueError as error:
            raise InputError(f"{file}: the file is damaged. Choose a new folder.") from error
        check_version(earlier.get("format_version"), FORMAT_VERSION, str(file))
        if earlier.get("kind") != kind or not _same_run(
            earlier.get("settings"), manifest["settings"]
        ):
            raise InputError(
                f"{folder}: it holds a run with other inputs or options. Choose a new folder."
            )
    elif path.is_file() or (path.exists() and any(n.name[0] != "." for n in path.iterdir())):
        raise InputError(f"{folder}: it is not an empty folder. Choose a new one.")
    else:
        path.mkdir(parents=True, exist_ok=True)
        write_json(manifest, file)
    # What a killed run left half written.
    for half_written in path.rglob(".partial-*"):
        half_written.unlink(missing_ok=True)
    return path


def _same_run(earlier: object, now: object) -> bool:
    """Compare settings. A survey's end in its fit's keywords, to which later releases add."""
    if not (isinstance(earlier, list) and isinstance(now, list)):
        return earlier == now
    fit = {name: now[-1].get(name) for name in earlier[-1]}
    return earlier == [*now[:-1], fit]


def summarize(record: Record) -> Stored:
    """Give a calibration's row, from its provenance."""
    row: Stored = {"n_stars": record.n_stars, "reliable": record.reliable}
    row["problems"] = " ".join(record.problems)
    for name, kappa, error in zip(color_names(record.bands, "_"), record.kappa, record.kappa_err):
        row[f"kappa_{name}"], row[f"kappa_{name}_err"] = kappa, error
    for band, zeropoint in record.zeropoints.items():
        row[f"zeropoint_{band}"] = zeropoint
    if record.zeropoints_obs:
        row["ebv"], row["ebv_err"] = record.ebv, record.ebv_err
    return row


def failure(error: BaseException) -> Stored:
    """Give the row of a field or tile that has no calibration."""
    return {"n_stars": 0, "reliable": False, "problems": Finding.of(Code.FAILED, str(error))}


def kappa_table(rows: Sequence[StoredView]) -> QTable:
    """Join rows, with NaN where one lacks a value."""
    table = QTable(meta={"slr_summary": {"format_version": FORMAT_VERSION}})
    for name in dict.fromkeys(name for row in rows for name in row):
        table[name] = [np.nan if row.get(name) is None else row[name] for row in rows]
        if name.startswith(("kappa_", "zeropoint_", "ebv")) or name in ("ra", "dec"):
            table[name] = table[name] * (u.deg if name in ("ra", "dec") else u.mag)
    return table
