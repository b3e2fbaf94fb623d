"""Measure cluster redshifts against spectra, and false detections at random positions."""

import argparse
import warnings
from pathlib import Path

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table

from slr_astropy import SLRError, UnreliableFitWarning, cluster_redshift
from slr_astropy.clusters.redshift import THRESHOLD


def compare(name: str, systems: Table, galaxies: Table, **options: object) -> None:
    """Print the errors in z/(1+z) over some systems."""
    rows = []
    for row in systems:
        found = cluster_redshift(
            galaxies, center=SkyCoord(row["ra"], row["dec"], unit="deg"), **options
        )
        values = np.array([found.z - row["z_spec"], found.z_high2009 - row["z_spec"], found.z_err])
        rows.append(values / (1 + row["z_spec"]))
    miss, paper, errors = np.transpose(rows)
    print(
        f"{name}: {np.isfinite(miss).sum()} of {len(miss)} found; rms {np.nanmean(miss**2) ** 0.5:.2%} "
        f"(the paper's estimate {np.nanmean(paper**2) ** 0.5:.2%}); stated error {np.nanmean(errors):.2%}; "
        f"{np.sum(np.abs(miss) > 0.03)} off by over 3%"
    )


def main() -> None:
    """Print every figure."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds clusters/")
    folder = parser.parse_args().data / "clusters"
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


if __name__ == "__main__":
    main()
