"""Each frame's WCS and zeropoint, as a header that SWarp and astropy read."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import QTable

from ..columns.field import ExposurePhotometry
from ..columns.tables import to_floats
from ..errors import InputError
from ..io.files import atomic_output, check_writable
from ..support.robust import cauchy_weight, least_squares, polynomial_terms
from ..support.sky import ARCSEC_PER_RADIAN, field_center, from_plane, to_plane
from ..support.types import PathLike
from .record import Record

#: TPV's number for each of `polynomial_terms` up to the third order; it skips its radial terms.
_TPV_TERMS = (0, 1, 2, 4, 5, 6, 7, 8, 9, 10)
#: The same terms with x and y exchanged, as the second axis has them.
_EXCHANGED = (0, 2, 1, 5, 4, 3, 9, 8, 7, 6)
#: Each term of the distortion needs this many stars, and each order must lower the scatter by this factor.
_STARS_PER_TERM = 5
_COST_PER_ORDER = 1.1
_MOST_STARS = 500
_SWARP_ZEROPOINT = 30.0


def header_name(image: str) -> str:
    """Give the name under which SWarp looks for an image's header."""
    return re.sub(r"(?i)(\.(fits?|fts|fz|gz|bz2|xz|zip))+$", "", image) + ".head"


def save_headers(
    exposures: Sequence[ExposurePhotometry], calibrated: QTable, folder: PathLike, overwrite: bool
) -> None:
    """Write a text file of cards for each image, with one header for each of its chips.

    Parameters
    ----------
    exposures, calibrated
        The field's exposures, and its catalogue.
    folder : str or path
        Is made if it does not exist.
    overwrite : bool
        Replace files that exist.
    """
    record = Record.required(calibrated)
    if "ra" not in calibrated.colnames:
        raise InputError(
            "There is no WCS to save, since the images have none. Add a reference, such as --reference gaia."
        )
    names = [header_name(exposure.name) for exposure in exposures]
    if len(set(names)) < len(names):
        raise InputError(
            "Two images have one name, and their headers would too. Save them in separate runs."
        )
    Path(folder).mkdir(parents=True, exist_ok=True)
    paths = [check_writable(Path(folder) / name, overwrite) for name in names]
    sky = np.column_stack([to_floats(calibrated[name]) for name in ("ra", "dec")])
    for exposure, path in zip(exposures, paths):
        headers = []
        for label, shape in exposure.shapes.items():
            rows = np.flatnonzero(
                (exposure.chip == label) & np.isfinite(exposure.pixels[:, 0]) & (exposure.flux > 0)
            )
            rows = rows[
                np.argsort(-exposure.flux[rows] * np.where(calibrated["is_star"][rows], 1, 0.01))
            ][:_MOST_STARS]
            header = _wcs_cards(exposure.pixels[rows], sky[rows], shape)
            _add_zeropoint(header, exposure, rows, calibrated, record)
            headers.append(header.tostring("\n", padding=False) + "\n")
        with atomic_output(path, overwrite) as temporary:
            temporary.write_text("".join(headers), encoding="ascii")


def _wcs_cards(pixels: np.ndarray, sky: np.ndarray, shape: tuple[int, ...]) -> fits.Header:
    """Fit a tangent plane about the chip's middle, with TPV's polynomial if the stars call for one."""
    middle, center = (np.array(shape[::-1]) - 1) / 2, field_center(sky)
    for _ in range(2):
        fit = least_squares(
            polynomial_terms((pixels - middle) / middle.max(), 1),
            to_plane(sky, center),
            np.ones(len(sky)),
        )
        center = from_plane(fit.coefficients[:1], center)[0]
    # From the stereographic plane, in arcseconds, to the tangent plane, in degrees.
    plane = to_plane(sky, center)
    plane = (
        plane / (1 - np.sum(plane**2, axis=1, keepdims=True) / (2 * ARCSEC_PER_RADIAN) ** 2) / 3600
    )
    matrix = fit.coefficients[1:].T / middle.max() / 3600
    linear = (pixels - middle) @ matrix.T
    size, trials = np.abs(linear).max(), []
    for order in range(1, 4):
        terms, weight = polynomial_terms(linear / size, order), np.ones(len(sky))
        if order == 1 or len(sky) >= _STARS_PER_TERM * terms.shape[1]:
            for _ in range(3):
                fit = least_squares(terms, plane, weight, leave_out=len(sky) > 5)
                miss = np.linalg.norm(fit.residuals, axis=1) + 1e-9
                weight = cauchy_weight(miss / (2 * np.median(miss)))
            powers = np.repeat(np.arange(order + 1), np.arange(1, order + 2))
            trials.append(
                (
                    np.median(miss) * _COST_PER_ORDER**order,
                    fit.coefficients / size ** powers[:, None],
                )
            )
    coefficients = min(trials, key=lambda trial: trial[0])[1]
    is_linear = len(coefficients) == 3
    if is_linear:
        matrix = coefficients[1:].T @ matrix
        middle = middle - np.linalg.solve(matrix, coefficients[0])
    header = fits.Header({"RADESYS": "ICRS", "EQUINOX": 2000.0})
    for axis, name in enumerate(("RA--", "DEC-")):
        header[f"CTYPE{axis + 1}"], header[f"CUNIT{axis + 1}"] = (
            name + ("-TAN" if is_linear else "-TPV"),
            "deg",
        )
        header[f"CRVAL{axis + 1}"], header[f"CRPIX{axis + 1}"] = center[axis], middle[axis] + 1
        header[f"CD{axis + 1}_1"], header[f"CD{axis + 1}_2"] = matrix[axis]
        for term in range(0 if is_linear else len(coefficients)):
            header[f"PV{axis + 1}_{_TPV_TERMS[term]}"] = coefficients[
                _EXCHANGED[term] if axis else term, axis
            ]
    return header


def _add_zeropoint(
    header: fits.Header,
    exposure: ExposurePhotometry,
    rows: np.ndarray,
    calibrated: QTable,
    record: Record,
) -> None:
    kind = "obs" if record.zeropoints_obs else "cal"
    if f"{exposure.band}_{kind}" not in calibrated.colnames:
        return
    stars = rows[calibrated["is_star"][rows] & (exposure.flags[rows] == 0)]
    stars = stars if len(stars) else rows
    zeropoint = float(
        np.nanmedian(
            to_floats(calibrated[f"{exposure.band}_{kind}"])[stars]
            + 2.5 * np.log10(exposure.flux[stars])
        )
    )
    error = (record.zeropoint_obs_errors or record.zeropoint_errors).get(exposure.band)
    header["MAGZERO"] = round(zeropoint, 4), "mag = MAGZERO - 2.5 log10(total counts)"
    if error is not None:
        header["MAGZERR"] = round(error, 4), "its error, in mag"
    header["FLXSCALE"] = (
        10 ** (-0.4 * (zeropoint - _SWARP_ZEROPOINT)),
        f"to a zeropoint of {_SWARP_ZEROPOINT:g}, for SWarp",
    )
    header["SLR_OK"] = record.reliable, "whether the calibration is reliable"
