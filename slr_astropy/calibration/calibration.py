"""Apply a solved calibration to every object of a table."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np
from astropy.table import QTable, Table

from ..columns.bands import color_names, colors_to_magnitudes, difference_matrix
from ..columns.field import source_name
from ..columns.magnitudes import read_photometry
from ..columns.photometry import Photometry
from ..columns.positions import read_pixels, read_sky
from ..columns.tables import as_table, to_floats
from ..errors import InputError, SLRWarning, naming_source
from ..reference.dust_maps import describe_reddening, read_reddening
from ..regression.comparison_stars import COLOR_SPREAD
from ..support.stored import Stored, StoredView
from ..support.types import Catalog, Columns, Reddening, TableLike
from ..transform.camera import FieldTerm, Response, straighten
from ..transform.color_map import ColorMap, mix, propagate_errors
from ..transform.color_terms import ColorTerms
from .dust import FieldDust, StarDust
from .output import NewColumns, refuse_stacking, with_calibration
from .record import FORMAT_VERSION, Record

if TYPE_CHECKING:
    from ..transform.color_transform import ColorTransform

__all__ = ["Calibration"]


class _Transform:
    """A field that takes a transform or its plain values, and always reads as a transform.

    The package itself uses only the values, and so need not wait for astropy.modeling to load.
    """

    def __set__(self, owner: Calibration, value: ColorTransform | ColorMap) -> None:
        vars(owner)["transform"] = value

    def __get__(self, owner: Calibration | None, kind: type) -> ColorTransform:
        if owner is None:
            # This tells `dataclass` that the field has no default.
            raise AttributeError("transform")
        if isinstance(held := vars(owner)["transform"], ColorMap):
            from ..transform.color_transform import as_transform

            vars(owner)["transform"] = as_transform(held)
        return vars(owner)["transform"]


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
    field_term : optional
        A smooth error across the field, which is taken from the instrumental magnitudes first.
    calibrated_bands : sequence of str, optional
        The bands that ``deredden`` leaves alone.
    response : mapping, optional
        By band, instrumental magnitudes and how much too faint the detector is at each.
    observed : `Calibration`, optional
        The calibration that leaves the dust in, whose magnitudes become ``g_obs``, ...
    keeps_dust : bool, optional
        Whether this one, too, leaves the dust in.
    systematic : `numpy.ndarray`, optional
        What the ties to a reference add to ``covariance``.
    dust : optional
        With a reference, the E(B-V) that κ holds, and how the rows differ from it.

    Examples
    --------
    >>> from slr_astropy import Calibration, calibrate_catalog
    >>> from slr_astropy.simulate import simulate_catalog
    >>> calibrated = calibrate_catalog(simulate_catalog(kappa=[0.5, 0, 0]))
    >>> calibration = Calibration.from_meta(calibrated)
    >>> others = calibration.apply(simulate_catalog(10, kappa=[0.5, 0, 0], seed=1))
    >>> "g_r" in others.colnames
    True
    """

    transform: _Transform = _Transform()
    covariance: np.ndarray  # type: ignore[misc]  # mypy takes the descriptor for a default.
    first_zeropoint: float | None = None
    extinction: Mapping[str, float] = field(default_factory=dict)
    deredden: Reddening | None = None
    redden: Reddening | None = None
    columns: Columns = None
    magnitudes: str | None = None
    record: Record = field(default_factory=Record, repr=False)
    field_term: FieldTerm | None = None
    calibrated_bands: Sequence[str] = ()
    response: Response = field(default_factory=dict)
    observed: Calibration | None = None
    keeps_dust: bool = False
    systematic: np.ndarray | None = None
    dust: FieldDust | None = None

    @classmethod
    def from_meta(cls, source: Table | StoredView) -> Calibration:
        """Rebuild the calibration of a calibrated table, or from its ``meta["slr"]``.

        Parameters
        ----------
        source : table or mapping
            A calibrated table, its ``meta``, or the record in that.
        """
        meta = getattr(source, "meta", source)
        record = Record.from_meta(meta) if {"slr", "format_version"} & set(meta) else Record()
        if record.transform is None or record.calibration is None:
            raise InputError(
                "This catalogue holds no single calibration in meta['slr']. Read it with "
                "read_catalog from FITS, ECSV, VOTable or Parquet; after a fit per group, pick one "
                "from meta['slr']['groups']."
            )
        stored: Stored = {
            **record.calibration,
            "covariance": np.array(record.calibration["covariance"]),
        }
        if stored.get("field_term"):
            stored["field_term"] = FieldTerm.from_dict(stored["field_term"])
        if stored.get("systematic") is not None:
            stored["systematic"] = np.array(stored["systematic"])
        if stored.get("dust"):
            stored["dust"] = FieldDust(**stored["dust"])
        observed = stored.pop("observed", None)
        calibration = cls(ColorMap.from_dict(record.transform), record=record, **stored)
        if observed is None:
            return calibration
        above = calibration.changed(
            transform=ColorMap.from_dict(observed["transform"]),
            covariance=np.array(observed["covariance"]),
            first_zeropoint=observed["first_zeropoint"],
            deredden=None,
            redden=None,
            systematic=None,
            dust=None,
        )
        return calibration.changed(observed=above)

    @property
    def color_map(self) -> ColorMap:
        """The plain values of ``transform``."""
        if isinstance(held := vars(self)["transform"], ColorMap):
            return held

        from ..transform.color_transform import as_map

        return as_map(held)

    def changed(self, **changes: object) -> Calibration:
        """Give a copy with other values for some fields, as ``dataclasses.replace`` does."""
        values: Stored = {"transform": vars(self)["transform"], **changes}
        return replace(self, **values)

    def to_meta(self) -> Stored:
        """Give the plain values that a calibrated table keeps in ``meta["slr"]``."""
        return self.full_record().to_meta()

    def zeropoints(self) -> tuple[np.ndarray, np.ndarray]:
        """Give each band's zeropoint and its error, NaN with no anchor."""
        level = np.nan if self.first_zeropoint is None else self.first_zeropoint
        jacobian = self.zeropoint_gain()
        errors = np.sqrt(np.maximum(np.diag(jacobian @ self.covariance @ jacobian.T), 0))
        return level - colors_to_magnitudes(self.color_map.kappa), errors

    def zeropoint_gain(self) -> np.ndarray:
        """Give how each band's zeropoint answers to the parameters of `covariance`."""
        size = len(self.color_map.bands)
        return np.hstack([np.tri(size, size - 1, -1), np.zeros((size, size)), np.ones((size, 1))])

    def apply(self, table: TableLike, *, columns: Columns = None) -> Catalog:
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
            anchor or a reference, ``g_cal``, ``g_cal_err``, ... A reference also gives ``g_obs``, ...
        """
        table = as_table(table)
        return self.assemble(table, self.compute(table, self.read(table, columns)))

    def read(self, table: Table, columns: Columns = None) -> Photometry:
        """Take the instrumental photometry out of a table."""
        with naming_source(source_name(table)):
            mapping = self.columns if columns is None else columns
            pattern = self.magnitudes if columns is None else None
            photometry = read_photometry(table, self.color_map.bands, mapping, pattern)
            refuse_stacking(table, photometry, self.deredden is not None, self.calibrated_bands)
        return photometry

    def compute(
        self, table: Table, photometry: Photometry, *, _stars: StarDust | None = None
    ) -> dict[str, u.Quantity]:
        """Give the calibrated columns.

        The response, the field term and any dust are taken from the measured magnitudes m. Then:

            c₀ = (1 + B + T)⁻¹ (c - κ)
            m₀ = m + zeropoint - term × (its colour - pivot)

        An output's variance is J² σ² + S C S', where J (outputs, bands) is its slope with each
        measured magnitude, and S (outputs, parameters) that with the parameters of `covariance`.
        """
        transform, bands = self.color_map, self.color_map.bands
        magnitudes, added = straighten(photometry.magnitudes, bands, self.response), {}
        positions = self._field_positions(table)
        if self.field_term is not None and positions is not None:
            magnitudes = magnitudes - self.field_term(positions)
        if self.deredden is not None:
            ebv = read_reddening(table, self.deredden, self.columns)
            magnitudes = magnitudes - np.outer(
                ebv, seen_extinction(transform, self.extinction, self.calibrated_bands)
            )
            added["ebv_removed"] = ebv
        dust_error, sources = np.zeros(len(magnitudes)), {}
        if self.dust is not None:
            ebv, dust_error, source = self.dust.of_rows(photometry.is_star, _stars)
            per_ebv = seen_extinction(transform, self.extinction)
            magnitudes = magnitudes - np.outer(ebv - self.dust.ebv, per_ebv)
            if self.dust.varies:
                added["ebv_removed"], sources["ebv_source"] = ebv, source
        covariance = (
            self.covariance if self.systematic is None else self.covariance + self.systematic
        )
        difference, selector = difference_matrix(len(bands)), transform.selector
        undo, terms = np.linalg.inv(transform.matrix), transform.total_terms
        colors, true = self.solve(magnitudes)
        levers = mix(colors, selector) - transform.pivots
        term_jacobian = terms[:, None] * selector
        if self.redden is not None:
            ebv = added["ebv_restored"] = read_reddening(table, self.redden, self.columns)
            dust = np.outer(ebv, extinction_vector(bands, self.extinction))
            colors, true = colors - np.diff(dust, axis=1), true + dust

        # How the outputs answer to each measured magnitude, and to κ and the zeropoint.
        color_jacobian = undo @ difference
        color_shift = np.hstack([-undo, np.zeros((len(undo), len(bands) + 1))])
        outputs = [(color_names(bands, "_"), colors, color_jacobian, color_shift)]
        if self.first_zeropoint is not None:
            jacobian = np.eye(len(bands)) - term_jacobian @ color_jacobian
            shift = self.zeropoint_gain() - term_jacobian @ color_shift
            outputs.append(([f"{band}_cal" for band in bands], true, jacobian, shift))
        result = {}
        for names, values, jacobian, shift in outputs:
            each_alone = np.tile(np.arange(len(jacobian)), (2, 1))
            variance = propagate_errors(photometry.errors, jacobian, shift, covariance, each_alone)
            if self.field_term is not None and positions is not None:
                variance += self.field_term.variance(positions, jacobian)
            if self.dust is not None:
                variance += np.outer(dust_error, jacobian @ per_ebv) ** 2
            if names[0:1] == [f"{bands[0]}_cal"]:
                variance += _variance_of_totals(table, photometry)
            variance = np.maximum(variance + _term_variance(covariance, jacobian, shift, levers), 0)
            errors = np.where(np.isnan(values), np.nan, np.sqrt(variance))
            for name, value, error in zip(names, values.T, errors.T):
                result[name], result[f"{name}_err"] = value, error
        columns = {name: values * u.mag for name, values in (result | added).items()}
        if self.observed is not None:
            above = self.observed.compute(table, photometry)
            columns |= {
                f"{band}_obs{end}": above[f"{band}_cal{end}"]
                for band in bands
                for end in ("", "_err")
            }
        return columns | sources

    def solve(self, magnitudes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the true colours and magnitudes of instrumental ones, with shape (objects, bands)."""
        transform, terms = self.color_map, self.color_map.total_terms
        colors = mix(
            -np.diff(magnitudes, axis=1) - transform.offset, np.linalg.inv(transform.matrix)
        )
        of_terms = mix(colors, terms[:, None] * transform.selector) - terms * transform.pivots
        return colors, magnitudes - of_terms + self.zeropoints()[0]

    @property
    def color_terms(self) -> ColorTerms:
        """The colour terms in force, whether given or fitted, to save and use on other fields."""
        transform, size = self.color_map, len(self.color_map.bands)
        errors = np.sqrt(np.maximum(np.diag(self.covariance), 0))[size - 1 : -1]

        def by_band(values: np.ndarray) -> dict[str, float]:
            return dict(zip(transform.bands, np.ravel(values).tolist()))

        return ColorTerms(
            by_band(transform.color_terms),
            by_band(errors),
            {band: "-".join(pair) for band, pair in transform.term_colors.items()},
            by_band(transform.pivots * (transform.total_terms != 0)),
            by_band(transform.airmass_terms) if np.any(transform.airmass_terms) else {},
            meta={"locus": self.record.locus, "inputs": self.record.inputs},
        )

    def assemble(self, table: Table, new: NewColumns) -> QTable:
        """Join new columns and the provenance to a copy of the input."""
        return with_calibration(table, new, self.full_record(), self.columns)

    def __post_init__(self) -> None:
        if type(self.record) is not Record:
            object.__setattr__(self, "record", Record.from_entries(self.record))

    def full_record(self) -> Record:
        """Give the record of the fit, with all that is needed to rebuild this calibration."""
        stored = {
            "covariance": self.covariance,
            "first_zeropoint": self.first_zeropoint,
            "extinction": self.extinction,
            "deredden": describe_reddening(self.deredden),
            "redden": describe_reddening(self.redden),
            "columns": self.columns,
            "magnitudes": self.magnitudes,
            "field_term": self.field_term and self.field_term.to_dict(),
            "calibrated_bands": self.calibrated_bands,
            "response": self.response,
            "observed": self.observed
            and {
                "transform": self.observed.color_map.to_dict(),
                "covariance": self.observed.covariance,
                "first_zeropoint": self.observed.first_zeropoint,
            },
            "keeps_dust": self.keeps_dust,
            "systematic": self.systematic,
            "dust": self.dust and vars(self.dust),
        }
        return replace(
            self.record,
            format_version=FORMAT_VERSION,
            bands=self.color_map.bands,
            transform=self.color_map.to_dict(),
            calibration=stored,
            dereddened=self.redden is None and not self.keeps_dust,
        )

    def with_values_recorded(self) -> Calibration:
        """Give the same calibration, with κ, the zeropoints and their errors entered in its record."""
        bands = self.color_map.bands
        errors = np.sqrt(np.maximum(np.diag(self.covariance), 0))
        zeropoints, zeropoint_errors = self.zeropoints()
        anchored = () if self.first_zeropoint is None else bands
        record = replace(
            self.record,
            kappa=self.color_map.kappa.copy(),
            kappa_err=errors[: len(bands) - 1],
            color_term_errors=errors[len(bands) - 1 : -1],
            zeropoints=dict(zip(anchored, zeropoints.tolist())),
            zeropoint_errors=dict(zip(anchored, zeropoint_errors.tolist())),
        )
        if self.observed is not None:
            values, errors = (
                dict(zip(bands, part.tolist())) for part in self.observed.zeropoints()
            )
            record = replace(record, zeropoints_obs=values, zeropoint_obs_errors=errors)
        return self.changed(record=record)

    def _field_positions(self, table: Table) -> np.ndarray | None:
        """Give the rows' positions, if there is a field term and it holds where they are."""
        if self.field_term is None or not len(table):
            return None
        read = read_pixels if self.field_term.frame.center is None else read_sky
        positions = read(table, self.columns)
        if positions is not None and self.field_term.covers(positions):
            return positions
        message = (
            "The calibration's field term is left out: these objects are not placed in its field."
        )
        warnings.warn(message, SLRWarning, stacklevel=4)
        return None


