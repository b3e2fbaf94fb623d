"""The manual keeps up with the package. Its shell commands run when it is built."""

from dataclasses import fields
from pathlib import Path

import pytest

import slr_astropy
from slr_astropy import plotting, simulate
from slr_astropy.calibration.record import Record

DOCS = Path(__file__).parents[1] / "docs"


@pytest.mark.parametrize("module", [slr_astropy, plotting, simulate])
def test_every_public_name_has_an_example(module):
    public = [getattr(module, name) for name in module.__all__]
    assert [own for own in public if callable(own) and ">>>" not in own.__doc__] == []


def test_every_key_of_the_record_is_described():
    manual = (DOCS / "outputs.rst").read_text(encoding="utf-8")
    assert [own.name for own in fields(Record) if f"``{own.name}``" not in manual] == ["others"]
