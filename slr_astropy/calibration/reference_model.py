"""Set up a fit to a reference: its stars, its model, and the filter systems of the camera and the reference."""

from dataclasses import dataclass, replace

import numpy as np
from astropy.table import Table

from ..columns.bands import is_ultraviolet
from ..columns.field import Field, ReferenceNote
from ..columns.photometry import Photometry
from ..columns.positions import require_sky
from ..errors import InputError
from ..locus.population import direction_at
from ..locus.stellar_locus import as_locus
from ..reference.dust_maps import read_reddening
from ..reference.joining import column_of, matched_magnitudes
from ..reference.surveys import numbers
from ..reference.ties import GAIA_SYSTEMS, axes_of, is_tied
from ..regression.dust import Distances
from ..regression.joint_camera import first_fit
from ..regression.joint_dust import settle_dust
from ..regression.joint_model import JointModel
from ..regression.likelihood import spread_over
from ..regression.reference_fit import evidence_of
from ..regression.selection import FEWEST_STARS, Selection, outside_limits, select_stars
from ..support.findings import Reason
from ..support.sky import field_center, galactic_latitude, separation
from .camera import camera_transform
from .filter_system import candidates, choose_from_names, log_priors
from .output import refuse_stacking
from .settings import NAMED, Choice, Settings

#: The odds, beforehand, of a colour term that matters: with the filters named, and without.
_TERM_ODDS = 0.3
_UNNAMED_TERM_ODDS = 1.0
#: The log odds that a survey, within its known limits, is linear where the camera is not.
_LINEAR_SURVEY = 6.0
#: Fainter than this G, Gaia's magnitudes drift from those of deeper surveys.
_GAIA_BIASED_FROM = 18.2
#: A dust map is good to this much, in mag, and to the next as a share.
_MAP_ERROR = 0.01
_MAP_SHARE = 0.15
#: This many stars tell the systems apart as well as their ties allow, with terms of this size.
_TELLING_STARS = 100
_SMALL_TERM = 0.02
#: The systems on which a reference with plain names may be; the odds that it is the locus's own, or Gaia's latest.
_SURVEY_SYSTEMS = ("sdss", "ps1", "decam", "skymapper")
_USUAL_SYSTEM_ODDS = 5.0
#: Real stars depart from every locus, so no system leads by more log odds; nor a release of Gaia.
_MOST_SYSTEM_LEAD = 8.0
_MOST_RELEASE_LEAD = 3.0
_THEIRS = "it is the reference's own system"
_DEFAULT = "it is the default"
#: Stars this far from the field's centre, in degrees, lie behind unrelated dust.
_ALL_SKY = 20.0


@dataclass(frozen=True, kw_only=True)
class Matches:
    """A field's stars in the camera's bands, and then in those of the reference that can serve."""

    #: The camera's bands alone, for every row.
    measured: Photometry
    sky: np.ndarray
    note: ReferenceNote
    bands: list[str]
    #: From the brightest.
    stars: Selection
    #: For every row, in mas; NaN where there is none.
    parallax: np.ndarray
    parallax_error: np.ndarray

    @classmethod
    def of(cls, field: Field, settings: Settings, most: int) -> "Matches":
        """Select at ``most`` this many, from a field to which the reference has been joined."""
        table, note, size = field.table, field.origin["reference"], len(settings.bands)
        measured = settings.naming.read(table, settings.bands)
        refuse_stacking(table, measured, settings.deredden is not None)
        sky = require_sky(table, settings.columns, "The table")
        magnitudes, errors = matched_magnitudes(table, note)
        bands, shared = _useful_bands(
            note, np.isfinite(magnitudes[measured.is_star]).sum(axis=0), settings
        )
        columns = [note["bands"].index(band) for band in bands]
        both = replace(
            measured,
            bands=(*measured.bands, *(f"{band} of {note['name']}" for band in bands)),
            magnitudes=np.hstack([measured.magnitudes, magnitudes[:, columns]]),
            errors=np.hstack([measured.errors, errors[:, columns]]),
            flags=np.pad(measured.flags, ((0, 0), (0, len(bands)))),
        )

        def enough(good: np.ndarray) -> np.ndarray:
            is_placed = good[:, :size].any(axis=1) & (good[:, size:].sum(axis=1) >= 2)
            return is_placed | np.any((good[:, :size] @ shared) & good[:, size:], axis=1)

        excluded, matched = (
            outside_limits(measured, sky, settings),
            np.isfinite(magnitudes).any(axis=1),
        )
        stars = select_stars(
            both, excluded, range(len(both.bands)), settings.snr_limit, enough, matched
        )
        order = np.argsort(np.nanmean(stars.magnitudes[:, size:], axis=1), kind="stable")
        stars = replace(
            stars,
            rows=stars.rows[order],
            magnitudes=stars.magnitudes[order],
            errors=stars.errors[order],
        )
        is_spare = np.ones(len(order), bool)
        is_spare[spread_over(np.arange(len(order)), most)] = False
        parallax, parallax_error = (
            numbers(table, column_of("parallax") + end) for end in ("", "_err")
        )
        return cls(
            measured=measured,
            sky=sky,
            note=note,
            bands=bands,
            stars=stars.without(is_spare, Reason.SPARE),
            parallax=parallax,
            parallax_error=parallax_error,
        )


