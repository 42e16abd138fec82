"""The symmetric square root of a dense covariance matrix."""

import numpy as np

from physmle._numerics.arrays import Array


def symmetric_root(covariance: Array) -> Array:
    """Returns the symmetric matrix R with R R = `covariance`, which may be singular.

    Negative eigenvalues, which rounding can cause, count as zero.
    """
    variances, axes = np.linalg.eigh(covariance)
    return (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T
