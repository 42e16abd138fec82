"""The exact likelihood of a model in time by the Kalman filter, at a cost that is linear in the steps.

The whitened innovations are W⁻¹ y, where W is the Cholesky factor of K in the order of time.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from physmle._covariance.observed import Covariance
from physmle._covariance.operator import Signal
from physmle._covariance.state_space import StateSpaceSignal
from physmle._engines.interface import Effort, Traces
from physmle._engines.kalman.filter import KalmanFilter
from physmle._engines.kalman.score import score_traces
from physmle._engines.probes import information
from physmle._engines.probes.accuracy import ERROR_PROBES, discrepancy
from physmle._engines.probes.information import SignProbes
from physmle._hodlr.tree import Tree
from physmle._numerics.arrays import Array, SparseMatrix
from physmle._runtime.team import ALONE, Team
from physmle._runtime.threads import all_threads

_ROUGH_PROBES = 4
# From so many values on, a few probes are enough for the information.
_MANY_VALUES = 5000
_THREADED_FROM = 500


class KalmanEngine:
    """Each rank holds the whole filter. Ranks share the probes, and the products of a large state."""

    def __init__(self, team: Team, seed: int) -> None:
        self._team = team
        self._seed = seed

    def factor(self, covariance: Covariance, tolerance: float) -> "KalmanFactor":
        return KalmanFactor(covariance, self._team, self._seed)


class KalmanFactor:
    """K = W Wᵀ."""

    ranks: tuple[int, ...] = ()

    def __init__(self, covariance: Covariance, team: Team, seed: int) -> None:
        assert isinstance(covariance.signal, StateSpaceSignal)
        self._covariance = covariance
        self._signal = covariance.signal
        self._team = team
        self._seed = seed
        self._filter = self._filtered(self._signal, np.zeros(0, int))
        self._cached_score_traces: tuple[Array, Array] | None = None
        self._is_measured = False
        self.logdet = sum(update.logdet for update in self._filter.updates)
        self.logdet_error = 0.0

    def estimate_error(self) -> None:
        if not self._is_measured:
            probes = np.random.default_rng(self._seed).standard_normal((len(self._covariance), ERROR_PROBES))
            images = self._team.map_columns(self._covariance.apply, self._whiten_transposed(probes))
            error = discrepancy(probes, self._whiten(images), self.logdet, ALONE)
            self.logdet_error = error.bound + abs(error.correction)
            self._is_measured = True

    def solve(self, block: Array) -> Array:
        return self._whiten_transposed(self._whiten(block))

    def inverse_diagonal(self) -> Array:
        return (self._cached_score_traces or self._score_traces(()))[1]

    def traces(self, names: Sequence[str], effort: Effort) -> Traces:
        """The first are exact, and the second are probed."""
        if self._cached_score_traces is None or len(self._cached_score_traces[0]) != len(names):
            self._cached_score_traces = self._score_traces(names)

        def whitened(probes: Array) -> Array:
            images = self._covariance.shared_derivatives(self._whiten_transposed(probes), names, self._team)
            return np.array(np.hsplit(self._whiten(np.hstack(list(images))), len(names)))

        size = len(self._covariance)
        batch = information.BATCH if size < _MANY_VALUES else 2 * _ROUGH_PROBES
        batch = batch if effort is Effort.FULL else batch // 2
        probes = SignProbes(whitened, Tree(np.zeros((size, 1)), ALONE, size), self._seed, batch)
        if effort is Effort.FULL:
            # The error is a norm over all pairs of parameters, so with many, each has a small part of it.
            slack = float(np.clip(len(names) / 4, 1, 3))
            return Traces(self._cached_score_traces[0], *information.refine(probes, slack=slack))
        return Traces(
            self._cached_score_traces[0], probes.products(probes.images(probes.draw(0))).mean(axis=0)
        )

    def variances(self, joint: Signal, weights: SparseMatrix) -> Array | None:
        """By the smoother. Each target must lie at one step."""
        if not isinstance(joint, StateSpaceSignal) or (steps := _steps_of(weights, joint)) is None:
            return None
        kalman = self._filtered(joint, steps)
        outputs = (weights @ joint.matrices.outputs).tocsr()
        variances = np.empty(len(steps))
        targets = _by_stop(kalman, steps)
        with all_threads(joint.state_size > _THREADED_FROM):
            for smoothing, update, own in zip(
                kalman.smoothings(), kalman.updates[::-1], targets[::-1], strict=True
            ):
                if len(own):
                    cross = outputs[own] @ update.filtered
                    variances[own] = (outputs[own] * cross).sum(axis=1)
                    variances[own] -= np.einsum("ts,ts->t", cross @ smoothing.filtered, cross)
        return variances

    def forecasts(self, joint: Signal, weights: SparseMatrix, residuals: Array) -> tuple[Array, Array] | None:
        """By the filter. Each target must lie at one step."""
        if not isinstance(joint, StateSpaceSignal) or (steps := _steps_of(weights, joint)) is None:
            return None
        kalman = self._filtered(joint, steps)
        outputs = (weights @ joint.matrices.outputs).tocsr()
        means = np.empty(len(steps))
        variances = np.empty(len(steps))
        states = _innovations(kalman, residuals[:, None])
        for (state, _), update, own in zip(states, kalman.updates, _by_stop(kalman, steps), strict=True):
            if len(own):
                rows = outputs[own]
                means[own] = rows @ state[:, 0]
                variances[own] = (rows * (rows @ update.filtered)).sum(axis=1)
                variances[own] += ((rows @ update.gain) ** 2).sum(axis=1)
        return means, variances

    def _filtered(self, signal: StateSpaceSignal, further_stops: Array) -> KalmanFilter:
        """For a signal whose first sites are those of the measurements."""
        covariance = self._covariance
        sites = len(self._signal.mean)
        operator = covariance.operator
        steps = signal.site_steps[:sites] if operator is None else _steps_of(operator, signal)
        assert steps is not None
        outputs = covariance.observe(signal.matrices.outputs[:sites]).tocsr()
        with all_threads(signal.state_size > _THREADED_FROM):
            return KalmanFilter(signal, outputs, steps, covariance.noise, further_stops, self._team)

    def _score_traces(self, names: Sequence[str]) -> tuple[Array, Array]:
        with all_threads(self._signal.state_size > _THREADED_FROM):
            return score_traces(self._filter, self._covariance, self._signal, names)

    def _whiten(self, block: Array) -> Array:
        """W⁻¹ X."""
        whitened = np.empty(block.shape)
        for members, (_, innovations) in zip(
            self._filter.members, _innovations(self._filter, block), strict=True
        ):
            whitened[members] = innovations
        return whitened

    def _whiten_transposed(self, block: Array) -> Array:
        """W⁻ᵀ X."""
        result = np.empty(block.shape)
        adjoint = np.zeros((self._signal.state_size, block.shape[1]))
        for update, members in zip(self._filter.updates[::-1], self._filter.members[::-1], strict=True):
            result[members] = own = update.whitening.T @ (block[members] + update.gain.T @ adjoint)
            adjoint = update.transition.matrix.T @ (adjoint - update.outputs_transposed @ own)
        return result


def _innovations(kalman: KalmanFilter, block: Array) -> Iterator[tuple[Array, Array]]:
    """At each stop, the state as the earlier measurements predict it, and the whitened innovations."""
    state = np.zeros((len(kalman.updates[0].filtered), block.shape[1]))
    for update, members in zip(kalman.updates, kalman.members, strict=True):
        state = update.transition.matrix @ state
        innovations = update.whitening @ (block[members] - update.outputs @ state)
        yield state, innovations
        state = state + update.gain @ innovations


def _steps_of(combinations: SparseMatrix, signal: StateSpaceSignal) -> Array | None:
    """The step of each combination of sites; None if one spans several."""
    counts = np.diff(combinations.indptr)
    of_entries = signal.site_steps[combinations.indices]
    steps = np.zeros(len(counts), int)
    steps[counts > 0] = of_entries[combinations.indptr[:-1][counts > 0]]
    return steps if (of_entries == np.repeat(steps, counts)).all() else None


def _by_stop(kalman: KalmanFilter, steps: Array) -> list[Array]:
    """Which of some steps are at each stop."""
    order = np.argsort(steps, kind="stable")
    return np.split(order, np.searchsorted(steps[order], kalman.stops[1:]))
