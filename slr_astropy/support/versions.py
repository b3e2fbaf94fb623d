"""The versions of the software, and of stored formats."""

import platform
from functools import cache

from .. import __version__
from ..errors import InputError


@cache
def software_versions() -> dict[str, str]:
    """Give the versions of all that affects a result."""
    from importlib.metadata import version

    libraries = {name: version(name) for name in ("astropy", "numpy", "scipy", "sep")}
    return {"slr_astropy": __version__, "python": platform.python_version(), **libraries}


def check_version(stored: object, newest: int, what: str) -> None:
    """Refuse a stored format that this release does not know."""
    if not isinstance(stored, int) or not 1 <= stored <= newest:
        raise InputError(
            f"{what} has format version {stored!r}, and this release reads up to {newest}. "
            "Upgrade slr_astropy, or check that it wrote this file."
        )
