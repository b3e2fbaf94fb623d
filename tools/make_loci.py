"""Compute every built-in locus but covey2007, the spectra, and the model of the population.

It then measures their systematic errors on fields, and on whole systems, that it left out.
"""

import itertools
import json
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from building import FOLDS, Builder, folds, left_out, training_fields, using
from common import data_folder, install
from systems import SYSTEMS, TWINS, RealField, real_fields

from slr_astropy import StellarLocus, StellarLocusRegression
from slr_astropy.columns.bands import color_names
from slr_astropy.locus.curve import DATA_FOLDER
from slr_astropy.quality.budget import Knowledge
from slr_astropy.support.stored import Stored
from slr_astropy.support.workers import process_pool

#: These are each left out whole, to measure how good a purely synthetic locus is.
_LEFT_OUT_SYSTEMS = ("ps1", "skymapper", "decam", "lsst")
#: A system's own errors are averaged with all systems', which count as this many fields.
_POOLED_FIELDS = 3
#: No field's truth is known better than this, in mag.
_LEAST_ERROR = 0.004

#: For each kind of knowledge and each colour, the squared errors beyond the statistical ones.
Squares = dict[str, dict[str, list[float]]]


def measure(real: RealField, squares: Squares) -> None:
    """Add one field's errors of κ, in all of its optical bands."""
    locus, table = StellarLocus.from_name(real.system), real.table
    every = "".join(band for band in locus.bands[:-3] if band in table.colnames)
    if real.system == "lsst":
        every = real.bands  # ComCam's u and y were tied to no standard.
    zeropoint = -locus.extinction[real.bands[1]] * real.ebv
    for bands in dict.fromkeys([real.bands, every]):
        slr = StellarLocusRegression(bands=bands, locus=locus)
        known = replace(slr, rough_zeropoint=zeropoint).fit_quietly(table)
        results = {
            Knowledge.DEPTH_KNOWN: known,
            Knowledge.DEPTH_ESTIMATED: slr.fit_quietly(table),
            Knowledge.NO_POSITION: slr.fit_quietly(
                table[[n for n in table.colnames if n not in ("ra", "dec")]]
            ),
        }
        values = {
            key: (own.kappa.value - real.true_kappa(bands)) ** 2 - own.kappa_err.value**2
            for key, own in results.items()
        }
        fainter = replace(slr, rough_zeropoint=zeropoint + 1).fit_quietly(table)
        values["per magnitude"] = (fainter.kappa - known.kappa).value ** 2
        for key, own in values.items():
            for color, square in zip(known.color_names, own):
                if bands == real.bands or color not in color_names(real.bands):
                    squares.setdefault(str(key), {}).setdefault(color, []).append(square)


def errors_of(own: Squares, pooled: Squares) -> dict[str, dict[str, float]]:
    """Give the rms errors by knowledge and colour, drawn towards those of all systems."""
    errors: dict[str, dict[str, float]] = {}
    for key, by_color in pooled.items():
        errors[key] = {}
        for color, everyone in by_color.items():
            squares = [
                *own.get(key, {}).get(color, []),
                *np.full(_POOLED_FIELDS, np.mean(everyone)),
            ]
            errors[key][color] = round(
                max(float(np.sqrt(max(np.mean(squares), 0))), _LEAST_ERROR), 4
            )
    # Knowing less cannot help, whatever a few fields happen to say.
    for more, less in pairwise(Knowledge):
        errors[less] = {
            color: max(value, errors[more][color]) for color, value in errors[less].items()
        }
    return errors


def notes_for(fields: Sequence[RealField]) -> dict[str, Stored]:
    """Give each system's systematic errors, and a line on how well it was checked."""
    own: dict[str, Squares] = {name: {} for name in SYSTEMS}
    pooled: Squares = {}
    for real in left_out(fields):
        if real.is_test:
            measure(real, own[real.system])
    for squares in own.values():
        for key, by_color in squares.items():
            for color, values in by_color.items():
                pooled.setdefault(key, {}).setdefault(color, []).extend(values)
    unseen: Squares = {}
    for name in _LEFT_OUT_SYSTEMS:
        with using(FOLDS / name):
            for real in [real for real in fields if real.system == name and real.is_test][:3]:
                measure(real, unseen)
    usual = errors_of({}, pooled)
    synthetic = {
        key: {color: max(value, by_color.get(color, 0)) for color, value in usual[key].items()}
        for key, by_color in errors_of({}, unseen).items()
    }

    notes = {}
    for name in SYSTEMS:
        twin = TWINS.get(name, name)
        tests = sum(real.system == twin and real.is_test for real in fields)
        shaped = sum(real.system == twin for real in training_fields(fields))
        checked = "not on real stars; it is synthetic, with the corrections that all systems share"
        if tests:
            checked = f"fitted to {shaped} real field(s), and kappa tested on {tests} of them, each left out in turn"
        elif shaped:
            checked = f"fitted to {shaped} real field(s), none of which can test kappa"
        notes[name] = {
            "checked": checked,
            "systematic": errors_of(own[name], pooled) if tests else synthetic,
        }
    notes["sdss"]["systematic_if_synthetic"] = synthetic
    return notes


def main() -> None:
    """Build with all fields, and without each group of them; then note the errors in every build."""
    data = data_folder(__doc__)
    fields = real_fields(data)
    builder, training = Builder(data), training_fields(fields)
    builds = {DATA_FOLDER: training}
    for number, group in enumerate(folds(training)):
        names = {real.name for real in group}
        builds[FOLDS / str(number)] = [real for real in training if real.name not in names]
    for name in _LEFT_OUT_SYSTEMS:
        builds[FOLDS / name] = [real for real in training if real.system != name]
    with process_pool(None, len(builds)) as pool:
        list(pool.map(builder.build, builds.values(), builds))
    notes = notes_for(fields)
    for folder, name in itertools.product(builds, SYSTEMS):
        locus = StellarLocus.from_dict(json.loads((folder / "loci" / f"{name}.json").read_bytes()))
        install(replace(locus, meta={**locus.meta, **notes[name]}), folder / "loci")


if __name__ == "__main__":
    main()
