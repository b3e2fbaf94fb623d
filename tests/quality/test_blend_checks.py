"""The caution that a camera's magnitudes are those of blends."""

import pytest

from slr_astropy import Code
from slr_astropy.quality.blend_checks import judge_blends
from slr_astropy.quality.verdict import Verdict


def test_a_sharp_camera_gets_no_caution():
    assert judge_blends({"n_matched": 90}) == Verdict()


@pytest.mark.parametrize(("depth", "is_shallow"), [(3.9, True), (4.1, False)])
def test_blends_are_a_caution_that_gives_their_size_and_number(depth, is_shallow):
    blends = {"radius_arcsec": 12.34, "n_blended": 40, "depth": depth}
    verdict = judge_blends({"n_matched": 90, "blends": blends})
    assert not verdict.problems
    (caution,) = verdict.cautions
    assert caution.code == Code.BLENDED_STARS
    assert "within 12.3 arcsec, which brightens 40 of the 90 matched" in caution
    assert (f"ends only {depth} mag below" in caution) == is_shallow
