"""Take an anchor band from a reference catalogue, matched on the sky."""

from __future__ import annotations

import astropy.units as u
import numpy as np
from astropy.table import QTable, Table

from ..columns.bands import TWOMASS_BANDS, canonical_band
from ..columns.field import ORIGIN_KEY, ReferenceNote, origin_of, source_name
from ..columns.magnitudes import Naming
from ..columns.names import find_column
from ..columns.photometry import Photometry
from ..columns.positions import require_sky
from ..columns.tables import as_qtable, to_floats
from ..errors import InputError, naming_source
from ..io.tables import load_table
from ..locus.stellar_locus import StellarLocus
from ..matching.pairing import match_once, match_radius
from ..support.types import Columns, Radius, TableSource
from .blends import MatchedLists, find_blends, write_blend_column
from .fetching import fetch_field
from .vizier import TWOMASS

#: 2MASS's flags, as IRSA and as VizieR name them, with the good values of each band's letter.
_QUALITY = {("ph_qual", "Qflg"): "ABC", ("cc_flg", "Cflg"): "0", ("bl_flg", "Bflg"): "1"}
#: A 1 marks a source that is itself a galaxy or a minor planet.
_CONTAMINATION = (("gal_contam", "Xflg"), ("mp_flg", "Aflg"))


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
    table: Table,
    reference: TableSource,
    band: str,
    radius: Radius = None,
    columns: Columns = None,
    locus: StellarLocus | None = None,
    naming: Naming | None = None,
    measured: Photometry | None = None,
) -> QTable:
    """Give a copy of a table with the columns ``band`` and ``band_err`` from a reference.

    Parameters
    ----------
    table, columns
        The field, and the user's names for its columns.
    reference, band
        The catalogue, or ``"2mass"``, and the band to take from it.
    radius
        The match radius.
    locus
        Says whether the band is wanted on Vega or on AB.
    naming
        The user's choice of the reference's columns.
    measured
        The field's own magnitudes. With them, any neighbours that they hold are added to the band.
    """
    naming = naming or Naming()
    sky = require_sky(table, columns, "The table")
    if isinstance(reference, str) and reference.lower() == "2mass":
        reference = fetch_field(TWOMASS, "2MASS", sky).table
    reference = load_table(reference)
    name = source_name(reference) or "the reference catalogue"
    with naming_source(source_name(reference)):
        photometry = naming.read(reference, [band])
    other = require_sky(reference, naming.columns, name)
    first, second = match_once(sky, None, other, photometry.magnitudes, radius, name)
    is_trusted = good_quality(reference, band) & ~photometry.flagged[:, 0]
    good = is_trusted[second]
    reach = match_radius(radius, on_sky=True)

    blends = None
    if measured is not None:
        lists = MatchedLists(sky, other, first, second, reach)
        trusted = np.where(is_trusted[:, None], photometry.magnitudes, np.nan)
        blends = find_blends(lists, measured, trusted, photometry.magnitudes)
    magnitudes = photometry.magnitudes[second]
    errors = photometry.errors[second]
    if blends is not None:
        magnitudes, errors = blends.applied(magnitudes, errors)

    if locus is not None:
        # 2MASS is on Vega, unless a unit says otherwise.
        on_vega = not photometry.ab_bands and (
            canonical_band(band) in TWOMASS_BANDS or locus.is_vega(band)
        )
        if on_vega != locus.is_vega(band):
            magnitudes = magnitudes + locus.vega_to_ab(band) * (1 if on_vega else -1)
    output = as_qtable(table)
    for column, values in ((band, magnitudes), (f"{band}_err", errors)):
        if column in output.colnames:
            raise InputError(
                f"The table has its own column {column!r}. Leave out --reference to use it, "
                "or rename it."
            )
        matched = np.full(len(table), np.nan)
        matched[first[good]] = values[good, 0]
        output[column] = matched * u.mag
    write_blend_column(output, first, blends)
    note: ReferenceNote = {
        "inputs": origin_of(reference).get("inputs", []),
        "band": band,
        "radius_arcsec": reach,
        "n_matched": len(first),
        "n_good": int(good.sum()),
    }
    if blends is not None:
        note["blends"] = blends.note
    output.meta[ORIGIN_KEY] = origin_of(output) | {"reference": note}
    return output
