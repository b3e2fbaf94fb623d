"""What a table holds beside plain numbers comes back from a file."""

import numpy as np
import pytest
from astropy.table import MaskedColumn, Table

from slr_astropy import read_catalog, write_catalog


@pytest.mark.parametrize("ending", ["ecsv", "vot", "fits"])
@pytest.mark.parametrize("count", [3, 30_000])
def test_vectors_and_masks(ending, count, tmp_path):
    numbers = np.arange(count)
    table = Table(
        {"flux": np.outer(numbers, [1.0, 2.5]), "epoch": MaskedColumn(numbers, mask=numbers == 1)}
    )
    write_catalog(table, tmp_path / f"a.{ending}")
    again = read_catalog(tmp_path / f"a.{ending}")
    assert np.array_equal(again["flux"], table["flux"])
    assert again["epoch"][:3].tolist() == [0, None, 2]


def test_a_votable_keeps_its_ucds(tmp_path):
    table = Table({"ra": [1.0]})
    table["ra"].meta["ucd"] = "pos.eq.ra"
    write_catalog(table, tmp_path / "a.vot")
    assert Table.read(tmp_path / "a.vot")["ra"].meta["ucd"] == "pos.eq.ra"
