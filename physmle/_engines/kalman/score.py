"""The traces tr(K⁻¹ K_j) of the score, exactly, by differentiating the filter's log det K in reverse.

The cost does not grow with the number of parameters. A name that begins with `by_` is the derivative of
log det K with respect to a matrix.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from physmle._covariance.observed import Covariance
from physmle._covariance.state_space import StateMatrices, StateSpaceSignal
from physmle._engines.kalman.filter import KalmanFilter, Transition
from physmle._numerics.arrays import Array, SparseMatrix


@dataclass
class _ByTransition:
    """With respect to Φ and Q."""

    matrix: Array
    noise: Array


def score_traces(
    kalman: KalmanFilter, covariance: Covariance, signal: StateSpaceSignal, names: Sequence[str]
) -> tuple[Array, Array]:
    """The traces for these parameters, and the diagonal of K⁻¹."""
    derivatives = [signal.matrix_derivatives[name] for name in names]
    of_outputs = {
        index: covariance.observe(along.outputs).tocsr()
        for index, along in enumerate(derivatives)
        if along.outputs.nnz
    }
    traces = np.zeros(len(names))
    diagonal = np.empty(len(covariance))
    shape = (signal.state_size,) * 2
    by_transition = {
        own: _ByTransition(np.zeros(shape), np.zeros(shape)) for own in kalman.transitions.values()
    }

    # Settled stops give equal terms, which are found once.
    earlier = [None, *kalman.updates[:-1]]
    stops = zip(kalman.smoothings(), kalman.updates[::-1], earlier[::-1], kalman.members[::-1], strict=True)
    for (smoothing, update, before), alike in groupby(stops, key=lambda stop: stop[:3]):
        members = np.array([stop[3] for stop in alike])
        diagonal[members] = np.diagonal(smoothing.inverse)
        own = by_transition[update.transition]
        own.noise += len(members) * smoothing.predicted
        if before is not None:
            own.matrix += 2 * len(members) * kalman.product(smoothing.carried, before.filtered)
        if of_outputs:
            by_outputs = 2 * ((update.outputs.T @ smoothing.inverse).T - smoothing.gain.T) @ update.predicted
            for index, derivative in of_outputs.items():
                entries = derivative[members.ravel()].tocoo()
                traces[index] += (
                    entries.data @ by_outputs[entries.row % max(members.shape[1], 1), entries.col]
                )

    for transition in reversed(kalman.transitions.values()):
        own = by_transition.pop(transition)
        if transition.parts:
            _pass_to_parts(kalman, transition.parts, own, by_transition)
        elif names:
            traces += _traces_of_step(kalman, signal, transition, own, derivatives)
    for index, name in enumerate(names):
        if name in covariance.noise_derivatives:
            traces[index] += diagonal @ covariance.noise_derivatives[name]
    return traces, diagonal


def _pass_to_parts(
    kalman: KalmanFilter,
    parts: tuple[Transition, Transition],
    by_whole: _ByTransition,
    by_transition: dict[Transition, _ByTransition],
) -> None:
    """The whole has Φ = Φ₂ Φ₁ and Q = Φ₂ Q₁ Φ₂ᵀ + Q₂."""
    first, second = parts
    carried = kalman.product(by_whole.noise, second.matrix)
    by_transition[second].matrix += kalman.product(by_whole.matrix, first.matrix.T)
    by_transition[second].matrix += 2 * kalman.product(carried, first.noise)
    by_transition[second].noise += by_whole.noise
    by_transition[first].matrix += kalman.product(second.matrix.T, by_whole.matrix)
    by_transition[first].noise += kalman.product(second.matrix.T, carried)


def _traces_of_step(
    kalman: KalmanFilter,
    signal: StateSpaceSignal,
    transition: Transition,
    by_own: _ByTransition,
    derivatives: Sequence[StateMatrices],
) -> Array:
    """One kind of step has Φ = E⁻¹ F and Q = E⁻¹ G C Gᵀ E⁻ᵀ."""
    assert transition.kind is not None
    stepper = signal.steppers[transition.kind]
    loadings = stepper.equation.loadings
    equations = [along.equations[transition.kind] for along in derivatives]
    by_right = stepper.solve(by_own.matrix, True)
    half_solved = stepper.solve(by_own.noise, True)
    on_noise = (loadings.T @ stepper.solve(half_solved.T, True)).T
    by_covariance = loadings.T @ on_noise
    traces = np.array([np.vdot(along.covariance, by_covariance) for along in derivatives])
    traces += [_inner(equation.right, by_right) for equation in equations]
    if any(equation.loadings.nnz for equation in equations):
        by_loadings = 2 * kalman.product(on_noise, signal.matrices.covariance)
        traces += [_inner(equation.loadings, by_loadings) for equation in equations]
    if any(equation.left.nnz for equation in equations):
        by_left = -kalman.product(by_right, transition.matrix.T)
        by_left -= 2 * kalman.product(half_solved, transition.noise)
        traces += [_inner(equation.left, by_left) for equation in equations]
    return traces


def _inner(sparse: SparseMatrix, dense: Array) -> float:
    rows = np.repeat(np.arange(sparse.shape[0]), np.diff(sparse.indptr))
    return float(sparse.data @ dense[rows, sparse.indices])
