"""Progress bars for long steps."""

from typing import Any


def progress_bar(total: int, label: str, show: bool) -> Any:
    """Give a tqdm bar that clears itself, and appears only when asked for and on a terminal."""
    from tqdm import tqdm

    return tqdm(total=total, desc=label, leave=False, disable=None if show else True)
