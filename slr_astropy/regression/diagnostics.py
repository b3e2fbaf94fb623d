"""How the stars lie about the fitted locus."""

from dataclasses import dataclass

import numpy as np

from .likelihood import Posterior
from .mixture import add_noise, invert

#: A star pins the solution if the locus there is this far from the direction of sliding.
_PINNING_ANGLE = np.radians(18)
_NODES_PER_BIN = 3
_FEWEST_PER_BIN = 4
#: A locus has a kink if it turns by this much.
_KINK_ANGLE = np.radians(25)
#: A blob is clear of the kink this many blobs away.
_CLEAR_OF_KINK = 3


@dataclass(frozen=True)
class Diagnostics:
    """Measures of a fit's quality; lengths are in mag."""

    #: Each star's offset across the locus, in each colour, and its length.
    offsets: np.ndarray
    residuals: np.ndarray
    inlier: np.ndarray
    #: The distance that holds 68% of the stars: overall, and on each side of the kink.
    scatter: float
    widths: dict[str, float]
    #: The stars that stop the solution from sliding along the locus.
    n_pinning: int
    #: Whether the locus bends enough in these bands for any star to do so.
    has_kink: bool
    #: The rms distance of the stars' ridge from the locus, beyond noise, and its significance.
    shape_error: float
    shape_sigma: float
    #: The scatter per band that even tripled errors leave unexplained in the best stars.
    excess_scatter: float


def diagnose(posterior: Posterior, solution: np.ndarray) -> Diagnostics:
    """Measure the residuals about one solution, which need not be the likelihood's own."""
    problem, mixture = posterior.problem, posterior.mixture
    nodes, peak = problem.place(solution), posterior.peaks[0]
    at_peak = np.abs(solution - peak.solution).max() < 0.005
    state = peak.derivatives if at_peak else mixture.derivatives(solution)
    nearest, inlier = state.nearest, state.membership > 0.5
    blocks = [slice(start, start + 65536) for start in range(0, len(nearest), 65536)]
    offsets = np.vstack([_offsets(posterior, solution, nearest[rows], rows) for rows in blocks])
    residuals = np.linalg.norm(offsets, axis=1)

    turning = np.sum(nodes.tangent[:-4] * nodes.tangent[4:], axis=1)
    # With u, the locus also hooks at its blue end, where there are too few stars to matter.
    turning[: len(turning) // 5] = 1
    kink = turning.argmin() + 2 if len(turning) else len(nodes.mean)
    red = nearest > kink
    widths = {"blue": _width(residuals[inlier & ~red]), "red": _width(residuals[inlier & red])}

    # Only a star seen in every band has the full locus's direction.
    complete = np.isfinite(problem.errors).all(axis=1)
    if problem.errors.shape[1] > 4 or np.sum(inlier & complete) < 0.5 * inlier.sum():
        complete = np.isfinite(problem.errors[:, :3]).all(axis=1) | (problem.n_free == 1)
    units = problem.directions / np.linalg.norm(problem.directions, axis=0)
    along = nodes.tangent[nearest[inlier & complete]] @ units
    sliding = np.linalg.eigh(along.T @ along)[1][:, -1]
    n_pinning = int(np.sum(np.abs(along @ sliding) < np.cos(_PINNING_ANGLE)))
    has_kink = bool(len(turning)) and turning.min() < np.cos(_KINK_ANGLE)
    if has_kink and problem.n_free == nodes.mean.shape[1]:
        # Red stars alone can straddle the bend, but cannot reach far down the blue branch.
        n_pinning = min(
            n_pinning, int(np.sum(inlier & complete & (nearest <= kink - _CLEAR_OF_KINK)))
        )

    quartile = np.isfinite(problem.errors).sum() // 4
    best_errors = np.partition(problem.errors, quartile, axis=None)[quartile]
    fitted = (posterior.noise.scale * best_errors) ** 2 + posterior.noise.floor**2
    excess = float(np.sqrt(max(fitted - (3 * best_errors) ** 2, 0)))
    near = state.membership > 0.1
    shape = _shape_error(offsets[near], nearest[near] // _NODES_PER_BIN)
    return Diagnostics(
        offsets,
        residuals,
        inlier,
        _width(residuals[inlier]),
        widths,
        n_pinning,
        bool(has_kink),
        *shape,
        excess,
    )


def _offsets(
    posterior: Posterior, solution: np.ndarray, nearest: np.ndarray, rows: slice
) -> np.ndarray:
    """Give stars' offsets across the locus, in the colours that they have."""
    nodes = posterior.problem.place(solution)
    missing = np.isnan(posterior.problem.errors[rows])
    features = posterior.mixture.features
    offset = posterior.mixture.colors[rows] - nodes.expected(
        nearest, None if features is None else features[rows]
    )
    tangent = nodes.tangent[nearest]
    seen, seen_tangent = offset.copy(), tangent.copy()
    if len(gaps := np.flatnonzero(missing.any(axis=1))):
        # This metric is Euclidean, but blind to a missing band.
        width = np.eye(offset.shape[1])[..., None]
        metric = np.array(invert(add_noise(width, 1e4 * missing[gaps].T))[0])
        for part in (seen, seen_tangent):
            part[gaps] = np.einsum("abn,nb->na", metric, part[gaps])
    slide = np.sum(seen * tangent, axis=1) / (np.sum(seen_tangent * tangent, axis=1) + 1e-9)
    # Past the ends of the locus, distance along it counts too.
    return seen - np.clip(slide, -0.15, 0.15)[:, None] * seen_tangent


def _width(residuals: np.ndarray) -> float:
    if len(residuals) < 3:
        return np.nan
    place = int(0.68 * len(residuals))
    return float(np.partition(residuals, place)[place])


def _shape_error(offsets: np.ndarray, bins: np.ndarray) -> tuple[float, float]:
    """Compare the median offset in stretches of the locus with what noise would give."""
    squares, noises, weights = [], [], []
    for label in np.flatnonzero(np.bincount(bins, minlength=1) >= _FEWEST_PER_BIN):
        ordered = np.sort(offsets[bins == label], axis=0)
        count = len(ordered)
        median = (ordered[count // 2] + ordered[(count - 1) // 2]) / 2
        sigma = (ordered[count - 1 - count // 6] - ordered[count // 6]) / 2
        squares.append(median @ median)
        noises.append(np.pi / 2 * (sigma @ sigma) / count)
        # No stretch may count as better known than the locus itself is.
        weights.append(1 / (noises[-1] + 0.008**2) ** 2)
    if len(squares) < 2:
        return 0.0, 0.0
    weight, noise = np.array(weights) / np.sum(weights), np.array(noises)
    excess = weight @ (np.array(squares) - noise)
    spread = np.sqrt(2 * np.sum((weight * noise) ** 2))
    return float(np.sqrt(max(excess, 0))), float(excess / max(spread, 1e-12))
