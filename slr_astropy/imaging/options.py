"""The settings of source extraction."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..errors import InputError

#: The images that may accompany a science image.
MAP_ROLES = ("weight", "variance", "sigma", "mask")


@dataclass(frozen=True, kw_only=True)
class ImageOptions:
    """How to read and measure one image; `~slr_astropy.extract_sources` describes each."""

    band: str | None = None
    filter_names: Mapping[str, str] | None = None
    hdu: int | str | None = None
    gain: float | None = None
    saturation: float | None = None
    weight: Any = None
    variance: Any = None
    sigma: Any = None
    mask: Any = None
    threshold: float = 5.0

    def __post_init__(self) -> None:
        for name in ("gain", "saturation", "threshold"):
            value = getattr(self, name)
            if value is not None and not value > 0:
                raise InputError(f"{name} must be positive, not {value}.")
        if self.weight is not None and self.variance is not None:
            raise InputError("Give a weight image or a variance image, not both.")
