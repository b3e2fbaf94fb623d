import pytest
from astropy.coordinates import Angle
from hypothesis import given
from hypothesis import strategies as st

from slr_astropy.columns.angles import is_sexagesimal, parse_angle, split_position


@pytest.mark.parametrize(
    ("text", "degrees"),
    [
        ("-43:49:57", -43.8325),
        ("-00:30:00", -0.5),
        ("-00d30m00s", -0.5),
        ("−00° 30′ 36″", -0.51),
        ("+11 48", 11.8),
        ("-12,25", -12.25),
        ("-.5", -0.5),
        (12.5, 12.5),
    ],
)
def test_a_declination(text, degrees):
    assert parse_angle(text, is_ra=False) == pytest.approx(degrees)


@pytest.mark.parametrize("text", ["10:40:00", "10h40m", "10 40 00.0", "160d00m", "160", "160deg"])
def test_a_right_ascension(text):
    assert parse_angle(text, is_ra=True) == pytest.approx(160)


def test_a_plain_number_is_in_hours_only_on_request_or_with_its_mark():
    assert parse_angle("10.5", is_ra=True) == 10.5
    assert parse_angle("10.5h", is_ra=True) == 157.5
    assert parse_angle("10.5", is_ra=True, plain_is_hours=True) == 157.5
    assert parse_angle("10.5d", is_ra=True, plain_is_hours=True) == 10.5


@pytest.mark.parametrize("text", ["91", "-25:61:00", "-25:00:75", "10h40m", "south", "", "nan"])
def test_what_is_no_declination(text):
    assert parse_angle(text, is_ra=False) is None


def test_more_than_a_day_is_no_right_ascension():
    assert parse_angle("25:00:00", is_ra=True) is None


@given(st.floats(-89.9, 89.9), st.sampled_from([":", " ", "dms"]))
def test_what_astropy_writes_is_read(degrees, separator):
    text = Angle(degrees, "deg").to_string(sep=separator, precision=4, pad=True)
    assert is_sexagesimal(text)
    assert parse_angle(text, is_ra=False) == pytest.approx(degrees, abs=1e-7)


@pytest.mark.parametrize(
    ("text", "angles"),
    [
        ("10 40 00 -25 00 00", ("10 40 00", "-25 00 00")),
        ("10:40:00-25:00:00", ("10:40:00", "-25:00:00")),
        ("160.0, -25.0", ("160.0", "-25.0")),
        ("10 40 00", None),
        ("my targets.txt", None),
    ],
)
def test_a_whole_position_is_split(text, angles):
    assert split_position(text) == angles
