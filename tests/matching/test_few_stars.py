import numpy as np
import pytest
from numpy.testing import assert_allclose

from slr_astropy.matching.few_stars import StarList, _simplest_warp, identify_stars

FIELD = StarList(
    np.random.default_rng(0).uniform(-300, 300, (40, 2)), np.log10(np.arange(1, 41)) / 0.35
)
ROWS = [1, 4, 6, 11]


def chart(count, matrix=((1, 0), (0, 1)), shift=0.0):
    rows = ROWS[:count]
    points = np.random.default_rng(1).normal(FIELD.points[rows], 0.2)
    return StarList(points @ matrix + shift, FIELD.magnitudes[rows] + 11)


@pytest.mark.parametrize("count", [1, 2, 4])
def test_stars_are_found_where_the_wcs_puts_them(count):
    found = identify_stars(FIELD, chart(count), 1.0, has_wcs=True)
    assert found.field_rows.tolist() == ROWS[:count]
    assert_allclose(found.warp(FIELD.points), FIELD.points)


@pytest.mark.parametrize("count", [2, 3])
def test_two_stars_mend_a_pointing(count):
    found = identify_stars(FIELD, chart(count, shift=70), 1.0, has_wcs=True)
    assert found.field_rows.tolist() == ROWS[:count]
    assert_allclose(found.warp.shift, 70, atol=0.5)


def test_two_stars_whose_magnitudes_disagree_cannot():
    shifted = chart(2, shift=8)
    assert identify_stars(FIELD, shifted, 1.0, has_wcs=True) is not None
    shifted.magnitudes[1] += 2
    assert identify_stars(FIELD, shifted, 1.0, has_wcs=True) is None


def test_one_star_cannot():
    assert identify_stars(FIELD, chart(1, shift=70), 1.0, has_wcs=True) is None


def test_four_stars_need_no_wcs_and_two_do():
    mirror = [[1.2, 1.6], [1.6, -1.2]]
    found = identify_stars(FIELD, chart(4, mirror), 1.0, has_wcs=False)
    assert found.field_rows.tolist() == ROWS
    assert_allclose(found.warp.matrix, mirror, atol=0.01)
    assert identify_stars(FIELD, chart(2, mirror), 1.0, has_wcs=False) is None


def test_magnitudes_choose_between_two_pairs_of_one_shape():
    points = FIELD.points.copy()
    points[[5, 30]] = points[[1, 4]] + 60
    field = StarList(points, FIELD.magnitudes)
    listed = chart(2, shift=30)
    assert identify_stars(field, listed, 1.0, has_wcs=True).field_rows.tolist() == [1, 4]
    unknown = StarList(listed.points, np.full(2, np.nan))
    assert identify_stars(field, unknown, 1.0, has_wcs=True) is None


@pytest.mark.parametrize("has_wcs", [True, False])
def test_a_chart_of_other_sky_is_refused(has_wcs):
    rng = np.random.default_rng(3)
    for count in 10 * [1, 2, 3, 4]:
        other = StarList(rng.uniform(-300, 300, (count, 2)), np.sort(rng.uniform(11, 14, count)))
        assert identify_stars(FIELD, other, 1.0, has_wcs=has_wcs) is None


@pytest.mark.parametrize(
    ("n_anchors", "angle", "kind"),
    [
        (0, 0.006, "same"),
        (0, 0.008, "turn"),
        (1, 0.003, "shift"),
        (1, 0.004, "turn"),
        (2, 1, "turn"),
    ],
)
def test_the_simplest_warp(n_anchors, angle, kind):
    # A turn moves two stars at ±100 by 141 times its angle, in quadrature.
    ours = np.array([[-100.0, 0], [100, 0]])
    theirs = ours @ [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]] + 0.3
    warp = _simplest_warp(ours, theirs, n_anchors, is_mirrored=False, tolerance=1.0)
    assert_allclose(
        warp(ours), {"same": ours, "shift": ours + 0.3, "turn": theirs}[kind], atol=1e-9
    )
