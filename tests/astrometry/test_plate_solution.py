import numpy as np
import pytest
from helpers import columns

from slr_astropy.astrometry.plate_solution import solve_plate
from slr_astropy.simulate import simulate_catalog
from slr_astropy.support.sky import from_plane, separation, to_plane

NOWHERE = np.zeros((0, 2))


@pytest.mark.parametrize(
    ("angle", "parity", "scale"), [(0.3, 1, 0.5), (2.5, -1, 3.0), (4.0, 1, 0.1)]
)
def test_any_rotation_parity_and_scale(angle, parity, scale):
    sky = columns(simulate_catalog(600), ["ra", "dec"])
    plane = to_plane(sky, np.array([160.05, 25.0]))
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    seen = np.abs(plane).max(axis=1) < 300
    pixels = (
        (plane[seen] + np.random.default_rng(0).normal(0, 0.1, (seen.sum(), 2)))
        @ turn
        * [parity, 1]
        / scale
    )
    assert solve_plate(pixels, sky, NOWHERE, None).stars.scatter < 0.2
    assert (
        solve_plate(pixels, columns(simulate_catalog(600, seed=5), ["ra", "dec"]), NOWHERE, None)
        is None
    )


@pytest.mark.parametrize("scale", [0.05, 5.0])
def test_a_distortion_is_followed_at_any_scale(scale):
    rng = np.random.default_rng(1)
    pixels = rng.uniform(-1000, 1000, (400, 2))
    bent = pixels * (1 + 3e-9 * np.sum(pixels**2, axis=1, keepdims=True))
    sky = from_plane(scale * bent, np.array([160.0, 25.0]))
    solution = solve_plate(rng.normal(pixels, 0.3), sky, NOWHERE, None)
    assert len(solution.stars.points) > 380
    assert solution.stars.scatter < 0.45 * scale


def test_a_pointing_and_a_scale_lead_to_the_field_in_a_wide_reference():
    rng = np.random.default_rng(0)
    sky = rng.uniform([158, 23], [162, 27], (100_000, 2))
    plane = to_plane(sky, np.array([160.0, 25.0]))
    # The frame's stars are the reference's faintest, which a search of all of it never reaches.
    seen = np.abs(plane).max(axis=1) < 360
    sky, pixels = np.vstack([sky[~seen], sky[seen]]), plane[seen] / 0.6
    assert solve_plate(pixels, sky, np.array([[160.2, 25.1]]), 0.6).stars.scatter < 0.01


@pytest.mark.parametrize("seed", range(6))
def test_seven_stars_are_enough_and_are_found_in_no_other_field(seed):
    rng = np.random.default_rng(seed)
    pixels = rng.uniform(-400, 400, (7, 2))
    around = rng.uniform(-1500, 1500, (300, 2))
    # The reference is wider and deeper than the frame.
    is_outside = np.abs(around).max(axis=1) > 400
    plane = np.vstack([around[is_outside][:40], pixels, rng.uniform(-1500, 1500, (200, 2))])
    sky = from_plane(plane, np.array([160.0, -25.0]))
    seen = rng.normal(pixels[:, ::-1], 0.2)
    solution = solve_plate(seen, sky, NOWHERE, None)
    assert 3600 * separation(solution.sky_map(seen), sky[40:47]).max() < 1
    assert solve_plate(seen, np.delete(sky, range(40, 47), axis=0), NOWHERE, None) is None
