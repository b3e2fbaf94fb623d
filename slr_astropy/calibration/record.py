"""The record of a calibration. Nothing else reads or writes ``meta["slr"]``."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields

import numpy as np
from astropy.table import Table

from ..columns.field import InputFile, Origin
from ..columns.magnitudes import Naming
from ..errors import FitCaution, InputError, UnreliableFitWarning
from ..locus.stellar_locus import StellarLocus, as_locus
from ..support.findings import Finding
from ..support.stored import Stored, StoredView, check_version, plain

#: Each version adds entries to ``calibration`` that change its output: 2 ``field_term``, and 3 ``dust``.
FORMAT_VERSION = 3
_KEY = "slr"
_ARRAYS = ("kappa", "kappa_err", "kappa_sys", "color_term_errors")
#: Only some kinds of run have these, and the others leave them out.
_OPTIONAL = ("transform", "calibration", "group_by", "groups", "borrowed", "nside", "tiles")


def _empty() -> np.ndarray:
    return np.zeros(0)


@dataclass(frozen=True, kw_only=True, eq=False)
class Record(Mapping[str, object]):
    """What a calibration found, and all that is needed to repeat it.

    The manual describes each entry. It can also be read as the mapping that `to_meta` gives.
    """

    format_version: int = FORMAT_VERSION
    bands: tuple[str, ...] = ()
    method: str = ""
    locus: str = ""
    locus_reason: str = ""
    kappa: np.ndarray = field(default_factory=_empty)
    kappa_err: np.ndarray = field(default_factory=_empty)
    kappa_sys: np.ndarray = field(default_factory=_empty)
    color_term_errors: np.ndarray = field(default_factory=_empty)
    zeropoints: dict[str, float] = field(default_factory=dict)
    zeropoint_errors: dict[str, float] = field(default_factory=dict)
    zeropoint_sys: dict[str, float] = field(default_factory=dict)
    anchor_extinction_removed: bool = False
    dereddened: bool = True
    #: With a reference: the field's E(B-V), if known, and the zeropoints that leave it in.
    ebv: float | None = None
    ebv_err: float | None = None
    zeropoints_obs: dict[str, float] = field(default_factory=dict)
    zeropoint_obs_errors: dict[str, float] = field(default_factory=dict)
    zeropoint_obs_sys: dict[str, float] = field(default_factory=dict)
    #: With parallaxes: lists of ``distance`` in pc, ``ebv`` and ``ebv_err``.
    dust_profile: dict[str, list[float]] | None = None
    problems: tuple[Finding, ...] = ()
    cautions: tuple[Finding, ...] = ()

    #: The median dereddened r of the stars, with its error, as the locus took it to be.
    depth: float | None = None
    depth_err: float | None = None

    #: By band, the instrumental magnitude above which the detector is not linear.
    bright_limits: dict[str, float] = field(default_factory=dict)

    n_rows: int = 0
    n_stars: int = 0
    n_stars_late: dict[str, int] = field(default_factory=dict)
    rejected: dict[str, int] = field(default_factory=dict)
    scatter: float | None = None
    widths: dict[str, float | None] = field(default_factory=dict)
    error_scale: float | None = None
    error_floor: float | None = None

    columns: dict[str, str] = field(default_factory=dict)
    added_columns: list[str] = field(default_factory=list)
    photometry_sha256: str = ""
    inputs: list[InputFile] = field(default_factory=list)
    origin: Origin = field(default_factory=Origin)
    settings: Stored = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)

    #: The parts of a `~slr_astropy.Calibration`, where one serves the whole table.
    transform: Stored | None = None
    calibration: Stored | None = None
    #: After a fit per group, each group's own record, and in that whether it borrowed.
    group_by: str | None = None
    groups: "dict[str, Record] | None" = None
    borrowed: bool | None = None
    #: After a survey, one row for each tile.
    nside: int | None = None
    tiles: list[Stored] | None = None
    #: Entries that a user added.
    others: Stored = field(default_factory=dict)

    @property
    def reliable(self) -> bool:
        """Whether the data support the answer."""
        return not self.problems

    @property
    def naming(self) -> Naming:
        """The columns that the user chose."""
        return Naming(self.settings.get("columns"), self.settings.get("magnitudes"))

    @property
    def images(self) -> list[InputFile]:
        """The inputs that are images."""
        return [entry for entry in self.inputs if "fwhm_pixels" in entry]

    @property
    def kappa_covariance(self) -> np.ndarray:
        """The statistical covariance of κ."""
        if self.calibration is None:
            return np.diag(self.kappa_err**2)
        size = len(self.kappa)
        return np.array(self.calibration["covariance"])[:size, :size]

    def stellar_locus(self) -> StellarLocus:
        """Give the locus that was used."""
        return as_locus(self.settings.get("locus") or self.locus)

    @classmethod
    def of(cls, table: Table) -> "Record | None":
        """Give a table's record, or None if it is not calibrated."""
        return cls.from_meta(table.meta) if _KEY in table.meta else None

    @classmethod
    def required(cls, table: Table) -> "Record":
        """Give the record of a table that must be calibrated."""
        record = cls.of(table)
        if record is None:
            raise InputError("This table holds no record of a calibration. Calibrate it first.")
        return record

    @classmethod
    def from_meta(cls, meta: StoredView) -> "Record":
        """Read a table's ``meta``, or the entry in it, in any released format."""
        stored = meta.get(_KEY, meta)
        version = stored.get("format_version") if isinstance(stored, Mapping) else None
        check_version(version, FORMAT_VERSION, "The catalogue's provenance")
        return cls.from_entries(stored)

    @classmethod
    def from_entries(cls, stored: StoredView) -> "Record":
        """Type the entries of a record, whichever of them there are."""
        stored, names = plain(dict(stored)), {part.name for part in fields(cls)}
        values = {name: value for name, value in stored.items() if name in names}
        values["others"] = {k: v for k, v in stored.items() if k not in {*names, "reliable"}}
        values["bands"] = tuple(stored.get("bands", ()))
        for name in _ARRAYS:
            values[name] = np.array(stored.get(name, ()), dtype=float)
        for name in ("problems", "cautions"):
            values[name] = tuple(map(Finding.restore, stored.get(name, ())))
        if stored.get("groups"):
            values["groups"] = {
                label: cls.from_entries(group) for label, group in stored["groups"].items()
            }
        return cls(**values)

    def to_meta(self) -> Stored:
        """Give the record as plain values."""
        values = {part.name: getattr(self, part.name) for part in fields(self)}
        values = {k: v for k, v in values.items() if v is not None or k not in _OPTIONAL}
        if self.groups is not None:
            values["groups"] = {label: group.to_meta() for label, group in self.groups.items()}
        others = values.pop("others")
        return plain({**others, **values, "reliable": self.reliable})

    def store_in(self, table: Table) -> None:
        """Write the record into a table's metadata."""
        table.meta[_KEY] = self.to_meta()

    def warn(self) -> None:
        """Give each caution, and any problems, as warnings to the public function's caller."""
        for caution in self.cautions:
            warnings.warn(caution, FitCaution, stacklevel=3)
        if self.problems:
            message = "The calibration is unreliable. " + " ".join(self.problems)
            warnings.warn(message, UnreliableFitWarning, stacklevel=3)

    def __getitem__(self, key: str) -> object:
        return self.to_meta()[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self.to_meta())

    def __len__(self) -> int:
        return len(self.to_meta())

    def __bool__(self) -> bool:
        return True
