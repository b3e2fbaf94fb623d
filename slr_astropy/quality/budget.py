"""The budget of systematic errors: what no number of stars can lower."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from itertools import pairwise

import numpy as np

from ..columns.bands import TWOMASS_BANDS, canonical_band
from ..locus.stellar_locus import StellarLocus
from ..regression.evidence import Distortions
from ..regression.locus_fit import MainFit
from ..regression.model import Model
from ..support.findings import Code, Finding
from ..support.sky import galactic_latitude
from .population import crowd_share, dust_step, sequence_share

#: The error of a colour that was never measured, in mag.
_UNMEASURED = 0.02
#: The errors of adjacent colours share the dust and the sliding along the locus.
_CORRELATION = 0.5
#: The SDSS colour whose measured error stands in for one centred at these wavelengths, in Å.
_STAND_INS = {"u-g": 4080, "g-r": 5380, "r-i": 6800, "i-z": 8170, "z-y": 9300}
#: The error, in mag, of the depth that is estimated for a field of some hundred stars.
_USUAL_DEPTH_ERROR = 0.7
#: The odds, beforehand, of colour terms that matter, against there being none.
TERM_ODDS = 0.3
#: The same for dust among the stars, towards the poles.
_DUST_ODDS = 0.25
#: Those odds below `_DUSTY_LATITUDE`, which is in degrees.
_DUST_ODDS_IN_PLANE = 0.6
_DUSTY_LATITUDE = 25.0
#: Below that latitude, the E(B-V) that the stars may miss for each unit of cosec b beyond it.
_MISSED_DUST = 0.03
_MOST_MISSED_DUST = 1.0
#: Few sightlines have more E(B-V) than this, times cosec b.
_MOST_POLAR_DUST = 0.3
#: An explanation this likely is reported.
_LIKELY = 0.5
_LIKELY_DUST = 0.9
#: Colour terms this likely are fitted, if there are `_FEWEST_FOR_TERMS` stars.
_CALLED_FOR = 0.9
_FEWEST_FOR_TERMS = 60
#: The share of the stars in one sequence that marks a cluster, if they are `_FEWEST_MEMBERS`.
_SEQUENCE_SHARE = 0.06
_FEWEST_MEMBERS = 8
#: The share of them in one crowd on the sky that does.
_CROWD_SHARE = 0.25
#: A cluster's metallicity moves κ about as this much E(B-V) does, in the real clusters.
_CLUSTER_ERROR = 0.045
#: Free colour terms move it as this much does.
_FREE_TERMS_ERROR = 0.02
#: The misfit of a sound field, in mag.
_USUAL_MISFIT = 0.008
#: A larger misfit counts from this many errors.
_CLEAR_MISFIT = 4.0
#: The E(B-V) between near and far stars that shows dust among them.
_DUST_STEP = 0.055
#: The M dwarfs are all near, so the dust before the blue stars is this many times that step.
_BEYOND_STEP = 1.5
#: The rms E(B-V) across the field that does.
_PATCHY_DUST = 0.02
#: An explanation that adds less than this to the error, in mag, is not worth a caution.
_NOTABLE_ERROR = 0.02


class Knowledge(StrEnum):
    """How much is known of a field's population."""

    DEPTH_KNOWN = "depth known"
    DEPTH_ESTIMATED = "depth estimated"
    NO_POSITION = "no position"


def systematic_error(
    locus: StellarLocus, bands: Sequence[str], knowledge: Knowledge = Knowledge.DEPTH_ESTIMATED
) -> np.ndarray:
    """Give the field-to-field error of κ in each adjacent colour of ``bands``, in mag."""
    return along_colors(locus, bands, _stated(locus, knowledge))


def _stated(locus: StellarLocus, knowledge: Knowledge) -> Mapping[str, float] | float:
    if knowledge in locus.meta.get("systematic", {}):
        return locus.meta["systematic"][knowledge]
    return locus.meta.get("systematic_floor", _UNMEASURED)


