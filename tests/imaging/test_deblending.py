"""Blends, crowds, and the stars that are found in them."""

from types import SimpleNamespace

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose
from scenes import FWHM, SIGMA, exact_scene, exposure, galaxy, gaussians, moffat, row_at
from scipy.spatial.distance import pdist

from slr_astropy import SourceFlag, extract_sources
from slr_astropy.imaging.background import Sky
from slr_astropy.imaging.blends import (
    Shapes,
    _galaxy_minor,
    _third_moment,
    measure_shapes,
    odds_of_stars,
    point_one_way,
    share_of_stars,
    split,
)
from slr_astropy.imaging.crowds import (
    confusion_noise,
    density,
    find_hidden_stars,
    in_crowd,
    pixel_variance,
)
from slr_astropy.imaging.deblending import Deblender, _least_separation, _merge

ONE = np.array([0])


def shapes_of(major, minor, error=0.01, skew=0.0, skew_error=1e3):
    major, minor, error, skew, skew_error = np.broadcast_arrays(
        np.atleast_1d(major), minor, error, skew, skew_error
    )
    return Shapes(major, minor, error, np.tile([0.6, 0.8], (len(major), 1)), skew, skew_error)


def test_a_round_galaxy_is_wider_both_ways_by_what_the_window_lets_through():
    scene = exact_scene(gaussians([(60, 60)], [5000], sigma=2.0), [(60, 60)], [5000])
    shapes = measure_shapes(scene, ONE)
    window = (0.7 * FWHM) ** -2
    expected = (SIGMA**-2 + window) / (2.0**-2 + window) - 1
    assert_allclose([shapes.major[0], shapes.minor[0]], expected, rtol=0.02)


def test_a_pair_is_wider_only_towards_its_companion():
    scene = exact_scene(gaussians([(60, 60), (57.6, 63.2)], [5000, 1000]), [(59.7, 60.4)], [5500])
    shapes = measure_shapes(scene, ONE)
    assert shapes.is_wide[0]
    assert abs(shapes.minor[0]) < 0.005
    assert_allclose(shapes.direction[0], [-0.6, 0.8], atol=0.01)


def test_a_pairs_skew_is_that_of_two_points_seen_through_the_window():
    scene = exact_scene(gaussians([(60, 60), (56, 60)], [5000, 1000]), [(60, 60)], [5500])
    # The window narrows each Gaussian, dims the one that is off its middle, and draws that inwards.
    window = (0.7 * FWHM) ** 2
    shrink = window / (window + SIGMA**2)
    companion = 1000 * np.exp(-0.5 * 4**2 / (window + SIGMA**2))
    share = companion / (5000 + companion)
    third = share * (1 - share) * (1 - 2 * share) * (4 * shrink) ** 3
    shapes = measure_shapes(scene, ONE)
    assert_allclose(shapes.skew, third / (shrink * SIGMA**2) ** 1.5, rtol=0.03)
    assert_allclose(shapes.direction[0], [-1, 0], atol=1e-3)


def test_the_error_of_a_skew_is_its_scatter():
    points = np.mgrid[15:290:20, 15:290:20].reshape(2, -1).T
    stars = np.vstack([points, points + np.array([4, 0])])
    flux = np.repeat([600.0, 200.0], len(points))
    pixels = np.random.default_rng(0).normal(gaussians(stars, flux, 300), 1)
    shapes = measure_shapes(exact_scene(pixels, points, flux[:196]), np.arange(196))
    assert_allclose(np.std(shapes.skew), np.median(shapes.skew_error), rtol=0.15)


@pytest.mark.parametrize(("which", "axis_ratio"), [(0, 0.3), (-1, 1.0)])
def test_a_galaxys_narrow_axis_follows_from_its_long_one(which, axis_ratio):
    y, x = np.ogrid[-60:60, -60:60]
    light = np.exp(-0.5 * (x**2 / (SIGMA**2 + 9) + y**2 / (SIGMA**2 + 9 * axis_ratio**2)))
    shapes = measure_shapes(exact_scene(100 * light, [(60, 60)], [3000]), ONE)
    assert_allclose(_galaxy_minor(shapes.major)[which], shapes.minor, rtol=0.08)


