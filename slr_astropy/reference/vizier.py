"""Fetch a cone of a catalogue from VizieR, through its ASU interface."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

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
_SERVER = "https://vizier.cds.unistra.fr"
_REMEDY = "Try again, or download the catalogue and give the file as the reference."


class VizierTable(NamedTuple):
    """A catalogue as VizieR holds it."""

    title: str
    identifier: str
    #: Empty for all of them.
    columns: Sequence[str]


TWOMASS = VizierTable(
    "2MASS",
    "II/246/out",
    [
        "RAJ2000",
        "DEJ2000",
        "Jmag",
        "e_Jmag",
        "Hmag",
        "e_Hmag",
        "Kmag",
        "e_Kmag",
        "Qflg",
        "Bflg",
        "Cflg",
        "Xflg",
        "Aflg",
    ],
)


def fetch_cone(catalog: VizierTable, sky: np.ndarray) -> Table:
    """Give every source of a catalogue in a cone around some positions.

    Answers are kept in ``$SLR_CACHE_DIR``, or else in astropy's cache folder. ``$SLR_TIMEOUT``
    sets the seconds to wait (60), and ``$SLR_VIZIER_URL`` names a mirror.
    """
    from astropy.config import get_cache_dir

    center = np.round(field_center(sky), 3)
    radius = np.ceil(100 * (np.nanmax(separation(sky, center)) + _MARGIN)) / 100
    if radius > LARGEST_RADIUS + _MARGIN:
        raise InputError(
            f"The field's radius is {radius:g} deg, and {catalog.title} is fetched for up to "
            f"{LARGEST_RADIUS:g}. Download it, and give the file as the reference."
        )
    server = os.environ.get("SLR_VIZIER_URL") or _SERVER
    query = {
        "-source": catalog.identifier,
        **({"-out": ",".join(catalog.columns)} if catalog.columns else {"-out.all": "1"}),
        "-out.max": "unlimited",
        "-c": f"{center[0]:.3f}{center[1]:+.3f}",
        "-c.rd": f"{radius:.2f}",
    }
    folder = Path(os.environ.get("SLR_CACHE_DIR") or Path(get_cache_dir()) / "slr_astropy")
    file = folder / f"{catalog.identifier.replace('/', '_')}-{digest([server, query])}.fits"
    if not file.exists():
        table = _parse(_post(server, query, catalog.title), catalog.title, query["-c"])
        folder.mkdir(parents=True, exist_ok=True)
        write_table(table, file, overwrite=True)
    return read_table(file)


def _post(server: str, query: Mapping[str, str], title: str) -> str:
    """Send a query as VizieR takes it, one ``key=value`` on each line, and give the answer."""
    from http.client import HTTPException
    from urllib.error import HTTPError
    from urllib.request import urlopen

    script = "".join(f"{key}={value}\n" for key, value in query.items())
    try:
        timeout = float(os.environ.get("SLR_TIMEOUT", 60))
        with urlopen(f"{server.rstrip('/')}/viz-bin/votable", script.encode(), timeout) as response:
            return response.read().decode("utf-8", "replace")
    except HTTPError as error:
        with error:
            said = re.sub(r"<[^>]*>", " ", error.read(2000).decode("utf-8", "replace"))
        reason = f"{error}: {' '.join(said.split())[:200]}"
    except (OSError, ValueError, HTTPException) as error:
        reason = str(error)
    raise SLRError(f"{title} could not be fetched from VizieR ({reason}). {_REMEDY}")


def _parse(answer: str, title: str, center: str) -> Table:
    """Read the table in an answer, unless the server says that it failed or stopped early."""
    from xml.etree import ElementTree

    try:
        elements = list(ElementTree.fromstring(answer).iter())
    except ElementTree.ParseError as error:
        start = " ".join(re.sub(r"<[^>]*>", " ", answer[:2000]).split())[:200]
        raise SLRError(
            f"VizieR's answer is incomplete, or is no table ({start}). {_REMEDY}"
        ) from error
    notes = [
        (element.get("name", ""), f"{element.get('value', '')} {element.text or ''}".strip())
        for element in elements
        if element.tag.endswith("INFO")
    ]
    if errors := [text for name, text in notes if name == "Error" or text.startswith("ERROR")]:
        raise SLRError(
            f"VizieR could not give {title}, and says: {'; '.join(errors)[:300]}. {_REMEDY}"
        )
    if any("OVERFLOW" in text or "truncated" in text for _, text in notes):
        raise SLRError(f"VizieR cut its answer short. {_REMEDY}")
    table = (
        read_votable(answer.encode(), None)
        if any(e.tag.endswith("FIELD") for e in elements)
        else Table()
    )
    if not len(table):
        raise SLRError(f"VizieR has no {title} sources near {center}. Use another reference.")
    table.meta = {}
    return table
