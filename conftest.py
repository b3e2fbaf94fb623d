"""Settings for the tests and the doctests alike."""

import os

import pytest

# The suite runs one process per core, so threads in each would only compete.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")


@pytest.fixture(autouse=True)
def examples_write_to_an_empty_folder(request):
    """Let the examples in docstrings name their files as a user would."""
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
