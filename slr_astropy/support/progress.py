"""Progress bars for long steps."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(total: int, label: str, show: bool) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances a bar, which appears only on request and on a terminal."""
    if not (show and sys.stderr.isatty()):
        yield lambda steps: None
        return
    from tqdm import tqdm

    with tqdm(total=total, desc=label, leave=False) as bar:
        yield bar.update
