"""Plain values, which JSON and YAML both keep unchanged."""

import hashlib
import json
import math
from collections.abc import Mapping
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np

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
