import pytest
from astropy.table import Table
from numpy.testing import assert_allclose

from slr_astropy.columns.names import bands_present, is_pixel_y
from slr_astropy.columns.positions import pixel_names, read_pixels, read_sky


@pytest.mark.parametrize(
    ("names", "is_position"),
    [
        (["x", "y"], True),
        (["x", "y", "x_err", "y_err"], True),
        (["x", "y", "y_err"], False),
        (["z", "y"], False),
    ],
)
def test_y_is_a_position_or_a_band(names, is_position):
    table = Table({name: [15.0, 16.0] for name in ["g", *names]})
    assert is_pixel_y(table, "y") == is_position
    assert ("y" not in bands_present(table)) == is_position
    assert (read_pixels(table) is not None) == is_position


def test_an_outputs_pixels_make_way_for_the_band_y():
    assert pixel_names("gri") == ("x", "y")
    table = Table([[3.0], [4.0], [15.0]], names=[*pixel_names("izy"), "y"])
    assert read_pixels(table).tolist() == [[3, 4]]


def test_a_column_may_mix_the_forms_of_an_angle():
    table = Table({"ra": ["10:40:00", "161.5"], "dec": ["-0.5", "-00:15:00"]})
    assert_allclose(read_sky(table), [[160, -0.5], [161.5, -0.25]])
