"""Fit one passive spectrum to SDSS and DES galaxies with spectra, and see it through each system's filters.

The spectrum starts as a mix of stars. Real galaxies then bend it, at each rest wavelength and
redshift, and each survey's own photometry adds an offset in each band.

The DES magnitudes are dereddened already. Along the equator, E(B-V) falls by 0.05 between b = -32°
and -60°, and the galaxies' g-r changes by +0.009, where dust would change it by -0.05.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
from astropy.table import Table, vstack
from common import data_folder, write_data
from scipy.ndimage import gaussian_filter1d
from systems import SYSTEMS

from slr_astropy import RedSequence
from slr_astropy.clusters import relation
from slr_astropy.locus.population import between_knots
from slr_astropy.locus.synthetic import EDGES, WAVELENGTHS, bin_weights, read_curve, synthesize
from slr_astropy.support.robust import least_squares
from slr_astropy.support.stored import Stored

#: Beyond z = 1 the model serves only to tell that a cluster is out of range.
REDSHIFTS = np.arange(5, 141) / 100
_SDSS_RANGE = (0.05, 0.45)
_DES_RANGE = (0.05, 0.95)
#: The stars of the first spectrum, with each one's share of the light at 5500 Å.
_STARS = {"g0v": 0.2, "k0v": 0.5, "k4v": 0.25, "m3v": 0.05}
#: The rest wavelengths, in Å, at which it may bend, and at which that may change with redshift.
_KNOTS = np.geomspace(1700, 11000, 48)
_EVOLVING_KNOTS = np.geomspace(1700, 11000, 8)
#: The prior sizes, in mag, of a bend, of its change per unit redshift, and of a survey's offset.
_BEND = 0.12
_EVOLUTION = 0.25
_OFFSET = 0.02
#: What the filter curves and the systems' zeropoints leave, in mag.
_FLOOR = 0.012
#: Midway between the bands of u-g, g-r, r-i and i-z, in Å.
_COLOR_WAVELENGTHS = np.array([4080, 5380, 6790, 8180])


class Survey(NamedTuple):
    """One survey's own red sequence, with its colours at a central galaxy's magnitude."""

    system: str
    redshifts: np.ndarray
    colors: np.ndarray
    errors: np.ndarray


def passive(galaxies: Table, centrals: RedSequence) -> Table:
    """Keep the galaxies whose g-r is near the centrals', and whose u-r shows no young stars."""
    expected = centrals.at("colors", np.array(galaxies["z_spec"]))[:, 0]
    near = np.abs(galaxies["g"] - galaxies["r"] - expected + 0.03) < 0.15
    return galaxies[near & (galaxies["u"] - galaxies["r"] > 2.5) & (galaxies["z_spec"] > 0.03)]


def weights_of(data: Path, name: str) -> tuple[list[str], np.ndarray]:
    """Give those of grizy that a system has, and their bin weights."""
    bands = [band for band in "grizy" if band in SYSTEMS[name].filters]
    files = [SYSTEMS[name].filters[band] for band in bands]
    sources = [data / "filters" / file if file.endswith(".txt") else file for file in files]
    return bands, np.array([bin_weights(*read_curve(source, name), name) for source in sources])


def first_spectra(data: Path) -> np.ndarray:
    """Give the mix of stars in AB magnitudes, with shape (redshifts, bins)."""
    table = Table.read(data / "reference" / "pickles1998_dwarfs.fits")
    rest = np.array(table["wavelength"], float)
    flux = sum(
        share * np.array(table[name]) / np.interp(5500, rest, table[name])
        for name, share in _STARS.items()
    )
    # Old galaxies keep some ultraviolet light, which these stars lack.
    total = np.cumsum((np.maximum(flux, 0) + 0.02 * (rest < 3200)) * rest**2 * np.gradient(rest))
    edges = EDGES / (1 + REDSHIFTS[:, None])
    return -2.5 * np.log10(np.diff(np.interp(edges, rest, total)) / np.diff(edges) / 5500**2)


def bends() -> tuple[np.ndarray, np.ndarray]:
    """Give each parameter's change of the spectra, (redshifts, bins, parameters), and its prior size."""
    rest = WAVELENGTHS / (1 + REDSHIFTS[:, None])
    fixed, evolving = (
        np.array([between_knots(knots, row) for row in rest]) for knots in (_KNOTS, _EVOLVING_KNOTS)
    )
    broad = evolving * (np.minimum(REDSHIFTS, 1) - 0.4)[:, None, None]
    sizes = np.repeat(
        [_BEND, 3 * _BEND, _EVOLUTION], [len(_KNOTS), len(_EVOLVING_KNOTS), len(_EVOLVING_KNOTS)]
    )
    return np.dstack([fixed, evolving, broad]), sizes


