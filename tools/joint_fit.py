"""Fit the loci of all systems, and the model of the population, to all real fields together.

A star's dereddened magnitudes are its system's synthetic locus, plus splines along the locus: one
correction of the spectra that all systems share, one of the system's own, one for each feature of
the population, and one of its field. All have Gaussian priors, so that once each star's place on
the locus is drawn, the fit is linear. The two steps alternate.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.linalg import block_diag
from scipy.optimize import minimize
from scipy.special import log_softmax
from systems import SYSTEMS, RealField

from slr_astropy import StellarLocus, StellarLocusRegression
from slr_astropy.columns.bands import colors_to_magnitudes
from slr_astropy.columns.magnitudes import read_photometry
from slr_astropy.locus.population import (
    N_FEATURES,
    between_knots,
    direction_features,
    r_weights,
    star_features,
)
from slr_astropy.regression.likelihood import filled_magnitudes, median_colors
from slr_astropy.regression.noise import beyond_depth, fill_unknown_errors

#: The wavelengths, in Å, between which the shared corrections are linear: about u g r i z y J.
KNOTS = np.array([3550.0, 4700, 6180, 7490, 8930, 9800, 12400])
_SPLINES, _DENSITY_SPLINES = 16, 22
_ROUNDS, _MOST_STARS, _LEAST_SNR = 5, 1500, 7
#: Each star stands at these quantiles of its likely places along the locus.
_QUANTILES = np.array([0.25, 0.75])
#: For the density, no field counts as more than this many stars.
_FIELD_WEIGHT = 300
_NU = 6.0


class Prior(NamedTuple):
    """How large a correction may be in a band, in mag: as a constant, and in its shape."""

    constant: float
    shape: float

    def covariance(self, wavelengths: np.ndarray) -> np.ndarray:
        """Give the covariance of its coefficients, ordered by spline and then by band."""
        apart = np.subtract.outer(np.arange(_SPLINES), np.arange(_SPLINES))
        along = self.constant**2 + self.shape**2 * (
            np.exp(-0.5 * (apart / 2.5) ** 2) + 0.05 * (apart == 0)
        )
        # Metallicity, and errors in filter curves, count three times as much in the ultraviolet.
        return np.kron(along, np.diag(np.where(wavelengths < 4000, 3.0, 1.0) ** 2))


_SHARED, _OWN, _FIELD = Prior(0.015, 0.02), Prior(0.012, 0.01), Prior(0.005, 0.004)
#: The Johnson-Cousins system is defined by its standard stars, and only roughly by any curves.
_OWN_VEGA = Prior(0.025, 0.012)
_BY_DEPTH, _BY_DIRECTION = Prior(0.008, 0.012), Prior(0.004, 0.006)
_FEATURES = [_BY_DEPTH, _BY_DEPTH, *[_BY_DIRECTION] * 4]


class JointFit(NamedTuple):
    """The fitted corrections, at each point of the locus."""

    #: Shape (points, knots), and (points, knots, features).
    shared: np.ndarray
    drift: np.ndarray
    #: By system, with shape (points, its bands).
    own: dict[str, np.ndarray]
    density: np.ndarray
    log_density: np.ndarray


def splines(points: int, size: int) -> np.ndarray:
    """Give cubic B-splines along the locus, with shape (points, size)."""
    knots = (np.arange(size + 4) - 3) / (size - 3)
    return BSpline.design_matrix(np.linspace(0, 1, points), knots, 3).toarray()


class Stars:
    """One field's usable stars, dereddened, with their latest places on the locus."""

    def __init__(self, real: RealField, locus: StellarLocus) -> None:
        self.real = real
        bands = [band for band in locus.bands[:-2] if band in real.table.colnames]
        self.columns = [locus.index(band) for band in bands]
        self.locus = locus.select(bands)
        own = read_photometry(real.table, bands)
        extinction = np.array([locus.extinction[band] for band in bands])
        errors = fill_unknown_errors(own.magnitudes, own.errors)
        optical = self.locus.wavelengths < 11000
        good = (errors * _LEAST_SNR < 1) & (
            (own.magnitudes > SYSTEMS[real.system].brightest) | ~optical
        )
        main = optical & (self.locus.wavelengths > 4000)
        if real.kind != "no truth":
            seen = np.where(good, own.magnitudes, np.nan)[:, main]
            reddened = -np.diff((self.locus.magnitudes + extinction * real.ebv)[:, main], axis=1)
            good[
                beyond_depth(seen, np.where(good, errors, np.nan)[:, main], reddened, 0.07),
                main.argmax(),
            ] = False
        rows = np.flatnonzero(good[:, main].sum(axis=1) >= 3)
        rows = rows[:: 1 + len(rows) // _MOST_STARS]
        magnitudes = np.where(
            good, own.magnitudes - np.outer(real.table["ebv"], extinction), np.nan
        )[rows]
        self.errors = np.where(good, errors, np.nan)[rows]
        self.magnitudes = filled_magnitudes(magnitudes, median_colors(magnitudes))
        r = self.magnitudes @ r_weights(self.locus.wavelengths)
        self.features = star_features(r, direction_features(*real.galactic))
        # A dust map is good to 0.01 mag and 15%, and less so where the stars lie among the dust.
        doubt = np.hypot(0.008, real.ebv * (0.3 if real.kind == "low latitude" else 0.15))
        offsets = np.outer(extinction, extinction) * doubt**2
        self.offset = np.zeros(len(bands))
        if real.kind == "no truth":
            offsets += np.eye(len(bands))
            fit = StellarLocusRegression(bands=bands, locus=replace(locus, meta={})).fit_quietly(
                real.table
            )
            self.offset = colors_to_magnitudes(fit.kappa.value) - extinction * real.ebv
        self.prior = _FIELD.covariance(self.locus.wavelengths) + np.kron(
            np.ones((_SPLINES, _SPLINES)), offsets
        )

    def _misses(
        self, curve: np.ndarray, places: np.ndarray, along: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give residuals, precisions and their log determinants, for stars at some places.

        ``curve`` is the locus for each feature, and ``along`` the variance along it, in steps.
        """
        every = np.column_stack([np.ones(len(self.features)), self.features])
        miss = self.magnitudes[:, None] - np.einsum("npbf,nf->npb", curve[places], every)
        variance = (
            np.nan_to_num(self.errors, nan=10.0)[:, None] ** 2
            + self.locus.jitter[places] ** 2
            + 0.006**2
        )
        # A star's own brightness is free, and its metallicity and temperature have a spread.
        tangent = np.gradient(curve[..., 0], axis=0)[places] * np.sqrt(along)
        freedom = np.stack([np.full(miss.shape, 100.0), self.locus.mode[places], tangent], axis=-1)
        scaled = freedom / variance[..., None]
        inner = np.eye(3) + np.swapaxes(freedom, -1, -2) @ scaled
        precision = np.eye(miss.shape[-1]) / variance[..., None] - scaled @ np.linalg.solve(
            inner, np.swapaxes(scaled, -1, -2)
        )
        miss -= np.sum(miss / variance, axis=-1, keepdims=True) / np.sum(
            1 / variance, axis=-1, keepdims=True
        )
        return miss, precision, np.log(variance).sum(axis=-1) + np.linalg.slogdet(inner)[1]

    def place(self, curve: np.ndarray, density: np.ndarray) -> None:
        """Draw each star's place on the locus, and give it a weight that is low for an outlier."""
        weight = 1 / (
            np.nan_to_num(self.errors, nan=10.0) ** 2
            + (0.03 + 0.1 * (self.locus.wavelengths < 4000)) ** 2
        )
        miss = self.magnitudes[:, None] - curve[..., 0]
        miss -= (
            np.sum(miss * weight[:, None], axis=2, keepdims=True)
            / weight.sum(axis=1)[:, None, None]
        )
        nearest = np.sum(miss**2 * weight[:, None], axis=2).argmin(axis=1)
        window = np.clip(nearest, 6, len(density) - 7)[:, None] + np.arange(-6, 7)
        miss, precision, log_determinant = self._misses(curve, window, 0.3)
        chi2 = np.einsum("npa,npab,npb->np", miss, precision, miss)
        size = np.isfinite(self.errors).sum(axis=1, keepdims=True) - 1
        log_odds = (
            np.log(density[window])
            - 0.5 * log_determinant
            - (_NU + size) / 2 * np.log1p(chi2 / _NU)
        )
        cumulative = np.cumsum(np.exp(log_softmax(log_odds, axis=1)), axis=1)
        picks = np.sum(cumulative[:, None] < _QUANTILES[:, None], axis=2)
        self.places, chi2 = np.take_along_axis(window, picks, 1), np.take_along_axis(chi2, picks, 1)
        self.inlier = chi2.min(axis=1) < 40
        self.weight = self.inlier[:, None] * (_NU + size) / (_NU + chi2) / len(_QUANTILES)

    def normal_equations(
        self, curve: np.ndarray, current: np.ndarray, basis: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give them for coefficients ordered by feature, spline and band, which are now ``current``."""
        # Only offsets across the locus count: along it, the points are merely labels.
        miss, precision, _ = self._misses(curve, self.places, 400.0)
        size = miss.shape[-1]
        precision = (precision * self.weight[..., None, None]).reshape(-1, size, size)
        every = np.column_stack([np.ones(len(self.features)), self.features])
        design = (every[:, None, :, None] * basis[self.places][:, :, None]).reshape(
            len(precision), -1
        )
        normal = np.empty((design.shape[1], size, design.shape[1], size))
        for a, b in itertools.combinations_with_replacement(range(size), 2):
            normal[:, a, :, b] = normal[:, b, :, a] = (design.T * precision[:, a, b]) @ design
        normal = normal.reshape(design.shape[1] * size, -1)
        pull = design.T @ np.einsum("nab,nb->na", precision, miss.reshape(-1, size))
        return normal, pull.ravel() + normal @ current


def fit_jointly(
    real_fields: Sequence[RealField],
    synthetic: Mapping[str, StellarLocus],
    loose: str | None = None,
) -> JointFit:
    """Fit the corrections to the synthetic loci of these fields' systems."""
    samples = [Stars(real, synthetic[real.system]) for real in real_fields]
    density = synthetic["sdss"].density
    basis = splines(len(density), _SPLINES)
    # 2MASS is the same whichever system it stands beside, so its bands have no own correction.
    optical = {
        name: synthetic[name].wavelengths[:-3]
        for name in sorted({real.system for real in real_fields})
    }
    priors = [prior.covariance(KNOTS) for prior in (_SHARED, *_FEATURES)] + [
        (_OWN_VEGA if name == loose else _OWN).covariance(wavelengths)
        for name, wavelengths in optical.items()
    ]
    starts = np.cumsum([0, *map(len, priors)])
    blocks = dict(zip(optical, map(slice, starts[1 + N_FEATURES :], starts[2 + N_FEATURES :])))
    maps = [_to_field(stars, blocks[stars.real.system], starts[-1]) for stars in samples]
    currents = [np.zeros(own.shape[0]) for own in maps]
    for stars, current in zip(samples, currents):
        current[: len(stars.prior)] = np.tile(stars.offset, _SPLINES)

    for _ in range(_ROUNDS):
        normal, pull, kept = block_diag(*map(np.linalg.inv, priors)), np.zeros(starts[-1]), []
        for stars, to_field, current in zip(samples, maps, currents):
            curve = np.einsum("ps,fsb->pbf", basis, current.reshape(1 + N_FEATURES, _SPLINES, -1))
            curve[..., 0] += stars.locus.magnitudes
            stars.place(curve, density)
            own_normal, own_pull = stars.normal_equations(curve, current, basis)
            # The field's own correction is summed over, and recovered below.
            size = len(stars.prior)
            inverse = np.linalg.inv(own_normal[:size, :size] + np.linalg.inv(stars.prior))
            kept.append((inverse @ own_pull[:size], inverse @ own_normal[:size]))
            normal += (
                to_field.T @ (to_field.T @ (own_normal - own_normal[:, :size] @ kept[-1][1])).T
            )
            pull += to_field.T @ (own_pull - own_normal[:, :size] @ kept[-1][0])
        solution = np.linalg.solve(normal, pull)
        currents = [to_field @ solution for to_field in maps]
        for current, (level, response) in zip(currents, kept):
            current[: len(level)] += level - response @ current

    curves = np.einsum(
        "ps,fsk->pkf",
        basis,
        solution[: starts[1 + N_FEATURES]].reshape(1 + N_FEATURES, _SPLINES, -1),
    )
    own = {name: basis @ solution[block].reshape(_SPLINES, -1) for name, block in blocks.items()}
    unselected = [s for s in samples if s.real.kind in ("ordinary", "low latitude")]
    return JointFit(curves[..., 0], curves[..., 1:], own, *_fit_density(unselected, density))


def _to_field(stars: Stars, own_block: slice, size: int) -> sparse.csr_array:
    """Give the map from all coefficients to those of one field's bands."""
    shared = sparse.kron(
        sparse.eye_array((1 + N_FEATURES) * _SPLINES), between_knots(KNOTS, stars.locus.wavelengths)
    )
    whole = sparse.lil_array((shared.shape[0], size))
    whole[:, : shared.shape[1]] = shared
    n_optical = (own_block.stop - own_block.start) // _SPLINES
    picks = np.eye(n_optical + 3, n_optical)[stars.columns]
    whole[: _SPLINES * len(picks), own_block] = np.kron(np.eye(_SPLINES), picks)
    return whole.tocsr()


def _fit_density(samples: Sequence[Stars], first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit the share of stars at each point, and its change with each feature, by likelihood."""
    basis = splines(len(first), _DENSITY_SPLINES)
    features = np.vstack([stars.features[stars.inlier] for stars in samples])
    features = np.column_stack([np.ones(len(features)), features])
    places = np.vstack([stars.places[stars.inlier] for stars in samples])
    counts = [stars.inlier.sum() for stars in samples]
    weight = np.repeat([min(1, _FIELD_WEIGHT / count) for count in counts], counts)
    seen = (features.T * weight) @ basis[places].mean(axis=1)
    # Each feature's effect is small and smooth unless the stars say otherwise.
    steps = np.diff(np.eye(_DENSITY_SPLINES), axis=0)
    stiffness = steps.T @ steps / 0.3**2 + np.eye(_DENSITY_SPLINES)

    def loss(flat: np.ndarray) -> tuple[float, np.ndarray]:
        coefficients = flat.reshape(seen.shape)
        logits = np.log(first) + features @ (coefficients @ basis.T)
        odds = np.exp(logits)
        total = odds.sum(axis=1)
        value = (
            weight @ np.log(total)
            - np.sum(seen * coefficients)
            + 0.5 * np.sum(coefficients @ stiffness * coefficients)
        )
        return value, (
            (features.T * weight / total) @ odds @ basis - seen + coefficients @ stiffness
        ).ravel()

    fitted = (
        basis
        @ minimize(loss, np.zeros(seen.size), jac=True, method="L-BFGS-B", options={"maxiter": 150})
        .x.reshape(seen.shape)
        .T
    )
    density = first * np.exp(fitted[:, 0])
    return density / density.sum(), fitted[:, 1:]