def _variance_of_totals(table: Table, photometry: Photometry) -> np.ndarray | float:
    """Give what the step from a galaxy's centre to its total adds to its magnitudes, and not its colours."""
    names = [f"{band}_total_err" for band in photometry.bands]
    if not photometry.has_source_flags or not set(names) <= set(table.colnames):
        return 0.0
    totals = np.column_stack([to_floats(table[name]) for name in names])
    return np.fmax(totals**2 - photometry.errors**2, 0)


def extinction_vector(bands: tuple[str, ...], extinction: Mapping[str, float]) -> np.ndarray:
    """Give A/E(B-V) for each band."""
    if lacking := [band for band in bands if band not in extinction]:
        raise InputError(
            f"The locus has no extinction coefficient for {', '.join(lacking)}. "
            "Build it with extinction=..., or leave out the dust options."
        )
    return np.array([extinction[band] for band in bands])


def seen_extinction(
    transform: ColorMap, extinction: Mapping[str, float], clean: Sequence[str] = ()
) -> np.ndarray:
    """Give A/E(B-V) in the instrument's bands, where colour terms act on the reddening too.

    The ``clean`` bands are dereddened already, and have none.
    """
    standard = extinction_vector(transform.bands, extinction)
    seen = standard + transform.total_terms * (transform.selector @ -np.diff(standard))
    return np.where(np.isin(transform.bands, clean), 0, seen)


def offsets_to_parameters(size: int) -> np.ndarray:
    """Give the map from the bands' offsets to a `Calibration`'s κ, terms and first zeropoint."""
    return np.vstack([difference_matrix(size), np.zeros((size, size)), -np.eye(size)[:1]])


def _term_variance(
    covariance: np.ndarray, jacobian: np.ndarray, shift: np.ndarray, levers: np.ndarray
) -> np.ndarray | float:
    """Give what the errors of the colour terms add to each output's variance: (objects, outputs)."""
    terms = slice(jacobian.shape[1] - 1, -1)
    if not covariance[terms, terms].any():
        return 0.0
    # An object whose colour is not measured may have any that is usual.
    of_unknown_color = np.isnan(levers) * np.diag(covariance)[terms] * COLOR_SPREAD**2
    # An error in a band's term acts as an error of -lever in its magnitude.
    per_output = []
    for per_band, per_parameter in zip(jacobian, shift):
        slope = -np.nan_to_num(levers) * per_band
        spread = slope @ covariance[terms, terms] + 2 * per_parameter @ covariance[:, terms]
        per_output.append(np.sum(spread * slope, axis=1) + of_unknown_color @ per_band**2)
    return np.transpose(per_output)
