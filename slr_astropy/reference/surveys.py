"""The surveys that can serve as a reference: their columns, limits, epochs and quality flags."""

import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from astropy.table import Table

from ..columns.names import bare, find_column
from ..columns.tables import to_floats
from ..errors import InputError
from .ties import GAIA_BANDS
from .vizier import ArchiveTable

#: Pan-STARRS's quality bits: extended there or elsewhere, or a bad stack; and good in PS1.
_PS1_BAD = 1 | 2 | 128
_PS1_GOOD = 4
#: A source whose Kron magnitude is this much brighter than its PSF's is extended.
_PS1_EXTENDED = 0.05
#: Source Extractor's flags from this value up mean saturation or a broken measurement.
_WORSE_THAN_BLENDED = 4
_REFCAT_VARIABLE = 1
#: A Legacy Surveys source is blended if its neighbours give this share of its flux.
_LEGACY_BLENDED = 0.1
_ICRS = ["RA_ICRS", "DE_ICRS"]
_J2000 = ["RAJ2000", "DEJ2000"]
_GAIA_PATTERNS = ("phot_{band}_mean_mag", "gaia_{band}", "gaia_{band}_mag", "{band}mag", "{band}")
#: Beyond 20.3, BP is too bright, since Gaia drops its faintest single measurements.
_GAIA_LIMITS = {"BP": (6.0, 20.3), "G": (6.0, 20.7), "RP": (6.0, 20.0)}
#: In these patterns only letter case tells Gaia's G from g, RPmag from rpmag, and R from r.
_CASED_PATTERNS = ("{band}", "{band}mag", "{band}pmag")
_OTHER_NAMES = {
    "gaiadr3": "gaia",
    "gaiaedr3": "gaia",
    "gspc": "gaiaxp",
    "panstarrs": "ps1",
    "panstarrs1": "ps1",
    "atlas": "refcat2",
    "atlasrefcat2": "refcat2",
    "apass9": "apass",
    "decals": "legacy",
}


def numbers(table: Table, *names: str) -> np.ndarray:
    """Give the first of some columns that the table has, or NaN, which fails no cut."""
    name = find_column(table, *names)
    return np.full(len(table), np.nan) if name is None else to_floats(table[name], name)


def _bits(table: Table, *names: str) -> np.ndarray:
    return np.nan_to_num(numbers(table, *names)).astype(np.int64)


def _words(table: Table, *names: str) -> np.ndarray:
    name = find_column(table, *names)
    return (
        np.full(len(table), "")
        if name is None
        else np.char.strip(np.asarray(table[name]).astype(str))
    )


def _gaia_bad(table: Table, band: str, magnitudes: Mapping[str, np.ndarray]) -> np.ndarray:
    """Reject variables, and BP and RP that hold a neighbour's light (Riello et al. 2021)."""
    is_variable = _words(table, "phot_variable_flag", "VarFlag", "Var") == "VARIABLE"
    if not set(GAIA_BANDS) <= set(magnitudes):
        return is_variable
    color = magnitudes["BP"] - magnitudes["RP"]
    usual = np.select(
        [color < 0.5, color < 4],
        [
            np.polyval([0.032277, 0.033772, 1.154360], color),
            np.polyval([-0.005879, 0.049255, 0.011464, 1.162004], color),
        ],
        1.057572 + 0.140537 * color,
    )
    names = ("phot_bp_rp_excess_factor", "E(BP/RP)", "E(BR/RP)", "E_BP_RP_", "E_BR_RP_")
    scatter = 0.0059898 + 8.817481e-12 * np.abs(magnitudes["G"]) ** 7.618399
    # The relation is DR3's, and DR2's lies up to 0.03 from it.
    return is_variable | (np.abs(numbers(table, *names) - usual) > 3 * scatter + 0.03)


def _synthetic_bad(table: Table, band: str, magnitudes: Mapping[str, np.ndarray]) -> np.ndarray:
    """Reject magnitudes outside the range in which Gaia's synthetic photometry was validated."""
    if f"{band}Flag" in table.colnames:
        return to_floats(table[f"{band}Flag"]) == 0
    return numbers(table, f"{band}_{'sdss' if band.islower() else 'jkc'}_flag", f"{band}Flag") == 0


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


