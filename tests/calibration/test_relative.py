"""Frames with no reference, in too few bands for the locus."""

import numpy as np
import pytest
from astropy.table import Table
from numpy.testing import assert_allclose
from star_fields import frame, scattered

from slr_astropy import SLRError, calibrate_exposures, calibrate_images

pytestmark = pytest.mark.filterwarnings("ignore::slr_astropy.SLRWarning")
PLACES = scattered(20, 300, margin=40)
MAGNITUDES = np.linspace(13, 16, len(PLACES))
TARGETS = Table(PLACES[[0, 19]], names=("x", "y"))


@pytest.mark.parametrize(
    ("cards", "band"),
    [({"FILTER": "V"}, "V"), ({}, "unnamed"), ({"FILTER": "Ha 7"}, "filter_Ha_7")],
)
def test_one_frame_with_targets(cards, band):
    table = calibrate_images([frame(PLACES, MAGNITUDES, 300, **cards)], targets=TARGETS)
    targets = table[table["target"] != ""]
    assert table.meta["slr"]["method"] == "relative"
    assert np.ptp(targets[band].value) == pytest.approx(3, abs=0.02)


def test_one_frame_with_no_target_is_told_all_that_it_needs(slr, tmp_path):
    frame(PLACES, MAGNITUDES, 300).writeto(tmp_path / "light.fits")
    status, text = slr("calibrate", tmp_path / "light.fits", "-o", tmp_path / "out.fits")
    assert status == 1
    for advice in ("light.fits", "--reference", "--bands", "--pointing", "--target-pixel"):
        assert advice in text


def test_nameless_frames_in_two_bands_are_not_mixed():
    colors = np.random.default_rng(0).normal(0, 0.3, len(PLACES))
    frames = [frame(PLACES, MAGNITUDES + change, 300) for change in (0, colors)]
    with pytest.raises(SLRError, match="as in two bands"):
        calibrate_images(frames)


@pytest.mark.parametrize("count", [3, 20])
def test_a_series_keeps_its_target_through_a_drift_and_a_flip(count):
    frames = []
    for step in range(6):
        places = PLACES[:count] + 2.5 * step
        if step >= 3:
            places = 299 - places
        frames.append(frame(places, MAGNITUDES + 0.05 * step, 300, seed=step))
    rows = calibrate_exposures(frames, targets=TARGETS[:1])
    assert_allclose(rows[rows["target"] != ""]["mag"].value, [13 - 28] * 6, atol=0.015)
