"""Handle large arrays so that the work, and not the fetching of memory, takes the time."""

import math
import mmap
import sys
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from numpy.typing import DTypeLike

#: A strip of this many pixels, and a few arrays like it, stay in the processor's cache.
_STRIP_PIXELS = 2**16
_HUGE_PAGE = 2**21


def fresh_zeros(shape: tuple[int, ...], dtype: DTypeLike = "f4") -> np.ndarray:
    """Give an array of zeros in memory that this process has not used before.

    After a fork, Linux copies used memory page by page as it is written, which takes ten times
    as long as clearing new memory does.
    """
    size = math.prod(shape)
    pages = math.ceil(size * np.dtype(dtype).itemsize / _HUGE_PAGE)
    if sys.platform != "linux" or pages <= 1:
        return np.zeros(shape, dtype)
    try:
        memory = mmap.mmap(-1, pages * _HUGE_PAGE, flags=mmap.MAP_PRIVATE)
    except OSError as error:
        raise MemoryError from error
    with suppress(OSError, AttributeError):
        memory.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(memory, dtype, size).reshape(shape)


def strips(shape: tuple[int, ...], pixels: int = _STRIP_PIXELS) -> Iterator[slice]:
    """Yield the rows of an image, or of a table, in strips that fit the cache."""
    step = max(1, pixels // shape[1])
    for start in range(0, shape[0], step):
        yield slice(start, min(start + step, shape[0]))
