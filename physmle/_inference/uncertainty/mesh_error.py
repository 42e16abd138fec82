"""The error that the mesh causes in the estimates, by Richardson's extrapolation.

With cells of size h, an estimate is θ(h) ≈ θ(0) + c hᵖ. The order p is 2 for a smooth output, and 2ν
for a rough field that is observed directly. From the estimates on two meshes,

    θ(0) ≈ θ(h/2) + (θ(h/2) - θ(h)) / (2ᵖ - 1).

A third, coarser mesh gives a second extrapolation, and the two show how much error remains. The
variance that a mesh misses is added to the noise's, so a noise is extrapolated as a variance. Other
parameters are extrapolated in the coordinates of the search.
"""

import contextlib
import math
from dataclasses import dataclass

import numpy as np

from physmle._engines import choice
from physmle._engines.interface import Effort
from physmle._engines.probes.information import unit_directions
from physmle._inference.likelihood.objective import derivatives
from physmle._inference.optimise.fisher_step import (
    LOOSE_TOLERANCE,
    best_step,
    corrected_score,
    logarithmic_mean,
    step_distance,
)
from physmle._inference.optimise.parameter_space import Axis
from physmle._inference.optimise.search import SearchResult
from physmle._inference.optimise.setup import FitSetup
from physmle._inference.problem import Problem
from physmle._mesh import resolution
from physmle._mesh.plan import MeshPlan
from physmle._messages.errors import InputError, NumericalError
from physmle._messages.progress import report
from physmle._numerics.arrays import Array
from physmle._runtime.team import current_team

# On another mesh, a Fisher step from within this many standard errors lands close enough to the maximum.
_NEAR = 4.0
_MOST_STEPS = 8
# The longest step in a coordinate that has a bound.
_TRUST_RADIUS = 0.8
# The share of the last correction that is taken to be wrong, whatever a third mesh shows.
_LEAST_DOUBT = 0.2
# A finer mesh is used in three dimensions, where it has eight times the nodes, only if it is this quick.
_QUICK_SECONDS = 10


@dataclass(frozen=True)
class AdditiveScale:
    """The transform of a parameter in which the mesh's error is taken to be additive.

    For a noise it is the square, which is the variance. For any other parameter it is the optimiser's
    coordinate on `axis`, such as the logarithm of a length.
    """

    axis: Axis
    is_noise: bool

    @property
    def limits(self) -> tuple[float, float]:
        """The lowest and the highest number on this scale that the search may reach."""
        low, high = self.axis.limits()
        return (self.axis.value(low) ** 2, self.axis.value(high) ** 2) if self.is_noise else (low, high)

    def of(self, value: float) -> float:
        """Maps a parameter's value to this scale, within the limits."""
        return float(np.clip(value**2 if self.is_noise else self.axis.coordinate(value), *self.limits))

    def value(self, scaled: float) -> float:
        """Maps a number on this scale, clipped to the limits, back to the parameter's value."""
        scaled = float(np.clip(scaled, *self.limits))
        return math.sqrt(scaled) if self.is_noise else self.axis.value(scaled)

    def derivative(self, value: float) -> float:
        """Returns the derivative of the number on this scale in the parameter, at a value."""
        return 2 * value if self.is_noise else 1 / self.axis.derivative(value)


@dataclass(frozen=True)
class MeshLimit:
    """What one estimate would be on a mesh with no error.

    Attributes:
        scale: The scale on which the other three attributes are given.
        extrapolated: The estimate in the limit of cells of no size.
        uncertainty: About how far the extrapolation may be off.
        error: The standard error, roughly, from the information on the finest mesh.
    """

    scale: AdditiveScale
    extrapolated: float
    uncertainty: float
    error: float


@dataclass(frozen=True)
class MeshStudy:
    """The free parameters' extrapolated estimates, and whether a mesh finer than the fit's was used."""

    limits: dict[str, MeshLimit]
    used_finer_mesh: bool


def study_meshes(setup: FitSetup, search: SearchResult) -> MeshStudy:
    """Estimates the parameters on coarser and finer meshes, and extrapolates to no cell size. Collective.

    Raises:
        InputError: If the meshes cannot be built, or do not fit in memory.
        NumericalError: If the maximum cannot be found on them.
    """
    plan = search.problem.discretised.plan
    assert plan is not None
    ladder = _Ladder(setup, search)
    gain = 2 ** search.problem.discretised.convergence_order(search.maximum.values)
    middle_plan, coarse_plan = resolution.for_extrapolation(plan)
    has_finer = ladder.affords_refining(plan)
    if not has_finer and coarse_plan is None:
        middle_plan = plan
        coarse_plan = resolution.coarser(plan)

    middle = ladder.fitted if middle_plan is plan else ladder.estimates(middle_plan, ladder.fitted)
    from_coarse = None
    if coarse_plan is not None:
        with contextlib.suppress(InputError, NumericalError):  # it may not resolve the field at all
            from_coarse = middle + (middle - ladder.estimates(coarse_plan, middle)) / (gain - 1)

    if has_finer:
        guess = (
            (middle + ladder.fitted) / 2
            if from_coarse is None
            else from_coarse + (middle - from_coarse) / gain
        )
        fine = ladder.estimates(middle_plan.refined(), guess)
        limit = fine + (fine - middle) / (gain - 1)
        uncertainty = _LEAST_DOUBT * abs(limit - fine)
        if from_coarse is not None:  # what is left is of the next order, and so falls twice as fast
            uncertainty = np.hypot(uncertainty, (limit - from_coarse) / (2 * gain - 1))
    elif from_coarse is not None:
        limit = from_coarse
        uncertainty = abs(limit - middle) / 2
    else:
        raise InputError("a finer mesh would be too large, and no coarser one serves")
    limits = {
        scale.axis.name: MeshLimit(
            scale, float(limit[index]), float(uncertainty[index]), float(ladder.errors[index])
        )
        for index, scale in enumerate(ladder.scales)
    }
    return MeshStudy(limits, has_finer)


