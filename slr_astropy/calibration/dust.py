"""How much dust is taken from each row of a table that was fitted to a reference."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

#: What the column ``ebv_source`` says: the row's own E(B-V), that of the field's typical star, that
#: behind all of the stars, or none.
OWN, FIELD, FAR, KEPT = "star", "field", "far", "kept"


@dataclass(frozen=True, kw_only=True)
class FieldDust:
    """The E(B-V) that a calibration's κ holds, and what holds in its place for some rows."""

    ebv: float
    #: Its whole error for any one star, with the patchiness.
    error: float
    #: Whether the rows differ, so that each one's E(B-V) and its source become columns.
    varies: bool = False
    #: The E(B-V) of galaxies and its error; None if they keep their dust.
    far: Sequence[float] | None = None

    def of_rows(
        self, is_star: np.ndarray, stars: "StarDust | None"
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give each row's E(B-V), its error and its source."""
        ebv, error = np.full(len(is_star), self.ebv), np.full(len(is_star), self.error)
        source = np.full(len(is_star), FIELD, "U5")
        if not self.varies:
            return ebv, error, source
        if stars is not None:
            known = np.isfinite(stars.ebv)
            ebv[known], error[known], source[known] = stars.ebv[known], stars.error[known], OWN
        ebv[~is_star], error[~is_star] = self.far or (0.0, 0.0)
        source[~is_star] = KEPT if self.far is None else FAR
        return ebv, error, source


class StarDust(NamedTuple):
    """Each fitted row's own E(B-V) and its whole error; NaN where it has none."""

    ebv: np.ndarray
    error: np.ndarray
