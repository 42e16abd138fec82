"""The search for the maximum of the likelihood, over changes of mesh and of engine."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

from physmle._covariance.operator import Values
from physmle._engines.choice import EngineChoice, fits_in_memory
from physmle._inference.optimise.anisotropy import canonical_anisotropy
from physmle._inference.optimise.bfgs import Bfgs
from physmle._inference.optimise.fisher_scoring import INTERRUPTED, FisherScoring, Maximum
from physmle._inference.optimise.maximum_check import MaximumCheck
from physmle._inference.optimise.parameter_space import ParameterSpace
from physmle._inference.optimise.setup import FitSetup
from physmle._inference.problem import Problem
from physmle._mesh.plan import MeshPlan
from physmle._messages.errors import NumericalError, argument
from physmle._messages.notices import Code, Notice
from physmle._messages.progress import report
from physmle._runtime.team import current_team

OPTIMIZERS: dict[str, type[FisherScoring | Bfgs]] = {"scoring": FisherScoring, "bfgs": Bfgs}
# After so many starts of the optimiser the meshes only grow, so that the rebuilding ends.
_FREE_REMESHINGS = 2
# How often a search may go on from a higher point than the one where it had converged.
_MOST_ESCAPES = 10


@dataclass(frozen=True)
class Step:
    """One step of a fit, as `callback` gets it.

    Attributes:
        number: It is 0 for the starting point.
        values: The values of all parameters, by name.
        loglik: The log-likelihood there.
        distance: About how far the maximum still is, in standard errors.
        seconds: The time since the search began.
    """

    number: int
    values: dict[str, float]
    loglik: float
    distance: float
    seconds: float


@dataclass
class SearchState:
    """All that a search needs in order to go on. A checkpoint holds it.

    Attributes:
        values: The values of all parameters.
        steps: How many steps led there.
        is_rough: The maximum is still far, so loose tolerances will do.
    """

    values: dict[str, float]
    steps: int = 0
    is_rough: bool = True


@dataclass(frozen=True)
class SearchResult:
    """Where a search ended.

    Attributes:
        problem: The problem with the meshes and the engine that were used last.
        space: The free parameters, with their limits on those meshes.
        maximum: The last point. Its `failure` says why, if it is not the maximum.
        notices: Warnings about the meshes.
    """

    problem: Problem
    space: ParameterSpace
    maximum: Maximum
    notices: tuple[Notice, ...] = ()


class Search:
    """Runs the optimiser, and starts it again whenever the values that it reaches call for other meshes.

    It also starts again from any higher point that a `MaximumCheck` of its end finds.

    Args:
        setup: The problem and its parameters.
        optimizer: A key of `OPTIMIZERS`.
        max_steps: The most steps to take, beyond those of `resumed`.
        on_step: A function that is called at each new point. Raising KeyboardInterrupt ends the search.
        resumed: The state of an earlier search, to go on from.
        near_enough: The search ends within so many standard errors of the maximum, with no accurate
            derivatives. By default it goes all the way.
        checks_maximum: Whether to look for a higher point at the end. A search that starts from a checked
            maximum of nearly the same likelihood need not.
    """

    def __init__(
        self,
        setup: FitSetup,
        optimizer: str,
        max_steps: int,
        on_step: Callable[[Step], None] | None = None,
        resumed: SearchState | None = None,
        near_enough: float = 0.0,
        checks_maximum: bool = True,
    ) -> None:
        self._setup = setup
        self._optimizer = OPTIMIZERS[optimizer]
        self._on_step = on_step
        self._near_enough = near_enough
        self._checks_maximum = checks_maximum
        self._escapes = 0
        self._stepwise: set[str] = set()  # the parameters that only a direct search moves
        self._began = time.perf_counter()
        self._state = resumed or SearchState(_inside_bounds(setup))
        self._last_step = self._state.steps + max_steps
        self._problem = setup.problem
        self._starts = 0
        self._lacks_memory = False
        self._last_result: SearchResult | None = None
        if resumed:
            report(f"resuming from step {resumed.steps}")
            if plan := self._better_meshes(resumed.values):
                self._problem = self._problem.with_meshes(plan)

    def run(self) -> tuple[SearchResult, EngineChoice]:
        """Maximises the likelihood. Returns the result, and the engine that gave it. Collective."""
        try:
            return self._setup.engine.run(self._run_with_engine, self._shortfall)
        except NumericalError as error:
            values = _values_text(self._state.values, self._setup.parameters.free_names)
            raise NumericalError(f"the model cannot be evaluated at {values}: {error}") from None

    def _run_with_engine(self, engine: str) -> SearchResult:
        """Searches with one engine, and starts again until the meshes and the values need no change."""
        self._problem = self._problem.with_engine(engine)
        while True:
            try:
                result = self._last_result = self._optimise()
                if self._prepare_restart(result):
                    continue
                checked = self._checked(result)
            except KeyboardInterrupt:  # outside the optimiser, or before it had a point of its own
                if self._last_result is None:
                    raise
                return replace(
                    self._last_result, maximum=replace(self._last_result.maximum, failure=INTERRUPTED)
                )
            if checked is not None:
                text = (
                    "the lengths call for a finer or wider mesh than fits in memory; see "
                    f"{argument('max_memory')}"
                )
                return replace(checked, notices=(Notice(Code.MESH, text),)) if self._lacks_memory else checked

    def _checked(self, result: SearchResult) -> SearchResult | None:
        """Returns the result if it stands. Otherwise sets the state to a higher point, and returns None."""
        failure = result.maximum.failure
        if failure == INTERRUPTED or not self._checks_maximum:
            return result
        iterate = result.maximum.iterate
        if failure and (result.maximum.steps >= self._last_step or iterate.error > result.problem.method.tol):
            return result
        switches = result.problem.discretised.parameters_in_conditions & set(result.space.names)
        if failure and switches - self._stepwise:
            self._stepwise |= switches  # their derivatives may be what led the steps astray
            return None
        if iterate.derivatives is None:
            return result
        check = MaximumCheck(self._setup, result.problem, result.space, result.maximum)
        higher = check.higher_point(switches, tries_other_starts=self._escapes < 2)
        if higher is None:
            stepwise = tuple(
                name for name in result.space.names if name in {*check.stepwise, *self._stepwise}
            )
            return replace(result, maximum=replace(result.maximum, stepwise=stepwise))
        if self._escapes == _MOST_ESCAPES:
            failure = "other values keep giving a higher likelihood, so this is only a local maximum"
            return replace(result, maximum=replace(result.maximum, failure=failure))
        report(f"the likelihood is higher at {_values_text(higher, result.space.names)}")
        self._escapes += 1
        self._starts = 0
        self._state.values = higher
        self._state.is_rough = True
        return None

    def _optimise(self) -> SearchResult:
        """Runs the optimiser once from the present state, and updates that state."""
        state = self._state
        problem = self._problem
        space = self._setup.space(problem, state.values)
        self._starts += 1
        optimizer = self._optimizer(
            problem.likelihood,
            space.pinning(self._stepwise, state.values),
            state.values,
            problem.method.tol,
            state.is_rough,
        )
        steps_left = self._last_step - state.steps
        # The first look at the lengths comes before any costly step.
        is_first = self._starts == 1
        maximum = optimizer.run(steps_left, self._report, self._near_enough, pause_when_near=is_first)
        if is_first and maximum.failure != INTERRUPTED and not self._better_meshes(maximum.values):
            maximum = optimizer.run(steps_left, self._report, self._near_enough)
        state.values = maximum.values
        state.steps += maximum.steps
        state.is_rough = optimizer.rough
        return SearchResult(problem, space, replace(maximum, steps=state.steps))

    def _prepare_restart(self, result: SearchResult) -> bool:
        """Returns whether to run the optimiser again, and sets the meshes and the values to start from.

        It runs again if the estimated lengths need other meshes, or if an anisotropy has been rewritten in
        its canonical form.
        """
        state = self._state
        failure = result.maximum.failure
        if failure and not state.is_rough:
            return False
        old_plan = self._problem.discretised.plan
        new_plan = self._better_meshes(state.values)
        if new_plan:
            self._problem = self._problem.with_meshes(new_plan)
        if not failure:
            canonical = canonical_anisotropy(
                state.values, result.problem.discretised.model, result.space.axes
            )
            if canonical != state.values:
                state.values = canonical
                return True
        if old_plan is None or new_plan is None:
            return False
        if (old_plan.cell_size, old_plan.rising) == (new_plan.cell_size, new_plan.rising):
            state.is_rough = False  # a wider margin hardly shifts the maximum
        report(f"new mesh: cells of {new_plan.cell_size:.4g}, margin {new_plan.margin:.4g}")
        return True

    def _better_meshes(self, values: Values) -> MeshPlan | None:
        """Returns the meshes that suit some values, or None to keep the present ones.

        At first they are the meshes that `evaluate` would build. After a few restarts they only grow. If they
        would not fit in memory, it returns None and sets `_lacks_memory`.
        """
        present = self._problem.discretised.plan
        if self._setup.meshes is None or present is None:
            return None
        self._lacks_memory = False
        plan = self._setup.meshes.plan(values, at_least=present if self._starts > _FREE_REMESHINGS else None)
        if plan.sizes == present.sizes:
            return None
        self._lacks_memory = not self._fits_in_memory(plan, present, values)
        return None if self._lacks_memory else plan

    def _fits_in_memory(self, plan: MeshPlan, present: MeshPlan, values: Values) -> bool:
        """Returns whether the meshes of `plan` would fit in memory, without building them.

        The cost on the `present` meshes is scaled by the ratio of the numbers of nodes.
        """
        growth = plan.node_count() / present.node_count()
        work = self._problem.workload(values, self._setup.parameters.free_names).with_more_nodes(growth)
        return growth <= 1 or fits_in_memory(
            self._problem.method.engine, work, current_team(), self._problem.method.max_memory
        )

    def _shortfall(self, result: SearchResult) -> str | None:
        """Returns why the fallback engine should search again, or None if the result stands."""
        maximum = result.maximum
        if maximum.failure == INTERRUPTED or maximum.distance < self._near_enough:
            return None
        method = result.problem.method
        if not maximum.iterate.error <= method.tol:
            return method.engine_kind.inaccuracy
        if maximum.failure is not None and maximum.steps < self._last_step:
            return f"the search stopped short with the {method.engine} engine: {maximum.failure}"
        return None

    def _report(self, maximum: Maximum) -> None:
        """Passes a new point to `on_step`, and reports it as a line of progress."""
        step = Step(
            number=self._state.steps + maximum.steps,
            values=dict(maximum.iterate.values),
            loglik=maximum.iterate.loglik + self._problem.loglik_offset,
            distance=maximum.distance,
            seconds=time.perf_counter() - self._began,
        )
        if self._on_step:
            self._on_step(step)
        report(
            f"step {step.number:3d}  loglik {step.loglik:.3f}  to go {step.distance:7.3g} se  "
            f"{_values_text(step.values, self._setup.parameters.free_names)}  ({step.seconds:.1f} s)"
        )


def _inside_bounds(setup: FitSetup) -> dict[str, float]:
    """Returns the starting values, with any on a bound moved off it, as its coordinate would be infinite."""
    values = dict(setup.parameters.values)
    for axis in setup.space().axes:
        if not axis.lower < values[axis.name] < axis.upper:
            towards_bound = 3 if values[axis.name] > axis.lower else -3
            values[axis.name] = axis.value(axis.coordinate(axis.typical) + towards_bound)
    return values


def _values_text(values: Values, names: list[str]) -> str:
    """Returns the named values as text for a message."""
    return ", ".join(f"{name} {values[name]:.4g}" for name in names) or "the given values"
