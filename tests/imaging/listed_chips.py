"""Chips and exposures that list given sources, and have no pixels."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
from scenes import FWHM, exact_scene

from slr_astropy.imaging.exposure import Chip, Exposure
from slr_astropy.imaging.options import ImageOptions
from slr_astropy.imaging.stars import PointPhotometry
from slr_astropy.matching.union import Union
from slr_astropy.matching.warp import Warp


def clean_stars(flux, noise=1.0):
    count = len(flux)
    return PointPhotometry(
        flux=np.array(flux, float),
        flux_err=np.full(count, noise),
        flags=np.zeros(count, int),
        extent=np.zeros(count),
        extent_err=np.full(count, 0.01),
        spread=np.zeros(count),
        spread_err=np.full(count, 0.01),
        noise=np.full(count, noise),
    )


def chip_of(photometry, points=None, fwhm=FWHM, noise=1.0):
    count = len(photometry.flux)
    if points is None:
        points = np.zeros((count, 2))
    scene = exact_scene(np.zeros((120, 120)), [(60, 60)], [0])
    return Chip(
        label=None,
        shape=(120, 120),
        astrometry=SimpleNamespace(wcs=None),
        model=replace(scene.model, psf=replace(scene.model.psf, fwhm=fwhm)),
        points=np.array(points, float),
        photometry=photometry,
        noise=noise,
        saturation=np.inf,
        spikes=np.zeros((0, 3)),
        template=scene.template,
        is_saturated=np.zeros(count, bool),
        is_fitted=np.zeros(count, bool),
    )


def exposure_of(*chips):
    return Exposure(
        name="an exposure",
        source=None,
        options=ImageOptions(),
        header_band="V",
        filename_band=None,
        filter_names=[],
        chips=list(chips),
        origin={},
    )


def union_of(rows, plane=None, warps=None):
    """Give objects that have these ``rows`` in each exposure, on a plane of pixels."""
    n_objects, n_exposures = np.shape(rows)
    if plane is None:
        plane = np.zeros((n_objects, 2))
    return Union(
        plane=np.array(plane, float),
        center=None,
        rows=np.array(rows),
        ambiguous=np.zeros(n_objects, bool),
        warps=warps or [Warp()] * n_exposures,
        shifts={},
        reference="an exposure",
    )
