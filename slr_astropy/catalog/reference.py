"""Take an anchor band from a reference catalogue, matched on the sky."""

import os
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable, Table

from ..errors import InputError, TooFewStarsError
from .bands import TWOMASS_BANDS, canonical_band
from .columns import Columns, as_table, naming_source, read_photometry, read_sky
from .naming import find_column
from .pairing import pair_on_sky
from .provenance import ORIGIN_KEY, origin_of, source_name
from .qtable import as_qtable
from .reading import read_catalog
from .sky import field_center, separation
from .union import match_radius
from .values import to_floats

FEWEST_MATCHES = 5
#: 2MASS's flags, as IRSA and as VizieR name them, with the good values of each band's letter.
_QUALITY = {("ph_qual", "Qflg"): "ABC", ("cc_flg", "Cflg"): "0", ("bl_flg", "Bflg"): "1"}
#: A 1 marks a source that is itself a galaxy or a minor planet.
_CONTAMINATION = (("gal_contam", "Xflg"), ("mp_flg", "Aflg"))


def load_table(source: Any) -> Table:
    """Accept a table, or the path of one."""
    return read_catalog(source) if isinstance(source, str | os.PathLike) else as_table(source)


def require_sky(table: Table, columns: Columns, what: str) -> np.ndarray:
    """Give a table's sky positions, which matching to another catalogue needs."""
    sky = read_sky(table, columns)
    if sky is None:
        raise InputError(
            f"{source_name(table) or what} has no sky positions to match by. Add a WCS to the "
            "images, or name the columns with --column ra=NAME --column dec=NAME."
        )
    return sky


def match_catalogs(
    sky: np.ndarray, other: np.ndarray, radius: Any, name: str, fewest: int = FEWEST_MATCHES
) -> tuple[np.ndarray, np.ndarray]:
    """Give the rows of unambiguous pairs, after removing any shift of a few match radii."""
    reach = match_radius(radius, on_sky=True)
    first, second = pair_on_sky(sky, other, 4 * reach).unambiguous()
    shifted = sky
    if len(first) >= FEWEST_MATCHES:
        offsets = (other[second] - sky[first] + 180) % 360 - 180
        shifted = sky + np.median(offsets, axis=0)
    candidates = [pair_on_sky(own, other, reach).unambiguous() for own in (sky, shifted)]
    first, second = max(candidates, key=lambda pairs: len(pairs[0]))
    if len(first) < fewest:
        apart = float(separation(field_center(sky), field_center(other))) if len(other) else np.nan
        where = (
            f"the two fields' centres are {apart:.3g} deg apart" if len(other) else "it is empty"
        )
        raise TooFewStarsError(
            f"Too few matches with {name}: {len(first)} within {reach:g} arcsec, where {fewest} are "
            f"needed; {where}. Check that it covers this field, and the field's astrometry."
        )
    return first, second


def good_quality(reference: Table, band: str) -> np.ndarray:
    """Tell which rows pass 2MASS's quality flags in a band, if the table has them."""
    good = np.ones(len(reference), bool)
    if canonical_band(band) not in TWOMASS_BANDS:
        return good
    place = TWOMASS_BANDS.index(canonical_band(band))
    for names, allowed in _QUALITY.items():
        if name := find_column(reference, *names):
            # A spreadsheet turns "000" into 0.
            texts = np.asarray(reference[name]).astype(str)
            good &= np.array([text.strip().zfill(3)[place] in allowed for text in texts], bool)
    for names in _CONTAMINATION:
        if name := find_column(reference, *names):
            good &= to_floats(reference[name], name) != 1
    return good


def attach_reference(
    table: Table, reference: Any, band: str, radius: Any = None, columns: Columns = None
) -> QTable:
    """Give a copy of a table with the columns ``band`` and ``band_err`` from a reference."""
    sky = require_sky(table, columns, "The table")
    if isinstance(reference, str) and reference.lower() == "2mass":
        from .twomass import fetch_2mass

        reference = fetch_2mass(sky)
    reference = load_table(reference)
    name = source_name(reference) or "the reference catalogue"
    with naming_source(source_name(reference)):
        own = read_photometry(reference, [band])
    first, second = match_catalogs(sky, require_sky(reference, None, name), radius, name)
    good = (good_quality(reference, band) & ~own.flagged[:, 0])[second]

    output = as_qtable(table)
    for column, values in ((band, own.magnitudes[:, 0]), (f"{band}_err", own.errors[:, 0])):
        if column in output.colnames:
            raise InputError(
                f"The table has its own column {column!r}. Leave out --reference to use it, "
                "or rename it."
            )
        matched = np.full(len(table), np.nan)
        matched[first[good]] = values[second[good]]
        output[column] = matched * u.mag
    note = {
        "inputs": origin_of(reference).get("inputs", []),
        "band": band,
        "radius_arcsec": match_radius(radius, on_sky=True),
        "n_matched": len(first),
        "n_good": int(good.sum()),
    }
    output.meta[ORIGIN_KEY] = origin_of(output) | {"reference": note}
    return output
