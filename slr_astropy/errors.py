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
    """Base of every error that this package raises on purpose.

    Examples
    --------
    >>> from slr_astropy import SLRError, calibrate_catalog
    >>> from slr_astropy.simulate import simulate_catalog
    >>> try:
    ...     calibrate_catalog(simulate_catalog(), locus="no such camera")
    ... except SLRError:
    ...     print("The options must be corrected.")
    The options must be corrected.
    """


class InputError(SLRError, ValueError):
    """A file, table or option cannot be used as given.

    Examples
    --------
    >>> from slr_astropy import InputError, read_catalog
    >>> try:
    ...     read_catalog("absent.fits")
    ... except InputError as error:
    ...     print("absent.fits" in str(error))
    True
    """


class TooFewStarsError(SLRError):
    """Too few usable stars are left to compute anything.

    Examples
    --------
    >>> from slr_astropy import TooFewStarsError, calibrate_catalog
    >>> from slr_astropy.simulate import simulate_catalog
    >>> try:
    ...     calibrate_catalog(simulate_catalog(3))
    ... except TooFewStarsError:
    ...     print("Three stars are not enough.")
    Three stars are not enough.
    """


class BadCellError(InputError):
    """A cell that should hold a number holds the ``text`` of something else."""

    text = ""
    #: Counted from zero.
    row = 0


class UnmeasurableError(InputError):
    """An image is sound as a file, but holds nothing that can be measured or placed."""


class WriteError(SLRError):
    """An output could not be written; it may work later."""


class SLRWarning(UserWarning):
    """Base of every warning that this package gives.

    Examples
    --------
    >>> import warnings
    >>> from slr_astropy import SLRWarning, calibrate_catalog
    >>> from slr_astropy.simulate import simulate_catalog
    >>> with warnings.catch_warnings(action="ignore", category=SLRWarning):
    ...     table = calibrate_catalog(simulate_catalog(6))
    >>> table.meta["slr"]["reliable"]
    False
    """


class UnreliableFitWarning(SLRWarning):
    """A result was computed, but the data cannot support it.

    Examples
    --------
    >>> import warnings
    >>> from slr_astropy import UnreliableFitWarning, calibrate_catalog
    >>> from slr_astropy.simulate import simulate_catalog
    >>> with warnings.catch_warnings(action="ignore"):
    ...     warnings.simplefilter("error", UnreliableFitWarning)
    ...     try:
    ...         calibrate_catalog(simulate_catalog(6))
    ...     except UnreliableFitWarning:
    ...         print("This field cannot be trusted.")
    This field cannot be trusted.
    """


class FitCaution(SLRWarning):
    """Something to bear in mind about a result that may well be right.

    Examples
    --------
    >>> import warnings
    >>> from slr_astropy import FitCaution, calibrate_catalog
    >>> from slr_astropy.simulate import simulate_catalog
    >>> with warnings.catch_warnings(action="ignore", category=FitCaution):
    ...     table = calibrate_catalog(simulate_catalog(), fixed={"g-r": 0, "r-i": 0, "i-z": 0})
    >>> table.meta["slr"]["cautions"]
    ['nothing fitted: all of kappa was held, so no star has checked it.']
    """


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or raise an error that names its extra.

    Parameters
    ----------
    module, extra
        The module, and the package's extra that installs it.
    purpose
        What needs it, to begin the message with.
    """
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
