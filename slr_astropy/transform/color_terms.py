"""A camera's colour terms, and the file that keeps them."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import TypeAlias

import numpy as np

from ..errors import InputError
from ..io.files import existing_file, write_json
from ..support.stored import Stored, StoredView, check_version, plain
from ..support.types import PathLike
from .color_map import per_band

__all__ = ["ColorTerms"]

FORMAT_VERSION = 1
_KIND = "slr_astropy colour terms"
_NUMBERS = ("terms", "errors", "pivots", "airmass_terms", "airmass_errors", "correlations")


@dataclass(frozen=True, eq=False)
class ColorTerms(Mapping[str, float]):
    """Colour terms by band: ``terms["g"]`` is b_g.

    Each band follows ``m = m0 + a + (b + c X) (true colour - pivot)``.

    Parameters
    ----------
    terms, errors : mapping
        ``b`` and its error, by band.
    colors : mapping, optional
        The colour that each band's terms multiply, such as ``"g-r"``. By default the paper's.
    pivots : mapping, optional
        The colour at which each band's terms vanish.
    airmass_terms, airmass_errors : mapping, optional
        ``c`` and its error, by band.
    correlations : mapping, optional
        The correlation between the errors of ``b`` and ``c``, by band.
    chips : mapping, optional
        For a mosaic camera, each chip's own `ColorTerms`.
    meta : mapping, optional
        How the terms were measured.

    Examples
    --------
    >>> from slr_astropy import ColorTerms
    >>> ColorTerms({"g": -0.11}).write("terms.json")
    >>> ColorTerms.read("terms.json")["g"]
    -0.11
    """

    terms: Mapping[str, float]
    errors: Mapping[str, float] = field(default_factory=dict)
    colors: Mapping[str, str] = field(default_factory=dict)
    pivots: Mapping[str, float] = field(default_factory=dict)
    airmass_terms: Mapping[str, float] = field(default_factory=dict)
    airmass_errors: Mapping[str, float] = field(default_factory=dict)
    correlations: Mapping[str, float] = field(default_factory=dict)
    chips: Mapping[str, ColorTerms] = field(default_factory=dict)
    meta: StoredView = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        for name in _NUMBERS:
            for band, value in getattr(self, name).items():
                if not math.isfinite(value):
                    raise InputError(f"{name} is {value} for {band}. Give a finite number.")

    def __getitem__(self, band: str) -> float:
        return self.terms[band]

    def __iter__(self) -> Iterator[str]:
        return iter(self.terms)

    def __len__(self) -> int:
        return len(self.terms)

    def variance(self, band: str, airmass: float) -> float:
        """Give the variance of ``b + c X`` for one band.

        Parameters
        ----------
        band : str
            The band.
        airmass : float
            The airmass ``X``.
        """
        term, slope = self.errors.get(band, 0.0), self.airmass_errors.get(band, 0.0) * airmass
        return term**2 + slope**2 + 2 * self.correlations.get(band, 0.0) * term * slope

    def to_dict(self) -> Stored:
        """Give the terms as plain, versioned values."""
        values = {part.name: getattr(self, part.name) for part in fields(self)}
        values["chips"] = {name: chip.to_dict() for name, chip in self.chips.items()}
        return plain({"kind": _KIND, "format_version": FORMAT_VERSION, **values})

    @classmethod
    def from_dict(cls, stored: StoredView) -> ColorTerms:
        """Rebuild terms from `to_dict`."""
        check_version(stored.get("format_version"), FORMAT_VERSION, "The set of colour terms")
        values = {part.name: stored[part.name] for part in fields(cls) if part.name in stored}
        values["chips"] = {name: cls.from_dict(c) for name, c in stored.get("chips", {}).items()}
        for name in _NUMBERS:
            values[name] = {band: float(value) for band, value in values.get(name, {}).items()}
        return cls(**values)

    def write(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Save the terms as JSON, atomically.

        Parameters
        ----------
        path : str or path
            The file to write.
        overwrite : bool, optional
            Replace the file if it exists.
        """
        write_json(self.to_dict(), path, overwrite)

    @classmethod
    def read(cls, path: PathLike) -> ColorTerms:
        """Read terms saved by `write` or by ``slr color-terms``."""
        file = existing_file(path)
        try:
            stored = json.loads(file.read_bytes())
            if stored.get("kind") != _KIND:
                raise ValueError(f"its 'kind' is not {_KIND!r}")
            return cls.from_dict(stored)
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"{file}: cannot be read as colour terms ({error}). "
                "Make the file with 'slr color-terms' or ColorTerms.write."
            ) from error


#: `ColorTerms`, their file, a mapping by band, or one number for each band.
TermsLike: TypeAlias = ColorTerms | PathLike | StoredView | Sequence[float] | np.ndarray | None


def as_color_terms(terms: TermsLike, bands: Sequence[str]) -> ColorTerms:
    """Accept None, `ColorTerms`, their file, a mapping by band, or one number per band."""
    if isinstance(terms, ColorTerms):
        return terms
    if isinstance(terms, str | os.PathLike):
        return ColorTerms.read(terms)
    if isinstance(terms, Mapping):
        if "format_version" in terms:
            return ColorTerms.from_dict(terms)
        if unknown := [str(band) for band in terms if band not in bands]:
            raise InputError(
                f"There are colour terms for {', '.join(unknown)}, but the bands are "
                f"{', '.join(bands)}. Check the names."
            )
    if terms is None:
        return ColorTerms({})
    return ColorTerms(dict(zip(bands, per_band(terms, bands, "color_terms").tolist())))
