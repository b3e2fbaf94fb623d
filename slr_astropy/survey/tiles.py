"""Fit HEALPix tiles, letting sparse ones borrow from their parents."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache

import astropy.units as u
import numpy as np
from astropy.table import QTable, Table

from ..calibration.camera import base_record
from ..calibration.field import with_locus_chosen
from ..calibration.groups import Attempt, attempt_fit, borrow, may_borrow
from ..calibration.output import refuse_stacking, scatter_columns, with_calibration, with_units
from ..calibration.record import Record
from ..calibration.settings import Choice, Settings
from ..columns.bands import color_names
from ..columns.field import Field
from ..columns.positions import read_sky
from ..errors import InputError, SLRError, TooFewStarsError
from ..support.findings import Code, Finding
from ..support.stored import Stored, plain
from ..support.types import Columns
from .output import failure, summarize

#: A sparse tile may borrow from a parent up to this many levels above it.
PARENT_LEVELS = 2
#: This many rows usually tell the filter systems apart.
_TELLING_ROWS = 300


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
    return tiles >> 2 * _levels(nside)


def split(labels: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each label with its rows."""
    order = np.argsort(labels, kind="stable")
    values, starts = np.unique(labels[order], return_index=True)
    return zip(values.tolist(), np.split(order, starts[1:]))


def _center(tile: int, nside: int) -> dict[str, float]:
    from astropy_healpix import healpix_to_lonlat

    if tile < 0:
        return {"ra": np.nan, "dec": np.nan}
    ra, dec = healpix_to_lonlat(tile, nside, order="nested")
    return {"ra": float(ra.deg), "dec": float(dec.deg)}


@dataclass(frozen=True)
class Family:
    """The rows of one largest parent, and the tile of each."""

    field: Field
    tiles: np.ndarray
    nside: int
    settings: Settings


def calibrate_family(family: Family) -> tuple[dict[str, np.ndarray], list[Stored]]:
    """Give the new columns of a family's rows, as plain arrays, and one summary row per tile."""
    field, tiles, nside, settings = family.field, family.tiles, family.nside, family.settings

    @cache
    def fit(level: int, index: int) -> Attempt:
        if index < 0:
            return InputError("these rows have no sky position.")
        if settings.on_reference and "reference" not in field.origin:
            return TooFewStarsError("too few stars match the reference here.")
        return attempt_fit(field.rows(tiles >> 2 * level == index), settings)

    new, summary = blank_columns(settings, len(tiles)), []
    new["slr_tile"] = tiles
    present = dict(split(tiles))
    for tile, rows in present.items():
        result, level = _choose(tile, nside, present, fit)
        row: Stored = {"tile": tile, **_center(tile, nside), "n_rows": len(rows)}
        row |= {"fit_nside": nside >> level, "borrowed": level > 0}
        if isinstance(result, SLRError):
            row |= failure(result)
        else:
            row |= summarize(result.record)
            scatter_columns(new, result.new_columns(field.table[rows]), rows, len(tiles))
            if result.record.ebv is not None:
                new["slr_ebv"][rows] = result.record.ebv
        new["slr_reliable"][rows], new["slr_borrowed"][rows] = row["reliable"], row["borrowed"]
        summary.append(plain(row))
    return new, summary


def _choose(
    tile: int, nside: int, present: Collection[int], fit: Callable[[int, int], Attempt]
) -> tuple[Attempt, int]:
    """Give a tile's own fit, or that of the nearest parent that serves it better, and its level."""
    alone = fit(0, tile)
    for level in range(1, _levels(nside) + 1) if may_borrow(alone) else ():
        parent = tile >> 2 * level
        siblings = [fit(0, other) for other in present if other >> 2 * level == parent]
        if lent := borrow(alone, fit(level, parent), siblings):
            return lent, level
    return alone, 0


def _levels(nside: int) -> int:
    """Give how many levels of parents there are to borrow from."""
    return min(PARENT_LEVELS, int(nside).bit_length() - 1)


