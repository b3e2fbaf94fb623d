"""The figures that explain the method, and the one of each real field's error.

They are drawn with this file's folder as the current one.
"""

import numpy as np
from astropy.table import Table
from matplotlib import pyplot

from slr_astropy import StellarLocus, calibrate_catalog
from slr_astropy.simulate import simulate_catalog

KAPPA = [0.55, -0.35, 0.2]


def _panel(axes, title):
    colors = StellarLocus.from_name("sdss").select("gri").colors
    axes.plot(*colors.T, color="black", lw=1.5, label="the stellar locus", zorder=3)
    axes.set(xlabel="g − r", ylabel="r − i", title=title)


def _colors(stars):
    return (stars["g"] - stars["r"]).value, (stars["r"] - stars["i"]).value


def _arrow(axes, text, at, start):
    axes.annotate(text, at, start, arrowprops={"arrowstyle": "->"}, ha="center", zorder=4)


def locus():
    axes = pyplot.subplots(figsize=(6, 4.2), layout="constrained")[1]
    _panel(axes, "")
    axes.plot(*_colors(simulate_catalog(900)), ".", ms=3, label="stars")
    _arrow(axes, "the blue branch:\nF, G and K stars", (0.75, 0.33), (0.55, 0.75))
    _arrow(axes, "the kink", (1.33, 0.62), (1.0, 0.95))
    _arrow(axes, "the red branch:\nM dwarfs", (1.42, 1.25), (0.95, 1.4))
    axes.legend(loc="upper left")


def sliding():
    stars = simulate_catalog(500, kappa=KAPPA)
    table = calibrate_catalog(stars, locus="sdss")
    before, after = pyplot.subplots(
        1, 2, figsize=(9, 3.9), sharex=True, sharey=True, layout="constrained"
    )[1]
    _panel(before, "As the camera measures them")
    _panel(after, "Calibrated")
    before.plot(*_colors(stars), ".", ms=3, color="tab:orange", label="stars")
    after.plot(table["g_r"].value, table["r_i"].value, ".", ms=3, label="stars")
    kink = np.array([1.35, 0.62])
    _arrow(before, "", kink + KAPPA[:2], kink)
    before.text(1.66, 0.47, "κ", size=15)
    before.legend(loc="upper left")


def no_kink():
    stars = simulate_catalog(900)
    blue, red = _colors(stars)
    kept = (blue > 0.45) & (blue < 0.85)
    panels = pyplot.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")[1]
    for axes, step, title in zip(panels, (0, 0.3), ("The true κ", "A κ that is 0.3 mag wrong")):
        _panel(axes, title)
        axes.plot(blue[kept] + step, red[kept] + 0.43 * step, ".", ms=3)


def field_errors():
    fields = Table.read("../results/fields.ecsv").group_by("system")
    panels = pyplot.subplots(3, figsize=(8, 6), sharex=True, sharey=True, layout="constrained")[1]
    for index, (axes, name) in enumerate(zip(panels, ("g−r", "r−i", "i−z"))):
        for start, group in zip(fields.groups.indices, fields.groups):
            miss, stated = (1000 * group[column][:, index] for column in ("miss", "stated"))
            places = start + 1 + np.arange(len(group))
            axes.errorbar(places, miss, stated, fmt="o", ms=4, label=group["system"][0])
        axes.axhline(0, color="gray", lw=0.8)
        axes.set(ylabel=f"error in {name} (mmag)", ylim=(-75, 75))
    panels[-1].set_xlabel("field")
    panels[0].legend(ncols=6, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)


def for_readme():
    sliding()
    pyplot.savefig("../static/sliding.png", dpi=90)
