"""The error of a solved WCS away from its stars."""

import numpy as np
import pytest
from astropy.table import Table
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal
from star_fields import frame, scattered, tangent_wcs

from slr_astropy import calibrate_images
from slr_astropy.astrometry.position_errors import (
    _POWERS,
    SolvedStars,
    _fit_with_prior,
    _term_sizes,
    _terms,
)
from slr_astropy.calibration.astrometry import _stars_of_map, solution_note
from slr_astropy.matching.warp import SkyMap, Warp
from slr_astropy.quality.position_checks import judge_extrapolation, judge_positions
from slr_astropy.support.sky import from_plane

pytestmark = pytest.mark.filterwarnings("ignore::slr_astropy.SLRWarning")
CORNERS = np.array([[-500.0, -500], [500, 500]])


def test_the_evidence_is_that_of_a_multivariate_gaussian():
    rng = np.random.default_rng(0)
    design = rng.normal(size=(6, 3))
    values = rng.normal(size=6) + 1j * rng.normal(size=6)
    # Each of the real and the imaginary part has half of the variance.
    gaussian = multivariate_normal(cov=(design @ design.T + 0.3**2 * np.eye(6)) / 2)
    expected = gaussian.logpdf(values.real) + gaussian.logpdf(values.imag) + 6 * np.log(np.pi)
    assert _fit_with_prior(design, values, 0.3).log_evidence == pytest.approx(expected)


@pytest.mark.parametrize(
    ("powers", "value", "size"),
    [((1, 0), 2j, 1), ((0, 1), -2j, 0.002), ((2, 1), 8j, 0.02), ((3, 2), 32j, 0.005)],
)
def test_the_terms_and_their_priors(powers, value, size):
    column = _POWERS.index(powers)
    assert _terms(np.array([2j]))[0, column] == pytest.approx(value)
    assert _term_sizes(0.02)[column] == pytest.approx(size)


def test_the_error_of_two_stars_grows_with_the_lever():
    points = np.array([[-10.0, 0], [10, 0]])
    errors = SolvedStars(Warp(), points, points, CORNERS).errors(np.array([[0, 0], [0, 300]]))
    # A turn and a scale through two stars at ±r give an error in proportion to √(1 + d²/r²).
    assert errors[1] / errors[0] == pytest.approx(np.hypot(1, 30), rel=0.05)


@pytest.mark.parametrize("distortion", [0.02, 0.1])
def test_a_distortion_that_the_map_leaves_out_is_its_error(distortion):
    def through_lens(points):
        return 30 * points * (1 + distortion * np.sum(points**2, axis=1, keepdims=True) / 5e5)

    rng = np.random.default_rng(0)
    points = rng.uniform(-300, 300, (15, 2))
    partners = through_lens(rng.normal(points, 0.05))
    warp = Warp.similar(points, partners, is_mirrored=False)
    misses = np.linalg.norm(warp(CORNERS) - through_lens(CORNERS), axis=1) / 30
    assert_allclose(SolvedStars(warp, points, partners, CORNERS).errors(CORNERS), misses, rtol=0.3)


@pytest.mark.parametrize(("radii", "cautions", "problems"), [(0.9, 0, 0), (2, 1, 0), (4, 0, 1)])
def test_how_a_rough_wcs_is_judged(radii, cautions, problems):
    note = {"n_stars": 9, "scatter_arcsec": 0.2, "scale": 1, "error_arcsec": 5}
    verdict = judge_positions({}, note | {"error_radii": radii})
    assert (len(verdict.cautions), len(verdict.problems)) == (cautions, problems)
    assert not judge_extrapolation(note | {"error_radii": radii}).problems


