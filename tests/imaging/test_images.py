import bz2
import gzip
import warnings
from importlib.resources import files

import astropy.units as u
import numpy as np
import pytest
import sep
from astropy.coordinates import SkyCoord
from astropy.coordinates.matrix_utilities import rotation_matrix
from astropy.io import fits
from astropy.nddata import CCDData
from astropy.wcs import WCS
from helpers import COLORS, colors, columns, paired
from numpy.testing import assert_allclose

from slr_astropy import (
    SLRError,
    SLRWarning,
    SourceFlag,
    calibrate_images,
    extract_sources,
    read_catalog,
)
from slr_astropy.simulate import simulate_images
from slr_astropy.support.robust import robust_sigma
from slr_astropy.support.sky import to_plane


def changed(image, data=None, **cards):
    copy = fits.PrimaryHDU(image.data.copy() if data is None else data, image.header.copy())
    copy.header.update(cards)
    return copy


def brightest_star(table):
    clean = table[table["is_star"] & (table["flags"] == 0)]
    star = clean[np.argmax(clean["flux"])]
    return round(star["y"].value), round(star["x"].value)


def at(table, row, column):
    return table[np.argmin(np.hypot(table["x"].value - column, table["y"].value - row))]


@pytest.fixture(scope="module")
def clean(field):
    return extract_sources(field.images["r"])


@pytest.fixture(scope="module")
def calibrated(field):
    return calibrate_images(field.images)


def test_kappa_classes_and_errors(field, calibrated):
    record = calibrated.meta["slr"]
    assert np.all(np.abs(record["kappa"] - field.kappa.value) < 3.5 * np.array(record["kappa_err"]))
    found, true = paired(calibrated, field.truth)
    assert len(found) > 0.85 * len(field.truth)
    assert np.mean(calibrated["is_star"][found] == field.truth["is_star"][true]) > 0.93
    miss = (calibrated["r"][found] - field.truth["r"][true]).value
    good = calibrated["slr_used"][found] & (calibrated["r_err"][found].value > 0.008)
    pulls = (miss - np.median(miss[good])) / calibrated["r_err"][found].value
    assert 0.6 < robust_sigma(pulls[good]) < 1.4


def test_undetected_objects_are_measured(calibrated):
    forced = calibrated[calibrated["g_flags"] == SourceFlag.FORCED]
    assert len(forced) > 5
    assert np.isfinite(forced["g_flux"]).all()
    assert np.median(forced["g_flux"] / forced["g_flux_err"]) > 1


@pytest.mark.parametrize("seeing", [(1.6, 1.3, 1.0, 0.8), (0.8, 1.6, 0.8, 1.6)])
def test_galaxy_colours_in_unequal_seeing(seeing):
    grid = np.mgrid[-140:141:28, -140:141:28].reshape(2, -1)
    galaxies = {"east": grid[0], "north": grid[1]}
    galaxies |= {band: np.full(121, m) for band, m in zip("griz", (18.6, 17.8, 17.4, 17.2))}
    field = simulate_images(n_stars=200, n_galaxies=0, seeing=seeing, galaxies=galaxies)
    table = calibrate_images(field.images)
    found, true = paired(table, field.truth)
    miss = columns(table[found], COLORS) - colors(field.truth[true])
    galaxy = ~field.truth["is_star"][true]
    stars = np.nanmedian(miss[table["slr_used"][found]], axis=0)
    assert_allclose(np.median(miss[galaxy], axis=0), stars, atol=0.01)


