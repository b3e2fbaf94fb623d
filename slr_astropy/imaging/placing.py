"""Lay a field's exposures on each other and on the sky, and list the objects to measure on all."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ..columns.bands import sort_bands
from ..columns.field import Origin, SolutionNote
from ..columns.photometry import SourceFlag
from ..errors import InputError
from ..matching.bands import joint_origin
from ..matching.pairing import match_radius, spread
from ..matching.registration import SkyMap, Warp
from ..matching.union import SourceList, Union, unite
from ..support.findings import Code, Finding
from ..support.neighbours import nearest
from ..support.options import Options
from ..support.sky import from_plane, to_plane
from ..support.types import Places
from .apertures import off_edge
from .astrometry import pixels_to_sky, to_pixels
from .exposure import Chip, Exposure
from .joint_detection import View, find_faint_sources
from .measuring import Placement, skies_of
from .targets import read_targets

#: With fewer stars than this, galaxies help to place a frame too.
_ENOUGH_STARS = 12
#: More exposures than this are a series, which is not searched jointly.
MOST_JOINT = 24
#: In a series of this many, what only one exposure shows is a defect.
_LONG_SERIES = 8
#: The match radius is at least this share of the seeing.
_RADIUS_PER_FWHM = 0.45
#: A target is the source that was detected within this many FWHM of its place.
_SAME_SOURCE = 0.7
#: Puts a field on its reference's sky, from its plane, that plane's centre, the merits and the headers.
Locate: TypeAlias = Callable[
    [np.ndarray, np.ndarray | None, np.ndarray, Origin], tuple[SkyMap, SolutionNote | None]
]


class Layout(NamedTuple):
    """The exposures that could be placed, and the objects of their field."""

    exposures: list[Exposure]
    union: Union
    #: From the union's plane to the sky of the reference, if that was asked.
    sky_map: SkyMap | None
    solution: SolutionNote | None
    #: The name of each object that is a target, and the empty text for the others.
    targets: np.ndarray | None
    cautions: list[Finding]


def left_out(reason: object) -> Finding:
    """Say that an image is not used, and why."""
    return Finding.of(Code.LEFT_OUT, f"{reason} That image is not used.")


def joined(exposure: Exposure, part: Callable[[Chip], np.ndarray]) -> np.ndarray:
    """Put some array of each chip's sources end to end."""
    return np.concatenate([part(chip) for chip in exposure.chips])


def lay_out(exposures: Sequence[Exposure], options: Options, locate: Locate | None) -> Layout:
    """Match the exposures' sources, and add those of a joint search and the targets.

    Parameters
    ----------
    exposures : sequence of `Exposure`
        One that cannot be placed is left out, with a caution.
    options : `Options`
        Gives the match radius and the targets.
    locate : callable or None
        Is called if there is no WCS, or if targets need an exact one.
    """
    lists = [_source_list(exposure) for exposure in exposures]
    union = unite(
        lists,
        _usual_radius(exposures) if options.radius is None else options.radius,
        may_leave_out=True,
    )
    cautions = [left_out(reason) for reason in union.unplaced.values()]
    placed = [index for index in range(len(exposures)) if index not in union.unplaced]
    exposures, union = [exposures[index] for index in placed], union.of_lists(placed)
    if len(exposures) >= _LONG_SERIES:
        union = union.of_objects(np.sum(union.rows >= 0, axis=1) > 1)
    sky_map, solution, names = None, None, None
    if locate is not None and (union.center is None or options.targets is not None):
        ranks = [
            spread(
                np.where(
                    np.isinf(lists[index].merit), np.inf, np.argsort(np.argsort(lists[index].merit))
                ),
                rows,
                np.inf,
            )
            for index, rows in zip(placed, union.rows.T)
        ]
        sky_map, solution = locate(
            union.plane,
            union.center,
            np.min(ranks, axis=0),
            joint_origin([exposure.origin for exposure in exposures]),
        )
    fwhm = float(
        np.median(
            [
                chip.model.psf.fwhm / _scale(exposure, chip, union, index)
                for index, exposure in enumerate(exposures)
                for chip in exposure.chips
            ]
        )
    )
    if exposures[0].options.photometry != "psf" and (views := _views(exposures, union)):
        union = union.with_objects(
            find_faint_sources(views, union.plane, fwhm, exposures[0].options.threshold)
        )
    if options.targets is not None:
        union, names = _with_targets(exposures, union, options.targets, sky_map, fwhm)
    return Layout(exposures, union, sky_map, solution, names, cautions)


def _usual_radius(exposures: Sequence[Exposure]) -> float:
    """Give the match radius: the usual one, unless the stars are so wide that their places are worse."""
    on_sky = [
        exposure.fwhm * exposure.chips[0].arcsec_per_pixel
        for exposure in exposures
        if exposure.on_sky
    ]
    seeing = np.median(on_sky or [exposure.fwhm for exposure in exposures])
    return max(match_radius(None, bool(on_sky)), _RADIUS_PER_FWHM * float(seeing))


