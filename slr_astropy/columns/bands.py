"""Names of bands and colours."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from functools import cache
from itertools import pairwise
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..support.types import PathLike

TWOMASS_BANDS = ("J", "H", "K")
#: Rough wavelengths in µm, only to put bands in order.
_WAVELENGTH = dict(
    zip(
        "uUBgVrRiIzyJHK", (0.35, 0.36, 0.44, 0.48, 0.55, 0.62, 0.65, 0.76, 0.8, 0.9, 1, 1.2, 1.6, 2)
    )
)
OPTICAL_BANDS = tuple(band for band in _WAVELENGTH if band not in TWOMASS_BANDS)
#: Spellings that cannot mean another band, as R (Cousins) and r (Sloan) can.
_SYNONYMS = {"Y": "y", "Z": "z", "G": "g", "Ks": "K", "ks": "K", "KS": "K", "Rc": "R", "Ic": "I"}
_SYNONYMS |= {"RC": "R", "IC": "I", "b": "B", "v": "V", "j": "J", "h": "H", "k": "K"}
_SLOAN_LIKE = "sloan|sdss|ps1|panstarrs|decam|des|hsc|lsst|megacam|megaprime|ztf|atlas|skymapper"
_JOHNSON_LIKE = "johnson|cousins|bessell?|harris"
_MAKERS = "baader|astrodon|chroma|optolong|omega|asahi|custom|photometric"
_SUBARU = {"W-J-B": "B", "W-J-V": "V", "W-C-RC": "R", "W-C-IC": "I", "W-S-Z+": "z"}
_SUBARU |= {"W-S-G+": "g", "W-S-R+": "r", "W-S-I+": "i"}
JOHNSON_BANDS = ("U", "B", "V", "R", "I")
_SKYMAPPER_V = 0.38
#: The band of a camera with no filter, or with a very wide one. It is calibrated to Gaia's G.
CLEAR = "clear"
_UNFILTERED = r"(?i)clear|clr|open|empty|air|none|no ?filter|unfiltered|c|cv|cr|l|lum|luminance|w|wide|vr|gri|gaia.?g|cbb|exo"
#: The filters of colour pictures, by their own names and the AAVSO's codes, and the nearest bands.
_PICTURE_FILTERS = {"blue": "B", "tb": "B", "green": "V", "tg": "V", "red": "R", "tr": "R"}
#: Relative magnitudes need no known band. With no name at all it is called this, and an unknown
#: filter keeps its own name after the next.
UNNAMED = "unnamed"
_UNKNOWN_PREFIX = "filter_"


def parse_bands(bands: str | Sequence[str]) -> tuple[str, ...]:
    """Turn ``"griz"``, ``"g,r,i,z"`` or a sequence into a tuple of distinct names."""
    if isinstance(bands, str) and bands == CLEAR:
        return (CLEAR,)
    if isinstance(bands, str):
        bands = re.split(r"[,\s]+", bands.strip()) if re.search(r"[,\s]", bands) else list(bands)
    names = tuple(str(band) for band in bands)
    if len(set(names)) != len(names) or not all(names):
        raise InputError(
            f"The bands {', '.join(names)} repeat a name. Give each once, blue to red."
        )
    return names


def canonical_band(band: str) -> str:
    """Give the usual spelling of a band, such as ``y`` for ``Y``."""
    return _SYNONYMS.get(band, band)


def spellings(band: str, fold: bool) -> list[str]:
    """List the ways to write a band in a column's name; with ``fold``, in the other case too."""
    if not fold:
        return [band]
    usual = canonical_band(band)
    others = [name for name, meant in (_SYNONYMS | _SUBARU).items() if meant == usual]
    return [usual, usual.swapcase(), *others]


def sort_bands(bands: Sequence[str]) -> tuple[str, ...]:
    """Order bands from blue to red; if any is unknown, keep the order given."""
    if not all(canonical_band(band) in _WAVELENGTH for band in bands):
        return tuple(bands)
    wavelengths = {band: _WAVELENGTH[canonical_band(band)] for band in bands}
    if "v" in bands and is_ultraviolet("v", bands):
        wavelengths["v"] = _SKYMAPPER_V
    return tuple(sorted(bands, key=wavelengths.__getitem__))


def color_names(bands: Sequence[str], separator: str = "-") -> list[str]:
    """Name the colours of adjacent bands."""
    return [f"{blue}{separator}{red}" for blue, red in pairwise(bands)]


def parse_color(color: str | Sequence[str], bands: Sequence[str]) -> tuple[str, str]:
    """Find the two of ``bands`` meant by ``"g-r"``, ``"g_r"``, ``"gr"`` or a pair."""
    for first in bands:
        for second in bands:
            spellings = [f"{first}{mark}{second}" for mark in ("-", "−", "_", "")]
            if first != second and (color in spellings or list(color) == [first, second]):
                return first, second
    raise InputError(
        f"{color!r} is not a colour of the bands {', '.join(bands)}. "
        f"Write it like '{bands[0]}-{bands[-1]}'."
    )


@cache
def difference_matrix(n_bands: int) -> np.ndarray:
    """Give the matrix that turns magnitudes into the colours of adjacent bands."""
    matrix = np.eye(n_bands - 1, n_bands) - np.eye(n_bands - 1, n_bands, 1)
    matrix.flags.writeable = False
    return matrix


def colors_to_magnitudes(colors: np.ndarray) -> np.ndarray:
    """Give magnitudes, zero in the first band, that have these adjacent colours."""
    first = np.zeros((*np.shape(colors)[:-1], 1))
    return np.concatenate([first, -np.cumsum(colors, axis=-1)], axis=-1)


