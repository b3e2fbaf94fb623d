"""Choose the stars, and the bands of each, that enter a fit."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..columns.bands import parse_color
from ..columns.photometry import Photometry, SourceFlag
from ..errors import InputError, TooFewStarsError
from ..support.findings import Reason, in_words
from ..support.options import FitOptions
from ..support.sky import galactic_latitude
from .noise import fill_unknown_errors

#: With fewer stars than this nothing is fitted.
FEWEST_STARS = 4
_FLAG_REASONS = {int(flag): Reason[str(flag.name)] for flag in SourceFlag}


@dataclass(frozen=True)
class Selection:
    """The stars of a fit."""

    #: Their places in the table.
    rows: np.ndarray
    #: Shape (stars, bands), NaN where a band is left out.
    magnitudes: np.ndarray
    errors: np.ndarray
    #: For each row of the table, the `Reason.number` for which it was left out, or zero.
    reasons: np.ndarray

    def without(self, dropped: np.ndarray, reason: Reason) -> Selection:
        """Give the same selection less some of its stars."""
        reasons = self.reasons.copy()
        reasons[self.rows[dropped]] = reason.number
        return Selection(
            self.rows[~dropped], self.magnitudes[~dropped], self.errors[~dropped], reasons
        )

    @property
    def rejected(self) -> dict[Reason, int]:
        """How many of the table's rows were left out, by reason."""
        counts = np.bincount(self.reasons, minlength=len(Reason) + 1)
        return {reason: int(counts[reason.number]) for reason in Reason if counts[reason.number]}


def select_stars(
    photometry: Photometry,
    excluded: np.ndarray,
    columns: Sequence[int],
    min_snr: float,
    enough: Callable[[np.ndarray], np.ndarray],
    matched: np.ndarray | None = None,
) -> Selection:
    """Select the stars that are well measured in enough of the bands ``columns``.

    Parameters
    ----------
    photometry, excluded
        Every row of the field, and the rows that fall outside the user's cuts.
    columns : sequence of int
        The bands to select in.
    min_snr : float
        The least signal-to-noise ratio at which a band counts.
    enough : callable
        Tells, from which bands each row has, whether they suffice.
    matched : `numpy.ndarray`, optional
        The rows that a reference has too, if the fit needs that.
    """
    magnitudes = np.where(photometry.is_star[:, None], photometry.magnitudes[:, columns], np.nan)
    errors = fill_unknown_errors(magnitudes, photometry.errors[:, columns])
    measured = np.isfinite(magnitudes)
    flags = photometry.flags[:, columns]
    good = measured & (errors * min_snr < 1)

    reasons = np.zeros(len(magnitudes), np.int8)
    tests = [
        (Reason.NOT_STAR, photometry.is_star),
        (Reason.DOUBTFUL, ~photometry.doubtful),
        (Reason.OUTSIDE_LIMITS, ~excluded),
        (Reason.UNMATCHED, ~excluded if matched is None else matched),
        (Reason.MISSING_BANDS, enough(measured)),
        (Reason.LOW_SNR, enough(good)),
    ]
    # Each star is counted under the first flag that leaves it too few bands.
    named = _FLAG_REASONS if photometry.has_source_flags else {}
    for bits, reason in (*named.items(), (-1, Reason.FLAGGED)) if flags.any() else ():
        good = good & (flags & bits == 0)
        tests.append((reason, enough(good)))
    for reason, passes in tests:
        reasons[(reasons == 0) & ~passes] = reason.number
    reasons[_repeated(np.flatnonzero(reasons == 0), magnitudes)] = Reason.REPEATED.number
    kept = reasons == 0
    good = good[kept]
    selection = Selection(
        np.flatnonzero(kept),
        np.where(good, magnitudes[kept], np.nan),
        np.where(good, errors[kept], np.nan),
        reasons,
    )
    _check_enough(selection, [photometry.bands[column] for column in columns], measured, min_snr)
    return selection


def _repeated(rows: np.ndarray, magnitudes: np.ndarray) -> np.ndarray:
    """Give those of some rows whose every magnitude an earlier one has too."""
    # With these weights, only equal rows have equal sums.
    sums = np.sum(np.nan_to_num(magnitudes[rows]) * np.pi ** np.arange(magnitudes.shape[1]), axis=1)
    return np.delete(rows, np.unique(sums, return_index=True)[1])


def _check_enough(
    selection: Selection, bands: list[str], measured: np.ndarray, min_snr: float
) -> None:
    per_band = np.isfinite(selection.magnitudes).sum(axis=0)
    per_color = np.isfinite(np.diff(selection.magnitudes, axis=1)).sum(axis=0)
    if per_band.min() >= FEWEST_STARS and per_color.min() > 0:
        return
    if measured.any() and not measured.any(axis=0).all():
        empty = bands[measured.any(axis=0).argmin()]
        raise TooFewStarsError(
            f"No star has a magnitude in the band {empty}. Check that "
            "column, or leave the band out."
        )
    weakest = f" in {bands[per_band.argmin()]}" if per_band.min() < per_band.max() else ""
    reasons = ", ".join(
        f"{count} {reason}" for reason, count in in_words(selection.rejected, min_snr).items()
    )
    raise TooFewStarsError(
        f"Too few stars: {per_band.min()} of {len(measured)} rows are usable{weakest}, and the fit "
        f"needs {FEWEST_STARS} or more{f' (left out: {reasons})' if reasons else ''}. "
        "Use a wider or deeper field, or fewer bands."
    )


def outside_limits(
    photometry: Photometry, sky: np.ndarray | None, options: FitOptions
) -> np.ndarray:
    """Tell which rows fall outside the user's own limits; ``sky`` holds their positions."""
    by_band = dict(zip(photometry.bands, photometry.magnitudes.T))
    cuts = []
    for band, limits in (options.magnitude_range or {}).items():
        if band not in by_band:
            raise InputError(f"magnitude_range names {band!r}, which is not a band of the fit.")
        cuts.append((by_band[band], limits))
    # One limit of S/N for all bands is `select_stars`'s to apply.
    for band, errors in zip(photometry.bands, photometry.errors.T):
        if isinstance(options.min_snr, Mapping) and options.min_snr.get(band):
            cuts.append((errors, (0, 1 / options.min_snr[band])))
    for color, limits in (options.color_range or {}).items():
        first, second = parse_color(color, photometry.bands)
        cuts.append((by_band[first] - by_band[second], limits))
    if options.min_latitude:
        if sky is None:
            raise InputError("A cut on Galactic latitude needs sky positions. Leave it out.")
        cuts.append((np.abs(galactic_latitude(sky)), (options.min_latitude, 90)))
    outside = np.zeros(len(photometry.is_star), bool)
    for values, (low, high) in cuts:
        outside |= (values < low) | (values > high)
    return outside


def places_on_locus(good: np.ndarray, every_band: bool, needs: int | None = None) -> np.ndarray:
    """Tell which rows have three good bands, the fewest that can place a star off the locus.

    The paper's method needs ``every_band``, and the fit of a late band ``needs`` that one.
    """
    counted = good.sum(axis=1) >= (good.shape[1] if every_band else 3)
    return counted if needs is None else counted & good[:, needs]
