"""Fit every band to the reference: the calibration above the atmosphere, with the dust left in."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from ...columns.bands import difference_matrix
from ...columns.field import Field
from ...errors import TooFewStarsError
from ...locus.stellar_locus import StellarLocus
from ...reference.ties import Prediction
from ...regression.zeropoints import BandFit, BandStars, Part, fit_band
from ...support.robust import polynomial_terms
from ...transform.camera import FieldFrame, FieldTerm
from ...transform.color_map import ColorMap
from ..calibration import Calibration, offsets_to_parameters
from ..camera import camera_transform
from ..settings import NAMED, Settings
from .matches import Matches, Reddened

#: The odds, beforehand, of a colour term that matters: with the filters named, and without.
_TERM_ODDS, _UNNAMED_TERM_ODDS = 0.3, 1.0
#: A prediction worse than this, in mag, says nothing.
_LARGEST_ERROR = 0.25
FEWEST_PER_BAND = 3
#: What predictions may be off by, in mag: over 40 points of the locus, which span about a
#: magnitude in colour; for each unit of E(B-V) more; per magnitude; and at the reference's limit.
_ALONG_LOCUS, _WITH_DUST, _PER_MAGNITUDE, _AT_LIMIT = 0.012, 0.3, 0.003, 0.06
#: Behind this E(B-V), a conversion between systems errs just as a colour term would.
_DUSTY = 0.3


@dataclass(frozen=True)
class Observed:
    """The fit of all bands to the reference."""

    calibration: Calibration
    fits: list[BandFit]
    #: Shape (matches, bands): calibrated less predicted magnitudes, and which shaped the fit.
    residuals: np.ndarray
    used: np.ndarray
    #: The systematic error of each band's zeropoint.
    systematic: np.ndarray
    #: The median over the stars of the colour that each band's term multiplies.
    typical_colors: np.ndarray


def band_stars(
    matches: Matches,
    prediction: Prediction,
    camera: ColorMap,
    dust: Reddened,
    stars: slice = slice(None),
) -> list[tuple[np.ndarray, float, BandStars]]:
    """Give for each band its rows among the matches, its median colour, and its stars."""
    predicted, selector = prediction.magnitudes, camera.selector
    colors = -np.diff(predicted, axis=1)
    levers = np.where(
        np.isnan(colors) @ (selector.T != 0), np.nan, np.nan_to_num(colors) @ selector.T
    )
    if len(camera.bands) == 1 and matches.reference.shape[1] > 1:
        # No term can be applied to one band, but the reference's colour shows if there is one.
        levers = matches.reference[stars, :1] - matches.reference[stars, -1:]
    difference = (
        matches.magnitudes[stars] - predicted - camera.total_terms * (levers - camera.pivots)
    )
    own_variance = np.diagonal(prediction.covariance, axis1=1, axis2=2)
    faintness, found = matches.faintness()[stars], []
    for index, band in enumerate(camera.bands):
        rows = np.flatnonzero(
            np.isfinite(difference[:, index]) & (own_variance[:, index] < _LARGEST_ERROR**2)
        )
        if len(rows) < FEWEST_PER_BAND:
            raise TooFewStarsError(
                f"Too few matches with {matches.note['name']}: {len(rows)} are usable in {band}. "
                "Use a deeper image or another reference, or leave that band out with --bands."
            )
        typical = float(np.median(levers[rows, index]))
        own = BandStars(
            predicted[rows, index],
            difference[rows, index],
            matches.errors[stars][rows, index] ** 2 + own_variance[rows, index],
            levers[rows, index] - typical,
            _doubts(prediction, index, rows, faintness[rows], dust),
            None,
        )
        if len(camera.bands) > 1 and not prediction.places.any():
            own = _without_noise_bias(
                own,
                prediction.covariance[rows],
                selector[index] @ difference_matrix(len(camera.bands)),
                index,
            )
        found.append((rows, typical, own))
    return found


def fit_observed(
    field: Field, settings: Settings, matches: Matches, locus: StellarLocus, dust: Reddened
) -> Observed:
    """Fit each band's zeropoint, and any colour term, field term and non-linear response."""
    camera, size = camera_transform(settings, field), len(settings.bands)
    prediction, systematic = matches.predict(locus, dust)
    frame = FieldFrame.around(matches.sky[matches.rows])
    points = frame.scale(matches.sky[matches.rows])
    odds = _TERM_ODDS if settings.choice and settings.choice.reason == NAMED else _UNNAMED_TERM_ODDS
    if dust.ebv > _DUSTY and prediction.places.any():
        odds = 0.0
    if settings.free_color_terms:
        odds = np.inf

    rows, typical, stars = zip(*band_stars(matches, prediction, camera, dust))
    fits = [
        fit_band(own._replace(points=points[chosen]), odds, settings.field_order)
        for chosen, own in zip(rows, stars)
    ]
    residuals, used = np.full((len(points), size), np.nan), np.zeros((len(points), size), bool)
    influence = np.zeros((len(points), size))
    for index, (chosen, fit) in enumerate(zip(rows, fits)):
        residuals[chosen, index] = fit.residuals
        used[chosen, index] = fit.used
        influence[chosen, index] = fit.influence

    # The bands share each star's prediction, and so the errors of their offsets are correlated.
    shared = np.einsum("na,nab,nb->ab", influence, np.nan_to_num(prediction.covariance), influence)
    variances = np.array([fit.covariances[Part.OFFSET][0, 0] for fit in fits])
    shrink = np.minimum(np.sqrt(variances / np.maximum(np.diag(shared), 1e-12)), 1)
    of_offsets = shared * np.outer(shrink, shrink)
    np.fill_diagonal(of_offsets, variances)

    calibration = _calibration(camera, fits, np.array(typical), of_offsets, settings)
    response = {
        band: _response(fit)
        for band, fit in zip(settings.bands, fits)
        if Part.RESPONSE in fit.coefficients
    }
    calibration = calibration.changed(
        field_term=_field_term(frame, fits, [points[chosen] for chosen in rows]),
        response=response,
        extinction=dict(locus.extinction),
    )
    return Observed(calibration, fits, residuals, used, systematic, np.array(typical))


