"""The package's exceptions and warnings."""

from importlib import import_module
from types import ModuleType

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
