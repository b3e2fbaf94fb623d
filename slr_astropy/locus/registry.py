"""From what a user writes for ``locus`` to a `StellarLocus`, and back."""

import os
from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from ..catalog.bands import canonical_band, sort_bands
from ..errors import InputError
from .core import StellarLocus

#: The systematic floor, in mag, of a locus that states none.
_UNKNOWN_FLOOR = 0.02


def as_locus(locus: Any) -> StellarLocus:
    """Accept a locus, a name, ``"a+b"``, a path, ``{band: name}``, or `describe_locus`'s output."""
    if isinstance(locus, StellarLocus):
        return locus
    if isinstance(locus, Mapping):
        if "format_version" in locus:
            return StellarLocus.from_dict(locus)
        return mix_loci({band: as_locus(source) for band, source in locus.items()})
    if not isinstance(locus, str | os.PathLike):
        raise InputError(f"A locus is a name, a path or a StellarLocus, not {locus!r}.")
    name = os.fspath(locus)
    if name not in StellarLocus.names():
        if Path(name).is_file():
            return StellarLocus.read(name)
        if "+" in name:
            parts = [as_locus(part) for part in name.split("+")]
            return mix_loci({band: part for part in reversed(parts) for band in part.bands})
    return StellarLocus.from_name(name)


def mix_loci(sources: Mapping[str, StellarLocus]) -> StellarLocus:
    """Take each band from its own locus; they must trace the same stars, point by point."""
    grids = {locus.meta.get("grid") for locus in sources.values()}
    if len(grids) != 1 or None in grids:
        raise InputError(
            "Only loci computed from the same spectra can be mixed: the built-in ones except "
            "covey2007, and those of StellarLocus.from_filters."
        )
    bands = sort_bands(list(sources))
    # Dust dims bluer bands more, which orders even bands whose names are unknown.
    dimming = {band: sources[band].select([band]).extinction.get(band, 0) for band in bands}
    bands = tuple(sorted(bands, key=lambda band: -dimming[band]))
    parts = [sources[band].select([band]) for band in bands]
    arrays = {
        name: np.hstack([getattr(part, name) for part in parts])
        for name in ("magnitudes", "jitter", "mode")
    }
    meta = {
        "grid": grids.pop(),
        "bands_from": {band: part.name for band, part in zip(bands, parts)},
        "systematic_floor": max(float(systematic_floor(part, "gr")[0]) for part in parts),
    }
    return StellarLocus(
        "+".join(dict.fromkeys(part.name for part in parts)),
        bands,
        density=parts[0].density,
        extinction={band: value for part in parts for band, value in part.extinction.items()},
        meta=meta,
        **arrays,
    )


def describe_locus(locus: StellarLocus) -> Any:
    """Give the name of a built-in locus, or all of any other, so that a run can be repeated."""
    built_in = locus.name in StellarLocus.names() and locus is StellarLocus.from_name(locus.name)
    return locus.name if built_in else locus.to_dict()


def systematic_floor(locus: StellarLocus, bands: Sequence[str]) -> np.ndarray:
    """Give the field-to-field error of κ in each adjacent colour, in mag."""
    stated = locus.meta.get("systematic_floor", _UNKNOWN_FLOOR)
    if not isinstance(stated, Mapping):
        return np.full(len(bands) - 1, stated)
    names = [canonical_band(band) for band in bands]
    return np.array([stated.get(f"{a}-{b}", _UNKNOWN_FLOOR) for a, b in pairwise(names)])
