"""Write a map from pixels to the sky as the cards of a FITS header.

The map is sampled on a grid and fitted as a tangent plane, with the polynomial of the TPV convention
if it needs one. SWarp, DS9 and astropy all read that, as they do not all read SIP.
"""

import re
from collections.abc import Callable

import numpy as np
from astropy.io import fits

from ..matching.warp import HIGHEST_ORDER
from ..support.robust import polynomial_terms
from ..support.sky import ARCSEC_PER_RADIAN, to_plane

#: The map is sampled at this many points along each side, three times what the highest order needs.
_GRID_POINTS = 24
#: The lowest order is written that follows the map this closely, in pixels.
_GOOD_ENOUGH = 0.02
#: The cards of any celestial WCS: those of the standard, of distortions (SIP, TPV, TNX and tables)
#: and of the Digitized Sky Survey's plates. One that was left in would be read with the new ones.
_WCS_KEYWORD = re.compile(
    r"(CTYPE|CUNIT|CRVAL|CRPIX|CDELT|CROTA|CNAME|CRDER|CSYER)[12]|(CD|PC)[12]_[12]|(CD|PC)00[12]00[12]"
    r"|P[VS][12]_\d+|PROJP\d+|L(ON|ONG|AT)POLE|RADE(C?SYS|SYS)|EQUINOX|EPOCH|WCS(AXES|NAME|DIM)"
    r"|[AB]P?_(ORDER|DMAX|\d+_\d+)|WAT[012]_\d+|C[PQ](DIS|ERR)[12]|D[PQ][12]|DVERR|D2IM.*|AXISCORR"
    r"|PLT(RA[HMS]|DEC(SN|[DMS]))|PPO\d|AMD(RE)?[XY]\d+|CNPIX[12]|[XY]PIXELSZ"
)


def wcs_cards(
    to_sky: Callable[[np.ndarray], np.ndarray], shape: tuple[int, ...], always_tpv: bool = False
) -> fits.Header:
    """Give the cards of a chip's WCS, in ICRS.

    Parameters
    ----------
    to_sky : callable
        From pixels (x, y), counted from zero, to degrees.
    shape : tuple of int
        The chip's rows and columns.
    always_tpv : bool, optional
        Write PV cards even for a plain tangent plane, so that they displace any earlier ones.
    """
    last = np.array(shape[::-1]) - 1.0
    sides = [np.linspace(0, end, _GRID_POINTS) for end in last]
    grid = np.reshape(np.meshgrid(*sides), (2, -1)).T
    middle = last / 2
    center = to_sky(middle[None])[0]
    plane = tangent_plane(to_sky(grid), center)

    matrix = np.linalg.lstsq(grid - middle, plane)[0].T
    linear = (grid - middle) @ matrix.T
    pixel = np.sqrt(abs(np.linalg.det(matrix)))
    header = _linear_cards(center, middle, matrix)
    if np.abs(plane - linear).max() > _GOOD_ENOUGH * pixel:
        _add_distortion(header, *_distortion(linear, plane, _GOOD_ENOUGH * pixel))
    elif always_tpv:
        # The terms 1, x and y of a polynomial that changes nothing.
        _add_distortion(header, 1, np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]]))
    return header


def tangent_plane(sky: np.ndarray, center: np.ndarray) -> np.ndarray:
    """Project positions as a telescope does, in degrees east and north of a centre.

    At an angle θ the stereographic plane has s = 2 tan(θ / 2), and this one tan θ = s / (1 - s² / 4).
    """
    stereographic = to_plane(sky, center) / ARCSEC_PER_RADIAN
    squared = np.sum(stereographic**2, axis=1, keepdims=True)
    return np.degrees(stereographic / (1 - squared / 4))


def _distortion(linear: np.ndarray, plane: np.ndarray, tolerance: float) -> tuple[int, np.ndarray]:
    """Give the lowest order that takes ``linear`` to ``plane``, and its coefficients: (terms, 2)."""
    # Fitting within ±1 keeps the high powers well conditioned.
    size = np.abs(linear).max()
    for order in range(2, HIGHEST_ORDER + 1):
        terms = polynomial_terms(linear / size, order)
        coefficients = np.linalg.lstsq(terms, plane)[0]
        if np.abs(terms @ coefficients - plane).max() < tolerance:
            break
    powers = np.repeat(np.arange(order + 1), np.arange(1, order + 2))
    return order, coefficients / size ** powers[:, None]


def _linear_cards(center: np.ndarray, middle: np.ndarray, matrix: np.ndarray) -> fits.Header:
    """Write a tangent point in degrees, its pixel counted from zero, and the degrees per pixel."""
    header = fits.Header({"RADESYS": "ICRS", "EQUINOX": 2000.0})
    for index, name in enumerate(("RA---TAN", "DEC--TAN")):
        axis = index + 1
        header[f"CTYPE{axis}"] = name
        header[f"CUNIT{axis}"] = "deg"
        header[f"CRVAL{axis}"] = center[index]
        header[f"CRPIX{axis}"] = middle[index] + 1
        header[f"CD{axis}_1"] = matrix[index, 0]
        header[f"CD{axis}_2"] = matrix[index, 1]
    # These are the defaults, but SWarp would keep a frame's earlier ones.
    header["LONPOLE"] = 180.0
    header["LATPOLE"] = center[1]
    return header


def _add_distortion(header: fits.Header, order: int, coefficients: np.ndarray) -> None:
    """Write a polynomial, whose terms are in the order of `polynomial_terms`, as TPV's cards."""
    for index in range(2):
        axis = index + 1
        header[f"CTYPE{axis}"] = header[f"CTYPE{axis}"].replace("TAN", "TPV")
        first_term = 0
        number = 0
        for power in range(order + 1):
            values = coefficients[first_term : first_term + power + 1, index]
            first_term += power + 1
            if axis == 2:
                # The second axis lists its terms with x and y exchanged.
                values = values[::-1]
            for value in values:
                header[f"PV{axis}_{number}"] = value
                number += 1
            # After each odd power TPV has a term in the radius, which is not used.
            number += power % 2


def stale_keywords(header: fits.Header) -> set[str]:
    """List the keywords of a header that a new WCS makes untrue.

    An alternative WCS, whose keywords end in a letter, is stale if it is of the sky, and not if it
    counts the detector's pixels.
    """
    of_the_sky = {
        keyword[-1]
        for keyword in header
        if re.fullmatch("CTYPE[12][A-Z]", keyword)
        and re.match("RA--|DEC-|[A-Z]L(ON|AT)", str(header[keyword]))
    }
    stale = set()
    for card in header.cards:
        keyword = card.rawkeyword
        is_alternative = keyword[-1:] in of_the_sky and _WCS_KEYWORD.fullmatch(keyword[:-1])
        if is_alternative or _WCS_KEYWORD.fullmatch(keyword):
            stale.add(keyword)
    return stale
