"""Build every locus from a set of real fields, into the package or into a scratch folder."""

import json
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from unittest import mock

import numpy as np
from common import SDSS_EXTINCTION, install, write_data
from joint_fit import KNOTS, JointFit, fit_jointly
from seed_locus import seed_locus
from seed_spectra import seed_spectra, with_rare_stars
from systems import SYSTEMS, TWINS, RealField

from slr_astropy import SLRWarning, StellarLocus, StellarLocusRegression
from slr_astropy.columns.bands import colors_to_magnitudes
from slr_astropy.errors import ignoring
from slr_astropy.locus import curve, population, stellar_locus, synthetic
from slr_astropy.locus.population import between_knots, direction_features, star_features
from slr_astropy.locus.stellar_locus import COMMON_GRID, ENDS, GRID
from slr_astropy.locus.synthetic import WAVELENGTHS, Spectra, locus_from_filters
from slr_astropy.support.robust import least_squares

#: These stars, at b = 7 deg, lie among their dust and show no kink.
_IN_THE_DUST = ("johnson_ru149",)
#: The kinds of field whose stars shape the loci.
KINDS = ("ordinary", "low latitude", "bright or blue", "no truth")
SOURCES = [
    "Calibrated stars of SDSS, Pan-STARRS1, DES, SkyMapper, Rubin ComCam, SNLS, Subaru and 2MASS, and P. B. Stetson's standards",
    "Pickles 1998, PASP 110, 863, for the spectra",
    "Covey et al. 2007, AJ 134, 2398, for JHK",
    "Blanton & Roweis 2007, AJ 133, 734, for AB offsets",
    "Schlegel, Finkbeiner & Davis 1998 and Schlafly & Finkbeiner 2011, for dust",
]
METHOD = "tools/make_loci.py: synthetic photometry, corrected by one joint fit to real fields in all systems"
#: What the width of each band gains, in mag, at the hottest and at the coolest point.
_JITTER_AT_ENDS = (0.015, 0.04)
#: The slices of r between which the fitter is made to agree with itself.
_SLICES = (0, 17, 18.5, 20, 99)
#: Where the builds that each lack some fields are kept, for the benchmarks.
FOLDS = Path(__file__).parents[1] / "build" / "folds"


def training_fields(fields: Sequence[RealField]) -> list[RealField]:
    """Pick the fields whose stars are ordinary and lie behind their dust."""
    return [
        real
        for real in fields
        if real.kind in KINDS and real.system in SYSTEMS and real.name not in _IN_THE_DUST
    ]


@contextmanager
def using(folder: Path) -> Iterator[None]:
    """Let the package take its loci, spectra and population from another folder."""

    def forget() -> None:
        for cached in (
            stellar_locus._built_in,
            stellar_locus.built_in_names,
            synthetic._spectra,
            population._stored,
            population.population_at,
        ):
            cached.cache_clear()

    with (
        mock.patch.object(stellar_locus, "DATA_FOLDER", folder),
        mock.patch.object(synthetic, "SPECTRA_FILE", folder / "spectra.npz"),
        mock.patch.object(population, "DATA_FILE", folder / "population.json"),
    ):
        forget()
        try:
            yield
        finally:
            forget()


def _padded(locus: StellarLocus, change: np.ndarray) -> StellarLocus:
    """Add the hot stars and the late M dwarfs, whose colours few real stars have checked."""
    whole = locus.curve.padded(ENDS, change)
    beyond = np.pad(np.zeros(len(locus.density)), ENDS, "linear_ramp", end_values=_JITTER_AT_ENDS)
    whole = whole._replace(jitter=np.hypot(whole.jitter, beyond[:, None]))
    return replace(locus, meta={**locus.meta, "grid": GRID}, **whole._asdict())


