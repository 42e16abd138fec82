"""The exact likelihood from a sparse Cholesky factor, for outputs that are sparse maps of the fields.

With unit fields w of precision Q = Bᵀ B, measurements y = G w + e and noise variances D, the
posterior precision is P = Q + Gᵀ D⁻¹ G, and log det K = log det P - log det Q + log det D.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
from scipy import sparse

from physmle._arrays import Array
from physmle._covariance.latent import LatentSignal, LatentSlope
from physmle._covariance.observed import Covariance
from physmle._covariance.operator import Signal
from physmle._engines import information
from physmle._engines.accuracy import ERROR_PROBES, discrepancy
from physmle._engines.interface import Effort, Traces
from physmle._errors import NumericalError
from physmle._hodlr.tree import Tree
from physmle._parallel import ALONE, Team
from physmle._solvers.deflation import Deflated
from physmle._solvers.dissection import Dissection
from physmle._solvers.multifrontal import Cholesky

_ROUGH_PROBES = 4
_POSTERIOR = -1  # its key among the symbolic factors


class SparseEngine:
    """Keeps the symbolic factors from one covariance to the next."""

    def __init__(self, team: Team, seed: int) -> None:
        self.team, self.seed = team, seed
        self._dissections: dict[int, Dissection] = {}

    def factor(
        self, covariance: Covariance, tolerance: float, effort: Effort | None = None
    ) -> "SparseFactor":
        return SparseFactor(self, covariance, effort)

    def cholesky(self, key: int, matrix: Any, points: Array, wanted: Sequence[Any] = ()) -> Cholesky:
        """A factor whose selected inverse covers the matrix and those in `wanted`."""
        known = self._dissections[key] if self.knows(key, matrix) else None
        if known is None or not all(map(known.holds, [matrix, *wanted])):
            pattern = sum((abs(each) for each in wanted), abs(matrix))
            pattern = pattern + pattern.T if known is None else pattern + pattern.T + known.pattern
            known = self._dissections[key] = Dissection(pattern.astype(bool).tocsr(), points)
        return Cholesky(matrix, known, self.team)

    def knows(self, key: int, matrix: Any) -> bool:
        return key in self._dissections and self._dissections[key].pattern.shape == matrix.shape


class SparseFactor:
    """MUMPS, over all ranks, gives a value alone. Derivatives need a factor that gives P⁻¹'s entries too."""

    ranks: tuple[int, ...] = ()

    def __init__(self, engine: SparseEngine, covariance: Covariance, effort: Effort | None) -> None:
        if not (covariance.noise > 0).all():
            raise NumericalError("the sparse engine needs a noise above zero; use --engine hodlr")
        self._engine, self._covariance = engine, covariance
        self._fields = _latent(covariance.signal).latent(covariance.moving)
        self._deviation = np.sqrt(covariance.noise)[:, None]
        self._roots = [_root(field.sigma) for field in self._fields]
        self._seen = self._scaled(self._mixed([field.loadings for field in self._fields], self._roots))
        self._starts = np.cumsum([0, *(field.loadings.shape[1] for field in self._fields)])
        data = (self._seen.T @ self._seen).tocsr()
        prior = self._by_component([field.prior.precision for field in self._fields])
        self._matrix, self._weights = (prior + data).tocsr(), data.diagonal()
        self._matrix.sum_duplicates()
        self._data_dominate = np.add.reduceat(self._weights - prior.diagonal(), self._starts[:-1]) > 0
        self._operators: dict[int, Cholesky] = {}
        self._use(self._distributed(self._matrix) if effort is None else self._posterior())
        self.logdet, self.logdet_error = self._solver.logdet + float(np.log(covariance.noise).sum()), 0.0
        logdets: dict[int, float] = {}
        for field in self._fields:
            self.logdet -= len(field.sigma) * field.prior.log_scale
            for matrix, power in field.prior.operators:
                if id(matrix) not in logdets:
                    factor = self._operator(matrix, field.points) if effort else self._distributed(matrix)
                    logdets[id(matrix)] = factor.logdet
                self.logdet -= len(field.sigma) * power * logdets[id(matrix)]
                # Rounding moves A's least eigenvalue, that of the constants, by about this share.
                self.logdet_error += len(field.sigma) * power * 2e-16 * matrix.trace() / abs(matrix.sum())
        self._is_measured = False
        self._first: Array | None = None

    def measure(self) -> None:
        """Probes how far [B; D^-½ G] P⁻¹ [B; D^-½ G]ᵀ is from a projector: the rounding in P and
        its factor.
        """
        if not self._is_measured:
            size = self._seen.shape[0] + self._half.shape[0]
            probes = self._project(
                np.random.default_rng(self._engine.seed).standard_normal((size, ERROR_PROBES))
            )
            error = discrepancy(probes, self._project(probes), abs(self._solver.logdet), ALONE)
            self.logdet_error += error.bound + abs(error.correction)
            self._is_measured = True

    def solve(self, block: Array) -> Array:
        white = block / self._deviation
        return (white - self._seen @ self._solver.solve(self._seen.T @ white)) / self._deviation

    def correlate(self, block: Array) -> Array:
        raise NumericalError("the sparse engine has no square root of K")

    def inverse_diagonal(self) -> Array:
        diagonal = (1 - _sandwich(self._seen, self._inverse())) / self._covariance.noise
        sample = np.unique(np.r_[np.linspace(0, len(diagonal) - 1, 8).astype(int), diagonal.argmin()])
        units = (np.arange(len(diagonal))[:, None] == sample).astype(float)
        if not np.allclose(diagonal[sample], (self._whiten(units) ** 2).sum(axis=0), rtol=0.01, atol=0):
            raise NumericalError(
                "the noise is too small for the sparse engine's residuals; use --engine hodlr"
            )
        return diagonal

    def variances(self, joint: Signal, mixing: Any) -> Array:
        """The posterior variances of combinations of a signal with the same fields, at any number
        of sites.
        """
        fields = _latent(joint).latent(self._covariance.moving)
        rows = (mixing @ self._mixed([field.loadings for field in fields], self._roots)).tocsr()
        return _sandwich(rows, self._inverse([abs(rows).T @ abs(rows)]))

    def traces(self, names: Sequence[str], effort: Effort) -> Traces:
        """The first are exact, from the entries of P⁻¹ and A⁻¹. The second are probed."""
        first = self._first_traces(names)
        size, seed = self._seen.shape[0] + self._half.shape[0], self._engine.seed
        rows = Tree(np.zeros((size, 1)), ALONE, size)

        def whitened(probes: Array) -> Array:
            images = self._covariance.shared_derivatives(
                self._whiten_transposed(probes), names, self._engine.team
            )
            return self._whiten(np.hstack(list(images))).reshape(size, len(names), -1).transpose(1, 0, 2)

        if effort is not Effort.FULL:
            images = whitened(np.sign(rows.gaussian(_ROUGH_PROBES, seed, 2)))
            return Traces(first, information.probe_products(images, rows).mean(axis=0))
        # Batches shrink as the problem grows, to bound the memory; a large problem needs few probes.
        batch = int(np.clip(4e7 // (size * len(names)), 4, information.BATCH))
        return Traces(first, *information.refine(whitened, None, rows, seed, batch))

    def _first_traces(self, names: Sequence[str]) -> Array:
        if self._first is None:
            signal = _latent(self._covariance.signal)
            slopes = [signal.latent_slopes(self._covariance.moving, name) for name in names]
            direct = [self._direct_part(name, each) for name, each in zip(names, slopes, strict=True)]
            inverse = self._inverse([each for each in direct if each is not None])
            first = np.array([0.0 if each is None else inverse.multiply(each).sum() for each in direct])
            explained = 0.0
            for index in range(len(self._fields)):
                part, absorbed = self._field_traces(index, inverse, [each[index] for each in slopes])
                first, explained = first + part, explained + absorbed
            for index, name in enumerate(names):
                if (rates := self._noise_rates(name)) is not None:
                    first[index] += rates.sum() - (rates[0] * explained if self._is_even(rates) else 0)
            lost = [
                name
                for name, each in zip(names, slopes, strict=True)
                if any(
                    _root_slope(root, slope.sigma) is None
                    for root, slope in zip(self._roots, each, strict=True)
                )
            ]
            if lost:
                raise NumericalError(
                    f"the sparse engine has no score for {lost[0]} at a singular correlation; use "
                    "--engine hodlr"
                )
            self._first = first
        return self._first

    def _direct_part(self, name: str, slopes: list[LatentSlope]) -> Any:
        """The part of dP from G and D, less what `_field_traces` finds more accurately; None for zero."""
        terms = []
        if any(each.loadings is not None for each in slopes):
            moved = [
                0 * field.loadings if each.loadings is None else each.loadings
                for field, each in zip(self._fields, slopes, strict=True)
            ]
            terms.append(2 * self._scaled(self._mixed(moved, self._roots)))
        rates = []
        for index, (root, each) in enumerate(zip(self._roots, slopes, strict=True)):
            rate = _root_slope(root, each.sigma)
            rates.append(0 * root if rate is None or self._by_identity(index) else rate)
        if any(np.any(rate) for rate in rates):
            terms.append(2 * self._scaled(self._mixed([field.loadings for field in self._fields], rates)))
        if (noise := self._noise_rates(name)) is not None and not self._is_even(noise):
            terms.append(sparse.diags_array(-noise) @ self._seen)
        return (self._seen.T @ sum(terms[1:], terms[0])).tocsr() if terms else None

    def _field_traces(self, index: int, inverse: Any, slopes: list[LatentSlope]) -> tuple[Array, float]:
        """The terms of one field, and tr(P⁻¹ Gᵀ D⁻¹ G) over its unknowns.

        Where the noise is small, Gᵀ D⁻¹ G is huge and its products with P⁻¹ cancel. I - P⁻¹ Q is the same
        matrix without that rounding.
        """
        field, root, start = self._fields[index], self._roots[index], self._starts[index]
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
                    entries = self._operator(matrix, field.points).selected_inverse
                    traces[position] -= count * power * entries.multiply(change).sum()
            if self._by_identity(index) and (rate := _root_slope(root, slope.sigma)) is not None:
                traces[position] += 2 * np.trace(absorbed @ np.linalg.solve(root, rate))
        return traces, float(np.trace(absorbed))

    def _by_identity(self, index: int) -> bool:
        return bool(self._data_dominate[index] and np.linalg.cond(self._roots[index]) < 1e5)

    def _noise_rates(self, name: str) -> Array | None:
        slope = self._covariance.noise_derivatives.get(name)
        return None if slope is None else slope / self._covariance.noise

    def _is_even(self, rates: Array) -> bool:
        return bool(self._data_dominate.any() and np.ptp(rates) == 0)

    def _use(self, factor: Any) -> None:
        """The unit fields have variance one, so the weights' sum bounds what rounding can do to log det P."""
        self._factor: Any = factor
        self._solver: Any = factor
        if np.finfo(float).eps * self._weights.sum() > 1e-5:
            factor.is_stiff = True
            places = [each.points - each.points.mean(axis=0) for each in self._fields for _ in each.sigma]
            shapes = scipy.linalg.block_diag(
                *(np.column_stack([np.ones(len(each)), each]) for each in places)
            )
            self._solver = Deflated(
                factor, sparse.vstack([self._seen, self._half], "csr"), self._weights[:, None] * shapes
            )

    def _inverse(self, wanted: Sequence[Any] = ()) -> Any:
        if not isinstance(self._factor, Cholesky) or not all(map(self._factor.dissection.holds, wanted)):
            self._factor = self._solver = None
            self._use(self._posterior(wanted))
        return self._solver.selected_inverse

    def _posterior(self, wanted: Sequence[Any] = ()) -> Cholesky:
        points = np.vstack([field.points for field in self._fields for _ in field.sigma])
        # The traces need all pairs of a field's components, wherever its prior has an entry.
        if not self._engine.knows(_POSTERIOR, self._matrix) and any(len(each) > 1 for each in self._roots):
            pairs = [sparse.kron(np.ones(each.sigma.shape), each.prior.precision) for each in self._fields]
            wanted = [*wanted, sparse.block_diag(pairs, "csr")]
        return self._engine.cholesky(_POSTERIOR, self._matrix, points, wanted)

    def _operator(self, matrix: Any, points: Array) -> Cholesky:
        """The terms of a field share their operators, and all on one mesh share a symbolic factor."""
        if id(matrix) not in self._operators:
            self._operators[id(matrix)] = self._engine.cholesky(len(points), matrix, points)
        return self._operators[id(matrix)]

    @cached_property
    def _half(self) -> Any:
        return self._by_component([field.prior.half for field in self._fields])

    def _distributed(self, matrix: Any) -> Any:
        from physmle._solvers.petsc import BlockSolver, SolverOptions

        return BlockSolver(matrix, SolverOptions("sparse_"), definite=True, team=self._engine.team)

    def _mixed(self, loadings: Sequence[Any], weights: Sequence[Array]) -> Any:
        """H (R ⊗ I) for each field, side by side."""
        parts = [
            each * mix[0, 0]
            if len(mix) == 1
            else each @ sparse.kron(mix, sparse.eye_array(each.shape[1] // len(mix)), "csr")
            for each, mix in zip(loadings, weights, strict=True)
        ]
        return sparse.hstack(parts, "csr")

    def _scaled(self, rows: Any) -> Any:
        return (sparse.diags_array(1 / self._deviation[:, 0]) @ self._covariance.select(rows)).tocsr()

    def _by_component(self, matrices: Sequence[Any]) -> Any:
        repeated = [each for field, each in zip(self._fields, matrices, strict=True) for _ in field.sigma]
        return repeated[0].tocsr() if len(repeated) == 1 else sparse.block_diag(repeated, "csr")

    def _project(self, block: Array) -> Array:
        data, prior = np.split(block, [self._seen.shape[0]])
        fields = self._solver.solve(self._seen.T @ data + self._half.T @ prior)
        return np.vstack([self._seen @ fields, self._half @ fields])

    def _whiten(self, block: Array) -> Array:
        """M X, where the tall M has Mᵀ M = K⁻¹: the residuals of the posterior's least-squares problem."""
        white = block / self._deviation
        fields = self._solver.solve(self._seen.T @ white)
        return np.vstack([white - self._seen @ fields, -(self._half @ fields)])

    def _whiten_transposed(self, block: Array) -> Array:
        return (block - self._project(block))[: self._seen.shape[0]] / self._deviation


def _latent(signal: Signal) -> LatentSignal:
    assert isinstance(signal, LatentSignal)
    return signal


def _root(sigma: Array) -> Array:
    variances, axes = np.linalg.eigh(sigma)
    return (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T


def _root_slope(root: Array, slope: Array) -> Array | None:
    """Solves dR R + R dR = dΣ; None if Σ is singular in a direction in which it moves."""
    sizes, axes = np.linalg.eigh(root)
    turned, sums = axes.T @ slope @ axes, np.add.outer(sizes, sizes)
    null = sums <= 1e-7 * sizes[-1]
    if (np.abs(turned[null]) > 1e-7 * np.abs(turned).max()).any():
        return None
    return axes @ (turned / np.where(null, np.inf, sums)) @ axes.T


def _sandwich(rows: Any, inverse: Any) -> Array:
    """The diagonal of T Z Tᵀ."""
    parts = (rows[start : start + 100_000] for start in range(0, rows.shape[0], 100_000))
    return np.concatenate([np.asarray((each @ inverse).multiply(each).sum(axis=1)).ravel() for each in parts])
