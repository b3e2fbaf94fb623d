"""Text tables in other programs' formats, most of which astropy reads."""

import re
from itertools import pairwise
from pathlib import Path

import numpy as np
from astropy.table import Table

from ..columns.tables import to_floats
from ..errors import InputError
from .cells import to_column
from .text import TextFile

#: How each format's first lines look, in the order in which they are tried.
_SIGNATURES = {
    "ascii.daophot": r"(?m)\A#K .*=|^#N +\w+.*\n#U ",
    "ascii.cds": r"(?im)^ *Byte-by-byte Description",
    "ascii.aastex": r"\\begin\{deluxetable",
    "ascii.latex": r"\\begin\{tabular",
    "ascii.sextractor": r"\A(?!#\s+1\s+[\d.]+\s)#\s+1\s+\w+.*\n(#\s+\d+\s+\w|[^#])",
    "ascii.ipac": r"\A(\\.*\n\s*)*(\|.*\|\s*?\n)+[^|\n]+(\n|\Z)",
    "ascii.rst": r"\A=+( +=+)+ *\n.*\n=+ ",
    "ascii.fixed_width_two_line": r"\A[^#\n\t,;|]+\n *-+( +-+)+ *\n",
}
_DAOPHOT_HEADER = r"NL +NX +NY +LOWBAD"
#: The columns of stand-alone DAOPHOT's fits (.als, .nst, .pk) and of its detections (.coo).
_DAOPHOT_COLUMNS = {
    9: ("ID", "XCENTER", "YCENTER", "MAG", "MERR", "MSKY", "NITER", "CHI", "SHARPNESS"),
    7: ("ID", "XCENTER", "YCENTER", "MAG", "SHARPNESS", "SROUND", "GROUND"),
}


def read_foreign(file: TextFile, head: str) -> Table | None:
    """Read a table whose first lines, ``head``, show its format; give None if they show none."""
    if re.match(_DAOPHOT_HEADER, head):
        return _read_daophot(file.filled_lines())
    kind = next((kind for kind, pattern in _SIGNATURES.items() if re.search(pattern, head)), None)
    if kind is None:
        return None
    table = Table.read(file.filled_lines(), format=kind, guess=False)
    if kind == "ascii.daophot":
        table.meta.clear()
        for column in table.itercols():
            # IRAF's units, such as "magnitudes" and "##", are only labels.
            column.unit = column.format = None
        if "IFILTER" in table.colnames and len(table):
            table.meta["FILTER"] = str(table["IFILTER"][0])
    return table


def _read_daophot(lines: list[str]) -> Table:
    """Read a file of P. B. Stetson's own programs, whose fixed-width numbers may touch."""
    rows = [line.split() for line in lines[2:]]
    if lines[1].split()[0] != "2" and rows:
        fullest = max(lines[2:], key=lambda line: len(line.split()))
        edges = [0, *(word.end() for word in re.finditer(r"\S+", fullest))]
        rows = [
            row
            if len(row) == len(edges) - 1
            else " ".join(line[a:b] for a, b in pairwise(edges)).split()
            for row, line in zip(rows, lines[2:])
        ]
    if lines[1].split()[0] == "2":
        # Aperture photometry has two lines a star: place and magnitudes, then sky and errors.
        rows = [[*first[:4], second[3]] for first, second in zip(rows[::2], rows[1::2])]
    width = len(rows[0]) if rows else 0
    for number, row in enumerate(rows):
        if len(row) != width:
            raise InputError(
                f"Star {number + 1} of this DAOPHOT file has {len(row)} "
                f"values, not {width}. Correct it."
            )
    names = _DAOPHOT_COLUMNS.get(width, _DAOPHOT_COLUMNS[9][:5])
    table = Table(np.array(rows, float).reshape(-1, width)[:, : len(names)], names=names)
    table["ID"] = table["ID"].astype(int)
    return table


def read_aligned(file: TextFile, as_text: bool = False) -> Table | None:
    """Read columns that line up under their names, where cells may be blank or hold spaces.

    With ``as_text``, no cell is turned into a number.
    """
    lines = [line.rstrip() for line in file.filled_lines() if not line.startswith("#")]
    longest = max(map(len, lines))
    is_used = np.zeros(longest + 2, bool)
    for line in lines:
        is_used[1 : len(line) + 1] |= np.array(list(line)) != " "
    edges = np.flatnonzero(np.diff(is_used)).reshape(-1, 2)
    named = [(start, stop) for start, stop in edges if lines[0][start:stop].strip()]
    if (
        len(named) != len(lines[0].split())
        or len(named) < 2
        or len(lines[-1]) <= named[-1][0]
        or "\t" in lines[0]
    ):
        return None
    # A cell with spaces spreads over stretches with no name, which join the nearest that has one.
    owners = [
        int(np.argmin([max(start - extent[1], extent[0] - stop) for extent in named]))
        for start, stop in edges
    ]
    table = Table()
    for index, name in enumerate(lines[0].split()):
        stretches = edges[np.equal(owners, index)]
        cells = np.array([line[stretches.min() : stretches.max()] for line in lines[1:]], str)
        if as_text:
            table[name] = np.char.strip(cells)
        else:
            table[name] = to_column(cells, name, np.arange(2, len(lines) + 1))
    return table


def read_with_readme(path: Path) -> Table | None:
    """Read a data file of the CDS, whose columns the ReadMe beside it describes."""
    readme = path.with_name("ReadMe")
    if not readme.is_file() or path.name.removesuffix(".gz") not in readme.read_text(
        errors="replace"
    ):
        return None
    return Table.read(path, format="ascii.cds", readme=str(readme))


def write_ctab(table: Table, path: Path) -> None:
    """Write columns in aligned text, with a commented header and ``-`` for what is missing."""
    cells = [[name, *_format(column, name)] for name, column in table.columns.items()]
    widths = [max(map(len, column)) for column in cells]
    with path.open("w", encoding="utf-8") as stream:
        for number, row in enumerate(zip(*cells)):
            line = " ".join(cell.rjust(width) for cell, width in zip(row, widths))
            stream.write(f"{' ' if number else '#'} {line}\n")


def _format(column: np.ndarray, name: str) -> list[str]:
    if column.dtype.kind == "f":
        values = np.round(to_floats(column, name), 7 if name in ("RA", "Dec") else 5)
        return [np.format_float_positional(v, trim="0") if np.isfinite(v) else "-" for v in values]
    missing = np.broadcast_to(getattr(column, "mask", False), len(column))
    texts = ["_".join(text.split()) for text in np.asarray(column).astype(str)]
    return ["-" if gone or not text else text for text, gone in zip(texts, missing)]
