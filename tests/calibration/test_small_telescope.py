"""Frames as a small telescope gives them: no WCS, one band, one target, many exposures."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from helpers import columns, paired, rms
from numpy.testing import assert_allclose
from star_fields import frame, pixels_of, southern_sky, tangent_wcs

from slr_astropy import SLRError, calibrate_exposures, calibrate_images, read_catalog, write_catalog
from slr_astropy.simulate import simulate_catalog, simulate_gaia, simulate_images
from slr_astropy.support.sky import separation

pytestmark = pytest.mark.filterwarnings("ignore::slr_astropy.SLRWarning")


@pytest.fixture(scope="module")
def night():
    field = simulate_images(size=500, n_stars=70, n_galaxies=0, seed=2)
    return field.images["r"], field.truth, simulate_gaia(field.truth)


def bare(pixels, **cards):
    return fits.PrimaryHDU(pixels, fits.Header({"FILTER": "r", "GAIN": 2.0, **cards}))


def loneliest(image, truth):
    """Give the row and the pixel of the bright star that has most room around it."""
    points = np.transpose(
        WCS(image.header).world_to_pixel_values(truth["ra"].value, truth["dec"].value)
    )
    room = np.sort(np.linalg.norm(points[:, None] - points, axis=2))[:, 1]
    star = int(np.argmax(room * (np.abs(points - 250).max(axis=1) < 200) * (truth["r"].value < 18)))
    return star, np.rint(points[star]).astype(int)


def series(image, count=8, **cards):
    """Give exposures that drift and dim, a minute apart, each with its own noise."""
    rng = np.random.default_rng(0)
    return [
        bare(
            np.roll(image.data, number, 1) * (1 - 0.04 * number)
            + rng.normal(0, 25, image.data.shape),
            **{"DATE-OBS": f"2020-01-01T00:{number:02d}:00", "EXPTIME": 30.0},
            **cards,
        )
        for number in range(count)
    ]


@pytest.mark.parametrize("flip", [1, -1])
def test_one_frame_with_no_wcs(night, flip):
    image, truth, gaia = night
    table = calibrate_images([bare(image.data[::flip])], reference=gaia)
    found, true = paired(table, truth, 0.2)
    assert table.meta["slr"]["reliable"]
    assert len(found) > 0.85 * len(truth)
    assert abs(np.nanmedian((table["r_obs"][found] - truth["r"][true]).value)) < 0.02


def test_a_wrong_wcs_is_solved_anew(night):
    image, truth, gaia = night
    wrong = fits.PrimaryHDU(image.data.T, image.header)
    assert len(paired(calibrate_images([wrong], reference=gaia), truth, 0.2)[0]) > 0.85 * len(truth)


@pytest.mark.parametrize(("turn", "scale"), [(0.5, 1.0), (0.0, 2.0), (0.0, 1e-4)])
def test_a_wcs_of_the_wrong_turn_or_scale_is_solved_anew(turn, scale):
    _, stars, gaia = southern_sky()
    wrong = tangent_wcs(400, turn=turn, scale=scale)
    image = frame(pixels_of(stars), stars["true_r"], 400, wrong, FILTER="r")
    table = calibrate_images([image], reference=gaia)
    assert len(paired(table, stars, 0.2)[0]) > 0.9 * len(stars)


def test_a_lens_with_15_percent_of_distortion():
    _, stars, gaia = southern_sky(count=150, size=600)
    offsets = pixels_of(stars) - 299.5
    seen = 299.5 + offsets * (1 - 0.15 * np.sum(offsets**2, axis=1, keepdims=True) / 180_000)
    table = calibrate_images([frame(seen, stars["true_r"], 600, FILTER="r")], reference=gaia)
    assert table.meta["slr"]["reliable"]
    assert len(paired(table, stars, 0.3)[0]) > 0.95 * len(stars)


def test_a_wcs_that_fails_in_a_part_of_the_frame_is_unreliable():
    wcs, stars, gaia = southern_sky(count=150, size=600)
    seen = pixels_of(stars)
    # A third of the frame is displaced, as a chip would be, which no polynomial can follow.
    seen[seen[:, 0] > 400, 1] += 12
    image = frame(seen, stars["true_r"], 600, wcs, FILTER="r")
    record = calibrate_images([image], reference=gaia).meta["slr"]
    assert record["problems"][0].startswith("doubtful positions")


def test_proper_motions_are_carried_to_the_headers_date(night):
    image, _, gaia = night
    gaia = gaia.copy()
    dated = image.copy()
    gaia["pmdec"] = np.random.default_rng(0).normal(0, 300, len(gaia))
    gaia["dec"] += gaia["pmdec"] * 20 * u.mas
    dated.header["DATE-OBS"] = "1996-01-01"
    assert (
        calibrate_images([dated], reference=gaia).meta["slr"]["origin"]["reference"]["n_matched"]
        > 55
    )


def test_another_fields_reference_gives_no_solution(night):
    with pytest.raises(SLRError, match="WCS"):
        calibrate_images(
            [bare(night[0].data)], reference=simulate_gaia(simulate_catalog(300, seed=9))
        )


def test_headers_and_a_targets_summary(night, slr, tmp_path, monkeypatch):
    image, truth, gaia = night
    monkeypatch.chdir(tmp_path)
    bare(image.data).writeto("frame.fits")
    write_catalog(gaia, "gaia.fits")
    star = truth[loneliest(image, truth)[0]]
    target = "--target", star["ra"].value, star["dec"].value, "--target", "10:40:00", "+25:00:00"
    status, text = slr(
        "calibrate",
        "frame.fits",
        "--reference",
        "gaia.fits",
        "-o",
        "a.fits",
        "--save-headers",
        "heads",
        *target,
    )
    table = read_catalog("a.fits")
    (row,) = table[table["target"] == "target 1"]
    assert status == 0
    assert abs(row["r_obs"] - star["r"]) < 3 * row["r_obs_err"]
    assert f"{row['r_obs'].value:.3f}" in text
    assert "target 2" in text

    header, corners = (
        fits.Header.fromtextfile("heads/frame.head"),
        [[30.0, 30], [30, 470], [470, 250]],
    )
    assert (
        3600
        * separation(
            *(WCS(cards).all_pix2world(corners, 0) for cards in (header, image.header))
        ).max()
        < 0.1
    )
    assert abs(header["MAGZERO"] - 2.5 * np.log10(row["r_flux"]) - star["r"].value) < 0.03
    assert_allclose(header["FLXSCALE"], 10 ** (0.4 * (30 - header["MAGZERO"])), rtol=1e-4)


def test_an_unfiltered_frame_is_put_on_gaias_g(night):
    image, truth, gaia = night
    # The frame is really in r, which is much like G until the stars turn red.
    is_blue = (truth["g"] - truth["i"]).value < 1.8
    truth, gaia = truth[is_blue], gaia[is_blue]
    table = calibrate_images([bare(image.data, FILTER="Clear")], reference=gaia)
    assert (table.meta["slr"]["locus"], table.meta["slr"]["reliable"]) == ("gaia", True)
    found, true = paired(table, truth, 0.2)
    assert (
        abs(np.nanmedian((table["clear_obs"][found] - gaia["phot_g_mean_mag"][true]).value)) < 0.1
    )


def test_one_band_with_no_reference_is_relative(night):
    frames = series(night[0])
    rows = calibrate_exposures(frames)
    assert rows.meta["slr"]["cautions"][-1].startswith("relative magnitudes")
    assert rows.meta["slr_exposures"]["magnitudes"] == "relative"
    assert_allclose((np.unique(rows["mjd"]) - 58849) * 86400, 15 + 60 * np.arange(8), atol=0.01)
    good = rows[(rows["mag_err"].value < 0.1) & (rows["flags"] == 0)].group_by("object").groups
    ratios = [
        np.std(star["mag"], ddof=1) / np.mean(star["mag_err"]) for star in good if len(star) == 8
    ]
    assert 0.75 < rms(ratios) < 1.3


def test_a_targets_eclipse(night):
    image, truth, gaia = night
    frames, (star, (x, y)) = series(image), loneliest(image, truth)
    stamp = frames[5].data[y - 14 : y + 15, x - 9 : x + 20]
    stamp -= 0.3 * (stamp - np.median(frames[5].data))
    rows = calibrate_exposures(
        frames,
        reference=gaia,
        targets={"eclipser": (truth["ra"].value[star], truth["dec"].value[star])},
    )
    curve = rows[rows["target"] == "eclipser"]["mag"].value
    assert_allclose(curve - truth["r"].value[star], 0.387 * (np.arange(8) == 5), atol=0.04)


@pytest.mark.parametrize(
    ("cards", "cause"),
    [
        ({"IMAGETYP": "Dark Frame"}, "ccdproc"),
        ({"BAYERPAT": "RGGB"}, "Bayer"),
        ({"FILTER": ""}, "band"),
    ],
)
def test_frames_that_cannot_serve(night, cards, cause):
    with pytest.raises(SLRError, match=cause):
        calibrate_images([bare(night[0].data, **cards)], reference=night[2])


def test_a_series_goes_on_without_a_band_that_holds_no_stars(night):
    blank = bare(np.random.default_rng(0).normal(400, 20, (500, 500)), FILTER="g")
    record = calibrate_images([*series(night[0], 3), blank]).meta["slr"]
    assert (record["bands"], record["method"]) == (["r"], "relative")


def test_a_dark_among_the_frames_is_left_out(night):
    frames = [bare(night[0].data * 0 + 5, IMAGETYP="DARK"), bare(night[0].data)]
    record = calibrate_images(frames, reference=night[2]).meta["slr"]
    assert record["reliable"]
    assert any(text.startswith("left out") and "dark" in text for text in record["cautions"])


@pytest.mark.parametrize("name", ["gaia_dr2.csv", "gaia_dr3_archive_columns.csv"])
def test_real_frames_from_1990(data, name):
    folder = data / "images" / "eso_m67"
    record = calibrate_images(sorted(folder.glob("*.gz")), reference=folder / name).meta["slr"]
    assert (record["reliable"], record["locus"], record["bands"]) == (True, "johnson", list("BVR"))
    assert record["origin"]["reference"]["scatter_arcsec"] < 0.3


def test_a_real_cluster_whose_wcs_is_off_needs_only_its_reference(data):
    folder = data / "images" / "nickel_ngc6819"
    table = calibrate_images(folder / "*.fz", reference=folder / "gaia_dr3.csv")
    published = Table.read(folder / "published_bv.csv")
    stars = table[table["is_star"]]
    ours, theirs = paired(stars, published)
    misses = columns(stars[ours], ["B_obs", "V_obs"]) - columns(published[theirs], "BV")
    assert table.meta["slr"]["reliable"]
    # These stars are mostly variables, and their published V is some 0.04 fainter than Gaia implies.
    # They scatter by 0.06, so the median of the forty is good to 0.012.
    b_miss, v_miss = np.nanmedian(misses, axis=0)
    assert abs(b_miss) < 0.05
    assert abs(v_miss + 0.04) < 0.025
