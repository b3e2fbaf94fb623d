"""Read an angle as people write it: in degrees, in hours, or in sexagesimal parts.

Headers, tables and the command line all use this one reader. astropy's ``Angle`` reads much the
same text, but twenty times more slowly, and importing it would delay every command.
"""

import re

DEGREES_PER_HOUR = 15
#: As in 10:40:00.5, -25 30 00, 10h40m, or -00d30m00s.
_SEXAGESIMAL = re.compile(
    r"""(?P<sign>[+-]?)\s*
    (?P<whole>\d+)\s*(?P<mark>[:hd°\s])\s*
    (?P<minutes>\d+(?:\.\d*)?)
    (?:\s*[:m'\s]\s*(?P<seconds>\d+(?:\.\d*)?))?
    \s*(?:[ms"]|'{1,2})?""",
    re.VERBOSE | re.IGNORECASE | re.ASCII,
)
#: As in 160.5, 160.5deg, or 10.7h.
_DECIMAL = re.compile(
    r"(?P<number>[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?)\s*(?P<mark>h|d|deg|°)?",
    re.IGNORECASE | re.ASCII,
)
#: What word processors, web pages and other languages put in place of the plain characters.
_PLAIN_CHARACTERS = str.maketrans("−–′’″”º,\xa0", "--''\"\"°. ")


def _plain(text: str) -> str:
    return text.translate(_PLAIN_CHARACTERS).strip()


def is_sexagesimal(text: str) -> bool:
    """Tell whether a text is an angle in parts, such as ``-25:30:00``."""
    return _SEXAGESIMAL.fullmatch(_plain(text)) is not None


def parse_angle(value: object, is_ra: bool, plain_is_hours: bool = False) -> float | None:
    """Give an angle in degrees, or None if the value is no possible coordinate.

    Parameters
    ----------
    value
        A number or a text.
    is_ra : bool
        Whether it is a right ascension, whose sexagesimal form is in hours unless it has a mark
        for degrees.
    plain_is_hours : bool, optional
        Whether a number with no mark is in hours, and not in degrees.
    """
    text = _plain(str(value))
    if parts := _SEXAGESIMAL.fullmatch(text):
        minutes = float(parts["minutes"])
        seconds = float(parts["seconds"] or 0)
        # Exactly 60 is allowed, since careless rounding writes it.
        if minutes > 60 or seconds > 60:
            return None
        angle = int(parts["whole"]) + minutes / 60 + seconds / 3600
        # The sign is kept apart from the degrees, or -00:30:00 would lose it.
        if parts["sign"] == "-":
            angle = -angle
        in_hours = is_ra and parts["mark"].lower() not in ("d", "°")
    elif parts := _DECIMAL.fullmatch(text):
        angle = float(parts["number"])
        in_hours = plain_is_hours and not parts["mark"]
    else:
        return None

    if parts["mark"] in ("h", "H"):
        if not is_ra:
            return None
        in_hours = True
    if in_hours:
        angle *= DEGREES_PER_HOUR
    largest = 360 if is_ra else 90
    if abs(angle) > largest:
        return None
    return angle


def split_position(text: str) -> tuple[str, str] | None:
    """Split a whole position, such as ``10 40 00 -25 00 00``, into its two angles.

    Give None if the text is no position.
    """
    # The declination's sign may be all that parts the two, and a comma may stand between them.
    spaced = re.sub(r"(?<=[\dsm])(?=[+−–-]\d)|,\s+|,(?=[+−–-])", " ", text)
    words = spaced.split()
    if len(words) not in (2, 6):
        return None
    middle = len(words) // 2
    ra = " ".join(words[:middle])
    dec = " ".join(words[middle:])
    if parse_angle(ra, is_ra=True) is None or parse_angle(dec, is_ra=False) is None:
        return None
    return ra, dec
