"""The light curves of a series of exposures."""

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from ..columns.tables import to_floats
from .canvas import as_label

_MOST_CURVES = 3


def plot_light_curves(exposures: Table, *, figure: Figure | None = None) -> Figure:
    """Draw the targets' light curves, beside every object's scatter and its stated error.

    With no targets, the brightest objects are drawn. A triangle is a limit.

    Parameters
    ----------
    exposures : `~astropy.table.Table`
        From `~slr_astropy.calibrate_exposures`.
    figure : `~matplotlib.figure.Figure`, optional
        An empty figure to draw in, such as ``pyplot.figure()``.

    Examples
    --------
    >>> from slr_astropy import calibrate_exposures
    >>> from slr_astropy.plotting import plot_light_curves
    >>> from slr_astropy.simulate import simulate_gaia, simulate_images
    >>> field = simulate_images(size=600, n_stars=80, n_galaxies=10)
    >>> rows = calibrate_exposures(field.images["r"], reference=simulate_gaia(field.truth))
    >>> figure = plot_light_curves(rows)
    """
    figure = Figure() if figure is None else figure
    figure.set_size_inches(13, 3.6)
    figure.set_layout_engine("constrained")
    draw_light_curves(figure, exposures)
    return figure


def draw_light_curves(figure: Figure | SubFigure, rows: Table) -> None:
    """Do the work of `plot_light_curves` in a part of a page."""
    objects, magnitudes = np.asarray(rows["object"]), to_floats(rows["mag"])
    names = np.ma.filled(rows["target"], "").astype(str)
    chosen = objects[names != ""]
    if not len(chosen):
        chosen = objects[np.argsort(np.where(rows["flags"] == 0, magnitudes, np.nan))]
    chosen = list(dict.fromkeys(chosen))[:_MOST_CURVES]
    label = f"{rows.meta.get('slr_exposures', {}).get('magnitudes', '')} magnitude".strip()
    *panels, last = figure.subplots(1, len(chosen) + 1, squeeze=False)[0]
    for panel, number in zip(panels, chosen):
        _draw_curve(panel, rows[objects == number])
        panel.set(title=as_label(names[objects == number][0] or f"object {number}"), ylabel=label)
    _draw_scatter(
        last,
        rows[(rows["flags"] == 0) & np.isfinite(magnitudes) & (rows["band"] == rows["band"][0])],
    )
    last.set_xlabel(label)


def _draw_curve(panel: Axes, rows: Table) -> None:
    times, magnitudes, errors, limits = (
        to_floats(rows[name]) for name in ("mjd", "mag", "mag_err", "mag_limit")
    )
    has_times = bool(np.isfinite(times).all())
    start = np.floor(times.min()) if has_times else 0
    times = times - start if has_times else np.arange(len(rows))
    for number, band in enumerate(dict.fromkeys(rows["band"])):
        seen, unseen = (
            (rows["band"] == band) & (magnitudes < limits),
            (rows["band"] == band) & ~(magnitudes < limits),
        )
        panel.errorbar(
            times[seen],
            magnitudes[seen],
            errors[seen],
            fmt="o",
            ms=3,
            c=f"C{number}",
            label=as_label(str(band)),
        )
        panel.plot(times[unseen], limits[unseen], "v", c=f"C{number}", mfc="none")
    panel.invert_yaxis()
    panel.set_xlabel(f"MJD − {start:.0f}" if has_times else "exposure")
    panel.legend(fontsize="small")


def _draw_scatter(panel: Axes, rows: Table) -> None:
    _, which, count = np.unique(rows["object"], return_inverse=True, return_counts=True)
    magnitudes = to_floats(rows["mag"])
    mean, error = (
        np.bincount(which, values) / count for values in (magnitudes, to_floats(rows["mag_err"]))
    )
    scatter = np.sqrt(
        np.bincount(which, (magnitudes - mean[which]) ** 2) / np.maximum(count - 1, 1)
    )
    panel.plot(mean[count > 1], scatter[count > 1], ".", ms=3, label="scatter")
    panel.plot(mean, error, ".", ms=1.5, c="darkorange", label="stated error")
    panel.set(yscale="log", ylabel="rms (mag)")
    panel.legend(fontsize="small")