def fit_spectra(data: Path, surveys: list[Survey]) -> np.ndarray:
    """Bend the first spectra to the surveys' colours, by Gauss-Newton steps."""
    first, (basis, sizes) = first_spectra(data), bends()
    counts = [survey.colors.shape[1] + 1 for survey in surveys]
    sizes, starts = (
        np.append(sizes, np.full(sum(counts), _OFFSET)),
        basis.shape[2] + np.cumsum([0, *counts]),
    )
    solution = np.zeros(len(sizes))
    for _ in range(5):
        spectra, designs, misses = first + basis @ solution[: starts[0]], [], []
        for survey, start, count in zip(surveys, starts, counts):
            rows, weights = (
                np.searchsorted(REDSHIFTS, survey.redshifts - 1e-6),
                weights_of(data, survey.system)[1],
            )
            light = 10 ** (-0.4 * spectra[rows, None]) * weights
            design = np.zeros((len(rows), count, len(sizes)))
            design[..., : starts[0]] = light / light.sum(axis=2, keepdims=True) @ basis[rows]
            design[..., start : start + count] = np.eye(count)
            model = synthesize(spectra[rows], weights) + solution[start : start + count]
            designs.append(
                (-np.diff(design, axis=1) / survey.errors[..., None]).reshape(-1, len(sizes))
            )
            misses.append(((survey.colors + np.diff(model)) / survey.errors).ravel())
        design, miss = np.vstack(designs), np.concatenate(misses)
        solution = least_squares(
            design, miss + design @ solution, np.ones(len(miss)), sizes**-2
        ).coefficients
    return first + basis @ solution[: starts[0]]


def smooth(values: np.ndarray, width: float) -> np.ndarray:
    """Smooth along the redshifts, by this many steps."""
    return gaussian_filter1d(values, width, axis=0, mode="nearest")


def central_magnitudes(folder: Path, nearby: RedSequence) -> np.ndarray:
    """Give a typical central galaxy's i: from SDSS nearby, and from DES where spectra favour the bright."""
    distant = Table.read(folder / "des_sv_centrals.fits.gz")
    line = np.polyfit(np.log(distant["z_lambda"]), distant["i"], 1)
    share = np.clip((REDSHIFTS - 0.25) / 0.15, 0, 1)
    # Once the 4000 Å break has passed the band, the galaxies fade faster.
    faded = np.polyval(line, np.log(REDSHIFTS)) + 2 * np.maximum(REDSHIFTS - 0.85, 0)
    return smooth((1 - share) * nearby.at("magnitude", REDSHIFTS) + share * faded, 1)


