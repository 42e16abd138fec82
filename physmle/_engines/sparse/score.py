"""The traces tr(K⁻¹ K_j) of the score, exactly, by selected inversion.

They are the derivatives of log det K = log det P - log det Q + log det D. The derivative of log det P
is tr(P⁻¹ dP), which needs P⁻¹ only where dP has entries. A PDE's operator adds -2 tr(A⁻¹ dA).
The symbols are those of `PosteriorPrecision`.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from physmle._covariance.latent import LatentDerivative
from physmle._engines.sparse.posterior_precision import PosteriorPrecision, as_latent
from physmle._messages.errors import NumericalError, argument
from physmle._numerics.arrays import Array, SparseMatrix
from physmle._solvers.products import inner_product


def score_traces(posterior: PosteriorPrecision, names: Sequence[str]) -> Array:
    """Returns tr(K⁻¹ K_j) for each named parameter. Collective."""
    covariance = posterior.covariance
    signal = as_latent(covariance.signal)
    derivatives = {name: signal.latent_derivatives(posterior.request, name) for name in names}
    state_derivatives = [signal.states_derivative(name) for name in names]
    terms = [
        _data_derivative(posterior, name, derivatives[name], state_derivative)
        for name, state_derivative in zip(names, state_derivatives, strict=True)
    ]
    inverse = posterior.inverse([term for term in terms if term is not None])
    traces = np.array([0.0 if term is None else inner_product(inverse, term) for term in terms])
    traces -= 2 * _operator_traces(posterior, state_derivatives)

    degrees_of_freedom = 0.0
    for index in range(len(posterior.fields)):
        field_derivatives = [derivatives[name][index] for name in names]
        field_traces, field_degrees = _field_traces(posterior, index, inverse, field_derivatives)
        traces += field_traces
        degrees_of_freedom += field_degrees
    for position, name in enumerate(names):
        log_noise = _log_noise_derivative(posterior, name)
        if log_noise is not None:
            explained = log_noise[0] * degrees_of_freedom if _scales_all_noise(posterior, log_noise) else 0
            traces[position] += log_noise.sum() - explained
    return traces


def _data_derivative(
    posterior: PosteriorPrecision,
    name: str,
    derivatives: list[LatentDerivative],
    state_derivative: SparseMatrix | None,
) -> SparseMatrix | None:
    """Returns a matrix whose symmetric part is the derivative of P through G, C and D, or None for zero.

    It leaves out what `_field_traces` finds more accurately.
    """
    fields = posterior.fields
    terms = []
    if state_derivative is not None or any(derivative.loadings is not None for derivative in derivatives):
        loadings = [
            sparse.csr_array(field.loadings.shape) if derivative.loadings is None else derivative.loadings
            for field, derivative in zip(fields, derivatives, strict=True)
        ]
        terms.append(2 * posterior.rows(loadings, posterior.roots, state_derivative))
    root_derivatives = []
    for index, (root, derivative) in enumerate(zip(posterior.roots, derivatives, strict=True)):
        root_derivative = _root_derivative(root, derivative.sigma)
        if root_derivative is None:
            raise NumericalError(
                f"the sparse engine has no score for {name} at a singular correlation; "
                f"use {argument('engine', 'hodlr')}"
            )
        root_derivatives.append(0 * root if _uses_prior_identity(posterior, index) else root_derivative)
    if any(map(np.any, root_derivatives)):
        loadings = [field.loadings for field in fields]
        terms.append(2 * posterior.rows(loadings, root_derivatives, None))
    data, constraints = posterior.split(sum(terms[1:], terms[0])) if terms else (None, None)
    log_noise = _log_noise_derivative(posterior, name)
    if log_noise is not None and not _scales_all_noise(posterior, log_noise):
        noise_term = sparse.diags_array(-log_noise) @ posterior.whitened_loadings
        data = noise_term if data is None else data + noise_term
    if data is None:
        return None
    primal = (posterior.whitened_loadings.T @ data).tocsr()
    return (
        primal if constraints is None or not constraints.nnz else sparse.vstack([primal, constraints], "csr")
    )


def _operator_traces(posterior: PosteriorPrecision, state_derivatives: list[SparseMatrix | None]) -> Array:
    """Returns tr(A⁻¹ dA) for each parameter, from the derivatives of the states' loadings (None is zero)."""
    sites = len(posterior.covariance.signal.mean)
    terms = {
        index: derivative[sites:]
        for index, derivative in enumerate(state_derivatives)
        if derivative is not None and derivative[sites:].nnz
    }
    traces = np.zeros(len(state_derivatives))
    if terms and posterior.states:
        operator = posterior.symbolic.state_operator(
            posterior.state_operator, posterior.state_points, list(terms.values())
        )
        for index, term in terms.items():
            traces[index] = inner_product(operator.inverse, term, top=term.shape[0])
    return traces


