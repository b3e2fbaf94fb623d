"""Read a reference catalogue's trustworthy magnitudes, whatever its columns are called."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from itertools import permutations
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.table import Table

from ..columns.bands import JOHNSON_BANDS, sort_bands
from ..columns.field import InputFile, origin_of, source_name
from ..columns.flags import read_doubtful, read_flags, read_star_class
from ..columns.magnitudes import Naming, holds_bare_fluxes, read_band
from ..columns.names import (
    NAME_COLUMNS,
    band_columns,
    bands_present,
    error_column,
    families,
    find_column,
)
from ..columns.positions import pixel_columns, read_pixels, require_sky, sky_columns
from ..columns.tables import to_floats
from ..errors import BadCellError, InputError, naming_source
from ..io.tables import load_table, read_table
from ..locus.stellar_locus import StellarLocus
from ..support.types import Columns, TableSource, is_path
from .fetching import fetch_deepening, fetch_field
from .surveys import SURVEYS, Survey, is_gaia, numbers, survey_named, survey_of
from .ties import GAIA_BANDS, GAIA_COLOR, GAIA_SYSTEMS
from .vizier import Cone

#: Where no error is given, it is taken to be this at a survey's faint limit, in mag.
_ERROR_AT_LIMIT = 0.08
#: It is taken to be this at the least, and the next in a catalogue that is not known.
_LEAST_ERROR = 0.004
_ASSUMED_ERROR = 0.02
_NOISIEST_STAR = 0.15
#: Sirius has -1.5, so a lower magnitude, such as -9.99, marks a missing one.
_BRIGHTEST_STAR = -2.0
#: A flagged source may be a galaxy or an artefact, so it is ranked as if this much fainter.
_DOUBTFUL_PENALTY = 2.0
#: The median magnitude of any calibrated catalogue lies within these.
_BELIEVABLE = (3.0, 26.0)
#: Gaia's parallaxes are too small by this, in mas, give or take the next (Lindegren et al. 2021).
_PARALLAX_OFFSET = 0.02
_PARALLAX_OFFSET_ERROR = 0.015
#: Nearly all of Gaia's galaxies are fainter than this in its bands.
_BRIGHTEST_NUCLEUS = 17.0
#: By band: magnitudes and their errors.
_Bands = dict[str, tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True, kw_only=True)
class ReferenceStars:
    """A reference's sources, with NaN for every magnitude that cannot be trusted."""

    name: str
    #: A built-in locus, a mix of two, ``gaia`` or ``gaiadr2``; None if nothing says.
    system: str | None
    #: Which survey it is, if that is known.
    survey: str | None
    bands: tuple[str, ...]
    magnitudes: np.ndarray
    errors: np.ndarray
    #: The magnitudes as the catalogue lists them, before any flag or limit.
    listed: np.ndarray
    sky: np.ndarray
    #: In degrees a year, east and north; and the year for which each of `sky` holds, or NaN.
    motion: np.ndarray
    epoch: np.ndarray
    inputs: list[InputFile]
    #: The sources that it says are stars. A list with no classes says that of none.
    is_listed_star: np.ndarray
    #: In mas, with its error; NaN where there is none.
    parallax: np.ndarray
    parallax_error: np.ndarray
    #: A magnitude by which to rank the sources for their pattern, whether or not it can be trusted.
    brightness: np.ndarray
    #: For a list with no sky positions, its places in the first image; `sky` is then NaN.
    pixels: np.ndarray | None
    #: The column of names, if there is one.
    labels: np.ndarray | None

    def label(self, row: int) -> str:
        """Say which star a row is, for messages."""
        if self.labels is None:
            return f"row {row + 1}"
        return f"{self.labels[row]} (row {row + 1})"

    def sky_at(self, epoch: float | None) -> np.ndarray:
        """Give the positions in a year, if both it and the catalogue's own are known."""
        if epoch is None:
            return self.sky
        east, north = self.motion.T * np.nan_to_num(epoch - self.epoch)
        return self.sky + np.column_stack([east / np.cos(np.radians(self.sky[:, 1])), north])


