"""The score of the Laplace approximation, with the movement of the mode.

The mode maximises all of the approximation but its determinant, so only that feels the movement: through
the weights W, and for a nonlinear model through its tangent. With both in the derivatives K_j, an engine's
traces are the determinant's derivatives. A name that begins with `d_` is a derivative along one parameter.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse.linalg

from physmle._engines.interface import Effort
from physmle._inference.likelihood.laplace.mode import LaplaceEvaluation
from physmle._inference.likelihood.score import Derivatives, derivative_products, restriction_terms
from physmle._messages.errors import NumericalError
from physmle._numerics.arrays import Array
from physmle._observations.families import Density

# The step of the differences that give the observed information, in standard errors.
_DIFFERENCE_STEP = 0.05
_MOST_ITERATIONS = 150


@dataclass(frozen=True)
class _Partial:
    """The derivatives along one parameter, at a fixed mode.

    Attributes:
        density: Of the data's density.
        predictor: Of η, with the weights α held.
        of_mean: The part of that which comes from the model's mean.
        score: Of all but the determinant.
        nuggets: Of their variances.
    """

    density: Density
    predictor: Array
    of_mean: Array
    score: float
    nuggets: Array


def laplace_derivatives(at: LaplaceEvaluation, effort: Effort) -> Derivatives:
    """At the full effort, the information is the observed one, if that is positive definite. Collective."""
    found = _with_working_information(at, Effort.SCORE if effort is Effort.FULL else effort)
    if effort is not Effort.FULL or not at.names:
        return found
    found = replace(found, is_new_curvature=True)
    try:
        observed = _observed_information(at, found)
        np.linalg.cholesky(observed)
    except (NumericalError, np.linalg.LinAlgError):
        return found
    return replace(found, fisher=observed, average=observed)


def _with_working_information(at: LaplaceEvaluation, effort: Effort) -> Derivatives:
    """The score, and a rough information from the Gaussian problem of the working data."""
    count = len(at.names)
    if not count:
        return Derivatives(np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0)))
    assert at.working is not None
    weights = at.iterate.density.weight
    d_weights = at.likelihood.responses.weight_derivatives(at.iterate.predictor, at.values)
    partials = _partials(at)
    score = np.array([partial.score for partial in partials])
    for index, (name, partial) in enumerate(zip(at.names, partials, strict=True)):
        d_predictor, d_coefficients = _movement(at, name, partial)
        d_log_weights = (partial.density.weight + d_weights * d_predictor) / weights
        at.working.variance_derivatives[name] = partial.nuggets - d_log_weights / weights
        score[index] += (
            at.weights @ at.likelihood.observations.design @ d_coefficients - d_log_weights.sum() / 2
        )

    information = np.zeros((count, count))
    shortfalls: list[str] = []
    is_probed = False
    for group in at.groups:
        traces = group.factor.traces(at.names, effort)
        score -= traces.score_traces / 2
        information += traces.information_traces / 2
        shortfalls += traces.shortfalls
        is_probed |= traces.is_probed
    if at.likelihood.reml and at.solved_design.size:
        products = np.empty((count, *at.solved_design.shape))
        for group in at.groups:
            products[:, group.members] = derivative_products(at, group, at.solved_design)
        score += restriction_terms(at, products)[0]
    if not np.isfinite(score).all():
        raise NumericalError("the score is not finite")

    means = np.column_stack([partial.of_mean for partial in partials])
    if means.any():
        information += means.T @ _projected_solve(at, means)[0]
    # The working data say nothing of a family's shape, so the scatter of its own scores stands in.
    is_shape = np.array([name not in at.likelihood.observations.noise.names for name in at.names])
    own_scores = np.array([partial.density.value for partial in partials]) * is_shape[:, None]
    own_scores -= own_scores.mean(axis=1, keepdims=True)
    information += own_scores @ own_scores.T
    information = (information + information.T) / 2
    return Derivatives(score, information, information, tuple(dict.fromkeys(shortfalls)), is_probed)


def _partials(at: LaplaceEvaluation) -> list[_Partial]:
    likelihood = at.likelihood
    responses = likelihood.responses
    alpha = at.weights
    zeros = np.zeros(len(alpha))
    assert at.working is not None
    at.working.variance_derivatives.clear()
    d_nuggets = responses.nugget_derivatives(at.values)
    if not likelihood.relinearises:
        products = np.empty((len(at.names), len(alpha), 1))
        for group in at.groups:
            products[:, group.members] = derivative_products(at, group, alpha[:, None])
    partials = []
    with likelihood.team.together():
        for index, name in enumerate(at.names):
            if likelihood.relinearises:
                signal = at.shifted_signal
                signal.set_mode_derivative(name, None)
                of_fields = at.observe(signal.response(signal.field_covariance(at.iterate.point.loads, name)))
            else:
                of_fields = products[index, :, 0]
            density = Density(zeros, zeros, zeros, zeros)
            if name in responses.own_parameters:
                density = responses.derivative(at.iterate.predictor, at.values, name)
            of_mean = at.observe(at.signal.mean_derivative(name))
            nuggets = d_nuggets.get(name, zeros)
            of_covariance = of_fields + nuggets * alpha
            score = density.value.sum() + alpha @ (of_mean + of_covariance / 2)
            partials.append(_Partial(density, of_mean + of_covariance, of_mean, float(score), nuggets))
    return partials


def _movement(at: LaplaceEvaluation, name: str, partial: _Partial) -> tuple[Array, Array]:
    """The derivatives of η and β at the mode. A relinearised signal is told of its fields' too.

    They solve the Gaussian problem once if its weights are the true curvature. What that leaves out, of a
    family's curvature or of a model's, is iterated on by GMRES.
    """
    likelihood = at.likelihood
    density = at.iterate.density
    root = np.sqrt(density.weight)

    def followed(d_gradient: Array, d_predictor: Array) -> tuple[Array, Array, Array]:
        """dα, dη and dβ, from the changes of the density's gradient at a fixed η, and of η at a fixed α."""
        d_alpha, d_coefficients = _projected_solve(at, (d_gradient / density.weight - d_predictor)[:, None])
        return d_alpha[:, 0], (d_gradient - d_alpha[:, 0]) / density.weight, d_coefficients[:, 0]

    if likelihood.responses.has_exact_weights and not likelihood.relinearises:
        return followed(partial.density.gradient, partial.predictor)[1:]

    signal = at.shifted_signal
    count = len(root)
    relinearises = likelihood.relinearises
    direct = signal.field_covariance(at.iterate.point.loads, name) if relinearises else np.zeros(0)
    # The unknowns are dη in units of the working noise, and the fields' movement in units of their shifts.
    unit = (np.sqrt(np.mean(signal.shifts**2) * len(direct) / count) or 1.0) if relinearises else 1.0

    def improved(guess: Array) -> tuple[Array, Array]:
        """A step of the fixed-point iteration, and its dβ."""
        d_gradient = partial.density.gradient - (density.curvature - density.weight) * guess[:count] / root
        if not relinearises:
            _, d_predictor, d_coefficients = followed(d_gradient, partial.predictor)
            return root * d_predictor, d_coefficients
        with likelihood.team.together():
            signal.set_mode_derivative(name, unit * guess[count:] if guess.any() else None)
            bending = signal.field_covariance(signal.load_derivative(at.to_sites(at.weights), name))
            held = partial.predictor + at.observe(signal.response(bending))
        d_alpha, d_predictor, d_coefficients = followed(d_gradient, held)
        movement = direct + bending + signal.field_covariance(signal.loads(at.to_sites(d_alpha)))
        return np.append(root * d_predictor, movement / unit), d_coefficients

    first, d_coefficients = improved(np.zeros(count + len(direct)))
    solution = first
    if first.any():
        size = np.linalg.norm(first)

        def remainder(guess: Array) -> Array:
            """The affine part is taken off a guess of its own size, so that neither rounds the other away."""
            scale = size / (np.linalg.norm(guess) or size)
            return guess - (improved(scale * guess)[0] - first) / scale

        operator = scipy.sparse.linalg.LinearOperator((len(first),) * 2, remainder, dtype=float)
        last = likelihood.movements.get(name)
        start = last if last is not None and len(last) == len(first) else None
        solution, failed = scipy.sparse.linalg.gmres(
            operator,
            first,
            start,
            rtol=max(10 * likelihood.mode_error, 1e-8),
            restart=_MOST_ITERATIONS,
            maxiter=2,
        )
        if failed:
            raise NumericalError("the posterior mode is so flat that its movement was not found")
        likelihood.movements[name] = solution
        d_coefficients = improved(solution)[1]
    return solution[:count] / root, d_coefficients


def _projected_solve(at: LaplaceEvaluation, block: Array) -> tuple[Array, Array]:
    """The weights and the coefficients of generalised least squares, for each column of a block."""
    coefficients = at.coefficient_covariance @ (at.solved_design.T @ block)
    return at.solve(block)[0] - at.solved_design @ coefficients, coefficients


def _observed_information(at: LaplaceEvaluation, found: Derivatives) -> Array:
    """By differences of the score."""
    likelihood = at.likelihood
    columns = []
    for name, information in zip(at.names, np.diagonal(found.fisher), strict=True):
        value = at.values[name]
        step = min(_DIFFERENCE_STEP / np.sqrt(max(information, 1e-300)), 2e-3 * abs(value) or np.inf)
        if not step < 1e100:
            raise NumericalError("the data say nothing of a parameter")
        nearby = likelihood.at({**at.values, name: value - step}, at.tolerance, at.names, rough=True)
        columns.append((_with_working_information(nearby, Effort.SCORE).score - found.score) / step)
    return (np.array(columns) + np.transpose(columns)) / 2
