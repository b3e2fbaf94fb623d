"""Which band each of a field's images is taken to hold."""

import numpy as np
import pytest
from star_fields import frame, scattered

from slr_astropy import SLRError
from slr_astropy.calibration.field import read_field
from slr_astropy.calibration.settings import Settings
from slr_astropy.columns.bands import band_from_filename, band_from_filter

PLACES = scattered(12, 150)


def bands_of(filters, **options):
    frames = [
        frame(PLACES, np.linspace(14, 16, 12), 150, seed=seed, FILTER=name)
        for seed, name in enumerate(filters)
    ]
    return "".join(read_field(frames, Settings.from_options(options)).input_bands)


@pytest.mark.parametrize(
    ("band", "names"),
    [
        ("B", ["Blue", "TB", "Baader Blue"]),
        ("V", ["Visual", "Green", "TG"]),
        ("R", ["Red", "TR", "ZWO red"]),
        ("clear", ["CV", "L", "Luminance"]),
        (None, ["Infrared", "Red Ha"]),
    ],
)
def test_amateurs_names_for_filters(band, names):
    assert [band_from_filter(name) for name in names] == [band] * len(names)


def test_a_reduced_file_is_not_red():
    assert band_from_filename("M57_Red_001.fits") == "R"
    assert band_from_filename("M57_red_001.fits") is None


@pytest.mark.parametrize(
    ("filters", "options", "bands"),
    [("RGB", {}, "BVR"), ("RGB", {"bands": "B,G,R"}, "BVR"), ("GRI", {}, "gri")],
)
def test_g_is_green_only_beside_blue(filters, options, bands):
    assert bands_of(filters, **options) == bands


def test_the_advice_for_an_unknown_filter_works():
    filters = ["g", "r", "i", "Ha"]
    with pytest.raises(SLRError, match="pass it over with --bands g,r,i"):
        bands_of(filters)
    assert bands_of(filters, bands="g,r,i") == "gri"