def is_fetched(source: object) -> bool:
    """Tell a survey's name, which asks for a query, from a file or a table."""
    return survey_named(source) is not None and not Path(str(source)).exists()


def check_system_name(system: str | None) -> None:
    """Refuse a ``reference_system`` that is neither a survey nor one or two built-in loci."""
    if (
        system is None
        or survey_named(system)
        or set(system.split("+")) <= set(StellarLocus.names())
    ):
        return
    known = dict.fromkeys([*SURVEYS, *StellarLocus.names()])
    raise InputError(f"There is no reference system {system!r}. Choose one of {', '.join(known)}.")


def is_only_an_anchor(source: TableSource, system: str | None) -> bool:
    """Tell whether a reference has no optical bands, as 2MASS has not."""
    if isinstance(source, str) and source.lower() == "2mass":
        return True
    if system is not None or is_fetched(source):
        return False
    table = load_reference(source)
    # 2MASS's own tables carry USNO's photographic B and R.
    is_optical = survey_of(table) or is_gaia(table) or set(bands_present(table)) - {"B", "R"}
    return not is_optical and has_anchor(source)


def has_anchor(source: TableSource) -> bool:
    """Tell whether a reference has 2MASS's J, beside any other bands."""
    return not is_fetched(source) and bool(families(load_reference(source), ["J"]))


def load_reference(source: TableSource) -> Table:
    """Give a reference as a table; a file is read only once."""
    if is_path(source) and Path(source).is_file():
        status = Path(source).stat()
        return _read_once(Path(source).resolve(), status.st_size, status.st_mtime_ns)
    return load_table(source)


@lru_cache(maxsize=1)
def _read_once(path: Path, size: int, changed: int) -> Table:
    return read_table(path)


def is_in_pixels(source: TableSource, naming: Naming) -> bool:
    """Tell whether a reference gives its stars' places in the first image, and not on the sky."""
    if is_fetched(source):
        return False
    return _has_only_pixels(load_reference(source), naming.columns)


def _has_only_pixels(table: Table, columns: Columns) -> bool:
    if pixel_columns(table, columns) is None:
        return False
    return "x" in (columns or ()) or sky_columns(table, columns) is None


def read_reference(
    source: TableSource,
    system: str | None,
    sky: np.ndarray | None,
    naming: Naming | None = None,
    n_wanted: float = np.inf,
) -> ReferenceStars:
    """Read a reference from a table or a file, or fetch it.

    Parameters
    ----------
    source
        A table, a path, or a survey's name.
    system : str or None
        The survey or locus that the user says it is on.
    sky : `numpy.ndarray` or None
        The positions that a fetched reference must cover.
    naming : `Naming`, optional
        The user's choice of its columns.
    n_wanted : float, optional
        About how many of a fetched reference's brightest stars are of use.
    """
    naming = naming or Naming()
    if is_fetched(source):
        assert sky is not None
        key = str(survey_named(source))
        answer = fetch_field(SURVEYS[key].archive, SURVEYS[key].title, sky, n_wanted)
        return _read_stars(answer.table, answer.title, key, naming)
    table = load_reference(source)
    name = source_name(table) or "the reference"
    if not len(table):
        raise InputError(f"{name} lists no stars. Add some, or give another reference.")
    with _naming_line(source, name):
        return _read_stars(table, name, system, naming)


def deepening_reference(source: TableSource, cone: Cone) -> Iterator[ReferenceStars]:
    """Fetch a survey's brightest stars in a cone, and then more for as long as more are asked for."""
    key = str(survey_named(source))
    for answer in fetch_deepening(SURVEYS[key].archive, SURVEYS[key].title, cone):
        yield _read_stars(answer.table, answer.title, key, Naming())


