"""Read catalogues that are larger than memory, a piece at a time."""

from dataclasses import dataclass
from pathlib import Path

from astropy.io import fits
from astropy.table import Table

from ..errors import naming_source
from ..io.files import first_bytes
from ..io.fitsfile import open_fits
from ..io.fitstable import fits_tables, from_fits
from ..io.metadata import restore_meta
from ..io.parquet import open_parquet, read_row_groups
from ..io.reading import read_table
from ..photometry.tables import as_qtable, stack_tables

#: Files are read in pieces of about this many bytes.
_PIECE_BYTES = 2**26


@dataclass(frozen=True)
class Piece:
    """Some rows of a FITS table, one row group of a Parquet file, or all of any other file."""

    path: Path
    hdu: int | str | None = None
    rows: range | None = None
    row_group: int | None = None

    def read(self) -> Table:
        """Read the piece."""
        if self.row_group is not None:
            batches = list(read_row_groups(self.path, [self.row_group], 2**20))
            return as_qtable(restore_meta(stack_tables(batches)))
        if self.rows is None:
            return read_table(self.path, hdu=self.hdu)
        with open_fits(self.path) as hdus:
            whole = hdus[self.hdu]
            part = fits.BinTableHDU(whole.data[self.rows.start : self.rows.stop], whole.header)
            return as_qtable(restore_meta(from_fits(part)))


def list_pieces(path: Path, hdu: int | str | None) -> list[Piece]:
    """Cut a file into pieces that fit in memory; ``hdu`` chooses among its tables."""
    with naming_source(str(path)):
        start = first_bytes(path)
        if start.startswith(b"PAR1"):
            with open_parquet(path) as file:
                return [Piece(path, row_group=group) for group in range(file.num_row_groups)]
        if not start.startswith(b"SIMPLE"):
            return [Piece(path, hdu)]
        pieces = []
        with open_fits(path) as hdus:
            for index in fits_tables(hdus, hdu):
                header = hdus[index].header
                step = max(1, _PIECE_BYTES // max(header["NAXIS1"], 1))
                firsts = range(0, header["NAXIS2"], step)
                pieces += [Piece(path, index, range(first, first + step)) for first in firsts]
        return pieces
