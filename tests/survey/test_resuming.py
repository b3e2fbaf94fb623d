"""Batches, surveys and the watcher on a bad night."""

import os
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import vstack

from slr_astropy import (
    ColorTerms,
    Watcher,
    calibrate_batch,
    calibrate_survey,
    read_catalog,
    write_catalog,
)
from slr_astropy.errors import WriteError
from slr_astropy.simulate import simulate_catalog
from slr_astropy.support.options import Options
from slr_astropy.support.workers import run_each
from slr_astropy.survey import watch


@pytest.fixture
def fields(tmp_path, stars):
    (tmp_path / "in").mkdir()
    for name in "ab":
        write_catalog(stars, tmp_path / "in" / f"{name}.fits")
    return tmp_path / "in"


def test_a_task_that_kills_its_worker_stops_no_other():
    def task(number):
        return os._exit(1) if number == 1 else number

    results = run_each(task, range(4), Options(workers=2), "", lambda _, error: str(error))
    assert "died" in results.pop(1)
    assert results == [0, 2, 3]


def test_an_edited_option_file_makes_results_stale(fields, tmp_path):
    terms, found = tmp_path / "terms.json", []
    for term in (0.0, 0.02):
        ColorTerms({"g": term}).write(terms, overwrite=True)
        calibrate_batch(fields, tmp_path / "out", workers=1, color_terms=terms)
        record = read_catalog(tmp_path / "out" / "a_fits.fits").meta["slr"]
        found.append(record["transform"]["color_terms"][0])
    assert found == [0.0, 0.02]


def test_a_field_that_now_fails_loses_its_old_catalogue(fields, tmp_path):
    calibrate_batch(fields, tmp_path / "out", workers=1)
    (fields / "a.fits").write_text("damaged")
    assert calibrate_batch(fields, tmp_path / "out", workers=1)["reliable"].tolist() == [
        False,
        True,
    ]
    assert not (tmp_path / "out" / "a_fits.fits").exists()
    assert (tmp_path / "out" / "outdated" / "a_fits.fits").exists()


def test_a_batch_on_threads_leaves_the_warning_filters_alone(fields, tmp_path):
    before = list(warnings.filters)
    with ThreadPoolExecutor(2) as threads:
        calibrate_batch(fields, tmp_path / "out", executor=threads)
    assert warnings.filters == before


def test_a_survey_takes_parts_of_unlike_types_and_restores_a_lost_file(tmp_path):
    stars, paths = simulate_catalog(3000), [tmp_path / "a.fits", tmp_path / "b.fits"]
    first, second = stars[:1500], stars[1500:]
    first["count"], second["count"] = np.int16(1), 0.5
    write_catalog(first, paths[0])
    write_catalog(second, paths[1])
    for _ in range(2):
        calibrate_survey(paths, nside=32, output=tmp_path / "out", workers=1)
        files = sorted((tmp_path / "out").glob("rows-*"))
        rows = vstack([read_catalog(file) for file in files], metadata_conflicts="silent")
        assert (len(rows), rows["count"].sum()) == (3000, 2250)
        files[0].unlink()


def test_watching_once_says_when_nothing_was_calibrated(tmp_path, slr):
    assert slr("watch", tmp_path, "--once")[0] == 1


def test_the_watcher_recovers_from_a_full_disk_and_takes_late_weights(field, tmp_path, monkeypatch):
    def full(*arguments, **options):
        raise WriteError("No space left on device")

    field.write(tmp_path)
    watcher = Watcher(tmp_path, tmp_path / "slr", settle=0, locus="sdss")
    with monkeypatch.context() as patch:
        patch.setattr(watch, "write_catalog", full)
        patch.setattr(watch, "save_exposure", full)
        assert [update.failed for update in watcher.poll()] == [True]
    assert [update.reliable for update in watcher.poll()] == [True]
    fits.writeto(tmp_path / "g.weight.fits", np.ones_like(field.images["g"].data))
    (update,) = watcher.poll()
    assert update.calibrated.meta["slr"]["inputs"][0]["weight"]["name"] == "g.weight.fits"