def _legacy_bad(table: Table, band: str, magnitudes: Mapping[str, np.ndarray]) -> np.ndarray:
    # The northern releases have odd numbers, such as 9011.
    is_north = (_words(table, "photsys") == "N") | np.isin(
        _bits(table, "release"), (6000, 8001, 9001, 9011)
    )
    if len(table) and is_north.all():
        raise InputError(
            "it is from the north of the Legacy Surveys, whose BASS and MzLS filters are not DECam's. Use Pan-STARRS there."
        )
    return (
        is_north
        | (_bits(table, f"allmask_{band}") != 0)
        | (numbers(table, f"fracflux_{band}") > _LEGACY_BLENDED)
    )


def _never_bad(table: Table, band: str, magnitudes: Mapping[str, np.ndarray]) -> np.ndarray:
    return np.zeros(len(table), bool)


class Survey(NamedTuple):
    """What is known of one release of a reference catalogue."""

    title: str
    #: The built-in locus of its bands, a mix of two, or ``gaia`` or ``gaiadr2``.
    system: str
    #: The brightest and faintest magnitudes that can be trusted, by band.
    limits: Mapping[str, tuple[float, float]]
    #: Its names for a band's column, the best first.
    patterns: tuple[str, ...]
    #: Sets of columns, each of which only this survey has together.
    signatures: tuple[str, ...]
    #: A regular expression for its tables' names at VizieR.
    table_names: str
    is_bad: Callable[[Table, str, Mapping[str, np.ndarray]], np.ndarray]
    archive: ArchiveTable
    #: The year for which ``ra`` or ``RA_ICRS`` is given, if it has proper motions.
    epoch: float | None = None
    #: In a mix of two systems, the names of the Sloan bands.
    sloan_patterns: tuple[str, ...] = ()
    #: The magnitude of a flux of one, where its fluxes come with no unit.
    flux_zeropoint: float | None = None
    #: Whether it holds galaxies, with a column that says which.
    has_classes: bool = False
    #: How far its zeropoints vary over the sky, and the least error of one star, in mag.
    uniformity: float = 0.005
    least_error: float = 0.0
    #: The default match radius in arcseconds, where its positions need more than usual.
    radius: float | None = None

    def columns_in(self, table: Table) -> dict[str, str]:
        """Find each band's column, in whichever of the survey's ways of naming them finds most."""
        if not self.sloan_patterns:
            return _best_columns(table, list(self.limits), self.patterns)
        johnson = _best_columns(table, list(filter(str.isupper, self.limits)), self.patterns)
        sloan = _best_columns(table, list(filter(str.islower, self.limits)), self.sloan_patterns)
        # In a file that has lost its letter case, rmag could be either.
        both = set(johnson.values()) & set(sloan.values())
        found = johnson | sloan
        return {band: found[band] for band in self.limits if found.get(band) not in (None, *both)}


def _best_columns(table: Table, bands: list[str], patterns: tuple[str, ...]) -> dict[str, str]:
    text = "".join(name for name in table.colnames)
    has_one_case = text.islower() or text.isupper()
    exact = {bare(name): name for name in table.colnames}
    choices = []
    for pattern in patterns:
        keeps_case = pattern in _CASED_PATTERNS and not has_one_case
        names = {band: pattern.format(band=band) for band in bands}
        found = {
            band: exact.get(name) if keeps_case else find_column(table, name)
            for band, name in names.items()
        }
        choices.append({band: name for band, name in found.items() if name})
    return next((found for found in choices if len(found) > 1), max(choices, key=len))


def _limits(
    bands: str, brightest: float, faintest: float, **others: tuple[float, float]
) -> dict[str, tuple[float, float]]:
    return {band: others.get(band, (brightest, faintest)) for band in bands}


def _with_errors(pattern: str, bands: str | tuple[str, ...]) -> list[str]:
    return [start + pattern.format(band=band) for band in bands for start in ("", "e_")]


_GAIA_COLUMNS = [*_ICRS, "pmRA", "pmDE", "Plx", "e_Plx", *_with_errors("{band}mag", GAIA_BANDS)]
_GAIA_NEEDS = ("BPmag", "Gmag", "RPmag")

