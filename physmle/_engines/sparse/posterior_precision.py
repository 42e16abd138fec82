"""The sparse linear system behind the sparse engine.

The fields w are scaled to unit variance, and have the precision Q = Bᵀ B. The measurements y = G w + e have
the noise variances D, and the covariance K. The posterior precision of w is P = Q + Gᵀ D⁻¹ G, and
log det K = log det P - log det Q + log det D.

Behind PDEs, the states join the unknowns, with no prior of their own, and the PDEs C x = 0 constrain them.
P then becomes [[P, Cᵀ], [C, 0]], whose determinant has that of the PDEs' operator A twice over besides.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
from scipy import sparse

from physmle._covariance.latent import LatentField, LatentRequest, LatentSignal, LatentStates
from physmle._covariance.observed import Covariance
from physmle._covariance.operator import Signal
from physmle._engines.sparse.symbolic_factors import FactoredOperator, SymbolicFactors
from physmle._messages.errors import NumericalError, argument
from physmle._numerics.arrays import Array, SparseMatrix
from physmle._numerics.square_root import symmetric_root
from physmle._solvers.multifrontal.deflation import Deflated
from physmle._solvers.multifrontal.factor import Kind, PivotError
from physmle._solvers.multifrontal.saddle_point import SaddlePointFactor, paired_groups, saddle_point_matrix
from physmle._solvers.products import BlockOperator, with_short_indices

# A field may be written as a difference of sparser terms if there are more than `_LARGE` unknowns, and if the
# sum of the signal's variances is under `_FAIR_SIGNAL` times the least noise variance.
_LARGE = 20_000
_FAIR_SIGNAL = 1e9


class PosteriorPrecision:
    """The factored posterior precision P of the fields and any PDE states, with which K is solved.

    Attributes:
        request: Which of its sparse forms the signal was asked for.
        fields: The independent Markov fields whose sum is the signal. One Matérn field may give several.
        states: The states behind PDEs, or None.
        deviation: D^½, the noise's standard deviations, as a column.
        roots: The symmetric root R of each field's Σ, the covariance between its components.
        whitened_loadings: D^-½ G. G has the columns H (R ⊗ I) for each field with the loadings H, and then
            the states' loadings.
        constraints: C, which has no rows if there are no states.
        starts: Where each field's unknowns begin, and where the last one's end.
        data_dominate: For each field, whether Gᵀ D⁻¹ G outweighs Q.
        operators: The factors of the fields' operators, by their matrices' ids.
        solver: The factor of P, deflated if P is ill-conditioned.
        logdet: log det K.
        rounding: A bound on the part of the error of `logdet` that comes from the fields' operators.
    """

    solver: Any

    def __init__(self, symbolic: SymbolicFactors, covariance: Covariance) -> None:
        if not (covariance.noise > 0).all():
            raise NumericalError(
                f"the sparse engine needs a noise above zero; use {argument('engine', 'hodlr')}"
            )
        self.symbolic = symbolic
        self.covariance = covariance
        signal = as_latent(covariance.signal)
        self.states = signal.states()
        self.request = LatentRequest(covariance.free)
        self.fields = signal.latent(self.request)
        # Terms that cancel cost some digits, which a large system with a fair noise can spare.
        variance = sum(field.sigma.trace() * field.loadings.power(2).sum() for field in self.fields)
        is_large = sum(field.loadings.shape[1] for field in self.fields) > _LARGE
        if self.states is None and is_large and variance / covariance.noise.min() < _FAIR_SIGNAL:
            self.request = LatentRequest(covariance.free, may_subtract=True)
            self.fields = signal.latent(self.request)
        self.deviation = np.sqrt(covariance.noise)[:, None]
        self.roots = [symmetric_root(field.sigma) for field in self.fields]
        self.starts = np.cumsum([0, *(field.loadings.shape[1] for field in self.fields)])
        rows = self.rows(
            [field.loadings for field in self.fields], self.roots, self.states and self.states.loadings
        )
        self.whitened_loadings, self.constraints = self.split(rows)
        self._weights = np.asarray(self.whitened_loadings.power(2).sum(axis=0)).ravel()
        prior_weights = [len(field.sigma) * abs(field.prior.precision.trace()) for field in self.fields]
        self.data_dominate = (
            np.add.reduceat(self._weights[: self.starts[-1]], self.starts[:-1]) > prior_weights
        )
        self.operators: dict[int, FactoredOperator] = {}
        self._inverse: SparseMatrix | None = None
        self._inverse_pattern: SparseMatrix | None = None
        try:
            self._factor()
            self.logdet, self.rounding = self._covariance_logdet()
        except PivotError as error:
            raise NumericalError(f"{error}; use {argument('engine', 'hodlr')}") from None

    @property
    def has_root(self) -> bool:
        """Whether the prior precision has a root B, which `height`, `project` and `whiten` need."""
        return all(field.prior.sign > 0 for field in self.fields)

    @property
    def height(self) -> int:
        """The number of rows of the least-squares matrix [D^-½ G; B]."""
        return self._stacked.matrix.shape[0]

    @cached_property
    def state_operator(self) -> SparseMatrix:
        """The PDEs' operator A, which is the states' columns of the constraints C."""
        return self.constraints[:, self.starts[-1] :]

    @cached_property
    def state_points(self) -> Array:
        """The coordinates by which the states' unknowns are ordered."""
        assert self.states is not None
        return self._with_time(self.states.points, self.states.steps)

    def has_same_unknowns(self, fields: Sequence[LatentField], states: LatentStates | None) -> bool:
        """Returns whether the same model's fields and states at further sites have the same unknowns as P.

        They do not if those sites need further time steps or experiments.
        """
        has_same_steps = [field.steps for field in fields] == [field.steps for field in self.fields]
        return has_same_steps and (states is None or len(states.points) == self.constraints.shape[0])

    def inverse(self, wanted: Sequence[SparseMatrix] = ()) -> SparseMatrix:
        """Returns the entries of P⁻¹ on the patterns of P and the `wanted` matrices, by selected inversion.

        P is factored again if its factor does not cover those entries.
        """
        pattern = self.symbolic.posterior_pattern(wanted)
        if self._inverse is None or pattern is not self._inverse_pattern:
            self._inverse = None
            if not self._schedule.covers(pattern):
                self.solver = None  # the old factor goes before the new one is made
                self._factor()
            self._inverse_pattern = pattern
            self._inverse = self.solver.selected_inverse(pattern)
        return self._inverse

    def rows(
        self, loadings: Sequence[SparseMatrix], weights: Sequence[Array], state_loadings: SparseMatrix | None
    ) -> SparseMatrix:
        """Joins the fields' and the states' loadings into one matrix with a column for each unknown.

        Its rows are the sites, and then the PDEs' equations. Each field's `loadings` are multiplied by R ⊗ I,
        where R is that field's entry in `weights`. A `state_loadings` of None stands for zero.
        """
        parts = [
            loading * mix[0, 0]
            if len(mix) == 1
            else loading @ sparse.kron(mix, sparse.eye_array(loading.shape[1] // len(mix)), "csr")
            for loading, mix in zip(loadings, weights, strict=True)
        ]
        if self.states:
            parts.append(
                sparse.csr_array(self.states.loadings.shape) if state_loadings is None else state_loadings
            )
        return sparse.hstack(parts, "csr")

    def split(self, rows: SparseMatrix) -> tuple[SparseMatrix, SparseMatrix]:
        """Splits a result of `rows` into the measurements' rows, scaled by D^-½, and the PDEs' rows."""
        sites = len(self.covariance.signal.mean)
        whitened = sparse.diags_array(1 / self.deviation[:, 0]) @ self.covariance.observe(rows[:sites])
        return with_short_indices(whitened.tocsr()), with_short_indices(rows[sites:])

    def solve_covariance(self, block: Array) -> Array:
        """Returns K⁻¹ X = D⁻¹ X - D⁻¹ G P⁻¹ Gᵀ D⁻¹ X (the Woodbury identity)."""
        white = block / self.deviation
        team = self._schedule.team
        if self.is_stiff or team.size == 1:
            return self._data.times(self.solver.solve(self._data.T @ white), -1, onto=white) / self.deviation
        # The ranks exchange the measurements' rows, and not the many more of the solution.
        white -= team.sum(self._data @ self.solver.solve_own_rows(self._data.T @ white))
        white /= self.deviation
        return white

    def project(self, block: Array) -> Array:
        """Returns the orthogonal projection of a block onto the range of [D^-½ G; B]."""
        return self._stacked @ self.solver.solve(self._stacked.T @ block)

    def whiten(self, block: Array) -> Array:
        """Returns M X, where M is a square root of K⁻¹: Mᵀ M = K⁻¹.

        M has `height` rows, which are more than X has. M X holds the residuals of the least-squares problem
        whose solution is the posterior mean for the data X.
        """
        white = block / self.deviation
        residuals = self._stacked.times(self.solver.solve(self._data.T @ white), -1)
        residuals[: len(white)] += white
        return residuals

    def whiten_transposed(self, block: Array) -> Array:
        """Returns Mᵀ X, for the M of `whiten` and a block with `height` rows."""
        fields = self.solver.solve(self._stacked.T @ block)
        return (block[: len(self.deviation)] - self._data @ fields) / self.deviation

    def _factor(self) -> None:
        """Assembles P, with the PDEs' constraints if there are any, and stores its factor in `solver`."""
        data = self.whitened_loadings.T.tocsr() @ self.whitened_loadings
        matrix = self._by_component([field.prior.precision for field in self.fields], square=True) + data
        del data
        if self.states:
            matrix = saddle_point_matrix(matrix, self.constraints)
        if self.symbolic.form != (matrix.shape[0], self.has_root):
            self._analyse(matrix)
            self.symbolic.form = (matrix.shape[0], self.has_root)
        analysis = self.symbolic.posterior
        assert analysis is not None
        pattern = self.symbolic.posterior_pattern([matrix])
        factor: Any
        if self.states:
            factor = SaddlePointFactor(matrix, self.constraints, analysis, pattern)
        else:
            factor = analysis.factor(matrix, Kind.CHOLESKY if self.has_root else Kind.INDEFINITE, pattern)
        self._schedule = factor.schedule
        self.solver = self._deflated(factor) if self.is_stiff else factor

    def _analyse(self, matrix: SparseMatrix) -> None:
        """Starts a new symbolic analysis of P, from the coordinates of its unknowns."""
        points = np.vstack([self._field_points(field) for field in self.fields for _ in field.sigma])
        groups = None
        if self.states:
            groups = paired_groups(self.state_operator, len(points))
            points = np.vstack([points, self.state_points, self.state_points])
        patterns = [matrix]
        # The traces need all pairs of a field's components, wherever its prior has an entry.
        if any(len(root) > 1 for root in self.roots):
            pairs = [sparse.kron(np.ones(field.sigma.shape), field.prior.precision) for field in self.fields]
            patterns.append(sparse.block_diag(pairs, "csr"))
        self.symbolic.start_posterior(points, groups, patterns)

    def _field_points(self, field: LatentField) -> Array:
        steps = np.repeat(np.arange(field.steps), len(field.nodes))
        return self._with_time(np.tile(field.nodes, (field.steps, 1)), steps)

    def _with_time(self, points: Array, steps: Array) -> Array:
        """Appends the time step to the points as a last coordinate, if the model has several steps.

        One step is made about as long as a cell.
        """
        if all(field.steps == 1 for field in self.fields) and not (self.states and self.states.steps.any()):
            return points
        return np.column_stack([points, self._cell_size * steps])

    @cached_property
    def _cell_size(self) -> float:
        nodes = self.states.points[self.states.steps == 0] if self.states else self.fields[0].nodes
        return np.ptp(nodes, axis=0).max() / len(nodes) ** (1 / nodes.shape[1])

    @property
    def is_stiff(self) -> bool:
        """Whether P is so ill-conditioned that its factor must be deflated.

        The unit fields have variance one, so the trace of Gᵀ D⁻¹ G bounds what rounding can do to log det P.
        """
        return self.states is None and self.has_root and np.finfo(float).eps * self._weights.sum() > 1e-5

    def _deflated(self, factor: Any) -> Deflated:
        """Returns the factor with deflation, seeded by each component's constant and linear functions."""
        places = [self._field_points(field) for field in self.fields for _ in field.sigma]
        places = [place - place.mean(axis=0) for place in places]
        places = [place[:, place.any(axis=0)] for place in places]
        shapes = scipy.linalg.block_diag(*(np.column_stack([np.ones(len(place)), place]) for place in places))
        return Deflated(factor, self._stacked.matrix, self._weights[:, None] * shapes)

    def _covariance_logdet(self) -> tuple[float, float]:
        """Returns log det K, and a bound on the rounding error that the fields' operators leave in it."""
        logdet = self.solver.logdet + float(np.log(self.covariance.noise).sum())
        rounding = 0.0
        for field in self.fields:
            logdet -= len(field.sigma) * field.prior.log_scale
            for matrix, power in field.prior.operators:
                if id(matrix) not in self.operators:  # the terms of a field share their operators
                    self.operators[id(matrix)] = self.symbolic.field_operator(matrix, field.nodes)
                logdet -= len(field.sigma) * power * self.operators[id(matrix)].logdet
                # Rounding moves A's least eigenvalue, that of the constants, by about this share.
                rounding += len(field.sigma) * power * 2e-16 * matrix.trace() / abs(matrix.sum())
        if self.states:
            logdet -= self.symbolic.state_operator(self.state_operator, self.state_points).logdet
        return logdet, rounding

    @cached_property
    def _data(self) -> BlockOperator:
        """The whitened loadings D^-½ G, prepared for products with blocks."""
        return BlockOperator(self.whitened_loadings)

    @cached_property
    def _stacked(self) -> BlockOperator:
        """The least-squares matrix [D^-½ G; B], prepared for products with blocks."""
        root = self._by_component([field.prior.square_root for field in self.fields], square=False)
        return BlockOperator(sparse.vstack([self.whitened_loadings, root], "csr"))

    def _by_component(self, matrices: Sequence[SparseMatrix], square: bool) -> SparseMatrix:
        """Returns a block-diagonal matrix that repeats each field's matrix once for each of its components.

        The states get columns of zeros, and with `square` also rows of zeros.
        """
        width = self.whitened_loadings.shape[1]
        blocks = []
        for field, start, matrix in zip(
            self.fields, self.starts.tolist(), map(sparse.csr_array, matrices), strict=False
        ):
            for offset in range(start, start + field.loadings.shape[1], matrix.shape[1]):
                blocks.append(
                    sparse.csr_array(
                        (matrix.data, matrix.indices + offset, matrix.indptr), (matrix.shape[0], width)
                    )
                )
        if square and self.states:
            blocks.append(sparse.csr_array((width - self.starts[-1], width)))
        return blocks[0] if len(blocks) == 1 else sparse.vstack(blocks, "csr")


def as_latent(signal: Signal) -> LatentSignal:
    """Returns the signal, typed as one that has a sparse form."""
    assert isinstance(signal, LatentSignal)
    return signal
