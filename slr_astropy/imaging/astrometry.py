"""Read a WCS, and go between its pixels and ICRS."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from ..errors import ignoring
from ..support.sky import separation

if TYPE_CHECKING:
    from astropy.wcs import WCS
_NUMERIC_CARDS = re.compile(
    r"(CRVAL|CRPIX|CDELT|CROTA)[12]|(CD|PC|PV|AP?|BP?)_?\d+_\d+|PC\d{6}|[AB]P?_ORDER|EQUINOX"
)
#: A pixel outside this range, in arcseconds, comes from a WCS that only fills in the cards, or that
#: has its scale in both CDELT and PC. The finest cameras, with adaptive optics, have about 0.004.
_LEAST_SCALE = 0.002
_LARGEST_SCALE = 1000.0
#: How the cards that astropy or wcslib read for a celestial WCS begin: those of the standard, of
#: distortions (SIP, TPV, TNX and tables) and of the Digitized Sky Survey's plates.
_WCS_CARDS = re.compile(
    r"NAXIS|WCS|C(R|D|TYPE|UNIT|NAME)|P[CVS]|PROJP|L(ON|ONG|AT)POLE|RADE|EQUINOX|EPOCH|[AB]_RADIUS"
    r"|DATE|MJD|TIMESYS|OBSGEO|[AB]P?_|WAT\d|C[PQ](DIS|ERR)|D[PQ]\d|DVERR|D2IM|AXISCORR"
    r"|PLT|PLATEID|PPO|AMD|CNPIX|[XY]PIXELS"
)
#: These refer to a table in another extension.
_TABLE_CARDS = re.compile(r"C[PQ]DIS|D2IM|AXISCORR|PS\d+_0")


@dataclass(frozen=True)
class Astrometry:
    """A chip's WCS, which is built from its cards only when it is first used.

    So a worker need not import `astropy.wcs`, and hands on plain text, which is quick.
    """

    cards: str = ""
    given: WCS | None = None

    @classmethod
    def from_header(cls, header: fits.Header, hdus: fits.HDUList | None) -> Astrometry:
        """Keep the cards that bear on a WCS: astropy would parse all the others several times."""
        cards = [card for card in header.cards if _WCS_CARDS.match(card.keyword)]
        kept = fits.Header(cards, copy=True)
        if any(map(_TABLE_CARDS.match, kept)):
            # Its tables can be read only while the file is open.
            return cls(given=read_wcs(kept, hdus))
        with ignoring(AstropyWarning):
            return cls(kept.tostring())

    @cached_property
    def wcs(self) -> WCS | None:
        """The celestial WCS, or None if there is no usable one."""
        return read_wcs(fits.Header.fromstring(self.cards), None) if self.cards else self.given


def read_wcs(header: fits.Header, hdus: fits.HDUList | None) -> WCS | None:
    """Give the celestial WCS, or None if there is no usable one; ``header`` is mended in place."""
    from astropy.wcs import WCS

    if not any(card in header for card in ("CD1_1", "CD1_2", "CDELT1", "PC1_1", "AMDX1")):
        return None
    ignores_sip = has_leftover_sip(header)
    for name in [name for name in header if _NUMERIC_CARDS.fullmatch(name)]:
        if ignores_sip and name[0] in "AB" and name != "A_ORDER":
            del header[name]
        elif header[name] is None and name.startswith(("CRVAL", "CRPIX")):
            return None  # wcslib would take it for zero.
        elif isinstance(header[name], str):
            # wcslib would take a number in quotes for a missing one, and so for zero.
            try:
                header[name] = float(header[name].replace(",", ".").replace("D", "E"))
            except ValueError:
                if name != "EQUINOX":
                    return None
    if ignores_sip:
        del header["A_ORDER"]
    if str(header.get("CTYPE1", "")).endswith("-SIP"):
        # PV cards beside SIP terms are a second account of the same distortion.
        for name in [name for name in header if re.fullmatch(r"PV\d_\d+", name)]:
            del header[name]
    # SCAMP writes its distortion as PV cards on a TAN projection; wcslib would read the
    # linear ones as a shift of the projection's origin.
    if str(header.get("CTYPE1", "")).endswith("-TAN") and "PV1_1" in header and "PV2_1" in header:
        for card in ("CTYPE1", "CTYPE2"):
            header[card] = header[card].replace("-TAN", "-TPV")
    with ignoring(AstropyWarning, RuntimeWarning):
        try:
            wcs = WCS(header, hdus, naxis=2)
            is_usable = wcs.has_celestial and _LEAST_SCALE < pixel_scale(wcs) < _LARGEST_SCALE
            return wcs if is_usable else None
        except (ValueError, KeyError, TypeError, AttributeError, MemoryError):
            return None


def pixel_scale(wcs: WCS) -> float:
    """Give the side of a pixel, in arcseconds."""
    return 3600 * float(np.sqrt(abs(np.linalg.det(wcs.pixel_scale_matrix))))


def pixels_to_sky(wcs: WCS, points: np.ndarray) -> np.ndarray:
    """Give the ICRS positions of pixels, in degrees."""
    if _is_icrs(wcs):
        ra, dec = wcs.all_pix2world(*points.T, 0)
        return np.column_stack([ra % 360, dec])
    icrs = wcs.pixel_to_world(*points.T).icrs
    return np.column_stack([icrs.ra.deg, icrs.dec.deg])


def to_pixels(wcs: WCS, shape: tuple[int, ...], sky: np.ndarray) -> np.ndarray:
    """Invert the WCS near the chip only: far from it, distortion polynomials fold back.

    Parameters
    ----------
    wcs, shape
        The chip's WCS, and its rows and columns.
    sky
        Shape (objects, 2): ICRS positions in degrees. Those far away come back as NaN.
    """
    middle = pixels_to_sky(wcs, np.array([shape[::-1]]) / 2)[0]
    near = 3600 * separation(sky, middle) < 0.55 * np.linalg.norm(shape) * pixel_scale(wcs)
    points = np.full((len(sky), 2), np.nan)
    if not near.any():
        return points
    world = list(sky[near].T)
    if not _is_icrs(wcs):
        from astropy.coordinates import SkyCoord

        native = SkyCoord(*world, unit="deg").transform_to(wcs.pixel_to_world(0, 0).frame).spherical
        world = [native.lon.deg, native.lat.deg]
        if wcs.wcs.lng != 0:
            world.reverse()
    points[near] = np.column_stack(wcs.all_world2pix(*world, 0, quiet=True))
    return points


def _is_icrs(wcs: WCS) -> bool:
    """Tell whether the world axes need no conversion, which takes longer than the WCS itself."""
    return bool(wcs.wcs.radesys == "ICRS" and wcs.wcs.ctype[0].startswith("RA--"))


def has_leftover_sip(header: fits.Header) -> bool:
    """Tell whether a header has SIP terms that its projection does not call for."""
    return "A_ORDER" in header and not str(header.get("CTYPE1", "")).endswith("-SIP")
