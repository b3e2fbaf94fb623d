"""What a person reads after a calibration."""

import sys
from collections.abc import Iterator

from ..calibration.record import Record
from ..columns.bands import color_names, sort_bands
from ..support.findings import Reason
from . import DONE, UNRELIABLE


def describe(record: Record) -> Iterator[str]:
    """Give the lines of a summary."""
    yield from _inputs(record)
    rejected = dict(record.rejected)
    stars = record.n_rows - rejected.pop(Reason.NOT_STAR, 0)
    yield f"{record.n_rows} objects, {stars} stars, {record.n_stars} used"
    yield from (f"  {count:6d} rejected: {reason}" for reason, count in rejected.items() if count)
    yield f"Locus: {record.locus}, because {record.locus_reason}."
    yield from _solution(record)
    if record.ebv is not None:
        yield f"E(B-V) = {record.ebv:.3f} ± {record.ebv_err:.3f}"
    if "ebv_star" in record.added_columns and record.dereddened:
        yield "That is a typical star's. Each row's own is in ebv_removed, and ebv_source says where it came from."
    if record.zeropoints_obs:
        yield (
            f"The columns such as {record.bands[0]}_obs are above the "
            "atmosphere, with the dust left in."
        )
    elif record.zeropoints and not record.anchor_extinction_removed:
        yield "The anchor's own extinction stays in the magnitudes; --ebv removes it."
    if record.dereddened:
        yield (
            f"The {'other' if record.zeropoints_obs else 'calibrated'} columns are dereddened "
            "already: do not correct them for Galactic dust again."
        )
    else:
        yield "The output is top-of-atmosphere: Galactic reddening is in it."


def report(record: Record, quiet: bool) -> int:
    """Print the summary and any problems, and give the exit status."""
    if not quiet:
        print("\n".join(describe(record)), flush=True)
    return report_problems(record)


def report_problems(record: Record) -> int:
    """Print the cautions and problems, and give the exit status."""
    for caution in record.cautions:
        print(f"Caution, {caution}", file=sys.stderr)
    for problem in record.problems:
        print(f"UNRELIABLE, {problem}", file=sys.stderr)
    return DONE if record.reliable else UNRELIABLE


def _inputs(record: Record) -> Iterator[str]:
    images = record.images
    for entry in images:
        on_sky = entry["fwhm_arcsec"] is not None
        seeing = (
            f"{entry['fwhm_arcsec']:.2f} arcsec" if on_sky else f"{entry['fwhm_pixels']:.1f} px"
        )
        yield f"{entry['band']}: {entry['name']}, {entry['n_sources']} sources, seeing {seeing}"
    if lacking := [
        entry["band"] for entry in images if entry["gain"] is None and not entry.get("has_variance")
    ]:
        bands = ", ".join(dict.fromkeys(lacking))
        yield f"No gain for {bands}: errors leave out the sources' own noise (see --gain)."
    if not images:
        taken = record.origin.get("columns") or record.columns
        named = (name if name == role else f"{role}={name}" for role, name in taken.items())
        yield "Columns: " + ", ".join(named)
        if "is_star" not in taken:
            yield (
                "No column tells stars from galaxies, so every row was taken "
                "for a star (see --column is_star=NAME)."
            )
        if lacking := [band for band in record.bands if f"{band}_err" not in taken]:
            yield (
                f"No errors were found for {', '.join(lacking)}, so they were estimated "
                f"for the fit (see --column {lacking[0]}_err=NAME)."
            )
        if unused := record.origin.get("unused_bands"):
            every = ",".join(sort_bands([*record.bands, *unused]))
            yield f"Not calibrated: {', '.join(unused)}. To include a band, name all, as in --bands {every}."
    note = record.origin.get("reference", {})
    if "name" in note:
        yield (
            f"Reference: {note['name']}, on the {note['system'] or record.locus} "
            f"system, with {note['n_good']} good matches"
        )
    if "shift_arcsec" in note:
        yield (
            f"Positions moved by {note['shift_arcsec']:.2f} arcsec, and now agree "
            f"with it to {note['scatter_arcsec']:.2f}."
        )


def _solution(record: Record) -> Iterator[str]:
    if len(record.bands) > 1:
        yield f"kappa in mag, by the method {record.method}:"
    for name, kappa, error, floor in zip(
        color_names(record.bands), record.kappa, record.kappa_err, record.kappa_sys
    ):
        yield f"  {name:5s} {kappa:+9.4f} ± {error:.4f} (statistical) ± {floor:.3f} (systematic)"
    for label, group in (record.groups or {}).items():
        kappa = " ".join(f"{value:+.4f}" for value in group.kappa)
        source = "borrowed" if group.borrowed else f"{group.n_stars} stars"
        yield f"  {record.group_by} {label}: {kappa} ({source})"
    if record.scatter is not None and record.zeropoints_obs:
        yield f"Scatter about the reference: {record.scatter:.3f} mag"
    elif record.scatter is not None:
        widths = ", ".join(f"{side} {w:.3f}" for side, w in record.widths.items() if w is not None)
        yield f"Scatter about the locus: {record.scatter:.3f} mag ({widths})"
    if record.color_term_errors.any() and record.transform and any(record.transform["color_terms"]):
        terms = zip(record.bands, record.transform["color_terms"], record.color_term_errors)
        yield "Colour terms: " + ", ".join(f"{band} {b:+.3f} ± {e:.3f}" for band, b, e in terms)
    for band, zeropoint in (record.zeropoints_obs or record.zeropoints).items():
        error = (record.zeropoint_obs_errors or record.zeropoint_errors)[band]
        yield f"  zeropoint {band} {zeropoint:+9.4f} ± {error:.4f}"