#: In the order in which a table is tried: many surveys also carry Gaia's columns.
SURVEYS = {
    "refcat2": Survey(
        title="ATLAS Refcat2",
        system="ps1",
        limits=_limits("griz", 6.0, 19.5),
        patterns=("{band}mag", "{band}"),
        signatures=("dupvar", "gcontrib", "rcontrib", "rp1 r1 r10"),
        table_names="J/ApJ/867/105",
        is_bad=_refcat_bad,
        archive=ArchiveTable(
            "J/ApJ/867/105/refcat2",
            [*_ICRS, "pmRA", "pmDE", "Plx", "e_Plx", *_with_errors("{band}mag", "griz"), "dupvar"],
            ("gmag", "rmag"),
            brightness="rmag",
        ),
        epoch=2015.5,
    ),
    "gaiaxp": Survey(
        title="Gaia's synthetic photometry",
        system="johnson+sdss",
        limits=_limits("UuBgVrRiIz", 4.0, 19.0),
        patterns=("{band}_jkc_mag", "JkcStd_mag_{band}", "{band}mag"),
        sloan_patterns=("{band}_sdss_mag", "SdssStd_mag_{band}", "{band}mag"),
        signatures=(
            "v_jkc_mag",
            "b_jkc_mag",
            "r_sdss_mag r_sdss_flag",
            "r_sdss_mag c_star",
            "JkcStd_mag_V",
            "SdssStd_mag_r",
            "Vmag VFlag Bmag BFlag",
            "Vmag VFlag gmag gFlag",
            "Vmag FV e_FV",
        ),
        table_names="I/360/syntphot",
        is_bad=_synthetic_bad,
        archive=ArchiveTable(
            "I/360/syntphot",
            [
                *_ICRS,
                *(
                    name.format(band)
                    for band in "UBVRIugriz"
                    for name in ("{}mag", "F{}", "e_F{}", "{}Flag")
                ),
            ],
            ("Vmag", "rmag"),
            brightness="Vmag",
        ),
        epoch=2016.0,
        least_error=0.005,
    ),
    "apass": Survey(
        title="APASS",
        system="johnson+sdss",
        limits=_limits("BgVri", 8.0, 17.0, B=(8.0, 17.5)),
        patterns=("{band}mag", "Johnson_{band}", "apass_{band}", "mag_{band}", "{band}"),
        sloan_patterns=(
            "{band}'mag",
            "{band}_mag",
            "Sloan_{band}",
            "apass_{band}",
            "mag_S{band}",
            "S{band}",
            "{band}mag",
            "{band}",
        ),
        signatures=(
            "Vmag g'mag",
            "Vmag r'mag",
            "g'mag r'mag mobs",
            "Vmag nobs mobs",
            "Johnson_V Sloan_r",
            "apass_V",
            "mag_V mag_SG",
        ),
        table_names="II/336",
        is_bad=_never_bad,
        archive=ArchiveTable(
            "II/336/apass9",
            [*_J2000, *_with_errors("{band}mag", "BV"), *_with_errors("{band}'mag", "gri")],
            ("Vmag",),
            brightness="Vmag",
        ),
        uniformity=0.025,
        least_error=0.015,
        radius=2.0,
    ),
    "landolt": Survey(
        title="Landolt's standards",
        system="johnson",
        limits=_limits("UBVRI", 0.0, 25.0),
        patterns=("{band}mag", "{band}", "<{band}mag>"),
        signatures=("Vmag B-V V-R R-I",),
        table_names="J/AJ/137/4186|J/AJ/146/131|II/183",
        is_bad=_never_bad,
        archive=ArchiveTable(
            "J/AJ/137/4186/stars",
            [
                *_J2000,
                "pmRA",
                "pmDE",
                "Vmag",
                "e_Vmag",
                *_with_errors("{band}", ("B-V", "U-B", "V-R", "V-I")),
            ],
            ("Vmag", "B-V"),
        ),
        radius=2.0,
    ),
    "legacy": Survey(
        title="the Legacy Surveys",
        system="decam",
        limits=_limits("griz", 15.7, 22.5, z=(15.0, 21.5)),
        patterns=("flux_{band}", "mag_{band}"),
        signatures=(
            "flux_r brickname",
            "flux_r brickid",
            "flux_r flux_ivar_r",
            "flux_r mw_transmission_r",
            "flux_r ls_id",
            "mag_r ls_id",
        ),
        table_names="ls_dr",
        is_bad=_legacy_bad,
        archive=ArchiveTable(
            "ls_dr10.tractor",
            [
                "ra",
                "dec",
                "type",
                "release",
                *(
                    f"{name}_{band}"
                    for band in "griz"
                    for name in ("flux", "flux_ivar", "allmask", "fracflux")
                ),
            ],
            ("flux_r",),
            {"type": "='PSF'"},
            is_at_vizier=False,
            brightness="flux_r",
            faintest=22.5,
        ),
        flux_zeropoint=22.5,
        has_classes=True,
        uniformity=0.01,
    ),
    "ps1": Survey(
        title="Pan-STARRS1",
        system="ps1",
        limits=_limits("grizy", 13.8, 21.5, z=(13.0, 20.8), y=(12.0, 19.7)),
        patterns=("{band}MeanPSFMag", "{band}PSFMag", "ps1_{band}", "{band}mag", "{band}"),
        signatures=(
            "rMeanPSFMag",
            "gMeanPSFMag",
            "rPSFMag rKronMag",
            "rPSFMag objID",
            "rPSFMag yPSFMag",
            "ps1_r",
            "rmag rKmag",
            "rmag f_objID",
            "rmag Nd ymag",
            "rmag Nd Qual",
            "rmag Nd Ns",
        ),
        table_names="II/349|II/389",
        is_bad=_ps1_bad,
        archive=ArchiveTable(
            "II/349/ps1",
            [*_J2000, *_with_errors("{band}mag", "grizy"), "iKmag", "Qual", "Nd"],
            ("gmag", "rmag"),
            {"Nd": ">2"},
            brightness="imag",
            faintest=21.5,
        ),
        has_classes=True,
    ),
    "sdss": Survey(
        title="SDSS",
        system="sdss",
        limits=_limits("ugriz", 14.3, 21.5, u=(13.5, 21.0), z=(13.0, 20.0)),
        patterns=("psfMag_{band}", "{band}pmag", "sdss_{band}", "{band}mag", "{band}"),
        signatures=(
            "psfMag_r psfMag_g",
            "psfMag_r psfMag_i",
            "gpmag ipmag",
            "sdss_r",
            "OBJC_TYPE",
            "r run camcol",
            "rmag q_mode",
            "umag rmag zmag cl",
            "umag rmag zmag class",
            "umag rmag zmag mode",
        ),
        table_names="V/139|V/147|V/154|II/294|II/306",
        is_bad=_sdss_bad,
        archive=ArchiveTable(
            "V/154/sdss16",
            [*_ICRS, *_with_errors("{band}pmag", "ugriz"), "mode", "class", "clean"],
            ("gpmag", "rpmag"),
            {"mode": "=1", "class": "=6"},
            brightness="ipmag",
            faintest=21.5,
        ),
        has_classes=True,
    ),
    "skymapper": Survey(
        title="SkyMapper",
        system="skymapper",
        limits=_limits("uvgriz", 9.5, 20.5),
        patterns=("{band}_psf", "{band}PSF", "skymapper_{band}", "{band}"),
        signatures=(
            "r_psf e_r_psf",
            "g_psf e_g_psf",
            "r_psf v_psf",
            "rPSF gPSF",
            "rPSF iPSF",
            "skymapper_r",
        ),
        table_names="II/358|II/379",
        is_bad=_extractor_bad,
        archive=ArchiveTable(
            "II/379/smssdr4",
            ["RAICRS", "DEICRS", *_with_errors("{band}PSF", "uvgriz"), "flags", "ClassStar"],
            ("gPSF", "rPSF"),
            {"flags": "<4"},
            brightness="rPSF",
        ),
        has_classes=True,
        uniformity=0.01,
    ),
    "des": Survey(
        title="DES",
        system="decam",
        limits=_limits("grizy", 15.7, 23.0, y=(13.7, 20.5)),
        patterns=(
            "wavg_mag_psf_{band}",
            "{band}magPSF",
            "des_{band}",
            "mag_auto_{band}",
            "{band}mag",
            "{band}",
        ),
        signatures=(
            "wavg_mag_psf_r",
            "wavg_mag_psf_g",
            "mag_auto_r coadd_object_id",
            "rmagPSF",
            "des_r",
            "rmag CoadID",
            "rmag ClCoad",
        ),
        table_names="II/357|II/371",
        is_bad=_extractor_bad,
        archive=ArchiveTable(
            "II/371/des_dr2",
            [
                *_ICRS,
                *_with_errors("{band}magPSF", "grizY"),
                *(f"{band}Flag" for band in "grizY"),
                "ClCoad",
            ],
            ("gmagPSF", "rmagPSF", "imagPSF", "zmagPSF"),
            {"ClCoad": "0..1"},
            brightness="imag",
            faintest=22.0,
        ),
        has_classes=True,
    ),
    "gaiadr2": Survey(
        title="Gaia DR2",
        system="gaiadr2",
        limits=_GAIA_LIMITS,
        patterns=_GAIA_PATTERNS,
        signatures=(
            "Gmag DR2Name",
            "Gmag E(BR/RP)",
            "Gmag E_BR_RP_",
            "Gmag Teff Rad Lum",
            "phot_g_mean_mag teff_val",
            "phot_g_mean_mag a_g_val",
        ),
        table_names="I/345",
        is_bad=_gaia_bad,
        archive=ArchiveTable(
            "I/345/gaia2",
            [*_GAIA_COLUMNS, "E(BR/RP)", "Var"],
            _GAIA_NEEDS,
            brightness="Gmag",
            faintest=20.7,
        ),
        epoch=2015.5,
    ),
    "gaia": Survey(
        title="Gaia DR3",
        system="gaia",
        limits=_GAIA_LIMITS,
        patterns=_GAIA_PATTERNS,
        signatures=(
            *(
                f"Gmag {name}"
                for name in (
                    "DR3Name",
                    "EDR3Name",
                    "XPcont",
                    "RVDR2",
                    "GmagCorr",
                    "VarFlag",
                    "E(BP/RP)",
                )
            ),
            *(
                f"phot_g_mean_mag {name}"
                for name in (
                    "has_xp_continuous",
                    "teff_gspphot",
                    "non_single_star",
                    "dr2_radial_velocity",
                    "pm",
                    "ipd_frac_multi_peak",
                )
            ),
        ),
        table_names="I/350|I/355",
        is_bad=_gaia_bad,
        archive=ArchiveTable(
            "I/355/gaiadr3",
            [*_GAIA_COLUMNS, "E(BP/RP)", "VarFlag"],
            _GAIA_NEEDS,
            brightness="Gmag",
            faintest=20.7,
        ),
        epoch=2016.0,
    ),
}
#: Sets of columns that are Gaia's, of any release.
_ANY_GAIA = (
    "phot_g_mean_mag",
    "phot_bp_mean_mag",
    "BPmag RPmag",
    "BPmag Gmag",
    "Gmag BP-RP",
    "gaia_bp",
    "gaia_bp_mag",
    "gaia_g bp_rp",
    "BP RP",
    "G bp_rp",
    "G BP-RP",
)


