"""Fetching a reference, from a server on loopback; and from the real ones, with --remote-data."""

import io
import re

import numpy as np
import pytest
from astropy.io.votable import from_table
from astropy.table import Table
from helpers import loopback_vizier

from slr_astropy import SLRError
from slr_astropy.reference.stars import read_reference
from slr_astropy.reference.surveys import SURVEYS

HERE = np.array([[10.0, 20.0]])


def votable(**columns):
    content = io.BytesIO()
    from_table(Table({"RA_ICRS": [10.0], "DE_ICRS": [20.0], **columns})).to_xml(content)
    return content.getvalue()


GAIA = votable(Gmag=[15.0], BPmag=[15.4], RPmag=[14.5])


def in_turn(*replies):
    waiting = iter(replies)
    return lambda request: next(waiting, replies[-1])


@pytest.mark.parametrize(
    "first", [(302, {"Location": "/elsewhere"}), (503, {}), None, b"<html>Busy</html>", GAIA[:-90]]
)
def test_a_redirect_or_one_failure_is_got_over(first, monkeypatch, tmp_path):
    with loopback_vizier(in_turn(first, GAIA), monkeypatch, tmp_path) as requests:
        assert read_reference("gaia", None, HERE).magnitudes.tolist() == [[15.4, 15.0, 14.5]]
    assert requests == [requests[0]] * 2


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        (b"<html><p>Down for repairs</p></html>", "no table: Down for repairs"),
        (votable(BPmag=[15.4]), "lacks the column Gmag"),
        ((302, {"Location": "/"}), "redirects without end"),
    ],
)
def test_a_failure_is_named_and_never_cached(reply, cause, monkeypatch, tmp_path):
    with (
        loopback_vizier(in_turn(reply), monkeypatch, tmp_path),
        pytest.raises(SLRError, match=cause),
    ):
        read_reference("gaia", None, HERE)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "cause"), [("database_down", "it says"), ("gaia_dr3_overflow", "cut its answer short")]
)
def test_viziers_real_failures(data, name, cause, monkeypatch, tmp_path):
    reply = (data / "references" / f"vizier_reply_{name}.xml").read_bytes()
    with (
        loopback_vizier(in_turn(reply), monkeypatch, tmp_path),
        pytest.raises(SLRError, match=cause),
    ):
        read_reference("gaia", None, HERE)


def test_viziers_real_answer(data, monkeypatch, tmp_path):
    path = data / "references" / "vizier_gaia_dr3_default_binary2.vot"
    # That query asked for only 50 rows, and its answer says so.
    reply = re.sub(rb"<INFO[^\n]*truncated[^\n]*", b"", path.read_bytes())
    with loopback_vizier(in_turn(reply), monkeypatch, tmp_path):
        saved = read_reference(path, None, None)
        fetched = read_reference("gaia", None, saved.sky[:1])
    assert np.isfinite(fetched.magnitudes).any()
    assert set(fetched.sky[:, 0]) <= set(saved.sky[:, 0])


def test_a_broken_cache_is_passed_over(monkeypatch, tmp_path):
    with loopback_vizier(in_turn(GAIA), monkeypatch, tmp_path) as requests:
        read_reference("gaia", None, HERE)
        (cached,) = tmp_path.iterdir()
        cached.write_bytes(cached.read_bytes()[:100])
        assert len(read_reference("gaia", None, HERE).sky) == 1
        monkeypatch.setenv("SLR_CACHE_DIR", str(cached / "no folder"))
        assert len(read_reference("gaia", None, HERE).sky) == 1
    assert len(requests) == 3


@pytest.mark.remote_data
@pytest.mark.parametrize("name", SURVEYS)
def test_the_real_archive(name, monkeypatch, tmp_path):
    monkeypatch.setenv("SLR_CACHE_DIR", str(tmp_path))
    # Landolt's field SA 92 lies in Stripe 82, which every one of these surveys covers.
    stars = read_reference(name, None, np.array([[13.6, 0.5], [14.1, 0.9]]))
    assert np.all(np.isfinite(stars.magnitudes).sum(axis=0)[1:] > 0)
    assert 9 < np.nanmedian(stars.magnitudes) < 23
