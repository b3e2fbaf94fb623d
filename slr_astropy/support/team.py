"""Objects that live in other processes for a while, and keep their state between calls."""

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Generic, TypeVar, cast

from ..errors import SLRError, ignoring

if TYPE_CHECKING:
    from concurrent.futures import Future
    from multiprocessing.connection import Connection

_Member = TypeVar("_Member")
_Result = TypeVar("_Result")


def can_fork() -> bool:
    """Tell whether copying this process is safe: on Linux, with no other thread, as in no notebook."""
    return sys.platform == "linux" and threading.active_count() == 1


def usable_cores() -> int:
    """Count the cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Team(Generic[_Member]):
    """Members that are all in this process."""

    def __init__(self, members: Sequence[_Member]) -> None:
        self.members = members

    def call(
        self, method: Callable[..., _Result], arguments: dict[int, tuple[object, ...]]
    ) -> Iterator[tuple[int, _Result]]:
        """Call a method of some members, by index, and yield the results in any order."""
        for index, own in arguments.items():
            yield index, method(self.members[index], *own)


class _ForkedTeam(Team[_Member]):
    """Members that are dealt out between this process and copies of it, which start at once."""

    def __init__(self, members: Sequence[_Member], size: int) -> None:
        from multiprocessing import Pipe

        super().__init__(members)
        self.children: dict[int, Connection] = {}
        for _ in range(size - 1):
            ours, theirs = Pipe()
            # Python 3.12 warns of NumPy's idle BLAS threads, which are made to survive a fork.
            with ignoring(DeprecationWarning):
                child = os.fork()
            if not child:
                for connection in (ours, *self.children.values()):
                    connection.close()
                self._serve(theirs)
            theirs.close()
            self.children[child] = ours

    def _serve(self, connection: "Connection") -> None:
        try:
            while True:
                method, arguments = connection.recv()
                try:
                    connection.send(list(super().call(method, arguments)))
                except Exception as error:
                    connection.send(error)
        finally:
            # The parent has closed the pipe or is gone. Its files and exit handlers are not ours.
            os._exit(0)

    def call(
        self, method: Callable[..., _Result], arguments: dict[int, tuple[object, ...]]
    ) -> Iterator[tuple[int, _Result]]:
        """Call a method of some members, each always in the same process."""
        size = len(self.children) + 1
        *theirs, ours = (
            {index: own for index, own in arguments.items() if index % size == part}
            for part in range(size)
        )
        for connection, share in zip(self.children.values(), theirs):
            connection.send((method, share))
        yield from super().call(method, ours)
        for connection in self.children.values():
            try:
                answer = connection.recv()
            except EOFError:
                answer = SLRError(
                    "A worker process died, most likely for want of memory. Try --workers 1."
                )
            if isinstance(answer, Exception):
                raise answer
            yield from answer

    def close(self) -> None:
        """End the copies."""
        import signal

        for child, connection in self.children.items():
            connection.close()
            with suppress(OSError):
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)


class _PooledTeam(Team[_Member]):
    """Members that are copied to fresh interpreters for each call, and so keep nothing."""

    def __init__(self, members: Sequence[_Member], submit: Callable[..., "Future[object]"]) -> None:
        super().__init__(members)
        self.submit = submit

    def call(
        self, method: Callable[..., _Result], arguments: dict[int, tuple[object, ...]]
    ) -> Iterator[tuple[int, _Result]]:
        """Call a method of copies of some members."""
        futures = {
            index: self.submit(method, self.members[index], *own)
            for index, own in arguments.items()
        }
        for index, future in futures.items():
            yield index, cast(_Result, future.result())


@contextmanager
def team_of(members: Sequence[_Member], size: int) -> Iterator[Team[_Member]]:
    """Spread members over ``size`` processes: forked where that is safe, and otherwise started anew."""
    if size <= 1:
        yield Team(members)
    elif can_fork():
        team = _ForkedTeam(members, size)
        try:
            yield team
        finally:
            team.close()
    else:
        from .processes import process_pool

        with process_pool(size, size) as pool:
            yield _PooledTeam(members, pool.submit)
