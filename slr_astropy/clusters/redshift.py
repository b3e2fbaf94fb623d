"""A cluster's redshift, from the colours of its red sequence."""

from __future__ import annotations

import warnings
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import astropy.units as u
import numpy as np
from astropy.table import Table

from ..calibration.calibration import extinction_vector
from ..calibration.record import Record
from ..columns.field import source_name
from ..columns.magnitudes import Naming
from ..errors import InputError, TooFewStarsError, UnreliableFitWarning, naming_source
from ..io.tables import load_table
from ..locus.stellar_locus import LocusLike, StellarLocus, as_locus
from ..reference.dust_maps import read_reddening
from ..support.findings import Code, Finding
from ..support.types import Columns, PathLike, Radius, Reddening, TableSource
from .galaxies import NO_INFORMATION, Galaxies, read_galaxies
from .relation import RedSequence, built_in
from .search import NU, Scan, redshift_limit, scan

if TYPE_CHECKING:
    from astropy.coordinates import SkyCoord


__all__ = ["ClusterRedshift", "cluster_redshift"]

#: The log likelihood that makes a red sequence significant.
THRESHOLD = 12.0
_FEWEST_GALAXIES, _MOST_GALAXIES = 5, 600
#: What the relation and a cluster's own history leave, in z/(1+z).
_FLOOR = 0.002
_MEASURED_MEMBERS = 20
#: A redshift this near an end of the relation may lie beyond it.
_EDGE = 0.01
#: Two peaks this far apart in redshift are two systems.
_DISTINCT = 0.05
#: A redshift is in doubt if this share of the probability lies elsewhere.
_RIVAL_SHARE = 0.03


@dataclass(frozen=True, eq=False)
class ClusterRedshift:
    """What `cluster_redshift` found. It is immutable.

    Attributes
    ----------
    z, z_err : float
        The redshift and its error, with the calibration's. NaN with no significant red sequence.
    z_likelihood, z_high2009 : float
        The two estimates: from all colours, and from the brightest members' mean g-i.
    significance : float
        The log likelihood against there being no cluster; 12 or more counts.
    members : `numpy.ndarray`
        The rows of the table that are more likely members than not.
    membership : `numpy.ndarray`
        Each row's probability of being a member.
    richness : float
        The sum of the memberships: how many galaxies of the red sequence the table has within the
        radius. It grows with the depth, and so compares only clusters of like data and redshift.
    redshifts, probability : `numpy.ndarray`
        The probability per unit redshift on a grid, in which any second peak shows.
    z_limit : float
        The highest redshift at which these data could have found a cluster; NaN if their depth
        is not known.
    second : `ClusterRedshift` or None
        Another system along the line of sight.
    problems : tuple of str
        Why the answer cannot be trusted, in words.

    Examples
    --------
    >>> from astropy.coordinates import SkyCoord
    >>> from slr_astropy import ClusterRedshift, cluster_redshift
    >>> from slr_astropy.simulate import simulate_galaxies
    >>> cluster = cluster_redshift(simulate_galaxies(0.3), center=SkyCoord(160, 25, unit="deg"))
    >>> isinstance(cluster, ClusterRedshift), round(cluster.z, 1), cluster.reliable
    (True, 0.3, True)
    """

    z: float
    z_err: float
    z_likelihood: float
    z_high2009: float
    significance: float
    members: np.ndarray = field(repr=False)
    membership: np.ndarray = field(repr=False)
    problems: tuple[Finding, ...]
    galaxies: Galaxies = field(repr=False)
    scan: Scan = field(repr=False)
    relation: RedSequence = field(repr=False)
    second: ClusterRedshift | None = None
    z_limit: float = np.nan

    @property
    def richness(self) -> float:
        """The sum of the memberships."""
        return float(self.membership.sum())

    @property
    def redshifts(self) -> np.ndarray:
        """The redshifts that were tried."""
        return self.scan.redshifts

    @property
    def probability(self) -> np.ndarray:
        """The probability per unit redshift at each of them."""
        return self.scan.probability

    @property
    def reliable(self) -> bool:
        """Whether the data support the answer."""
        return not self.problems


