"""A nonlinear model that is linearised at other fields than their means, such as their posterior mode."""

import numpy as np

from physmle._covariance.operator import Values
from physmle._fem.linearised.forward_model import ForwardModel
from physmle._fem.linearised.linearisation import Linearisation
from physmle._fem.pde.sweeps import summed
from physmle._fem.symbolic.symbols import States
from physmle._numerics.arrays import Array


class ShiftedLinearisation(Linearisation):
    """A nonlinear model f, linearised at its fields' means plus `shifts`. It implements `ShiftedSignal`.

    Shifts and loads are vectors that join the unknowns of all fields. With the tangent model L, `outputs` is
    f at the shifted fields and `mean` is f - L shifts. `mean_derivative` is the derivative of f.
    """

    def __init__(self, forward: ForwardModel, values: Values, shifts: Array | None) -> None:
        variables = dict.fromkeys(variable for field in forward.graph.fields for variable in field.variables)
        self._lengths = {variable: variable.length(forward.timeline) for variable in variables}
        size = sum(self._lengths.values())
        self.shifts = shifts if shifts is not None and len(shifts) == size else np.zeros(size)
        super().__init__(forward, values, self._by_variable(self.shifts))
        self.outputs = self.mean
        self.mean = self.outputs - self.response(self.shifts)

    def loads(self, weights: Array) -> Array:
        """Returns the loads Lᵀ w, for a vector w of weights at the sites."""
        return self._joined(self.adjoint(weights[:, None]))

    def response(self, shifts: Array) -> Array:
        """Returns L times a vector of shifts."""
        return self.tangent(self._by_variable(shifts[:, None]), 1)[:, 0]

    def field_covariance(self, loads: Array, along: str | None = None) -> Array:
        """Multiplies loads by the fields' covariance, or by its derivative for the parameter `along`."""
        if along is not None:
            self._mean_state.restore(along)
        parts = []
        for covariance in self._fields:
            solves = covariance.solves(self._by_variable(loads[:, None].copy()))
            if along is None:
                parts.append(covariance.product(solves))
            else:
                parts += covariance.product_derivatives(solves, covariance.field.parameters(tangent=True))
        return self._joined(summed(parts))

    def set_mode_derivative(self, parameter: str, derivative: Array | None) -> None:
        """Sets the derivative of the shifts for use in later derivatives for this parameter. None is zero."""
        self._movements[parameter] = {} if derivative is None else self._by_variable(derivative)
        self._known_derivatives.pop(parameter, None)

    def load_derivative(self, weights: Array, along: str) -> Array:
        """Returns the derivative of Lᵀ w with respect to the parameter `along`, for fixed weights w."""
        block = weights[:, None]
        return self._joined(self._adjoint_derivative(block, self.adjoint(block), self._derivative(along)))

    def loads_from(self, other: "ShiftedLinearisation", loads: Array) -> Array:
        """Moves loads from the time steps of `other` to those of this model. Further steps get zeros."""
        times = self._timeline.times
        steps = np.searchsorted((times[1:] + times[:-1]) / 2, other._timeline.times)
        placed = {}
        for variable, variable_loads in other._by_variable(loads).items():
            by_step = np.zeros((variable.steps(self._timeline), variable.size))
            by_step[steps if variable.has_steps else 0] = variable_loads.reshape(-1, variable.size)
            placed[variable] = by_step
        return self._joined(placed)

    def _state_changes(self, departures: States) -> States:
        """Returns the linearised changes of the states, for departures of the fields from their means."""
        return super()._state_changes(summed([departures, self._by_variable(-self.shifts[:, None])]))

    def _by_variable(self, vector: Array) -> States:
        """Splits a vector or block over all fields' unknowns into a view for each variable."""
        parts = np.split(vector, np.cumsum(list(self._lengths.values()))[:-1])
        return dict(zip(self._lengths, parts, strict=True))

    def _joined(self, states: States) -> Array:
        """Joins the variables' arrays into one vector over all fields, with zeros for a missing variable."""
        parts = [
            states[variable].ravel() if variable in states else np.zeros(size)
            for variable, size in self._lengths.items()
        ]
        return np.concatenate(parts)