def _useful_bands(
    note: ReferenceNote, counts: np.ndarray, settings: Settings
) -> tuple[list[str], np.ndarray]:
    """Pass over the reference's bands that cannot help; also say which are the camera's own."""
    system, locus = note["system"], settings.locus
    bands = [
        band
        for band, count in zip(note["bands"], counts)
        if count >= max(FEWEST_STARS, 0.1 * counts.max())
    ]
    if system not in GAIA_SYSTEMS:
        bands = [band for band in bands if as_locus(system or locus).has([band])]
    if system is not None and not is_tied(locus) and locus.name != "covey2007":
        raise InputError(
            f"The locus {locus.name} cannot be tied to another system. Use a built-in one, "
            "one from StellarLocus.from_filters, or a reference in the locus's own bands."
        )
    ours = axes_of(locus, settings.bands).names
    shared = np.equal.outer(ours, axes_of(system or locus, bands).names if bands else ours[:0])
    # The ultraviolet depends on metals, and says nothing of other bands.
    kept = [
        index
        for index, band in enumerate(bands)
        if shared[:, index].any() or not is_ultraviolet(band, bands)
    ]
    if len(kept) < 2 and not shared.any(axis=1).all():
        remedy = f"Add a second band, or a column for {', '.join(settings.bands)}"
        if shared.any():
            own = [band for band, is_shared in zip(settings.bands, shared.any(axis=1)) if is_shared]
            remedy += f", or calibrate that band alone with --bands {','.join(own)}"
        if len(settings.bands) >= 3:
            remedy += ", or take it as an anchor with --anchor"
        raise InputError(
            f"{note['name']} has only the band {', '.join(bands or note['bands'])} for these stars, "
            f"and two are needed to predict others. {remedy}."
        )
    return [bands[index] for index in kept], shared[:, kept]


def given_dust(stars: Table, settings: Settings) -> tuple[float, float] | None:
    """Give the E(B-V) of some stars and its error, if an option says what it is."""
    if settings.field_dust is not None or settings.given_dust is None:
        return settings.field_dust
    ebv = float(np.nanmedian(read_reddening(stars, settings.given_dust, settings.columns)))
    return ebv, float(np.hypot(_MAP_ERROR, _MAP_SHARE * ebv))


def joint_model(field: Field, settings: Settings, matches: Matches) -> tuple[JointModel, Distances]:
    """Give what the fit assumes, and where its stars lie."""
    camera, size, sky = (
        camera_transform(settings, field),
        len(settings.bands),
        matches.sky[matches.stars.rows],
    )
    theirs = matches.note["system"] or settings.locus
    alone = settings.locus.name in _SURVEY_SYSTEMS and theirs in (
        settings.locus,
        settings.locus.name,
    )
    axes = axes_of(settings.locus, settings.bands, alone).beside(
        axes_of(theirs, matches.bands, alone)
    )
    selector = np.pad(camera.selector, ((0, 0), (0, len(matches.bands))))
    if size == 1:
        # No term can be applied to one band, but the reference's colour shows if there is one.
        selector[0, 1:] = 1
    center = field_center(sky)
    is_all_sky = np.median(separation(sky, center)) > _ALL_SKY
    odds = _TERM_ODDS if settings.choice and settings.choice.reason == NAMED else _UNNAMED_TERM_ODDS
    model = JointModel(
        axes=axes,
        n_camera=size,
        selector=selector,
        terms=camera.total_terms * (size > 1),
        pivots=camera.pivots,
        term_odds=np.inf if settings.free_color_terms else odds,
        linear_reference=_LINEAR_SURVEY
        if matches.note.get("survey") or matches.note["system"] in GAIA_SYSTEMS
        else 0.0,
        biased_from=_GAIA_BIASED_FROM if matches.note["system"] in GAIA_SYSTEMS else np.inf,
        latitude=float(np.median(np.abs(galactic_latitude(sky)))),
        direction=None if is_all_sky else direction_at(center),
        given_dust=given_dust(field.table[matches.stars.rows], settings),
    )
    rows = matches.stars.rows
    # With no main sequence to hold them against, parallaxes say nothing.
    has_main_sequence = np.isfinite(axes.main_sequence[0, 0])
    parallax = matches.parallax[rows] if has_main_sequence else np.full(len(rows), np.nan)
    return model, Distances.from_parallaxes(parallax, matches.parallax_error[rows])


