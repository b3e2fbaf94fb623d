"""The dust: the difference between the colours that the reference and the locus alone give."""

from dataclasses import dataclass, replace

import numpy as np
from astropy.table import Table

from ...columns.bands import color_names, is_ultraviolet
from ...columns.field import Field
from ...errors import SLRError
from ...locus.stellar_locus import StellarLocus
from ...reference.dust_maps import read_reddening
from ...regression.selection import outside_limits
from ...support.findings import Code, Finding
from ...support.sky import field_center, galactic_latitude
from ...transform.camera import straighten
from ..calibration import extinction_vector
from ..locus_fit import fit_on_locus
from ..result import SLRResult
from ..settings import Settings
from .matches import Matches, Reddened
from .observed import Observed

#: The usual E(B-V) towards the Galactic poles, and the most that is assumed in the plane.
_POLAR_DUST, _MOST_ASSUMED = 0.025, 0.7
#: A dust map is good to this much, in mag and as a share.
_MAP_ERROR = 0.01, 0.15
_LARGEST_ERROR = 0.07
#: A disagreement is a caution from the first size, in mag and in errors, and a problem from the second.
_NOTABLE, _FATAL = (0.03, 3.0), (0.08, 4.0)
_MOST_STARS = 20_000


@dataclass(frozen=True)
class Weighed:
    """What the locus says of the dust."""

    #: None if it cannot say, and then why not.
    dust: Reddened | None
    obstacle: str = ""
    problems: tuple[Finding, ...] = ()
    cautions: tuple[Finding, ...] = ()


def given_dust(field: Field, settings: Settings, matches: Matches) -> Reddened | None:
    """Give the E(B-V) of the matched stars, if an option says what it is."""
    if settings.field_dust is not None:
        return Reddened(*settings.field_dust)
    for source in (settings.given_dust,):
        if source is not None:
            ebv = float(
                np.nanmedian(read_reddening(field.table[matches.rows], source, settings.columns))
            )
            return Reddened(ebv, float(np.hypot(_MAP_ERROR[0], _MAP_ERROR[1] * ebv)))
    return None


def usual_dust(sky: np.ndarray) -> Reddened:
    """Give the E(B-V) to expect at a field's Galactic latitude, when nothing else says."""
    height = abs(np.sin(np.radians(float(galactic_latitude(field_center(sky))))))
    ebv = _POLAR_DUST / max(height**1.2, _POLAR_DUST / _MOST_ASSUMED)
    return Reddened(ebv, ebv)


