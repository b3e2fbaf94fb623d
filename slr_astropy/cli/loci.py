"""``slr loci``."""

from argparse import Namespace

from ..locus.core import StellarLocus, as_locus
from . import DONE


def run(arguments: Namespace) -> int:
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
