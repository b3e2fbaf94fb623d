from slr_astropy.columns.bands import band_from_filter


def test_filter_names():
    names = ["Sloanr", "r-band", "r.00000", "SDSS r'", "r DECam SDSS c0002", "HSC-R2", "rp"]
    assert {band_from_filter(name) for name in names} == {"r"}
    assert [band_from_filter(name) for name in ("R", "H-alpha", "open")] == ["R", None, "clear"]
    assert band_from_filter("F2", {"F2": "i"}) == "i"
