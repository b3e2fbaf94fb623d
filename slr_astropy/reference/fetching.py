"""Decide how deep to fetch a survey, so that no more is asked for than is needed.

To solve for a WCS, the brightest stars of a wide cone are fetched, and more only if those do not
serve. The field itself is then fetched to its full depth, unless that is far more than it can use.
`vizier` sends the queries. They cut by magnitude, since a limit on the number of rows would give
an arbitrary part of the cone.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from astropy.table import Table

from ..errors import SLRError
from ..support.sky import galactic_latitude
from .vizier import ArchiveTable, Cone, CutShortError, fetch_cone

#: A rough model of Gaia's counts, which only sets the first request. It has this many stars in a
#: square degree to the next magnitude at the Galactic poles, and 70 times as many in the plane.
_STARS_AT_POLE = 3000.0
_MODEL_DEPTH = 20.7
_PLANE_THICKNESS = 0.04
_LATITUDE_POWER = 1.3
#: The counts grow by this many powers of ten in each magnitude.
_DEX_PER_MAGNITUDE = 0.3
#: A solution is first sought on about this many stars, 100 to a frame of known size. Each further
#: request goes this much deeper, for four times as many, until there are as many as the solver uses.
_FIRST_STARS = 1500
_STEP = 2.0
_MOST_STARS = 25_000
#: An answer that is cut short is asked for again, one step less deep, at most this often.
_MOST_RETREATS = 4


class Answer(NamedTuple):
    """A survey's sources in a cone, down to some magnitude."""

    table: Table
    #: The survey's name, with that magnitude unless it is the survey's own limit.
    title: str
    faintest: float


def magnitude_of_count(cone: Cone, count: float) -> float:
    """Estimate the magnitude down to which a cone holds ``count`` stars."""
    height = abs(np.sin(np.radians(galactic_latitude(cone.center))))
    density = _STARS_AT_POLE / (height + _PLANE_THICKNESS) ** _LATITUDE_POWER
    total = density * np.pi * cone.radius**2
    return round(_MODEL_DEPTH + float(np.log10(count / total)) / _DEX_PER_MAGNITUDE, 1)


def fetch_field(
    catalog: ArchiveTable, title: str, sky: np.ndarray, n_wanted: float = np.inf
) -> Answer:
    """Fetch the sources around some positions.

    Parameters
    ----------
    catalog, title
        What to ask for, and what to call it in messages.
    sky : `numpy.ndarray`
        The positions, in degrees.
    n_wanted : float, optional
        About how many of the brightest are of use. Any cone of few enough stars is fetched whole.
    """
    cone = Cone.around(sky)
    faintest = magnitude_of_count(cone, max(n_wanted, 2 * _MOST_STARS))
    if faintest > _MODEL_DEPTH:
        faintest = np.inf
    answer = _fetch_whole(catalog, title, cone, faintest)
    if not len(answer.table):
        raise _nothing_there(title, cone)
    return answer


def fetch_deepening(catalog: ArchiveTable, title: str, cone: Cone) -> Iterator[Answer]:
    """Yield a cone's brightest sources, and then ever more of them.

    Parameters
    ----------
    catalog, title
        What to ask for, and what to call it in messages.
    cone : `Cone`
        Where.
    """
    faintest = magnitude_of_count(cone, _FIRST_STARS)
    while True:
        answer = _fetch_whole(catalog, title, cone, faintest)
        if len(answer.table):
            yield answer
        was_cut_short = answer.faintest < faintest
        is_all = catalog.brightness is None or faintest >= _limit(catalog)
        if was_cut_short or is_all or len(answer.table) > _MOST_STARS / 2:
            return
        faintest = round(faintest + _STEP, 1)


def _fetch_whole(catalog: ArchiveTable, title: str, cone: Cone, faintest: float) -> Answer:
    """Fetch a cone down to a magnitude, or less deep if the server will not give so much."""
    retreats = 0
    while True:
        try:
            table = fetch_cone(catalog, title, cone, faintest)
            break
        except CutShortError:
            retreats += 1
            if catalog.brightness is None or retreats > _MOST_RETREATS:
                raise
            faintest = round(min(faintest, _limit(catalog)) - _STEP, 1)
    if catalog.brightness is not None and faintest < _limit(catalog):
        title = f"{title} down to {faintest:g} mag"
    return Answer(table, title, faintest)


def _limit(catalog: ArchiveTable) -> float:
    """Give about the faintest magnitude of a catalogue; those that state none are no deeper than Gaia."""
    if np.isfinite(catalog.faintest):
        return catalog.faintest
    return _MODEL_DEPTH


def _nothing_there(title: str, cone: Cone) -> SLRError:
    ra, dec = cone.center
    return SLRError(
        f"The archive has no {title} sources near {ra:.3f} {dec:+.3f}. Use another reference."
    )
