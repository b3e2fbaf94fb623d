"""Notice stars that were observed through other filters than the locus's."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..locus.core import StellarLocus
from ..regression.diagnostics import diagnose
from ..regression.likelihood import Posterior, solve
from ..regression.mixture import Nodes
from ..regression.stages import Stage
from ..support.findings import Code, Finding
from .settings import FitSettings

#: Below this misfit, in mag, other systems are not worth trying.
_SUSPECT_SHAPE = 0.005
_COMPARED_STARS = 1000
#: A rival must gain this much log likelihood, in all and per star.
_LEAST_GAIN, _LEAST_GAIN_PER_STAR = 10.0, 0.08
#: Systems whose κ differ by less than this, in mag, are as good as each other.
_HARMLESS_SHIFT = 0.04


def check_system(
    settings: FitSettings, stage: Stage, bands: Sequence[str], stated: str | None
) -> tuple[list[Finding], list[Finding]]:
    """Give problems and cautions from the locus's shape and the system ``stated`` in headers."""
    if settings.terms or settings.camera.free_color_terms:
        return [], []
    chosen = settings.locus.meta.get("system")
    if stated in (None, chosen) and not _is_suspect(stage):
        return [], []
    rivals = {
        name: rival for name in StellarLocus.names() if (rival := _rival(name, chosen, bands))
    }
    if not rivals:
        return [], []

    problem = stage.posterior.problem
    rows = np.argsort(np.nansum(problem.magnitudes, axis=1))
    rows = rows[:: 1 + len(rows) // _COMPARED_STARS]
    problem = replace(problem, magnitudes=problem.magnitudes[rows], errors=problem.errors[rows])
    own = solve(problem)
    fits = {
        name: solve(replace(problem, nodes=Nodes.along(locus.curve)))
        for name, locus in rivals.items()
    }
    best = max(fits, key=lambda name: _value(fits[name]))
    if stated in fits and _value(fits[stated]) > _value(own) - _LEAST_GAIN:
        best, evidence = stated, f"the headers name the {stated} system"
    elif _value(fits[best]) - _value(own) > max(_LEAST_GAIN, _LEAST_GAIN_PER_STAR * len(rows)):
        evidence = f"the stars fit the {best} locus better than {settings.locus.name}"
    else:
        return [], []
    misfit = diagnose(fits[best], fits[best].peaks[0].solution).shape_error
    if best != stated and misfit > stage.diagnostics.shape_error / 2:
        return [], []  # No known system explains the misfit.
    shift = np.abs(problem.kappa(fits[best].mean) - problem.kappa(own.mean)).max()
    message = Finding.of(
        Code.WRONG_SYSTEM,
        f"{evidence}, which would move the colours by {shift:.2f} mag. "
        f"Use --locus {best} (locus='{best}'), or colour terms.",
    )
    if shift > _HARMLESS_SHIFT:
        return [message], []
    return [], [message] if best == stated else []


def _is_suspect(stage: Stage) -> bool:
    return stage.diagnostics.shape_error > _SUSPECT_SHAPE and stage.diagnostics.shape_sigma > 3


def _value(posterior: Posterior) -> float:
    return posterior.peaks[0].derivatives.value


def _rival(name: str, chosen: str | None, bands: Sequence[str]) -> StellarLocus | None:
    """Give a built-in locus of another system, if it has these bands."""
    locus = StellarLocus.from_name(name)
    has_bands = locus.has(bands)
    is_other = chosen is not None and locus.meta["system"] == name != chosen
    return locus.select(bands) if is_other and has_bands else None
