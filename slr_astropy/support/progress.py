"""Progress bars for long steps."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

#: Whether the reading and writing of files shows progress. The command sets it.
FILE_PROGRESS = ContextVar("file_progress", default=False)
#: A bar appears only once its step has taken this many seconds.
_PATIENCE = 1.0


@contextmanager
def progress_bar(total: int | None, label: str, show: bool) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances a bar, which appears only on request and on a terminal."""
    if not (show and sys.stderr is not None and sys.stderr.isatty()):
        yield lambda steps: None
        return

    from tqdm import tqdm

    # tqdm's monitoring thread would make it unsafe to fork workers later.
    tqdm.monitor_interval = 0
    with tqdm(
        total=total,
        desc=label,
        leave=False,
        delay=_PATIENCE,
        unit_scale=total is None or total > 9999,
    ) as bar:
        yield bar.update
