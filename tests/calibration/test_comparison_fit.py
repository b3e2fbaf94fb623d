"""Calibrating on a chart's few stars."""

import numpy as np
import pytest
from astropy.table import Table
from helpers import columns, paired
from numpy.testing import assert_allclose
from star_fields import frame, scattered, tangent_wcs

from slr_astropy import (
    Calibration,
    SLRError,
    calibrate_catalog,
    calibrate_exposures,
    calibrate_images,
    read_catalog,
    write_catalog,
)
from slr_astropy.reference.comparison_stars import compared_band, missed_stars

pytestmark = pytest.mark.filterwarnings("ignore::slr_astropy.SLRWarning")
SIZE = 400
WCS = tangent_wcs(SIZE)
PLACES = scattered(30, SIZE)
STARS = Table(PLACES, names=("x", "y"))
STARS["ra"], STARS["dec"] = WCS.pixel_to_world_values(*PLACES.T)
STARS["V"] = np.linspace(13, 17.5, len(STARS))
STARS["B"] = STARS["V"] + np.random.default_rng(0).uniform(0.4, 1.2, len(STARS))
TARGET = 12


def exposure(band="V", wcs=WCS, name=None):
    return frame(PLACES, STARS[band], SIZE, wcs, FILTER=name or band)


def at_target(table):
    offsets = columns(table, ["x", "y"]) - PLACES[TARGET]
    return table[np.linalg.norm(offsets, axis=1).argmin()]


@pytest.mark.parametrize(
    ("count", "places", "wcs"),
    [
        (1, ("ra", "dec"), WCS),
        (3, ("ra", "dec"), tangent_wcs(SIZE, center=(160.01, -25.02))),
        (4, ("ra", "dec"), None),
        (1, ("x", "y"), None),
        (8, ("x", "y"), WCS),
        (5, ("ra", "dec"), WCS),
        (9, ("ra", "dec"), None),
    ],
)
def test_a_target_is_calibrated(count, places, wcs):
    chart = STARS[2 : 2 + count][*places, "V"]
    table = calibrate_images([exposure(wcs=wcs)], reference=chart)
    record = table.meta["slr"]
    assert (record["method"], record["reliable"], record["n_stars"]) == ("comparison", True, count)
    assert record["cautions"][0].startswith("comparison stars")
    target = at_target(table)
    assert target["V_obs"].value == pytest.approx(STARS["V"][TARGET], abs=0.015)
    # Each star has 0.02 of its own, 0.01 of the flat field and 0.03 of its unknown colour.
    expected = np.sqrt(0.0014 / count + 0.01**2 + 0.03**2)
    assert target["V_obs_err"].value == pytest.approx(expected, rel=0.05)


def test_pixels_may_be_counted_from_one():
    chart = STARS[2:5]["x", "y", "V"]
    chart["x"] = np.rint(chart["x"]) + 1
    chart["y"] = np.rint(chart["y"]) + 1
    assert calibrate_images([exposure()], reference=chart).meta["slr"]["n_stars"] == 3


def test_pixels_counted_from_the_top_are_refused():
    chart = STARS[2:5]["x", "y", "V"]
    chart["y"] = SIZE - chart["y"]
    with pytest.raises(SLRError, match="count y from the top"):
        calibrate_images([exposure()], reference=chart)


def test_two_stars_and_no_wcs_are_refused_with_a_remedy():
    with pytest.raises(SLRError, match="x and y in place of ra and dec"):
        calibrate_images([exposure(wcs=None)], reference=STARS[2:4]["ra", "dec", "V"])


def test_an_unfiltered_series_is_put_on_v():
    frames = [
        frame(PLACES + step, STARS["V"] + 0.1 * step, SIZE, seed=step, FILTER="CV")
        for step in range(3)
    ]
    target = STARS[[TARGET]]["x", "y"]
    rows = calibrate_exposures(frames, reference=STARS[2:4]["x", "y", "V"], targets=target)
    assert_allclose(rows[rows["target"] != ""]["mag"].value, [STARS["V"][TARGET]] * 3, atol=0.02)


@pytest.mark.parametrize(
    ("band", "listed", "place"),
    [("V", "BV", 1), ("clear", "BVR", 1), ("clear", "B", None), ("g", ["BP", "G"], None)],
)
def test_which_band_is_compared(band, listed, place):
    assert compared_band(band, list(listed)) == place


def measured(term=0.0):
    """Give the stars as a table of instrumental magnitudes, with a colour term in B."""
    table = STARS["ra", "dec"]
    table["B"] = STARS["B"] - 20 + term * (STARS["B"] - STARS["V"])
    table["V"] = STARS["V"] - 21
    table["B_err"] = 0.003
    table["V_err"] = 0.003
    return table


