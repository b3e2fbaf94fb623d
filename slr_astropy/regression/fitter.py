"""The settings of a fit, and the steps from a table to its result."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from itertools import pairwise
from typing import Any

import astropy.units as u
import numpy as np
from astropy.table import Table

from ..catalog.bands import color_names, difference_matrix, parse_bands, parse_color
from ..catalog.columns import Columns, as_table, naming_source, read_photometry, read_sky
from ..catalog.dust import Reddening, describe_reddening, read_reddening
from ..catalog.provenance import FORMAT_VERSION, origin_of, plain, software_versions, source_name
from ..catalog.values import plain_magnitudes
from ..errors import FitCaution, InputError, UnreliableFitWarning
from ..locus.core import StellarLocus
from ..locus.registry import as_locus, describe_locus, systematic_floor
from ..transform.model import ColorTransform, PerBand
from ..transform.terms import ColorTerms, as_color_terms
from .calibration import Calibration, extinction_vector, refuse_stacking, seen_extinction
from .result import SLRResult
from .selection import Ranges, outside_limits
from .solver import Solver
from .systems import check_system
from .trust import check_chips, latitude_caution

__all__ = ["StellarLocusRegression"]

#: Each method's own locus and least signal-to-noise ratio.
_METHODS = {"likelihood": ("sdss", 7.0), "high2009": ("covey2007", 10.0)}
_MAX_RESAMPLES = 100_000


@dataclass(frozen=True, kw_only=True, eq=False)
class StellarLocusRegression:
    """Fit the offsets κ that put a field's stars on the stellar locus.

    The method is that of High et al. (2009, AJ 138, 110). κ takes up zeropoints, atmosphere and
    Galactic dust alike, so calibrated colours are dereddened. No starting guess is needed.

    Parameters
    ----------
    bands : str or sequence of str, optional
        Three or more bands, blue to red.
    locus : str, path, mapping or `StellarLocus`, optional
        The filter system: ``"sdss"`` by default, or ``"covey2007"`` for the paper's method.
        ``"johnson+sdss"`` or a mapping from band to name mixes systems.
    method : {"likelihood", "high2009"}, optional
        A likelihood summed along the locus, or the paper's least sum of distances.
    color_terms : `ColorTerms`, path, mapping or sequence, optional
        The camera's colour terms.
    anchor : str, optional
        A band that is calibrated already, such as ``"J"``. It gives zeropoints.
    n_bootstrap : int, optional
        Resamples for the errors. By default none for the likelihood and 100 for the paper's
        method. With 0, errors come from the likelihood's curvature.
    seed : int, optional
        Seeds the bootstrap.
    fixed : mapping, optional
        Elements of κ to hold, such as ``{"g-r": 0.1}``; a key may also be an index.
    calibrated_bands : str or sequence of str, optional
        Bands that are calibrated and dereddened already. The others are fitted against them,
        and get zeropoints.
    airmass : float or mapping, optional
        For colour-airmass terms. By default, from the image headers.
    free_color_terms : bool, optional
        Fit the colour terms too, from the locus's shape alone.
    color_term_prior : float, optional
        The standard deviation of free terms about ``color_terms``.
    deredden : str, float or callable, optional
        Remove each object's own E(B-V) first: a column, a number, ``"sfd"``, or a function of a
        `~astropy.coordinates.SkyCoord` such as a dustmaps query.
    redden : str, float or callable, optional
        Put this E(B-V) back, for top-of-atmosphere photometry.
    anchor_ebv : float or str, optional
        The field's E(B-V), to take the anchor's own extinction out of the magnitudes.
    columns : mapping, optional
        The table's names for ``ra``, ``dec``, ``g``, ``g_err``, ``is_star``, ``flags``, ...
    magnitudes : str, optional
        Which set of columns to use where there are several, such as ``"psfMag_{band}"``.
    min_snr : float, optional
        The least S/N in a band: 7 for the likelihood, 10 for the paper's method.
    magnitude_range, color_range : mapping, optional
        Limits on the stars' instrumental values, such as ``{"r": (15, 21)}``.
    min_latitude : float, optional
        Leave out stars nearer than this, in degrees, to the Galactic plane.
    weighted : bool, optional
        Paper's method: divide each distance by its error.
    clip_distance, clip_sigma : float, optional
        Paper's method: drop stars farther from the locus than this, in mag and in errors.
    error_floor : float, optional
        Paper's method: added in quadrature to each magnitude's error.
    progress : bool, optional
        Show progress on long steps.

    Examples
    --------
    >>> from slr_astropy import StellarLocusRegression
    >>> from slr_astropy.simulate import simulate_catalog
    >>> stars = simulate_catalog(2000, kappa=[1.5, -0.3, 0.8])
    >>> result = StellarLocusRegression(bands="griz").fit(stars)
    >>> result.kappa.round(1), result.reliable
    (<Quantity [ 1.5, -0.3,  0.8] mag>, True)
    """

    bands: Any = "griz"
    locus: Any = None
    method: str = "likelihood"
    color_terms: Any = None
    anchor: str | None = None
    n_bootstrap: int | None = None
    seed: int = 0
    fixed: Mapping[Any, Any] | None = None
    calibrated_bands: str | Sequence[str] = ()
    airmass: PerBand = None
    free_color_terms: bool = False
    color_term_prior: float = 0.1
    deredden: Reddening | None = None
    redden: Reddening | None = None
    anchor_ebv: Reddening | None = None
    columns: Columns = None
    magnitudes: str | None = None
    min_snr: float | None = None
    magnitude_range: Ranges = None
    color_range: Ranges = None
    min_latitude: float | None = None
    weighted: bool = False
    clip_distance: float = 1.0
    clip_sigma: float = 6.0
    error_floor: float = 0.0
    progress: bool = field(default=False, repr=False)

    def __post_init__(self) -> None:
        if self.method not in _METHODS:
            raise InputError(f"There is no method {self.method!r}. Use {' or '.join(_METHODS)}.")
        bands, calibrated = parse_bands(self.bands), parse_bands(self.calibrated_bands)
        if len(bands) < 3:
            raise InputError(
                f"Only {len(bands)} bands ({', '.join(bands)}) were given, and a stellar locus "
                "needs three or more. Add the missing band."
            )
        locus = as_locus(_METHODS[self.method][0] if self.locus is None else self.locus)
        anchor = self.anchor or (calibrated[-1] if calibrated else None)
        settled = {"bands": bands, "calibrated_bands": calibrated, "locus": locus, "anchor": anchor}
        for name, value in settled.items():
            object.__setattr__(self, name, value)
        self._check()

    def _check(self) -> None:
        self.locus.select(self.bands)
        if self.anchor:
            self.locus.index(self.anchor)
        resamples = self.n_bootstrap or 0
        if not isinstance(resamples, int | np.integer) or resamples == 1:
            resamples = -1
        if not 0 <= resamples <= _MAX_RESAMPLES:
            raise InputError(
                f"n_bootstrap must be 0, or a whole number from 2 to {_MAX_RESAMPLES}."
            )
        if self.seed < 0 or self.snr_limit < 0 or not self.color_term_prior > 0:
            raise InputError(
                "seed and min_snr cannot be negative, and color_term_prior must be > 0."
            )
        if self.method == "high2009" and self.free_color_terms:
            raise InputError(
                "The paper's method cannot fit colour terms: shrinking all stars to a point would "
                "fit best. Use method='likelihood'."
            )
        if self.method != "high2009":
            for part in fields(self):
                paper_only = part.name in ("weighted", "clip_distance", "clip_sigma", "error_floor")
                if paper_only and getattr(self, part.name) != part.default:
                    raise InputError(f"{part.name} belongs to method='high2009'. Choose that too.")
        if not np.isfinite(list(self.held_colors.values())).all():
            raise InputError("A fixed element of kappa must be a finite number.")
        if self.terms and not set(self.terms) & set(self.bands):
            raise InputError(
                f"The colour terms are for {', '.join(self.terms)}, none of which is a band of the "
                "fit. Check the file."
            )

    @cached_property
    def terms(self) -> ColorTerms:
        """The colour terms, however they were given."""
        return as_color_terms(self.color_terms, self.bands)

    @property
    def snr_limit(self) -> float:
        """The least S/N in force."""
        return _METHODS[self.method][1] if self.min_snr is None else self.min_snr

    @cached_property
    def held_colors(self) -> dict[tuple[str, str], float]:
        """The value of κ for each pair of bands that is held."""
        adjacent = dict(enumerate(color_names(self.bands)))
        held = {parse_color(pair, self.bands): 0.0 for pair in pairwise(self.calibrated_bands)}
        for key, value in (self.fixed or {}).items():
            pair = parse_color(
                adjacent.get(key, str(key) if isinstance(key, int) else key), self.bands
            )
            held[pair] = float(plain_magnitudes(value))
        return held

    @cached_property
    def _full_locus(self) -> StellarLocus:
        """The locus in the bands and the anchor."""
        extra = [self.anchor] if self.anchor and self.anchor not in self.bands else []
        return self.locus.select(sorted([*self.bands, *extra], key=self.locus.index))

    def to_dict(self) -> dict[str, Any]:
        """Give the settings as plain values, from which the same fit can be set up again."""
        settings = {part.name: getattr(self, part.name) for part in fields(self) if part.repr}
        settings["locus"] = describe_locus(self.locus)
        settings["color_terms"] = self.terms.to_dict() if self.terms else None
        settings["fixed"] = {"-".join(pair): value for pair, value in self.held_colors.items()}
        for name in ("deredden", "redden", "anchor_ebv"):
            settings[name] = describe_reddening(settings[name])
        return plain(settings)

    def fit(self, table: Any) -> SLRResult:
        """Fit a table's stars. Neither the table nor this object changes.

        Parameters
        ----------
        table : `~astropy.table.Table` or `~astropy.table.QTable`
            Instrumental magnitudes ``g``, ``g_err``, ..., with any magnitude unit or none.
            Rows whose ``is_star`` is false stay out of the fit.

        Returns
        -------
        `SLRResult`

        Raises
        ------
        SLRError
            If a band is missing, or too few stars are usable.

        Warns
        -----
        UnreliableFitWarning
            If the data cannot support the answer.
        """
        result = self.fit_quietly(table)
        for caution in result.cautions:
            warnings.warn(caution, FitCaution, stacklevel=2)
        if result.problems:
            message = "The calibration is unreliable. " + " ".join(result.problems)
            warnings.warn(message, UnreliableFitWarning, stacklevel=2)
        return result

    def fit_quietly(self, table: Any) -> SLRResult:
        """Do `fit` with no warnings, for callers who read ``problems`` themselves."""
        table = as_table(table)
        with naming_source(source_name(table)):
            return self._fit(table)

    def _transform(self, airmass: PerBand) -> ColorTransform:
        terms, untouched = self.terms, (self.anchor, *self.calibrated_bands)

        def own(values: Mapping[str, float]) -> dict[str, float]:
            return {band: value for band, value in values.items() if band not in untouched}

        return ColorTransform(
            None,
            own(terms),
            own(terms.airmass_terms),
            airmass,
            bands=self.bands,
            term_colors=terms.colors,
            pivots=terms.pivots,
        )

    def _fit(self, table: Table) -> SLRResult:
        locus, origin = self._full_locus, origin_of(table)
        photometry = read_photometry(table, locus.bands, self.columns, self.magnitudes)
        refuse_stacking(table, photometry, self.deredden is not None)
        sky = read_sky(table, self.columns)
        airmass = origin.get("airmass") if self.airmass is None else self.airmass
        transform = self._transform(airmass)
        full = transform if locus.bands == self.bands else transform.with_bands(locus.bands)

        magnitudes = photometry.magnitudes
        if self.deredden is not None:
            ebv = read_reddening(table, self.deredden, self.columns)
            magnitudes = magnitudes - np.outer(ebv, seen_extinction(full, locus.extinction))
        excluded = outside_limits(
            photometry, sky, self.magnitude_range, self.color_range, self.min_latitude
        )
        solver = Solver(self, locus, full, photometry, magnitudes, excluded)
        main = solver.fit_main()
        late = solver.fit_late()

        used, residuals = np.zeros(len(table), bool), np.full(len(table), np.nan)
        record: dict[str, Any] = {"rejected": {}, "scatter": np.nan, "widths": {}}
        cautions = [*latitude_caution(sky), *origin.pop("cautions", [])]
        if main is None:
            cautions.append("nothing fitted: all of kappa was held, so no star has checked it.")
        else:
            stars, stage = main
            used[stars.rows[stage.used]] = True
            residuals[stars.rows] = stage.diagnostics.residuals
            problems, more = check_system(self, stage, solver.main_bands, origin.get("system"))
            solver.problems += problems
            cautions += more
            if "chip" in table.colnames:
                chips = np.asarray(table["chip"])[stars.rows]
                solver.problems += check_chips(stage.diagnostics.offsets, chips)
            record = {
                "rejected": stars.rejected | {"off the locus": int(np.sum(~stage.used))},
                "scatter": stage.diagnostics.scatter,
                "widths": stage.diagnostics.widths,
                "error_scale": stage.posterior.noise.scale,
                "error_floor": stage.posterior.noise.floor,
            }

        own = [locus.bands.index(band) for band in self.bands]
        transform.kappa = -np.diff(solver.offsets[own])
        transform.color_terms = full.color_terms.value[own]
        first_zeropoint, gain = self._level(table, solver, own, used)
        calibration = Calibration(
            transform,
            gain @ solver.covariance @ gain.T,
            first_zeropoint,
            dict(locus.extinction),
            self.deredden,
            self.redden,
            dict(self.columns) if self.columns else None,
            self.magnitudes,
            record,
        )
        zeropoints, zeropoint_errors = calibration.zeropoints()
        anchored = self.bands if self.anchor else ()
        errors = np.sqrt(np.maximum(np.diag(calibration.covariance), 0))
        record |= {
            "format_version": FORMAT_VERSION,
            "bands": self.bands,
            "method": self.method,
            "locus": self.locus.name,
            "kappa": transform.kappa.value.copy(),
            "kappa_err": errors[: len(own) - 1],
            "kappa_sys": systematic_floor(self.locus, self.bands),
            "color_term_errors": errors[len(own) - 1 : -1],
            "zeropoints": dict(zip(anchored, zeropoints)),
            "zeropoint_errors": dict(zip(anchored, zeropoint_errors)),
            "anchor_extinction_removed": self._anchor_dust_known,
            "n_stars": int(used.sum()),
            "n_stars_late": late,
            "n_rows": len(table),
            "reliable": not solver.problems,
            "problems": solver.problems,
            "cautions": cautions,
            "columns": photometry.taken,
            "photometry_sha256": photometry.checksum(),
            "inputs": origin.pop("inputs", []),
            "origin": origin,
            "settings": self.to_dict(),
            "versions": software_versions(),
        }
        selected = locus if locus.bands == self.bands else locus.select(self.bands)
        return SLRResult(selected, used, residuals * u.mag, _calibration=calibration)

    @property
    def _anchor_dust_known(self) -> bool:
        options = (self.deredden, self.redden, self.anchor_ebv)
        return self.anchor in self.calibrated_bands or any(value is not None for value in options)

    def _level(
        self, table: Table, solver: Solver, own: list[int], used: np.ndarray
    ) -> tuple[float | None, np.ndarray]:
        """Give the first zeropoint, and the map from the solver's unknowns to a `Calibration`'s."""
        size = len(solver.bands)
        offsets, terms = np.eye(2 * size)[own], np.eye(2 * size)[size:][own]
        level, first_zeropoint = np.zeros(2 * size), None
        if self.anchor:
            level = np.eye(2 * size)[solver.bands.index(self.anchor)] - offsets[0]
            first_zeropoint = float(level[:size] @ solver.offsets)
            source = self.redden if self.anchor_ebv is None else self.anchor_ebv
            if source is not None and self.deredden is None and not self.calibrated_bands:
                ebv = read_reddening(table, source, self.columns)
                coefficient = extinction_vector((self.anchor,), self._full_locus.extinction)[0]
                first_zeropoint -= coefficient * np.nanmedian(ebv[used] if used.any() else ebv)
        return first_zeropoint, np.vstack([difference_matrix(len(own)) @ offsets, terms, level])
