"""Solves a model at the mean of its random fields, and finds the spin-up that a stationary model needs.

A *state* is the solution of a PDE. A *spin-up* is a run of time steps before the model's start, long enough
for the states to forget their initial values.
"""

import math
from dataclasses import replace

import numpy as np

from physmle._covariance.operator import Values
from physmle._fem.linearised.forward_model import ForwardModel
from physmle._fem.pde.sweeps import LinearisedPde
from physmle._fem.symbolic.symbols import States
from physmle._fem.symbolic.timeline import MAX_STEPS, Timeline
from physmle._fem.tracing.graph import Graph
from physmle._messages.errors import NumericalError
from physmle._numerics.arrays import Array

# A spin-up lasts until a disturbance has decayed to this fraction. A covariance errs by about its square.
_FORGOTTEN = 1e-6


class MeanState:
    """The solution of a model at the means of its fields, for one set of parameter values.

    Args:
        forward: The map from the fields to the outputs at the sites.
        values: The values of the parameters.
        with_inputs: Whether the linearised PDEs get their Jacobians with respect to the fields and the
            states of earlier PDEs.
        shifts: If given, the model is solved at the fields' means plus these vectors, as at a posterior mode.

    Attributes:
        fields: The means of the fields, without the shifts.
        states: The fields at which the model was solved, and the PDE states that follow from them.
        pdes: The PDEs, linearised about `states`.
        outputs: The outputs at the sites.
    """

    def __init__(
        self, forward: ForwardModel, values: Values, with_inputs: bool = True, shifts: States | None = None
    ) -> None:
        self.forward = forward
        self._values = dict(values)
        self._graph = forward.graph
        self.restore()
        self.fields = field_means(self._graph)
        self.states, self.pdes = forward.solve(added(self.fields, shifts or {}), with_inputs)
        self.outputs = forward.outputs(self.states)

    def restore(self, along: str | None = None) -> None:
        """Sets the model's UFL constants to this state's parameter values again.

        All `MeanState`s of a model share those constants. `along` names the parameter with respect to which
        derivatives are then taken.
        """
        self._graph.symbols.set(self._values, along)

    def derivative(self, name: str, shift_derivatives: States | None = None) -> tuple[States, Array]:
        """Returns the derivatives of `states` and of `outputs` with respect to the parameter `name`.

        A variable whose derivative is zero may be left out. `shift_derivatives` is None if the shifts do not
        depend on the parameter. Afterwards the model's symbols remain set to differentiate along it.
        """
        self.restore(along=name)
        team = self._graph.domain.team
        mean_derivatives = field_means(self._graph, tangent=True)
        derivatives = {variable: mean for variable, mean in mean_derivatives.items() if team.any(mean)}
        derivatives = added(derivatives, shift_derivatives or {})
        for pde, linearised in zip(self._graph.pdes, self.pdes, strict=True):
            if pde.depends_on(name, derivatives):
                pde.add_state_derivative(linearised, self.states, derivatives, self.forward.timeline)
        return derivatives, self.forward.outputs(self.states, derivatives)


def added(states: States, changes: States) -> States:
    """Returns the sum of `states` and `changes` by variable, and modifies neither.

    A state that is stored for one time step is repeated to match a change that has all steps.
    """
    sums = {
        variable: np.resize(states[variable], len(change)) + change if variable in states else change
        for variable, change in changes.items()
    }
    return states | sums


def field_means(graph: Graph, tangent: bool = False) -> States:
    """Returns the mean of each field, or with `tangent` its derivative along a parameter.

    The parameter is the one last chosen with `Symbols.set`.
    """
    return {variable: mean for field in graph.fields for variable, mean in field.mean(tangent).items()}


def spin_up_steps(graph: Graph, values: Values, timeline: Timeline) -> int:
    """Returns how many steps a model must run before its start in order to be stationary. Collective.

    It is zero unless the model has a stationary start. The number is rounded up, so that nearby parameter
    values share it.
    """
    if not (graph.clock and graph.clock.is_stationary):
        return 0
    graph.symbols.set(values)
    # Two steps, both at the first time, give the steady state and the linearised step that follows it.
    at_start = replace(
        timeline, times=timeline.times[[0, 0]], gaps=timeline.lengths[:1], lengths=timeline.lengths[[0, 0]]
    )
    states = field_means(graph)
    steps = 0
    for pde in graph.pdes:
        linearised = pde.solve(states, at_start, with_inputs=False)
        is_time_dependent = len(pde.equations) > 1
        if is_time_dependent and pde.variable in pde.random:
            experiments = range(linearised.experiment_count)
            steps += max(_steps_to_forget(graph, linearised, experiment) for experiment in experiments)
    # The unit is a power of two, so that rounding up adds at most an eighth.
    rounding_unit = 2 ** max(int(math.log2(steps + 1)) - 3, 0)
    return rounding_unit * math.ceil(steps / rounding_unit)


def _steps_to_forget(graph: Graph, pde: LinearisedPde, experiment: int) -> int:
    """Returns how many time steps a disturbance of a PDE's state takes to decay to `_FORGOTTEN`.

    The disturbance has smooth and rough parts. It is advanced repeatedly with the linearised equation of step
    1, the first after the initial state.

    Raises:
        NumericalError: If it grows, or decays too slowly.
    """
    index_at_step_1 = pde.experiment_count + experiment
    solver = pde.solvers[index_at_step_1]
    couplings = pde.couplings[index_at_step_1]
    # The disturbance at each earlier step that the equation reads, the latest first.
    history = [graph.domain.ownership(pde.variable.space).random_state()] * max(couplings, default=1)
    for step in range(MAX_STEPS):
        size = graph.domain.team.largest(np.abs(history).max())
        if size < _FORGOTTEN:
            return step
        if not size < 1e12:
            break
        load = np.zeros(history[0].shape)
        for lag, coupling in couplings.items():
            load = coupling.times(history[lag - 1], -1, onto=load)
        history = [solver.solve(load), *history[:-1]]
    raise NumericalError(
        f"the model has no stationary state: a disturbance grows, or outlasts {MAX_STEPS:,} steps. Does "
        "it lack a decay or an outflow?"
    )
