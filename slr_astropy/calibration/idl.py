"""Translate the configuration file of the IDL program of High et al. (2009) into options."""

from __future__ import annotations

from collections.abc import Callable

from ..columns.bands import sort_bands
from ..errors import InputError, naming_source
from ..io.files import existing_file
from ..io.text import read_text
from ..support.stored import Stored
from ..support.types import PathLike
from ..transform.color_terms import ColorTerms

__all__ = ["read_idl_config"]

#: These change no result: the fit is global, needing no guess, and the rest is display.
_NO_EFFECT = (
    *("verbose", "force", "plot", "postscript", "interactive", "animate_regression", "debug"),
    *("have_sfd", "write_ctab", "kappa_guess_range"),
)
_SCALARS: dict[str, tuple[str, Callable[[float], object]]] = {
    "weighted_residual": ("weighted", bool),
    "nbootstrap": ("n_bootstrap", int),
    "max_locus_dist": ("clip_distance", float),
    "max_weighted_locus_dist": ("clip_sigma", float),
    "beelow": ("min_latitude", float),
}
#: The only value that is supported, and why.
_ONLY = {
    "type": (1, "only stars (type 1) are fitted"),
    "tmixed": (0, "ambiguous objects always stay out of the fit"),
    "cutdiskstars": (0, "no distances are estimated, so stars cannot be cut by height"),
}
_UNBOUNDED = 1e6


class _Settings:
    """The file's settings; each is taken once, so that what is left over is unknown."""

    def __init__(self, text: str) -> None:
        self.left: dict[str, list[str]] = {}
        for number, line in enumerate(text.split("\n"), 1):
            name, *rest = line.split("#")[0].split(None, 1) or [""]
            if name and (not rest or name.lower() in self.left):
                raise InputError(
                    f"line {number}: {name} has no value, or is set twice. Correct it."
                )
            if name:
                items = [item.strip() for item in rest[0].split(",")]
                self.left[name.lower()] = [] if items[0].lower() == "none" else items

    def words(self, name: str) -> list[str]:
        return self.left.pop(name, [])

    def numbers(self, name: str, count: int, default: float) -> list[float]:
        """Give one number for each of ``count`` things; a single one serves for all."""
        words = self.words(name)
        try:
            values = [float(word) for word in words] or [default]
        except ValueError as error:
            raise InputError(f"{name} holds {','.join(words)}, where numbers belong.") from error
        if len(values) not in (1, count):
            raise InputError(f"{name} has {len(values)} values, where {count} are needed.")
        return values * count if len(values) == 1 else values


def read_idl_config(path: PathLike) -> Stored:
    """Give the options of `~slr_astropy.calibrate_catalog` that repeat an IDL configuration.

    A setting that would change the result and is not supported raises an error that names it.

    Examples
    --------
    >>> from pathlib import Path
    >>> from slr_astropy import read_idl_config
    >>> size = Path("slr.config").write_text("snlow 15")
    >>> options = read_idl_config("slr.config")
    >>> options["method"], options["min_snr"]
    ('high2009', 15.0)
    """
    file = existing_file(path)
    with naming_source(str(file)):
        return _translate(_Settings(read_text(file)))


def _translate(settings: _Settings) -> Stored:
    colors = settings.words("colors2calibrate") or ["gr", "ri", "iz"]
    if any(len(color) != 2 for color in colors):
        raise InputError(
            f"colors2calibrate is {','.join(colors)}, where pairs of bands such as gr,ri,iz belong."
        )
    # Settings for each band come in the order in which the colours first name them.
    bands = list(dict.fromkeys("".join(colors)))
    size = len(colors)
    options: Stored = {"method": "high2009", "bands": list(sort_bands(bands))}
    for name, (option, convert) in _SCALARS.items():
        if name in settings.left:
            options[option] = convert(settings.numbers(name, 1, 0)[0])
    for name, option in (("snlow", "min_snr"), ("magerr_floor", "error_floor")):
        if name in settings.left:
            values = settings.numbers(name, len(bands), 0)
            options[option] = values[0] if len(set(values)) == 1 else dict(zip(bands, values))
    for name, (value, reason) in _ONLY.items():
        if settings.numbers(name, 1, value) != [value]:
            raise InputError(f"{name} must be {value}: {reason}.")
    settings.words("zeelow")  # It acts only with cutdiskstars.
    if settings.numbers("deredden", 1, 0)[0]:
        options["deredden"] = "galext"

    guess, held = settings.numbers("kappa_guess", size, 0), settings.numbers("kappa_fix", size, 0)
    all_held = settings.numbers("transform_only", 1, 0)[0]
    options["fixed"] = {color: k for color, k, fix in zip(colors, guess, held) if fix or all_held}
    errors = zip(colors, settings.numbers("kappa_guess_err", size, 0))
    options["fixed_errors"] = {
        color: error for color, error in errors if error and color in options["fixed"]
    }
    options["color_range"] = _ranges(settings, "color", colors)
    options["magnitude_range"] = _ranges(settings, "mag", bands)
    options["color_terms"] = _terms(
        settings, dict(zip(colors, settings.numbers("colorconst", size, 0)))
    )

    wanted, zeropoints = settings.words("mags2write"), settings.words("mag_zeropoints")
    anchors = {color[-1] for color in zeropoints}
    if wanted and (len(anchors) != 1 or [color[:-1] for color in zeropoints] != wanted):
        raise InputError(
            "mag_zeropoints must pair each band of mags2write with one calibrated band, "
            "as in gJ,rJ,iJ,zJ."
        )
    if wanted:
        options["anchor"] = anchors.pop()
    if unknown := [name for name in settings.left if name not in _NO_EFFECT]:
        raise InputError(f"{', '.join(unknown)} is not a supported setting. Remove or correct it.")
    return options


def _ranges(settings: _Settings, kind: str, names: list[str]) -> dict[str, tuple[float, float]]:
    """Read limits, which hold for the raw, instrumental values."""
    limits = []
    for end, default in (("min", -_UNBOUNDED), ("max", _UNBOUNDED)):
        # Limits on magnitudes may come one per colour, and then name its bluer band.
        count = len(names) - (
            kind == "mag" and len(settings.left.get(f"mag_{end}", ())) == len(names) - 1
        )
        limits.append([*settings.numbers(f"{kind}_{end}", count, default), default])
    return {
        name: (low, high)
        for name, low, high in zip(names, *limits)
        if (low, high) != (-_UNBOUNDED, _UNBOUNDED)
    }


def _terms(settings: _Settings, pivots: dict[str, float]) -> ColorTerms | None:
    bands, colors = settings.words("colortermbands"), settings.words("colormult")
    values = settings.numbers("colorterms", len(bands), 0)
    if len(colors) != len(bands):
        raise InputError("colormult needs one colour for each band of colortermbands.")
    if not bands:
        return None
    return ColorTerms(
        dict(zip(bands, values)),
        colors=dict(zip(bands, colors)),
        pivots={band: pivots.get(color, 0.0) for band, color in zip(bands, colors)},
    )
