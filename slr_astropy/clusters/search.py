"""The likelihood of a red sequence at each redshift, against the field's own galaxies.

Galaxies are a Poisson process: a smooth field, plus a cluster with a radial profile, a luminosity
function and red-sequence colours, whose richness is fitted at each redshift.
"""

from dataclasses import dataclass

import numpy as np

from ..columns.bands import colors_to_magnitudes
from .galaxies import NO_INFORMATION, Galaxies
from .relation import RedSequence

#: The step between trial redshifts.
_STEP = 0.004
#: A cluster's core radius, in Mpc.
_CORE_MPC = 0.15
#: How far a typical central outshines the knee of the luminosity function, in mag.
_CENTRAL_EXCESS = 1.4
#: The three brightest members are on average this much fainter than a central, in mag.
_TOP_THREE_GAP = 0.5
#: The field's counts rise by this much in the logarithm per magnitude.
_COUNT_SLOPE = 0.8
#: The field's colours, as mean and scatter of g-r, r-i, i-z and z-y.
_FIELD_COLORS = np.array([[1.05, 0.5, 0.3, 0.1], [0.45, 0.24, 0.17, 0.1]])
#: The outskirts are all but this share of the galaxies; their colours are smoothed by the next of those widths.
_INNER_SHARE = 0.5
_KERNEL_SHARE = 0.3
#: The field's red galaxies are smooth over this much redshift. Beforehand it has this many others.
_FIELD_SPREAD = 0.06
_PLAIN_GALAXIES = 10.0
#: The field and the cluster are fitted in turn this many times.
_PASSES = 3
NU = 6.0
#: The correlation of a member's intrinsic offsets in different colours, through metallicity.
_CORRELATION = 0.3


@dataclass(frozen=True)
class Scan:
    """The evidence at each trial redshift."""

    redshifts: np.ndarray
    #: Against there being no cluster.
    log_likelihood: np.ndarray
    #: Shape (redshifts, galaxies).
    membership: np.ndarray
    #: The galaxies' magnitudes less a typical central's.
    below_central: np.ndarray

    @property
    def probability(self) -> np.ndarray:
        """The probability per unit redshift, if there is one cluster."""
        odds = np.exp(self.log_likelihood - self.log_likelihood.max())
        return odds / odds.sum() / _STEP


def _student(distance: np.ndarray, log_determinant: np.ndarray, size: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * log_determinant - (NU + size) / 2 * np.log1p(distance / NU))


def _arcmin_per_mpc(redshifts: np.ndarray) -> np.ndarray:
    """Give the scale in a flat universe with H0 = 70 and Ωm = 0.3."""
    steps = redshifts[:, None] * (np.arange(20) + 0.5) / 20
    comoving = 4283 * redshifts * np.mean((0.3 * (1 + steps) ** 3 + 0.7) ** -0.5, axis=1)
    return 3437.75 * (1 + redshifts) / comoving


def _field_density(galaxies: Galaxies, used: np.ndarray) -> np.ndarray:
    """Give the field's density in colour at each galaxy: a broad prior, and its own outskirts.

    Of the outskirts, the galaxies of about its brightness count most.
    """
    colors, variance = galaxies.colors, galaxies.errors**2
    size = np.sum(galaxies.errors < NO_INFORMATION, axis=1)
    mean, width = _FIELD_COLORS[
        :, np.minimum(np.arange(colors.shape[1]), _FIELD_COLORS.shape[1] - 1)
    ]
    total = width**2 + variance
    broad = _student(np.sum((colors - mean) ** 2 / total, axis=1), np.log(total).sum(axis=1), size)
    outer = np.flatnonzero(
        used & (galaxies.distance > np.quantile(galaxies.distance, _INNER_SHARE))
    )
    # A colour that one of the outskirts lacks may be any that the field has.
    lacks = galaxies.errors[outer] >= NO_INFORMATION
    total = variance[:, None] + np.where(lacks, width, _KERNEL_SHARE * width) ** 2
    distance = np.sum((colors[:, None] - np.where(lacks, mean, colors[outer])) ** 2 / total, axis=2)
    weight = np.exp(-0.5 * (galaxies.magnitude[:, None] - galaxies.magnitude[outer]) ** 2) + 0.05
    weight[outer, np.arange(len(outer))] = 0
    count = weight.sum(axis=1) + 1e-9
    outskirts = (
        np.sum(weight * _student(distance, np.log(total).sum(axis=2), size[:, None]), axis=1)
        / count
    )
    trust = 0.75 * count / (count + 10)
    return (1 - trust) * broad + trust * outskirts


