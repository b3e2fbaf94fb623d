"""Catalogue files, with the record of their calibration."""

from __future__ import annotations

import warnings

import numpy as np
from astropy.table import Table

from ..errors import InputError, SLRWarning, naming_source
from ..io.reading import read_table
from ..io.writing import output_format, write_table
from ..photometry.bands import color_names
from ..photometry.field import ORIGIN_KEY
from ..photometry.positions import read_sky
from ..photometry.tables import as_table
from ..support.types import Catalog, PathLike, TableLike
from .record import Record

__all__ = ["read_catalog", "write_catalog"]

_COLOR_TABLE_COLUMNS = {"ID", "RA", "Dec", "type", "tmixed"}
_COLOR_TABLE_STAR, _COLOR_TABLE_GALAXY = 1, 3


def read_catalog(
    path: PathLike, *, hdu: int | str | None = None, encoding: str | None = None
) -> Catalog:
    """Read a catalogue, with any provenance that `write_catalog` stored.

    FITS (LDAC too), ECSV, VOTable, Parquet, IPAC, CDS and AAS tables, Source Extractor's and
    DAOPHOT's output, the IDL program's colour tables, and delimited or aligned text are
    recognised by their content, compressed or not.
    Columns keep their own names.

    Parameters
    ----------
    path : str or path
        A local file. URLs are not fetched.
    hdu : int or str, optional
        Which table of a FITS file or VOTable to read, if several could hold the objects.
    encoding : str, optional
        The code page of a text file that is not in Unicode, such as ``"cp1251"``.

    Returns
    -------
    `~astropy.table.QTable`

    Examples
    --------
    >>> from slr_astropy import read_catalog, write_catalog
    >>> from slr_astropy.simulate import simulate_catalog
    >>> stars = simulate_catalog(5)
    >>> write_catalog(stars, "stars.ecsv")
    >>> read_catalog("stars.ecsv")["g"].unit
    Unit("mag")
    """
    table = read_table(path, hdu=hdu, encoding=encoding)
    with naming_source(str(path)):
        Record.of(table)  # Refuses the formats of later releases.
    return table


def write_catalog(table: TableLike, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a catalogue atomically, in the format that its name ends in.

    FITS, ECSV, VOTable and Parquet keep ``meta["slr"]`` whole. CSV and the IDL program's
    ``.ctab`` cannot, and give a warning.

    Parameters
    ----------
    table : `~astropy.table.Table`
        The catalogue; it is not changed.
    path : str or path
        Ends in ``.fits``, ``.ecsv``, ``.vot``, ``.parquet``, ``.csv`` or ``.ctab``.
    overwrite : bool, optional
        Replace the file if it exists.

    Examples
    --------
    >>> from slr_astropy import calibrate_catalog, read_catalog, write_catalog
    >>> from slr_astropy.simulate import simulate_catalog
    >>> write_catalog(calibrate_catalog(simulate_catalog()), "calibrated.fits")
    >>> read_catalog("calibrated.fits").meta["slr"]["reliable"]
    True
    """
    kind, output = output_format(path), as_table(table).copy(copy_data=False)
    record = Record.of(output)
    if record is not None:
        output.meta = {key: value for key, value in output.meta.items() if key != ORIGIN_KEY}
    if kind == "ctab":
        output = _as_color_table(output, record)
    write_table(output, path, overwrite=overwrite)
    if kind in ("csv", "ctab") and record is not None:
        message = f"{path}: this format cannot hold the provenance; FITS and ECSV do."
        warnings.warn(message, SLRWarning, stacklevel=2)


def _as_color_table(table: Table, record: Record | None) -> Table:
    """Lay a table out as the IDL program does, with ``gr``, ``gr_err``, ... at the end."""
    added = record.added_columns if record else []
    if set(table.colnames) >= _COLOR_TABLE_COLUMNS:
        columns = {name: table[name] for name in table.colnames if name not in added}
    else:
        columns = _standard_columns(table, record)
    for name in color_names(record.bands if record else (), "_"):
        for suffix in ("", "_err"):
            columns[name.replace("_", "") + suffix] = table[name + suffix]
    columns |= {name: table[name] for name in added if name.endswith(("_cal", "_cal_err"))}
    return Table(columns, copy=False)


def _standard_columns(table: Table, record: Record | None) -> dict[str, np.ndarray]:
    sky = read_sky(table, record.naming.columns) if record else None
    if record is None or sky is None:
        raise InputError(
            "A colour table needs sky positions and a calibration. Write another format."
        )
    own = record.naming.read(table, record.bands)
    columns = {
        "ID": np.arange(len(table)),
        "RA": sky[:, 0],
        "Dec": sky[:, 1],
        "type": np.where(own.is_star, _COLOR_TABLE_STAR, _COLOR_TABLE_GALAXY),
        "tmixed": own.doubtful.astype(int),
    }
    for band, values, errors in zip(own.bands, own.magnitudes.T, own.errors.T):
        columns[band], columns[f"{band}_err"] = values, errors
    return columns