def cluster_redshift(
    table: TableSource,
    *,
    center: SkyCoord,
    radius: Radius = 3 * u.arcmin,
    relation: RedSequence | PathLike | None = None,
    method: str = "likelihood",
    use_magnitudes: bool = True,
    locus: LocusLike | None = None,
    columns: Columns = None,
    magnitudes: str | None = None,
    deredden: Reddening | None = None,
) -> ClusterRedshift:
    """Find the red sequence around a centre, and give its redshift.

    Parameters
    ----------
    table : `~astropy.table.Table` or path
        The output of a calibration, or any table of dereddened magnitudes on the relation's
        system. Rows whose ``is_star`` is true are left out.
    center : `~astropy.coordinates.SkyCoord`
        The cluster's centre.
    radius : `~astropy.units.Quantity`, optional
        How far out to look.
    relation : `RedSequence` or path, optional
        By default the built-in one, for 0.05 < z < 1, on the table's system.
    method : {"likelihood", "high2009"}, optional
        Which estimate is ``z``.
    use_magnitudes : bool, optional
        Use the magnitudes' zeropoint, if there is one. Otherwise only colours and differences
        in brightness count.
    locus : str or `StellarLocus`, optional
        The filter system of a table that does not record it; by default the relation's.
    columns, magnitudes : optional
        Which columns to read, as for `StellarLocusRegression`.
    deredden : str, float or callable, optional
        The E(B-V) to remove from a table of calibrated magnitudes that still have their dust.

    Returns
    -------
    `ClusterRedshift`

    Examples
    --------
    >>> from astropy.coordinates import SkyCoord
    >>> from slr_astropy import cluster_redshift
    >>> from slr_astropy.simulate import simulate_galaxies
    >>> galaxies = simulate_galaxies(0.2)
    >>> round(cluster_redshift(galaxies, center=SkyCoord(160, 25, unit="deg")).z, 1)
    0.2
    """
    if method not in ("likelihood", "high2009"):
        raise InputError(f"There is no method {method!r}. Use likelihood or high2009.")
    if not getattr(center, "isscalar", False) or not hasattr(center, "icrs"):
        raise InputError("center must be one position, as SkyCoord(ra, dec, unit='deg').")
    table = load_table(table)
    with naming_source(source_name(table)):
        record = Record.of(table)
        system = record.stellar_locus() if record else None
        if locus is not None:
            system = as_locus(locus)
        naming = record.naming if record else Naming()
        if columns or magnitudes:
            naming = Naming(columns, magnitudes)
        relation = _relation_for(relation, system, _has_y(table, record, naming))
        dust = None
        if deredden is not None:
            coefficients = extinction_vector(
                relation.bands, (system or as_locus("sdss")).extinction
            )
            dust = np.outer(read_reddening(table, deredden, naming.columns), coefficients)
        arcmin = u.Quantity(radius, u.arcmin).value
        galaxies = read_galaxies(table, center, arcmin, relation, naming, dust)
        if len(galaxies.rows) < _FEWEST_GALAXIES:
            raise TooFewStarsError(
                f"Too few galaxies: {len(galaxies.rows)} near the centre have good colours, "
                f"and {_FEWEST_GALAXIES} are needed. Check the centre, or go deeper."
            )
    limit = redshift_limit(galaxies, relation)
    galaxies = _brightest(
        replace(galaxies, has_zeropoint=galaxies.has_zeropoint and use_magnitudes)
    )

    first = _measure(galaxies, relation, np.ones(len(galaxies.rows), bool), method, len(table))
    first = _with_range(replace(first, z_limit=limit))
    rest = first.membership[galaxies.rows] < 0.2
    if np.isfinite(first.z) and rest.sum() >= _FEWEST_GALAXIES:
        second = _measure(galaxies, relation, rest, method, len(table))
        if abs(second.z - first.z) > _DISTINCT:
            first = replace(first, second=second)
    inherited = [
        Finding.of(Code.CALIBRATION, problem) for problem in (record.problems if record else ())
    ]
    result = replace(first, problems=(*first.problems, *inherited))
    if result.problems:
        message = "The redshift is unreliable. " + " ".join(result.problems)
        warnings.warn(message, UnreliableFitWarning, stacklevel=2)
    return result


def _has_y(table: Table, record: Record | None, naming: Naming) -> bool:
    if record is not None:
        return "y" in record.bands
    try:
        # A column y beside x is a position.
        return "y_err" in naming.read(table[:50], tuple("grizy")).taken
    except InputError:
        return "z_y_err" in table.colnames


