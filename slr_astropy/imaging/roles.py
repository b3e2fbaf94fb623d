"""Tell science images from the weights, variances and masks that come with them."""

import re

from astropy.io import fits

from ..io.headers import header_system

#: Words that mark an extension or a file. DECam's pipeline writes ooi, oow and ood, or osi, ...
_ROLES = {
    "weight": r"wht|wgt|weights?|wt|wtmap|ivar|invvar|inversevariance|o[opsk]w",
    "variance": r"var|variance|varianceuncertainty",
    "sigma": r"err|error|sigma|rms|uncert|unc|stddevuncertainty",
    "mask": r"mask|msk|mskimg|dq|dqmask|bpm|flags?|o[opsk]d",
    "other": r"con|ctx|context|psf|sky|bkg|background|exp|expwt|num|nexp|maskbits|model|chi2|depth|psfsize",
}
_SCIENCE = r"sci|science|sciimg|image|img|o[opsk]i"
#: These mark a file wherever they stand in its name; the others only at its end.
_UNMISTAKABLE = r"o[opsk][wd]|invvar|maskbits|nexp|wtmap|dqmask"
_TYPE_CARDS = ("UTYPE", "EXTTYPE", "IMAGETYP", "IMTYPE", "PRODTYPE")


def _words(name: str) -> list[str]:
    stem = re.sub(r"(?i)(\.(fits?|fts|fz|gz|bz2|xz|zip))+$", "", name)
    return re.split(r"[\W_]+", stem.lower())


def _role(word: str) -> str | None:
    return next((role for role, words in _ROLES.items() if re.fullmatch(words, word)), None)


def role_of(name: str) -> str | None:
    """Tell what an extension, or a file such as ``g.weight.fits``, holds besides science."""
    words = _words(name)
    marks = [word for word in words if re.fullmatch(_UNMISTAKABLE, word)]
    last = next((word for word in reversed(words) if not word.isdigit()), "")
    return _role(marks[0] if marks else last.rstrip("0123456789"))


def role_of_hdu(hdu: fits.ImageHDU) -> str | None:
    """Tell what an extension holds besides science, by the cards that say so or by its name."""
    stated = (_role(str(hdu.header.get(card, "")).strip().lower()) for card in _TYPE_CARDS)
    return next((role for role in stated if role not in (None, "other")), role_of(hdu.name))


def role_beside(companion: str, image: str) -> str | None:
    """Tell what a file holds for an image, if the names differ only in a word that says so."""
    own = _words(companion)
    science = [word for word in _words(image) if not re.fullmatch(_SCIENCE, word)]
    for index, word in enumerate(own):
        if _role(word) and own[:index] + own[index + 1 :] == science:
            return _role(word)
    return None


def true_role(role: str, name: str, header: fits.Header) -> str:
    """Correct the role of a file that Pan-STARRS calls a weight, and that holds variances."""
    is_ps1 = header_system(header) == "ps1" or "BSOFTEN" in header or "skycell" in name
    return "variance" if role == "weight" and "wt" in _words(name) and is_ps1 else role
