import os
import time
from concurrent.futures import ThreadPoolExecutor

import astropy.units as u
import numpy as np
import pytest
from astropy.table import vstack
from helpers import COLORS, columns
from numpy.testing import assert_allclose, assert_array_equal

from slr_astropy import (
    SLRError,
    UnreliableFitWarning,
    Watcher,
    calibrate_batch,
    calibrate_survey,
    read_catalog,
    write_catalog,
)
from slr_astropy.simulate import simulate_catalog
from slr_astropy.survey import on_disk, watch
from slr_astropy.survey.tiles import tile_of


@pytest.fixture
def sky():
    from astropy_healpix import healpix_to_lonlat

    table, rng = simulate_catalog(6000), np.random.default_rng(0)
    table["id"] = np.arange(6000)
    # 24 tiles of nside 128, in six families.
    tiles = 16 * (2000 + table["id"] % 6) + rng.integers(4, size=6000)
    tiles[tiles == 32000] = [32000] * 3 + [32001] * (np.sum(tiles == 32000) - 3)
    place = healpix_to_lonlat(tiles, 128, dx=rng.uniform(0.1, 0.9, 6000), order="nested")
    table["ra"], table["dec"] = (angle.deg * u.deg for angle in place)
    return table


def rows_in(folder):
    table = vstack([read_catalog(p) for p in folder.glob("rows-*")], metadata_conflicts="silent")
    return table[np.argsort(table["id"])]


def test_sparse_tile_borrows_and_says_so(sky):
    sky["ra"][-1] = np.nan
    with pytest.warns(UnreliableFitWarning, match="unreliable tiles: 1 of 25"):
        table = calibrate_survey(sky)
    assert set(table["slr_tile"][table["slr_borrowed"]]) == {32000}
    assert np.flatnonzero(~table["slr_reliable"]).tolist() == [5999]
    assert np.isfinite(table["g_r"][:-1]).all()


def test_offsets_per_tile_are_removed(real):
    table = real("sdss_stripe82")
    tiles = np.unique(tile_of(table, 64, None), return_inverse=True)[1]
    moved, rng = table.copy(), np.random.default_rng(0)
    for band in "griz":
        moved[band] = table[band] + rng.uniform(-2, 2, tiles.max() + 1)[tiles]
    first, second = (calibrate_survey(own, nside=64) for own in (table, moved))
    own = ~first["slr_borrowed"]
    assert own.mean() > 0.99
    assert_allclose(columns(second, COLORS)[own], columns(first, COLORS)[own], atol=0.003)


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_serial_processes_and_dask_agree_with_a_worker_killed(sky, tmp_path):
    from distributed import Client, LocalCluster

    expected = columns(calibrate_survey(sky, workers=1), COLORS)
    assert_array_equal(columns(calibrate_survey(sky, workers=2), COLORS), expected)
    paths = [tmp_path / "a.fits", tmp_path / "b.parquet"]
    write_catalog(sky[:2500], paths[0])
    write_catalog(sky[2500:], paths[1])
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client, ThreadPoolExecutor(1) as thread:
        victim = next(iter(client.run(os.getpid).values()))
        run = thread.submit(calibrate_survey, paths, executor=client, output=tmp_path / "out")
        while not (run.done() or list(tmp_path.glob("out/.work/piece-*.json"))):
            time.sleep(0.01)
        assert not run.done()
        os.kill(victim, 9)
        assert len(run.result(timeout=120)) == 24
    assert_array_equal(columns(rows_in(tmp_path / "out"), COLORS), expected)


def test_interrupted_survey_resumes(sky, tmp_path, monkeypatch, slr):
    write_catalog(sky, tmp_path / "in.fits")
    calls, real_fit = [], on_disk.calibrate_family

    def counted(*arguments):
        calls.append(1)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return real_fit(*arguments)

    monkeypatch.setattr(on_disk, "calibrate_family", counted)
    command = "survey", tmp_path / "in.fits", "-o", tmp_path / "out", "--workers", 1
    assert [slr(*command)[0], slr(*command)[0], len(calls)] == [130, 0, 7]
    assert rows_in(tmp_path / "out")["id"].tolist() == list(range(6000))
    assert (tmp_path / "out" / "kappa.png").exists()
    with pytest.raises(SLRError, match="other inputs or options"):
        calibrate_survey(tmp_path / "in.fits", nside=64, output=tmp_path / "out")


def test_batch_outlives_a_bad_field_and_resumes(field, stars, tmp_path, slr):
    for name in ("images", "bad"):
        (tmp_path / "in" / name).mkdir(parents=True)
    field.write(tmp_path / "in" / "images")
    (tmp_path / "in" / "bad" / "g.fits").write_text("not FITS")
    write_catalog(stars, tmp_path / "in" / "stars.fits")
    status, text = slr("batch", tmp_path / "in", "-o", tmp_path / "out", "--workers", 2)
    assert status == 3
    assert "field bad: failed" in text
    written = (tmp_path / "out" / "images.fits").stat().st_mtime_ns
    summary = calibrate_batch(tmp_path / "in", tmp_path / "out", workers=1)
    assert summary["reliable"].tolist() == [False, True, True]
    assert (tmp_path / "out" / "images.fits").stat().st_mtime_ns == written
    (tmp_path / "list.csv").write_text("field,path\n../up,in/stars.fits\n")
    assert calibrate_batch(tmp_path / "list.csv", tmp_path / "listed")["reliable"].all()
    assert not (tmp_path / "up.fits").exists()


def test_watch(field, tmp_path, monkeypatch, slr):
    extracted, real_extract = [], watch.extract_exposure

    def counted(path, options):
        result = real_extract(path, options)
        extracted.append(path.name)
        return result

    monkeypatch.setattr(watch, "extract_exposure", counted)
    paths = field.write(tmp_path)
    whole = paths[3].read_bytes()
    paths[3].write_bytes(whole[:100_000])
    assert not list(Watcher(tmp_path, tmp_path / "slr", settle=60).poll())
    watcher = Watcher(tmp_path, tmp_path / "slr", settle=0)
    skipped, early = watcher.poll()
    assert "truncated" in skipped.message
    assert early.calibrated.meta["slr"]["bands"] == list("gri")
    assert not list(watcher.poll())

    paths[3].write_bytes(whole)
    status, text = slr("watch", tmp_path, "--once", "--redshift")
    assert status == 0
    assert all(words in text for words in ("i-z -0.6", "5-sigma depth", "No significant red"))
    assert sorted(extracted) == sorted(path.name for path in paths)
    assert "up to date" in slr("watch", tmp_path, "--once")[1]
