"""Run tasks on any executor, and remember on disk which are finished."""

import hashlib
import json
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, as_completed
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..catalog.files import PathLike, write_json
from ..catalog.processes import process_pool
from ..catalog.progress import progress_bar
from ..catalog.provenance import plain
from ..errors import InputError

FORMAT_VERSION = 1


@contextmanager
def open_executor(executor: Any, workers: int | None, tasks: int) -> Iterator[Executor | None]:
    """Give the user's executor, a Dask client's, a new pool, or None to work in this process."""
    if executor is not None:
        yield executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
    elif workers == 1 or tasks <= 1:
        yield None
    else:
        with process_pool(workers, tasks) as pool:
            yield pool


def run_tasks(
    function: Callable[..., Any],
    tasks: Sequence[tuple[Any, ...]],
    executor: Executor | None,
    label: str,
    progress: bool,
) -> list[Any]:
    """Give each task's result, in the order of the tasks."""
    with progress_bar(len(tasks), label, progress) as bar:
        if executor is None:
            results = []
            for task in tasks:
                results.append(function(*task))
                bar.update()
            return results
        futures = [executor.submit(function, *task) for task in tasks]
        try:
            for future in as_completed(futures):
                future.result()
                bar.update()
        except BaseException:
            for future in futures:
                future.cancel()
            raise
        return [future.result() for future in futures]


def file_stamp(path: Path) -> list[Any]:
    """Identify a file's state cheaply: by its name, size and time of change."""
    status = path.stat()
    return [path.name, status.st_size, status.st_mtime_ns]


def digest(value: Any) -> str:
    """Give a short name for any plain value."""
    return hashlib.sha256(json.dumps(plain(value), sort_keys=True).encode()).hexdigest()[:16]


def claim_folder(folder: PathLike, kind: str, settings: Any) -> Path:
    """Make an output folder, or check that it holds an earlier part of this very run."""
    path = Path(folder).expanduser().resolve()
    manifest = plain({"format_version": FORMAT_VERSION, "kind": kind, "settings": settings})
    file = path / "run.json"
    if file.exists():
        if json.loads(file.read_bytes()) != manifest:
            raise InputError(
                f"{folder}: it holds a run with other inputs or options. Choose a new folder."
            )
    elif path.is_file() or (path.exists() and any(n.name[0] != "." for n in path.iterdir())):
        raise InputError(f"{folder}: it is not an empty folder. Choose a new one.")
    else:
        path.mkdir(parents=True, exist_ok=True)
        write_json(manifest, file)
    # What a killed run left half written.
    for partial in path.rglob(".partial-*"):
        partial.unlink(missing_ok=True)
    return path
