"""A reference's unresolved neighbours, from the lists of them to whole calibrations."""

import subprocess
import sys
import warnings

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import QTable, Table, vstack
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import cKDTree
from star_fields import tangent_wcs
from wide_fields import CENTER, aperture_table, gaia_of, miss_of_isolated, rich_sky

from slr_astropy import (
    Code,
    Finding,
    SLRWarning,
    calibrate_catalog,
    calibrate_images,
    calibrate_survey,
    read_catalog,
)
from slr_astropy.cli import main
from slr_astropy.columns.photometry import Photometry
from slr_astropy.reference.blends import (
    Blends,
    MatchedLists,
    _depth_below,
    _is_well_measured,
    _pairs_within,
    _repeated_rows,
    _rows_near_matches,
    _search_radius,
    complete_magnitudes,
    list_neighbours,
    write_blend_column,
)
from slr_astropy.reference.stars import read_reference
from slr_astropy.support.sky import from_plane, to_plane

NAN = np.nan
SHARP = {"radius": 0.6, "fwhm": 0.4, "centroid_error": 0.05}


@pytest.fixture(scope="module")
def sky():
    return rich_sky(side=1100.0)


def quietly(calibrate, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SLRWarning)
        return calibrate(*arguments, **options)


def unfiltered(table, reference, **options):
    return quietly(calibrate_catalog, table, bands="clear", reference=reference, **options)


def blends_of(calibrated):
    return calibrated.meta["slr"]["origin"]["reference"].get("blends")


def codes_of(calibrated):
    record = calibrated.meta["slr"]
    return [Finding.restore(text).code for text in (*record["problems"], *record["cautions"])]


def test_missing_magnitudes_follow_from_the_usual_colours():
    trusted = np.array([[11, 10], [13, 12], [15.2, 14], [NAN, 19], [NAN, NAN], [NAN, NAN]])
    listed = np.array([[11, 10], [13, 12], [15.2, 14], [17, 19], [6, NAN], [NAN, NAN]])
    expected = [[11, 10], [13, 12], [15.2, 14], [20, 19], [6, 5], [NAN, NAN]]
    assert_allclose(complete_magnitudes(trusted, listed), expected)


def test_a_flagged_star_keeps_its_listed_magnitude():
    table = Table({"ra": [1.0, 1.1], "dec": [2.0, 2.0], "V": [12.0, 13.0], "V_flags": [0, 4]})
    stars = read_reference(table, None, None)
    assert_array_equal(stars.magnitudes[:, 0], [12, NAN])
    assert_array_equal(stars.listed[:, 0], [12, 13])


@pytest.mark.parametrize("center", [(0.0, 0.0), (200.0, 89.999)])
def test_neighbours_are_the_other_sources_each_counted_once(center):
    # A repeat of the star, the star, a neighbour twice, a listed one, one with no light, a far one.
    places = np.array([[0.1, 0], [0, 0], [5, 0], [5, 0.1], [0, -9], [3, 3], [0, 30], [NAN, NAN]])
    light = np.array([[10.0], [10], [15], [15], [12.5], [NAN], [10], [10]])
    sources = np.array([[0, 0], [0.5, -9], [0, 0.2], [NAN, NAN]])
    lists = MatchedLists(
        from_plane(sources, np.array(center)),
        from_plane(places, np.array(center)),
        ours=np.array([0]),
        theirs=np.array([1]),
        radius=1.0,
    )
    found = list_neighbours(lists, light, 20.0)
    order = np.argsort(found.distances)
    assert_allclose(found.distances[order], [5, 9], rtol=1e-5)
    assert_allclose(found.fluxes[order, 0] / found.star_fluxes[0, 0], [0.01, 0.1])
    assert found.is_listed[order].tolist() == [False, True]


def test_the_search_ends_where_a_star_has_many_neighbours():
    places = from_plane(np.random.default_rng(0).uniform(-500, 500, (20_000, 2)), CENTER)
    few = np.arange(100)
    lists = MatchedLists(places[few], places, few, few, 1.0)
    # There is one star in 50 square arcseconds.
    assert _search_radius(lists) == pytest.approx(np.sqrt(200 * 50 / np.pi), rel=0.06)
    assert _search_radius(lists._replace(sky=places)) == pytest.approx(
        np.sqrt(6 * 50 / np.pi), rel=0.06
    )