def _source_list(exposure: Exposure) -> SourceList:
    if len(exposure.chips) > 1 and not exposure.on_sky:
        raise InputError(
            f"{exposure.name}: its chips have no WCS to place them by. "
            "Calibrate one chip at a time with --hdu (hdu=...)."
        )
    sky = (
        joined(exposure, lambda chip: pixels_to_sky(chip.wcs, chip.points))
        if exposure.on_sky
        else None
    )
    flux = joined(exposure, lambda chip: chip.photometry.flux)
    flags = joined(exposure, lambda chip: chip.photometry.flags)
    # Defects stay where they are when the telescope moves, so only stars may place a frame.
    is_star = joined(exposure, lambda chip: chip.is_star) | (flags & SourceFlag.SATURATED != 0)
    is_inside = flags & SourceFlag.EDGE == 0
    is_star &= is_inside
    usable = (
        is_star
        if is_star.sum() >= _ENOUGH_STARS
        else is_inside & (flags & SourceFlag.MISSHAPEN == 0)
    )
    return SourceList(
        exposure.name,
        sky,
        joined(exposure, lambda chip: chip.points),
        np.where(usable, -flux, np.inf),
    )


def _scale(exposure: Exposure, chip: Chip, union: Union, index: int) -> float:
    """Give a chip's pixels per unit of the union's plane."""
    scale = 1 / np.sqrt(abs(np.linalg.det(union.warps[index].matrix)))
    return float(
        scale / chip.arcsec_per_pixel if exposure.on_sky and union.center is not None else scale
    )


def _to_plane(
    exposure: Exposure, chip: Chip, union: Union, index: int, pixels: np.ndarray
) -> np.ndarray:
    if exposure.on_sky and union.center is not None:
        pixels = to_plane(pixels_to_sky(chip.wcs, pixels), union.center)
    return union.warps[index](pixels)


def _views(exposures: Sequence[Exposure], union: Union) -> list[View]:
    """Give every chip's significance; or none, if the field is too large to have kept them."""
    bands, views = sort_bands(list({str(exposure.band): 0 for exposure in exposures})), []
    for index, exposure in enumerate(exposures if len(exposures) <= MOST_JOINT else ()):
        maps = [chip.significance for chip in exposure.chips]
        if exposure.source is not None:
            maps = [sky.smoothed.in_sigma(sky.variance) for sky in skies_of(exposure)]
        for chip, significance in zip(exposure.chips, maps):
            if significance is None:
                return []
            grid = np.reshape(
                np.meshgrid(*(np.linspace(0, side, 7) for side in chip.shape[::-1])), (2, -1)
            ).T
            plane, redness = (
                _to_plane(exposure, chip, union, index, grid),
                bands.index(str(exposure.band)) / max(len(bands) - 1, 1),
            )
            views.append(
                View(
                    significance, Warp.fitted(grid, plane, 3), Warp.fitted(plane, grid, 3), redness
                )
            )
    return views


def _with_targets(
    exposures: Sequence[Exposure], union: Union, places: Places, sky_map: SkyMap | None, fwhm: float
) -> tuple[Union, np.ndarray]:
    targets = read_targets(places)
    if not targets.on_sky:
        plane = _to_plane(exposures[0], exposures[0].chips[0], union, 0, targets.positions)
    elif sky_map is not None:
        plane = sky_map.undo(targets.positions)
    elif union.center is not None:
        plane = to_plane(targets.positions, union.center)
    else:
        raise InputError(
            f"{exposures[0].name} has no WCS, so a target cannot be found on the sky. Add a reference such as "
            "--reference gaia, or give its pixel in that image with --target-pixel X Y."
        )
    rows = nearest(union.plane, plane, 1, _SAME_SOURCE * fwhm)[1][:, 0]
    # Each target has a row of its own, even where two are given for one source.
    is_new = (rows == len(union.plane)) | ~np.isin(
        np.arange(len(rows)), np.unique(rows, return_index=True)[1]
    )
    rows[is_new] = len(union.plane) + np.arange(is_new.sum())
    union = union.with_objects(plane[is_new])
    names = np.full(len(union.plane), "", object)
    names[rows] = targets.names
    return union, names.astype(str)


def place_objects(exposure: Exposure, union: Union, index: int) -> list[Placement]:
    """Find each object's common position on an exposure, which is this one of the union's lists.

    A faint galaxy's own centroid in each band would follow the noise, and bias its colours.
    """
    rows, own_plane = union.rows[:, index], union.warps[index].undo(union.plane)
    placements, first_row = [], 0
    for chip in exposure.chips:
        points = own_plane
        if exposure.on_sky and union.center is not None:
            points = to_pixels(chip.wcs, chip.shape, from_plane(own_plane, union.center))
        found = (rows >= first_row) & (rows < first_row + len(chip.points))
        inside = np.flatnonzero(found | ((rows < 0) & ~off_edge(points, chip.shape, 0)))
        own_rows = np.where(found, rows - first_row, -1)[inside]
        placements.append(
            Placement(
                inside,
                np.nan_to_num(points[inside]),
                own_rows,
                _scale(exposure, chip, union, index),
            )
        )
        first_row += len(chip.points)
    return placements
