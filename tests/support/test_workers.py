"""Worker processes, and the work that is done beside them."""

import hashlib
import os
import shutil
import subprocess
import sys
import time

import pytest
from numpy.testing import assert_allclose

from slr_astropy import (
    SLRError,
    SLRWarning,
    calibrate_images,
    read_catalog,
)
from slr_astropy.support import workers
from slr_astropy.support.options import Options
from slr_astropy.support.workers import run_each, team_of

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
    monkeypatch.setattr(workers, "can_fork", lambda: True)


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
    everyone = dict.fromkeys(range(5), ())
    with team_of("abcde", Options(workers=2), may_fork=True, in_background=in_background) as team:
        first = dict(team.start(whose, everyone))
        assert dict(team.start(whose, everyone)) == first
    assert (sorted(first), len(set(first.values()))) == (list(range(5)), 2)
    assert (os.getpid() in first.values()) != in_background


@on_linux
@pytest.mark.parametrize(("member", "message"), [("dies", "--workers 1"), ("fails", "it fails")])
def test_a_failure_is_told_and_leaves_no_process(forking, member, message):
    with team_of([member, "slow"], Options(workers=2), may_fork=True, in_background=True) as team:
        children = list(team.children)
        with pytest.raises(SLRError, match=message):
            dict(team.start(whose, {0: (), 1: (600,)}))
    for child in children:
        with pytest.raises(ProcessLookupError):
            os.kill(child, 0)


def test_where_forking_is_unsafe(field, tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "can_fork", lambda: False)
    paths = field.write(tmp_path)
    alone, pooled = (calibrate_images(paths, workers=count) for count in (1, 2))
    assert_allclose(pooled["g_r"], alone["g_r"], atol=1e-6)
    assert pooled.meta["slr"]["inputs"][0]["sha256"] == sha256(paths[0])


def test_images_on_the_users_executor(field):
    from concurrent.futures import ThreadPoolExecutor

    class Counting(ThreadPoolExecutor):
        calls = 0

        def submit(self, *arguments):
            self.calls += 1
            return super().submit(*arguments)

    with Counting(1) as executor:
        theirs = calibrate_images(field.images, locus="sdss", executor=executor)
    assert executor.calls == 8
    assert_allclose(
        theirs["g_r"], calibrate_images(field.images, locus="sdss", workers=1)["g_r"], atol=1e-6
    )


def test_a_daemon_does_the_work_itself(monkeypatch):
    monkeypatch.setattr(workers.multiprocessing.current_process(), "daemon", True)
    assert run_each(whose, "ab", Options(workers=2), "") == [os.getpid()] * 2


def test_an_error_ends_the_pools_other_tasks():
    import multiprocessing

    before = set(multiprocessing.active_children())
    with (
        team_of(["fails", "slow"], Options(workers=2)) as team,
        pytest.raises(SLRError, match="it fails"),
    ):
        dict(team.start(whose, {0: (), 1: (3600,)}))
    assert set(multiprocessing.active_children()) <= before


@on_linux
def test_workers_end_with_a_killed_parent():
    script = (
        "import os, time\n"
        "from slr_astropy.support.workers import Options, team_of\n"
        "with team_of([3600, 3600], Options(workers=2), may_fork=True, in_background=True) as team:\n"
        "    team.start(time.sleep, {0: (), 1: ()})\n"
        "    time.sleep(0.3)\n"
        "    os.kill(os.getpid(), 9)\n"
    )
    # The output's pipe stays open until the last worker has ended.
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, timeout=60, check=False
    )
    assert done.returncode == -9


@on_linux
def test_a_closed_standard_error(field, tmp_path):
    words = ["-m", "slr_astropy", "calibrate", *field.write(tmp_path), "-o", tmp_path / "out.fits"]
    done = subprocess.run(
        [sys.executable, *words],
        stdout=subprocess.DEVNULL,
        preexec_fn=lambda: os.close(2),
        check=False,
    )
    assert done.returncode == 0
