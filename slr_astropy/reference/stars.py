"""Read a reference catalogue's trustworthy magnitudes, whatever its columns are called."""

from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.table import Table

from ..columns.field import InputFile, origin_of, source_name
from ..columns.flags import read_doubtful, read_flags, read_star_class
from ..columns.magnitudes import read_band, read_photometry
from ..columns.names import bands_present, error_column, families, find_column
from ..columns.positions import require_sky
from ..columns.tables import to_floats
from ..errors import InputError, naming_source
from ..io.tables import load_table, read_table
from ..locus.stellar_locus import StellarLocus
from ..support.types import TableSource, is_path
from .surveys import SURVEYS, Survey, numbers, survey_named, survey_of
from .ties import GAIA_BANDS
from .vizier import fetch_cone

#: Where no error is given, it is taken to be this at a survey's faint limit, and at the least.
_ERROR_AT_LIMIT, _LEAST_ERROR, _ASSUMED_ERROR = 0.08, 0.004, 0.02
_NOISIEST_STAR = 0.15


@dataclass(frozen=True)
class ReferenceStars:
    """A reference's sources, with NaN for every magnitude that cannot be trusted."""

    name: str
    #: A built-in locus, ``gaia`` or ``gaiadr2``; None if nothing says.
    system: str | None
    bands: tuple[str, ...]
    magnitudes: np.ndarray
    errors: np.ndarray
    sky: np.ndarray
    #: In degrees a year, east and north, and the year for which `sky` holds.
    motion: np.ndarray
    epoch: float | None
    inputs: list[InputFile]
    #: In mas, with its error; NaN where there is none.
    parallax: np.ndarray
    parallax_error: np.ndarray
    #: Which survey it is, if that is known.
    survey: str | None = None

    def sky_at(self, epoch: float | None) -> np.ndarray:
        """Give the positions in a year, if both it and the catalogue's own are known."""
        if epoch is None or self.epoch is None:
            return self.sky
        east, north = (self.motion * (epoch - self.epoch)).T
        return self.sky + np.column_stack([east / np.cos(np.radians(self.sky[:, 1])), north])


def is_fetched(source: object) -> bool:
    """Tell a survey's name, which asks for a query, from a file or a table."""
    return survey_named(source) is not None and not Path(str(source)).exists()


def check_system_name(system: str | None) -> None:
    """Refuse a ``reference_system`` that is neither a survey nor a built-in locus."""
    if system is not None and not survey_named(system) and system not in StellarLocus.names():
        known = dict.fromkeys([*SURVEYS, *StellarLocus.names()])
        raise InputError(
            f"There is no reference system {system!r}. Choose one of {', '.join(known)}."
        )


def is_only_an_anchor(source: TableSource, system: str | None) -> bool:
    """Tell whether a reference has no optical bands, as 2MASS has not."""
    if isinstance(source, str) and source.lower() == "2mass":
        return True
    if system is not None or is_fetched(source):
        return False
    table = load_reference(source)
    # 2MASS's own tables carry USNO's photographic B and R.
    return survey_of(table) is None and not set(bands_present(table)) - {"B", "R"}


def load_reference(source: TableSource) -> Table:
    """Give a reference as a table; a file is read only once."""
    if is_path(source) and Path(source).is_file():
        status = Path(source).stat()
        return _read_once(Path(source).resolve(), status.st_size, status.st_mtime_ns)
    return load_table(source)


@lru_cache(maxsize=1)
def _read_once(path: Path, size: int, changed: int) -> Table:
    return read_table(path)