def test_the_depth_of_a_reference_below_its_stars():
    light = np.array([12.0, 13, 15, *[18] * 200, 25])[:, None]
    assert _depth_below(light, np.arange(3)) == pytest.approx(5)


@pytest.mark.parametrize(
    ("density", "side", "camera"),
    [
        (90_000, 1100.0, {"radius": 12.0}),
        (90_000, 1100.0, {"radius": 20.0, "subtracts_listed": True}),
        (90_000, 1400.0, {"radius": 12.0, "centroid_error": 1.5}),
        (400_000, 500.0, {"radius": 5.0, "fwhm": 3.0}),
        (15_000, 3500.0, {"radius": 40.0, "fwhm": 25.0, "faintest": 15.0}),
    ],
)
def test_isolated_stars_are_right_and_the_detector_is_not_blamed(density, side, camera):
    stars = rich_sky(density, side, seed=1)
    table = aperture_table(stars, **camera)
    calibrated = unfiltered(table, gaia_of(stars))
    assert abs(miss_of_isolated(calibrated, "clear")) < 0.012
    assert codes_of(calibrated) == [Code.BLENDED_STARS]
    blends = blends_of(calibrated)
    assert blends["radius_arcsec"] == pytest.approx(camera["radius"], rel=0.15)
    assert blends["holds_listed"] != camera.get("subtracts_listed", False)
    assert np.nanmedian(np.abs(calibrated["slr_ref_blend"].value - table["blend"])) < 0.015


def test_several_bands_with_colour_terms(sky):
    table = aperture_table(sky, "gri")
    table["g"] += 0.1 * (table["true_g"] - table["true_r"] - 0.6)
    calibrated = quietly(
        calibrate_catalog, table, bands="gri", locus="sdss", reference=gaia_of(sky)
    )
    misses = [miss_of_isolated(calibrated, band) for band in "gri"]
    assert abs(np.mean(misses)) < 0.012
    assert blends_of(calibrated)["radius_arcsec"] == pytest.approx(12, rel=0.15)
    assert Code.NON_LINEAR not in codes_of(calibrated)


def test_a_detector_that_is_not_linear_is_still_found(sky):
    table = aperture_table(sky)
    table["clear"] += 0.1 * np.maximum(13.5 - table["true_clear"], 0)
    assert {Code.BLENDED_STARS, Code.NON_LINEAR} <= set(codes_of(unfiltered(table, gaia_of(sky))))


def test_a_sharp_camera_keeps_the_references_magnitudes_exactly(sky):
    calibrated = unfiltered(aperture_table(sky, **SHARP), gaia_of(sky))
    assert blends_of(calibrated) is None
    assert "slr_ref_blend" not in calibrated.colnames
    assert codes_of(calibrated) == []
    matched = np.isfinite(calibrated["slr_ref_G"])
    assert_array_equal(calibrated["slr_ref_G"].value[matched], calibrated["true_clear"][matched])


def test_one_wild_star_of_a_real_field_is_no_evidence(data):
    # One of these is 2.5 mag off, has an extreme colour, and happens to have a bright neighbour.
    stars = Table.read(data / "fields" / "ps1_refcat2_eyuma.fits", mask_invalid=False)[1::2]
    stars.meta.clear()
    gaia = stars["ra", "dec", *(name for name in stars.colnames if name.startswith("gaia_"))]
    options = {"bands": "r", "locus": "ps1", "reference": gaia, "reference_system": "gaiadr2"}
    calibrated = quietly(calibrate_catalog, stars["ra", "dec", "r", "r_err"], **options)
    assert blends_of(calibrated) is None


def test_repeated_rows_and_flagged_neighbours_change_no_light(sky):
    table = aperture_table(sky)
    gaia = gaia_of(sky)
    usual = unfiltered(table, gaia)["slr_ref_blend"].value
    gaia["phot_variable_flag"] = np.where(gaia["phot_g_mean_mag"] > 17, "VARIABLE", "CONSTANT")
    doubled = unfiltered(table, vstack([gaia, gaia]))["slr_ref_blend"].value
    assert np.nanmedian(usual) > 0.05
    assert np.nanquantile(np.abs(doubled - usual), 0.9) < 0.002


