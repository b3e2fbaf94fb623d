"""What every kind of fit shares: the camera's terms, its field's frame, and the start of the record."""

from collections.abc import Mapping

import numpy as np
from astropy.table import Table

from ..columns.field import Field
from ..columns.positions import read_pixels
from ..errors import InputError
from ..quality.blend_checks import judge_blends
from ..quality.budget import systematic_error
from ..support.findings import Finding
from ..support.sky import to_plane
from ..support.stored import software_versions
from ..transform.camera import FieldFrame
from ..transform.color_map import ColorMap
from .record import Record
from .settings import Choice, Settings


def camera_transform(settings: Settings, field: Field) -> ColorMap:
    """Give the camera's colour terms, with κ zero. Bands that are calibrated have none."""
    terms, untouched = settings.terms, (settings.anchor, *settings.calibrated_bands)
    airmass = settings.airmass

    def of_camera(values: Mapping[str, float]) -> dict[str, float]:
        return {band: value for band, value in values.items() if band not in untouched}

    return ColorMap.checked(
        None,
        of_camera(terms),
        of_camera(terms.airmass_terms),
        field.origin.get("airmass") if airmass is None else airmass,
        bands=settings.bands,
        term_colors=terms.colors,
        pivots=terms.pivots,
    )


def field_frame(
    table: Table,
    sky: np.ndarray | None,
    center: np.ndarray | None,
    is_star: np.ndarray,
    settings: Settings,
) -> tuple[FieldFrame | None, np.ndarray | None]:
    """Give the frame that holds the stars, and every row's position in it.

    Parameters
    ----------
    table, sky
        The field, and its sky positions if it has any; otherwise its pixel positions are
        used.
    center
        The sky position about which to project.
    is_star
        The rows that the frame must hold.
    settings
        Says whether a field term was asked for.
    """
    positions = read_pixels(table, settings.columns) if sky is None else sky
    if positions is not None:
        plane = positions if center is None else to_plane(positions, center)
        stars = plane[is_star & np.isfinite(plane).all(axis=1)]
        if len(stars) and (frame := FieldFrame.holding(stars, center)).half_width.min() > 1e-3:
            return frame, frame.scale_plane(plane)
    if settings.field_order:
        raise InputError(
            "A field term needs the stars' positions. Name them with --column, or leave it out."
        )
    return None, None


def base_record(field: Field, settings: Settings) -> Record:
    """Give the entries that every kind of run records alike."""
    origin = field.origin.copy()
    inputs, cautions = origin.pop("inputs", []), origin.pop("cautions", [])
    choice = settings.choice or Choice(settings.locus, "it is the default")
    if choice.caution is not None:
        cautions = [*cautions, choice.caution]
    cautions = [*cautions, *judge_blends(origin.get("reference", {})).cautions]
    return Record(
        bands=settings.bands,
        method=settings.method,
        locus=settings.locus.name,
        locus_reason=choice.reason,
        kappa_sys=np.hypot(systematic_error(settings.locus, settings.bands), choice.spread),
        anchor_extinction_removed=_anchor_dust_known(settings),
        dereddened=settings.redden is None,
        cautions=tuple(map(Finding.restore, cautions)),
        n_rows=len(field.table),
        inputs=inputs,
        origin=origin,
        settings=settings.to_dict(),
        versions=software_versions(),
    )


def _anchor_dust_known(settings: Settings) -> bool:
    return settings.given_dust is not None or settings.anchor in settings.calibrated_bands


def aperture_errors(field: Field, bands: tuple[str, ...]) -> np.ndarray:
    """Give what the corrections to total flux add to the error of κ, for images.

    The stars' calibrated colours do not have this error, since κ takes it out again.
    """
    first = {
        entry.get("band"): entry.get("aperture_error") or 0.0
        for entry in reversed(field.origin.get("inputs", []))
    }
    errors = np.array([first.get(band, 0.0) for band in bands])
    return np.hypot(errors[1:], errors[:-1])
