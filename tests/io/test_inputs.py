import pytest

from slr_astropy import SLRError
from slr_astropy.io.inputs import list_inputs


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "M57 [2024]").mkdir()
    for name in ("b.fits", "a.fits", "c.txt", "M57 [2024]/d.fits"):
        (tmp_path / name).write_text("content")


def listed(source):
    return [(band, path.name) for band, path in list_inputs(source)]


@pytest.mark.usefixtures("folder")
def test_a_pattern_gives_its_files_in_order():
    assert listed("*.fits") == [(None, "a.fits"), (None, "b.fits")]
    assert listed(["V=?.fits"]) == [("V", "a.fits"), ("V", "b.fits")]
    assert listed({"B": "[bc].*"}) == [("B", "b.fits"), ("B", "c.txt")]


@pytest.mark.usefixtures("folder")
def test_brackets_may_belong_to_a_folders_name():
    assert listed("M57 [2024]/*.fits") == [(None, "d.fits")]
    assert listed("M57 [2024]/d.fits") == [(None, "d.fits")]


@pytest.mark.usefixtures("folder")
def test_a_pattern_that_matches_nothing_is_named():
    with pytest.raises(SLRError, match=r"\*\.fit: no such file, and none matches"):
        list_inputs("*.fit")
