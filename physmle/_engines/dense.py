"""The reference engine: LAPACK's Cholesky factor of the whole matrix."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from physmle._covariance.observed import BLOCK_WIDTH, Covariance, column_blocks
from physmle._engines.interface import Effort, Traces
from physmle._engines.probes.accuracy import ERROR_PROBES, discrepancy
from physmle._messages.errors import NumericalError
from physmle._messages.progress import with_bar
from physmle._numerics.arrays import Array
from physmle._runtime.team import ALONE, Team
from physmle._runtime.threads import all_threads

_THREADED_FROM = 1000


class DenseEngine:
    """Forms K as a dense matrix and factors it. The ranks share the products, and each holds the factor."""

    def __init__(self, team: Team, seed: int) -> None:
        self._team = team
        self._seed = seed

    def factor(self, covariance: Covariance, tolerance: float) -> "DenseFactor":
        return DenseFactor(covariance, self._team, self._seed)


class DenseFactor:
    """The dense Cholesky factorisation K = L Lᵀ. It implements `Factor` and `RootFactor`."""

    ranks: tuple[int, ...] = ()

    def __init__(self, covariance: Covariance, team: Team, seed: int) -> None:
        self._covariance = covariance
        self._team = team
        self._traces: Traces | None = None
        size = len(covariance)
        matrix = np.empty((size, size), order="F")
        for columns in with_bar(column_blocks(size, BLOCK_WIDTH * team.group_count), "forming K"):
            unit_vectors = np.eye(size, columns.stop - columns.start, -columns.start)
            matrix[:, columns] = team.map_columns(covariance.apply, unit_vectors)
        # Rounding in the solves makes the columns err along smooth modes. Averaging with the
        # transpose keeps that error of low rank; reading one triangle would spread it over all modes.
        for part in column_blocks(size, 512):
            matrix[part.start :, part] = (matrix[part.start :, part] + matrix[part, part.start :].T) / 2
        with team.together(), all_threads(size > _THREADED_FROM):
            self._lower, failed = lapack.dpotrf(matrix, lower=True, overwrite_a=True)
            if failed:
                raise NumericalError("the covariance is not positive definite; is the noise zero or tiny?")
        logdet = 2 * float(np.log(np.diagonal(self._lower)).sum())
        probes = np.random.default_rng(seed).standard_normal((size, ERROR_PROBES))
        images = team.map_columns(
            covariance.reference.apply, blas.dtrsm(1.0, self._lower, probes, lower=True, trans_a=1)
        )
        error = discrepancy(probes, blas.dtrsm(1.0, self._lower, images, lower=True), logdet, ALONE)
        self.logdet = logdet
        self.logdet_error = error.bound + abs(error.correction)

    @cached_property
    def _inverse(self) -> Array:
        """L⁻¹, the inverse of the Cholesky factor."""
        with all_threads(len(self._lower) > _THREADED_FROM):
            return lapack.dtrtri(self._lower, lower=True)[0]

    def estimate_error(self) -> None:
        """Does nothing, since the constructor has already measured `logdet_error`."""

    def solve(self, block: Array) -> Array:
        return lapack.dpotrs(self._lower, block, lower=True)[0]

    def correlate(self, block: Array) -> Array:
        return self._lower @ block

    def inverse_diagonal(self) -> Array:
        return np.einsum("ij,ij->j", self._inverse, self._inverse)

    def traces(self, names: Sequence[str], effort: Effort) -> Traces:
        """Returns the exact traces of the score and the information, whatever the effort.

        They come from the columns of each L⁻¹ K_j L⁻ᵀ, at n³ flops a parameter, as in LAPACK's dsygst.
        """
        if self._traces is None:
            self._traces = self._exact_traces(names)
        return self._traces

    def _exact_traces(self, names: Sequence[str]) -> Traces:
        size = len(self._lower)
        count = len(names)
        score_traces = np.zeros(count)
        information_traces = np.zeros((count, count))
        blocks = column_blocks(size, BLOCK_WIDTH)[self._team.group_number :: self._team.group_count]
        with self._team.together():
            for columns in with_bar(blocks, "score and information"):
                probes = np.ascontiguousarray(self._inverse[columns].T)
                images = np.vstack([image.T for image in self._covariance.derivatives(probes, names)])
                with all_threads(size > _THREADED_FROM):
                    whitened = blas.dtrmm(1.0, self._inverse, images.T, lower=True, overwrite_b=True)
                stack = whitened.T.reshape(count, -1, size)
                score_traces += np.trace(stack[:, :, columns], axis1=1, axis2=2)
                information_traces += stack.reshape(count, -1) @ stack.reshape(count, -1).T
        return Traces(
            self._team.sum_over_groups(score_traces), self._team.sum_over_groups(information_traces)
        )
