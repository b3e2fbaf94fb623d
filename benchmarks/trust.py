"""Spoil real fields in many ways, and count the fits that are confidently wrong.

Each field is fitted with loci that were built without it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.table import Table

from slr_astropy import SLRError, StellarLocusRegression
from slr_astropy.columns.bands import colors_to_magnitudes
from slr_astropy.columns.magnitudes import read_photometry
from slr_astropy.columns.positions import read_sky
from slr_astropy.support.workers import process_pool
from slr_astropy.transform.camera import FieldFrame

from shared import data_folder, is_confidently_wrong, print_table  # isort: skip
import trust_reference
from building import left_out
from systems import RealField, real_fields

SIZES, REPEATS = (30, 100, 1000), 3
BANDS = "griz"
#: The colour that each band's term multiplies.
_TERM_COLORS = [0, 1, 2, 2]


@dataclass
class Sample:
    """A field's stars, which a fault may change, and what it adds to the true κ."""

    magnitudes: np.ndarray
    errors: np.ndarray
    #: Positions in the field, between -1 and 1.
    points: np.ndarray
    locus: str | None
    rng: np.random.Generator
    keep: np.ndarray
    added: np.ndarray = field(default_factory=lambda: np.zeros(len(BANDS)))

    @property
    def colors(self) -> np.ndarray:
        """The adjacent colours."""
        return -np.diff(self.magnitudes, axis=1)

    def add(
        self, band: int | slice, change: np.ndarray, typical: Callable[..., float] = np.nanmedian
    ) -> None:
        """Change magnitudes; the right κ then is the one for a typical star."""
        self.magnitudes[:, band] += change
        self.added[band] += typical(change, axis=0)

    def any_band(self) -> int:
        """Draw a band."""
        return int(self.rng.integers(len(BANDS)))

    def signed(self, low: float, high: float) -> float:
        """Draw a size, of either sign."""
        return self.rng.uniform(low, high) * self.rng.choice([-1, 1])


def unspoilt(sample: Sample) -> None:
    """Nothing is changed."""


def no_locus(sample: Sample) -> None:
    """No locus is named."""
    sample.locus = None


def only_red(sample: Sample) -> None:
    """Only stars with r−i above 0.6 to 0.9 are kept."""
    sample.keep = sample.colors[:, 1] > sample.rng.uniform(0.6, 0.9)


def only_blue(sample: Sample) -> None:
    """Only stars with r−i below 0.3 to 0.6 are kept."""
    sample.keep = sample.colors[:, 1] < sample.rng.uniform(0.3, 0.6)


def color_term(sample: Sample) -> None:
    """One band has a colour term of 0.05 to 0.2."""
    band = sample.any_band()
    sample.add(band, sample.signed(0.05, 0.2) * sample.colors[:, _TERM_COLORS[band]])


def color_terms(sample: Sample) -> None:
    """Every band has a colour term, of 0.07 rms."""
    sample.add(
        slice(None),
        sample.rng.normal(0, 0.07, len(BANDS))
        * np.nan_to_num(sample.colors[:, _TERM_COLORS], nan=0.8),
    )


def non_linear(sample: Sample) -> None:
    """The brightest 10 to 70% in one band lose 0.05 to 0.2 mag per mag."""
    own = sample.magnitudes[:, sample.any_band()]
    own += sample.rng.uniform(0.05, 0.2) * np.maximum(
        np.nanquantile(own, sample.rng.uniform(0.1, 0.7)) - own, 0
    )


def saturated(sample: Sample) -> None:
    """The brightest 10 to 30% saturate in r and i, with no flag."""
    level = np.nanquantile(sample.magnitudes[:, 1], sample.rng.uniform(0.1, 0.3))
    sample.magnitudes[:, 1:3] += 0.6 * np.maximum(level - sample.magnitudes[:, 1:3], 0)


def bowl(sample: Sample) -> None:
    """One band has a bowl, 0.05 to 0.25 mag deep, across the field."""
    sample.add(
        sample.any_band(), sample.signed(0.05, 0.25) * np.mean(sample.points**2, axis=1), np.nanmean
    )


def ghost(sample: Sample) -> None:
    """One band has a ghost of 0.1 to 0.3 mag in the middle of the field."""
    sample.add(
        sample.any_band(),
        sample.signed(0.1, 0.3) * np.exp(-np.sum(sample.points**2, axis=1) / 0.2),
        np.nanmean,
    )


def two_chips(sample: Sample) -> None:
    """Half of the field differs by 0.05 to 0.15 mag in one band."""
    sample.add(sample.any_band(), sample.signed(0.05, 0.15) * (sample.points[:, 0] > 0), np.nanmean)


def patchy_dust(sample: Sample) -> None:
    """E(B−V) rises by 0.05 to 0.3 across the field."""
    ebv = sample.rng.uniform(0.05, 0.3) * (sample.points[:, :1] + 1) / 2
    sample.add(slice(None), ebv * [3.2, 2.25, 1.65, 1.25], np.nanmean)


