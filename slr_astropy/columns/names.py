"""Recognise the usual names of photometric columns."""

import re
from collections.abc import Sequence
from functools import lru_cache

from astropy.table import Table

from ..errors import InputError
from .bands import OPTICAL_BANDS, TWOMASS_BANDS, canonical_band, sort_bands, spellings

PLAIN = "{band}"
_ERROR_MARK = r"(?i)^e_|^d(?=mag|flux)|_?(error|err|sigma|sig|uncertainty|unc|ivar)"
_BRIGHTNESS = r"(?i)mag|flux|counts?|cnts|(aperture|source)_sum|^\{band\}_(m|psf|inst|auto|aper)$|^(dered|psf|m)_\{band\}$"
_NOT_BRIGHTNESS = (
    r"(?i)^(u_)?e_|^d(mag|flux)|err|sig|unc|ivar|std|snr|flag|radius|npt|min|max|image|sky|zero|zp|"
    r"lim|count$|init|area"
)
#: Units in brackets, and the usual equinox. Any other number there may matter, and so stays.
_UNIT_SUFFIX = r"(?:\s*[(\[](?:[^\d)\]]|2000(?:\.0)?)*[)\]])+$"
#: The columns that may hold an object's name.
NAME_COLUMNS = ("target", "name", "id", "object", "auid", "label", "star")
_SDSS_VECTOR = tuple("ugriz")
#: The kinds of photometry, from the best for stars' colours to the worst. An aperture of fixed size
#: follows the seeing across the field, which Source Extractor's automatic one does not.
_BEST_FIRST = (
    r"psf|point|pmag$",
    r"auto|best",
    r"aper|apmag|ap\d*flux",
    r"kron|petro",
    r"model|dered|dev|exp|fiber|iso",
)


def is_flux(name: str) -> bool:
    """Tell whether a column's name says that it holds fluxes; HSC's ``g_psfflux_mag`` does not."""
    return bool(re.search(r"(?i)(flux|counts|cnts|nmgy|(^|_)sum(?![a-z]))(?!.*mag)", name))


def _is_brightness(pattern: str) -> bool:
    return bool(re.search(_BRIGHTNESS, pattern)) and not re.search(_NOT_BRIGHTNESS, pattern)


@lru_cache(maxsize=4096)
def bare(name: str) -> str:
    """Strip a unit in brackets, as in ``g (mag)``, from a column's name."""
    return re.sub(_UNIT_SUFFIX, "", name.strip())


@lru_cache(maxsize=16)
def _folded(columns: tuple[str, ...]) -> dict[str, str]:
    return {"_".join(bare(column).lower().split()): column for column in reversed(columns)}


def find_column(table: Table, *names: str) -> str | None:
    """Give the first of ``names`` that the table has, in any letter case and with spaces for underscores."""
    columns = tuple(table.colnames)
    folded = _folded(columns)
    for name in names:
        if name in columns:
            return name
        if name.lower() in folded:
            return folded[name.lower()]
    return None


def split_index(name: str) -> tuple[str, int | None]:
    """Split ``PSFMAG[1]`` into a vector column's name and an index."""
    match = re.fullmatch(r"(.+)\[(\d+)\]", name)
    return (match[1], int(match[2])) if match else (name, None)


def _patterns(column: str, band: str, fold: bool) -> list[str]:
    """List the ways to read a column's name as a pattern with this band in it."""
    name, found = bare(column), []
    for spelling in spellings(band, fold):
        for match in re.finditer(re.escape(spelling), name):
            before, after = name[: match.start()], name[match.end() :]
            opens = re.search(r"(?i)(^|[\W_]|mag|flux)$", before)
            closes = re.match(r"(?i)$|[\W_]|mag|flux|mean|psf|kron|ap", after)
            # In Subaru's "W-C-IC", the C is not a band.
            if opens and closes and not re.search(r"W-([JCS]-)?$", before):
                found.append(before + PLAIN + after)
    return [pattern for pattern in found if pattern == PLAIN or _is_brightness(pattern)]


