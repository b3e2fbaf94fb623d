"""``slr watch``."""

import time
from argparse import Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any

from astropy.coordinates import SkyCoord
from astropy.table import QTable

from ..catalog.bands import color_names
from ..catalog.reference import require_sky
from ..catalog.sky import field_center
from ..clusters.redshift import cluster_redshift
from ..errors import SLRError
from ..survey.watch import Watcher, depths
from . import DONE
from .inputs import OPTIONS, given
from .redshift import describe_cluster, parse_center
from .summary import report_problems


def run(arguments: Namespace) -> int:
    """Watch a folder until interrupted."""
    options, interval = given(arguments, OPTIONS), max(arguments.interval, 0.05)
    options.pop("workers", None)
    center = parse_center(arguments.center) if arguments.center else None
    output = arguments.output or Path(arguments.folder) / "slr"
    watcher = Watcher(arguments.folder, output, settle=0 if arguments.once else interval, **options)
    print(f"Watching {arguments.folder}; catalogues go to {output}. Ctrl-C stops.", flush=True)
    statuses = {}
    with suppress(KeyboardInterrupt):
        while True:
            for update in watcher.poll():
                print(f"{time.strftime('%H:%M:%S')} {update.name}: {update.message}", flush=True)
                if update.calibrated is not None:
                    statuses[update.name] = _show(update.calibrated)
                    if arguments.redshift or center is not None:
                        print(f"  {_redshift(update.calibrated, center)}", flush=True)
            if arguments.once:
                break
            time.sleep(interval)
    return max(statuses.values(), default=DONE)


def _show(calibrated: QTable) -> int:
    record = calibrated.meta["slr"]
    values = zip(color_names(record["bands"]), record["kappa"], record["kappa_err"])
    kappa = ", ".join(f"{name} {value:+.3f} ± {error:.3f}" for name, value, error in values)
    depth = ", ".join(f"{band} {value:.2f}" for band, value in depths(calibrated).items())
    scale = "calibrated" if record["zeropoints"] else "instrumental; --reference calibrates it"
    print(f"  kappa: {kappa} ({record['n_stars']} stars, {len(record['inputs'])} images)")
    print(f"  5-sigma depth: {depth} ({scale})", flush=True)
    return report_problems(record)


def _redshift(calibrated: QTable, center: Any) -> str:
    try:
        if center is None:
            center = SkyCoord(*field_center(require_sky(calibrated, None, "The field")), unit="deg")
        cluster = cluster_redshift(calibrated, center=center)
    except SLRError as error:
        return f"No redshift: {error}"
    return describe_cluster(cluster) + "".join(f"\n  UNRELIABLE, {p}" for p in cluster.problems)
