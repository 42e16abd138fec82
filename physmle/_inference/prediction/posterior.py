"""The posterior: everything that is known of a model's outputs, given the data and the parameters.

Maps, forecasts, residuals, cross-validation, plots and the check of a Laplace approximation all ask it, so
they cannot disagree. Its results are on the model's scale, and a `Predictive` takes them to the data's.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse

from physmle._covariance.operator import Values
from physmle._covariance.state_space import StateSpaceSignal
from physmle._engines.choice import EngineChoice
from physmle._inference.likelihood.gaussian import Evaluation
from physmle._inference.likelihood.laplace.importance import LaplaceCheck
from physmle._inference.likelihood.leave_one_out import leave_one_out
from physmle._inference.prediction.conditioning import (
    NONLINEAR_SAMPLES,
    SOLVED_SAMPLES,
    ConditionedTargets,
    DrawBlock,
)
from physmle._inference.prediction.predictive import NormalPredictive, PointPredictive
from physmle._inference.prediction.solved_draws import DrawTally
from physmle._inference.prediction.targets import (
    Moments,
    Sampling,
    Targets,
    needs_solved_draws,
    sampled_outputs,
)
from physmle._inference.prediction.within_cells import variance_within_cells
from physmle._inference.problem import Problem
from physmle._messages.notices import Notice
from physmle._messages.progress import with_bar
from physmle._numerics.arrays import Array, SparseMatrix

Result = TypeVar("Result")

# Nothing is predicted to a looser tolerance than this.
_LOOSEST_TOLERANCE = 0.01
_PLACES_AT_ONCE = 200


@dataclass(frozen=True)
class LeftOut:
    """The prediction of each observation from all the others.

    Attributes:
        members: The indices of the observations that can be predicted. One that alone decides a coefficient
            cannot.
        predictive: The distribution of those, with their noise.
    """

    members: Array
    predictive: PointPredictive


class Posterior:
    """The posterior for Gaussian data. Every rank must call each method.

    It factors the covariance when that is first needed, and keeps the factor.

    Attributes:
        problem: The model and its data. Its meshes must reach all targets.
        values: The parameters.
        engines: The engine, and its fallback.
        free: The names of the parameters that were estimated from these data.
        tally: Counts the draws that go through a nonlinear model, and those among them that fail.
        notices: The warnings about how well the posterior is approximated, from its use so far.
    """

    def __init__(self, problem: Problem, values: Values, engines: EngineChoice, free: Sequence[str]) -> None:
        self.problem = problem
        self.values = dict(values)
        self.engines = engines
        self.free = list(free)
        self.tally = DrawTally()
        self.notices: list[Notice] = []
        self._evaluations: dict[str, Evaluation] = {}
        # The moments and the draws of the same targets share their joint signal.
        self._conditioned: WeakKeyDictionary[Targets, ConditionedTargets] = WeakKeyDictionary()

    def moments(self, targets: Targets, sampling: Sampling, within_cells: bool | None = None) -> Moments:
        """Returns the means and variances of some targets.

        Args:
            targets: What to predict.
            sampling: How to simulate variances that are not exact.
            within_cells: Whether to add the variance that the fields have between the nodes of their mesh.
                By default it is added unless the user gave the cells, which are then a part of the model.
        """
        moments = self.with_evaluation(lambda evaluation: self._mesh_moments(evaluation, targets, sampling))
        if not self._has_variance_within_cells(targets, within_cells):
            return moments
        missing = variance_within_cells(self._fitted, self.values, self.free, targets, moments.variance)
        return self._with_variance_within_cells(moments, missing, within_cells)

    def total_moments(
        self, targets: Targets, total: SparseMatrix, within_cells: bool | None = None
    ) -> Moments:
        """Returns the means and variances of weighted sums over the places, by sum and output.

        `total` has the weight of each place in each sum. The outputs must not be among `sampled_outputs`.
        """
        shape = (total.shape[0], len(targets.outputs))
        weights = scipy.sparse.kron(total, scipy.sparse.eye_array(shape[1]), format="csr")

        def on_mesh(evaluation: Evaluation) -> Moments:
            mean, variance = self._conditioned_targets(evaluation, targets).total_moments(weights)
            return Moments(mean.reshape(shape), variance.reshape(shape), 0, evaluation.error)

        moments = self.with_evaluation(on_mesh)
        if not self._has_variance_within_cells(targets, within_cells):
            return moments
        # The errors within cells are taken as independent between the places. Among many they average out,
        # and it is not worth a map to find how much the nearest data lessen them.
        at_places = None
        if targets.shape[0] <= _PLACES_AT_ONCE:
            at_places = self.moments(targets, Sampling(), within_cells=False).variance
        missing = variance_within_cells(self._fitted, self.values, self.free, targets, at_places)
        return self._with_variance_within_cells(moments, total.power(2) @ missing, within_cells)

    def covariance_times(self, targets: Targets, block: Array) -> Array:
        """Multiplies a block, with a row for each target, by their posterior covariance on the mesh."""
        return self.with_evaluation(
            lambda evaluation: self._conditioned_targets(evaluation, targets).covariance_times(block)
        )

    def draws(self, targets: Targets, count: int, seed: int) -> Array:
        """Returns conditional draws on the mesh, by place, output and draw."""

        def gather(blocks: Iterator[DrawBlock]) -> Array:
            draws = np.empty((np.prod(targets.shape), count))
            for block in blocks:
                draws[block.members, block.numbers.start : block.numbers.stop] = block.values
            return draws.reshape(*targets.shape, count)

        return self.reduce_draws(targets, count, seed, gather) if count else np.zeros((*targets.shape, 0))

    def reduce_draws(
        self, targets: Targets, count: int, seed: int, reduce: Callable[[Iterator[DrawBlock]], Result]
    ) -> Result:
        """Passes conditional draws to `reduce` block by block, so that they need never be held together."""
        return self.with_evaluation(
            lambda evaluation: reduce(
                self._conditioned_targets(evaluation, targets).draw_blocks(count, seed, self.tally)
            )
        )

    @property
    def sampled_outputs(self) -> list[str]:
        """The outputs whose posterior is not normal, so that all that is known of them comes from draws."""
        return sampled_outputs(self.problem)

    def default_samples(self, outputs: Sequence[str]) -> int:
        """Returns how many draws to make for a nonlinear function of these outputs, unless the user says."""
        return SOLVED_SAMPLES if needs_solved_draws(self.problem, outputs) else NONLINEAR_SAMPLES

    def leave_one_out(self) -> LeftOut:
        """Predicts each observation from all the others, without refitting."""
        residuals, deviations = self.with_evaluation(leave_one_out)
        members = np.flatnonzero(~np.isnan(residuals))
        means = self.problem.observations.values - residuals
        return LeftOut(members, NormalPredictive(means[members], deviations[members] ** 2))

    def noise_variances(self) -> Array:
        """Returns each observation's noise variance; under a Laplace approximation, its working datum's."""
        return self.problem.observations.noise.variance(self.values)

    def loglik(self) -> tuple[float, float]:
        """Returns the log-likelihood, with any priors, and its error."""
        return self.with_evaluation(lambda evaluation: (evaluation.loglik, evaluation.error))

    def coefficients(self, estimates: Array) -> Array:
        """Returns the regression's coefficients as they are to be reported, given the likelihood's."""
        return estimates

    def check_approximation(self) -> LaplaceCheck | None:
        """Returns how far the posterior is from the true one; None where it is no approximation."""
        return None

    def with_evaluation(self, work: Callable[[Evaluation], Result]) -> Result:
        """Calls `work` with the factored covariance, and again with the fallback's if the engine fails."""
        return self.engines.run(lambda engine: work(self._evaluation(engine)))[0]

    @property
    def _fitted(self) -> Problem:
        """The problem whose data gave the parameters and the regression."""
        return self.problem

    def _has_variance_within_cells(self, targets: Targets, within_cells: bool | None) -> bool:
        """Whether to compute the variance within cells, either to add it or to warn of it."""
        is_wanted = within_cells is not False and targets.local_nodes is None
        return is_wanted and self.problem.discretised.reads_fields(targets.outputs)

    def _with_variance_within_cells(
        self, moments: Moments, missing: Array, within_cells: bool | None
    ) -> Moments:
        """Records the variance within cells. It is added unless the user gave the cells and did not ask."""
        counts = bool(within_cells) or not self.problem.discretised.has_given_cells
        variance = moments.variance + missing if counts else moments.variance
        return replace(moments, variance=variance, within_cells=missing, counts_within_cells=counts)

    def _evaluation(self, engine: str) -> Evaluation:
        if engine not in self._evaluations:
            self._evaluations.clear()  # one factor at a time
            self._conditioned.clear()
            self._evaluations[engine] = self._evaluate(engine)
        return self._evaluations[engine]

    def _evaluate(self, engine: str) -> Evaluation:
        """Factors and solves the Gaussian problem that all targets are conditioned on."""
        return self.problem.with_engine(engine).likelihood.at(self.values, self._tolerance, rough=True)

    @property
    def _tolerance(self) -> float:
        return min(self.problem.method.tol, _LOOSEST_TOLERANCE)

    def _conditioned_targets(self, evaluation: Evaluation, targets: Targets) -> ConditionedTargets:
        """Conditions the targets on the data, and caches the result for this `Targets` object."""
        if targets not in self._conditioned:
            self._conditioned[targets] = self._condition(evaluation, targets)
        return self._conditioned[targets]

    def _condition(self, evaluation: Evaluation, targets: Targets) -> ConditionedTargets:
        return ConditionedTargets(self.problem, evaluation, targets, targets.operator(self.problem))

    def _mesh_moments(self, evaluation: Evaluation, targets: Targets, sampling: Sampling) -> Moments:
        """Returns the moments of the fields as they are on the mesh, in batches of places if need be."""
        batches = self._batches(evaluation, targets)
        if len(batches) < 2:
            return self._conditioned_targets(evaluation, targets).moments(sampling, self.tally)
        mean = np.empty(targets.shape)
        variance = np.empty(targets.shape)
        third_cumulant = np.zeros(targets.shape)
        samples = 0
        for rows in with_bar(batches, "parts of the map"):
            part = self._condition(evaluation, targets.at_rows(rows)).moments(sampling, self.tally)
            mean[rows] = part.mean
            variance[rows] = part.variance
            if part.third_cumulant is not None:
                third_cumulant[rows] = part.third_cumulant
            samples = max(samples, part.samples)
        skew = third_cumulant if third_cumulant.any() else None
        return Moments(mean, variance, samples, evaluation.error, third_cumulant=skew)

    def _batches(self, evaluation: Evaluation, targets: Targets) -> list[Array]:
        """Returns the rows of a map in batches, if each place makes the Kalman filter's state larger."""
        signal = evaluation.signals[0]
        if not isinstance(signal, StateSpaceSignal) or targets.local_nodes is not None:
            return []
        if not self.problem.workload(self.values).has_state_at_places:
            return []
        place = np.unique(targets.places.coordinates, axis=0, return_inverse=True)[1].ravel()
        batch = place // max(_PLACES_AT_ONCE, signal.state_size)
        return [np.flatnonzero(batch == number) for number in range(batch.max() + 1)]
