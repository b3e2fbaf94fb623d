"""The package's exceptions and warnings."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from types import ModuleType
from typing import cast

__all__ = [
    "FitCaution",
    "InputError",
    "SLRError",
    "SLRWarning",
    "TooFewStarsError",
    "UnreliableFitWarning",
]


class SLRError(Exception):
    """Base of every error that this package raises on purpose."""


class InputError(SLRError, ValueError):
    """A file, table or option cannot be used as given."""


class TooFewStarsError(SLRError):
    """Too few usable stars are left to compute anything."""


class UnmeasurableError(InputError):
    """An image is sound as a file, but holds nothing that can be measured or placed."""


class WriteError(SLRError):
    """An output could not be written; it may work later."""


class SLRWarning(UserWarning):
    """Base of every warning that this package gives."""


class UnreliableFitWarning(SLRWarning):
    """A result was computed, but the data cannot support it."""


class FitCaution(SLRWarning):
    """Something to bear in mind about a result that may well be right."""


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or raise an error that names its extra."""
    try:
        return import_module(module)
    except ImportError as error:
        raise SLRError(
            f"{purpose} needs {module.split('.')[0]}, which is not installed. Install the "
            f"'{extra}' extra, slr_astropy[{extra}]: in a checkout, pip install '.[{extra}]'."
        ) from error


@contextmanager
def naming_source(name: str | None) -> Iterator[None]:
    """Put a file's name in front of any error about its content."""
    try:
        yield
    except SLRError as error:
        if name and not str(error).startswith(name):
            error.args = (f"{name}: {error}",)
        raise


@contextmanager
def ignoring(*categories: type[Warning]) -> Iterator[None]:
    """Ignore some of a library's warnings for a while.

    `warnings.catch_warnings` swaps the whole list of filters, so two threads that overlap in it
    leave one's filters in force for good. This adds and removes its own entries only.
    """
    entries = [("ignore", None, category, None, 0) for category in categories]
    filters = cast(list[object], warnings.filters)
    filters[:0] = entries
    try:
        yield
    finally:
        for entry in entries:
            with suppress(ValueError):
                filters.remove(entry)