def test_a_nearby_star_does_not_tint_a_galaxy():
    stars = simulate_images(n_stars=100, n_galaxies=0, size=900).truth
    stars = stars[(stars["r"].value > 17) & (stars["r"].value < 19)]
    plane = to_plane(columns(stars, ["ra", "dec"]), np.array([160.0, 25.0]))
    galaxies = {"east": plane[:, 0] + 4, "north": plane[:, 1]}
    galaxies |= {band: np.full(len(stars), m) for band, m in zip("griz", (19, 18.6, 18.8, 18.9))}
    field = simulate_images(n_stars=100, n_galaxies=0, size=900, galaxies=galaxies)
    table = calibrate_images(field.images)
    found, true = paired(table, field.truth[100:])
    miss = columns(table[found], COLORS) - colors(field.truth[100:][true])
    assert len(found) > 10
    assert np.abs(np.nanmedian(miss, axis=0)).max() < 0.025
    assert np.mean(table["i_flags"][found] & SourceFlag.BLENDED != 0) > 0.8


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.astype(">f8"),
        lambda d: np.rint(d).astype("u2"),
        lambda d: np.asfortranarray(d),
        lambda d: np.ma.masked_invalid(d),
        lambda d: np.broadcast_to(d, (1, *d.shape)),
    ],
)
def test_any_kind_of_array(field, clean, convert):
    table = extract_sources(convert(field.images["r"].data))
    assert "ra" not in table.colnames
    place = brightest_star(clean)
    assert_allclose(at(table, *place)["flux"], at(clean, *place)["flux"], rtol=2e-3)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_bad_pixel_is_filled_and_a_gap_flags_its_source_alone(field, clean, value):
    image, place = changed(field.images["r"]), brightest_star(clean)
    image.data[place[0], place[1] + 2] = value
    filled = at(extract_sources(image), *place)
    assert filled["flags"] == 0
    assert_allclose(filled["flux"], at(clean, *place)["flux"], rtol=0.003)
    image.data[place[0] - 1 : place[0] + 2, place[1] + 1 : place[1] + 4] = value
    table = extract_sources(image)
    assert at(table, *place)["flags"] & SourceFlag.BAD_PIXELS
    assert abs(len(table) - len(clean)) <= 2
    assert np.isfinite(table["flux"]).all()


def test_zero_padding(field, clean):
    table = extract_sources(np.pad(field.images["r"].data, ((0, 300), (0, 250))))
    assert abs(len(table) - len(clean)) <= 5
    assert_allclose(np.median(table["flux_err"]), np.median(clean["flux_err"]), rtol=0.25)


def test_cosmic_rays_are_no_stars_and_spoil_none(field, clean):
    image, rng = changed(field.images["r"]), np.random.default_rng(0)
    rows, columns = rng.integers(10, 690, (2, 250))
    for step in (0, 1):
        image.data[rows, columns + step] += rng.uniform(500, 4000, 250)
    table = extract_sources(image)
    assert table.meta["slr_origin"]["inputs"][0]["n_defects"] > 450
    assert abs(table["is_star"].sum() - clean["is_star"].sum()) < 0.15 * clean["is_star"].sum()
    assert np.sum(table["flags"] & SourceFlag.SATURATED != 0) <= np.sum(clean["flags"] & 1) + 2


def test_steep_sky_gradient(field, clean):
    table = extract_sources(field.images["r"].data + np.linspace(0, 600, 700))
    assert abs(len(table) - len(clean)) <= 5
    assert_allclose(np.median(table["flux"]), np.median(clean["flux"]), rtol=0.05)


def test_saturation_with_no_card(field):
    pixels = field.images["i"].data
    level = np.percentile(pixels, 99.93)
    table = extract_sources(np.minimum(pixels, level))
    peaks = pixels[np.rint(table["y"].value).astype(int), np.rint(table["x"].value).astype(int)]
    saturated = table["flags"] & SourceFlag.SATURATED != 0
    assert np.sum(peaks > level) > 3
    assert saturated[peaks > level].all()
    assert saturated[peaks < 0.5 * level].mean() < 0.02


def test_sep_limits_are_raised_and_restored(field, clean):
    before = sep.get_extract_pixstack()
    sep.set_extract_pixstack(100)
    try:
        assert len(extract_sources(field.images["r"])) == len(clean)
        assert sep.get_extract_pixstack() == 100
    finally:
        sep.set_extract_pixstack(before)


def test_compression_extensions_and_companions(field, clean, tmp_path):
    image = field.images["r"]
    image.writeto(tmp_path / "plain.fits")
    content = (tmp_path / "plain.fits").read_bytes()
    (tmp_path / "a.fits.bz2").write_bytes(bz2.compress(content))
    (tmp_path / "b.fits").write_bytes(gzip.compress(content))
    primary = fits.PrimaryHDU(header=fits.Header({"FILTER": "Sloanr"}))
    tiled = fits.CompImageHDU(image.data, WCS(image.header).to_header(), quantize_level=64)
    mask = np.zeros(image.shape, "i2")
    row, column = brightest_star(clean)
    mask[row - 1 : row + 2, column - 1 : column + 2] = 1
    fits.HDUList([primary, tiled, fits.ImageHDU(mask, name="DQ")]).writeto(tmp_path / "c.fits.fz")
    for name in ("a.fits.bz2", "b.fits", "c.fits.fz"):
        table = extract_sources(tmp_path / name)
        assert table.meta["band"] == "r"
        assert abs(len(table) - len(clean)) <= 2
    assert at(table, *brightest_star(clean))["flags"] & SourceFlag.BAD_PIXELS


