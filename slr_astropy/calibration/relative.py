"""Images in too few bands for the locus, with no reference: relative magnitudes, or a refusal."""

from dataclasses import replace

import numpy as np
from astropy.table import QTable

from ..columns.bands import CLEAR, UNNAMED, is_made_up
from ..columns.field import Field
from ..columns.tables import flux_to_magnitudes
from ..errors import InputError
from ..support.findings import Code, Finding
from ..support.robust import robust_sigma
from .camera import base_record
from .output import with_calibration
from .settings import Choice, Settings

#: Stars' colours scatter the difference of two neighbouring bands by 0.15 mag or more. Even raw frames
#: of one band agree better than this, on at least the next many stars with errors below the last.
_SCATTER_OF_TWO_BANDS = 0.12
_FEWEST_TELLING_STARS = 8
_TELLING_ERROR = 0.03


def lacks_bands(field: Field, settings: Settings) -> bool:
    """Tell whether a field's images can be calibrated neither on the locus nor on a reference."""
    if not field.exposures or settings.reference is not None:
        return False
    usable = [band for band in field.input_bands if band != CLEAR and not is_made_up(band)]
    return len(usable) < settings.fewest_bands


def relative_catalog(field: Field, settings: Settings) -> QTable:
    """Give the catalogue of a field that `lacks_bands`, with a record that says so.

    One exposure with no target has nothing to be relative to, and is refused.
    """
    is_repeated = len(field.exposures) > len(field.input_bands)
    if not (is_repeated or settings.accepts_one_exposure):
        raise _too_few_bands(field)
    detail = (
        "with no reference and fewer than three bands, nothing is calibrated. The magnitudes are "
        "relative to the field's steady stars, on the scale of the first exposure. "
    )
    if field.input_bands == (UNNAMED,) and is_repeated:
        _check_one_band(field)
        detail += "Nothing names a filter, so all images were taken to be in one band. "
    detail += f"To calibrate them, {_how_to_add_a_reference(field)}."

    plain = replace(settings, bands=()).with_choice(Choice(settings.locus, "none is used"))
    record = base_record(field, plain)
    record = replace(
        record,
        bands=field.input_bands,
        method="relative",
        dereddened=False,
        n_stars=int(np.sum(field.table["is_star"] & ~field.table["ambiguous"])),
        cautions=(*record.cautions, Finding.of(Code.RELATIVE, detail)),
    )
    return with_calibration(field.table, {}, record, None)


def _too_few_bands(field: Field) -> InputError:
    found = f"There is only {', '.join(field.input_bands)}"
    if all(map(is_made_up, field.input_bands)):
        found = "No card names a known filter, nor does the file's name"
    return InputError(
        f"{field.name}: {found}, and a stellar locus needs three or more bands. With fewer, "
        f"{_how_to_add_a_reference(field)}. For relative magnitudes, name a target with "
        "--target-pixel X Y (targets=...)."
    )


def _how_to_add_a_reference(field: Field) -> str:
    """Name every option that these images need for a reference, so that one try is enough."""
    needs = ["--reference gaia or a file of comparison stars"]
    if any(map(is_made_up, field.input_bands)):
        needs.append("the band, as in --bands V")
    if "ra" not in field.table.colnames and not field.origin.get("pointings"):
        needs.append("where the telescope pointed, with --pointing RA DEC")
    return "give " + ", and ".join(needs)


def _check_one_band(field: Field) -> None:
    """Refuse images with no band's name whose stars show that they are in different ones."""
    is_star = np.asarray(field.table["is_star"])
    first, *others = field.exposures
    first_magnitudes, first_errors = flux_to_magnitudes(first.flux, first.noise)
    for other in others:
        magnitudes, errors = flux_to_magnitudes(other.flux, other.noise)
        is_clean = is_star & (first.flags == 0) & (other.flags == 0)
        is_telling = is_clean & (np.hypot(errors, first_errors) < _TELLING_ERROR)
        if is_telling.sum() < _FEWEST_TELLING_STARS:
            continue
        scatter = robust_sigma((magnitudes - first_magnitudes)[is_telling])
        if scatter > _SCATTER_OF_TWO_BANDS:
            raise InputError(
                f"{first.name} and {other.name} name no filter, and their stars differ by "
                f"{scatter:.2f} mag rms, as in two bands. Write each image's band in front of it, "
                "as in B=first.fits V=second.fits. If all are in one, name it, as in --bands V."
            )