def _with_range(found: ClusterRedshift) -> ClusterRedshift:
    """Say if a clump of red galaxies lies beyond the relation, or if the data are too shallow to see one."""
    relation, top = found.relation, found.relation.redshifts[-1]
    with suppress(InputError):
        wide = built_in(relation.system, "y" in relation.bands, np.inf)
        if wide.bands == relation.bands and np.any(beyond := wide.redshifts > top + _EDGE):
            arrays = {
                name: getattr(wide, name)[beyond]
                for name in ("redshifts", "magnitude", "colors", "slopes", "scatter")
            }
            far = scan(
                found.galaxies,
                replace(wide, meta={"reference_band": relation.reference_band}, **arrays),
                np.ones(len(found.galaxies.rows), bool),
            )
            if far.log_likelihood.max() > max(THRESHOLD, found.significance):
                detail = (
                    f"a clump of red galaxies lies beyond the relation's range, which ends at z = {top:.2f}; it may be near "
                    f"z = {far.redshifts[far.log_likelihood.argmax()]:.1f}. Use a relation that reaches farther, or infrared bands."
                )
                return replace(found, problems=(Finding.of(Code.EDGE_OF_RELATION, detail),))
    if np.isnan(found.z_likelihood) and np.isfinite(found.z_limit):
        return replace(
            found,
            problems=(
                Finding.restore(f"{found.problems[0]} These data reach z = {found.z_limit:.2f}."),
            ),
        )
    return found


def _brightest(galaxies: Galaxies) -> Galaxies:
    keep = np.sort(np.argsort(galaxies.magnitude)[:_MOST_GALAXIES])
    names = ("rows", "distance", "magnitude", "colors", "errors")
    return replace(galaxies, **{name: getattr(galaxies, name)[keep] for name in names})


def _moments(result: Scan, near: float) -> tuple[float, float]:
    """Give the mean and spread of the likelihood's peak around a redshift."""
    inside = np.abs(result.redshifts - near) < _DISTINCT
    redshifts, weight = result.redshifts[inside], result.probability[inside] + 1e-300
    mean = np.average(redshifts, weights=weight)
    return float(mean), float(np.sqrt(np.average((redshifts - mean) ** 2, weights=weight)))


def _measure(
    galaxies: Galaxies, relation: RedSequence, used: np.ndarray, method: str, n_rows: int
) -> ClusterRedshift:
    result = scan(galaxies, relation, used)
    best = int(result.log_likelihood.argmax())
    significance, peak = float(result.log_likelihood[best]), result.redshifts[best]
    membership, problems = np.zeros(n_rows), []
    if significance < THRESHOLD:
        problem = Finding.of(
            Code.NO_RED_SEQUENCE,
            f"the best, at z = {peak:.2f}, has a log likelihood of "
            f"{significance:.1f}, and {THRESHOLD:g} is needed. Check the centre, or go deeper.",
        )
        unknown = (np.nan, np.nan, np.nan, np.nan)
        none = np.zeros(0, int)
        return ClusterRedshift(
            *unknown, significance, none, membership, (problem,), galaxies, result, relation
        )

    # Fainter members help to find a cluster, but their colours lean on the relation's slope.
    order = np.argsort(galaxies.magnitude)
    used = used.copy()
    used[order[np.cumsum(result.membership[best, order]) > _MEASURED_MEMBERS]] = False
    bright = scan(galaxies, relation, used)
    likely, spread = _moments(bright, peak)
    shared = galaxies.shared + np.diag(relation.errors_at(np.array([likely]))[0] ** 2)
    if shared.any():
        likely, spread = _allow_for_calibration(
            replace(galaxies, shared=shared), relation, bright, likely, spread
        )
    paper, paper_spread = _paper_estimate(
        galaxies, relation, result.membership[best], result.below_central[best], likely
    )
    z, spread = (likely, spread) if method == "likelihood" else (paper, paper_spread)
    error = float(np.hypot(spread, _FLOOR * (1 + z)))
    elsewhere = result.probability * (np.abs(result.redshifts - likely) > max(4 * error, _DISTINCT))
    rival = int(elsewhere.argmax())
    # A rival made of other galaxies is a second system, and no doubt about this one.
    is_shared = (
        np.minimum(*result.membership[[best, rival]]).sum() > 0.3 * result.membership[best].sum()
    )
    if elsewhere.sum() > _RIVAL_SHARE * result.probability.sum() and (
        is_shared or significance < 2 * THRESHOLD
    ):
        detail = f"the probability has another peak, at z = {result.redshifts[rival]:.2f}. Go deeper, or add a band."
        problems.append(Finding.of(Code.SECOND_OPTIMUM, detail))
    low, high = relation.redshifts[[0, -1]]
    if not low + _EDGE < z < high - _EDGE:
        problems.append(
            Finding.of(
                Code.EDGE_OF_RELATION,
                f"it holds for {low:.2f} < z < {high:.2f}, and the true redshift "
                "may lie beyond. Use a relation that reaches farther.",
            )
        )
    membership[galaxies.rows] = result.membership[best]
    members = np.flatnonzero(membership > 0.5)
    members.flags.writeable = membership.flags.writeable = False
    return ClusterRedshift(
        z,
        error,
        likely,
        paper,
        significance,
        members,
        membership,
        tuple(problems),
        galaxies,
        result,
        relation,
    )


