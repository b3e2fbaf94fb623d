"""Figures of a calibration, of loci, colour terms, clusters and surveys."""

from __future__ import annotations

import math

import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure

from ..clusters.redshift import THRESHOLD, ClusterRedshift
from ..clusters.search import break_color
from ..columns.bands import color_names
from ..columns.tables import to_floats
from ..errors import InputError
from ..locus.stellar_locus import LocusLike, as_locus
from ..support.sky import field_center
from ..support.types import Bands
from ..transform.color_terms import ColorTerms
from .canvas import as_label, grid, rows_to_draw, star_groups, star_styles


def plot_calibration(calibrated: Table, *, figure: Figure | None = None) -> Figure:
    """Show each colour-colour plane before and after, with the locus and the rejected stars.

    Parameters
    ----------
    calibrated : `~astropy.table.Table`
        From `~slr_astropy.calibrate_catalog` or `~slr_astropy.calibrate_images`.
    figure : `~matplotlib.figure.Figure`, optional
        An empty figure to draw in, such as ``pyplot.figure()``.

    Examples
    --------
    >>> from slr_astropy import calibrate_catalog
    >>> from slr_astropy.plotting import plot_calibration, save_figure
    >>> from slr_astropy.simulate import simulate_catalog
    >>> figure = plot_calibration(calibrate_catalog(simulate_catalog()))
    >>> save_figure(figure, "calibration.png")
    """
    table, record = rows_to_draw(calibrated)
    bands = record.bands
    photometry = record.naming.read(table, bands)
    before = -np.diff(photometry.magnitudes, axis=1)
    after = np.column_stack([to_floats(table[name]) for name in color_names(bands, "_")])
    groups = star_groups(table, photometry.is_star)
    used = groups["used"]
    locus, names = record.stellar_locus().select(bands).colors, color_names(bands)
    figure, axes = grid(2, len(names) - 1, figure)
    for row, colors, title in zip(axes, (before, after), ("instrumental", "calibrated")):
        for index, panel in enumerate(row):
            pair = slice(index, index + 2)
            for label, rows in groups.items():
                panel.scatter(
                    *colors[rows, pair].T,
                    label=f"{label} ({rows.sum()})",
                    **star_styles(groups)[label],
                )
            panel.plot(*locus[:, pair].T, c="k", lw=1.2, label=as_label(f"{record.locus} locus"))
            ends = [locus[:, pair]]
            if colors is before and used.any():
                ends.append(np.nanpercentile(colors[used, pair], [1, 99], axis=0))
            low = np.nanmin(np.vstack(ends), axis=0) - 0.3
            high = np.nanmax(np.vstack(ends), axis=0) + 0.3
            panel.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
            panel.set_xlabel(f"{title} {as_label(names[index])} (mag)")
            panel.set_ylabel(f"{title} {as_label(names[index + 1])} (mag)")
    axes[1, 0].legend(fontsize="small", loc="upper left")
    values = zip(names, record.kappa, record.kappa_err)
    title = "κ:  " + "   ".join(f"{as_label(n)} {k:+.3f} ± {e:.3f}" for n, k, e in values)
    if not record.reliable:
        title += "\nUNRELIABLE: " + ", ".join(dict.fromkeys(p.code for p in record.problems))
    figure.suptitle(title, color="k" if record.reliable else "tab:red", wrap=True)
    return figure


