"""Fetch a cone of a catalogue: from VizieR's ASU interface, or else from NOIRLab's TAP service."""

import math
import os
import re
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple
from urllib.parse import urlencode, urljoin

import numpy as np
from astropy.table import Table

from ..errors import InputError, SLRError
from ..io.tables import read_table, write_table
from ..io.votable import read_votable
from ..support.sky import field_center, separation
from ..support.stored import digest

LARGEST_RADIUS = 3.0
#: Room, in degrees, for an error in the pointing.
_MARGIN = 0.05
_VIZIER_MIRRORS = "https://vizier.cds.unistra.fr https://vizier.cfa.harvard.edu"
_DATA_LAB = "https://datalab.noirlab.edu"
_REDIRECTS = (301, 302, 303, 307, 308)
_MOST_REDIRECTS = 5
#: The seconds to wait before asking every server a second time.
_PAUSE = 2.0
#: The magnitude of one nanomaggy.
_NANOMAGGY = 22.5
_REMEDY = "Try again, or download the catalogue and give the file as the reference."


class ArchiveTable(NamedTuple):
    """A catalogue as an archive holds it."""

    identifier: str
    columns: Sequence[str]
    #: VizieR drops a column that it does not know, so a reply without these is refused.
    needed: Sequence[str]
    #: Conditions, by column, that leave out the rows which could not be used.
    cuts: Mapping[str, str] = MappingProxyType({})
    is_at_vizier: bool = True
    #: The column by which only the brighter rows can be asked for, and the faintest magnitude of use.
    #: At VizieR it holds magnitudes, and at the Data Lab fluxes in nanomaggies.
    brightness: str | None = None
    faintest: float = math.inf

    def down_to(self, magnitude: float) -> "ArchiveTable":
        """Give the same table, with a cut that leaves out the fainter rows."""
        magnitude = min(magnitude, self.faintest)
        if self.brightness is None or magnitude == math.inf:
            return self
        cut = f"<{magnitude:g}"
        if not self.is_at_vizier:
            cut = f">{10 ** (0.4 * (_NANOMAGGY - magnitude)):.4g}"
        return self._replace(cuts={**self.cuts, self.brightness: cut})


class Cone(NamedTuple):
    """A circle on the sky, in degrees. It is rounded, so that near requests share one answer."""

    center: np.ndarray
    radius: float

    @classmethod
    def about(cls, center: np.ndarray, radius: float) -> "Cone":
        """Round a circle outward."""
        return cls(np.round(center, 3), math.ceil(100 * radius) / 100)

    @classmethod
    def around(cls, sky: np.ndarray) -> "Cone":
        """Give the circle that holds some positions, even if they are a little off."""
        center = field_center(sky)
        return cls.about(center, float(np.nanmax(separation(sky, center))) + _MARGIN)


class CutShortError(SLRError):
    """The archive gave only a part of its answer, which a smaller request may mend."""


class _ServerError(SLRError):
    """A failure that another try, or another mirror, may not have."""


class _BrokenOffError(_ServerError):
    """An answer that stops in the middle."""


TWOMASS = ArchiveTable(
    "II/246/out",
    [
        "RAJ2000",
        "DEJ2000",
        *(f"{start}{band}mag" for band in "JHK" for start in ("", "e_")),
        *(f"{kind}flg" for kind in "QBCXA"),
    ],
    ("Jmag",),
)


def fetch_cone(catalog: ArchiveTable, title: str, cone: Cone, faintest: float = math.inf) -> Table:
    """Give a catalogue's usable sources in a cone; there may be none.

    Answers are kept in ``$SLR_CACHE_DIR``, or else in astropy's cache folder. ``$SLR_TIMEOUT``
    sets the seconds to wait (60). ``$SLR_VIZIER_URL`` and ``$SLR_DATALAB_URL`` name the servers.

    Parameters
    ----------
    catalog, title
        What to ask for, and what to call it in messages.
    cone : `Cone`
        Where.
    faintest : float, optional
        Ask for no fainter source than this.
    """
    if cone.radius > LARGEST_RADIUS + _MARGIN:
        raise InputError(
            f"The field's radius is {cone.radius:g} deg, and {title} is fetched for up to "
            f"{LARGEST_RADIUS:g}. Download it, and give the file as the reference."
        )
    write_query = _vizier_query if catalog.is_at_vizier else _tap_query
    urls, query = write_query(catalog.down_to(faintest), cone.center, cone.radius)
    name = f"{catalog.identifier.replace('/', '_')}-{digest([urls, query])}.fits"
    with suppress(OSError, SLRError):
        return read_table(_cache_folder() / name)
    table = _ask(urls, query, catalog, title)
    if not len(table):
        return table
    with suppress(OSError, SLRError):
        _cache_folder().mkdir(parents=True, exist_ok=True)
        write_table(table, _cache_folder() / name, overwrite=True)
        return read_table(_cache_folder() / name)
    return table


def _cache_folder() -> Path:
    from astropy.config import get_cache_dir

    return Path(os.environ.get("SLR_CACHE_DIR") or Path(get_cache_dir()) / "slr_astropy")