def along_colors(
    locus: StellarLocus, bands: Sequence[str], stated: Mapping[str, float] | float
) -> np.ndarray:
    """Give errors for the colours of ``bands``, from those stated for a locus's own colours."""
    if not isinstance(stated, Mapping):
        return np.full(len(bands) - 1, stated)
    errors = []
    for blue, red in pairwise(bands):
        name = f"{locus.bands[locus.index(blue)]}-{locus.bands[locus.index(red)]}"
        errors.append(
            stated[name] if name in stated else _by_wavelength(locus, (blue, red), stated)
        )
    return np.array(errors)


def _by_wavelength(
    locus: StellarLocus, pair: tuple[str, str], stated: Mapping[str, float]
) -> float:
    """Add up the errors of the stated colours that a pair of bands spans, or take the nearest."""
    wavelengths = locus.wavelengths
    if wavelengths is None or canonical_band(pair[1]) in TWOMASS_BANDS:
        return _UNMEASURED
    blue, red = (wavelengths[locus.index(band)] for band in pair)
    centers = {name: center for name, center in _STAND_INS.items() if name in stated}
    if not centers:
        return _UNMEASURED
    nearest = min(centers, key=lambda name: abs(centers[name] - (blue + red) / 2))
    spanned = np.array(
        [stated[name] for name in centers if blue < centers[name] < red] or [stated[nearest]]
    )
    return float(
        np.sqrt((1 - _CORRELATION) * np.sum(spanned**2) + _CORRELATION * spanned.sum() ** 2)
    )


def depth_error(locus: StellarLocus, bands: Sequence[str], depth_err: float) -> np.ndarray:
    """Give what κ loses when the stars' depth has a larger error, in mag, than a whole field's."""
    per_magnitude = locus.meta.get("systematic", {}).get("per magnitude", 0.0)
    return along_colors(locus, bands, per_magnitude) * np.sqrt(
        max(depth_err**2 - _USUAL_DEPTH_ERROR**2, 0)
    )


@dataclass(frozen=True)
class Budget:
    """The cautions about a fit, and the variance that they add to κ in its main colours."""

    variance: np.ndarray
    cautions: tuple[Finding, ...] = ()
    #: How likely it is that colour terms are missing, and the prior sizes with which to fit them.
    chance_of_terms: float = 0.0
    term_sizes: np.ndarray | None = None


def term_log_priors(distortions: Distortions, odds: float) -> np.ndarray:
    """Share out the odds of colour terms: half to any one band, and half to all."""
    count = len(distortions.terms) - 1
    return np.log(odds / 2 * np.append(np.full(count, 1 / count), 1))


