"""Compute Gaia's locus, and tie the systems' magnitudes to each other with stars seen in two.

The loci fix colours only. A tie is what real stars add, at each point of a band's locus, to the
magnitude that another system predicts. Pan-STARRS1 sets the origin.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
from astropy.table import Table
from common import SDSS_EXTINCTION, data_folder, write_data
from joint_fit import splines

from slr_astropy import SLRWarning, StellarLocus, calibrate_catalog
from slr_astropy.columns.positions import read_sky
from slr_astropy.errors import ignoring
from slr_astropy.locus import synthetic
from slr_astropy.locus.population import direction_at
from slr_astropy.reference import ties
from slr_astropy.reference.surveys import SURVEYS
from slr_astropy.reference.ties import GAIA_BANDS
from slr_astropy.support.robust import cauchy_weight, least_squares
from slr_astropy.support.sky import field_center, galactic_latitude
from slr_astropy.support.stored import Stored

#: AB less Vega magnitudes in BP, G and RP (Riello et al. 2021; Evans et al. 2018).
_VEGA_TO_AB = {"gaia": (0.0154, 0.1137, 0.3561), "gaiadr2": (0.0292, 0.1050, 0.3542)}
_FILTERS = {"gaia": "gaiadr3", "gaiadr2": "gaiadr2"}
#: The prior sizes, as a constant and in shape, of a tie's parts: one for all bands, in mag; a slide
#: along the locus, in points; and each band's own, which is small where real stars fixed the colours.
_ALL_BANDS, _SLIDE, _ONE_BAND, _GAIA_BAND = (0.05, 0.025), (1.0, 2.0), (0.005, 0.002), (0.03, 0.02)
_SPLINES = 17
#: The first sample of a system counts this many times as much as each later one.
_LEAD = 4
#: The E(B-V) of stars with no position, which is that of a typical standard field.
_USUAL_EBV = 0.04
#: How far one sample's zeropoint may lie from another's, in mag, and where Gaia turns biased.
_SAMPLE_OFFSET, _FAINTEST_G = 0.01, 19.0


class Sample(NamedTuple):
    """A file of stars seen in the system to tie and in one that is tied, and their columns' starts."""

    file: str
    target_columns: str
    source: str
    source_columns: str


_DES, _PS1, _XP = (f"fields/{name}_l219.1-61.4.fits" for name in ("decam", "ps1", "sdssxp"))
_M67, _REFCAT = "fields/sdss_m67gaia.fits", "fields/ps1_refcat2_eyuma.fits"
_LANDOLT = "standards/johnson_landolt_allsky.fits"
#: BP-RP and absolute G of dwarfs from B0 to M8 (Pecaut & Mamajek 2013, and Mamajek's later table).
_DWARFS = (
    (
        -0.5,
        -0.3,
        -0.12,
        -0.04,
        0.19,
        0.38,
        0.59,
        0.78,
        0.85,
        0.98,
        1.19,
        1.43,
        1.84,
        2.23,
        2.5,
        2.94,
        3.35,
        4.16,
        4.86,
    ),
    (
        -3.9,
        -1.2,
        0.5,
        1.0,
        2.0,
        2.5,
        3.3,
        4.3,
        4.8,
        5.55,
        6.2,
        6.85,
        8.1,
        9.3,
        10.05,
        11.2,
        12.45,
        14.3,
        15.2,
    ),
)
#: Each system's bands and samples, in order. Gaia is tied to Pan-STARRS, which is then tied back.
LINKS = [
    ("gaia", GAIA_BANDS, [Sample(_PS1, "gaia_", "ps1", "")]),
    ("ps1", "grizy", [Sample(_PS1, "", "gaia", "gaia_")]),
    ("decam", "grizy", [Sample(_DES, "", "gaia", "gaia_")]),
    ("sdss", "griz", [Sample(_XP, "", "gaia", "gaia_"), Sample(_M67, "", "ps1", "ps1_")]),
    (
        "gaiadr2",
        GAIA_BANDS,
        [Sample(_REFCAT, "gaia_", "ps1", ""), Sample(_M67, "gaia_", "sdss", "")],
    ),
    ("skymapper", "griz", [Sample(_XP, "skymapper_", "gaia", "gaia_")]),
    (
        "megacam2003",
        "griz",
        [Sample(f"fields/megacam_snlsd{n}.fits", "", "ps1", "ps1_") for n in (1, 2, 3)],
    ),
    (
        "johnson",
        "UBVRI",
        [
            Sample(_LANDOLT, "", "gaiadr2", "gaia_"),
            Sample("stars/johnson_sdss.ecsv", "", "sdss", ""),
        ],
    ),
]


