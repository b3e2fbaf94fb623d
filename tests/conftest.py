import os
from pathlib import Path

import pytest
from astropy.table import Table
from hypothesis import settings

from slr_astropy import read_catalog
from slr_astropy.cli import main
from slr_astropy.simulate import simulate_catalog, simulate_images

settings.register_profile("quick", max_examples=12, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("SLR_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            "the real data are absent: set SLR_DATA to their folder"
        )
    return folder


@pytest.fixture(scope="session")
def real(data):
    return lambda name: read_catalog(data / "stars" / f"{name}.fits")


@pytest.fixture
def plain():
    stars = Table(simulate_catalog(200, kappa=[0.3, -0.2, 0.1]))
    stars = stars["ra", "dec", *(band + end for band in "griz" for end in ("", "_err"))]
    for column in stars.itercols():
        column.unit = None
    return stars


@pytest.fixture
def stars():
    return simulate_catalog(400, kappa=[0.5, -0.2, 0.3])


@pytest.fixture(scope="session")
def field():
    return simulate_images(n_stars=140, n_galaxies=50, size=700, seed=3)


@pytest.fixture
def slr(capsys):
    """Run the command, and give its exit status and all that it printed."""

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, "".join(capsys.readouterr())

    return run
