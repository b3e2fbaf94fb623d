"""Compute the loci of other filter systems, corrected by real stars where there are any."""

from dataclasses import replace

import numpy as np
from astropy.table import Table
from common import data_folder, install

from slr_astropy import StellarLocusRegression
from slr_astropy.locus.core import StellarLocus
from slr_astropy.photometry.columns import read_photometry


def named(group: str, bands: str, **others: str) -> dict[str, str]:
    """Give speclite's names of a group's filters."""
    return {band: f"{group}-{others.get(band, band)}" for band in bands}


SYSTEMS = {
    "ps1": ("Pan-STARRS1 (AB)", named("panstarrs", "grizy")),
    "decam": ("DECam (AB)", {"u": "decam2014-u"} | named("decamDR1", "grizy", y="Y")),
    "hsc": ("Hyper Suprime-Cam, with r2 and i2 (AB)", named("hsc2017", "grizy", r="r2", i="i2")),
    "lsst": ("Rubin LSSTCam (AB)", named("lsst2023", "ugrizy")),
    "megacam": ("CFHT MegaCam (AB)", named("cfht_megacam", "ugriz", u="ustar")),
    "johnson": ("Johnson-Cousins (Vega)", named("bessell", "UBVRI")),
}
#: Published A/E(B-V): Schlafly & Finkbeiner (2011), and DES DR1's own.
EXTINCTION = {
    "ps1": dict(zip("griz", (3.172, 2.271, 1.682, 1.322))),
    "decam": dict(zip("griz", (3.186, 2.140, 1.569, 1.196))),
}
#: The SDSS band against which each band of another system is measured.
NEAREST = dict(zip("grizyBVRI", "grizzggri"))


def local_value(offsets: np.ndarray, values: np.ndarray) -> float:
    """Give the value at zero offset of a straight line through nearby stars, by least distance."""
    near = np.exp(-0.25 * (offsets / 0.2) ** 2)
    weight = near
    for _ in range(20):
        line = np.polyfit(offsets, values, 1, w=weight)
        weight = near / np.sqrt(np.abs(values - np.polyval(line, offsets)) + 0.005)
    return float(line[1])


def typical_ebv(sdss_stars: Table, sdss: StellarLocus) -> float:
    """Give the stars' E(B-V): from the dust map, or else from their own offset from the locus."""
    if "ebv" in sdss_stars.colnames:
        return float(np.median(sdss_stars["ebv"]))
    reddening = -np.diff([sdss.extinction[band] for band in "griz"])
    kappa = StellarLocusRegression().fit_quietly(sdss_stars).kappa.value
    return float(kappa @ reddening / (reddening @ reddening))


def correct(locus: StellarLocus, sdss_stars: Table, own_stars: Table, bands: str) -> StellarLocus:
    """Add what synthesis misses, as a smooth function of g-i, from stars seen in both systems."""
    sdss = StellarLocus.from_name("sdss")
    known, seen = read_photometry(sdss_stars, "griz"), read_photometry(own_stars, bands)
    order = sdss.magnitudes[:, sdss.index("g")] - sdss.magnitudes[:, sdss.index("i")]
    # Dust and temperature convert differently between systems, above all for M dwarfs.
    ebv = typical_ebv(sdss_stars, sdss)
    known.magnitudes[:] -= ebv * np.array([sdss.extinction[band] for band in "griz"])
    seen.magnitudes[:] -= ebv * np.array([locus.extinction[band] for band in bands])
    color = known.magnitudes[:, 0] - known.magnitudes[:, 2]
    usable = (known.magnitudes.min(axis=1) > 14.3) & (known.errors.max(axis=1) < 0.05)
    usable &= (color > 0.3) & (color < 3.2)
    magnitudes = locus.magnitudes.copy()
    for band, values in zip(bands, seen.magnitudes.T):
        expected = (
            locus.magnitudes[:, locus.index(band)] - sdss.magnitudes[:, sdss.index(NEAREST[band])]
        )
        miss = (
            values
            - known.magnitudes[:, "griz".index(NEAREST[band])]
            - np.interp(color, order, expected)
        )
        keep = usable & (np.abs(miss) < 0.3)
        inside = np.clip(order, *np.percentile(color[keep], [1, 99]))
        magnitudes[:, locus.index(band)] += [
            local_value(color[keep] - place, miss[keep]) for place in inside
        ]
    return replace(locus, magnitudes=magnitudes)


def main() -> None:
    """Compute and install every system."""
    stars = data_folder(__doc__) / "stars"
    for name, (description, filters) in SYSTEMS.items():
        locus = StellarLocus.from_filters(
            filters, name=name, system="Vega" if name == "johnson" else "AB"
        )
        sources = [
            f"speclite's curves {', '.join(filters.values())}",
            "the sdss locus and its spectra",
        ]
        checked = (
            "on real DES stars, which took no part in it"
            if name == "decam"
            else "not on real stars"
        )
        if name == "ps1":
            pair = Table.read(stars / "sdss_m67.fits"), Table.read(stars / "ps1_m67.fits")
            locus = correct(locus, *pair, "grizy")
            sources.append("M67 stars in SDSS and Pan-STARRS1 (joshspeagle/brutus)")
            checked = "only on the real M67 stars that corrected it"
        if name == "johnson":
            # The odd rows are left for testing.
            both = Table.read(stars / "johnson_sdss.ecsv")[::2]
            locus = correct(locus, both, both, "BVRI")
            sources.append("Stetson's standards beside SDSS (bjanesh/uchvc-tools)")
            checked = "BVRI on real stars: half of a catalogue corrected it, and half tests it"
        meta = {
            **locus.meta,
            "description": f"{description} and 2MASS (Vega)",
            "method": f"tools/make_systems.py: {locus.meta['method']}",
            "sources": sources,
            "system": name,
            "checked": checked,
        }
        install(
            replace(locus, meta=meta, extinction={**locus.extinction, **EXTINCTION.get(name, {})})
        )


if __name__ == "__main__":
    main()
