"""Worker processes that are safe to start from any script or notebook."""

import os
import threading
import time
from concurrent.futures import Executor

from ..errors import InputError

#: How often a worker looks whether its parent is still alive, in seconds.
_HEARTBEAT = 1.0


def process_pool(workers: int | None, tasks: int) -> Executor:
    """Give a pool of at most one process per task; by default, one per core.

    loky neither forks a threaded program nor imports the user's script again, as the standard
    library's pools do, so scripts need no ``if __name__ == "__main__"``.
    """
    import loky

    size = max(1, min(check_workers(workers) or loky.cpu_count(), tasks))
    one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    return loky.ProcessPoolExecutor(
        size, env=one_thread, initializer=_end_with, initargs=(os.getpid(),)
    )


def check_workers(workers: int | None) -> int | None:
    """Refuse a number of workers that is not one or more."""
    if workers is not None and not (hasattr(workers, "__index__") and workers >= 1):
        raise InputError(f"workers must be a whole number, 1 or more, not {workers!r}.")
    return workers


def _end_with(parent: int) -> None:
    """End this worker when its parent is gone: a killed parent cannot tell it to stop."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_HEARTBEAT)
        os._exit(1)

    # On Windows the parent may be a launcher, and its number does not change when it dies.
    if os.getppid() == parent:
        threading.Thread(target=watch, daemon=True).start()
