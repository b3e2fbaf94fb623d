import astropy.units as u
import numpy as np
from astropy.table import MaskedColumn, QTable, Table
from helpers import paired
from numpy.testing import assert_allclose

from slr_astropy import (
    calibrate_catalog,
    match_bands,
)


def one_band(stars, band):
    return QTable(
        [stars[n] for n in ("ra", "dec", band, f"{band}_err")],
        names=("ra", "dec", "mag", "mag_err"),
    )


def test_matching_across_ra_zero_with_a_shift(stars):
    stars["ra"] -= 160 * u.deg
    tables = {band: one_band(stars, band) for band in "griz"}
    tables["g"]["dec"] += 1.7 * u.arcsec
    tables["r"] = tables["r"][::-1][:300]
    joined = match_bands(tables)
    first, second = paired(joined, stars, 2)
    assert len(joined) == 400
    assert len(first) >= 398
    assert_allclose(joined["z"][first], stars["z"][second])
    assert np.isnan(joined["r"]).sum() == 100


def test_ambiguous_and_masked_positions(stars):
    tables = {band: Table(one_band(stars, band)) for band in "griz"}
    tables["g"].add_row(tables["g"][0])
    tables["g"]["dec"][-1] += 0.5 / 3600
    for band in "iz":
        tables[band]["ra"] = MaskedColumn(tables[band]["ra"], mask=np.arange(400) == 7)
    calibrated = calibrate_catalog(match_bands(tables))
    assert len(calibrated) == 403
    assert calibrated["ambiguous"].sum() == 2
    assert not calibrated["slr_used"][calibrated["ambiguous"]].any()
    assert np.isfinite(calibrated["r"]).sum() == 400
