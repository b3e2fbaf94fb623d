"""``slr batch``, ``slr survey`` and ``slr watch``."""

from __future__ import annotations

import sys
import time
from argparse import Namespace
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path

from astropy.coordinates import SkyCoord
from astropy.table import QTable

from ..calibration.record import Record
from ..clusters.redshift import cluster_redshift
from ..columns.bands import color_names
from ..columns.positions import require_sky
from ..errors import SLRError, require
from ..plotting import plot_kappa_map, save_figure
from ..support.sky import field_center
from ..support.types import Catalog, ExecutorLike
from ..survey.batch import calibrate_batch
from ..survey.watch import Update, Watcher, depths
from ..survey.wide import calibrate_survey
from . import DONE, FAILED, UNRELIABLE
from .options import given
from .redshift import describe_cluster, parse_center
from .summary import report_problems

_MOST_LISTED = 20


def run_batch(arguments: Namespace) -> int:
    """Calibrate a folder or a table of fields."""
    with connect(arguments) as client:
        summary = calibrate_batch(
            arguments.fields,
            arguments.output,
            executor=client,
            progress=not arguments.quiet,
            **given(arguments),
        )
    return finish(summary, "field", arguments)


def run_survey(arguments: Namespace) -> int:
    """Calibrate a wide catalogue in tiles."""
    with connect(arguments) as client:
        summary = calibrate_survey(
            arguments.inputs,
            executor=client,
            progress=not arguments.quiet,
            nside=arguments.nside,
            output=arguments.output,
            output_type=arguments.output_type,
            **given(arguments),
        )
    return finish(summary, "tile", arguments)


def connect(arguments: Namespace) -> AbstractContextManager[ExecutorLike]:
    """Give a client of the Dask cluster that was asked for, or None."""
    if not arguments.scheduler:
        return nullcontext()
    return require("distributed", "dask", "--scheduler").Client(arguments.scheduler, timeout=20)


def finish(summary: Catalog, kind: str, arguments: Namespace) -> int:
    """Draw the map, report what went wrong, and give the exit status."""
    folder = Path(arguments.output).expanduser()
    save_figure(plot_kappa_map(summary), folder / "kappa.png", overwrite=True)
    bad = summary[~summary["reliable"]]
    for row in bad[:_MOST_LISTED]:
        print(f"UNRELIABLE, {kind} {row[kind]}: {row['problems']}", file=sys.stderr)
    if not arguments.quiet:
        borrowed = f", {summary['borrowed'].sum()} borrowed from a parent" if kind == "tile" else ""
        print(f"{len(summary)} {kind}s, {len(summary) - len(bad)} reliable{borrowed}.")
        print(f"Wrote the catalogues, {kind}s.ecsv and kappa.png in {folder}")
    if not summary["n_stars"].any():
        return FAILED
    return UNRELIABLE if len(bad) else DONE


def run_watch(arguments: Namespace) -> int:
    """Watch a folder until interrupted."""
    options, interval = given(arguments), max(arguments.interval, 0.05)
    options.pop("workers", None)
    center = parse_center(arguments.center) if arguments.center else None
    output = arguments.output or Path(arguments.folder) / "slr"
    watcher = Watcher(arguments.folder, output, settle=0 if arguments.once else interval, **options)
    print(f"Watching {arguments.folder}; catalogues go to {output}. Ctrl-C stops.", flush=True)
    latest: dict[str, Update] = {}
    with suppress(KeyboardInterrupt):
        while True:
            for update in watcher.poll():
                print(f"{time.strftime('%H:%M:%S')} {update.name}: {update.message}", flush=True)
                latest[update.name] = update
                if update.calibrated is not None:
                    _show(update.calibrated)
                    if arguments.redshift or center is not None:
                        print(f"  {_redshift(update.calibrated, center)}", flush=True)
            if arguments.once:
                break
            time.sleep(interval)
    verdicts = [update.reliable for update in latest.values() if update.reliable is not None]
    if not verdicts:
        if not arguments.once:
            return DONE
        raise SLRError(f"{arguments.folder}: no field could be calibrated. See the lines above.")
    failed = arguments.once and any(update.failed for update in latest.values())
    return DONE if all(verdicts) and not failed else UNRELIABLE


def _show(calibrated: Catalog) -> None:
    record = Record.required(calibrated)
    values = zip(color_names(record.bands), record.kappa, record.kappa_err)
    kappa = ", ".join(f"{name} {value:+.3f} ± {error:.3f}" for name, value, error in values)
    depth = ", ".join(f"{band} {value:.2f}" for band, value in depths(calibrated).items())
    scale = "calibrated" if record.zeropoints else "instrumental; --reference calibrates it"
    print(f"  kappa: {kappa} ({record.n_stars} stars, {len(record.inputs)} images)")
    print(f"  5-sigma depth: {depth} ({scale})", flush=True)
    report_problems(record)


def _redshift(calibrated: QTable, center: SkyCoord | None) -> str:
    try:
        if center is None:
            center = SkyCoord(*field_center(require_sky(calibrated, None, "The field")), unit="deg")
        cluster = cluster_redshift(calibrated, center=center)
    except SLRError as error:
        return f"No redshift: {error}"
    return describe_cluster(cluster) + "".join(f"\n  UNRELIABLE, {p}" for p in cluster.problems)