class _Ladder:
    """Finds a fit's estimates on other meshes, on their additive scales.

    A parameter at the edge of its range stays there, unless it is a noise: a mesh can hide a noise.

    Attributes:
        scales: The scales of the parameters that may change. Arrays have one entry for each.
        fitted: The fit's own estimates.
        errors: The standard errors on the mesh that was last evaluated.
    """

    def __init__(self, setup: FitSetup, search: SearchResult) -> None:
        self._search = search
        self._values = search.maximum.iterate.values
        scales = [AdditiveScale(axis, axis.name in setup.spreads) for axis in search.space.axes]
        self.scales = [
            scale for scale in scales if scale.is_noise or scale.axis.name not in search.maximum.edges
        ]
        self._names = [scale.axis.name for scale in self.scales]
        self._low, self._high = np.reshape([scale.limits for scale in self.scales], (-1, 2)).T
        self.fitted = np.array([scale.of(self._values[scale.axis.name]) for scale in self.scales])
        self.errors = np.full(len(self.scales), np.nan)

    def affords_refining(self, plan: MeshPlan) -> bool:
        """Returns whether halved cells would fit in memory, and in three dimensions also be quick."""
        dimension = plan.focus.shape[1] - plan.spherical
        chosen = self._engine(self._search.problem, node_factor=2**dimension)
        return chosen is not None and (dimension < 3 or chosen.seconds < _QUICK_SECONDS)

    def estimates(self, plan: MeshPlan, guess: Array) -> Array:
        """Returns the maximum-likelihood estimates on the meshes of a plan, from a guess. Collective."""
        problem = self._search.problem.with_meshes(plan)
        chosen = self._engine(problem)
        if chosen is None:
            raise InputError("another mesh would not fit in memory")
        report(f"mesh error: estimating again with cells of {plan.cell_size / (2 if plan.halved else 1):.4g}")
        return chosen.run(lambda engine: self._maximum(problem.with_engine(engine), guess))[0]

    def _engine(self, problem: Problem, node_factor: int = 1) -> choice.EngineChoice | None:
        """Chooses an engine for a problem with `node_factor` times its nodes, or None if none fits."""
        work = problem.workload(self._values, self._names).with_more_nodes(node_factor)
        return choice.choose_for_other_meshes(
            problem.method.engine, work, current_team(), problem.method.max_memory
        )

    def _maximum(self, problem: Problem, guess: Array) -> Array:
        """Returns the point that maximises a problem's likelihood, by Fisher scoring with rough derivatives.

        The likelihood is nearly quadratic on the additive scales. So, unlike in a fit's search, no step is
        checked against the likelihood, and the point after the last step is not evaluated.
        """
        point = np.clip(guess, self._low, self._high)
        is_noise = np.array([scale.is_noise for scale in self.scales])
        is_bounded = np.array([scale.axis.is_bounded for scale in self.scales])
        # Few evaluations can bear a noise that is nearly zero, so a guess does not go there.
        point = np.where(is_noise, np.maximum(point, self.fitted / 16), point)
        radius = np.where(is_bounded & ~is_noise, _TRUST_RADIUS, np.inf)
        for _ in range(_MOST_STEPS):
            score, curvature = self._derivatives(problem, point)
            low = np.maximum(self._low - point, -radius)
            step = best_step(score, curvature, low, np.minimum(self._high - point, radius))
            distance = step_distance(step, curvature)
            is_cut_short = (np.abs(step) > 0.99 * radius).any() and distance > 1
            if distance < _NEAR and not is_cut_short:
                return point + step
            point = np.where(is_noise, np.maximum(point + step, point / 16), point + step)
        raise NumericalError("the maximum was not found on another mesh")

    def _derivatives(self, problem: Problem, point: Array) -> tuple[Array, Array]:
        """Returns the score and the curvature at a point, on the additive scales, and updates `errors`."""
        values = self._values | {
            scale.axis.name: scale.value(scaled) for scale, scaled in zip(self.scales, point, strict=True)
        }
        tolerance = max(problem.method.tol, LOOSE_TOLERANCE)
        rough = derivatives(problem.likelihood.at(values, tolerance, self._names, rough=True), Effort.ROUGH)
        score = rough.score
        if rough.is_probed:  # the fit used the same probes, and knows their error
            correction = [self._search.maximum.score_correction.get(name, 0.0) for name in self._names]
            score = corrected_score(score, rough.fisher, np.array(correction))
        jacobian = np.array([1 / scale.derivative(values[scale.axis.name]) for scale in self.scales])
        curvature = logarithmic_mean(rough.fisher, rough.average) * np.outer(jacobian, jacobian)
        directions = unit_directions(curvature)
        self.errors = np.linalg.norm(directions, axis=1)
        return score * jacobian, curvature
