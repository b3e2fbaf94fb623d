"""Targets beside brighter stars, and on galaxies."""

import numpy as np
import pytest
from astropy.table import Table
from numpy.testing import assert_allclose
from scenes import (
    FWHM,
    SIGMA,
    exact_scene,
    exposure,
    galaxy,
    gaussians,
    moffat,
    row_at,
    targets_at,
)
from scipy.ndimage import gaussian_filter

from slr_astropy import SourceFlag, calibrate_exposures, calibrate_images
from slr_astropy.imaging.host_model import (
    Guess,
    Terms,
    Window,
    _discounting,
    _likeliest_structure,
    best_smooth_host,
    blobs,
    discs,
    fit_smooth_host,
    sharpest_peak,
)
from slr_astropy.imaging.hosts import _live_cutouts, find_nuclei, judge_surroundings, stretches
from slr_astropy.imaging.scene_fit import changes_of

pytestmark = pytest.mark.filterwarnings("ignore::slr_astropy.SLRWarning")


def window(pixels):
    star = gaussians([(30, 30)], [1], 61)
    return Window(pixels, np.ones(pixels.shape), star, FWHM, Terms.none(pixels.shape))


def test_a_disc_has_the_moments_of_an_exponential():
    disc = discs(window(np.zeros((61, 61))), np.array([1.5, -2, 0.3, 0]), np.array([0.5]))[0]
    y, x = np.mgrid[-30:31, -30:31]
    assert_allclose([disc.sum(), np.sum(disc * x), np.sum(disc * y)], [1, 1.5, -2], atol=1e-3)
    # Along one axis an exponential's variance is three times its scale length squared.
    expected = 3 * 2.0**2 * (np.sqrt(1.09) + np.array([0.3, -0.3])) + SIGMA**2
    assert_allclose([np.sum(disc * (x - 1.5) ** 2), np.sum(disc * (y + 2) ** 2)], expected, 0.01)


def test_blobs_cover_the_window_evenly():
    variance = np.sum(blobs(window(np.zeros((61, 61))), np.full((61, 61), 3.0)) ** 2, axis=0)
    # Gaussians of σ on a grid of spacing s have a mean square of π σ² / s².
    expected = 9 * np.pi * ((0.3 * 0.45 / 0.65) ** 2 + (1.1 / 1.6) ** 2)
    assert_allclose(variance[15:-15, 15:-15], expected, rtol=0.1)


def test_the_strength_of_the_structure_is_recovered():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(900, 300))
    pixels = rng.normal(design @ np.append([50, -80], rng.normal(0, 0.5, 298)))
    strength = _likeliest_structure(design.T @ design, design.T @ pixels, 2)
    assert_allclose(strength, 0.5, rtol=0.15)


@pytest.mark.parametrize(("x", "is_on_target"), [(35.0, False), (30.5, True)])
def test_the_nucleus_is_found_beside_a_star(x, is_on_target):
    star = gaussians([(30, 30)], [1], 61)
    host = gaussians([(x, 30)], [5000], 61, 3.0) + gaussians([(x, 30)], [9000], 61, 7.0)
    guess = Guess(np.array([x - 31, 1]), np.zeros(2), np.array([0.5, 0]), freedom=0.5)
    found = fit_smooth_host(window(host + 2000 * star), np.zeros((0, 61, 61)), guess)
    assert_allclose(found.target, 0, atol=0.1)
    assert_allclose(found.nucleus, [x - 30, 0], atol=0.25)
    assert found.is_on_target == is_on_target


def test_the_hosts_that_are_tried():
    points = [(60, 60), (61, 60), (70, 60), (60, 75), (60, 100)]
    scene = exact_scene(np.zeros((120, 120)), points, [100, 50, 300, 500, 1e6])
    assert find_nuclei(scene, 0, np.array([False, True, True, True, True]), False) == [1, 2]
    assert find_nuclei(scene, 0, np.zeros(5, bool), True) == []


@pytest.mark.parametrize(("is_uneven", "nuclei"), [(False, []), (True, [1])])
def test_a_faint_nucleus_is_tried_only_if_the_surroundings_are_uneven(is_uneven, nuclei):
    scene = exact_scene(np.zeros((120, 120)), [(60, 60), (76, 60)], [1e4, 500])
    assert find_nuclei(scene, 0, np.array([False, True]), is_uneven) == nuclei


