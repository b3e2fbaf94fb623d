"""Keyword options, resolved once into frozen groups of settings."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import TypeVar

import numpy as np

from ..errors import InputError
from ..imaging.options import ImageSettings
from ..locus.core import StellarLocus, as_locus, describe_locus
from ..photometry.bands import (
    JOHNSON_BANDS,
    TWOMASS_BANDS,
    canonical_band,
    color_names,
    is_ultraviolet,
    parse_bands,
    parse_color,
)
from ..photometry.columns import Naming
from ..photometry.values import plain_magnitudes
from ..reference.dust import describe_reddening
from ..reference.stars import check_system_name, is_only_an_anchor
from ..regression.model import Estimator
from ..regression.selection import Cuts
from ..support.findings import Finding
from ..support.plain import Stored, StoredView, plain
from ..support.processes import check_workers
from ..support.types import Bands, HeldColors, PerBand, Radius, Reddening, TableSource, is_path
from ..transform.terms import ColorTerms, TermsLike, as_color_terms
from .options import FieldOptions

#: Each method's own locus.
_DEFAULT_LOCI = {"likelihood": "sdss", "high2009": "covey2007"}
_Group = TypeVar("_Group")
NAMED = "it was named"


@dataclass(frozen=True, kw_only=True)
class Camera:
    """How the camera's bands differ from the locus's."""

    color_terms: TermsLike = None
    airmass: PerBand = None
    free_color_terms: bool = False


@dataclass(frozen=True, kw_only=True)
class Dust:
    """Where E(B-V) comes from, for each of its uses."""

    deredden: Reddening | None = None
    redden: Reddening | None = None
    anchor_ebv: Reddening | None = None


@dataclass(frozen=True, kw_only=True)
class Known:
    """What is calibrated already."""

    anchor: str | None = None
    calibrated_bands: Bands = ()
    fixed: HeldColors = None
    fixed_errors: HeldColors = None
    rough_zeropoint: float | None = None


@dataclass(frozen=True)
class Choice:
    """The locus of a fit, and why it is that one."""

    locus: StellarLocus
    reason: str
    #: How far κ might move in each colour if another plausible system is the true one.
    spread: np.ndarray | float = 0.0
    caution: Finding | None = None
    is_from_stars: bool = False


@dataclass(frozen=True, kw_only=True, eq=False)
class FitSettings:
    """All that `~slr_astropy.StellarLocusRegression` takes, in groups."""

    #: Empty until they are known, from the options or from the input.
    bands: tuple[str, ...]
    #: None until the user has named a locus, or one has been chosen.
    choice: Choice | None
    estimator: Estimator
    camera: Camera
    dust: Dust
    known: Known
    cuts: Cuts
    naming: Naming
    #: Whether a reference's bands predict the stars' magnitudes.
    on_reference: bool = False
    #: For the parts of a field: its E(B-V) with the whole and statistical errors, or that it has none.
    field_dust: tuple[float, float, float] | None = None
    keeps_dust: bool = False

    @classmethod
    def from_options(cls, options: StoredView) -> FitSettings:
        """Group keyword options, read the files that they name, and check all that can be."""
        reference, system = options.get("reference"), options.get("reference_system")
        check_system_name(system)
        if system is not None and (reference is None or options.get("anchor")):
            raise InputError("reference_system is for a reference with no anchor. Leave it out.")
        on_reference = reference is not None and not options.get("anchor")
        if reference is not None and on_reference and is_only_an_anchor(reference, system):
            options, on_reference = {**options, "anchor": "J"}, False
        camera, locus = _take(Camera, options), options.get("locus")
        if is_path(camera.color_terms):
            camera = replace(camera, color_terms=ColorTerms.read(camera.color_terms))
        settings = cls(
            bands=(),
            choice=None if locus is None else Choice(as_locus(locus), NAMED),
            estimator=_take(Estimator, options),
            camera=camera,
            dust=_take(Dust, options),
            known=_take(Known, options),
            cuts=_take(Cuts, options),
            naming=_take(Naming, options),
            on_reference=on_reference,
        )
        if on_reference and (
            settings.estimator.is_papers or settings.known.fixed or settings.calibrated_bands
        ):
            raise InputError(
                "A reference fixes every band, so the paper's method, --fix and "
                "--calibrated-bands cannot be used with it. Leave them out, or take one of its "
                "bands with --anchor."
            )
        if settings.estimator.is_papers and camera.free_color_terms:
            raise InputError(
                "The paper's method cannot fit colour terms: shrinking all stars to a point would "
                "fit best. Use method='likelihood'."
            )
        bands = options.get("bands")
        return settings if bands is None else settings.for_bands(parse_bands(bands))

    def for_bands(self, bands: tuple[str, ...]) -> FitSettings:
        """Give the same settings for these bands, checked against them."""
        if len(bands) < self.fewest_bands:
            raise InputError(
                f"There is only {', '.join(bands)}, and a stellar locus "
                "needs three or more bands. Add another, or a reference such as --reference gaia."
            )
        settled = replace(self, bands=bands)
        settled.locus.select(bands)
        if settled.anchor:
            settled.locus.index(settled.anchor)
        if not np.isfinite(list(settled.held_colors.values())).all():
            raise InputError("A fixed element of kappa must be a finite number.")
        if not set(settled.by_pair(settled.known.fixed_errors)) <= set(settled.held_colors):
            raise InputError("fixed_errors names a colour that is not fixed. Leave it out.")
        if settled.terms and not set(settled.terms) & set(bands):
            raise InputError(
                f"The colour terms are for {', '.join(settled.terms)}, none of which is a band of "
                "the fit. Check the file."
            )
        return settled

    @cached_property
    def locus(self) -> StellarLocus:
        """The locus that was named or chosen; until then, the usual one for these bands."""
        return self.usual_locus() if self.choice is None else self.choice.locus

    @property
    def calibrated_bands(self) -> tuple[str, ...]:
        """The bands that are calibrated and dereddened already."""
        return parse_bands(self.known.calibrated_bands)

    @property
    def anchor(self) -> str | None:
        """The band that gives the zeropoints."""
        if self.known.anchor or not self.calibrated_bands:
            return self.known.anchor
        return self.calibrated_bands[-1]

    @cached_property
    def terms(self) -> ColorTerms:
        """The colour terms, however they were given."""
        return as_color_terms(self.camera.color_terms, self.bands)

    @cached_property
    def held_colors(self) -> dict[tuple[str, str], float]:
        """The value of κ for each pair of bands that is held."""
        held = {parse_color(pair, self.bands): 0.0 for pair in pairwise(self.calibrated_bands)}
        return held | self.by_pair(self.known.fixed)

    def by_pair(self, values: HeldColors) -> dict[tuple[str, str], float]:
        """Give values that are listed by colour or by index under their pairs of bands."""
        adjacent, paired = dict(enumerate(color_names(self.bands))), {}
        for key, value in (values or {}).items():
            color = adjacent.get(key, str(key)) if isinstance(key, int) else key
            paired[parse_color(color, self.bands)] = float(plain_magnitudes(value))
        return paired

    def to_dict(self) -> Stored:
        """Give the flat keywords, as plain values, from which the same fit can be set up again."""
        flat: Stored = {"bands": self.bands, "locus": describe_locus(self.locus)}
        for group in (self.estimator, self.camera, self.known, self.cuts, self.naming):
            flat |= vars(group)
        del flat["progress"]
        flat |= {name: describe_reddening(source) for name, source in vars(self.dust).items()}
        flat["anchor"], flat["calibrated_bands"] = self.anchor, self.calibrated_bands
        flat["color_terms"] = self.terms.to_dict() if self.terms else None
        flat["fixed"] = {"-".join(pair): value for pair, value in self.held_colors.items()}
        flat["fixed_errors"] = {
            "-".join(pair): value for pair, value in self.by_pair(self.known.fixed_errors).items()
        }
        return plain(flat)

    def usual_locus(self) -> StellarLocus:
        """Give the locus that the bands' names alone suggest."""
        optical = [band for band in self.bands if canonical_band(band) not in TWOMASS_BANDS]
        johnson = [
            band
            for band in optical
            if canonical_band(band) in JOHNSON_BANDS and not is_ultraviolet(band, self.bands)
        ]
        if johnson:
            return as_locus("johnson" if as_locus("johnson").has(optical) else "johnson+sdss")
        usual = [as_locus(_DEFAULT_LOCI[self.estimator.method])]
        others = (as_locus(name) for name in ("ps1", "decam", "skymapper"))
        return next(
            (locus for locus in itertools.chain(usual, others) if locus.has(optical)), usual[0]
        )

    @property
    def fewest_bands(self) -> int:
        """The number of bands that a fit needs."""
        return 1 if self.on_reference else 3