def plot_color_terms(terms: ColorTerms, *, figure: Figure | None = None) -> Figure:
    """Show each band's fitted line over the standards' binned medians and scatter.

    Parameters
    ----------
    terms : `~slr_astropy.ColorTerms`
        From `~slr_astropy.fit_color_terms`.
    figure : `~matplotlib.figure.Figure`, optional
        An empty figure to draw in, such as ``pyplot.figure()``.

    Examples
    --------
    >>> from slr_astropy import fit_color_terms
    >>> from slr_astropy.plotting import plot_color_terms, save_figure
    >>> from slr_astropy.simulate import simulate_catalog
    >>> observed = simulate_catalog(color_terms={"g": -0.11})
    >>> terms = fit_color_terms(observed, simulate_catalog(error=0.002))
    >>> save_figure(plot_color_terms(terms), "terms.png")
    """
    if "fits" not in terms.meta:
        raise InputError("Only terms from fit_color_terms can be plotted.")
    figure, axes = grid(2, (len(terms) + 1) // 2, figure)
    for panel, (band, fit) in zip(axes.flat, terms.meta["fits"].items()):
        color = np.array(fit["bin_colors"])
        panel.errorbar(color, fit["bin_differences"], fit["bin_scatter"], fmt="o", ms=4)
        panel.plot(color, fit["mean_slope"] * color, c="k")
        panel.set_title(
            f"b = {terms[band]:+.4f} ± {terms.errors[band]:.4f}, {fit['n_stars']} stars"
        )
        panel.set_xlabel(f"standard {as_label(terms.colors[band])} (mag)")
        panel.set_ylabel(f"instrumental − standard {as_label(band)} (mag)")
    for panel in axes.flat[len(terms) :]:
        panel.remove()
    return figure


def plot_locus(
    *loci: LocusLike, bands: Bands | None = None, figure: Figure | None = None
) -> Figure:
    """Show loci, each with its 1σ metallicity spread; by default in the bands that all have.

    Parameters
    ----------
    *loci : str, path or `~slr_astropy.StellarLocus`
        The loci to show.
    bands : str or sequence of str, optional
        The bands whose colours are shown.
    figure : `~matplotlib.figure.Figure`, optional
        An empty figure to draw in, such as ``pyplot.figure()``.

    Examples
    --------
    >>> from slr_astropy.plotting import plot_locus, save_figure
    >>> save_figure(plot_locus("sdss", "ps1", bands="griz"), "loci.png")
    """
    drawn = [as_locus(locus) for locus in loci]
    shared = bands or [band for band in drawn[0].bands if all(band in o.bands for o in drawn)]
    drawn = [locus.select(shared) for locus in drawn]
    names = drawn[0].color_names
    if len(names) < 2:
        raise InputError("These loci share fewer than three bands. Plot them one at a time.")
    columns = min(3, len(names) - 1)
    figure, axes = grid(math.ceil((len(names) - 1) / columns), columns, figure)
    for index, panel in enumerate(axes.flat):
        if index >= len(names) - 1:
            panel.remove()
            continue
        for locus in drawn:
            ridge = locus.colors[:, index : index + 2]
            spread = np.diff(locus.mode, axis=1)[:, index : index + 2]
            (line,) = panel.plot(*ridge.T, label=as_label(locus.name))
            outline = np.vstack([ridge + spread, (ridge - spread)[::-1]])
            panel.fill(*outline.T, color=line.get_color(), alpha=0.2, lw=0)
        panel.set(
            xlabel=f"{as_label(names[index])} (mag)", ylabel=f"{as_label(names[index + 1])} (mag)"
        )
    axes[0, 0].legend()
    return figure


def plot_cluster(cluster: ClusterRedshift, *, figure: Figure | None = None) -> Figure:
    """Show the colour that holds the 4000 Å break against magnitude, and the evidence against redshift.

    Parameters
    ----------
    cluster : `~slr_astropy.ClusterRedshift`
        From `~slr_astropy.cluster_redshift`.
    figure : `~matplotlib.figure.Figure`, optional
        An empty figure to draw in, such as ``pyplot.figure()``.

    Examples
    --------
    >>> from astropy.coordinates import SkyCoord
    >>> from slr_astropy import cluster_redshift
    >>> from slr_astropy.plotting import plot_cluster, save_figure
    >>> from slr_astropy.simulate import simulate_galaxies
    >>> cluster = cluster_redshift(simulate_galaxies(0.2), center=SkyCoord(160, 25, unit="deg"))
    >>> save_figure(plot_cluster(cluster), "cluster.png")
    """
    galaxies, relation = cluster.galaxies, cluster.relation
    figure, axes = grid(1, 3, figure)
    membership = cluster.membership[galaxies.rows]
    kind = "calibrated" if galaxies.has_zeropoint else "instrumental"
    z = cluster.redshifts[cluster.probability.argmax()]
    index, panel = break_color(relation, z), axes[0, 0]
    seen = galaxies.errors[:, index] < 1
    points, members = (
        (galaxies.magnitude[seen], galaxies.colors[seen, index]),
        membership[seen] > 0.5,
    )
    panel.scatter(*points, c="0.75", s=10, lw=0, label="galaxies")
    panel.scatter(points[0][members], points[1][members], c="tab:red", s=18, label="members")
    ridge, slope = (relation.at(name, np.array([z]))[0, index] for name in ("colors", "slopes"))
    below = cluster.scan.below_central[cluster.probability.argmax(), seen]
    panel.plot(
        points[0], ridge + slope * below, c="k", lw=0.8, label=f"red sequence at z = {z:.2f}"
    )
    panel.set(
        ylim=(ridge - 1, ridge + 0.8),
        ylabel=f"{as_label(color_names(relation.bands)[index])} (mag)",
    )
    panel.set_xlabel(f"{kind} {as_label(relation.reference_band)} (mag)")
    panel.legend(fontsize="small")
    panel = axes[0, 1]
    panel.plot(cluster.redshifts, cluster.scan.log_likelihood, c="k", label="all galaxies")
    if cluster.second:
        panel.plot(
            cluster.redshifts,
            cluster.second.scan.log_likelihood,
            c="tab:blue",
            label="without the members",
        )
    panel.axhline(THRESHOLD, c="0.5", ls=":", label="significant")
    if cluster.z_limit < cluster.redshifts[-1]:
        panel.axvspan(
            cluster.z_limit, cluster.redshifts[-1], color="0.9", label="beyond these data"
        )
    panel.set(xlabel="redshift", ylabel="log likelihood against no cluster")
    panel.legend(fontsize="small")
    axes[0, 2].plot(cluster.redshifts, cluster.probability, c="k")
    axes[0, 2].set(xlabel="redshift", ylabel="probability per unit redshift")
    found = np.isfinite(cluster.z)
    title = f"z = {cluster.z:.3f} ± {cluster.z_err:.3f}" if found else "No significant red sequence"
    figure.suptitle(title + ("" if cluster.reliable or not found else " (UNRELIABLE)"))
    return figure


def plot_kappa_map(summary: Table, *, figure: Figure | None = None) -> Figure:
    """Map κ over the sky, from the table of fields or tiles; crosses mark the unreliable.

    Parameters
    ----------
    summary : `~astropy.table.Table`
        From `~slr_astropy.calibrate_batch`, or the table of tiles of a survey.
    figure : `~matplotlib.figure.Figure`, optional
        An empty figure to draw in, such as ``pyplot.figure()``.

    Examples
    --------
    >>> from slr_astropy import calibrate_batch, write_catalog
    >>> from slr_astropy.plotting import plot_kappa_map, save_figure
    >>> from slr_astropy.simulate import simulate_catalog
    >>> write_catalog(simulate_catalog(), "first.fits")
    >>> summary = calibrate_batch({"first": ["first.fits"]}, "results")
    >>> save_figure(plot_kappa_map(summary), "kappa.png")
    """
    names = [n for n in summary.colnames if n.startswith("kappa_") and not n.endswith("_err")]
    figure, axes = grid(1, max(1, len(names)), figure)
    sky = np.column_stack([to_floats(summary[name]) for name in ("ra", "dec")])
    middle = field_center(sky)[0]
    ra, dec = (sky[:, 0] - middle + 180) % 360 - 180 + middle, sky[:, 1]
    good = np.asarray(summary["reliable"], bool)
    for panel, name in zip(axes[0], names):
        size = np.clip(12_000 / len(summary), 1, 250)
        points = panel.scatter(
            ra[good], dec[good], size, to_floats(summary[name])[good], marker="s", lw=0
        )
        panel.scatter(ra[~good], dec[~good], c="tab:red", marker="x")
        figure.colorbar(
            points, label=f"κ in {as_label(name.removeprefix('kappa_').replace('_', '-'))} (mag)"
        )
        panel.set(xlabel="RA (deg)", ylabel="Dec (deg)")
        panel.invert_xaxis()
    return figure
