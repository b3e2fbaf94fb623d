import numpy as np

from slr_astropy.matching.pairing import pair_on_sky
from slr_astropy.photometry.positions import read_sky
from slr_astropy.photometry.values import to_floats

EXTINCTION = np.array([3.303, 2.285, 1.698, 1.263])
COLORS = ("g_r", "r_i", "i_z")


def columns(table, names):
    return np.column_stack([to_floats(table[name]) for name in names])


def colors(table, prefix=""):
    return -np.diff(columns(table, [prefix + band for band in "griz"]))


def reddening(table, extinction=EXTINCTION):
    return -np.diff(extinction) * np.median(to_floats(table["ebv"]))


def rms(values, axis=None):
    return np.sqrt(np.nanmean(np.square(values), axis=axis))


def paired(first, second, radius=1.0):
    return pair_on_sky(read_sky(first), read_sky(second), radius).unambiguous()


def well_measured(table):
    return table[(columns(table, [f"{band}_err" for band in "griz"]) < 0.1).all(axis=1)]
