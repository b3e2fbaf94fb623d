"""The outcome of a fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike

from ..columns.bands import color_names
from ..columns.tables import as_table
from ..locus.stellar_locus import StellarLocus
from ..support.findings import Finding
from ..support.stored import Stored
from ..support.types import Catalog, Columns, TableLike
from ..transform.color_terms import ColorTerms
from .calibration import Calibration, offsets_to_parameters
from .dust import StarDust
from .output import NewColumns, with_units
from .record import Record

if TYPE_CHECKING:
    from ..transform.color_transform import ColorTransform

__all__ = ["SLRResult"]


def _frozen(values: ArrayLike | None, unit: u.UnitBase = u.mag) -> u.Quantity:
    quantity = u.Quantity(np.array(values, dtype=float), unit)
    quantity.flags.writeable = False
    return quantity


@dataclass(frozen=True, eq=False, repr=False)
class SLRResult:
    """What `StellarLocusRegression.fit` found. It is immutable.

    Attributes
    ----------
    locus : `StellarLocus`
        The locus, in the bands of the fit.
    used : `numpy.ndarray`
        For each row of the fitted table, whether it shaped the solution.
    residuals : `~astropy.units.Quantity`
        Each row's distance from the locus; NaN for rows that were not selected.

    Examples
    --------
    >>> from slr_astropy import StellarLocusRegression
    >>> from slr_astropy.simulate import simulate_catalog
    >>> stars = simulate_catalog(2000, kappa=[1.5, -0.3, 0.8])
    >>> result = StellarLocusRegression(locus="sdss").fit(stars)
    >>> result.kappa.round(1), result.reliable
    (<Quantity [ 1.5, -0.3,  0.8] mag>, True)
    >>> "g_r" in result.apply(stars).colnames
    True
    """

    locus: StellarLocus
    used: np.ndarray
    residuals: u.Quantity
    _calibration: Calibration = field(kw_only=True)
    #: Columns that only the fitted table gets, and its stars' own dust.
    _details: Mapping[str, np.ndarray] = field(default_factory=dict, kw_only=True)
    _star_dust: StarDust | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self.used.flags.writeable = self.residuals.flags.writeable = False

    def __repr__(self) -> str:
        values = zip(self.color_names, self.kappa.value, self.kappa_err.value)
        listed = ", ".join(f"{name} = {value:+.3f} ± {error:.3f}" for name, value, error in values)
        return f"<SLRResult {listed}; {self.n_stars} stars; reliable={self.reliable}>"

    @property
    def record(self) -> Record:
        """All that was found, with the provenance."""
        return self._calibration.record

    @property
    def color_names(self) -> list[str]:
        """The adjacent colours, in the order of κ."""
        return color_names(self._calibration.color_map.bands)

    @property
    def kappa(self) -> u.Quantity:
        """What is added to each true colour to give the instrumental one."""
        return _frozen(self.record.kappa)

    @property
    def kappa_err(self) -> u.Quantity:
        """The statistical error of κ."""
        return _frozen(self.record.kappa_err)

    @property
    def kappa_sys(self) -> u.Quantity:
        """The systematic floor of κ, as measured between real fields; not part of `kappa_err`."""
        return _frozen(self.record.kappa_sys)

    @property
    def covariance(self) -> u.Quantity:
        """The statistical covariance of κ."""
        size = len(self.color_names)
        return _frozen(self._calibration.covariance[:size, :size], u.mag**2)

    @property
    def transform(self) -> ColorTransform:
        """A copy of the fitted map from true to instrumental colours."""
        return self._calibration.transform.copy()

    @property
    def n_stars(self) -> int:
        """The number of stars that shaped the solution."""
        return self.record.n_stars

    @property
    def rejected(self) -> Mapping[str, int]:
        """How many rows were left out, by reason."""
        return MappingProxyType(self.record.rejected)

    @property
    def reliable(self) -> bool:
        """Whether the data support the answer."""
        return not self.problems

    @property
    def problems(self) -> tuple[Finding, ...]:
        """Why the answer cannot be trusted, in words."""
        return self.record.problems

    @property
    def cautions(self) -> tuple[Finding, ...]:
        """What to bear in mind, even if the fit is reliable."""
        return self.record.cautions

    @property
    def scatter(self) -> u.Quantity:
        """The distance from the locus that holds 68% of the stars."""
        return _frozen(self.record.scatter)

    @property
    def widths(self) -> Mapping[str, u.Quantity]:
        """The `scatter` on the ``"blue"`` and on the ``"red"`` side of the kink."""
        return _by_name(self.record.widths)

    @property
    def zeropoints(self) -> Mapping[str, u.Quantity]:
        """What is added to each band's instrumental magnitude; empty with no anchor or reference."""
        return _by_name(self.record.zeropoints)

    @property
    def zeropoint_errors(self) -> Mapping[str, u.Quantity]:
        """The statistical errors of the `zeropoints`."""
        return _by_name(self.record.zeropoint_errors)

    @property
    def zeropoints_obs(self) -> Mapping[str, u.Quantity]:
        """The zeropoints that leave the dust in; empty with no reference."""
        return _by_name(self.record.zeropoints_obs)

    @property
    def zeropoint_obs_errors(self) -> Mapping[str, u.Quantity]:
        """The errors of the `zeropoints_obs`."""
        return _by_name(self.record.zeropoint_obs_errors)

    def to_meta(self) -> Stored:
        """Give the provenance, as a calibrated table keeps it in ``meta["slr"]``."""
        return self._calibration.to_meta()

    def widened(self, covariance: np.ndarray) -> SLRResult:
        """Give the same result with more covariance in κ, for use on another part of the sky."""
        total, size = self._calibration.covariance.copy(), len(covariance)
        total[:size, :size] += covariance
        record = replace(self.record, kappa_err=np.sqrt(np.diag(total)[:size]))
        return replace(
            self, _calibration=self._calibration.changed(covariance=total, record=record)
        )

    def apply(self, table: TableLike, *, columns: Columns = None) -> Catalog:
        """Calibrate a table; see `Calibration.apply`.

        The table that was fitted also gets the columns ``slr_used`` and ``slr_residual``.

        Parameters
        ----------
        table : table
            Instrumental photometry in the bands of the fit.
        columns : mapping, optional
            Column names, if they differ from those of the fitted table.
        """
        table = as_table(table)
        return self._calibration.assemble(table, self.new_columns(table, columns=columns))

    def new_columns(self, table: Table, *, columns: Columns = None) -> NewColumns:
        """Give only the columns that `apply` would add."""
        photometry = self._calibration.read(table, columns)
        if photometry.checksum() != self.record.photometry_sha256:
            return self._calibration.compute(table, photometry)
        new = self._calibration.compute(table, photometry, _stars=self._star_dust)
        new |= {"slr_used": self.used.copy(), "slr_residual": self.residuals.copy()}
        return {
            **new,
            **with_units({name: values.copy() for name, values in self._details.items()}),
        }

    @property
    def calibration(self) -> Calibration:
        """The part of the result that can be stored and applied."""
        return self._calibration

    @property
    def ebv(self) -> u.Quantity | None:
        """The field's E(B-V), if there is a reference and the stars or an option fix it."""
        return None if self.record.ebv is None else _frozen(self.record.ebv)

    @property
    def ebv_err(self) -> u.Quantity | None:
        """The whole error of `ebv`."""
        return None if self.record.ebv_err is None else _frozen(self.record.ebv_err)

    @property
    def color_terms(self) -> ColorTerms:
        """The colour terms in force, whether given or fitted, to save and use on other fields."""
        return self._calibration.color_terms

    def widened_in_bands(self, variances: np.ndarray) -> SLRResult:
        """Give the same result with more variance in each band's zeropoint."""
        calibration = self._calibration
        jacobian = offsets_to_parameters(len(variances))
        added = jacobian * variances @ jacobian.T
        observed = calibration.observed and calibration.observed.changed(
            covariance=calibration.observed.covariance + added
        )
        calibration = calibration.changed(
            covariance=calibration.covariance + added, observed=observed
        )
        return replace(self, _calibration=calibration.with_values_recorded())


def _by_name(values: Mapping[str, float | None]) -> Mapping[str, u.Quantity]:
    return MappingProxyType({name: _frozen(value) for name, value in values.items()})