def _read_stars(table: Table, name: str, system: str | None, naming: Naming) -> ReferenceStars:
    with naming_source(name):
        key, system, naming = _identify(table, system, naming)
        survey = SURVEYS.get(key or "")
        if key is None and system is None and _reads_as_gaia(table, naming):
            survey = SURVEYS["gaia"]
        names = _band_columns(table, survey, naming)
        listed = _listed_bands(table, names, survey, naming)
        unflagged = _without_flagged(table, listed, names, survey, naming)
        bands = _trusted_bands(table, survey, unflagged)
        usable = ~read_doubtful(table)
        is_listed_star = np.zeros(len(table), bool)
        if survey is None or survey.has_classes or "is_star" in (naming.columns or ()):
            is_star, class_column = read_star_class(table, naming.columns)
            usable &= is_star
            if class_column is not None:
                is_listed_star = is_star
        magnitudes = np.column_stack([values for values, _ in bands.values()])
        errors = np.column_stack([values for _, values in bands.values()])
        magnitudes[~usable[:, None] | (errors > _NOISIEST_STAR)] = np.nan

        pixels = None
        if _has_only_pixels(table, naming.columns):
            pixels = read_pixels(table, naming.columns)
            positions = np.full((len(table), 2), np.nan)
            epoch = np.full(len(table), np.nan)
        else:
            positions, epoch = _positions(table, survey, naming.columns, name)
        parallax, parallax_error = _parallaxes(table, np.fmin.reduce(magnitudes, axis=1))
    if survey is not None and survey.system in GAIA_SYSTEMS:
        # Gaia lists galaxies' nuclei too, but they have no parallax, and few are bright.
        is_bright = np.fmin.reduce(magnitudes, axis=1) < _BRIGHTEST_NUCLEUS
        is_listed_star = (parallax > 3 * parallax_error) | (is_bright & np.isnan(parallax).all())
    if system is None and survey is None and set(bands) <= set(JOHNSON_BANDS):
        system = "johnson"
    label_column = find_column(table, *NAME_COLUMNS)
    return ReferenceStars(
        name=name,
        system=system,
        survey=key,
        bands=tuple(bands),
        magnitudes=magnitudes,
        errors=errors,
        listed=_listed_magnitudes(listed, bands),
        sky=positions,
        motion=np.column_stack([_motion(table, "pmra"), _motion(table, "pmdec", "pmDE")]),
        epoch=epoch,
        inputs=origin_of(table).get("inputs", []),
        is_listed_star=is_listed_star,
        parallax=parallax,
        parallax_error=parallax_error,
        brightness=_brightness(unflagged, magnitudes, survey),
        pixels=pixels,
        labels=None if label_column is None else np.asarray(table[label_column]),
    )


def _listed_magnitudes(listed: _Bands, bands: _Bands) -> np.ndarray:
    """Give each of ``bands`` as its column has it; one that was made from a colour has no column."""
    magnitudes = np.column_stack([listed.get(band, bands[band])[0] for band in bands])
    return np.where(magnitudes > _BRIGHTEST_STAR, magnitudes, np.nan)


def _brightness(listed: _Bands, trusted: np.ndarray, survey: Survey | None) -> np.ndarray:
    """Rank the sources for their pattern. A star that saturated the survey has a good place still."""
    limits = survey.limits if survey else {}
    roughly = np.full(len(trusted), np.nan)
    is_too_bright = np.zeros(len(trusted), bool)
    for band, (values, _) in listed.items():
        values = np.where(values > _BRIGHTEST_STAR, values, np.nan)
        roughly = np.fmin(roughly, values)
        if band in limits:
            is_too_bright |= values <= limits[band][0]
    is_doubtful = np.isnan(trusted).all(axis=1) & ~is_too_bright
    return np.nan_to_num(roughly + _DOUBTFUL_PENALTY * is_doubtful, nan=99)


@contextmanager
def _naming_line(source: TableSource, name: str) -> Iterator[None]:
    """Add to an error about a cell the line on which a plain text file has it."""
    try:
        yield
    except BadCellError as error:
        if error.text and isinstance(source, str | Path) and Path(source).is_file():
            cell = re.compile(rf"(?<![\w.]){re.escape(error.text)}(?![\w.])")
            with open(source, encoding="utf-8", errors="replace") as lines:
                found = (
                    number
                    for number, line in enumerate(lines, 1)
                    if cell.search(line) and not line.startswith("#")
                )
                if number := next(found, None):
                    cause = str(error).removeprefix(f"{name}: ")
                    error.args = (f"{name}: line {number}: {cause}",)
        raise


