"""How wide and how deep a survey is fetched, from a server on loopback that honours the query."""

import io
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io.votable import from_table
from astropy.table import Table, vstack
from helpers import columns, loopback_vizier
from star_fields import frame, pixels_of, southern_sky, tangent_wcs

from slr_astropy import SLRError, read_catalog
from slr_astropy.reference.fetching import fetch_deepening, fetch_field, magnitude_of_count
from slr_astropy.reference.stars import read_reference
from slr_astropy.reference.surveys import SURVEYS
from slr_astropy.reference.vizier import Cone
from slr_astropy.support.sky import separation

GAIA = SURVEYS["gaia"].archive
POLE = np.array([192.859, 27.128])
PLANE = np.array([285.0, 4.0])


def as_votable(table):
    content = io.BytesIO()
    from_table(table).to_xml(content, tabledata_format="binary2")
    return content.getvalue()


def asked(request):
    """Give a request's centre, radius and faintest G."""
    query = dict(line.split("=", 1) for line in request.splitlines())
    center = np.array(re.findall(r"[+-]?[\d.]+", query["-c"]), float)
    return center, float(query["-c.rd"]), float(query["Gmag"].lstrip("<"))


def serving(stars, most_rows=np.inf):
    def reply(request):
        center, radius, faintest = asked(request)
        is_near = separation(columns(stars, ["RA_ICRS", "DE_ICRS"]), center) < radius
        rows = stars[is_near & (stars["Gmag"] < faintest)]
        if len(rows) > most_rows:
            return as_votable(rows)[:-200]
        return as_votable(rows)

    return reply


def strangers(center, count, width):
    rng = np.random.default_rng(0)
    stars = Table(center + rng.uniform(-width, width, (count, 2)), names=("RA_ICRS", "DE_ICRS"))
    stars["Gmag"] = 20.7 + np.log10(rng.uniform(size=count)) / 0.3
    stars["BPmag"] = stars["Gmag"] + 0.4
    stars["RPmag"] = stars["Gmag"] - 0.5
    return stars


def test_the_depth_that_holds_a_number_of_stars():
    square_degree = 1 / np.sqrt(np.pi)
    assert magnitude_of_count(Cone(POLE, square_degree), 3000) == pytest.approx(20.7, abs=0.15)
    assert magnitude_of_count(Cone(POLE, square_degree), 750) == pytest.approx(18.7, abs=0.15)
    assert magnitude_of_count(Cone(PLANE, square_degree), 3000) < 15


def test_each_request_goes_deeper_until_the_surveys_limit(monkeypatch, tmp_path):
    with loopback_vizier(serving(strangers(PLANE, 300, 0.1)), monkeypatch, tmp_path) as requests:
        answers = fetch_deepening(GAIA, "Gaia", Cone(PLANE, 0.5))
        next(answers)
        assert len(requests) == 1
        assert len(list(answers)[-1].table) == 300
    depths = [asked(request)[2] for request in requests]
    assert depths[0] < 15
    assert depths[1] == pytest.approx(depths[0] + 2)
    assert depths[-1] == 20.7


def test_an_answer_that_is_cut_short_is_asked_for_less_deep(monkeypatch, tmp_path):
    stars = strangers(POLE, 400, 0.02)
    with loopback_vizier(serving(stars, most_rows=200), monkeypatch, tmp_path):
        answer = fetch_field(GAIA, "Gaia", POLE[None])
    assert answer.title == "Gaia down to 18.7 mag"
    assert len(answer.table) == np.sum(stars["Gmag"] < 18.7)


def test_des_without_psf_magnitudes_is_refused(monkeypatch, tmp_path):
    reply = Table({name: [18.0] for name in ("RA_ICRS", "DE_ICRS", "gmag", "rmag", "imag", "zmag")})
    with (
        loopback_vizier(lambda request: as_votable(reply), monkeypatch, tmp_path),
        pytest.raises(SLRError, match="of PSF magnitudes"),
    ):
        read_reference("des", None, np.array([[18.0, 18.0]]))


def test_refcat2_is_asked_for_its_parallaxes(monkeypatch, tmp_path):
    known = {"RA_ICRS": 18.0, "DE_ICRS": 18.0, "gmag": 15.5, "rmag": 15, "Plx": 2.0, "e_Plx": 0.1}

    def reply(request):
        wanted = re.search("-out=(.*)", request)[1].split(",")
        return as_votable(Table({name: [known[name]] for name in wanted if name in known}))

    with loopback_vizier(reply, monkeypatch, tmp_path):
        stars = read_reference("refcat2", None, np.array([[18.0, 18.0]]))
    assert stars.parallax[0] == pytest.approx(2.0, abs=0.03)


@pytest.mark.parametrize("has_pointing", [True, False])
def test_the_readmes_first_command(has_pointing, slr, monkeypatch, tmp_path):
    readme = (Path(__file__).parents[2] / "README.rst").read_text(encoding="utf-8")
    words = shlex.split(re.search("slr (calibrate .*)", readme)[1])
    ra, dec = words[words.index("--target") + 1 :][:2]
    target = SkyCoord(ra, dec, unit=("hourangle", "deg"))
    center = np.array([target.ra.deg, target.dec.deg])
    assert center[1] < 0

    # The field is moved so that one of its stars is the target.
    _, stars, gaia = southern_sky()
    wcs = tangent_wcs(400, center, turn=2.0)
    wcs.wcs.crpix = pixels_of(stars)[3] + 1
    field = Table(wcs.pixel_to_world_values(*pixels_of(stars).T), names=("RA_ICRS", "DE_ICRS"))
    for band in ("G", "BP", "RP"):
        field[f"{band}mag"] = np.asarray(gaia[f"phot_{band.lower()}_mean_mag"])
    around = strangers(center, 40_000, 0.8)
    around = around[separation(columns(around, ["RA_ICRS", "DE_ICRS"]), center) > 0.15]
    monkeypatch.chdir(tmp_path)
    for band in "gr":
        cards = {"FILTER": band}
        if has_pointing:
            cards |= {"OBJCTRA": ra, "OBJCTDEC": dec}
        frame(pixels_of(stars), stars[f"true_{band}"], 400, **cards).writeto(f"{band}.fits")

    with loopback_vizier(serving(vstack([field, around])), monkeypatch, tmp_path / "c") as requests:
        status, _ = slr(*words)
    table = read_catalog("field.ecsv")
    (row,) = table[table["target"] == "target 1"]
    assert status == 0
    assert row["r_obs"].value == pytest.approx(stars["true_r"][3], abs=0.03)
    assert Path("field.png").stat().st_size > 50_000
    # A wide cone is asked for only its bright stars, and only the field itself for all.
    *to_solve, (_, radius, faintest) = map(asked, requests)
    assert all(depth < 18.5 for _, _, depth in to_solve)
    assert (radius < 0.15, faintest) == (True, 20.7)
