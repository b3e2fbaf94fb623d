"""From any input, images or catalogues, in files or in memory, to a `Field`."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from astropy.table import QTable, Table

from ..errors import InputError, naming_source
from ..io.reading import load_table
from ..matching.joining import match_bands
from ..photometry.bands import OPTICAL_BANDS, band_from_filename, parse_bands, sort_bands
from ..photometry.columns import Naming
from ..photometry.field import ORIGIN_KEY, Field
from ..photometry.naming import bands_present
from ..reference.joining import matched_magnitudes
from ..support.findings import Code, Finding
from ..support.types import Images, Tables, is_path
from .settings import FitSettings, Settings
from .sources import Input, is_image, list_inputs

if TYPE_CHECKING:
    from ..imaging.workers import Extraction

#: A band of images in which fewer stars than this are well measured is left out.
_FEWEST_STARS = 5


def load_field(source: Images | Tables, settings: Settings) -> Field:
    """Read, match or measure one field."""
    with ExitStack() as workers:
        return open_field(source, settings, workers)


def open_field(
    source: Images | Tables,
    settings: Settings,
    workers: ExitStack,
    started: Extraction | None = None,
) -> Field:
    """Do as `load_field` does, without waiting for worker processes to end.

    That is left to the stack of ``workers``. The extraction of the images may have ``started``.
    """
    inputs = list_inputs(source)
    are_images = [is_image(own.source) for own in inputs]
    kinds = {kind: own.source for kind, own in zip(are_images, inputs)}
    strays = [own for kind, own in zip(are_images, inputs) if not kind]
    # A pattern such as *.fits may catch a folder's one catalogue too.
    is_stray = (
        len(strays) == 1
        and strays[0].band is None
        and is_path(strays[0].source)
        and len(inputs) > 2
    )
    if len(kinds) > 1 and not is_stray:
        raise InputError(
            f"{_name(kinds[True])} is an image and {_name(kinds[False])} a catalogue. Give one "
            "kind only; a reference catalogue goes with --reference."
        )
    reading = settings.reading
    if True in kinds:
        from ..imaging.field import Run, measure_field
        from ..imaging.workers import start_extraction

        images, fit = [own for kind, own in zip(are_images, inputs) if kind], settings.fit
        if started is None:
            started = workers.enter_context(
                start_extraction(images, settings.images, reading.workers)
            )
        run = Run(fit.bands or None, fit.fewest_bands, reading.radius, reading.progress)
        table = measure_field(started, run)
        for own in strays:
            if (
                is_path(settings.reference)
                and Path(settings.reference).resolve() == Path(str(own.source)).resolve()
            ):
                continue
            detail = (
                f"{_name(own.source)} is a catalogue among images. To use it as a "
                "reference, give it with --reference."
            )
            table.meta[ORIGIN_KEY]["cautions"].append(str(Finding.of(Code.LEFT_OUT, detail)))
        return Field.of(table)

    settings.refuse_image_settings(_name(inputs[0].source))
    tables = [load_table(own.source, reading.hdu, reading.encoding) for own in inputs]
    if len(inputs) == 1 and inputs[0].band is None:
        return Field.of(tables[0])
    return Field.of(_match(inputs, tables, settings))


def _name(source: object) -> str:
    return str(source) if is_path(source) else "The input"


def _match(inputs: list[Input], tables: list[Table], settings: Settings) -> QTable:
    bands = [
        own.band
        or table.meta.get("band")
        or (band_from_filename(own.source) if is_path(own.source) else None)
        for own, table in zip(inputs, tables)
    ]
    if not any(bands) and len(settings.fit.bands) == len(tables):
        bands = list(settings.fit.bands)
    grouped: dict[str, list[Table]] = {}
    for band, own, table in zip(bands, inputs, tables):
        if band is None:
            name = _name(own.source)
            raise InputError(f"{name}: its band is not known. Give it as in g={name}.")
        grouped.setdefault(band, []).append(table)
    naming = settings.fit.naming
    joined = match_bands(
        grouped,
        radius=settings.reading.radius,
        columns=naming.columns,
        magnitudes=naming.magnitudes,
    )
    joined.meta[ORIGIN_KEY]["naming_used"] = True
    return joined


def settle(field: Field, settings: FitSettings) -> FitSettings:
    """Complete the settings from the field: by default its bands are those that it has."""
    if field.origin.get("naming_used"):
        settings = replace(settings, naming=Naming())
    if settings.bands:
        return settings
    with naming_source(field.name):
        return settings.for_bands(usual_bands(field, settings))


def usual_bands(field: Field, settings: FitSettings) -> tuple[str, ...]:
    """Take all bands that were joined; of a table, those of griz or BVRI, or else all it has."""
    if field.input_bands:
        return field.input_bands
    named = [band for band in settings.naming.columns or () if band in OPTICAL_BANDS]
    present = sort_bands(list(dict.fromkeys([*named, *bands_present(field.table)])))
    preferred = ["griz", "BVRI"]
    if settings.choice is not None and settings.locus.has("BV"):
        preferred.reverse()
    for usual in preferred:
        found = tuple(band for band in present if band in usual)
        if len(found) >= 3:
            return found
    return present if len(present) >= settings.fewest_bands else parse_bands(preferred[0])


def without_weak_bands(field: Field, settled: FitSettings) -> tuple[Field, FitSettings]:
    """Leave out, with a caution, any band of a field's images that has too few good stars."""
    if not field.input_bands:
        return field, settled
    own = settled.naming.read(field.table, settled.bands)
    good = (
        np.isfinite(own.magnitudes) & ~own.flagged & ~(own.errors * settled.estimator.snr_limit > 1)
    )
    if settled.on_reference:
        note = field.origin["reference"]
        matched = np.isfinite(matched_magnitudes(field.table, note)[0])
        for index, band in enumerate(settled.bands):
            good[:, index] &= (
                matched[:, note["bands"].index(band)]
                if band in note["bands"]
                else matched.any(axis=1)
            )
    counts = dict(zip(settled.bands, good[own.is_star & ~own.doubtful].sum(axis=0)))
    kept = tuple(band for band, count in counts.items() if count >= _FEWEST_STARS)
    if kept == settled.bands or len(kept) < settled.fewest_bands:
        return field, settled

    cautions = list(field.origin.get("cautions", []))
    for band in (band for band in counts if band not in kept):
        names = ", ".join(
            entry["name"] for entry in field.origin.get("inputs", []) if entry.get("band") == band
        )
        detail = (
            f"only {counts[band]} of the stars are well measured in {band} ({names}), so that "
            "band is not calibrated. Its instrumental columns are kept."
        )
        cautions.append(Finding.of(Code.LEFT_OUT, detail))
    table = field.table.copy(copy_data=False)
    table.meta[ORIGIN_KEY] = field.origin | {"cautions": cautions}
    return Field.of(table), settled.for_bands(kept)