def _vizier_query(
    catalog: ArchiveTable, center: np.ndarray, radius: float
) -> tuple[list[str], str]:
    """Give the mirrors' addresses, and a query as VizieR takes it: one ``key=value`` on each line."""
    query = {
        "-source": catalog.identifier,
        "-out": ",".join(catalog.columns),
        "-out.max": "unlimited",
        "-c": f"{center[0]:.3f}{center[1]:+.3f}",
        "-c.rd": f"{radius:.2f}",
        **{name: cut.removeprefix("=") for name, cut in catalog.cuts.items()},
    }
    servers = (os.environ.get("SLR_VIZIER_URL") or _VIZIER_MIRRORS).split()
    return [f"{server.rstrip('/')}/viz-bin/votable" for server in servers], "".join(
        f"{key}={value}\n" for key, value in query.items()
    )


def _tap_query(catalog: ArchiveTable, center: np.ndarray, radius: float) -> tuple[list[str], str]:
    cone = f"'t' = Q3C_RADIAL_QUERY(ra, dec, {center[0]:.3f}, {center[1]:.3f}, {radius:.2f})"
    conditions = " AND ".join([cone, *(name + cut for name, cut in catalog.cuts.items())])
    query = f"SELECT {', '.join(catalog.columns)} FROM {catalog.identifier} WHERE {conditions}"
    server = os.environ.get("SLR_DATALAB_URL") or _DATA_LAB
    return [f"{server.rstrip('/')}/tap/sync"], urlencode(
        {"REQUEST": "doQuery", "LANG": "ADQL", "QUERY": query}
    )


def _ask(urls: list[str], query: str, catalog: ArchiveTable, title: str) -> Table:
    """Try every server, and after a pause every one again, until one gives a whole table."""
    archive = "VizieR" if catalog.is_at_vizier else "NOIRLab's Data Lab"
    failures: list[SLRError] = []
    for attempt, url in enumerate(2 * urls):
        if attempt == len(urls):
            time.sleep(_PAUSE)
        try:
            return _parse(_post(url, query), catalog)
        except _ServerError as error:
            failures.append(error)
        except CutShortError as error:
            # The same request would be cut short again.
            failures.append(error)
            break
    reasons = "; ".join(dict.fromkeys(map(str, failures)))
    message = f"{title} could not be fetched from {archive} ({reasons}). {_REMEDY}"
    if any(isinstance(error, CutShortError | _BrokenOffError) for error in failures):
        raise CutShortError(message)
    raise SLRError(message)


def _post(url: str, query: str) -> str:
    """Send a query, and send it again wherever the server redirects, as urllib would not."""
    from http.client import HTTPException, IncompleteRead
    from urllib import request
    from urllib.error import HTTPError

    class NoRedirects(request.HTTPRedirectHandler):
        def redirect_request(self, *arguments: object) -> None:
            return None

    for _ in range(_MOST_REDIRECTS):
        try:
            timeout = float(os.environ.get("SLR_TIMEOUT", 60))
            with request.build_opener(NoRedirects).open(url, query.encode(), timeout) as response:
                return str(response.read().decode("utf-8", "replace"))
        except HTTPError as error:
            with error:
                said = _plain_words(error.read(2000).decode("utf-8", "replace"))
            url = urljoin(url, error.headers.get("Location", ""))
            if error.code not in _REDIRECTS or not url.startswith(("http://", "https://")):
                raise _ServerError(f"{error}: {said}") from error
        except IncompleteRead as error:
            raise _BrokenOffError("its answer broke off") from error
        except (OSError, ValueError, HTTPException) as error:
            raise _ServerError(str(error)) from error
    raise _ServerError("it redirects without end")


def _plain_words(page: str) -> str:
    return " ".join(re.sub(r"<[^>]*>", " ", page[:2000]).split())[:200]


def _parse(answer: str, catalog: ArchiveTable) -> Table:
    """Read the table in an answer, unless the server says that it failed or stopped early."""
    from xml.etree import ElementTree

    try:
        elements = list(ElementTree.fromstring(answer).iter())
    except ElementTree.ParseError:
        elements = []
    if not elements and "<VOTABLE" in answer[:2000]:
        raise _BrokenOffError("its answer is incomplete")
    if not elements or not elements[0].tag.endswith("VOTABLE"):
        raise _ServerError(f"its answer is incomplete, or is no table: {_plain_words(answer)}")
    notes = [
        (element.get("name", ""), f"{element.get('value', '')} {element.text or ''}".strip())
        for element in elements
        if element.tag.endswith("INFO")
    ]
    if errors := [text for name, text in notes if name == "Error" or text.startswith("ERROR")]:
        raise _ServerError(f"it says: {'; '.join(errors)[:300]}")
    if any("OVERFLOW" in text or "truncated" in text for _, text in notes):
        raise CutShortError("it cut its answer short")
    if not any(element.tag.endswith("FIELD") for element in elements):
        return Table()
    table = read_votable(answer.encode(), None)
    if len(table) and (lacking := [name for name in catalog.needed if name not in table.colnames]):
        kind = ", of PSF magnitudes, and no others serve for stars" if "PSF" in lacking[0] else ""
        raise _ServerError(f"its answer lacks the column {', '.join(lacking)}{kind}")
    table.meta = {}
    return table
