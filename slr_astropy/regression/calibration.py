"""Apply a solved calibration to every object of a table."""

import copy
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import QTable, Table

from ..catalog.bands import color_names, colors_to_magnitudes, difference_matrix
from ..catalog.columns import (
    Columns,
    Photometry,
    as_table,
    naming_source,
    read_photometry,
    read_sky,
)
from ..catalog.dust import Reddening, describe_reddening, read_reddening
from ..catalog.provenance import ORIGIN_KEY, plain, source_name, stored_calibration
from ..catalog.qtable import as_qtable
from ..errors import InputError, SLRWarning
from ..transform.model import ColorTransform, mix

__all__ = ["Calibration"]


@dataclass(frozen=True, eq=False)
class Calibration:
    """All that is needed to calibrate a table, whether fitted just now or stored earlier.

    Parameters
    ----------
    transform : `~slr_astropy.ColorTransform`
        From true to instrumental colours.
    covariance : `numpy.ndarray`
        Of κ, then each band's total colour term, then the first band's zeropoint.
    first_zeropoint : float, optional
        The zeropoint of the bluest band; the others follow from κ.
    extinction : mapping, optional
        A/E(B-V) by band.
    deredden, redden : float, str or callable, optional
        The E(B-V) to remove from each object before the transform, and to put back after it.
    columns, magnitudes : optional
        Which columns to read, as for `~slr_astropy.StellarLocusRegression`.
    record : mapping, optional
        The provenance of the fit.
    """

    transform: ColorTransform
    covariance: np.ndarray
    first_zeropoint: float | None = None
    extinction: Mapping[str, float] = field(default_factory=dict)
    deredden: Reddening | None = None
    redden: Reddening | None = None
    columns: Columns = None
    magnitudes: str | None = None
    record: Mapping[str, Any] = field(default_factory=dict, repr=False)

    @classmethod
    def from_meta(cls, source: Any) -> "Calibration":
        """Rebuild the calibration of a calibrated table, or from its ``meta["slr"]``."""
        stored = copy.deepcopy(dict(stored_calibration(source)))
        own = {**stored["calibration"], "covariance": np.array(stored["calibration"]["covariance"])}
        return cls(ColorTransform.from_dict(stored), record=stored, **own)

    def to_meta(self) -> dict[str, Any]:
        """Give the plain values that a calibrated table keeps in ``meta["slr"]``."""
        own = {
            "covariance": self.covariance,
            "first_zeropoint": self.first_zeropoint,
            "extinction": self.extinction,
            "deredden": describe_reddening(self.deredden),
            "redden": describe_reddening(self.redden),
            "columns": self.columns,
            "magnitudes": self.magnitudes,
        }
        state = {"transform": self.transform.to_dict(), "dereddened": self.redden is None}
        return plain({**self.record, **state, "calibration": own})

    def zeropoints(self) -> tuple[np.ndarray, np.ndarray]:
        """Give each band's zeropoint and its error, NaN with no anchor."""
        level = np.nan if self.first_zeropoint is None else self.first_zeropoint
        gain = self._zeropoint_gain()
        errors = np.sqrt(np.maximum(np.diag(gain @ self.covariance @ gain.T), 0))
        return level - colors_to_magnitudes(self.transform.kappa.value), errors

    def _zeropoint_gain(self) -> np.ndarray:
        size = len(self.transform.bands)
        return np.hstack([np.tri(size, size - 1, -1), np.zeros((size, size)), np.ones((size, 1))])

    def apply(self, table: Any, *, columns: Columns = None) -> QTable:
        """Give a copy of a table with calibrated colours, and magnitudes if there is an anchor.

        Parameters
        ----------
        table : `~astropy.table.Table`
            Instrumental photometry in the bands of the fit.
        columns : mapping, optional
            Column names, if they differ from those of the fitted table.

        Returns
        -------
        `~astropy.table.QTable`
            Every row and column of ``table``, plus ``g_r``, ``g_r_err``, ... and, with an
            anchor, ``g_cal``, ``g_cal_err``, ...
        """
        table = as_table(table)
        return self.assemble(table, self.compute(table, self.read(table, columns)))

    def read(self, table: Table, columns: Columns = None) -> Photometry:
        """Take the instrumental photometry out of a table."""
        with naming_source(source_name(table)):
            mapping = self.columns if columns is None else columns
            pattern = self.magnitudes if columns is None else None
            photometry = read_photometry(table, self.transform.bands, mapping, pattern)
            refuse_stacking(table, photometry, self.deredden is not None)
        return photometry

    def compute(self, table: Table, photometry: Photometry) -> dict[str, Any]:
        """Give the calibrated columns."""
        transform, bands = self.transform, self.transform.bands
        magnitudes, added = photometry.magnitudes, {}
        if self.deredden is not None:
            ebv = read_reddening(table, self.deredden, self.columns)
            magnitudes = magnitudes - np.outer(ebv, seen_extinction(transform, self.extinction))
            added["ebv_removed"] = ebv
        difference, selector = difference_matrix(len(bands)), transform.selector
        undo, terms = np.linalg.inv(transform.matrix), transform.total_terms
        colors = mix(-np.diff(magnitudes, axis=1) - transform.offset, undo)
        levers = np.nan_to_num(mix(colors, selector) - transform.pivots)
        term_gain = terms[:, None] * selector
        true = magnitudes - mix(colors, term_gain) + terms * transform.pivots + self.zeropoints()[0]
        if self.redden is not None:
            ebv = added["ebv_restored"] = read_reddening(table, self.redden, self.columns)
            dust = np.outer(ebv, extinction_vector(bands, self.extinction))
            colors, true = colors - np.diff(dust, axis=1), true + dust

        # How the outputs answer to each measured magnitude, and to κ and the zeropoint.
        color_gain = undo @ difference
        color_shift = np.hstack([-undo, np.zeros((len(undo), len(bands) + 1))])
        outputs = [(color_names(bands, "_"), colors, color_gain, color_shift)]
        if self.first_zeropoint is not None:
            gain = np.eye(len(bands)) - term_gain @ color_gain
            shift = self._zeropoint_gain() - term_gain @ color_shift
            outputs.append(([f"{band}_cal" for band in bands], true, gain, shift))
        result = {}
        for names, values, gain, shift in outputs:
            variance = mix(photometry.errors**2, gain**2) + self._variance(gain, shift, levers)
            errors = np.where(np.isnan(values), np.nan, np.sqrt(variance))
            for name, value, error in zip(names, values.T, errors.T):
                result[name], result[f"{name}_err"] = value, error
        return {name: values * u.mag for name, values in (result | added).items()}

    def _variance(self, gain: np.ndarray, shift: np.ndarray, levers: np.ndarray) -> np.ndarray:
        """Give the variance that the calibration's own errors add to each output."""
        variance = np.diag(shift @ self.covariance @ shift.T)
        terms = slice(gain.shape[1] - 1, -1)
        if not self.covariance[terms, terms].any():
            return np.maximum(variance, 0)
        # An error in a band's term acts as an error of -lever in its magnitude.
        per_output = []
        for base, own_gain, own_shift in zip(variance, gain, shift):
            slope = -levers * own_gain
            spread = (
                slope @ self.covariance[terms, terms] + 2 * own_shift @ self.covariance[:, terms]
            )
            per_output.append(base + np.sum(spread * slope, axis=1))
        return np.maximum(np.transpose(per_output), 0)

    def assemble(self, table: Table, new: Mapping[str, Any]) -> QTable:
        """Join new columns and the provenance to a copy of the input."""
        return with_calibration(table, new, self.to_meta(), self.columns)


