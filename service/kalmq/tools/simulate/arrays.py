"""Small operations on stacks of vectors and matrices."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]


def square_root(covariance: Array) -> Array:
    """L with L Lᵀ = covariance, which may be singular and may mix very different scales."""
    scale = np.sqrt(np.abs(np.diagonal(covariance, axis1=-2, axis2=-1)))
    divisor = np.where(scale > 0, scale, 1.0)
    correlation = covariance / divisor[..., :, None] / divisor[..., None, :]
    values, vectors = np.linalg.eigh(np.nan_to_num(correlation))
    root: Array = (vectors * np.sqrt(np.where(values > 1e-13, values, 0))[..., None, :]) @ vectors.mT
    return scale[..., :, None] * root


def times(matrix: Array, vector: Array) -> Array:
    """Each matrix times its own vector."""
    product: Array = np.einsum("...ij,...j->...i", matrix, vector)
    return product


def wrap(values: Array, periods: ArrayLike) -> Array:
    """Each into half its period about zero, unless that period is 0."""
    periods = np.asarray(periods, float)
    turns = np.round(values / np.where(periods > 0, periods, 1.0))
    return np.where(periods > 0, values - periods * turns, values)
