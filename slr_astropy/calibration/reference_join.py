"""Join a reference to a field, in whichever way its stars can serve.

A survey's stars are matched all together, after any solving for the WCS. A few comparison stars are
found one by one. A reference with only 2MASS's J is an anchor.
"""

from contextlib import suppress

import numpy as np

from ..columns.field import Field, ReferenceNote
from ..columns.positions import read_sky, require_sky
from ..errors import InputError, SLRError, TooFewStarsError, naming_source
from ..imaging.targets import require_first_image
from ..matching.pairing import match_radius
from ..reference.anchor import attach_reference
from ..reference.comparison_stars import (
    compared_band,
    find_by_pixels,
    find_comparison_stars,
    is_chart,
    is_short_list,
    missed_stars,
)
from ..reference.joining import join_reference, with_matches
from ..reference.stars import ReferenceStars, has_anchor, is_in_pixels
from ..support.findings import Code, Finding
from ..support.sky import field_center, to_plane
from .astrometry import (
    epoch_of,
    field_reference,
    matching_radius,
    stars_of,
    with_solved_positions,
)
from .settings import Settings

#: A pixel that was read off a picture, and perhaps counted from one, lies this near its star: in
#: pixels, or in FWHM if that is more.
_LEAST_PIXEL_RADIUS = 4.0
_PIXEL_RADIUS_PER_FWHM = 1.2
#: A star's centre is good to this share of the seeing, in the worst case.
_TOLERANCE_PER_FWHM = 0.3
_MOST_LISTED = 5


def with_reference(
    field: Field, settings: Settings, accepts_few: bool = False
) -> tuple[Field, Settings]:
    """Join the reference to a field whose bands are settled, or its J if nothing else can serve.

    Parameters
    ----------
    field, settings
        The field, and what names its reference.
    accepts_few : bool, optional
        Whether a few comparison stars will do. They will not for the tiles of a survey, which must
        all be calibrated alike.
    """
    source = settings.reference
    if source is None:
        return field, settings
    if not settings.on_reference:
        return _with_anchor(field, settings, str(settings.anchor)), settings
    if accepts_few and is_in_pixels(source, settings.reference_naming):
        return _as_comparison_stars(_join_by_pixels(field, settings), settings)

    is_from_images = bool(field.exposures)
    if read_sky(field.table, settings.columns) is None:
        with naming_source(field.name):
            field = with_solved_positions(field, settings)
    may_anchor = len(settings.bands) >= 3 and has_anchor(source)
    try:
        stars = _stars_around(field, settings, is_from_images)
    except InputError:
        if not may_anchor:
            raise
        return with_reference(field, settings.on_anchor())
    if may_anchor and len(stars.bands) < 2:
        return with_reference(field, settings.on_anchor())
    if may_anchor and not {"J", "J_err"} & set(field.table.colnames):
        with suppress(SLRError):
            field = _with_anchor(field, settings, "J")

    with naming_source(field.name):
        joined, is_few = _join_on_sky(field, settings, stars, is_from_images, accepts_few)
    if not accepts_few:
        return joined, settings

    from .comparison_fit import has_too_few_for_reference

    if is_few or has_too_few_for_reference(joined, settings, is_chart(stars)):
        return _as_comparison_stars(joined, settings)
    return joined, settings


def _as_comparison_stars(field: Field, settings: Settings) -> tuple[Field, Settings]:
    from .comparison_fit import on_comparison_stars

    return on_comparison_stars(field, settings)


def _stars_around(field: Field, settings: Settings, is_from_images: bool) -> ReferenceStars:
    sky = require_sky(field.table, settings.columns, "The table")
    return field_reference(settings, sky, is_from_images)


def _join_on_sky(
    field: Field, settings: Settings, stars: ReferenceStars, is_from_images: bool, accepts_few: bool
) -> tuple[Field, bool]:
    """Join a reference that has sky positions; also tell whether only a few of its stars are found."""
    try:
        return _join_all_together(field, settings, stars), False
    except TooFewStarsError as error:
        refusal = error

    if is_from_images and "solution" not in field.origin:
        # The WCS of images may be only a guess, whose place, turn or scale is wrong.
        with suppress(TooFewStarsError):
            field = with_solved_positions(field, settings)
            stars = _stars_around(field, settings, is_from_images)
            return _join_all_together(field, settings, stars), False

    has_band = any(compared_band(band, stars.bands) is not None for band in settings.bands)
    if accepts_few and has_band and (joined := _join_one_by_one(field, settings, stars)):
        return joined, True
    if accepts_few and has_band and is_short_list(stars):
        raise TooFewStarsError(
            f"{refusal} Fewer can serve as comparison stars, but these cannot be told for sure "
            "from their neighbours. Give them as pixels of the first image, in the columns x and "
            "y in place of ra and dec."
        )
    if accepts_few and is_chart(stars):
        raise TooFewStarsError(
            f"{stars.name} has {', '.join(stars.bands)} and not {', '.join(settings.bands)}, and "
            "too few of its stars are found to predict another band. Add a column for yours. If "
            f"your filter is really one of those, say so, as in --bands {stars.bands[-1]}."
        )
    raise refusal


