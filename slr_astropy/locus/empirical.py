"""Fit a locus to calibrated stars, with their noise taken out.

A running median is biased twice: noise carries stars across its bins, which rounds the kink,
and faint stars' errors grow with their own noise. Here each star's place on the curve is summed
over, and its errors are those of its fitted magnitudes, not of its measured ones.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy.interpolate import BSpline
from scipy.ndimage import gaussian_filter1d
from scipy.spatial import cKDTree

from ..columns.bands import colors_to_magnitudes, difference_matrix
from ..columns.magnitudes import read_ebv, read_photometry
from ..columns.tables import as_table
from ..errors import InputError, TooFewStarsError
from ..support.types import Columns, TableLike
from .curve import Curve

#: Distance between the points of a locus, in mag.
SPACING = 0.025
#: No photometry is better than this, so narrower loci cannot be told apart.
MIN_JITTER = 0.004
_NEIGHBOURS = 17
_ITERATIONS = 30
_FEWEST_STARS, _MOST_STARS = 200, 20_000
_OUTLIER_DENSITY = 0.02


def fit_table(
    table: TableLike,
    bands: tuple[str, ...],
    ebv: float | str | None,
    extinction: Mapping[str, float],
    columns: Columns,
) -> tuple[Curve, int]:
    """Fit the clean, well-measured stars of a table; also give their number.

    Parameters
    ----------
    table, bands, columns
        The stars, their bands, and the user's names for the columns.
    ebv, extinction
        The E(B-V) to remove, as a number or a column, and each band's A/E(B-V).
    """
    if len(bands) < 3:
        raise InputError("A locus needs three bands or more. Add another.")
    table = as_table(table)
    photometry = read_photometry(table, bands, columns)
    magnitudes, errors = photometry.magnitudes, np.nan_to_num(photometry.errors, nan=0.02)
    if ebv is not None:
        if not set(bands) <= set(extinction):
            raise InputError("Removing dust needs extinction=... with A/E(B-V) for every band.")
        dust = np.outer(read_ebv(table, ebv), [extinction[band] for band in bands])
        magnitudes = magnitudes - dust
    good = np.isfinite(magnitudes) & ~photometry.flagged & (errors < 0.15)
    rows = np.flatnonzero(good.all(axis=1) & photometry.is_star & ~photometry.doubtful)
    if len(rows) < _FEWEST_STARS:
        raise TooFewStarsError(
            f"Too few stars: {len(rows)} are well measured in every band, and a locus needs "
            f"{_FEWEST_STARS}. Use a wider catalogue, or StellarLocus.from_filters."
        )
    rows = rows[:: 1 + len(rows) // _MOST_STARS]
    # u depends on metallicity as much as on temperature, so it does not order the stars.
    bluest = 1 if bands[0] in ("u", "U") else 0
    order = magnitudes[rows, bluest] - magnitudes[rows, -1]
    return fit_curve(magnitudes[rows], np.maximum(errors[rows], 1e-3), order), len(rows)


def fit_curve(magnitudes: np.ndarray, errors: np.ndarray, order: np.ndarray) -> Curve:
    """Fit the locus of stars measured in every band; ``order`` rises from blue to red.

    Both arrays have the shape (stars, bands). In each round, star n belongs to the point k by
    density[k] N(c[n] - curve[k]; noise[n] + width[k]). The curve is then the spline that best fits
    those shares, and the widths take one scoring step.
    """
    difference = difference_matrix(magnitudes.shape[1])
    colors = magnitudes @ difference.T
    curve = _running_median(colors, order)
    points, n_colors = curve.shape
    knot_spacing = 0.22 if len(colors) > 2000 else 0.35
    basis = _spline_basis(points, max(5, round(points * SPACING / knot_spacing) + 3))
    jitter, mode = np.full(points, 0.015), np.zeros((points, n_colors))
    density, variances, error_scale = np.full(points, 1 / points), errors**2, 1.0

    for _ in range(_ITERATIONS):
        step = np.gradient(curve, axis=0)
        width = jitter[:, None, None] ** 2 * (difference @ difference.T) + _outer(mode)
        near = cKDTree(curve).query(colors, min(_NEIGHBOURS, points))[1]
        noise = (difference * variances[:, None, :]) @ difference.T
        precision = np.linalg.inv(noise[:, None] + (width + 0.4 * _outer(step))[near])
        residual = colors[:, None] - curve[near]
        pull = np.einsum("nkab,nkb->nka", precision, residual)
        weight = density[near] * np.exp(-0.5 * np.sum(pull * residual, axis=2))
        weight *= np.sqrt(np.linalg.det(precision / (2 * np.pi)))
        weight /= weight.sum(axis=1, keepdims=True) + _OUTLIER_DENSITY

        information = _sum_by_point(precision, weight, near, points)
        target = _sum_by_point(pull, weight, near, points) + _apply(information, curve)
        curve = _solve_spline(basis, information, target)

        counts = np.bincount(near.ravel(), weight.ravel(), points)
        density = gaussian_filter1d(counts, 2, mode="nearest") + 0.1
        density /= density.sum()
        excess = _sum_by_point(_outer(pull) - precision, weight, near, points)
        jitter, mode = _update_width(width, information, excess, counts, step, difference)

        # Stated errors are often off by a constant factor, which would pass for width.
        seen = np.einsum("nk,nka,nab,nkb->", weight, pull, noise, pull, optimize=True)
        expected = np.einsum("nk,nkab,nab->", weight, precision, noise, optimize=True)
        error_scale *= np.sqrt(seen / expected)
        band_noise = variances * (np.einsum("nk,nka->na", weight, pull) @ difference)
        variances = (error_scale * errors * 10 ** (-0.4 * np.clip(band_noise, -0.3, 0.3))) ** 2

    band_jitter = np.repeat(jitter[:, None], n_colors + 1, axis=1)
    return _extend(
        Curve(colors_to_magnitudes(curve), band_jitter, colors_to_magnitudes(mode), density)
    )


def _extend(curve: Curve) -> Curve:
    """Continue both ends in a straight line, so that rarer stars do not pull along the locus."""
    blue, red = np.arange(-4, 0)[:, None], np.arange(1, 13)[:, None]
    ridge = curve.magnitudes
    magnitudes = np.vstack(
        [
            ridge[0] + blue * (ridge[3] - ridge[0]) / 3,
            ridge,
            ridge[-1] + red * (ridge[-1] - ridge[-4]) / 3,
        ]
    )
    ends = (len(blue), len(red))
    fading = np.concatenate([0.6 ** -blue[:, 0], np.ones(len(ridge)), 0.85 ** red[:, 0]])
    density = np.pad(curve.density, ends, mode="edge") * fading
    jitter, mode = (
        np.pad(part, (ends, (0, 0)), mode="edge") for part in (curve.jitter, curve.mode)
    )
    return Curve(magnitudes, jitter, mode, density / density.sum())


def _outer(vectors: np.ndarray) -> np.ndarray:
    return vectors[..., :, None] * vectors[..., None, :]


def _apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("kab,kb->ka", matrices, vectors)


def _sum_by_point(
    values: np.ndarray, weight: np.ndarray, near: np.ndarray, points: int
) -> np.ndarray:
    flat = values.reshape(weight.size, -1) * weight.reshape(-1, 1)
    sums = [np.bincount(near.ravel(), column, points) for column in flat.T]
    return np.transpose(sums).reshape(points, *values.shape[2:])


def _running_median(colors: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Give a first curve, evenly spaced, between the bluest and reddest well-filled places."""
    trim = max(3, round(0.002 * len(order)))
    low, high = np.sort(order)[[trim, -trim - 1]]
    centres = np.linspace(low, high, 40)
    near = np.argsort(np.abs(order - centres[:, None]), axis=1)[:, : max(7, len(order) // 200)]
    medians = gaussian_filter1d(np.median(colors[near], axis=1), 1, axis=0, mode="nearest")
    arc = np.append(0, np.cumsum(np.linalg.norm(np.diff(medians, axis=0), axis=1)))
    even = np.linspace(0, arc[-1], max(10, round(arc[-1] / SPACING)))
    return np.column_stack([np.interp(even, arc, column) for column in medians.T])


def _spline_basis(points: int, size: int) -> np.ndarray:
    knots = (np.arange(size + 4) - 3) / (size - 3)
    return BSpline.design_matrix(np.linspace(0, 1, points), knots, 3).toarray()


def _solve_spline(basis: np.ndarray, information: np.ndarray, target: np.ndarray) -> np.ndarray:
    size, n_colors = basis.shape[1], target.shape[1]
    normal = np.einsum("ki,kj,kab->iajb", basis, basis, information, optimize=True)
    # A weak prior on bending (0.03 mag per knot) keeps the sparse ends straight.
    bending = np.diff(np.eye(size), 2, axis=0) / 0.03
    normal = normal.reshape(size * n_colors, -1) + np.kron(bending.T @ bending, np.eye(n_colors))
    return basis @ np.linalg.solve(normal, (basis.T @ target).ravel()).reshape(size, n_colors)


def _update_width(
    width: np.ndarray,
    information: np.ndarray,
    excess: np.ndarray,
    counts: np.ndarray,
    step: np.ndarray,
    difference: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Take a scoring step on the width across the curve, and split it into jitter and mode."""

    def smooth(values: np.ndarray) -> np.ndarray:
        return gaussian_filter1d(values, 5, axis=0, mode="nearest")

    # Rare stars borrow the width of their neighbours.
    number = (smooth(counts) + 1e-6)[:, None, None]
    spread = np.linalg.inv((smooth(information) + 1e-3 * np.eye(step.shape[1])) / number)
    damping = 0.5 / (number + 0.5)
    updated = smooth(width * (counts[:, None, None] + 1)) / (number + 1)
    updated = updated + damping * spread @ smooth(excess) @ spread

    # In these coordinates, jitter that is equal in all bands is round.
    root = np.linalg.cholesky(difference @ difference.T)
    whiten = np.linalg.inv(root)
    tangent = step @ whiten.T
    tangent /= np.linalg.norm(tangent, axis=1, keepdims=True)
    across = np.eye(step.shape[1]) - _outer(tangent)
    values, vectors = np.linalg.eigh(
        across @ whiten @ updated @ whiten.T @ across - _outer(tangent)
    )
    minor = values[:, 1:-1].mean(axis=1) if values.shape[1] > 2 else np.zeros(len(values))
    variance = np.maximum(minor, MIN_JITTER**2)
    axis = vectors[:, :, -1]
    flips = np.where(np.sum(axis[1:] * axis[:-1], axis=1) < 0, -1, 1)
    axis = axis * np.append(1, np.cumprod(flips))[:, None]
    mode = (axis * np.sqrt(np.maximum(values[:, -1] - variance, 0))[:, None]) @ root.T
    # Fix the overall sign: the widest place moves to the red in the bluest colour.
    return np.sqrt(variance), mode * np.sign(mode[np.abs(mode[:, 0]).argmax(), 0] or 1)
