"""The traces tr(K⁻¹ K_j), exactly, from the entries of P⁻¹ and of the fields' inverse operators."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from physmle._arrays import Array
from physmle._covariance.latent import LatentSlope
from physmle._engines.posterior import Posterior, as_latent
from physmle._errors import NumericalError


def first_traces(posterior: Posterior, names: Sequence[str]) -> Array:
    covariance = posterior.covariance
    slopes = [as_latent(covariance.signal).latent_slopes(covariance.moving, name) for name in names]
    for name, own in zip(names, slopes, strict=True):
        if any(
            _root_slope(root, each.sigma) is None for root, each in zip(posterior.roots, own, strict=True)
        ):
            raise NumericalError(
                f"the sparse engine has no score for {name} at a singular correlation; use --engine hodlr"
            )
    direct = [_direct_part(posterior, name, each) for name, each in zip(names, slopes, strict=True)]
    inverse = posterior.inverse([each for each in direct if each is not None])
    first, explained = (
        np.array([0.0 if each is None else inverse.multiply(each).sum() for each in direct]),
        0.0,
    )
    for index in range(len(posterior.fields)):
        part, absorbed = _field_traces(posterior, index, inverse, [each[index] for each in slopes])
        first, explained = first + part, explained + absorbed
    for index, name in enumerate(names):
        if (rates := _noise_rates(posterior, name)) is not None:
            first[index] += rates.sum() - (rates[0] * explained if _is_even(posterior, rates) else 0)
    return first


def _direct_part(posterior: Posterior, name: str, slopes: list[LatentSlope]) -> Any:
    """The part of dP from G and D, less what `_field_traces` finds more accurately; None for zero."""
    terms = []
    if any(each.loadings is not None for each in slopes):
        moved = [
            0 * field.loadings if each.loadings is None else each.loadings
            for field, each in zip(posterior.fields, slopes, strict=True)
        ]
        terms.append(2 * posterior.scaled(posterior.mixed(moved, posterior.roots)))
    rates = []
    for index, (root, each) in enumerate(zip(posterior.roots, slopes, strict=True)):
        rate = _root_slope(root, each.sigma)
        rates.append(0 * root if rate is None or _by_identity(posterior, index) else rate)
    if any(np.any(rate) for rate in rates):
        terms.append(
            2 * posterior.scaled(posterior.mixed([field.loadings for field in posterior.fields], rates))
        )
    if (noise := _noise_rates(posterior, name)) is not None and not _is_even(posterior, noise):
        terms.append(sparse.diags_array(-noise) @ posterior.seen)
    return (posterior.seen.T @ sum(terms[1:], terms[0])).tocsr() if terms else None


def _field_traces(
    posterior: Posterior, index: int, inverse: Any, slopes: list[LatentSlope]
) -> tuple[Array, float]:
    """The terms of one field, and tr(P⁻¹ Gᵀ D⁻¹ G) over its unknowns.

    Where the noise is small, Gᵀ D⁻¹ G is huge and its products with P⁻¹ cancel. I - P⁻¹ Q is the same
    matrix without that rounding.
    """
    field, root, start = posterior.fields[index], posterior.roots[index], posterior.starts[index]
    nodes, count = len(field.points), len(root)
    spans = [slice(start + each * nodes, start + (each + 1) * nodes) for each in range(count)]
    blocks = [[inverse if inverse.shape[0] == nodes else inverse[a, b] for b in spans] for a in spans]
    shares = np.array([[each.multiply(field.prior.precision).sum() for each in row] for row in blocks])
    absorbed, traces = nodes * np.eye(count) - shares, np.zeros(len(slopes))
    for position, slope in enumerate(slopes):
        if moved := slope.prior:
            traces[position] = sum(
                blocks[each][each].multiply(moved.precision).sum() for each in range(count)
            )
            traces[position] -= count * moved.log_scale
            for (matrix, power), change in zip(field.prior.operators, moved.operators, strict=True):
                entries = posterior.operator(matrix, field.points).selected_inverse
                traces[position] -= count * power * entries.multiply(change).sum()
        if _by_identity(posterior, index) and (rate := _root_slope(root, slope.sigma)) is not None:
            traces[position] += 2 * np.trace(absorbed @ np.linalg.solve(root, rate))
    return traces, float(np.trace(absorbed))


def _by_identity(posterior: Posterior, index: int) -> bool:
    return bool(posterior.data_dominate[index] and np.linalg.cond(posterior.roots[index]) < 1e5)


def _noise_rates(posterior: Posterior, name: str) -> Array | None:
    slope = posterior.covariance.noise_derivatives.get(name)
    return None if slope is None else slope / posterior.covariance.noise


def _is_even(posterior: Posterior, rates: Array) -> bool:
    return bool(posterior.data_dominate.any() and np.ptp(rates) == 0)


def _root_slope(root: Array, slope: Array) -> Array | None:
    """Solves dR R + R dR = dΣ; None if Σ is singular in a direction in which it moves."""
    sizes, axes = np.linalg.eigh(root)
    turned, sums = axes.T @ slope @ axes, np.add.outer(sizes, sizes)
    null = sums <= 1e-7 * sizes[-1]
    if (np.abs(turned[null]) > 1e-7 * np.abs(turned).max()).any():
        return None
    return axes @ (turned / np.where(null, np.inf, sums)) @ axes.T