def along_locus(filters: list[str]) -> dict[str, np.ndarray]:
    """Give the AB magnitudes, widths and extinction in some filters, from the spectra."""
    spectra, sdss = synthetic._spectra(), StellarLocus.from_name("sdss")
    weights = np.array(
        [synthetic.bin_weights(*synthetic.read_curve(name, name), name) for name in filters]
    )
    logs, known = np.log(synthetic.WAVELENGTHS), np.log(spectra.band_wavelengths)
    law = np.exp(np.interp(logs, known, np.log(list(SDSS_EXTINCTION.values()))))
    clear = synthetic.synthesize(spectra.ridge, weights)
    # In a wide band the extinction grows more slowly than the dust.
    thin, thick = (
        (synthetic.synthesize(spectra.ridge + ebv * law, weights) - clear) / ebv
        for ebv in (0.1, 1.1)
    )
    return {
        "magnitudes": clear,
        "mode": synthetic.synthesize(spectra.ridge + spectra.mode, weights) - clear,
        "jitter": np.array([np.interp(weights @ logs, known, row) for row in sdss.jitter]),
        "dust": thin - 0.1 * (thick - thin),
        "dust_curvature": thick - thin,
        "wavelengths": np.exp(weights @ logs).round(),
    }


def gaia_axes(system: str) -> Stored:
    """Give Gaia's bands along the locus, on Vega."""
    parts = along_locus([f"{_FILTERS[system]}-{band}" for band in GAIA_BANDS])
    parts["magnitudes"] -= _VEGA_TO_AB[system]
    return {name: values.round(4) + 0.0 for name, values in parts.items()}


def dust_shares() -> Stored:
    """Give the extinction along the locus in SDSS's bands, as a share of the published coefficient."""
    parts = along_locus([f"sdss2010-{band}" for band in "ugriz"])
    published = list(SDSS_EXTINCTION.values())[:5]
    return {"wavelengths": parts["wavelengths"]} | {
        name: (parts[name] / published).round(4) + 0.0 for name in ("dust", "dust_curvature")
    }


