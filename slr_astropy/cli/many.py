"""What ``slr batch`` and ``slr survey`` share."""

from __future__ import annotations

import sys
from argparse import Namespace
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

from ..errors import require
from ..plotting import plot_kappa_map, save_figure
from ..support.types import Catalog
from ..survey.running import ExecutorLike
from . import DONE, FAILED, UNRELIABLE

_MOST_LISTED = 20


def connect(arguments: Namespace) -> AbstractContextManager[ExecutorLike]:
    """Give a client of the Dask cluster that was asked for, or None."""
    if not arguments.scheduler:
        return nullcontext()
    return require("distributed", "dask", "--scheduler").Client(arguments.scheduler, timeout=20)


def finish(summary: Catalog, kind: str, arguments: Namespace) -> int:
    """Draw the map, report what went wrong, and give the exit status."""
    folder = Path(arguments.output).expanduser()
    save_figure(plot_kappa_map(summary), folder / "kappa.png", overwrite=True)
    bad = summary[~summary["reliable"]]
    for row in bad[:_MOST_LISTED]:
        print(f"UNRELIABLE, {kind} {row[kind]}: {row['problems']}", file=sys.stderr)
    if not arguments.quiet:
        borrowed = f", {summary['borrowed'].sum()} borrowed from a parent" if kind == "tile" else ""
        print(f"{len(summary)} {kind}s, {len(summary) - len(bad)} reliable{borrowed}.")
        print(f"Wrote the catalogues, {kind}s.ecsv and kappa.png in {folder}")
    if not summary["n_stars"].any():
        return FAILED
    return UNRELIABLE if len(bad) else DONE
