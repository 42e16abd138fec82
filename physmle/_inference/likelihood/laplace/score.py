"""The score of the Laplace approximation, with the movement of the mode.

The mode maximises all of the approximation but its determinant, so only that feels the movement: through
the weights W, and for a nonlinear model through its Jacobian. With both in the derivatives K_j, an engine's
traces are the determinant's derivatives. A name that begins with `d_` is a derivative along one parameter.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse.linalg

from physmle._engines.interface import Effort
from physmle._inference.likelihood.laplace.linearisation import ModeDerivative
from physmle._inference.likelihood.laplace.mode import LaplaceEvaluation
from physmle._inference.likelihood.score import Derivatives, derivative_products, restriction_terms
from physmle._messages.errors import NumericalError
from physmle._numerics.arrays import Array
from physmle._observations.families import Density

# The step of the differences that give the observed information, in standard errors.
_DIFFERENCE_STEP = 0.05
_MOST_ITERATIONS = 150


@dataclass(frozen=True)
class _PartialDerivatives:
    """The derivatives along one parameter, before the mode is allowed to move.

    Attributes:
        density: The derivatives of the data's log-density, its gradient and its weights, at a fixed η.
        predictor: The derivative of the linear predictor η, at fixed kriging weights α.
        mean: The part of that which comes from the model's mean.
        score: The derivative of all of the approximation but its determinant.
        nuggets: The derivative of each observation's nugget variance.
    """

    density: Density
    predictor: Array
    mean: Array
    score: float
    nuggets: Array


def laplace_derivatives(evaluation: LaplaceEvaluation, effort: Effort) -> Derivatives:
    """Returns the score and the information of the Laplace approximation. Collective.

    At the full effort, the information is the observed one, if that is positive definite.
    """
    derivatives = _with_working_information(evaluation, Effort.SCORE if effort is Effort.FULL else effort)
    if effort is not Effort.FULL or not evaluation.names:
        return derivatives
    derivatives = replace(derivatives, is_new_curvature=True)
    try:
        observed = _observed_information(evaluation, derivatives)
        np.linalg.cholesky(observed)
    except (NumericalError, np.linalg.LinAlgError):
        return derivatives
    return replace(derivatives, fisher=observed, average=observed)


def _with_working_information(evaluation: LaplaceEvaluation, effort: Effort) -> Derivatives:
    """Returns the score, with a rough information from the Gaussian problem of the working data.

    It also fills in the derivatives of the working variances, which the traces need.
    """
    count = len(evaluation.names)
    if not count:
        return Derivatives(np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0)))
    assert evaluation.working is not None
    weights = evaluation.iterate.density.weight
    d_weights = evaluation.likelihood.responses.weight_derivatives(
        evaluation.iterate.predictor, evaluation.values
    )
    partials = _partial_derivatives(evaluation)
    score = np.array([partial.score for partial in partials])
    for index, (name, partial) in enumerate(zip(evaluation.names, partials, strict=True)):
        d_predictor, d_coefficients = _mode_derivative(evaluation, name, partial)
        d_log_weights = (partial.density.weight + d_weights * d_predictor) / weights
        evaluation.working.variance_derivatives[name] = partial.nuggets - d_log_weights / weights
        through_operator = evaluation.linearisation.operator_trace(evaluation, name, evaluation.tolerance)
        score[index] += evaluation.weights @ evaluation.linear_map.design @ d_coefficients
        score[index] -= (d_log_weights.sum() + through_operator) / 2

    information = np.zeros((count, count))
    shortfalls: list[str] = []
    is_probed = False
    for group in evaluation.groups:
        traces = group.factor.traces(evaluation.names, effort)
        score -= traces.score_traces / 2
        information += traces.information_traces / 2
        shortfalls += traces.shortfalls
        is_probed |= traces.is_probed
    if evaluation.likelihood.reml and evaluation.solved_design.size:
        products = np.empty((count, *evaluation.solved_design.shape))
        for group in evaluation.groups:
            products[:, group.members] = derivative_products(evaluation, group, evaluation.solved_design)
        score += restriction_terms(evaluation, products)[0]
    if not np.isfinite(score).all():
        raise NumericalError("the score is not finite")

    means = np.column_stack([partial.mean for partial in partials])
    if means.any():
        information += means.T @ evaluation.projected_solve(means)[0]
    # The working data say nothing of a family's shape, so the scatter of each value's score stands in.
    is_shape = np.array(
        [name not in evaluation.likelihood.observations.noise.names for name in evaluation.names]
    )
    shape_scores = np.array([partial.density.value for partial in partials]) * is_shape[:, None]
    shape_scores -= shape_scores.mean(axis=1, keepdims=True)
    information += shape_scores @ shape_scores.T
    information = (information + information.T) / 2
    return Derivatives(score, information, information, tuple(dict.fromkeys(shortfalls)), is_probed)


def _partial_derivatives(evaluation: LaplaceEvaluation) -> list[_PartialDerivatives]:
    """Returns the derivatives at a fixed mode, for each parameter that the evaluation names."""
    responses = evaluation.likelihood.responses
    alpha = evaluation.weights
    zeros = np.zeros(len(alpha))
    assert evaluation.working is not None
    evaluation.working.variance_derivatives.clear()
    nugget_derivatives = responses.nugget_derivatives(evaluation.values)
    through_fields = evaluation.linearisation.covariance_derivatives(
        evaluation, evaluation.iterate.latent.loads
    )
    partials = []
    with evaluation.likelihood.team.together():
        for index, name in enumerate(evaluation.names):
            d_density = Density(zeros, zeros, zeros, zeros)
            if name in responses.own_parameters:
                d_density = responses.derivative(evaluation.iterate.predictor, evaluation.values, name)
            d_mean = evaluation.observed_mean_derivative(name)
            d_nuggets = nugget_derivatives.get(name, zeros)
            through_covariance = through_fields[index] + d_nuggets * alpha
            score = d_density.value.sum() + alpha @ (d_mean + through_covariance / 2)
            d_predictor = d_mean + through_covariance
            partials.append(_PartialDerivatives(d_density, d_predictor, d_mean, float(score), d_nuggets))
    return partials


def _mode_derivative(
    evaluation: LaplaceEvaluation, name: str, partial: _PartialDerivatives
) -> tuple[Array, Array]:
    """Returns the total derivatives of η and of β at the mode, along one parameter.

    They take one solve of the Gaussian problem if its weights are the true curvature. What that leaves out,
    of a family's curvature or of a model's, is iterated on by GMRES. A signal that is linearised at the
    mode is left with the derivative of its fields, so that its own derivatives include their movement.
    """
    likelihood = evaluation.likelihood
    density = evaluation.iterate.density
    if likelihood.responses.has_exact_weights and evaluation.linearisation.is_constant:
        derivative = _solve_mode_equations(evaluation, partial.density.gradient, partial.predictor, 0.0)
        return derivative.predictor, derivative.coefficients

    # The unknowns are dη in units of the working noise, followed by those of the feedback.
    root_weights = np.sqrt(density.weight)
    count = len(root_weights)
    feedback = evaluation.linearisation.feedback(evaluation, evaluation.iterate.latent.loads, name)

    def fixed_point_step(guess: Array) -> tuple[Array, Array]:
        """Returns a better guess at the unknowns, and the dβ that goes with it."""
        neglected = (density.curvature - density.weight) * guess[:count] / root_weights
        d_gradient = partial.density.gradient - neglected

        def solve(d_outputs: Array | float, d_design: Array | float) -> ModeDerivative:
            return _solve_mode_equations(evaluation, d_gradient, partial.predictor + d_outputs, d_design)

        derivative, feedback_unknowns = feedback.step(guess[count:], solve)
        return np.append(root_weights * derivative.predictor, feedback_unknowns), derivative.coefficients

    right_side, d_coefficients = fixed_point_step(np.zeros(count + feedback.size))
    solution = right_side
    if right_side.any():
        size = np.linalg.norm(right_side)

        def left_side(guess: Array) -> Array:
            """Returns a guess less the linear part of the step from it."""
            # The guess is scaled to the size of the constant part, so that neither rounds the other away.
            scale = size / (np.linalg.norm(guess) or size)
            return guess - (fixed_point_step(scale * guess)[0] - right_side) / scale

        operator = scipy.sparse.linalg.LinearOperator((len(right_side),) * 2, left_side, dtype=float)
        last = likelihood.last_mode_derivatives.get(name)
        start = last if last is not None and len(last) == len(right_side) else None
        solution, failed = scipy.sparse.linalg.gmres(
            operator,
            right_side,
            start,
            rtol=max(10 * likelihood.mode_error, 1e-8),
            restart=_MOST_ITERATIONS,
            maxiter=2,
        )
        if failed:
            raise NumericalError("the posterior mode is so flat that its movement was not found")
        likelihood.last_mode_derivatives[name] = solution
        d_coefficients = fixed_point_step(solution)[1]
    return solution[:count] / root_weights, d_coefficients


def _solve_mode_equations(
    evaluation: LaplaceEvaluation, d_gradient: Array, d_predictor: Array, d_design: Array | float
) -> ModeDerivative:
    """Returns the mode's derivative, with the weights W taken for the density's curvature.

    `d_gradient` is the derivative of the log-density's gradient at a fixed η, and `d_predictor` is that of η
    at a fixed α. `d_design` is that of Xᵀ α at a fixed α.
    """
    weights = evaluation.iterate.density.weight
    d_alpha, d_coefficients = evaluation.projected_solve((d_gradient / weights - d_predictor)[:, None])
    through_design = (evaluation.coefficient_covariance * d_design).sum(axis=1)
    d_alpha = d_alpha[:, 0] - evaluation.solved_design @ through_design
    return ModeDerivative(d_alpha, (d_gradient - d_alpha) / weights, d_coefficients[:, 0] + through_design)


def _observed_information(evaluation: LaplaceEvaluation, derivatives: Derivatives) -> Array:
    """Returns the observed information, by one-sided differences of the score in `derivatives`."""
    likelihood = evaluation.likelihood
    columns = []
    for name, information in zip(evaluation.names, np.diagonal(derivatives.fisher), strict=True):
        value = evaluation.values[name]
        step = min(_DIFFERENCE_STEP / np.sqrt(max(information, 1e-300)), 2e-3 * abs(value) or np.inf)
        if not step < 1e100:
            raise NumericalError("the data say nothing of a parameter")
        nearby = likelihood.at(
            {**evaluation.values, name: value - step}, evaluation.tolerance, evaluation.names, rough=True
        )
        columns.append((_with_working_information(nearby, Effort.SCORE).score - derivatives.score) / step)
    return (np.array(columns) + np.transpose(columns)) / 2
