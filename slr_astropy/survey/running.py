"""Run tasks here, in local processes, or on any executor."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, as_completed
from contextlib import suppress
from dataclasses import dataclass
from typing import Protocol, TypeAlias, TypeVar

from ..errors import SLRError
from ..support.processes import process_pool
from ..support.progress import progress_bar

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")


class DaskClient(Protocol):
    """A client of a Dask cluster, which is not imported."""

    def get_executor(self, *, pure: bool) -> Executor:
        """Give the cluster as an executor."""


ExecutorLike: TypeAlias = Executor | DaskClient | None


class WorkerDiedError(SLRError):
    """A worker process ended while it ran a task, and again when the task ran alone."""


@dataclass(frozen=True)
class Runner:
    """Where tasks run: on the user's executor, or else in local processes."""

    executor: ExecutorLike
    workers: int | None
    progress: bool

    def run(
        self,
        function: Callable[[_Task], _Result],
        tasks: Sequence[_Task],
        label: str,
        on_death: Callable[[_Task, SLRError], _Result] | None = None,
    ) -> list[_Result]:
        """Give each task's result, in the order of the tasks.

        Parameters
        ----------
        function : callable
            Does one task.
        tasks : sequence
            Its argument, for each task.
        label : str
            For the progress bar.
        on_death : callable, optional
            Gives the result of a task that kills its worker. By default that is an error.
        """
        done: dict[int, _Result] = {}
        # Libraries change the warning filters, and on threads they can fail to change them back.
        with warnings.catch_warnings(), progress_bar(len(tasks), label, self.progress) as advance:
            for index, result in self._results(function, dict(enumerate(tasks)), on_death):
                done[index] = result
                advance(1)
        return [done[index] for index in range(len(tasks))]

    def _results(
        self,
        function: Callable[[_Task], _Result],
        waiting: dict[int, _Task],
        on_death: Callable[[_Task, SLRError], _Result] | None,
    ) -> Iterator[tuple[int, _Result]]:
        if self.executor is not None:
            executor = self.executor
            if hasattr(executor, "get_executor"):
                executor = executor.get_executor(pure=False)
            yield from _on_executor(executor, function, waiting)
            if waiting:
                raise WorkerDiedError(
                    "A worker of the executor died. Run again with a new one, to resume."
                )
        elif self.workers == 1 or len(waiting) <= 1:
            yield from ((index, function(task)) for index, task in waiting.items())
        else:
            yield from self._in_processes(function, waiting, on_death)

    def _in_processes(
        self,
        function: Callable[[_Task], _Result],
        waiting: dict[int, _Task],
        on_death: Callable[[_Task, SLRError], _Result] | None,
    ) -> Iterator[tuple[int, _Result]]:
        while waiting:
            with process_pool(self.workers, len(waiting)) as pool:
                yield from _on_executor(pool, function, waiting)
            if not waiting:
                return
            # One death breaks the whole pool. Run alone, the oldest task shows if it is to blame.
            index = min(waiting)
            suspect = {index: waiting.pop(index)}
            with process_pool(1, 1) as pool:
                yield from _on_executor(pool, function, suspect)
            if suspect:
                error = WorkerDiedError(
                    "the worker process died, most likely for want of memory. Split "
                    "the input, or use a larger machine."
                )
                if on_death is None:
                    raise error
                yield index, on_death(suspect[index], error)


def _on_executor(
    executor: Executor, function: Callable[[_Task], _Result], waiting: dict[int, _Task]
) -> Iterator[tuple[int, _Result]]:
    """Yield results as they come and strike them from ``waiting``; stop if the executor breaks."""
    futures = {}
    try:
        with suppress(BrokenExecutor):
            for index, task in waiting.items():
                futures[executor.submit(function, task)] = index
        for future in as_completed(futures):
            if not isinstance(future.exception(), BrokenExecutor):
                result = future.result()
                del waiting[futures[future]]
                yield futures[future], result
    finally:
        for future in futures:
            future.cancel()
