import shlex

import pytest
from numpy.testing import assert_allclose

from slr_astropy.cli.parser import build_parser
from slr_astropy.cli.position_words import with_plain_positions
from slr_astropy.imaging.targets import read_targets

FORMS = [
    "160 -0.5",
    "10:40:00 -00:30:00",
    "10h40m00s -00d30m00s",
    "10:40:00, -00:30:00",
    "10 40 00 -00 30 00",
    "'10:40:00 -00:30:00'",
    "'10 40 00' '-00 30 00'",
]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("command", "flag"),
    [("calibrate", "target"), ("calibrate", "pointing"), ("redshift", "center")],
)
def test_every_flag_takes_a_southern_position(command, flag, form):
    words = shlex.split(f"{command} --{flag} {form} a.fits -o out.fits")
    arguments = build_parser().parse_args(words)
    assert arguments.inputs == ["a.fits"]
    assert_allclose(read_targets(getattr(arguments, flag)).positions, [[160, -0.5]])


def test_other_words_are_left_alone():
    words = ["calibrate", "-q", "--target-pixel", "-3", "4", "--targets", "list.txt"]
    assert with_plain_positions(words) == words
