import re

import astropy.units as u
import numpy as np
import pytest
from astropy.table import QTable
from helpers import columns, reddening, rms
from numpy.testing import assert_allclose
from scipy.spatial import cKDTree

from slr_astropy import (
    SLRError,
    SLRWarning,
    StellarLocus,
    StellarLocusRegression,
    calibrate_catalog,
    read_catalog,
)
from slr_astropy.io.headers import header_system
from slr_astropy.simulate import simulate_catalog


def box(low, high):
    return np.array([low - 1, low, high, high + 1.0]), np.array([0, 1, 1, 0.0])


def test_every_built_in_reaches_2mass_and_has_extinction():
    expected = {"sdss", "covey2007", "ps1", "decam", "hsc", "lsst", "megacam", "johnson"}
    expected |= {"skymapper", "megacam2003", "megacam2003_i2", "omegacam", "suprime", "splus"}
    assert set(StellarLocus.names()) == expected
    for name in expected:
        locus = StellarLocus.from_name(name)
        assert locus.bands[-3:] == ("J", "H", "K")
        assert np.all(np.diff([locus.extinction[band] for band in locus.bands]) < 0)
        assert locus.meta["sources"]


def test_spectra_give_back_the_sdss_locus_in_ab():
    locus = StellarLocus.from_filters([f"sdss2010-{band}" for band in "ugriz"])
    sdss = StellarLocus.from_name("sdss")
    offsets = locus.magnitudes - sdss.magnitudes
    # Real SDSS stars move its locus a little from the spectra, which all systems share.
    assert_allclose(np.median(np.diff(offsets[:, :5]), axis=0), [0.04, 0, 0, 0.02], atol=0.025)
    assert_allclose(offsets[:, 5:], 0, atol=1e-9)


def test_curve_files_in_any_unit(tmp_path):
    loci = []
    for scale in (1, 10, 1e4):
        for band, edges in (("a", (4000, 5400)), ("b", (5500, 6900)), ("c", (7000, 8400))):
            wavelength, response = box(*edges)
            np.savetxt(tmp_path / f"{band}.dat", np.c_[wavelength / scale, response], header="w r")
        loci.append(StellarLocus.from_filters([tmp_path / f"{band}.dat" for band in "cab"]))
    assert loci[0].bands == tuple("abcJHK")
    assert_allclose(loci[1].colors, loci[0].colors, atol=1e-6)
    assert_allclose(loci[2].colors, loci[0].colors, atol=1e-6)


def test_curves_that_cannot_be_vouched_for():
    with pytest.raises(SLRError, match="outside"):
        StellarLocus.from_filters({"W1": box(28000, 38000)})
    with pytest.warns(SLRWarning, match="narrower"):
        StellarLocus.from_filters({"Ha": box(6540, 6590)})


def test_from_stars_saved_and_used(tmp_path):
    locus = StellarLocus.from_stars(simulate_catalog(2500, locus="ps1", error=0.02))
    locus.write(tmp_path / "mine.ecsv")
    stars = simulate_catalog(2000, locus="ps1", kappa=[1, 2, 3], seed=5)
    record = calibrate_catalog(stars, locus=tmp_path / "mine.ecsv").meta["slr"]
    assert_allclose(record["kappa"], [1, 2, 3], atol=0.015)
    assert calibrate_catalog(stars, **record["settings"]).meta["slr"]["kappa"] == record["kappa"]


def test_mixed_systems():
    mixed = {"B": "johnson", "V": "johnson", "i": "ps1", "z": "sdss"}
    stars = simulate_catalog(1500, bands="BViz", locus=mixed, kappa=[1, 2, 3])
    assert_allclose(
        calibrate_catalog(stars, bands="BViz", locus=mixed).meta["slr"]["kappa"],
        [1, 2, 3],
        atol=0.01,
    )
    with pytest.raises(SLRError, match="mixed"):
        StellarLocusRegression(locus="johnson+covey2007")


def test_u_never_moves_the_other_colours():
    stars = simulate_catalog(600, bands="ugriz")
    with_u, without = (StellarLocusRegression(bands=b).fit(stars) for b in ("ugriz", "griz"))
    assert_allclose(with_u.kappa.value[1:], without.kappa.value, atol=1e-9)


