"""QR factorisations of a tall block Y whose rows are spread over a team of ranks, and their derivative."""

import numpy as np
from scipy.linalg import lapack, solve_triangular

from physmle._numerics.arrays import Array
from physmle._runtime.team import ALONE, Team


class TallQR:
    """Factors Y = Q R by Householder's method (TSQR), where Y may grow by columns. Collective over the team.

    `block` is this rank's rows of Y. The attribute `r` is the square R, on every rank. Q is applied by
    `expand`; where Y has fewer rows than columns, Q has columns of zeros.
    """

    def __init__(self, block: Array, team: Team) -> None:
        self._team = team
        self._height = len(block)
        self._panels: list[tuple[int, Array, Array]] = []
        self._local_r = np.zeros((0, 0))
        self.append(block)

    def append(self, block: Array) -> None:
        """Adds columns to Y, given as this rank's rows, and updates the factorisation."""
        block = np.array(block, order="F")
        old_width = len(self._local_r)
        for start, reflectors, factor in self._panels:
            block[start:] = lapack.dgemqrt(reflectors, factor, block[start:], trans="T", overwrite_c=True)[0]
        self._local_r = np.pad(self._local_r, (0, block.shape[1]))
        self._local_r[: min(old_width, self._height), old_width:] = block[:old_width]
        if (count := min(block[old_width:].shape)) > 0:
            packed, factor, _ = lapack.dgeqrt(min(count, 32), block[old_width:], overwrite_a=True)
            self._panels.append((old_width, packed[:, :count], factor))
            self._local_r[old_width : old_width + count, old_width:] = np.triu(packed[:count])
        self.r = self._local_r
        if self._team.size > 1:
            local_triangle = self._local_r[: self._height]
            self._offset = sum(self._team.gather(len(local_triangle))[: self._team.rank])
            self._joint = TallQR(self._team.stack(local_triangle), ALONE)
            self.r = self._joint.r

    def expand(self, small: Array) -> Array:
        """Returns this rank's rows of Q @ small."""
        if self._team.size > 1:
            small = self._joint.expand(small)[self._offset :][: len(self._local_r)]
        tall = np.zeros((self._height, small.shape[1]), order="F")
        tall[: len(small)] = small[: self._height]
        if not tall.size:
            return tall
        for start, reflectors, factor in reversed(self._panels):
            tall[start:] = lapack.dgemqrt(reflectors, factor, tall[start:], overwrite_c=True)[0]
        return tall


class GramQR:
    """The factorisation Y = Q R in which R is the Cholesky factor of Yᵀ Y (Cholesky QR).

    It takes half the flops of `TallQR`, and one message. `block` is this rank's rows of Y.
    """

    def __init__(self, block: Array, r: Array) -> None:
        self._block = block
        self.r = r

    def expand(self, small: Array) -> Array:
        """Returns this rank's rows of Q @ small."""
        return self._block @ solve_triangular(self.r, small, check_finite=False)


def orthogonalised(block: Array, team: Team) -> GramQR | TallQR:
    """Returns a QR factorisation of a block, given as this rank's rows. Collective.

    It is the quicker `GramQR` if that gives a Q orthogonal to nine digits, as it does unless columns are
    nearly parallel. Otherwise it is a `TallQR`.
    """
    gram = team.sum(block.T @ block)
    column_norms = np.sqrt(np.diagonal(gram))
    if len(column_norms) and column_norms.all():
        scaled = gram / np.outer(column_norms, column_norms)
        r, failed = lapack.dpotrf(scaled)
        # Rounding may differ between ranks, and all must take the same way.
        if not team.sum(failed or lapack.dpocon(r, np.abs(scaled).sum(axis=0).max())[0] < 1e-7):
            return GramQR(block, r * column_norms)
    return TallQR(block, team)


class SmoothQR:
    """Factors Y = Q R with a positive diagonal in R, so that Q is a smooth function of Y. Collective.

    The attribute `q` is this rank's rows of Q. From the first column of Y that adds no more than `floor` to
    the span, Q's columns are zero.
    """

    def __init__(self, block: Array, team: Team, floor: float) -> None:
        householder = TallQR(block, team)
        width = block.shape[1]
        diagonal = np.diagonal(householder.r)
        rank = int(np.argmax(np.append(np.abs(diagonal) <= floor, True)))
        self._rank = rank
        signs = np.sign(diagonal) * (np.arange(width) < rank)
        self.q = np.ascontiguousarray(householder.expand(np.diag(signs)))
        self._team = team
        self._r = signs[:rank, None] * householder.r[:rank, :rank]

    def tangent(self, change: Array) -> Array:
        """Returns this rank's rows of the derivative dQ, where `change` is its rows of dY.

        dQ = Q dΩ + (I - Q Qᵀ) dY R⁻¹, with the skew dΩ that keeps dR triangular. This is algorithm 2 of
        :cite:t:`chen`.
        """
        q = self.q[:, : self._rank]
        derivative = np.zeros(self.q.shape)
        if self._rank:
            scaled = solve_triangular(self._r, change[:, : self._rank].T, trans="T").T
            inside = self._team.sum(q.T @ scaled)
            lower = np.tril(inside, -1)
            outside = scaled - q @ inside
            # Near a loss of rank `scaled` is huge, and one projection would leave rounding within the span.
            derivative[:, : self._rank] = outside + q @ (lower - lower.T - self._team.sum(q.T @ outside))
        return derivative