def test_a_colour_term_that_one_star_cannot_show_is_in_the_errors():
    table = calibrate_catalog(measured(term=0.15), reference=STARS[:1]["ra", "dec", "B", "V"])
    colors = STARS["B"] - STARS["V"]
    levers = np.abs(colors - colors[0])
    misses = np.abs(table["B_obs"].value - STARS["B"])
    assert_allclose(misses, 0.15 * levers, atol=1e-6)
    # The floor is the star's assumed 0.02, and the flat field and the noise at both places.
    floor = np.sqrt(0.02**2 + 2 * 0.01**2 + 2 * 0.003**2)
    assert_allclose(table["B_obs_err"].value, np.hypot(floor, 0.15 * 1.15 * levers), rtol=0.02)


def test_an_object_with_no_colour_carries_the_doubt_about_the_term():
    stars = measured()
    stars["B"][5] = np.nan
    table = calibrate_catalog(stars, reference=STARS[:1]["ra", "dec", "B", "V"])
    errors = table["V_obs_err"].value
    assert errors[5] == pytest.approx(np.hypot(errors[0], 0.1 * 0.3), rel=0.01)


def test_stars_of_unlike_colours_remove_most_of_a_term():
    by_color = np.argsort(STARS["B"] - STARS["V"])
    chart = STARS[by_color[[0, 1, -2, -1]]]["ra", "dec", "B", "V"]
    table = calibrate_catalog(measured(term=0.15), reference=chart)
    assert_allclose(table["B_obs"].value, STARS["B"], atol=0.005)


def test_a_mistyped_star_among_three_is_unreliable_and_named():
    chart = STARS[:3]["ra", "dec", "V"]
    chart["V"][1] = 13.555
    record = calibrate_catalog(measured(), reference=chart, bands="V").meta["slr"]
    assert not record["reliable"]
    assert "contradict each other in V" in record["problems"][0]
    assert "V = 13.555" in record["problems"][0]


@pytest.mark.parametrize("count", [4, 5, 10])
def test_an_unfiltered_frame_stays_on_v_however_long_the_chart(count):
    chart = STARS[:count]["ra", "dec", "B", "V"]
    table = calibrate_images([exposure(name="CV")], reference=chart)
    assert at_target(table)["clear_obs"].value == pytest.approx(STARS["V"][TARGET], abs=0.02)


def test_a_mistyped_magnitude_among_five_is_left_out_and_named():
    chart = STARS[:5]["ra", "dec", "B", "V"]
    chart["V"][1] = 13.555
    record = calibrate_catalog(measured(), reference=chart).meta["slr"]
    assert record["reliable"]
    assert "V = 13.555" in record["cautions"][0]


@pytest.mark.parametrize("count", [4, 8])
@pytest.mark.parametrize("slip", [0.003, np.nan])
def test_a_mistyped_position_is_named(count, slip):
    by_distance = np.argsort(np.linalg.norm(PLACES - SIZE / 2, axis=1))
    chart = STARS[by_distance[:count]]["ra", "dec", "B", "V"]
    chart["dec"][1] += slip
    record = calibrate_catalog(measured(), reference=chart).meta["slr"]
    assert record["n_stars"] == count - 1
    assert "no single source is found at row 2" in record["cautions"][0]


def test_a_star_beyond_the_corner_of_a_turned_frame_is_not_missed():
    diamond = np.array([[0, 10], [10, 0], [0, -10], [-10, 0]])
    places = np.array([[4, 4], [6, 6], [0, 0], [np.nan, 0]])
    assert missed_stars(places, diamond, found=[2]).tolist() == [0, 3]


def test_a_chart_in_another_band_asks_for_the_cameras():
    with pytest.raises(SLRError, match=r"Add a second band, or a column for B\.$"):
        calibrate_images([exposure("B")], reference=STARS[:8]["ra", "dec", "V"])


def test_bands_that_overrule_a_header_say_so():
    chart = STARS[:3]["ra", "dec", "V"]
    record = calibrate_images([exposure("B")], reference=chart, bands="V").meta["slr"]
    assert record["cautions"][0].startswith("assumed band")
    assert "taken for V because of --bands, though its header says B" in record["cautions"][0]
    record = calibrate_images({"V": exposure("B")}, reference=chart).meta["slr"]
    assert not any("header" in caution for caution in record["cautions"])


def test_an_empty_chart_is_refused(tmp_path):
    (tmp_path / "chart.csv").write_text("name,ra,dec,V\n")
    with pytest.raises(SLRError, match=r"chart\.csv lists no stars"):
        calibrate_catalog(measured(), reference=tmp_path / "chart.csv")


def test_a_band_that_the_chart_lacks_is_not_calibrated():
    table = calibrate_images([exposure("B"), exposure("V")], reference=STARS[:8]["ra", "dec", "V"])
    assert at_target(table)["V_obs"].value == pytest.approx(STARS["V"][TARGET], abs=0.015)
    assert "B_obs" not in table.colnames
    assert "That band is not calibrated" in table.meta["slr"]["cautions"][0]


