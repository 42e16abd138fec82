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
    """Factors a covariance by running the Kalman filter.

    Each rank holds the whole filter. The ranks share the probes, and the matrix products of a large state.
    """

    def __init__(self, team: Team, seed: int) -> None:
        self._team = team
        self._seed = seed

    def factor(self, covariance: Covariance, tolerance: float) -> "KalmanFactor":
        return KalmanFactor(covariance, self._team, self._seed)


class KalmanFactor:
    """The Cholesky factorisation K = W Wᵀ in the order of time, held as the updates of a Kalman filter.

    A stop is a time step at which the filter updates its state.
    """

    ranks: tuple[int, ...] = ()

    def __init__(self, covariance: Covariance, team: Team, seed: int) -> None:
        assert isinstance(covariance.signal, StateSpaceSignal)
        self._covariance = covariance
        self._signal = covariance.signal
        self._team = team
        self._seed = seed
        self._filter = self._run_filter(self._signal, np.zeros(0, int))
        self._traces_and_diagonal: tuple[Array, Array] | None = None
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
        _, diagonal = self._traces_and_diagonal or self._differentiate_filter(())
        return diagonal

    def traces(self, names: Sequence[str], effort: Effort) -> Traces:
        """Returns the score's traces exactly, and the information's as estimated with random probes."""
        if self._traces_and_diagonal is None or len(self._traces_and_diagonal[0]) != len(names):
            self._traces_and_diagonal = self._differentiate_filter(names)
        exact_traces, _ = self._traces_and_diagonal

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
            return Traces(exact_traces, *information.refine(probes, slack=slack))
        return Traces(exact_traces, probes.products(probes.images(probes.draw(0))).mean(axis=0))

    def variances(self, joint: Signal, weights: SparseMatrix) -> Array | None:
        """Returns the posterior variance of each target, by the Kalman smoother.

        Each row of `weights` combines sites of `joint` into a target. The result is None if `joint` has no
        state-space form, or if a target spans several time steps.
        """
        if not isinstance(joint, StateSpaceSignal) or (steps := _steps_of(weights, joint)) is None:
            return None
        kalman = self._run_filter(joint, steps)
        outputs = (weights @ joint.matrices.outputs).tocsr()
        variances = np.empty(len(steps))
        targets = _indices_by_stop(kalman, steps)
        with all_threads(joint.state_size > _THREADED_FROM):
            for smoothing, update, stop_targets in zip(
                kalman.smoothings(), kalman.updates[::-1], targets[::-1], strict=True
            ):
                if len(stop_targets):
                    cross = outputs[stop_targets] @ update.filtered
                    variances[stop_targets] = (outputs[stop_targets] * cross).sum(axis=1)
                    variances[stop_targets] -= np.einsum("ts,ts->t", cross @ smoothing.filtered, cross)
        return variances

    def forecasts(self, joint: Signal, weights: SparseMatrix, residuals: Array) -> tuple[Array, Array] | None:
        """Returns each target's mean and variance given the residuals of earlier steps, by the filter.

        The targets, and the cases that give None, are those of `variances`.
        """
        if not isinstance(joint, StateSpaceSignal) or (steps := _steps_of(weights, joint)) is None:
            return None
        kalman = self._run_filter(joint, steps)
        outputs = (weights @ joint.matrices.outputs).tocsr()
        means = np.empty(len(steps))
        variances = np.empty(len(steps))
        states = _innovations(kalman, residuals[:, None])
        for (state, _), update, stop_targets in zip(
            states, kalman.updates, _indices_by_stop(kalman, steps), strict=True
        ):
            if len(stop_targets):
                rows = outputs[stop_targets]
                means[stop_targets] = rows @ state[:, 0]
                variances[stop_targets] = (rows * (rows @ update.filtered)).sum(axis=1)
                variances[stop_targets] += ((rows @ update.gain) ** 2).sum(axis=1)
        return means, variances

    def _run_filter(self, signal: StateSpaceSignal, further_stops: Array) -> KalmanFilter:
        """Runs the filter over the measurements, with further stops at the given steps.

        The first sites of `signal` must be those of the measurements.
        """
        covariance = self._covariance
        sites = len(self._signal.mean)
        operator = covariance.operator
        steps = signal.site_steps[:sites] if operator is None else _steps_of(operator, signal)
        assert steps is not None
        outputs = covariance.observe(signal.matrices.outputs[:sites]).tocsr()
        with all_threads(signal.state_size > _THREADED_FROM):
            return KalmanFilter(signal, outputs, steps, covariance.noise, further_stops, self._team)

    def _differentiate_filter(self, names: Sequence[str]) -> tuple[Array, Array]:
        """Returns the score's traces for the named parameters, and the diagonal of K⁻¹."""
        with all_threads(self._signal.state_size > _THREADED_FROM):
            return score_traces(self._filter, self._covariance, self._signal, names)

    def _whiten(self, block: Array) -> Array:
        """Returns W⁻¹ X, the whitened innovations of each column, by a pass forward in time."""
        whitened = np.empty(block.shape)
        for members, (_, innovations) in zip(
            self._filter.members, _innovations(self._filter, block), strict=True
        ):
            whitened[members] = innovations
        return whitened

    def _whiten_transposed(self, block: Array) -> Array:
        """Returns W⁻ᵀ X, by a pass backward in time."""
        solved = np.empty(block.shape)
        adjoint = np.zeros((self._signal.state_size, block.shape[1]))
        for update, members in zip(self._filter.updates[::-1], self._filter.members[::-1], strict=True):
            stop_rows = update.whitening.T @ (block[members] + update.gain.T @ adjoint)
            solved[members] = stop_rows
            adjoint = update.transition.matrix.T @ (adjoint - update.outputs_transposed @ stop_rows)
        return solved


def _innovations(kalman: KalmanFilter, block: Array) -> Iterator[tuple[Array, Array]]:
    """Yields, for each stop, the state predicted from earlier measurements and the whitened innovations.

    Each column of `block` is filtered as one set of measurements.
    """
    state = np.zeros((len(kalman.updates[0].filtered), block.shape[1]))
    for update, members in zip(kalman.updates, kalman.members, strict=True):
        state = update.transition.matrix @ state
        innovations = update.whitening @ (block[members] - update.outputs @ state)
        yield state, innovations
        state = state + update.gain @ innovations


def _steps_of(combinations: SparseMatrix, signal: StateSpaceSignal) -> Array | None:
    """Returns the time step of each row of `combinations` of sites, or None if any row spans several."""
    counts = np.diff(combinations.indptr)
    entry_steps = signal.site_steps[combinations.indices]
    steps = np.zeros(len(counts), int)
    steps[counts > 0] = entry_steps[combinations.indptr[:-1][counts > 0]]
    return steps if (entry_steps == np.repeat(steps, counts)).all() else None


def _indices_by_stop(kalman: KalmanFilter, steps: Array) -> list[Array]:
    """Returns, for each stop of the filter, the indices of the entries of `steps` that lie at it."""
    order = np.argsort(steps, kind="stable")
    return np.split(order, np.searchsorted(steps[order], kalman.stops[1:]))
