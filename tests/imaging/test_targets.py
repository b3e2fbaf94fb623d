"""Lists of targets, and the image whose pixels they and the output are counted in."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from numpy.testing import assert_allclose
from star_fields import frame, pixels_of, scattered, tangent_wcs

from slr_astropy import SLRError, calibrate_images
from slr_astropy.imaging.targets import read_targets

pytestmark = pytest.mark.filterwarnings("ignore::slr_astropy.SLRWarning")
PLACES = [[160, -0.5], [161.25, 25.25]]


def typed(text, folder):
    path = folder / "list.txt"
    path.write_text(text, encoding="utf-8")
    return read_targets(path)


@pytest.mark.parametrize(
    "text",
    [
        "name,ra,dec\n1234.10,10:40:00,-00:30:00\n007,161.25,25.25\n",
        "name ra dec\n1234.10 160 -0.5\n007 10:45:00 +25:15:00\n",
        "Tonight, RA and Dec\n\nName,RA (J2000),Dec (J2000)\n1234.10,160,-0.5\n007,161.25,25.25",
        "name;RA (h);Dec (deg)\r\n1234.10;10,6666667;-0,5\r\n007;10,75;25,25\r\n",
        "name,ra,dec\n,h,deg\n1234.10,10.6666667,-0.5\n007,10.75,25.25\n",
        "# name\tra\tdec\n1234.10\t10 40 00\t−00 30 00\n\n007\t10 45 00\t25 15 00\n",
        "name,ra,dec\n1234.10,160,-0.5\nname,ra,dec\n007,161.25,25.25\n",
    ],
)
def test_a_typed_list_loses_no_row_and_changes_no_name(text, tmp_path):
    targets = typed(text, tmp_path)
    assert targets.names == ["1234.10", "007"]
    assert_allclose(targets.positions, PLACES, atol=1e-5)


def test_one_row_with_no_plain_number(tmp_path):
    targets = typed("name,ra,dec\nRR Lyr,10:40:00,-00:30:00\n", tmp_path)
    assert targets.names == ["RR Lyr"]
    assert_allclose(targets.positions, PLACES[:1])


@pytest.mark.parametrize("row", ["B,10:4o:00,25", "B,,25", "B,160,95", "B,TBD,TBD"])
def test_a_bad_row_is_named(row, tmp_path):
    with pytest.raises(SLRError, match=r"list.txt, line 3 \(B\)"):
        typed(f"Title\nname,ra,dec\n{row}\nC,160,25\n", tmp_path)


@pytest.mark.parametrize(
    "source",
    [
        PLACES,
        SkyCoord(PLACES, unit="deg").galactic,
        ["10:40:00 -00:30:00", "10:45:00 +25:15:00"],
        {"a": ("10:40:00", "-00:30:00"), "b": SkyCoord(161.25, 25.25, unit="deg")},
    ],
)
def test_places_from_python(source):
    assert_allclose(read_targets(source).positions, PLACES)


STARS = scattered(25, 300, margin=45)
MAGNITUDES = np.linspace(14, 17, len(STARS))
FIFTH_STAR = Table(STARS[4:5], names=("x", "y"))


@pytest.mark.parametrize("has_wcs", [False, True])
def test_a_pixel_means_the_first_image_though_it_is_the_poorest_and_the_reddest(has_wcs):
    wcs = None
    moved_wcs = None
    if has_wcs:
        wcs = tangent_wcs(300)
        moved_wcs = tangent_wcs(300)
        moved_wcs.wcs.crpix += 20
    frames = [
        frame(STARS[:15], MAGNITUDES, 300, wcs, FILTER="V"),
        frame(STARS + 20, MAGNITUDES, 300, moved_wcs, seed=1, FILTER="B"),
    ]
    table = calibrate_images(frames, targets=FIFTH_STAR)
    stars = table[np.argsort(table["B"])[: len(STARS)]]
    assert_allclose(pixels_of(stars), STARS, atol=0.2)
    assert stars["target"][4] == "target 1"


@pytest.mark.parametrize("count", [0, 25])
def test_a_pixel_of_an_image_that_is_left_out_is_refused(count):
    other_sky = frame(scattered(count, 300, seed=7), MAGNITUDES, 300, FILTER="V")
    good = [frame(STARS + step, MAGNITUDES, 300, seed=step, FILTER="V") for step in (0, 5, 9)]
    with pytest.raises(SLRError, match="pixels of the first image, which is not used"):
        calibrate_images([other_sky, *good], targets=FIFTH_STAR)
    cautions = calibrate_images([other_sky, *good]).meta["slr"]["cautions"]
    assert any("x and y" in caution for caution in cautions)


def test_pixels_beside_sky_positions_also_name_their_image():
    wcs = tangent_wcs(300)
    frames = [frame(STARS, MAGNITUDES, 300, wcs, seed=ord(band), FILTER=band) for band in "BV"]
    table = calibrate_images(frames, bands="V", targets=(160, -25))
    assert table.meta["slr"]["cautions"][0].startswith("pixels of another image")


@pytest.mark.parametrize(
    "text",
    [
        "name ra dec\nRR Lyr 10 40 00 -00 30 00\nM 31 10 45 00.0  +25 15 00\n",
        "name ra dec V\nRR Lyr 10:40:00 -00:30:00 7.1\nM 31 10:45:00 25:15:00 3.4\n",
        'name ra dec\n"RR Lyr" 160 -0.5\nM 31 10 45 00 +25 15 00\n',
        "Object,R.A.,Decl.\n,-,-\nRR Lyr,160,-0.5\nM 31,161.25,25.25\n",
    ],
)
def test_names_and_angles_may_hold_blanks(text, tmp_path):
    targets = typed(text, tmp_path)
    assert targets.names == ["RR Lyr", "M 31"]
    assert_allclose(targets.positions, PLACES)


def test_a_blank_that_could_be_anywhere_is_refused(tmp_path):
    with pytest.raises(SLRError, match=r"Line 3 has 4 values.*Put quotes"):
        typed("name ra dec\nVega 279.23 38.78\nM 31 10.68 41.27\n", tmp_path)


def test_a_target_with_dashes_for_its_place_is_no_row_of_units(tmp_path):
    with pytest.raises(SLRError, match=r"line 2 \(B\)"):
        typed("name,ra,dec\nB,-,-\nC,160,25\n", tmp_path)