def test_light_that_the_scene_lacks_makes_the_surroundings_uneven():
    pixels = np.random.default_rng(0).normal(gaussians([(38, 30)], [300], sigma=3.0), 1)
    scene = exact_scene(pixels, [(30, 30), (90, 90)], [0, 0])
    assert judge_surroundings(scene, np.arange(2)).is_uneven.tolist() == [True, False]


def test_only_light_all_round_a_source_is_a_halo():
    pixels = gaussians([(38, 30), (90, 90)], [900, 900], sigma=4.0)
    scene = exact_scene(np.random.default_rng(0).normal(pixels, 1), [(30, 30), (90, 90)], [0, 0])
    assert judge_surroundings(scene, np.arange(2)).has_halo.tolist() == [False, True]


def measured(light, place, **options):
    table = calibrate_images([exposure(light)], targets=targets_at(place), **options)
    return table, table[table["target"] != ""][0]


@pytest.mark.parametrize("photometry", ["auto", "aperture", "psf"])
@pytest.mark.parametrize(("apart", "flux"), [(4, 2e4), (7, 0), (7, 3000), (12, 3000)])
def test_a_target_beside_a_brighter_star(apart, flux, photometry):
    light = 1.2e5 * moffat(180 + apart, 180) + flux * moffat(180, 180)
    _, target = measured(light, (180, 180), photometry=photometry)
    assert abs(target["V_flux"] - flux) < 3 * target["V_flux_err"]
    if photometry != "aperture":
        assert target["V_flux_err"] < max(0.15 * flux, 450)
    assert target["psf_fitted"] == (photometry != "aperture")


@pytest.mark.parametrize(("apart", "flux"), [(2, 6000), (4, 6000), (4, 0), (9, 6000), (18, 6e4)])
def test_a_supernova_is_measured_without_its_host(apart, flux):
    light = 1.5e5 * galaxy(180 + apart, 180, 5.0) + flux * moffat(180, 180)
    table, target = measured(light, (180, 180))
    assert target["is_star"]
    assert abs(target["V_flux"] - flux) < 3 * target["V_flux_err"]
    assert target["V_flux_err"] < 1200
    host = row_at(table[~table["is_star"]], 180 + apart, 180)
    assert_allclose(host["V_flux"], 1.5e5, rtol=0.25)


def test_a_target_on_a_nucleus_is_flagged():
    _, target = measured(1.5e5 * galaxy(180, 180, 5.0) + 6000 * moffat(180, 180), (180, 180))
    assert target["V_flags"] & SourceFlag.BLENDED
    assert target["V_flux"] < 2e4


def test_a_steady_star_with_a_neighbour_does_not_follow_the_seeing():
    frames = []
    for number, fwhm in enumerate(np.linspace(2.8, 4.4, 8)):
        light = 8e4 * moffat(180, 180, fwhm) + 4e4 * moffat(188, 180, fwhm)
        frames.append(exposure(light, fwhm, number, **{"MJD-OBS": 60000 + number / 100}))
    rows = calibrate_exposures(frames, workers=1)
    own = rows[rows["object"] == row_at(rows, 180, 180)["object"]]
    assert own["psf_fitted"].all()
    assert not own["flags"].any()
    # Its photons alone give 4 mmag.
    assert np.std(own["mag"].value) < 0.007


def test_a_forced_measurement_on_saturated_pixels_says_so():
    frame = exposure(3e6 * moffat(180, 180))
    frame.data = np.minimum(frame.data, 4e4)
    places = targets_at((185, 180), (180, 195))
    table = calibrate_images([frame], targets=places, saturation=4e4)
    flags = table["V_flags"][table["target"] != ""]
    assert (flags & SourceFlag.SATURATED).tolist() == [1, 0]


def test_the_supernova_in_m51_fades_smoothly(data):
    frames = sorted((data / "images" / "series_supernova").glob("*.gz"))
    place = Table({"x": [188.0], "y": [292.0], "name": ["SN 1994I"]})
    rows = calibrate_exposures(frames, targets=place, workers=1)
    curve = rows[rows["target"] == "SN 1994I"]
    curve.sort("file")
    # It was brightest in the third frame, and had faded by 1.8 mag in the last.
    assert np.all(np.diff(curve["mag"].value[2:]) > 0)
    assert_allclose((curve["mag"][-1] - curve["mag"][2]).value, 1.8, atol=0.2)


