"""The values and weights with which a prediction integrates over a fit's parameters."""

import math
from dataclasses import replace

import numpy as np

from physmle._engines.choice import EngineChoice, choose_for_prediction
from physmle._inference.optimise.parameter_space import ParameterSpace
from physmle._inference.optimise.setup import FitSetup
from physmle._inference.optimise.starting_values import data_scales
from physmle._inference.problem import Problem
from physmle._inference.uncertainty.parameter_posterior import ParameterDesign, ParameterPosterior
from physmle._messages.errors import NumericalError, argument
from physmle._messages.notices import Code, Notice
from physmle._messages.progress import report
from physmle._model.parameter_values import ParameterRequest, settle_parameters
from physmle._results.state import FitResult
from physmle._runtime.team import current_team
from physmle._workflow.reviving import cached_parameter_design, keep_parameter_design

# A smaller scale favours a rough field over a smooth one with noise, which is the cautious reading of few
# data. With a share of 1, 95% intervals at points held 93% of a Matérn field that was measured at 40 sites.
_ROUGH_SHARE = 0.25
# An estimate with a larger standard error, relative to itself, says nothing of the parameter's size.
_LARGEST_RELATIVE_ERROR = 1.5


def parameter_design(fit: FitResult, problem: Problem) -> ParameterDesign:
    """Returns a few weighted values of a fit's parameters, which stand for their posterior. Collective.

    The team caches the design with the fit that it used last.

    Args:
        fit: A result of `fit` or `evaluate`.
        problem: Its problem, solved as the team is grouped at present.

    Raises:
        NumericalError: If the restricted likelihood cannot be evaluated at the fit's own values.
    """
    state = fit._state
    if not fit.free:
        return ParameterDesign([dict(state.values)], np.ones(1), [])
    if design := cached_parameter_design(state):
        return design
    report("integrating over the parameters")
    if state.meshes is not None and problem.discretised.plan is not state.meshes:
        problem = problem.with_meshes(state.meshes)  # or the design would depend on the first map's extent
    work = problem.workload(state.values, fit.free)
    engines = choose_for_prediction(
        state.method.engine, None, work, 0, current_team(), problem.method.max_memory
    )
    space, scales = _space_and_scales(fit, problem, engines)

    def design_with(engine: str) -> ParameterDesign:
        method = replace(
            problem.method, engine=engine, reml=True, priors=(), rank=None, fisher="probes", tol=1.0
        )
        restricted = Problem(problem.discretised, problem.observations, method, process=problem.process)
        return ParameterPosterior(restricted.likelihood, space, state.method.priors, scales).design(
            state.values
        )

    try:
        design = engines.run(design_with)[0]
    except NumericalError as error:
        raise NumericalError(
            f"the parameters cannot be integrated over: {error}. To hold them at the fit's values, use "
            f"{argument('parameter_uncertainty', False)}"
        ) from None
    if not state.bounds:
        text = (
            "this fit was first saved in a format that holds no bounds, so the integral over the parameters "
            f"keeps only to the model's own. If you gave {argument('bounds')}, fit it again, or use "
            f"{argument('parameter_uncertainty', False)}"
        )
        design = replace(design, notices=[*design.notices, Notice(Code.APPROXIMATION, text)])
    keep_parameter_design(state, design)
    return design


def _space_and_scales(
    fit: FitResult, problem: Problem, engines: EngineChoice
) -> tuple[ParameterSpace, dict[str, float]]:
    """Returns the free parameters with their bounds and limits, and the scale of each one's weak prior.

    That scale is the data's spread for a noise. For another parameter it is the fit's value, so that it
    follows the units, unless that value says nothing of the parameter's size: then it is the model's default.
    A noise and a length get a share of that.
    """
    values = fit._state.values
    plan = problem.discretised.plan
    spacing = plan.cell_size if plan else problem.extent / math.sqrt(len(problem.observations))
    held = {name: value for name, value in values.items() if name not in fit.free}
    bounds = {name: (lower, upper) for name, (lower, upper) in fit._state.bounds.items()}
    request = ParameterRequest({}, held, fit.free, bounds)
    with current_team().together():
        scales_for, spreads = data_scales(problem.observations, spacing)
        parameters = settle_parameters(problem.discretised.model, request, scales_for)
    setup = FitSetup(problem, engines, replace(parameters, values=dict(values)), None, spreads, [], [])
    space = setup.space(problem)

    lengths = {"length", *(field.parameter for field in problem.discretised.field_lengths(values))}
    scales = {}
    for axis in space.axes:
        estimate = fit.parameters[axis.name]
        size = abs(values[axis.name])
        is_determined = estimate.stderr is not None and estimate.stderr < _LARGEST_RELATIVE_ERROR * size
        scales[axis.name] = spreads.get(axis.name) or (size if is_determined else abs(axis.typical) or 1.0)
        if axis.name in spreads or axis.name in lengths:
            scales[axis.name] *= _ROUGH_SHARE
    return space, scales
