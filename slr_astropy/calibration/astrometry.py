"""Put a field on the sky by its reference's stars, where its WCS is missing or wrong."""

import astropy.units as u
import numpy as np

from ..columns.field import Field, Origin, SolutionNote
from ..columns.positions import read_pixels, read_sky
from ..columns.tables import as_qtable
from ..errors import InputError, TooFewStarsError
from ..imaging.targets import read_targets
from ..matching.pairing import match_radius
from ..matching.registration import SkyMap, Warp
from ..reference.joining import brightest_first, lay_on_reference
from ..reference.stars import ReferenceStars, is_fetched, read_reference
from ..support.sky import field_center, from_plane, to_plane
from ..support.types import Radius
from .settings import Settings

#: With no scale in the header, a survey is fetched to this radius about the pointing, in degrees.
_USUAL_RADIUS = 0.5
_LARGEST_RADIUS = 2.9
#: A match radius is at least this many times the scatter of a solution.
_RADIUS_PER_SCATTER = 4.0


def locate(
    settings: Settings,
    points: np.ndarray,
    center: np.ndarray | None,
    merit: np.ndarray,
    origin: Origin,
) -> tuple[SkyMap, SolutionNote | None]:
    """Give the map from a field's plane to the reference's sky, and a note if it had to be solved for.

    Parameters
    ----------
    settings : `Settings`
        Names the reference, and any pointing.
    points, center : `numpy.ndarray`
        The sources: in arcseconds about the centre, or in pixels if that is None.
    merit : `numpy.ndarray`
        Lowest for the brightest stars, and infinite for sources that must not be used.
    origin : mapping
        What the headers say of the pointing, the scale and the date.
    """
    from ..matching.plate_solution import FEWEST_STARS, solve_plate

    usable = np.isfinite(merit) & np.isfinite(points).all(axis=1)
    points, merit = points[usable], merit[usable]
    scale = origin.get("pixel_scale") if center is None else 1.0
    width = None if scale is None else scale * float(np.linalg.norm(np.ptp(points, axis=0))) / 3600
    pointings = (
        _pointings(settings, origin)
        if center is None or settings.pointing is not None
        else center[None]
    )
    epoch = origin.get("epoch") if settings.epoch is None else settings.epoch
    if center is not None and settings.pointing is None:
        sky, reach = from_plane(points, center), match_radius(settings.radius, on_sky=True)
        stars = _reference(settings, sky)
        if laid := lay_on_reference(sky, merit, stars.sky_at(epoch), stars.brightness, reach):
            return _in_plane(laid, points, center), None
    if is_fetched(settings.reference) and not len(pointings):
        raise InputError(
            "There is no WCS, and no header says where the telescope pointed, so no reference can be "
            "fetched. Give the position with --pointing RA DEC, or the reference as a file."
        )
    radius = min(_USUAL_RADIUS if width is None else 1.5 * width, _LARGEST_RADIUS)
    ranked = points[np.argsort(merit, kind="stable")]
    for pointing in pointings if is_fetched(settings.reference) else [np.zeros(2)]:
        stars = _reference(
            settings, from_plane(3600 * radius * np.array([[0, -1.0], [0, 1.0]]), pointing)
        )
        found = solve_plate(
            ranked, brightest_first(stars.sky_at(epoch), stars.brightness, 1.0), pointings, scale
        )
        if found is not None:
            note = SolutionNote(
                n_stars=found.n_stars,
                scatter_arcsec=found.scatter,
                scale=found.sky_map.scale,
                order=max(found.sky_map.warp.order, 1),
            )
            return found.sky_map, note
    raise TooFewStarsError(
        f"No WCS can be solved for: the field's {len(points)} sources share no pattern with the stars of "
        f"{stars.name}. At least {FEWEST_STARS} must be in both. Check that the reference covers this field, "
        "and give its position with --pointing RA DEC."
    )


def _reference(settings: Settings, sky: np.ndarray) -> ReferenceStars:
    assert settings.reference is not None
    return read_reference(
        settings.reference, settings.reference_system, sky, settings.reference_naming
    )


def _in_plane(laid: SkyMap, points: np.ndarray, center: np.ndarray) -> SkyMap:
    """Give the same map from the plane about another centre."""
    return SkyMap(
        laid.center,
        Warp.fitted(
            points, laid.warp(to_plane(from_plane(points, center), laid.center)), laid.warp.order
        ),
    )


def _pointings(settings: Settings, origin: Origin) -> np.ndarray:
    """List the places to search, in ICRS: the user's, or else the header's."""
    if settings.pointing is not None:
        return read_targets(settings.pointing, "pointing").positions[:1]
    places = []
    for ra, dec, equinox in origin.get("pointings", []):
        if 1800 < equinox < 2200 and abs(equinox - 2000) > 0.5:
            from astropy.coordinates import FK5, SkyCoord

            icrs = SkyCoord(ra, dec, unit="deg", frame=FK5(equinox=f"J{equinox}")).icrs
            places.append([icrs.ra.deg, icrs.dec.deg])
        else:
            places.append([ra, dec])
    return np.reshape(places, (-1, 2))


def with_solved_positions(field: Field, settings: Settings) -> Field:
    """Give a table's rows sky positions, solved for from their pixels or from wrong ones."""
    sky = read_sky(field.table, settings.columns)
    center = None if sky is None else field_center(sky)
    points = (
        read_pixels(field.table, settings.columns)
        if sky is None or center is None
        else to_plane(sky, center)
    )
    if points is None:
        raise InputError(
            "The table has no positions to match by. Name the columns with --column ra=NAME "
            "--column dec=NAME, or with x and y for pixels."
        )
    merit = settings.naming.read(field.table, settings.bands).merit()
    sky_map, note = locate(settings, points, center, merit, field.origin)
    table = as_qtable(field.table)
    table["ra"], table["dec"] = sky_map(points).T * u.deg
    return Field.of(table).noting(solution=note) if note else Field.of(table)


def matching_radius(field: Field, settings: Settings) -> Radius:
    """Give the radius within which to match the reference; a solution says how good it is."""
    note = field.origin.get("solution")
    if note is None:
        return settings.radius
    given = (
        0.0
        if settings.radius is None
        else match_radius(settings.radius, on_sky=False) * note["scale"]
    )
    return given or max(1.0, _RADIUS_PER_SCATTER * note["scatter_arcsec"])
