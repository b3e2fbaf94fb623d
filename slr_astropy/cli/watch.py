"""``slr watch``."""

from __future__ import annotations

import time
from argparse import Namespace
from contextlib import suppress
from pathlib import Path

from astropy.coordinates import SkyCoord
from astropy.table import QTable

from ..calibration.record import Record
from ..clusters.redshift import cluster_redshift
from ..errors import SLRError
from ..photometry.bands import color_names
from ..photometry.positions import require_sky
from ..support.sky import field_center
from ..support.types import Catalog
from ..survey.watch import Update, Watcher, depths
from . import DONE, UNRELIABLE
from .options import given
from .redshift import describe_cluster, parse_center
from .summary import report_problems


def run(arguments: Namespace) -> int:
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
