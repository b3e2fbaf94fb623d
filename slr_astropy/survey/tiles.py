"""Fit HEALPix tiles, letting sparse ones borrow from their parents."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table

from ..catalog.bands import color_names
from ..catalog.columns import Columns, read_sky
from ..errors import InputError, SLRError
from ..regression.fitter import StellarLocusRegression
from ..regression.groups import excess_covariance, is_sparse
from ..regression.result import SLRResult
from .report import failure, summarize

#: A sparse tile may borrow from a parent up to this many levels above it.
PARENT_LEVELS = 2


def check_nside(nside: int) -> None:
    """Refuse a resolution that the nested scheme does not have."""
    if not isinstance(nside, int | np.integer) or not 1 <= nside <= 2**16 or nside & (nside - 1):
        raise InputError(f"nside must be a power of two from 1 to 65536, not {nside}.")


def tile_of(table: Table, nside: int, columns: Columns) -> np.ndarray:
    """Give each row's nested HEALPix index, or -1 if it has no position."""
    from astropy_healpix import lonlat_to_healpix

    sky = read_sky(table, columns)
    if sky is None:
        raise InputError(
            "Tiles need sky positions. Name them with --column ra=NAME --column dec=NAME."
        )
    tiles, known = np.full(len(table), -1), np.isfinite(sky[:, 0])
    tiles[known] = lonlat_to_healpix(*(sky[known].T * u.deg), nside, order="nested")
    return tiles


def family_of(tiles: np.ndarray, nside: int) -> np.ndarray:
    """Give the largest parent of each tile: all that it may borrow from lies within it."""
    return tiles >> 2 * min(PARENT_LEVELS, int(nside).bit_length() - 1)


def split(labels: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each label with its rows."""
    order = np.argsort(labels, kind="stable")
    values, starts = np.unique(labels[order], return_index=True)
    return zip(values.tolist(), np.split(order, starts[1:]))


def fit_family(
    table: Table, tiles: np.ndarray, nside: int, slr: StellarLocusRegression
) -> Iterator[tuple[np.ndarray, dict[str, Any], dict[str, Any]]]:
    """Yield the rows, new columns and summary row of each tile in one family."""
    fits: dict[tuple[int, int], SLRResult | SLRError] = {}

    def fit(level: int, index: int) -> SLRResult | SLRError:
        if (level, index) not in fits:
            try:
                if index < 0:
                    raise InputError("these rows have no sky position.")
                fits[level, index] = slr.fit_quietly(table[tiles >> 2 * level == index])
            except SLRError as error:
                fits[level, index] = error
        return fits[level, index]

    present = dict(split(tiles))
    for tile, rows in present.items():
        result, level = _choose(tile, nside, present, fit)
        row = {
            "tile": tile,
            **_center(tile, nside),
            "n_rows": len(rows),
            "fit_nside": nside >> level,
        }
        row["borrowed"] = level > 0
        new: dict[str, Any] = {}
        if isinstance(result, SLRError):
            row |= failure(result)
        else:
            row |= summarize(result.to_meta())
            new = result.new_columns(table[rows])
        flags = {"slr_reliable": row["reliable"], "slr_borrowed": row["borrowed"]}
        yield rows, new | {name: np.full(len(rows), flag) for name, flag in flags.items()}, row


def _choose(
    tile: int,
    nside: int,
    present: Mapping[int, Any],
    fit: Callable[[int, int], SLRResult | SLRError],
) -> tuple[SLRResult | SLRError, int]:
    """Give a tile's own fit, or that of the nearest parent with enough stars, and its level."""
    own = fit(0, tile)
    if isinstance(own, SLRResult) and not is_sparse(own):
        return own, 0
    for level in range(1, min(PARENT_LEVELS, int(nside).bit_length() - 1) + 1):
        parent = fit(level, tile >> 2 * level)
        if isinstance(parent, SLRResult) and parent.reliable:
            members = [
                fit(0, other) for other in present if other >> 2 * level == tile >> 2 * level
            ]
            good = [one for one in members if isinstance(one, SLRResult) and one.reliable]
            return parent.widened(excess_covariance(parent, good)), level
    return own, 0


def _center(tile: int, nside: int) -> dict[str, float]:
    from astropy_healpix import healpix_to_lonlat

    if tile < 0:
        return {"ra": np.nan, "dec": np.nan}
    ra, dec = healpix_to_lonlat(tile, nside, order="nested")
    return {"ra": float(ra.deg), "dec": float(dec.deg)}


def calibrate_family(
    table: Table, tiles: np.ndarray, nside: int, slr: StellarLocusRegression
) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    """Give the new columns of a family's rows, the same set whatever fails, and its summary."""
    new, summary = blank_columns(slr, len(table)), []
    new["slr_tile"] = tiles
    for rows, own, row in fit_family(table, tiles, nside, slr):
        summary.append(row)
        for name, values in own.items():
            new[name][rows] = values
    return new, summary


def blank_columns(slr: StellarLocusRegression, size: int) -> dict[str, Any]:
    """Give every column that a tile may get, as NaN or false."""
    names = color_names(slr.bands, "_") + [f"{band}_cal" for band in slr.bands if slr.anchor]
    names = [name + end for name in names for end in ("", "_err")]
    dust = {"ebv_removed": slr.deredden, "ebv_restored": slr.redden}
    names += [name for name, source in dust.items() if source is not None]
    new = {name: np.full(size, np.nan) * u.mag for name in [*names, "slr_residual"]}
    flags = {name: np.zeros(size, bool) for name in ("slr_used", "slr_reliable", "slr_borrowed")}
    return new | flags | {"slr_tile": np.full(size, -1)}