def build(data: Path, rows: slice) -> Stored:
    """Fit the model, with only some ``rows`` of the DES galaxies."""
    folder = data / "clusters"
    centrals, des = (
        Table.read(folder / "train_centrals.ecsv"),
        Table.read(folder / "des_spec_galaxies.fits.gz")[rows],
    )
    first = RedSequence.fit(centrals, redshift_range=_SDSS_RANGE)
    main_sample = passive(Table.read(folder / "train_main_sample.fits"), first)
    both = RedSequence.fit(vstack([centrals, main_sample], "inner"), redshift_range=_SDSS_RANGE)
    deep = RedSequence.fit(des[des["red"]], bands="grizy", redshift_range=_DES_RANGE)
    magnitude = central_magnitudes(folder, first)

    # Centrals span too little in magnitude to give the slope; the main sample does, nearby.
    low = RedSequence.fit(main_sample, bands="ugriz", redshift_range=(0.07, 0.13))
    # A colour at a higher redshift has the slope of the same rest wavelengths at z = 0.1.
    rest = np.log(np.append(_COLOR_WAVELENGTHS[1:], 9500) * 1.1 / (1 + REDSHIFTS[:, None]))
    slopes = np.interp(rest, np.log(_COLOR_WAVELENGTHS), low.slopes.mean(axis=0))

    def at_central(fitted: RedSequence) -> np.ndarray:
        colors = fitted.at("colors", REDSHIFTS)
        in_i = fitted.at("magnitude", REDSHIFTS) + colors[:, 2] * (fitted.reference_band == "z")
        return colors + slopes[:, : colors.shape[1]] * (magnitude - in_i)[:, None]

    share = np.clip((0.13 - REDSHIFTS[:, None]) / 0.05, 0, 1)
    near, far = _SDSS_RANGE[1] + 1e-6 > REDSHIFTS, _DES_RANGE[1] + 1e-6 > REDSHIFTS
    scatter = smooth(deep.at("scatter", REDSHIFTS), 4)
    # Beyond z = 0.75 the noise hides the scatter, which is taken not to fall.
    scatter[REDSHIFTS > 0.75] = np.maximum.accumulate(scatter[REDSHIFTS > 0.75])
    # Few of the most distant galaxies have spectra.
    errors = np.hypot(0.008, scatter * np.interp(REDSHIFTS, [0.6, 0.95], [0.12, 0.7])[:, None])
    surveys = [
        Survey(
            "sdss",
            REDSHIFTS[near],
            (share * at_central(both) + (1 - share) * at_central(first))[near],
            np.full((near.sum(), 3), 0.012),
        ),
        Survey("decam", REDSHIFTS[far], at_central(deep)[far], errors[far]),
    ]
    spectra = fit_spectra(data, surveys)

    # What each survey has beyond the spectrum is held at its mean outside that survey's range.
    beyond = {}
    for survey in surveys:
        miss = (
            survey.colors
            + np.diff(synthesize(spectra, weights_of(data, survey.system)[1]))[
                : len(survey.redshifts)
            ]
        )
        fade = np.exp(-np.arange(1, len(REDSHIFTS) - len(miss) + 1) / 8)[:, None]
        near_data = smooth(miss, 1.5)
        beyond[survey.system] = np.vstack(
            [near_data, miss.mean(axis=0) + fade * (near_data[-1] - miss.mean(axis=0))]
        )
    in_sdss = np.pad(beyond["sdss"], ((0, 0), (0, 1)))
    shared, apart = (
        (in_sdss + beyond["decam"]) / 2,
        np.sqrt(np.mean((in_sdss - beyond["decam"])[far] ** 2, axis=0)),
    )
    systems: Stored = {}
    for name in (name for name, system in SYSTEMS.items() if "g" in system.filters):
        bands, weights = weights_of(data, name)
        seen, size = synthesize(spectra, weights), len(bands) - 1
        widths = scatter[:, :size]
        if name == "sdss":
            mixed = np.clip((REDSHIFTS[:, None] - 0.35) / 0.15, 0, 1)
            widths = (1 - mixed) * smooth(both.at("scatter", REDSHIFTS), 4) + mixed * widths
        errors = np.tile(
            0 if name in beyond else np.hypot(_FLOOR, apart[:size] / np.sqrt(2)),
            (len(REDSHIFTS), size if name in beyond else 1),
        )
        if name == "sdss":
            # Its centrals are few, so even within their range the colours are no better than the floor.
            reach = np.clip((REDSHIFTS[:, None] - _SDSS_RANGE[1]) / 0.15, 0, 1)
            errors = np.hypot(_FLOOR, reach * apart[:size] / np.sqrt(2))
        systems[name] = {
            "bands": bands,
            "colors": (-np.diff(seen) + beyond.get(name, shared)[:, :size]).round(3),
            "scatter": widths.round(3),
            "errors": errors.round(3),
        }
    return {
        "sources": [
            "SDSS model magnitudes of cluster centrals with spectra (redMaPPer; GAMA)",
            "SDSS main-sample galaxies (mgckind/MLZ)",
            "DES galaxies with spectra (ltoribiosc/DNF_photoz), and redMaPPer's centrals in DES (Rykoff et al. 2016)",
            "Pickles 1998, PASP 110, 863, for the first spectrum",
        ],
        "method": "tools/make_red_sequence.py: one passive spectrum, bent to both surveys' galaxies",
        "redshifts": REDSHIFTS,
        "magnitude": magnitude.round(3),
        "slopes": slopes.round(4),
        "systems": systems,
    }


@contextmanager
def fitted_with(data: Path, rows: slice) -> Iterator[None]:
    """Let the package use a model that was fitted to some of the DES galaxies."""
    with mock.patch.object(relation, "_stored_model", return_value=build(data, rows)):
        relation.built_in.cache_clear()
        yield
    relation.built_in.cache_clear()


if __name__ == "__main__":
    write_data(build(data_folder(__doc__), slice(None)), relation.BUILT_IN)
