"""The filter systems that come with the package, and the real fields that were seen through them."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.table import Table
from common import SDSS_EXTINCTION

from slr_astropy import StellarLocus
from slr_astropy.columns.positions import read_sky
from slr_astropy.support.sky import field_center, galactic_latitude, galactic_longitude


class System(NamedTuple):
    """A camera's filters: speclite's names, or files in the data's ``filters`` folder."""

    description: str
    filters: dict[str, str]
    #: Published A/E(B-V) (Schlafly & Finkbeiner 2011; DES DR1; Wolf et al. 2018).
    extinction: Mapping[str, float] = {}
    magnitudes: str = "AB"
    #: Brighter than this, the survey's stars are saturated.
    brightest: float = 0.0


def speclite(group: str, bands: str, **others: str) -> dict[str, str]:
    """Give speclite's names of a group's filters."""
    return {band: f"{group}-{others.get(band, band)}" for band in bands}


def files(group: str, bands: str, **others: str) -> dict[str, str]:
    """Give the files of a group's filters."""
    return {band: f"{group}_{others.get(band, band)}.txt" for band in bands}


def by_band(bands: str, *values: float) -> dict[str, float]:
    """Pair bands with values."""
    return dict(zip(bands, values, strict=True))


SYSTEMS = {
    "sdss": System(
        "SDSS ugriz, on SDSS's own system",
        speclite("sdss2010", "ugriz"),
        SDSS_EXTINCTION,
        brightest=14.3,
    ),
    "ps1": System(
        "Pan-STARRS1 grizy (AB)",
        speclite("panstarrs", "grizy"),
        by_band("griz", 3.172, 2.271, 1.682, 1.322),
        brightest=13.8,
    ),
    "decam": System(
        "DECam ugrizY, as DES has it (AB)",
        {"u": "decam2014-u"} | speclite("decamDR1", "grizy", y="Y"),
        by_band("griz", 3.186, 2.140, 1.569, 1.196),
    ),
    "hsc": System(
        "Hyper Suprime-Cam grizy, with r2 and i2 (AB)", speclite("hsc2017", "grizy", r="r2", i="i2")
    ),
    "lsst": System("Rubin LSSTCam and ComCam ugrizy (AB)", speclite("lsst2023", "ugrizy")),
    "megacam": System(
        "CFHT MegaCam's later filters, such as g MP9402 (AB)",
        speclite("cfht_megacam", "ugriz", u="ustar"),
    ),
    "megacam2003": System(
        "CFHT MegaCam's first filters, MP9301 to MP9801, with i MP9701 (AB)",
        files("megacam2003", "ugriz"),
    ),
    "megacam2003_i2": System(
        "CFHT MegaCam's first filters, with i MP9702 (AB)", files("megacam2003", "ugriz", i="i2")
    ),
    "omegacam": System("VST OmegaCAM ugri (AB)", files("omegacam", "ugri")),
    "skymapper": System(
        "SkyMapper uvgriz (AB)",
        files("skymapper", "uvgriz"),
        by_band("griz", 2.986, 2.288, 1.588, 1.206),
    ),
    "splus": System("S-PLUS ugriz on the T80-South (AB)", files("splus", "ugriz")),
    "suprime": System(
        "Subaru Suprime-Cam B V Rc Ic and griz (all AB)",
        files("suprime", "BVRI") | files("suprime_sloan", "griz"),
    ),
    "johnson": System(
        "Johnson-Cousins UBVRI (Vega)",
        speclite("bessell", "UBVRI"),
        by_band("BVRI", 3.626, 2.742, 2.169, 1.505),
        "Vega",
    ),
}
#: Systems that share all but one filter with another, and so take its corrections.
TWINS = {"megacam2003_i2": "megacam2003"}


class RealField(NamedTuple):
    """Calibrated stars in one direction, with their E(B-V) in the column ``ebv``."""

    name: str
    system: str
    kind: str
    table: Table
    folder: str = "fields"

    @property
    def ebv(self) -> float:
        """The median E(B-V)."""
        return float(np.nanmedian(self.table["ebv"]))

    @property
    def galactic(self) -> tuple[float, float]:
        """The longitude and latitude, in degrees."""
        center = field_center(read_sky(self.table))
        return float(galactic_longitude(center)), float(galactic_latitude(center))

    @property
    def bands(self) -> str:
        """The bands in which κ is judged."""
        return "".join(
            band
            for band in ("BVRI" if "V" in self.table.colnames else "griz")
            if band in self.table.colnames
        )

    @property
    def is_test(self) -> bool:
        """Whether its κ is known well enough to judge a calibration by."""
        return self.kind == "ordinary" and self.ebv < 0.1

    def true_kappa(self, bands: str | None = None) -> np.ndarray:
        """Give the reddening of the adjacent colours."""
        extinction = StellarLocus.from_name(self.system).extinction
        return -np.diff([extinction[band] for band in bands or self.bands]) * self.ebv


def real_fields(data: Path) -> list[RealField]:
    """Read every field of calibrated stars."""

    def read(path: str) -> Table:
        return Table.read(data / path, mask_invalid=False)

    found = [
        RealField(name, "sdss", "ordinary", read(f"stars/{name}.fits"))
        for name in ("sdss_low_dust", "sdss_stripe82")
    ]
    for folder in ("fields", "standards"):
        for row in Table.read(data / folder / "index.ecsv"):
            # These MegaCam fields were taken through the first set of filters.
            system = "megacam2003" if row["name"].startswith("megacam_snls") else str(row["system"])
            found.append(
                RealField(
                    str(row["name"]),
                    system,
                    str(row["kind"]),
                    read(f"{folder}/{row['name']}.fits"),
                    folder,
                )
            )
    return found