def test_a_saturated_star_is_named_and_not_used():
    image = exposure()
    image.header["SATURATE"] = level = 0.8 * image.data.max()
    image.data = np.minimum(image.data, level)
    record = calibrate_images([image], reference=STARS[[0, 6, 7]]["x", "y", "V"]).meta["slr"]
    assert record["n_stars"] == 2
    assert "V = 13.000" in record["cautions"][0]
    assert "saturated" in record["cautions"][0]


def test_the_calibration_is_stored_whole(tmp_path):
    table = calibrate_catalog(measured(0.1), reference=STARS[:3]["ra", "dec", "B", "V"], ebv=0.1)
    assert_allclose(columns(table, ["V_obs", "V_cal"]) @ [1, -1], 0.274, atol=0.01)
    write_catalog(table, tmp_path / "out.fits")
    again = Calibration.from_meta(read_catalog(tmp_path / "out.fits")).apply(measured(0.1))
    names = ["B_obs", "B_obs_err", "V_cal", "B_V_err"]
    assert_allclose(columns(again, names), columns(table, names))


@pytest.mark.parametrize("left_out", [0, 1, 3])
def test_each_of_landolts_three_stars_is_within_its_error_when_left_out(data, left_out):
    folder = data / "images" / "nickel_sa111"
    standards = Table.read(folder / "landolt_stars.csv")
    others = standards[np.arange(len(standards)) != left_out]
    table = calibrate_images(folder / "*.fz", reference=others)
    assert (table.meta["slr"]["reliable"], table.meta["slr"]["n_stars"]) == (True, 2)
    (row,), _ = paired(table, standards[[left_out]], 3.0)
    for band in "BV":
        miss = table[f"{band}_obs"][row].value - standards[band][left_out]
        assert abs(miss) < table[f"{band}_obs_err"][row].value


def test_a_target_that_is_on_the_chart_is_said_to_be():
    table = calibrate_images([exposure()], reference=STARS[:3], targets=STARS[1:2]["x", "y"])
    assert any(
        "target 1 is a comparison star too" in text for text in table.meta["slr"]["cautions"]
    )


def test_a_band_that_only_a_name_gives_is_said_and_can_be_corrected(tmp_path):
    paths = [tmp_path / f"R_Leo_{number}.fits" for number in range(2)]
    for seed, path in enumerate(paths):
        frame(PLACES, STARS["V"], SIZE, WCS, seed=seed).writeto(path)
    chart = STARS[:3]["ra", "dec", "V"]
    chart["R"] = chart["V"] - 0.5
    record = calibrate_images(paths, reference=chart).meta["slr"]
    assert "the band R is read from the name R_Leo_0.fits" in record["cautions"][0]
    record = calibrate_images(paths, reference=chart, bands="V").meta["slr"]
    assert record["bands"] == ["V"]
    assert not any("assumed band" in text for text in record["cautions"])


def test_a_band_that_a_name_spells_out_needs_no_caution(tmp_path):
    frame(PLACES, STARS["V"], SIZE, WCS).writeto(tmp_path / "Leo_Vband.fits")
    record = calibrate_images(tmp_path / "Leo_Vband.fits", reference=STARS[:3]).meta["slr"]
    assert record["bands"] == ["V"]
    assert not any("assumed band" in text for text in record["cautions"])


def test_a_lone_green_frame_is_told_how_to_use_a_chart_in_v():
    with pytest.raises(SLRError, match=r"has B, V and not g.*--bands V"):
        calibrate_images([exposure(name="G")], reference=STARS[:3]["ra", "dec", "B", "V"])


def test_a_frame_in_u_alone_is_calibrated():
    chart = STARS[:3]["ra", "dec", "V"]
    chart.rename_column("V", "U")
    table = calibrate_images([exposure(name="U")], reference=chart)
    assert at_target(table)["U_obs"].value == pytest.approx(STARS["V"][TARGET], abs=0.02)


def test_a_band_that_few_of_a_long_charts_stars_have_is_calibrated():
    stars = measured()
    stars["R"] = STARS["V"] - 0.5 - 22
    chart = STARS[:12]["ra", "dec", "B", "V"]
    chart["R"] = chart["V"] - 0.5
    chart["R"][2:] = np.nan
    table = calibrate_catalog(stars, reference=chart)
    assert table.meta["slr"]["method"] == "comparison"
    assert_allclose(table["R_obs"].value, STARS["V"] - 0.5, atol=0.005)


def test_a_charts_star_may_be_off_by_a_share_of_the_seeing():
    wcs = tangent_wcs(SIZE, scale=3.0)
    chart = STARS[:10]["ra", "dec", "V"]
    chart["ra"], chart["dec"] = wcs.pixel_to_world_values(*PLACES[:10].T)
    chart["dec"][3] += 1.6 / 3600
    assert calibrate_images([exposure(wcs=wcs)], reference=chart).meta["slr"]["n_stars"] == 10