SIZE = 600
WCS = tangent_wcs(SIZE)
NEAR_MIDDLE = np.array([[270.0, 280], [330, 265], [320, 340], [262, 335]])
FAR_OUT = np.array([560.0, 550])
OTHERS = scattered(25, SIZE)
PLACES = np.vstack([NEAR_MIDDLE, FAR_OUT, OTHERS[np.abs(OTHERS - 300).max(axis=1) > 70]])
STARS = Table(np.column_stack(WCS.pixel_to_world_values(*PLACES.T)), names=("ra", "dec"))
STARS["V"] = np.linspace(13, 17, len(STARS))


def rough_wcs(degrees):
    wcs = tangent_wcs(SIZE, turn=np.radians(degrees))
    wcs.wcs.crpix += 20
    return wcs


@pytest.mark.parametrize("degrees", [0, 0.5, 1, 2])
def test_a_header_that_is_slightly_turned_does_not_lose_a_far_target(degrees):
    image = frame(PLACES, STARS["V"], SIZE, rough_wcs(degrees), FILTER="V")
    table = calibrate_images([image], reference=STARS[:4], targets=STARS[4:5]["ra", "dec"])
    (target,) = table[table["target"] != ""]
    assert table.meta["slr"]["reliable"]
    assert target["V_obs"].value == pytest.approx(STARS["V"][4], abs=0.02)


@pytest.mark.parametrize(("pixel", "is_reliable"), [((300, 300), True), ((15, 585), False)])
def test_blank_sky_gives_a_limit_only_where_the_wcs_is_sure(pixel, is_reliable):
    image = frame(PLACES, STARS["V"], SIZE, rough_wcs(0), FILTER="V")
    place = tuple(map(float, WCS.pixel_to_world_values(*pixel)))
    # A chart gives its places to the nearest arcsecond or so.
    chart = STARS[:3].copy()
    chart["dec"] += np.array([0.4, -0.4, 0.4]) / 3600
    record = calibrate_images([image], reference=chart, targets=place).meta["slr"]
    assert record["reliable"] == is_reliable
    assert all("no source lies where" in problem for problem in record["problems"])


@pytest.mark.parametrize(("pixel", "is_reliable"), [((15, 585), False), ((-200, 800), True)])
def test_a_target_beyond_every_source_is_judged_if_it_is_on_the_image(pixel, is_reliable):
    image = frame(PLACES[:4], STARS["V"], SIZE, rough_wcs(0), FILTER="V")
    chart = STARS[:3].copy()
    chart["dec"] += np.array([0.4, -0.4, 0.4]) / 3600
    place = tuple(map(float, WCS.pixel_to_world_values(*pixel)))
    record = calibrate_images([image], reference=chart, targets=place).meta["slr"]
    assert record["reliable"] == is_reliable


def test_the_stars_of_a_map_and_their_note():
    center = np.array([160.0, -25.0])
    points = PLACES - 300
    # Each of the first five has a partner 0.3 arcsec away, and the reference has a row with no place.
    partners = 2 * points[:5] + [0.3, 0]
    reference = np.vstack([[np.nan, np.nan], from_plane(partners, center)])
    stars = _stars_of_map(SkyMap(center, Warp(2 * np.eye(2))), points, reference, reach=1.0)
    assert_allclose(stars.points, points[:5])
    note = solution_note(stars)
    assert (note["n_stars"], note["scale"]) == (5, pytest.approx(2))
    assert note["scatter_arcsec"] == pytest.approx(0.3)


def test_a_dozen_stars_in_one_corner_mend_a_turned_header_at_a_far_target():
    places = np.vstack([scattered(12, 170), FAR_OUT, [[400, 100], [100, 450], [350, 380]]])
    stars = Table(np.column_stack(WCS.pixel_to_world_values(*places.T)), names=("ra", "dec"))
    stars["V"] = np.linspace(13, 16, len(stars))
    image = frame(places, stars["V"], SIZE, rough_wcs(1), FILTER="V")
    table = calibrate_images([image], reference=stars[:12], targets=stars[12:13]["ra", "dec"])
    (target,) = table[table["target"] != ""]
    assert table.meta["slr"]["reliable"]
    assert target["V_obs"].value == pytest.approx(stars["V"][12], abs=0.02)
