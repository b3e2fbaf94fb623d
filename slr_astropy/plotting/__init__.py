"""Figures. Each function returns a `matplotlib.figure.Figure`, and needs no display."""

from .canvas import figure_format as figure_format
from .canvas import save_figure
from .figures import plot_calibration, plot_cluster, plot_color_terms, plot_kappa_map, plot_locus
from .light_curves import plot_light_curves
from .page import plot_diagnostics

__all__ = [
    "plot_calibration",
    "plot_cluster",
    "plot_color_terms",
    "plot_diagnostics",
    "plot_kappa_map",
    "plot_light_curves",
    "plot_locus",
    "save_figure",
]
