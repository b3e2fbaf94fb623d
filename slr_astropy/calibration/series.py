"""A row for each object in each exposure: light curves, calibrated or relative."""

from collections.abc import Sequence

import astropy.units as u
import numpy as np
from astropy.table import QTable

from ..columns.field import ExposurePhotometry
from ..columns.photometry import SourceFlag
from ..columns.positions import pixel_columns
from ..columns.tables import flux_to_magnitudes, to_floats
from ..support.robust import least_squares, non_negative_least_squares, polynomial_terms
from .record import Record

FORMAT_VERSION = 1
#: These flags do not keep a star from being held against itself in other exposures.
_HARMLESS = SourceFlag.BLENDED | SourceFlag.MISSHAPEN | SourceFlag.FORCED
#: A comparison star has this S/N. Each term of an exposure's zeropoint needs this many of them.
_LEAST_SNR = 5.0
_FEWEST_STARS = 3
_STARS_PER_TERM = 12
#: Before it is fitted, the error that every measurement has is taken to be this, in mag.
_USUAL_FLOOR = 0.005
_LEAST_FLOOR = 0.001
#: The model of the errors is fitted in at most this many bins of brightness, of at least the next.
_BINS = 12
_STARS_PER_BIN = 4


def exposure_rows(exposures: Sequence[ExposurePhotometry], calibrated: QTable) -> QTable:
    """List every measurement, each exposure on its own zeropoint, by object and then by time."""
    record, parts = Record.required(calibrated), []
    kind = "obs" if record.zeropoints_obs else "cal" if record.zeropoints else None
    is_steady = np.asarray(calibrated["is_star"] & ~calibrated["ambiguous"])
    if "target" in calibrated.colnames:
        is_steady &= calibrated["target"] == ""
    for band in record.bands:
        repeats = [exposure for exposure in exposures if exposure.band == band]
        magnitudes, errors, limits = _on_one_scale(
            repeats, is_steady, record.origin["exposure_offsets"].get(band, [0.0])
        )
        shift = np.zeros(len(calibrated))
        if kind is not None:
            shift = to_floats(calibrated[f"{band}_{kind}"]) - to_floats(calibrated[band])
            shift[np.isnan(shift)] = np.nanmedian(shift[np.asarray(calibrated["is_star"])])
        for index, exposure in enumerate(repeats):
            objects = np.flatnonzero(np.isfinite(exposure.flux))
            parts.append(
                {
                    "object": objects,
                    "band": np.full(len(objects), band),
                    "mjd": np.full(len(objects), exposure.mjd or np.nan),
                    "file": np.full(len(objects), exposure.name),
                    "mag": (magnitudes[:, index] + shift)[objects],
                    "mag_err": errors[objects, index],
                    "mag_limit": (limits[:, index] + shift)[objects],
                    "flags": exposure.flags[objects].astype(np.int32),
                }
            )
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    order = np.lexsort((columns["mjd"], columns["object"]))
    objects = columns.pop("object")[order]
    rows = QTable({"object": objects})
    rows["target"] = (
        calibrated["target"][objects] if "target" in calibrated.colnames else np.full(len(rows), "")
    )
    for name in ("ra", "dec"):
        rows[name] = (
            calibrated[name][objects]
            if name in calibrated.colnames
            else np.full(len(rows), np.nan) * u.deg
        )
    for name, column in zip("xy", pixel_columns(calibrated) or ()):
        rows[name] = calibrated[column][objects]
    for name, values in columns.items():
        rows[name] = values[order] * u.mag if name.startswith("mag") else values[order]
    rows["psf_fitted"] = calibrated["psf_fitted"][objects]
    rows.meta = {
        "slr": calibrated.meta["slr"],
        "slr_exposures": {
            "format_version": FORMAT_VERSION,
            "magnitudes": {"obs": "observed", "cal": "dereddened", None: "relative"}[kind],
        },
    }
    return rows


