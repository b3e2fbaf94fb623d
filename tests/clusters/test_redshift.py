import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table, vstack
from helpers import rms
from numpy.testing import assert_allclose

from slr_astropy import (
    RedSequence,
    UnreliableFitWarning,
    calibrate_catalog,
    calibrate_images,
    cluster_redshift,
    read_catalog,
    write_catalog,
)
from slr_astropy.clusters.relation import built_in
from slr_astropy.columns.bands import colors_to_magnitudes
from slr_astropy.simulate import simulate_catalog, simulate_gaia, simulate_galaxies, simulate_images

CENTER = SkyCoord(160, 25, unit="deg")


@pytest.mark.parametrize("z", [0.1, 0.2, 0.3, 0.4, 0.6, 0.85])
@pytest.mark.parametrize("use_magnitudes", [True, False])
def test_simulated_cluster(z, use_magnitudes):
    table = vstack([simulate_galaxies(z), simulate_galaxies(None, 80)])
    found = cluster_redshift(table, center=CENTER, use_magnitudes=use_magnitudes)
    assert abs(found.z - z) < 3 * found.z_err < 0.07
    assert np.mean(found.members < 35) > 0.8
    assert found.membership[:35].mean() > 0.7
    assert found.second is None


def test_the_papers_estimate_and_its_error():
    misses, errors = [], []
    for seed in range(12):
        found = cluster_redshift(
            simulate_galaxies(0.2, seed=seed), center=CENTER, method="high2009"
        )
        misses.append(found.z - 0.2)
        errors.append(found.z_err)
    assert rms(misses) < 0.008
    assert 0.4 < rms(misses) / np.mean(errors) < 1.5


def test_second_system():
    table = vstack(
        [simulate_galaxies(0.12), simulate_galaxies(0.3, seed=1), simulate_galaxies(None, 80)]
    )
    found = cluster_redshift(table, center=CENTER)
    assert_allclose(sorted([found.z, found.second.z]), [0.12, 0.3], atol=0.012)


def test_no_cluster_gives_no_number():
    with pytest.warns(UnreliableFitWarning, match="no red sequence"):
        assert np.isnan(cluster_redshift(simulate_galaxies(None, 120), center=CENTER).z)


def test_edge_is_flagged():
    with pytest.warns(UnreliableFitWarning, match="edge of the relation"):
        cluster_redshift(
            vstack([simulate_galaxies(1.0), simulate_galaxies(None, 80)]), center=CENTER
        )


def test_a_clump_beyond_the_range_is_named():
    galaxies = simulate_galaxies(1.0)
    distant = built_in("sdss", False, np.inf)
    change = np.diff(distant.at("colors", np.array([1.0, 1.25])), axis=0)[0]
    for band, shift in zip("griz", colors_to_magnitudes(change)):
        galaxies[band] += shift
    with pytest.warns(UnreliableFitWarning, match="beyond the relation's range"):
        cluster_redshift(vstack([galaxies, simulate_galaxies(None, 80)]), center=CENTER)


def test_richness_and_the_probability_against_redshift():
    found = cluster_redshift(
        vstack([simulate_galaxies(0.6), simulate_galaxies(None, 80)]), center=CENTER
    )
    assert 28 < found.richness < 40
    assert_allclose(found.probability @ np.gradient(found.redshifts), 1, atol=0.01)
    assert abs(found.redshifts[found.probability.argmax()] - 0.6) < 0.02


def test_deeper_data_reach_farther():
    limits = []
    for zeropoint in (29.5, 31.5):
        images = simulate_images(
            galaxies=simulate_galaxies(0.2), zeropoint=zeropoint, size=900, n_stars=200
        )
        table = calibrate_images(images.images, locus="sdss", reference=simulate_gaia(images.truth))
        limits.append(cluster_redshift(table, center=CENTER).z_limit)
    assert 0.3 < limits[0] < limits[1] - 0.1


