"""Frames from ordinary telescopes: their defects, their files and their cards, and crowded fields."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import CCDData, InverseVariance
from helpers import COLORS, colors, columns, paired
from numpy.testing import assert_allclose

from slr_astropy import (
    FitCaution,
    SLRError,
    SourceFlag,
    calibrate_images,
    extract_sources,
    read_catalog,
)
from slr_astropy.columns.bands import band_from_filter
from slr_astropy.simulate import simulate_images
from slr_astropy.support.robust import robust_sigma


@pytest.fixture(scope="module")
def expected(field):
    return calibrate_images(field.images, locus="sdss")


@pytest.fixture
def images(field):
    return {band: image.copy() for band, image in field.images.items()}


def kappa(source, **options):
    return calibrate_images(source, locus="sdss", **options).meta["slr"]["kappa"]


def same_kappa(source, expected, atol=0.004):
    assert_allclose(kappa(source), expected.meta["slr"]["kappa"], atol=atol)


def test_hot_pixels_neither_place_frames_nor_become_stars(images, expected):
    rows, columns = np.random.default_rng(1).integers(0, 700, (2, 400))
    for band, image in images.items():
        image.data[rows, columns] += 2000
        if band != "r":
            del image.header["PC*"], image.header["CDELT*"], image.header["CTYPE*"]
    table = calibrate_images(images, locus="sdss")
    assert abs(len(table) - len(expected)) < 15
    assert_allclose(table.meta["slr"]["kappa"], expected.meta["slr"]["kappa"], atol=0.01)


def test_a_hot_pixel_under_a_star_is_known_from_the_other_frames(images, field):
    sources = extract_sources(field.images["r"])
    star = sources[sources["is_star"] & (sources["flags"] == 0) & (sources["flux"] > 40_000)]
    star = star[np.argmin(star["flux"])]
    for image in images.values():
        image.data[round(star["y"].value), round(star["x"].value)] += 1500
    table = calibrate_images(images, locus="sdss")
    assert (
        table["r_flags"][
            np.argmin(np.abs(table["ra"] - star["ra"]) + np.abs(table["dec"] - star["dec"]))
        ]
        & SourceFlag.BAD_PIXELS
    )


def test_scattered_bad_pixels_are_filled(images, expected):
    bad = np.random.default_rng(1).random((700, 700)) < 0.01
    for image in images.values():
        image.data[bad] = np.nan
    table = calibrate_images(images, locus="sdss")
    assert table.meta["slr"]["n_stars"] > 0.9 * expected.meta["slr"]["n_stars"]
    first, second = paired(table, expected)
    bright = expected["slr_used"][second] & (expected["r_err"][second].value < 0.02)
    # A companion at the limit of detection may be parted from its star in only one of the two.
    is_alike = table["psf_fitted"][first] == expected["psf_fitted"][second]
    assert is_alike[bright].mean() > 0.95
    change = np.abs(table["r"][first] - expected["r"][second])
    assert change[bright & is_alike].max() < 0.015 * u.mag
    assert change[bright].max() < 0.03 * u.mag


def test_a_frame_that_cannot_be_used_is_left_out(images, expected):
    other = simulate_images(size=700, n_stars=30, n_galaxies=0, seed=9).images["g"].data
    for pixels, reason in (
        (np.random.default_rng(0).normal(size=(700, 700)), "too few stars"),
        (other, "cannot be placed"),
    ):
        with pytest.warns(FitCaution, match=f"left out: the u image.*{reason}"):
            same_kappa(images | {"u": pixels}, expected, atol=1e-6)
    with pytest.raises(SLRError, match=r"remain.*the u image cannot be placed"):
        kappa(images | {"u": other}, bands="ugriz")


def test_seeing_is_that_of_the_stars_and_not_of_a_galaxys_knots():
    rng = np.random.default_rng(0)
    knots = {"east": rng.normal(0, 25, 150), "north": rng.normal(0, 25, 150)} | dict.fromkeys(
        "griz", rng.uniform(15, 17, 150)
    )
    with_knots, without = (
        simulate_images(n_stars=25, n_galaxies=0, size=700, galaxies=own).images["r"]
        for own in (knots, None)
    )
    seeing = [
        extract_sources(own).meta["slr_origin"]["inputs"][0]["fwhm_pixels"]
        for own in (with_knots, without)
    ]
    assert_allclose(*seeing, rtol=0.1)


def test_the_aperture_corrections_error_is_in_kappas(expected):
    record = expected.meta["slr"]
    errors = {entry["band"]: entry["aperture_error"] for entry in record["inputs"]}
    assert 0 < max(errors.values()) < 0.025
    assert record["kappa_sys"][0] > np.hypot(errors["g"], errors["r"])


@pytest.mark.parametrize(
    "cards",
    [
        {"CRVAL1": "160.0"},
        {"PC1_1": 1.0, "PC1_2": 0.0, "PC2_1": 0.0, "PC2_2": 1.0, "CDELT1": 1.0, "CDELT2": 1.0},
        {"GAIN": 120, "EGAIN": 2.0},
    ],
)
def test_odd_cards(images, expected, cards):
    images["g"].header.update(cards)
    table = calibrate_images(images, locus="sdss")
    assert len(paired(table, expected, 0.1)[0]) > 0.9 * len(expected)
    assert table.meta["slr"]["inputs"][0]["gain"] == 2


def test_leftover_sip_terms_are_ignored_and_said(images, expected):
    for image in images.values():
        image.header.update(A_ORDER=2, B_ORDER=2, A_2_0=1e-4, B_0_2=-1e-4)
    with pytest.warns(FitCaution, match="SIP"):
        assert_allclose(calibrate_images(images)["ra"], expected["ra"], rtol=1e-9)


def test_an_unparsable_card(field, tmp_path):
    image = field.images["g"].copy()
    image.header["AIRMASS"] = 1.234567
    image.writeto(tmp_path / "g.fits")
    (tmp_path / "g.fits").write_bytes(
        (tmp_path / "g.fits").read_bytes().replace(b" 1.234567", b" 1,234567", 1)
    )
    assert extract_sources(tmp_path / "g.fits").meta["slr_origin"]["airmass"] == 1.234567


def test_a_gain_that_does_not_fit_rescaled_pixels(images):
    images["r"].data /= 65535
    assert_allclose(
        extract_sources(images["r"]).meta["slr_origin"]["inputs"][0]["gain"], 2 * 65535, rtol=0.2
    )


def test_pan_starrs_asinh_scaling(images, expected):
    for image in images.values():
        image.data = (2.5 / np.log(10) * np.arcsinh((image.data - 400) / 28)).astype("f4")
        image.header.update(BSOFTEN=14.0, BOFFSET=400.0)
    same_kappa(images, expected)


def test_rubins_mask_planes(field):
    image = field.images["r"]
    bits = np.where(image.data > 450, 32, 0).astype("i4")
    bits[:100] |= 1
    mask = fits.ImageHDU(
        bits, fits.Header({"EXTTYPE": "MASK", "MP_BAD": 0, "HIERARCH MP_DETECTED": 5})
    )
    table, whole = (
        extract_sources(fits.HDUList([fits.PrimaryHDU(image.data, image.header), mask])),
        extract_sources(image),
    )
    assert table["y"].value.min() > 98
    assert abs(len(table) - np.sum(whole["y"].value > 100)) < 5


def test_ccddata_keeps_its_kind_of_uncertainty(field, tmp_path):
    variance = np.where(np.arange(700) > 450, 1800.0, 200.0) * np.ones((700, 1))
    data = field.images["r"].data + np.random.default_rng(0).normal(0, np.sqrt(variance - 200))
    ccd = CCDData(data, unit="adu", uncertainty=InverseVariance(1 / variance))
    ccd.write(tmp_path / "r.fits")
    assert_allclose(
        extract_sources(tmp_path / "r.fits")["flux_err"],
        extract_sources(ccd)["flux_err"],
        rtol=1e-3,
    )


@pytest.mark.parametrize(
    "name", ["rings.v3.skycell.1.r.unconv.wt.fits", "rings.v3.skycell.1.r.unconv.var.fits"]
)
def test_a_variance_plane_holds_the_sources_noise_already(field, tmp_path, name):
    image = field.images["r"]
    fits.writeto(tmp_path / name, image.data / 2)
    role = "weight" if ".wt." in name else "variance"
    with_map, without = extract_sources(image, **{role: tmp_path / name}), extract_sources(image)
    first, second = paired(with_map, without)
    assert_allclose(
        np.median(
            (with_map["flux_err"][first] / without["flux_err"][second])[
                without["flux"][second] > 3e4
            ]
        ),
        1,
        atol=0.15,
    )


@pytest.mark.parametrize(
    ("science", "weight"),
    [("c4d_ooi_{}_v1.fits", "c4d_oow_{}_v1.fits"), ("ls-image-{}.fits", "ls-invvar-{}.fits")],
)
def test_companions_as_surveys_name_them(images, tmp_path, science, weight):
    for band, image in images.items():
        image.writeto(tmp_path / science.format(band))
        fits.writeto(tmp_path / weight.format(band), np.ones((700, 700), "f4"))
    inputs = calibrate_images(sorted(tmp_path.iterdir())).meta["slr"]["inputs"]
    assert [entry["weight"]["name"] for entry in inputs] == [weight.format(band) for band in "griz"]


class TestCrowds:
    @pytest.fixture(scope="class")
    @staticmethod
    def crowd():
        return simulate_images(n_stars=1300, n_galaxies=0, size=420, seed=1)

    def test_apertures_suggest_the_psf(self, crowd):
        with pytest.warns() as given:
            calibrate_images(crowd.images, locus="sdss", photometry="aperture")
        assert any(str(own.message).startswith("crowded field") for own in given)

    @pytest.mark.filterwarnings("ignore::slr_astropy.FitCaution")
    def test_the_psf_measures_blended_stars(self, crowd):
        table = calibrate_images(crowd.images, locus="sdss", photometry="psf")
        truth = crowd.truth[crowd.truth["r"].value < 20]
        found, true = paired(table, truth, 0.3)
        miss = columns(table[found], COLORS) - colors(truth[true])
        assert len(found) > 0.7 * len(truth)
        assert len(table) < 1.05 * len(crowd.truth)
        assert max(map(robust_sigma, miss.T)) < 0.045
        assert 0.5 < robust_sigma(miss[:, 1] / table["r_i_err"][found].value) < 1.5
        assert_allclose(table.meta["slr"]["kappa"], crowd.kappa.value, atol=0.03)


class TestRealFrames:
    @pytest.mark.parametrize(
        "name",
        [
            "arcsat_m105",
            "arcsat_m51",
            "arcsat_m53",
            "arcsat_ic4665",
            "arcsat_ngc6791",
            "ps1_grizy",
            "legacy_cube",
        ],
    )
    def test_with_no_options(self, data, slr, tmp_path, name):
        status, text = slr(
            "calibrate", *sorted((data / "images" / name).iterdir()), "-o", tmp_path / "a.fits"
        )
        assert status in (0, 3), text
        record = read_catalog(tmp_path / "a.fits").meta["slr"]
        assert record["n_stars"] >= 8
        if name == "arcsat_m51":
            assert_allclose(
                [entry["fwhm_pixels"] for entry in record["inputs"] if entry["band"] != "u"],
                3.9,
                rtol=0.2,
            )

    def test_decam_is_paired_with_its_planes(self, data, slr, tmp_path):
        paths = sorted((data / "images" / "decam_planes").iterdir())
        assert "There is only g" in slr("calibrate", *paths, "-o", tmp_path / "a.fits")[1]
        entry = extract_sources(paths[1], mask=paths[0]).meta["slr_origin"]["inputs"][0]
        assert_allclose([entry["gain"], entry["saturation"]], [3.82, 51338], rtol=0.01)

    @pytest.mark.filterwarnings("ignore::slr_astropy.FitCaution")
    def test_a_small_telescope_on_half_of_a_reference(self, data):
        folder = data / "images" / "arcsat_ngc6791"
        known = read_catalog(folder / "sdss_stars.fits")
        table = calibrate_images(
            sorted(folder.glob("*.fz")), reference=known[::2], reference_system="sdss"
        )
        found, same = paired(table[table["is_star"]], known[1::2])
        miss = columns(
            table[table["is_star"]][found], [f"{band}_obs" for band in "griz"]
        ) - columns(known[1::2][same], "griz")
        miss = miss[known[1::2]["r"][same] < 16.5]
        assert table.meta["slr"]["reliable"]
        assert_allclose(np.nanmedian(miss, axis=0), 0, atol=0.025)


def test_makers_filter_names(images, expected):
    assert {band_from_filter(name) for name in ("ZTF_g", "SG", "Baader SLOAN g", "zg")} == {"g"}
    for band, image in images.items():
        image.header["FILTER"] = band.upper()
    same_kappa(list(images.values()), expected, atol=1e-6)


@pytest.mark.parametrize(("n_masked", "radius"), [(1, 8), (3, 8), (8, 3)])
def test_stars_whose_cores_are_masked_do_not_spoil_the_others(data, n_masked, radius):
    pixels = fits.getdata(data / "images/series_ogle/o4197842.10.fts.gz").astype("f4")
    whole = extract_sources(fits.PrimaryHDU(pixels.copy()))
    y, x = np.indices(pixels.shape)
    for star in whole[np.argsort(-whole["flux"])[:n_masked]]:
        pixels[np.hypot(x - star["x"].value, y - star["y"].value) < radius] = np.nan
    masked = extract_sources(fits.PrimaryHDU(pixels))
    seeing = [found.meta["slr_origin"]["inputs"][0]["fwhm_pixels"] for found in (masked, whole)]
    assert_allclose(*seeing, rtol=0.05)
    assert_allclose(len(masked), len(whole), rtol=0.08)