def blank_columns(settings: Settings, size: int) -> dict[str, np.ndarray]:
    """Give every column that a tile may get, as NaN or false: the same set whatever fails."""
    names = color_names(settings.bands, "_")
    if settings.anchor or settings.on_reference:
        names += [f"{band}_cal" for band in settings.bands]
    if settings.on_reference:
        names += [f"{band}_obs" for band in settings.bands]
    names = [name + end for name in names for end in ("", "_err")]
    if settings.on_reference:
        names += ["slr_ebv", *(f"slr_residual_{band}" for band in settings.bands)]
    dust = {"ebv_removed": settings.deredden, "ebv_restored": settings.redden}
    names += [name for name, source in dust.items() if source is not None]
    new = {name: np.full(size, np.nan) for name in [*names, "slr_residual"]}
    flags = {name: np.zeros(size, bool) for name in ("slr_used", "slr_reliable", "slr_borrowed")}
    return new | flags | {"slr_tile": np.full(size, -1), "slr_reason": np.zeros(size, np.int8)}


def survey_output(
    field: Field, new: dict[str, np.ndarray], tiles: list[Stored], nside: int, settings: Settings
) -> QTable:
    """Join the new columns to the rows, with a record that holds the tiles' median κ.

    Parameters
    ----------
    field, new
        The rows, and their new columns.
    tiles, nside
        Each tile's summary, and their resolution.
    settings
        How they were fitted.
    """
    names = [f"kappa_{color}" for color in color_names(settings.bands, "_")]
    fitted = [tile for tile in tiles if tile["n_stars"] or (names and names[0] in tile)]

    def typical(end: str) -> np.ndarray:
        values = [[tile[name + end] for name in names] for tile in fitted]
        return np.median(np.array(values, float), axis=0) if values else np.full(len(names), np.nan)

    record = replace(
        base_record(field, settings),
        kappa=typical(""),
        kappa_err=typical("_err"),
        n_stars=sum(tile["n_stars"] for tile in tiles if not tile["borrowed"]),
        problems=verdict([tile["reliable"] for tile in tiles]),
        nside=nside,
        tiles=tiles,
    )
    if settings.on_reference:
        record = _with_dust(record, fitted)
    return with_calibration(field.table, with_units(new), record, settings.columns)


def verdict(reliable: Sequence[bool]) -> tuple[Finding, ...]:
    """Give the problem of a survey in which some tiles are not reliable."""
    if all(reliable):
        return ()
    detail = (
        f"{len(reliable) - sum(reliable)} of {len(reliable)} cannot be trusted. Select rows on "
        "slr_reliable; the table of tiles gives the reasons."
    )
    return (Finding.of(Code.UNRELIABLE_TILES, detail),)


def check_columns(table: Table, settings: Settings) -> None:
    """Raise once what every tile would."""
    bands = list(dict.fromkeys([*settings.bands, *filter(None, [settings.anchor])]))
    refuse_stacking(
        table,
        settings.naming.read(table[:100], bands),
        settings.deredden is not None,
        settings.calibrated_bands,
    )


def choose_locus(field: Field, nside: int, settings: Settings) -> Settings:
    """Settle one locus for a whole survey, on its richest tile or, if that is sparse, its parent."""
    if settings.choice is not None:
        return settings
    tiles = tile_of(field.table, nside, settings.columns)
    for labels in (tiles, family_of(tiles, nside)):
        rows = max((rows for _, rows in split(labels)), key=len)
        if len(rows) >= _TELLING_ROWS:
            break
    try:
        return with_locus_chosen(field.rows(rows), settings)
    except TooFewStarsError:
        return settings.with_choice(Choice(settings.locus, "no tile has the stars to tell"))


def _with_dust(record: Record, tiles: list[Stored]) -> Record:
    """Enter the tiles' median reddening, and say if any of them keeps its dust."""
    known = [(tile["ebv"], tile["ebv_err"]) for tile in tiles if tile.get("ebv") is not None]
    if known:
        ebv, error = np.median(known, axis=0).tolist()
        record = replace(record, ebv=ebv, ebv_err=error)
    if len(known) == len(tiles):
        return record
    detail = (
        f"{len(tiles) - len(known)} of {len(tiles)} tiles cannot fix their reddening, and their "
        "rows, where slr_ebv is NaN, are not dereddened. Use the _obs columns, or give "
        "--deredden."
    )
    return replace(
        record, dereddened=False, cautions=(*record.cautions, Finding.of(Code.DUST_LEFT_IN, detail))
    )