def test_weight_files_are_found(field, tmp_path):
    paths = field.write(tmp_path)
    weight = np.ones((700, 700), "f4")
    weight[:200] = 0
    fits.writeto(tmp_path / "g.weight.fits", weight)
    table = calibrate_images([*paths, tmp_path / "g.weight.fits"])
    assert 0.2 < np.isnan(table["g_flux"]).mean() < 0.4


@pytest.mark.parametrize(
    "cards",
    [
        {"PV1_0": 0.0, "PV1_1": 1.0, "PV1_2": 0.0, "PV2_0": 0.0, "PV2_1": 1.0, "PV2_2": 0.0},
        {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2},
    ],
)
def test_distortion(field, clean, cards):
    bent = "A_ORDER" in cards
    table = extract_sources(
        changed(field.images["r"], **cards, **({"A_2_0": 1e-4} if bent else {}))
    )
    lever = clean["x"].value + 1 - field.images["r"].header["CRPIX1"]
    expected = WCS(field.images["r"].header).pixel_to_world_values(
        clean["x"].value + bent * 1e-4 * lever**2, clean["y"].value
    )
    assert_allclose(columns(table, ["ra", "dec"]).T, expected, atol=1e-6, rtol=0)


def test_galactic_wcs(field, calibrated):
    wcs, image = WCS(field.images["g"].header), changed(field.images["g"])
    center = SkyCoord(*wcs.wcs.crval, unit="deg")
    north = center.directional_offset_by(0, 1 * u.arcsec).galactic
    turn = rotation_matrix(center.galactic.position_angle(north))[:2, :2]
    wcs.wcs.ctype, wcs.wcs.pc = ["GLON-TAN", "GLAT-TAN"], turn @ wcs.wcs.get_pc()
    wcs.wcs.crval = center.galactic.l.deg, center.galactic.b.deg
    image.header.update(wcs.to_header())
    table = calibrate_images(field.images | {"g": image})
    assert_allclose(columns(table, COLORS), columns(calibrated, COLORS), atol=0.002)


def test_plate_solution(field):
    header = fits.getheader(files("astropy") / "wcs/tests/data/dss.14.29.56-62.41.05.fits.gz")
    table = extract_sources(fits.PrimaryHDU(field.images["r"].data, header))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        expected = WCS(header).pixel_to_world(table["x"].value, table["y"].value)
    assert SkyCoord(table["ra"], table["dec"]).separation(expected).arcsec.max() < 0.01


def test_rotated_frames_with_no_wcs(field, calibrated):
    images = {
        b: CCDData(np.rot90(i.data, n), unit="adu") for n, (b, i) in enumerate(field.images.items())
    }
    table = calibrate_images(images)
    assert "ra" not in table.colnames
    # With no position on the sky, the locus cannot follow the direction.
    assert_allclose(table.meta["slr"]["kappa"], calibrated.meta["slr"]["kappa"], atol=0.02)


def test_wrong_wcs_is_registered_and_said(field, calibrated):
    images = field.images | {"g": changed(field.images["g"], CRVAL2=25.08)}
    with pytest.warns(SLRWarning, match="doubtful positions"):
        table = calibrate_images(images)
    assert_allclose(table.meta["slr"]["kappa"], calibrated.meta["slr"]["kappa"], atol=0.002)


def test_mosaic_per_chip():
    field, images = simulate_images(n_stars=400, n_galaxies=0, size=1000), {}
    for band, image in field.images.items():
        chips = [fits.PrimaryHDU()]
        for name, rows in (("A", slice(0, 470)), ("B", slice(530, 1000))):
            pixels = image.data[rows] * (1.2 if name + band == "Bg" else 1)
            chips.append(fits.ImageHDU(pixels, WCS(image.header)[rows, :].to_header(), name))
        images[band] = fits.HDUList(chips)
    groups = calibrate_images(images, group_by="chip").meta["slr"]["groups"]
    assert_allclose(groups["A"]["kappa"][0] - groups["B"]["kappa"][0], 0.198, atol=0.03)
    with pytest.warns(SLRWarning, match="chips differ"):
        calibrate_images(images)


def test_repeated_images(field, calibrated):
    image = field.images["g"]
    noisier = 0.5 * (image.data + np.random.default_rng(0).normal(0, 10, image.shape))
    table = calibrate_images(field.images | {"g": [image, changed(image, noisier)]})
    assert_allclose(table.meta["slr"]["origin"]["exposure_offsets"]["g"], [0, 0.753], atol=0.025)
    assert_allclose(table.meta["slr"]["kappa"], calibrated.meta["slr"]["kappa"], atol=0.01)