def test_a_bright_undersampled_star_is_never_taken_for_its_own_host(data):
    frames = sorted((data / "images" / "transit_hatp32").glob("*.fz"))
    rows = calibrate_exposures(frames, targets=targets_at((424, 286)))
    curve = rows[rows["target"] != ""]
    assert not curve["flags"].any()
    # The transit is 27 mmag deep, and plain apertures scatter by 5.6 mmag.
    assert np.abs(np.diff(curve["mag"].value)).max() < 0.04


def test_a_close_pairs_errors_hold_in_seeing_that_cannot_part_it():
    frames = []
    for number, fwhm in enumerate([3.0, 3.2, 3.5, 4.0, 6.0, 7.0]):
        light = 3e5 * moffat(180, 180, fwhm) + 1e5 * moffat(182.5, 180, fwhm)
        frames.append(exposure(light, fwhm, number))
    rows = calibrate_exposures(frames, targets=targets_at((180, 180)), workers=1)
    curve = rows[rows["target"] != ""]
    misses = curve["mag"].value + 2.5 * np.log10(3e5)
    assert np.all(np.abs(misses) < 3 * curve["mag_err"].value + 0.02)


def test_a_target_that_is_taken_for_the_star_beside_it_is_named():
    frame = exposure(1e5 * moffat(182.3, 180) + 1e4 * moffat(180, 230))
    table = calibrate_images([frame], targets=targets_at((180, 180), (180.5, 230)))
    (caution,) = (text for text in table.meta["slr"]["cautions"] if "taken to be stars" in text)
    assert "target 0" in caution
    assert "target 1" not in caution

    # The remedy gives the star to the nearer target, whichever comes first.
    table = calibrate_images([frame], targets=targets_at((180, 180), (182.3, 180)))
    empty = table[table["target"] == "target 0"][0]
    assert abs(empty["V_flux"]) < 3 * empty["V_flux_err"]


def test_a_peak_is_found_on_a_slope_but_only_near_the_place():
    pixels = gaussians([(32, 29)], [500], 61) + gaussians([(10, 30)], [3e4], 61, 15.0)
    assert sharpest_peak(window(pixels), np.zeros(2)).tolist() == [2, -1]
    assert sharpest_peak(window(pixels), np.array([-3.0, 0])) is None


@pytest.mark.parametrize("typed", [(181.5, 180), (178.5, 181.2)])
def test_a_bright_supernova_is_found_from_a_place_that_is_a_little_off(typed):
    _, target = measured(4e5 * galaxy(187, 180, 5.0) + 4e4 * moffat(180, 180), typed)
    assert_allclose(target["V_flux"], 4e4, rtol=0.04)


@pytest.mark.parametrize(("apart", "flux"), [(1, 5e5), (10, 1e5)])
def test_a_supernova_as_bright_as_its_host_keeps_its_own_light(apart, flux):
    _, target = measured(
        1e5 * galaxy(180 - apart, 180, 2.4, axis_ratio=1) + flux * moffat(180, 180), (180, 180)
    )
    assert not target["V_flags"] & SourceFlag.SATURATED
    assert_allclose(target["V_flux"], flux, rtol=0.02)


def test_stretches_are_the_changes_of_a_star_that_is_drawn_wider():
    y, x = np.mgrid[-17:18, -17:18] - np.array([-0.4, 2.3])[:, None, None]

    def star(stretch):
        u, v = np.tensordot(np.linalg.inv(np.eye(2) + stretch), [x, y], 1)
        light = np.exp(-0.5 * (u**2 + v**2) / 3.0**2)
        return light / light.sum()

    changes = changes_of(star(0)[None], np.array([500.0]))[0]
    kinds = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]]])
    expected = [500 * (star(0.001 * kind) - star(-0.001 * kind)) / 0.002 for kind in kinds]
    found = stretches(changes, 500.0, np.array([2.3, -0.4]))
    assert_allclose(found, np.array(expected)[:, 2:-2, 2:-2], atol=0.05)


def test_discounting_gives_the_chi_square_of_correlated_noise():
    rng = np.random.default_rng(0)
    weight = rng.uniform(0.2, 1, (7, 7))
    misfits = Terms(rng.normal(size=(2, 7, 7)), np.array([0.3, 4.0]))
    image = rng.normal(size=(7, 7))
    pulls = _discounting(Window(image, weight, image, FWHM, misfits))(image[None] + 50)[0]

    patterns = misfits.priors[:, None] * misfits.images.reshape(2, -1)
    covariance = np.diag(1 / weight.ravel()) + patterns.T @ patterns + 1e6
    assert_allclose(pulls @ pulls, image.ravel() @ np.linalg.solve(covariance, image.ravel()), 1e-3)


