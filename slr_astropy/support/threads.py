"""Work through blocks on every core, where NumPy or pyarrow lets go of the interpreter's lock."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from .team import usable_cores

_Block = TypeVar("_Block")
_Result = TypeVar("_Result")
#: Fewer blocks are not worth starting threads for, and more threads only wait for the lock.
_FEWEST_BLOCKS, _MOST_THREADS = 16, 4


def map_blocks(
    function: Callable[[_Block], _Result], blocks: Sequence[_Block]
) -> Iterator[_Result]:
    """Yield each block's result in order, keeping only a few in memory."""
    size = min(usable_cores(), _MOST_THREADS)
    if len(blocks) < _FEWEST_BLOCKS or size == 1:
        yield from map(function, blocks)
        return

    from concurrent.futures import Future, ThreadPoolExecutor

    with ThreadPoolExecutor(size) as pool:
        running: deque[Future[_Result]] = deque()
        for block in blocks:
            running.append(pool.submit(function, block))
            if len(running) > size:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
