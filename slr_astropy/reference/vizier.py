"""Fetch a cone of a catalogue: from VizieR's ASU interface, or else from NOIRLab's TAP service."""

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


class _ServerError(SLRError):
    """A failure that another try, or another mirror, may not have."""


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


def fetch_cone(catalog: ArchiveTable, title: str, sky: np.ndarray) -> Table:
    """Give every usable source of a catalogue in a cone around some positions.

    Answers are kept in ``$SLR_CACHE_DIR``, or else in astropy's cache folder. ``$SLR_TIMEOUT``
    sets the seconds to wait (60). ``$SLR_VIZIER_URL`` and ``$SLR_DATALAB_URL`` name the servers.

    Parameters
    ----------
    catalog, title
        What to ask for, and what to call it in messages.
    sky : `numpy.ndarray`
        The positions, in degrees.
    """
    center = np.round(field_center(sky), 3)
    radius = np.ceil(100 * (np.nanmax(separation(sky, center)) + _MARGIN)) / 100
    if radius > LARGEST_RADIUS + _MARGIN:
        raise InputError(
            f"The field's radius is {radius:g} deg, and {title} is fetched for up to "
            f"{LARGEST_RADIUS:g}. Download it, and give the file as the reference."
        )
    urls, query = (_vizier_query if catalog.is_at_vizier else _tap_query)(catalog, center, radius)
    name = f"{catalog.identifier.replace('/', '_')}-{digest([urls, query])}.fits"
    with suppress(OSError, SLRError):
        return read_table(_cache_folder() / name)
    table = _ask(urls, query, catalog, title)
    if not len(table):
        raise SLRError(
            f"The archive has no {title} sources near {center[0]:.3f} {center[1]:+.3f}. Use another reference."
        )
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
    reasons = []
    for attempt, url in enumerate(2 * urls):
        if attempt == len(urls):
            time.sleep(_PAUSE)
        try:
            return _parse(_post(url, query), catalog)
        except _ServerError as error:
            reasons.append(str(error))
    archive = "VizieR" if catalog.is_at_vizier else "NOIRLab's Data Lab"
    raise SLRError(
        f"{title} could not be fetched from {archive} ({'; '.join(dict.fromkeys(reasons))}). {_REMEDY}"
    )


def _post(url: str, query: str) -> str:
    """Send a query, and send it again wherever the server redirects, as urllib would not."""
    from http.client import HTTPException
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
        raise _ServerError("it cut its answer short")
    if not any(element.tag.endswith("FIELD") for element in elements):
        return Table()
    table = read_votable(answer.encode(), None)
    if len(table) and (lacking := [name for name in catalog.needed if name not in table.colnames]):
        raise _ServerError(f"its answer lacks the column {', '.join(lacking)}")
    table.meta = {}
    return table
