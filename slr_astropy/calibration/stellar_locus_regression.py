"""The fit of one table, with flat keywords."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache

from ..columns.field import Field
from ..columns.tables import as_table
from ..locus.stellar_locus import StellarLocus
from ..support.options import FitOptions
from ..support.stored import Stored
from ..support.types import Bands, TableLike
from ..transform.color_terms import ColorTerms
from .field import fit_field, prepare_field
from .result import SLRResult
from .settings import Settings

__all__ = ["StellarLocusRegression"]


@dataclass(frozen=True, kw_only=True, eq=False)
class StellarLocusRegression(FitOptions):
    """Fit the offsets κ that put a field's stars on the stellar locus.

    The method is that of High et al. (2009, AJ 138, 110). κ takes up zeropoints, atmosphere and
    Galactic dust alike, so calibrated colours are dereddened. No starting guess is needed.

    Parameters
    ----------
    bands : str or sequence of str, optional
        Three or more bands, blue to red; with a ``reference``, one or more.
    locus : str, path, mapping or `StellarLocus`, optional
        The filter system. By default it is chosen from the headers, the bands' names and the
        stars themselves, and is ``"covey2007"`` for the paper's method.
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
    fixed_errors : mapping, optional
        The errors of those elements, which then enter the errors of the output.
    calibrated_bands : str or sequence of str, optional
        Bands that are calibrated and dereddened already. The others are fitted against them,
        and get zeropoints.
    rough_zeropoint : float, optional
        What is added to the instrumental r to give the true one, within half a magnitude. It only
        tells the locus how faint the stars are, which an anchor or a reference does too.
    airmass : float or mapping, optional
        For colour-airmass terms. By default, from the image headers.
    free_color_terms : bool, optional
        Fit the colour terms too, from the locus's shape alone. By default they are fitted only
        when the stars clearly call for it.
    color_term_prior : float, optional
        The standard deviation of free terms about ``color_terms``.
    field_term : bool or int, optional
        Remove a smooth error across the field: always if true or a polynomial's order, never if
        false, and by default when the stars show one.
    deredden : str, float or callable, optional
        Remove each object's own E(B-V) first: a column, a number, ``"sfd"``, or a function of a
        `~astropy.coordinates.SkyCoord` such as a dustmaps query.
    redden : str, float or callable, optional
        Put this E(B-V) back, for top-of-atmosphere photometry.
    ebv, anchor_ebv : float or str, optional
        The field's E(B-V). It takes an anchor's own extinction out of the magnitudes, and with a
        ``reference`` it is used in place of the reddening that the stars show. The two names
        mean the same.
    columns : mapping, optional
        The table's names for ``ra``, ``dec``, ``g``, ``g_err``, ``is_star``, ``flags``, ...
    magnitudes : str, optional
        Which set of columns to use where there are several, such as ``"psfMag_{band}"``.
    min_snr : float or mapping, optional
        The least S/N in a band: 7 for the likelihood, 10 for the paper's method.
    magnitude_range, color_range : mapping, optional
        Limits on the stars' instrumental values, such as ``{"r": (15, 21)}``.
    min_latitude : float, optional
        Leave out stars nearer than this, in degrees, to the Galactic plane.
    weighted : bool, optional
        Paper's method: divide each distance by its error.
    clip_distance, clip_sigma : float, optional
        Paper's method: drop stars farther from the locus than this, in mag and in errors.
    error_floor : float or mapping, optional
        Paper's method: added in quadrature to each magnitude's error.
    reference : table, path or str, optional
        A catalogue of calibrated stars, or the name of one to fetch: ``"gaia"``, ``"gaiadr2"``,
        ``"gaiaxp"``, ``"ps1"``, ``"refcat2"``, ``"sdss"``, ``"skymapper"``, ``"des"``,
        ``"legacy"``, ``"apass"`` or ``"landolt"``. It gives
        zeropoints and the reddening, and one band is then enough. With ``anchor``, or as
        ``"2mass"``, only that one band is taken from it.
    reference_system : str, optional
        One of those names or a built-in locus, if the reference's columns do not say what it is.
    reference_columns, reference_magnitudes : optional
        Which of the reference's columns to read, as ``columns`` and ``magnitudes`` say for the table.
    pointing : (ra, dec) or `~astropy.coordinates.SkyCoord`, optional
        Roughly where a field with only pixel positions is. By default it comes from the headers.
    epoch : float, optional
        The year of the observation, to which the reference's proper motions are carried. By
        default it comes from the headers.
    radius : `~astropy.units.Quantity`, optional
        The match radius; 1 arcsec by default.
    fitted_to : mapping, optional
        In the stored settings of a fit to a reference, how to find that reference again.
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

    bands: Bands = "griz"

    def __post_init__(self) -> None:
        settings = self.settings
        for name in ("bands", "calibrated_bands", "anchor"):
            object.__setattr__(self, name, getattr(settings, name))
        locus = settings.locus
        if settings.choice is None:
            # Marked, so that a copy made with dataclasses.replace still chooses for itself.
            locus = _provisional(locus)
        object.__setattr__(self, "locus", locus)

    @property
    def snr_limit(self) -> float:
        """The least S/N in force."""
        return self.settings.snr_limit

    def to_dict(self) -> Stored:
        """Give the settings as plain values, from which the same fit can be set up again."""
        return self.settings.to_dict()

    def fit(self, table: TableLike) -> SLRResult:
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
        result.record.warn()
        return result

    def fit_quietly(self, table: TableLike) -> SLRResult:
        """Do `fit` with no warnings, for callers who read ``problems`` themselves."""
        return fit_field(*prepare_field(Field.of(as_table(table)), self.settings))

    @cached_property
    def settings(self) -> Settings:
        """The keywords, checked and grouped."""
        options = {part.name: getattr(self, part.name) for part in fields(self)}
        if isinstance(self.locus, StellarLocus) and self.locus.meta.get("provisional"):
            options["locus"] = None
        return Settings.from_options(options)

    @property
    def terms(self) -> ColorTerms:
        """The colour terms, however they were given."""
        return self.settings.terms

    @property
    def held_colors(self) -> dict[tuple[str, str], float]:
        """The value of κ for each pair of bands that is held."""
        return self.settings.held_colors


@lru_cache(maxsize=32)
def _provisional(locus: StellarLocus) -> StellarLocus:
    return replace(locus, meta={**locus.meta, "provisional": True})
