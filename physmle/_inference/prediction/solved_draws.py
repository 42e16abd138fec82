"""Conditional draws of a nonlinear model that obey its PDEs and honour the data.

The method is randomised maximum likelihood. Each draw takes fields z₀ from the prior, and
data y that are perturbed by their noise, and seeks the fields z that minimise

    (z - z₀)ᵀ K_z⁻¹ (z - z₀) + (y - f(z))ᵀ N⁻¹ (y - f(z)).

Here f is the full model, and N holds the noise's variances. For a linear model that is Matheron's rule, and
exact. The minimum has z = z₀ + K_z Lᵀ α and f(z) + N α = y, where L is the Jacobian of f at z.

A chord iteration comes first. It keeps the L and the factor of the fit, so that a step costs one solve. A
draw that it does not settle soon is too far from the fit's linearisation, and takes Gauss-Newton steps with
its own L. A draw's regression stays that of the linearised model, and data of another family count as their
Gaussian approximation.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from physmle._covariance.observed import Covariance
from physmle._covariance.operator import LinearisedSignal
from physmle._inference.prediction.draw_searches import ChordSearch, GaussNewtonSearch
from physmle._messages.errors import NumericalError
from physmle._numerics.arrays import Array, SparseMatrix
from physmle._numerics.streams import KrigingStream, generators
from physmle._runtime.team import current_team

# A search ends when the squared length of its next step, in posterior standard deviations, is under the first
# number plus the second for each observation.
_TOLERANCE = 0.04
_TOLERANCE_PER_VALUE = 0.002
# A Gauss-Newton step costs a product with K for each observation, so more data get more chord steps first.
_FEWEST_CHORD_STEPS = 8
_MOST_CHORD_STEPS = 40
_MOST_VALUES_FOR_GAUSS_NEWTON = 1000
# Data without noise are fitted as if they had this share of the signal's standard deviation as noise.
_LEAST_NOISE = 1e-4
# How often a draw that cannot be solved is replaced by another.
_MOST_REPLACEMENTS = 20


@dataclass(frozen=True)
class DrawCounts:
    """How many draws went through the full model, and what became of them.

    Attributes:
        attempted: All of them.
        failed: Those for which the model could not be solved, and which were replaced by others.
        misfits: Those that were kept, although they miss the data by more than the noise allows.
    """

    attempted: int = 0
    failed: int = 0
    misfits: int = 0

    def __add__(self, other: "DrawCounts") -> "DrawCounts":
        return DrawCounts(
            self.attempted + other.attempted, self.failed + other.failed, self.misfits + other.misfits
        )


@dataclass
class DrawTally:
    """Counts the draws of a prediction. One that is made again, as for another output, counts once."""

    _outcomes: dict[tuple[int, ...], DrawCounts] = field(default_factory=dict)

    def record(self, seed: Sequence[int], has_failed: bool, is_misfit: bool) -> None:
        """Counts a draw. One that is made again keeps any fault that it had."""
        earlier = self._outcomes.get(tuple(seed), DrawCounts())
        failed = int(has_failed or earlier.failed)
        self._outcomes[tuple(seed)] = DrawCounts(
            1, failed, int(not failed and (is_misfit or earlier.misfits))
        )

    def take(self) -> DrawCounts:
        """Returns the counts so far, and starts anew."""
        counts = sum(self._outcomes.values(), DrawCounts())
        self._outcomes.clear()
        return counts


@dataclass(frozen=True)
class _Solved:
    """Some draws, each as a column.

    Attributes:
        targets: The values of the targets.
        has_failed: Whether the model could not be solved for each, so that it has no values.
        is_misfit: Whether each misses the data.
    """

    targets: Array
    has_failed: Array
    is_misfit: Array


class SolvedDraws:
    """Turns conditional draws of a linearised model into draws of the full model. Collective.

    Args:
        data: The data's covariance, whose signal is the linearised model at the data's and the targets'
            sites.
        solve: Multiplies a block by the inverse of that covariance.
        is_known: A mask of the data that count. `solve` gives the others no weight.
        operator: Each target as a combination of the signal's sites.
        tally: Where the draws are counted.
    """

    def __init__(
        self,
        data: Covariance,
        solve: Callable[[Array], Array],
        is_known: Array,
        operator: SparseMatrix,
        tally: DrawTally,
    ) -> None:
        assert isinstance(data.signal, LinearisedSignal)
        self._signal = data.signal
        self._data = data
        self._solve = solve
        self._is_known = is_known
        self._operator = operator
        self._tally = tally
        self._team = current_team()
        self._known_count = int(is_known.sum())
        self._has_gauss_newton = 0 < self._known_count <= _MOST_VALUES_FOR_GAUSS_NEWTON
        self._tolerance = _TOLERANCE + _TOLERANCE_PER_VALUE * self._known_count

    def draws(
        self, numbers: Array, seed: Sequence[int], linearised_weights: Callable[[Array, Sequence[int]], Array]
    ) -> Array:
        """Returns the targets in some draws, with a column for each of the draws' numbers.

        Args:
            numbers: The draws' numbers.
            seed: The start of the draws' seeds.
            linearised_weights: Returns the α of the linearised model, for some numbers in a random stream.

        Raises:
            NumericalError: If the model can hardly ever be solved for a draw.
        """
        targets = np.empty((self._operator.shape[0], len(numbers)))
        pending = np.arange(len(numbers))
        for attempt in range(1 + _MOST_REPLACEMENTS):
            stream = [*seed, KrigingStream.REPLACEMENTS, attempt] if attempt else [*seed, KrigingStream.DRAWS]
            solved = self._solved(numbers[pending], stream, linearised_weights(numbers[pending], stream))
            for column, number in enumerate(numbers[pending].tolist()):
                self._tally.record([*stream, number], solved.has_failed[column], solved.is_misfit[column])
            targets[:, pending] = solved.targets
            pending = pending[solved.has_failed]
            if not len(pending):
                return targets
        raise NumericalError(
            f"the model cannot be solved for {1 + _MOST_REPLACEMENTS} conditional draws of its fields in a "
            "row; can a field take values at which the equations have no solution, such as a negative "
            "conductivity?"
        )

    def _solved(self, numbers: Array, stream: Sequence[int], weights: Array) -> _Solved:
        """Fits the full model to each draw's data, starting from the weights of the linearised model."""
        size = len(self._data)
        perturbed, noise = self._perturbed_data(numbers, stream, weights)
        searches = [ChordSearch(start) for start in weights.T]
        targets = np.full((self._operator.shape[0], len(numbers)), np.nan)
        active = np.arange(len(numbers))
        most_steps = min(_FEWEST_CHORD_STEPS + self._known_count // 20, _MOST_CHORD_STEPS)
        for steps_left in reversed(range(most_steps)):
            weights = np.column_stack([searches[draw].weights for draw in active])
            outputs = self._full_outputs(numbers[active], stream, weights)
            is_solved = np.isfinite(outputs[:size]).all(axis=0) & (outputs[-1] == 1)
            residuals = perturbed[:, active] - outputs[:size] - self._data.noise[:, None] * weights
            residuals = np.where(self._is_known[:, None] & is_solved, residuals, 0)
            steps = self._solve(residuals)
            distances = np.einsum("nc,nc->c", residuals, residuals / noise[:, active] - steps)
            distances = self._team.gather(np.where(is_solved, distances, np.inf))[0]  # ranks must agree
            for column, draw in enumerate(active):
                if distances[column] < searches[draw].least_distance:
                    targets[:, draw] = outputs[size:-1, column]
                searches[draw].advance(residuals[:, column], steps[:, column], distances[column])
            goes_on = distances > self._tolerance
            if self._has_gauss_newton:
                goes_on &= [searches[draw].likely_distance(steps_left) < self._tolerance for draw in active]
            active = active[goes_on]
            if not len(active):
                break

        distances = np.array([search.least_distance for search in searches])
        has_failed = np.isinf(distances)
        is_misfit = distances > self._known_count + 1
        active = np.flatnonzero(distances > self._tolerance)
        if len(active) and self._has_gauss_newton:
            starts = np.column_stack([searches[draw].best_weights for draw in active])
            refined = self._by_gauss_newton(
                numbers[active], stream, starts, perturbed[:, active], noise[:, active]
            )
            targets[:, active] = refined.targets
            has_failed[active] = refined.has_failed
            is_misfit[active] = refined.is_misfit
        return _Solved(targets, has_failed, is_misfit & ~has_failed)

    def _perturbed_data(self, numbers: Array, stream: Sequence[int], weights: Array) -> tuple[Array, Array]:
        """Returns the y that gives these weights in the linearised model, and the noise to fit it to."""
        data = self._data

        def linearised_outputs(columns: Array) -> Array:
            prior = data.signal.draw(generators(stream, columns[0]))
            update = data.signal.apply(data.to_sites(columns[1:]))
            return np.vstack([data.observe(prior), data.observe(prior + update)])

        stacked = self._team.map_nonempty_columns(
            linearised_outputs, np.vstack([numbers, weights]), 2 * len(data)
        )
        prior, conditioned = np.split(stacked, 2)
        perturbed = data.observe(data.signal.mean)[:, None] + conditioned + data.noise[:, None] * weights
        least_noise = _LEAST_NOISE**2 * (prior**2).sum(axis=0) / max(len(data), 1) + np.finfo(float).tiny
        return perturbed, np.where(data.noise[:, None] > 0, data.noise[:, None], least_noise)

    def _full_outputs(self, numbers: Array, stream: Sequence[int], weights: Array) -> Array:
        """Solves for z₀ + K_z Lᵀ α. Returns f at the data, the targets, and a row of 1 for success."""

        def solve(columns: Array) -> Array:
            outputs, is_solved = self._signal.solved_draws(
                generators(stream, columns[0]), self._data.to_sites(columns[1:])
            )
            return np.vstack([self._data.observe(outputs), self._operator @ outputs, is_solved])

        height = len(self._data) + self._operator.shape[0] + 1
        return self._team.map_nonempty_columns(solve, np.vstack([numbers, weights]), height)

    def _by_gauss_newton(
        self, numbers: Array, stream: Sequence[int], weights: Array, perturbed: Array, noise: Array
    ) -> _Solved:
        """Minimises each draw's objective with the draw's own Jacobians, starting from the given weights."""
        assert self._data.operator is not None
        observing = self._data.operator[np.flatnonzero(self._is_known)]
        # The misfit of the perturbed data is at most twice a χ² variable, whose far tail this is.
        largest_misfit = 2 * (self._known_count + 5 * math.sqrt(2 * self._known_count) + 5)

        def minimise(columns: Array) -> Array:
            results = np.zeros((self._operator.shape[0] + 2, columns.shape[1]))
            for result, draw in zip(results.T, columns[0].astype(int), strict=True):
                search = GaussNewtonSearch(
                    self._signal,
                    self._signal.draw_fields(generators(stream, [numbers[draw]])),
                    observing,
                    perturbed[self._is_known, draw],
                    noise[self._is_known, draw],
                )
                best = search.run(self._data.to_sites(weights[:, [draw]]), self._tolerance)
                if best is None:
                    result[-2] = True
                else:
                    result[:-2] = self._operator @ best.model.all_outputs()
                    result[-1] = best.misfit > largest_misfit
            return results

        results = self._team.map_columns(minimise, np.arange(len(numbers), dtype=float)[None])
        return _Solved(results[:-2], results[-2] > 0, results[-1] > 0)
