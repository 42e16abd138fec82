"""Transforms of the measured values, such as the logarithm, and their inverses."""

import numpy as np

from physmle._messages.errors import InputError, argument, listing
from physmle._numerics.arrays import Array

TRANSFORMS = ("none", "log", "sqrt")


def transformed(values: Array, transform: str, rows: Array) -> Array:
    """Returns a transformed copy of a table of values, and refuses values outside the transform's domain.

    `values` has shape (m, k), and `rows` holds the user's numbers of the m rows, for the error message.
    """
    if transform == "none":
        return values.copy()
    is_invalid = (values <= 0 if transform == "log" else values < 0).any(axis=1)
    if is_invalid.any():
        valid = "positive" if transform == "log" else "zero or more"
        raise InputError(
            f"row {listing(rows[is_invalid])}: "
            f"{argument('transform', transform)} needs values that are {valid}"
        )
    return np.log(values) if transform == "log" else np.sqrt(values)


def back_transformed(values: Array, transform: str) -> Array:
    """Applies the inverse of a transform, which gives values on the scale of the measurements."""
    if transform == "none":
        return values
    return np.exp(values) if transform == "log" else values**2


def back_transformed_moments(mean: Array, variance: Array, transform: str) -> tuple[Array, Array]:
    """Returns the mean and variance of a value whose transform is normal with the given moments."""
    if transform == "log":
        lognormal_mean = np.exp(mean + variance / 2)
        return lognormal_mean, lognormal_mean**2 * np.expm1(variance)
    if transform == "sqrt":
        return mean**2 + variance, 4 * mean**2 * variance + 2 * variance**2
    return mean, variance


def transformed_deviation(deviation: Array, values: Array, transform: str) -> Array:
    """Converts standard deviations of some values to those of their transform, by the delta method."""
    if transform == "log":
        return deviation / values
    if transform == "sqrt":  # the slope is infinite at zero, but the root changes by no more than √deviation
        return deviation / np.sqrt(np.maximum(4 * values, deviation) + 1e-300)
    return deviation