def _join_all_together(field: Field, settings: Settings, stars: ReferenceStars) -> Field:
    epoch = epoch_of(settings, field.origin)
    radius = matching_radius(field, settings)
    if is_chart(stars):
        radius = _chart_radius(field, settings)
    joined = join_reference(
        field.table,
        require_sky(field.table, settings.columns, "The table"),
        settings.naming.read(field.table, settings.bands),
        stars,
        radius,
        epoch,
    )
    if not is_chart(stars):
        return Field.of(joined.table)
    center = field_center(joined.sky)
    places = to_plane(stars.sky_at(epoch), center)
    missed = missed_stars(places, to_plane(joined.sky, center), joined.matched)
    return _noting_missed(Field.of(joined.table), stars, missed)


def _chart_radius(field: Field, settings: Settings) -> float:
    """Give the radius within which a chart's star is a source, in arcseconds; wide stars need more."""
    tolerance = match_radius(matching_radius(field, settings), on_sky=True)
    scale = field.origin["solution"]["scale"] if "solution" in field.origin else 0.0
    for image in field.origin.get("inputs", []):
        seeing = image.get("fwhm_arcsec") or scale * image.get("fwhm_pixels", 0)
        tolerance = max(tolerance, _TOLERANCE_PER_FWHM * seeing)
    return tolerance


def _join_one_by_one(field: Field, settings: Settings, stars: ReferenceStars) -> Field | None:
    tolerance = _chart_radius(field, settings)
    epoch = epoch_of(settings, field.origin)
    sources = stars_of(field, settings)
    found = find_comparison_stars(sources, stars, epoch, 1.0, tolerance)
    if found is None:
        return None
    note = ReferenceNote(radius_arcsec=tolerance, epoch=epoch)
    joined = Field.of(with_matches(field.table, stars, found.field_rows, found.list_rows, note))
    places = found.sky_map.undo(stars.sky_at(epoch))
    return _noting_missed(joined, stars, missed_stars(places, sources.points, found.list_rows))


def _join_by_pixels(field: Field, settings: Settings) -> Field:
    stars = field_reference(settings, None, is_measured=False)
    assert stars.pixels is not None
    image = "the table"
    radius = _LEAST_PIXEL_RADIUS
    if frame := field.origin.get("pixel_frame"):
        require_first_image(frame, f"stars of {stars.name}")
        image = frame["name"]
        seeing = [own["fwhm_pixels"] for own in field.origin["inputs"] if own["name"] == image]
        radius = max(radius, _PIXEL_RADIUS_PER_FWHM * seeing[0])
    with naming_source(field.name):
        sources = stars_of(field, settings, in_pixels=True)
    ours, theirs = find_by_pixels(sources, stars.pixels, radius)
    # Chance puts a source near some of any pixels, so a list that mostly misses is of another image.
    if 2 * len(ours) <= len(stars.pixels):
        raise TooFewStarsError(
            f"{stars.name}: only {len(ours)} of its {len(stars.pixels)} pixels lie within "
            f"{radius:.0f} of a source in {image}. Give the column and the row in that image, "
            "counted from zero, as x and y. Some viewers count y from the top."
        )
    joined = with_matches(field.table, stars, ours, theirs, ReferenceNote(in_pixels=True))
    return _noting_missed(Field.of(joined), stars, np.setdiff1d(range(len(stars.pixels)), theirs))


def _noting_missed(field: Field, stars: ReferenceStars, missed: np.ndarray) -> Field:
    """Add a caution that names the rows of a list at whose place no source was found."""
    if not len(missed):
        return field
    labels = ", ".join(stars.label(row) for row in missed[:_MOST_LISTED])
    if len(missed) > _MOST_LISTED:
        labels += f" and {len(missed) - _MOST_LISTED} more"
    detail = f"no single source is found at {labels} of {stars.name}. Check the position."
    return field.noting(
        cautions=[*field.origin.get("cautions", []), Finding.of(Code.LEFT_OUT, detail)]
    )


def _with_anchor(field: Field, settings: Settings, band: str) -> Field:
    locus = settings.locus if settings.locus.has([band]) else None
    own_bands = [name for name in settings.bands if name != band]
    with naming_source(field.name):
        measured = settings.naming.read(field.table, own_bands)
    table = attach_reference(
        field.table,
        settings.reference,
        band,
        settings.radius,
        settings.columns,
        locus,
        settings.reference_naming,
        measured,
    )
    return Field.of(table)
