"""Choose the locus where none was named, and notice a named one that is wrong."""

from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache

import numpy as np

from ..locus.core import StellarLocus, as_locus
from ..locus.curve import Curve
from ..photometry.field import Field
from ..regression.model import Model
from ..regression.nodes import Nodes
from ..regression.stages import Stage
from ..regression.systems import Verdict, compare_systems
from ..support.findings import Code, Finding
from .settings import Choice, FitSettings

#: How likely each system is beforehand. Most small telescopes have SDSS-like filters.
_PRIORS = {"sdss": 0.6, "ps1": 0.1, "decam": 0.06}
_OTHER_PRIOR = 0.025
#: Their stars cannot be told from those of another locus, so only a header chooses them.
_NEVER_GUESSED = ("covey2007", "megacam2003_i2")
#: A system that has a band of the table, such as y, is this much likelier than one that lacks it.
_BAND_ODDS = 30.0
#: Systems whose κ differ by less than this, in mag, are as good as each other.
_HARMLESS_SHIFT = 0.04
#: The spread between plausible systems, in mag, that is worth a caution.
_NOTABLE_SPREAD = 0.025
#: The log evidence that convicts a locus that was named.
_CONVINCING = 5.0
#: SDSS's system is this much likelier still if the headers call the filters Sloan's.
_SLOAN_ODDS = 20.0


def candidates(bands: Sequence[str]) -> dict[str, StellarLocus]:
    """List the built-in systems that have these bands, the likeliest first."""
    names = sorted(StellarLocus.names(), key=lambda name: -_PRIORS.get(name, _OTHER_PRIOR))
    loci = {name: StellarLocus.from_name(name) for name in names if name not in _NEVER_GUESSED}
    return {name: locus for name, locus in loci.items() if locus.has(bands)}


def choose_from_names(field: Field, settings: FitSettings) -> Choice | None:
    """Choose by the headers or the bands' names; give None if only the stars can tell."""
    bands, stated = settings.bands, field.origin.get("system")
    usual = settings.usual_locus()
    if settings.estimator.is_papers and usual.name == "covey2007":
        return Choice(usual, "it is the locus of the paper's method")
    # Colour terms lead from the camera to another system, so the camera's name says nothing.
    if stated in StellarLocus.names() and not settings.terms and as_locus(str(stated)).has(bands):
        return Choice(as_locus(str(stated)), "the headers name this camera")
    if usual.name.startswith("johnson") or len(candidates(bands)) <= 1:
        return Choice(usual, "the bands' names say so")
    if settings.camera.free_color_terms:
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
    if spread.max(initial=0) > _NOTABLE_SPREAD:
        rival = int(squares.sum(axis=1).argmax())
        caution = Finding.of(
            Code.UNCERTAIN_SYSTEM,
            f"the stars fit {names[best]} best ({chances[best]:.0%}), but filters like those of "
            f"{names[rival]} ({chances[rival]:.0%}) would move the colours by "
            f"{np.abs(kappas[rival] - kappas[best]).max():.2f} mag. The systematic error includes "
            "that doubt. Name your filters with --locus (locus=...); 'slr loci' lists them.",
        )
    reason = (
        f"the stars fit it best of {len(set(names))} systems, with a "
        f"probability of {chances[best]:.0%}"
    )
    return Choice(as_locus(names[best]), reason, spread, caution, is_from_stars=True)


def weigh_systems(
    model: Model, stage: Stage, loci: Mapping[str, StellarLocus]
) -> dict[str, Verdict]:
    """Refit a stage on other loci, seen through the same colour terms."""
    bands = tuple(model.bands[index] for index in model.main)
    systems = {}
    for name, locus in loci.items():
        if model.terms.any() or name not in StellarLocus.names() or locus is not as_locus(name):
            other = model.with_locus(
                locus.select(model.bands).curve, locus.select(model.bands).population
            )
            systems[name] = other.seen(model.main), other.nodes(model.main)
        else:
            systems[name] = _plain_system(locus, bands)
    return compare_systems(stage, model.seen(model.main), systems)


@lru_cache(maxsize=256)
def _plain_system(locus: StellarLocus, bands: tuple[str, ...]) -> tuple[Curve, Nodes]:
    own = locus.select(bands)
    return own.curve, Nodes.along(own.curve, own.population)


def check_system(
    field: Field, settings: FitSettings, model: Model, stage: Stage, is_suspect: bool
) -> tuple[list[Finding], list[Finding]]:
    """Give problems and cautions if the headers, or stars that fit badly, point to another system."""
    locus = settings.locus
    own, stated = locus.meta.get("system"), None if settings.terms else field.origin.get("system")
    if (
        own is None
        or settings.camera.free_color_terms
        or (stated in (None, own) and not is_suspect)
    ):
        return [], []
    rivals = candidates(model.bands)
    # The paper's locus has no model of the population, so its system stands in for it.
    verdicts = weigh_systems(
        model, stage, {**rivals, own: as_locus(own) if own in rivals else locus}
    )
    gain = {
        name: verdict.log_evidence - verdicts[own].log_evidence
        for name, verdict in verdicts.items()
    }
    best = max(gain, key=gain.__getitem__)
    if stated is not None and stated != own and gain.get(stated, -np.inf) > -_CONVINCING:
        best, evidence = stated, f"the headers name the {stated} system"
    elif gain[best] > _CONVINCING:
        evidence = f"the stars fit the {best} locus better than {locus.name}"
    else:
        return [], []
    shift = np.abs(verdicts[best].kappa - verdicts[own].kappa).max()
    finding = Finding.of(
        Code.WRONG_SYSTEM,
        f"{evidence}, which would move the colours by {shift:.2f} mag. Use --locus {best} "
        f"(locus='{best}') if those are your filters; otherwise StellarLocus.from_filters, or "
        "colour terms.",
    )
    if shift > _HARMLESS_SHIFT:
        return [finding], []
    return [], [finding] if best == stated else []
