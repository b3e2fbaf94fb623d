"""The ``slr`` command: arguments, messages and exit codes."""

import atexit
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from typing import NoReturn

from ..errors import FitCaution, SLRError, SLRWarning, UnreliableFitWarning
from ..support.progress import FILE_PROGRESS
from .parser import build_parser

__all__ = ["main"]

DONE, FAILED, UNRELIABLE, INTERRUPTED = 0, 1, 3, 130
#: Each command's module, which is loaded only when it is run.
_MODULE_OF = {
    "calibrate": "head_start",
    "color-terms": "color_terms",
    "redshift": "redshift",
    **dict.fromkeys(("demo", "loci"), "demo"),
    **dict.fromkeys(("batch", "survey", "watch"), "long_runs"),
}


def _show_warning(message: Warning | str, *details: object, **more: object) -> None:
    print(f"slr: warning: {message}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command; give 0 if done, 1 for bad input, 2 for bad usage and 3 if unreliable."""
    if sys.stderr is None:
        # It was closed. `print` would then write messages among the results.
        sys.stderr = open(os.devnull, "w")  # noqa: SIM115
    parsed = build_parser().parse_args(arguments)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    FILE_PROGRESS.set(not getattr(parsed, "quiet", False))
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        warnings.simplefilter("default", SLRWarning)
        # Each command's summary gives the reasons itself.
        warnings.simplefilter("ignore", UnreliableFitWarning)
        warnings.simplefilter("ignore", FitCaution)
        try:
            module = import_module(f"{__name__}.{_MODULE_OF[parsed.command]}")
            status = getattr(module, f"run_{parsed.command.replace('-', '_')}")(parsed)
            # A pipe that was closed must show here, and not as Python's own status at its end.
            print(end="", flush=True)
            return status
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return FAILED
        except (SLRError, OSError) as error:
            print(f"slr: error: {error}", file=sys.stderr)
            return FAILED
        except MemoryError:
            print("slr: error: out of memory. Split the input into smaller parts.", file=sys.stderr)
            return FAILED
        except KeyboardInterrupt:
            print("slr: interrupted; no output was left half written.", file=sys.stderr)
            return INTERRUPTED


def run_and_exit() -> NoReturn:
    """Be the ``slr`` program, which owns its process and so may start and end it quickly."""
    # The matrices are small, and the work is shared among processes instead.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Looking for cycles while the libraries load takes a tenth of a short run.
    gc.set_threshold(200_000)
    # Exit handlers run last to first, so this one runs after those of the libraries.
    statuses: list[int] = []
    atexit.register(_end_at_once, statuses)
    status = main()
    statuses.append(status)
    sys.exit(status)


def _end_at_once(statuses: list[int]) -> None:
    """End a command that gave its status, and spare the twentieth of a run that unloading takes."""
    # If its words cannot be delivered, Python's own ending says so.
    with suppress(OSError, ValueError, AttributeError):
        sys.stdout.flush()
        sys.stderr.flush()
        if statuses:
            os._exit(statuses[0])