def test_stars_far_from_the_field_change_nothing(sky):
    table = aperture_table(sky)
    elsewhere = gaia_of(sky, faintest=17)
    elsewhere["dec"] -= 3
    wider = unfiltered(table, vstack([elsewhere, gaia_of(sky)]))
    assert blends_of(wider) == blends_of(unfiltered(table, gaia_of(sky)))


def test_a_shallow_reference_is_named_and_not_the_detector(sky):
    table = aperture_table(sky)
    calibrated = unfiltered(table, gaia_of(sky, faintest=18))
    assert codes_of(calibrated) == [Code.BLENDED_STARS]
    assert "deeper one" in calibrated.meta["slr"]["cautions"][0]
    assert "deeper one" not in unfiltered(table, gaia_of(sky)).meta["slr"]["cautions"][0]


def test_an_anchor_gains_its_neighbours_too(sky):
    anchor = sky["ra", "dec", "J"][sky["J"] < 16.5]
    anchor["J_err"] = 0.02
    options = {"bands": "griz", "locus": "sdss", "anchor": "J", "reference": anchor}
    wide = quietly(calibrate_catalog, aperture_table(sky, "griz"), **options)
    sharp = quietly(calibrate_catalog, aperture_table(sky, "griz", **SHARP), **options)
    assert Code.BLENDED_STARS in codes_of(wide)
    assert blends_of(sharp) is None
    assert miss_of_isolated(wide, "i", "cal") == pytest.approx(
        miss_of_isolated(sharp, "i", "cal"), abs=0.02
    )


def test_a_survey_adds_them_once_for_all_its_tiles(sky):
    table = aperture_table(sky, "gri")
    calibrated = quietly(calibrate_survey, table, bands="gri", locus="sdss", reference=gaia_of(sky))
    assert codes_of(calibrated).count(Code.BLENDED_STARS) == 1
    assert abs(miss_of_isolated(calibrated, "i")) < 0.015


def test_a_second_run_keeps_no_column_of_the_first(sky):
    table = aperture_table(sky, **SHARP)
    table["slr_ref_blend"] = 0.3
    assert "slr_ref_blend" not in unfiltered(table, gaia_of(sky)).colnames
    assert "slr_ref_blend" in table.colnames


def test_a_frame_with_wide_pixels():
    scale, size = 4.0, 400
    stars = rich_sky(side=scale * (size - 2))
    wcs = tangent_wcs(size, CENTER, scale=scale)
    x, y = wcs.world_to_pixel_values(stars["ra"], stars["dec"])
    across, down = (np.exp(-((np.arange(size) - axis[:, None]) ** 2) / 2.88) for axis in (x, y))
    fluxes = 10 ** (0.4 * (24 - np.array(stars["clear"]))) / (2.88 * np.pi)
    pixels = np.random.default_rng(0).poisson(800 + (down.T * fluxes) @ across)
    image = fits.PrimaryHDU(pixels.astype("f4"), wcs.to_header())
    calibrated = quietly(calibrate_images, {"clear": image}, gain=1.0, reference=gaia_of(stars))
    assert calibrated.meta["slr"]["reliable"]
    assert not {Code.NON_LINEAR, Code.BENT_REFERENCE} & set(codes_of(calibrated))
    assert 4 < blends_of(calibrated)["radius_arcsec"] < 25

    # Neighbours and the sky matter little to the bright stars, so they show the zeropoint.
    found = to_plane(np.column_stack([calibrated["ra"].value, calibrated["dec"].value]), CENTER)
    _, rows = cKDTree(np.column_stack([stars["east"], stars["north"]])).query(found)
    true = np.array(stars["clear"])[rows]
    assert abs(np.nanmedian((calibrated["clear_obs"].value - true)[true < 12.5])) < 0.012