def band_from_filter(name: str, aliases: Mapping[str, str] | None = None) -> str | None:
    """Recognise a filter name such as ``Sloanr``, ``r-band`` or ``r.00000``.

    Case is kept unless the name says which system is meant: ``R`` is not ``r``.
    """
    name = str(name).strip()
    if aliases and name in aliases:
        return aliases[name]
    # A filter wheel may put its slot first, as in "(2) r".
    name = re.sub(r"^(\(\d+\)|\d+ *[:_-]?(?= *[A-Za-z]{1,2}\b|.* )) *", "", name)
    if re.fullmatch(_UNFILTERED, name):
        return CLEAR
    if picture_band := band_from_picture_filter(name):
        return picture_band
    if re.fullmatch(r"(?i)vis(ual)?", name):
        return "V"
    for subaru_name, band in _SUBARU.items():
        if name.upper().endswith(subaru_name):
            return band
    rest = re.sub(
        rf"(?i){_SLOAN_LIKE}|{_JOHNSON_LIKE}|{_MAKERS}|2mass|band|filter|prime", " ", name
    )
    if johnson := re.fullmatch(
        r"(?i)([UBV])[jh]|([RI])[cj]|J([UBV])|(?:Bes|Bess|Joh)([UBVRI])", name
    ):
        return "".join(filter(None, johnson.groups())).upper()
    if sloan := re.fullmatch(r"S([UGRIZ])|z([gri])|([UGRIZ])(?:['′]|P)", name):
        # The AAVSO's and ZTF's codes, and capitals with a prime.
        return "".join(filter(None, sloan.groups())).lower()
    words = [re.sub(r"^([ugrizRI])(p|2|s)$", r"\1", word) for word in re.split(r"[\W_]+", rest)]
    words = [word for word in words if word]
    if not words:
        return None
    band = canonical_band(words[0])
    if re.search(_SLOAN_LIKE, name, re.IGNORECASE) and band in ("U", "R", "I"):
        band = band.lower()
    elif re.search(_JOHNSON_LIKE, name, re.IGNORECASE):
        band = band.upper()
    # "H alpha" and "O III" are narrow bands, not H and O.
    narrow = any(word.lower() in ("alpha", "beta", "a", "ii", "iii") for word in words[1:])
    return band if band in _WAVELENGTH and not narrow else None


def band_from_picture_filter(name: str) -> str | None:
    """Give the band that is nearest to a filter such as ``Green``, ``Baader Red`` or ``TG``."""
    words = re.findall(r"[a-z]+", re.sub(rf"{_MAKERS}|zwo|filter|ccd|cmos", " ", name.lower()))
    if len(words) != 1:
        return None
    return _PICTURE_FILTERS.get(words[0])


def is_g_green(bands: Sequence[str | None]) -> bool:
    """Tell whether a G among these bands is a picture's green, as in RGB, and not Sloan's g."""
    others = set(bands) - {"G", "g", CLEAR, None}
    return "B" in others and others <= {"B", "R"}


def green_as_v(bands: tuple[str, ...]) -> tuple[str, ...]:
    """Give some bands under the names that they are calibrated by: B, G and R become B, V and R."""
    if "G" not in bands or not is_g_green(bands):
        return bands
    return sort_bands(["V" if band == "G" else band for band in bands])


def band_of_unknown_filter(names: Sequence[str]) -> str:
    """Make up a band, fit to name columns, for what the filter cards say."""
    words = re.findall(r"[A-Za-z0-9]+", " ".join(names))
    if not words:
        return UNNAMED
    return _UNKNOWN_PREFIX + "_".join(words)[:24]


def is_made_up(band: str) -> bool:
    """Tell whether a band's name is from `band_of_unknown_filter`."""
    return band == UNNAMED or band.startswith(_UNKNOWN_PREFIX)


def band_from_filename(path: PathLike) -> str | None:
    """Find the one word of a file's name that is a band, as in ``frame-g-008162.fits``."""
    words = re.split(r"[\W_]+", Path(path).name)
    words = [re.sub(r"(?i)band$|^(sloan|sdss)|(?<=^[a-z])\d$", "", word) for word in words]
    found = {canonical_band(word) for word in words} & set(_WAVELENGTH)
    if not found:
        # A "red" in small letters more often means "reduced".
        colors = [word.lower() for word in words if word != "red"]
        found = {_PICTURE_FILTERS[word] for word in colors if word in _PICTURE_FILTERS}
    return found.pop() if len(found) == 1 else None


def find_band(band: str, bands: Sequence[str]) -> int | None:
    """Give a band's position among others, under any of its usual spellings."""
    if band in bands:
        return bands.index(band)
    # Where a list itself spells v small, that is SkyMapper's violet band, and never Johnson's V.
    usual = [name if name == "v" else canonical_band(name) for name in bands]
    return usual.index(canonical_band(band)) if canonical_band(band) in usual else None


def is_ultraviolet(band: str, bands: Sequence[str]) -> bool:
    """Tell whether one of some bands is u, U or SkyMapper's v, which metallicity moves most."""
    return band in ("u", "U") or (band == "v" and "g" in bands and "b" not in bands)


def as_sloan(bands: Sequence[str | None]) -> list[str | None]:
    """Read U, R and I as Sloan bands where they stand beside G or Z, and not beside B or V."""
    present = {canonical_band(band) for band in bands if band}
    if not present & {"g", "z"} or present & {"B", "V", "r", "i"}:
        return list(bands)
    return [band.lower() if band in ("U", "R", "I") else band for band in bands]