def is_pixel_y(table: Table, column: str) -> bool:
    """Tell whether a column y is a position, and not the band y.

    It is if x stands beside it, unless only y has errors.
    """
    if bare(column).lower() != "y":
        return False
    x = find_column(table, "x")
    if x is None:
        return False
    return error_column(table, column) is None or error_column(table, x) is not None


def families(table: Table, bands: Sequence[str]) -> dict[str, dict[str, str]]:
    """Group the columns that could hold these bands by pattern, as ``{pattern: {band: column}}``."""
    grouped: dict[str, dict[str, str]] = {}
    candidates = [column for column in table.colnames if not is_pixel_y(table, column)]
    for fold in (False, True):
        for band in bands:
            for column in candidates:
                for pattern in _patterns(column, band, fold) if table[column].ndim == 1 else ():
                    only_case = _patterns(column, band.swapcase(), fold=False) if fold else ()
                    if pattern not in only_case or _may_fold(table, pattern, band):
                        grouped.setdefault(pattern, {}).setdefault(band, column)
    for column in table.colnames:
        vector = table[column].shape[1:] == (5,) and "aper" not in column.lower()
        if vector and _is_brightness(column):
            in_vector = [band for band in bands if band in _SDSS_VECTOR]
            grouped[column] = {band: f"{column}[{_SDSS_VECTOR.index(band)}]" for band in in_vector}
    return grouped


def _may_fold(table: Table, pattern: str, band: str) -> bool:
    """R is not r: letter case is ignored only where g, or B or V, shows which system is meant."""
    if band.lower() not in "uri":
        return True
    names = {bare(column) for column in table.colnames}

    def has(letters: str) -> bool:
        return any(pattern.replace(PLAIN, letter) in names for letter in letters)

    if band.islower():
        return has("GZ") and not has("BV")
    return has("bv") and not has("g")


def _choose(options: list[str], wanted: str | None, what: str) -> str:
    """Pick the one set of columns that can be meant, or ask."""
    if wanted is not None:
        key = _key(wanted.replace(PLAIN, "")).lower()
        exact = [o for o in options if _key(o.replace(PLAIN, "")).lower() == key]
        if exact:
            return wanted if wanted in exact else exact[0]
        raise InputError(
            f"No columns match {wanted!r} for {what}. "
            f"With --magnitudes (magnitudes=...) choose from: {_listed(options) or 'none found'}."
        )
    if PLAIN in options:
        return PLAIN
    ranks = [_rank(option) for option in options]
    if known := [rank for rank in ranks if rank is not None]:
        # A kind that is not recognised may be anything, so only the PSF is surely better.
        options = [
            option
            for option, rank in zip(options, ranks)
            if rank == min(known) or (rank is None and min(known))
        ]
    # A flux beside its own magnitude says the same thing.
    options = [option for option in options if not is_flux(option)] or options
    if len(options) > 1:
        raise InputError(
            f"Several sets of columns could hold {what}: {_listed(options)}. "
            f"Choose one, as in --magnitudes '{options[0]}' (magnitudes=...)."
        )
    return options[0]


