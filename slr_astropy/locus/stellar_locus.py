"""The stellar locus: a curve through colour space, with its width and density."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cache, lru_cache
from pathlib import Path
from typing import TypeAlias, cast

import numpy as np
from astropy.table import Column, Table

from ..columns.bands import (
    TWOMASS_BANDS,
    canonical_band,
    color_names,
    find_band,
    parse_bands,
    sort_bands,
)
from ..errors import InputError
from ..io.files import atomic_output, existing_file
from ..io.text import read_text
from ..support.stored import Stored, StoredView, check_version, plain
from ..support.types import Bands, Catalog, PathLike, TableLike, is_path
from .curve import DATA_FOLDER, Curve
from .population import Population, between_knots, population_at
from .synthetic import Filters, locus_from_filters

__all__ = ["StellarLocus"]

FORMAT_VERSION = 1
#: The grid of points that computed loci share. The earlier one, from F to mid-M stars, lies within it.
GRID, COMMON_GRID = "sdss-2", "sdss-1"
#: How many points `GRID` adds for hot stars and for late M dwarfs.
ENDS = (36, 24)
#: For UBVRI from Blanton & Roweis (2007), and for 2MASS from the fluxes of Cohen et al. (2003).
_VEGA_TO_AB = {
    "U": 0.79,
    "B": -0.09,
    "V": 0.02,
    "R": 0.21,
    "I": 0.45,
    "J": 0.894,
    "H": 1.374,
    "K": 1.840,
}
PER_BAND = ("magnitudes", "jitter", "mode")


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
        The share of a typical field's stars at each point. It is zero for hot stars and late M
        dwarfs, which only a fit to a reference uses.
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
    meta: StoredView = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "bands", parse_bands(self.bands))
        points = len(self.density)
        for name in (*PER_BAND, "density"):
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
        return self.curve.covariance

    @property
    def widths(self) -> np.ndarray:
        """The intrinsic standard deviation of each adjacent colour at each point, in mag."""
        return np.sqrt(np.diagonal(self.covariance, axis1=1, axis2=2))

    def index(self, band: str) -> int:
        """Give the position of a band, under any of its usual spellings."""
        position = find_band(band, self.bands)
        if position is None:
            raise InputError(
                f"The locus {self.name!r} has no band {band!r}, only {', '.join(self.bands)}. "
                "Choose other bands, or another locus with --locus (locus=...)."
            )
        return position

    def select(self, bands: str | Sequence[str]) -> StellarLocus:
        """Give the locus in some of its bands, which must run from blue to red."""
        names = parse_bands(bands)
        if names == self.bands:
            return self
        columns = [self.index(band) for band in names]
        if columns != sorted(set(columns)):
            order = ", ".join(name for _, name in sorted(zip(columns, names)))
            raise InputError(f"The bands must run from blue to red: give them as {order}.")
        renamed = {name: self.bands[column] for name, column in zip(names, columns)}
        return replace(
            self,
            bands=names,
            extinction={n: self.extinction[b] for n, b in renamed.items() if b in self.extinction},
            **{name: getattr(self, name)[:, columns] for name in PER_BAND},
        )

    @classmethod
    def from_name(cls, name: str) -> StellarLocus:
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
        filters: Filters,
        *,
        system: str | Mapping[str, str] | None = None,
        name: str = "custom",
        with_2mass: bool = True,
    ) -> StellarLocus:
        """Compute the locus, with its widths, for any filters between 0.3 and 2.4 µm.

        Parameters
        ----------
        filters : mapping or sequence
            By band: a speclite filter or its name, a file of two columns (wavelength in Å, nm or
            µm, and response per photon), or a pair of arrays. In a sequence, the last word of
            each name is the band. Curves should include the optics, detector and atmosphere.
        system : {"AB", "Vega"} or mapping, optional
            The magnitude system, for all bands or by band. By default J, H and K are on Vega, as
            2MASS is, and all other bands on AB.
        name : str, optional
            What to call the locus.
        with_2mass : bool, optional
            Add 2MASS's J, H and K, for use as an anchor.
        """
        sdss = _built_in("sdss")
        made = locus_from_filters(filters, system, with_2mass, sdss.to_dict())
        return cls(name, made.bands, *made.curve, extinction=made.extinction, meta=made.meta)

    @classmethod
    def from_stars(
        cls,
        table: TableLike,
        *,
        bands: str | Sequence[str] = "griz",
        name: str = "custom",
        ebv: float | str | None = None,
        extinction: Mapping[str, float] | None = None,
        columns: Mapping[str, str] | None = None,
    ) -> StellarLocus:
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

    def convert(self, calibrated: Table, to: LocusLike, *, bands: Bands | None = None) -> Catalog:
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
        from .conversion import calibrated_bands, convert_colors

        source = with_ends(self).select(calibrated_bands(calibrated, self.bands))
        target = with_ends(as_locus(to)).select(bands or source.bands)
        if source.meta.get("grid") is None or source.meta.get("grid") != target.meta.get("grid"):
            raise InputError(
                f"The loci {source.name} and {target.name} do not trace the same stars. Use "
                "built-in ones other than covey2007, or those of StellarLocus.from_filters."
            )
        converted = convert_colors(
            calibrated, source.bands, source.curve, target.bands, target.curve
        )
        converted.meta = {"converted_from": source.name, "system": target.name}
        return converted

    @staticmethod
    def names() -> tuple[str, ...]:
        """List the built-in loci."""
        return built_in_names()

    def to_dict(self) -> Stored:
        """Give the locus as plain, versioned values."""
        values = {part.name: getattr(self, part.name) for part in fields(self)}
        return plain({"format_version": FORMAT_VERSION, **values})

    @classmethod
    def from_dict(cls, stored: StoredView) -> StellarLocus:
        """Rebuild a locus from `to_dict`."""
        check_version(stored.get("format_version"), FORMAT_VERSION, "The locus")
        return cls(**{part.name: stored[part.name] for part in fields(cls)})

    def write(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Save the locus as ECSV, atomically.

        Parameters
        ----------
        path : str or path
            The file to write.
        overwrite : bool, optional
            Replace the file if it exists.
        """
        write_locus(self.to_dict(), path, overwrite)

    @classmethod
    def read(cls, path: PathLike) -> StellarLocus:
        """Read a locus saved by `write`."""
        file = existing_file(path)
        try:
            return cls.from_dict(read_locus(file))
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"{file}: cannot be read as a stellar locus ({error}). "
                "Make the file with StellarLocus.write."
            ) from error

    @property
    def curve(self) -> Curve:
        """The arrays alone."""
        return Curve(self.magnitudes, self.jitter, self.mode, self.density)

    def has(self, bands: Iterable[str]) -> bool:
        """Tell whether the locus has all of these bands."""
        return all(find_band(band, self.bands) is not None for band in bands)

    @property
    def wavelengths(self) -> np.ndarray | None:
        """Each band's mean wavelength in Å, if the locus records them."""
        known = self.meta.get("wavelengths", {})
        places = [find_band(band, list(known)) for band in self.bands]
        if None in places:
            return None
        return np.array(list(known.values()))[cast(list[int], places)]

    @property
    def population(self) -> Population | None:
        """How the locus changes with magnitude and direction; None if it is not known to."""
        wavelengths = self.wavelengths if self.meta.get("follows_population") else None
        if wavelengths is None:
            return None
        population = population_at(tuple(wavelengths.tolist()))
        return population.padded(ENDS) if self.meta.get("grid") == GRID else population

    def is_vega(self, band: str) -> bool:
        """Tell whether a band's magnitudes are on the Vega system, and not on AB."""
        if find_band(band, self.meta.get("vega_bands", ())) is not None:
            return True
        return (
            canonical_band(band) in TWOMASS_BANDS
            and find_band(band, self.meta.get("ab_bands", ())) is None
        )

    def vega_to_ab(self, band: str) -> float:
        """Give what is added to a band's Vega magnitudes to put them on AB."""
        known = {**_VEGA_TO_AB, **self.meta.get("vega_to_ab", {})}
        place = find_band(band, list(known))
        if place is None:
            raise InputError(
                f"The AB offset of {band} is not known. Give that band on the locus's own system."
            )
        return float(list(known.values())[place])


