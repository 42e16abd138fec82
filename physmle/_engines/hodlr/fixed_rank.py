"""The method of :cite:t:`chen`, in which a HODLR matrix of one fixed rank stands in for K."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from physmle._covariance.observed import Covariance
from physmle._engines.hodlr.tree_order import OrderedCovariance, OrderedFactor
from physmle._engines.interface import Effort, Traces
from physmle._engines.probes import information
from physmle._hodlr import algebra
from physmle._hodlr.factor import NotPositiveDefinite, SymmetricFactor
from physmle._hodlr.fixed_rank import FixedRankPeeling
from physmle._hodlr.tree import Tree
from physmle._messages.errors import NumericalError, argument
from physmle._numerics.arrays import Array
from physmle._runtime.team import Team


class FixedRankEngine:
    """Approximates every covariance at one rank, from the same random samples. It ignores the tolerance."""

    def __init__(self, points: Array, team: Team, seed: int, rank: int, exact_information: bool) -> None:
        self._tree = Tree(points, team)
        self._seed = seed
        self._rank = rank
        self._exact_information = exact_information

    def factor(self, covariance: Covariance, tolerance: float) -> "FixedRankFactor":
        # A scaling by the noise would move with the parameters, and would have to be differentiated too.
        ordered = OrderedCovariance(covariance, self._tree, self._seed, by_noise=False)
        peeling = FixedRankPeeling(ordered.apply, self._tree, self._rank, 4 * ordered.rounding, self._seed)
        try:
            return FixedRankFactor(ordered, peeling, self._seed, self._exact_information)
        except NotPositiveDefinite as error:
            raise NumericalError(
                f"at rank {self._rank} the HODLR matrix is not positive definite ({error}); "
                f"raise {argument('rank')}, "
                "or leave it out to have the ranks found"
            ) from None


class FixedRankFactor(OrderedFactor[SymmetricFactor]):
    """The factor of the fixed-rank matrix, which is a `Surrogate` for K."""

    def __init__(
        self, ordered: OrderedCovariance, peeling: FixedRankPeeling, seed: int, exact_information: bool
    ) -> None:
        super().__init__(ordered, SymmetricFactor(peeling.matrix), peeling.matrix.ranks)
        self._peeling = peeling
        self._seed = seed
        self._exact_information = exact_information
        self._derivatives: list[algebra.TermSum] = []
        self.logdet_error = 0.0

    def estimate_error(self) -> None:
        if not self.logdet_error:
            error = self._discrepancy(self._seed)
            self.logdet_error = error.bound + abs(error.correction)

    def derivatives(self, block: Array, names: Sequence[str]) -> Array:
        rows = self._ordered.to_rows(block)
        return np.array(
            [
                self._ordered.from_rows(derivative.apply(rows))
                for derivative in self._derivative_matrices(names)
            ]
        )

    def traces(self, names: Sequence[str], effort: Effort) -> Traces:
        """Returns the surrogate's exact score traces. The information's are probed, unless wanted exactly."""
        tree = self._tree
        derivatives = self._derivative_matrices(names)
        score_traces = np.array([self._inverse.trace_of_product(derivative) for derivative in derivatives])
        if self._exact_information and effort is Effort.FULL:
            return Traces(score_traces, algebra.pair_traces(self._inverse, derivatives))

        def whitened(probes: Array) -> Array:
            coloured = self._factor.whiten_transposed(probes)
            return np.array([self._factor.whiten(derivative.apply(coloured)) for derivative in derivatives])

        signs = information.SignProbes(whitened, tree, self._seed)
        if effort is Effort.FULL:
            return Traces(score_traces, *information.refine(signs))
        return Traces(score_traces, signs.products(signs.images(signs.draw(0))).mean(axis=0))

    @cached_property
    def _inverse(self) -> algebra.TermSum:
        return algebra.inverse(self._factor)

    def _derivative_matrices(self, names: Sequence[str]) -> list[algebra.TermSum]:
        """Returns the derivative of the HODLR matrix with respect to each parameter. The list is cached."""
        if not self._derivatives:
            matrices = self._peeling.derivatives(lambda x: self._ordered.derivatives(x, names), len(names))
            self._derivatives = [algebra.as_terms(matrix) for matrix in matrices]
        return self._derivatives
