"""The surveys that can serve as a reference: their columns, limits and quality flags."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from astropy.table import Table

from ..columns.names import find_column
from ..columns.tables import to_floats
from .ties import GAIA_BANDS
from .vizier import VizierTable

#: Pan-STARRS's quality bits: extended there or elsewhere, or a bad stack; and good in PS1.
_PS1_BAD, _PS1_GOOD = 1 | 2 | 128, 4
#: A source whose Kron magnitude is this much brighter than its PSF's is extended.
_PS1_EXTENDED = 0.05
#: Source Extractor's flags from this value up mean saturation or a broken measurement.
_WORSE_THAN_BLENDED = 4
_REFCAT_VARIABLE = 1
_ICRS = ["RA_ICRS", "DE_ICRS"]
_GAIA_PATTERNS = ("phot_{band}_mean_mag", "gaia_{band}", "gaia_{band}_mag", "{band}mag", "{band}")
#: Beyond 20.3, BP is too bright, since Gaia drops its faintest single measurements.
_GAIA_LIMITS = {"BP": (6.0, 20.3), "G": (6.0, 20.7), "RP": (6.0, 20.0)}
_OTHER_NAMES = {
    "gaiadr3": "gaia",
    "gaiaedr3": "gaia",
    "panstarrs": "ps1",
    "panstarrs1": "ps1",
    "atlas": "refcat2",
    "atlasrefcat2": "refcat2",
}


def numbers(table: Table, *names: str) -> np.ndarray:
    """Give the first of some columns that the table has, or NaN, which fails no cut."""
    name = find_column(table, *names)
    return np.full(len(table), np.nan) if name is None else to_floats(table[name], name)


def _bits(table: Table, *names: str) -> np.ndarray:
    return np.nan_to_num(numbers(table, *names)).astype(np.int64)


def _gaia_bad(table: Table, band: str, magnitudes: Mapping[str, np.ndarray]) -> np.ndarray:
    """Reject variables, and BP and RP that hold a neighbour's light (Riello et al. 2021)."""
    color = magnitudes["BP"] - magnitudes["RP"]
    usual = np.select(
        [color < 0.5, color < 4],
        [
            np.polyval([0.032277, 0.033772, 1.154360], color),
            np.polyval([-0.005879, 0.049255, 0.011464, 1.162004], color),
        ],
        1.057572 + 0.140537 * color,
    )
    excess = numbers(table, "phot_bp_rp_excess_factor", "E(BP/RP)", "E_BP_RP_") - usual
    scatter = 0.0059898 + 8.817481e-12 * np.abs(magnitudes["G"]) ** 7.618399
    # The relation is DR3's, and DR2's lies up to 0.03 from it.
    bad = np.abs(excess) > 3 * scatter + 0.03
    if name := find_column(table, "phot_variable_flag", "VarFlag", "Var"):
        bad |= np.char.strip(np.asarray(table[name]).astype(str)) == "VARIABLE"
    return bad


def _ps1_bad(table: Table, band: str, magnitudes: Mapping[str, np.ndarray]) -> np.ndarray:
    quality = _bits(table, "qualityFlag", "Qual")
    bad = (quality & _PS1_BAD != 0) | ((quality != 0) & (quality & _PS1_GOOD == 0))
    bad |= numbers(table, "nDetections", "Nd") < 3
    kron = numbers(table, "iMeanKronMag", "iKmag")
    return bad | ((kron > 0) & (magnitudes.get("i", np.nan) - kron > _PS1_EXTENDED))


def _refcat_bad(table: Table, band: str, magnitudes: Mapping[str, np.ndarray]) -> np.ndarray:
    # dupvar is Gaia's variable flag (0, 1 or 2) plus 4 for a duplicate.
    return _bits(table, "dupvar") % 4 == _REFCAT_VARIABLE


def _sdss_bad(table: Table, band: str, magnitudes: Mapping[str, np.ndarray]) -> np.ndarray:
    return (numbers(table, "clean") == 0) | (numbers(table, "mode") > 1)


def _extractor_bad(table: Table, band: str, magnitudes: Mapping[str, np.ndarray]) -> np.ndarray:
    """Read the flags of DES and SkyMapper, which both come from Source Extractor."""
    flags = numbers(table, f"flags_{band}", f"{band}_flags", f"{band}Flag", f"{band}Flags", "flags")
    masked = numbers(table, f"imaflags_iso_{band}", f"{band}Iso", f"{band}_nimaflags")
    return (flags >= _WORSE_THAN_BLENDED) | (masked > 0)


class Survey(NamedTuple):
    """What is known of one reference catalogue."""

    title: str
    #: The built-in locus of its bands, or ``gaia`` or ``gaiadr2``.
    system: str
    #: The brightest and faintest magnitudes that can be trusted, by band.
    limits: Mapping[str, tuple[float, float]]
    #: Its names for a band's column, as patterns, the best first.
    patterns: tuple[str, ...]
    #: Columns that only this survey has.
    marks: tuple[str, ...]
    is_bad: Callable[[Table, str, Mapping[str, np.ndarray]], np.ndarray]
    vizier: VizierTable
    #: The year for which positions are given, if it has proper motions.
    epoch: float | None = None


def _limits(
    bands: str, brightest: float, faintest: float, **others: tuple[float, float]
) -> dict[str, tuple[float, float]]:
    return {band: others.get(band, (brightest, faintest)) for band in bands}