def with_calibration(
    table: Table, new: Mapping[str, Any], record: dict[str, Any], columns: Columns
) -> QTable:
    """Copy a table, replacing any earlier calibration with new columns and their record."""
    output = as_qtable(table)
    output.meta.pop(ORIGIN_KEY, None)
    if "slr" in output.meta:
        warnings.warn(
            "This table was calibrated before. The earlier calibration is replaced, not added to: "
            "the new one starts again from the instrumental columns.",
            SLRWarning,
            stacklevel=4,
        )
        earlier = output.meta["slr"].get("added_columns", [])
        output.remove_columns([name for name in earlier if name in output.colnames])
    new = dict(new)
    if not {"ra", "dec"} & {name.lower() for name in output.colnames}:
        sky = read_sky(table, columns)
        if sky is not None:
            new = {"ra": sky[:, 0] * u.deg, "dec": sky[:, 1] * u.deg} | new
    for name, values in new.items():
        if name in output.colnames:
            spare = f"{name}_input"
            while spare in output.colnames:
                spare += "_input"
            message = f"The input's own column {name!r} is kept as {spare!r}."
            warnings.warn(message, SLRWarning, stacklevel=4)
            output.rename_column(name, spare)
        output[name] = values
    output.meta["slr"] = record | {"added_columns": list(new)}
    return output


def refuse_stacking(table: Table, photometry: Photometry, dereddening: bool) -> None:
    """Refuse to correct photometry that already has the same correction in it."""
    earlier = table.meta.get("slr", {})
    names = [photometry.taken[band] for band in photometry.bands]
    already = earlier.get("dereddened") or table.meta.get("dereddened") is True
    if dereddening and (already or any("dered" in name.lower() for name in names)):
        raise InputError(
            "This table is dereddened already, and dereddening twice is refused. "
            "Leave out --deredden (deredden=...), or start from the original input."
        )
    if all(name in earlier.get("added_columns", ()) for name in names):
        raise InputError(
            f"The columns {', '.join(names)} are the output of an earlier calibration, and a second "
            "would stack on it. Use the instrumental columns."
        )


def extinction_vector(bands: tuple[str, ...], extinction: Mapping[str, float]) -> np.ndarray:
    """Give A/E(B-V) for each band."""
    if lacking := [band for band in bands if band not in extinction]:
        raise InputError(
            f"The locus has no extinction coefficient for {', '.join(lacking)}. "
            "Build it with extinction=..., or leave out the dust options."
        )
    return np.array([extinction[band] for band in bands])


def seen_extinction(transform: ColorTransform, extinction: Mapping[str, float]) -> np.ndarray:
    """Give A/E(B-V) in the instrument's bands, where colour terms act on the reddening too."""
    standard = extinction_vector(transform.bands, extinction)
    return standard + transform.total_terms * (transform.selector @ -np.diff(standard))