def draw_up_budget(
    model: Model,
    main: MainFit,
    distortions: Distortions | None,
    center: np.ndarray | None,
    points: np.ndarray | None,
) -> Budget:
    """Look for a star cluster, dust among the stars, and colour terms that nobody gave.

    Parameters
    ----------
    model, main
        What was assumed, and the fit of the main bands.
    distortions : `Distortions` or None
        The evidence for other explanations, unless colour terms were fitted already.
    center, points : `numpy.ndarray` or None
        The field's place on the sky, and each row's within the field, between -1 and 1.
    """
    reddening = model.reddening
    latitude = 90.0 if center is None else abs(float(galactic_latitude(center)))
    excess = 1 / np.sin(np.radians(max(latitude, 1))) - 1 / np.sin(np.radians(_DUSTY_LATITUDE))
    variance = (np.clip(_MISSED_DUST * excess, 0, _MOST_MISSED_DUST) * reddening) ** 2
    cluster = _find_cluster(main, points)
    cautions = [cluster] if cluster else []
    if cluster:
        variance += (_CLUSTER_ERROR * reddening) ** 2
    missed, evidence = _dust_among_stars(main, reddening, latitude)
    if missed:
        variance += (missed * reddening) ** 2
        cautions.append(_dust_caution(evidence, missed * reddening.max()))
        if missed > _MOST_POLAR_DUST / np.sin(np.radians(max(latitude, 1))) and center is not None:
            detail = (
                f"{evidence}, by more than dust can explain at b = {latitude:.0f} deg. The systematic error "
                "includes it. Look for a galaxy's knots among the stars, or a detector that is not linear."
            )
            cautions[-1] = Finding.of(Code.WRONG_SHAPE, detail)
    shape = main.stage.diagnostics
    if shape.shape_sigma > _CLEAR_MISFIT:
        # A locus of the wrong shape fits about as well a little way along.
        variance += max(shape.shape_error**2 - _USUAL_MISFIT**2, 0) * (2 * reddening) ** 2
    if model.free_terms:
        variance += (_FREE_TERMS_ERROR * reddening) ** 2
    if distortions is None:
        return Budget(variance, tuple(cautions))

    accounts = [distortions.none, *distortions.terms, distortions.dust]
    dust_odds = _DUST_ODDS_IN_PLANE if latitude < _DUSTY_LATITUDE else _DUST_ODDS
    log_odds = np.array([0, *term_log_priors(distortions, TERM_ODDS), np.log(dust_odds)])
    log_odds += [account.log_evidence for account in accounts]
    chances = np.exp(log_odds - log_odds.max())
    chances /= chances.sum()
    squares = [
        account.shift**2 + np.maximum(account.variance - distortions.none.variance, 0)
        for account in accounts
    ]
    added = chances @ squares
    _, *of_terms, of_dust = chances
    moved = (
        f"The systematic error includes the {np.sqrt(added.max()):.3f} "
        "mag by which that may move kappa."
    )
    sizes = None
    is_notable = np.sqrt(added.max()) > _NOTABLE_ERROR
    if of_dust > _LIKELY_DUST and is_notable and not (missed or cluster):
        evidence = (
            "the blue stars, which are far away, seem redder than the M dwarfs, which are near"
        )
        cautions.append(_dust_caution(evidence, float(np.sqrt(added.max()))))
    elif sum(of_terms) > _LIKELY and not cluster:
        detail = (
            f"the stars' shape suggests filters that differ from the locus's. {moved} Very blue "
            "and very red objects are off by more. Use StellarLocus.from_filters, --color-terms "
            "or --reference gaia."
        )
        if is_notable:
            cautions.append(Finding.of(Code.POSSIBLE_TERMS, detail))
        if (
            sum(of_terms) > _CALLED_FOR
            and not missed
            and main.stage.used.sum() >= _FEWEST_FOR_TERMS
        ):
            sizes = distortions.terms[int(np.argmax(of_terms))].term_sizes
    return Budget(variance + added, tuple(cautions), float(sum(of_terms)), sizes)


def _find_cluster(main: MainFit, points: np.ndarray | None) -> Finding | None:
    posterior = main.stage.posterior
    share = sequence_share(main.residuals, posterior.problem.nodes, posterior.mixture.features)
    where = "one sequence in colour and magnitude"
    if share < _SEQUENCE_SHARE or share * len(main.residuals.rows) < _FEWEST_MEMBERS:
        points = np.zeros((0, 2)) if points is None else points[main.stars.rows]
        share, where = crowd_share(points[np.isfinite(points).all(axis=1)]), "one part of the field"
        if share < _CROWD_SHARE:
            return None
    return Finding.of(
        Code.STAR_CLUSTER,
        f"{share:.0%} of the stars or more crowd into {where}. A cluster's members share a "
        "metallicity that the locus does not expect, so the systematic error was widened. Leave "
        "them out of is_star, or use --reference gaia.",
    )


def _dust_among_stars(main: MainFit, reddening: np.ndarray, latitude: float) -> tuple[float, str]:
    """Give the E(B-V) that the fit may have missed, or zero, and what shows it."""
    step = dust_step(main.residuals, reddening)
    # With no model of the population, metal-poor far stars can pass for a little dust.
    if step > _DUST_STEP * (1 if main.stage.posterior.depth else 2):
        return _BEYOND_STEP * step, "the farther M dwarfs are redder than the nearer ones"
    patches = 0.0 if main.surface is None else float(np.min(main.surface.size / reddening))
    if patches > _PATCHY_DUST and latitude < _DUSTY_LATITUDE:
        # Dust that varies across a field near the plane varies as much along it.
        return 1.5 * patches, "the reddening is patchy, and the field is near the Galactic plane"
    return 0.0, ""


def _dust_caution(evidence: str, error: float) -> Finding:
    return Finding.of(
        Code.DUST_AMONG_STARS,
        f"{evidence}. The systematic error includes the {error:.3f} mag by which kappa may then "
        "differ from the reddening of galaxies. Magnitudes from --reference gaia, with their "
        "dust left in, do not depend on it.",
    )
