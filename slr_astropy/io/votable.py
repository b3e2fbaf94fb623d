"""VOTables."""

import re
from pathlib import Path

import numpy as np
from astropy.table import Table

from ..errors import InputError
from .choosing import choose_tables
from .metadata import META_KEY, encode


def read_votable(text: str, wanted: int | str | None) -> Table:
    """Read a VOTable's table of objects from its text."""
    from io import BytesIO

    from astropy.io.votable import parse

    if re.search(r"(?i)<STREAM[^>]*\bhref", text):
        raise InputError("its rows are in another file, which is not fetched. Save it inline.")
    # The text is decoded already, so its own declaration of an encoding no longer holds.
    body = re.sub(r"^\s*<\?xml[^>]*\?>", "", text)
    document = parse(
        BytesIO(b'<?xml version="1.0" encoding="utf-8"?>' + body.encode()), verify="ignore"
    )
    tables = list(document.iter_tables())
    sizes = [(own.name or "", len(own.array), len(own.fields)) for own in tables]
    table = tables[choose_tables(sizes, wanted)[0]].to_table(use_names_over_ids=True)
    for info in document.iter_info():
        if info.name == META_KEY:
            table.meta = {META_KEY: info.value}
    for name, column in table.columns.items():
        if column.dtype == object and all(isinstance(value, str) for value in column.filled("")):
            table[name] = column.astype(str)
        elif hasattr(column, "mask") and (column.dtype.kind == "f" or not column.mask.any()):
            table[name] = column.filled(np.nan if column.dtype.kind == "f" else None)
    return table


def write_votable(table: Table, path: Path) -> None:
    """Write a VOTable, with the metadata as JSON in an INFO element."""
    from astropy.io.votable import from_table, tree

    meta, table.meta = encode(table.meta), {}
    document = from_table(table)
    document.infos.append(tree.Info(name=META_KEY, value=meta))
    # Only this encoding can mark a missing value of every type.
    document.to_xml(str(path), tabledata_format="binary2")
