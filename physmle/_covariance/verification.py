"""Identities that the covariance operator of any correct model obeys."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from physmle._covariance.operator import LinearisedSignal, Process, Values
from physmle._model.declarations import Parameter
from physmle._numerics.arrays import Array

_IDENTITY_ERROR = 1e-9
_LEAST_ORDER = 1.8


@dataclass(frozen=True)
class Check:
    """One row of `check`.

    Attributes:
        name: What was tested.
        error: The relative gap in an identity, or the smaller remainder of a Taylor test.
        order: How fast that remainder falls: 2 for a right derivative, 1 for a wrong one. None for
            an identity, and for a remainder at rounding level.
        passed: The verdict.
    """

    name: str
    error: float
    order: float | None
    passed: bool


def verify(
    process: Process, values: Values, parameters: Mapping[str, Parameter], seed: int
) -> Iterator[Check]:
    """Yields the checks of a model's covariance operator at some parameter values.

    They test that K is symmetric and positive semidefinite, that any adjoint and tangent models are right,
    and that the derivatives of K and of the mean are right for each parameter.
    """
    signal = process.at(values)
    generator = np.random.default_rng(seed)
    block = generator.standard_normal((len(signal.mean), 8))
    image = signal.apply(block)
    gram = block.T @ image
    yield _identity("symmetry of K", np.abs(gram - gram.T).max(), np.abs(gram).max())
    yield _identity("K is not negative", max(-np.linalg.eigvalsh(gram + gram.T)[0], 0), np.abs(gram).max())
    if isinstance(signal, LinearisedSignal):
        yield from _linearisation_checks(signal, block, generator)
    for name, parameter in parameters.items():
        step = 1e-3 * min(abs(values[name]) or 1.0, parameter.upper - parameter.lower)
        step = step if values[name] + step < parameter.upper else -step
        derivative = next(iter(signal.derivatives(block, [name])))
        mean_derivative = signal.mean_derivative(name)
        nearby = {size: process.at({**values, name: values[name] + size}) for size in (step, step / 4)}
        products = {size: nearby_signal.apply(block) for size, nearby_signal in nearby.items()}
        means = {size: nearby_signal.mean for size, nearby_signal in nearby.items()}
        yield _taylor(
            f"dK/d{name}", products.__getitem__, image, 0 * image if derivative is None else derivative, step
        )
        yield _taylor(f"dmean/d{name}", means.__getitem__, signal.mean, mean_derivative, step)


def _linearisation_checks(
    signal: LinearisedSignal, block: Array, generator: np.random.Generator
) -> Iterator[Check]:
    """Yields two checks of the tangent model L: that Xᵀ (L z) = (Lᵀ X)ᵀ z, and that L is the derivative."""
    fields = signal.draw_fields([generator])
    tangent = signal.tangent(fields, 1)
    adjoint = signal.adjoint(block)
    forward = block.T @ tangent
    backward = sum(adjoint[field].T @ fields[field] for field in fields if field in adjoint)
    yield _identity("adjoint identity", np.abs(forward - backward).max(), np.abs(forward).max())

    def outputs(step: float) -> Array:
        return signal.nonlinear_outputs({field: step * draw for field, draw in fields.items()}, 0)

    yield _taylor("tangent of the solver", outputs, signal.mean, tangent[:, 0], 1e-3)


def _identity(name: str, gap: float, size: float) -> Check:
    """Returns the check of an identity whose two sides differ by `gap`, relative to their `size`."""
    error = float(gap / size) if size else 0.0
    return Check(name, error, None, error <= _IDENTITY_ERROR)


def _taylor(
    name: str, function: Callable[[float], Array], value: Array, derivative: Array, step: float
) -> Check:
    """Runs a Taylor test, which passes if f(h) - f(0) - h f'(0) falls as h² or is at rounding level.

    `function` is f, `value` is f(0) and `derivative` is the f'(0) under test. h is `step` and `step / 4`.
    """
    size = float(np.linalg.norm(value) + np.linalg.norm(step * derivative)) or 1.0
    large, small = (
        float(np.linalg.norm(function(part) - value - part * derivative)) / size for part in (step, step / 4)
    )
    if small <= 1e-11:
        return Check(name, small, None, True)
    order = math.log(max(large, 1e-300) / small, 4)
    return Check(name, small, order, order >= _LEAST_ORDER)
