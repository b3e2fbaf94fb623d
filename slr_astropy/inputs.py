"""From a list of one field's files, images or catalogues, to its calibration."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from astropy.io import fits
from astropy.table import QTable

from .catalog.bands import KNOWN_BANDS, band_from_filename, parse_bands, sort_bands
from .catalog.files import existing_file, first_bytes
from .catalog.fitsfile import open_fits
from .catalog.matching import match_bands
from .catalog.naming import bands_present
from .catalog.provenance import origin_of
from .catalog.reading import read_catalog
from .errors import InputError
from .pipeline import calibrate_catalog

_IMAGE_ONLY = ("gain", "saturation", "threshold", "weight", "variance", "mask", "filter_names")
#: The options that reading and measuring use up.
READING_OPTIONS = (*_IMAGE_ONLY, "hdu", "workers")


def calibrate_files(texts: Sequence[str], options: Mapping[str, Any]) -> QTable:
    """Calibrate files given as ``name`` or ``band=name``; Johnson bands get their own locus."""
    own = dict(options)
    table = load_field(texts, own)
    bands = set(parse_bands(own["bands"]))
    if "locus" not in own and bands & set("UBVRI"):
        own["locus"] = "johnson" if bands <= set("UBVRI") else "johnson+sdss"
    return calibrate_catalog(table, **own)


def split_input(text: str) -> tuple[str | None, Path]:
    """Split ``g=frame.fits`` into a band and a file."""
    band, _, name = text.partition("=")
    if name and band.isalnum() and not Path(text).exists():
        return band, existing_file(name)
    return None, existing_file(text)


def is_image(path: Path) -> bool:
    """Tell an image from a catalogue by its content."""
    start = first_bytes(path)
    if not start.startswith(b"SIMPLE  ="):
        return False
    cards = dict(fits.Header.fromstring(start[:480].decode("ascii", "replace")))
    if cards.get("NAXIS", 0) >= 2 and cards.get("NAXIS2", 0) > 1:
        return True
    from .imaging.reading import is_image_hdu

    with open_fits(path) as hdus:
        return any(is_image_hdu(hdu) for hdu in hdus)


def load_field(texts: Sequence[str], options: dict[str, Any]) -> QTable:
    """Read or measure one field; ``options`` gains its bands and loses what was used here."""
    inputs = [split_input(text) for text in texts]
    kinds = {is_image(path): path for _, path in inputs}
    if len(kinds) > 1:
        raise InputError(
            f"{kinds[True]} is an image and {kinds[False]} a catalogue. Give one kind only; "
            "a reference catalogue goes with --reference."
        )
    if True in kinds:
        table = _measure(inputs, options)
    elif stray := [name for name in _IMAGE_ONLY if name in options]:
        flag = stray[0].replace("_names", "-name")
        raise InputError(
            f"{inputs[0][1]} is a catalogue, and --{flag} is for images. Leave it out."
        )
    elif len(inputs) == 1 and inputs[0][0] is None:
        table = read_catalog(inputs[0][1], hdu=options.get("hdu"))
        options.setdefault("bands", _usual_bands(table, options))
    else:
        table = _match(inputs, options)
    for name in READING_OPTIONS:
        options.pop(name, None)
    present = [entry.get("band") for entry in origin_of(table)["inputs"]]
    options.setdefault("bands", [name for name in table.colnames if name in present])
    return table


def _usual_bands(table: QTable, options: dict[str, Any]) -> Sequence[str]:
    """Take those of griz that the table has; failing three, whatever it has."""
    named = [band for band in options.get("columns", {}) if band in KNOWN_BANDS[:-3]]
    present = sort_bands(list(dict.fromkeys([*named, *bands_present(table)])))
    for usual in ("BVRI", "griz")[:: 1 if "johnson" in str(options.get("locus")) else -1]:
        if len(found := [band for band in present if band in usual]) >= 3:
            return found
    return present if len(present) >= 3 else "griz"


def _by_band(
    pairs: Sequence[tuple[str | None, Any]], paths: Sequence[Path]
) -> dict[str, list[Any]]:
    grouped: dict[str, list[Any]] = {}
    for (band, item), path in zip(pairs, paths):
        if band is None:
            raise InputError(f"{path}: its band is not known. Give it as in g={path}.")
        grouped.setdefault(band, []).append(item)
    return grouped


def _measure(inputs: list[tuple[str | None, Path]], options: dict[str, Any]) -> QTable:
    from .imaging.field import measure_field

    paths = [path for _, path in inputs]
    images: Any = paths
    if any(band for band, _ in inputs):
        images = _by_band([(band or band_from_filename(p), p) for band, p in inputs], paths)
    names = (*READING_OPTIONS, "bands", "radius", "progress")
    return measure_field(images, **{name: options[name] for name in names if name in options})


def _match(inputs: list[tuple[str | None, Path]], options: dict[str, Any]) -> QTable:
    tables = [read_catalog(path, hdu=options.get("hdu")) for _, path in inputs]
    bands = [
        band or table.meta.get("band") or band_from_filename(path)
        for (band, path), table in zip(inputs, tables)
    ]
    if not any(bands) and len(parse_bands(options.get("bands", ()))) == len(tables):
        bands = list(parse_bands(options["bands"]))
    naming = {name: options.pop(name, None) for name in ("columns", "magnitudes")}
    grouped = _by_band(list(zip(bands, tables)), [path for _, path in inputs])
    return match_bands(grouped, radius=options.get("radius"), **naming)