def read(
    table: Table, system: str, start: str, bands: str | tuple[str, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Give some bands' magnitudes, within their survey's limits, and their errors."""
    limits = SURVEYS[system].limits if system in SURVEYS else {}
    values, errors = [], []
    for band in bands:
        name = start + (band.lower() if start else band)
        if name not in table.colnames:
            table[name] = np.nan
        brightest, faintest = limits.get(band, (0, 30))
        own = np.array(table[name], float)
        values.append(np.where((own > brightest) & (own < faintest), own, np.nan))
        errors.append(
            np.array(table[f"{name}_err"], float)
            if f"{name}_err" in table.colnames
            else np.full(len(table), 0.01)
        )
    return np.transpose(values), np.nan_to_num(np.transpose(errors), nan=0.02)


def fitted_dust(table: Table) -> np.ndarray:
    """Give each of Landolt's stars the E(B-V) that a fit finds, with the ties as they stand."""
    own = [name for name in table.colnames if name[0] in "BVRI"]
    theirs = [name for name in table.colnames if name.startswith(("gaia_", "parallax"))]
    with ignoring(SLRWarning):
        fitted = calibrate_catalog(
            table[["ra", "dec", *own]],
            bands="BVRI",
            locus="johnson",
            reference=table[["ra", "dec", *theirs]],
            reference_system="gaiadr2",
        )
    return np.nan_to_num(fitted["ebv_star"].value, nan=fitted.meta["slr"]["ebv"])


def smooth_dust(table: Table) -> np.ndarray:
    """Give each of Landolt's stars the E(B-V) that a smooth layer of dust would put before it."""
    sine = np.abs(np.sin(np.radians(galactic_latitude(read_sky(table)))))
    height = sine * 1000 / np.maximum(np.nan_to_num(table["parallax"], nan=1.0), 0.2)
    return np.array(0.03 / np.maximum(sine, 0.1) * -np.expm1(-height / 120))


def tie_basis(target: ties.Axes, own_size: tuple[float, float]) -> np.ndarray:
    """Give the ties that unit Gaussian coefficients make, with shape (points, bands, coefficients)."""
    points, size = target.magnitudes.shape
    apart = np.subtract.outer(np.arange(_SPLINES), np.arange(_SPLINES))

    def smooth(constant: float, shape: float) -> np.ndarray:
        prior = constant**2 + shape**2 * (np.exp(-0.5 * (apart / 2.5) ** 2) + 0.02 * (apart == 0))
        return (splines(points, _SPLINES) @ np.linalg.cholesky(prior))[:, None]

    tangent = np.gradient(target.magnitudes, axis=0)
    tangent -= tangent.mean(axis=1, keepdims=True)
    parts = [np.ones((size, 1)) * smooth(*_ALL_BANDS), tangent[..., None] * smooth(*_SLIDE)]
    return np.dstack(parts + [row[:, None] * smooth(*own_size) for row in np.eye(size)])


def fit_link(
    data: Path,
    system: str,
    bands: str | tuple[str, ...],
    samples: list[Sample],
    rows: slice,
    landolt_dust: np.ndarray | None = None,
) -> dict[str, np.ndarray]:
    """Fit the bands' ties as splines along the locus. Later samples have an offset of their own."""
    target = ties.axes_of(system, bands)
    basis = tie_basis(target, _GAIA_BAND if system in (*_FILTERS, "johnson") else _ONE_BAND)
    misses, variances, designs, reached = [], [], [], []
    for number, sample in enumerate(samples):
        table = Table.read(data / sample.file).filled(np.nan)[rows]
        if "gaia_g" in table.colnames:
            table = table[table["gaia_g"] < _FAINTEST_G]
        sky, source_bands = read_sky(table), GAIA_BANDS if sample.source in _FILTERS else "griz"
        if sample.file == _LANDOLT:
            sky, ebv = None, smooth_dust(table) if landolt_dust is None else landolt_dust
        else:
            ebv = np.nanmedian(table["ebv"]) if "ebv" in table.colnames else _USUAL_EBV
        predicted, spread, places = ties.convert_magnitudes(
            *read(table, sample.source, sample.source_columns, source_bands),
            ties.axes_of(sample.source, source_bands),
            target,
            ebv,
            None if sky is None else direction_at(field_center(sky)),
        )
        seen, errors = read(table, system, sample.target_columns, bands)
        misses.append(seen - predicted)
        reached.append(places[np.isfinite(misses[-1]).any(axis=1)])
        # The first sample defines the system, and no later one may outweigh it.
        variances.append(
            (errors**2 + spread + 0.008**2)
            * (max(1, _LEAD * len(table) / len(misses[0])) if number else 1)
        )
        offsets = np.kron(_SAMPLE_OFFSET * np.eye(len(samples))[number, 1:], np.eye(len(bands)))
        designs.append(np.dstack([basis[places], np.tile(offsets, (len(table), 1, 1))]))

    good = np.isfinite(np.vstack(misses))
    design, miss, variance = (np.vstack(own)[good] for own in (designs, misses, variances))
    residuals = miss - np.median(miss)
    for _ in range(8):
        weight = cauchy_weight(residuals / np.sqrt(variance) / 2) / variance
        coefficients, residuals, _ = least_squares(design, miss, weight, 1.0)
    # Beyond the bluest and the reddest stars the tie is held level.
    places = np.sort(np.concatenate(reached))
    # A survey's few bluest sources are white dwarfs and quasars, but Landolt chose his.
    ends = places[[4 if system == "johnson" else len(places) // 30, -5]]
    held = np.clip(np.arange(len(basis)), *ends)
    return dict(zip(bands, (basis[held] @ coefficients[: basis.shape[2]]).T.round(4) + 0.0))


@contextmanager
def tied_with(data: Path, rows: slice = slice(None)) -> Iterator[Stored]:
    """Let the package use ties that were fitted to some of each file's rows."""
    size = len(StellarLocus.from_name("ps1").density)
    content: Stored = {
        "method": "tools/make_ties.py: synthetic photometry for Gaia, and splines fitted to stars seen in two systems",
        "sources": [
            "Calibrated stars of Gaia DR2 and DR3, Pan-STARRS1, DES, SDSS, SkyMapper and SNLS, and P. B. Stetson's standards",
            "Landolt 1992, AJ 104, 340, and 2009, AJ 137, 4186, for the Johnson-Cousins standards",
            "Pecaut & Mamajek 2013, ApJS 208, 9, and E. Mamajek's later table, for the main sequence",
            "Riello et al. 2021, A&A 649, A3, and Evans et al. 2018, A&A 616, A4, for Gaia's passbands and zeropoints",
        ],
        "gaia": {system: gaia_axes(system) for system in _FILTERS},
        "dust": dust_shares(),
        "usual": np.zeros(size),
        "main_sequence": np.zeros(size),
        "ties": {},
    }
    fitted = content["ties"]
    with mock.patch.object(ties, "stored_ties", return_value=content):
        for system, bands, samples in LINKS:
            ties._axis.cache_clear()
            fitted[system] = fit_link(data, system, bands, samples, rows)
        fitted["megacam2003_i2"] = {band: fitted["megacam2003"][band] for band in "grz"}
        # A system that no stars tie takes what the well-tied ones share.
        shared = [
            tie
            for system in ("gaia", "ps1", "decam", "sdss", "skymapper")
            for tie in fitted[system].values()
        ]
        content["usual"] = np.mean(shared, axis=0).round(4)
        ties._axis.cache_clear()
        gaia = ties.axes_of("gaia", GAIA_BANDS)
        blue, broad, red = gaia.magnitudes.T
        content["main_sequence"] = (np.interp(blue - red, *_DWARFS) + gaia.r[:, 0] - broad).round(2)
        # The standards' dust is known only from a fit, which needs ties, so theirs are fitted again.
        for _ in range(2):
            ties._axis.cache_clear()
            dust = fitted_dust(Table.read(data / _LANDOLT).filled(np.nan)[rows])
            fitted["johnson"] = dict.fromkeys("UBVRI", np.zeros(size))
            ties._axis.cache_clear()
            fitted["johnson"] = fit_link(data, *LINKS[-1], rows, dust)
        ties._axis.cache_clear()
        yield content
    ties._axis.cache_clear()


if __name__ == "__main__":
    with tied_with(data_folder(__doc__)) as fitted:
        write_data(fitted, ties.DATA_FILE)
