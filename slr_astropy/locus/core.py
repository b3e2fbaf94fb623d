"""The stellar locus: a curve through colour space, with its width and density."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Column, Table

from ..catalog.bands import canonical_band, color_names, difference_matrix, parse_bands
from ..catalog.files import PathLike, atomic_output, check_version, existing_file
from ..catalog.provenance import plain
from ..catalog.text import read_text
from ..errors import InputError

__all__ = ["StellarLocus"]

FORMAT_VERSION = 1
DATA_FOLDER = Path(__file__).with_name("data")
_PER_BAND = ("magnitudes", "jitter", "mode")


@dataclass(frozen=True, eq=False, repr=False)
class StellarLocus:
    """The colours of main-sequence stars, from blue to red, in one filter system.

    Get one with `from_name`, `from_filters`, `from_stars` or `read`. It is immutable.

    Parameters
    ----------
    name : str
        What the locus is called in messages and provenance.
    bands : tuple of str
        The bands, blue to red.
    magnitudes : `numpy.ndarray`
        Shape (points, bands). Only differences within a row matter.
    jitter : `numpy.ndarray`
        Shape (points, bands). The intrinsic scatter that is independent in each band.
    mode : `numpy.ndarray`
        Shape (points, bands). The 1σ displacement that moves all bands together,
        mostly through metallicity.
    density : `numpy.ndarray`
        The share of a typical field's stars at each point.
    extinction : mapping
        A/E(B-V) of each band, for the Schlegel, Finkbeiner & Davis (1998) E(B-V).
    meta : mapping
        Sources, method and other notes.

    Examples
    --------
    >>> from slr_astropy import StellarLocus
    >>> StellarLocus.from_name("covey2007").select("gri").color_names
    ['g-r', 'r-i']
    """

    name: str
    bands: tuple[str, ...]
    magnitudes: np.ndarray
    jitter: np.ndarray
    mode: np.ndarray
    density: np.ndarray
    extinction: Mapping[str, float] = field(default_factory=dict)
    meta: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "bands", parse_bands(self.bands))
        points = len(self.density)
        for name in (*_PER_BAND, "density"):
            array = np.array(getattr(self, name), dtype=float)
            shape = (points,) if name == "density" else (points, len(self.bands))
            if array.shape != shape or points < 5 or not np.isfinite(array).all():
                raise InputError(
                    f"The locus {self.name!r} needs finite {name} of shape {shape}, "
                    "with five points or more."
                )
            array.flags.writeable = False
            object.__setattr__(self, name, array)

    def __repr__(self) -> str:
        return f"<StellarLocus {self.name!r}: {' '.join(self.bands)}, {len(self.density)} points>"

    @property
    def color_names(self) -> list[str]:
        """The names of the adjacent colours."""
        return color_names(self.bands)

    @property
    def colors(self) -> np.ndarray:
        """The adjacent colours at each point, in mag."""
        return -np.diff(self.magnitudes, axis=1)

    @property
    def covariance(self) -> np.ndarray:
        """The intrinsic covariance of the adjacent colours at each point, in mag²."""
        difference = difference_matrix(len(self.bands))
        shift = self.mode @ difference.T
        independent = (difference * self.jitter[:, None, :] ** 2) @ difference.T
        return independent + shift[:, :, None] * shift[:, None, :]

    @property
    def widths(self) -> np.ndarray:
        """The intrinsic standard deviation of each adjacent colour at each point, in mag."""
        return np.sqrt(np.diagonal(self.covariance, axis1=1, axis2=2))

    def index(self, band: str) -> int:
        """Give the position of a band, under any of its usual spellings."""
        for spell in (str, canonical_band):
            spelled = [spell(own) for own in self.bands]
            if spell(band) in spelled:
                return spelled.index(spell(band))
        raise InputError(
            f"The locus {self.name!r} has no band {band!r}, only {', '.join(self.bands)}. "
            "Choose other bands, or another locus with --locus (locus=...)."
        )

    def select(self, bands: str | Sequence[str]) -> "StellarLocus":
        """Give the locus in some of its bands, which must run from blue to red."""
        names = parse_bands(bands)
        columns = [self.index(band) for band in names]
        if columns != sorted(set(columns)):
            order = ", ".join(name for _, name in sorted(zip(columns, names)))
            raise InputError(f"The bands must run from blue to red: give them as {order}.")
        own = {name: self.bands[column] for name, column in zip(names, columns)}
        return replace(
            self,
            bands=names,
            extinction={n: self.extinction[b] for n, b in own.items() if b in self.extinction},
            **{name: getattr(self, name)[:, columns] for name in _PER_BAND},
        )

    @classmethod
    def from_name(cls, name: str) -> "StellarLocus":
        """Give a built-in locus; `names` lists them."""
        if name not in cls.names():
            raise InputError(
                f"There is no locus {name!r}. Choose one of {', '.join(cls.names())}, "
                "or give the path of a saved locus."
            )
        return _built_in(name)

    @classmethod
    def from_filters(
        cls,
        filters: Any,
        *,
        system: str | Mapping[str, str] = "AB",
        name: str = "custom",
        with_2mass: bool = True,
    ) -> "StellarLocus":
        """Compute the locus, with its widths, for any filters between 0.3 and 2.4 µm.

        Parameters
        ----------
        filters : mapping or sequence
            By band: a speclite filter or its name, a file of two columns (wavelength in Å, nm or
            µm, and response per photon), or a pair of arrays. In a sequence, the last word of
            each name is the band. Curves should include the optics, detector and atmosphere.
        system : {"AB", "Vega"} or mapping, optional
            The magnitude system, for all bands or by band.
        name : str, optional
            What to call the locus.
        with_2mass : bool, optional
            Add 2MASS's J, H and K, for use as an anchor.
        """
        from .synthetic import locus_from_filters

        return locus_from_filters(filters, system, name, with_2mass)

    @classmethod
    def from_stars(
        cls,
        table: Any,
        *,
        bands: str | Sequence[str] = "griz",
        name: str = "custom",
        ebv: Any = None,
        extinction: Mapping[str, float] | None = None,
        columns: Mapping[str, str] | None = None,
    ) -> "StellarLocus":
        """Fit a locus to 200 or more calibrated stars, with their noise taken out.

        Parameters
        ----------
        table : `~astropy.table.Table`
            Calibrated magnitudes, with no colour selection, at high Galactic latitude.
        bands : str or sequence of str, optional
            Three or more, blue to red.
        name : str, optional
            What to call the locus.
        ebv : str or float, optional
            The E(B-V) to remove: a column or a number. Leave it out for dereddened stars.
        extinction : mapping, optional
            A/E(B-V) by band; by default that of the SDSS band of the same name.
        columns : mapping, optional
            The table's names for ``g``, ``g_err``, ``is_star``, ...
        """
        from .empirical import fit_table

        names, usual = parse_bands(bands), _built_in("sdss").extinction
        known = extinction or {band: usual[band] for band in names if band in usual}
        curve, count = fit_table(table, names, ebv, known, columns)
        meta = {"method": f"StellarLocus.from_stars, on {count} stars"}
        return cls(name, names, *curve, extinction=dict(known), meta=meta)

    def convert(self, calibrated: Any, to: Any, *, bands: Any = None) -> Any:
        """Convert stars' calibrated colours from this locus's system to another.

        Parameters
        ----------
        calibrated : `~astropy.table.Table`
            The output of a calibration with this locus.
        to : str or `StellarLocus`
            The other system.
        bands : str or sequence of str, optional
            The bands wanted; by default those of the calibration.

        Returns
        -------
        `~astropy.table.QTable`
            ``g_r``, ``g_r_err``, ... row by row. Errors include the conversion's scatter. Galaxies
            and objects off the locus are NaN: it holds for dwarf stars only.
        """
        from .conversion import convert_colors
        from .registry import as_locus

        own = calibrated.meta.get("slr", {}).get("bands", self.bands)
        return convert_colors(calibrated, self.select(own), as_locus(to).select(bands or own))

    @staticmethod
    def names() -> tuple[str, ...]:
        """List the built-in loci."""
        return _built_in_names()

    def to_dict(self) -> dict[str, Any]:
        """Give the locus as plain, versioned values."""
        values = {part.name: getattr(self, part.name) for part in fields(self)}
        return plain({"format_version": FORMAT_VERSION, **values})

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "StellarLocus":
        """Rebuild a locus from `to_dict`."""
        check_version(stored.get("format_version"), FORMAT_VERSION, "The locus")
        return cls(**{part.name: stored[part.name] for part in fields(cls)})

    def write(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Save the locus as ECSV, atomically."""
        header = self.to_dict()
        table = Table({"density": header.pop("density")})
        for name in _PER_BAND:
            for band, values in zip(self.bands, np.transpose(header.pop(name))):
                table[f"{name}_{band}"] = Column(values, unit="mag")
        table.meta["slr_locus"] = header
        with atomic_output(path, overwrite) as temporary:
            table.write(temporary, format="ascii.ecsv")

    @classmethod
    def read(cls, path: PathLike) -> "StellarLocus":
        """Read a locus saved by `write`."""
        file = existing_file(path)
        try:
            table = Table.read(read_text(file).splitlines(), format="ascii.ecsv")
            header = dict(table.meta["slr_locus"], density=table["density"])
            for name in _PER_BAND:
                header[name] = np.column_stack([table[f"{name}_{b}"] for b in header["bands"]])
            return cls.from_dict(header)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"{file}: cannot be read as a stellar locus ({error}). "
                "Make the file with StellarLocus.write."
            ) from error


@cache
def _built_in_names() -> tuple[str, ...]:
    return tuple(sorted(path.stem for path in DATA_FOLDER.glob("*.ecsv")))


@cache
def _built_in(name: str) -> StellarLocus:
    return StellarLocus.read(DATA_FOLDER / f"{name}.ecsv")
