"""Measure cluster redshifts against spectra, and false detections at random positions."""

import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table, vstack

from slr_astropy import (
    ClusterRedshift,
    SLRError,
    UnreliableFitWarning,
    calibrate_images,
    cluster_redshift,
)
from slr_astropy.simulate import simulate_galaxies, simulate_images

from shared import data_folder, print_table, rms  # isort: skip
from make_red_sequence import fitted_with

_FIELD_GALAXIES = 100
_MOCKS = 150


def summary(title: str, found: list[ClusterRedshift], truths: list[float]) -> list[str]:
    """Give one row of the table, with errors in z/(1+z)."""
    kept = [
        (cluster.z - z, cluster.z_err, 1 + z)
        for cluster, z in zip(found, truths)
        if cluster.reliable
    ]
    miss, error, stretch = np.transpose(kept)
    return [
        title,
        f"{len(kept)} of {len(found)}",
        f"{rms(miss / stretch):.2%}",
        f"{np.mean(np.abs(miss) < error):.0%}",
        str(np.sum(np.abs(miss) > 5 * error)),
    ]


def mock(galaxies: Table, z: float, members: int, rng: np.random.Generator) -> tuple[Table, float]:
    """Put the red galaxies nearest a redshift in a core, before random ones; also give their mean redshift."""
    red = galaxies[galaxies["red"]]
    chosen = red[
        rng.choice(
            np.argsort(np.abs(red["z_spec"] - z))[: 3 * members // 2], members, replace=False
        )
    ]
    table = vstack([chosen, galaxies[rng.choice(len(galaxies), _FIELD_GALAXIES, replace=False)]])
    radius = (
        np.append(
            0.4 * np.sqrt(np.expm1(3.5 * rng.random(members))),
            3 * np.sqrt(rng.random(_FIELD_GALAXIES)),
        )
        / 60
    )
    angle = rng.uniform(0, 2 * np.pi, len(table))
    table["ra"], table["dec"] = 30 + radius * np.cos(angle), radius * np.sin(angle)
    table.remove_column("spread_model")
    return table, float(np.mean(chosen["z_spec"])) if members else np.nan


def mocks(data: Path) -> list[list[str]]:
    """Measure mock clusters of DES galaxies that the model was not fitted to."""
    galaxies, rows = Table.read(data / "clusters" / "des_spec_galaxies.fits.gz")[1::2], []
    center, rng = SkyCoord(30, 0, unit="deg"), np.random.default_rng(0)
    with fitted_with(data, slice(0, None, 2)):
        for members, bands in ((20, "grizy"), (20, "griz"), (6, "grizy"), (0, "grizy")):
            made = [mock(galaxies, z, members, rng) for z in np.linspace(0.1, 0.9, _MOCKS)]
            dropped = [] if "y" in bands else ["y", "y_err"]
            found = [
                cluster_redshift(
                    table[[n for n in table.colnames if n not in dropped]],
                    center=center,
                    locus="decam",
                )
                for table, _ in made
            ]
            if members:
                rows.append(
                    summary(
                        f"Mocks of {members} DES galaxies in {bands}, z = 0.1 to 0.9",
                        found,
                        [z for _, z in made],
                    )
                )
            else:
                rows.append(
                    [
                        "Their fields alone",
                        f"{sum(cluster.reliable for cluster in found)} of {len(found)}",
                        *["none"] * 3,
                    ]
                )
    return rows


def real_systems(data: Path) -> list[list[str]]:
    """Measure SDSS's clusters and groups, and look for clusters at random places."""
    folder, rows, rng = data / "clusters", [], np.random.default_rng(0)
    field = Table.read(folder / "field_galaxies.fits")
    for title, listed, galaxies in (
        ("Real SDSS clusters", "clusters.ecsv", Table.read(folder / "cluster_galaxies.ecsv")),
        ("Real SDSS groups, some of which may be projections", "field_groups.ecsv", field),
    ):
        systems = Table.read(folder / listed)
        found = [
            cluster_redshift(galaxies, center=SkyCoord(row["ra"], row["dec"], unit="deg"))
            for row in systems
        ]
        rows.append(summary(title, found, list(systems["z_spec"])))
    called: list[bool] = []
    while len(called) < 200:
        place = (rng.uniform(field[name].min(), field[name].max()) for name in ("ra", "dec"))
        with suppress(SLRError):  # The place may be outside the patch.
            called.append(cluster_redshift(field, center=SkyCoord(*place, unit="deg")).reliable)
    return [
        *rows,
        [
            "Random places in SDSS, which hold real groups too",
            f"{sum(called)} of {len(called)}",
            *["none"] * 3,
        ],
    ]


def from_images() -> list[list[str]]:
    """Measure clusters on simulated images with no zeropoints, behind dust."""
    kappa, rows = np.array([-0.3, 0.2, 0.4]) + 0.2 * np.array([1.018, 0.587, 0.435]), []
    for z in (0.3, 0.6, 0.85):
        fields = (
            simulate_images(
                galaxies=simulate_galaxies(z, seed=seed), kappa=kappa, zeropoint=32.0, seed=seed
            )
            for seed in range(8)
        )
        found = [
            cluster_redshift(calibrate_images(field.images), center=SkyCoord(160, 25, unit="deg"))
            for field in fields
        ]
        rows.append(
            summary(f"Simulated images of the relation itself, z = {z}", found, [z] * len(found))
        )
    return rows


def main() -> None:
    """Print the manual's table."""
    data = data_folder(__doc__)
    warnings.simplefilter("ignore", UnreliableFitWarning)
    header = ["Systems", "Reliable", "rms of Δz/(1+z)", "Within the stated error", "Off by over 5σ"]
    print_table("Cluster redshifts", header, [*mocks(data), *real_systems(data), *from_images()])


if __name__ == "__main__":
    main()
