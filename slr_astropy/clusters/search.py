"""The likelihood of a red sequence at each redshift, against the field's own galaxies.

Galaxies are a Poisson process: a smooth field, plus a cluster with a radial profile, a luminosity
function and red-sequence colours, whose richness is fitted at each redshift.
"""

from dataclasses import dataclass

import numpy as np

from .galaxies import NO_INFORMATION, Galaxies
from .relation import RedSequence

#: A cluster's core radius, in Mpc.
_CORE_MPC = 0.15
#: How far a typical central outshines the knee of the luminosity function, in mag.
_CENTRAL_EXCESS = 1.4
#: The three brightest members are on average this much fainter than a central, in mag.
_TOP_THREE_GAP = 0.5
#: The field's counts rise by this much in the logarithm per magnitude.
_COUNT_SLOPE = 0.8
#: The field's colours, as mean and scatter of the first colour and of the others.
_FIELD_COLORS = np.array([[1.05, 0.45, 0.3], [0.45, 0.22, 0.2]])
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


def _student(distance: np.ndarray, log_determinant: np.ndarray, size: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * log_determinant - (NU + size) / 2 * np.log1p(distance / NU))


def _arcmin_per_mpc(redshifts: np.ndarray) -> np.ndarray:
    """Give the scale in a flat universe with H0 = 70 and Ωm = 0.3."""
    steps = redshifts[:, None] * (np.arange(20) + 0.5) / 20
    comoving = 4283 * redshifts * np.mean((0.3 * (1 + steps) ** 3 + 0.7) ** -0.5, axis=1)
    return 3437.75 * (1 + redshifts) / comoving


def _field_density(galaxies: Galaxies, used: np.ndarray) -> np.ndarray:
    """Give the field's density in colour at each galaxy: half a broad prior, half its own outskirts."""
    colors, variance = galaxies.colors, galaxies.errors**2
    size = np.sum(galaxies.errors < NO_INFORMATION, axis=1)
    mean, width = (np.append(row, [row[-1]] * 9)[: colors.shape[1]] for row in _FIELD_COLORS)
    total = width**2 + variance
    broad = _student(np.sum((colors - mean) ** 2 / total, axis=1), np.log(total).sum(axis=1), size)
    outer = np.flatnonzero(
        used & (galaxies.distance > np.median(galaxies.distance)) & (size == colors.shape[1])
    )[:1000]
    total = variance[:, None] + (0.3 * width) ** 2
    distance = np.sum((colors[:, None] - colors[outer]) ** 2 / total, axis=2)
    kernel = _student(distance, np.log(total).sum(axis=2), size[:, None])
    kernel[outer, np.arange(len(outer))] = 0
    outskirts = kernel.sum(axis=1) / max(len(outer), 1)
    trust = 0.6 * len(outer) / (len(outer) + 30)
    return (1 - trust) * broad + trust * outskirts


def scan(galaxies: Galaxies, relation: RedSequence, used: np.ndarray) -> Scan:
    """Scan the redshifts with the galaxies ``used``."""
    redshifts = np.arange(relation.redshifts[0], relation.redshifts[-1] + 1e-9, 0.002)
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
        profile
        * color_density(np.maximum(below, -0.5))
        / field
        * _luminosity_ratio(below, magnitude, central, used)
        * used
    )

    # Newton's method on the richness; the field's own number is fitted along with it.
    count, share = used.sum(), np.full((len(redshifts), 1), 0.1)
    for _ in range(30):
        slope = (ratio - 1) / (1 + share * (ratio - 1)) * used
        step = slope.sum(axis=1, keepdims=True) / (np.sum(slope**2, axis=1, keepdims=True) + 1e-9)
        share = np.clip(share + step, share / 4, np.minimum(4 * share + 0.2 / count, 0.9))
    total = 1 + share * (ratio - 1)
    return Scan(redshifts, np.sum(np.log(total) * used, axis=1), share * ratio / total, below)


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
    return cluster(below) / cluster(grid - central[:, None]).sum(axis=1, keepdims=True) / field