def test_worker_processes_change_nothing(field, tmp_path):
    paths = field.write(tmp_path)
    serial, parallel = (calibrate_images(paths, workers=n) for n in (1, 2))
    assert_allclose(columns(parallel, COLORS), columns(serial, COLORS), atol=1e-6)


def test_one_clear_message(field, tmp_path):
    paths = field.write(tmp_path)
    with pytest.raises(SLRError, match="no image in the band z"):
        calibrate_images(paths[:3], bands="griz")
    other = simulate_images(size=500, n_stars=60, n_galaxies=0, seed=9).images["g"]
    with pytest.raises(SLRError, match=r"do not overlap.* 10 deg apart"):
        calibrate_images(field.images | {"g": changed(other, CRVAL2=35.0)}, bands="griz")
    with pytest.raises(SLRError, match="too few stars"):
        extract_sources(np.random.default_rng(0).normal(size=(200, 200)))
    paths[0].write_bytes(paths[0].read_bytes()[:500_000])
    with pytest.raises(SLRError, match=r"g\.fits.*truncated"):
        calibrate_images(paths)


def test_oversized_image_is_refused_from_its_header(tmp_path):
    header = fits.Header(
        {"SIMPLE": True, "BITPIX": 8, "NAXIS": 2, "NAXIS1": 10**5, "NAXIS2": 10**5}
    )
    (tmp_path / "huge.fits.gz").write_bytes(gzip.compress(header.tostring().encode()))
    with pytest.raises(SLRError, match="exceed the limit"):
        extract_sources(tmp_path / "huge.fits.gz")


@pytest.fixture(scope="module")
def sdss(data):
    paths = (data / "images" / "sdss_4510").glob("*.bz2")
    images = {p.name[6]: fits.PrimaryHDU(*fits.getdata(p, header=True)) for p in paths}
    return images, calibrate_images(images)


def test_against_sdss_photometry(sdss, data):
    own = read_catalog(data / "images" / "sdss_4510" / "sdss_stars.ecsv")
    own = own[(columns(own, "griz").min(axis=1) > 14.3) & (own["r"] < 20)]
    found, true = paired(sdss[1], own)
    assert sdss[1]["is_star"][found].sum() > 0.9 * len(own)
    miss = (columns(sdss[1][found], COLORS) - colors(own[true]))[own["r"][true] < 19]
    assert max(map(robust_sigma, miss.T)) < 0.035


def test_scaling_real_frames_changes_no_colour(sdss):
    images, expected = sdss
    factors = dict(zip("griz", ((0.01, 5), (1000, 1e4), (3, -100), (0.2, 1000))))
    table = calibrate_images(
        {
            b: changed(images[b], images[b].data.astype(float) * k + sky)
            for b, (k, sky) in factors.items()
        }
    )
    first, second = paired(table, expected)
    bright = expected["slr_used"][second]
    miss = columns(table[first], COLORS) - columns(expected[second], COLORS)
    assert np.nanmax(np.abs(miss[bright])) < 0.003


@pytest.mark.parametrize(
    ("folder", "options", "statuses"),
    [
        ("sdss_3918", [], {0}),
        ("sdss_8162", [], {0}),
        ("sdss_galactic_plane", [], {3}),
        ("sdss_m2", [], {3}),
        ("hcg88", [], {1}),
        ("hcg88", ["--bands", "gri"], {0}),
        ("no_wcs", [], {0}),
        ("small_telescope", [], {3}),
        ("ps1_few_stars", [], {1, 3}),
    ],
)
def test_real_folders(data, slr, tmp_path, folder, options, statuses):
    paths = sorted((data / "images" / folder).glob("*.fits*"))
    paths = [path for path in paths if path.name != "sdss_stars.fits"]
    status, text = slr("calibrate", *paths, "-o", tmp_path / "out.fits", *options)
    assert status in statuses, text
    if status == 1:
        assert "clash" in text or "too few stars" in text.lower()
    else:
        assert ("ra" in read_catalog(tmp_path / "out.fits").colnames) == (folder != "no_wcs")


def test_a_chip_with_no_stars_is_left_out(field):
    image = field.images["r"]
    noise = np.random.default_rng(0).normal(400, 14, (200, 200))
    chips = [fits.ImageHDU(image.data, name="A"), fits.ImageHDU(noise, name="B")]
    table = extract_sources(fits.HDUList([fits.PrimaryHDU(), *chips]))
    assert set(table["chip"]) == {"A"}
    assert table.meta["slr_origin"]["cautions"][0].startswith("empty chip: chip B")