def test_the_summary_and_the_stored_record_say_what_was_done(sky, tmp_path, capsys):
    aperture_table(sky).write(tmp_path / "table.fits")
    gaia_of(sky).write(tmp_path / "gaia.ecsv")
    arguments = ["calibrate", tmp_path / "table.fits", "--bands", "clear"]
    arguments += ["--reference", tmp_path / "gaia.ecsv", "-o", tmp_path / "out.fits"]
    assert main(list(map(str, arguments))) == 0
    blends = blends_of(read_catalog(tmp_path / "out.fits"))
    said = capsys.readouterr()
    radius, count = blends["radius_arcsec"], blends["n_blended"]
    assert f"Neighbours within {radius:.1f} arcsec were added to {count} of" in said.out
    assert "Caution, blended stars" in said.err


def test_the_search_needs_no_scipy(sky, tmp_path):
    aperture_table(sky).write(tmp_path / "table.fits")
    gaia_of(sky).write(tmp_path / "gaia.ecsv")
    script = (
        "import sys, slr_astropy\n"
        "out = slr_astropy.calibrate_catalog('table.fits', bands='clear', reference='gaia.ecsv')\n"
        "print('slr_ref_blend' in out.colnames, 'scipy.spatial' in sys.modules)"
    )
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert run.stdout.split() == ["True", "False"]


def test_blends_brighten_stars_widen_errors_and_fill_their_column():
    blends = Blends(np.array([[0.1, 0.2, 0.6], [0.0, 0.0, 0.0]]), np.full((2, 3), 0.04), {})
    magnitudes, errors = blends.applied(np.full((2, 3), 15.0), np.full((2, 3), 0.03))
    assert_allclose(magnitudes, [[14.9, 14.8, 14.4], [15, 15, 15]])
    assert_allclose(errors, 0.05)
    output = QTable({"id": [1, 2, 3]})
    write_blend_column(output, np.array([2, 0]), blends)
    assert_allclose(output["slr_ref_blend"].to_value("mag"), [0, NAN, 0.2])


def test_only_clean_precise_stars_show_the_aperture():
    # Two good stars; then one that is noisy, missing, flagged, a galaxy, and doubtful.
    rows = np.arange(7)
    photometry = Photometry(
        bands=("r",),
        magnitudes=np.where(rows == 3, NAN, 15)[:, None],
        errors=np.array([0.09, NAN, 0.11, 0.01, 0.01, 0.01, 0.01])[:, None],
        flags=(rows == 4).astype(int)[:, None],
        is_star=rows != 5,
        doubtful=rows == 6,
        taken={},
    )
    assert np.flatnonzero(_is_well_measured(photometry)).tolist() == [0, 1]


def test_close_pairs_on_the_sky_agree_with_astropy():
    center = np.array([0.0, -70.0])
    places, others = (
        from_plane(plane, center) for plane in np.random.default_rng(0).uniform(-60, 60, (2, 40, 2))
    )
    others[3] = NAN
    apart = (
        SkyCoord(*places.T, unit="deg")[:, None].separation(SkyCoord(*others.T, unit="deg")).arcsec
    )
    place, other, distances = _pairs_within(places, others, 20.0)
    assert set(zip(place, other)) == set(zip(*np.nonzero(apart < 20)))
    assert_allclose(distances, apart[place, other], rtol=1e-6)


def test_the_reference_is_kept_as_far_as_a_neighbour_may_lie():
    # The matches reach 100 arcsec from their middle, neighbours 150 more, and the camera's places 5.
    places = from_plane(np.array([[0, 256], [100, 0], [-254, 0], [-100, 0], [NAN, NAN]]), CENTER)
    lists = MatchedLists(places[[1, 3]], places, np.arange(2), np.array([1, 3]), 5.0)
    assert _rows_near_matches(lists).tolist() == [1, 2, 3]


def test_a_matched_row_is_never_the_repeat():
    places = from_plane(np.array([[0.05, 0], [0, 0], [9, 0], [9.05, 0], [9, 3]]), CENTER)
    lists = MatchedLists(places[[1]], places, np.array([0]), np.array([1]), 1.0)
    assert sorted(_repeated_rows(lists, np.full((5, 1), 15.0), np.ones(5, bool))) == [0, 3]


def test_the_note_counts_the_stars_that_gain_a_hundredth_of_a_magnitude(sky):
    calibrated = unfiltered(aperture_table(sky, radius=5.0, fwhm=3.0), gaia_of(sky))
    assert blends_of(calibrated)["n_blended"] == np.sum(calibrated["slr_ref_blend"].value > 0.01)
