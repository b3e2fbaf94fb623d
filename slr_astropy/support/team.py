"""Objects that live in other processes for a while, and keep their state between calls."""

import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext, suppress
from functools import cache, partial
from typing import TYPE_CHECKING, Generic, TypeAlias, TypeVar, cast

from ..errors import SLRError, ignoring

if TYPE_CHECKING:
    from concurrent.futures import Future
    from multiprocessing.connection import Connection

    from threadpoolctl import ThreadpoolController

_Member = TypeVar("_Member")
_Result = TypeVar("_Result")
#: The arguments for each member that is called, by its index.
Arguments: TypeAlias = Mapping[int, tuple[object, ...]]
#: Is told how many more members are done.
Advance: TypeAlias = Callable[[int], object]
#: Completes a call that has begun, and gives the results by index.
Finish: TypeAlias = Callable[[Advance], dict[int, _Result]]
#: Workers in the background give way this much to their parent, for whom all will wait in the end.
_NICENESS = 3


def can_fork() -> bool:
    """Tell whether copying this process is safe: on Linux, with no other thread, as in no notebook."""
    return sys.platform == "linux" and threading.active_count() == 1


def usable_cores() -> int:
    """Count the cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Team(Generic[_Member]):
    """Members that are all in this process."""

    def __init__(self, members: Iterable[_Member]) -> None:
        self.members = list(members)

    def start(self, method: Callable[..., _Result], arguments: Arguments) -> Finish[_Result]:
        """Begin to call a method of some members. Other processes set to work at once."""
        return partial(self._call_here, method, arguments)

    def call(self, method: Callable[..., _Result], arguments: Arguments) -> dict[int, _Result]:
        """Call a method of some members, and wait for the results."""
        return self.start(method, arguments)(lambda steps: None)

    def dismiss(self) -> None:
        """Let the members go, and free their memory, after the last call."""
        self.members.clear()

    def _call_here(
        self, method: Callable[..., _Result], arguments: Arguments, advance: Advance
    ) -> dict[int, _Result]:
        results = {}
        for index, own in arguments.items():
            results[index] = method(self.members[index], *own)
            advance(1)
        return results


class _ForkedTeam(Team[_Member]):
    """Members that are dealt out between copies of this process, which start at once."""

    def __init__(self, members: Iterable[_Member], size: int, in_background: bool) -> None:
        from multiprocessing import Pipe

        super().__init__(members)
        self.size = size
        self.children: dict[int, Connection] = {}
        for _ in range(size if in_background else size - 1):
            ours, theirs = Pipe()
            # Python 3.12 warns of NumPy's idle BLAS threads, which are made to survive a fork.
            with ignoring(DeprecationWarning):
                child = os.fork()
            if not child:
                for connection in (ours, *self.children.values()):
                    connection.close()
                self._serve(theirs, _NICENESS if in_background else 0)
            theirs.close()
            self.children[child] = ours

    def _serve(self, connection: "Connection", niceness: int) -> None:
        try:
            with suppress(OSError):
                os.nice(niceness)
            while True:
                method, arguments = connection.recv()
                # Results go last and together: a long message waits until the parent listens.
                try:
                    connection.send(self._call_here(method, arguments, connection.send))
                except Exception as error:
                    connection.send(error)
        finally:
            # The parent has closed the pipe or is gone. Its files and exit handlers are not ours.
            os._exit(0)

    def start(self, method: Callable[..., _Result], arguments: Arguments) -> Finish[_Result]:
        """Begin to call a method of some members, each always in the same process."""
        shares = [
            {index: own for index, own in arguments.items() if index % self.size == part}
            for part in range(self.size)
        ]
        busy = []
        for connection in self.children.values():
            if share := shares.pop(0):
                with _noticing_death():
                    connection.send((method, share))
                busy.append(connection)
        return partial(self._finish, method, shares[0] if shares else {}, busy)

    def _finish(
        self,
        method: Callable[..., _Result],
        ours: Arguments,
        busy: list["Connection"],
        advance: Advance,
    ) -> dict[int, _Result]:
        from multiprocessing.connection import wait

        results = self._call_here(method, ours, advance)
        while busy:
            connection = cast("Connection", wait(busy)[0])
            with _noticing_death():
                message = connection.recv()
            if isinstance(message, Exception):
                raise message
            if isinstance(message, int):
                advance(message)
            else:
                results |= message
                busy.remove(connection)
        return dict(sorted(results.items()))

    def dismiss(self) -> None:
        """Let the copies end, which they do while this process goes on."""
        super().dismiss()
        for connection in self.children.values():
            connection.close()

    def close(self) -> None:
        """End the copies, whatever they are doing, and wait until they are gone."""
        import signal

        self.dismiss()
        for child in self.children:
            with suppress(OSError):
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)


class _PooledTeam(Team[_Member]):
    """Members that are copied to fresh interpreters for each call, and so keep nothing."""

    def __init__(self, members: Iterable[_Member], submit: Callable[..., "Future[object]"]) -> None:
        super().__init__(members)
        self.submit = submit

    def start(self, method: Callable[..., _Result], arguments: Arguments) -> Finish[_Result]:
        """Begin to call a method of copies of some members."""
        futures = {
            index: self.submit(method, self.members[index], *own)
            for index, own in arguments.items()
        }

        def finish(advance: Advance) -> dict[int, _Result]:
            results = {}
            for index, future in futures.items():
                results[index] = cast(_Result, future.result())
                advance(1)
            return results

        return finish


def _one_blas_thread() -> AbstractContextManager[object]:
    """Hold NumPy's linear algebra to one thread, since its idle ones spin on the workers' cores."""
    if os.environ.get("OPENBLAS_NUM_THREADS") == "1":
        return nullcontext()
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> "ThreadpoolController":
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def _noticing_death() -> Iterator[None]:
    try:
        yield
    except (EOFError, ConnectionError):
        raise SLRError(
            "A worker process died, most likely for want of memory. Try --workers 1."
        ) from None


@contextmanager
def team_of(
    members: Iterable[_Member], size: int, in_background: bool = False
) -> Iterator[Team[_Member]]:
    """Spread members over ``size`` processes: forked where that is safe, or else started anew.

    This process is one of the forked team, unless it has other work and so asks for a team
    ``in_background``.
    """
    if size <= 1:
        yield Team(members)
    elif can_fork():
        with _one_blas_thread(), closing(_ForkedTeam(members, size, in_background)) as team:
            yield team
    else:
        from .processes import process_pool

        with process_pool(size, size) as pool:
            yield _PooledTeam(members, pool.submit)