def test_conversion_between_systems():
    both = {"g": "ps1", "r": "ps1", "i": "ps1", "B": "johnson", "V": "johnson"}
    stars = simulate_catalog(1500, bands="BgVri", locus=both, error=0.003)
    calibrated = calibrate_catalog(stars, bands="gri", locus="ps1")
    converted = StellarLocus.from_name("ps1").convert(calibrated, "johnson", bands="BV")
    miss = converted["B_V"] - (stars["true_B"] - stars["true_V"])
    assert 0.4 < rms((miss / converted["B_V_err"]).value) < 1.3


def test_header_names_another_system(stars):
    stars.meta["slr_origin"] = {"system": "ps1"}
    few = QTable(simulate_catalog(40, locus="ps1"), meta=stars.meta)
    assert StellarLocusRegression().fit_quietly(few).locus.name == "ps1"
    assert "--locus ps1" in StellarLocusRegression(locus="sdss").fit_quietly(few).problems[-1]


class TestRealStars:
    def test_decam(self, real):
        table = real("des")
        kappa = calibrate_catalog(table, locus="decam").meta["slr"]["kappa"]
        assert rms(kappa - reddening(table, [3.186, 2.140, 1.569, 1.196])) <= 0.015

    def test_m67_agrees_between_systems(self, real):
        ps1, sdss = (
            StellarLocusRegression(locus=n).fit_quietly(real(f"{n}_m67")) for n in ("ps1", "sdss")
        )
        assert all("star cluster" in " ".join(result.cautions) for result in (ps1, sdss))
        assert_allclose(ps1.kappa.value, sdss.kappa.value, atol=0.04)

    def test_wrong_system_is_named(self, real):
        result = StellarLocusRegression(locus="sdss").fit_quietly(real("ps1_m67"))
        assert re.search("wrong filter system.*--locus ps1", " ".join(result.problems))

    def test_johnson_on_stars_that_did_not_shape_it(self, data):
        colors = -np.diff(columns(read_catalog(data / "stars" / "johnson_sdss.ecsv"), "BVRI"))
        colors = colors[np.isfinite(colors).all(axis=1)]
        bins = np.digitize(colors[:, 1:].sum(axis=1), np.arange(0.5, 2.6, 0.25))
        medians = np.array([np.median(colors[bins == n], axis=0) for n in range(1, 8)])
        locus = StellarLocus.from_name("johnson").select("BVRI").colors
        assert rms(medians - locus[cKDTree(locus).query(medians)[1]]) < 0.03


def test_the_locus_follows_depth_whatever_the_zeropoints():
    stars = simulate_catalog(6000)
    for band in "griz":
        stars[band] += 7 * u.mag
    bright, faint = (
        StellarLocusRegression(locus="sdss").fit(stars[rows])
        for rows in (stars["true_r"].value < 16.5, stars["true_r"].value > 18.5)
    )
    assert_allclose([bright.record.depth, faint.record.depth], [15.75, 19.25], atol=1.2)
    assert_allclose(bright.kappa.value, faint.kappa.value, atol=0.012)


@pytest.mark.parametrize("name", ["ps1", "decam", "sdss"])
def test_the_stars_choose_their_system(name):
    record = calibrate_catalog(simulate_catalog(1500, locus=name)).meta["slr"]
    assert (record["locus"], record["locus_reason"][:13]) == (name, "the stars fit")


@pytest.mark.parametrize(
    ("name", "system"),
    [("g.MP9401", "megacam2003"), ("i.MP9702", "megacam2003_i2"), ("g.MP9402", "megacam")],
)
def test_megacams_filter_sets(name, system):
    assert header_system({"INSTRUME": "MegaPrime", "FILTER": name}) == system


def test_no_position_widens_the_error(stars):
    placed = StellarLocusRegression(locus="ps1").fit_quietly(simulate_catalog(locus="ps1"))
    unplaced = StellarLocusRegression(locus="ps1").fit_quietly(
        simulate_catalog(locus="ps1")[stars.colnames[2:]]
    )
    assert unplaced.kappa_sys[0] > placed.kappa_sys[0]
