"""From a field and its settings to the plain arrays that the solver takes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from astropy.table import Table

from ..errors import InputError
from ..locus.core import StellarLocus
from ..locus.population import direction_at
from ..photometry.arrays import Photometry
from ..photometry.bands import TWOMASS_BANDS, canonical_band, is_ultraviolet
from ..photometry.field import Field
from ..photometry.positions import read_pixels, read_sky
from ..reference.dust import read_reddening
from ..regression.depth import Depth
from ..regression.model import Model
from ..support.sky import field_center, to_plane
from ..transform.affine import ColorMap
from ..transform.field import FieldFrame
from .calibration import seen_extinction
from .output import refuse_stacking
from .settings import FitSettings

#: A given colour term this small is as good as none, and its pivot may be moved.
_NO_TERM = 0.01


@dataclass(frozen=True)
class Prepared:
    """A field, ready to be fitted on one locus."""

    #: In the bands and the anchor, as the photometry and the model are.
    locus: StellarLocus
    #: As the table has it, and less any dust that is removed first.
    measured: Photometry
    photometry: Photometry
    #: The middle of the field, if there are sky positions.
    center: np.ndarray | None
    #: The frame of a field term, and each row's position in it; None if there can be no such term.
    frame: FieldFrame | None
    points: np.ndarray | None
    #: The rows that fall outside the user's cuts.
    excluded: np.ndarray
    #: The camera's colour terms in the bands of the fit, with κ zero.
    transform: ColorMap
    model: Model
    #: The bands whose colour terms could be fitted.
    may_have_terms: tuple[int, ...]

    def with_free_terms(self, sizes: np.ndarray, pivots: np.ndarray) -> "Prepared":
        """Let the main bands' colour terms be fitted, with these prior sizes, about these colours.

        With the stars' median colours as pivots, κ stays the offset of a typical star.
        """
        model, transform = self.model, self.transform
        moved = model.pivots.copy()
        for index, pivot in zip(model.main, pivots):
            if index in self.may_have_terms and abs(model.terms[index]) < _NO_TERM:
                moved[index] += pivot
        own = [model.bands.index(band) for band in transform.bands]
        places = [model.main.index(index) for index in self.may_have_terms]
        return replace(
            self,
            transform=replace(transform, pivots=moved[own]),
            model=replace(
                model, pivots=moved, free_terms=self.may_have_terms, term_sizes=sizes[places]
            ),
        )


def prepare_fit(field: Field, settings: FitSettings) -> Prepared:
    """Read a field's photometry, and set up the model that its settings describe."""
    table, dust = field.table, settings.dust
    locus = _with_anchor(settings)
    measured = settings.naming.read(table, locus.bands)
    refuse_stacking(table, measured, dust.deredden is not None, settings.calibrated_bands)
    sky = read_sky(table, settings.naming.columns)
    center = None if sky is None else field_center(sky)
    transform = camera_transform(settings, field)
    full = transform if locus.bands == settings.bands else transform.with_bands(locus.bands)
    photometry = _on_locus_system(measured, settings, locus)
    if dust.deredden is not None:
        ebv = read_reddening(table, dust.deredden, settings.naming.columns)
        removed = np.outer(ebv, seen_extinction(full, locus.extinction, settings.calibrated_bands))
        photometry = replace(photometry, magnitudes=photometry.magnitudes - removed)
    frame, points = _frame(table, sky, center, measured.is_star, settings)
    excluded = settings.cuts.outside(measured, sky)
    return Prepared(
        locus,
        measured,
        photometry,
        center,
        frame,
        points,
        excluded,
        transform,
        _model(settings, locus, full, center),
        _uncalibrated(settings, locus.bands),
    )


def _with_anchor(settings: FitSettings) -> StellarLocus:
    """Give the locus in the bands and the anchor."""
    bands = dict.fromkeys([*settings.bands, *filter(None, [settings.anchor])])
    return settings.locus.select(sorted(bands, key=settings.locus.index))


