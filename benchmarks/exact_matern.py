"""The exact Matérn covariance by dense algebra: draws from it, and its maximum-likelihood estimates."""

import numpy as np
import scipy.linalg
import scipy.special
from scipy.spatial.distance import cdist

from physmle._numerics.arrays import Array

NAMES = ("sigma", "length", "noise")
_TABLE = np.linspace(0, np.sqrt(40), 2**16)


def correlation(points: Array, length: float, nu: float, derivative: bool = False) -> Array:
    """(r/l)^ν K_ν(r/l), scaled to one at zero; or its derivative with respect to log l."""
    r = np.maximum(_TABLE**2, 1e-12)
    scale = 2 ** (1 - nu) / scipy.special.gamma(nu)
    table = scale * (
        r ** (nu + 1) * scipy.special.kv(nu - 1, r) if derivative else r**nu * scipy.special.kv(nu, r)
    )
    matrix = np.empty((len(points), len(points)))
    for start in range(0, len(points), 200):
        position = np.minimum(
            np.sqrt(cdist(points[start : start + 200], points) / length) / _TABLE[1], len(table) - 2
        )
        index = position.astype(int)
        matrix[start : start + 200] = table[index] + (position - index) * (table[index + 1] - table[index])
    return matrix


def cholesky(points: Array, values: dict[str, float], nu: float) -> Array:
    covariance = correlation(points, values["length"], nu)
    covariance *= values["sigma"] ** 2
    covariance[np.diag_indices(len(points))] += values["noise"] ** 2
    return scipy.linalg.cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)


def estimates(
    points: Array, y: Array, start: dict[str, float], nu: float, tolerance: float = 0.3
) -> dict[str, float]:
    """With a constant mean, by steps on the average information until one is under `tolerance` errors."""
    values = dict(start)
    for _ in range(20):
        score, information = _derivatives(points, y, values, nu)
        step = np.linalg.solve(information, score)
        step *= min(1, 0.7 / np.abs(step).max())
        values = {
            name: values[name] * float(np.exp(change)) for name, change in zip(NAMES, step, strict=True)
        }
        if step @ information @ step < tolerance**2:
            break
    return values


def _derivatives(points: Array, y: Array, values: dict[str, float], nu: float) -> tuple[Array, Array]:
    """The score and the average information, for the logarithms of the parameters."""
    lower = cholesky(points, values, nu)
    ones = np.ones(len(y))
    solved_y, solved_ones = scipy.linalg.cho_solve((lower, True), np.array([y, ones]).T, check_finite=False).T
    mean = solved_y.sum() / solved_ones.sum()
    weights = solved_y - mean * solved_ones
    nugget = values["noise"] ** 2
    by_length = correlation(points, values["length"], nu, derivative=True)
    by_length *= values["sigma"] ** 2
    products = np.array([2 * (y - mean - nugget * weights), by_length @ weights, 2 * nugget * weights])
    information = products @ scipy.linalg.cho_solve((lower, True), products.T, check_finite=False) / 2
    inverse = scipy.linalg.lapack.dpotri(lower, lower=True, overwrite_c=True)[0]  # its lower triangle
    noise_trace = 2 * nugget * np.trace(inverse)
    traces = np.array([2 * len(y) - noise_trace, 2 * np.vdot(inverse.T, by_length), noise_trace])
    return (products @ weights - traces) / 2, information
