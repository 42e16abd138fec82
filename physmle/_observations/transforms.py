"""The functions of the measured values that can be modelled in their place."""

import numpy as np

from physmle._arrays import Array
from physmle._errors import InputError, argument, listing

TRANSFORMS = ("none", "log", "sqrt")


def transformed(values: Array, transform: str, rows: Array) -> Array:
    """A transformed copy of a table of values. `rows` has the numbers of its rows, for messages."""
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
    if transform == "none":
        return values
    return np.exp(values) if transform == "log" else values**2


def back_transformed_moments(mean: Array, variance: Array, transform: str) -> tuple[Array, Array]:
    """The mean and variance of a value whose transform is normal with this mean and variance."""
    if transform == "log":
        lognormal_mean = np.exp(mean + variance / 2)
        return lognormal_mean, lognormal_mean**2 * np.expm1(variance)
    if transform == "sqrt":
        return mean**2 + variance, 4 * mean**2 * variance + 2 * variance**2
    return mean, variance


def transformed_deviation(deviation: Array, values: Array, transform: str) -> Array:
    """A standard deviation of the values, carried to their transform by its slope (the delta method)."""
    if transform == "log":
        return deviation / values
    if transform == "sqrt":  # the slope is infinite at zero, but the root changes by no more than √deviation
        return deviation / np.sqrt(np.maximum(4 * values, deviation) + 1e-300)
    return deviation
