"""The paper's method: a HODLR matrix of one fixed rank stands in for K."""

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
    """Uses the same samples for every covariance, and takes no notice of the tolerance."""

    def __init__(self, points: Array, team: Team, seed: int, rank: int, exact_information: bool) -> None:
        self._tree = Tree(points, team)
        self._seed = seed
        self._rank = rank
        self._is_exact = exact_information

    def factor(self, covariance: Covariance, tolerance: float) -> "FixedRankFactor":
        # A scaling by the noise would move with the parameters, and would have to be differentiated too.
        ordered = OrderedCovariance(covariance, self._tree, self._seed, by_noise=False)
        peeling = FixedRankPeeling(ordered.apply, self._tree, self._rank, 4 * ordered.rounding, self._seed)
        try:
            return FixedRankFactor(ordered, peeling, self._seed, self._is_exact)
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
        self._is_exact = exact_information
        self._derivatives: list[algebra.TermSum] = []
        self.logdet_error = 0.0

    def estimate_error(self) -> None:
        if not self.logdet_error:
            error = self._discrepancy(self._seed)
            self.logdet_error = error.bound + abs(error.correction)

    def derivatives(self, block: Array, names: Sequence[str]) -> Array:
        rows = self._ordered.to_rows(block)
        return np.array(
            [self._ordered.from_rows(derivative.apply(rows)) for derivative in self._differentiated(names)]
        )

    def traces(self, names: Sequence[str], effort: Effort) -> Traces:
        tree = self._tree
        derivatives = self._differentiated(names)
        first = np.array([self._inverse.trace_of_product(derivative) for derivative in derivatives])
        if self._is_exact and effort is Effort.FULL:
            return Traces(first, algebra.pair_traces(self._inverse, derivatives))

        def whitened(probes: Array) -> Array:
            coloured = self._factor.whiten_transposed(probes)
            return np.array([self._factor.whiten(derivative.apply(coloured)) for derivative in derivatives])

        signs = information.SignProbes(whitened, tree, self._seed)
        if effort is Effort.FULL:
            return Traces(first, *information.refine(signs))
        return Traces(first, signs.products(signs.images(signs.draw(0))).mean(axis=0))

    @cached_property
    def _inverse(self) -> algebra.TermSum:
        return algebra.inverse(self._factor)

    def _differentiated(self, names: Sequence[str]) -> list[algebra.TermSum]:
        if not self._derivatives:
            found = self._peeling.derivatives(lambda x: self._ordered.derivatives(x, names), len(names))
            self._derivatives = [algebra.as_terms(matrix) for matrix in found]
        return self._derivatives
