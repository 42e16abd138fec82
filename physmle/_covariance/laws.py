"""Identities that the covariance operator of any correct model obeys."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from physmle._arrays import Array
from physmle._covariance.operator import Process, Values
from physmle._model.declarations import Parameter

_IDENTITY_ERROR = 1e-9
_LEAST_ORDER = 1.8


@dataclass(frozen=True)
class Law:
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


def laws(process: Process, values: Values, parameters: Mapping[str, Parameter], seed: int) -> Iterator[Law]:
    """Symmetry and positivity, the adjoint and tangent if there are any, and each parameter's derivatives."""
    signal: Any = process.at(values)
    generator = np.random.default_rng(seed)
    block = generator.standard_normal((len(signal.mean), 8))
    image = signal.apply(block)
    gram = block.T @ image
    yield _identity("symmetry of K", np.abs(gram - gram.T).max(), np.abs(gram).max())
    yield _identity("K is not negative", max(-np.linalg.eigvalsh(gram + gram.T)[0], 0), np.abs(gram).max())
    if hasattr(signal, "adjoint"):
        fields = signal.draw_fields([generator])
        pushed, pulled = signal.tangent(fields, 1), signal.adjoint(block)
        forward, backward = (
            block.T @ pushed,
            sum(pulled[each].T @ fields[each] for each in fields if each in pulled),
        )
        yield _identity("adjoint identity", np.abs(forward - backward).max(), np.abs(forward).max())

        def response(step: float) -> Array:
            return signal.respond({variable: step * each for variable, each in fields.items()}, 0)

        yield _taylor("tangent of the solver", response, signal.mean, pushed[:, 0], 1e-3)
    for name, parameter in parameters.items():
        step = 1e-3 * min(abs(values[name]) or 1.0, parameter.upper - parameter.lower)
        step = step if values[name] + step < parameter.upper else -step
        slope, mean_slope = next(iter(signal.derivatives(block, [name]))), signal.mean_derivative(name)
        moved = {each: process.at({**values, name: values[name] + each}) for each in (step, step / 4)}
        products = {each: other.apply(block) for each, other in moved.items()}
        means = {each: other.mean for each, other in moved.items()}
        yield _taylor(f"dK/d{name}", products.__getitem__, image, 0 * image if slope is None else slope, step)
        yield _taylor(f"dmean/d{name}", means.__getitem__, signal.mean, mean_slope, step)


def _identity(name: str, gap: float, size: float) -> Law:
    error = float(gap / size) if size else 0.0
    return Law(name, error, None, error <= _IDENTITY_ERROR)


def _taylor(name: str, function: Callable[[float], Array], value: Array, slope: Array, step: float) -> Law:
    size = float(np.linalg.norm(value) + np.linalg.norm(step * slope)) or 1.0
    large, small = (
        float(np.linalg.norm(function(each) - value - each * slope)) / size for each in (step, step / 4)
    )
    if small <= 1e-11:
        return Law(name, small, None, True)
    order = math.log(max(large, 1e-300) / small, 4)
    return Law(name, small, order, order >= _LEAST_ORDER)