def _calibration(
    camera: ColorMap,
    fits: list[BandFit],
    typical: np.ndarray,
    of_offsets: np.ndarray,
    settings: Settings,
) -> Calibration:
    size = len(fits)
    changes, variances = np.zeros((2, size))
    for index, fit in enumerate(fits if size > 1 else ()):
        variances[index] = fit.missing_term
        if Part.COLOR_TERM in fit.coefficients:
            changes[index] = fit.coefficients[Part.COLOR_TERM][0]
            variances[index] = fit.covariances[Part.COLOR_TERM][0, 0]

    transform = replace(camera, color_terms=camera.color_terms + changes)
    # A band with no term has its pivot at the stars' median colour, where its offset is best known.
    pivots = np.where((transform.total_terms == 0) & (size > 1), typical, camera.pivots)
    lever = (typical - pivots) * (size > 1)
    offsets = np.array([fit.coefficients[Part.OFFSET][0] for fit in fits]) - changes * lever
    transform = replace(transform, kappa=-np.diff(offsets), pivots=pivots)

    of_terms = -offsets_to_parameters(size) * lever
    of_terms[size - 1 : -1] = np.eye(size)
    gain = np.hstack([offsets_to_parameters(size), of_terms])
    return Calibration(
        transform,
        gain @ block_diag(of_offsets, np.diag(variances)) @ gain.T,
        float(-offsets[0]),
        columns=dict(settings.columns) if settings.columns else None,
        magnitudes=settings.magnitudes,
    )


def _response(fit: BandFit) -> list[list[float]]:
    """Give the instrumental magnitudes of the knots, and how much too faint each is."""
    errors = np.append(fit.coefficients[Part.RESPONSE], 0)
    knots = np.maximum.accumulate(fit.knots + fit.coefficients[Part.OFFSET][0] + errors)
    return [knots.tolist(), errors.tolist()]


def _field_term(
    frame: FieldFrame, fits: list[BandFit], points: list[np.ndarray]
) -> FieldTerm | None:
    """Gather the bands' polynomials, each of zero mean over its stars, at the highest order."""
    order = max(fit.field_order for fit in fits)
    if not order:
        return None
    count = (order + 1) * (order + 2) // 2
    coefficients = np.zeros((count, len(fits)))
    covariance = np.zeros((count, len(fits), count, len(fits)))
    for index, (fit, own) in enumerate(zip(fits, points)):
        if fit.field_order:
            means = polynomial_terms(own, fit.field_order)[:, 1:].mean(axis=0)
            gain, terms = np.vstack([-means, np.eye(len(means))]), slice(len(means) + 1)
            coefficients[terms, index] = gain @ fit.coefficients[Part.FIELD]
            covariance[terms, index, terms, index] = gain @ fit.covariances[Part.FIELD] @ gain.T
    return FieldTerm(frame, order, coefficients, covariance.reshape(coefficients.size, -1))


def _doubts(
    prediction: Prediction, band: int, rows: np.ndarray, faintness: np.ndarray, dust: Reddened
) -> np.ndarray:
    """Give the smooth errors that must not be mistaken for the camera's."""
    along, magnitudes = prediction.places[rows] / 40, prediction.magnitudes[rows, band]
    is_converted = along.any()
    return np.column_stack(
        [
            (along - np.median(along)) * np.hypot(_ALONG_LOCUS, _WITH_DUST * dust.ebv),
            (magnitudes - np.median(magnitudes))
            * _PER_MAGNITUDE
            * (1 + 10 * dust.ebv * is_converted),
            faintness * _AT_LIMIT,
            prediction.per_ebv[rows, band] * dust.error,
        ]
    )


def _without_noise_bias(
    stars: BandStars, covariance: np.ndarray, color: np.ndarray, band: int
) -> BandStars:
    """Take out the part of a reference's own noise that its ``color`` shows.

    The same noise is in the colour and in the difference, and would pass for a colour term.
    """
    noise, shared = covariance @ color @ color, covariance[:, band] @ color
    spread = max(float(np.var(stars.lever) - noise.mean()), float(noise.mean()), 1e-6)
    pull = stars.lever / (spread + noise)
    return stars._replace(lever=spread * pull, difference=stars.difference + shared * pull)
