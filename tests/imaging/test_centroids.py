import numpy as np
import pytest
import sep
from drawn_frames import draw, moffat, scattered, sky_of
from numpy.testing import assert_allclose

from slr_astropy.imaging.centroids import centroids
from slr_astropy.imaging.detection import detect


@pytest.mark.parametrize("fwhm", [2.0, 4.0, 9.0])
def test_centroids_agree_with_sep_even_at_an_edge(fwhm):
    rng = np.random.default_rng(1)
    places = np.vstack([scattered(9, 300, rng), [fwhm, 290]])
    light = draw(300, places, np.full(10, 300 * fwhm**2), moffat(fwhm), 30)
    sky = sky_of(light + rng.normal(size=light.shape))
    objects = detect(sky, 8, "a frame")
    x, y, _ = sep.winpos(sky.pixels, objects["x"], objects["y"], fwhm / 2.355, subpix=1)
    assert_allclose(centroids(sky, objects, fwhm), np.column_stack([x, y]), atol=0.003)
