"""Plain values, which JSON and YAML both keep unchanged, and the versions of what is stored."""

import hashlib
import json
import math
import platform
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np

from .. import __version__
from ..errors import InputError

#: A document as JSON gives it. Its reader checks it, and turns it into a typed object.
Stored: TypeAlias = dict[str, Any]
StoredView: TypeAlias = Mapping[str, Any]
_Value = TypeVar("_Value")


def plain(value: _Value) -> _Value:
    """Copy a nested value, with arrays and tuples as lists and NaN as None."""
    return cast(_Value, _copied(value))


def _copied(value: object) -> object:
    if value is None or type(value) in (bool, int, str):
        return value
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if isinstance(value, list | tuple):
        return [_copied(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return _copied(np.asarray(value).tolist())
    if isinstance(value, Mapping):
        return {str(key): _copied(item) for key, item in value.items()}
    return int(value) if isinstance(value, int) else str(value)


def digest(value: object) -> str:
    """Give a short name for any plain value."""
    return hashlib.sha256(json.dumps(plain(value), sort_keys=True).encode()).hexdigest()[:16]


@cache
def software_versions() -> dict[str, str]:
    """Give the versions of all that affects a result."""
    from importlib.metadata import version

    libraries = {name: version(name) for name in ("astropy", "numpy", "scipy", "sep")}
    return {
        "slr_astropy": __version__,
        "curves": _curves_version(),
        "python": platform.python_version(),
        **libraries,
    }


def _curves_version() -> str:
    """Give a checksum of the package's loci, spectra and relations, which changes whenever one does."""
    checksum = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].glob("*/data/**/*.*")):
        # Git may change the ends of a text file's lines.
        checksum.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return checksum.hexdigest()[:12]


def check_version(stored: object, newest: int, what: str) -> None:
    """Refuse a stored format that this release does not know."""
    if not isinstance(stored, int) or not 1 <= stored <= newest:
        raise InputError(
            f"{what} has format version {stored!r}, and this release reads up to {newest}. "
            "Upgrade slr_astropy, or check that it wrote this file."
        )
