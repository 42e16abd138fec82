"""The traces tr(K⁻¹ K_j) of the score, exactly, by differentiating the filter's log det K in reverse.

The cost does not grow with the number of parameters. A name that begins with `by_` is the derivative of
log det K with respect to a matrix. The symbols are those of `StateSpaceSignal` and `Transition`.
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
    """The derivatives of log det K with respect to a transition's matrix Φ and its noise covariance Q."""

    matrix: Array
    noise: Array


def score_traces(
    kalman: KalmanFilter, covariance: Covariance, signal: StateSpaceSignal, names: Sequence[str]
) -> tuple[Array, Array]:
    """Returns tr(K⁻¹ K_j) for each named parameter, and the diagonal of K⁻¹."""
    derivatives = [signal.matrix_derivatives[name] for name in names]
    output_derivatives = {
        index: covariance.observe(d_matrices.outputs).tocsr()
        for index, d_matrices in enumerate(derivatives)
        if d_matrices.outputs.nnz
    }
    traces = np.zeros(len(names))
    diagonal = np.empty(len(covariance))
    shape = (signal.state_size,) * 2
    by_transition = {
        transition: _ByTransition(np.zeros(shape), np.zeros(shape))
        for transition in kalman.transitions.values()
    }

    # Settled stops give equal terms, which are found once.
    earlier = [None, *kalman.updates[:-1]]
    stops = zip(kalman.smoothings(), kalman.updates[::-1], earlier[::-1], kalman.members[::-1], strict=True)
    for (smoothing, update, previous_update), equal_stops in groupby(stops, key=lambda stop: stop[:3]):
        members = np.array([stop[3] for stop in equal_stops])
        diagonal[members] = np.diagonal(smoothing.inverse)
        by_matrices = by_transition[update.transition]
        by_matrices.noise += len(members) * smoothing.predicted
        if previous_update is not None:
            by_matrices.matrix += (
                2 * len(members) * kalman.product(smoothing.carried, previous_update.filtered)
            )
        if output_derivatives:
            by_outputs = 2 * ((update.outputs.T @ smoothing.inverse).T - smoothing.gain.T) @ update.predicted
            for index, derivative in output_derivatives.items():
                entries = derivative[members.ravel()].tocoo()
                traces[index] += (
                    entries.data @ by_outputs[entries.row % max(members.shape[1], 1), entries.col]
                )

    for transition in reversed(kalman.transitions.values()):
        by_matrices = by_transition.pop(transition)
        if transition.parts:
            _pass_to_parts(kalman, transition.parts, by_matrices, by_transition)
        elif names:
            traces += _traces_of_step(kalman, signal, transition, by_matrices, derivatives)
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
    """Adds a composed transition's derivatives to those of its two parts in `by_transition`, in place.

    This is the chain rule for Φ = Φ₂ Φ₁ and Q = Φ₂ Q₁ Φ₂ᵀ + Q₂, where part 1 is the earlier.
    """
    earlier, later = parts
    carried = kalman.product(by_whole.noise, later.matrix)
    by_transition[later].matrix += kalman.product(by_whole.matrix, earlier.matrix.T)
    by_transition[later].matrix += 2 * kalman.product(carried, earlier.noise)
    by_transition[later].noise += by_whole.noise
    by_transition[earlier].matrix += kalman.product(later.matrix.T, by_whole.matrix)
    by_transition[earlier].noise += kalman.product(later.matrix.T, carried)


def _traces_of_step(
    kalman: KalmanFilter,
    signal: StateSpaceSignal,
    transition: Transition,
    by_step: _ByTransition,
    derivatives: Sequence[StateMatrices],
) -> Array:
    """Returns what one kind of step adds to each parameter's trace.

    This is the chain rule for Φ = E⁻¹ F and Q = E⁻¹ G C Gᵀ E⁻ᵀ. `derivatives` has the derivatives of the
    model's matrices for each parameter.
    """
    assert transition.kind is not None
    stepper = signal.steppers[transition.kind]
    loadings = stepper.equation.loadings
    equations = [d_matrices.equations[transition.kind] for d_matrices in derivatives]
    by_right = stepper.solve(by_step.matrix, True)
    half_solved = stepper.solve(by_step.noise, True)
    on_noise = (loadings.T @ stepper.solve(half_solved.T, True)).T
    by_covariance = loadings.T @ on_noise
    traces = np.array([np.vdot(d_matrices.covariance, by_covariance) for d_matrices in derivatives])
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
    """Returns the sum of the entrywise products of a sparse and a dense matrix."""
    rows = np.repeat(np.arange(sparse.shape[0]), np.diff(sparse.indptr))
    return float(sparse.data @ dense[rows, sparse.indices])