def test_own_relation(tmp_path):
    parts = [
        simulate_galaxies(z, 2, seed=seed) for seed, z in enumerate(np.linspace(0.1, 0.35, 200))
    ]
    training = vstack(parts)
    training["z_spec"], training["g"] = np.linspace(0.1, 0.35, 200).repeat(2), training["g"] + 0.3
    RedSequence.fit(training).write(tmp_path / "own.json")
    table = vstack([simulate_galaxies(0.22), simulate_galaxies(None, 60)])
    table["g"] += 0.3
    assert (
        abs(cluster_redshift(table, center=CENTER, relation=tmp_path / "own.json").z - 0.22) < 0.02
    )


def test_one_command_from_images_behind_dust(slr, tmp_path):
    kappa = np.array([-0.3, 0.2, 0.4]) + 0.2 * np.array([1.018, 0.587, 0.435])
    paths = simulate_images(
        galaxies=simulate_galaxies(0.21), kappa=kappa, n_galaxies=80, zeropoint=30.5
    ).write(tmp_path)
    outputs = "-o", tmp_path / "out.fits", "--plot", tmp_path / "out.png"
    assert slr("redshift", *paths, "--center", 160, 25, *outputs)[0] == 0
    assert abs(read_catalog(tmp_path / "out.fits").meta["slr_cluster"]["z"] - 0.21) < 0.015


def test_command_takes_a_table_of_galaxies_as_calibrated(slr, tmp_path):
    vstack([simulate_galaxies(0.2), simulate_galaxies(None, 80)]).write(tmp_path / "galaxies.csv")
    status, text = slr("redshift", tmp_path / "galaxies.csv", "--center", 160, 25)
    assert status == 3
    assert "UNRELIABLE, no record of calibration" in text
    assert abs(float(text.split("z = ")[1][:5]) - 0.2) < 0.01


def test_real_clusters(data):
    table, misses = read_catalog(data / "clusters" / "cluster_galaxies.ecsv"), []
    for row in read_catalog(data / "clusters" / "clusters.ecsv"):
        found = cluster_redshift(table, center=SkyCoord(row["ra"], row["dec"], unit="deg"))
        misses.append((found.z - row["z_spec"]) / (1 + row["z_spec"]))
    assert rms(misses) <= 0.0062  # Five clusters fix an rms only to a third.


def test_the_red_sequence_is_converted_to_other_systems():
    table = vstack([simulate_galaxies(0.25), simulate_galaxies(None, 80)])
    on_sdss = cluster_redshift(table, center=CENTER)
    # Tonry et al. (2012, ApJ 750, 99) give Pan-STARRS's bands from SDSS's g-r.
    color = table["g"] - table["r"]
    for band, (constant, slope) in zip(
        "griz", [(-0.012, -0.139), (0, -0.007), (0.004, -0.014), (-0.013, 0.039)]
    ):
        table[band] += constant + slope * color
    on_ps1 = cluster_redshift(table, center=CENTER, locus="ps1")
    assert (
        abs(on_ps1.z - on_sdss.z) < 0.02 < abs(cluster_redshift(table, center=CENTER).z - on_sdss.z)
    )
    assert on_ps1.z_err > on_sdss.z_err


@pytest.mark.filterwarnings("ignore:.*cannot hold the provenance")
def test_the_command_reads_its_own_csv(slr, tmp_path):
    stars, galaxies = (
        Table(simulate_catalog()),
        vstack([simulate_galaxies(0.22), simulate_galaxies(None, 80)]),
    )
    stars["is_star"], galaxies["is_star"] = True, False
    for column in stars.itercols():
        column.unit = None
    table = vstack([stars, galaxies])
    table["g"] += 0.3
    write_catalog(calibrate_catalog(table, locus="sdss"), tmp_path / "a.csv")
    assert (
        abs(
            float(slr("redshift", tmp_path / "a.csv", "--center", 160, 25)[1].split("z = ")[1][:5])
            - 0.22
        )
        < 0.012
    )