@pytest.mark.parametrize("fwhm", [3.0, 3.5, 4.0])
def test_a_target_in_a_soft_corner_keeps_its_light(fwhm):
    rng = np.random.default_rng(0)
    places = np.vstack([[30, 30], rng.uniform(70, 330, (12, 2))])
    light = 0
    for (x, y), flux in zip(places, np.geomspace(1e5, 1e4, 13)):
        # The stars are a fifth wider in the very corners.
        softness = 1 + 0.2 * ((x - 180) ** 2 + (y - 180) ** 2) / (2 * 180**2)
        light += flux * moffat(x, y, fwhm * softness)
    frame = exposure()
    frame.data = rng.poisson(400 + light).astype("f4")
    table = calibrate_images([frame], targets=targets_at((30, 30)))
    # The aperture itself loses 3% of so wide a star.
    assert_allclose(table["V_flux"][table["target"] != ""], 1e5, rtol=0.06)


def test_a_hosts_knots_do_not_draw_a_target_from_its_place():
    rng = np.random.default_rng(0)
    disc = 5e6 * galaxy(190, 180, 10.0)
    pulls = []
    for _ in range(8):
        knots, arms = (gaussian_filter(rng.normal(size=disc.shape), sigma) for sigma in (1.5, 3.7))
        structure = 1 + 0.08 * knots / knots.std() + 0.2 * arms / arms.std()
        _, target = measured(np.maximum(disc * structure, 0) + 2e4 * moffat(180, 180), (180, 180))
        assert target["V_flux_err"] < 8000
        pulls.append((target["V_flux"] - 2e4) / target["V_flux_err"])
    assert np.abs(pulls).max() < 3.5


def test_dead_columns_beside_a_target_are_no_host():
    frame = exposure(2e4 * moffat(180, 180))
    frame.data[150:210, 186:189] = 0
    table = calibrate_images([frame], targets=targets_at((180, 180)))
    target = table[table["target"] != ""][0]
    assert_allclose(target["V_flux"], 2e4, rtol=0.04)
    assert target["V_flux_err"] < 600


@pytest.mark.parametrize(("apart", "share"), [(3, 0.3), (4, 0.5), (6, 0.12), (9, 0.05)])
def test_the_brightest_star_of_a_field_and_its_companion(apart, share):
    frames = []
    for number, fwhm in enumerate([3.0, 3.6, 4.2]):
        light = moffat(180, 180, fwhm) + share * moffat(180 + apart, 180, fwhm)
        frames.append(exposure(5e6 * light, fwhm, number))
    places = targets_at((180, 180), (180 + apart, 180))
    rows = calibrate_exposures(frames, targets=places, workers=1)
    for name, flux in zip(places["name"], [5e6, 5e6 * share]):
        curve = rows[rows["target"] == name]
        assert_allclose(curve["mag"].value, -2.5 * np.log10(flux), atol=0.05)
        assert not np.any(curve["flags"] & SourceFlag.MISSHAPEN)
    assert len(set(rows["object"])) == 24 + 2


def test_only_pixels_far_below_the_sky_are_dead():
    pixels = np.zeros((120, 120))
    pixels[60, 58:61] = [-11, -9, 500]
    cutouts = _live_cutouts(exact_scene(pixels, [(20, 20)], [0]), np.array([[60.0, 60.0]]), 2)
    assert np.argwhere(~cutouts.usable[0]).tolist() == [[2, 0]]
    assert_allclose(cutouts.residual[0, 2, :3], [0, -9, 500], atol=0.01)


def test_a_knot_draws_a_target_unless_what_the_fit_leaves_counts_as_noise():
    host = gaussians([(42, 30)], [3e5], 61, 8.0)
    knots = gaussians([(32, 30), (20, 22), (40, 44), (48, 20)], [2e3, 2e4, 2e4, 2e4], 61)
    guess = Guess(np.array([12.0, 0]), np.zeros(2), np.zeros(2), freedom=0.2)
    no_neighbours = np.zeros((0, 61, 61))
    # The target's own place is empty, and a knot lies two pixels from it.
    assert np.hypot(*fit_smooth_host(window(host + knots), no_neighbours, guess).target) > 1
    assert np.hypot(*best_smooth_host(window(host + knots), no_neighbours, [guess]).target) < 0.3
