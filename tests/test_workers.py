"""Worker processes, and the work that is done beside them."""

import dataclasses
import hashlib
import os
import pickle
import shutil
import subprocess
import sys
import threading
import time

import pytest
from numpy.testing import assert_allclose, assert_array_equal

from slr_astropy import (
    Calibration,
    ColorTransform,
    SLRError,
    SLRWarning,
    StellarLocusRegression,
    calibrate_images,
    read_catalog,
)
from slr_astropy.support import team
from slr_astropy.support.checksums import Checksums, file_checksum

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")

COMMAND = """
import os, sys
from slr_astropy.cli import main

fork, tables_were_loaded = os.fork, []
os.fork = lambda: tables_were_loaded.append("astropy.table" in sys.modules) or fork()
status = main(sys.argv[1:])
print(status, tables_were_loaded, [n for n in ("scipy", "astropy.modeling") if n in sys.modules])
"""


def run(script, *arguments):
    words = [sys.executable, "-c", script, *map(str, arguments)]
    return subprocess.run(words, capture_output=True, text=True, timeout=120, check=True)


def sha256(path):
    return hashlib.sha256(path.read_bytes()).hexdigest()


@pytest.fixture
def forking(monkeypatch):
    # A test runner has idle threads of its own.
    monkeypatch.setattr(team, "can_fork", lambda: True)


@on_linux
def test_the_command_starts_early_and_gives_what_one_process_does(field, tmp_path):
    paths, output = field.write(tmp_path), tmp_path / "out.fits"
    flags = "--workers", 2, "--gain", "g=1.5", "--threshold", 6, "-q"
    done = run(COMMAND, "calibrate", *paths, "-o", output, *flags)
    assert done.stdout.strip() == "0 [False, False] []"
    table = read_catalog(output)
    alone = calibrate_images(paths, workers=1, gain={"g": 1.5}, threshold=6)
    for name in ("ra", "g_r", "i_z_err"):
        assert_allclose(table[name], alone[name], rtol=1e-9)
    inputs = {own["name"]: own["sha256"] for own in table.meta["slr"]["inputs"]}
    assert inputs == {path.name: sha256(path) for path in paths}


@on_linux
def test_the_command_still_checks_its_output_first(field, tmp_path):
    paths = field.write(tmp_path)
    paths[1].write_bytes(paths[1].read_bytes()[:50_000])
    done = run(COMMAND, "calibrate", *paths, "-o", paths[0], "--workers", 2)
    assert done.stdout.startswith("1 ")
    assert "this is an input" in done.stderr


def test_a_copy_of_a_file_is_noticed(field, tmp_path):
    paths = field.write(tmp_path)
    copy = shutil.copy(paths[0], tmp_path / "copy.fits")
    with pytest.warns(SLRWarning, match="counted once"):
        assert len(calibrate_images([*paths, copy]).meta["slr"]["inputs"]) == 4
    with pytest.raises(SLRError, match="the same image"):
        calibrate_images({"g": paths[0], "r": copy, "i": paths[2]})


def whose(member, delay=0):
    time.sleep(delay)
    if member == "dies":
        os._exit(1)
    if member == "fails":
        raise SLRError("it fails")
    return os.getpid()


@on_linux
@pytest.mark.parametrize("in_background", [False, True])
def test_members_stay_in_their_processes(forking, in_background):
    everyone, steps = dict.fromkeys(range(5), ()), []
    with team.team_of("abcde", 2, in_background) as own:
        first = own.start(whose, everyone)(steps.append)
        assert own.call(whose, everyone) == first
    assert (list(first), sum(steps), len(set(first.values()))) == (list(range(5)), 5, 2)
    assert (os.getpid() in first.values()) != in_background


@on_linux
@pytest.mark.parametrize(("member", "message"), [("dies", "--workers 1"), ("fails", "it fails")])
def test_a_failure_is_told_and_leaves_no_process(forking, member, message):
    with team.team_of([member, "slow"], 2, in_background=True) as own:
        children = list(own.children)
        with pytest.raises(SLRError, match=message):
            own.call(whose, {0: (), 1: (600,)})
    for child in children:
        with pytest.raises(ProcessLookupError):
            os.kill(child, 0)


def test_where_forking_is_unsafe(field, tmp_path, monkeypatch):
    monkeypatch.setattr(team, "can_fork", lambda: False)
    paths = field.write(tmp_path)
    alone, pooled = (calibrate_images(paths, workers=count) for count in (1, 2))
    assert_allclose(pooled["g_r"], alone["g_r"], atol=1e-6)
    assert pooled.meta["slr"]["inputs"][0]["sha256"] == sha256(paths[0])


def test_checksums_ahead_of_need(tmp_path):
    paths = [tmp_path / name for name in "abc"]
    for index, path in enumerate(paths):
        path.write_bytes(bytes([index]) * 9_000_000)
    checksums, threads, stop = Checksums(), threading.active_count(), threading.Event()
    with checksums.working_ahead([*paths, tmp_path / "absent"]):
        assert checksums.of(paths[1]) == sha256(paths[1])
    assert threading.active_count() <= threads
    assert [checksums.of(path) for path in paths] == [sha256(path) for path in paths]
    with pytest.raises(FileNotFoundError):
        checksums.of(tmp_path / "absent")
    stop.set()
    assert file_checksum(paths[0], stop) is None


def test_a_calibration_holds_a_true_transform(stars):
    calibration = StellarLocusRegression(locus="sdss").fit(stars).calibration
    before = calibration.apply(stars)["g_r"].value
    for copy in (pickle.loads(pickle.dumps(calibration)), dataclasses.replace(calibration)):
        assert_array_equal(copy.apply(stars)["g_r"].value, before)
    assert isinstance(calibration.transform, ColorTransform)
    calibration.transform.kappa = calibration.transform.kappa.value + 1
    assert_allclose(calibration.apply(stars)["g_r"].value, before - 1)
    with pytest.raises(TypeError, match="transform"):
        Calibration(covariance=calibration.covariance)
