"""What may be wrong with a fit that looks sound, and how much that adds to its systematic error."""

from dataclasses import dataclass

import numpy as np

from ..regression.cleaning import Cleaned
from ..regression.distortions import Distortions, weigh_distortions
from ..regression.stages import Stage
from ..regression.unusual import crowd_share, dust_step, sequence_share
from ..support.findings import Code, Finding
from ..support.sky import galactic_latitude
from .preparing import Prepared

#: The odds, beforehand, of colour terms that matter, against there being none.
TERM_ODDS = 0.3
#: The same for dust among the stars: towards the poles, and near the Galactic plane.
_DUST_ODDS, _DUSTY_LATITUDE = (0.08, 0.4), 25.0
#: Below that latitude, what E(B-V) the stars may miss, for each unit of cosec b beyond it.
_MISSED_DUST, _MOST_MISSED_DUST = 0.03, 1.0
#: An explanation this likely is reported, and colour terms this likely are fitted.
_LIKELY, _CALLED_FOR = 0.5, 0.9
_FEWEST_FOR_TERMS = 60
#: The share of the stars in one sequence, or in one crowd on the sky, that marks a cluster.
_SEQUENCE_SHARE, _CROWD_SHARE = 0.06, 0.25
#: A cluster's metallicity moves κ about as this much E(B-V) does, and free terms as this much.
_CLUSTER_ERROR, _FREE_TERMS_ERROR = 0.045, 0.02
_FEWEST_MEMBERS = 8
#: The misfit of a sound field, in mag, and the significance from which a larger one counts.
_USUAL_MISFIT, _CLEAR_MISFIT = 0.008, 4.0
#: The E(B-V) between near and far stars, or across the field, that shows dust among the stars.
_DUST_STEP, _PATCHY_DUST = 0.045, 0.02
#: An explanation that adds less than this to the error, in mag, is not worth a caution.
_NOTABLE_ERROR = 0.02


@dataclass(frozen=True)
class Doubts:
    """The cautions about a fit, and the variance that they add to κ in its main colours."""

    variance: np.ndarray
    cautions: tuple[Finding, ...] = ()
    #: How likely it is that colour terms are missing, and the prior sizes with which to fit them.
    chance_of_terms: float = 0.0
    term_sizes: np.ndarray | None = None


def main_reddening(prepared: Prepared) -> np.ndarray:
    """Give the change of the main colours for one unit of E(B-V), or typical ones if unknown."""
    bands = [prepared.model.bands[index] for index in prepared.model.main]
    known = prepared.locus.extinction
    if all(band in known for band in bands):
        return -np.diff([known[band] for band in bands])
    return np.geomspace(1.0, 0.4, len(bands) - 1)


def find_distortions(prepared: Prepared, stage: Stage) -> Distortions:
    """Weigh colour terms and dust among the stars, for a fit that has no free terms."""
    model = prepared.model
    levers = model.levers * [index in prepared.may_have_terms for index in range(len(model.bands))]
    return weigh_distortions(stage, stage.sample, levers[:, model.main], main_reddening(prepared))


def term_log_priors(distortions: Distortions, odds: float) -> np.ndarray:
    """Share out the odds of colour terms: half to any one band, and half to all."""
    count = len(distortions.terms) - 1
    return np.log(odds / 2 * np.append(np.full(count, 1 / count), 1))


def find_doubts(prepared: Prepared, main: Cleaned, distortions: Distortions | None) -> Doubts:
    """Look for a star cluster, dust among the stars, and colour terms that nobody gave."""
    reddening = main_reddening(prepared)
    latitude = 90.0 if prepared.center is None else abs(float(galactic_latitude(prepared.center)))
    excess = 1 / np.sin(np.radians(max(latitude, 1))) - 1 / np.sin(np.radians(_DUSTY_LATITUDE))
    variance = (np.clip(_MISSED_DUST * excess, 0, _MOST_MISSED_DUST) * reddening) ** 2
    cluster = _find_cluster(prepared, main)
    cautions = [cluster] if cluster else []
    if cluster:
        variance += (_CLUSTER_ERROR * reddening) ** 2
    missed, evidence = _dust_among_stars(main, reddening, latitude)
    if missed:
        variance += (missed * reddening) ** 2
        cautions.append(_dust_caution(evidence, missed * reddening.max()))
    shape = main.stage.diagnostics
    if shape.shape_sigma > _CLEAR_MISFIT:
        # A locus of the wrong shape fits about as well a little way along.
        variance += max(shape.shape_error**2 - _USUAL_MISFIT**2, 0) * (2 * reddening) ** 2
    if prepared.model.free_terms:
        variance += (_FREE_TERMS_ERROR * reddening) ** 2
    if distortions is None:
        return Doubts(variance, tuple(cautions))

    accounts = [distortions.none, *distortions.terms, distortions.dust]
    dust_odds = _DUST_ODDS[latitude < _DUSTY_LATITUDE]
    log_odds = np.array([0, *term_log_priors(distortions, TERM_ODDS), np.log(dust_odds)])
    log_odds += [own.log_evidence for own in accounts]
    chances = np.exp(log_odds - log_odds.max())
    chances /= chances.sum()
    squares = [
        own.shift**2 + np.maximum(own.variance - distortions.none.variance, 0) for own in accounts
    ]
    added = chances @ squares
    _, *of_terms, of_dust = chances
    moved = (
        f"The systematic error includes the {np.sqrt(added.max()):.3f} "
        "mag by which that may move kappa."
    )
    sizes = None
    is_notable = np.sqrt(added.max()) > _NOTABLE_ERROR
    if of_dust > _LIKELY and is_notable and not (missed or cluster):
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
    return Doubts(variance + added, tuple(cautions), float(sum(of_terms)), sizes)


def _find_cluster(prepared: Prepared, main: Cleaned) -> Finding | None:
    posterior = main.stage.posterior
    share = sequence_share(main.residuals, posterior.problem.nodes, posterior.mixture.features)
    where = "one sequence in colour and magnitude"
    if share < _SEQUENCE_SHARE or share * len(main.residuals.rows) < _FEWEST_MEMBERS:
        points = np.zeros((0, 2)) if prepared.points is None else prepared.points[main.stars.rows]
        share, where = crowd_share(points[np.isfinite(points).all(axis=1)]), "one part of the field"
        if share < _CROWD_SHARE:
            return None
    return Finding.of(
        Code.STAR_CLUSTER,
        f"{share:.0%} of the stars or more crowd into {where}. A cluster's members share a "
        "metallicity that the locus does not expect, so the systematic error was widened. Leave "
        "them out of is_star, or use --reference gaia.",
    )


def _dust_among_stars(main: Cleaned, reddening: np.ndarray, latitude: float) -> tuple[float, str]:
    """Give the E(B-V) that the fit may have missed, or zero, and what shows it."""
    step = dust_step(main.residuals, reddening)
    # With no model of the population, metal-poor far stars can pass for a little dust.
    if step > _DUST_STEP * (1 if main.stage.posterior.depth else 2):
        return step, "the farther M dwarfs are redder than the nearer ones"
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
