"""Linear maps of measurements and of their errors."""

import numpy as np


def mix(values: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Give ``values @ matrix.T``, where a NaN spoils only the outputs that depend on it."""
    missing = ~np.isfinite(values)
    result = np.where(missing, 0.0, values) @ matrix.T
    if missing.any():
        result[missing @ (np.abs(matrix.T) > 1e-12)] = np.nan
    return result


def propagate_errors(
    errors: np.ndarray,
    gain: np.ndarray,
    shift: np.ndarray,
    covariance: np.ndarray,
    pairs: np.ndarray,
) -> np.ndarray:
    """Give the covariance between chosen pairs of outputs, for each object.

    Parameters
    ----------
    errors : `numpy.ndarray`
        The independent errors of the measured magnitudes, with the bands on the last axis.
    gain : `numpy.ndarray`
        Shape (outputs, bands): how each output answers to each measured magnitude.
    shift : `numpy.ndarray`
        Shape (outputs, parameters): how it answers to each parameter of the calibration.
    covariance : `numpy.ndarray`
        The covariance of those parameters.
    pairs : `numpy.ndarray`
        Shape (2, pairs): the outputs wanted. An output paired with itself gives its variance.
    """
    first, second = pairs
    shared = (shift @ covariance @ shift.T)[first, second]
    return mix(errors**2, gain[first] * gain[second]) + shared