def camera_transform(settings: FitSettings, field: Field) -> ColorMap:
    """Give the camera's colour terms, with κ zero. Bands that are calibrated have none."""
    terms, untouched = settings.terms, (settings.anchor, *settings.calibrated_bands)
    airmass = settings.camera.airmass

    def own(values: Mapping[str, float]) -> dict[str, float]:
        return {band: value for band, value in values.items() if band not in untouched}

    return ColorMap.checked(
        None,
        own(terms),
        own(terms.airmass_terms),
        field.origin.get("airmass") if airmass is None else airmass,
        bands=settings.bands,
        term_colors=terms.colors,
        pivots=terms.pivots,
    )


def _model(
    settings: FitSettings, locus: StellarLocus, transform: ColorMap, center: np.ndarray | None
) -> Model:
    bands, late = locus.bands, _late_bands(settings, locus.bands)
    rough = settings.known.rough_zeropoint
    variances = map(settings.terms.variance, bands, transform.airmass)
    return Model(
        bands,
        locus.curve,
        transform.total_terms,
        np.array(list(variances)),
        transform.selector,
        transform.pivots,
        tuple(sorted(map(bands.index, late))),
        settings.held_colors,
        _uncalibrated(settings, bands) if settings.camera.free_color_terms else (),
        held_errors=settings.by_pair(settings.known.fixed_errors),
        population=None if settings.estimator.is_papers else locus.population,
        direction=None if center is None else direction_at(center),
        anchor=bands.index(settings.anchor) if settings.anchor else None,
        depth=None if rough is None else Depth(rough, 0.0, is_known=True),
    )


def _late_bands(settings: FitSettings, bands: tuple[str, ...]) -> list[str]:
    """List the bands whose noise or metallicity must not reach the others."""
    held = {band for pair in settings.held_colors for band in pair}
    late = [band for band in bands if band not in settings.bands]
    for band in settings.bands:
        infrared_anchor = band == settings.anchor and canonical_band(band) in TWOMASS_BANDS
        ultraviolet = is_ultraviolet(band, bands) and not settings.estimator.is_papers
        spare = len(bands) - len(late) > 3
        if (infrared_anchor or ultraviolet) and spare and band not in held:
            late.append(band)
    return late


def _uncalibrated(settings: FitSettings, bands: tuple[str, ...]) -> tuple[int, ...]:
    """List the main bands that come from the user's camera."""
    others = (settings.anchor, *settings.calibrated_bands, *_late_bands(settings, bands))
    return tuple(
        index
        for index, band in enumerate(bands)
        if band not in others and canonical_band(band) not in TWOMASS_BANDS
    )


def ab_offsets(measured: Photometry, settings: FitSettings, locus: StellarLocus) -> np.ndarray:
    """Give what is taken from each calibrated band whose unit says AB, where the locus is on Vega."""
    calibrated = (settings.anchor, *settings.calibrated_bands)
    return np.array(
        [
            locus.vega_to_ab(band)
            if band in calibrated and band in measured.ab_bands and locus.is_vega(band)
            else 0.0
            for band in measured.bands
        ]
    )


def _on_locus_system(
    measured: Photometry, settings: FitSettings, locus: StellarLocus
) -> Photometry:
    offsets = ab_offsets(measured, settings, locus)
    return (
        replace(measured, magnitudes=measured.magnitudes - offsets) if offsets.any() else measured
    )


def _frame(
    table: Table,
    sky: np.ndarray | None,
    center: np.ndarray | None,
    is_star: np.ndarray,
    settings: FitSettings,
) -> tuple[FieldFrame | None, np.ndarray | None]:
    """Give the frame that holds the stars, and every row's position in it."""
    positions = read_pixels(table, settings.naming.columns) if sky is None else sky
    if positions is not None:
        plane = positions if center is None else to_plane(positions, center)
        stars = plane[is_star & np.isfinite(plane).all(axis=1)]
        if len(stars) and (frame := FieldFrame.holding(stars, center)).half_width.min() > 1e-3:
            return frame, frame.scale_plane(plane)
    if settings.estimator.field_order:
        raise InputError(
            "A field term needs the stars' positions. Name them with --column, or leave it out."
        )
    return None, None