def weigh_dust(
    field: Field, settings: Settings, matches: Matches, observed: Observed, guess: Reddened
) -> Weighed:
    """Fit the locus to the stars' calibrated colours: what κ is left should be a reddening."""
    bands = tuple(band for band in settings.bands if not is_ultraviolet(band, settings.bands))
    columns = [settings.bands.index(band) for band in bands]
    if len(bands) >= 3:
        locus, systematic = settings.locus, observed.systematic[columns]
        rows = np.flatnonzero(
            matches.measured.is_star
            & ~matches.measured.doubtful
            & ~outside_limits(matches.measured, matches.sky, settings)
        )
        rows = rows[:: 1 + len(rows) // _MOST_STARS]
        magnitudes, errors = (own[rows][:, columns] for own in _calibrated(matches, observed))
        gain = -np.diff(observed.calibration.zeropoint_gain()[columns], axis=0)
        statistical = gain @ _at_typical_color(observed) @ gain.T
    elif (
        matches.note["system"] in (None, *StellarLocus.names()) and len(matches.note["bands"]) >= 3
    ):
        # The reference's own colours have a kink.
        theirs = matches.note["bands"]
        bands = tuple(band for band in theirs if not is_ultraviolet(band, theirs))
        columns, rows = [theirs.index(band) for band in bands], matches.rows
        locus = (
            settings.locus
            if matches.note["system"] is None
            else StellarLocus.from_name(matches.note["system"])
        )
        magnitudes, errors = matches.reference[:, columns], matches.reference_errors[:, columns]
        systematic, statistical = np.zeros(len(bands)), np.zeros((len(bands) - 1, len(bands) - 1))
    else:
        return Weighed(None, "that needs three bands")

    table = Table({"ra": matches.sky[rows, 0], "dec": matches.sky[rows, 1]})
    for band, values, sigma in zip(bands, magnitudes.T, errors.T):
        table[band], table[f"{band}_err"] = values, sigma
    options = {
        "bands": bands,
        "locus": locus,
        "field_term": False,
        "min_snr": settings.min_snr,
    }
    try:
        extinction = extinction_vector(bands, locus.extinction)
        alone = fit_on_locus(
            Field.of(table),
            Settings.from_options(options | {"rough_zeropoint": -extinction[1] * guess.ebv}),
        )
    except SLRError:
        return Weighed(None, "too few of them have three good bands")
    difference = -np.diff(np.eye(len(bands)), axis=0)
    return _along_reddening(
        alone, -np.diff(extinction), statistical, difference * systematic**2 @ difference.T, bands
    )


def _at_typical_color(observed: Observed) -> np.ndarray:
    """Give the covariance of the parameters with the pivots at the stars' median colours."""
    calibration = observed.calibration
    size = len(calibration.color_map.bands)
    gain = np.eye(2 * size)
    lever = observed.typical_colors - calibration.color_map.pivots
    gain[: size - 1, size - 1 : -1] = -np.diff(np.diag(lever), axis=0)
    return gain @ calibration.covariance @ gain.T


def _calibrated(matches: Matches, observed: Observed) -> tuple[np.ndarray, np.ndarray]:
    """Give every row's unflagged magnitudes above the atmosphere, and their own errors."""
    calibration, measured = observed.calibration, matches.measured
    magnitudes = straighten(measured.magnitudes, measured.bands, calibration.response)
    if calibration.field_term is not None:
        magnitudes = magnitudes - calibration.field_term(matches.sky)
    return np.where(measured.flagged, np.nan, calibration.solve(magnitudes)[1]), measured.errors


def _along_reddening(
    alone: SLRResult,
    reddening: np.ndarray,
    statistical: np.ndarray,
    systematic: np.ndarray,
    bands: tuple[str, ...],
) -> Weighed:
    doubts = [
        own for own in alone.cautions if own.code in (Code.DUST_AMONG_STARS, Code.LOW_LATITUDE)
    ]
    if alone.problems:
        return Weighed(None, f"the locus alone finds '{alone.problems[0].code}'")
    if any(own.code is Code.DUST_AMONG_STARS for own in doubts):
        return Weighed(None, "they lie among the dust, so that no single reddening holds for them")

    kappa, floor = alone.kappa.value, alone.kappa_sys.value
    statistical = statistical + alone.covariance.value
    # Most of the locus's systematic error is a slide along it, which looks like dust.
    covariance = statistical + systematic + 0.5 * np.outer(floor, floor) + 0.5 * np.diag(floor**2)
    # Beside a wide error along the reddening, the best weights would lean on small differences.
    weights = np.linalg.solve(statistical + systematic + np.diag(floor**2), reddening)
    weights /= weights @ reddening
    dust = Reddened(
        float(weights @ kappa),
        float(np.sqrt(weights @ covariance @ weights)),
        float(np.sqrt(weights @ statistical @ weights)),
    )

    # There is no negative dust, so all of a κ to the blue is a disagreement.
    gain = np.eye(len(kappa)) - np.outer(reddening, weights) * (dust.ebv > 0)
    miss, errors = gain @ kappa, np.sqrt(np.diag(gain @ covariance @ gain.T))
    worst = int(np.argmax(np.abs(miss) / errors))
    size, sigma = abs(miss[worst]), abs(miss[worst]) / errors[worst]
    if size > _NOTABLE[0] and sigma > _NOTABLE[1]:
        finding = Finding.of(
            Code.DISAGREEMENT,
            f"the reference and the locus alone differ by {size:.3f} mag in "
            f"{color_names(bands)[worst]}, which no reddening explains. Check that the reference "
            "is not dereddened, and name its system with --reference-system and your filters "
            "with --locus.",
        )
        weighed = Weighed(None, "the reference and the locus disagree")
        if size > _FATAL[0] and sigma > _FATAL[1]:
            return replace(weighed, problems=(finding,))
        return replace(weighed, cautions=(finding,))
    if dust.error > _LARGEST_ERROR:
        return Weighed(None, f"they leave E(B-V) uncertain by {dust.error:.2f}")
    return Weighed(
        dust,
        cautions=tuple(
            own for own in alone.cautions if own.code in (Code.STAR_CLUSTER, Code.LOW_LATITUDE)
        ),
    )
