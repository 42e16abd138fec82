"""A problem with its parameters and its engine: all that `fit` and `evaluate` start from."""

from dataclasses import dataclass, replace
from pathlib import Path

from physmle._covariance.discretised import MeshChooser
from physmle._covariance.operator import Values
from physmle._engines.choice import EngineChoice
from physmle._inference.optimise.anisotropy import mirrored_ratio_axis
from physmle._inference.optimise.parameter_space import Axis, ParameterSpace
from physmle._inference.problem import Problem
from physmle._messages.notices import Notice
from physmle._model.base import options_of
from physmle._model.parameter_values import ParameterValues

# The search stops at a noise this far under the data's spread, and a length this far over their extent.
_LEAST_NOISE = 1e-4
_MOST_LENGTH = 10


@dataclass(frozen=True)
class FitSetup:
    """A problem that is ready to be evaluated or fitted.

    Attributes:
        problem: The problem, on the meshes that suit the starting values.
        engine: The engine that was chosen for it, with any fallback.
        parameters: The starting values, and which are free.
        meshes: The chooser of meshes for other values, or None for a black box.
        spreads: The data's spread, for each noise parameter in use. It is zero if they do not vary.
        notices: The warnings so far.
        inputs: The files that were read, which must not be overwritten.
    """

    problem: Problem
    engine: EngineChoice
    parameters: ParameterValues
    meshes: MeshChooser | None
    spreads: dict[str, float]
    notices: list[Notice]
    inputs: list[Path]

    def space(self, problem: Problem | None = None, values: Values | None = None) -> ParameterSpace:
        """Returns the space of the free parameters, limited to what `problem` can resolve if one is given.

        Its other limits include `values`, which by default are the starting values.
        """
        values = values or self.parameters.values
        axes = [Axis.of(free) for free in self.parameters.free]
        if problem is not None:
            axes = [self._limited(axis, problem) for axis in axes]
        return ParameterSpace([axis.reaching(values[axis.name]) for axis in axes], self.parameters.values)

    def _limited(self, axis: Axis, problem: Problem) -> Axis:
        """Returns an axis with the search's limits for an anisotropy ratio, a noise or a field's length."""
        if mirrored := mirrored_ratio_axis(axis, problem.discretised.model, self.parameters):
            return mirrored
        if not axis.is_bounded:
            return axis
        if axis.name in self.spreads:
            return replace(axis, least=_LEAST_NOISE * self.spreads[axis.name])
        plan = problem.discretised.plan
        fields = problem.discretised.field_lengths(self.parameters.values)
        if plan and any(field.parameter == axis.name for field in fields):
            # A lumped field is a model in its own right on a coarse mesh, as sdmTMB's users fit it.
            is_lumped = options_of(problem.discretised.model).get("lumped_mass")
            least = plan.cell_size / (40 if is_lumped else 4)
            return replace(axis, least=least, most=_MOST_LENGTH * problem.extent)
        return axis
