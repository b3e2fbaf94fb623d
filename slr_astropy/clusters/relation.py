"""The red sequence's colour, slope and scatter against redshift."""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from functools import cache, partial
from pathlib import Path

import numpy as np

from ..columns.bands import parse_bands
from ..columns.magnitudes import read_photometry
from ..columns.tables import as_table, get_column, to_floats
from ..errors import InputError, TooFewStarsError
from ..io.files import existing_file, write_json
from ..support.robust import Fit, biweight, least_squares, robust_fit, robust_sigma
from ..support.stored import Stored, StoredView, check_version, plain
from ..support.types import PathLike, TableLike

__all__ = ["RedSequence"]

FORMAT_VERSION = 1
BUILT_IN = Path(__file__).with_name("data") / "red_sequence.json"
#: The built-in model holds to this redshift.
HIGHEST_REDSHIFT = 1.0
_ARRAYS = ("redshifts", "magnitude", "colors", "slopes", "scatter")
_FEWEST_GALAXIES = 50


@dataclass(frozen=True, eq=False)
class RedSequence:
    """The colours of passive galaxies against redshift, in one filter system.

    Parameters
    ----------
    bands : tuple of str
        The bands, blue to red.
    system : str
        The name of the locus that calibrates colours on this system.
    redshifts : `numpy.ndarray`
        A rising grid; the relation holds between its ends.
    magnitude : `numpy.ndarray`
        A typical central galaxy's magnitude in `reference_band`, at each redshift.
    colors, slopes, scatter : `numpy.ndarray`
        Shape (redshifts, colours): the adjacent colours at that magnitude, their change per
        magnitude, and their intrinsic standard deviation.
    meta : mapping, optional
        Sources and method.

    Examples
    --------
    >>> from slr_astropy import RedSequence
    >>> relation = RedSequence.default()
    >>> relation.at("colors", [0.2]).round(1)
    array([[1.3, 0.5, 0.3]])
    """

    bands: tuple[str, ...]
    system: str
    redshifts: np.ndarray
    magnitude: np.ndarray
    colors: np.ndarray
    slopes: np.ndarray
    scatter: np.ndarray
    meta: StoredView = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "bands", parse_bands(self.bands))
        for name in _ARRAYS:
            array = np.array(getattr(self, name), dtype=float)
            shape: tuple[int, ...] = (len(self.redshifts), len(self.bands) - 1)
            if name in ("redshifts", "magnitude"):
                shape = (len(self.redshifts),)
            if array.shape != shape or not np.isfinite(array).all():
                raise InputError(f"The red sequence needs finite {name} of shape {shape}.")
            array.flags.writeable = False
            object.__setattr__(self, name, array)
        if len(self.redshifts) < 2 or np.any(np.diff(self.redshifts) <= 0):
            raise InputError("The red sequence's redshifts must rise. Sort them.")

    @property
    def reference_band(self) -> str:
        """The band of `magnitude`: by default the reddest but one, as i is of griz."""
        return str(self.meta.get("reference_band", self.bands[-2]))

    def at(self, name: str, redshifts: np.ndarray) -> np.ndarray:
        """Interpolate one of the arrays.

        Parameters
        ----------
        name : str
            ``"magnitude"``, ``"colors"``, ``"slopes"`` or ``"scatter"``.
        redshifts : `numpy.ndarray`
            Where to interpolate it.
        """
        columns = np.atleast_2d(getattr(self, name).T)
        values = np.array([np.interp(redshifts, self.redshifts, column) for column in columns]).T
        return values[:, 0] if name == "magnitude" else values

    @classmethod
    def default(cls, system: str = "sdss", *, with_y: bool = False) -> RedSequence:
        """Give the built-in relation, for 0.05 < z < 1.

        Parameters
        ----------
        system : str, optional
            A built-in locus with the bands griz, or gri. Galaxies of SDSS and of DES fix their own
            systems. The others see the same spectrum through their filters, with a `conversion_error`.
        with_y : bool, optional
            Include the band y, if the system has one.
        """
        return built_in(system, with_y, HIGHEST_REDSHIFT)

    @classmethod
    def fit(
        cls,
        galaxies: TableLike,
        *,
        bands: str | Sequence[str] = "griz",
        system: str = "sdss",
        redshift_column: str = "z_spec",
        redshift_range: tuple[float, float] | None = None,
    ) -> RedSequence:
        """Fit a relation to dereddened magnitudes of mostly passive galaxies with spectra.

        Each redshift gets a robust local regression on redshift and magnitude. The magnitudes
        should be those of central galaxies, or about as bright.

        Parameters
        ----------
        galaxies : table
            Magnitudes in ``bands``, and a spectroscopic redshift for each row.
        bands : str or sequence of str, optional
            The bands, blue to red.
        system : str, optional
            The name of the locus whose system the magnitudes are on.
        redshift_column : str, optional
            The column that holds the redshifts.
        redshift_range : pair of float, optional
            The range to cover. By default, that of all but the outer 1% of the galaxies.
        """
        table, names = as_table(galaxies), parse_bands(bands)
        photometry = read_photometry(table, names)
        z = to_floats(get_column(table, redshift_column), redshift_column)
        keep = np.isfinite(photometry.magnitudes).all(axis=1) & (z > 0)
        if keep.sum() < _FEWEST_GALAXIES:
            raise TooFewStarsError(
                f"Too few galaxies: {keep.sum()} have every band and a redshift, and a relation "
                f"needs {_FEWEST_GALAXIES}. Add more."
            )
        z, magnitudes, errors = (
            z[keep],
            photometry.magnitudes[keep],
            np.nan_to_num(photometry.errors[keep]),
        )
        low, high = redshift_range or np.percentile(z, [1, 99])
        grid = np.linspace(low, high, max(2, round((high - low) / 0.005) + 1))
        color_errors = np.hypot(errors[:, 1:], errors[:, :-1])
        rows = [
            fit_slice(z - place, magnitudes[:, -2], -np.diff(magnitudes), color_errors)
            for place in grid
        ]
        meta = {"method": f"RedSequence.fit, on {keep.sum()} galaxies"}
        magnitude, colors, slopes, scatter = map(np.array, zip(*rows))
        return cls(names, system, grid, magnitude, colors, slopes, scatter, meta)

    def write(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Save the relation as JSON, atomically.

        Parameters
        ----------
        path : str or path
            The file to write.
        overwrite : bool, optional
            Replace the file if it exists.
        """
        values = {part.name: getattr(self, part.name) for part in fields(self)}
        write_json(plain({"format_version": FORMAT_VERSION, **values}), path, overwrite)

    @classmethod
    def read(cls, path: PathLike) -> RedSequence:
        """Read a relation saved by `write`."""
        file = existing_file(path)
        try:
            stored = json.loads(file.read_bytes())
            check_version(stored.pop("format_version"), FORMAT_VERSION, "It")
            return cls(**stored)
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"{file}: cannot be read as a red sequence ({error}). "
                "Make the file with RedSequence.write."
            ) from error

    @property
    def conversion_error(self) -> np.ndarray:
        """The error that conversion from another system left in each colour, in mag; the largest, if it varies."""
        return np.max(self.errors_at(self.redshifts), axis=0)

    def errors_at(self, redshifts: np.ndarray) -> np.ndarray:
        """Give that error at some redshifts, with shape (redshifts, colours)."""
        errors = np.broadcast_to(self.meta.get("conversion_error", 0.0), self.colors.shape)
        return np.column_stack(
            [np.interp(redshifts, self.redshifts, column) for column in errors.T]
        )


def fit_slice(
    offsets: np.ndarray, magnitudes: np.ndarray, colors: np.ndarray, errors: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """Give the magnitude, colours, slopes and scatter where the redshift offset is zero.

    Parameters
    ----------
    offsets : `numpy.ndarray`
        Each galaxy's redshift less that of the slice.
    magnitudes : `numpy.ndarray`
        Its magnitude in the reference band.
    colors, errors : `numpy.ndarray`
        Its adjacent colours, and their errors.
    """
    reach = max(0.018, np.sort(np.abs(offsets))[min(40, len(offsets) - 1)])
    near = np.exp(-0.5 * (offsets / reach) ** 2)
    line = np.polyfit(offsets, magnitudes, 1, w=np.exp(-0.25 * (offsets / (2 * reach)) ** 2))
    design = np.column_stack([np.ones(len(near)), offsets, magnitudes - np.polyval(line, offsets)])
    core = np.abs(offsets) <= 1.5 * reach

    def widths(fit: Fit) -> np.ndarray:
        return np.array([max(robust_sigma(column[core]), 0.005) for column in fit.residuals.T])

    def weigh(fit: Fit) -> np.ndarray:
        # A galaxy that is off in one colour is not passive, and loses its say in all.
        return near * biweight(np.linalg.norm(fit.residuals / widths(fit), axis=1) / 5)

    middle = np.median(colors[core], axis=0)
    start = Fit(middle, colors - middle, np.zeros(0))
    # A slope with magnitude that the galaxies cannot fix stays within 0.02 of zero.
    prior = np.array([0, 1e-2, 0.02**-2]) * np.mean(widths(start) ** 2)
    fit, _ = robust_fit(
        partial(least_squares, design, colors, prior=prior), weigh, weigh(start), 12
    )
    intrinsic = np.sqrt(
        np.maximum(widths(fit) ** 2 - np.median(errors[core], axis=0) ** 2, 0.012**2)
    )
    at_center, _, slopes = fit.coefficients
    return float(line[1]), at_center, slopes, intrinsic


@cache
def _stored_model() -> Stored:
    return json.loads(BUILT_IN.read_bytes())


@cache
def built_in(system: str, with_y: bool, highest: float) -> RedSequence:
    """Give the model on one system, up to a redshift.

    Parameters
    ----------
    system, with_y
        As for `RedSequence.default`.
    highest : float
        Beyond `HIGHEST_REDSHIFT` no galaxies have checked it.
    """
    model = _stored_model()
    if system not in model["systems"]:
        raise InputError(
            f"The colours are on the {system} system, for which there is no built-in red sequence. "
            "Fit one with RedSequence.fit, and pass it with --relation (relation=...)."
        )
    own = model["systems"][system]
    bands = tuple(band for band in own["bands"] if with_y or band != "y")
    rows, colors = np.array(model["redshifts"]) < highest + 1e-6, slice(len(bands) - 1)
    arrays = {
        name: np.array(values)[rows, colors]
        for name, values in (own | {"slopes": model["slopes"]}).items()
        if name != "bands"
    }
    meta = {
        "sources": model["sources"],
        "method": model["method"],
        "reference_band": "i",
        "conversion_error": arrays.pop("errors").tolist(),
    }
    return RedSequence(
        bands,
        system,
        np.array(model["redshifts"])[rows],
        np.array(model["magnitude"])[rows],
        meta=meta,
        **arrays,
    )