@cache
def _built_in(name: str) -> StellarLocus:
    return StellarLocus.from_dict(read_built_in(name))


#: A locus, a built-in one's name, ``"a+b"``, a file, a name for each band, or `to_dict`'s output.
LocusLike: TypeAlias = StellarLocus | PathLike | StoredView


def as_locus(locus: LocusLike) -> StellarLocus:
    """Accept a locus, a name, ``"a+b"``, a path, ``{band: name}``, or `describe_locus`'s output."""
    if isinstance(locus, StellarLocus):
        return locus
    if isinstance(locus, Mapping):
        if "format_version" in locus:
            return StellarLocus.from_dict(locus)
        return mix_loci({band: as_locus(source) for band, source in locus.items()})
    if not is_path(locus):
        raise InputError(f"A locus is a name, a path or a StellarLocus, not {locus!r}.")
    name = str(locus)
    if name not in StellarLocus.names():
        if Path(name).is_file():
            return StellarLocus.read(name)
        if "+" in name:
            parts = [as_locus(part) for part in name.split("+")]
            return mix_loci({band: part for part in reversed(parts) for band in part.bands})
    return StellarLocus.from_name(name)


def mix_loci(sources: Mapping[str, StellarLocus]) -> StellarLocus:
    """Take each band from its own locus; they must trace the same stars, point by point."""
    sources = {band: with_ends(locus) for band, locus in sources.items()}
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
        "systematic": _built_in("sdss").meta["systematic_if_synthetic"],
        "follows_population": all(part.population is not None for part in parts),
        "wavelengths": {
            band: float(part.wavelengths[0])
            for band, part in zip(bands, parts)
            if part.wavelengths is not None
        },
        "vega_bands": [band for band, part in zip(bands, parts) if part.is_vega(band)],
    }
    return StellarLocus(
        "+".join(dict.fromkeys(part.name for part in parts)),
        bands,
        density=parts[0].density,
        extinction={band: value for part in parts for band, value in part.extinction.items()},
        meta=meta,
        **arrays,
    )


