"""Measure cluster redshifts against spectra, and false detections at random positions."""

import warnings

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from shared import data_folder

from slr_astropy import SLRError, UnreliableFitWarning, calibrate_images, cluster_redshift
from slr_astropy.clusters.redshift import THRESHOLD
from slr_astropy.simulate import simulate_galaxies, simulate_images


def misses(systems: Table, galaxies: Table, **options: object) -> np.ndarray:
    """Give the default's error, the paper's estimate's, and the stated one, all in z/(1+z)."""
    rows = []
    for row in systems:
        found = cluster_redshift(
            galaxies, center=SkyCoord(row["ra"], row["dec"], unit="deg"), **options
        )
        values = np.array([found.z - row["z_spec"], found.z_high2009 - row["z_spec"], found.z_err])
        rows.append(values / (1 + row["z_spec"]))
    return np.transpose(rows)


def compare(name: str, systems: Table, galaxies: Table, **options: object) -> None:
    """Print the errors over some systems."""
    miss, paper, errors = misses(systems, galaxies, **options)
    print(
        f"{name}: {np.isfinite(miss).sum()} of {len(miss)} found; rms {np.nanmean(miss**2) ** 0.5:.2%} "
        f"(the paper's estimate {np.nanmean(paper**2) ** 0.5:.2%}); stated error {np.nanmean(errors):.2%}; "
        f"{np.sum(np.abs(miss) > 0.03)} off by over 3%"
    )


def from_images(zeropoint: float) -> None:
    """Print the errors in z from simulated images of clusters behind dust."""
    kappa = np.array([-0.3, 0.2, 0.4]) + 0.2 * np.array([1.018, 0.587, 0.435])
    miss = []
    for seed, z in enumerate(np.linspace(0.1, 0.3, 20)):
        members = simulate_galaxies(z, seed=seed)
        field = simulate_images(
            galaxies=members, kappa=kappa, n_galaxies=80, zeropoint=zeropoint, seed=seed
        )
        center = SkyCoord(160, 25, unit="deg")
        miss.append(cluster_redshift(calibrate_images(field.images), center=center).z - z)
    print(
        f"simulated images, zeropoint {zeropoint}: rms error of z {np.mean(np.square(miss)) ** 0.5:.4f}; "
        f"{np.sum(np.abs(miss) < 0.01)} of {len(miss)} within 0.01"
    )


def main() -> None:
    """Print every figure."""
    folder = data_folder(__doc__) / "clusters"
    warnings.simplefilter("ignore", UnreliableFitWarning)
    field, members = (
        Table.read(folder / n) for n in ("field_galaxies.fits", "cluster_galaxies.ecsv")
    )
    rng = np.random.default_rng(0)
    for label, options in (("with magnitudes", {}), ("colours alone", {"use_magnitudes": False})):
        compare(f"clusters, {label}", Table.read(folder / "clusters.ecsv"), members, **options)
        compare(f"groups, {label}", Table.read(folder / "field_groups.ecsv"), field, **options)
        called = []
        while len(called) < 200:
            place = (rng.uniform(field[name].min(), field[name].max()) for name in ("ra", "dec"))
            try:
                found = cluster_redshift(field, center=SkyCoord(*place, unit="deg"), **options)
            except SLRError:
                continue  # Outside the patch.
            called.append(found.significance)
        print(
            f"random positions, {label}: {np.mean(np.array(called) >= THRESHOLD):.1%} called a cluster"
        )
    for zeropoint in (30.5, 29.5):
        from_images(zeropoint)


if __name__ == "__main__":
    main()
