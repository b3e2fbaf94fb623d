"""Simulated fields that each have one fault, and the page that the package draws for them."""

import warnings

import astropy.units as u
import numpy as np
from matplotlib import pyplot

from slr_astropy import SLRWarning, calibrate_catalog
from slr_astropy.plotting import plot_diagnostics
from slr_astropy.simulate import simulate_catalog


def _show(stars, label, **shown_with):
    with warnings.catch_warnings(action="ignore", category=SLRWarning):
        table = calibrate_catalog(stars, locus="sdss")
        shown = calibrate_catalog(stars, locus="sdss", **shown_with) if shown_with else table
    found = [*table.meta["slr"]["problems"], *table.meta["slr"]["cautions"]]
    if not any(text.startswith(label) for text in found):
        raise ValueError(f"The manual expects '{label}' here, but the package says {found}.")
    plot_diagnostics(shown, figure=pyplot.figure())


def no_kink():
    stars = simulate_catalog(900)
    _show(stars[(stars["g"] - stars["r"]).value < 0.9], "no kink")


def wrong_shape():
    stars = simulate_catalog(600)
    stars["r"], stars["i"] = stars["i"].copy(), stars["r"].copy()
    _show(stars, "wrong shape")


def broad_locus():
    stars, rng = simulate_catalog(600), np.random.default_rng(0)
    stars["i"] += rng.normal(0, 0.12, len(stars)) * u.mag
    _show(stars, "broad locus")


def many_outliers():
    stars, rng = simulate_catalog(600), np.random.default_rng(0)
    colors = rng.normal([1.0, 0.42, 0.28], [0.4, 0.35, 0.35], (330, 3)) * u.mag
    for (bluer, band), color in zip(("gr", "ri", "iz"), colors.T):
        stars[band][:330] = stars[bluer][:330] - color
    _show(stars, "many outliers")


def bright_end():
    stars = simulate_catalog(900)
    stars["i"] += 0.3 * np.maximum(16 * u.mag - stars["i"], 0)
    _show(stars, "non-linear bright end")


def uneven_field():
    stars = simulate_catalog(900)
    distance = np.hypot(stars["ra"].value - 160, stars["dec"].value - 25)
    stars["r"] += 0.15 * np.exp(-((distance / 0.13) ** 2)) * u.mag
    _show(stars, "uneven field", field_term=False)