def scan(galaxies: Galaxies, relation: RedSequence, used: np.ndarray) -> Scan:
    """Scan the redshifts with the galaxies ``used``."""
    redshifts = np.arange(relation.redshifts[0], relation.redshifts[-1] + 1e-9, _STEP)
    magnitude, distance = galaxies.magnitude, galaxies.distance
    size = np.sum(galaxies.errors < NO_INFORMATION, axis=1)
    scatter, slopes = relation.at("scatter", redshifts), relation.at("slopes", redshifts)
    identity = np.eye(scatter.shape[1])
    width = scatter[:, :, None] * scatter[:, None] * (_CORRELATION + (1 - _CORRELATION) * identity)
    covariance = width[:, None] + identity * galaxies.errors[:, :, None] ** 2
    # Adjacent colours share a band, which holds at most half the variance of the better one.
    better = np.minimum(galaxies.errors[:, 1:], galaxies.errors[:, :-1])
    shared = np.where(better < NO_INFORMATION, -0.4 * better**2, 0)
    for index, values in enumerate(shared.T):
        covariance[..., index, index + 1] += values
        covariance[..., index + 1, index] += values
    precision, log_determinant = np.linalg.inv(covariance), np.linalg.slogdet(covariance)[1]
    ridge = relation.at("colors", redshifts)[:, None]

    def color_density(below: np.ndarray) -> np.ndarray:
        offsets = galaxies.colors - ridge - slopes[:, None] * below[..., None]
        return _student(
            np.einsum("zna,znab,znb->zn", offsets, precision, offsets), log_determinant, size
        )

    core = _CORE_MPC * _arcmin_per_mpc(redshifts)[:, None]
    profile = 1 / (1 + (distance / core) ** 2)
    # Normalised over the sky that the table covers, which the field's galaxies trace.
    rings = np.sqrt((np.arange(200) + 0.5) / 200) * distance.max()
    profile /= np.mean(1 / (1 + (rings / core) ** 2), axis=1, keepdims=True)
    field = _field_density(galaxies, used)

    if galaxies.has_zeropoint:
        central = relation.at("magnitude", redshifts)
    else:
        central = _typical_central(
            magnitude, color_density(np.ones(profile.shape)) / field * profile * used
        )
    below = magnitude - central[:, None]
    ratio = (
        color_density(np.maximum(below, -0.5))
        / field
        * _luminosity_ratio(below, magnitude, central, used)
    )
    weight = 1.0 * (used & (distance > np.quantile(distance, _INNER_SHARE)))
    for _ in range(_PASSES):
        odds = ratio * profile * used / _with_red_galaxies(ratio, redshifts, weight)
        log_likelihood, membership = _fit_richness(odds, used)
        # The members of the best cluster so far are no part of the field.
        weight = used * (1 - membership[log_likelihood.argmax()])
    return Scan(redshifts, log_likelihood, membership, below)