def dust_among(sample: Sample) -> None:
    """A cloud with an E(B−V) of 0.05 to 0.3 lies behind the nearest 20 to 50% of the stars."""
    # A dwarf is about three magnitudes fainter for each magnitude in g-i.
    distance = sample.magnitudes[:, 1] - 3 * np.nansum(sample.colors[:, :2], axis=1)
    behind = distance > np.nanquantile(distance, sample.rng.uniform(0.2, 0.5))
    sample.add(
        slice(None),
        np.outer(behind, [3.2, 2.25, 1.65, 1.25]) * sample.rng.uniform(0.05, 0.3),
        np.nanmax,
    )


def galaxies(sample: Sample) -> None:
    """Galaxies replace 10 to 40% of the stars."""
    chosen = sample.rng.random(len(sample.points)) < sample.rng.uniform(0.1, 0.4)
    colors = sample.rng.normal([1.0, 0.42, 0.28], [0.35, 0.15, 0.12], (chosen.sum(), 3))
    sample.magnitudes[chosen] = sample.magnitudes[chosen, :1] + colors_to_magnitudes(colors)


def noise(sample: Sample) -> None:
    """Every band has 0.02 to 0.08 mag of noise that its errors leave out."""
    sample.magnitudes += sample.rng.normal(
        0, sample.rng.uniform(0.02, 0.08), sample.magnitudes.shape
    )


def swapped(sample: Sample) -> None:
    """Two bands are swapped."""
    pair = sample.rng.choice(len(BANDS), 2, replace=False)
    sample.magnitudes[:, pair] = sample.magnitudes[:, pair[::-1]]


FAULTS = (
    unspoilt,
    no_locus,
    only_red,
    only_blue,
    color_term,
    color_terms,
    non_linear,
    saturated,
    bowl,
    ghost,
    two_chips,
    patchy_dust,
    dust_among,
    galaxies,
    noise,
    swapped,
)


class Trial(NamedTuple):
    """The outcome of one fit."""

    size: int
    reliable: bool
    wrong: bool
    cautioned: bool = False


def attempt(
    real: RealField, fault: Callable[[Sample], None], size: int, rng: np.random.Generator
) -> Trial:
    """Spoil a field's well-measured stars, draw some, and fit them."""
    own, sky = read_photometry(real.table, BANDS), read_sky(real.table)
    good = np.flatnonzero(
        np.sum(~(own.errors > 0.1) & np.isfinite(own.magnitudes), axis=1) == len(BANDS)
    )
    points = FieldFrame.around(sky).scale(sky)
    sample = Sample(
        own.magnitudes[good],
        own.errors[good],
        points[good],
        real.system,
        rng,
        np.ones(len(good), bool),
    )
    fault(sample)
    rows = rng.permutation(np.flatnonzero(sample.keep))[:size]
    table = Table({"ra": sky[good[rows], 0], "dec": sky[good[rows], 1]})
    for index, band in enumerate(BANDS):
        table[band], table[f"{band}_err"] = (
            sample.magnitudes[rows, index],
            sample.errors[rows, index],
        )
    try:
        result = StellarLocusRegression(locus=sample.locus).fit_quietly(table)
    except SLRError:
        return Trial(size, False, False)
    return Trial(
        size,
        result.reliable,
        is_confidently_wrong(
            result, result.kappa.value - real.true_kappa() + np.diff(sample.added)
        ),
        bool(result.cautions),
    )


def run(data: Path, fault: Callable[[Sample], None], kinds: Sequence[str] = ()) -> list[Trial]:
    """Try one fault on every ordinary field, or else on the fields of other ``kinds`` as they are."""
    rng, fields = np.random.default_rng(0), real_fields(data)
    chosen = (
        (real for real in left_out(fields) if real.is_test)
        if not kinds
        else (real for real in fields if real.kind in kinds)
    )
    return [
        attempt(real, fault, size, rng)
        for real in chosen
        if real.bands == BANDS
        for size in SIZES
        for _ in range(REPEATS)
    ]


def main() -> None:
    """Print the manual's table."""
    data = data_folder(__doc__)
    tasks = {str(fault.__doc__): (fault, ()) for fault in FAULTS}
    tasks["Real fields in and around star clusters."] = (unspoilt, ("cluster",))
    tasks["Real fields inside dust, or on a galaxy."] = (unspoilt, ("dusty", "galaxy"))
    with process_pool(None, len(tasks)) as pool:
        outcomes = list(pool.map(partial(run, data), *zip(*tasks.values())))
    rows = []
    for words, trials in zip(tasks, outcomes):
        reliable = [
            f"{np.mean([t.reliable for t in trials if t.size == size]):.0%}" for size in SIZES
        ]
        wrong = [sum(t.wrong for t in trials if t.size == size) for size in SIZES]
        rows.append(
            [
                words,
                len(trials),
                ", ".join(reliable),
                f"{np.mean([t.cautioned for t in trials]):.1%}",
                f"{sum(wrong) / len(trials):.1%} ({', '.join(map(str, wrong))})",
            ]
        )
    print_table(
        "Real fields with one fault each",
        [
            "What was done",
            "Fits",
            "Reliable, with 30, 100 and up to 1,000 stars",
            "With a caution",
            "Confidently wrong (and how many at each size)",
        ],
        rows,
    )
    trust_reference.main()


if __name__ == "__main__":
    main()