def _on_one_scale(
    repeats: Sequence[ExposurePhotometry], is_steady: np.ndarray, offsets: Sequence[float]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give one band's magnitudes, their errors and their 3σ limits, with shape (objects, exposures).

    The errors hold what changes between exposures: s² noise² + a / flux + floor², which is fitted to
    the steady stars, and the error of the exposure's zeropoint.
    """
    scale = 10 ** (0.4 * np.array(offsets))
    flux, noise = (
        np.column_stack([getattr(exposure, part) for exposure in repeats]) * scale
        for part in ("flux", "noise")
    )
    flags = np.column_stack([exposure.flags for exposure in repeats])
    is_clean = (flags & ~_HARMLESS == 0) & np.isfinite(flux + noise)
    count = is_clean.sum(axis=1)
    mean = np.sum(np.where(is_clean, flux, 0), axis=1) / np.maximum(count, 1)
    typical = np.sum(np.where(is_clean, noise, 0), axis=1) / np.maximum(count, 1)
    stars = np.flatnonzero(
        is_steady & (count >= max(2, len(repeats) / 2)) & (mean > _LEAST_SNR * typical)
    )
    stars = stars[np.argsort(-mean[stars])]
    variance = noise**2
    if len(stars) >= _FEWEST_STARS:
        places = _places(repeats)
        ratios = np.where(is_clean[stars], flux[stars] / mean[stars, None], np.nan)
        parts = np.stack(
            np.broadcast_arrays(
                (noise[stars] / mean[stars, None]) ** 2, 1 / mean[stars, None], 1.0
            ),
            axis=-1,
        )
        sizes = np.array([1.0, 0.0, _USUAL_FLOOR**2])
        for _ in range(3):
            gains, doubt, residuals = _fit_gains(ratios, parts @ sizes, places, stars)
            sizes = _fit_errors(residuals, parts, sizes)
        # A comparison star's residuals hold the error of its zeropoint already.
        doubt[stars] = 0
        flux, noise = flux / gains, noise / gains
        variance = sizes[0] * noise**2 + sizes[1] * np.abs(flux) + (sizes[2] + doubt) * flux**2
    elif len(stars):
        # Each exposure's zeropoint is then these few stars' mean, and has their noise.
        doubt = 1 / np.nansum((flux[stars] / noise[stars]) ** 2 + 1e-9, axis=0, initial=1)
        variance = noise**2 + doubt * flux**2
        variance[stars] = noise[stars] ** 2
    magnitudes, errors = flux_to_magnitudes(flux, np.sqrt(variance))
    return magnitudes, errors, -2.5 * np.log10(3 * noise)


def _places(repeats: Sequence[ExposurePhotometry]) -> np.ndarray:
    """Give each object's place on the richest exposure, within ±1; the middle where it is not known."""
    best = max(repeats, key=lambda exposure: np.isfinite(exposure.pixels).sum())
    first, *others = best.chips.values()
    if others:
        return np.zeros(best.pixels.shape)
    return np.nan_to_num(2 * best.pixels / first.shape[::-1] - 1)


def _fit_gains(
    ratios: np.ndarray, variances: np.ndarray, places: np.ndarray, stars: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit each exposure's throughput as a polynomial over the field, of the order that predicts best.

    Give it and its variance for every object, and each star's residual with that star left out.
    """
    base = np.nan_to_num(np.isfinite(ratios) / variances)
    trials = []
    for order in range(3):
        terms = polynomial_terms(places, order)
        if order and (len(stars) < _STARS_PER_TERM * terms.shape[1] or not places.any()):
            break
        values, weight = np.nan_to_num(ratios - 1), base
        for _ in range(3):
            fits = [
                least_squares(terms[stars], column, own, 1.0, leave_out=True)
                for column, own in zip(values.T, weight.T)
            ]
            residuals = np.column_stack([fit.residuals for fit in fits])
            level = np.sum(base * residuals, axis=1, keepdims=True) / base.sum(
                axis=1, keepdims=True
            )
            values, residuals = values - level, residuals - level
            # A variable star loses its say in every exposure at once.
            chi2 = base * residuals**2
            weight = base / (1 + chi2 / 9) / np.maximum(chi2.mean(axis=1, keepdims=True) / 3, 1)
        gains = 1 + terms @ np.column_stack([fit.coefficients for fit in fits])
        # No star helps to set its own zeropoint: it gets what the others predict.
        gains[stars] = 1 + values - residuals
        doubt = np.column_stack([np.sum(terms @ fit.covariance * terms, axis=1) for fit in fits])
        trials.append(
            (
                np.sum(np.log1p(chi2 / 4)) * 1.02**order,
                gains,
                doubt,
                np.where(base > 0, residuals, np.nan),
            )
        )
    return min(trials, key=lambda trial: trial[0])[1:]


def _fit_errors(residuals: np.ndarray, parts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Fit the size of each part of the variance, so that the residuals match it in bins of brightness."""
    count = np.isfinite(residuals).sum(axis=1, keepdims=True)
    pulls = residuals**2 * count / np.maximum(count - 1, 1) / (parts @ sizes)
    # The bins are finer among the few bright stars.
    edges = np.unique(
        np.append(0, np.geomspace(_STARS_PER_BIN, len(pulls), _BINS).astype(int) // 2 * 2)
    )
    edges = np.append(edges[edges <= max(len(pulls) - _STARS_PER_BIN, 0)], len(pulls))
    design, scatter, weight = [], [], []
    for rows in map(slice, edges[:-1], edges[1:]):
        seen = np.isfinite(pulls[rows])
        design.append(np.median(parts[rows][seen], axis=0))
        usual = np.median(pulls[rows][seen]) / 0.455
        # A clipped mean is more precise than the median, and 0.92 of the whole for Gaussian errors.
        scatter.append(
            np.mean(np.minimum(pulls[rows][seen], 4 * usual)) / 0.92 * design[-1] @ sizes + 1e-12
        )
        weight.append(np.sqrt(min(seen.sum(), 200)) / np.sqrt(scatter[-1] * (design[-1] @ sizes)))
    scaled = np.array(design) * np.array(weight)[:, None]
    norms = np.linalg.norm(scaled, axis=0)
    fitted = non_negative_least_squares(scaled / norms, np.multiply(scatter, weight)) / norms
    # The sky's noise is known, and cannot be much less than it seems.
    return np.maximum(fitted, [0.25, 0, _LEAST_FLOOR**2])
