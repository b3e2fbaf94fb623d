"""Spoil real fields and their references, and count the fits that are confidently wrong.

Half of the references are Gaia's own, and half are noisy copies of the field's survey.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from astropy.table import Table

from slr_astropy import SLRError, SLRWarning, calibrate_catalog
from slr_astropy.support.workers import process_pool

from shared import GaiaField, data_folder, print_table  # isort: skip
from reference import TIED, UNTIED
from systems import real_fields

SIZES = (30, 100, 400)
#: Brighter than this in r, the surveys' own magnitudes are no truth.
_SATURATED = 14.3


@dataclass
class Pair:
    """A field's true magnitudes, the camera's, and a reference, row by row."""

    truth: Table
    seen: Table
    reference: Table
    #: The columns of the reference's magnitudes.
    theirs: list[str]
    rng: np.random.Generator

    def any_band(self) -> str:
        """Draw one of the camera's bands."""
        return str(self.rng.choice(list("griz")))

    def across(self) -> np.ndarray:
        """Give each star's place across the field, from 0 to 1."""
        return np.array((self.seen["dec"] - self.seen["dec"].min()) / np.ptp(self.seen["dec"]))

    def beyond(self, magnitudes: np.ndarray) -> np.ndarray:
        """Give how far each star is brighter than the brightest 10 to 40%."""
        return np.maximum(
            np.nanquantile(magnitudes, self.rng.uniform(0.1, 0.4)) - np.array(magnitudes), 0
        )


def unspoilt(pair: Pair) -> None:
    """Nothing is changed."""


def one_band(pair: Pair) -> None:
    """One band is all that the camera has."""
    band = pair.any_band()
    pair.seen.keep_columns(["ra", "dec", band, f"{band}_err"])


def noisy(pair: Pair) -> None:
    """Unstated noise of 20 to 50 mmag is in the reference, and a survey lacks z."""
    for name in pair.theirs:
        pair.reference[name] += pair.rng.normal(0, pair.rng.uniform(0.02, 0.05), len(pair.truth))
    if "z" in pair.theirs:
        pair.reference.remove_columns(["z", "z_err"])


def color_term(pair: Pair) -> None:
    """One band has a colour term of 0.05 to 0.15."""
    band = pair.any_band()
    blue, red = {"g": "gr", "r": "ri"}.get(band, "iz")
    pair.seen[band] += (
        pair.rng.choice([-1, 1])
        * pair.rng.uniform(0.05, 0.15)
        * (pair.truth[blue] - pair.truth[red])
    )


def saturated_reference(pair: Pair) -> None:
    """Saturation spoils the brightest 10 to 40% in the reference."""
    excess = pair.beyond(pair.truth["r"])
    for name in pair.theirs:
        pair.reference[name] += 0.3 * excess


def non_linear(pair: Pair) -> None:
    """One band loses 0.1 mag per mag for the brightest 10 to 40%."""
    band = pair.any_band()
    pair.seen[band] += 0.1 * pair.beyond(pair.truth[band])


def cloud(pair: Pair) -> None:
    """Clouds dim all bands by up to 0.1 to 0.3 mag across the field."""
    dimming = pair.rng.uniform(0.1, 0.3) * pair.across()
    for band in "griz":
        pair.seen[band] += dimming


def half_covered(pair: Pair) -> None:
    """Clouds do the same, and the reference covers half of the field."""
    cloud(pair)
    pair.reference = pair.reference[pair.across() < 0.5]


def only_blue(pair: Pair) -> None:
    """Only the bluer half of the stars is in the reference."""
    hue = pair.truth["g"] - pair.truth["i"]
    pair.reference = pair.reference[hue < np.median(hue)]


FAULTS = (
    unspoilt,
    one_band,
    noisy,
    color_term,
    saturated_reference,
    non_linear,
    cloud,
    half_covered,
    only_blue,
)


def draw(data: Path, field: GaiaField, size: int, rng: np.random.Generator) -> Pair:
    """Draw well-measured stars, and take their reference from Gaia or from their own survey."""
    truth, seen, reference = field.split(data, rng)
    good = (truth["r"] > _SATURATED) & np.all(
        [truth[f"{band}_err"] < 0.05 for band in "griz"], axis=0
    )
    rows = rng.permutation(np.flatnonzero(good & np.isfinite(sum(truth[band] for band in "griz"))))[
        :size
    ]
    truth, seen, reference = truth[rows], seen[rows], reference[rows]
    if field.release.startswith("gaia"):
        return Pair(truth, seen, reference, ["gaia_bp", "gaia_g", "gaia_rp"], rng)
    for band in "griz":
        seen[band] += rng.normal(0, 0.01, len(rows))
        reference[band], reference[f"{band}_err"] = (
            rng.normal(truth[band], 0.01),
            np.hypot(truth[f"{band}_err"], 0.01),
        )
    return Pair(truth, seen, reference, list("griz"), rng)


def is_wrong(table: Table, pair: Pair) -> bool:
    """Tell whether any fifth of the stars, by brightness, colour or place, is confidently wrong."""
    truth, groups = pair.truth, []
    for values in (truth["r"], truth["g"] - truth["i"], truth["dec"]):
        low, high = np.quantile(values, [0.2, 0.8])
        groups += [values <= low, values >= high]
    return any(
        abs(np.nanmedian((table[f"{band}_obs"].value - truth[band])[rows]))
        > max(0.05, 3 * np.nanmedian(table[f"{band}_obs_err"].value[rows]))
        for band in table.meta["slr"]["bands"]
        for rows in groups
    )


def run(data: Path, fault: Callable[[Pair], None]) -> list[object]:
    """Try one fault on every field, and give its row of the table."""
    warnings.simplefilter("ignore", SLRWarning)
    rng, outcomes = np.random.default_rng(0), []
    surveys = [
        GaiaField("", f"fields/{real.name}", "griz", real.system)
        for real in real_fields(data)
        if real.is_test and real.system in ("ps1", "skymapper") and "r_err" in real.table.colnames
    ]
    on_gaia = [
        field
        for field in TIED + UNTIED
        if field.locus in ("ps1", "decam", "sdss") and field.ebv < 0.2
    ]
    for field in surveys + 3 * on_gaia:
        for size in SIZES:
            pair = draw(data, field, size, rng)
            fault(pair)
            try:
                table = calibrate_catalog(
                    pair.seen,
                    locus=field.locus,
                    reference=pair.reference,
                    reference_system=field.release,
                )
            except SLRError:
                outcomes.append((False, False, False))
                continue
            record = table.meta["slr"]
            outcomes.append(
                (
                    record["reliable"],
                    bool(record["cautions"]),
                    record["reliable"] and is_wrong(table, pair),
                )
            )
    return [fault.__doc__, len(outcomes), *(f"{share:.1%}" for share in np.mean(outcomes, axis=0))]


def main() -> None:
    """Print the manual's table."""
    with process_pool(None, len(FAULTS)) as pool:
        rows = list(pool.map(partial(run, data_folder(__doc__)), FAULTS))
    print_table(
        "Fits to a reference, with one fault each",
        ["What was done", "Fits", "Reliable", "With a caution", "Confidently wrong"],
        rows,
    )


if __name__ == "__main__":
    main()
