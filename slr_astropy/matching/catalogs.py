"""Pair a field's objects with those of another catalogue, on the sky."""

from __future__ import annotations

import numpy as np

from ..errors import TooFewStarsError
from ..support.sky import field_center, separation
from ..support.types import Radius
from .pairing import pair_on_sky
from .union import match_radius

FEWEST_MATCHES = 5


def match_catalogs(
    sky: np.ndarray, other: np.ndarray, radius: Radius, name: str, fewest: int = FEWEST_MATCHES
) -> tuple[np.ndarray, np.ndarray]:
    """Give the rows of unambiguous pairs, after removing any shift of a few match radii.

    Parameters
    ----------
    sky, other : `numpy.ndarray`
        The positions of the field and of the other catalogue, in degrees.
    radius : `~astropy.units.Quantity`, float or None
        The match radius; 1 arcsec by default.
    name : str
        What to call the other catalogue in messages.
    fewest : int, optional
        Fewer pairs than this are an error.
    """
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
            f"Too few matches with {name}: {len(first)} within {reach:g} arcsec, where {fewest} "
            f"are needed; {where}. Check that it covers this field, and the field's astrometry."
        )
    return first, second