class Builder:
    """Holds the first locus and spectra, which every build starts from."""

    def __init__(self, data: Path) -> None:
        self.data = data
        self.seed = replace(seed_locus(data), meta={"grid": COMMON_GRID})
        self.spectra = seed_spectra(data, self.seed)
        self.first = self._synthesize(self.seed, self.spectra)

    def _synthesize(
        self, sdss: StellarLocus, spectra: Spectra, is_synthetic: bool = False
    ) -> dict[str, StellarLocus]:
        loci = {}
        for name, system in SYSTEMS.items():
            filters = {
                band: self.data / "filters" / own if own.endswith(".txt") else own
                for band, own in system.filters.items()
            }
            with (
                mock.patch.object(synthetic, "_spectra", return_value=spectra),
                ignoring(SLRWarning),
            ):
                made = locus_from_filters(filters, system.magnitudes, True, sdss.to_dict())
            # SDSS's own system is not quite AB.
            ridge = sdss.curve if name == "sdss" and not is_synthetic else made.curve
            loci[name] = StellarLocus(
                name, made.bands, *ridge, {**made.extinction, **system.extinction}, made.meta
            )
        return loci

    def build(self, fields: Sequence[RealField], folder: Path) -> None:
        """Fit these fields, and write all the data to a folder."""
        fit = fit_jointly([real for real in fields if real.folder == "fields"], self.first)
        # The small fields of standards shape their own system, and no other.
        loose = fit_jointly(fields, self.first, loose="johnson")
        optical = between_knots(KNOTS, self.first["johnson"].wavelengths[:-3])
        fit.own["johnson"] = loose.own["johnson"] + (loose.shared - fit.shared) @ optical.T
        self.write(fit, folder)
        if folder != curve.DATA_FOLDER:
            shutil.copy(curve.DATA_FOLDER / "loci" / "covey2007.json", folder / "loci")
        with using(folder):
            drift = fit.drift + slide_with_depth(fields)
        self.write(fit._replace(drift=drift), folder)

    def write(self, fit: JointFit, folder: Path) -> None:
        """Write the loci, the spectra and the population that follow from a fit."""
        spectra = self.spectra._replace(
            ridge=self.spectra.ridge + fit.shared @ between_knots(KNOTS, WAVELENGTHS).T
        )
        spectra = with_rare_stars(self.data, spectra)
        whole = self._synthesize(_padded(self.seed, np.zeros(1)), spectra, is_synthetic=True)
        for name, locus in self.first.items():
            magnitudes = locus.magnitudes + fit.shared @ between_knots(KNOTS, locus.wavelengths).T
            magnitudes[:, :-3] += fit.own.get(TWINS.get(name, name), 0)
            meta = {
                **locus.meta,
                "description": f"{SYSTEMS[name].description}, with 2MASS JHK (Vega)",
                "system": name,
                "method": METHOD,
                "sources": [
                    *SOURCES,
                    f"the response curves {', '.join(SYSTEMS[name].filters.values())}",
                ],
            }
            synthetic_ridge = whole[name].magnitudes
            change = synthetic_ridge - np.pad(
                synthetic_ridge[ENDS[0] : -ENDS[1]], (ENDS, (0, 0)), mode="edge"
            )
            fitted = replace(locus, magnitudes=magnitudes, density=fit.density, meta=meta)
            install(_padded(fitted, change), folder / "loci")
        about = {"sources": SOURCES, "method": METHOD}
        arrays = {
            name: np.round(values, 4).astype("f4") for name, values in spectra._asdict().items()
        }
        np.savez_compressed(folder / "spectra.npz", about=json.dumps(about), **arrays)
        model = {
            "wavelengths": KNOTS,
            "drift": fit.drift.round(4) + 0.0,
            "log_density": fit.log_density.round(3) + 0.0,
        }
        write_data(about | model, folder / "population.json")


def folds(fields: Sequence[RealField], count: int = 8) -> list[list[RealField]]:
    """Deal fields into groups to leave out: a system's are spread, and one sky stays together."""
    groups: list[list[RealField]] = [[] for _ in range(count)]
    placed: dict[tuple[int, ...], int] = {}
    for number, real in enumerate(
        sorted(fields, key=lambda real: (real.folder, real.system, real.kind))
    ):
        groups[
            placed.setdefault(tuple(round(angle / 2) for angle in real.galactic), number % count)
        ].append(real)
    return groups


def slide_with_depth(fields: Sequence[RealField]) -> np.ndarray:
    """Give the drift, by knot and feature, that makes κ the same at every depth of a field.

    The joint fit sees only offsets across the locus. The fitter also slides along it, led by the
    bluest stars, and does so differently among bright stars, of which few are red.
    """
    features, misses, weights = [], [], []
    for real in fields:
        if real.bands != "griz" or real.kind not in ("ordinary", "low latitude"):
            continue
        dust = SDSS_EXTINCTION["r"] * real.ebv
        slr = StellarLocusRegression(locus=real.system, rough_zeropoint=-dust)
        r, rows = np.asarray(real.table["r"]), []
        for bright, faint in pairwise(_SLICES):
            chosen = np.flatnonzero((r > bright) & (r <= faint))
            if len(chosen) >= 40:
                result = slr.fit_quietly(real.table[chosen[:: 1 + len(chosen) // 1000]])
                mean = star_features(r[chosen] - dust, direction_features(*real.galactic)).mean(
                    axis=0
                )
                rows.append(
                    (mean, result.kappa.value, 1 / (result.kappa_err[0].value ** 2 + 0.008**2))
                )
        if len(rows) > 1:
            mean, kappa, weight = map(np.array, zip(*rows))
            features.append(mean - np.average(mean, 0, weight))
            misses.append(kappa - np.average(kappa, 0, weight))
            weights.append(weight)
    slopes = least_squares(
        np.vstack(features), np.vstack(misses), np.concatenate(weights), 0.008**-2
    )
    in_griz = colors_to_magnitudes(slopes.coefficients).T
    return between_knots(KNOTS[1:5], KNOTS) @ (in_griz - in_griz[1])


def left_out(fields: Sequence[RealField]) -> Iterator[RealField]:
    """Yield each field while the package's data are those of the build that never saw it."""
    if not FOLDS.is_dir():
        raise SystemExit("Run tools/make_loci.py first: it builds the loci that leave fields out.")
    for number, group in enumerate(folds(training_fields(fields))):
        with using(FOLDS / str(number)):
            yield from group
