"""Worker processes that are safe to start from any script or notebook."""

from concurrent.futures import Executor

from ..errors import InputError


def process_pool(workers: int | None, tasks: int) -> Executor:
    """Give a pool of at most one process per task; by default, one per core.

    loky neither forks a threaded program nor imports the user's script again, as the standard
    library's pools do, so scripts need no ``if __name__ == "__main__"``.
    """
    import loky

    if workers is not None and workers < 1:
        raise InputError(f"workers must be 1 or more, not {workers}.")
    one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    return loky.ProcessPoolExecutor(max(1, min(workers or loky.cpu_count(), tasks)), env=one_thread)