def choose_on_reference(field: Field, settings: Settings) -> Settings:
    """Settle the locus: by the names, else as the reference's own, else as its stars fit best."""
    note = field.origin["reference"]
    system, choice = note["system"], settings.choice or choose_from_names(field, settings)
    if system is None and _has_gaia_bands(note):
        system = GAIA_SYSTEMS[0]
    choice = choice or system_of_reference(field, settings)
    if choice is None and (system is None or len(settings.bands) == 1):
        choice = Choice(settings.locus, _DEFAULT)
    return settings.with_choice(choice or _best_locus(_on_system(field, system), settings))


def system_of_reference(field: Field, settings: Settings) -> Choice | None:
    """Choose the reference's own locus, if that is known and has the camera's bands."""
    system = field.origin["reference"]["system"]
    if system is None or system in GAIA_SYSTEMS:
        return None
    theirs = as_locus(system.split("+")[-1])
    if not theirs.has(settings.bands):
        return None
    return Choice(theirs, _THEIRS)


def _has_gaia_bands(note: ReferenceNote) -> bool:
    return "G" in note["bands"] or "BP" in note["bands"]


def _on_system(field: Field, system: str | None) -> Field:
    return field.noting(reference=field.origin["reference"] | {"system": system})


def with_reference_system(
    field: Field, settings: Settings
) -> tuple[Field, Settings, np.ndarray | None]:
    """Let the stars say which system a reference is on, if its columns do not.

    Also give, in that case, the covariance that the doubt adds to the camera's offsets.
    """
    note, own = field.origin["reference"], settings.locus.name
    if note["system"] is not None:
        return field, settings, None
    if _has_gaia_bands(note):
        odds: dict[str | None, float] = dict(zip(GAIA_SYSTEMS, (_USUAL_SYSTEM_ODDS, 1.0)))
    else:
        sloan = [band for band in note["bands"] if band.islower()]
        start = "johnson+" if len(sloan) < len(note["bands"]) else ""
        odds = {start + name: 1.0 for name in _SURVEY_SYSTEMS if as_locus(name).has(sloan)}
        if settings.locus.has(note["bands"]):
            odds = {name: 1.0 for name in odds if name != own and is_tied(settings.locus)}
            odds = {None: _USUAL_SYSTEM_ODDS, **odds}
    fields = [_on_system(field, system) for system in odds]
    if len(fields) <= 1:
        return (fields or [field])[0], settings, np.zeros((len(settings.bands),) * 2)
    # A camera whose filters nobody named is taken to be on the reference's system, whichever it is.
    follows = None in odds and settings.choice is not None and settings.choice.reason == _DEFAULT
    matches = Matches.of(fields[0], settings, _TELLING_STARS)
    model, distances = joint_model(fields[0], settings, matches)
    usual = settle_dust(first_fit(model, matches.stars, distances, settings.color_term_prior))
    choices, trials = [], []
    for system in odds:
        is_adopted = follows and system is not None and as_locus(system).has(settings.bands)
        choices.append(
            settings.with_choice(Choice(as_locus(system), _THEIRS))
            if is_adopted and system
            else settings
        )
        other = joint_model(field, choices[-1], replace(matches, note=note | {"system": system}))[0]
        trials.append(evidence_of(usual, other, _SMALL_TERM))
    evidences, offsets = map(np.array, zip(*trials))
    most = _MOST_RELEASE_LEAD if GAIA_SYSTEMS[0] in odds else _MOST_SYSTEM_LEAD
    chances = list(odds.values()) * np.exp(
        most * np.tanh((evidences - evidences.max()) / (3 * most))
    )
    best = int(chances.argmax())
    shifts = offsets - offsets[best]
    return fields[best], choices[best], shifts.T * chances @ shifts / chances.sum()


def _best_locus(field: Field, settings: Settings) -> Choice:
    """Fit a few stars on each system, all behind the dust that the usual system finds."""
    matches, loci = Matches.of(field, settings, _TELLING_STARS), candidates(settings.bands)
    model, distances = joint_model(field, settings, matches)
    usual = settle_dust(first_fit(model, matches.stars, distances, settings.color_term_prior))
    log_odds = log_priors(field, loci)
    for index, locus in enumerate(loci.values()):
        other = joint_model(field, replace(settings, locus=locus), matches)[0]
        log_odds[index] += evidence_of(usual, other, _SMALL_TERM)[0]
    best = list(loci)[int(log_odds.argmax())]
    return Choice(loci[best], f"the reference's stars fit it best of {len(loci)} systems")