def read_reference(source: TableSource, system: str | None, sky: np.ndarray) -> ReferenceStars:
    """Read a reference from a table or a file, or fetch it for the field at ``sky``."""
    if is_fetched(source):
        system = survey_named(source)
        table = fetch_cone(SURVEYS[str(system)].vizier, sky)
    else:
        table = load_reference(source)
    key = survey_of(table) if system is None else survey_named(system)
    name = SURVEYS[str(key)].title if is_fetched(source) else source_name(table) or "the reference"
    with naming_source(name):
        if key is None:
            bands, magnitudes, errors = _any_catalog(table)
        else:
            bands, magnitudes, errors = _survey_catalog(table, SURVEYS[key])
        usable = read_star_class(table, None)[0] & ~read_doubtful(table)
    magnitudes[~usable[:, None] | (errors > _NOISIEST_STAR)] = np.nan
    motion = np.column_stack([_motion(table, "pmra"), _motion(table, "pmdec", "pmDE")])
    stars = ReferenceStars(
        name,
        system,
        bands,
        magnitudes,
        errors,
        require_sky(table, None, name),
        motion,
        None,
        origin_of(table).get("inputs", []),
        numbers(table, "parallax", "Plx") + 0.02,
        np.hypot(numbers(table, "parallax_error", "parallax_err", "e_Plx"), 0.015),
    )
    if key is None:
        return stars
    return replace(stars, system=SURVEYS[key].system, epoch=SURVEYS[key].epoch, survey=key)


def _motion(table: Table, *names: str) -> np.ndarray:
    name = find_column(table, *names)
    if name is None:
        return np.zeros(len(table))
    unit, yearly = getattr(table[name], "unit", None), u.deg / u.yr
    scale = (unit if unit is not None and unit.is_equivalent(yearly) else u.mas / u.yr).to(yearly)
    return np.nan_to_num(to_floats(table[name], name)) * scale


def _any_catalog(table: Table) -> tuple[tuple[str, ...], np.ndarray, np.ndarray]:
    bands = bands_present(table)
    if not bands:
        raise InputError(
            "it has no columns of optical magnitudes. Name them g, g_err, r, r_err, ..."
        )
    photometry = read_photometry(table, bands)
    return (
        bands,
        np.where(photometry.flagged, np.nan, photometry.magnitudes),
        np.nan_to_num(photometry.errors, nan=_ASSUMED_ERROR),
    )


def _survey_catalog(table: Table, survey: Survey) -> tuple[tuple[str, ...], np.ndarray, np.ndarray]:
    names = _survey_columns(table, survey)
    values, errors = {}, {}
    for band, name in names.items():
        values[band], errors[band] = read_band(table, name, error_column(table, name))
        if band in GAIA_BANDS:
            stem = f"phot_{band}_mean_flux"
            relative = numbers(table, f"{stem}_error") / numbers(table, stem)
            relative = np.fmin(relative, 1 / numbers(table, f"{stem}_over_error"))
            errors[band] = np.fmin(errors[band], 2.5 / np.log(10) * relative)
    trusted = []
    for band, magnitudes in values.items():
        brightest, faintest = survey.limits[band]
        usual = np.hypot(_LEAST_ERROR, _ERROR_AT_LIMIT * 10 ** (0.3 * (magnitudes - faintest)))
        errors[band] = np.where(np.isnan(errors[band]), usual, errors[band])
        good = (
            (magnitudes > brightest) & (magnitudes < faintest) & ~survey.is_bad(table, band, values)
        )
        if names[band] == band:
            good &= read_flags(table, band, None)[0] == 0
        if band in ("BP", "RP"):
            errors[band] = np.hypot(errors[band], 0.06 * 10 ** (0.4 * (values["G"] - 20.5)))
        trusted.append(np.where(good, magnitudes, np.nan))
    return tuple(names), np.column_stack(trusted), np.column_stack(list(errors.values()))


def _survey_columns(table: Table, survey: Survey) -> dict[str, str]:
    """Find each band's column, in the first of the survey's ways of naming them that fits."""
    fewest = len(GAIA_BANDS) if "BP" in survey.limits else 1
    for pattern in survey.patterns:
        found = {band: find_column(table, pattern.format(band=band)) for band in survey.limits}
        names = {band: name for band, name in found.items() if name}
        if len(names) >= fewest:
            return names
    if fewest == 1 and (bands := [band for band in bands_present(table) if band in survey.limits]):
        taken = read_photometry(table[:1], bands).taken
        return {band: taken[band] for band in bands}
    wanted = ", ".join(survey.patterns[0].format(band=band).lower() for band in survey.limits)
    raise InputError(
        f"it lacks the magnitudes of {survey.title}. Export it with the columns {wanted}."
    )


def has_anchor(source: TableSource) -> bool:
    """Tell whether a reference has 2MASS's J, beside any other bands."""
    return not is_fetched(source) and bool(families(load_reference(source), ["J"]))