def _identify(
    table: Table, system: str | None, naming: Naming
) -> tuple[str | None, str | None, Naming]:
    """Give the survey, the filter system and the columns, as far as the user or the table says."""
    if record := table.meta.get("slr"):
        if not record.get("zeropoints_obs") and not (naming.magnitudes or naming.columns):
            raise InputError(
                "it is a catalogue of this package that has no observed magnitudes, and a reference must "
                "be as observed. Calibrate it on a reference first."
            )
        observed = {band: f"{band}_obs" for band in record.get("zeropoints_obs", ())}
        return (
            None,
            system or record["locus"],
            naming if naming.magnitudes or naming.columns else Naming(observed),
        )
    if named := survey_named(system):
        return named, SURVEYS[named].system, naming
    found = survey_of(table)
    if found is None or _names_bands(naming) or system not in (None, SURVEYS[found].system):
        return None, system, naming
    return found, SURVEYS[found].system, naming


def _names_bands(naming: Naming) -> bool:
    """Tell whether the user chose the magnitudes, which may then be another survey's than it seems."""
    return bool(naming.magnitudes or _chosen_bands(naming.columns))


def _chosen_bands(columns: Columns) -> dict[str, str]:
    return {
        role: name for role, name in (columns or {}).items() if len(role) == 1 or role in GAIA_BANDS
    }


def _reads_as_gaia(table: Table, naming: Naming) -> bool:
    return "BP" in (naming.columns or ()) or (is_gaia(table) and not _names_bands(naming))


def _band_columns(table: Table, survey: Survey | None, naming: Naming) -> dict[str, str]:
    if chosen := _chosen_bands(naming.columns):
        return chosen
    if survey is not None and not naming.magnitudes and (names := survey.columns_in(table)):
        return names
    if survey is not None and survey.system in GAIA_SYSTEMS:
        return {}
    bands = list(bands_present(table))
    if naming.magnitudes and "{band}" in naming.magnitudes:
        bands = [
            band
            for band in "uUBvgVrRiIzy"
            if naming.magnitudes.replace("{band}", band) in table.colnames
        ] or bands
    bands = [band for band in bands if survey is None or band in survey.limits]
    try:
        return band_columns(table, bands, naming.magnitudes) if bands else {}
    except InputError as error:
        said = (
            str(error)
            .replace("--magnitudes", "--reference-magnitudes")
            .replace("(magnitudes=", "(reference_magnitudes=")
        )
        raise InputError(said) from error


def _listed_bands(
    table: Table, names: dict[str, str], survey: Survey | None, naming: Naming
) -> _Bands:
    """Read every band that has a column, by the columns' ``names``."""
    bands = {}
    for band, name in names.items():
        error_name = (naming.columns or {}).get(f"{band}_err") or error_column(table, name)
        values, errors = read_band(table, name, error_name)
        _refuse_dereddened(table, name)
        if holds_bare_fluxes(table, name):
            if survey is None or survey.flux_zeropoint is None:
                raise InputError(
                    f"the column {name} holds fluxes with no unit, which calibrate nothing. Give it a unit "
                    "such as nanomaggy or Jy, or name the survey with --reference-system."
                )
            values = values + survey.flux_zeropoint
        _refuse_unbelievable(values, name)
        bands[band] = values, np.fmin(errors, _error_from_flux(table, band, name))
    return bands


def _without_flagged(
    table: Table, listed: _Bands, names: dict[str, str], survey: Survey | None, naming: Naming
) -> _Bands:
    """Blank what a plain column of flags marks. A survey's own flags have their own meanings."""
    bands = {}
    for band, (values, errors) in listed.items():
        if names[band] == band or survey is None:
            values = np.where(read_flags(table, band, naming.columns)[0] == 0, values, np.nan)
        bands[band] = values, errors
    return bands