def test_the_error_of_a_shape_is_its_scatter():
    points = np.mgrid[15:290:20, 15:290:20].reshape(2, -1).T
    flux = np.full(len(points), 300.0)
    pixels = np.random.default_rng(0).normal(gaussians(points, flux, 300), 1)
    shapes = measure_shapes(exact_scene(pixels, points, flux), np.arange(len(points)))
    cos, sin = shapes.direction.T
    along_x = shapes.major * cos**2 + shapes.minor * sin**2
    assert_allclose(np.std(along_x), np.median(shapes.error), rtol=0.15)


def test_the_stars_scatter_leaves_out_noise_and_galaxies():
    minor = np.append(np.random.default_rng(0).normal(0, 0.05, 70), np.ones(30))
    assert_allclose(shapes_of(1.0, minor, 0.03).scatter_of_stars(), 0.04, rtol=0.2)


def test_a_shape_decides_if_it_can_and_the_field_if_it_cannot():
    sparse = {"star_density": np.zeros(1), "star_share": 0.5}
    assert odds_of_stars(shapes_of(0.6, 0.0), **sparse) > 1
    assert odds_of_stars(shapes_of(0.6, 0.3), **sparse) < 0.01
    # With no evidence, the odds are 2% of the stars against the galaxies.
    unknown = shapes_of(0.6, 0.0, error=100)
    assert_allclose(odds_of_stars(unknown, **sparse), 0.01 / 0.49, rtol=1e-3)
    assert odds_of_stars(unknown, star_density=np.array([0.08]), star_share=0.8) > 5


def test_a_lopsided_source_is_likelier_a_pair_and_an_even_one_a_galaxy():
    def odds(**skew):
        return odds_of_stars(shapes_of(0.6, 0.0, error=100, **skew), np.zeros(1), 0.5)

    # Nine pairs in ten are lopsided, and one galaxy in twenty. 2% of the pairs have a third star.
    assert_allclose(odds(skew=0.9, skew_error=0.01) / odds(), 0.98 * 18 + 0.02, rtol=1e-3)
    # With no skew, the narrow Gaussian is 1.5 / 0.1 times as high as the wide one.
    evenness = (0.1 * 15 + 0.9) / (0.95 * 15 + 0.05)
    assert_allclose(odds(skew=0.0, skew_error=1e-4) / odds(), 0.98 * evenness + 0.02, rtol=1e-3)


def test_the_share_of_stars_is_that_among_sources_at_least_half_as_bright():
    flux = np.array([10.0, 400, 20, 100, 50, 200])
    is_star = np.array([False, True, False, True, False, True])
    shares = share_of_stars(flux, is_star, np.array([1000.0, 400, 100, 1]))
    assert_allclose(shares, [1 / 2, 3 / 4, 4 / 6, 4 / 8])


