"""The stars that a field shares with its reference, and what the reference predicts for them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...columns.bands import find_band
from ...columns.field import Field, ReferenceNote
from ...columns.photometry import Photometry
from ...columns.positions import require_sky
from ...errors import InputError, TooFewStarsError
from ...locus.population import direction_at
from ...locus.stellar_locus import StellarLocus
from ...reference.joining import matched_magnitudes
from ...reference.surveys import GAIA_BANDS, GAIA_SYSTEMS
from ...reference.ties import Prediction, axes_of, copied, predict, tie_errors
from ...regression.likelihood import spread_over
from ...regression.noise import fill_unknown_errors
from ...regression.selection import FEWEST_STARS, outside_limits
from ...support.sky import field_center
from ..output import refuse_stacking
from ..settings import Settings

#: More stars than this add nothing to what the systems' ties allow.
_MOST_STARS = 5000
#: Gaia's colours are biased near its limit in G. Fainter than about 18.7, stars are used only if
#: there are too few others.
_GAIA_LIMIT, _UNBIASED, _ENOUGH_BRIGHT = 20.5, 0.19, 30


class Reddened(NamedTuple):
    """An E(B-V), its whole error, and the statistical part of that."""

    ebv: float
    error: float
    statistical: float = 0.0


@dataclass(frozen=True)
class Matches:
    """The clean stars that the reference also has."""

    #: Of every row of the field.
    measured: Photometry
    sky: np.ndarray
    note: ReferenceNote
    rows: np.ndarray
    #: Shape (stars, bands), NaN where a band is left out: the field's, and the reference's.
    magnitudes: np.ndarray
    errors: np.ndarray
    reference: np.ndarray
    reference_errors: np.ndarray

    @classmethod
    def of(cls, field: Field, settings: Settings) -> "Matches":
        """Select them from a field to which the reference has been joined."""
        table, note = field.table, field.origin["reference"]
        measured = settings.naming.read(table, settings.bands)
        refuse_stacking(table, measured, settings.deredden is not None)
        sky = require_sky(table, settings.columns, "The table")
        errors = fill_unknown_errors(measured.magnitudes, measured.errors)
        good = (
            np.isfinite(measured.magnitudes) & ~measured.flagged & (errors * settings.snr_limit < 1)
        )
        reference, reference_errors = matched_magnitudes(table, note)
        usable = measured.is_star & ~measured.doubtful & ~outside_limits(measured, sky, settings)
        rows = np.flatnonzero(usable & good.any(axis=1) & np.isfinite(reference).any(axis=1))
        if len(rows) < FEWEST_STARS:
            raise TooFewStarsError(
                f"Too few matches with {note['name']}: {len(rows)} are clean stars here, and "
                f"{FEWEST_STARS} are needed. Use a wider or deeper field, or another reference."
            )
        if note["system"] in GAIA_SYSTEMS:
            bright = rows[_faintness(reference[rows]) < _UNBIASED]
            rows = bright if good[bright].sum(axis=0).max() >= _ENOUGH_BRIGHT else rows
        rows = spread_over(
            rows[np.argsort(np.nanmean(reference[rows], axis=1), kind="stable")], _MOST_STARS
        )
        magnitudes = np.where(good, measured.magnitudes, np.nan)
        return cls(
            measured,
            sky,
            note,
            rows,
            magnitudes[rows],
            errors[rows],
            reference[rows],
            reference_errors[rows],
        )

    def predict(
        self, locus: StellarLocus, dust: Reddened, stars: slice = slice(None)
    ) -> tuple[Prediction, np.ndarray]:
        """Give some stars' magnitudes on a locus's system, and each band's systematic error."""
        bands, theirs, system = self.measured.bands, self.note["bands"], self.note["system"]
        magnitudes, errors = self.reference[stars], self.reference_errors[stars]
        is_same = system is None or system == locus.meta.get("system")
        places = [find_band(band, theirs) if is_same else None for band in bands]
        own = [index for index, place in enumerate(places) if place is not None]
        columns = [place for place in places if place is not None]
        direct, direct_errors = copied(magnitudes[:, columns], errors[:, columns])
        if len(own) == len(bands):
            return direct, direct_errors

        if len(theirs) < 2:
            raise InputError(
                f"{self.note['name']} has only the band {theirs[0]}, and two are needed to "
                "predict others. Add one, or take it as an anchor with --anchor."
            )
        source, target = axes_of(system or locus, theirs), axes_of(locus, bands)
        prediction = predict(
            magnitudes, errors, source, target, dust[:2], direction_at(field_center(self.sky))
        )
        systematic = tie_errors(source, target, dust.ebv, system in GAIA_SYSTEMS)
        prediction.magnitudes[:, own] = direct.magnitudes
        prediction.per_ebv[:, own] = 0
        systematic[own] = direct_errors
        prediction.covariance[:, own] = prediction.covariance[:, :, own] = 0
        prediction.covariance[:, own, own] = np.diagonal(direct.covariance, axis1=1, axis2=2)
        return prediction, systematic

    def faintness(self) -> np.ndarray:
        """Give how near each star is to where the reference is biased, from 0 to about 1."""
        return (
            _faintness(self.reference)
            if self.note["system"] in GAIA_SYSTEMS
            else np.zeros(len(self.rows))
        )


def _faintness(gaia: np.ndarray) -> np.ndarray:
    """Give the flux at Gaia's limit over each star's own."""
    return np.nan_to_num(10 ** (0.4 * (gaia[:, GAIA_BANDS.index("G")] - _GAIA_LIMIT)), nan=1.0)