def _trusted_bands(table: Table, survey: Survey | None, bands: _Bands) -> _Bands:
    """Add the bands that the colours give, and blank what the survey does not vouch for."""
    if survey is not None and survey.system in GAIA_SYSTEMS:
        return _gaia_bands(table, survey, _with_colors(table, bands, GAIA_BANDS))
    if not bands:
        wanted = (
            "g, g_err, r, r_err, ..."
            if survey is None
            else ", ".join(survey.patterns[0].format(band=band) for band in survey.limits)
        )
        raise InputError(
            f"it has no columns of optical magnitudes. Name them {wanted}, or say which column "
            "holds which band, as in --reference-column V=mag."
        )
    if "V" in bands:
        bands = _with_colors(table, bands, JOHNSON_BANDS)
    bands = {
        band: bands[band]
        for band in sort_bands(list(bands))
        if survey is None or band in survey.limits
    }
    if survey is not None:
        return _within_limits(table, survey, bands)
    return {
        band: (values, np.nan_to_num(errors, nan=_ASSUMED_ERROR))
        for band, (values, errors) in bands.items()
    }


def _refuse_dereddened(table: Table, name: str) -> None:
    if table.meta.get("dereddened") is True or re.search(r"(?i)dered|unred|extcorr|mag_?0$", name):
        raise InputError(
            f"the column {name} is dereddened, and a reference must be as observed. Download the observed magnitudes."
        )


def _refuse_unbelievable(values: np.ndarray, name: str) -> None:
    known = values[np.isfinite(values)]
    if len(known) and not _BELIEVABLE[0] < np.median(known) < _BELIEVABLE[1]:
        raise InputError(
            f"the magnitudes in {name} lie near {np.median(known):.1f}, so they cannot be calibrated ones. "
            "Choose other columns with --reference-magnitudes."
        )


