"""What a FITS header, or a table's metadata, says of an exposure."""

import math
import re
from collections.abc import Mapping

from ..columns.bands import band_from_filter
from ..support.stored import StoredView

_FILTER_CARDS = (
    "FILTER",
    "FILTER1",
    "FILTER2",
    "FILTNAM",
    "FILTNAME",
    "BAND",
    "FPA.FILTER",
    "FILTER01",
    "FILTERID",
    "ESO INS FILT1 NAME",
)
_INSTRUMENT_CARDS = ("INSTRUME", "TELESCOP", "FPA.TELESCOPE", "FPA.INSTRUMENT", "ORIGIN")
_SYSTEMS = {
    "ps1": r"\bps1\b|gpc1|pan-?starrs",
    "decam": r"decam",
    "hsc": r"hyper suprime|\bhsc\b",
    "lsst": r"lsst|comcam",
    "megacam": r"megaprime",
    "skymapper": r"skymapper",
    "omegacam": r"omegacam",
    "suprime": r"suprime-?cam",
    "splus": r"t80cam|s-?plus",
    "sdss": r"^sdss$",
}
_MEGACAM_FILTER = r"MP9\d{3}"
#: MegaCam's filters before 2015, by their numbers. MP9702 replaced the i that broke in 2007.
_FIRST_MEGACAM_SET = dict.fromkeys(
    ("MP9301", "MP9401", "MP9601", "MP9701", "MP9801"), "megacam2003"
) | {"MP9702": "megacam2003_i2"}
_MJD_OF_2000 = 51544.5


def header_number(header: StoredView, *cards: str) -> float | None:
    """Give the first of some cards that is a positive number, even if written as text."""
    for card in cards:
        try:
            value = float(header[card])
        except (KeyError, TypeError, ValueError):
            continue
        if 0 < value < math.inf:
            return value
    return None


def filter_names(header: StoredView) -> list[str]:
    """List the values of the cards that may name the filter."""
    return [str(header[card]).strip() for card in _FILTER_CARDS if header.get(card)]


def header_band(header: StoredView, aliases: Mapping[str, str] | None) -> str | None:
    """Give the band that the filter cards name."""
    return next(
        filter(None, (band_from_filter(name, aliases) for name in filter_names(header))), None
    )


def header_airmass(header: StoredView) -> float | None:
    """Give the airmass, or failing that the secant of the zenith angle."""
    airmass = header_number(header, "AIRMASS", "SECZ", "FPA.AIRMASS", "ESO TEL AIRM START")
    altitude = header_number(header, "ALT", "ALTITUDE", "CENTALT", "OBJCTALT")
    if airmass is None and altitude is not None and 5 < altitude <= 90:
        return 1 / math.sin(math.radians(altitude))
    return airmass


def header_system(header: StoredView) -> str | None:
    """Name the built-in locus of the camera that the header names."""
    if re.search(_MEGACAM_FILTER, " ".join(filter_names(header))):
        return _megacam_set(header)
    for card in _INSTRUMENT_CARDS:
        for system, pattern in _SYSTEMS.items():
            if re.search(pattern, str(header.get(card, "")).strip().lower()):
                return _megacam_set(header) if system == "megacam" else system
    return None


def _megacam_set(header: StoredView) -> str:
    number = re.search(_MEGACAM_FILTER, " ".join(filter_names(header)))
    return _FIRST_MEGACAM_SET.get(number[0] if number else "", "megacam")


def header_epoch(header: StoredView) -> float | None:
    """Give the year of the observation, to within a few days."""
    if day := header_number(header, "MJD-OBS", "MJD", "MJD_MEAN"):
        return 2000 + (day - _MJD_OF_2000) / 365.25
    date = re.match(r"\s*(\d{4})-(\d\d)-(\d\d)", str(header.get("DATE-OBS", "")))
    return None if date is None else int(date[1]) + (int(date[2]) - 1) / 12 + int(date[3]) / 365.25
