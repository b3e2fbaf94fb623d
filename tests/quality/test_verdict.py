"""The limit on a reliable fit's whole error."""

import numpy as np

from slr_astropy.quality.verdict import judge_whole_errors, usable_errors


def test_the_colour_that_is_farthest_beyond_its_own_limit_is_named():
    limits, names = usable_errors("ugri"), ["u-g", "g-r", "r-i"]
    assert not judge_whole_errors(np.array([0.14, 0.059, 0.01]), limits, names, "").problems
    (problem,) = judge_whole_errors(np.array([0.14, 0.061, 0.01]), limits, names, "").problems
    assert "g-r is 0.061" in problem