@pytest.mark.parametrize("n_pairs", [0, 4, 10, 30])
def test_true_pairs_seldom_point_one_way_and_tails_always_do(n_pairs):
    def alike(angles):
        return point_one_way(np.column_stack([np.cos(angles), np.sin(angles)]))

    rng = np.random.default_rng(0)
    fields = rng.uniform(0, 2 * np.pi, (1000, n_pairs))
    assert sum(alike(pairs).sum() for pairs in fields) <= 0.002 * fields.size
    tails = rng.normal(2.0, 0.05, 4 + n_pairs // 2)
    assert alike(np.append(tails, fields[0]))[: len(tails)].all()


def test_the_tails_of_a_poor_ccd_are_not_companions(data):
    found = extract_sources(min((data / "images/eso_m67").glob("*.f*")))
    points = np.column_stack([found["x"].value, found["y"].value])[found["psf_fitted"]]
    x, y = np.moveaxis(points[:, None] - points, 2, 0)
    # Each faint star of this frame has a tail along x. A dozen would pass for close pairs.
    assert np.sum((x > 0) & (x < 3.5) & (np.abs(y) < 0.5)) <= 2


def test_splitting_keeps_the_flux_and_the_centroid():
    scene = exact_scene(np.zeros((120, 120)), [(60, 60)], [1000])
    split(scene, ONE, shapes_of(1.0, 0.0))
    assert_allclose(scene.flux.sum(), 1000)
    assert_allclose(np.average(scene.points, 0, scene.flux), [60, 60])


def test_merging_keeps_the_flux_and_the_centroid():
    scene = exact_scene(np.zeros((120, 120)), [(60, 60), (61, 60), (64, 60)], [100, 300, 50])
    assert _merge(scene).tolist() == [True, False, False]
    assert_allclose([*scene.points[1], scene.flux[1]], [60.75, 60, 400])


def test_density_is_counted_in_square_fwhm():
    grid = np.mgrid[-200:200:6, -200:200:6].reshape(2, -1).T + 0.5
    places = np.array([[3.0, -40.0], [900.0, 0.0]])
    assert_allclose(density(grid, places, 2.0), [1 / 9, 0])
    assert_allclose(density(grid, places, 2.0, np.full(len(grid), 5.0)), [5 / 9, 0])


def test_a_cluster_of_stars_is_a_crowd_and_one_of_galaxies_is_not():
    rng = np.random.default_rng(0)
    points = np.vstack([rng.uniform(0, 30, (60, 2)), rng.uniform(200, 2000, (100, 2))])
    is_member = np.arange(160) < 60
    assert np.array_equal(in_crowd(points, np.ones(160, bool), 1.5), is_member)
    assert not in_crowd(points, np.arange(160) % 3 == 0, 1.5).any()


def test_confusion_goes_with_the_cube_of_the_density_and_with_the_flux():
    def noise(spacing, flux, is_crowded=True):
        points = np.mgrid[1:216:spacing, 1:216:spacing].reshape(2, -1).T
        fluxes = np.full(len(points), flux)
        scene = exact_scene(np.zeros((216, 216)), points, fluxes, is_crowded=is_crowded)
        return confusion_noise(scene, np.argmin(np.abs(points - 100).sum(axis=1))[None])[0]

    assert_allclose(noise(6, 300) / noise(12, 100), 4**3 * 3)
    assert noise(6, 300, is_crowded=False) == 0


def test_a_crowds_stars_are_not_its_pixels_noise():
    rng = np.random.default_rng(0)
    pixels = rng.normal(gaussians(rng.uniform(0, 120, (200, 2)), np.full(200, 200)), 2)
    variance = pixel_variance(Sky(pixels.astype("f4"), None, 1.0, 1.0, 0.0))
    assert_allclose(np.median(variance), 4, rtol=0.1)


def test_a_hidden_star_is_found_and_a_bad_column_is_not():
    pixels = gaussians([(60, 60), (66, 63)], [3000, 150])
    pixels[:, 20] += 30
    pixels = np.random.default_rng(0).normal(pixels, 1)
    found = find_hidden_stars(exact_scene(pixels, [(60, 60)], [3000]), 5.0)
    assert_allclose(found, [[66, 63]], atol=1)


@pytest.mark.parametrize(("apart", "companion"), [(2.5, 1e5), (4.0, 6e4), (4.5, 1e4)])
def test_two_stars_are_not_a_galaxy(apart, companion):
    found = extract_sources(exposure(1e5 * moffat(180, 180) + companion * moffat(180, 180 + apart)))
    for y, flux in ((180, 1e5), (180 + apart, companion)):
        star = row_at(found, 180, y)
        assert star["is_star"]
        assert star["psf_fitted"]
        assert_allclose(star["flux"], flux, rtol=0.06)
    assert found["psf_fitted"].sum() == 2


def test_an_unequal_pair_among_many_galaxies_is_two_stars():
    places = np.mgrid[90:280:45, 90:280:45].reshape(2, -1).T
    light = sum(3e4 * galaxy(x, y, 2.0) for x, y in places if (x, y) != (180, 180))
    found = extract_sources(exposure(light + 8e3 * moffat(180, 180) + 2.4e3 * moffat(184, 180)))
    assert len(found) == 24 + 24 + 2
    assert_allclose([row_at(found, x, 180)["flux"] for x in (180, 184)], [8e3, 2.4e3], atol=400)


@pytest.mark.parametrize(("scale_length", "axis_ratio"), [(1.0, 0.6), (2.5, 0.15), (6.0, 0.3)])
def test_a_galaxy_is_not_two_stars(scale_length, axis_ratio):
    found = extract_sources(exposure(2e5 * galaxy(180, 180, scale_length, axis_ratio=axis_ratio)))
    assert len(found) == 25
    assert not row_at(found, 180, 180)["is_star"]


@pytest.mark.parametrize("apart", [4, 5])
def test_three_stars_in_a_row_are_three(apart):
    fluxes = {180 - apart: 1e5, 180: 5e4, 180 + apart: 1e5}
    found = extract_sources(exposure(sum(flux * moffat(x, 180) for x, flux in fluxes.items())))
    assert len(found) == 27
    assert_allclose([row_at(found, x, 180)["flux"] for x in fluxes], [*fluxes.values()], rtol=0.1)


def test_a_halo_is_not_listed_as_sound_stars(data):
    found = extract_sources(min((data / "images/arcsat_ic4665").glob("*_r_*")))
    # A search of the crowd runs into the halo of this frame's brightest star.
    in_halo = np.hypot(found["x"].value - 670, found["y"].value - 828) < 70
    widest = np.nanargmax(np.where(in_halo, found["extent"], 0))
    assert found["flags"][widest] == SourceFlag.MISSHAPEN
    assert not found["is_star"][in_halo & (found["flags"] == 0)].any()


@pytest.mark.parametrize(("halo", "n_found"), [(0, 1), (20, 0)])
def test_no_star_is_added_on_light_that_the_sky_does_not_follow(halo, n_found):
    noise = np.random.default_rng(0).normal(size=(120, 120))
    light = gaussians([(60, 60)], [300]) + halo * gaussians([(66, 60)], [628], sigma=10)
    peaks = find_hidden_stars(exact_scene(noise + light, [(10, 10)], [0]), 5)
    assert np.sum(np.hypot(*(peaks - 60).T) < 2) == n_found


@pytest.mark.parametrize(("shape_scatter", "is_single"), [(0.01, False), (0.06, True)])
def test_a_new_star_may_miss_its_template_as_the_chips_other_stars_do(shape_scatter, is_single):
    # Every pixel is 8% off: four times the template's usual error, but only 1.3 times 6%.
    ripple = 1 + 0.08 * (-1) ** np.indices((120, 120)).sum(axis=0)
    scene = exact_scene(ripple * gaussians([(60, 60)], [1e6]), [(60, 60)], [1e6])
    deblender = SimpleNamespace(scene=scene, _shape_scatter=shape_scatter)
    assert Deblender._are_single(deblender, ONE, shapes_of(0.0, 0.0)) == [is_single]


def test_a_star_that_resampling_shares_between_two_pixels_stays_one(data):
    found = extract_sources(data / "images/hcg88/reprojected_sdss_i.fits.bz2")
    points = np.column_stack([found["x"].value, found["y"].value])
    assert pdist(points).min() > 1


def test_no_star_is_placed_off_the_chip(data):
    found = extract_sources(data / "images/series_supernova/SNIMG01.FTS.gz")
    assert found["x"].value.min() > -1.5


def test_a_knot_of_a_clusters_brightest_stars_is_no_galaxy(data):
    path = min((data / "images/arcsat_m53").glob("*_r_*"))
    pixels, header = fits.getdata(path, header=True)
    star = pixels[457:490, 534:567] - np.median(pixels[457:490, 534:567])
    pixels = pixels.astype("f4")
    # A copy of a bright star goes among three of the cluster's own.
    pixels[550:583, 384:417] += star
    found = extract_sources(fits.PrimaryHDU(pixels, fits.Header({"GAIN": header.get("GAIN", 1)})))
    assert_allclose(row_at(found, 400, 566)["flux"], row_at(found, 550, 473)["flux"], rtol=0.1)


def test_a_blend_whose_stars_have_no_shape_stays_whole(monkeypatch):
    def lose_shapes(scene, rows):
        shapes = measure_shapes(scene, rows)
        # Beside a mask, what the fit leaves of a new star may sum to less than nothing.
        if len(scene.flux) > 25:
            return Shapes(*(np.nan * part for part in shapes))
        return shapes

    monkeypatch.setattr("slr_astropy.imaging.deblending.measure_shapes", lose_shapes)
    found = extract_sources(exposure(1e5 * moffat(180, 180) + 5e4 * moffat(183, 180)))
    assert len(found) == 25


def test_the_third_moment_and_its_error_by_finite_differences():
    rng = np.random.default_rng(0)
    light, variance, along = rng.uniform(0.5, 2, (3, 9))

    def third(light):
        return np.average((along - np.average(along, weights=light)) ** 3, weights=light)

    slopes = (
        np.array([third(light + step) - third(light - step) for step in 1e-5 * np.eye(9)]) / 2e-5
    )
    found = _third_moment(light[None], variance[None], along[None])
    assert_allclose(np.ravel(found), [third(light), np.sqrt(variance @ slopes**2)], rtol=1e-6)


def test_two_stars_are_one_within_a_share_of_the_seeing_or_a_pixel():
    assert_allclose([_least_separation(1.5), _least_separation(10.0)], [1.0, 3.7])