def _field_traces(
    posterior: PosteriorPrecision, index: int, inverse: SparseMatrix, derivatives: list[LatentDerivative]
) -> tuple[Array, float]:
    """Returns what field `index` adds to each parameter's trace, and its effective degrees of freedom.

    Those are the field's part of tr(P⁻¹ Gᵀ D⁻¹ G). `inverse` holds the selected entries of P⁻¹.

    Where the noise is small, Gᵀ D⁻¹ G is huge and its products with P⁻¹ cancel. I - P⁻¹ Q is the same
    matrix without that rounding.
    """
    field = posterior.fields[index]
    root = posterior.roots[index]
    nodes = field.size
    count = len(root)
    starts = posterior.starts[index] + nodes * np.arange(count)
    prior_traces = np.array(
        [[inner_product(inverse, field.prior.precision, a, b) for b in starts] for a in starts]
    )
    degrees_of_freedom = nodes * np.eye(count) - prior_traces
    traces = np.zeros(len(derivatives))
    for position, derivative in enumerate(derivatives):
        if prior := derivative.prior:
            traces[position] = sum(inner_product(inverse, prior.precision, start, start) for start in starts)
            traces[position] -= count * prior.log_scale
            for (matrix, power), matrix_derivative in zip(
                field.prior.operators, prior.operators, strict=True
            ):
                entries = posterior.operators[id(matrix)].inverse
                traces[position] -= count * power * inner_product(entries, matrix_derivative)
        root_derivative = _root_derivative(root, derivative.sigma)
        if _uses_prior_identity(posterior, index) and root_derivative is not None:
            traces[position] += 2 * np.trace(degrees_of_freedom @ np.linalg.solve(root, root_derivative))
    return traces, float(np.trace(degrees_of_freedom))


def _uses_prior_identity(posterior: PosteriorPrecision, index: int) -> bool:
    """Returns whether the derivative with respect to a field's Σ is more accurately found from I - P⁻¹ Q."""
    is_better = posterior.data_dominate[index] or posterior.states is not None
    return bool(is_better and np.linalg.cond(posterior.roots[index]) < 1e5)


def _log_noise_derivative(posterior: PosteriorPrecision, name: str) -> Array | None:
    """Returns the diagonal of D⁻¹ dD for one parameter, or None if the noise does not depend on it."""
    derivative = posterior.covariance.noise_derivatives.get(name)
    return None if derivative is None else derivative / posterior.covariance.noise


def _scales_all_noise(posterior: PosteriorPrecision, log_noise: Array) -> bool:
    """Returns whether dD is a multiple of D and the data dominate. Then I - P⁻¹ Q gives its term better."""
    return bool(posterior.data_dominate.any() and np.ptp(log_noise) == 0)


def _root_derivative(root: Array, sigma_derivative: Array) -> Array | None:
    """Returns the derivative dR of the symmetric root R of Σ, by solving dR R + R dR = dΣ.

    It returns None if Σ is singular in a direction in which it changes.
    """
    eigenvalues, axes = np.linalg.eigh(root)
    in_axes = axes.T @ sigma_derivative @ axes
    sums = np.add.outer(eigenvalues, eigenvalues)
    null = sums <= 1e-7 * eigenvalues[-1]
    if (np.abs(in_axes[null]) > 1e-7 * np.abs(in_axes).max()).any():
        return None
    return axes @ (in_axes / np.where(null, np.inf, sums)) @ axes.T
