"""``slr redshift``."""

import sys
from argparse import Namespace
from pathlib import Path

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import QTable

from ..catalog.columns import read_star_class
from ..catalog.qtable import as_qtable
from ..catalog.reading import read_catalog
from ..catalog.writing import output_format, write_catalog
from ..clusters.redshift import ClusterRedshift, cluster_redshift
from ..errors import InputError
from ..inputs import calibrate_files, is_image, split_input
from . import DONE, UNRELIABLE
from .inputs import OPTIONS, check_outputs, given
from .summary import describe


def parse_center(words: list[str]) -> SkyCoord:
    """Read a position in degrees, or in sexagesimal hours and degrees."""
    try:
        hours = any(mark in words[0] for mark in ":h ")
        return SkyCoord(
            words[0].strip(), words[1].strip(), unit=("hourangle" if hours else "deg", "deg")
        )
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{' '.join(words)} is not a position. Give RA and Dec in degrees."
        ) from error


def describe_cluster(cluster: ClusterRedshift) -> str:
    """Give a cluster's redshift in a line or two."""
    if np.isnan(cluster.z_likelihood):
        return "No significant red sequence, and so no redshift."
    text = (
        f"z = {cluster.z:.3f} ± {cluster.z_err:.3f} from {len(cluster.members)} members (log "
        f"likelihood {cluster.significance:.0f}; the paper's estimate is {cluster.z_high2009:.3f})"
    )
    return text + (
        f"\nA second system: {describe_cluster(cluster.second)}" if cluster.second else ""
    )


def _read_calibrated(paths: list[Path], arguments: Namespace) -> QTable | None:
    """Read the input if it is one catalogue that needs no calibration, or has no stars for one."""
    if len(paths) > 1 or is_image(paths[0]):
        return None
    table = read_catalog(paths[0], hdu=arguments.hdu)
    if "slr" in table.meta or arguments.calibrated:
        return table
    is_star, classified = read_star_class(table, dict(arguments.columns or ()))
    if classified and is_star.any():
        return None
    print(
        f"Caution, {paths[0].name} marks no stars to calibrate on, so its magnitudes are taken as "
        "calibrated and dereddened. If they are not, run 'slr calibrate' first.",
        file=sys.stderr,
    )
    return table


def run(arguments: Namespace) -> int:
    """Calibrate the inputs if they need it, and find the cluster's redshift."""
    paths = [split_input(text)[1] for text in arguments.inputs]
    check_outputs(arguments, *paths, arguments.relation)
    if arguments.output:
        output_format(arguments.output)
    center = parse_center(arguments.center)
    table = _read_calibrated(paths, arguments)
    if table is None:
        table = calibrate_files(arguments.inputs, given(arguments, OPTIONS))
        if not arguments.quiet:
            print("\n".join(describe(table.meta["slr"])))
    cluster = cluster_redshift(
        table,
        center=center,
        radius=arguments.cluster_radius,
        relation=arguments.relation,
        method=arguments.estimate,
    )
    print(describe_cluster(cluster), flush=True)
    for problem in cluster.problems:
        print(f"UNRELIABLE, {problem}", file=sys.stderr)
    if arguments.output:
        table = as_qtable(table)
        table["membership"] = cluster.membership
        names = ("z", "z_err", "z_high2009", "significance", "reliable", "problems")
        table.meta["slr_cluster"] = {"format_version": 1} | {n: getattr(cluster, n) for n in names}
        write_catalog(table, arguments.output, overwrite=arguments.overwrite)
    if arguments.plot:
        from ..plotting import plot_cluster, save_figure

        save_figure(plot_cluster(cluster), arguments.plot, overwrite=arguments.overwrite)
    return DONE if cluster.reliable else UNRELIABLE