def _listed(names: Sequence[str], most: int = 24) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def band_columns(table: Table, bands: Sequence[str], wanted: str | None) -> dict[str, str]:
    """Find one column per band. The 2MASS bands may follow a pattern of their own.

    Parameters
    ----------
    table, bands
        Where to look, and for which bands.
    wanted
        The user's pattern, such as ``"psfMag_{band}"``, or None to take the best.
    """
    is_plain = [
        band in table.colnames and table[band].ndim == 1 and not is_pixel_y(table, band)
        for band in bands
    ]
    if wanted is None and all(is_plain):
        return {band: band for band in bands}
    if wanted is None and find_column(table, "OBJC_TYPE") and find_column(table, "PSFMAG"):
        wanted = "PSFMAG"  # SDSS's photoObj: these are the magnitudes meant for stars.
    infrared = [band for band in bands if canonical_band(band) in TWOMASS_BANDS]
    optical = [band for band in bands if band not in infrared]
    chosen: dict[str, str] = {}
    for group, choice in ((optical, wanted), (infrared, None if optical else wanted)):
        if not group:
            continue
        if choice and PLAIN in choice:
            literal = {band: choice.replace(PLAIN, band) for band in group}
            if all(name in table.colnames for name in literal.values()):
                chosen |= literal
                continue
        grouped = families(table, group)
        complete = [pattern for pattern, found in grouped.items() if len(found) == len(group)]
        if not complete:
            best = max(grouped.values(), key=len, default={})
            missing = [band for band in group if band not in best]
            raise InputError(
                f"There is no column for the band {', '.join(missing)}; the columns are "
                f"{_listed(table.colnames)}. Name the bands that you have with --bands "
                f"(bands=...), or the column with --column {missing[0]}=NAME (columns=...)."
            )
        chosen |= grouped[_choose(complete, choice, f"the bands {', '.join(group)}")]
    return chosen


def single_band_column(table: Table, band: str, wanted: str | None) -> str:
    """Find the brightness in a table of one band, whose columns need not name the band."""
    named = {pattern: found[band] for pattern, found in families(table, [band]).items() if found}
    if PLAIN not in named and wanted is None and (plain := find_column(table, "mag")):
        return plain
    for column in table.colnames:
        if _is_brightness(column) and column not in named.values():
            shape = table[column].shape[1:]
            names = [f"{column}[{index}]" for index in range(shape[0])] if shape else [column]
            named |= {name: name for name in names}
    if not named:
        raise InputError(
            f"There is no column of magnitudes or fluxes among {_listed(table.colnames)}. "
            "Name it with --column mag=NAME (columns=...)."
        )
    return named[_choose(list(named), wanted, f"the band {band}")]


def bands_present(table: Table) -> tuple[str, ...]:
    """List the optical bands of a table's fullest set of columns, blue to red."""
    fullest = max(families(table, OPTICAL_BANDS).values(), key=len, default={})
    # A column "G" also answers to "g"; keep one band per column, Sloan's where there is a g.
    ranked = sorted(fullest, key=lambda band: band.islower() == ("g" in fullest))
    return sort_bands(list({fullest[band]: band for band in ranked}.values()))


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", bare(name))


def error_column(table: Table, name: str) -> str | None:
    """Find the column that holds the errors, or inverse variances, of another."""
    if f"{name}_err" in table.colnames:
        return f"{name}_err"
    column, index = split_index(name)
    if re.fullmatch(r"(?i)[jhk]_m", column):
        return find_column(table, f"{column}sigcom", f"{column[0]}_cmsig")
    usual = {"MAG": "MERR", "flux_fit": "flux_err"}
    # IRAF numbers its apertures, and Refcat2 writes dg for the error of g.
    for other in (usual.get(column), re.sub(r"^MAG(\d+)$", r"MERR\1", column), f"d{column}"):
        if other != column and other in table.colnames and index is None:
            return other
    stems = {
        other: _key(re.sub(_ERROR_MARK, "", other, count=1))
        for other in table.colnames
        if re.search(_ERROR_MARK, other)
    }
    for target in (_key(column), _key(re.sub("(?i)mag", "", column)), _key(column) + "mag"):
        for fold in (str, str.lower):
            # R_err belongs to a column R, if there is one, and so not to r.
            taken = {_key(other) for other in table.colnames} - {_key(column)}
            for other, stem in stems.items():
                if fold(stem) == fold(target) and (stem == target or stem not in taken):
                    return other if index is None else f"{other}[{index}]"
    return None


def _rank(name: str) -> int | None:
    return next(
        (rank for rank, words in enumerate(_BEST_FIRST) if re.search(words, name, re.IGNORECASE)),
        None,
    )