def _error_from_flux(table: Table, band: str, name: str) -> np.ndarray:
    """Give a magnitude's error from the flux beside it, since Gaia's tables have no other."""
    if {f"F{band}", f"e_F{band}"} <= set(table.colnames):
        flux, error = to_floats(table[f"F{band}"]), to_floats(table[f"e_F{band}"])
        return 2.5 / np.log(10) * error / np.where(flux > 0, flux, np.nan)
    stem = re.sub("(?i)_mag$", "_flux", name)
    if stem == name:
        return np.full(len(table), np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        relative = np.fmin(
            numbers(table, f"{stem}_error") / numbers(table, stem),
            1 / numbers(table, f"{stem}_over_error"),
        )
    return 2.5 / np.log(10) * np.abs(relative)


def _color(table: Table, blue: str, red: str) -> tuple[np.ndarray, np.ndarray] | None:
    name = find_column(table, f"{blue}-{red}", f"{blue}_{red}", f"{blue}−{red}", f"<{blue}-{red}>")
    if name is None:
        return None
    values = to_floats(table[name], name)
    return np.where(np.abs(values) < 9, values, np.nan), numbers(table, f"e_{name}", f"{name}_err")


def _with_colors(table: Table, bands: _Bands, system: tuple[str, ...]) -> _Bands:
    """Add the bands of a system that a colour leads to from another band."""
    bands = dict(bands)
    for blue, red in 2 * list(permutations(system, 2)):
        if (blue in bands) != (red in bands) and (color := _color(table, blue, red)):
            known, new, sign = (blue, red, -1) if blue in bands else (red, blue, 1)
            bands[new] = bands[known][0] + sign * color[0], np.hypot(bands[known][1], color[1])
    return bands


def _gaia_bands(table: Table, survey: Survey, bands: _Bands) -> _Bands:
    """Trim Gaia's bands; where BP and RP cannot be rebuilt, take G and their difference."""
    color = _color(table, "BP", "RP")
    if len(bands) < 2 and ("G" not in bands or color is None):
        raise InputError(
            "it lacks Gaia's colours. Export it with phot_g_mean_mag and bp_rp, or better with "
            "phot_bp_mean_mag and phot_rp_mean_mag too."
        )
    trusted = _within_limits(
        table, survey, {band: bands[band] for band in GAIA_BANDS if band in bands}
    )
    broad = trusted.get("G", trusted.get("RP", trusted.get("BP")))
    assert broad is not None
    # The background that is left in BP and RP adds more to faint stars than their errors say.
    background = 0.06 * 10 ** (0.4 * (bands.get("G", broad)[0] - 20.5))
    if len(bands) > 1:
        return {
            band: (values, errors if band == "G" else np.hypot(errors, np.nan_to_num(background)))
            for band, (values, errors) in trusted.items()
        }
    assert color is not None
    is_bright = broad[0] + color[0] / 2 < survey.limits["BP"][1]
    combined = (
        np.where(is_bright, broad[0] + color[0], np.nan),
        np.hypot(broad[1], 1.5 * background),
    )
    return {GAIA_COLOR: combined, "G": broad}


def _within_limits(table: Table, survey: Survey, bands: _Bands) -> _Bands:
    """Blank what the survey's limits and flags reject, and give every magnitude an error."""
    values, trusted = {band: pair[0] for band, pair in bands.items()}, {}
    for band, (magnitudes, errors) in bands.items():
        brightest, faintest = survey.limits[band]
        at_limit = _ERROR_AT_LIMIT / 4 if band == "G" else _ERROR_AT_LIMIT
        usual = np.hypot(
            _LEAST_ERROR, at_limit * 10 ** (0.3 * (np.fmin(magnitudes, faintest) - faintest))
        )
        good = (
            (magnitudes > brightest) & (magnitudes < faintest) & ~survey.is_bad(table, band, values)
        )
        trusted[band] = (
            np.where(good, magnitudes, np.nan),
            np.hypot(np.where(errors > 0, errors, usual), survey.least_error),
        )
    return trusted


def _positions(
    table: Table, survey: Survey | None, columns: Columns, name: str
) -> tuple[np.ndarray, np.ndarray]:
    """Give the positions, and the year of each. VizieR's ``RAJ2000`` has been carried to 2000."""
    ra, dec = find_column(table, "RA_ICRS"), find_column(table, "DE_ICRS")
    if ra and dec:
        columns = {"ra": ra, "dec": dec} | dict(columns or {})
    sky, names = require_sky(table, columns, name), sky_columns(table, columns)
    if names and re.fullmatch(r"(?i)_?RAJ2000", names[0]):
        return sky, np.full(len(table), 2000.0)
    stated = numbers(table, "ref_epoch", "Epoch")
    usual = np.nan if survey is None or survey.epoch is None else survey.epoch
    return sky, np.where(np.abs(stated - 2000) < 200, stated, usual)


def _parallaxes(table: Table, magnitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give parallaxes and their errors in mas. With no errors given, Gaia DR3's usual ones serve."""
    parallax, error = (
        numbers(table, "parallax", "Plx"),
        numbers(table, "parallax_error", "parallax_err", "e_Plx"),
    )
    if name := find_column(table, "parallax", "Plx"):
        unit = getattr(table[name], "unit", None)
        if unit is not None and unit.is_equivalent(u.mas):
            parallax, error = parallax * unit.to(u.mas), error * unit.to(u.mas)
    usual = np.hypot(0.02, 0.6 * 10 ** (0.28 * (magnitudes - 19.5)))
    # Some catalogues write zero for a parallax that they lack.
    parallax = np.where(parallax == 0, np.nan, parallax)
    return parallax + _PARALLAX_OFFSET, np.hypot(
        np.where(error > 0, error, usual), _PARALLAX_OFFSET_ERROR
    )


def _motion(table: Table, *names: str) -> np.ndarray:
    name = find_column(table, *names)
    if name is None:
        return np.zeros(len(table))
    unit, yearly = getattr(table[name], "unit", None), u.deg / u.yr
    scale = (unit if unit is not None and unit.is_equivalent(yearly) else u.mas / u.yr).to(yearly)
    return np.nan_to_num(to_floats(table[name], name)) * scale
