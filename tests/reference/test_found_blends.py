"""The light that neighbours add to matched stars, against a camera whose aperture is known."""

import numpy as np
import pytest
from scipy.spatial import cKDTree
from wide_fields import aperture_table, rich_sky

from slr_astropy.columns.magnitudes import Naming
from slr_astropy.reference.blends import MatchedLists, find_blends


def blends_in(stars, table):
    reference_sky = np.column_stack([stars["ra"], stars["dec"]])
    magnitudes = np.array(stars["clear"])[:, None]
    # No two stars have the same true magnitude.
    _, theirs = cKDTree(magnitudes).query(np.array(table["true_clear"])[:, None])
    # The table's apertures lie on the stars themselves, and not on their centroids.
    sky = reference_sky[theirs]
    # The matches are in another order than the table's rows.
    ours = np.arange(len(table))[::-1]
    lists = MatchedLists(sky, reference_sky, ours, theirs[ours], radius=3.0)
    return find_blends(lists, Naming().read(table, ["clear"]), magnitudes, magnitudes)


def test_each_star_gains_what_its_aperture_holds_of_its_neighbours():
    stars = rich_sky(side=1100.0)
    table = aperture_table(stars, radius=12.0)
    blends = blends_in(stars, table)
    true_blend = np.array(table["blend"])[::-1]
    misses = np.abs(blends.added[:, 0] - true_blend)
    assert np.median(true_blend) > 0.04
    assert np.median(misses) < 0.005
    assert np.mean(misses < 3 * blends.errors[:, 0] + 0.002) > 0.95
    assert blends.note["radius_arcsec"] == pytest.approx(12, rel=0.1)
    assert blends.note["n_blended"] == pytest.approx(np.sum(true_blend > 0.01), rel=0.03)


def test_a_camera_that_parts_every_neighbour_has_no_blends():
    stars = rich_sky(side=1100.0)
    table = aperture_table(stars, radius=0.6, fwhm=0.4, centroid_error=0.05)
    assert blends_in(stars, table) is None