def describe_locus(locus: StellarLocus) -> str | Stored:
    """Give the name of a built-in locus, or all of any other, so that a run can be repeated."""
    built_in = locus.name in StellarLocus.names() and locus is StellarLocus.from_name(locus.name)
    return locus.name if built_in else locus.to_dict()


def write_locus(stored: Stored, path: PathLike, overwrite: bool) -> None:
    """Save a locus's plain values as ECSV, atomically."""
    header = dict(stored)
    table = Table({"density": header.pop("density")})
    for name in PER_BAND:
        for band, values in zip(header["bands"], np.transpose(header.pop(name))):
            table[f"{name}_{band}"] = Column(values, unit="mag")
    table.meta["slr_locus"] = header
    with atomic_output(path, overwrite) as temporary:
        table.write(temporary, format="ascii.ecsv")


def read_locus(file: Path) -> Stored:
    """Read the plain values that `write_locus` saved."""
    table = Table.read(read_text(file).splitlines(), format="ascii.ecsv")
    stored = dict(table.meta["slr_locus"], density=table["density"])
    for name in PER_BAND:
        stored[name] = np.column_stack([table[f"{name}_{band}"] for band in stored["bands"]])
    return stored


@cache
def built_in_names() -> tuple[str, ...]:
    """List the loci that come with the package."""
    return tuple(sorted(path.stem for path in (DATA_FOLDER / "loci").glob("*.json")))


def read_built_in(name: str) -> Stored:
    """Read a locus that comes with the package; JSON loads twenty times faster than ECSV."""
    return json.loads((DATA_FOLDER / "loci" / f"{name}.json").read_bytes())


@lru_cache(maxsize=64)
def without_ends(locus: StellarLocus) -> StellarLocus:
    """Give the part of a locus that holds a typical field's stars.

    With no reference, what seems to lie on the ends is more often a quasar or a white dwarf.
    """
    if locus.meta.get("grid") != GRID:
        return locus
    arrays: Stored = {name: getattr(locus, name)[ENDS[0] : -ENDS[1]] for name in Curve._fields}
    return replace(locus, meta={**locus.meta, "grid": COMMON_GRID}, **arrays)


def with_ends(locus: StellarLocus) -> StellarLocus:
    """Carry a locus that release 0.2 stored to hot and cool stars, as SDSS's goes at its wavelengths."""
    sdss, wavelengths = _built_in("sdss"), locus.wavelengths
    if locus.meta.get("grid") != COMMON_GRID or wavelengths is None or sdss.wavelengths is None:
        return locus
    common = without_ends(sdss).magnitudes
    beyond = sdss.magnitudes - np.pad(common, (ENDS, (0, 0)), mode="edge")
    return replace(
        locus,
        meta={**locus.meta, "grid": GRID},
        **locus.curve.padded(
            ENDS, beyond @ between_knots(sdss.wavelengths, wavelengths).T
        )._asdict(),
    )
