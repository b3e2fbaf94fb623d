import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from slr_astropy.regression.likelihood import ranked, spread_over


def test_a_sample_of_many_stars_is_fair_whatever_their_order():
    keys = np.random.default_rng(0).normal(size=300_000).round(4)
    picks = [own[spread_over(ranked(own), 100)] for own in (keys, np.sort(keys))]
    assert_array_equal(*picks)
    assert_allclose(picks[0], np.quantile(keys, (np.arange(100) + 0.5) / 100), atol=0.05)