def _fit_richness(odds: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the log likelihood at each redshift, and the memberships, from cluster over field densities.

    Newton's method finds the cluster's share of the galaxies; the field has the rest.
    """
    count, share = used.sum(), np.full((len(odds), 1), 0.1)
    for _ in range(20):
        slope = (odds - 1) / (1 + share * (odds - 1)) * used
        step = slope.sum(axis=1, keepdims=True) / (np.sum(slope**2, axis=1, keepdims=True) + 1e-9)
        share = np.clip(share + step, share / 4, np.minimum(4 * share + 0.2 / count, 0.9))
    total = 1 + share * (odds - 1)
    return np.sum(np.log(total) * used, axis=1), share * odds / total


def _with_red_galaxies(ratio: np.ndarray, redshifts: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Give the factor by which the field's density grows, once it has red galaxies of its own.

    Those are spread evenly over the sky and widely in redshift, and each galaxy counts by its ``weight``.
    ``ratio`` is the density of a red sequence over the field's, with shape (redshifts, galaxies).
    """
    middles = np.arange(redshifts[0], redshifts[-1] + _FIELD_SPREAD, _FIELD_SPREAD)
    windows = np.exp(-0.5 * ((redshifts - middles[:, None]) / _FIELD_SPREAD) ** 2)
    parts = np.vstack(
        [np.ones(ratio.shape[1]), windows @ ratio / windows.sum(axis=1, keepdims=True)]
    )
    shares = np.append(0.8, np.full(len(middles), 0.2 / len(middles)))
    for _ in range(15):
        counts = shares * (parts @ (weight / (shares @ parts)))
        counts[0] += _PLAIN_GALAXIES
        shares = counts / counts.sum()
    return shares @ parts


def _typical_central(magnitude: np.ndarray, odds: np.ndarray) -> np.ndarray:
    """With no zeropoint, judge a typical central from the three brightest likely members."""
    order = np.argsort(magnitude)
    expected = np.cumsum(odds[:, order] / (odds[:, order] + 20), axis=1)
    ranked = [
        np.argmax(expected >= np.minimum(n, expected[:, -1:]), axis=1) for n in (0.7, 1.7, 2.7)
    ]
    return np.mean(magnitude[order][ranked], axis=0) - _TOP_THREE_GAP


def _luminosity_ratio(
    below: np.ndarray, magnitude: np.ndarray, central: np.ndarray, used: np.ndarray
) -> np.ndarray:
    """Give the cluster's distribution of magnitudes over the field's, down to the table's depth."""

    def cluster(offset: np.ndarray) -> np.ndarray:
        # A flat Schechter function, with a bright tail for the central.
        satellites = np.exp(-(10 ** np.minimum(-0.4 * (offset - _CENTRAL_EXCESS), 3)))
        return satellites + 0.08 * np.exp(-0.5 * (offset / 0.6) ** 2) + 1e-3

    limit = np.percentile(magnitude[used], 75)
    grid = np.linspace(limit - 9, limit + 0.5, 96)
    field_total = np.exp(_COUNT_SLOPE * np.minimum(grid - limit, 0)).sum() + 0.01 * len(grid)
    field = (np.exp(_COUNT_SLOPE * np.minimum(magnitude - limit, 0)) + 0.01) / field_total
    # Half of the field's counts are its own, since a catalogue may have been selected in any way.
    near = np.exp(-0.5 * ((magnitude[:, None] - magnitude[used]) / 0.7) ** 2).mean(axis=1)
    field = (field + near * (grid[1] - grid[0]) / (0.7 * np.sqrt(2 * np.pi))) / 2
    return cluster(below) / cluster(grid - central[:, None]).sum(axis=1, keepdims=True) / field


def break_color(relation: RedSequence, z: float) -> int:
    """Give the place of the colour that holds the 4000 Å break at a redshift."""
    holds_from = {"r": 0.37, "i": 0.75, "z": 1.15}
    return sum(z > holds_from.get(band, np.inf) for band in relation.bands[1:-1])


def redshift_limit(galaxies: Galaxies, relation: RedSequence) -> float:
    """Give the highest redshift at which the data reach the knee of a cluster's luminosity function.

    That galaxy must be no fainter than the catalogue's, and have its break measured to 0.2 mag.
    """
    if np.isnan(galaxies.rough_zeropoint):
        return np.nan
    place, magnitude = (
        relation.bands.index(relation.reference_band),
        galaxies.magnitude + galaxies.rough_zeropoint,
    )

    def bluer_bands(colors: np.ndarray, magnitudes: np.ndarray) -> np.ndarray:
        bands = colors_to_magnitudes(colors)
        return (bands + (magnitudes - bands[:, place])[:, None])[:, :-1]

    is_seen = (galaxies.errors < NO_INFORMATION) & (magnitude >= np.median(magnitude))[:, None]
    limits = bluer_bands(galaxies.colors, magnitude) + 2.5 * np.log10(
        0.2 / np.maximum(galaxies.errors, 1e-3)
    )
    depths = np.ma.median(np.ma.array(limits, mask=~is_seen), axis=0).filled(-np.inf)
    knee = relation.magnitude + _CENTRAL_EXCESS
    breaks = [break_color(relation, z) for z in relation.redshifts]
    is_reached = bluer_bands(relation.colors, knee)[np.arange(len(knee)), breaks] < depths[breaks]
    return float(
        np.max(relation.redshifts[is_reached & (knee < np.quantile(magnitude, 0.95))], initial=0)
    )
