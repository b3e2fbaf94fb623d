"""The objects of a field that its reference says are stars."""

import numpy as np
import pytest
from astropy.table import Table

from slr_astropy.calibration.astrometry import find_listed_stars
from slr_astropy.calibration.settings import Settings

ARCSEC = 1 / 3600


def reference_of(count, seed=0):
    """Give sources on the equator, the brightest first."""
    ra, dec = np.random.default_rng(seed).uniform(-300, 300, (2, count)) * ARCSEC
    return Table({"ra": 160 + ra, "dec": dec, "V": np.linspace(11, 16, count)})


def sky_of(table):
    return np.column_stack([table["ra"], table["dec"]])


def listed(reference, sky, epoch=None):
    settings = Settings.from_options({"reference": reference})
    rows = find_listed_stars(settings, sky, np.arange(len(sky), dtype=float), {"epoch": epoch})
    return sorted(rows.tolist())


@pytest.mark.parametrize("shift", [0, 8])
def test_the_references_stars_are_found_though_the_wcs_is_shifted(shift):
    reference = reference_of(60)
    reference["is_star"] = np.arange(60) % 3 != 0
    # The field lacks the first four sources, and has five of its own.
    sky = np.vstack([sky_of(reference)[4:], sky_of(reference_of(5, seed=1))])
    expected = np.flatnonzero(reference["is_star"][4:]).tolist()
    assert listed(reference, sky + shift * ARCSEC) == expected


def test_a_star_is_looked_for_where_it_has_moved_to():
    reference = reference_of(60)
    reference["is_star"] = True
    reference["ref_epoch"] = 2016.0
    reference["pmdec"] = np.where(np.arange(60) == 7, 500.0, 0.0)
    sky = sky_of(reference)
    sky[7, 1] += 5 * ARCSEC
    assert 7 in listed(reference, sky, epoch=2026.0)
    assert 7 not in listed(reference, sky, epoch=2016.0)


def test_with_no_classes_only_a_chart_says_that_its_sources_are_stars():
    reference = reference_of(60)
    assert listed(reference, sky_of(reference)) == []
    assert listed(reference[[5, 20]], sky_of(reference)) == [5, 20]


def test_a_chance_pair_in_another_field_is_no_star():
    reference = reference_of(60)
    reference["is_star"] = True
    sky = sky_of(reference_of(60, seed=1))
    sky[0] = sky_of(reference)[0]
    assert listed(reference, sky) == []