@dataclass(frozen=True, kw_only=True)
class Reading:
    """How inputs are read and joined."""

    hdu: int | str | None = None
    encoding: str | None = None
    radius: Radius = None
    epoch: float | None = None
    workers: int | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        check_workers(self.workers)


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings:
    """All that is asked of one run of the pipeline."""

    fit: FitSettings
    reading: Reading
    images: ImageSettings
    reference: TableSource | None
    reference_system: str | None
    group_by: str | None

    @classmethod
    def from_options(cls, options: StoredView) -> Settings:
        """Resolve keyword options, refusing a misspelt one before any work is done."""
        known = {*FieldOptions.__annotations__, "workers", "progress"}
        if unknown := sorted(set(options) - known):
            raise InputError(f"There is no option {', '.join(unknown)} here. Check its spelling.")
        return cls(
            fit=FitSettings.from_options(options),
            reading=_take(Reading, options),
            images=_take(ImageSettings, options),
            reference=options.get("reference"),
            reference_system=options.get("reference_system"),
            group_by=options.get("group_by"),
        )

    def refuse_image_settings(self, name: str) -> None:
        """Refuse, for the table ``name``, a setting that only images can use."""
        for setting in self.images.given():
            flag = setting.replace("_names", "-name")
            raise InputError(f"{name} is a catalogue, and --{flag} is for images. Leave it out.")

    def reading_only(self, bands: tuple[str, ...]) -> Settings:
        """Give settings to read these bands with, where no locus is fitted and none need have them."""
        return replace(self, fit=replace(self.fit, bands=bands))


def _take(group: type[_Group], options: StoredView) -> _Group:
    """Build a group of settings from the options that it has fields for."""
    return group(**{name: options[name] for name in group.__annotations__ if name in options})