def survey_named(name: object) -> str | None:
    """Give the key of `SURVEYS` that a name such as ``Gaia-DR3`` means."""
    key = "".join(filter(str.isalnum, name.lower())) if isinstance(name, str) else ""
    key = _OTHER_NAMES.get(key, key)
    return key if key in SURVEYS else None


def _has_any(table: Table, signatures: tuple[str, ...]) -> bool:
    return any(
        all(find_column(table, name) for name in signature.split()) for signature in signatures
    )


def survey_of(table: Table) -> str | None:
    """Tell which survey and release a table is from, by its name or by a set of its own columns."""
    name = str(table.meta.get("name") or table.meta.get("EXTNAME") or "").replace("_", "/")
    for key, survey in SURVEYS.items():
        if re.match(f"({survey.table_names})(?![0-9])", name) and survey.columns_in(table):
            return key
    stated = _stated_release(table)
    for key, survey in SURVEYS.items():
        if stated and survey.limits is _GAIA_LIMITS:
            return stated
        if _has_any(table, survey.signatures) and (survey.columns_in(table) or key == "sdss"):
            return key
    return None


def is_gaia(table: Table) -> bool:
    """Tell whether a table has Gaia's magnitudes, whichever release they are from."""
    return _has_any(table, _ANY_GAIA)


def _stated_release(table: Table) -> str | None:
    """Give the release of Gaia that a table's designations or its epoch show."""
    if not len(table) or not is_gaia(table):
        return None
    label, epoch = _words(table[:1], "designation")[0], numbers(table[:1], "ref_epoch", "Epoch")[0]
    for key, release in (("gaiadr2", "DR2"), ("gaia", "DR3")):
        if release in label or epoch == SURVEYS[key].epoch:
            return key
    return None
