import numpy as np
import pytest
import sep
from drawn_frames import draw, gaussian, moffat, scattered, sky_of
from numpy.testing import assert_allclose

from slr_astropy.imaging.centroids import centroids, mean_positions, peak_positions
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


def test_positions_are_x_then_y():
    objects = detect(sky_of(draw(60, [(40.3, 19.8)], [1e4], gaussian(4.0))), 5, "a star")
    assert_allclose(mean_positions(objects), [(40.3, 19.8)], atol=0.01)
    assert peak_positions(objects).tolist() == [[40, 20]]


@pytest.mark.parametrize(
    ("start", "flux", "expected"),
    [
        ((41.3, 18.8), 110, (40.3, 19.8)),
        # A source below an S/N of 10, and one that would move by over half a FWHM, stay.
        ((41.3, 18.8), 90, (41.3, 18.8)),
        ((42.8, 19.8), 110, (42.8, 19.8)),
        ((10.0, 50.0), 110, (10.0, 50.0)),
    ],
)
def test_only_a_bright_source_is_moved_and_not_far(start, flux, expected):
    sky = sky_of(draw(60, [(40.3, 19.8)], [1e4], gaussian(4.0), reach=10))
    objects = np.rec.fromrecords([(*start, flux, 100)], names="x,y,flux,npix")
    assert_allclose(centroids(sky, objects, 4.0), [expected], atol=0.002)
