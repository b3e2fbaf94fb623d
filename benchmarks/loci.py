"""Measure the error of κ on real fields, each with loci that were built without it."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.table import Table

from slr_astropy import SLRResult, StellarLocusRegression

from shared import data_folder, is_confidently_wrong, mmag, print_table, rms, whole_error  # isort: skip
from building import left_out
from systems import RealField, real_fields

_DRAWS, _DRAWN_STARS, _FEW_STARS, _FEWEST_IN_HALF = 20, 40, 30, 40
FIGURE_DATA = Path(__file__).parents[1] / "docs" / "results" / "fields.ecsv"


class Outcome(NamedTuple):
    """What was measured on one field."""

    real: RealField
    named: SLRResult
    miss: np.ndarray
    paper_miss: np.ndarray
    bright_less_faint: np.ndarray | None
    unnamed_is_good: bool
    wrong_draws: list[bool]
    #: The misses of small draws with the locus named, if they are called reliable.
    small_misses: list[np.ndarray]
    #: For an SDSS field, the miss of the paper's method with the paper's own locus.
    original_miss: np.ndarray | None


def measure(real: RealField) -> Outcome:
    """Fit one field whole, in halves and in small draws, with its zeropoints hidden."""
    rng, table = np.random.default_rng(len(real.table)), real.table.copy()
    r, hidden = np.array(table[real.bands[1]]), rng.uniform(-5, 5, len(real.bands))
    for band, offset in zip(real.bands, hidden):
        table[band] += offset
    truth = real.true_kappa() - np.diff(hidden)
    slr, unnamed = (
        StellarLocusRegression(bands=real.bands, locus=real.system),
        StellarLocusRegression(bands=real.bands),
    )
    named, guessed = slr.fit_quietly(table), unnamed.fit_quietly(table)
    papers, thinned = (
        replace(slr, method="high2009", n_bootstrap=0),
        table[:: 1 + len(table) // 2000],
    )
    paper, original_miss = papers.fit_quietly(thinned), None
    if real.system == "sdss":
        original_miss = replace(papers, locus="covey2007").fit_quietly(thinned).kappa.value - truth
    difference = None
    if "r" in real.bands and min(np.sum(r < 17.5), np.sum(r > 18.5)) >= _FEWEST_IN_HALF:
        difference = (
            slr.fit_quietly(table[r < 17.5]).kappa - slr.fit_quietly(table[r > 18.5]).kappa
        ).value
    draws = [
        unnamed.fit_quietly(table[rng.choice(np.flatnonzero(named.used), _DRAWN_STARS, False)])
        for _ in range(_DRAWS)
    ]
    small = [
        slr.fit_quietly(table[rng.choice(np.flatnonzero(named.used), _FEW_STARS, False)])
        for _ in range(_DRAWS)
    ]
    return Outcome(
        real,
        named,
        named.kappa.value - truth,
        paper.kappa.value - truth,
        difference,
        guessed.reliable and np.abs(guessed.kappa.value - truth).max() < 0.04,
        [is_confidently_wrong(draw, draw.kappa.value - truth) for draw in draws],
        [draw.kappa.value - truth for draw in small if draw.reliable],
        original_miss,
    )


def main() -> None:
    """Print the manual's tables, and save each field's error for its figure."""
    every = [measure(real) for real in left_out(real_fields(data_folder(__doc__))) if real.is_test]
    rows = []
    for system in [*sorted({own.real.system for own in every}), "all"]:
        chosen = [own for own in every if system in (own.real.system, "all")]
        misses, stated = [own.miss for own in chosen], [whole_error(own.named) for own in chosen]
        paper = rms([own.paper_miss for own in chosen], None)
        rows.append(
            [
                system,
                len(chosen),
                mmag(rms(misses)),
                mmag(rms(misses, None)),
                mmag(np.median(stated, axis=0)),
                mmag(paper),
            ]
        )
    print_table(
        "The error of κ on fields that were left out, in mmag",
        [
            "System",
            "Fields",
            "rms in each colour",
            "rms over the colours",
            "Median stated error",
            "The paper's fit on our locus",
        ],
        rows,
    )

    halves = [own.bright_less_faint for own in every if own.bright_less_faint is not None]
    covered = np.mean([np.abs(own.miss) < whole_error(own.named) for own in every])
    wrong = np.concatenate([own.wrong_draws for own in every])
    print_table(
        "Further tests on the same fields",
        ["Test", "Result"],
        [
            [
                "Fields that are called reliable, with the locus named",
                f"{sum(own.named.reliable for own in every)} of {len(every)}",
            ],
            [
                "The paper's fit on the paper's locus, rms over the SDSS fields and the colours",
                mmag(rms([own.original_miss for own in every if own.real.system == "sdss"], None)),
            ],
            [
                f"Draws of {_FEW_STARS} stars that are called reliable, rms against the truth",
                mmag(rms([miss for own in every for miss in own.small_misses])),
            ],
            ["Errors that lie within the whole stated error", f"{covered:.0%}"],
            [
                f"κ of stars with r < 17.5 less that of stars with r > 18.5, rms over {len(halves)} fields",
                f"{mmag(rms(halves))}; {mmag(rms(halves, None))} over the colours",
            ],
            [
                "Fields that are reliable and within 40 mmag, with no locus named",
                f"{sum(own.unnamed_is_good for own in every)} of {len(every)}",
            ],
            [
                f"Draws of {_DRAWN_STARS} stars that are confidently wrong, with no locus named",
                f"{wrong.sum()} of {len(wrong)}",
            ],
        ],
    )
    saved = Table(
        {
            "system": [own.real.system for own in every],
            "miss": [own.miss.round(4) for own in every],
            "stated": [whole_error(own.named).round(4) for own in every],
        }
    )
    FIGURE_DATA.parent.mkdir(exist_ok=True)
    saved.write(FIGURE_DATA, overwrite=True)


if __name__ == "__main__":
    main()