def _with_errors(pattern: str, bands: str | tuple[str, ...]) -> list[str]:
    return [start + pattern.format(band=band) for band in bands for start in ("", "e_")]


_GAIA_COLUMNS = [*_ICRS, "pmRA", "pmDE", *_with_errors("{band}mag", GAIA_BANDS), "E(BP/RP)"]

#: In the order in which a table is tried: Refcat2 also has Gaia's columns.
SURVEYS = {
    "refcat2": Survey(
        "ATLAS Refcat2",
        "ps1",
        _limits("griz", 6.0, 19.5),
        ("{band}mag", "{band}"),
        ("dupvar", "gcontrib", "rp1"),
        _refcat_bad,
        VizierTable(
            "ATLAS Refcat2",
            "J/ApJ/867/105/refcat2",
            [*_ICRS, "pmRA", "pmDE", *_with_errors("{band}mag", "griz"), "dupvar"],
        ),
        2015.5,
    ),
    "gaiadr2": Survey(
        "Gaia DR2",
        "gaiadr2",
        _GAIA_LIMITS,
        _GAIA_PATTERNS,
        ("DR2Name", "teff_val", "a_g_val"),
        _gaia_bad,
        VizierTable("Gaia DR2", "I/345/gaia2", _GAIA_COLUMNS),
        2015.5,
    ),
    "gaia": Survey(
        "Gaia DR3",
        "gaia",
        _GAIA_LIMITS,
        _GAIA_PATTERNS,
        ("phot_bp_mean_mag", "BPmag", "gaia_bp", "gaia_bp_mag", "BP"),
        _gaia_bad,
        VizierTable("Gaia DR3", "I/355/gaiadr3", [*_GAIA_COLUMNS, "VarFlag"]),
        2016.0,
    ),
    "ps1": Survey(
        "Pan-STARRS1",
        "ps1",
        _limits("grizy", 13.8, 21.5, z=(13.0, 20.8), y=(12.0, 19.7)),
        ("{band}MeanPSFMag", "{band}PSFMag", "ps1_{band}", "{band}mag", "{band}"),
        ("rMeanPSFMag", "gMeanPSFMag", "rPSFMag", "ps1_r", "rKmag", "f_objID", "Nd"),
        _ps1_bad,
        VizierTable(
            "Pan-STARRS1",
            "II/349/ps1",
            ["RAJ2000", "DEJ2000", *_with_errors("{band}mag", "grizy"), "iKmag", "Qual", "Nd"],
        ),
    ),
    "sdss": Survey(
        "SDSS",
        "sdss",
        _limits("ugriz", 14.3, 21.5, u=(13.5, 21.0), z=(13.0, 20.0)),
        ("psfMag_{band}", "{band}pmag", "sdss_{band}", "{band}mag", "{band}"),
        ("psfMag_r", "psfMag_g", "rpmag", "sdss_r", "OBJC_TYPE", "q_mode", "SDSS12", "SDSS16"),
        _sdss_bad,
        VizierTable(
            "SDSS DR16",
            "V/154/sdss16",
            [*_ICRS, *_with_errors("{band}pmag", "ugriz"), "mode", "class", "clean"],
        ),
    ),
    "skymapper": Survey(
        "SkyMapper",
        "skymapper",
        _limits("uvgriz", 9.5, 20.5),
        ("{band}_psf", "{band}PSF", "skymapper_{band}", "{band}"),
        ("e_r_psf", "e_g_psf", "rPSF", "skymapper_r"),
        _extractor_bad,
        VizierTable(
            "SkyMapper DR4",
            "II/379/smssdr4",
            ["RAICRS", "DEICRS", *_with_errors("{band}PSF", "uvgriz"), "flags", "ClassStar"],
        ),
    ),
    "des": Survey(
        "DES",
        "decam",
        _limits("grizy", 15.7, 23.0, y=(13.7, 20.5)),
        (
            "wavg_mag_psf_{band}",
            "{band}magPSF",
            "des_{band}",
            "mag_auto_{band}",
            "{band}mag",
            "{band}",
        ),
        (
            "wavg_mag_psf_r",
            "wavg_mag_psf_g",
            "coadd_object_id",
            "rmagPSF",
            "des_r",
            "CoadID",
            "ClCoad",
        ),
        _extractor_bad,
        VizierTable("DES DR2", "II/371/des_dr2", []),
    ),
}


def survey_named(name: object) -> str | None:
    """Give the key of `SURVEYS` that a name such as ``Gaia-DR3`` means."""
    key = "".join(filter(str.isalnum, name.lower())) if isinstance(name, str) else ""
    key = _OTHER_NAMES.get(key, key)
    return key if key in SURVEYS else None


def survey_of(table: Table) -> str | None:
    """Tell from its columns which survey a table is from."""
    found = next(
        (key for key, survey in SURVEYS.items() if find_column(table, *survey.marks)), None
    )
    if {"Gmag", "gmag", "rmag"} <= set(table.colnames) and found == "gaia":
        return "refcat2"
    if found == "gaia" and len(table):
        label = find_column(table, "designation")
        is_dr2 = label is not None and "DR2" in str(table[label][0])
        if is_dr2 or numbers(table, "ref_epoch", "Epoch")[0] == SURVEYS["gaiadr2"].epoch:
            return "gaiadr2"
    if found is None and find_column(table, "ymag") and not find_column(table, "umag"):
        return "ps1"
    if found is None and all(find_column(table, name) for name in ("umag", "mode", "class")):
        return "sdss"
    return found
