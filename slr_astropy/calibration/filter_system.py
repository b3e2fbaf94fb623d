"""Choose the locus where none was named, and notice a named one that is wrong."""

from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache

import numpy as np

from ..columns.field import Field
from ..locus.curve import Curve
from ..locus.stellar_locus import StellarLocus, as_locus, without_ends
from ..quality.filter_system import NOTABLE_SPREAD, judge_system, uncertain_system
from ..quality.verdict import Verdict
from ..regression.evidence import SystemEvidence, compare_systems
from ..regression.mixture import Nodes
from ..regression.model import Model
from ..regression.stage import Stage
from .settings import Choice, Settings

#: How likely each system is beforehand. Most small telescopes have SDSS-like filters.
_PRIORS = {"sdss": 0.6, "ps1": 0.1, "decam": 0.06}
_OTHER_PRIOR = 0.025
#: Their stars cannot be told from those of another locus, so only a header chooses them.
_NEVER_GUESSED = ("covey2007", "megacam2003_i2")
#: A system that has a band of the table, such as y, is this much likelier than one that lacks it.
_BAND_ODDS = 30.0
#: SDSS's system is this much likelier still if the headers call the filters Sloan's.
_SLOAN_ODDS = 20.0


def candidates(bands: Sequence[str]) -> dict[str, StellarLocus]:
    """List the built-in systems that have these bands, the likeliest first."""
    names = sorted(StellarLocus.names(), key=lambda name: -_PRIORS.get(name, _OTHER_PRIOR))
    loci = {name: StellarLocus.from_name(name) for name in names if name not in _NEVER_GUESSED}
    return {name: locus for name, locus in loci.items() if locus.has(bands)}


def choose_from_names(field: Field, settings: Settings) -> Choice | None:
    """Choose by the headers or the bands' names; give None if only the stars can tell."""
    bands, stated = settings.bands, field.origin.get("system")
    usual = settings.usual_locus()
    if settings.is_papers and usual.name == "covey2007":
        return Choice(usual, "it is the locus of the paper's method")
    # Colour terms lead from the camera to another system, so the camera's name says nothing.
    if stated in StellarLocus.names() and not settings.terms and as_locus(str(stated)).has(bands):
        return Choice(as_locus(str(stated)), "the headers name this camera")
    if usual.name.startswith("johnson") or len(candidates(bands)) <= 1:
        return Choice(usual, "the bands' names say so")
    if settings.free_color_terms:
        return Choice(usual, "free colour terms lead to it")
    return None


def log_priors(field: Field, names: Iterable[str]) -> np.ndarray:
    """Give each system's odds before the stars are looked at."""
    telling = [band for band in ("v", "y") if f"{band}_err" in field.table.colnames]
    odds = [
        _PRIORS.get(name, _OTHER_PRIOR)
        * (_BAND_ODDS if set(telling) <= set(as_locus(name).bands) else 1)
        * (_SLOAN_ODDS if name == "sdss" and field.origin.get("sloan_filters") else 1)
        for name in names
    ]
    return np.log(odds)


def choose_by_evidence(names: Sequence[str], log_odds: np.ndarray, kappas: np.ndarray) -> Choice:
    """Choose the likeliest system; ``kappas`` holds the κ that each would give."""
    chances = np.exp(log_odds - log_odds.max())
    chances /= chances.sum()
    # A system may be listed several times, with and without colour terms.
    same = np.equal.outer(names, names)
    best = int((same @ chances).argmax())
    squares = (chances * ~same[best])[:, None] * (
        kappas - kappas[np.argmax(chances * same[best])]
    ) ** 2
    chances = same @ chances
    spread = np.sqrt(squares.sum(axis=0))
    caution = None
    if spread.max(initial=0) > NOTABLE_SPREAD:
        rival = int(squares.sum(axis=1).argmax())
        shift = np.abs(kappas[rival] - kappas[best]).max()
        caution = uncertain_system(
            (names[best], chances[best]), (names[rival], chances[rival]), shift
        )
    reason = (
        f"the stars fit it best of {len(set(names))} systems, with a "
        f"probability of {chances[best]:.0%}"
    )
    return Choice(as_locus(names[best]), reason, spread, caution, is_from_stars=True)


def weigh_systems(
    model: Model, stage: Stage, loci: Mapping[str, StellarLocus]
) -> dict[str, SystemEvidence]:
    """Refit a stage on other loci, seen through the same colour terms.

    Parameters
    ----------
    model, stage
        The fit to start from.
    loci
        The loci to try, by name.
    """
    bands = tuple(model.bands[index] for index in model.main)
    systems = {}
    for name, locus in loci.items():
        if model.terms.any() or name not in StellarLocus.names() or locus is not as_locus(name):
            common = without_ends(locus).select(model.bands)
            other = model.with_locus(common.curve, common.population)
            systems[name] = other.seen(model.main), other.nodes(model.main)
        else:
            systems[name] = _plain_system(locus, bands)
    return compare_systems(stage, model.seen(model.main), systems)


@lru_cache(maxsize=256)
def _plain_system(locus: StellarLocus, bands: tuple[str, ...]) -> tuple[Curve, Nodes]:
    selected = without_ends(locus).select(bands)
    return selected.curve, Nodes.along(selected.curve, selected.population)


def check_system(
    field: Field, settings: Settings, model: Model, stage: Stage, fits_poorly: bool
) -> Verdict:
    """Try the other systems, if the headers name one or the stage ``fits_poorly``."""
    locus = settings.locus
    used, stated = locus.meta.get("system"), None if settings.terms else field.origin.get("system")
    if used is None or settings.free_color_terms or (stated in (None, used) and not fits_poorly):
        return Verdict()
    rivals = candidates(model.bands)
    # The paper's locus has no model of the population, so its system stands in for it.
    evidence = weigh_systems(model, stage, {**rivals, used: rivals.get(used, locus)})
    return judge_system(evidence, used, stated, locus.name)