def _allow_for_calibration(
    galaxies: Galaxies, relation: RedSequence, result: Scan, z: float, spread: float
) -> tuple[float, float]:
    """Reweigh the colours, since an error of calibration moves all members alike."""
    row, here = np.abs(result.redshifts - z).argmin(), np.array([z])
    below = np.maximum(result.below_central[row], -0.5)[:, None]
    offsets = galaxies.colors - relation.at("colors", here) - relation.at("slopes", here) * below
    variance = galaxies.errors**2 + relation.at("scatter", here) ** 2
    # Student-t weights, as in the scan: a plain mean would follow the bluer field galaxies.
    tails = (NU + offsets.shape[1]) / (NU + np.sum(offsets**2 / variance, axis=1))
    weight = (result.membership[row] * tails)[:, None] / variance
    slope = np.diff(relation.at("colors", z + np.array([-0.02, 0.02])), axis=0)[0] / 0.04
    pull = np.linalg.solve(np.diag(1 / weight.sum(axis=0)) + galaxies.shared, slope)
    step = pull @ np.average(offsets, axis=0, weights=weight) / (pull @ slope)
    return float(z + np.clip(step, -0.03, 0.03)), max(spread, float((pull @ slope) ** -0.5))


def _paper_estimate(
    galaxies: Galaxies,
    relation: RedSequence,
    membership: np.ndarray,
    below_central: np.ndarray,
    near: float,
) -> tuple[float, float]:
    """Read the weighted mean g-i of the ten brightest members against the relation."""
    rows = np.flatnonzero(
        (membership > 0.5) & (galaxies.errors[:, :2] < NO_INFORMATION).all(axis=1)
    )
    rows = rows[np.argsort(galaxies.magnitude[rows])][:10]
    if len(rows) < 2:
        return np.nan, np.nan
    below = galaxies.magnitude[rows] - galaxies.magnitude[rows[0]]
    rows = rows[below <= max(2, below[1])]
    color = galaxies.colors[rows, :2].sum(axis=1)
    weight = 1 / (np.sum(galaxies.errors[rows, :2] ** 2, axis=1) + 0.05**2)
    tilted = relation.colors + relation.slopes * np.average(below_central[rows], weights=weight)
    curve = np.maximum.accumulate(tilted[:, :2].sum(axis=1))
    slope = max(
        float(np.interp(near, relation.redshifts, np.gradient(curve, relation.redshifts))), 0.5
    )
    z = np.interp(np.average(color, weights=weight), curve, relation.redshifts)
    return float(z), float(
        np.sqrt(np.var(color, ddof=1) / len(rows) + galaxies.shared[:2, :2].sum()) / slope
    )


def _relation_for(
    given: RedSequence | PathLike | None, system: StellarLocus | None, has_y: bool
) -> RedSequence:
    """Give the red sequence on the system of the colours."""
    name = None if system is None else system.meta.get("system", system.name)
    if given is None:
        return RedSequence.default(name or "sdss", with_y=has_y)
    relation = given if isinstance(given, RedSequence) else RedSequence.read(given)
    if name not in (None, relation.system):
        raise InputError(
            f"The colours are on the {name} system, and the red sequence on {relation.system}. "
            "Stars' conversions do not hold for galaxies: fit a relation on this system with "
            "RedSequence.fit, and pass it with --relation (relation=...)."
        )
    return relation
