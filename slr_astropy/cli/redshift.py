"""``slr redshift``."""

import sys
from argparse import Namespace
from dataclasses import replace

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table

from ..calibration.output import read_catalog, write_catalog
from ..calibration.record import Record
from ..calibration.settings import Settings
from ..clusters.redshift import ClusterRedshift, cluster_redshift
from ..columns.flags import read_star_class
from ..columns.tables import as_qtable
from ..errors import InputError
from ..imaging.targets import read_targets
from ..io.inputs import input_files, is_image
from ..io.tables import output_format
from ..pipeline import calibrate
from ..support.findings import Code, Finding
from ..support.stored import Stored
from . import DONE, UNRELIABLE
from .options import check_outputs, given, refuse_others
from .summary import describe

#: The options that still mean something for a table that is calibrated already.
_CALIBRATED_OPTIONS = ("columns", "magnitudes", "deredden", "locus")


def parse_center(words: list[str]) -> SkyCoord:
    """Read a position in degrees, or in sexagesimal hours and degrees."""
    ra, dec = read_targets(words, "--center").positions[0]
    return SkyCoord(ra, dec, unit="deg")


def describe_cluster(cluster: ClusterRedshift) -> str:
    """Give a cluster's redshift in a line or two."""
    if np.isnan(cluster.z_likelihood):
        return "No significant red sequence, and so no redshift."
    text = (
        f"z = {cluster.z:.3f} ± {cluster.z_err:.3f} from {len(cluster.members)} members (log "
        f"likelihood {cluster.significance:.0f}; the paper's estimate is {cluster.z_high2009:.3f})"
    )
    text += f"\nRichness {cluster.richness:.1f}, the sum of the memberships within the radius."
    if np.isfinite(cluster.z_limit):
        text += f" These data reach z = {cluster.z_limit:.2f}."
    return text + (
        f"\nA second system: {describe_cluster(cluster.second)}" if cluster.second else ""
    )


def run_redshift(arguments: Namespace) -> int:
    """Calibrate the inputs if they need it, and find the cluster's redshift."""
    paths = input_files(arguments.inputs)
    check_outputs(arguments, *paths, arguments.relation)
    if arguments.output:
        output_format(arguments.output)
    center = parse_center(arguments.center)
    options = given(arguments)
    table, is_trusted = _read_calibrated(arguments, options)
    if table is None:
        table = calibrate(arguments.inputs, Settings.from_options(options))
        if not arguments.quiet:
            print("\n".join(describe(Record.required(table))))
        options = {}
    cluster = cluster_redshift(
        table,
        center=center,
        radius=arguments.cluster_radius,
        relation=arguments.relation,
        method=arguments.estimate,
        **{name: options[name] for name in _CALIBRATED_OPTIONS if name in options},
    )
    if not is_trusted:
        detail = (
            f"{paths[0].name} holds none, and was taken as calibrated and dereddened. If it is, "
            "say so with --calibrated. If not, mark its stars with --column is_star=NAME."
        )
        cluster = replace(
            cluster, problems=(*cluster.problems, Finding.of(Code.NOT_CALIBRATED, detail))
        )
    print(describe_cluster(cluster), flush=True)
    for problem in cluster.problems:
        print(f"UNRELIABLE, {problem}", file=sys.stderr)
    if arguments.output:
        table = as_qtable(table)
        table["membership"] = cluster.membership
        names = (
            "z",
            "z_err",
            "z_high2009",
            "significance",
            "richness",
            "z_limit",
            "reliable",
            "problems",
        )
        table.meta["slr_cluster"] = {"format_version": 1} | {n: getattr(cluster, n) for n in names}
        write_catalog(table, arguments.output, overwrite=arguments.overwrite)
    if arguments.plot:
        from ..plotting import plot_cluster, save_figure

        save_figure(plot_cluster(cluster), arguments.plot, overwrite=arguments.overwrite)
    return DONE if cluster.reliable else UNRELIABLE


def _read_calibrated(arguments: Namespace, options: Stored) -> tuple[Table | None, bool]:
    """Read the input if it is not to be calibrated here; also tell if it surely is calibrated."""
    paths = input_files(arguments.inputs)
    if len(paths) > 1 or is_image(paths[0]):
        if arguments.calibrated:
            raise InputError("--calibrated is for one catalogue of all bands. Leave it out.")
        return None, True
    table = read_catalog(paths[0], hdu=arguments.hdu)
    is_trusted = arguments.calibrated or Record.of(table) is not None
    is_star, classified = read_star_class(table, options.get("columns"))
    if not is_trusted and classified and is_star.any():
        return None, True
    refuse_others(options, ("hdu", *_CALIBRATED_OPTIONS), f"{paths[0].name} is not calibrated here")
    return table, is_trusted
