"""The settings of source extraction."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from ..errors import InputError
from ..support.plain import Stored
from ..support.types import PixelMap, is_path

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
    weight: PixelMap = None
    variance: PixelMap = None
    sigma: PixelMap = None
    mask: PixelMap = None
    threshold: float = 5.0
    photometry: str = "aperture"
    #: Which plane of a cube to read.
    plane: int | None = None
    #: Whether stars get a Kron flux of their own, and not just their total flux again.
    kron_of_stars: bool = False

    def __post_init__(self) -> None:
        check_photometry(self.photometry)
        for name in ("gain", "saturation", "threshold"):
            value = getattr(self, name)
            if value is not None and not value > 0:
                raise InputError(f"{name} must be positive, not {value}.")
        if self.weight is not None and self.variance is not None:
            raise InputError("Give a weight image or a variance image, not both.")

    def files(self) -> list[Path]:
        """List the files of weights, variances and masks."""
        maps = [getattr(self, role) for role in MAP_ROLES]
        return [Path(own) for own in maps if is_path(own)]


@dataclass(frozen=True, kw_only=True)
class ImageSettings:
    """How to read and measure a field's images: each setting for all of them, or by band."""

    filter_names: Mapping[str, str] | None = None
    hdu: int | str | Mapping[str, int | str] | None = None
    gain: float | Mapping[str, float] | None = None
    saturation: float | Mapping[str, float] | None = None
    weight: PixelMap | Mapping[str, PixelMap] = None
    variance: PixelMap | Mapping[str, PixelMap] = None
    sigma: PixelMap | Mapping[str, PixelMap] = None
    mask: PixelMap | Mapping[str, PixelMap] = None
    threshold: float | Mapping[str, float] | None = None
    photometry: str | None = None

    def __post_init__(self) -> None:
        check_photometry(self.photometry or "aperture")

    def given(self) -> list[str]:
        """Name the settings that were given, and that mean nothing for a table."""
        return [name for name, value in vars(self).items() if value is not None and name != "hdu"]

    def for_image(self, band: str | None, likely_band: str | None) -> ImageOptions:
        """Give one image's options, from its given band or else the one that its name suggests."""
        chosen: Stored = {}
        for name, value in vars(self).items():
            if isinstance(value, Mapping) and name != "filter_names":
                if not (band or likely_band):
                    raise InputError(
                        f"{name} is given by band, so give the images by band too, as in "
                        "g=first.fits ({'g': 'first.fits'})."
                    )
                value = value.get(band or likely_band)
            if value is not None:
                chosen[name] = value
        return ImageOptions(band=band, **chosen)


def check_photometry(kind: str) -> None:
    """Refuse a kind of photometry that there is not."""
    if kind not in ("aperture", "psf"):
        raise InputError(f"There is no photometry {kind!r}. Use aperture or psf.")
