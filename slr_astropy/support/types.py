"""Names for the kinds of value that the public interface accepts and gives."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Protocol, TypeAlias, TypeGuard

import numpy as np

from .stored import Stored

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord
    from astropy.io.fits import HDUList, ImageHDU
    from astropy.nddata import CCDData
    from astropy.table import Column, QTable, Row, Table
    from astropy.units import Quantity
    from numpy.typing import ArrayLike

PathLike: TypeAlias = str | os.PathLike[str]
#: One-letter names in a string, or any names in a sequence, from blue to red.
Bands: TypeAlias = str | Sequence[str]
#: From a role, such as ``g`` or ``ra``, to the name of the column that has it.
Columns: TypeAlias = Mapping[str, str] | None
#: One number for all bands, one for each, or a mapping by band.
PerBand: TypeAlias = Mapping[str, float] | Sequence[float] | np.ndarray | float | None
#: The lowest and highest value allowed, by band or by colour.
Ranges: TypeAlias = Mapping[str, Sequence[float]] | None
#: An angle; a bare number is in the unit that the argument names.
Radius: TypeAlias = "Quantity | float | None"
#: E(B-V) as a number, the name of a column or of a dust map, or a function of position.
Reddening: TypeAlias = "float | str | Callable[[SkyCoord], ArrayLike]"
#: A table in memory, or anything that astropy turns into one.
TableLike: TypeAlias = "Table | Catalog | DataFrameLike | Mapping[str, ArrayLike] | np.ndarray"
#: A table, or the file that holds one.
TableSource: TypeAlias = "TableLike | PathLike"
#: Elements of κ by colour, such as ``"g-r"``, or by index.
HeldColors: TypeAlias = Mapping[str, float] | Mapping[int, float] | None
#: An image in a file, or in memory.
Image: TypeAlias = "PathLike | HDUList | ImageHDU | CCDData | np.ndarray"
#: Places on the sky: one (ra, dec) or several, a SkyCoord, a mapping from names to those, or a table.
Places: TypeAlias = "SkyCoord | Sequence[object] | Mapping[str, object] | TableSource"
#: The weights, variances or mask of an image.
PixelMap: TypeAlias = "PathLike | ImageHDU | np.ndarray | None"
#: One image, several, or one or several for each band.
Images: TypeAlias = "Image | Sequence[Image] | Mapping[str, Image | Sequence[Image]]"
#: A table of all bands, tables of one band each, or one or several of those for each band.
Tables: TypeAlias = (
    "TableSource | Sequence[TableSource] | Mapping[str, TableSource | Sequence[TableSource]]"
)


class IndexLike(Protocol):
    """The index of a DataFrame."""

    @property
    def names(self) -> Sequence[object]:
        """The name of each level."""


class DataFrameLike(Protocol):
    """A pandas DataFrame, which is not imported."""

    @property
    def index(self) -> IndexLike:
        """The rows' labels."""

    @property
    def columns(self) -> Iterable[object]:
        """The columns' names."""

    def reset_index(self, *, drop: bool) -> DataFrameLike:
        """Give the same rows, numbered from zero."""


class Catalog(Protocol):
    """What a type checker may assume of the `~astropy.table.QTable` that the package returns.

    astropy ships no annotations, so a checker would accept any misspelling on a plain QTable.
    """

    meta: Stored
    colnames: list[str]
    columns: Mapping[str, Column]
    dtype: np.dtype
    masked: bool
    has_masked_values: bool
    groups: Sequence[Catalog]
    loc: Mapping[object, Row]
    mask: Table
    info: Callable[..., None]
    add_column: Callable[..., None]
    add_columns: Callable[..., None]
    add_index: Callable[..., None]
    add_row: Callable[..., None]
    argsort: Callable[..., np.ndarray]
    as_array: Callable[..., np.ndarray]
    copy: Callable[..., Catalog]
    filled: Callable[..., Catalog]
    group_by: Callable[..., Catalog]
    items: Callable[[], Iterable[tuple[str, Column]]]
    itercols: Callable[[], Iterator[Column]]
    iterrows: Callable[..., Iterator[Row]]
    keep_columns: Callable[..., None]
    keys: Callable[[], list[str]]
    pformat: Callable[..., list[str]]
    pprint: Callable[..., None]
    pprint_all: Callable[..., None]
    remove_column: Callable[..., None]
    remove_columns: Callable[..., None]
    remove_rows: Callable[..., None]
    rename_column: Callable[..., None]
    rename_columns: Callable[..., None]
    replace_column: Callable[..., None]
    reverse: Callable[[], None]
    round: Callable[..., None]
    sort: Callable[..., None]
    to_pandas: Callable[..., Table]
    values: Callable[[], Iterable[Column]]
    write: Callable[..., None]

    def __getitem__(self, key: object) -> Column | Row | QTable: ...
    def __setitem__(self, key: object, value: object) -> None: ...
    def __delitem__(self, key: object) -> None: ...
    def __iter__(self) -> Iterator[Row]: ...
    def __len__(self) -> int: ...


def is_path(source: object) -> TypeGuard[PathLike]:
    """Tell a file's name from data in memory."""
    return isinstance(source, str | os.PathLike)


class DaskClient(Protocol):
    """A client of a Dask cluster, which is not imported."""

    def get_executor(self, *, pure: bool) -> Executor:
        """Give the cluster as an executor."""


ExecutorLike: TypeAlias = Executor | DaskClient | None
