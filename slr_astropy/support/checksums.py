"""Checksum files on cores that would otherwise be idle."""

import hashlib
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from pathlib import Path

from .team import usable_cores

#: A thread needs the interpreter's lock once a block, and may wait 5 ms for it.
_BLOCK = 2**22


def file_checksum(path: Path, stop: threading.Event | None = None) -> str | None:
    """Give a file's SHA-256, or None if told to ``stop`` before its end."""
    digest = hashlib.sha256()
    with path.open("rb") as stream:
        while block := stream.read(_BLOCK):
            if stop is not None and stop.is_set():
                return None
            digest.update(block)
    return digest.hexdigest()


class Checksums:
    """The SHA-256 of files, which threads may work out ahead of need."""

    def __init__(self) -> None:
        self._known: dict[Path, str] = {}
        self._waiting: dict[Path, Future[None]] = {}

    @contextmanager
    def working_ahead(self, paths: Iterable[Path]) -> Iterator[None]:
        """Work on some files while the block runs. No thread outlives it, so a fork may follow."""
        stop = threading.Event()

        def work(path: Path) -> None:
            if checksum := file_checksum(path, stop):
                self._known[path] = checksum

        with ThreadPoolExecutor(max(1, usable_cores() - 1)) as pool:
            # A file that cannot be read fails again, and aloud, when its checksum is asked for.
            self._waiting = {
                path: pool.submit(work, path)
                for path in dict.fromkeys(paths)
                if path not in self._known
            }
            try:
                yield
            finally:
                stop.set()
                pool.shutdown(cancel_futures=True)
                self._waiting = {}

    def of(self, path: Path) -> str:
        """Give a file's checksum, working it out now if no thread has begun to."""
        if (task := self._waiting.get(path)) and not task.cancel():
            wait([task])
        if path not in self._known:
            self._known[path] = str(file_checksum(path))
        return self._known[path]
