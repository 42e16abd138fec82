"""The traces tr(K⁻¹ K_j) of the score, exactly, by selected inversion.

They are the derivatives of log det K = log det P - log det Q + log det D. The derivative of log det P
is tr(P⁻¹ dP), which needs P⁻¹ only where dP has entries. The symbols are those of `PosteriorPrecision`.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from physmle._arrays import Array, SparseMatrix
from physmle._covariance.latent import LatentDerivative
from physmle._engines.posterior_precision import PosteriorPrecision, as_latent
from physmle._errors import NumericalError, argument


def first_traces(posterior: PosteriorPrecision, names: Sequence[str]) -> Array:
    """tr(K⁻¹ K_j) for each of these parameters."""
    covariance = posterior.covariance
    signal = as_latent(covariance.signal)
    derivatives = {name: signal.latent_derivatives(covariance.free, name) for name in names}
    data_terms = [_data_derivative(posterior, name, derivatives[name]) for name in names]
    inverse = posterior.inverse([term for term in data_terms if term is not None])
    traces = np.array([0.0 if term is None else inverse.multiply(term).sum() for term in data_terms])
    degrees_of_freedom = 0.0
    for index in range(len(posterior.fields)):
        of_field = [derivatives[name][index] for name in names]
        field_traces, field_degrees = _field_traces(posterior, index, inverse, of_field)
        traces += field_traces
        degrees_of_freedom += field_degrees
    for position, name in enumerate(names):
        log_noise = _log_noise_derivative(posterior, name)
        if log_noise is not None:
            explained = log_noise[0] * degrees_of_freedom if _scales_all_noise(posterior, log_noise) else 0
            traces[position] += log_noise.sum() - explained
    return traces


def _data_derivative(
    posterior: PosteriorPrecision, name: str, derivatives: list[LatentDerivative]
) -> SparseMatrix | None:
    """The part of dP from G and D, less what `_field_traces` finds more accurately; None for zero."""
    fields = posterior.fields
    terms = []
    if any(derivative.loadings is not None for derivative in derivatives):
        loadings = [
            0 * field.loadings if derivative.loadings is None else derivative.loadings
            for field, derivative in zip(fields, derivatives, strict=True)
        ]
        terms.append(2 * posterior.whitened(posterior.loadings_times(loadings, posterior.roots)))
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
        terms.append(2 * posterior.whitened(posterior.loadings_times(loadings, root_derivatives)))
    log_noise = _log_noise_derivative(posterior, name)
    if log_noise is not None and not _scales_all_noise(posterior, log_noise):
        terms.append(sparse.diags_array(-log_noise) @ posterior.whitened_loadings)
    return (posterior.whitened_loadings.T @ sum(terms[1:], terms[0])).tocsr() if terms else None


def _field_traces(
    posterior: PosteriorPrecision, index: int, inverse: SparseMatrix, derivatives: list[LatentDerivative]
) -> tuple[Array, float]:
    """The terms of one field, and its effective degrees of freedom tr(P⁻¹ Gᵀ D⁻¹ G).

    Where the noise is small, Gᵀ D⁻¹ G is huge and its products with P⁻¹ cancel. I - P⁻¹ Q is the same
    matrix without that rounding.
    """
    field = posterior.fields[index]
    root = posterior.roots[index]
    nodes = len(field.points)
    count = len(root)
    starts = posterior.starts[index] + nodes * np.arange(count)
    spans = [slice(start, start + nodes) for start in starts]
    blocks = [[inverse if inverse.shape[0] == nodes else inverse[a, b] for b in spans] for a in spans]
    prior_traces = np.array(
        [[block.multiply(field.prior.precision).sum() for block in row] for row in blocks]
    )
    degrees_of_freedom = nodes * np.eye(count) - prior_traces
    traces = np.zeros(len(derivatives))
    for position, derivative in enumerate(derivatives):
        if prior := derivative.prior:
            traces[position] = sum(blocks[k][k].multiply(prior.precision).sum() for k in range(count))
            traces[position] -= count * prior.log_scale
            for (matrix, power), matrix_derivative in zip(
                field.prior.operators, prior.operators, strict=True
            ):
                entries = posterior.operator(matrix, field.points).selected_inverse
                traces[position] -= count * power * entries.multiply(matrix_derivative).sum()
        root_derivative = _root_derivative(root, derivative.sigma)
        if _uses_prior_identity(posterior, index) and root_derivative is not None:
            traces[position] += 2 * np.trace(degrees_of_freedom @ np.linalg.solve(root, root_derivative))
    return traces, float(np.trace(degrees_of_freedom))


def _uses_prior_identity(posterior: PosteriorPrecision, index: int) -> bool:
    """Whether the derivative along a field's Σ is better found from I - P⁻¹ Q."""
    return bool(posterior.data_dominate[index] and np.linalg.cond(posterior.roots[index]) < 1e5)


def _log_noise_derivative(posterior: PosteriorPrecision, name: str) -> Array | None:
    """The diagonal of D⁻¹ dD; None for zero."""
    derivative = posterior.covariance.noise_derivatives.get(name)
    return None if derivative is None else derivative / posterior.covariance.noise


def _scales_all_noise(posterior: PosteriorPrecision, log_noise: Array) -> bool:
    """Whether dD is a multiple of D, so that I - P⁻¹ Q gives its term too, and does so better."""
    return bool(posterior.data_dominate.any() and np.ptp(log_noise) == 0)


def _root_derivative(root: Array, sigma_derivative: Array) -> Array | None:
    """Solves dR R + R dR = dΣ; None if Σ is singular in a direction in which it changes."""
    eigenvalues, axes = np.linalg.eigh(root)
    in_axes = axes.T @ sigma_derivative @ axes
    sums = np.add.outer(eigenvalues, eigenvalues)
    null = sums <= 1e-7 * eigenvalues[-1]
    if (np.abs(in_axes[null]) > 1e-7 * np.abs(in_axes).max()).any():
        return None
    return axes @ (in_axes / np.where(null, np.inf, sums)) @ axes.T
