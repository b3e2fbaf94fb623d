"""``slr demo`` and ``slr loci``, which need no data."""

from argparse import Namespace
from itertools import count
from pathlib import Path

from ..calibration.output import write_catalog
from ..calibration.record import Record
from ..columns.bands import color_names
from ..io.files import check_writable
from ..locus.stellar_locus import StellarLocus, as_locus
from ..pipeline import calibrate_images
from ..plotting import plot_diagnostics, save_figure
from ..simulate import simulate_images
from . import DONE
from .summary import report


def run_demo(arguments: Namespace) -> int:
    """Simulate a field, calibrate it as a user would, and compare κ with the truth."""
    names = (Path(f"slr_demo_{n}" if n > 1 else "slr_demo") for n in count(1))
    fresh = next(name for name in names if arguments.overwrite or not name.exists())
    folder = Path(arguments.output or fresh)
    folder.mkdir(parents=True, exist_ok=True)
    catalog, plot = (
        check_writable(folder / n, arguments.overwrite) for n in ("demo.ecsv", "demo.png")
    )

    print(f"Simulating griz images in {folder}", flush=True)
    field = simulate_images(seed=abs(arguments.seed))
    calibrated = calibrate_images(field.write(folder, overwrite=arguments.overwrite), progress=True)
    write_catalog(calibrated, catalog, overwrite=arguments.overwrite)
    save_figure(plot_diagnostics(calibrated), plot, overwrite=arguments.overwrite)

    record = Record.required(calibrated)
    status = report(record, quiet=False)
    print("\nkappa     true   recovered")
    for row in zip(color_names("griz"), field.kappa.value, record.kappa, record.kappa_err):
        print("{:5s}  {:+.4f}   {:+.4f} ± {:.4f}".format(*row))
    print(f"Wrote {catalog} and {plot}")
    return status


def run_loci(arguments: Namespace) -> int:
    """List loci, with their bands and whether real stars have checked them."""
    loci = [as_locus(name) for name in arguments.names or StellarLocus.names()]
    for locus in loci:
        print(f"{locus.name:15s} {' '.join(locus.bands):18s} {locus.meta.get('description', '')}")
        print(f"{'':34s} checked: {locus.meta.get('checked', 'not on real stars')}")
    if arguments.plot:
        from ..plotting import plot_locus, save_figure

        shown = loci if arguments.names else [locus for locus in loci if "g" in locus.bands]
        save_figure(plot_locus(*shown), arguments.plot, overwrite=arguments.overwrite)
    return DONE
